"""The outputs of several plants at one moment, as a function of uniform random numbers."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from affineflow.arrays import Floats


class Marginal(NamedTuple):
    """One plant's output in MW at rising normal scores. It is linear between them, and flat past the ends."""

    scores: Floats
    outputs_mw: Floats


@dataclass(frozen=True, eq=False)
class JointOutput:
    """The joint distribution of some plants' outputs, given their forecasts.

    Attributes:
        names: The plants.
        marginals: Each plant's own distribution.
        mixing: Turns independent normal scores, a row for each, into the plants' scores, a column for each.
        cause_shares: For each plant, each cause's share of its variance. They sum to 1.
    """

    names: tuple[str, ...]
    marginals: tuple[Marginal, ...]
    mixing: Floats
    cause_shares: Mapping[str, Mapping[str, float]]

    @property
    def dimensions(self) -> int:
        """The count of uniform numbers in a draw, the most important first. A plant alone rises with its one."""
        return len(self.mixing)

    def outputs_mw(self, uniform: Floats) -> Floats:
        """Return the outputs in MW, with a row per draw and a column per plant.

        Args:
            uniform: Numbers between 0 and 1, with a row per draw and `dimensions` columns.
        """
        scores = ndtri(uniform) @ self.mixing
        return np.column_stack([np.interp(z, *marginal) for z, marginal in zip(scores.T, self.marginals, strict=True)])
