"""Proven voltage and flow ranges for pandapower networks with uncertain wind, PV and load."""

from importlib import import_module
from typing import Any

from affineflow.errors import AffineFlowError

__version__ = "0.1.0"

# Names load on first use, so that importing the package does not import pandapower or numba.
_PACKAGES = {
    "arithmetic": ["AffineForm"],
    "plants": ["WindFarm", "fit_wind_farm", "fujian_farm"],
    "grid": ["attach_wind_farm", "create_wind_farm", "run_interval_pf", "set_forecast", "PreparedNetwork", "IntervalResult", "create_plant", "uncertain_loads", "wind_farms"],
}
_HOME = {name: package for package, names in _PACKAGES.items() for name in names}

__all__ = ["AffineFlowError"]


def __getattr__(name: str) -> Any:
    if name not in _HOME:
        raise AttributeError(f"module 'affineflow' has no attribute {name!r}")
    return getattr(import_module(f"affineflow.{_HOME[name]}"), name)
