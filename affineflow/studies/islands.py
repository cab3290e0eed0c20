"""The buses that an outage cuts off from every slack."""

from collections.abc import Set
from typing import Any

import networkx as nx
from pandapower import topology

from affineflow.grid.adapter import Net, Outage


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
