"""From inputs that are affine in symbols, with bounds, to the coordinates of a box.

Symbols that act in parallel merge into one *source*. A bound on a single source shortens its side of the
box. An input that is bounded and mixes several sources becomes a coordinate of its own, and a link records
how it depends on them.
"""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from affineflow.arrays import Floats, Indices, Mask
from affineflow.solver.linalg.rounding import EPSILON, ROUNDING
from affineflow.solver.taylor.model import TaylorModel
from affineflow.solver.taylor.quadratics import MAX_CONDITION_ENTRIES, NO_CONDITION, SideCondition


class EmptyBoxError(Exception):
    """No point meets the bounds of these inputs."""

    def __init__(self, rows: Indices) -> None:
        self.rows = rows


class Box(NamedTuple):
    low: Floats
    high: Floats

    @property
    def middle(self) -> Floats:
        return (self.low + self.high) / 2

    @property
    def half(self) -> Floats:
        """Rounded up, so that middle ± half covers the box."""
        return (self.high - self.low) / 2 + 4 * EPSILON * (self.high > self.low)

    def halves(self, coordinate: int) -> tuple["Box", "Box"]:
        high, low = self.high.copy(), self.low.copy()
        high[coordinate] = low[coordinate] = self.middle[coordinate]
        return Box(self.low, high), Box(low, self.high)

    def touches(self, other: "Box") -> bool:
        return bool(((self.low <= other.high) & (other.low <= self.high)).all())

    def shared_point(self, other: "Box") -> Floats:
        """Return the middle of what two boxes that touch have in common."""
        return Box(np.maximum(self.low, other.low), np.minimum(self.high, other.high)).middle

    def local(self, point: Floats) -> Floats:
        """Return a point of the box in the coordinates that map the box to [-1, 1]."""
        return np.asarray((point - self.middle) / np.where(self.half > 0, self.half, 1.0))

    @property
    def origin(self) -> "Box":
        """The point of the box that is nearest to zero."""
        return self.scaled(0.0)

    def scaled(self, scale: float) -> "Box":
        """Return the part that symbols within ±scale reach, or the nearest face."""
        return Box(np.clip(-scale, self.low, self.high), np.clip(scale, self.low, self.high))


def _parallel_rows(matrix: Floats) -> tuple[Indices, Floats, Floats]:
    """Return group, scale and shapes, with row i near scale[i] * shapes[group[i]]. A shape's magnitudes sum to 1."""
    scale = np.abs(matrix).sum(axis=1)
    if matrix.shape[1]:
        scale *= np.sign(matrix[np.arange(len(matrix)), (matrix != 0).argmax(axis=1)])
    shapes = matrix / np.where(scale != 0, scale, 1.0)[:, None]
    found: dict[bytes, int] = {}
    group = np.array([found.setdefault(key.tobytes(), len(found)) for key in np.round(shapes, 10) + 0.0], np.intp)
    return group, scale, shapes[np.unique(group, return_index=True)[1]]


class Coordinates:
    """Inputs center + coefficients @ ε ± error, each within [low, high], as center + matrix @ z over a box."""

    def __init__(self, center: Floats, coefficients: Floats, error: Floats, low: Floats, high: Floats) -> None:
        self.center = center
        self._source, weight, columns = _parallel_rows(coefficients.T)
        total = np.bincount(self._source, np.abs(weight), len(columns))
        # A source is the sum of its symbols times their shares, and lies within [-1, 1].
        self._share = weight / np.where(total > 0, total, 1.0)[self._source]
        group, scale, shapes = _parallel_rows(columns.T * total)
        misfit = np.abs(coefficients - scale[:, None] * shapes[group][:, self._source] * self._share).sum(axis=1)
        terms = np.count_nonzero(coefficients, axis=1)
        self.error: Floats = error + misfit + (ROUNDING + 4 * EPSILON * terms) * np.abs(scale)

        # What the bounds leave of each shape's range.
        varies = scale != 0
        slack = self.error + ROUNDING * np.abs(center)
        ends = np.sort([low - center - slack, high - center + slack] / np.where(varies, scale, 1.0), axis=0)
        self._refuse(~varies & ((ends[0] > 0) | (ends[1] < 0)))
        least, most = np.full(len(shapes), -1.0), np.ones(len(shapes))
        np.maximum.at(least, group[varies], ends[0, varies] - ROUNDING)
        np.minimum.at(most, group[varies], ends[1, varies] + ROUNDING)
        self._refuse((least > most)[group])

        lengths = np.count_nonzero(shapes, axis=1)
        self._sources = Box(np.full(len(total), -1.0), np.ones(len(total)))
        alone = shapes[lengths == 1].nonzero()[1]
        self._sources.low[alone], self._sources.high[alone] = least[lengths == 1], most[lengths == 1]
        middle, half = shapes @ self._sources.middle, np.abs(shapes) @ self._sources.half + 1e-11
        is_cut = (lengths > 1) & ((least > middle - half + 1e-9) | (most < middle + half - 1e-9))
        least, most = np.maximum(least, middle - half), np.minimum(most, middle + half)
        self._refuse((is_cut & (least > most))[group])

        # The coordinates are the sources that uncut inputs use, then the cut shapes.
        self._used, self._cut = np.flatnonzero(shapes[~is_cut].any(axis=0)), shapes[is_cut]
        self.box = Box(
            *(
                np.concatenate([ends[self._used], own[is_cut]])
                for ends, own in zip(self._sources, (least, most), strict=True)
            )
        )
        own_column = np.arange(len(shapes))[:, None] == np.flatnonzero(is_cut)
        self.matrix: Floats = np.hstack([shapes[:, self._used] * ~is_cut[:, None], own_column])[group] * scale[:, None]
        if self.is_linked and self.nearest(self.box.middle) is None:
            self._refuse(is_cut[group])

    @staticmethod
    def _refuse(rows: Mask) -> None:
        if rows.any():
            raise EmptyBoxError(np.flatnonzero(rows))

    @property
    def is_linked(self) -> bool:
        """Whether some points of the box may be out of the symbols' reach."""
        return len(self._cut) > 0

    def by_symbols(self, slopes: Floats) -> Floats:
        """Turn each row's derivatives by the coordinates into those by the symbols."""
        by_sources = slopes[:, len(self._used) :] @ self._cut
        by_sources[:, self._used] += slopes[:, : len(self._used)]
        return np.asarray(by_sources[:, self._source] * self._share)

    def inputs(self, box: Box) -> TaylorModel:
        """Return the inputs over a part of the box, which is mapped to [-1, 1]."""
        value = TaylorModel.of(self.center + self.matrix @ box.middle, self.matrix * box.half)
        size = np.abs(self.center) + np.abs(self.matrix).sum(axis=1)
        terms = np.count_nonzero(self.matrix, axis=1)
        return value.blurred(self.error + (ROUNDING * (terms > 0) + terms * EPSILON) * size)

    @cached_property
    def _linkage(self) -> tuple[Indices, Indices, Floats]:
        """The coordinates that share sources with a cut shape, those sources, and the matrix between them."""
        sources = np.flatnonzero(self._cut.any(axis=0))
        plain = np.flatnonzero(np.isin(self._used, sources))
        matrix = np.vstack([self._used[plain, None] == sources, self._cut[:, sources]])
        return np.concatenate([plain, len(self._used) + np.arange(len(self._cut))]), sources, matrix

    def link(self, box: Box) -> SideCondition:
        if not self.is_linked or self._linkage[2].size > MAX_CONDITION_ENTRIES:
            return NO_CONDITION
        linked, sources, matrix = self._linkage
        is_wide = box.half[linked] > 1e-6
        linked, matrix, half = linked[is_wide], matrix[is_wide], box.half[linked[is_wide]]
        offset = (matrix @ self._sources.middle[sources] - box.middle[linked]) / half
        spans = matrix * (self._sources.half[sources] + 1e-12 * len(sources)) / half[:, None]
        return SideCondition(linked, offset, np.ascontiguousarray(spans))

    def nearest(self, point: Floats, weights: Floats | None = None) -> Floats | None:
        """Return admissible symbols whose coordinates are near a point, in a weighted sum of distances."""
        values = self._sources.middle
        values[self._used] = point[: len(self._used)]
        reached, (low, high) = self._cut @ values, (end[len(self._used) :] for end in self.box)
        if self.is_linked and not (weights is None and ((low <= reached) & (reached <= high)).all()):
            linked, sources, matrix = self._linkage
            point, identity = point[linked], sparse.eye_array(len(linked))
            cost = np.ones(len(linked)) if weights is None else weights[linked] / max(weights.max(), 1e-300) + 1e-6
            room = np.maximum(np.r_[self.box.high[linked] - point, point - self.box.low[linked]], 0)
            equations: Any = sparse.hstack([sparse.csr_array(matrix), -identity, identity])
            solved = linprog(
                np.r_[np.zeros(len(sources)), cost, cost],
                A_eq=equations,
                b_eq=point,
                bounds=np.c_[np.r_[self._sources.low[sources], 0 * room], np.r_[self._sources.high[sources], room]],
            )
            if solved.x is None:
                return None
            values[sources] = solved.x[: len(sources)]
        return np.asarray(np.clip(np.sign(self._share) * values[self._source], -1, 1))
