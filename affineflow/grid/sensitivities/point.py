"""Derivatives at a solved point. Any number of them cost the one factorisation that the point has."""

import copy
from dataclasses import replace

import numpy as np

from affineflow import solver
from affineflow.arrays import Floats, Indices
from affineflow.grid.run.case import Case
from affineflow.grid.run.columns import quantity
from affineflow.grid.run.problem import TANGENT_STEP
from affineflow.grid.run.solution import Solution
from affineflow.solver import Dispatch
from affineflow.solver.taylor import TaylorModel

# Tuning: the most numbers in one branch quantity of a block of buses.
BLOCK_COEFFICIENTS = 500_000
# A current or a loading below this is zero but for the solver's error, and so is such a derivative of one.
IDLE = {"ka": 1e-9, "percent": 1e-6}


def with_dispatch(case: Case, dispatch: Dispatch) -> Case:
    changed = copy.copy(case)
    changed.dispatch = dispatch
    return changed


def slopes_by(solved: Solution, case: Case, element: str, column: str) -> Floats:
    """Return a column's derivatives by the coordinates of a case that is centred on a solution.

    Each coordinate moves powers or setpoints by TANGENT_STEP. Taps stay where they are, and units free or at their
    limits. A current that rises from zero whichever way a coordinate moves has no derivative, and gets NaN.
    """
    values = quantity(Solution(case, solver.tangent(solved.enclosure, case.dispatch)), element, column)
    model, count = values.taylor_model(), case.dispatch.coordinates
    slopes = model.on(model.groups, count).linear / TANGENT_STEP
    least = IDLE.get(column.rpartition("_")[2], 0.0)
    if len(idle := np.flatnonzero(np.abs(values.center) < least)):
        rise = values.at(idle[:, None], np.eye(count))[0] - values.center[idle, None]
        slopes[idle] = np.where(np.abs(rise) > least * TANGENT_STEP, np.nan, 0.0)
    return slopes


def _feeding(case: Case, nodes: Indices) -> Case:
    """Return the case with a coordinate for the MW fed in at each node, and then one for the Mvar."""
    dispatch, fed = case.dispatch, np.zeros((case.model.buses, len(nodes)))
    fed[nodes, np.arange(len(nodes))] = TANGENT_STEP / case.model.base_mva
    p, q = (TaylorModel.of(np.zeros(len(fed)), np.hstack(parts)) for parts in ([fed, 0 * fed], [0 * fed, fed]))
    return with_dispatch(case, replace(dispatch, p_demand=dispatch.p_demand - p, q_demand=dispatch.q_demand - q))


def by_injections(solved: Solution, element: str, column: str, nodes: Indices) -> Floats:
    """Return a column's derivatives as (per MW, per Mvar) × row × node. No table has the power that is fed in."""
    solved = Solution(solved.case, solver.with_touched_limits(solved.enclosure))
    step = max(1, BLOCK_COEFFICIENTS // (2 * max(solved.model.network.branches, solved.model.buses)))
    cases = (_feeding(solved.case, nodes[first : first + step]) for first in range(0, len(nodes), step))
    return np.concatenate([np.split(slopes_by(solved, case, element, column), 2, axis=1) for case in cases], axis=2)
