"""The part of the box on which Taylor models hold, where a ball restricts the symbols, and bounds on terms over it."""

from typing import NamedTuple

import numpy as np

from affineflow.arrays import Floats
from affineflow.solver.linalg.kernels import kernel
from affineflow.solver.linalg.rounding import EPSILON, ROUNDING, TINY
from affineflow.solver.sets.support import MAX_OFF_CENTRE, Ties, reach, support
from affineflow.solver.taylor.groups import Groups, LinearModel

# Tuning: the share by which a bound on linear terms may exceed their maximum: for a remainder, and for a range.
REMAINDER_GAP, RANGE_GAP = 0.02, 1e-4
# Tuning: a row is written on the groups' sums only if they leave less than this share of what they keep.
WORTH_KEEPING = 0.4
# Soundness: a product of two linear parts is rounded in proportion to their sizes over the box, which a correlation can
# leave far above their bounds. This share of the size is added to both of a LinearModel's bounds, and so its square to
# the product's: 1e-12, or 280 * ROUNDING.
SIZE_SHARE = 1e-6


class Envelope(NamedTuple):
    """Terms f + p, with |f| ≤ fixed, |p| ≤ cap and Σ (p / radius)² ≤ 1."""

    fixed: Floats
    cap: Floats
    radius: Floats


class Restriction(NamedTuple):
    """A domain as the kernels take it, for a polynomial with certain groups."""

    ties: Ties
    pairs: Envelope  # of the products of the groups' sums


@kernel
def enveloped(coefficients: Floats, envelope: Envelope) -> float:
    """Return an upper bound on |coefficients @ terms|, for terms that also lie within ±1."""
    fixed, cap, radius = envelope
    whole = in_fixed = capped = squares = 0.0
    for i in range(len(coefficients)):
        size = abs(coefficients[i])
        whole += size
        in_fixed += size * fixed[i]
        capped += size * cap[i]
        squares += (size * radius[i]) ** 2
    bound = in_fixed + min(capped, np.sqrt(squares) + TINY)
    return (bound if bound < whole else whole) * (1 + (len(coefficients) + 16) * EPSILON)


@kernel
def _all_enveloped(matrix: Floats, envelope: Envelope) -> Floats:
    bounds = np.empty(len(matrix))
    for row in range(len(matrix)):
        bounds[row] = enveloped(matrix[row], envelope)
    return bounds


@kernel
def _reaches(linear: Floats, ties: Ties) -> Floats:
    bounds = np.empty(len(linear))
    for row in range(len(linear)):
        bounds[row] = reach(linear[row], ties, REMAINDER_GAP)
    return bounds


@kernel
def _linearised(linear: Floats, groups: Groups, ties: Ties) -> LinearModel:
    """Fit each group's slope by least squares, as a ball bounds what is left by its length."""
    count, starts, members, share = groups
    slopes, (linear_bound, offset, truncation, gain) = np.empty((len(linear), count)), np.zeros((4, len(linear)))
    kept, dropped, inverse = np.zeros(linear.shape[1]), np.empty(linear.shape[1]), np.empty(count)
    for group in range(count):
        inverse[group] = 1 / max((share[starts[group] : starts[group + 1]] ** 2).sum(), TINY)
    for row in range(len(linear)):
        size = 0.0
        for group in range(count):
            slope = 0.0
            for i in range(starts[group], starts[group + 1]):
                slope += linear[row, members[i]] * share[i]
            slopes[row, group] = slope = slope * inverse[group]
            size += abs(slope)
            for i in range(starts[group], starts[group + 1]):
                kept[members[i]] = slope * share[i]
        for j in range(len(kept)):
            dropped[j] = linear[row, j] - kept[j]
            size += abs(dropped[j])
        linear_bound[row] = reach(kept, ties, REMAINDER_GAP) + SIZE_SHARE * size
        truncation[row] = reach(dropped, ties, REMAINDER_GAP) + SIZE_SHARE * size
        if 0 < count < len(members) and truncation[row] > WORTH_KEEPING * linear_bound[row]:
            slopes[row], linear_bound[row] = 0.0, 0.0
            truncation[row] = reach(linear[row], ties, REMAINDER_GAP)
    return LinearModel(slopes, linear_bound, offset, truncation, gain)


def _sums_envelope(ties: Ties, groups: Groups) -> Envelope:
    """Split each group's sum into what the ball's members give, and the rest."""
    count, rounding = max(len(ties.offset), len(groups.members)), (len(ties.weight) + len(ties.offset)) * ROUNDING
    coordinate, symbol = ties.coordinate.astype(np.intp), ties.symbol.astype(np.intp)
    is_member, off_centre = symbol < ties.members, np.ones(count)
    free = np.bincount(coordinate, np.abs(ties.weight) * ~is_member, len(ties.offset))
    off_centre[: len(ties.offset)] = np.abs(ties.offset) + ties.slack + free
    is_centred = off_centre <= MAX_OFF_CENTRE
    group_of, share = np.zeros(count, np.intp), np.zeros(count)
    group_of[groups.members] = np.arange(groups.size).repeat(np.diff(groups.starts).astype(np.intp))
    share[groups.members] = groups.share

    chosen, slopes = is_member & is_centred[coordinate], np.zeros((groups.size, ties.members))
    terms = (share[coordinate] * ties.weight)[chosen]
    np.add.at(slopes, (group_of[coordinate[chosen]], symbol[chosen]), terms)
    size = np.bincount(group_of[coordinate[chosen]], np.abs(terms), groups.size)
    fixed = np.bincount(group_of, np.abs(share) * np.where(is_centred, off_centre, 1.0), groups.size)

    # Within the box, a budget lies in the ball of radius √budget. By Gershgorin's theorem, the sums' correlations are
    # at most a diagonal matrix of their rows' absolute sums.
    radius = ties.radius if ties.order == 2 else min(ties.radius, np.sqrt(ties.radius))
    gram = np.abs((slopes @ ties.covariance if len(ties.covariance) else slopes) @ slopes.T)
    gram += rounding * np.outer(size, size)
    deviation = np.sqrt(np.diag(gram))
    joint = radius * np.sqrt(deviation * (gram @ (1 / np.maximum(deviation, TINY))))
    alone = radius * deviation if ties.order == 2 else ties.radius * np.abs(slopes).max(axis=1, initial=0.0)
    parts = fixed + rounding * size, np.minimum(size, alone), joint
    return Envelope._make(part * (1 + rounding + ROUNDING) for part in parts)


def _pairs_envelope(sums: Envelope) -> Envelope:
    """With x = p / radius, the squares of all x_i² and √2 x_i x_j sum to (Σ x²)², which is at most 1."""
    (fixed, cap, radius), (i, j) = sums, np.triu_indices(len(sums.fixed))
    mixed = fixed[i] * (fixed[j] + cap[j]) + cap[i] * fixed[j]
    return Envelope(mixed, cap[i] * cap[j], radius[i] * radius[j] * np.where(i == j, 1.0, np.sqrt(0.5)))


class Domain:
    """The admissible points of a box. Coordinates after the tied ones, such as those of bands, keep their box."""

    def __init__(self, ties: Ties) -> None:
        self._ties = ties
        self._envelopes: dict[tuple[bytes, ...], tuple[Envelope, Envelope]] = {}

    def _envelopes_of(self, groups: Groups) -> tuple[Envelope, Envelope]:
        if (key := (groups.starts.tobytes(), groups.members.tobytes(), groups.share.tobytes())) not in self._envelopes:
            sums = _sums_envelope(self._ties, groups) if groups.size else Envelope(*np.zeros((3, 0)))
            self._envelopes[key] = sums, _pairs_envelope(sums)
        return self._envelopes[key]

    def restriction(self, groups: Groups) -> Restriction:
        return Restriction(self._ties, self._envelopes_of(groups)[1])

    def linear_bounds(self, linear: Floats) -> Floats:
        """Bound the magnitude of each row's terms in the coordinates."""
        return _reaches(linear, self._ties)

    def slope_bounds(self, slopes: Floats, groups: Groups) -> Floats:
        """Bound the magnitude of each row's terms in the groups' sums."""
        return _all_enveloped(slopes, self._envelopes_of(groups)[0])

    def quadratic_bounds(self, quadratic: Floats, groups: Groups) -> Floats:
        """Bound the magnitude of each row's quadratic terms."""
        return _all_enveloped(quadratic, self._envelopes_of(groups)[1])

    def linearised(self, linear: Floats, groups: Groups) -> LinearModel:
        """Return linear terms in the groups' sums, with what those leave out as the truncation."""
        return _linearised(linear, groups, self._ties)

    def farthest(self, direction: Floats) -> Floats:
        """Return a point at which a linear function comes near to its maximum."""
        point = np.empty(len(direction))
        support(direction, self._ties, RANGE_GAP, point)
        return point
