"""Functions with kinks, applied to Taylor models: a secant, with the function's distance from it as remainder."""

from collections.abc import Callable

import numpy as np

from affineflow.arrays import Floats
from affineflow.solver.linalg.rounding import ROUNDING
from affineflow.solver.taylor.model import TaylorModel, combination

# Tuning: the cells on which x * factor(x) is bounded.
PRODUCT_CELLS = 1024
# Soundness: the relative error of a computed factor, such as tan φ. That magnifies the relative error of its argument
# up to 1 / |cos φ| ≤ 100 times, which gives 100 * ROUNDING = 4e-13.
FACTOR_ERROR = 1e-12


def secant_slope(x: Floats, y: Floats) -> float:
    return float((y[-1] - y[0]) / (x[-1] - x[0])) if x[-1] > x[0] else 0.0


def knots_within(knots: Floats, low: float, high: float) -> Floats:
    """Return the ends of a range and the knots between them."""
    return np.concatenate([[low], knots[(low < knots) & (knots < high)], [high]])


def _banded(x: TaylorModel, slope: Floats | float, low: Floats | float, high: Floats | float) -> TaylorModel:
    """Return the model of any function that lies between slope * x + low and slope * x + high."""
    error = (high - low) / 2 + ROUNDING * (np.abs(low) + np.abs(high))
    return combination([(slope, x)], offset=(low + high) / 2).inflated(error)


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
    return _banded(x, slope, offsets.min(), offsets.max()).inflated(ROUNDING * np.abs(values).max())


def times_curve(x: TaylorModel, knots: Floats, values: Floats, factor: Callable[[Floats], Floats]) -> TaylorModel:
    """Return x * factor(np.interp(x, knots, values)) for a single row, where `factor` is increasing."""
    low, high, _, _ = x.bounds()
    points = np.union1d(knots_within(knots, low[0], high[0]), np.linspace(low[0], high[0], PRODUCT_CELLS))
    points = np.r_[points, points[-1]]
    heights = np.asarray(np.interp(points, knots, values))
    factors = factor(heights)
    slope = secant_slope(points, points * factors)
    # On a cell, x * (factor(x) - slope) lies between the four products of the ends of x and of the factor.
    ends = slice(None, -1), slice(1, None)
    offsets = np.array([points[i] * (factors[j] - slope) for i in ends for j in ends])
    # Rounding in the knots and in np.interp acts like a shift of x. Near cos φ = 1, tan φ takes the root of that.
    shift = ROUNDING * (np.abs(points).max() + np.abs(knots).max())
    is_met = (knots[:-1] <= high + shift) & (low - shift <= knots[1:])
    height_error = shift * np.abs(np.diff(values) / np.diff(knots))[is_met].max(initial=0.0)
    least, most = factor(np.clip([heights - height_error, heights + height_error], values.min(), values.max()))
    error = np.abs(points).max() * (most - least + FACTOR_ERROR * np.abs(factors)).max()
    return _banded(x, slope, offsets.min(), offsets.max()).inflated(error)
