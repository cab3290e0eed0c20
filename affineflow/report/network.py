"""The network drawn as a map, coloured by the margins to its limits or by the widths of its ranges."""

from typing import Any, Literal

import networkx as nx
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from affineflow import validation
from affineflow.arrays import Floats
from affineflow.errors import InputError
from affineflow.grid import IntervalResult, wind_farms
from affineflow.grid.adapter import Net
from affineflow.grid.limits import UNDECIDED, VIOLATED
from affineflow.grid.net_limits import Limits
from affineflow.grid.probability.distance import bus_positions
from affineflow.grid.results.result import judge
from affineflow.report.drawing import AMBER, GREY, RED, Panels, label, legend_below, panels
from affineflow.report.elements import BRANCHES
from affineflow.report.grid import NAMED_BUSES, require_ranges
from affineflow.report.hours import outage_margins, sweep_margins
from affineflow.report.margins import LEADING_ROWS, open_limits, run_margins
from affineflow.studies import ContingencyResult, SweepResult

_ENDS = (
    ("line", "from_bus", "to_bus"),
    ("trafo", "hv_bus", "lv_bus"),
    ("trafo3w", "hv_bus", "mv_bus"),
    ("trafo3w", "hv_bus", "lv_bus"),
    ("impedance", "from_bus", "to_bus"),
    ("dcline", "from_bus", "to_bus"),
)
_PIVOTS, _NAMED_FARMS, _SMALL_NET, _MANY_BUSES = 30, 12, 150, 500
_MARGINS_PERCENT = -30, -10
_GRADE_NAMES = "Not checked", "Margin over 30 % or 0.03 pu", "Over 10 % or 0.01 pu", "Under 10 % or 0.01 pu"
_GRADE_COLOURS = "#bbbbbb", "#b3d4e8", "#4f9fcf", "#143c6e", AMBER, RED
_BACKING = {"fc": "white", "ec": "none", "alpha": 0.75, "pad": 1}
# Marks within these shares of the map's width and height share a label.
_NEAR = np.array([0.1, 0.05])


def plot_network(
    net: Net,
    result: IntervalResult | SweepResult | ContingencyResult,
    *,
    colour: Literal["margin", "width"] | None = None,
    ax: Panels = None,
) -> Figure:
    """Draw the net, with each bus and branch coloured by its proven margin to its limits, and violations marked.

    Args:
        net: The pandapower network that was studied. Buses stand at their `geo` coordinates if all have them, and are
            laid out by their connections if not.
        result: Its verified interval power flow, or a sweep or an N-1, whose worst cases are drawn.
        colour: "margin", or for one power flow "width", that of each range. None takes "margin" if the net has limits.
        ax: The matplotlib Axes to draw on. None makes a new figure.
    """
    validation.choice(colour or "margin", "colour", ("margin", "width"))
    if isinstance(result, IntervalResult):
        require_ranges(result)
        verdict = judge(result, Limits(net, may_cross=True))
        if colour == "width" or (colour is None and len(verdict.limits.checked) == 0):
            return _width_map(net, result, ax)
        return margin_map(net, run_margins(verdict, verdict.listed(confirm=True)[1]), ax=ax)
    if not isinstance(result, SweepResult | ContingencyResult) or colour == "width":
        raise InputError("The map shows the margins of a power flow, a sweep or an N-1, or one power flow's widths")
    margins = sweep_margins(result).table if isinstance(result, SweepResult) else outage_margins(result)[0]
    if margins.empty:
        raise InputError("There are no margins to draw: no limit has a proven range.")
    return margin_map(net, margins, "Least proven margin to the limits", ax=ax)


def margin_map(
    net: Net,
    margins: pd.DataFrame,
    title: str = "Proven margin to the limits",
    beyond: tuple[str, str] = ("Undecided", "Violated"),
    ax: Panels = None,
) -> Figure:
    """`beyond` names the two statuses past a limit. The worst open limits are numbered as in the leading table."""
    figure, (axes,) = panels(ax, (9, 5.6))
    worst = margins.drop_duplicates(["element", "index"]).set_index(["element", "index"])
    by_margin = np.searchsorted(_MARGINS_PERCENT, worst["excess_percent"].to_numpy(float)) + 1
    grades = (
        pd.Series(by_margin, worst.index).mask(worst["status"] == UNDECIDED, 4).mask(worst["status"] == VIOLATED, 5)
    )
    grade_of, branches = grades.to_dict(), _branches(net)
    places, size, segments = _layout(net, branches)
    of_branches = np.array([grade_of.get(key, 0) for key in zip(branches["element"], branches["index"], strict=True)])
    of_buses, many = np.array([grade_of.get(("bus", bus), 0) for bus in places.index]), len(places) > _MANY_BUSES
    keys = []
    for grade, (colour, name) in enumerate(zip(_GRADE_COLOURS, [*_GRADE_NAMES, *beyond], strict=True)):
        own, at, is_beyond = segments[of_branches == grade], places[of_buses == grade].to_numpy(), grade >= 4
        style: dict[str, Any] = {"zorder": 1 + grade, "rasterized": many and not is_beyond}
        width = (3.2 if is_beyond else 1.8 if grade else 0.8) * (0.5 if many else 1)
        axes.add_collection(LineCollection(list(own), colors=colour, lw=width, **style))
        marker = {4: "s", 5: "X"}.get(grade, "o")
        if is_beyond:  # a transformer has no length, and would not be seen without a mark
            x, y = np.r_[at, own.mean(axis=1)].T
            axes.scatter(x, y, max(1.3 * size, 30), colour, marker=marker, ec="white", lw=0.5, **style)
        else:
            axes.scatter(at[:, 0], at[:, 1], size * (0.6 if grade else 0.2), colour, lw=0, **style)
        if len(own) + len(at):
            keys.append(Line2D([], [], c=colour, marker=marker, ms=7, lw=2, label=name))
    where = {("bus", bus): at for bus, at in zip(places.index, places.to_numpy(), strict=True)}
    where |= dict(zip(zip(branches["element"], branches["index"], strict=True), segments.mean(axis=1), strict=True))
    numbered = open_limits(margins).head(LEADING_ROWS)
    _number(axes, [where.get(key) for key in zip(numbered["element"], numbered["index"], strict=True)], places)
    keys += _draw_farms(axes, net, places, size)
    axes.set_title(title + "; No. 1 is the worst" * bool(len(numbered)), loc="left", fontsize=11)
    axes.set_axis_off()
    legend_below(axes, keys[::-1], [str(key.get_label()) for key in keys[::-1]], 3, below_pt=0)
    return figure


def _number(axes: Axes, points: list[Floats | None], places: pd.DataFrame) -> None:
    """Marks that lie close together share one label."""
    span, labels = np.ptp(places.to_numpy(), axis=0) + 1e-12, list[tuple[Floats, list[str]]]()
    for rank, point in enumerate(points, 1):
        if point is not None:
            if near := next((ranks for at, ranks in labels if (np.abs(at - point) < _NEAR * span).all()), None):
                near.append(str(rank))
            else:
                labels.append((point, [str(rank)]))
    for point, ranks in labels:
        place: dict[str, Any] = {"textcoords": "offset points", "ha": "right", "zorder": 9, "bbox": _BACKING}
        axes.annotate(f"No. {', '.join(ranks)}", tuple(point), (-7, -11), fontsize=9, weight="bold", **place)


def _layout(net: Net, branches: pd.DataFrame) -> tuple[pd.DataFrame, float, Floats]:
    """Return the buses' places, the size of their marks, and the branches' segments."""
    places = pd.DataFrame(_coordinates(net, branches), net.bus.index)
    segments = np.stack([places.loc[branches[end]].to_numpy() for end in ("start", "end")], axis=1)
    return places, float(np.clip(6000 / len(places), 4, 110)), segments


def _draw_farms(axes: Axes, net: Net, places: pd.DataFrame, size: float) -> list[Line2D]:
    """Return the legend's key, if there is a farm."""
    farms = wind_farms(net)
    for name, bus in farms["bus"].items():
        x, y = places.loc[bus]
        axes.scatter(x, y, max(2.6 * size, 70), "none", marker="D", edgecolors="black", lw=0.9, zorder=7)
        if len(farms) <= _NAMED_FARMS:
            axes.annotate(label(name), (x, y), (10, 8), textcoords="offset points", fontsize=9, bbox=_BACKING, zorder=8)
    return [Line2D([], [], ls="", marker="D", mfc="none", mec="black", label="Farm")] * bool(len(farms))


def _width_map(net: Net, result: IntervalResult, ax: Panels) -> Figure:
    figure, (axes,) = panels(ax, (9, 6.2))
    branches = _branches(net)
    places, size, segments = _layout(net, branches)
    of_kind = {x: _widths(result, x, "loading_percent").to_dict() for x in BRANCHES}
    keys, many = zip(branches["element"], branches["index"], strict=True), len(places) > _MANY_BUSES
    widths = np.array([of_kind.get(element, {}).get(index, np.nan) for element, index in keys])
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
    farms = _draw_farms(axes, net, places, size)
    axes.set_title("Where the ranges are wide" + "; diamonds are farms" * bool(len(farms)), loc="left", fontsize=11)
    axes.set_axis_off()
    return figure


def _widths(result: IntervalResult, element: str, column: str) -> "pd.Series[float]":
    table = result.table(element, column)
    return (table[f"{column}_max"] - table[f"{column}_min"]).replace(np.inf, np.nan)


def _branches(net: Net) -> pd.DataFrame:
    """Return everything that joins buses, with its two buses."""
    closed = net.switch[(net.switch["et"] == "b") & net.switch["closed"]]
    tables = [("switch", closed, "bus", "element")]
    tables += [(x, net[x][net[x]["in_service"].astype(bool)], start, end) for x, start, end in _ENDS]
    rows = [(x, *row) for x, table, start, end in tables for row in table[[start, end]].itertuples()]
    return pd.DataFrame(rows, columns=["element", "index", "start", "end"]).astype({"start": int, "end": int})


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
