"""Checks of numbers, and of what a form is built from."""

import math
from collections.abc import Mapping
from decimal import Decimal
from fractions import Fraction
from numbers import Rational, Real
from typing import Any

from affineflow.arithmetic.rounding import above, below, nearest
from affineflow.errors import InputError


class UncertainError(InputError, TypeError):
    """A form was asked for what only a single number can give."""


def is_number(value: object) -> bool:
    return isinstance(value, Real | Decimal)


def exactly(value: Any, what: str) -> Fraction:
    """Return a finite real number as a fraction."""
    if is_number(value):
        try:
            if isinstance(value, Rational):
                return Fraction(int(value.numerator), int(value.denominator))
            return Fraction(*value.as_integer_ratio())
        except (AttributeError, OverflowError, ValueError):
            pass
    raise InputError(f"{what} must be a finite number, not {value!r}")


def as_float(value: object, what: str, errors: list[float]) -> float:
    """Return a finite real number as a float, adding what that loses to `errors`."""
    if isinstance(value, float) and math.isfinite(value):
        return float(value)
    rounded, error = nearest(exactly(value, what))
    if error:
        errors.append(error)
    return rounded


def as_coefficients(given: Any, errors: list[float]) -> dict[str, float]:
    if not isinstance(given, Mapping) and not hasattr(given, "items"):
        raise InputError(f"Coefficients must map symbol names to numbers, not be a {type(given).__name__}")
    coefficients = {}
    for name, value in given.items():
        if not isinstance(name, str) or not name or name[0] == "@":
            raise InputError(f"A symbol's name must be a string that starts with a label, not {name!r}")
        if name in coefficients:
            raise InputError(f"The symbol {name!r} is given twice")
        plain = type(value) is float and math.isfinite(value)
        coefficients[str(name)] = value if plain else as_float(value, f"The coefficient of {name!r}", errors)
    return coefficients


def as_bounds(given: Any) -> tuple[float, float]:
    """Return (low, high), rounded outward. An end that is None or infinite is open."""
    try:
        low, high = given
    except (TypeError, ValueError):
        raise InputError(f"Bounds must be a pair (low, high), not {given!r}") from None
    if type(low) is not float:
        low = -math.inf if low is None or low == -math.inf else below(exactly(low, "The lower bound"))
    if type(high) is not float:
        high = math.inf if high is None or high == math.inf else above(exactly(high, "The upper bound"))
    if not low <= high:
        raise InputError(f"Bounds must be two numbers with low ≤ high, not {given!r}")
    return low, high
