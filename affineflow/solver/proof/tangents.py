"""Tighter voltage ranges when the coordinates are grouped.

The remainder then holds a part of each branch's squared angle, with either sign. Where that square pulls a
voltage back from an end of its range, the square's tangent at the corner of that end is a far better bound.
"""

import numpy as np

from affineflow.arrays import Floats
from affineflow.solver.proof.expansion import State
from affineflow.solver.taylor.model import combination
from affineflow.solver.taylor.quadratics import SideCondition

BRANCHES = 384


def rho_range(state: State, link: SideCondition) -> tuple[Floats, Floats]:
    """Return bounds on each bus's ρ, which are infinite unless the coordinates are grouped."""
    rho, ends = state.rho, np.full((2, state.network.buses), np.inf)
    if state.proof is None or rho.groups.are_single:
        return -ends[0], ends[1]
    branches, response, expanded, allowance = state.proof.angle_squares(BRANCHES)
    angle, returned = state.across(branches)[1], expanded * expanded - allowance
    for end, sign in enumerate((-1.0, 1.0)):
        value = rho * sign
        point = value.bounds().high_point.astype(float)
        touch = angle.center + point @ angle.linear.T
        known = rho.groups.sums(point) @ expanded.linear.T
        pull = np.maximum(-sign * response[state.network.buses : -1], 0) * (1 - 1e-6)
        pull *= touch**2 + allowance > known**2
        # -angle² <= touch² - 2 touch angle
        parts = value, returned.mapped(pull).through(rho.groups), angle.mapped(-2 * pull * touch)
        bound = combination([(1.0, part) for part in parts], offset=(pull * touch**2).sum(axis=1) * (1 + 1e-9))
        ends[end] = bound.bounds(link).high
    return -ends[0], ends[1]
