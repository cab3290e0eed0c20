"""A model's regulating controls: those that the net follows, and notes on the others."""

import pandas as pd

from affineflow.grid.adapter import Net
from affineflow.studies.files.networks import converted
from affineflow.studies.files.networks.cgmes.equipment import ORIGIN, buses_of
from affineflow.studies.files.networks.cgmes.model import CimModel
from affineflow.studies.files.networks.converted import note_on

_PHASE_CHANGERS = tuple(f"PhaseTapChanger{kind}" for kind in ("Linear", "Symmetrical", "Asymmetrical", "Tabular"))


def apply(net: Net, model: CimModel, state: pd.DataFrame) -> list[str]:
    """`state` has the voltages of the files' own solution."""
    nodes = converted.nodes_of(net)
    return [*_hold_voltages(net, model, nodes, state), *_control_taps(net, model, nodes), *_fixed(net, model)]


def _is_on(model: CimModel, ids: "pd.Series[str]", controls: "pd.Series[str]") -> "pd.Series[bool]":
    return model.flags("controlEnabled", ids, True) & model.flags("enabled", controls)


def _hold_voltages(net: Net, model: CimModel, nodes: "pd.Series[int]", state: pd.DataFrame) -> list[str]:
    """A gen holds its own bus. The converter would give it the per-unit target of a bus elsewhere."""
    solved, unsolved = [], []
    for table in (net.gen, net.ext_grid):
        terminals = model.text("Terminal", model.text("RegulatingControl", table[ORIGIN]))
        held = buses_of(net, model, terminals).map(nodes)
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
    followed, kept = [], []
    for element, sides in (("trafo", ("lv", "hv")), ("trafo3w", ("lv", "mv", "hv"))):
        table = net[element]
        changers = table["tapchanger_id"]
        kept += [*changers, *table.get("tapchanger2_id", ())]
        controls = model.text("TapChangerControl", changers)
        target_kv, band_kv = (model.numbers(x, controls).fillna(0.0) for x in ("targetValue", "targetDeadband"))
        held = buses_of(net, model, model.text("Terminal", controls)).map(nodes)
        regulates = _is_on(model, changers, controls) & (model.text("mode", controls) == "voltage") & (target_kv > 0)
        for index in table.index[regulates & table["in_service"] & (table["tapchanger_class"] == "RatioTapChanger")]:
            for side in [side for side in sides if nodes[table.at[index, f"{side}_bus"]] == held[index]][:1]:
                converted.add_tap_control(net, element, index, side, target_kv[index], band_kv[index])
                followed.append(changers[index])

    changers = model.ids("RatioTapChanger", *_PHASE_CHANGERS).to_series()
    trafos = model.text("PowerTransformer", model.text("TransformerEnd", changers))
    is_lost = ~changers.isin(kept) & (model.numbers("step", changers) != model.numbers("neutralStep", changers))
    is_fixed = _is_on(model, changers, model.text("TapChangerControl", changers)) & ~changers.isin(followed)
    return [
        *converted.tap_control_notes(net),
        *note_on(model.names(trafos[is_fixed]), "The taps stay fixed where they regulate a flow or a distant bus, at"),
        *note_on(
            model.names(trafos[is_lost]),
            "The converter drops a further tap changer that is not at neutral, so the flows are wrong at",
        ),
    ]


def _fixed(net: Net, model: CimModel) -> list[str]:
    names = []
    for table in (net.shunt, net.sgen):
        controls = model.text("RegulatingControl", table[ORIGIN])
        regulates = _is_on(model, table[ORIGIN], controls) & (model.text("mode", controls) == "voltage")
        names += list(table["name"][regulates & table["in_service"]])
    return note_on(names, "These compensators and converters keep their setting, and do not regulate a voltage")
