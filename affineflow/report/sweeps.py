"""The findings of a sweep, and its bands over time or over any other axis."""

import math
from collections.abc import Iterable
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from affineflow.errors import AffineFlowError, InputError
from affineflow.grid.adapter import Net
from affineflow.report.drawing import ORANGE, RED, SERIES, Panels, finish, label, panels
from affineflow.report.elements import Names, kind_of, limits_of, tap_sentence, waived_overloads
from affineflow.report.findings import (
    EXCESS_NOTE,
    Conclusion,
    Findings,
    Picture,
    Table,
    amount,
    as_text,
    first_of,
    status_of,
    time_text,
)
from affineflow.report.grid import voltage_bands, voltage_figure
from affineflow.report.headers import header, quantity_of
from affineflow.report.hours import Timescale, duration_sentence, sweep_margins
from affineflow.report.margins import (
    KEY,
    closest_sentence,
    limit_sentence,
    margin_tables,
    open_limits,
    others_sentence,
    told_of,
)
from affineflow.report.network import margin_map
from affineflow.report.overloads import limit_pictures
from affineflow.report.words import Words
from affineflow.studies import SweepResult
from affineflow.studies.caveats import what_holds
from affineflow.studies.common import statuses_for_warnings
from affineflow.wording import capitalised, counted, joined

_UNPROVEN = ["failed", "not verified"]
_SHOWN_ELEMENTS, _FOLLOWED = 3, 4
_AT_RISK = "The hours are those in which a limit can break, not those in which it is expected to. "
_SETTINGS = {
    "time": "{}",
    "forecast_speed_m_s": "forecast speed {} m/s",
    "load_scale": "load level {}",
    "rated_mw": "farm size {} MW",
    "bus": "the farm at bus {}",
    "coverage": "coverage {}",
}
# For ticks of years, months, days, hours, minutes and seconds, and for those that start the next larger of these.
_DATES = ["%Y", "%b", "%d %b", "%H:%M", "%H:%M", "%S"]
_FIRST_DATES = ["", "%Y", "%d %b", "%d %b", "%H:%M", "%H:%M"]
_AXIS_NAMES = {"rated_mw": "Farm size (MW)", "bus": "The farm's bus"}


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


def sweep_findings(net: Net, sweep: SweepResult, words: Words) -> Findings:
    scenarios, worst = sweep.scenarios.reset_index(), sweep.worst
    unproven = int(scenarios["status"].isin(_UNPROVEN).sum())
    counts = scenarios["status"].value_counts().rename("scenarios").reset_index()
    ordered = scenarios.copy()
    ordered.insert(len(ordered.columns) - 1, "excess_percent", sweep.excess_percent)
    ordered = ordered.sort_values("excess_percent", ascending=False, kind="stable")
    ordered = ordered.sort_values("status", key=_urgency, kind="stable")
    first = "worst" if sweep.excess_percent.notna().any() else "unsafe"
    margins, timescale, untried, at_forecast = sweep_margins(sweep)
    margins = _with_time_and_cause(sweep, margins)
    reasons = [_limit_sentence(words, sweep, timescale, row) for _, row in told_of(margins).iterrows()]
    reasons += others_sentence(margins) + _unexplained(words, sweep, ordered, margins, timescale)
    if at_forecast.any() and len(timescale.weights) > 1:
        reasons.append(f"Even with no error in the forecasts, a limit is broken in {timescale.share(at_forecast)}.")
    extremes = _extremes(worst)
    if unproven and len(extremes):
        reasons.append(f"The extremes below leave out {counted(unproven, 'scenario')} without a proven range.")
    reasons += closest_sentence(words, margins) * (not unproven)
    if len(extremes):
        reasons.append(f"{capitalised(joined([_extreme_clause(row) for _, row in extremes.iterrows()]))}.")
    reasons += tap_sentence(words.names, worst.loc[worst["column"] == "tap_pos", ["element", "index", "low", "high"]])
    loadings = worst[worst["column"] == "loading_percent"].set_index(["element", "index"])
    reasons += waived_overloads(net, loadings["high"])
    note = f"Without the {counted(unproven, 'scenario')} for which no range is proven." * bool(unproven)
    ranges = worst.drop(columns="unproven")
    shown = ranges.loc[extremes.index.unique(), ["element", "index", "name", "column", "low", "high"]]
    for end in ("low_scenario", "high_scenario"):
        ranges[end] = _names_of(sweep, ranges[end])
    not_sought = f" In {counted(untried, 'violated scenario')}, not every limit was tried by a power flow." * bool(
        untried
    )
    return Findings(
        "Sweep",
        Conclusion(status_of(sweep.verdict), _headline(net, sweep, timescale), reasons),
        not unproven,
        [Table("Scenarios", counts), Table("Worst ranges", shown)],
        [
            *margin_tables(
                margins,
                [*timescale.columns, "when", "main cause"],
                _AT_RISK * (timescale.unit == "hours") + note + not_sought,
            ),
            Table(f"Scenarios, the {first} first", ordered, EXCESS_NOTE),
            Table("Worst range of each element", ranges, note),
        ],
        {"scenarios": scenarios, "worst": worst},
        _pictures(words, sweep, margins) if unproven < len(scenarios) else [],
        words,
    )


def _headline(net: Net, sweep: SweepResult, timescale: Timescale) -> str:
    statuses = sweep.scenarios["status"]
    if sweep.verdict == "safe":
        which = "all " * (len(statuses) > 1) + counted(len(statuses), "scenario")
        if len(timescale.weights) == len(statuses) > 1:
            which = f"all {timescale.of_all(0).partition(' of ')[2]}"
        return capitalised(what_holds(net, f"in {which}")) + "."
    claims = {
        "violated": "Within the stated errors, a limit is broken in {}.",
        "failed": "The study failed in {}.",
        "not verified": "No range could be proven in {}.",
        "undecided": "The verdict is undecided in {}.",
        "safe": "The limits hold in {}.",
    }
    # With further axes an hour has several scenarios, and counts with the worst of them.
    worst = statuses.map(list(claims).index).groupby(timescale.steps).transform("min").to_numpy()
    found = [(claim, worst == rank) for rank, claim in enumerate(claims.values())]
    several = f" Each time counts with the worst of its {len(statuses) // len(timescale.weights):,} scenarios."
    return " ".join(claim.format(timescale.share(x)) for claim, x in found if x.any()) + several * (
        len(statuses) > len(timescale.weights)
    )


def _with_time_and_cause(sweep: SweepResult, margins: pd.DataFrame) -> pd.DataFrame:
    ends = sweep.worst.set_index(["element", "index", "column"]).reindex(pd.MultiIndex.from_frame(margins[KEY[:3]]))
    causes = np.where(margins["end"] == "max", ends["high_cause"], ends["low_cause"])
    return margins.assign(when=_names_of(sweep, margins["scenario"]), **{"main cause": causes})


def _limit_sentence(words: Words, sweep: SweepResult, timescale: Timescale, row: Any) -> str:
    result = None
    with suppress(AffineFlowError), statuses_for_warnings():
        result = sweep.run(int(row["shown_in"])) if row["status"] == "violated" else None
    when = f"{capitalised(scenario_phrase(sweep, row['shown_in']))}: " if _axes_of(sweep) else ""
    return f"{when}{limit_sentence(words, row, result)} {duration_sentence(row, timescale)}".strip()


def _unexplained(
    words: Words, sweep: SweepResult, ordered: pd.DataFrame, margins: pd.DataFrame, timescale: Timescale
) -> list[str]:
    """Give the reasons of the scenarios that no limit's sentence tells of: one for each kind of trouble."""
    told = {"safe", *open_limits(margins)["status"]} | ({"undecided"} if margins[timescale.columns[1]].any() else set())
    rest = ordered[~ordered["status"].isin(told)]
    kinds = rest.groupby([rest["status"], rest["reason"].str.replace(r"[\d.:+ -]+", "", regex=True)], sort=False)
    sentences = (
        f"{capitalised(rows['status'].iloc[0])} {scenario_phrase(sweep, rows['scenario'].iloc[0])}"
        + f", and likewise in {counted(len(rows) - 1, 'more scenario')}" * (len(rows) > 1)
        + f": {words.causes.in_words(words.plain(rows['reason'].iloc[0]))}"
        for _, rows in kinds
    )
    return first_of(sentences, kinds.ngroups)


def _urgency(statuses: "pd.Series[str]") -> "pd.Series[int]":
    return statuses.map({"violated": 0, "failed": 1, "not verified": 1, "undecided": 2, "safe": 3})


def _axes_of(sweep: SweepResult) -> list[str]:
    return [name for name in sweep.scenarios.columns if name not in ("status", "reason")]


def scenario_name(sweep: SweepResult, scenario: int) -> str:
    """Return such as "2025-03-12 18:00", or "load level 1.5"."""
    values = (
        (name, (time_text if name == "time" else as_text)(sweep.scenarios.at[scenario, name]))
        for name in reversed(_axes_of(sweep))
    )
    return ", ".join(_SETTINGS[name].format(value) for name, value in values) or "the only scenario"


def scenario_phrase(sweep: SweepResult, scenario: int) -> str:
    """Return such as "at 2025-03-12 18:00", or "with load level 1.5"."""
    axes = _axes_of(sweep)
    return f"{'at' if 'time' in axes else 'with' if axes else 'in'} {scenario_name(sweep, scenario)}"


def _names_of(sweep: SweepResult, scenarios: "pd.Series[Any]") -> list[str]:
    names = {number: scenario_name(sweep, number) for number in scenarios.dropna().unique()}
    return [names.get(number, "") for number in scenarios]


def _extremes(worst: pd.DataFrame) -> pd.DataFrame:
    """Return the rows with the lowest and highest voltage and the highest loading, each with that `end`."""
    rows = []
    for column, end in (("vm_pu", "low"), ("vm_pu", "high"), ("loading_percent", "high")):
        ends = worst.loc[worst["column"] == column, end].dropna()
        if len(ends):
            rows.append(worst.loc[[ends.idxmin() if end == "low" else ends.idxmax()]].assign(end=end))
    return pd.concat(rows) if rows else worst.head(0)


def _extreme_clause(row: Any) -> str:
    end, column = row["end"], row["column"]
    bound = amount(row[end], column, math.floor if end == "low" else math.ceil)
    return f"no {quantity_of(column)} is {'below' if end == 'low' else 'above'} {bound}"


def _limit_over_time(net: Net, sweep: SweepResult, row: Any) -> Figure:
    """Draw one element, with what lies beyond its limit shaded."""
    figure, (axes,) = panels(None, (9, 2.8))
    _draw(axes, net, sweep, row["element"], row["column"], [row["index"]])
    bottom, top = axes.get_ylim()
    axes.axhspan(row["limit"], top if row["end"] == "max" else bottom, color=RED, alpha=0.08, lw=0, zorder=0)
    axes.set_ylim(bottom, top)
    return figure


def _pictures(words: Words, sweep: SweepResult, margins: pd.DataFrame) -> list[Picture]:
    net, worst, pictures = words.net, sweep.worst, limit_pictures(words.names, margins)
    followed = told_of(margins) if len(open_limits(margins)) else margins.head(1)
    for _, row in followed.head(_FOLLOWED).iterrows() if len(sweep.scenarios) > 1 else ():
        title = (
            f"The {quantity_of(row['column'])} of {words.names.full(row['element'], row['index'])} against its limit"
        )
        pictures.append(Picture(title, partial(_limit_over_time, net, sweep, row), leads=True))
    if len(margins):
        title = "Least margin to the limits in any proven scenario"
        pictures.append(Picture(title, partial(margin_map, net, margins, title), leads=True))
    for element, column in worst.dropna(subset=["high"])[["element", "column"]].drop_duplicates().head(5).to_numpy():
        title = f"Ranges of {kind_of(element)} {quantity_of(column)} over the sweep"
        pictures.append(Picture(title, partial(plot_bands_over_time, net, sweep, element, column)))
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
    x_name = _AXIS_NAMES.get(axis, header(axis))
    if isinstance(steps, pd.DatetimeIndex):
        locator = AutoDateLocator(tz=steps.tz)  # type: ignore[no-untyped-call]
        axes.xaxis.set_major_locator(locator)
        dates = ConciseDateFormatter(locator, steps.tz, _DATES, zero_formats=_FIRST_DATES, show_offset=False)  # type: ignore[no-untyped-call]
        axes.xaxis.set_major_formatter(dates)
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
    several, known, is_alone = len(scenarios) > len(steps), Names(net), table["index"].nunique() == 1
    for at, (chosen, rows) in enumerate(table[is_proven].groupby("index", sort=False)):
        band = rows.groupby(axis).agg({"low": "min", "high": "max", "value": "first"}).reindex(steps)
        colour, name = SERIES[at % len(SERIES)], "Proven range" if is_alone else label(known.short(element, chosen))
        if is_named or len(steps) == 1:
            beside = x + (at - 1) * 0.12 if is_named else x
            axes.vlines(beside, band["low"], band["high"], colour, lw=6, capstyle="butt", label=name)
            axes.plot(beside, band["low"], "_", c=colour, ms=6)
            continue
        many = len(steps) > 500
        if column == "tap_pos":  # a position holds until the next step, and a range of one position has no area
            axes.fill_between(
                x, band["low"] - 0.1, band["high"] + 0.1, step="mid", color=colour, alpha=0.45, lw=0, label=name
            )
            axes.yaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
            axes.update_datalim([(0, band["low"].min() - 1), (0, band["high"].max() + 1)], updatex=False)
            continue
        axes.fill_between(x, band["low"], band["high"], color=colour, alpha=0.35, lw=0.6, label=name, rasterized=many)
        is_known = np.r_[False, band["low"].notna(), False]
        if (lone := is_known[1:-1] & ~is_known[:-2] & ~is_known[2:]).any():  # between two gaps, a band has no width
            axes.vlines(x[lone], band["low"][lone], band["high"][lone], colour, lw=5, alpha=0.6, capstyle="butt")
        if not several and not many:
            axes.plot(x, band["value"], c=colour, lw=1.2, label="At the forecast" * is_alone)
    if len(gaps := np.flatnonzero(steps.isin(table.loc[~is_proven, axis]))):
        at_foot: dict[str, Any] = {
            "transform": axes.get_xaxis_transform(),
            "clip_on": False,
            "label": "No proven range",
        }
        axes.plot(x[gaps], np.full(len(gaps), 0.02), "x", c=ORANGE, **at_foot)
    draw_limits(axes, sweep.net, element, column, table["index"].unique())
    others = f", over every {' and '.join(quantity_of(name) for name in names if name != axis)}" * several
    title = f"Proven ranges of {kind_of(element)} {quantity_of(column)}"
    title = label(known.full(element, table["index"].iloc[0], opens=True), 60) if is_alone else title
    finish(axes, title + others, name_steps(axes, axis, steps), header(column))


def draw_limits(axes: Axes, net: Net, element: str, column: str, indices: Any) -> None:
    if element not in net:
        return
    bottom, top = axes.get_ylim()
    limits = pd.concat([limits_of(net, element, f"{end}_{column}")[indices] for end in ("min", "max")])
    reach = 3 * (top - bottom)
    for at, limit in enumerate(limits[limits.between(bottom - reach, top + reach)].unique()):
        axes.axhline(limit, c="black", lw=1, ls="--", label="" if at else "Limit")
