"""A case's branches and shunts, with the same admittances and ratings in pandapower's terms.

MATPOWER's branch is an ideal transformer TAP∠SHIFT : 1 at its from end, and then a π section in per unit.
"""

from typing import Any, Literal

import numpy as np
import pandapower as pp
import pandas as pd

from affineflow.errors import InputError
from affineflow.grid.adapter import Net
from affineflow.grid.adapter.charging import CHARGING_OF, MATPOWER_ROW
from affineflow.grid.adapter.ratings import RATED_BY
from affineflow.studies.files.networks.matpower.case import MatpowerCase, bus_indices, refuse

OutageRating = Literal["A", "B", "C"]

#: What stands for an unlimited rating, in kA for a line and in MVA for a transformer, as in pandapower's converter.
UNLIMITED = 99_999.0
# The columns that may give the rating after an outage. The first that is not 0 counts.
_OUTAGE_RATES = {"A": [], "B": ["RATE_B", "RATE_C"], "C": ["RATE_C", "RATE_B"]}


def add_branches(net: Net, case: MatpowerCase, outage_rating: OutageRating) -> None:
    branch = case.branch.assign(
        TAP=case.branch["TAP"].replace(0.0, 1.0),
        from_kv=case.at_buses(case.branch["F_BUS"], "BASE_KV"),
        to_kv=case.at_buses(case.branch["T_BUS"], "BASE_KV"),
        outage_mva=_outage_rating_mva(case.branch, outage_rating),
    )
    refuse("branch", branch["RATE_A"], branch["RATE_A"] < 0, "0 or more")
    is_short = branch["in_service"] & (branch["BR_R"] == 0) & (branch["BR_X"] == 0)
    refuse("branch", branch["BR_X"], is_short, "other than 0 where BR_R is 0")

    has_tap = (branch["TAP"] != 1) | (branch["SHIFT"] != 0)
    is_line = ~has_tap & (branch["from_kv"] == branch["to_kv"])
    # A bare resistance between two voltage levels comes last, so that it moves no other transformer's index.
    is_last = ~is_line & ~has_tap & (branch["BR_X"] == 0)
    trafos = branch[~is_line & ~is_last]
    charging = _charging(trafos, case.base_mva)
    _add_lines(net, branch[is_line])
    _add_trafos(net, _from_the_high_voltage_side(pd.concat([trafos, branch[is_last]])))
    _add_shunts(net, case.bus, charging)
    _add_charging(net, pd.concat([charging, _charging(branch[is_last], case.base_mva)]))


def _outage_rating_mva(branch: pd.DataFrame, outage_rating: OutageRating) -> "pd.Series[float]":
    """Return each branch's rating after an outage, or NaN where the normal rating is all it has."""
    if outage_rating not in _OUTAGE_RATES:
        raise InputError(f"outage_rating must be 'A', 'B' or 'C', not {outage_rating!r}.")
    rating_mva = pd.Series(np.nan, branch.index)
    for column in _OUTAGE_RATES[outage_rating]:
        rating_mva = rating_mva.fillna(branch[column].where(branch[column] > 0))
    return rating_mva


def _is_rated(branch: pd.DataFrame) -> "pd.Series[bool]":
    return branch["RATE_A"].between(0, np.inf, inclusive="neither")


def _shared_columns(branch: pd.DataFrame, rating_mva: "pd.Series[float]") -> dict[str, Any]:
    columns = {
        "in_service": branch["in_service"].to_numpy(),
        "max_loading_percent": 100.0,
        RATED_BY: "power",
        MATPOWER_ROW: branch.index.to_numpy(),
    }
    if branch["outage_mva"].notna().any():
        # JSON has no infinity.
        outage_mva = branch["outage_mva"].replace(np.inf, UNLIMITED)
        columns["max_loading_percent_nminus1"] = (100 * (outage_mva / rating_mva)).to_numpy()
    return columns


def _add_lines(net: Net, lines: pd.DataFrame) -> None:
    base_ohm = lines["to_kv"] ** 2 / net.sn_mva
    mva_per_ka = np.sqrt(3) * lines["to_kv"]
    rating_mva = lines["RATE_A"].where(_is_rated(lines), UNLIMITED * mva_per_ka)
    pp.create_lines_from_parameters(
        net,
        bus_indices(lines["F_BUS"]),
        bus_indices(lines["T_BUS"]),
        length_km=1.0,
        r_ohm_per_km=(lines["BR_R"] * base_ohm).to_numpy(),
        x_ohm_per_km=(lines["BR_X"] * base_ohm).to_numpy(),
        c_nf_per_km=(1e9 * lines["BR_B"] / base_ohm / (2 * np.pi * net.f_hz)).to_numpy(),
        max_i_ka=(rating_mva / mva_per_ka).to_numpy(),
        type="ol",
        **_shared_columns(lines, rating_mva),
    )


def _from_the_high_voltage_side(trafos: pd.DataFrame) -> pd.DataFrame:
    """Return the same branches, with those that step up turned round and their impedance taken across the tap."""
    turned = trafos.assign(
        F_BUS=trafos["T_BUS"],
        T_BUS=trafos["F_BUS"],
        from_kv=trafos["to_kv"],
        to_kv=trafos["from_kv"],
        TAP=1 / trafos["TAP"],
        SHIFT=-trafos["SHIFT"],
        BR_R=trafos["BR_R"] * trafos["TAP"] ** 2,
        BR_X=trafos["BR_X"] * trafos["TAP"] ** 2,
    )
    steps_up = trafos["from_kv"] < trafos["to_kv"]
    return pd.concat([trafos[~steps_up], turned[steps_up]]).loc[trafos.index]


def _add_trafos(net: Net, trafos: pd.DataFrame) -> None:
    if trafos.empty:
        return
    rating_mva = trafos["RATE_A"].where(_is_rated(trafos), UNLIMITED)
    percent_per_pu = 100 * rating_mva / net.sn_mva
    impedance_pu = np.hypot(trafos["BR_R"], trafos["BR_X"]) * np.where(trafos["BR_X"] < 0, -1, 1)
    # The file's ratio is one step from neutral. A transformer with neither ratio nor shift gets steps of 1 %.
    is_neutral = (trafos["TAP"] == 1) & (trafos["SHIFT"] == 0)
    step_percent = (100 * (trafos["TAP"] - 1).abs()).mask(is_neutral, 1.0)
    pp.create_transformers_from_parameters(
        net,
        bus_indices(trafos["F_BUS"]),
        bus_indices(trafos["T_BUS"]),
        sn_mva=rating_mva.to_numpy(),
        vn_hv_kv=trafos["from_kv"].to_numpy(),
        vn_lv_kv=trafos["to_kv"].to_numpy(),
        vk_percent=(impedance_pu * percent_per_pu).to_numpy(),
        vkr_percent=(trafos["BR_R"] * percent_per_pu).to_numpy(),
        pfe_kw=0.0,
        i0_percent=0.0,
        shift_degree=trafos["SHIFT"].to_numpy(),
        tap_side="hv",
        tap_neutral=0,
        tap_pos=np.sign(trafos["TAP"].to_numpy() - 1),
        tap_step_percent=step_percent.to_numpy(),
        tap_changer_type=["Ratio" if step > 0 else None for step in step_percent],
        **_shared_columns(trafos, rating_mva),
    )


def _charging(trafos: pd.DataFrame, base_mva: float) -> pd.DataFrame:
    """Return what the transformers' charging gives at each end, in Mvar at 1 pu, indexed by the branch's row."""
    charged = trafos[trafos["BR_B"] != 0]
    half_mvar = charged["BR_B"] / 2 * base_mva
    at_from = charged.assign(bus=charged["F_BUS"], mvar=half_mvar / charged["TAP"] ** 2)
    at_to = charged.assign(bus=charged["T_BUS"], mvar=half_mvar)
    return pd.concat([at_from, at_to]).sort_index(kind="stable")[["bus", "mvar", "in_service", "BR_STATUS"]]


def _add_shunts(net: Net, bus: pd.DataFrame, charging: pd.DataFrame) -> None:
    has_shunt = (bus["GS"] != 0) | (bus["BS"] != 0)
    # Shunts are numbered by bus, and the buses with charging alone count too: stored studies know these indices.
    is_counted = has_shunt | bus["BUS_I"].isin(charging["bus"][charging["BR_STATUS"] != 0])
    shunts = bus[is_counted]
    pp.create_shunts(net, bus_indices(shunts["BUS_I"]), p_mw=shunts["GS"].to_numpy(), q_mvar=-shunts["BS"].to_numpy())


def _add_charging(net: Net, charging: pd.DataFrame) -> None:
    if charging.empty:
        return
    pp.create_shunts(
        net,
        bus_indices(charging["bus"]),
        q_mvar=-charging["mvar"].to_numpy(),
        name=[f"charging of branch {row}" for row in charging.index],
        in_service=charging["in_service"].to_numpy(),
        **{CHARGING_OF: charging.index.to_numpy(float)},
    )
