"""The variables of the quadratic terms: the coordinates themselves, or sums of those that act nearly alike.

Hundreds of loads move a grid's heavy branches in only a few patterns. A weighted sum for each pattern carries
most of the curvature, at the cost of a few coordinates.
"""

from typing import NamedTuple

import numpy as np

from affineflow.arrays import Floats
from affineflow.solver.linalg.kernels import Unsigned, kernel
from affineflow.solver.linalg.rounding import EPSILON, TINY

# Tuning: a row is written on a group's sum only if that leaves less than this share of its terms in that group.
WORTH_GROUPING = 0.7
POWER_STEPS = 5


class Groups(NamedTuple):
    """Group g is the sum of share[i] * z[members[i]] for i from starts[g] to starts[g + 1], and stays within [-1, 1].

    The members are the first so many coordinates. With as many groups as members, each sum is its coordinate.
    """

    size: int
    starts: Unsigned
    members: Unsigned
    share: Floats

    @staticmethod
    def singletons(count: int) -> "Groups":
        starts = np.arange(count + 1, dtype=np.uintp)
        return Groups(count, starts, starts[:-1], np.ones(count))

    @property
    def are_single(self) -> bool:
        return self.size == len(self.members)

    @property
    def pairs(self) -> int:
        """The number of quadratic coefficients."""
        return self.size * (self.size + 1) // 2

    def equals(self, other: "Groups") -> bool:
        return self is other or (self.size == other.size and self.are_single and other.are_single)

    def _totals(self, by_member: Floats) -> Floats:
        return np.add.reduceat(by_member, self.starts[:-1].astype(np.intp), axis=-1)

    def sums(self, points: Floats) -> Floats:
        return self._totals(points[..., self.members] * self.share)

    def weighted(self, weights: Floats) -> tuple["Groups", Floats]:
        """Return the groups with these weights for their members, divided by the second result."""
        spans: Floats = self._totals(np.abs(weights)) * (1 + (len(weights) + 2) * EPSILON) + TINY
        return self._replace(share=weights / spans.repeat(np.diff(self.starts).astype(np.intp))), spans

    def narrowed(self, middle: Floats, half: Floats) -> tuple["Groups", Floats, Floats]:
        """Return the groups on the part middle ± half of the box. An old sum is offset + span * the new one."""
        if self.are_single:
            return self, middle[: self.size], half[: self.size]
        groups, spans = self.weighted(self.share * half[self.members])
        return groups, self.sums(middle), spans


NO_GROUPS = Groups.singletons(0)


class LinearModel(NamedTuple):
    """Each row as slopes @ sums + offset + t, with |slopes @ sums| ≤ linear_bound and |t| ≤ truncation.

    Both parts depend on the same coordinates, so they cannot both be at their largest:
    |(slopes @ sums) t| ≤ linear_bound * truncation - dependency_gain.
    """

    slopes: Floats
    linear_bound: Floats
    offset: Floats
    truncation: Floats
    dependency_gain: Floats


@kernel
def gather(linear: Floats, groups: Groups, ordered: Floats) -> float:
    """Write the members' coefficients in their order, and return the sum of the others' magnitudes."""
    others = 0.0
    for i in range(len(groups.members)):
        ordered[i] = linear[groups.members[i]]
    for j in range(len(groups.members), len(linear)):
        others += abs(linear[np.uintp(j)])
    return others


@kernel
def fitted_slope(terms: Floats, share: Floats, first: int, last: int) -> tuple[float, float]:
    """Return the slope that stands in for a group's terms, or zero, and the sum of magnitudes that it leaves."""
    slope = whole = left = 0.0
    for i in range(first, last):
        slope += terms[i] if share[i] >= 0 else -terms[i]
        whole += abs(terms[i])
    for i in range(first, last):
        left += abs(terms[i] - slope * share[i])
    return (slope, left) if left < WORTH_GROUPING * whole else (0.0, whole)


@kernel
def linearised(linear: Floats, groups: Groups) -> LinearModel:
    """Return linear terms in the groups' sums, with what those leave out as the truncation."""
    count, starts, members, share = groups
    slopes, (linear_bound, offset, truncation, gain) = np.empty((len(linear), count)), np.zeros((4, len(linear)))
    terms, grouped, error = np.empty(len(members)), np.empty(len(members)), (linear.shape[1] + 8) * EPSILON
    for row in range(len(linear)):
        others = gather(linear[row], groups, terms)
        kept, dropped = 0.0, others
        if count == len(members):
            for group in range(count):
                slopes[row, group] = terms[group]
                kept += abs(terms[group])
            linear_bound[row], truncation[row] = kept * (1 + error), dropped * (1 + error)
            continue
        for group in range(count):
            slope, left = fitted_slope(terms, share, starts[group], starts[group + 1])
            slopes[row, group], kept, dropped = slope, kept + abs(slope), dropped + left
            for i in range(starts[group], starts[group + 1]):
                grouped[i] = slope * share[i]
        linear_bound[row], truncation[row] = kept * (1 + error), dropped * (1 + error) + error * kept
        if min(kept, dropped) > TINY:
            # For any ratio r > 0, |u v| ≤ max(|v + r u|, |v - r u|)² / 4r.
            ratio, plus, minus = dropped / kept, others, others
            for i in range(len(members)):
                plus += abs(terms[i] - grouped[i] + ratio * grouped[i])
                minus += abs(terms[i] - grouped[i] - ratio * grouped[i])
            product = (max(plus, minus) + 4 * error * (kept + dropped)) ** 2 / (4 * ratio)
            gain[row] = max(0.0, kept * dropped - product * (1 + error))
    return LinearModel(slopes, linear_bound, offset, truncation, gain)


@kernel
def add_slopes(slopes: Floats, groups: Groups, linear: Floats) -> None:
    """Add slopes @ sums to each row's linear terms."""
    count, starts, members, share = groups
    for row in range(len(linear)):
        for group in range(count):
            for i in range(starts[group], starts[group + 1]):
                linear[row, members[i]] += slopes[row, group] * share[i]


def _scatter(patterns: Floats, weights: Floats) -> tuple[float, Floats]:
    """Return the patterns' weighted distance from their mean, and each one's side of their main axis."""
    deviations = patterns - weights @ patterns / max(weights.sum(), 1e-300)
    distances = weights * np.abs(deviations).sum(axis=1)
    along = deviations @ deviations[distances.argmax()]
    for _ in range(POWER_STEPS):
        along = deviations @ (weights * along / max(np.abs(along).max(), 1e-300) @ deviations)
    return float(distances.sum()) * (along.min() < 0 < along.max()), along


def alike(effects: Floats, size: int) -> Groups:
    """Return at most `size` groups of the columns that are most nearly parallel, by halving the most scattered."""
    weights = np.abs(effects).sum(axis=0)
    leading = np.linalg.eigh(effects @ effects.T)[1][:, -1] @ effects
    signed = np.where(leading < 0, -weights, weights)
    patterns = np.ascontiguousarray((effects / np.where(weights > 0, signed, 1.0)).T)
    group_of, scatters = np.zeros(len(weights), np.intp), [_scatter(patterns, weights)]
    while len(scatters) < size:
        widest, new = int(np.argmax([distance for distance, _ in scatters])), len(scatters)
        distance, side = scatters[widest]
        if not distance > 0:
            break
        group_of[np.flatnonzero(group_of == widest)[side > 0]] = new
        scatters[widest] = _scatter(patterns[group_of == widest], weights[group_of == widest])
        scatters.append(_scatter(patterns[group_of == new], weights[group_of == new]))
    starts = np.r_[0, np.cumsum(np.bincount(group_of))].astype(np.uintp)
    members = np.argsort(group_of).astype(np.uintp)
    return Groups(len(scatters), starts, members, signed).weighted(signed[members])[0]
