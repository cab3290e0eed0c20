"""Speed-to-power curves behind one interface, and their errors."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from affineflow.curves.piecewise import PiecewiseCurve

if TYPE_CHECKING:
    from affineflow.curves.comparison import Comparison, compare_curves
    from affineflow.curves.fitted import FittedCurve, fit_curve
    from affineflow.curves.methods import CURVE_METHODS
    from affineflow.curves.metrics import curve_errors
    from affineflow.curves.rows import farm_rows

# These load on first use: the power flow needs only PiecewiseCurve, and fitting imports much of scipy.
_HOME = {
    "CURVE_METHODS": "methods",
    "Comparison": "comparison",
    "FittedCurve": "fitted",
    "compare_curves": "comparison",
    "curve_errors": "metrics",
    "farm_rows": "rows",
    "fit_curve": "fitted",
}

__all__ = [
    "CURVE_METHODS",
    "Comparison",
    "FittedCurve",
    "PiecewiseCurve",
    "compare_curves",
    "curve_errors",
    "farm_rows",
    "fit_curve",
]


def __getattr__(name: str) -> Any:
    if name not in _HOME:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOME[name]}"), name)
