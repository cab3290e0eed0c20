"""A ball of some of the symbols: a budget Σ|ε| ≤ radius, or an ellipsoid εᵀC⁻¹ε ≤ radius²."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import linprog, nnls

from affineflow.arrays import Floats, Indices
from affineflow.solver.linalg.rounding import EPSILON, ROUNDING
from affineflow.solver.sets.box import Box

# Soundness, times the squared number of members: added to a correlation's diagonal, this is more than the error of its
# eigenvalues and of a quadratic form in it. Points are tested with it once, and bounds are taken with it three times.
THICKNESS = 4 * ROUNDING
# Tuning: in the search for a point of an ellipsoid, a symbol that is no member is this many times cheaper.
FREE_SCALE = 1e3


class Meeting(NamedTuple):
    """An unproven search for symbols of a ball whose coordinates lie in a box: its point, and its multipliers."""

    symbols: Floats
    direction: Floats  # in the coordinates, from the ball to the box
    moved: Floats  # the part of that direction's slopes on the members which the ball bounds


class Ball:
    """The symbols in [-1, 1] whose `members` have a norm within the radius. The others are *free*."""

    def __init__(self, members: Indices, order: int, radius: float, correlation: Floats | None = None) -> None:
        self.members, self.order, self.radius = members, order, radius
        self.is_correlated, self.covariance = correlation is not None, np.zeros((0, 0))
        if correlation is not None:
            values, self._axes = np.linalg.eigh(correlation)
            values, thickness = np.maximum(values, 0), THICKNESS * (len(members) + 2) ** 2
            self._lengths = np.sqrt(values + thickness)
            covariance = (self._axes * (values + 3 * thickness)) @ self._axes.T
            self.covariance = (covariance + covariance.T) / 2

    def norm(self, symbols: Floats) -> Floats:
        """Return the norm of a point, or of each row of points."""
        own = symbols[..., self.members]
        return np.asarray(
            np.linalg.norm(own @ self._axes / self._lengths if self.is_correlated else own, self.order, -1)
        )

    def dual_norm(self, slopes: Floats) -> Floats:
        """Return the most that each row of slopes on the members gives over the ball of radius 1, without the box."""
        if self.is_correlated:
            return np.asarray(np.sqrt(np.maximum(((slopes @ self.covariance) * slopes).sum(axis=-1), 0)))
        return np.asarray(np.linalg.norm(slopes, np.inf if self.order == 1 else 2, -1))

    def meeting(self, mapping: sparse.csr_array, box: Box, radius: float) -> Meeting | None:
        """Seek symbols within a radius that `mapping` takes into a box. Return None if the search breaks down."""
        return self._by_simplex(mapping, box, radius) if self.order == 1 else self._by_least_distance(mapping, box)

    def _by_simplex(self, mapping: sparse.csr_array, box: Box, radius: float) -> Meeting | None:
        """Minimise the distance to the box. The variables are the symbols' positive and negative parts, and that."""
        (rows, count), counted = mapping.shape, np.zeros((1, mapping.shape[1]))
        counted[0, self.members] = 1.0
        distance = -np.ones((rows, 1))
        blocks: Any = [[-mapping, mapping, distance], [mapping, -mapping, distance], [counted, counted, None]]
        sides: Any = sparse.block_array([[x if x is None else sparse.coo_array(x) for x in row] for row in blocks])
        solved = linprog(
            np.r_[np.zeros(2 * count), 1.0],
            A_ub=sides,
            b_ub=np.r_[-box.low, box.high, radius],
            bounds=[(0, 1)] * (2 * count) + [(0, None)],
            options={"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10},
        )
        if solved.x is None:
            return None
        multipliers = -solved.ineqlin.marginals
        direction, price = multipliers[:rows] - multipliers[rows:-1], abs(multipliers[-1])
        moved = np.clip((direction @ mapping)[self.members], -price, price)
        return Meeting(solved.x[:count] - solved.x[count:-1], direction, moved)

    def _by_least_distance(self, mapping: sparse.csr_array, box: Box) -> Meeting | None:
        """Minimise |u| with ε = factor @ u, through non-negative least squares (Lawson and Hanson 1995, chapter 23)."""
        rows, count = mapping.shape
        factor = FREE_SCALE * np.eye(count)
        own = self._axes * self._lengths if self.is_correlated else np.eye(len(self.members))
        factor[np.ix_(self.members, self.members)] = own
        sides = np.vstack([mapping @ factor, factor])
        ends = np.r_[box.low, -np.ones(count), -box.high, -np.ones(count)]
        matrix, target = np.c_[np.vstack([sides, -sides]), ends].T, np.r_[np.zeros(count), 1.0]
        try:
            multipliers = nnls(matrix, target, maxiter=10 * len(ends))[0]
        except (RuntimeError, ValueError):
            return None
        residual, signed = matrix @ multipliers - target, multipliers[: len(sides)] - multipliers[len(sides) :]
        symbols = factor @ residual[:-1] / max(-residual[-1], EPSILON)
        return Meeting(symbols, signed[:rows], (signed[:rows] @ mapping + signed[rows:])[self.members])

    def misses(self, mapping: sparse.csr_array, box: Box, radius: float, meeting: Meeting) -> bool:
        """Whether a search's multipliers prove that no symbols within a radius have their coordinates in the box."""
        _, direction, moved = meeting
        in_box = direction @ mapping
        in_box[self.members] -= moved
        farthest = np.abs(in_box).sum() + radius * self.dual_norm(moved)
        error = (sum(mapping.shape) + 16) * EPSILON * (farthest + 2 * np.abs(direction).sum() + np.abs(moved).sum())
        return bool(farthest + error < np.minimum(direction * box.low, direction * box.high).sum())
