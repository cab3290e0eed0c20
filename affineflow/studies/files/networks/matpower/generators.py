"""A case's generators and DC lines: which bus is the slack, and which hold their voltage at what setpoint.

In MATPOWER, a bus of type 2 or 3 holds its voltage if any generator there is on, at the last such one's setpoint. The
ends of a DC line are two more generators, after all others, and they make a bus of type 1 hold its voltage too.
"""

from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd

from affineflow.arrays import Floats
from affineflow.errors import UnsupportedError
from affineflow.grid.adapter import Net
from affineflow.grid.adapter.charging import MATPOWER_ROW
from affineflow.studies.files.networks.matpower.case import MatpowerCase, bus_indices, refuse
from affineflow.studies.files.networks.matpower.names import ISOLATED, PQ, PV, REF

_LIMITS = {"min_p_mw": "PMIN", "max_p_mw": "PMAX", "min_q_mvar": "QMIN", "max_q_mvar": "QMAX"}


def add_generators(net: Net, case: MatpowerCase) -> None:
    gen = case.gen
    bus_type = case.at_buses(gen["GEN_BUS"], "BUS_TYPE")
    is_fixed = (bus_type == PQ) & ~gen["GEN_BUS"].isin(_dc_terminals(case)["GEN_BUS"])
    refuse("gen", gen["QG"], is_fixed & gen["in_service"] & ~np.isfinite(gen["QG"]), "a finite number")
    setpoints = _setpoints(case, gen[~is_fixed])

    # The balance falls to the first generator that is on.
    on_first = gen[bus_type == REF].sort_values("in_service", ascending=False, kind="stable")
    slacks = on_first.drop_duplicates("GEN_BUS")
    slacks = _in_order_of_their_buses(slacks, gen)
    _add_ext_grids(net, case, slacks, setpoints)

    # pandapower's converter makes a gen of the first generator of each type 2 bus, and sgens of all further ones.
    # Its gens and the sgens that are right keep their indices, and the further gens follow.
    is_first = ~gen["GEN_BUS"].duplicated()
    is_first_gen = is_first & (bus_type == PV)
    is_further_gen = ~is_fixed & ~is_first_gen & ~gen.index.isin(slacks.index)
    gens = pd.concat([gen[is_first_gen], gen[is_further_gen]])
    _add_gens(net, gens, setpoints, _stand_in_slack(case, gens))
    is_counted = (bus_type == PQ) | ~is_first & (bus_type != ISOLATED)
    sgen_indices = len(net.sgen) + is_counted.cumsum() - 1
    _add_sgens(net, gen[is_fixed], sgen_indices[is_fixed].tolist())
    _add_dclines(net, case, setpoints)
    # pandapower leaves out a column that has no number in it.
    for table in (net.ext_grid, net.gen, net.sgen):
        table[[column for column in _LIMITS if column not in table]] = np.nan


def _dc_terminals(case: MatpowerCase) -> pd.DataFrame:
    """Return the ends of the DC lines in service, as rows of the gen table."""
    live = case.dcline[case.dcline["in_service"]]
    for column in ("VF", "VT"):
        refuse("dcline", live[column], live[column] <= 0, "a voltage above 0")
    return pd.DataFrame({"GEN_BUS": [*live["F_BUS"], *live["T_BUS"]], "VG": [*live["VF"], *live["VT"]]}, dtype=float)


def _setpoints(case: MatpowerCase, holding: pd.DataFrame) -> dict[float, float]:
    """Return each bus's setpoint, by its number. All its units get it, since runpp wants them to agree."""
    off, on = holding[~holding["in_service"]], holding[holding["in_service"]]
    deciding = on.drop_duplicates("GEN_BUS", keep="last")["VG"]
    refuse("gen", deciding, ~(np.isfinite(deciding) & (deciding > 0)), "a voltage above 0")
    setpoints: dict[float, float] = {}
    for units in (off, on, _dc_terminals(case)):
        setpoints.update(zip(units["GEN_BUS"], units["VG"], strict=True))
    return setpoints


def _in_order_of_their_buses(units: pd.DataFrame, gen: pd.DataFrame) -> pd.DataFrame:
    """Sort units on different buses by where each bus first appears in the gen matrix."""
    rank = {number: position for position, number in enumerate(gen["GEN_BUS"].unique())}
    return units.sort_values("GEN_BUS", key=lambda numbers: numbers.map(rank))


def _stand_in_slack(case: MatpowerCase, gens: pd.DataFrame) -> int | None:
    """Return the row of the generator that MATPOWER makes the slack if no reference bus has one that is on."""
    bus, with_live_gen = case.bus, case.gen["GEN_BUS"][case.gen["in_service"]]
    is_terminal = bus["BUS_I"].isin(_dc_terminals(case)["GEN_BUS"])
    holding = bus[is_terminal | bus["BUS_I"].isin(with_live_gen) & (bus["BUS_TYPE"] != PQ)]
    references = holding[holding["BUS_TYPE"] == REF]
    slack_buses = (references if len(references) else holding.head(1))["BUS_I"]
    for number in slack_buses[~slack_buses.isin(with_live_gen)]:
        raise UnsupportedError(
            f"Bus {number:.0f} is the slack, and only a DC line feeds it. Make a bus with a generator the reference."
        )
    if len(references) or holding.empty:
        return None
    return int(gens.index[gens["in_service"] & gens["GEN_BUS"].isin(slack_buses)].min())


def _limit(cells: "pd.Series[Any]") -> Floats:
    """pandapower takes NaN for no limit, and fails on an infinite one."""
    return cells.where(np.isfinite(cells)).to_numpy(float)


def _shared_columns(units: pd.DataFrame) -> dict[str, Any]:
    return {
        "in_service": units["in_service"].to_numpy(),
        **{column: _limit(units[source]) for column, source in _LIMITS.items()},
        MATPOWER_ROW: units.index.to_numpy(),
    }


def _add_ext_grids(net: Net, case: MatpowerCase, slacks: pd.DataFrame, setpoints: dict[float, float]) -> None:
    bus = case.bus
    refuse("bus", bus["VA"], bus["BUS_I"].isin(slacks["GEN_BUS"]) & ~np.isfinite(bus["VA"]), "a finite number")
    angles_degree = case.at_buses(slacks["GEN_BUS"], "VA").tolist()
    columns = _shared_columns(slacks)
    for position, index in enumerate(bus_indices(slacks["GEN_BUS"])):
        cells = {column: values[position] for column, values in columns.items()}
        pp.create_ext_grid(net, index, vm_pu=setpoints[index + 1], va_degree=angles_degree[position], **cells)


def _add_gens(net: Net, gens: pd.DataFrame, setpoints: dict[float, float], slack_row: int | None) -> None:
    pp.create_gens(
        net,
        bus_indices(gens["GEN_BUS"]),
        p_mw=gens["PG"].to_numpy(),
        vm_pu=gens["GEN_BUS"].map(setpoints).to_numpy(float),
        sn_mva=gens["MBASE"].to_numpy(),
        slack=gens.index.isin([slack_row]),
        controllable=True,
        **_shared_columns(gens),
    )


def _add_sgens(net: Net, sgens: pd.DataFrame, indices: list[int]) -> None:
    pp.create_sgens(
        net,
        bus_indices(sgens["GEN_BUS"]),
        index=indices,
        p_mw=sgens["PG"].to_numpy(),
        q_mvar=sgens["QG"].to_numpy(),
        sn_mva=sgens["MBASE"].to_numpy(),
        type="",
        controllable=True,
        **_shared_columns(sgens),
    )


def _add_dclines(net: Net, case: MatpowerCase, setpoints: dict[float, float]) -> None:
    dcline = case.dcline
    refuse("dcline", dcline["LOSS1"], dcline["LOSS1"] >= 1, "a share of the flow, below 1")
    refuse("dcline", dcline["LOSS0"], dcline["in_service"] & (dcline["LOSS0"] < 0), "0 or more")
    for row, line in dcline.replace([np.inf, -np.inf], np.nan).iterrows():
        from_bus, to_bus = bus_indices(line[["F_BUS", "T_BUS"]])
        pp.create_dcline(
            net,
            from_bus,
            to_bus,
            **_flow_and_losses(line),
            vm_from_pu=setpoints.get(line["F_BUS"], line["VF"]),
            vm_to_pu=setpoints.get(line["T_BUS"], line["VT"]),
            min_q_from_mvar=line["QMINF"],
            max_q_from_mvar=line["QMAXF"],
            min_q_to_mvar=line["QMINT"],
            max_q_to_mvar=line["QMAXT"],
            in_service=line["in_service"],
            **{MATPOWER_ROW: row},
        )


def _flow_and_losses(line: "pd.Series[Any]") -> dict[str, float]:
    """MATPOWER's line takes PF at its from end and gives PT = PF - LOSS0 - LOSS1 PF, whichever way the power flows.

    pandapower's p_mw is the power at the sending end, so a line that runs backwards has this solved for PF.
    """
    passed_share = 1 - line["LOSS1"]
    if line["PF"] > 0:
        p_mw, loss_mw, loss_share, max_p_mw = line["PF"], line["LOSS0"], line["LOSS1"], line["PMAX"]
    else:
        p_mw = line["PF"] * passed_share - line["LOSS0"]
        loss_mw, loss_share = line["LOSS0"] / passed_share, 1 - 1 / passed_share
        max_p_mw = np.maximum(-line["PMIN"], 0.0) * passed_share + line["LOSS0"]
    return {"p_mw": p_mw, "loss_mw": loss_mw, "loss_percent": 100 * loss_share, "max_p_mw": max_p_mw}
