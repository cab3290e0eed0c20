"""The equipment that the converter leaves out or changes."""

import networkx as nx
import numpy as np
import pandapower as pp
import pandas as pd

from affineflow.errors import InputError
from affineflow.grid.adapter import Net
from affineflow.studies.files.networks.cgmes.model import PASSIVE, CimModel
from affineflow.studies.files.networks.converted import named, note_on

#: The converter's column for an element's id in the files.
ORIGIN = "origin_id"
_HVDC = ("VsConverter", "CsConverter")
#: These become sgens with the P and Q of the SSH profile.
INJECTIONS = ("PowerElectronicsConnection", "AsynchronousMachine", *_HVDC)
_UNIT_TYPES = {
    "PowerElectronicsWindUnit": "WP",
    "PhotoVoltaicUnit": "PV",
    "BatteryUnit": "Battery",
    "WindGeneratingUnit": "WP",
}
# Nominal voltages that are this close, such as 380 and 400 kV, are two names of one level.
_SAME_LEVEL = 1.15
# Exports write "no limit" as the largest float, which overflows in runpp.
_UNLIMITED_MVAR = 1e8
_BRANCHES = {"line": ("l", ("from", "to")), "trafo": ("t", ("hv", "lv")), "trafo3w": ("t3", ("hv", "mv", "lv"))}


def buses_of(net: Net, model: CimModel, terminals: "pd.Series[str]") -> "pd.Series[float]":
    """Return each terminal's bus, or NaN. Where the converter has fused nodes, the topological node tells it."""
    buses = pd.Series(net.bus.index, net.bus[ORIGIN]).groupby(level=0).first()
    nodes = terminals.map(model.terminals["node"])
    return nodes.map(buses).fillna(model.text("TopologicalNode", nodes).map(buses)).astype(float)


def complete(net: Net, model: CimModel) -> list[str]:
    """Restore what can be restored, refuse a model with other equipment in service, and tell of the rest."""
    _add_injections(net, model)
    _add_equivalent_shunts(net, model)
    _refuse_the_rest(net, model)
    _plain_types(net)
    notes = _unify_levels(net, model)
    _restore_impedances(net, model)
    _open_ends(net, model)
    notes += _check_tap_tables(net)
    responses = model.text("LoadResponse", net.load[ORIGIN])
    shares = [f"{power}{share}" for power in "pq" for share in ("ConstantImpedance", "ConstantCurrent")]
    depends = sum(
        model.numbers(x, responses).fillna(0).abs() for x in (*shares, "pVoltageExponent", "qVoltageExponent")
    )
    return notes + note_on(net.load["name"][depends > 0], "These loads depend on voltage, but are read as constant")


def _single_terminals(net: Net, model: CimModel, kinds: tuple[str, ...]) -> pd.DataFrame:
    """Return the first terminal of each object of these classes, with its `bus`, by the object's id."""
    terminals = model.terminals[model.terminals["equipment"].map(model.kinds).isin(kinds)]
    terminals = terminals.assign(bus=buses_of(net, model, terminals.index.to_series()).astype(int))
    return terminals.drop_duplicates("equipment").set_index("equipment")


def _add_injections(net: Net, model: CimModel) -> None:
    """Add units behind power electronics, induction machines, and the ends of HVDC links."""
    found = _single_terminals(net, model, INJECTIONS)
    found = found[~found.index.isin(net.sgen[ORIGIN])]
    if found.empty:
        return
    ids = found.index
    units = model.text("PowerElectronicsUnit", ids).fillna(model.text("GeneratingUnit", ids))
    is_hvdc = model.kinds[ids].isin(_HVDC)
    added = pp.create_sgens(
        net,
        found["bus"].to_numpy(),
        p_mw=-model.numbers("p", ids).to_numpy(),
        q_mvar=-model.numbers("q", ids).to_numpy(),
        sn_mva=model.numbers("ratedS", ids).to_numpy(),
        name=model.names(ids),
        in_service=found["live"].to_numpy(),
    )
    net.sgen.loc[added, "type"] = units.map(model.kinds).map(_UNIT_TYPES).mask(is_hvdc, "HVDC").to_numpy()
    net.sgen.loc[added, "max_p_mw"] = model.numbers("maxP", units).to_numpy()
    net.sgen.loc[added, ORIGIN] = ids


def _add_equivalent_shunts(net: Net, model: CimModel) -> None:
    found = _single_terminals(net, model, ("EquivalentShunt",))
    g_s, b_s = (model.numbers(part, found.index).fillna(0.0) for part in "gb")
    for origin, name in zip(found.index, model.names(found.index), strict=True):
        bus, is_live = found["bus"][origin], found["live"][origin]
        squared_kv = net.bus.at[bus, "vn_kv"] ** 2
        q_mvar, p_mw = -b_s[origin] * squared_kv, g_s[origin] * squared_kv
        pp.create_shunt(net, bus, q_mvar, p_mw, name=name, in_service=is_live, **{ORIGIN: origin})


def _refuse_the_rest(net: Net, model: CimModel) -> None:
    known = pd.concat([table[ORIGIN] for table in net.values() if isinstance(table, pd.DataFrame) and ORIGIN in table])
    live = model.terminals["equipment"][model.terminals["live"]]
    kinds = model.kinds.reindex(live[~live.isin(known)].unique()).dropna()
    for kind, lost in kinds[~kinds.isin(PASSIVE)].groupby(kinds):
        raise InputError(
            f"pandapower's converter leaves out the {kind} {named(model.names(lost.index))}, and the power flow would "
            "be another network's. Check its terminals, or replace it in the export by an equivalent."
        )


def _plain_types(net: Net) -> None:
    """The converter leaves gaps in flags and endless limits, on which runpp fails."""
    for name, table in net.items():
        if isinstance(table, pd.DataFrame) and ORIGIN in table:
            for column in table.columns.intersection(["reactive_capability_curve", "controllable", "current_source"]):
                table[column] = table[column].isin([True])
            for column in table.columns.intersection(["min_q_mvar", "max_q_mvar", "min_p_mw", "max_p_mw"]):
                table[column] = table[column].astype(float).where(lambda limit: limit.abs() < _UNLIMITED_MVAR)
            if name in ("gen", "ext_grid"):
                # The converter fills in the rank as a slack, which is no weight.
                table["slack_weight"] = np.where(table.get("slack", True), 1.0, 0.0)


def _unify_levels(net: Net, model: CimModel) -> list[str]:
    """To pandapower, a line or a switch from a bus of 380 kV to one of 400 kV would be a transformer."""
    ends = [net[x][["from_bus", "to_bus"]].to_numpy(int) for x in ("line", "impedance")]
    pairs = np.concatenate([*ends, net.switch[["bus", "element"]].to_numpy(int)])
    old_kv = net.bus["vn_kv"].astype(float)
    pair_kv = old_kv.loc[pairs.ravel()].to_numpy().reshape(-1, 2)
    is_far = pair_kv.max(axis=1) > _SAME_LEVEL * pair_kv.min(axis=1)
    names = pd.concat([net[x]["name"] for x in ("line", "impedance", "switch")])
    carries = np.concatenate([net.line["in_service"], net.impedance["in_service"], net.switch["closed"]]).astype(bool)
    if (is_far & carries).any():
        raise InputError(
            f"The lines or switches {named(names[is_far & carries])} join buses whose nominal voltages differ by more "
            f"than {_SAME_LEVEL - 1:.0%}, which pandapower cannot model. Correct the base voltages, or export these "
            "branches as transformers."
        )
    new_kv = old_kv.copy()
    for level in nx.connected_components(nx.Graph(pairs[~is_far].tolist())):
        if (known := old_kv[list(level)].dropna()).size:
            new_kv[list(level)] = known.mode().max()
    net.bus["vn_kv"] = new_kv
    for element in ("gen", "ext_grid", "xward"):
        net[element]["vm_pu"] *= net[element]["bus"].map((old_kv / new_kv).fillna(1.0))
    changed = net.bus["name"][old_kv.notna() & (new_kv != old_kv)]
    return note_on(changed, "These buses take the nominal voltage of the buses that lines join them to")


def _open_ends(net: Net, model: CimModel) -> None:
    """The converter takes a branch out of service if any end is open. Its other ends still carry current."""
    for element, (kind, sides) in _BRANCHES.items():
        table = net[element]
        live = pd.DataFrame(
            {side: table[f"terminal_{side}"].map(model.terminals["live"]) for side in sides}, dtype=bool
        )
        table["in_service"] = live.any(axis="columns")
        for side in sides:
            opened = table[table["in_service"] & ~live[side]]
            if len(opened):
                buses, names = opened[f"{side}_bus"].to_numpy(), opened["name"].to_numpy()
                pp.create_switches(net, buses, opened.index.to_numpy(), kind, closed=False, name=names)


def _check_tap_tables(net: Net) -> list[str]:
    """At a position that its table lacks, runpp would give a transformer no ratio or no impedance."""
    points = net.get("trafo_characteristic_table", pd.DataFrame(columns=["id_characteristic", "step"]))
    known = set(zip(points["id_characteristic"], points["step"], strict=True))
    names = []
    for table in (net.trafo, net.trafo3w):
        for index in table.index[table["tap_dependency_table"].isin([True])]:
            if (table.at[index, "id_characteristic_table"], table.at[index, "tap_pos"]) not in known:
                table.at[index, "tap_dependency_table"] = False
                names.append(table.at[index, "name"])
    return note_on(names, "The tap table lacks the present position, so the plain steps are used, at")


def _restore_impedances(net: Net, model: CimModel) -> None:
    """The converter drops the signs of a line's values, and puts an impedance on another base than its bus's."""
    columns = {"r": "r_ohm_per_km", "x": "x_ohm_per_km", "bch": "c_nf_per_km", "gch": "g_us_per_km"}
    for attribute, column in columns.items():
        net.line[column] *= np.where(model.numbers(attribute, net.line[ORIGIN]) < 0, -1.0, 1.0)
    impedance = net.impedance
    base_ohm = impedance["from_bus"].map(net.bus["vn_kv"]) ** 2 / impedance["sn_mva"]
    for part in "rx":
        forward_ohm = model.numbers(part, impedance[ORIGIN])
        impedance[f"{part}ft_pu"] = forward_ohm / base_ohm
        impedance[f"{part}tf_pu"] = model.numbers(f"{part}21", impedance[ORIGIN]).fillna(forward_ohm) / base_ohm
