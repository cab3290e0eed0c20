"""Bounds on Taylor models over the points at which others are not negative."""

import numpy as np

from affineflow.arrays import Floats, Indices, Mask
from affineflow.solver.linalg.rounding import ROUNDING
from affineflow.solver.sets import SideCondition
from affineflow.solver.sets.box import MAX_CONDITION_ENTRIES
from affineflow.solver.taylor.cuts import multipliers_by_row
from affineflow.solver.taylor.groups import Groups
from affineflow.solver.taylor.model import TaylorModel, combination, stacked


def _as_cuts(values: TaylorModel) -> Floats:
    constant = values.center + values.remainder + ROUNDING * (values.size + values.remainder)
    return np.concatenate([constant[:, None], values.linear, values.quadratic], axis=1)


def cut_by(condition: SideCondition, values: TaylorModel, coordinates: Indices | None = None) -> SideCondition:
    """Add cuts that say that some functions are not negative, unless that would cost too much.

    If each mainly restricts one of the `coordinates`, it is skipped for a function that hardly depends on that.
    """
    rows = np.flatnonzero(values.center + 2 * values.remainder < values.radius)  # the others cut nothing off
    if len(rows) == 0 or (len(rows) + len(condition.cuts)) * values.coordinates > MAX_CONDITION_ENTRIES:
        return condition
    cuts, restricted = _as_cuts(values[rows]), np.full(len(rows), -1) if coordinates is None else coordinates[rows]
    return condition._replace(
        cuts=np.concatenate([condition.cuts.reshape(-1, cuts.shape[1]), cuts]),
        cut_coordinates=np.concatenate([condition.cut_coordinates, restricted]),
    )


def may_meet(condition: SideCondition, groups: Groups, coordinates: int, points: Floats) -> Mask:
    """Return the points at which no cut is proven to be negative. Coordinates that they lack may have any value."""
    if len(condition.cuts) == 0:
        return np.ones(len(points), bool)
    constant, linear, quadratic = np.split(condition.cuts, [1, 1 + coordinates], axis=1)
    cuts = TaylorModel.of(constant[:, 0].copy(), linear, None, quadratic, groups)
    value, error = cuts.at(np.arange(len(cuts))[:, None], points)
    return np.asarray(~(value + error + ROUNDING * cuts.size[:, None] < 0).any(axis=0))


def least_given(values: TaylorModel, own: TaylorModel, shared: TaylorModel) -> Floats:
    """Bound each row of `values` from below, where that row of `own` and all of `shared` are not negative."""
    rows, whole = len(values), stacked([values, own, shared])
    values, cuts = whole[:rows], _as_cuts(whole[rows:])
    multipliers = multipliers_by_row(-values.linear, -values.quadratic, whole.groups, cuts[rows:], cuts[:rows])
    parts = (1.0, values), (-multipliers[:, -1], own), (-1.0, shared.mapped(multipliers[:, :-1]))
    return combination(parts).bounds().low
