"""Lines that enclose elementary functions over an interval.

All bookkeeping is in exact fractions. The one assumption is that the platform's elementary functions are
within `LIBRARY_ULPS` units in the last place.
"""

import math
from collections.abc import Callable
from fractions import Fraction
from itertools import pairwise
from typing import NamedTuple

from affineflow.arithmetic.rounding import above, below, overflow
from affineflow.errors import InputError

LIBRARY_ULPS = 4
_WAVE_PIECES = 24
_EXACT_EXPONENT_LIMIT = 64

ExactInterval = tuple[Fraction, Fraction]


class Strip(NamedTuple):
    """Over the interval, f(t) − slope·t lies within `offset`, and f(t) within `image`."""

    slope: float
    offset: ExactInterval
    image: tuple[float, float]


def exp(low: float, high: float) -> Strip:
    def value(t: float) -> ExactInterval:
        least, most = _library(math.exp, t)
        return max(least, Fraction()), most

    return _monotone_strip([low, high], value, value, lambda slope, _: math.log(slope))


def log(low: float, high: float) -> Strip:
    if low <= 0:
        raise InputError(f"The logarithm needs a positive range, not [{low:g}, {high:g}]")
    return _monotone_strip(
        [low, high], lambda t: _library(math.log, t), lambda t: (1 / Fraction(t),) * 2, lambda slope, _: 1 / slope
    )


def power(low: float, high: float, exponent: float) -> Strip:
    """Enclose t ** exponent, for an exponent other than 0 and 1."""
    whole = exponent.is_integer()
    if exponent < 0 and low <= 0 <= high:
        raise InputError(f"Cannot divide by a range that holds 0: [{low:g}, {high:g}]")
    if low < 0 and not whole:
        raise InputError(f"The power {exponent:g} needs a range that is not negative, not [{low:g}, {high:g}]")

    def value(t: float) -> ExactInterval:
        if t == 0 or t == 1:
            return Fraction(t), Fraction(t)
        if whole and abs(exponent) <= _EXACT_EXPONENT_LIMIT:
            return (Fraction(t) ** int(exponent),) * 2
        least, most = _library(lambda size: math.pow(size, exponent), abs(t))
        least = max(least, Fraction())
        return (-most, -least) if t < 0 and exponent % 2 else (least, most)

    def derivative(t: float) -> ExactInterval | None:
        if t == 0:
            return (Fraction(), Fraction()) if exponent > 1 else None
        first, second = (end * Fraction(exponent) / Fraction(t) for end in value(t))
        return first, second

    def tangent_point(slope: float, side: float) -> float:
        return math.copysign(math.pow(abs(slope / exponent), 1 / (exponent - 1)), side)

    return _monotone_strip(_split_at_zero(low, high), value, derivative, tangent_point)


def sin(low: float, high: float) -> Strip:
    return _wave_strip(low, high, math.sin, math.cos)


def cos(low: float, high: float) -> Strip:
    return _wave_strip(low, high, math.cos, lambda t: -math.sin(t))


def arcsin(low: float, high: float) -> Strip:
    if low < -1 or high > 1:
        raise InputError(f"The inverse sine or cosine needs a range within [-1, 1], not [{low:g}, {high:g}]")

    def derivative(t: float) -> ExactInterval | None:
        if abs(t) == 1:
            return None
        square = 1 - Fraction(t) ** 2
        return 1 / _library(math.sqrt, above(square))[1], 1 / _library(math.sqrt, below(square))[0]

    def tangent_point(slope: float, side: float) -> float:
        return math.copysign(math.sqrt(1 - slope**-2), side)

    return _monotone_strip(_split_at_zero(low, high), lambda t: _library(math.asin, t), derivative, tangent_point)


def arctan(low: float, high: float) -> Strip:
    def derivative(t: float) -> ExactInterval:
        rate = 1 / (1 + Fraction(t) ** 2)
        return rate, rate

    def tangent_point(slope: float, side: float) -> float:
        return math.copysign(math.sqrt(1 / slope - 1), side)

    return _monotone_strip(_split_at_zero(low, high), lambda t: _library(math.atan, t), derivative, tangent_point)


def tanh(low: float, high: float) -> Strip:
    def derivative(t: float) -> ExactInterval:
        least, most = _library(math.tanh, abs(t))
        return 1 - most**2, 1 - max(least, Fraction()) ** 2

    def tangent_point(slope: float, side: float) -> float:
        return math.copysign(math.atanh(math.sqrt(1 - slope)), side)

    return _monotone_strip(_split_at_zero(low, high), lambda t: _library(math.tanh, t), derivative, tangent_point)


def absolute(low: float, high: float) -> Strip:
    return _kinked_strip(low, high, abs)


def positive_part(low: float, high: float) -> Strip:
    return _kinked_strip(low, high, lambda t: max(t, 0.0))


def _split_at_zero(low: float, high: float) -> list[float]:
    return [low, 0.0, high] if low < 0 < high else [low, high]


def _kinked_strip(low: float, high: float, exact: Callable[[float], float]) -> Strip:
    """Enclose a function that is straight on either side of 0, so that its extremes lie at the knots."""
    knots = _split_at_zero(low, high)
    heights = [exact(t) for t in knots]
    slope = _secant_slope(knots, [(Fraction(y), Fraction(y)) for y in heights])
    offsets = [Fraction(y) - Fraction(slope) * Fraction(t) for t, y in zip(knots, heights, strict=True)]
    return Strip(slope, (min(offsets), max(offsets)), (min(heights), max(heights)))


def _library(function: Callable[[float], float], t: float) -> ExactInterval:
    try:
        value = function(t)
    except OverflowError:
        raise overflow() from None
    slack = Fraction(LIBRARY_ULPS * math.ulp(value))
    return Fraction(value) - slack, Fraction(value) + slack


def _secant_slope(knots: list[float], values: list[ExactInterval]) -> float:
    """The slope that makes the strip of a convex or concave function narrowest. Any slope is sound."""
    try:
        return float((values[-1][0] - values[0][0]) / (Fraction(knots[-1]) - Fraction(knots[0])))
    except (ZeroDivisionError, OverflowError):
        return 0.0


def _monotone_strip(
    knots: list[float],
    value: Callable[[float], ExactInterval],
    derivative: Callable[[float], ExactInterval | None],
    tangent_point: Callable[[float, float], float],
) -> Strip:
    """Enclose a function that is monotone, and convex or concave, from each knot to the next.

    Such a piece lies between its chord and any tangent; the tangent with the strip's slope is the best.
    """
    values = [value(t) for t in knots]
    slope = _secant_slope(knots, values)
    corners = [(Fraction(t), y) for t, span in zip(knots, values, strict=True) for y in span]
    heights = [y for _, y in corners]
    for start, end in pairwise(knots if slope else []):
        try:
            touch = min(max(tangent_point(slope, start if start < 0 else 1.0), start), end)
        except (OverflowError, ValueError):
            touch = end
        if (rates := derivative(touch)) is None:
            # The tangent is vertical at one end of the piece, so take the other.
            touch = start if touch == end else end
            rates = derivative(touch)
        assert rates is not None
        corners += [
            (t, y + rate * (t - Fraction(touch)))
            for y in value(touch)
            for rate in rates
            for t in (Fraction(start), Fraction(end))
        ]
    offsets = [y - Fraction(slope) * t for t, y in corners]
    return Strip(slope, (min(offsets), max(offsets)), (below(min(heights)), above(max(heights))))


def _wave_strip(low: float, high: float, wave: Callable[[float], float], rate: Callable[[float], float]) -> Strip:
    """Enclose a sine or cosine, which strays from a chord of length h by at most h²/8 of its own size."""
    step = (high - low) / _WAVE_PIECES
    knots = [min(low + index * step, high) for index in range(_WAVE_PIECES)] + [high]
    if high - low > 2 * math.pi or any(end - start > 3 for start, end in pairwise(knots)):
        return Strip(0.0, (Fraction(-1), Fraction(1)), (-1.0, 1.0))
    values = [_library(wave, t) for t in knots]
    slope = _secant_slope(knots, values)
    heights = [y for span in values for y in span]
    offsets: list[Fraction] = []
    for (start, end), (first, last) in zip(pairwise(knots), pairwise(values), strict=True):
        length = Fraction(end) - Fraction(start)
        sag = length**2 / 8 * min(Fraction(1), max(map(abs, first + last)) + length)
        ends = [y - Fraction(slope) * Fraction(t) for t, span in ((start, first), (end, last)) for y in span]
        offsets += [min(ends) - sag, max(ends) + sag]
        # A piece is shorter than π, so it holds a crest or trough exactly when the derivative changes sign.
        if (rate(start) > 0) != (rate(end) > 0):
            heights.append(Fraction(1 if rate(start) > 0 else -1))
    return Strip(slope, (min(offsets), max(offsets)), (max(below(min(heights)), -1.0), min(above(max(heights)), 1.0)))
