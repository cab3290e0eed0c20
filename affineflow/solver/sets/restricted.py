"""The coordinates of inputs whose symbols also lie in a ball. The admissible points of any box are then convex.

A proof holds on its box's `ties`. These take in a little more than the admissible points, so that it also holds at a
point that was computed to be one.
"""

from functools import cached_property

import numpy as np
from scipy import sparse

from affineflow.arrays import Floats, Indices, Mask
from affineflow.solver.linalg.rounding import ROUNDING, TINY
from affineflow.solver.sets.ball import Ball
from affineflow.solver.sets.box import Box
from affineflow.solver.sets.coordinates import LEAST_CONDITIONED_HALF, Coordinates, EmptyBoxError
from affineflow.solver.sets.support import MAX_OFF_CENTRE, Ties, support

# Soundness: the radius times each of these is what a point is tested with, a box is given up for, a shared point is
# sought in, and a proof holds for. Each step is more than the error of a norm of a million symbols.
ADMITTED, MISSED, SOUGHT, PROVEN = 1 + 1e-9, 1 + 2e-9, 1 + 3e-9, 1 + 5e-9
# Soundness: a proof holds for coordinates this near to those of the symbols. Half of it is for the error of a shared
# point, which is checked, and half for the rounding of sums of up to a million symbols.
TIE_SLACK = 1e-8
# Tuning: the share of a side to which a hull is sought, and the most coordinates for which it is.
HULL_GAP, MAX_HULL_COORDINATES = 1e-6, 300
# Tuning: the distances from a point within which a witness is sought in turn, and one that is near enough at once.
WITNESS_DISTANCES, NEAR_ENOUGH = (1e-6, 1e-4, 1e-3, 4e-3, 0.015, 0.04, 0.1, 0.25, 0.6), 1e-3


def _cheapest_parts(total: float, shares: Floats, order: int) -> Floats:
    """Return the ε in [0, 1] of least norm with shares @ ε = total, for falling shares. Each rises with the total."""
    before = np.cumsum(shares) - shares
    if order == 1:
        return np.clip((total - before) / shares, 0, 1)
    squares_from = np.maximum(np.cumsum(shares[::-1] ** 2)[::-1], TINY)
    return np.asarray(np.clip(((total - before) / squares_from).max() * shares, 0, 1))


class RestrictedCoordinates(Coordinates):
    def __init__(self, ball: Ball, *inputs: Floats) -> None:
        super().__init__(*inputs)
        self.ball, count = ball, len(self._share)
        self._is_member = np.isin(np.arange(count), ball.members)
        self._members_first = np.r_[ball.members, np.flatnonzero(~self._is_member)]
        merging = sparse.csr_array((self._share, (self._merged_into, np.arange(count))), (len(self._merged.low), count))
        self._mapping = sparse.csr_array(sparse.vstack([merging[self._used], sparse.csr_array(self._cut) @ merging]))
        self._mapping.eliminate_zeros()
        self._is_separable = not (self.is_cut or ball.is_correlated)
        self._bounded_box = self.box
        innermost, hull = self._symbols_in(self.box), self.hull(self.box)
        if innermost is None or hull is None:
            raise EmptyBoxError(np.flatnonzero(np.abs(self.matrix) @ np.abs(self.box.origin.low) > 0))
        self._innermost, self.box = innermost, hull

    @property
    def fills_box(self) -> bool:
        return False

    @cached_property
    def _symbols_of(self) -> tuple[Indices, Indices, list[tuple[int, Indices, Indices]]]:
        """The uncut coordinates with one symbol, and those; then each other with its free symbols and its members."""
        starts, symbols = self._mapping.indptr[: len(self._used) + 1], self._mapping.indices.astype(np.intp)
        lone, merged = np.flatnonzero(np.diff(starts) == 1), []
        for coordinate in np.flatnonzero(np.diff(starts) > 1):
            own = symbols[starts[coordinate] : starts[coordinate + 1]]
            own = own[np.argsort(-np.abs(self._share[own]), kind="stable")]
            merged.append((int(coordinate), own[~self._is_member[own]], own[self._is_member[own]]))
        return lone, symbols[starts[lone]], merged

    def _cheapest(self, point: Floats, unused: float = 0.0) -> Floats:
        """Return the symbols of least uncorrelated norm for a point's uncut coordinates, times their shares' signs."""
        lone, their_symbols, merged = self._symbols_of
        parts = np.full(len(self._share), unused)
        parts[their_symbols] = np.clip(point[lone], -1, 1)
        for coordinate, free, members in merged:
            total, sign, gratis = abs(point[coordinate]), np.sign(point[coordinate]), np.abs(self._share[free]).sum()
            if len(free):
                parts[free] = sign * min(total / gratis, 1.0)
            if len(members):
                parts[members] = sign * _cheapest_parts(total - gratis, np.abs(self._share[members]), self.ball.order)
        return parts

    def _uncut_symbols(self, point: Floats) -> Floats:
        return np.asarray(np.sign(self._share) * self._cheapest(point))

    def _symbol_box(self, box: Box) -> tuple[Box, Mask]:
        """Return ranges of the symbols that give all admissible points of a box, and the coordinates they keep in it.

        Without a correlation, the cheapest symbols serve for any point, and each of them rises with its coordinate.
        """
        low, high = self._cheapest(box.low - 2 * TIE_SLACK, -1.0), self._cheapest(box.high + 2 * TIE_SLACK, 1.0)
        is_kept = np.arange(len(box.low)) < len(self._used)
        for coordinate, free, members in self._symbols_of[2] if self.ball.is_correlated else ():
            low[free], low[members], high[free], high[members], is_kept[coordinate] = -1.0, -1.0, 1.0, 1.0, False
        return Box(np.where(self._share < 0, -high, low), np.where(self._share < 0, -low, high)), is_kept

    def ties(self, box: Box) -> Ties:
        """Return the admissible points of a part of the box, which is mapped to [-1, 1]."""
        (low, high), is_kept = self._symbol_box(box)
        is_tied, entries = box.half > LEAST_CONDITIONED_HALF, self._mapping.tocoo()
        half, tied = np.where(is_tied, box.half, 1.0), is_tied[entries.row]
        coordinate, symbol = entries.row[tied], np.argsort(self._members_first)[entries.col[tied]]
        offset, slack = np.where(is_tied, -box.middle / half, 0.0), np.where(is_tied, TIE_SLACK / half, 1.0)
        weight, count = entries.data[tied] / half[coordinate], len(half)
        # By Cauchy and Schwarz for an ellipsoid. For a budget, by the secant up to the farther end of the coordinate.
        if self.ball.order == 2:
            square = np.bincount(coordinate, weight**2, count)[coordinate]
        else:
            square = np.abs(weight) * (1 + np.abs(offset) + slack)[coordinate]
        has_free = np.bincount(coordinate, symbol >= len(self.ball.members), count) > 0
        is_centred = (np.abs(offset) <= MAX_OFF_CENTRE) & ~has_free
        return Ties(
            offset=offset,
            slack=slack,
            coordinate=coordinate.astype(np.uintp),
            symbol=symbol.astype(np.uintp),
            weight=weight,
            square=np.where(is_centred[coordinate], square * (1 + (len(weight) + 1) * ROUNDING), 0.0),
            loose=np.flatnonzero(is_tied & ~is_kept).astype(np.uintp),
            low=low[self._members_first],
            high=high[self._members_first],
            members=len(self.ball.members),
            order=self.ball.order,
            radius=self.ball.radius * PROVEN,
            covariance=self.ball.covariance,
            is_symmetric=bool((low == -high).all() and not box.middle.any()),
        )

    def _holds(self, symbols: Floats, box: Box, radius: float, slack: float) -> bool:
        point = self._mapping @ symbols
        return bool(self.ball.norm(symbols) <= radius and (np.abs(np.clip(point, *box) - point) <= slack).all())

    def _symbols_in(self, box: Box) -> Floats | None:
        """Return symbols at which the proof of a box holds, if any are found."""
        radius, slack = self.ball.radius * (SOUGHT + PROVEN) / 2, TIE_SLACK / 2
        if self._holds(symbols := self._uncut_symbols(box.origin.low), box, radius, slack):
            return symbols
        if self._is_separable:
            return None
        # On the box's own sides, rounding would decide whether the search finds a point.
        for room in (0.0, slack / 2):
            found = self.ball.meeting(self._mapping, Box(box.low - room, box.high + room), self.ball.radius * SOUGHT)
            if found and self._holds(symbols := np.clip(found.symbols, -1, 1), box, radius, slack):
                return symbols
        return None

    def _is_missed(self, box: Box) -> bool:
        """Whether a box is proven to hold no admissible point."""
        wider, radius = Box(box.low - TIE_SLACK / 8, box.high + TIE_SLACK / 8), self.ball.radius * MISSED
        if self._is_separable:
            return bool(self.ball.norm(self._uncut_symbols(wider.origin.low)) > radius)
        if self._symbols_in(box) is not None:
            return False
        found = self.ball.meeting(self._mapping, wider, radius)
        return found is not None and self.ball.misses(self._mapping, wider, radius, found)

    def hull(self, box: Box) -> Box | None:
        if self._is_missed(box):
            return None
        count = len(box.low)
        if count > MAX_HULL_COORDINATES:
            most = self.ball.radius * PROVEN * self.ball.dual_norm(self._mapping[:, self.ball.members].toarray())
            most += abs(self._mapping) @ ~self._is_member + TIE_SLACK
            return Box(np.clip(-most, *box), np.clip(most, *box))
        ties, unused = self.ties(box), np.empty(count)
        below, above = ([support(axis, ties, HULL_GAP, unused) for axis in sign * np.eye(count)] for sign in (-1, 1))
        ends = box.middle - box.half * below - ROUNDING, box.middle + box.half * above + ROUNDING
        low, high = np.clip(ends, box.low, box.high)
        return Box(low, high) if (low <= high).all() else None

    def anchor(self, box: Box, neighbour: Box | None) -> Floats | None:
        if neighbour is not None and not box.touches(neighbour):
            return None
        shared = box if neighbour is None else box.shared(neighbour)
        symbols = self._symbols_in(shared)
        return None if symbols is None else np.clip(self._mapping @ symbols, *shared)

    def of_symbols(self, symbols: Floats) -> tuple[Floats, Mask]:
        points, is_admissible = super().of_symbols(symbols)
        return points, is_admissible & (self.ball.norm(symbols) <= self.ball.radius * ADMITTED)

    def _drawn_in(self, symbols: Floats) -> Floats:
        """Return the point where the way from the innermost symbols to these is sure to be in the ball still."""
        inner, outer = float(self.ball.norm(self._innermost)), float(self.ball.norm(symbols))
        radius = self.ball.radius * (1 - len(symbols) * ROUNDING)
        if outer <= max(radius, inner):
            return symbols
        return self._innermost + max(radius - inner, 0) / (outer - inner) * (symbols - self._innermost)

    def nearest(self, point: Floats, weights: Floats | None = None) -> Floats:
        point = np.clip(point, *self.box)
        symbols = self._drawn_in(self._uncut_symbols(point))
        if self._is_separable:
            return symbols
        near = Box(np.clip(point - NEAR_ENOUGH, *self._bounded_box), np.clip(point + NEAR_ENOUGH, *self._bounded_box))
        if self._holds(symbols, near, np.inf, ROUNDING):
            return symbols
        # A coordinate that weighs little may move further.
        ease = 1.0 if weights is None or not weights.any() else 1 / (weights / weights.mean() + 0.1)
        for distance in WITNESS_DISTANCES:
            near = Box(*(np.clip(point + sign * distance * ease, *self._bounded_box) for sign in (-1, 1)))
            if found := self.ball.meeting(self._mapping, near, self.ball.radius):
                symbols = np.clip(found.symbols, -1, 1)
                if self._holds(symbols, near, self.ball.radius * (1 + distance), TIE_SLACK):
                    return self._drawn_in(symbols)
        return self._innermost
