"""The findings of a sweep, and its bands over time or over any other axis."""

import math
from collections.abc import Iterable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure

from affineflow.errors import InputError
from affineflow.grid.adapter import Net
from affineflow.report.drawing import ORANGE, SERIES, Panels, axis_name, finish, label, panels
from affineflow.report.elements import describe, limits_of, waived_overloads
from affineflow.report.findings import (
    EXCESS_NOTE,
    Conclusion,
    Findings,
    Picture,
    Table,
    amount,
    as_text,
    first_of,
    mainly_from,
    status_of,
)
from affineflow.report.grid import voltage_bands, voltage_figure
from affineflow.studies import SweepResult
from affineflow.studies.caveats import what_holds
from affineflow.wording import capitalised, counted

_UNPROVEN = ["failed", "not verified"]
_SHOWN_ELEMENTS = 3
_AXIS_NAMES = {
    "forecast_speed_m_s": "Forecast speed (m/s)",
    "load_scale": "Load level",
    "rated_mw": "Farm size (MW)",
    "bus": "The farm's bus",
    "coverage": "Coverage",
}


def plot_bands_over_time(
    net: Net,
    sweep: SweepResult,
    element: str = "bus",
    column: str = "vm_pu",
    index: Iterable[int] | None = None,
    *,
    ax: Panels = None,
) -> Figure:
    """Draw some elements' ranges over a sweep's time, or over its longest axis, as an envelope of its other axes.

    Scenarios without proven ranges are marked.

    Args:
        net: The pandapower network, for the elements' names. The limits are those that the sweep ran with.
        sweep: What `sweep` returned.
        element: The kind of element, such as "bus" or "line".
        column: A result column that the sweep kept, such as "vm_pu" or "loading_percent".
        index: The indices of the elements to draw. None takes up to three whose ranges reach furthest.
        ax: The matplotlib Axes to draw on. None makes a new figure.
    """
    figure, (axes,) = panels(ax)
    _draw(axes, net, sweep, element, column, index)
    return figure


def sweep_findings(net: Net, sweep: SweepResult) -> Findings:
    scenarios, worst = sweep.scenarios.reset_index(), sweep.worst
    unproven = int(scenarios["status"].isin(_UNPROVEN).sum())
    counts = scenarios["status"].value_counts().rename("scenarios").reset_index()
    ordered = scenarios.copy()
    ordered.insert(len(ordered.columns) - 1, "excess_percent", sweep.excess_percent)
    ordered = ordered.sort_values("excess_percent", ascending=False, kind="stable")
    ordered = ordered.sort_values("status", key=_urgency, kind="stable")
    first = "worst" if sweep.excess_percent.notna().any() else "unsafe"
    unsafe = ordered[ordered["status"] != "safe"]
    sentences = (
        f"{scenario_name(sweep, row['scenario'])} is {row['status']}: {row['reason']}" for _, row in unsafe.iterrows()
    )
    reasons = first_of((sentence.replace(" is failed:", " failed:", 1) for sentence in sentences), len(unsafe))
    extremes = _extremes(worst)
    if unproven and len(extremes):
        reasons.append(f"The extremes below leave out {counted(unproven, 'scenario')} without a proven range.")
    reasons += [_extreme_sentence(net, sweep, row) for _, row in extremes.iterrows()]
    loadings = worst[worst["column"] == "loading_percent"].set_index(["element", "index"])
    reasons += waived_overloads(net, loadings["high"])
    tally = ", ".join(f"{count:,} {status}" for status, count in counts.itertuples(index=False))
    headline = f"Of {counted(len(scenarios), 'scenario')}: {tally}."
    if sweep.verdict == "safe":
        which = "all " * (len(scenarios) > 1) + counted(len(scenarios), "scenario")
        headline = capitalised(what_holds(net, f"in {which}")) + "."
    note = f"Without the {counted(unproven, 'scenario')} for which no range is proven." * bool(unproven)
    ranges = worst.drop(columns="unproven")
    shown = ranges.loc[extremes.index.unique(), ["element", "index", "name", "column", "low", "high"]]
    return Findings(
        "Sweep",
        Conclusion(status_of(sweep.verdict), headline, reasons),
        not unproven,
        [Table("Scenarios", counts), Table("Worst ranges", shown)],
        [
            Table(f"Scenarios, the {first} first", ordered, EXCESS_NOTE),
            Table("Worst range of each element", ranges, note),
        ],
        {"scenarios": scenarios, "worst": worst},
        _pictures(net, sweep, worst) if unproven < len(scenarios) else [],
    )


def _urgency(statuses: "pd.Series[str]") -> "pd.Series[int]":
    return statuses.map({"violated": 0, "failed": 1, "not verified": 1, "undecided": 2, "safe": 3})


def _axes_of(sweep: SweepResult) -> list[str]:
    return [name for name in sweep.scenarios.columns if name not in ("status", "reason")]


def scenario_name(sweep: SweepResult, scenario: int) -> str:
    values = ((name, as_text(sweep.scenarios.at[scenario, name])) for name in _axes_of(sweep))
    settings = ", ".join(value if name == "time" else f"{name} {value}" for name, value in values)
    return f"Scenario {scenario}" + f" ({settings})" * bool(settings)


def _extremes(worst: pd.DataFrame) -> pd.DataFrame:
    """Return the rows with the lowest and highest voltage and the highest loading, each with that `end`."""
    rows = []
    for column, end in (("vm_pu", "low"), ("vm_pu", "high"), ("loading_percent", "high")):
        ends = worst.loc[worst["column"] == column, end].dropna()
        if len(ends):
            rows.append(worst.loc[[ends.idxmin() if end == "low" else ends.idxmax()]].assign(end=end))
    return pd.concat(rows) if rows else worst.head(0)


def _extreme_sentence(net: Net, sweep: SweepResult, row: Any) -> str:
    end, column = row["end"], row["column"]
    quantity = f"{'Lowest' if end == 'low' else 'Highest'} {'voltage' if column == 'vm_pu' else 'loading'}"
    bound = amount(row[end], column, math.floor if end == "low" else math.ceil)
    where, when = describe(net, row["element"], row["index"]), scenario_name(sweep, row[f"{end}_scenario"])
    return f"{quantity}: {bound} at {where}, in s{when[1:]}.{mainly_from(row[f'{end}_cause'])}"


def _pictures(net: Net, sweep: SweepResult, worst: pd.DataFrame) -> list[Picture]:
    kept = worst.dropna(subset=["high"])[["element", "column"]].drop_duplicates().head(4)
    pictures = [
        Picture(
            f"Bands of {column} of {element} over the sweep", partial(plot_bands_over_time, net, sweep, element, column)
        )
        for element, column in kept.itertuples(index=False)
    ]
    voltages = worst[(worst["element"] == "bus") & (worst["column"] == "vm_pu")].set_index("index")
    if len(voltages):
        bands = voltage_bands(net, voltages[["low", "high"]].set_axis(["vm_pu_min", "vm_pu_max"], axis=1))
        title = "Voltage ranges over all proven scenarios"
        pictures.append(Picture(title, partial(voltage_figure, bands, title)))
    return pictures


def _furthest(sweep: SweepResult, element: str, column: str) -> list[Any]:
    """Return the elements with the highest end, the lowest voltage and the widest range."""
    rows = sweep.worst[(sweep.worst["element"] == element) & (sweep.worst["column"] == column)].set_index("index")
    if rows.empty:
        raise InputError(f"The sweep kept no {column} of {element}. Name it in the sweep's columns.")
    rows = rows.dropna(subset=["high"])
    if rows.empty:
        raise InputError(f"There are no ranges to draw: no scenario has a proven {column} of {element}.")
    width = rows["high"] - rows["low"]
    moving = rows[width > 1e-6] if width.max() > 1e-6 else rows
    leaders = [] if column == "loading_percent" else [moving["low"].idxmin(), width.idxmax()]
    highest = moving["high"].nlargest(_SHOWN_ELEMENTS).index.tolist()
    return list(dict.fromkeys([highest[0], *leaders, *highest]))[:_SHOWN_ELEMENTS]


def main_axis(sweep: SweepResult) -> str:
    """Return the time, or else the longest axis."""
    names = _axes_of(sweep)
    return "time" if "time" in names else max(names, key=lambda x: sweep.scenarios[x].nunique(), default="scenario")


def are_names(axis: str, steps: "pd.Index[Any]") -> bool:
    return axis == "bus" or not (isinstance(steps, pd.DatetimeIndex) or pd.api.types.is_numeric_dtype(steps))


def name_steps(axes: Axes, axis: str, steps: "pd.Index[Any]") -> str:
    """Set the ticks for an axis of a sweep, and return its name."""
    x_name = _AXIS_NAMES.get(axis, axis.capitalize())
    if isinstance(steps, pd.DatetimeIndex):
        locator = AutoDateLocator(tz=steps.tz)  # type: ignore[no-untyped-call]
        axes.xaxis.set_major_locator(locator)
        axes.xaxis.set_major_formatter(ConciseDateFormatter(locator, tz=steps.tz, show_offset=False))  # type: ignore[no-untyped-call]
        x_name = f"Time from {steps[0]:%Y-%m-%d %H:%M}" + f" ({steps.tz})" * bool(steps.tz)
    elif are_names(axis, steps):
        every = math.ceil(len(steps) / 20)
        axes.set_xticks(range(0, len(steps), every), [label(step, 14) for step in steps[::every]])
    return x_name


def _draw(axes: Axes, net: Net, sweep: SweepResult, element: str, column: str, index: Iterable[int] | None) -> None:
    scenarios, names = sweep.scenarios, _axes_of(sweep)
    axis = main_axis(sweep)
    table = sweep.table(element, column, _furthest(sweep, element, column) if index is None else index)
    steps = pd.Index(table[axis].unique()).sort_values() if axis != "bus" else pd.Index(table[axis].unique())
    is_named, is_proven = are_names(axis, steps), ~table["status"].isin(_UNPROVEN)
    x = np.arange(len(steps)) if is_named else steps
    several = len(scenarios) > len(steps)
    for at, (chosen, rows) in enumerate(table[is_proven].groupby("index", sort=False)):
        band = rows.groupby(axis).agg({"low": "min", "high": "max", "value": "first"}).reindex(steps)
        colour, name = SERIES[at % len(SERIES)], label(describe(net, element, chosen), 30)
        if is_named or len(steps) == 1:
            beside = x + (at - 1) * 0.12 if is_named else x
            axes.vlines(beside, band["low"], band["high"], colour, lw=6, capstyle="butt", label=name)
            axes.plot(beside, band["low"], "_", c=colour, ms=6)
            continue
        many = len(steps) > 500
        axes.fill_between(x, band["low"], band["high"], color=colour, alpha=0.35, lw=0.6, label=name, rasterized=many)
        if not several and not many:
            axes.plot(x, band["value"], c=colour, lw=1.2)
    if len(gaps := np.flatnonzero(steps.isin(table.loc[~is_proven, axis]))):
        at_foot: dict[str, Any] = {
            "transform": axes.get_xaxis_transform(),
            "clip_on": False,
            "label": "No proven range",
        }
        axes.plot(x[gaps], np.full(len(gaps), 0.02), "x", c=ORANGE, **at_foot)
    draw_limits(axes, sweep.net, element, column, table["index"].unique())
    others = f", over every {' and '.join(name for name in names if name != axis)}" * several
    finish(axes, f"Proven ranges of {element} {column}{others}", name_steps(axes, axis, steps), axis_name(column))


def draw_limits(axes: Axes, net: Net, element: str, column: str, indices: Any) -> None:
    if element not in net:
        return
    bottom, top = axes.get_ylim()
    limits = pd.concat([limits_of(net, element, f"{end}_{column}")[indices] for end in ("min", "max")])
    reach = 3 * (top - bottom)
    for at, limit in enumerate(limits[limits.between(bottom - reach, top + reach)].unique()):
        axes.axhline(limit, c="black", lw=1, ls="--", label="" if at else "Limit")
