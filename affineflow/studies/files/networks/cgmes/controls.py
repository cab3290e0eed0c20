"""A model's regulating controls: those that the net follows, and notes on the others."""

import pandapower as pp
import pandas as pd

from affineflow.grid.adapter import Net
from affineflow.studies.files.networks import converted
from affineflow.studies.files.networks.cgmes.equipment import ORIGIN, buses_of
from affineflow.studies.files.networks.cgmes.model import CimModel
from affineflow.studies.files.networks.cgmes.taps import CHANGERS
from affineflow.studies.files.networks.converted import note_on


def apply(net: Net, model: CimModel, state: pd.DataFrame) -> list[str]:
    """`state` has the voltages of the files' own solution."""
    nodes = converted.nodes_of(net)
    notes = _regulate_hvdc(net, model) + _hold_voltages(net, model, nodes, state)
    return notes + _control_taps(net, model, nodes) + _fixed(net, model)


def _regulate_hvdc(net: Net, model: CimModel) -> list[str]:
    """Make a gen of each HVDC converter that holds a voltage, and tell of the others."""
    links = net.sgen[(net.sgen["type"] == "HVDC") & net.sgen["in_service"]]
    held = buses_of(net, model, model.text("PccTerminal", links[ORIGIN])).fillna(links["bus"])
    vm_pu = model.numbers("targetUpcc", links[ORIGIN]) / held.map(net.bus["vn_kv"])
    holds = (model.text("qPccControl", links[ORIGIN]) == "voltagePcc") & (vm_pu > 0)
    for index, link in links[holds].iterrows():
        pp.create_gen(
            net, link["bus"], link["p_mw"], vm_pu[index], name=link["name"], type="HVDC", **{ORIGIN: link[ORIGIN]}
        )
    net.sgen = net.sgen.drop(links.index[holds])
    return [
        *note_on(links["name"][holds], "These HVDC converters are gens with a fixed P, and no limit on their Q"),
        *note_on(links["name"][~holds], "These HVDC converters are sgens with a fixed P and Q"),
    ]


def _hold_voltages(net: Net, model: CimModel, nodes: "pd.Series[int]", state: pd.DataFrame) -> list[str]:
    """A gen holds its own bus. The converter would give it the per-unit target of a bus elsewhere."""
    solved, unsolved = [], []
    for table in (net.gen, net.ext_grid):
        terminals = model.text("Terminal", model.text("RegulatingControl", table[ORIGIN]))
        held = buses_of(net, model, terminals.fillna(model.text("PccTerminal", table[ORIGIN]))).map(nodes)
        is_remote = held.notna() & (held != table["bus"].map(nodes)) & table["in_service"]
        own_pu = table["bus"].map(state["vm_pu"])
        table["vm_pu"] = table["vm_pu"].mask(is_remote & own_pu.notna(), own_pu)
        solved += list(table["name"][is_remote & own_pu.notna()])
        unsolved += list(table["name"][is_remote & own_pu.isna()])
    statement = "These generators regulate another bus, but here hold their own at"
    return [
        *note_on(solved, f"{statement} its voltage in the SV profile"),
        *note_on(unsolved, f"{statement} that bus's target in per unit"),
    ]


def _control_taps(net: Net, model: CimModel, nodes: "pd.Series[int]") -> list[str]:
    """The converter's own controllers take the voltage limits for their band, and ignore the target."""
    followed = []
    for element, sides in (("trafo", ("lv", "hv")), ("trafo3w", ("lv", "mv", "hv"))):
        table = net[element]
        changers = table["tapchanger_id"]
        controls = model.text("TapChangerControl", changers)
        target_kv, band_kv = (model.numbers(x, controls).fillna(0.0) for x in ("targetValue", "targetDeadband"))
        held = buses_of(net, model, model.text("Terminal", controls)).map(nodes)
        holds_voltage = (model.text("mode", controls) == "voltage") & (target_kv > 0)
        regulates = model.regulates(changers, "TapChangerControl") & holds_voltage
        for index in table.index[regulates & table["in_service"] & (table["tapchanger_class"] == "RatioTapChanger")]:
            for side in [side for side in sides if nodes[table.at[index, f"{side}_bus"]] == held[index]][:1]:
                converted.add_tap_control(net, element, index, side, target_kv[index], band_kv[index])
                followed.append(changers[index])

    changers = model.ids(*CHANGERS).to_series()
    trafos = model.trafos_of(changers)
    is_fixed = model.regulates(changers, "TapChangerControl") & ~changers.isin(followed)
    return [
        *converted.tap_control_notes(net),
        *note_on(model.names(trafos[is_fixed]), "The taps stay fixed where they regulate a flow or a distant bus, at"),
    ]


def _fixed(net: Net, model: CimModel) -> list[str]:
    names = []
    for table in (net.shunt, net.sgen):
        mode = model.text("mode", model.text("RegulatingControl", table[ORIGIN]))
        regulates = model.regulates(table[ORIGIN], "RegulatingControl") & (mode == "voltage")
        names += list(table["name"][regulates & table["in_service"]])
    return note_on(names, "These compensators and converters keep their setting, and do not regulate a voltage")
