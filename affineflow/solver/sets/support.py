"""The support function of a box's admissible points: an upper bound on a linear function over them.

Each bound is the value of a dual problem, so it holds for any multipliers. The searches only make it small.
"""

from typing import NamedTuple

import numpy as np

from affineflow.arrays import Floats
from affineflow.solver.linalg.kernels import Unsigned, kernel
from affineflow.solver.linalg.rounding import EPSILON, TINY

# Tuning: how long the multipliers are sought: the ball's, a correlated ball's, and those of loose coordinates.
MAX_PRICES, MAX_SWEEPS, LOOSE_ROUNDS = 24, 40, 8
# Tuning, below 1: the box alone bounds the square of a coordinate that is further than this from 0 where ε is 0.
MAX_OFF_CENTRE = 0.5


class Ties(NamedTuple):
    """The admissible points w of a unit box lie within `slack` of offset + W ε, for some symbols ε.

    W has `weight[i]` at `coordinate[i]` and `symbol[i]`. The symbols lie from `low` to `high`, and the first `members`
    of them in a ball. A coordinate that is tied to none has an offset of 0 and a slack of 1.
    """

    offset: Floats
    slack: Floats
    coordinate: Unsigned
    symbol: Unsigned
    weight: Floats
    square: Floats  # (W ε)² ≤ Σ square * |ε|^order over the entries of a coordinate, unless they are 0
    loose: Unsigned  # the coordinates that such symbols can take beyond ±1
    low: Floats
    high: Floats
    members: int
    order: int  # of the ball's norm, 1 or 2
    radius: float
    covariance: Floats  # empty if the members are not correlated
    is_symmetric: bool  # whether -w is admissible with w


@kernel
def _priced(slopes: Floats, low: Floats, high: Floats, order: int, price: float, at: Floats) -> tuple[float, float]:
    """Write the symbols that maximise slopes @ ε - price * cost, with cost = Σ |ε|^order. Return both terms."""
    value = cost = 0.0
    if order == 2:
        scale = 0.5 / price
        for i in range(len(slopes)):
            at[i] = min(max(slopes[i] * scale, low[i]), high[i])
            value += slopes[i] * at[i]
            cost += at[i] * at[i]
    else:
        for i in range(len(slopes)):
            wanted = 1.0 if slopes[i] > price else -1.0 if slopes[i] < -price else 0.0
            at[i] = min(max(wanted, low[i]), high[i])
            value += slopes[i] * at[i]
            cost += abs(at[i])
    return value, cost


@kernel
def _ball_price(slopes: Floats, low: Floats, high: Floats, at: Floats, allowed: float) -> float:
    """Return the price at which the squares sum to `allowed`, if the symbols that are at an end stay there."""
    squares = 0.0
    for i in range(len(slopes)):
        is_inside = (low[i] < at[i]) & (at[i] < high[i])
        squares += slopes[i] * slopes[i] * is_inside
        allowed -= at[i] * at[i] * (not is_inside)
    return float(np.sqrt(squares / allowed) / 2) if allowed > 0 else 0.0


@kernel
def _uncorrelated(
    slopes: Floats, low: Floats, high: Floats, order: int, radius: float, gap: float, at: Floats, seeks_point: bool
) -> float:
    """Bound slopes @ ε by value + price * (allowed - cost), which holds at any price. Write a point near the bound.

    That is convex in the price, and its tangents at one price that is too low and one too high meet near its minimum.
    """
    allowed, size, squares = radius**order, 0.0, 0.0
    cheap = cheap_cost = dear = dear_cost = 0.0
    for i in range(len(slopes)):
        at[i] = high[i] if slopes[i] > 0 else low[i]
        least = min(max(0.0, low[i]), high[i])
        cheap, dear = cheap + slopes[i] * at[i], dear + slopes[i] * least
        cheap_cost += abs(at[i]) if order == 1 else at[i] * at[i]
        dear_cost += abs(least) if order == 1 else least * least
        size, squares = size + abs(slopes[i]), squares + slopes[i] * slopes[i]
    error = (len(slopes) + 8) * EPSILON
    bound = cheap + error * size
    if not (cheap_cost > allowed and size > TINY):
        return bound
    too_low, too_high, share = TINY, 1 / TINY, 0.0
    price = np.sqrt(squares / allowed) / (2 if order == 2 else 1)
    for _ in range(MAX_PRICES):
        if not too_low < price < too_high:
            price = (cheap - dear) / (cheap_cost - dear_cost)
        if not too_low < price < too_high:
            break
        value, cost = _priced(slopes, low, high, order, price, at)
        bound = min(bound, value + price * (allowed - cost) + error * (size + price * (allowed + cost)))
        if cost > allowed:
            too_low, cheap, cheap_cost = price, value, cost
        else:
            too_high, dear, dear_cost = price, value, cost
        # The cost is convex, so this mixture of the two points is in the ball.
        share = max(0.0, (allowed - dear_cost) / (cheap_cost - dear_cost))
        if bound - (dear + share * (cheap - dear)) <= gap * abs(bound):
            break
        price = _ball_price(slopes, low, high, at, allowed) if order == 2 else 0.0
    if seeks_point:
        other = np.empty(len(at))
        _priced(slopes, low, high, order, too_high, at)
        _priced(slopes, low, high, order, too_low, other)
        for i in range(len(at)):
            at[i] += share * (other[i] - at[i])
    return bound


@kernel
def _length(moved: Floats, covariance: Floats, pull: Floats) -> float:
    """Write covariance @ moved, and return the root of moved @ that."""
    square = 0.0
    for i in range(len(moved)):
        total = 0.0
        for j in range(len(moved)):
            total += covariance[i, j] * moved[j]
        pull[i], square = total, square + total * moved[i]
    return float(np.sqrt(max(square, 0.0)))


@kernel
def _correlated(
    slopes: Floats, low: Floats, high: Floats, covariance: Floats, radius: float, gap: float, at: Floats
) -> float:
    """Bound slopes @ ε by (slopes - b) @ ε over the box, plus radius * √(b @ covariance @ b), for any b."""
    count = len(slopes)
    moved, pull, before = slopes.copy(), np.empty(count), np.inf
    length = _length(moved, covariance, pull)
    for _ in range(MAX_SWEEPS):
        price, in_box, square = length / max(radius, TINY), 0.0, 0.0
        for i in range(count):
            # The best point is pull / price. The slope that would take it beyond an end stays with the box.
            others = pull[i] - covariance[i, i] * moved[i]
            wanted = min(max(others + covariance[i, i] * slopes[i], price * low[i]), price * high[i])
            step = (wanted - others) / covariance[i, i] - moved[i]
            if abs(step) > EPSILON * length:
                moved[i] += step
                for j in range(count):
                    pull[j] += step * covariance[i, j]
        for i in range(count):
            in_box += max((slopes[i] - moved[i]) * low[i], (slopes[i] - moved[i]) * high[i])
            square += moved[i] * pull[i]
        length = np.sqrt(max(square, 0.0))
        gain, before = before - (in_box + radius * length), in_box + radius * length
        if not gain > gap * abs(before) / 8:
            break
    length = _length(moved, covariance, pull)
    bound = size = radius * length
    for i in range(count):
        bound += max((slopes[i] - moved[i]) * low[i], (slopes[i] - moved[i]) * high[i])
        size += abs(slopes[i]) + abs(moved[i])
        at[i] = min(max(radius * pull[i] / max(length, TINY), low[i]), high[i])
    return bound + (count + 8) * EPSILON * size


@kernel
def _on_symbols(linear: Floats, ties: Ties) -> tuple[Floats, float]:
    """Return the symbols' slopes in linear @ w, and a bound on all of it but the members' terms."""
    offset, slack, coordinate, symbol, weight = ties.offset, ties.slack, ties.coordinate, ties.symbol, ties.weight
    slopes, bound, size = np.zeros(len(ties.low)), 0.0, 0.0
    for j in range(len(offset)):
        bound += linear[j] * offset[j] + abs(linear[j]) * slack[j]
        size += abs(linear[j]) * (abs(offset[j]) + slack[j])
    for i in range(len(weight)):
        term = linear[coordinate[i]] * weight[i]
        slopes[symbol[i]] += term
        size += abs(term)
    for i in range(ties.members, len(slopes)):
        bound += max(slopes[i] * ties.low[i], slopes[i] * ties.high[i])
    return slopes, bound + (2 * len(offset) + len(slopes) + 8) * EPSILON * size


@kernel
def _through_symbols(linear: Floats, ties: Ties, gap: float, point: Floats) -> float:
    """Bound linear @ w by its slopes on the symbols. The point may have loose coordinates beyond ±1."""
    (slopes, bound), count, at = _on_symbols(linear, ties), ties.members, np.empty(len(ties.low))
    own, low, high = slopes[:count], ties.low[:count], ties.high[:count]
    if len(ties.covariance):
        bound += _correlated(own, low, high, ties.covariance, ties.radius, gap, at[:count])
    else:
        bound += _uncorrelated(own, low, high, ties.order, ties.radius, gap, at[:count], len(point) > 0)
    if len(point):
        for i in range(count, len(at)):
            at[i] = ties.high[i] if slopes[i] > 0 else ties.low[i]
        for j in range(len(ties.offset)):
            point[j] = ties.offset[j] + (ties.slack[j] if linear[j] >= 0 else -ties.slack[j])
        for i in range(len(ties.weight)):
            point[ties.coordinate[i]] += ties.weight[i] * at[ties.symbol[i]]
    return bound


@kernel
def support(linear: Floats, ties: Ties, gap: float, point: Floats) -> float:
    """Return an upper bound on linear @ w, and write a point near it. A share `gap` of the bound is not worked on.

    Coordinates after the tied ones keep their box. So may any share of a loose coordinate's slope, which is bisected.
    """
    tied, loose = len(ties.offset), ties.loose
    beyond = 0.0
    for j in range(tied, len(linear)):
        beyond += abs(linear[j])
        point[j] = 1.0 if linear[j] >= 0 else -1.0
    bound = _through_symbols(linear, ties, gap, point)
    is_outside = False
    for j in loose:
        is_outside |= np.sign(linear[j]) * point[j] > 1 + gap
    if is_outside:
        moved, trial, found, step = linear.copy(), point.copy(), point.copy(), 0.5
        for _ in range(LOOSE_ROUNDS):
            kept = 0.0
            for j in loose:
                share = moved[j] / linear[j] if linear[j] else 0.0
                share += -step if np.sign(linear[j]) * trial[j] > 1 else step
                moved[j] = linear[j] * min(max(share, 0.0), 1.0)
                kept += abs(linear[j] - moved[j])
            total = _through_symbols(moved, ties, gap, trial) + kept * (1 + (len(loose) + 8) * EPSILON)
            if total < bound:
                bound = total
                found[:] = trial
            step *= 0.6
        point[:] = found
    for j in range(tied):
        point[j] = min(max(point[j], -1.0), 1.0)
    return bound + beyond + (len(linear) + 2) * EPSILON * (abs(bound) + beyond)


@kernel
def _bent_priced(slopes: Floats, bends: Floats, ties: Ties, price: float) -> tuple[float, float]:
    """Return the value and the cost of `_priced`, where each member also gains its bend times its cost."""
    value = cost = 0.0
    for i in range(ties.members):
        low, high, own_price = ties.low[i], ties.high[i], price - bends[i]
        inside = slopes[i] / (2 * own_price) if ties.order == 2 and own_price > 0 else 0.0
        best, best_at, best_cost = -np.inf, 0.0, 0.0
        for at in (low, high, min(max(inside, low), high)):
            own_cost = at * at if ties.order == 2 else abs(at)
            if not slopes[i] * at - own_price * own_cost <= best:
                best, best_at, best_cost = slopes[i] * at - own_price * own_cost, at, own_cost
        value, cost = value + slopes[i] * best_at + bends[i] * best_cost, cost + best_cost
    return value, cost


@kernel
def bent_support(linear: Floats, bends: Floats, ties: Ties, gap: float) -> float:
    """Return an upper bound on linear @ w + bends @ w², for bends that are not negative and no correlation."""
    own_bends, has_square = np.zeros(len(ties.low)), np.zeros(len(linear), np.bool_)
    for i in range(len(ties.square)):
        own_bends[ties.symbol[i]] += bends[ties.coordinate[i]] * ties.square[i]
        has_square[ties.coordinate[i]] |= ties.square[i] > 0
    moved, constant, size = linear.copy(), 0.0, own_bends.sum()
    for j in range(len(linear)):
        size += abs(linear[j]) + 4 * bends[j]
        if has_square[j]:
            # w² = (w - offset)² + 2 offset w - offset², where w - offset is within the slack of W ε, and within ±2.
            moved[j] += 2 * bends[j] * ties.offset[j]
            constant += bends[j] * (4 * ties.slack[j] - ties.offset[j] ** 2)
        else:
            constant += bends[j] + (abs(linear[j]) if j >= len(ties.offset) else 0.0)
    slopes, others = _on_symbols(moved, ties)

    allowed, steep = ties.radius**ties.order, np.abs(slopes).sum()
    price, size = own_bends.max() + steep / min(max(ties.radius, EPSILON), 1.0), size + steep + abs(others)
    error, (cheap, cheap_cost) = (
        (2 * len(linear) + len(slopes) + 16) * EPSILON,
        _bent_priced(slopes, own_bends, ties, 0.0),
    )
    bound, dear, dear_cost = cheap, 0.0, np.inf
    for _ in range(MAX_PRICES if cheap_cost > allowed else 0):
        value, cost = _bent_priced(slopes, own_bends, ties, price)
        bound = min(bound, value + price * (allowed - cost) + error * price * (allowed + cost))
        if cost > allowed:
            cheap, cheap_cost = value, cost
        else:
            dear, dear_cost = value, cost
        price = max((cheap - dear) / (cheap_cost - dear_cost), 0.0) if dear_cost <= allowed else 4 * price
        if dear_cost <= allowed and bound - (dear + price * (allowed - dear_cost)) <= gap * abs(bound):
            break
    return float(bound + others + constant + error * size)


@kernel
def reach(linear: Floats, ties: Ties, gap: float) -> float:
    """Return an upper bound on |linear @ w|. This is quicker than `support`, as it seeks no point."""
    whole = beyond = 0.0
    for j in range(len(linear)):
        whole += abs(linear[j])
    for j in range(len(ties.offset), len(linear)):
        beyond += abs(linear[j])
    bound, no_point = whole, np.empty(0)
    if whole > 0:
        bound = _through_symbols(linear, ties, gap, no_point)
        if not ties.is_symmetric:
            bound = max(bound, _through_symbols(-linear, ties, gap, no_point))
    return (bound + beyond if bound + beyond < whole else whole) * (1 + (len(linear) + 2) * EPSILON)
