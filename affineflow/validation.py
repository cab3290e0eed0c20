"""Checks of the numbers, names and columns that users hand to any package."""

import inspect
import math
from collections.abc import Callable, Iterable
from numbers import Real
from typing import Any, cast

import numpy as np
import pandas as pd

from affineflow.arrays import Floats
from affineflow.errors import InputError, suggestion

MAX_LISTED = 10_000_000


def number(value: object, what: str, least: float = 0.0, greatest: float = math.inf) -> float:
    """Return a finite float within the limits."""
    # A narrow NumPy float would overflow in the comparison.
    plain = float(value) if isinstance(value, np.floating) else value
    if isinstance(plain, bool) or not isinstance(plain, Real) or not -1e300 < cast(float, plain) < 1e300:
        raise InputError(f"{what} must be a finite number, not {value!r}")
    result = float(plain)
    if result < least:
        raise InputError(f"{what} is {result:g}, and must not be {f'below {least:g}' if least else 'negative'}")
    if result > greatest:
        raise InputError(f"{what} is {result:g}, and must not be above {greatest:g}")
    return result


def require_numbers(**arguments: object) -> None:
    """Refuse an argument that is given and is no number, before a comparison trips over it."""
    for name, value in arguments.items():
        if value is not None and (isinstance(value, bool) or not isinstance(value, Real)):
            raise InputError(f"{name} must be a number, not {value!r}")


def numbers(values: object, what: str, *, may_be_empty: bool = False) -> tuple[float, ...]:
    if not isinstance(values, list | tuple | np.ndarray) or not (len(values) or may_be_empty):
        raise InputError(f"{what} must be a list of numbers")
    return tuple(number(value, what, -math.inf) for value in values)


def positive(value: object, what: str) -> float:
    if number(value, what) == 0:
        raise InputError(f"{what} must be above zero")
    return number(value, what)


def share(value: object, what: str) -> float:
    """Return a share strictly between 0 and 1."""
    if not 0 < number(value, what) < 1:
        raise InputError(f"{what} is a share, such as 0.95, and must lie between 0 and 1: got {value!r}")
    return number(value, what)


def label(value: object, what: str) -> str:
    """Return a name that can head a symbol, in which '@' would start the identity."""
    if not isinstance(value, str) or not value.strip() or "@" in value:
        raise InputError(f"{what} must be text, not empty and without '@': got {value!r}")
    return value


def labels(values: object, what: str) -> tuple[str, ...]:
    if not isinstance(values, list | tuple):
        raise InputError(f"{what} must be a list of names")
    return tuple(label(value, f"A name in {what}") for value in values)


def choice(value: object, what: str, known: Iterable[str]) -> None:
    options = list(known)
    if not isinstance(value, str) or value not in options:
        raise InputError(f"{what} must be one of {options}, not {value!r}.{suggestion(value, options)}")


def options(given: Iterable[str], taker: Callable[..., object]) -> None:
    """Refuse a name that `taker`, to which options are passed on, does not know."""
    known = inspect.signature(taker).parameters
    for name in given:
        if name not in known:
            raise InputError(f"{taker.__name__} has no option {name!r}.{suggestion(name, known)}")


def check_effort(refine: bool, max_excess: float | None, max_boxes: int | None) -> None:
    if max_excess is not None and not (isinstance(max_excess, int | float) and 0 < max_excess < np.inf):
        raise InputError(f"max_excess is a share above zero, such as 0.02, not {max_excess!r}")
    if max_boxes is not None and not (isinstance(max_boxes, int | np.integer) and max_boxes >= 1):
        raise InputError(f"max_boxes must be a whole number from 1, not {max_boxes!r}")
    if not refine and (max_excess is not None or max_boxes is not None):
        raise InputError("max_excess and max_boxes steer the refinement, which refine=False turns off")


def listed(values: Any, name: str, most: int = MAX_LISTED) -> list[Any]:
    """Return one value or many as a list."""
    is_one = isinstance(values, str) or not isinstance(values, Iterable) or getattr(values, "ndim", 1) == 0
    if not is_one and hasattr(values, "__len__") and len(values) > most:
        raise InputError(f"{name} has {len(values)} values, and the limit is {most}")
    found = [values] if is_one else list(values)
    if not found:
        raise InputError(f"{name} is empty")
    return found


def row_of(net: Any, element: str, index: Any) -> int:
    """Return an index that a table of a pandapower net has."""
    if not pd.api.types.is_integer(index) or index not in net[element].index:
        raise InputError(f"The net has no {element} {index!r}")
    return int(index)


def series(frame: pd.DataFrame, name: str) -> "pd.Series[Any]":
    if not isinstance(frame, pd.DataFrame):
        raise InputError(f"Expected a pandas DataFrame with the column {name!r}, not a {type(frame).__name__}")
    if name not in frame:
        raise InputError(f"The frame has no column {name!r}. It has: {', '.join(map(str, frame.columns))}")
    if (frame.columns == name).sum() > 1:
        raise InputError(f"The frame has the column {name!r} twice")
    return frame[name]


def floats(frame: pd.DataFrame, name: str) -> Floats:
    """Return a column as floats, with NaN for its gaps."""
    cells = series(frame, name)
    try:
        return cells.to_numpy(float, na_value=np.nan)
    except (TypeError, ValueError) as error:
        raise InputError(f"The column {name!r} must hold numbers: {error}") from error


def column(frame: pd.DataFrame, name: str, least: float = -math.inf, greatest: float = math.inf) -> Floats:
    """Return `floats`, of which any that is not a gap must be finite and within the limits."""
    values = floats(frame, name)
    wrong = np.flatnonzero((values < least) | (values > greatest) | np.isinf(values))
    if len(wrong):
        row = wrong[0]
        raise InputError(
            f"The column {name!r} has {len(wrong)} values that are infinite or outside {least:g} to {greatest:g}, "
            f"the first at index {frame.index[row]}: {values[row]:g}"
        )
    return values


def optional_column(frame: pd.DataFrame, name: str, least: float = -math.inf, greatest: float = math.inf) -> Floats:
    return column(frame, name, least, greatest) if name in frame else np.full(len(frame), np.nan)
