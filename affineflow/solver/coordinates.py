"""From inputs that are affine in symbols, with bounds, to the coordinates of a box.

Symbols that act in parallel merge into one *source*. A bound on a single source shortens its side of the
box. An input that is bounded and mixes several sources becomes a coordinate of its own, and a link records
how it depends on them.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from affineflow.solver.expansion import Expansion
from affineflow.solver.numerics import EPSILON, ROUNDING, Floats, Indices
from affineflow.solver.quadratics import MAX_LINK_ENTRIES, NO_LINK, Link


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

    def scaled(self, scale: float) -> "Box":
        """Return the part that symbols within ±scale reach, or the nearest face."""
        return Box(np.clip(-scale, self.low, self.high), np.clip(scale, self.low, self.high))


def _parallel_rows(matrix: sparse.csr_array) -> tuple[Indices, Floats, sparse.csr_array]:
    """Return group, scale and shapes, with row i near scale[i] * shapes[group[i]]. A shape's magnitudes sum to 1."""
    matrix.eliminate_zeros()
    matrix.sort_indices()
    lengths, starts = np.diff(matrix.indptr), matrix.indptr
    rows = np.repeat(np.arange(len(lengths)), lengths)
    scale = np.bincount(rows, np.abs(matrix.data), len(lengths)) * np.sign(np.r_[matrix.data, 0.0][starts[:-1]])
    shapes = sparse.csr_array((matrix.data / scale[rows], matrix.indices, starts), shape=matrix.shape)
    keys = np.c_[matrix.indices, np.round(shapes.data, 10) + 0.0]
    found: dict[bytes, int] = {}
    group = np.array(
        [found.setdefault(keys[a:b].tobytes(), len(found)) for a, b in zip(starts, starts[1:], strict=False)]
    )
    return group.astype(np.intp), scale, shapes[np.unique(group, return_index=True)[1]]


def _selection(columns: Indices, values: Floats, width: int) -> sparse.csr_array:
    return sparse.csr_array((values, columns, np.arange(len(columns) + 1)), shape=(len(columns), width))


class Coordinates:
    """Inputs center + coefficients @ ε ± error, each within [low, high], as center + matrix @ z over a box."""

    def __init__(
        self, center: Floats, coefficients: sparse.csr_array, error: Floats, low: Floats, high: Floats
    ) -> None:
        self.center = center
        source, weight, columns = _parallel_rows(coefficients.T.tocsr())
        total = np.bincount(source, np.abs(weight), columns.shape[0])
        # Source = merging @ symbols, within [-1, 1].
        self._merging = _selection(source, weight / np.where(total > 0, total, 1.0)[source], len(total)).T.tocsr()
        group, scale, shapes = _parallel_rows((columns.T * total).tocsr())
        exact = _selection(group, scale, shapes.shape[0]) @ shapes @ self._merging
        size = abs(coefficients).sum(axis=1)
        rounding = (ROUNDING + 4 * EPSILON * np.diff(coefficients.indptr)) * size
        self.error: Floats = error + abs(coefficients - exact).sum(axis=1) + rounding

        # What the bounds leave of each shape's range.
        varies = scale != 0
        slack = self.error + ROUNDING * np.abs(center)
        ends = np.sort([low - center - slack, high - center + slack] / np.where(varies, scale, 1.0), axis=0)
        self._refuse(~varies & ((ends[0] > 0) | (ends[1] < 0)))
        least, most = np.full(shapes.shape[0], -1.0), np.ones(shapes.shape[0])
        np.maximum.at(least, group[varies], ends[0, varies] - ROUNDING)
        np.minimum.at(most, group[varies], ends[1, varies] + ROUNDING)
        self._refuse((least > most)[group])

        lengths = np.diff(shapes.indptr)
        self._sources = Box(np.full(len(total), -1.0), np.ones(len(total)))
        alone = shapes.indices[shapes.indptr[:-1][lengths == 1]]
        self._sources.low[alone], self._sources.high[alone] = least[lengths == 1], most[lengths == 1]
        middle, half = shapes @ self._sources.middle, abs(shapes) @ self._sources.half + 1e-12
        is_cut = (lengths > 1) & ((least > middle - half + 1e-9) | (most < middle + half - 1e-9))
        least, most = np.maximum(least, middle - half), np.minimum(most, middle + half)
        self._refuse((is_cut & (least > most))[group])

        cut = np.flatnonzero(is_cut)
        used = np.unique(shapes[np.flatnonzero(~is_cut)].indices)
        self._cut, self._cut_range = shapes[cut], Box(least[cut], most[cut])
        self.box = Box(np.r_[self._sources.low[used], least[cut]], np.r_[self._sources.high[used], most[cut]])
        # Coordinates = from_sources @ sources.
        self._from_sources = sparse.vstack([_selection(used, np.ones(len(used)), len(total)), self._cut], format="csr")
        layout = np.c_[shapes[:, used].toarray() * ~is_cut[:, None], np.arange(len(is_cut))[:, None] == cut]
        self.matrix: Floats = layout[group] * scale[:, None]
        if len(cut) and self.nearest(self.box.middle) is None:
            self._refuse(is_cut[group])

    @staticmethod
    def _refuse(rows: np.ndarray) -> None:
        if rows.any():
            raise EmptyBoxError(np.flatnonzero(rows))

    @property
    def is_linked(self) -> bool:
        """Whether some points of the box may be out of the symbols' reach."""
        return bool(self._cut.shape[0])

    @property
    def from_symbols(self) -> sparse.csr_array:
        """The matrix that gives the coordinates of a point of the symbols."""
        return sparse.csr_array(self._from_sources @ self._merging)

    def inputs(self, box: Box) -> Expansion:
        """Return the inputs over a part of the box, which is mapped to [-1, 1]."""
        value = Expansion.of(self.center + self.matrix @ box.middle, self.matrix * box.half)
        size = np.abs(self.center) + np.abs(self.matrix).sum(axis=1)
        terms = np.count_nonzero(self.matrix, axis=1)
        return value.blurred(self.error + (ROUNDING * (terms > 0) + terms * EPSILON) * size)

    def link(self, box: Box) -> Link:
        if not self.is_linked:
            return NO_LINK
        sources = np.unique(self._cut.indices)
        matrix = self._from_sources[:, sources]
        linked = np.flatnonzero((np.diff(matrix.indptr) > 0) & (box.half > 1e-6))
        if len(linked) * len(sources) > MAX_LINK_ENTRIES:
            return NO_LINK
        dense, half = matrix[linked].toarray(), box.half[linked]
        offset = (dense @ self._sources.middle[sources] - box.middle[linked]) / half
        spans = dense * (self._sources.half[sources] + 1e-12 * len(sources)) / half[:, None]
        return Link(linked, offset, np.ascontiguousarray(spans))

    def nearest(self, point: Floats, weights: Floats | None = None) -> Floats | None:
        """Return admissible values of the symbols whose coordinates are near a point, in a weighted sum of distances."""
        sources = self._sources.middle
        plain = len(point) - self._cut.shape[0]
        sources[self._from_sources.indices[:plain]] = point[:plain]
        reached = self._cut @ sources
        fits = weights is None and ((self._cut_range.low <= reached) & (reached <= self._cut_range.high)).all()
        if self.is_linked and not fits:
            from scipy.optimize import linprog

            count, identity = len(point), sparse.eye_array(len(point))
            cost = np.ones(count) if weights is None else weights / max(weights.max(), 1e-300) + 1e-6
            above, below = np.maximum(self.box.high - point, 0), np.maximum(point - self.box.low, 0)
            solved = linprog(
                np.r_[np.zeros(len(sources)), cost, cost],
                A_eq=sparse.hstack([self._from_sources, -identity, identity]),
                b_eq=point,
                bounds=np.c_[np.r_[self._sources.low, np.zeros(2 * count)], np.r_[self._sources.high, above, below]],
            )
            if solved.x is None:
                return None
            sources = np.asarray(solved.x[: len(sources)])
        return np.asarray(np.clip(self._merging.sign().T @ sources, -1, 1))
