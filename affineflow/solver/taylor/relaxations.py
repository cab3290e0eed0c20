"""Functions with kinks, applied to expansions: a secant, and a band around it for the rest."""

from collections.abc import Callable

import numpy as np

from affineflow.arrays import Floats, Indices
from affineflow.solver.linalg.rounding import ROUNDING
from affineflow.solver.taylor.model import TaylorModel, combination

PRODUCT_CELLS = 1024


def secant_slope(x: Floats, y: Floats) -> float:
    return float((y[-1] - y[0]) / (x[-1] - x[0])) if x[-1] > x[0] else 0.0


def knots_within(knots: Floats, low: float, high: float) -> Floats:
    """Return the ends of a range and the knots between them."""
    return np.concatenate([[low], knots[(low < knots) & (knots < high)], [high]])


def _banded(x: TaylorModel, slope: Floats | float, low: Floats | float, high: Floats | float) -> TaylorModel:
    error = (high - low) / 2 + ROUNDING * (np.abs(low) + np.abs(high))
    return combination([(slope, x)], offset=(low + high) / 2).blurred(error)


def positive_part(x: TaylorModel) -> TaylorModel:
    """Return max(x, 0)."""
    low, high, _, _ = x.bounds()
    kinked = (low < 0) & (high > 0)
    slope = np.where(kinked, high / np.where(kinked, high - low, 1.0), low >= 0)
    return _banded(x, slope, 0.0, np.where(kinked, -slope * low, 0.0))


def clipped(x: TaylorModel, low: TaylorModel, high: TaylorModel) -> TaylorModel:
    """Return x held between limits that do not cross. A limit of ±1e9 or beyond is none."""
    over, under = (positive_part(excess) for excess in (x - high, low - x))
    return combination([(1.0, x), (-1.0, over), (1.0, under)])


def interpolated(x: TaylorModel, knots: Floats, values: Floats) -> TaylorModel:
    """Return np.interp(x, knots, values) for a single row."""
    low, high, _, _ = x.bounds()
    points = knots_within(knots, low[0], high[0])
    heights = np.interp(points, knots, values)
    slope = secant_slope(points, heights)
    offsets = heights - slope * points
    return _banded(x, slope, offsets.min(), offsets.max()).blurred(ROUNDING * np.abs(values).max())


def times_monotone(x: TaylorModel, knots: Floats, factor: Callable[[Floats], Floats]) -> TaylorModel:
    """Return x * factor(x) for a single row. The factor is monotone between the knots and beyond them."""
    low, high, _, _ = x.bounds()
    points = np.union1d(knots_within(knots, low[0], high[0]), np.linspace(low[0], high[0], PRODUCT_CELLS))
    points = np.r_[points, points[-1]]
    factors = factor(points)
    slope = secant_slope(points, points * factors)
    ends = slice(None, -1), slice(1, None)
    offsets = np.array([points[i] * (factors[j] - slope) for i in ends for j in ends])
    return _banded(x, slope, offsets.min(), offsets.max()).blurred(1e-12 * np.abs(points * factors).max())


def replaced(whole: TaylorModel, rows: Indices, part: TaylorModel) -> TaylorModel:
    """Return `whole` with some rows taken from `part`."""
    groups = whole.groups if whole.groups.size else part.groups
    whole, part = whole.on(groups, part.linear.shape[1]), part.on(groups, whole.linear.shape[1])
    arrays = []
    for name in ("center", "linear", "quadratic", "remainder", "size"):
        arrays.append(getattr(whole, name).copy())
        arrays[-1][rows] = getattr(part, name)
    return TaylorModel(arrays[0], arrays[1], arrays[2], groups, arrays[3], arrays[4])


def least_given(value: TaylorModel, condition: TaylorModel) -> Floats:
    """Return a lower bound on each row of `value` over the points at which that row of `condition` is >= 0.

    value - μ * condition is such a bound for any μ >= 0. The best μ for the linear terms is a weighted median.
    """
    count = condition.linear.shape[1]
    weights = np.abs(condition.linear)
    ratios = value.on(value.groups, count).linear[:, :count] / np.where(weights > 0, condition.linear, 1.0)
    order = np.argsort(ratios, axis=1)
    ratios, weights = np.take_along_axis(ratios, order, 1), np.take_along_axis(weights, order, 1)
    slack = weights.sum(axis=1) - condition.center - condition.remainder
    passed = (2 * np.cumsum(weights, axis=1) < slack[:, None]).sum(axis=1)
    multiplier = np.c_[ratios, np.full(len(ratios), 1e3)][np.arange(len(ratios)), passed] * (slack > 0)
    return combination([(1.0, value), (-np.clip(multiplier, 0.0, 1e3), condition)]).bounds().low
