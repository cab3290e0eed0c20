"""Upper bounds of quadratic polynomials over the box [-1, 1]^k.

A polynomial has a linear coefficient for every coordinate and quadratic ones for the sums of its groups,
packed row by row from the upper triangle.
"""

import numpy as np

from affineflow.arrays import Floats, Indices
from affineflow.solver.linalg.kernels import borrowing_kernel, kernel
from affineflow.solver.linalg.rounding import EPSILON
from affineflow.solver.sets import Points, SideCondition
from affineflow.solver.taylor.groups import Groups, fitted_slope, gather

# Tuning: how long a better bound, and a better point, are sought.
MAX_SQUARES_REMOVED, ASCENT_SWEEPS, CORNER_STEPS = 8, 4, 3
# Tuning: a concave square below this share of the polynomial's size is not removed.
LEAST_CURVATURE = 1e-9
# Tuning: the shares of the slope that surely holds a group's sum at its best point, in the order of their trial.
HOLDS = (1.0, 0.25)


@kernel
def workspace(groups: Groups) -> Floats:
    """Return the scratch memory of `maximum`."""
    return np.empty((groups.size + 6, groups.size))


@kernel
def parabola_peak(slope: float, curvature: float) -> float:
    """Return where slope * z + curvature * z^2 is largest in [-1, 1]."""
    if abs(slope) < -2 * curvature:
        return slope / (-2 * curvature)
    return 1.0 if slope >= 0 else -1.0


@kernel
def _plain_maximum(linear: Floats, packed: Floats, count: int, slack: float, point: Points, work: Floats) -> float:
    """Return `maximum` for quadratic terms in the first `count` coordinates themselves.

    The polynomial is value + Σ slope_j z_j + Σ curvature_j z_j² + Σ work[i, j] z_i z_j over the free i < j, and
    coupling_j = Σ |work[i, j]|. The rows of `work` after the first `count` hold these vectors.
    """
    slope, curvature, coupling, best, is_free, square = count, count + 1, count + 2, count + 3, count + 4, count + 5
    value = 0.0
    for j in range(len(linear)):
        value += abs(linear[j])
        point[j] = 1.0 if linear[j] >= 0 else -1.0
    size, curved = value, 0.0
    for j in range(len(packed)):
        curved += abs(packed[j])
    if 2 * curved <= slack:
        return (value + curved) * (1 + (len(linear) + len(packed) + 2) * EPSILON)
    size += curved
    position = 0
    for j in range(count):
        work[coupling, j] = 0.0
    for j in range(count):
        work[slope, j], work[curvature, j], work[is_free, j] = linear[j], packed[position], 1.0
        work[j, j] = 0.0
        value -= abs(linear[j])
        position += 1
        for i in range(j + 1, count):
            work[j, i] = work[i, j] = packed[position]
            work[coupling, j] += abs(packed[position])
            work[coupling, i] += abs(packed[position])
            position += 1

    bound, reached, free = np.inf, 0.0, count
    for removed in range(MAX_SQUARES_REMOVED + 1):
        # A coordinate whose derivative keeps one sign has its maximum at an end.
        before = free + 1
        while 0 < free < before:
            before = free
            for j in range(count):
                if work[is_free, j] and abs(work[slope, j]) >= work[coupling, j] + max(0.0, -2 * work[curvature, j]):
                    end = 1.0 if work[slope, j] >= 0 else -1.0
                    value += abs(work[slope, j]) + work[curvature, j]
                    work[is_free, j] = 0.0
                    free -= 1
                    if removed == 0:
                        point[j] = end
                    for i in range(count):
                        work[slope, i] += work[j, i] * end
                        work[coupling, i] -= abs(work[j, i])

        # What is left separates, because |z_i z_j| <= (z_i^2 + z_j^2) / 2.
        candidate = value
        for j in range(count):
            if work[is_free, j]:
                widened = work[curvature, j] + work[coupling, j] / 2
                z = parabola_peak(work[slope, j], widened)
                candidate += z * (work[slope, j] + widened * z)
        candidate += (len(linear) + len(packed) + 8) * 4 * EPSILON * size
        if not candidate >= bound:
            bound = candidate
        if free == 0:
            break

        if removed == 0:
            reached = value
            for j in range(count):
                work[best, j] = 0.0
            for _ in range(ASCENT_SWEEPS):
                for j in range(count):
                    if work[is_free, j]:
                        local = work[slope, j]
                        for i in range(count):
                            local += work[j, i] * work[best, i]
                        old, new = work[best, j], parabola_peak(local, work[curvature, j])
                        reached += (new - old) * (local + work[curvature, j] * (new + old))
                        work[best, j] = point[j] = new
        pivot, most_concave = -1, -LEAST_CURVATURE * size
        for j in range(count):
            if work[is_free, j] and work[curvature, j] < most_concave:
                pivot, most_concave = j, work[curvature, j]
        if bound - reached <= slack or pivot < 0:
            break

        # Complete a square, and replace it by its tangent at the best point: -(v.z)² ≤ touch² - 2 touch v.z.
        root = np.sqrt(-work[curvature, pivot])
        touch, length = 0.0, 0.0
        for j in range(count):
            work[square, j] = (-root if j == pivot else work[pivot, j] / (2 * root)) * work[is_free, j]
            touch += work[square, j] * work[best, j]
            length += abs(work[square, j])
        value += touch * touch
        size += 4 * length * length
        for j in range(count):
            work[slope, j] -= 2 * touch * work[square, j]
            work[curvature, j] += work[square, j] ** 2
            total = 0.0
            for i in range(count):
                work[j, i] += 2 * work[square, j] * work[square, i] * (i != j)
                total += abs(work[j, i]) * work[is_free, i]
            work[coupling, j] = total
    return bound


@kernel
def add_gradient(packed: Floats, at: Floats, gradient: Floats) -> float:
    """Add the quadratic terms' gradient, and return their value."""
    value, position = 0.0, 0
    for j in range(len(at)):
        row = 0.0
        for i in range(j, len(at)):
            row += packed[np.uintp(position + i - j)] * at[np.uintp(i)]
            gradient[np.uintp(i)] += packed[np.uintp(position + i - j)] * at[j]
        gradient[j] += row
        value, position = value + row * at[j], position + len(at) - j
    return value


@kernel
def _ascend(
    terms: Floats, packed: Floats, groups: Groups, slack: float, at: Floats, sums: Floats, gradient: Floats
) -> float:
    """Move the members from zero towards the corners that the gradient favours (Frank and Wolfe). Return the gain."""
    count, starts, _, share = groups
    value, step, turn = 0.0, np.empty(count), np.empty(count)
    for attempt in range(CORNER_STEPS):
        gain = 0.0
        for group in range(count):
            corner, pull = 0.0, gradient[group]
            for i in range(starts[group], starts[group + 1]):
                slope = terms[i] + pull * share[i]
                gain += abs(slope) - slope * at[i]
                corner += share[i] if slope >= 0 else -share[i]
            step[group], turn[group] = corner - sums[group], 0.0
        if attempt and gain <= slack / 2:
            break
        bend = add_gradient(packed, step, turn)
        length = parabola_peak(gain, bend)
        value += length * (gain + length * bend)
        for group in range(count):
            pull = gradient[group]
            for i in range(starts[group], starts[group + 1]):
                at[i] += length * ((1.0 if terms[i] + pull * share[i] >= 0 else -1.0) - at[i])
            sums[group] += length * step[group]
            gradient[group] += length * turn[group]
    return value


@kernel
def maximum(linear: Floats, packed: Floats, groups: Groups, slack: float, point: Points, work: Floats) -> float:
    """Return an upper bound, and write a point that comes close to it. A gap below `slack` is not worked on.

    Any slopes may move from the coordinates to their groups' sums, which are then bounded separately (weak duality).
    Those that cancel the quadratic terms' gradient at the best point suit a concave polynomial. Where it is
    convex, more must hold the sums at that point. The groups' own slopes are the last resort.
    """
    count, starts, members, share = groups
    if count == len(members):
        return _plain_maximum(linear, packed, count, slack, point, work)
    (sums, gradient, convexity, slopes), (terms, at) = np.zeros((4, count)), np.zeros((2, len(members)))
    others = gather(linear, groups, terms)
    reached, position = others + _ascend(terms, packed, groups, slack, at, sums, gradient), 0
    for i in range(len(members)):
        point[members[i]] = at[i]
    for j in range(len(members), len(linear)):
        point[j] = np.sign(linear[j])
    for j in range(count):
        convexity[j] += 2 * packed[position]
        for i in range(j + 1, count):
            convexity[j] += abs(packed[position + i - j])
            convexity[i] += abs(packed[position + i - j])
        position += count - j
    bound, unused = np.inf, np.empty(count, np.float32)
    for attempt in range(len(HOLDS) + 1):
        unmoved, moved = others, 0.0
        for group in range(count):
            if attempt == len(HOLDS) or starts[group + 1] - starts[group] == 1:
                slope, _ = fitted_slope(terms, share, starts[group], starts[group + 1])
            else:
                slope = HOLDS[attempt] * max(convexity[group], 0.0) * sums[group] - gradient[group]
            slopes[group] = slope
            moved += abs(slope)
            for i in range(starts[group], starts[group + 1]):
                unmoved += abs(terms[i] - slope * share[i])
        trial = unmoved + (len(linear) + 8) * EPSILON * (unmoved + moved)
        trial += _plain_maximum(slopes, packed, count, slack / 2, unused, work)
        if not trial >= bound:
            bound = trial
        if not bound - reached > slack:
            break
    return bound


@kernel
def maximum_given(
    linear: Floats, packed: Floats, groups: Groups, condition: SideCondition, slack: float, point: Points, work: Floats
) -> float:
    """Return `maximum`, or a smaller bound from moving a part of the linear terms to the side condition's box."""
    bound = maximum(linear, packed, groups, slack, point, work)
    count, symbols = condition.matrix.shape
    if count == 0:
        return bound

    # For any multipliers μ, linear.z = (linear - μ).z + μ.offset + (μ @ matrix).u. A coordinate search finds good ones.
    multipliers, pull = np.empty(count), np.zeros(symbols)
    for j in range(count):
        multipliers[j] = linear[condition.coordinates[j]]
        for i in range(symbols):
            pull[i] += multipliers[j] * condition.matrix[j, i]
    for _ in range(2):
        for j in range(count):
            slope = linear[condition.coordinates[j]]
            least, step = np.inf, 0.0
            for quarter in range(5):
                trial = slope * quarter / 4
                cost = abs(slope - trial) + trial * condition.offset[j]
                for i in range(symbols):
                    cost += abs(pull[i] + (trial - multipliers[j]) * condition.matrix[j, i])
                if cost < least:
                    least, step = cost, trial - multipliers[j]
            multipliers[j] += step
            for i in range(symbols):
                pull[i] += step * condition.matrix[j, i]

    unmoved = linear.copy()
    other, size = 0.0, 0.0
    pull[:] = 0.0
    for j in range(count):
        unmoved[condition.coordinates[j]] -= multipliers[j]
        other += multipliers[j] * condition.offset[j]
        size += abs(linear[condition.coordinates[j]]) * (1 + abs(condition.offset[j]))
        for i in range(symbols):
            pull[i] += multipliers[j] * condition.matrix[j, i]
            size += abs(multipliers[j] * condition.matrix[j, i])
    for i in range(symbols):
        other += abs(pull[i])
    other += maximum(unmoved, packed, groups, slack, np.empty_like(point), work)
    return min(bound, other + (count + symbols + 16) * EPSILON * size)


@kernel
def _quadratic_at(packed: Floats, sums: Points | Floats, count: int) -> float:
    value, position = 0.0, 0
    for j in range(count):
        row = 0.0
        for i in range(j, count):
            row += packed[np.uintp(position + i - j)] * sums[np.uintp(i)]
        value, position = value + row * sums[j], position + count - j
    return value


@kernel
def value_at(linear: Floats, packed: Floats, groups: Groups, point: Points) -> float:
    """Return the polynomial's value at a point."""
    count, starts, members, share = groups
    value = 0.0
    for j in range(len(linear)):
        value += linear[j] * point[j]
    if count == len(members):
        return value + _quadratic_at(packed, point, count)
    sums = np.empty(count)
    for group in range(count):
        total = 0.0
        for i in range(starts[group], starts[group + 1]):
            total += share[i] * point[members[i]]
        sums[group] = total
    return value + _quadratic_at(packed, sums, count)


@borrowing_kernel
def add_values_at(
    linear: Floats, quadratic: Floats, groups: Groups, rows: Indices, points: Points | Floats, values: Floats
) -> None:
    """Add the value of each chosen row at a point of its own."""
    for j in range(len(rows)):
        values[j] += value_at(linear[rows[j]], quadratic[rows[j]], groups, points[j])


@kernel
def add_product(weight: float, left: Floats, right: Floats, packed: Floats) -> None:
    """Add weight * (left.z) * (right.z) to packed quadratic coefficients."""
    position = 0
    for j in range(len(left)):
        left_j, right_j = weight * left[j], weight * right[j]
        packed[position] += left_j * right[j]
        position -= j
        for i in range(j + 1, len(left)):
            packed[np.uintp(position + i)] += left_j * right[np.uintp(i)] + right_j * left[np.uintp(i)]
        position += len(left)


@borrowing_kernel
def add_products(left: Floats, right: Floats, quadratic: Floats) -> None:
    """Add the product of two linear polynomials to each row."""
    for row in range(len(left)):
        add_product(1.0, left[row], right[row], quadratic[row])
