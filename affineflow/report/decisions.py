"""The findings of N-1, hosting-capacity and remedy studies."""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from affineflow.grid.pandapower_run import Net
from affineflow.report.drawing import BLUE, GREY, ORANGE, SERIES, finish, name_ticks, new_figure
from affineflow.report.elements import describe
from affineflow.report.findings import (
    WHERE_SUPPLIED,
    Findings,
    Picture,
    Table,
    Verdict,
    amount,
    counted,
    first_of,
    mainly_from,
    status_of,
)
from affineflow.report.single import single_findings
from affineflow.studies import ContingencyResult, HostingResult, RemedyResult

_SUMMARY_ROWS, _DRAWN = 10, 40
_COLOURS = {"violated": ORANGE, "undecided": SERIES[1], "safe": BLUE}
_EXTREMES = ["vm_pu_min", "vm_pu_max", "loading_percent_max"]


def contingency_findings(net: Net, result: ContingencyResult) -> Findings:
    rows = result.outages
    outages, intact = rows[rows["element"] != "none"], rows[rows["element"] == "none"].iloc[0]
    excess = (rows["bound"].astype(float) / rows["limit"].astype(float) - 1).abs()
    urgency = rows["status"].map({status: rank for rank, status in enumerate(_COLOURS)})
    rows = rows.iloc[np.lexsort((-rows["loading_percent_max"].astype(float), -excess, urgency))]
    rows = rows.assign(outage=["none" if x == "none" else f"{x} {i}" for x, i in rows[["element", "index"]].to_numpy()])
    unsafe = rows[rows["status"] != "safe"]
    reasons = first_of((_outage_sentence(net, row) for _, row in unsafe.iterrows()), len(unsafe))
    tally = ", ".join(f"{count:,} {status}" for status, count in outages["status"].value_counts().items())
    headline = f"Of {counted(len(outages), 'outage')}: {tally}. The intact network is {intact['status']}."
    verdict = Verdict(status_of(result.verdict), headline, reasons)
    if len(cutting := outages[outages["islanded_buses"] > 0]):
        load, wind = (amount(cutting[column].max(), "mw") for column in ("lost_load_mw", "lost_wind_mw"))
        verdict = verdict.only_if(
            WHERE_SUPPLIED,
            f"{counted(len(cutting), 'outage cuts', 'outages cut')} off buses, with up to {load} of load and {wind} of "
            "wind. The verdicts speak of the buses that stay supplied.",
        )
    lost = ["islanded_buses", "lost_load_mw", "lost_wind_mw"]
    islanding = rows[rows["islanded_buses"] > 0].sort_values(lost[1:], ascending=False)
    passed = result.violations.rename(columns={"limit_column": "column", "limit_end": "end"})
    witnesses = [
        (row["element"], row["index"], symbol, value)
        for _, row in result.outages.iterrows()
        for symbol, value in (row["witness"].items() if isinstance(row["witness"], dict) else ())
    ]
    is_proven = np.isfinite(rows["vm_pu_max"].astype(float))
    return Findings(
        "N-1",
        verdict,
        bool(is_proven.all()),
        [Table("Worst outages", rows[["outage", "name", "status", *_EXTREMES, "lost_load_mw"]].head(_SUMMARY_ROWS))],
        [
            Table("Outages, the worst first", rows[["outage", "name", "status", *_EXTREMES, *lost, "cause", "reason"]]),
            Table("Outages that cut off buses", islanding[["outage", "name", "status", *lost, "lost_generation_mw"]]),
            Table("Limits that a range passes", passed, "The bound is proven, and the value is that at the forecast."),
        ],
        {
            "outages": result.outages.drop(columns="witness"),
            "outage_violations": result.violations,
            "outage_witnesses": pd.DataFrame(witnesses, columns=["element", "index", "symbol", "value"]),
        },
        [Picture("Proven extremes of the worst outages", partial(_plot_outages, rows))] * bool(is_proven.any()),
    )


def hosting_findings(net: Net, result: HostingResult) -> Findings:
    rows, existing = result.capacity, result.existing
    found, failed = rows[rows["status"] != "failed"], rows[rows["status"] == "failed"]
    reasons = [_capacity_sentence(net, row) for _, row in _largest_and_smallest(found).iterrows()]
    failures = (
        f"At {describe(net, 'bus', row['bus'])}, the search failed: {row['reason']}" for _, row in failed.iterrows()
    )
    reasons += first_of(failures, len(failed))
    if len(existing):
        places = ", ".join(describe(net, *element) for element in existing[["element", "index"]].to_numpy()[:3])
        reasons.append(
            f"Without the new farm, {counted(len(existing), 'limit is', 'limits are')} already not proven to hold, "
            f"first at {places}. The capacities let those be passed a little further."
        )
    headline, fitting = "No farm is proven to fit.", rows.loc[rows["capacity_mw"] > 0, "capacity_mw"]
    if len(fitting):
        low, high = (amount(fitting.agg(end), "mw", math.floor) for end in ("min", "max"))
        sizes = high if low == high else f"{low.partition(' ')[0]} to {high}"
        candidates = counted(len(rows), "candidate bus", "candidate buses")
        headline = f"One new farm is proven to fit at {len(fitting):,} of {candidates}, with {sizes}."
    is_broken = (existing["status"] == "violated").any()
    is_open = len(existing) + len(failed) > 0 or fitting.empty
    status = status_of("violated" if is_broken else "undecided" if is_open else "safe")
    headline = "The network breaks limits before any farm is added. " * bool(is_broken) + headline
    shown = rows.assign(**{"binding limit": [_binding(row) for _, row in rows.iterrows()]})
    columns = ["bus", "name", "capacity_mw", "breaking_mw", "status", "binding limit"]
    note = "Each holds for one new farm alone, at every wind speed. At the breaking size, runpp passes a limit."
    return Findings(
        "Hosting capacity",
        Verdict(status, headline, reasons, ("up to the capacities",)),
        failed.empty,
        [Table("Largest hosting capacities", shown.nlargest(2 * _SUMMARY_ROWS, "capacity_mw")[columns])],
        [
            Table("Hosting capacity", shown[[*columns, "vm_change_pu", "reason"]], note),
            Table("Limits that are passed without the new farm", existing),
        ],
        {"hosting_capacity": rows, "existing_violations": existing},
        [Picture("Hosting capacity of each bus", partial(_plot_capacity, found))] * bool(len(found)),
    )


def remedy_findings(result: RemedyResult) -> Findings:
    after, actions = single_findings(result.net, result.result), result.actions
    reasons = first_of(map(_action_sentence, (row for _, row in actions.iterrows())), len(actions))
    if result.status != "safe":
        headline, reasons = result.reason, []
    elif actions.empty:
        headline = "No change is needed: every voltage and loading limit is proven to hold."
    else:
        curtailed = amount(result.curtailed_mw, "mw", math.ceil) if result.curtailed_mw else "nothing"
        changes = counted(len(actions), "change")
        headline = f"With {changes}, curtailing {curtailed} at the forecast, the limits are proven to hold."
    safe_if = ("after the remedy",) * (not actions.empty)
    note = "An sgen's scaling also acts on its q_mvar. The pictures and tables here show the network after the changes."
    table = Table("Changes", actions, note, decimals=4)
    return replace(
        after,
        kind="Remedy",
        verdict=Verdict(status_of(result.status), headline, reasons + after.verdict.reasons, safe_if),
        summary=[table, *after.summary[1:]],
        tables=[table, *after.tables],
        files={"remedy": actions} | {f"remedied_{name}": frame for name, frame in after.files.items()},
    )


def _outage_sentence(net: Net, row: Any) -> str:
    state = "With nothing out" if row["element"] == "none" else f"Without {describe(net, row['element'], row['index'])}"
    return f"{state}: {row['reason']}{mainly_from(row['cause'])}"


def _largest_and_smallest(rows: pd.DataFrame) -> pd.DataFrame:
    ordered = rows.sort_values("capacity_mw", ascending=False)
    return ordered if len(ordered) < 3 else ordered.iloc[[0, -1]]


def _capacity_sentence(net: Net, row: Any) -> str:
    size = amount(row["capacity_mw"], "mw", math.floor) if row["capacity_mw"] else "nothing"
    beyond = f"At {amount(row['breaking_mw'], 'mw', math.ceil)}: " if row["status"] == "confirmed" else ""
    return f"At {describe(net, 'bus', row['bus'])}, {size} is proven to fit. {beyond}{row['reason']}"


def _binding(row: Any) -> str:
    return (
        "" if pd.isna(row["limit_column"]) else f"{row['limit_column']} of {row['limit_element']} {row['limit_index']}"
    )


def _action_sentence(row: Any) -> str:
    who = f"{row['element']} {row['index']}" + f" ({row['name']})" * bool(row["name"])
    return f"Set {row['column']} of {who} to {row['after']:.6g}, from {row['before']:.6g}."


def _plot_outages(rows: pd.DataFrame) -> Figure:
    shown, figure = rows.head(_DRAWN), new_figure(9, 6.5)
    above, below = figure.subplots(2, sharex=True)
    low, high, loading = shown[_EXTREMES].astype(float).replace([np.inf, -np.inf], np.nan).to_numpy().T
    places = np.arange(len(shown))
    for status, colour in _COLOURS.items():
        if (chosen := (shown["status"] == status).to_numpy()).any():
            above.bar(places[chosen], loading[chosen], 0.7, color=colour, label=status.capitalize())
            below.bar(places[chosen], (high - low)[chosen], 0.7, bottom=low[chosen], color=colour)
    if (unproven := np.isnan(high)).any():
        above.plot(places[unproven], np.zeros(unproven.sum()), "x", c="black", clip_on=False, label="No proven range")
    for axes, column in ((above, "loading_percent"), (below, "vm_pu")):
        for limit in shown.loc[shown["limit_column"] == column, "limit"].unique():
            axes.axhline(limit, c="black", lw=1, ls="--")
    below.use_sticky_edges = False
    below.margins(y=0.08)
    name_ticks(below, shown["outage"].tolist())
    which = f"the worst {len(shown)} of {len(rows):,} cases" if len(shown) < len(rows) else "each outage"
    finish(above, f"Highest proven loading in {which}", "", "Loading (%)")
    finish(below, "Range of all voltages; dashes are limits that are passed", "Element out of service", "Voltage (pu)")
    return figure


def _plot_capacity(rows: pd.DataFrame) -> Figure:
    rows, figure = rows.sort_values("capacity_mw", ascending=False), new_figure()
    axes, places, limits = figure.subplots(), np.arange(len(rows)), rows["limit_column"].fillna("")
    for at, limit in enumerate(sorted(limits.unique())):
        chosen, name = (limits == limit).to_numpy(), f"Bound by {limit}" if limit else "No limit found"
        colour, width = SERIES[at % len(SERIES)] if limit else GREY, 0.7 if len(rows) <= _DRAWN else 1.0
        axes.bar(places[chosen], rows["capacity_mw"][chosen], width, color=colour, label=name)
    if len(rows) <= _DRAWN:
        name_ticks(axes, rows["bus"].tolist())
    else:
        axes.set_xticks([])
    if rows["capacity_mw"].max() > 100 * rows["capacity_mw"].median() > 0:
        axes.set_yscale("log")
    finish(axes, "Proven hosting capacity", "Bus" if len(rows) <= _DRAWN else f"{len(rows):,} buses", "Farm size (MW)")
    return figure
