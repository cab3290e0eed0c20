"""The active power that each kind of element draws from its bus, at nominal voltage."""

from typing import NamedTuple

import numpy as np

from affineflow.arrays import Floats
from affineflow.grid.adapter import COLUMNS, DEMANDS, Net, column_or

#: The columns that add up to an element's active power.
POWER_COLUMNS = {element: demand.p_columns for element, demand in DEMANDS.items()} | {
    "ward": ("ps_mw", "pz_mw"),
    "xward": ("ps_mw", "pz_mw"),
    "motor": ("pn_mech_mw",),
    "shunt": ("p_mw",),
    "gen": ("p_mw",),
}
GENERATORS = ("sgen", "asymmetric_sgen", "gen")
#: The cells on which a load level acts.
LOAD_COLUMNS = {element: COLUMNS[element] for element in ("load", "asymmetric_load")}


class ElementPower(NamedTuple):
    """An element in service. It draws `p_mw`, which is `factor` times its power columns, and negative if it feeds."""

    element: str
    label: int
    bus: int
    factor: float
    p_mw: float


def _factors(net: Net, element: str) -> Floats:
    table = net[element]
    factors = column_or(table, "scaling", 1.0)
    if element in GENERATORS:
        return -factors
    if element == "motor":
        return factors * column_or(table, "loading_percent", 100.0) / column_or(table, "efficiency_percent", 100.0)
    if element == "shunt":
        ratio = net.bus.loc[table["bus"], "vn_kv"].to_numpy(float) / column_or(table, "vn_kv", np.nan)
        return np.asarray(column_or(table, "step", 1.0) * np.nan_to_num(ratio, nan=1.0) ** 2)
    return factors


def demands(net: Net) -> list[ElementPower]:
    found = []
    for element, columns in POWER_COLUMNS.items():
        if len(table := net[element]):
            factors, is_live = _factors(net, element), table["in_service"].to_numpy(bool)
            powers_mw = factors * np.sum([column_or(table, column, 0.0) for column in columns], axis=0)
            fields = table.index.to_numpy(), table["bus"].to_numpy(int), factors, powers_mw
            found += [ElementPower(element, *row) for row in zip(*(x[is_live].tolist() for x in fields), strict=True)]
    return found


def scale_loads(net: Net, factor: float) -> None:
    """Multiply every load's P and Q in place, also those of asymmetric loads."""
    for element, columns in LOAD_COLUMNS.items():
        net[element][list(columns)] *= factor
