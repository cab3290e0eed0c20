"""The ranges of quadratic polynomials, over the box or over the part of it that a ball admits."""

import numpy as np

from affineflow.arrays import Floats
from affineflow.solver.linalg.kernels import borrowing_kernel, kernel
from affineflow.solver.linalg.rounding import EPSILON, TINY
from affineflow.solver.linalg.threads import in_portions
from affineflow.solver.sets import Points, SideCondition
from affineflow.solver.sets.support import Ties, bent_support, support
from affineflow.solver.taylor.corners import corner_range, suits_corners, write_corner
from affineflow.solver.taylor.cuts import add_cuts, search_multipliers
from affineflow.solver.taylor.domain import RANGE_GAP, Restriction, enveloped
from affineflow.solver.taylor.groups import Groups
from affineflow.solver.taylor.quadratics import CORNER_STEPS, add_gradient, maximum_given, parabola_peak, workspace

# Tuning: how often multipliers for the cuts are sought, each time from the point that the last search found,
# and how many times the slack that search must have gained.
CUT_ROUNDS, WORTH_ANOTHER_SEARCH = 2, 30

Extremes = tuple[Floats, Floats, Points, Points]  # each row's lower and upper bound, and the points near them


@kernel
def _sums(groups: Groups, point: Floats) -> Floats:
    count, starts, members, share = groups
    sums = np.zeros(count)
    for group in range(count):
        for i in range(starts[group], starts[group + 1]):
            sums[group] += share[i] * point[members[i]]
    return sums


@kernel
def _add_to_members(slopes: Floats, groups: Groups, linear: Floats) -> None:
    """Add slopes @ sums to linear terms."""
    count, starts, members, share = groups
    for group in range(count):
        for i in range(starts[group], starts[group + 1]):
            linear[members[i]] += slopes[group] * share[i]


@kernel
def _ascend_within(
    linear: Floats, packed: Floats, groups: Groups, ties: Ties, slack: float, at: Floats, gradient: Floats
) -> float:
    """Move an admissible point towards those that the gradient favours. Write that gradient, and return the value."""
    value, corner = 0.0, np.empty(len(at))
    for attempt in range(CORNER_STEPS + 1):
        pull = np.zeros(groups.size)
        value = add_gradient(packed, _sums(groups, at), pull)
        for j in range(len(at)):
            gradient[j] = linear[j]
            value += linear[j] * at[j]
        _add_to_members(pull, groups, gradient)
        if attempt == CORNER_STEPS:
            break
        support(gradient, ties, RANGE_GAP, corner)
        gain = 0.0
        for j in range(len(at)):
            corner[j] -= at[j]
            gain += gradient[j] * corner[j]
        if not gain > slack / 2:
            break
        length = parabola_peak(gain, add_gradient(packed, _sums(groups, corner), pull))
        for j in range(len(at)):
            at[j] += length * corner[j]
    return value


@kernel
def _bends(packed: Floats, weights: Floats) -> Floats:
    """Return bends ≥ 0 with quadratic terms ≤ bends @ x², by |x y| ≤ (k x² + y² / k) / 2 for the weights' ratios k."""
    count, bends, position = len(weights), np.zeros(len(weights)), 0
    for j in range(count):
        bends[j] += packed[position]
        for i in range(j + 1, count):
            half, ratio = abs(packed[position + i - j]) / 2, weights[i] / weights[j]
            bends[j] += half * ratio
            bends[i] += half / ratio
        position += count - j
    return np.maximum(bends, 0.0)


@kernel
def _by_squares(
    linear: Floats, packed: Floats, groups: Groups, restriction: Restriction, at: Floats, is_balanced: bool
) -> float:
    """Bound a polynomial by its tangent at a point, plus a bend times the squared distance of each sum from there.

    Balanced, the bends of a square (v @ w)² are all |v|², which suits an ellipsoid.
    """
    (ties, pairs), count = restriction, groups.size
    (squares, weights, pull), sums, position = np.zeros((3, count)), _sums(groups, at), 0
    for j in range(count):
        squares[j] = min(pairs.fixed[position] + pairs.cap[position], 1.0)
        weights[j] = np.sqrt(abs(packed[position]) if is_balanced else squares[j]) + TINY
        position += count - j
    bends, slopes = _bends(packed, weights), linear.copy()
    constant = (bends * sums * sums).sum() - add_gradient(packed, sums, pull)
    _add_to_members(pull - 2 * bends * sums, groups, slopes)
    if count == len(groups.members) and len(ties.covariance) == 0:
        bound = bent_support(slopes, np.concatenate((bends, np.zeros(len(linear) - count))), ties, RANGE_GAP)
    else:
        bound = support(slopes, ties, RANGE_GAP, np.empty(len(linear))) + (bends * squares).sum()
    size = np.abs(linear).sum() + np.abs(packed).sum() + bends.sum()
    return float(constant + bound + 16 * (len(linear) + 8) * EPSILON * size)


@kernel
def _restricted_maximum(
    linear: Floats,
    packed: Floats,
    groups: Groups,
    condition: SideCondition,
    restriction: Restriction,
    slack: float,
    point: Points,
    work: Floats,
) -> float:
    """Return the least of several bounds, of which each suits another shape of polynomial."""
    ties, pairs = restriction
    at, curved = np.empty(len(linear)), enveloped(packed, pairs)
    bound = support(linear, ties, RANGE_GAP, at)
    reached, gradient = bound - curved, linear.copy()
    bound += curved + 2 * EPSILON * (abs(bound) + curved)
    if 2 * curved > slack:
        reached = _ascend_within(linear, packed, groups, ties, slack, at, gradient)
    for j in range(len(linear)):
        point[j] = at[j]
    # A side condition can take a bound below what is reached without it.
    enough = -np.inf if len(condition.offset) else reached + slack
    for is_balanced in (ties.order == 2, ties.order != 2):
        if bound > reached + slack:
            bound = np.fmin(bound, _by_squares(linear, packed, groups, restriction, at, is_balanced))

    # The box keeps all but the tangent at the best point, or the terms that the ball does not bound, or all.
    unused, moved, unmoved = np.empty_like(point), np.empty(len(linear)), np.empty(len(linear))
    for attempt in range(3):
        if not bound > enough:
            break
        in_box = packed * (pairs.cap == 0) if attempt == 1 else packed
        size, curved = 0.0, enveloped(packed - in_box, pairs) if attempt == 1 else 0.0
        for j in range(len(linear)):
            is_moved = attempt < 2 and j < len(ties.slack) and ties.slack[j] < 1
            moved[j] = (gradient[j] if attempt == 0 else linear[j]) * is_moved
            unmoved[j] = linear[j] - moved[j]
            size += abs(unmoved[j])
        first = support(moved, ties, RANGE_GAP, at) + curved
        second = maximum_given(unmoved, in_box, groups, condition, slack, unused, work)
        bound = np.fmin(bound, first + second + 4 * EPSILON * (abs(first) + curved + abs(second) + size))
    return bound


@kernel
def maximum_within(
    linear: Floats,
    packed: Floats,
    groups: Groups,
    condition: SideCondition,
    restriction: Restriction | None,
    slack: float,
    point: Points,
    work: Floats,
) -> float:
    """Return `maximum_given` over the admissible points. Each case is compiled on its own, when it is first met."""
    if restriction is None:
        return maximum_given(linear, packed, groups, condition, slack, point, work)
    return _restricted_maximum(linear, packed, groups, condition, restriction, slack, point, work)


@kernel
def within_cuts(
    bound: float,
    linear: Floats,
    packed: Floats,
    groups: Groups,
    condition: SideCondition,
    restriction: Restriction | None,
    slack: float,
    point: Points,
    work: Floats,
) -> float:
    """Lower an upper bound by the condition's cuts, and move the point that came near it along."""
    cuts, count = condition.cuts, len(linear)
    if cuts.shape[1] != 1 + count + len(packed):
        return bound
    kept, chosen = 0, np.empty(len(cuts), np.intp)
    for cut, coordinate in enumerate(condition.cut_coordinates):
        chosen[kept] = cut
        kept += coordinate < 0 or abs(linear[coordinate]) > slack
    if kept == 0:
        return bound
    used = chosen[:kept]
    multipliers, total, at, unused = np.empty(kept), np.empty(cuts.shape[1]), point.copy(), point.copy()
    slopes, curved = total[1 : 1 + count], total[1 + count :]
    for done in range(CUT_ROUNDS):
        gain = search_multipliers(linear, curved if done else packed, groups, cuts, used, at, multipliers)
        if not gain > slack:
            break
        error = add_cuts(linear, packed, cuts, used, multipliers, total)
        trial = maximum_within(slopes, curved, groups, condition, restriction, slack, unused, work)
        trial += total[0] + error + 2 * EPSILON * abs(trial)
        bound = trial if trial < bound else bound
        # The search knows nothing of a ball, so its point may lie outside one.
        for j in range(count if restriction is None else 0):
            point[j] = at[j]
        if gain < WORTH_ANOTHER_SEARCH * slack:
            break
    return bound


@borrowing_kernel
def _extremes(
    linear: Floats,
    quadratic: Floats,
    groups: Groups,
    condition: SideCondition,
    restriction: Restriction | None,
    slack: Floats,
    tries_corners: bool,
    found: Extremes,
    scratch: tuple[Floats, Floats, Floats],
) -> None:
    (low, high, low_point, high_point), (negated_linear, negated_packed, work) = found, scratch
    for row in range(len(linear)):
        low[row] = high[row] = np.nan
        if tries_corners:
            low[row], high[row] = corner_range(linear[row], quadratic[row], groups.size, slack[row], work)
            write_corner(linear[row], -1.0, low_point[row])
            write_corner(linear[row], 1.0, high_point[row])
        if np.isnan(high[row]):
            high[row] = maximum_within(
                linear[row], quadratic[row], groups, condition, restriction, slack[row], high_point[row], work
            )
        if np.isnan(low[row]) or len(condition.cuts):
            for j in range(len(negated_linear)):
                negated_linear[j] = -linear[row, j]
            for j in range(len(negated_packed)):
                negated_packed[j] = -quadratic[row, j]
        if np.isnan(low[row]):
            low[row] = -maximum_within(
                negated_linear, negated_packed, groups, condition, restriction, slack[row], low_point[row], work
            )
        if len(condition.cuts):
            where = groups, condition, restriction, slack[row]
            high[row] = within_cuts(high[row], linear[row], quadratic[row], *where, high_point[row], work)
            low[row] = -within_cuts(-low[row], negated_linear, negated_packed, *where, low_point[row], work)


def extremes(
    linear: Floats,
    quadratic: Floats,
    groups: Groups,
    condition: SideCondition,
    restriction: Restriction | None,
    slack: Floats,
) -> Extremes:
    """Return each row's lower and upper bound, and the points near them."""
    (rows, count), pairs = linear.shape, quadratic.shape[1]
    low, high = np.empty(rows), np.empty(rows)
    low_point, high_point = np.empty((rows, count), np.float32), np.empty((rows, count), np.float32)
    tries_corners = suits_corners(groups, condition, restriction)

    def bound(part: slice) -> None:
        found = low[part], high[part], low_point[part], high_point[part]
        scratch = np.empty(count), np.empty(pairs), workspace(groups)
        polynomials = linear[part], quadratic[part], groups
        _extremes(*polynomials, condition, restriction, slack[part], tries_corners, found, scratch)

    in_portions(bound, rows, count + pairs)
    return low, high, low_point, high_point
