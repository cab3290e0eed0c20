"""Means and quantiles of any value against the forecast, by a Gaussian kernel over binned rows."""

import numpy as np

from affineflow.arrays import Floats

# The history is counted in this many consecutive parts.
PARTS = 6
_LEVEL_BINS, _VALUE_BINS = 192, 128
_SPAN = 0.001, 0.999
# Knots lie this many standard errors of the forecast apart, within these counts.
_KNOT_STEP, _KNOT_COUNTS = 0.4, (17, 61)
# Two standard deviations of a kernel reach at least this share of the rows, and at least this many.
_REACH_SHARE, _REACH_ROWS = 0.02, 80
_DIGITS = 6


class Smoother:
    """Weights for the rows of a history, in time order, at each of some knots of their `level`.

    `bandwidth` is the kernel's standard deviation in standard errors of the forecast, which are judged from the share
    of the output's variance that the level explains. A sharper forecast so gets narrower kernels and closer knots.
    """

    def __init__(self, level: Floats, output: Floats, bandwidth: float) -> None:
        least, greatest = np.quantile(level, _SPAN).tolist()
        self._bin = np.linspace(least, greatest, _LEVEL_BINS - 1).searchsorted(level)
        self.part = np.arange(len(level)) * PARTS // len(level)
        rows = np.bincount(self._bin, minlength=_LEVEL_BINS)
        centers, means = (np.bincount(self._bin, x, _LEVEL_BINS) / np.maximum(rows, 1) for x in (level, output))
        expected = means[self._bin]
        error = min(np.std(output - expected) / (expected.std() or 1.0), 2.0) * level.std() + 1e-9

        count = int(np.clip((greatest - least) / (_KNOT_STEP * error), *_KNOT_COUNTS))
        distance = np.abs(centers - np.linspace(least, greatest, count)[:, None])
        distance[:, rows == 0] = np.inf
        nearest = distance.argsort(axis=1)
        fewest = min(max(_REACH_SHARE * len(level), _REACH_ROWS), len(level))
        last = nearest[np.arange(count), (rows[nearest].cumsum(axis=1) < fewest).sum(axis=1)]
        deviation = np.maximum(bandwidth * error, distance[np.arange(count), last] / 2)
        # The floor gives a knot without measurements those of the whole history.
        weights = np.exp(-0.5 * (distance / deviation[:, None]) ** 2) + 1e-100
        # A knot is the mean of its rows' levels, so a slope biases nothing where the rows thin out.
        knots = np.maximum.accumulate(np.round(weights @ (rows * centers) / (weights @ rows), _DIGITS))
        self.knots, kept = np.unique(knots, return_index=True)
        self._weights = weights[kept]
        self.effective_rows: Floats = (self._weights @ rows) ** 2 / (self._weights**2 @ rows)

    def mean(self, values: Floats) -> Floats:
        """At each knot, the mean of the values that are not gaps, or zero if all are."""
        known = np.isfinite(values)
        sums, rows = (np.bincount(self._bin, x, _LEVEL_BINS) for x in (np.where(known, values, 0.0), known))
        return np.asarray(self._weights @ sums / np.maximum(self._weights @ rows, 1e-300))

    def deviation(self, values: Floats) -> Floats:
        """At each knot, the standard deviation."""
        return np.asarray(np.sqrt(np.maximum(self.mean(values**2) - self.mean(values) ** 2, 0.0)))

    def quantiles(self, values: Floats, levels: Floats, emphases: Floats) -> Floats:
        """Quantiles by emphasis, knot and level. Each row of `emphases` gives a weight to each part of the history."""
        known = np.isfinite(values)
        edges = _edges(values[known])
        cell = (self.part[known] * _LEVEL_BINS + self._bin[known]) * len(edges) + edges.searchsorted(values[known])
        counts = np.bincount(cell, minlength=PARTS * _LEVEL_BINS * len(edges)).reshape(PARTS, _LEVEL_BINS, -1)
        at_most = np.tensordot(emphases, self._weights @ counts.astype(float), 1).cumsum(axis=-1)
        at_most /= at_most[..., -1:]
        # A new value passes a sample's quantile slightly more often than the sample's own values do.
        wanted = np.clip(levels + (levels - 0.5) / self.effective_rows[:, None], 1e-6, 1 - 1e-6)
        return np.array([[np.interp(x, row, edges) for x, row in zip(wanted, rows, strict=True)] for rows in at_most])


def _edges(values: Floats) -> Floats:
    """Upper ends of bins, which are narrow where values crowd. A value that repeats, such as zero, has its own."""
    marks = np.sort(values)[np.linspace(0, len(values) - 1, _VALUE_BINS).astype(int)]
    repeated = marks[1:][np.diff(marks) == 0]
    inner = np.linspace(marks[0], marks[-1], _VALUE_BINS)
    return np.unique(np.concatenate([marks, inner, np.nextafter(repeated[repeated > marks[0]], -np.inf)]))
