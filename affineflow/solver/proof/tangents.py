"""Tighter voltage ranges when the coordinates are grouped.

A branch's reactive losses grow as Δθ², and lower the voltages. With groups, a part of that square is in the remainder,
which counts it with either sign. At the upper end of a voltage's range its sign is known, and -Δθ² lies below each of
its tangents. So that part is taken out of the remainder, and bounded by the tangent at the point where the voltage is
highest. The same serves the lower end, for squares that raise a voltage.
"""

import numpy as np

from affineflow.arrays import Floats
from affineflow.solver.proof.expansion import State
from affineflow.solver.proof.fixed_point import ROUNDED_DOWN
from affineflow.solver.sets import SideCondition
from affineflow.solver.taylor import combination

# Tuning: how many branches are treated so.
BRANCHES = 384
# Soundness: a sum of BRANCHES short, positive terms is off by less than BRANCHES * EPSILON + ROUNDING, or 1e-13.
SUM_ROUNDING = 1e-9


def rho_range(state: State, condition: SideCondition) -> tuple[Floats, Floats]:
    """Return bounds on each bus's ρ, which are infinite unless the coordinates are grouped."""
    network, rho = state.network, state.rho
    ends = np.full((2, network.buses), np.inf)
    if state.proof is None or rho.groups.are_single:
        return -ends[0], ends[1]
    branches, response, expanded, allowance = state.proof.angle_squares(BRANCHES)
    angle, returned = state.variables[network.across_rows[1]][branches], expanded * expanded - allowance
    for end, sign in enumerate((-1.0, 1.0)):
        value = rho * sign
        point = value.bounds().high_point.astype(float)
        touch = angle.center + point @ angle.linear.T
        known = rho.groups.sums(point) @ expanded.linear.T
        weight = np.maximum(-sign * response[network.rho_rows], 0) * ROUNDED_DOWN
        weight *= touch**2 + allowance > known**2  # elsewhere the tangent gains nothing
        # value + Σ weight * (u² - k - Δθ²), with -Δθ² ≤ touch² - 2 touch Δθ
        parts = value, returned.mapped(weight).through(rho.groups), angle.mapped(-2 * weight * touch)
        offset = (weight * touch**2).sum(axis=1) * (1 + SUM_ROUNDING)
        ends[end] = combination([(1.0, part) for part in parts], offset).bounds(condition).high
    return -ends[0], ends[1]
