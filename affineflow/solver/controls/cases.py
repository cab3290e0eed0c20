"""Following units case by case, where each case keeps the part of the box that leads to it.

A unit is fixed where its excess is positive, and stays free elsewhere. Those conditions rule out the cases that no
point has, and cut the ranges of the others.
"""

from collections.abc import Hashable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from affineflow.arrays import Floats, Mask
from affineflow.solver.controls.switching import Excess
from affineflow.solver.equations.dispatch import AT_MAX, FREE, BusTypes, Dispatch, is_undecided
from affineflow.solver.sets import SideCondition
from affineflow.solver.taylor import TaylorModel, stacked
from affineflow.solver.taylor.conditions import cut_by


class Region(NamedTuple):
    """The part of a box in which no row of `conditions` is negative. Rows of the same name are the same function."""

    conditions: TaylorModel = TaylorModel.of(np.zeros(0))
    names: tuple[Hashable, ...] = ()

    def where(self, excess: Excess, rows: list[int], sign: float) -> "Region":
        names = [(id(excess), row, sign) for row in rows]
        return Region(stacked([self.conditions, excess.value[np.array(rows)] * sign]), (*self.names, *names))

    def bounds(self, values: TaylorModel, condition: SideCondition) -> tuple[Floats, Floats]:
        return values.bounds(self.cut(condition, values))[:2]

    def cut(self, condition: SideCondition, like: TaylorModel) -> SideCondition:
        """Add the region to a condition for functions of the same coordinates and groups as `like`."""
        return cut_by(condition, self.conditions.on(like.groups, like.coordinates)) if self.names else condition


def around(regions: Sequence[Region]) -> Region:
    """Return a region that holds several: that of the conditions which they share."""
    first = regions[0]
    rows = [row for row, name in enumerate(first.names) if all(name in region.names for region in regions)]
    return Region(first.conditions[np.array(rows, np.intp)], tuple(first.names[row] for row in rows))


def _merged(dispatch: Dispatch, bus_types: BusTypes) -> BusTypes:
    """Once a unit whose limits are equal is surely fixed, it does not matter from which side."""
    return np.where(dispatch.has_fixed_q & ~bus_types[FREE], np.arange(3)[:, None] == AT_MAX, bus_types)


def cases_after(
    dispatch: Dispatch, bus_types: BusTypes, excess: Excess, by_case: Mask, region: Region, condition: SideCondition
) -> Iterator[tuple[BusTypes, Region]]:
    """Yield the types that can follow a pass in a region, with the buses `by_case` decided, and where they can."""
    following, limited = bus_types.copy(), dispatch.limited
    following[AT_MAX:, limited] |= bus_types[FREE, limited] & (excess.high > 0).reshape(2, -1)
    following[FREE, limited] &= ~(excess.low > 0).reshape(2, -1).any(axis=0)
    pending = [(_merged(dispatch, following), region)]
    while pending:
        types, region = pending.pop()
        if len(open_units := np.flatnonzero((is_undecided(types) & by_case)[limited])) == 0:
            yield types, region
            continue
        position, sides = limited[open_units[0]], np.flatnonzero(types[AT_MAX:, limited[open_units[0]]])
        rows = sides * len(limited) + open_units[0]
        low, high = region.bounds(excess.value[rows], condition)
        ways = [(AT_MAX + side, [row], 1.0) for side, row in zip(sides[~(high < 0)], rows[~(high < 0)], strict=True)]
        if types[FREE, position] and not (low > 0).any():
            ways.append((FREE, list(rows), -1.0))
        for kind, chosen, sign in ways:
            case = types.copy()
            case[:, position] = np.arange(3) == kind
            pending.append((_merged(dispatch, case), region.where(excess, chosen, sign)))
