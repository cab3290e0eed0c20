"""The findings of an N-1 study."""

import math
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from affineflow.grid.adapter import Net
from affineflow.report.drawing import BLUE, ORANGE, SERIES, finish, name_ticks, new_figure
from affineflow.report.elements import describe
from affineflow.report.findings import (
    EXCESS_NOTE,
    Conclusion,
    Findings,
    Picture,
    Table,
    amount,
    first_of,
    mainly_from,
    status_of,
)
from affineflow.studies import ContingencyResult
from affineflow.studies.contingencies.findings import EXTREMES
from affineflow.wording import capitalised, counted

_SUMMARY_ROWS, _DRAWN, _NAMED = 10, 40, 5
# The most urgent first.
_COLOURS = {"violated": ORANGE, "undecided": SERIES[1], "safe": BLUE}
_EXTREME_NAMES = dict(zip(EXTREMES, ["Lowest voltage", "Highest voltage", "Highest loading"], strict=True))
_PASSED_NOTE = (
    "The bound is proven, and the value is that at the forecast. A limit is violated if a plain power flow has "
    "reached past it."
)


def contingency_findings(net: Net, result: ContingencyResult) -> Findings:
    rows, passed = _worst_first(result.outages), _worst_first(result.violations)
    is_proven = rows["vm_pu_max"].astype(float) < np.inf
    ranking = ["outage", "name", "status", "broken_limits", "excess_percent", *EXTREMES]
    lost = ["lost_load_mw", "lost_load_mw_max", "lost_generation_mw", "lost_wind_mw", "islanded_buses"]
    cutting = rows[(rows[lost] > 0).any(axis=1)].sort_values(lost[1:], ascending=False)
    limits = passed.drop(columns=["element", "index"]).rename(columns=lambda name: name.removeprefix("limit_"))
    witnesses = [
        (row["element"], row["index"], symbol, value)
        for _, row in result.outages.iterrows()
        for symbol, value in (row["witness"].items() if isinstance(row["witness"], dict) else ())
    ]
    return Findings(
        "N-1",
        Conclusion(status_of(result.verdict), _headline(result), _reasons(net, rows, is_proven)),
        bool(is_proven.all()),
        [Table("Worst outages", rows[[*ranking, "lost_load_mw"]].head(_SUMMARY_ROWS))],
        [
            Table("Outages, the worst first", rows[[*ranking, "cause", "reason"]], EXCESS_NOTE),
            Table("Limits that a range passes, the worst first", limits, _PASSED_NOTE),
            Table("Outages that cut off load or generation", cutting[["outage", "name", "status", *lost]]),
        ],
        {
            "outages": result.outages.drop(columns="witness"),
            "outage_violations": result.violations,
            "outage_witnesses": pd.DataFrame(witnesses, columns=["element", "index", "symbol", "value"]),
        },
        [Picture("Proven extremes of the worst outages", partial(_plot, rows, passed))] if is_proven.any() else [],
    )


def _worst_first(rows: pd.DataFrame) -> pd.DataFrame:
    """Order by status and then by excess, and put the outage in words as the first column."""
    urgency = rows["status"].map(list(_COLOURS).index)
    rows = rows.iloc[np.lexsort((-rows["excess_percent"].to_numpy(float), urgency.to_numpy(int)))].copy()
    names = ["none" if x == "none" else f"{x} {index}" for x, index in rows[["element", "index"]].to_numpy()]
    rows.insert(0, "outage", pd.Series(names, rows.index, dtype=object))
    return rows


def _headline(result: ContingencyResult) -> str:
    is_intact = result.outages["element"] == "none"
    statuses, intact = result.outages["status"][~is_intact], result.outages["status"][is_intact].iloc[0]
    tally = ", ".join(f"{count:,} {status}" for status, count in statuses.value_counts().items())
    lost = f" {result.lost}." if result.lost else ""
    return f"Of {counted(len(statuses), 'outage')}: {tally}. The intact network is {intact}.{lost}"


def _reasons(net: Net, rows: pd.DataFrame, is_proven: "pd.Series[bool]") -> list[str]:
    unsafe = rows[rows["status"] != "safe"]
    reasons = first_of((_sentence(net, row) for _, row in unsafe.iterrows()), len(unsafe))
    # A collapse has no range to rank it by, and may well be the worst case.
    if unproven := rows.loc[~is_proven, "outage"].tolist():
        names = ", ".join(unproven[:_NAMED]) + (", …" if len(unproven) > _NAMED else "")
        reasons.append(f"No range is proven for {counted(len(unproven), 'case')}, which may be the worst: {names}.")
    for column, name in _EXTREME_NAMES.items():
        ends, is_lower = rows.loc[is_proven, column].dropna().astype(float), column.endswith("_min")
        if len(ends):
            worst: Any = ends.idxmin() if is_lower else ends.idxmax()
            row = rows.loc[worst]
            bound = amount(float(row[column]), column.rpartition("_")[0], math.floor if is_lower else math.ceil)
            reasons.append(f"{name}: {bound}, {_state(net, row)}.")
    return reasons


def _sentence(net: Net, row: Any) -> str:
    """The cause is that of the first limit named, so it follows the reason's first sentence."""
    reason = row["reason"]
    if cause := mainly_from(row["cause"]):
        first, _, rest = reason.partition(". ")
        reason = f"{first.removesuffix('.')}.{cause} {rest}".strip()
    return f"{capitalised(_state(net, row))}: {reason}"


def _state(net: Net, row: Any) -> str:
    return "with nothing out" if row["element"] == "none" else f"without {describe(net, row['element'], row['index'])}"


def _plot(rows: pd.DataFrame, passed: pd.DataFrame) -> Figure:
    shown, figure = rows.head(_DRAWN), new_figure(9, 6.5)
    above, below = figure.subplots(2, sharex=True)
    low, high, loading = shown[EXTREMES].astype(float).replace([np.inf, -np.inf], np.nan).to_numpy().T
    places = np.arange(len(shown))
    for status, colour in _COLOURS.items():
        if (chosen := (shown["status"] == status).to_numpy()).any():
            above.bar(places[chosen], loading[chosen], 0.7, color=colour, label=status.capitalize())
            below.bar(places[chosen], (high - low)[chosen], 0.7, bottom=low[chosen], color=colour)
    if (unproven := np.isnan(high)).any():
        above.plot(places[unproven], np.zeros(unproven.sum()), "x", c="black", clip_on=False, label="No proven range")
    passed = passed[passed["outage"].isin(shown["outage"])]
    for axes, column in ((above, "loading_percent"), (below, "vm_pu")):
        for limit in passed.loc[passed["limit_column"] == column, "limit"].unique()[:_NAMED]:
            axes.axhline(limit, c="black", lw=1, ls="--")
    below.use_sticky_edges = False
    below.margins(y=0.08)
    name_ticks(below, shown["outage"].tolist())
    which = f"the worst {len(shown)} of {len(rows):,} cases" if len(shown) < len(rows) else "each outage"
    finish(above, f"Highest proven loading in {which}", "", "Loading (%)")
    finish(below, "Range of all voltages; dashes are limits that are passed", "Element out of service", "Voltage (pu)")
    return figure
