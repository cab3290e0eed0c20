"""Ranges of quadratic polynomials in the coordinates themselves, from one pass over their coefficients.

These settle most rows. The others go on to the search in `quadratics`, which costs ten times as much.
"""

import numpy as np

from affineflow.arrays import Floats
from affineflow.solver.linalg.kernels import kernel
from affineflow.solver.linalg.rounding import EPSILON
from affineflow.solver.sets import Points, SideCondition
from affineflow.solver.taylor.domain import Restriction
from affineflow.solver.taylor.groups import Groups

# Tuning: a corner's bound is taken if it exceeds the corner's value by at most this share of the slack.
SLACK_SHARE = 0.25


def suits_corners(groups: Groups, condition: SideCondition, restriction: Restriction | None) -> bool:
    """Whether the quadratic terms are in the coordinates themselves, and only cuts may take a corner from the box."""
    return groups.are_single and restriction is None and len(condition.offset) == 0


@kernel
def write_corner(linear: Floats, side: float, point: Points) -> None:
    """Write the corner at which the linear terms are largest, or for the side -1 the opposite one."""
    for j in range(len(linear)):
        point[j] = side if linear[j] >= 0 else -side


@kernel
def corner_range(linear: Floats, packed: Floats, count: int, slack: float, work: Floats) -> tuple[float, float]:
    """Bound a polynomial by its values at the corners ±s, with s the linear terms' signs. A loose end is NaN.

    With z_j = s_j (1 - u_j) and m_ij = q_ij s_i s_j, it is f(s) - Σ u_j (|l_j| + pull_j) + Σ m_ij u_i u_j. Here pull_j
    sums the m_ij that hold j, the square twice, and coupling_j sums their magnitudes. For u in [0, 2], u_i u_j is
    between 0 and u_i + u_j. So f ≤ f(s) + Σ max(0, coupling_j - pull_j - 2 |l_j|), and likewise from below.
    """
    sign, pull, coupling = work[0], work[1], work[2]
    sloped = 0.0
    for j in range(len(linear)):
        sloped += abs(linear[j])
    for j in range(count):
        sign[j], pull[j], coupling[j] = 1.0 if linear[j] >= 0 else -1.0, 0.0, 0.0
    curved = size = above = below = 0.0
    position = 0
    for j in range(count):
        square, own_pull, own_coupling = packed[position], 0.0, 0.0
        for i in range(j + 1, count):
            term = packed[np.uintp(position + i - j)] * sign[np.uintp(i)] * sign[j]
            own_pull, own_coupling = own_pull + term, own_coupling + abs(term)
            pull[np.uintp(i)] += term
            coupling[np.uintp(i)] += abs(term)
        curved, size, position = curved + square + own_pull, size + abs(square) + own_coupling, position + count - j
        own_pull, own_coupling = own_pull + pull[j] + 2 * square, own_coupling + coupling[j] + 2 * abs(square)
        above += max(0.0, own_coupling - own_pull - 2 * abs(linear[j]))
        below += max(0.0, own_coupling + own_pull - 2 * abs(linear[j]))
    # Each coefficient enters the value once, and the gap at most four times.
    error = 5 * (len(linear) + len(packed) + 8) * EPSILON * (sloped + size)
    low = curved - sloped - below - error if below <= SLACK_SHARE * slack else np.nan
    return low, curved + sloped + above + error if above <= SLACK_SHARE * slack else np.nan


@kernel
def separated_range(quadratic: Floats, count: int) -> tuple[Floats, Floats]:
    """Bound each row's quadratic terms alone, by |z_i z_j| ≤ (z_i² + z_j²) / 2."""
    low, high, coupling = np.empty(len(quadratic)), np.empty(len(quadratic)), np.empty(count)
    for row in range(len(quadratic)):
        coupling[:] = 0.0
        least = most = size = 0.0
        position = 0
        for j in range(count):
            square, own = quadratic[row, position], coupling[j]
            for i in range(j + 1, count):
                half = abs(quadratic[row, np.uintp(position + i - j)]) / 2
                own += half
                coupling[np.uintp(i)] += half
            least, most = least + min(0.0, square - own), most + max(0.0, square + own)
            size, position = size + abs(square) + own, position + count - j
        error = (2 * count + 4) * EPSILON * size
        low[row], high[row] = least - error, most + error
    return low, high
