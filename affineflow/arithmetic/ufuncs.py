"""NumPy's functions on forms, element by element."""

import operator
from collections.abc import Callable
from fractions import Fraction
from typing import Any

import numpy as np

from affineflow.arithmetic import checks
from affineflow.arithmetic.form import AffineForm

_TESTS: dict[str, Callable[..., bool]] = {
    "less": operator.lt,
    "less_equal": operator.le,
    "greater": operator.gt,
    "greater_equal": operator.ge,
    "isfinite": lambda _: True,
    "isinf": lambda _: False,
    "isnan": lambda _: False,
    "equal": operator.eq,
    "not_equal": operator.ne,
}
_FUNCTIONS: dict[str, Callable[..., AffineForm]] = {
    "add": operator.add,
    "subtract": operator.sub,
    "multiply": operator.mul,
    "divide": operator.truediv,
    "power": operator.pow,
    "float_power": operator.pow,
    "negative": operator.neg,
    "positive": operator.pos,
    "conjugate": operator.pos,
    "absolute": abs,
    "fabs": abs,
    "square": lambda x: x**2,
    "reciprocal": lambda x: 1 / x,
    "sqrt": AffineForm.sqrt,
    "cbrt": lambda x: x ** Fraction(1, 3),
    "hypot": lambda x, y: _form(x).hypot(y),
    "maximum": lambda x, y: x.maximum(y) if isinstance(x, AffineForm) else y.maximum(x),
    "minimum": lambda x, y: x.minimum(y) if isinstance(x, AffineForm) else y.minimum(x),
    "clip": lambda x, low, high: _form(x).clip(low, high),
    "exp": AffineForm.exp,
    "exp2": lambda x: 2**x,
    "expm1": lambda x: x.exp() - 1,
    "log": AffineForm.log,
    "log2": lambda x: x.log() / AffineForm(2).log(),
    "log10": AffineForm.log10,
    "log1p": lambda x: (1 + x).log(),
    "sin": AffineForm.sin,
    "cos": AffineForm.cos,
    "tan": AffineForm.tan,
    "arcsin": AffineForm.arcsin,
    "arccos": AffineForm.arccos,
    "arctan": AffineForm.arctan,
    "tanh": AffineForm.tanh,
    "radians": AffineForm.radians,
    "degrees": AffineForm.degrees,
}
_SYNONYMS = {"fmax": "maximum", "fmin": "minimum", "deg2rad": "radians", "rad2deg": "degrees"}


def apply(ufunc: np.ufunc, method: str, inputs: tuple[Any, ...], options: dict[str, Any]) -> Any:
    """Apply a ufunc to operands of which one at least is a form. Arrays give arrays, and Series give Series."""
    name = _SYNONYMS.get(ufunc.__name__, ufunc.__name__)
    function = _FUNCTIONS.get(name) or _TESTS.get(name)
    if function is None:
        raise checks.UncertainError(
            f"np.{ufunc.__name__} has no enclosure for an AffineForm: apply it to the form's .center or .interval. "
            f"Forms take {', '.join(sorted(_FUNCTIONS))}"
        )
    elementwise = np.frompyfunc(lambda *operands: function(*map(_plain, operands)), ufunc.nin, 1)
    # Inside an array, a form no longer sends NumPy back here.
    boxed = [np.array(operand, dtype=object) if isinstance(operand, AffineForm) else operand for operand in inputs]
    # Forms check their own overflows, and the processor's flags would only repeat harmless steps on the way.
    with np.errstate(all="ignore"):
        result = getattr(elementwise, method)(*boxed, **options)
    if name in _TESTS and hasattr(result, "astype"):
        return result.astype(bool)
    return result


def _plain(operand: Any) -> Any:
    """A Python number of the same value, as a NumPy scalar would hand the operation back to NumPy."""
    if isinstance(operand, np.floating):
        return checks.exactly(operand, "An operand") if np.isfinite(operand) else float(operand)
    return operand.item() if isinstance(operand, np.generic) else operand


def _form(operand: AffineForm | float) -> AffineForm:
    return operand if isinstance(operand, AffineForm) else AffineForm(operand)
