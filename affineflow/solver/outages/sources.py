"""What the equations hold beyond the reference point's Jacobian, as *sources* times fixed columns.

Let m be the sum of the changes of ρ at a branch's ends, and a + jb the change of Δρ + jΔθ across it. With the parts at
the reference point, and the upper signs at the from end,

    S = exp(m) * (transfer (cos b - 1) ∓ j transfer sin b + own (cosh a - 1) ∓ own sinh a + own + transfer).

Each of these five functions, less its linear term, is a source. Each row has one more, for all else that is in it.
The *variables* are the unknowns, then each branch's Δρ, then its Δθ.
"""

from typing import NamedTuple

import numpy as np

from affineflow.arrays import Complexes, Floats, Indices
from affineflow.solver.linalg.kernels import kernel
from affineflow.solver.linalg.rounding import EPSILON, ROUNDING, TINY
from affineflow.solver.linalg.triangles import Sparse
from affineflow.solver.outages.equations import (
    OWN_FROM,
    OWN_TO,
    TRANSFER_FROM,
    TRANSFER_TO,
    Equations,
    Point,
    bus_count,
)

COS, SIN, COSH, SINH, FLOW = range(5)
PER_BRANCH = 5
# The sources whose columns are also the derivatives by m, a and b.
LINEAR = [FLOW, SINH, SIN]
# Soundness: up to this size, exp(x) ≤ 1 + x + x² and cosh(x) ≤ 1 + 0.55 x², and no source is above 10.
LARGEST_MOVE = 1.0
# Soundness: each computed entry of a row is off by at most (degree + 32) * EPSILON of the row's size. Within
# LARGEST_MOVE, those of the mismatch, the slopes' mismatch, the Jacobian, the columns and the products of the last two
# with the adjoints weigh 4, 12, 4, 50 and 16 in the row. This is more than their sum.
ROW_ERRORS = 128


def columns_of(branch_rows: Indices, parts: Complexes, rows: int) -> Sparse:
    """Return the column of each source. `branch_rows` are P at the from and the to bus, then Q."""
    own, transfer, signs = parts[:, [OWN_FROM, OWN_TO]], parts[:, [TRANSFER_FROM, TRANSFER_TO]], np.array([-1, 1])
    ends = np.stack([transfer, 1j * signs * transfer, own, signs * own, own + transfer], axis=1).reshape(-1, 2)
    places = np.vstack([np.repeat(branch_rows, PER_BRANCH, axis=0), np.repeat(np.arange(rows)[:, None], 4, axis=1)])
    return Sparse(places, np.vstack([np.hstack([ends.real, ends.imag]), np.tile([1.0, 0, 0, 0], (rows, 1))]))


class RowErrors(NamedTuple):
    """Each row's rounding is at most `share` of its `size` and its demand. The others are those of each demand."""

    share: Floats
    size: Floats
    remainder: Floats
    radius: Floats


class Expansion(NamedTuple):
    """Sizes in x = centre + slopes @ z + remainder, from which the sources are bounded."""

    shift: Floats  # of each variable, from the reference point to the centre
    left: Floats  # in each row: the mismatch, the inputs' remainders and rounding
    drift: Floats  # in each row: how far its demand's derivative by ρ is from that at the reference point
    bend: Floats  # in each row: Σ p² |demand[p]| |V|^p / 2
    sway: Floats  # in each row: Σ p |demand[p] - its centre| |V|^p


@kernel
def expansion_at(equations: Equations, point: Point, reference: Point, errors: RowErrors) -> Expansion:
    """Return the sizes for a centre."""
    n, rows, branches = bus_count(equations), len(point.x), len(equations.kept)
    shift, move, largest = np.empty(rows + 2 * branches), point.x - reference.x, 0.0
    for unknown in range(2 * n):
        largest = max(largest, abs(move[unknown]))
    for unknown in range(rows):
        shift[unknown] = abs(move[unknown]) * (1 + EPSILON)
    for branch in range(branches):
        f, t = equations.from_bus[branch], equations.to_bus[branch]
        shift[rows + branch] = abs(move[n + t] - move[n + f]) + ROUNDING * largest
        shift[rows + branches + branch] = abs(move[t] - move[f]) + ROUNDING * largest
    left, drift, bend, sway = np.empty(rows), np.zeros(rows), np.zeros(rows), np.zeros(rows)
    for row in range(rows):
        left[row] = errors.share[row] * errors.size[row]
        if equations.is_live[row]:
            vm, power = np.exp(point.x[n + row if row < n else row]) if row < 2 * n else 1.0, 1 + 2 * ROUNDING
            for p in range(3):
                size, radius = abs(equations.demand[p, row]) * power, errors.radius[p, row] * power
                left[row] += errors.remainder[p, row] * power + errors.share[row] * (size + radius)
                bend[row] += p * p * size / 2
                sway[row] += p * radius
                power *= vm
            left[row] += abs(point.mismatch[row]) * (1 + errors.share[row])
            drift[row] = abs(point.by_rho[row] - reference.by_rho[row])
    return Expansion(shift, left, drift, bend, sway)


@kernel
def variable_sizes(equations: Equations, slopes: Floats, reach: Floats) -> Floats:
    """Bound each variable's slopes @ z, for |z| ≤ reach."""
    n, rows, branches = bus_count(equations), len(slopes), len(equations.kept)
    sizes, rounding = np.empty(rows + 2 * branches), 1 + (len(reach) + 2) * EPSILON
    for row in range(rows):
        total = 0.0
        for k in range(len(reach)):
            total += abs(slopes[row, k]) * reach[k]
        sizes[row] = total * rounding
    for branch in range(branches):
        f, t, a, b = equations.from_bus[branch], equations.to_bus[branch], 0.0, 0.0
        for k in range(len(reach)):
            a += abs(slopes[n + t, k] - slopes[n + f, k]) * reach[k]
            b += abs(slopes[t, k] - slopes[f, k]) * reach[k]
        sizes[rows + branch], sizes[rows + branches + branch] = a * rounding, b * rounding
    return sizes


@kernel
def bound_sources(
    equations: Equations, expansion: Expansion, linear: Floats, remainder: Floats, sources: Floats
) -> bool:
    """Bound what the sources hold beyond their value and slopes at the centre. Return whether these bounds hold.

    `linear` bounds each variable's slopes @ z, and `remainder` its w. With d their sum, a source f holds
    f'(centre) w + f''(between) d d / 2.
    """
    n, rows, branches = bus_count(equations), len(equations.is_live), len(equations.kept)
    shift, largest = expansion.shift, 0.0
    for branch in range(branches):
        first, kept = PER_BRANCH * branch, equations.kept[branch] * (1 + 2 * ROUNDING)
        if kept == 0:
            for source in range(first, first + PER_BRANCH):
                sources[source] = 0.0
            continue
        f, t = n + equations.from_bus[branch], n + equations.to_bus[branch]
        m_shift, m_remainder = shift[f] + shift[t], remainder[f] + remainder[t]
        m = linear[f] + linear[t] + m_remainder
        m_all = m_shift + m
        expm1_shift, exp_all = m_shift * (1 + m_shift), 1 + m_all * (1 + m_all)
        sources[first + FLOW] = kept * (expm1_shift * m_remainder + exp_all * m * m / 2) + TINY
        for variable, even, odd in ((rows + branch, COSH, SINH), (rows + branches + branch, COS, SIN)):
            x_shift, x_remainder = shift[variable], remainder[variable]
            x = linear[variable] + x_remainder
            x_all = x_shift + x
            growth = exp_all * (1 + 0.55 * x_all * x_all)
            first_order = x_shift * (x_shift * m_remainder / 2 + x_remainder)
            second_order = x_all * m * (x_all * m / 4 + x) + x * x / 2
            sources[first + even] = kept * growth * (first_order + second_order) + TINY
            first_order = growth * x_shift * m_remainder + (expm1_shift + 0.55 * growth * x_shift**2) * x_remainder
            second_order = growth * (x_all * (m * m + x * x) / 2 + m * x)
            sources[first + odd] = kept * (first_order + second_order) + TINY
            largest = max(largest, x_all, m_all)
    for row in range(rows):
        left = expansion.left[row]
        if row < 2 * n and equations.is_live[row]:
            own = n + row if row < n else row
            rho = linear[own] + remainder[own]
            growth = (1 + rho * (1 + rho)) ** 2
            left += expansion.drift[row] * remainder[own]
            left += growth * rho * (expansion.bend[row] * rho + expansion.sway[row])
            largest = max(largest, rho + shift[own])
        sources[PER_BRANCH * branches + row] = left * (1 + ROUNDING) + TINY
    return largest <= LARGEST_MOVE
