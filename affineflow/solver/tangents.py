"""Tighter voltage ranges when most coordinates are too many for quadratic terms.

The remainder then holds a part of each branch's squared angle, with either sign. Where that square pulls a
voltage back from an end of its range, the square's tangent at the corner of that end is a far better bound.
"""

import numpy as np

from affineflow.solver.enclosure import State
from affineflow.solver.numerics import Floats
from affineflow.solver.quadratics import Link

BRANCHES = 512
ROUNDS = 3


def rho_range(state: State, link: Link) -> tuple[Floats, Floats]:
    """Return bounds on each bus's ρ, which are infinite where every coordinate has its quadratic terms."""
    rho, ends = state.rho, np.full((2, state.network.buses), np.inf)
    if state.proof is None or len(rho.strong) == rho.linear.shape[1]:
        return -ends[0], ends[1]
    branches, response, expanded, allowance = state.proof.angle_squares(BRANCHES, rho.strong)
    angle, returned = state.across(branches)[1], expanded * expanded - allowance
    for end, (sign, value) in enumerate(((-1.0, -rho), (1.0, rho))):
        point = np.sign(value.linear)
        pull = np.maximum(-sign * response[state.network.buses : -1], 0) * (1 - 1e-6)
        for step in range(ROUNDS):
            touch = angle.center + point @ angle.linear.T
            known = point[:, : expanded.linear.shape[1]] @ expanded.linear.T
            used = pull * (touch**2 + allowance > known**2)
            # -angle² <= touch² - 2 touch angle
            bound = value + returned.mapped(used) + angle.mapped(-2 * used * touch)
            _, high, _, best = (bound + (used * touch**2).sum(axis=1) * (1 + 1e-9)).bounds(link)
            ends[end], point = np.minimum(ends[end], high), point + (best - point) / (step + 3)
    return -ends[0], ends[1]
