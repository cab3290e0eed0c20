"""How a sampled column spreads: its quantiles, its bands, and the shares of its variance."""

import math

import numpy as np

from affineflow.arrays import Floats, Mask
from affineflow.grid.probability.columns import LEAST_SPREAD, SampledColumn
from affineflow.grid.results.ranges import Range

# Directions of the standardised symbols with less than this share of the largest variance get no slope of their own.
LEAST_VARIANCE = 1e-8
# With fewer samples than this for each symbol, a regression would fit the samples and not the network.
SAMPLES_PER_SLOPE = 3


def _is_unsolved(found: Range) -> Mask:
    return np.asarray(np.isneginf(found.low) & np.isposinf(found.high))


def _moves(values: Floats) -> Mask:
    """Return the rows that vary by more than rounding."""
    least, most = np.fmin.reduce(values, axis=1), np.fmax.reduce(values, axis=1)
    with np.errstate(invalid="ignore"):
        return np.asarray(most - least > LEAST_SPREAD * (1 + np.abs(most)))


def quantiles(column: SampledColumn, levels: Floats) -> Floats:
    """Interpolate as NumPy does. A sample with no solution lies beyond the end that the level is nearer to."""
    table = np.empty((len(column.rows), len(levels)))
    for rows, found in column.chunks():
        count, unsolved = found.value.shape[1], int(_is_unsolved(found)[0].sum())
        ordered = np.sort(found.value, axis=1)  # NaN comes last
        for i, level in enumerate(levels):
            place = level * (count - 1) - (unsolved if level < 0.5 else 0)
            if not 0 <= place <= count - 1 - unsolved:
                table[rows, i] = -np.inf if level < 0.5 else np.inf
                continue
            below, above = ordered[:, math.floor(place)], ordered[:, math.ceil(place)]
            with np.errstate(invalid="ignore"):
                table[rows, i] = np.where(below == above, below, below + (above - below) * (place % 1))
    return table


def band(column: SampledColumn, outside: int) -> Floats:
    """Return each row's two ends, with at most so many samples beyond each."""
    ends = np.empty((len(column.rows), 2))
    for rows, found in column.chunks():
        ends[rows, 0] = np.partition(found.low, outside, axis=1)[:, outside]
        ends[rows, 1] = np.partition(found.high, -1 - outside, axis=1)[:, -1 - outside]
    return ends


def joint_outside(column: SampledColumn, samples: int, coverage: float) -> int:
    """Return how many samples may lie beyond each end, for all rows to hold a new one this share of the time.

    A sample's *depth* is the least count of others that are as far out as it is, in any row. The band of the others,
    with k beyond each end, holds it if its depth is above k. The result is -1 if there are too few samples to tell.
    """
    # Only the samples in a tail of this length can set the result.
    tail = min(math.ceil((1 - coverage) * samples / 2) + 2, samples)
    depth = np.full(samples, tail)
    for _, found in column.chunks():
        is_unsolved = _is_unsolved(found)[0]
        depth[is_unsolved] = 0
        for values in found.value[_moves(found.value)]:
            for outward in (values, -values):
                outermost = np.argpartition(outward, tail - 1)[:tail]
                own = outward[outermost]
                # Ties, such as at a farm's zero output, count as further out. Those at the tail's end are many.
                others = np.searchsorted(np.sort(own), own, side="right") - 1 + is_unsolved.sum()
                depth[outermost] = np.minimum(depth[outermost], np.where(own < own.max(), others, tail))
    return min(int(np.sort(depth)[math.floor((1 - coverage) * samples + 1e-9)]) - 1, (samples - 1) // 2)


def variance_shares(column: SampledColumn, symbols: Floats, is_solved: Mask, slopes: Floats) -> Floats:
    """Return each row's share by each symbol, and last what no plane explains.

    For the plane y ≈ Σ bᵢ xᵢ that fits the samples best, symbol i has bᵢ Cov(xᵢ, y) / Var(y). Where the samples leave b
    open, it keeps the `slopes` at the forecast.
    """
    scores = symbols[is_solved] - symbols[is_solved].mean(axis=0)
    deviation = np.maximum(scores.std(axis=0), 1e-100)
    scores /= deviation
    correlation, shares = scores.T @ scores / len(scores), np.zeros((len(column.rows), len(deviation) + 1))
    inverse = np.zeros_like(correlation)
    if len(scores) >= SAMPLES_PER_SLOPE * len(deviation) > 0:
        inverse = np.linalg.pinv(correlation, LEAST_VARIANCE, hermitian=True)
    for rows, found in column.chunks():
        values = found.value[:, is_solved]
        shares[rows[~np.isfinite(values).all(axis=1)]] = np.nan
        moves = _moves(values)
        values, rows = values[moves] - values[moves].mean(axis=1, keepdims=True), rows[moves]
        covariance, fitted = values @ scores / len(scores), slopes[rows] * deviation
        fitted += (covariance - fitted @ correlation) @ inverse
        shares[rows, :-1] = fitted * covariance / values.var(axis=1, keepdims=True)
        shares[rows, -1] = 1 - shares[rows, :-1].sum(axis=1)
    return shares
