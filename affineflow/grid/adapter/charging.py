"""Shunts that stand for a transformer's charging, which MATPOWER's branch has and pandapower's trafo lacks."""

import numpy as np
from pandapower import pandapowerNet

from affineflow.arrays import Indices

#: A column of the elements read from a MATPOWER case: the row of its matrix, counted from 1.
MATPOWER_ROW = "matpower_row"
#: A column of the shunt table: the `matpower_row` of the trafo that a shunt is a part of.
CHARGING_OF = "charging_of_branch"


def charging_shunts(net: pandapowerNet, side: str) -> Indices:
    """Return the position in the shunt table of each trafo's charging on its "hv" or "lv" side, or -1."""
    if CHARGING_OF not in net.shunt or MATPOWER_ROW not in net.trafo:
        return np.full(len(net.trafo), -1)
    shunts = zip(net.shunt[CHARGING_OF].tolist(), net.shunt["bus"].tolist(), strict=True)
    position_of = {shunt: position for position, shunt in enumerate(shunts)}
    ends = zip(net.trafo[MATPOWER_ROW].tolist(), net.trafo[f"{side}_bus"].tolist(), strict=True)
    return np.array([position_of.get(end, -1) for end in ends], np.intp)


def switch_with_trafos(working: pandapowerNet) -> None:
    """Put each charging shunt in service if its trafo is, so that an outage takes the whole branch."""
    if CHARGING_OF not in working.shunt:
        return
    live_buses = working.bus.index[working.bus["in_service"].astype(bool)]
    trafo = working.trafo
    is_live = trafo["in_service"].astype(bool) & trafo["hv_bus"].isin(live_buses) & trafo["lv_bus"].isin(live_buses)
    in_service = working.shunt["in_service"].to_numpy(bool) & working.shunt[CHARGING_OF].isna().to_numpy()
    for side in ("hv", "lv"):
        shunts = charging_shunts(working, side)[is_live.to_numpy()]
        in_service[shunts[shunts >= 0]] = True
    working.shunt["in_service"] = in_service
