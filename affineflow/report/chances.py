"""Pictures of probabilities: a result's distribution, and fan charts."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from affineflow import validation
from affineflow.arrays import Floats
from affineflow.errors import InputError
from affineflow.grid.adapter import Net
from affineflow.grid.probability.result import ProbabilisticResult
from affineflow.report.drawing import (
    BLUE,
    GREY,
    ORANGE,
    Panels,
    finish,
    label,
    name_ticks,
    panels,
)
from affineflow.report.elements import Names, kind_of, limits_of
from affineflow.report.findings import as_text, chance
from affineflow.report.headers import header, quantity_of
from affineflow.report.sweeps import are_names, draw_limits, main_axis, name_steps
from affineflow.studies import SweepResult

# The central shares that a fan shows, and the colour of each.
FAN = {0.99: "#d3e5f2", 0.9: "#93c1e0", 0.5: "#3f92c6"}
LEVELS = [(1 + side * share) / 2 for share in FAN for side in (-1, 1)] + [0.5]
_PROVEN = "Proven range, for\noutputs in their bands"
BINS, MOST_STEPS, MOST_ELEMENTS = 60, 48, 30


def _limits(net: Net, element: str, column: str) -> pd.DataFrame:
    """Return the finite limits, with NaN for the others."""
    if element not in net:
        return pd.DataFrame(columns=["min", "max"], dtype=float)
    ends = ("min", "max") if column in ("vm_pu", "loading_percent") else ()
    limits = pd.DataFrame({end: limits_of(net, element, f"{end}_{column}") for end in ends}, net[element].index)
    return limits.reindex(columns=["min", "max"]).replace([-np.inf, np.inf], np.nan)


def plot_distribution(
    net: Net, result: ProbabilisticResult, element: str, column: str, index: Any, *, ax: Panels = None
) -> Figure:
    """Draw one element's samples as a histogram, against its limits and its proven range.

    Args:
        net: The pandapower network, for the element's name and limits.
        result: What `run_probabilistic_pf` returned.
        element: The kind of element, such as "bus" or "line".
        column: Its result column, such as "vm_pu" or "loading_percent".
        index: The element's index.
        ax: The matplotlib Axes to draw on. None makes a new figure.
    """
    if not isinstance(result, ProbabilisticResult):
        raise InputError("A distribution needs what run_probabilistic_pf returns, or a sweep's run_probabilistic.")
    values = result.sampled(element, column, [index]).iloc[:, 0].to_numpy()
    if len(solved := values[np.isfinite(values)]) == 0:
        raise InputError(f"There is nothing to draw: no sample has a {column} of {element} {index}.")
    lowest, highest = _limits(net, element, column).reindex([index]).iloc[0]
    forecast, low, high = result.proven.table(element, column).loc[index]
    spread = max(float(np.ptp(solved)), 1e-3 * abs(solved[0]), 1e-6)
    near = [limit for limit in (lowest, highest) if solved.min() - spread / 2 <= limit <= solved.max() + spread / 2]
    # A bin's edge lies on a limit, so that no bar has samples of both sides.
    origin, step = near[-1] if near else solved.min(), spread / BINS
    edges = origin + step * np.arange((solved.min() - origin) // step, (solved.max() - origin) // step + 2)
    figure, (axes,) = panels(ax, (9, 3.6))
    is_past = (solved < lowest) | (solved > highest)
    kinds = [
        (solved[~is_past], BLUE, "Samples"),
        (solved[is_past], ORANGE, f"Beyond the limit: {chance(is_past.sum() / len(values))}"),
    ]
    for part, colour, name in kinds:
        if len(part):
            axes.hist(part, edges.tolist(), weights=np.full(len(part), 1 / len(values)), color=colour, label=name)
    if result.proven.verified:
        axes.axvspan(low, high, color=GREY, alpha=0.2, lw=0, zorder=0, label=_PROVEN)
    axes.axvline(forecast, c="black", lw=1, ls=":", label="At the forecast")
    for at, limit in enumerate(near):
        axes.axvline(limit, c="black", lw=1.2, ls="--", label="" if at else "Limit")
    axes.yaxis.set_major_formatter(PercentFormatter(1.0))
    axes.ticklabel_format(axis="x", useOffset=False)
    unsolved = f". A further {chance(1 - len(solved) / len(values))} have no solution" * (len(solved) < len(values))
    title = f"{len(solved):,} samples at {label(Names(net).full(element, index), 50)}{unsolved}"
    finish(axes, title, header(column), "Share of the samples")
    return figure


def plot_fan(
    net: Net,
    result: ProbabilisticResult | SweepResult,
    element: str = "line",
    column: str = "loading_percent",
    index: Any = None,
    *,
    ax: Panels = None,
) -> Figure:
    """Draw the median and the central 50, 90 and 99 % of the samples, against the limits and the proven range.

    One power flow shows elements side by side. A sweep shows one element over its time or its longest axis, for up to
    48 steps around the highest risk, which it samples again.

    Args:
        net: The pandapower network, for the elements' names. A sweep has the limits that it ran with.
        result: What `run_probabilistic_pf` returned, or `sweep` with `samples`.
        element: The kind of element, such as "bus" or "line".
        column: Its result column, such as "vm_pu" or "loading_percent".
        index: The elements to draw, and for a sweep one. None takes those nearest to a limit.
        ax: The matplotlib Axes to draw on. None makes a new figure.
    """
    figure, (axes,) = panels(ax)
    if isinstance(result, SweepResult):
        _over_a_sweep(axes, net, result, element, column, index)
    elif isinstance(result, ProbabilisticResult):
        _side_by_side(axes, net, result, element, column, index)
    else:
        raise InputError(f"A fan needs samples, and a {type(result).__name__} has none: use run_probabilistic_pf.")
    return figure


def _nearest_a_limit(ends: pd.DataFrame, limits: pd.DataFrame, count: int) -> list[Any]:
    """`ends` has the low and the high end first. Without limits, the widest come first."""
    low, high = ends.iloc[:, 0].dropna(), ends.iloc[:, 1].dropna()
    past = pd.concat([limits["min"] - low, high - limits["max"]], axis=1).max(axis=1).reindex(low.index)
    if low.empty:
        raise InputError("There is nothing to draw: no such element has a value.")
    return list((past if past.notna().any() else high - low).nlargest(count).index)


def _outermost(quantiles: pd.DataFrame) -> pd.DataFrame:
    finite = quantiles.where(np.isfinite(quantiles))
    return pd.DataFrame({"low": finite.min(axis=1), "high": finite.max(axis=1)})


def _draw_bars(axes: Axes, quantiles: Floats, proven: Floats, proven_label: str = _PROVEN) -> None:
    places = np.arange(len(quantiles))
    for at, (share, colour) in enumerate(FAN.items()):
        low, high = quantiles[:, 2 * at], quantiles[:, 2 * at + 1]
        axes.bar(places, high - low, 0.7, bottom=low, color=colour, label=f"{100 * share:g} % of the samples")
    axes.hlines(quantiles[:, -1], places - 0.35, places + 0.35, "black", lw=1.2, label="Median")
    if np.isfinite(proven).any():
        axes.vlines(places, proven[:, 0], proven[:, 1], ORANGE, lw=1.2, label=proven_label)
    axes.use_sticky_edges = False


def _finite(values: Any) -> Floats:
    return np.asarray(np.where(np.isfinite(values), values, np.nan))


def _to_the_edge(axes: Axes, quantiles: Floats, proven: Floats) -> tuple[Floats, str]:
    """A band that reaches into samples with no solution is drawn to the picture's edge. Also return a note on that."""
    known = np.r_[quantiles[np.isfinite(quantiles)], proven[np.isfinite(proven)]]
    if not np.isinf(quantiles).any() or len(known) == 0:
        return _finite(quantiles), ""
    margin = 0.2 * np.ptp(known) or 0.01
    edges = known.min() - margin, known.max() + margin
    axes.set_ylim(*edges)
    clipped = np.clip(quantiles, *edges)
    clipped[:, -1] = _finite(quantiles[:, -1])
    return clipped, "\nA band that reaches the edge holds samples with no solution."


def _side_by_side(axes: Axes, net: Net, result: ProbabilisticResult, element: str, column: str, index: Any) -> None:
    quantiles, limits = result.quantiles(element, column, LEVELS), _limits(net, element, column)
    chosen = (
        _nearest_a_limit(_outermost(quantiles), limits, MOST_ELEMENTS)
        if index is None
        else validation.listed(index, "index")
    )
    if unknown := [x for x in chosen if x not in quantiles.index]:
        raise InputError(f"The net has no {element} with index {unknown[0]!r}.")
    proven = result.proven.table(element, column).loc[chosen].to_numpy()[:, 1:]
    drawn, note = _to_the_edge(axes, quantiles.loc[chosen].to_numpy(), proven)
    _draw_bars(axes, drawn, _finite(proven))
    bottom, top = axes.get_ylim()
    shown = limits.reindex(chosen).where(lambda x: (x > 2 * bottom - top) & (x < 2 * top - bottom)).to_numpy()
    if np.isfinite(shown).any():
        places = np.arange(len(chosen)).repeat(2)
        axes.hlines(shown.ravel(), places - 0.5, places + 0.5, "black", ls="--", lw=1, label="Limit")
    names = Names(net)
    name_ticks(axes, [names.short(element, x) for x in chosen])
    which = f": the {len(chosen)} nearest to a limit" * (index is None and len(chosen) < len(quantiles))
    finish(axes, f"Likely values of {kind_of(element)} {quantity_of(column)}{which}{note}", "", header(column))


def _window(sweep: SweepResult, axis: str, riskiest: int) -> pd.DataFrame:
    """Return the scenarios around one, which differ from it on this axis alone."""
    scenarios = sweep.scenarios.drop(columns=["status", "reason"])
    others = scenarios.drop(columns=axis, errors="ignore")
    line = scenarios[others.eq(others.iloc[riskiest]).all(axis=1)].reset_index()
    line.index = pd.Index(line[axis]).rename(None)
    line = line if are_names(axis, line.index) else line.sort_index()
    first = int(np.clip((line["scenario"] == riskiest).argmax() - MOST_STEPS // 2, 0, max(len(line) - MOST_STEPS, 0)))
    return line.iloc[first : first + MOST_STEPS]


def _sampled_again(sweep: SweepResult, numbers: Iterable[int], name: Sequence[Any]) -> Floats:
    element, column, index = name
    is_known = sweep.risk["probability"].notna()
    return np.array(
        [
            sweep.run_probabilistic(number).quantiles(element, column, LEVELS, index).iloc[0]
            if is_known[number]
            else np.full(len(LEVELS), np.nan)
            for number in numbers
        ]
    )


def _over_a_sweep(axes: Axes, net: Net, sweep: SweepResult, element: str, column: str, index: Any) -> None:
    at_risk = sweep.expected.query("element == @element and column == @column")
    if index is None and len(at_risk):
        index = at_risk["index"].iloc[0]
    elif index is None:
        ends = sweep.table(element, column).groupby("index").agg({"low": "min", "high": "max"})
        (index,) = _nearest_a_limit(ends, _limits(sweep.net, element, column), 1)
    if not pd.api.types.is_integer(index):
        raise InputError(f"A sweep's fan is of one element, so index must be one whole number, not {index!r}")
    own, axis = at_risk[at_risk["index"] == index], main_axis(sweep)
    window = _window(sweep, axis, int(own["scenario"].iloc[0] if len(own) else sweep.risk["probability"].argmax()))
    ranges = sweep.table(element, column, index).set_index("scenario").loc[window["scenario"], ["low", "high"]]
    sampled = _sampled_again(sweep, window["scenario"], (element, column, index))
    quantiles, note = _to_the_edge(axes, sampled, ranges.to_numpy())
    proven_label = "Proven range,\nwithin the set" if sweep.within else _PROVEN
    # A line has nothing to show for a step whose neighbours are unknown.
    is_known = np.r_[False, ~np.isnan(sampled).all(axis=1), False]
    if are_names(axis, x := window.index) or (is_known[1:-1] & ~is_known[:-2] & ~is_known[2:]).any():
        x_name = header(axis)
        _draw_bars(axes, quantiles, _finite(ranges.to_numpy()), proven_label)
        name_ticks(axes, [as_text(step) for step in window.index])
    else:
        x_name = name_steps(axes, axis, x)
        for at, (share, colour) in enumerate(FAN.items()):
            low, high = quantiles[:, 2 * at], quantiles[:, 2 * at + 1]
            axes.fill_between(x, low, high, color=colour, lw=0, label=f"{100 * share:g} % of the samples")
        axes.plot(x, quantiles[:, -1], c="black", lw=1.2, label="Median")
        for name, end in zip((proven_label, ""), _finite(ranges.to_numpy()).T, strict=True):
            axes.plot(x, end, c=ORANGE, lw=1.2, label=name)
    draw_limits(axes, sweep.net, element, column, [index])
    held = "".join(
        f", {quantity_of(str(name))} {as_text(window[name].iloc[0])}"
        for name in window
        if name not in (axis, "scenario")
    )
    finish(axes, f"Likely values at {label(Names(net).full(element, index), 40)}{held}{note}", x_name, header(column))
