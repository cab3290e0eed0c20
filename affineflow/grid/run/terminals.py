"""What a branch's `loading_percent` is the largest of."""

from typing import NamedTuple

import numpy as np

from affineflow.arrays import Floats, Indices
from affineflow.grid.adapter import NetworkModel, ratings
from affineflow.grid.adapter.charging import charging_shunts
from affineflow.solver import FROM, TO

# For each side of an element: the winding, and the end of that winding's branch.
ENDS, _WINDINGS = {"from": (0, FROM), "to": (0, TO)}, {"hv": (0, FROM), "mv": (1, TO), "lv": (2, TO)}
SIDES = {"line": ENDS, "trafo": {"hv": (0, FROM), "lv": (0, TO)}, "trafo3w": _WINDINGS, "impedance": ENDS}
_RATINGS = {"line": ["max_i_ka", "df", "parallel"], "trafo": ["sn_mva", "df", "parallel"]}


class Terminal(NamedTuple):
    """One side of a table's elements, which is loaded by `percent` for each pu of its current or apparent power."""

    branches: Indices  # -1 where it is dead, or rated in the other way
    end: int
    is_current: bool
    percent: Floats
    shunts: Indices | None = None  # the rows of the shunts whose Q counts as the branch's own, or -1


def terminals_of(model: NetworkModel, element: str) -> list[Terminal]:
    table, by_power, found = model.net[element], ratings.is_rated_by_power(model.net, element), []
    for side, (winding, end) in SIDES[element].items():
        branches, _, base_kv = model.branches(element, winding)
        with np.errstate(divide="ignore", invalid="ignore"):
            if by_power.any():
                percent = 100 * model.base_mva / ratings.rating_mva(model.net, element)
                shunts = charging_shunts(model.net, side) if element == "trafo" else np.zeros(0, np.intp)
                charging = shunts if (shunts >= 0).any() else None
                found.append(Terminal(np.where(by_power, branches, -1), end, False, percent, charging))
            if by_power.any() and by_power.all():
                continue
            rating = np.prod([table[x].to_numpy(float) for x in _RATINGS.get(element, [f"sn_{side}_mva"])], axis=0)
            percent, is_current = 100 * model.base_mva / rating, True
            if element == "line":
                percent /= np.sqrt(3) * base_kv[:, end]
            elif model.options["trafo_loading"] == "current":
                percent *= table[f"vn_{side}_kv"].to_numpy(float) / base_kv[:, end]
            else:
                is_current = False
        found.append(Terminal(np.where(by_power, -1, branches), end, is_current, percent))
    return found
