"""The network drawn as a map, coloured by the widths of its ranges."""

import networkx as nx
import numpy as np
import pandas as pd
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from affineflow.arrays import Floats
from affineflow.grid import IntervalResult, wind_farms
from affineflow.grid.adapter import Net
from affineflow.grid.probability.distance import bus_positions
from affineflow.report.drawing import GREY, Panels, label, panels
from affineflow.report.grid import NAMED_BUSES, require_ranges

_ENDS = (
    ("line", "from_bus", "to_bus"),
    ("trafo", "hv_bus", "lv_bus"),
    ("trafo3w", "hv_bus", "mv_bus"),
    ("trafo3w", "hv_bus", "lv_bus"),
    ("impedance", "from_bus", "to_bus"),
    ("dcline", "from_bus", "to_bus"),
)
_PIVOTS, _NAMED_FARMS, _SMALL_NET = 30, 12, 150


def plot_network(net: Net, result: IntervalResult, *, ax: Panels = None) -> Figure:
    """Draw the net, with buses coloured by the width of their voltage range, and branches by that of their loading.

    Args:
        net: The pandapower network that was studied. Buses stand at their `geo` coordinates if all have them, and are
            laid out by their connections if not.
        result: Its verified interval power flow.
        ax: The matplotlib Axes to draw on. None makes a new figure.
    """
    require_ranges(result)
    branches = _branches(net, result)
    places = pd.DataFrame(_coordinates(net, branches), net.bus.index)
    figure, (axes,) = panels(ax, (9, 6.2))
    size = float(np.clip(9000 / len(places), 4, 130))
    segments = np.stack([places.loc[branches[end]].to_numpy() for end in ("start", "end")], axis=1)
    widths, many = branches["width"].to_numpy(float), len(places) > 500
    axes.add_collection(LineCollection(list(segments), colors="#cccccc", lw=0.5 if many else 1, rasterized=many))
    if len(rated := np.flatnonzero(widths >= 0)):
        rated = rated[np.argsort(widths[rated])]
        scale = Normalize(0, widths[rated[-1]] or 1.0)
        lines = LineCollection(list(segments[rated]), array=widths[rated], cmap="Oranges", norm=scale, rasterized=many)
        lines.set_linewidth((3.5 * np.asarray(scale(widths[rated]))).tolist())
        axes.add_collection(lines)
        axes.figure.colorbar(lines, ax=axes, shrink=0.7, label="Width of a branch's loading range (% points)")
    width = _widths(result, "bus", "vm_pu").sort_values(na_position="first")
    x, y = places.loc[width.index[width.isna()]].to_numpy().T
    axes.scatter(x, y, size / 3, GREY, marker="x")
    live = width.dropna()
    x, y = places.loc[live.index].to_numpy().T
    buses = axes.scatter(x, y, size, live.to_numpy(), cmap="viridis_r", vmin=0, lw=0, zorder=3, rasterized=many)
    axes.figure.colorbar(buses, ax=axes, shrink=0.7, label="Width of a bus's voltage range (pu)")
    if len(places) <= NAMED_BUSES:
        for bus, at in places.iterrows():
            axes.annotate(str(bus), (at[0], at[1]), (9, -13), textcoords="offset points", fontsize=8)
    farms = wind_farms(net)
    for name, bus in farms["bus"].items():
        x, y = places.loc[bus]
        axes.scatter(x, y, max(3 * size, 70), "none", marker="D", edgecolors="black", lw=0.9, zorder=4)
        if len(farms) <= _NAMED_FARMS:
            backing = {"fc": "white", "ec": "none", "alpha": 0.75, "pad": 1}
            axes.annotate(label(name), (x, y), (10, 8), textcoords="offset points", fontsize=9, bbox=backing, zorder=5)
    axes.set_title("Where the ranges are wide" + "; diamonds are farms" * bool(len(farms)), loc="left", fontsize=11)
    axes.set_axis_off()
    return figure


def _widths(result: IntervalResult, element: str, column: str) -> "pd.Series[float]":
    table = result.table(element, column)
    return (table[f"{column}_max"] - table[f"{column}_min"]).replace(np.inf, np.nan)


def _branches(net: Net, result: IntervalResult) -> pd.DataFrame:
    """Return the two buses of everything that joins buses, and the width of its loading range if it has one."""
    closed = net.switch[(net.switch["et"] == "b") & net.switch["closed"]]
    parts = [pd.DataFrame({"start": closed["bus"], "end": closed["element"], "width": np.nan})]
    for element, start, end in _ENDS:
        table = net[element][net[element]["in_service"].astype(bool)]
        if len(table):
            rated = element not in ("impedance", "dcline")
            width = _widths(result, element, "loading_percent")[table.index] if rated else np.nan
            parts.append(pd.DataFrame({"start": table[start], "end": table[end], "width": width}))
    return pd.concat(parts, ignore_index=True).astype({"start": int, "end": int})


def _coordinates(net: Net, branches: pd.DataFrame) -> Floats:
    given = bus_positions(net)
    if np.isfinite(given).all() and np.ptp(given, axis=0).any():
        return given
    graph = nx.Graph()
    graph.add_nodes_from(net.bus.index)
    graph.add_edges_from(zip(branches["start"], branches["end"], strict=True))
    islands = [min(island) for island in nx.connected_components(graph)]
    nx.add_star(graph, islands)
    if len(graph) <= _SMALL_NET:
        return np.array(list(nx.kamada_kawai_layout(graph).values()))
    return _by_pivots(graph)


def _by_pivots(graph: nx.Graph) -> Floats:
    """Lay out a large connected graph by classical scaling of its distances to a few far-apart buses."""
    nodes = list(graph)
    distances: list[list[int]] = []
    pivot = 0
    for _ in range(_PIVOTS):
        hops = nx.single_source_shortest_path_length(graph, nodes[pivot])
        distances.append([hops[node] for node in nodes])
        pivot = int(np.min(distances, axis=0).argmax())
    squares = np.array(distances, float).T ** 2
    centred = squares - squares.mean(axis=0) - squares.mean(axis=1, keepdims=True) + squares.mean()
    return np.asarray(np.linalg.svd(centred, full_matrices=False)[0][:, :2])
