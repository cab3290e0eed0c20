"""Takagi–Sugeno models with a rule per cluster of the speed–power scatter (section 2.4.4 of the review).

The methods differ in how they find the clusters. Points are (speed, power), each scaled to a range of one.
"""

from collections.abc import Callable

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import softmax

from affineflow.arrays import Floats
from affineflow.curves.training import CurveModel, Training, binned

_RADIUS = 0.15
_CLUSTERS = 8
_MAX_RULES = 20
_MAX_POINTS = 2000


def cluster_centres(data: Training) -> CurveModel:
    """The mountain method: centres are the peaks of the points' density on a grid."""
    grid = np.stack(np.meshgrid(*[np.linspace(0, 1, 41)] * 2), axis=-1).reshape(-1, 2)
    return _rules(data, lambda points: _peaks(grid, points), _gaussian_membership)


def subtractive(data: Training) -> CurveModel:
    """Subtractive clustering: the candidates for centres are the points themselves."""
    return _rules(data, lambda points: _peaks(points, points), _gaussian_membership)


def c_means(data: Training) -> CurveModel:
    """Fuzzy c-means with a fuzzifier of two."""

    def centres(points: Floats) -> Floats:
        found = points[np.argsort(points[:, 0])[np.linspace(0, len(points) - 1, _CLUSTERS).astype(int)]]
        for _ in range(200):
            weight = _inverse_membership(cdist(points, found, "sqeuclidean")) ** 2
            found, previous = weight.T @ points / weight.sum(axis=0)[:, None], found
            if np.abs(found - previous).max() < 1e-5:
                break
        return np.asarray(found)

    return _rules(data, centres, _inverse_membership)


def _gaussian_membership(squared_distance: Floats) -> Floats:
    return softmax(-4 * squared_distance / _RADIUS**2, axis=1)


def _inverse_membership(squared_distance: Floats) -> Floats:
    closeness = 1 / (squared_distance + 1e-12)
    return np.asarray(closeness / closeness.sum(axis=1, keepdims=True))


def _peaks(candidates: Floats, points: Floats) -> Floats:
    """Take the candidate of highest potential, lower the potential around it, and repeat while much is left."""
    potential = np.exp(-4 * cdist(candidates, points, "sqeuclidean") / _RADIUS**2).sum(axis=1)
    floor = 0.1 * potential.max()
    found: list[Floats] = []
    while potential.max() > floor and len(found) < _MAX_RULES:
        found.append(candidates[np.argmax(potential)])
        potential -= potential.max() * np.exp(-4 * ((candidates - found[-1]) ** 2).sum(axis=1) / (1.25 * _RADIUS) ** 2)
    return np.array(found)


def _rules(data: Training, cluster: Callable[[Floats], Floats], membership: Callable[[Floats], Floats]) -> CurveModel:
    """Give each centre the rule "if speed is near mine, power follows my line", and fit all lines at once."""
    low, span = data.speed.min(), np.ptp(data.speed)
    sample = data.thinned(_MAX_POINTS)
    centres = cluster(np.column_stack([(sample.speed - low) / span, np.clip(sample.power, 0, 1)]))

    def terms(speed: Floats) -> tuple[Floats, Floats]:
        offset = ((speed - low) / span)[:, None] - centres[:, 0]
        weight = membership(offset**2)
        return weight @ centres[:, 1], np.hstack([weight, weight * offset])

    bins = binned(data.speed, data.power, width=0.05, min_rows=1)
    level, design = terms(bins.speed)
    weighted = design.T * bins.rows
    # The small ridge keeps a rule with few rows at its centre's power.
    lines = np.linalg.solve(weighted @ design + 1e-4 * np.eye(len(weighted)), weighted @ (bins.power - level))

    def power(speed: Floats) -> Floats:
        level, design = terms(speed)
        return level + design @ lines

    return CurveModel.of_speed(power, rules=len(centres))
