"""A model's operational limits. The converter reads no voltage limit, no transformer's, and one end of a line."""

import numpy as np
import pandas as pd

from affineflow.grid.adapter import Net
from affineflow.studies.files.networks.cgmes.equipment import ORIGIN, buses_of
from affineflow.studies.files.networks.cgmes.model import CimModel
from affineflow.studies.files.networks.converted import limit_notes, note_on

_SQRT_3 = np.sqrt(3)


def apply(net: Net, model: CimModel) -> list[str]:
    limits = _by_terminal(net, model)
    _limit_voltages(net, model, limits[limits["class"] == "VoltageLimit"])
    flows = limits[limits["class"].isin(["CurrentLimit", "ApparentPowerLimit"])]
    vn_kv = flows["bus"].map(net.bus["vn_kv"])
    flows = flows.assign(ka=flows["value"] / np.where(flows["class"] == "CurrentLimit", 1000, _SQRT_3 * vn_kv))
    is_permanent = flows["kind"] == "patl"
    has_permanent = flows["equipment"].isin(flows["equipment"][is_permanent])
    used = flows[is_permanent | ~has_permanent]
    _limit_lines(net, used.groupby("equipment")["ka"].min())
    _limit_trafos(net, model, used.groupby("terminal")["ka"].min())

    branches = pd.concat([net[element][ORIGIN] for element in ("line", "trafo", "trafo3w")])
    elsewhere = flows["equipment"][~flows["equipment"].isin(branches)]
    of_power = limits["equipment"][limits["class"] == "ActivePowerLimit"]
    temporary = flows["equipment"][~is_permanent & has_permanent & flows["equipment"].isin(branches)]
    return [
        *limit_notes(net),
        *note_on(model.names(temporary), "The permanent limit holds also after an outage, not the temporary ones of"),
        *note_on(model.names(of_power), "Limits on active power are not checked, at"),
        *note_on(model.names(elsewhere), "Only the current of lines and transformers is checked, not that of"),
    ]


def _by_terminal(net: Net, model: CimModel) -> pd.DataFrame:
    """Return a row for each limit and terminal. A limit on a piece of equipment holds at all of its terminals."""
    ids = model.ids("CurrentLimit", "ApparentPowerLimit", "ActivePowerLimit", "VoltageLimit")
    sets, types = model.text("OperationalLimitSet", ids), model.text("OperationalLimitType", ids)
    limits = pd.DataFrame(
        {
            "class": model.kinds.reindex(ids),
            "value": model.numbers("value", ids).fillna(model.numbers("normalValue", ids)),
            "kind": model.text("limitType", types).fillna(model.text("kind", types)),
            "terminal": model.text("Terminal", sets),
            "equipment": model.text("Equipment", sets),
        }
    )
    limits = limits[limits["value"] > 0]
    terminals = model.terminals["equipment"].rename_axis("terminal").reset_index()
    at_one = limits.drop(columns="equipment").merge(terminals, on="terminal")
    at_all = limits[limits["terminal"].isna()].drop(columns="terminal").merge(terminals, on="equipment")
    limits = pd.concat([at_one, at_all], ignore_index=True)
    return limits.assign(bus=buses_of(net, model, limits["terminal"]))


def _limit_voltages(net: Net, model: CimModel, limits: pd.DataFrame) -> None:
    """A bus takes the tightest of the limits at its terminals, or else that of its voltage level."""
    container = model.text("ConnectivityNodeContainer", net.bus[ORIGIN])
    level = model.text("VoltageLevel", container).fillna(container)
    for end, word, tightest in (("min", "low", "max"), ("max", "high", "min")):
        own_kv = limits[limits["kind"] == f"{word}Voltage"].groupby("bus")["value"].agg(tightest)
        level_kv = model.numbers(f"{word}VoltageLimit", level)
        limit_kv = net.bus.index.to_series().map(own_kv).fillna(level_kv.where(level_kv > 0))
        net.bus[f"{end}_vm_pu"] = (limit_kv / net.bus["vn_kv"]).astype(float)


def _limit_lines(net: Net, limits_ka: "pd.Series[float]") -> None:
    net.line["max_i_ka"] = net.line[ORIGIN].map(limits_ka).astype(float)
    net.line["max_loading_percent"] = np.where(net.line["max_i_ka"].isna(), np.nan, 100.0)


def _limit_trafos(net: Net, model: CimModel, limits_ka: "pd.Series[float]") -> None:
    """A transformer's limit is the tightest of its windings' limits, or else its rated power."""
    for element, sides in (("trafo", ("hv", "lv")), ("trafo3w", ("hv", "mv", "lv"))):
        table = net[element]
        shares, rated_shares = pd.DataFrame(index=table.index), pd.DataFrame(index=table.index)
        for side in sides:
            rated_mva = table["sn_mva" if element == "trafo" else f"sn_{side}_mva"]
            limit_mva = _SQRT_3 * table[f"vn_{side}_kv"] * table[f"terminal_{side}"].map(limits_ka)
            shares[side] = (limit_mva / rated_mva).astype(float)
            # A tap changer that is folded into the rated voltage does not change the rated current.
            rated_kv = model.numbers("ratedU", table[f"PowerTransformerEnd_id_{side}"])
            rated_shares[side] = (table[f"vn_{side}_kv"] / rated_kv).astype(float).round(12)
        is_rated = model.numbers("ratedS", table["PowerTransformerEnd_id_hv"]) > 0
        share = shares.min(axis="columns").fillna(rated_shares.min(axis="columns").where(is_rated))
        if element == "trafo":
            table["df"], table["max_loading_percent"] = share.fillna(1.0), np.where(share.isna(), np.nan, 100.0)
        else:
            table["max_loading_percent"] = 100 * share
