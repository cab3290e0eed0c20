"""A plant's distribution of output at each of several forecasts."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr, ndtri

from affineflow.arrays import Floats

# An output this near to a quantile, as a share of the peak, is at it: stored quantiles are rounded.
_NEAR = 1e-6


class Marginals(NamedTuple):
    """Outputs at rising normal scores, with a row per forecast. They are joined by lines, and flat past the ends.

    `outputs` may pass 0 and `peak`, and are cut there, which gives these two values a probability of their own.
    """

    scores: Floats
    outputs: Floats
    peak: float

    def rows(self, numbers: NDArray[np.intp]) -> "Marginals":
        return Marginals(self.scores[numbers], self.outputs[numbers], self.peak)

    def outputs_at(self, scores: Floats) -> Floats:
        """The first row's outputs at many scores."""
        return np.asarray(np.interp(scores, self.scores[0], self.outputs[0])).clip(0.0, self.peak)

    def quantiles(self, levels: Floats) -> Floats:
        """A column per level."""
        columns = [_along_rows(np.full(len(self.scores), z), self.scores, self.outputs) for z in ndtri(levels)]
        return np.clip(np.column_stack(columns), 0.0, self.peak)

    def ranks(self, output: Floats) -> tuple[Floats, Floats]:
        """The probabilities of less than each row's output, and of no more than it. They differ at a mass."""
        output, near = np.clip(output, 0.0, self.peak), _NEAR * self.peak
        less, no_more = (ndtr(_along_rows(output + x, self.outputs, self.scores)) for x in (-near, near))
        return np.where(output < near, 0.0, less), np.where(output > self.peak - near, 1.0, no_more)


def _along_rows(x: Floats, known_x: Floats, known_y: Floats) -> Floats:
    """`np.interp` for each row."""
    rows, right = np.arange(len(x)), np.clip((known_x < x[:, None]).sum(axis=1), 1, known_x.shape[1] - 1)
    start, stop = known_x[rows, right - 1], known_x[rows, right]
    part = np.clip((x - start) / np.maximum(stop - start, 1e-100), 0.0, 1.0)
    return np.asarray(known_y[rows, right - 1] + part * (known_y[rows, right] - known_y[rows, right - 1]))
