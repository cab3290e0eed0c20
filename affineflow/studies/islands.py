"""The buses that an outage cuts off from every slack."""

from collections.abc import Callable, Set
from typing import Any, NamedTuple

import networkx as nx
import numpy as np
from pandapower import topology

from affineflow.grid.cells import column_or
from affineflow.grid.pandapower_run import Net
from affineflow.grid.placement import placements
from affineflow.plants import PvPlant

Outage = tuple[str, int]

_POWERS: dict[str, Callable[[Any], Any]] = {
    **dict.fromkeys(["load", "sgen", "gen"], lambda x: x.p_mw),
    **dict.fromkeys(["ward", "xward"], lambda x: x.ps_mw + x.pz_mw),
    **dict.fromkeys(["asymmetric_load", "asymmetric_sgen"], lambda x: x.p_a_mw + x.p_b_mw + x.p_c_mw),
    "motor": lambda x: x.pn_mech_mw * x.loading_percent / x.efficiency_percent,
}


def circuits(net: Net, outage: Outage) -> int:
    """Return how many parallel lines or transformers the element stands for. An outage takes one of them."""
    return int(net[outage[0]].at[outage[1], "parallel"]) if outage[0] in ("line", "trafo") else 1


class Islands:
    def __init__(self, net: Net) -> None:
        # A DC line carries power, but gives the far side no slack.
        self._graph = topology.create_nxgraph(net, respect_switches=True, include_dclines=False)
        slacks = {"ext_grid": net.ext_grid, "gen": net.gen[net.gen["slack"].astype(bool)]}
        self._slacks = {
            (element, index): bus
            for element, table in slacks.items()
            for index, bus in table["bus"][table["in_service"].astype(bool)].items()
            if bus in self._graph
        }
        self._edges: dict[Outage, list[tuple[Any, Any, Outage]]] = {}
        for edge in self._graph.edges(keys=True):
            self._edges.setdefault(edge[2], []).append(edge)
        self.supplied = self._reached(None)

    def _reached(self, outage: Outage | None) -> set[int]:
        reached: set[int] = set()
        for slack, bus in self._slacks.items():
            if slack != outage and bus not in reached:
                reached |= nx.node_connected_component(self._graph, bus)
        return reached

    def cut_off(self, outage: Outage) -> Set[int]:
        edges = self._edges.get(outage, [])
        self._graph.remove_edges_from(edges)
        try:
            if outage not in self._slacks and all(nx.has_path(self._graph, *edge[:2]) for edge in edges):
                return set()
            return self.supplied - self._reached(outage)
        finally:
            self._graph.add_edges_from(edges)


def unsupplied_buses(net: Net) -> set[int]:
    return set(net.bus.index) - Islands(net).supplied


class Lost(NamedTuple):
    """What an outage takes away, at its forecast value. Generation includes the wind and an element that trips."""

    islanded_buses: int
    lost_load_mw: float
    lost_wind_mw: float
    lost_wind_mw_max: float
    lost_generation_mw: float

    def __str__(self) -> str:
        buses = "1 bus" if self.islanded_buses == 1 else f"{self.islanded_buses} buses"
        return f"It cuts off {buses}, {self.lost_load_mw:.4g} MW of load and {self.lost_wind_mw:.4g} MW of wind."


class Supply:
    def __init__(self, net: Net) -> None:
        self._net, self._islands = net, Islands(net)
        wind = {x.sgen: x.power.interval[1] for x in placements(net).values() if not isinstance(x.plant, PvPlant)}
        self._powers: dict[Outage, list[float]] = {}
        self._at_bus: dict[int, list[Outage]] = {}
        for element, power_of in _POWERS.items():
            table = net[element]
            table = table[table["in_service"].astype(bool) & table["bus"].isin(self._islands.supplied)]
            cells = table.index, table["bus"], power_of(table), column_or(table, "scaling", 1.0)
            for index, bus, p_mw, scaling in zip(*cells, strict=True):
                feeds, is_wind = element.endswith("gen"), element == "sgen" and index in wind
                powers = p_mw * (not feeds), p_mw * is_wind, wind[index] if is_wind else 0.0, p_mw * feeds
                self._powers[element, index] = [scaling * power for power in powers]
                self._at_bus.setdefault(bus, []).append((element, index))

    def lost(self, outage: Outage) -> Lost:
        buses = self._islands.cut_off(outage) if circuits(self._net, outage) == 1 else set()
        gone = {outage, *(element for bus in buses for element in self._at_bus.get(bus, ()))} & self._powers.keys()
        return Lost(len(buses), *np.sum([[0.0] * 4, *(self._powers[x] for x in sorted(gone))], axis=0).tolist())
