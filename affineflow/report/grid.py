"""Pictures of one interval power flow: voltage bands, and what causes their widths."""

from typing import Literal

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import NDArray

from affineflow.errors import InputError
from affineflow.grid.adapter import Net
from affineflow.grid.net_limits import Limit
from affineflow.grid.results.result import NONLINEAR, IntervalResult
from affineflow.report.drawing import (
    BLUE,
    GREY,
    ORANGE,
    SERIES,
    Panels,
    finish,
    label,
    name_ticks,
    panels,
)
from affineflow.report.elements import Names, kind_of, limits_of
from affineflow.report.headers import quantity_of, unit_of
from affineflow.report.words import Words

Grouping = Literal["symbol", "cause", "farm"]

NAMED_BUSES = 40
_MAPPED_CAUSES = 16


def plot_voltage_bands(
    net: Net, result: IntervalResult, *, min_vm_pu: Limit = None, max_vm_pu: Limit = None, ax: Panels = None
) -> Figure:
    """Draw each bus's proven voltage range in pu against its limits.

    Args:
        net: The pandapower network that was studied.
        result: Its verified interval power flow.
        min_vm_pu: The lower limit in pu, for all buses or by bus index. None takes the net's own.
        max_vm_pu: The upper limit in pu, for all buses or by bus index. None takes the net's own.
        ax: The matplotlib Axes to draw on, which a large net divides in two. None makes a new figure.
    """
    require_ranges(result)
    return voltage_figure(voltage_bands(net, result.table("bus", "vm_pu"), min_vm_pu, max_vm_pu), ax=ax)


def plot_impacts(
    result: IntervalResult,
    element: str = "bus",
    column: str = "vm_pu",
    *,
    by: Grouping = "cause",
    count: int = 30,
    ax: Panels = None,
) -> Figure:
    """Draw the sizes of the impacts as stacked bars, in the column's unit, for the elements that they move most.

    Args:
        result: A verified interval power flow.
        element: The kind of element, such as "bus" or "line".
        column: Its result column, such as "vm_pu" or "loading_percent".
        by: Whether a layer of the bars is a "symbol", a "cause" or a "farm".
        count: The most elements to show.
        ax: The matplotlib Axes to draw on. None makes a new figure.
    """
    figure, (axes,) = panels(ax)
    draw_impacts(axes, result, element, column, by, count)
    return figure


def plot_impact_map(
    result: IntervalResult,
    element: str = "bus",
    column: str = "vm_pu",
    *,
    by: Grouping = "symbol",
    count: int = 40,
    ax: Panels = None,
) -> Figure:
    """Draw a heat map of the strongest causes against the elements that each moves most, in the column's unit.

    Args:
        result: A verified interval power flow.
        element: The kind of element, such as "bus" or "line".
        column: Its result column, such as "vm_pu" or "loading_percent".
        by: Whether a row of the map is a "symbol", a "cause" or a "farm". Only symbols have a sign.
        count: The most elements to show.
        ax: The matplotlib Axes to draw on. None makes a new figure.
    """
    impacts, title = _impacts(result, element, column, by, count)
    words = Words.of(result)
    causes = impacts.abs().max().nlargest(_MAPPED_CAUSES).index
    shown = impacts.loc[:, impacts.columns.isin(causes)]
    if len(shown) > count:
        # Each cause gets its own elements, or the neighbours of the largest farm would fill the map.
        ranks = shown.abs().rank(ascending=False, method="first")
        ranks = ranks.loc[ranks.min(axis=1).nsmallest(count).index]
        shown = shown.loc[ranks.index[np.argsort(ranks.to_numpy().argmin(axis=1), kind="stable")]]
    figure, (axes,) = panels(ax, (9, 2.7 + 0.24 * len(causes)))
    top = float(shown.abs().to_numpy().max(initial=0.0)) or 1.0
    colours, bottom = ("RdBu_r", -top) if (shown < 0).any(axis=None) else ("Reds", 0.0)
    edges = np.arange(len(shown) + 1) - 0.5, np.arange(len(causes) + 1) - 0.5
    cells = axes.pcolormesh(*edges, shown.to_numpy().T, cmap=colours, vmin=bottom, vmax=top, ec="white", lw=0.5)
    axes.figure.colorbar(cells, ax=axes, location="bottom", shrink=0.6, aspect=30, label=f"Impact ({unit_of(column)})")
    axes.set_yticks(range(len(causes)), [label(words.causes.name(cause), 34) for cause in shown.columns], fontsize=8)
    axes.invert_yaxis()
    name_ticks(axes, [words.names.short(element, index) for index in shown.index])
    left_out = f", {len(causes)} of {impacts.shape[1]:,} causes" * (len(causes) < impacts.shape[1])
    finish(axes, title + left_out, "", "")
    return figure


def plot_overview(net: Net, result: IntervalResult) -> Figure:
    """A small net's voltage bands, above their impacts by cause."""
    # The demo waits for this picture, and fixed margins spare it a second drawing to measure its labels.
    figure = Figure(figsize=(9, 7))
    margins = {"left": 0.1, "right": 0.81, "bottom": 0.09, "top": 0.95, "hspace": 0.4}
    above, below = figure.subplots(2, gridspec_kw=margins)
    draw_impacts(below, result, "bus", "vm_pu", "cause", NAMED_BUSES)
    draw_bands(above, voltage_bands(net, result.table("bus", "vm_pu")), "Proven voltage ranges")
    return figure


def require_ranges(result: IntervalResult) -> None:
    if not result.verified:
        raise InputError(f"There are no ranges to draw, as the result is not verified. {result.reason}")


def voltage_bands(net: Net, ranges: pd.DataFrame, min_vm_pu: Limit = None, max_vm_pu: Limit = None) -> pd.DataFrame:
    """Return the live buses' `vm_pu_min`, `vm_pu_max` and any `vm_pu`, with their limits as `lowest` and `highest`."""
    limits = {"lowest": limits_of(net, "bus", "min_vm_pu", min_vm_pu)}
    limits["highest"] = limits_of(net, "bus", "max_vm_pu", max_vm_pu)
    names = Names(net)
    return ranges.assign(**limits, name=[names.short("bus", bus) for bus in ranges.index]).dropna(subset=["vm_pu_min"])


def voltage_figure(bands: pd.DataFrame, title: str = "Proven voltage ranges", ax: Panels = None) -> Figure:
    """A large net gets an overview, and a closer look at the buses with the least room."""
    if len(bands) <= NAMED_BUSES:
        figure, (axes,) = panels(ax)
        draw_bands(axes, bands, title)
        return figure
    figure, (above, below) = panels(ax, (9, 7), 2)
    _draw_overview(above, bands, title)
    room = pd.concat([bands["vm_pu_min"] - bands["lowest"], bands["highest"] - bands["vm_pu_max"]], axis=1).min(axis=1)
    limited = bool(room.notna().any())
    chosen = (room if limited else bands["vm_pu_min"] - bands["vm_pu_max"]).nsmallest(30).index
    which = "with the least room to a limit" if limited else "with the widest ranges"
    draw_bands(below, bands.loc[chosen], f"The {len(chosen)} buses {which}")
    return figure


def draw_bands(axes: Axes, bands: pd.DataFrame, title: str) -> None:
    places, low, high = np.arange(len(bands)), bands["vm_pu_min"].to_numpy(), bands["vm_pu_max"].to_numpy()
    passing = _passes_limit(bands)
    for rows, colour, name in ((~passing, BLUE, "Range"), (passing, ORANGE, "Beyond a limit")):
        if rows.any():
            axes.bar(places[rows], (high - low)[rows], 0.6, bottom=low[rows], fc=colour, ec=colour, label=name)
    if "vm_pu" in bands:
        axes.plot(places, bands["vm_pu"], "o", ms=3.5, mfc="white", mec="black", mew=0.7, label="At the forecast")
    _draw_limits(axes, bands)
    name_ticks(axes, list(bands["name"]))
    finish(axes, title, "", "Voltage (pu)")


def draw_impacts(axes: Axes, result: IntervalResult, element: str, column: str, by: Grouping, count: int) -> None:
    impacts, title = _impacts(result, element, column, by, count)
    if len(impacts) > count:
        impacts = impacts.loc[impacts.abs().sum(axis=1).nlargest(count).index]
    sizes = impacts.abs().drop(columns=NONLINEAR)
    causes, words = sizes.columns, Words.of(result)
    named = causes if len(causes) <= len(SERIES) else sizes.sum().nlargest(len(SERIES) - 1).index
    # The space keeps a name that starts with an underscore in the legend.
    layers = [
        (f" {label(words.causes.name(cause))}", sizes[cause], colour)
        for cause, colour in zip(named, SERIES, strict=False)
    ]
    if len(named) < len(causes):
        layers.append((f" {len(causes) - len(named):,} others", sizes.drop(columns=named).sum(axis=1), "#444444"))
    bottom = np.zeros(len(sizes))
    for name, size, colour in [*layers, (f" {words.causes.name(NONLINEAR)}", impacts[NONLINEAR], GREY)]:
        axes.bar(range(len(sizes)), size, 0.75, bottom=bottom, color=colour, label=name)
        bottom = bottom + size.to_numpy()
    axes.set_ylim(0, 1.05 * bottom.max(initial=0.0) or 1.0)
    name_ticks(axes, [words.names.short(element, index) for index in sizes.index])
    finish(axes, title, "", f"Impact (± {unit_of(column)})")


def _impacts(result: IntervalResult, element: str, column: str, by: Grouping, count: int) -> tuple[pd.DataFrame, str]:
    """Return the impacts on the live elements, and the title of a picture of `count` of them."""
    require_ranges(result)
    if not pd.api.types.is_integer(count) or count < 1:
        raise InputError(f"count must be a whole number from 1, not {count!r}")
    impacts = result.impacts(element, column, by).dropna()
    if impacts.empty:
        raise InputError(f"No {element} has a {column} to draw")
    title = f"What moves each {kind_of(element)}'s {quantity_of(column)}"
    return impacts, title + f": the {count} most moved of {len(impacts):,}" * (len(impacts) > count)


def _passes_limit(bands: pd.DataFrame) -> NDArray[np.bool_]:
    return ((bands["vm_pu_min"] < bands["lowest"]) | (bands["vm_pu_max"] > bands["highest"])).to_numpy()


def _draw_overview(axes: Axes, bands: pd.DataFrame, title: str) -> None:
    bands = bands.iloc[np.argsort((bands["vm_pu_min"] + bands["vm_pu_max"]).to_numpy())]
    places, passing = np.arange(len(bands)), _passes_limit(bands)
    for rows, colour, name in ((~passing, BLUE, "Range"), (passing, ORANGE, "Beyond a limit")):
        if rows.any():
            ends = bands["vm_pu_min"][rows], bands["vm_pu_max"][rows]
            width = np.clip(350 / len(bands), 1.2, 4)
            axes.vlines(places[rows], *ends, colour, lw=width, label=name, rasterized=True)
            # A range may be thinner than a pixel.
            axes.plot(places[rows], ends[0], "s", c=colour, ms=width * (1 + (colour == ORANGE)), mew=0, rasterized=True)
    _draw_limits(axes, bands)
    axes.set_xticks([])
    finish(axes, title, f"All {len(bands):,} live buses, by voltage", "Voltage (pu)")


def _draw_limits(axes: Axes, bands: pd.DataFrame) -> None:
    """Limits far from every range are left off, as they would flatten the picture."""
    low, high = bands["vm_pu_min"].min(), bands["vm_pu_max"].max()
    name, places = "Limit", np.arange(len(bands))
    for end in ("lowest", "highest"):
        is_near = bands[end].between(low - 0.15, high + 0.15)
        # Without its own limit in the picture, a range that crosses the other buses' would look like a violation.
        near = bands[end][is_near]
        crosses = bands["vm_pu_min"] < near.max() if end == "lowest" else bands["vm_pu_max"] > near.min()
        limit = bands[end].where(is_near | (crosses & np.isfinite(bands[end])))
        if limit.notna().all() and limit.nunique() == 1:
            axes.axhline(limit.iloc[0], c="black", lw=1, ls="--", label=name)
        elif limit.notna().any():
            many = len(bands) > NAMED_BUSES
            axes.plot(places, limit, "_", c="black", ms=2 if many else 11, mew=1, label=name, rasterized=many)
        name = "" if limit.notna().any() else name
    axes.use_sticky_edges = False
    axes.margins(y=0.06)
    axes.ticklabel_format(axis="y", useOffset=False)
