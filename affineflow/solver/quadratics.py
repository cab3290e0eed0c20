"""Upper bounds of quadratic polynomials over the box [-1, 1]^k.

A polynomial has a linear coefficient for every coordinate and quadratic ones for the `strong` coordinates,
packed row by row from the upper triangle.
"""

from typing import NamedTuple

import numpy as np

from affineflow.solver.numerics import EPSILON, Floats, Indices, Points, kernel

MAX_SQUARES_REMOVED = 8
ASCENT_SWEEPS = 4
# A link with more entries than this costs more than it gains, and is left unused.
MAX_LINK_ENTRIES = 20_000


class Link(NamedTuple):
    """What is known beyond the box: z[coordinates] = offset + matrix @ u, for some u in a unit box."""

    coordinates: Indices
    offset: Floats
    matrix: Floats


NO_LINK = Link(np.zeros(0, np.intp), np.zeros(0), np.zeros((0, 0)))


@kernel
def workspace(strong: int) -> Floats:
    """Return the scratch memory of `maximum`."""
    return np.empty((strong + 6, strong))


@kernel
def _parabola_peak(slope: float, curvature: float) -> float:
    """Return where slope * z + curvature * z^2 is largest in [-1, 1]."""
    if abs(slope) < -2 * curvature:
        return slope / (-2 * curvature)
    return 1.0 if slope >= 0 else -1.0


@kernel
def maximum(linear: Floats, packed: Floats, strong: Indices, slack: float, point: Points, work: Floats) -> float:
    """Return an upper bound, and write a point that comes close to it. A gap below `slack` is not worked on."""
    count = len(strong)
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
        work[slope, j], work[curvature, j], work[is_free, j] = linear[strong[j]], packed[position], 1.0
        work[j, j] = 0.0
        value -= abs(linear[strong[j]])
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
                        point[strong[j]] = end
                    for i in range(count):
                        work[slope, i] += work[j, i] * end
                        work[coupling, i] -= abs(work[j, i])

        # What is left separates, because |z_i z_j| <= (z_i^2 + z_j^2) / 2.
        candidate = value
        for j in range(count):
            if work[is_free, j]:
                widened = work[curvature, j] + work[coupling, j] / 2
                z = _parabola_peak(work[slope, j], widened)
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
                        old, new = work[best, j], _parabola_peak(local, work[curvature, j])
                        reached += (new - old) * (local + work[curvature, j] * (new + old))
                        work[best, j] = point[strong[j]] = new
        pivot = -1
        for j in range(count):
            if work[is_free, j] and work[curvature, j] < (work[curvature, pivot] if pivot >= 0 else -1e-9 * size):
                pivot = j
        if bound - reached <= slack or pivot < 0:
            break

        # Complete a square, -(v.z)^2, and put its tangent at the best point in its place.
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
def linked_maximum(
    linear: Floats, packed: Floats, strong: Indices, link: Link, slack: float, point: Points, work: Floats
) -> float:
    """Return `maximum`, or a smaller bound from moving a part of the linear terms to the link's own box."""
    bound = maximum(linear, packed, strong, slack, point, work)
    count, sources = link.matrix.shape
    if count == 0:
        return bound

    # Any multipliers give a bound (weak duality). A coordinate search finds good ones.
    moved, pull = np.empty(count), np.zeros(sources)
    for j in range(count):
        moved[j] = linear[link.coordinates[j]]
        for i in range(sources):
            pull[i] += moved[j] * link.matrix[j, i]
    for _ in range(2):
        for j in range(count):
            slope = linear[link.coordinates[j]]
            least, step = np.inf, 0.0
            for quarter in range(5):
                trial = slope * quarter / 4
                cost = abs(slope - trial) + trial * link.offset[j]
                for i in range(sources):
                    cost += abs(pull[i] + (trial - moved[j]) * link.matrix[j, i])
                if cost < least:
                    least, step = cost, trial - moved[j]
            moved[j] += step
            for i in range(sources):
                pull[i] += step * link.matrix[j, i]

    rest = linear.copy()
    other, size = 0.0, 0.0
    pull[:] = 0.0
    for j in range(count):
        rest[link.coordinates[j]] -= moved[j]
        other += moved[j] * link.offset[j]
        size += abs(linear[link.coordinates[j]]) * (1 + abs(link.offset[j]))
        for i in range(sources):
            pull[i] += moved[j] * link.matrix[j, i]
            size += abs(moved[j] * link.matrix[j, i])
    for i in range(sources):
        other += abs(pull[i])
    other += maximum(rest, packed, strong, slack, np.empty_like(point), work)
    return min(bound, other + (count + sources + 16) * EPSILON * size)


@kernel
def extremes(
    linear: Floats, quadratic: Floats, strong: Indices, link: Link, slack: Floats
) -> tuple[Floats, Floats, Points, Points]:
    """Return each row's lower and upper bound, and the points near them."""
    rows, count = linear.shape
    low, high = np.empty(rows), np.empty(rows)
    low_point, high_point = np.empty((rows, count), np.float32), np.empty((rows, count), np.float32)
    negated_linear, negated_packed, work = np.empty(count), np.empty(quadratic.shape[1]), workspace(len(strong))
    for row in range(rows):
        for j in range(count):
            negated_linear[j] = -linear[row, j]
        for j in range(len(negated_packed)):
            negated_packed[j] = -quadratic[row, j]
        high[row] = linked_maximum(linear[row], quadratic[row], strong, link, slack[row], high_point[row], work)
        low[row] = -linked_maximum(negated_linear, negated_packed, strong, link, slack[row], low_point[row], work)
    return low, high, low_point, high_point


@kernel
def value_at(linear: Floats, packed: Floats, strong: Indices, point: Points) -> float:
    """Return the polynomial's value at a point."""
    value, position = 0.0, 0
    for j in range(len(linear)):
        value += linear[j] * point[j]
    for j in range(len(strong)):
        row = 0.0
        for i in range(j, len(strong)):
            row += packed[position] * point[strong[i]]
            position += 1
        value += row * point[strong[j]]
    return value


@kernel
def values_at(linear: Floats, quadratic: Floats, strong: Indices, rows: Indices, points: Points) -> Floats:
    """Return the value of each chosen row at a point of its own."""
    values = np.empty(len(rows))
    for j in range(len(rows)):
        values[j] = value_at(linear[rows[j]], quadratic[rows[j]], strong, points[j])
    return values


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


@kernel
def add_products(left: Floats, right: Floats, quadratic: Floats) -> None:
    """Add the product of two linear polynomials to each row."""
    for row in range(len(left)):
        add_product(1.0, left[row], right[row], quadratic[row])
