"""From inputs that are affine in the noise symbols ε, with bounds, to the coordinates z of a box.

Symbols that act in parallel are *merged*: m = Σ share * ε, within [-1, 1]. Each input is then center + scale * s,
with its *shape* s a combination of merged symbols. A bound on a shape with one of them shortens that side of the
box. A bounded shape that mixes several is *cut*: it becomes a coordinate of its own, tied to them by a side condition.
"""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from affineflow.arrays import Floats, Indices, Mask
from affineflow.solver.linalg.rounding import EPSILON, ROUNDING
from affineflow.solver.sets.box import MAX_CONDITION_ENTRIES, NO_CONDITION, Box, SideCondition, WholeBoxes

# Tuning: rows that agree to these decimals count as parallel, and what they differ by goes to the inputs' error.
PARALLEL_DECIMALS = 10
# Tuning: a bound that cuts less off a shape is ignored, as is a narrower coordinate in a side condition. Both widen.
LEAST_CUT, LEAST_CONDITIONED_HALF = 1e-9, 1e-6
# Soundness, per term: a shape's magnitudes sum to 1 and |m| ≤ 1, so its sum of n terms is off by less than n * EPSILON.
SHAPE_ROUNDING = 1e-12


class EmptyBoxError(Exception):
    """No point meets the bounds of these inputs."""

    def __init__(self, rows: Indices) -> None:
        self.rows = rows


def _refuse(inputs: Mask) -> None:
    if inputs.any():
        raise EmptyBoxError(np.flatnonzero(inputs))


def _parallel_rows(matrix: Floats) -> tuple[Indices, Floats, Floats]:
    """Return group, scale and shapes, with row i near scale[i] * shapes[group[i]]. A shape's magnitudes sum to 1."""
    scale = np.abs(matrix).sum(axis=1)
    if matrix.shape[1]:
        first_nonzero = matrix[np.arange(len(matrix)), (matrix != 0).argmax(axis=1)]
        scale *= np.sign(first_nonzero)
    shapes = matrix / np.where(scale != 0, scale, 1.0)[:, None]
    keys = np.round(shapes, PARALLEL_DECIMALS) + 0.0  # the sum turns -0 into 0
    found: dict[bytes, int] = {}
    group = np.array([found.setdefault(key.tobytes(), len(found)) for key in keys], np.intp)
    return group, scale, shapes[np.unique(group, return_index=True)[1]]


class Coordinates(WholeBoxes):
    """Inputs center + coefficients @ ε ± error, each within [low, high], as center + matrix @ z ± error over a box."""

    def __init__(self, center: Floats, coefficients: Floats, error: Floats, low: Floats, high: Floats) -> None:
        self.center = center
        self._merged_into, weight, columns = _parallel_rows(coefficients.T)
        total = np.bincount(self._merged_into, np.abs(weight), len(columns))
        self._share = weight / np.where(total > 0, total, 1.0)[self._merged_into]
        shape_of, scale, shapes = _parallel_rows(columns.T * total)
        rebuilt = scale[:, None] * shapes[shape_of][:, self._merged_into] * self._share
        rounding = (ROUNDING + 4 * EPSILON * np.count_nonzero(coefficients, axis=1)) * np.abs(scale)
        self.error: Floats = error + np.abs(coefficients - rebuilt).sum(axis=1) + rounding
        # Soundness: a coordinate from `of_symbols` is two sums, with this many terms in all and magnitudes within 1.
        self._mapping_error = ROUNDING + EPSILON * np.count_nonzero(coefficients, axis=1).max(initial=0)

        # low ≤ center + scale * s ± error ≤ high leaves least ≤ s ≤ most.
        varies = scale != 0
        slack = self.error + ROUNDING * np.abs(center)
        ends = np.sort([low - center - slack, high - center + slack] / np.where(varies, scale, 1.0), axis=0)
        _refuse(~varies & ((ends[0] > 0) | (ends[1] < 0)))
        least, most = np.full(len(shapes), -1.0), np.ones(len(shapes))
        np.maximum.at(least, shape_of[varies], ends[0, varies] - ROUNDING)
        np.minimum.at(most, shape_of[varies], ends[1, varies] + ROUNDING)
        _refuse((least > most)[shape_of])

        lengths = np.count_nonzero(shapes, axis=1)
        self._merged = merged = Box(np.full(len(total), -1.0), np.ones(len(total)))
        alone = shapes[lengths == 1].nonzero()[1]
        merged.low[alone], merged.high[alone] = least[lengths == 1], most[lengths == 1]
        middle, half = shapes @ merged.middle, np.abs(shapes) @ merged.half + SHAPE_ROUNDING * lengths
        is_cut = (lengths > 1) & ((least > middle - half + LEAST_CUT) | (most < middle + half - LEAST_CUT))
        least, most = np.maximum(least, middle - half), np.minimum(most, middle + half)
        _refuse((is_cut & (least > most))[shape_of])

        # The coordinates are the merged symbols that uncut inputs use, then the cut shapes.
        self._used, self._cut = np.flatnonzero(shapes[~is_cut].any(axis=0)), shapes[is_cut]
        self.box = Box(np.r_[merged.low[self._used], least[is_cut]], np.r_[merged.high[self._used], most[is_cut]])
        by_merged = shapes[:, self._used] * ~is_cut[:, None]
        by_cut = np.arange(len(shapes))[:, None] == np.flatnonzero(is_cut)
        self.matrix: Floats = np.hstack([by_merged, by_cut])[shape_of] * scale[:, None]
        if self.is_cut and self._nearest_in_bounds(self.box.middle, None) is None:
            _refuse(is_cut[shape_of])

    @property
    def is_cut(self) -> bool:
        """Whether the box may have points that no values of the symbols give."""
        return len(self._cut) > 0

    @property
    def fills_box(self) -> bool:
        """Whether every point of the box is admissible."""
        return not self.is_cut

    def by_symbols(self, slopes: Floats) -> Floats:
        """Turn each row's derivatives by the coordinates into those by the symbols."""
        by_merged = slopes[:, len(self._used) :] @ self._cut
        by_merged[:, self._used] += slopes[:, : len(self._used)]
        return np.asarray(by_merged[:, self._merged_into] * self._share)

    def of_symbols(self, symbols: Floats) -> tuple[Floats, Mask]:
        """Return the point of the box for each row of values of the symbols, and whether that row is admissible."""
        entries = self._share, (np.arange(len(self._share)), self._merged_into)
        merged = np.asarray(symbols @ sparse.csr_array(entries, shape=(len(self._share), len(self._merged.low))))
        points = np.hstack([merged[:, self._used], merged @ self._cut.T])
        inside = np.clip(points, *self.box)
        is_within_bounds = (np.abs(inside - points) <= self._mapping_error).all(axis=1)
        return inside, is_within_bounds & (np.abs(symbols) <= 1).all(axis=1)

    def inputs(self, box: Box) -> tuple[Floats, Floats, Floats]:
        """Return the inputs' centres, slopes and errors over a part of the box, which is mapped to [-1, 1]."""
        size = np.abs(self.center) + np.abs(self.matrix).sum(axis=1)
        terms = np.count_nonzero(self.matrix, axis=1)
        error = self.error + (ROUNDING * (terms > 0) + terms * EPSILON) * size
        # A point from `of_symbols` is rounded, cut to the box and scaled. With this, its proof holds for the symbols.
        error += 3 * self._mapping_error * np.abs(self.matrix).sum(axis=1)
        return self.center + self.matrix @ box.middle, self.matrix * box.half, error * (1 + ROUNDING)

    @cached_property
    def _tied(self) -> tuple[Indices, Indices, Floats]:
        """The coordinates that share merged symbols with a cut shape, those symbols, and the matrix between them."""
        shared = np.flatnonzero(self._cut.any(axis=0))
        uncut = np.flatnonzero(np.isin(self._used, shared))
        matrix = np.vstack([self._used[uncut, None] == shared, self._cut[:, shared]])
        return np.concatenate([uncut, len(self._used) + np.arange(len(self._cut))]), shared, matrix

    def side_condition(self, box: Box) -> SideCondition:
        """Return z = matrix @ m, with both sides mapped to unit boxes: z's part `box`, and m's whole range."""
        if not self.is_cut or self._tied[2].size > MAX_CONDITION_ENTRIES:
            return NO_CONDITION
        tied, shared, matrix = self._tied
        is_wide = box.half[tied] > LEAST_CONDITIONED_HALF
        tied, matrix, half = tied[is_wide], matrix[is_wide], box.half[tied[is_wide]]
        offset = (matrix @ self._merged.middle[shared] - box.middle[tied]) / half
        spans = matrix * (self._merged.half[shared] + SHAPE_ROUNDING * len(shared)) / half[:, None]
        return SideCondition(tied, offset, np.ascontiguousarray(spans))

    def nearest(self, point: Floats, weights: Floats | None = None) -> Floats | None:
        """Return admissible symbols whose coordinates are near a point, in a weighted sum of distances."""
        return self._nearest_in_bounds(point, weights)

    def _nearest_in_bounds(self, point: Floats, weights: Floats | None) -> Floats | None:
        merged, used = self._merged.middle, len(self._used)
        merged[self._used] = point[:used]
        cut_shapes = self._cut @ merged
        is_admissible = ((self.box.low[used:] <= cut_shapes) & (cut_shapes <= self.box.high[used:])).all()
        if self.is_cut and not (weights is None and is_admissible):
            # Minimise cost @ (above + below), where matrix @ m - above + below = point.
            tied, shared, matrix = self._tied
            point, identity = point[tied], sparse.eye_array(len(tied))
            cost = np.ones(len(tied)) if weights is None else weights[tied] / max(weights.max(), 1e-300) + 1e-6
            room = np.maximum(np.r_[self.box.high[tied] - point, point - self.box.low[tied]], 0)
            equations: Any = sparse.hstack([sparse.csr_array(matrix), -identity, identity])
            bounds = np.c_[np.r_[self._merged.low[shared], 0 * room], np.r_[self._merged.high[shared], room]]
            solved = linprog(np.r_[np.zeros(len(shared)), cost, cost], A_eq=equations, b_eq=point, bounds=bounds)
            if solved.x is None:
                return None
            merged[shared] = solved.x[: len(shared)]
        return np.asarray(np.clip(np.sign(self._share) * merged[self._merged_into], -1, 1))
