"""The buses that an outage cuts off from every slack."""

from collections import Counter
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order, depth_first_order

from affineflow.arrays import Indices, Mask
from affineflow.grid.adapter import Net, Outage
from affineflow.studies.outages import BRANCHES, open_ends, parallel_circuits


class Islands:
    """A graph of the buses, the star points of the trafo3ws, and a root to which each slack is an edge."""

    def __init__(self, net: Net) -> None:
        self._net, self._buses, self._root = net, net.bus.index.to_numpy(), len(net.bus) + len(net.trafo3w)
        self._parts: list[tuple[str, Indices, Indices]] = []  # a kind, its edges' elements, and their two nodes
        self._is_live = np.r_[net.bus["in_service"].to_numpy(bool), np.ones(len(net.trafo3w) + 1, bool), False]
        opened = open_ends(net)
        # A DC line carries power, but gives the far side no slack.
        for element in (x for x in BRANCHES if x != "dcline" and len(net[x])):
            table, (columns, switch_kind) = net[element], BRANCHES[element]
            ends = [self._nodes(table[column].to_numpy()) for column in columns]
            for kind, index, bus in opened:
                if kind == switch_kind and index in table.index:
                    row, node = table.index.get_loc(index), net.bus.index.get_loc(bus)
                    for end in ends:
                        end[row] = -1 if end[row] == node else end[row]
            star = len(net.bus) + np.arange(len(table))
            for pair in [(end, star) for end in ends] if element == "trafo3w" else [(ends[0], ends[1])]:
                self._add(element, table["in_service"].to_numpy(bool), *pair)
        is_coupler = (net.switch["et"].to_numpy() == "b") & net.switch["closed"].to_numpy(bool)
        self._add("switch", is_coupler, *(self._nodes(net.switch[x].to_numpy()) for x in ("bus", "element")))
        for element, is_slack in (("ext_grid", True), ("gen", net.gen["slack"].to_numpy(bool))):
            nodes = self._nodes(net[element]["bus"].to_numpy())
            is_slack = is_slack & net[element]["in_service"].to_numpy(bool)
            self._add(element, is_slack, nodes, np.full(len(nodes), self._root))
        self._ends = np.concatenate([ends for _, _, ends in self._parts])
        self._is_supplied = self._reached(self._ends)
        self.supplied = set(self._labels(np.flatnonzero(self._is_supplied)))

    def _nodes(self, buses: Indices) -> Indices:
        return np.asarray(self._net.bus.index.get_indexer(buses))

    def _labels(self, nodes: Indices) -> list[int]:
        return sorted(self._buses[nodes[nodes < len(self._buses)]].tolist())

    def _add(self, element: str, is_closed: Mask, first: Indices, second: Indices) -> None:
        kept = is_closed & self._is_live[first] & self._is_live[second]
        self._parts.append((element, self._net[element].index.to_numpy()[kept], np.c_[first, second][kept]))

    def _graph(self, ends: Indices) -> sparse.csr_array:
        return sparse.csr_array((np.ones(len(ends)), tuple(ends.T.astype(np.int32))), shape=(self._root + 1,) * 2)

    def _reached(self, ends: Indices) -> Mask:
        is_reached = np.zeros(self._root + 1, bool)
        is_reached[breadth_first_order(self._graph(ends), self._root, directed=False)[0]] = True
        return is_reached

    @cached_property
    def _edges(self) -> dict[Outage, list[int]]:
        edges: dict[Outage, list[int]] = {}
        for edge, outage in enumerate((x, index) for x, indices, _ in self._parts for index in indices.tolist()):
            edges.setdefault(outage, []).append(edge)
        return edges

    @cached_property
    def _circuits(self) -> dict[Outage, int]:
        return parallel_circuits(self._net)

    @cached_property
    def _behind_bridges(self) -> dict[int, Indices]:
        """For each edge that is the only way to some nodes, those nodes."""
        order, parents = depth_first_order(self._graph(self._ends), self._root, directed=False)
        rank = np.zeros(self._root + 1, np.intp)
        rank[order] = np.arange(len(order))
        # In a depth-first tree, each edge leads from a node up to an ancestor, and a subtree is a run of `order`.
        edges = np.flatnonzero(self._is_supplied[self._ends[:, 0]])
        upper, lower = np.sort(rank[self._ends[edges]], axis=1).T
        leaving = (np.bincount(lower, minlength=len(order)) - np.bincount(upper, minlength=len(order))).tolist()
        size = [1] * len(order)
        for node, parent in reversed(list(enumerate(rank[parents[order[1:]]].tolist(), 1))):
            leaving[parent] += leaving[node]
            size[parent] += size[node]
        is_bridge = (np.array(leaving)[lower] == 1) & (parents[order[lower]] == order[upper])
        bridges = zip(edges[is_bridge].tolist(), lower[is_bridge].tolist(), strict=True)
        return {edge: order[top : top + size[top]].astype(np.intp) for edge, top in bridges}

    def cut_off(self, elements: Sequence[Outage]) -> list[int]:
        """Return the buses that are lost with these elements. Each mention takes one of an element's circuits."""
        gone = [outage for outage, count in Counter(elements).items() if count >= self._circuits.get(outage, 1)]
        edges = [edge for outage in gone for edge in self._edges.get(outage, ())]
        if len(edges) > 1:
            return self._labels(np.flatnonzero(self._is_supplied & ~self._reached(np.delete(self._ends, edges, 0))))
        return self._labels(self._behind_bridges[edges[0]]) if edges and edges[0] in self._behind_bridges else []


def unsupplied_buses(net: Net) -> set[int]:
    return set(net.bus.index) - Islands(net).supplied
