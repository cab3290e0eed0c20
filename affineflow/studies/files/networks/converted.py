"""What the nets from pandapower's CGMES and UCTE converters both need: a slack, tap control and notes."""

import logging
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

import networkx as nx
import numpy as np
import pandas as pd
from pandapower import topology
from pandapower.control import DiscreteTapControl

from affineflow.errors import InputError
from affineflow.grid.adapter import Net

_NAMES_SHOWN = 5
_LOG_CHARACTERS = 200
# A band narrower than a step could hold no position.
_BAND_IN_STEPS = 1.2


def named(names: Iterable[object]) -> str:
    """Return the first few names, and the number of the others."""
    every = list(dict.fromkeys(map(str, names)))
    more = f" and {len(every) - _NAMES_SHOWN:,} more" if len(every) > _NAMES_SHOWN else ""
    return ", ".join(repr(name[:60]) for name in every[:_NAMES_SHOWN]) + more


def note_on(names: Iterable[object], statement: str) -> list[str]:
    """Return a note on some elements, or none if there are none."""
    shown = named(names)
    return [f"{statement}: {shown}."] if shown else []


@contextmanager
def converter_log(notes: list[str]) -> Iterator[None]:
    """Add to the notes what a converter only logs. Its loggers are named after its classes, so listen at the root."""
    messages: list[str] = []

    class Listener(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            if "converter" in record.pathname:
                messages.append(record.getMessage().partition("\n")[0][:_LOG_CHARACTERS])

    listener = Listener(logging.WARNING)
    logging.root.addHandler(listener)
    try:
        yield
    finally:
        logging.root.removeHandler(listener)
    distinct = list(dict.fromkeys(messages))
    notes += [f"pandapower's converter says: {message}" for message in distinct[:_NAMES_SHOWN]]
    if len(distinct) > _NAMES_SHOWN:
        notes.append(f"pandapower's converter logs {len(distinct) - _NAMES_SHOWN:,} more warnings.")


def nodes_of(net: Net) -> "pd.Series[int]":
    """Return a number for each bus, which is the same for buses that closed switches join."""
    nodes: pd.Series[int] = net.bus.index.to_series()
    closed = net.switch[net.switch["closed"] & (net.switch["et"] == "b")]
    for buses in nx.connected_components(nx.Graph(closed[["bus", "element"]].to_numpy(int).tolist())):
        nodes[list(buses)] = min(buses)
    return nodes


def settle_setpoints(net: Net) -> list[str]:
    """runpp refuses units that hold one node at different voltages, so give them their mean."""
    nodes, names = nodes_of(net), []
    units = pd.concat([table[["bus", "vm_pu"]][table["in_service"]] for table in (net.gen, net.ext_grid)])
    by_node = units["vm_pu"].astype(float).groupby(units["bus"].map(nodes).to_numpy())
    mean_pu = by_node.mean()[by_node.nunique() > 1]
    for table in (net.gen, net.ext_grid):
        shared_pu = table["bus"].map(nodes).map(mean_pu)[table["in_service"]].dropna()
        table.loc[shared_pu.index, "vm_pu"] = shared_pu
        names += list(table["name"][shared_pu.index])
    return note_on(names, "These units hold one node at different voltages, and take the mean")


def settle_slacks(net: Net, preferred_buses: Iterable[int] = ()) -> list[str]:
    """Give a slack to each island that has none: a gen at a preferred bus, or else the largest."""
    gens, grids = (net[element][net[element]["in_service"]] for element in ("gen", "ext_grid"))
    slacks = pd.concat([gens[["name", "bus"]][gens["slack"]], grids[["name", "bus"]]])
    size_mw = np.fmax(gens["p_mw"].abs(), gens.get("max_p_mw", np.nan)).astype(float)
    ranked = gens.assign(preferred=gens["bus"].isin(list(preferred_buses)), size_mw=size_mw)
    ranked = ranked.sort_values(["preferred", "size_mw"], ascending=False, kind="stable")
    islands = nx.connected_components(topology.create_nxgraph(net, include_dclines=False))
    island_of = pd.Series({bus: number for number, buses in enumerate(islands) for bus in buses})

    held = slacks["bus"].map(island_of)
    chosen = ranked[~ranked["bus"].map(island_of).isin(held) & ~ranked["bus"].map(island_of).duplicated()]
    net.gen.loc[chosen.index, "slack"] = True
    supplied = island_of.index[island_of.isin([*held, *chosen["bus"].map(island_of)])]
    if supplied.empty:
        raise InputError("Nothing in it holds a voltage, so no generator or external network can be the slack.")
    cut_off = [
        name
        for table in (net.load, net.sgen)
        for name in table["name"][table["in_service"] & (table["p_mw"] != 0) & ~table["bus"].isin(supplied)]
    ]
    return [
        *note_on(chosen["name"], "An island without a slack gets one, which takes up its imbalance"),
        *note_on(slacks["name"][held.duplicated(keep=False).to_numpy()], "These slacks share an island"),
        *note_on(cut_off, "These loads and generators are cut off from every slack, and do not count"),
    ]


def add_tap_control(net: Net, element: str, index: int, side: str, target_kv: float, band_kv: float = 0.0) -> None:
    """Let a tap changer hold the voltage at one of its own buses, in a band of this whole width."""
    vn_kv = net.bus.at[net[element].at[index, f"{side}_bus"], "vn_kv"]
    step_pu = np.nan_to_num(abs(net[element].at[index, "tap_step_percent"]) / 100) * target_kv / vn_kv
    half_pu = max(band_kv / vn_kv, _BAND_IN_STEPS * step_pu) / 2
    lower, upper = float(target_kv / vn_kv - half_pu), float(target_kv / vn_kv + half_pu)
    DiscreteTapControl(net, int(index), lower, upper, side=side, element=element)


def tap_control_notes(net: Net) -> list[str]:
    names = [net[control.element].at[control.element_index, "name"] for control in net.controller["object"]]
    return note_on(names, "These transformers regulate a voltage, but their taps move only with run_control")


def limit_notes(net: Net) -> list[str]:
    unrated = [
        name
        for table in (net.line, net.trafo, net.trafo3w)
        for name in table["name"][table["in_service"] & table["max_loading_percent"].isna()]
    ]
    return note_on(unrated, "These branches have no rating, so the file sets no limit on their loading")
