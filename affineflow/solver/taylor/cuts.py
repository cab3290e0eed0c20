"""Upper bounds of a quadratic polynomial f over the part of the box where other polynomials g, the cuts, are ≥ 0.

There f ≤ f + μ @ g for any multipliers μ ≥ 0, and that is bounded over the whole box. A linear program finds good
multipliers. It is only a search: no error in it can make a bound false.
"""

import numpy as np

from affineflow.arrays import Floats, Indices
from affineflow.solver.linalg.kernels import kernel
from affineflow.solver.linalg.rounding import EPSILON, TINY
from affineflow.solver.sets import Points
from affineflow.solver.taylor.groups import Groups
from affineflow.solver.taylor.quadratics import add_gradient

# Tuning: the pivots that are allowed for each cut.
PIVOTS_PER_CUT = 3
# Tuning, for cuts that vary by about 1: the violation that is put up with, and the least pivot.
VIOLATION, LEAST_PIVOT = 1e-3, 1e-7


@kernel
def _exchange(table: Floats, row: int, column: int) -> None:
    """Solve a row for the variable of a column, and put that into the other rows."""
    inverse = 1 / table[row, column]
    for j in range(table.shape[1]):
        table[row, j] *= -inverse
    table[row, column] = inverse
    for i in range(len(table)):
        factor = table[i, column]
        if i != row and factor != 0:
            table[i, column] = 0.0
            for j in range(table.shape[1]):
                table[i, j] += factor * table[row, j]


@kernel
def _dual_simplex(table: Floats, values: Floats, at: Floats, multipliers: Floats, point: Points) -> float:
    """Maximise the last of some linear functions over the box, while the others are ≥ 0. Return what they cost it.

    The functions have slopes in `table`, and `values` at the best corner `at`. Each row and each column stands for a
    variable: a coordinate, or after those a cut's value. The columns' variables are at an end of their range.
    """
    cuts, count, unconstrained = len(table) - 1, table.shape[1], values[-1]
    variables = np.arange(count + cuts)  # of the columns, then of the rows
    for _ in range(PIVOTS_PER_CUT * cuts):
        row, violation = -1, VIOLATION
        for i in range(cuts):
            beyond = abs(values[i]) - 1 if variables[count + i] < count else -values[i]
            if beyond > violation:
                row, violation = i, beyond
        column, sign = -1, 1.0 if values[row] < 0 else -1.0
        # Move the cheapest variable that mends the row. A coordinate that reaches its other end stays a column.
        while row >= 0:
            column, least_cost, step = -1, np.inf, 0.0
            for j in range(count):
                way = -at[j] if variables[j] < count else 1.0
                rate = sign * way * table[row, j]
                if rate > LEAST_PIVOT and -way * table[cuts, j] < least_cost * rate:
                    column, least_cost, step = j, -way * table[cuts, j] / rate, way * violation / rate
            if column < 0:
                break
            is_flip = variables[column] < count and abs(step) > 2
            step = -2 * at[column] if is_flip else step
            for i in range(cuts + 1):
                values[i] += step * table[i, column]
            at[column] += step
            violation -= abs(step * table[row, column])
            if not is_flip:
                break
        if column < 0:
            break
        _exchange(table, row, column)
        values[row], at[column] = at[column], -sign if variables[count + row] < count else 0.0
        variables[column], variables[count + row] = variables[count + row], variables[column]
    for i in range(cuts):
        multipliers[i] = 0.0
        if variables[count + i] < count:
            point[variables[count + i]] = min(max(values[i], -1.0), 1.0)
    for j in range(count):
        if variables[j] < count:
            point[variables[j]] = at[j]
        elif table[cuts, j] < 0:
            multipliers[variables[j] - count] = -table[cuts, j]
    return float(unconstrained - values[-1])


@kernel
def search_multipliers(
    linear: Floats, packed: Floats, groups: Groups, cuts: Floats, used: Indices, point: Points, multipliers: Floats
) -> float:
    """Write multipliers of the `used` cuts for the tangent at a point, and move the point to its maximum.

    The cuts' quadratic terms are held at their values at the old point. Return how much the cuts take off the tangent.
    """
    (size, starts, members, share), count = groups, len(linear)
    table, values, at = np.empty((len(used) + 1, count)), np.zeros(len(used) + 1), np.empty(count)
    sums, pull, products, scales = np.zeros(size), np.zeros(size), np.empty(len(packed)), np.empty(len(used))
    for group in range(size):
        for i in range(starts[group], starts[group + 1]):
            sums[group] += share[i] * point[members[i]]
    add_gradient(packed, sums, pull)
    for j in range(count):
        table[-1, j] = linear[j]
    position = 0
    for group in range(size):
        for i in range(starts[group], starts[group + 1]):
            table[-1, members[i]] += pull[group] * share[i]
        for other in range(group, size):
            products[position] = sums[group] * sums[other]
            position += 1
    for j in range(count):
        at[j] = 1.0 if table[-1, j] >= 0 else -1.0
    for i, cut in enumerate(used):
        value, variation = cuts[cut, 0], 0.0
        for j in range(count):
            value += cuts[cut, np.uintp(1 + j)] * at[j]
            variation += abs(cuts[cut, np.uintp(1 + j)])
        for j in range(len(products)):
            value += cuts[cut, np.uintp(1 + count + j)] * products[j]
        scales[i] = 1 / variation if variation > TINY else 0.0
        values[i] = value * scales[i]
        for j in range(count):
            table[i, j] = cuts[cut, np.uintp(1 + j)] * scales[i]
    gain = _dual_simplex(table, values, at, multipliers, point)
    for i in range(len(used)):
        multipliers[i] *= scales[i]
    return gain


@kernel
def add_cuts(linear: Floats, packed: Floats, cuts: Floats, used: Indices, multipliers: Floats, total: Floats) -> float:
    """Write the polynomial plus multipliers @ cuts, laid out as a cut. Return a bound on its rounding in the box."""
    total[0] = size = 0.0
    for j in range(len(linear)):
        total[1 + j] = linear[j]
        size += abs(linear[j])
    for j in range(len(packed)):
        total[np.uintp(1 + len(linear) + j)] = packed[j]
        size += abs(packed[j])
    for i, cut in enumerate(used):
        for j in range(len(total) if multipliers[i] > 0 else 0):
            total[j] += multipliers[i] * cuts[cut, j]
            size += multipliers[i] * abs(cuts[cut, j])
    return (len(used) + 4) * EPSILON * size


@kernel
def multipliers_by_row(linear: Floats, quadratic: Floats, groups: Groups, shared: Floats, own: Floats) -> Floats:
    """Return multipliers for the maximum of each row, for the shared cuts and then for one of its own."""
    rows, count = linear.shape
    cuts, multipliers = np.empty((len(shared) + 1, own.shape[1])), np.empty((rows, len(shared) + 1))
    total, point, used = np.empty(own.shape[1]), np.empty(count, np.float32), np.arange(len(cuts))
    for i in range(len(shared)):
        for j in range(len(total)):
            cuts[i, j] = shared[i, j]
    for row in range(rows):
        for j in range(len(total)):
            cuts[-1, j] = own[row, j]
        point[:] = 0.0
        search_multipliers(linear[row], quadratic[row], groups, cuts, used, point, multipliers[row])
        add_cuts(linear[row], quadratic[row], cuts, used, multipliers[row], total)
        search_multipliers(linear[row], total[1 + count :], groups, cuts, used, point, multipliers[row])
    return multipliers
