"""The outputs of several plants at one moment, as a function of uniform random numbers."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Self

import numpy as np
from scipy.special import chdtri, ndtr, ndtri, stdtrit

from affineflow.arrays import Floats
from affineflow.errors import InputError
from affineflow.plants.conditions import Conditions
from affineflow.plants.marginals import Marginals
from affineflow.plants.predictive import PredictivePlant, fleet_marginals

_GRID = np.linspace(-7, 7, 1401)
# The place, among the uniform numbers, of the one that scales all of a fleet's errors alike.
_SCALE_DIMENSION = 1


@dataclass(frozen=True, eq=False)
class JointOutput:
    """The joint distribution of the outputs of one plant, or of plants that were fitted together, at their forecasts.

    Attributes:
        names: The plants.
        marginals: Each plant's own distribution in MW.
        mixing: Turns independent normal scores, a row for each, into the plants' scores, a column for each.
        degrees_of_freedom: Of the Student t copula that ties the plants. None for a plant alone.
        cause_shares: For each plant, each cause's share of its variance. They sum to 1.
    """

    names: tuple[str, ...]
    marginals: tuple[Marginals, ...]
    mixing: Floats
    degrees_of_freedom: float | None
    cause_shares: Mapping[str, Mapping[str, float]]

    @property
    def dimensions(self) -> int:
        """The count of uniform numbers in a draw, the most important first. A plant alone rises with its one."""
        return len(self.mixing) + (self.degrees_of_freedom is not None)

    def outputs_mw(self, uniform: Floats) -> Floats:
        """Return the outputs in MW, with a row per draw and a column per plant.

        Args:
            uniform: Numbers between 0 and 1, with a row per draw and `dimensions` columns.
        """
        if np.ndim(uniform) != 2 or np.shape(uniform)[1] != self.dimensions:
            raise InputError(f"uniform must have {self.dimensions} columns, and has the shape {np.shape(uniform)}")
        scores = np.clip(ndtri(uniform), _GRID[0], _GRID[-1])
        if self.degrees_of_freedom is None:
            scores = scores @ self.mixing
        else:
            scales, students = _student_tables(self.degrees_of_freedom)
            scale = np.interp(scores[:, _SCALE_DIMENSION], _GRID, scales)
            mixed = np.delete(scores, _SCALE_DIMENSION, axis=1) @ self.mixing
            scores = np.interp(scale[:, None] * mixed, students, _GRID)
        return np.column_stack([x.outputs_at(score) for x, score in zip(self.marginals, scores.T, strict=True)])

    @classmethod
    def _of(cls, plants: Sequence[PredictivePlant], conditions: Sequence[Conditions]) -> Self:
        """For one plant or some of one fleet, each at one forecast."""
        marginals = tuple(fleet_marginals(plants, conditions))
        names = tuple(plant.name for plant in plants)
        shares = {plant.name: _cause_shares(plant, given) for plant, given in zip(plants, conditions, strict=True)}
        dependences = [x for plant in plants if (x := plant._calibration.dependence) is not None]
        if len(plants) == 1:
            return cls(names, marginals, np.ones((1, 1)), None, shares)
        if len({len(dependence.loadings) for dependence in dependences}) > 1:
            raise InputError(f"The plants {', '.join(names)} are of one fleet, but differ in their count of loadings")
        loadings = np.array([dependence.loadings for dependence in dependences])
        return cls(names, marginals, _mixing(loadings, marginals), dependences[0].degrees_of_freedom, shares)


def joint_outputs_of(plants: Sequence[PredictivePlant], conditions: Sequence[Conditions]) -> list[JointOutput]:
    """One for the plants of each fleet, and one for each other plant."""
    groups: dict[str | int, list[int]] = {}
    for number, plant in enumerate(plants):
        dependence = plant._calibration.dependence
        groups.setdefault(number if dependence is None else dependence.fleet, []).append(number)
    return [JointOutput._of([plants[i] for i in x], [conditions[i] for i in x]) for x in groups.values()]


def _mixing(loadings: Floats, marginals: Sequence[Marginals]) -> Floats:
    """The principal components of the outputs in MW, since quasi-random points are most even in their first numbers."""
    correlations = loadings @ loadings.T
    np.fill_diagonal(correlations, 1.0)
    sizes = np.array([np.ptp(x.outputs_at(np.array([-2.0, 2.0]))) + 1e-3 * x.peak for x in marginals])
    sizes = np.maximum(sizes / sizes.max(), 1e-3)
    values, vectors = np.linalg.eigh(correlations * np.outer(sizes, sizes))
    vectors = vectors * np.where(vectors.sum(axis=0) < 0, -1, 1)
    return np.asarray((vectors * np.sqrt(np.maximum(values, 0.0))).T[::-1] / sizes)


@lru_cache(maxsize=16)
def _student_tables(freedom: float) -> tuple[Floats, Floats]:
    """At the normal scores of `_GRID`: the factor that makes a normal number Student's t, and t's quantiles."""
    lower = stdtrit(freedom, ndtr(-np.abs(_GRID)))
    return np.sqrt(freedom / chdtri(freedom, ndtr(-_GRID))), np.copysign(lower, _GRID)


def _cause_shares(plant: PredictivePlant, conditions: Conditions) -> dict[str, float]:
    """A band's radius is shared as the causes' standard deviations are."""
    calibration = plant._calibration
    response, level = calibration.refined, plant._refined_lookup(conditions).level[0]
    if response is None or np.isnan(level):
        response, level = calibration.plain, plant._plain_lookup(conditions.forecast).level[0]
    variances = {cause: share**2 for cause, share in response.shares_at(level).items()}
    return {cause: variance / sum(variances.values()) for cause, variance in variances.items()}
