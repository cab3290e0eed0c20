"""Lines and transformers that are rated in MVA, as MATPOWER's are. pandapower itself rates them by current."""

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from affineflow.arrays import Floats, Mask
from affineflow.errors import InputError
from affineflow.grid.adapter.charging import charging_shunts

#: A column of the line and trafo tables: "power", or "current" or empty for pandapower's own loading.
RATED_BY = "rated_by"
SIDES = {"line": ("from", "to"), "trafo": ("hv", "lv")}


def is_rated_by_power(net: pandapowerNet, element: str) -> Mask:
    table = net[element]
    if element not in SIDES or RATED_BY not in table:
        return np.zeros(len(table), bool)
    kinds: pd.Series[str] = table[RATED_BY].fillna("")
    for index, kind in kinds[~kinds.isin(["power", "current", ""])].items():
        raise InputError(f"The {RATED_BY} of {element} {index} is {kind!r}, and must be 'power' or 'current'.")
    return np.asarray(kinds == "power", bool)


def rating_mva(net: pandapowerNet, element: str) -> Floats:
    """Return each branch's rating. A line's is the power of its rated current at nominal voltage."""
    table = net[element]
    if element == "line":
        nominal_kv = net.bus["vn_kv"].loc[table["from_bus"]].to_numpy(float)
        single_mva = np.sqrt(3) * nominal_kv * table["max_i_ka"].to_numpy(float)
    else:
        single_mva = table["sn_mva"].to_numpy(float)
    return np.asarray(single_mva * table["df"].to_numpy(float) * table["parallel"].to_numpy(float))


def restate_loadings(solved: pandapowerNet) -> None:
    """Replace runpp's loading of each branch rated by power: its larger end's MVA, as a share of its rating."""
    for element, sides in SIDES.items():
        by_power = is_rated_by_power(solved, element)
        if not by_power.any():
            continue
        results = solved[f"res_{element}"]
        larger_mva = np.maximum(*(_apparent_power_mva(solved, element, side) for side in sides))
        by_current = results["loading_percent"].to_numpy(float)
        with np.errstate(divide="ignore", invalid="ignore"):
            restated = 100 * larger_mva / rating_mva(solved, element)
        # A branch at a dead bus, or without a rating, keeps pandapower's NaN or infinity.
        results["loading_percent"] = np.where(by_power & np.isfinite(by_current), restated, by_current)


def _apparent_power_mva(solved: pandapowerNet, element: str, side: str) -> Floats:
    results = solved[f"res_{element}"]
    q_mvar = results[f"q_{side}_mvar"].to_numpy(float, copy=True)
    if element == "trafo":
        shunts = charging_shunts(solved, side)
        q_mvar[shunts >= 0] += np.nan_to_num(solved.res_shunt["q_mvar"].to_numpy(float)[shunts[shunts >= 0]])
    return np.asarray(np.hypot(results[f"p_{side}_mw"].to_numpy(float), q_mvar))
