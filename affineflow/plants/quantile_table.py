"""Quantiles of the output at each knot of the forecast, from zero to the peak."""

import numpy as np
from scipy.special import ndtr, ndtri

from affineflow.arrays import Floats
from affineflow.plants.calibration import Quantiles
from affineflow.plants.distribution import SCORES
from affineflow.plants.smoothing import Smoother

# A quantile is read from the history only if this many rows lie beyond it.
_ROWS_BEYOND = 3
# The end of a mass is found on this grid.
_FINE_SCORES = np.linspace(-3, 3, 121)
_AT_HIGHEST = 1e-4


def quantile_tables(smoother: Smoother, output: Floats, highest: float, emphases: Floats) -> Floats:
    """By emphasis, knot and score. Where zero or `highest` has a probability of its own, the quantiles pass it."""
    both = smoother.quantiles(np.clip(output, 0.0, highest), ndtr(np.concatenate([SCORES, _FINE_SCORES])), emphases)
    table, fine = both[..., : len(SCORES)], both[..., len(SCORES) :]
    reach = -ndtri(np.minimum(_ROWS_BEYOND / smoother.effective_rows, 0.25))
    upper = _mirrored(_with_tail(table, reach, highest), fine, highest, _AT_HIGHEST)
    # The lower end is the upper end of the output's negative.
    lower = -_mirrored(_with_tail(-table[..., ::-1], reach, 0.0), -fine[..., ::-1], 0.0, 0.0)[..., ::-1]
    return np.maximum.accumulate(lower + (upper - table), axis=-1)


def _with_tail(table: Floats, reach: Floats, end: float) -> Floats:
    """Go on from the last score that each knot's rows support: along the tangent, and then in a parabola to `end`."""
    knots, last = np.arange(table.shape[1]), SCORES.searchsorted(reach, side="right") - 1
    start, further = table[:, knots, last][..., None], np.maximum(SCORES - SCORES[last, None], 0.0)
    slope = (start - table[:, knots, last - 2][..., None]) / (SCORES[last] - SCORES[last - 2])[:, None]
    parabola = (end - start) * (further / further[:, -1:]) ** 2
    tail = np.minimum(start + np.maximum(slope * further, parabola), end)
    return np.where(further > 0, np.maximum(table, tail), table)


def _mirrored(table: Floats, fine: Floats, end: float, near: float) -> Floats:
    """Carry the quantiles on through a mass at `end`, as the mirror image of those before it.

    Lines between scores and between knots then cross `end` about where the mass begins, and not a whole step later.
    """
    begins = (fine < end - near).sum(axis=-1, keepdims=True)
    place = np.interp(SCORES, _FINE_SCORES, np.arange(len(_FINE_SCORES)))
    image = np.clip(np.round(2 * begins - 1 - place).astype(np.intp), 0, len(_FINE_SCORES) - 1)
    beyond = np.where(begins < len(_FINE_SCORES), end - np.take_along_axis(fine, image, axis=-1), 0.0)
    return np.where(table < end - near, table, end + beyond)


def continued(knots: Floats, table: Floats, band: Quantiles, coverage: float) -> tuple[Floats, Floats]:
    """Add the band's knots past the history's forecasts, where the quantiles move as its centre and its ends do."""
    edge, at = ndtri((1 + coverage) / 2), np.array(band.knots)
    before, after = at[at < knots[0]], at[at > knots[-1]]
    falls = np.minimum(np.array(band(before)) - np.array(band(knots[:1])), 0.0)
    # A band that falls in a storm does so for a shutdown, which `with_stops` adds.
    rises = np.maximum.accumulate(np.maximum(np.array(band(after)) - np.array(band(knots[-1:])), 0.0), axis=1)
    first = [table[0] + np.interp(SCORES, [-edge, 0, edge], moves) for moves in falls.T]
    last = [table[-1] + np.interp(SCORES, [-edge, 0, edge], moves) for moves in rises.T]
    return np.concatenate([before, knots, after]), np.maximum.accumulate([*first, *table, *last], axis=1)


def with_stops(table: Floats, probability: Floats) -> Floats:
    """Mix each knot's distribution with an output of zero that has this probability."""
    mixed = table.copy()
    for knot in np.flatnonzero(probability > 0):
        running = (ndtr(SCORES) - probability[knot]) / max(1 - probability[knot], 1e-12)
        outputs = np.interp(ndtri(np.clip(running, 0.0, 1.0)), SCORES, np.maximum(table[knot], 0.0))
        mixed[knot] = np.where(running > 0, outputs, 0.0)
    return mixed
