"""Floating-point steps that know their error. A step that is exact reports none."""

import math
from collections.abc import Sequence
from fractions import Fraction

from affineflow.errors import InputError

_SPLITTER = 2.0**27 + 1


def overflow() -> InputError:
    return InputError("The result's range exceeds the largest floating-point number")


def nearest(exact: Fraction) -> tuple[float, float]:
    """Return the nearest float, and a bound on its distance from `exact`."""
    try:
        value = float(exact)
    except OverflowError:
        raise overflow() from None
    return value, above(abs(exact - Fraction(value)))


def above(exact: Fraction) -> float:
    """Return the least float that is not below `exact`."""
    try:
        value = float(exact)
    except OverflowError:
        return math.inf if exact > 0 else math.nextafter(-math.inf, 0)
    return math.nextafter(value, math.inf) if value < exact else value


def below(exact: Fraction) -> float:
    """Return the greatest float that is not above `exact`."""
    return 0.0 - above(-exact)


def sum_above(terms: Sequence[float]) -> float:
    """Return the least float that is not below the exact sum of finite terms."""
    try:
        total = math.fsum(terms)
        return math.nextafter(total, math.inf) if math.fsum([*terms, -total]) > 0 else total
    except OverflowError:
        return above(sum(map(Fraction, terms), Fraction()))


def two_sum(a: float, b: float) -> tuple[float, float]:
    """Return a + b in floating point, and the size of its error (Dekker's sum)."""
    if abs(a) < abs(b):
        a, b = b, a
    total = a + b
    if not math.isfinite(total):
        raise overflow()
    return total, abs(b - (total - a))


def two_product(a: float, b: float) -> tuple[float, float]:
    """Return a·b in floating point, and a bound on its error (Dekker's product)."""
    if not (1e-120 < abs(a) < 1e120 and 1e-120 < abs(b) < 1e120):
        # Out here the halves could overflow or underflow.
        return nearest(Fraction(a) * Fraction(b)) if a and b else (0.0, 0.0)
    product = a * b
    a_high, b_high = a * _SPLITTER - (a * _SPLITTER - a), b * _SPLITTER - (b * _SPLITTER - b)
    a_low, b_low = a - a_high, b - b_high
    return product, abs(a_high * b_high - product + a_high * b_low + a_low * b_high + a_low * b_low)
