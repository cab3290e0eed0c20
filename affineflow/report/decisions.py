"""The findings of hosting-capacity and remedy studies."""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from affineflow.grid.adapter import Net
from affineflow.report.drawing import GREY, SERIES, finish, name_ticks, new_figure
from affineflow.report.elements import describe
from affineflow.report.findings import Conclusion, Findings, Picture, Table, amount, first_of, status_of
from affineflow.report.single import single_findings
from affineflow.studies import HostingResult, RemedyResult
from affineflow.studies.caveats import what_holds
from affineflow.wording import counted

_SUMMARY_ROWS, _DRAWN = 10, 40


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
        Conclusion(status, headline, reasons, ("up to the capacities",)),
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
        headline = f"No change is needed: {what_holds(result.net)}."
    else:
        curtailed = amount(result.curtailed_mw, "mw", math.ceil) if result.curtailed_mw else "nothing"
        changes = counted(len(actions), "change")
        headline = f"With {changes}, curtailing {curtailed} at the forecast, {what_holds(result.net)}."
    safe_if = ("after the remedy",) * (not actions.empty)
    note = "An sgen's scaling also acts on its q_mvar. The pictures and tables here show the network after the changes."
    table = Table("Changes", actions, note, decimals=4)
    return replace(
        after,
        kind="Remedy",
        verdict=Conclusion(status_of(result.status), headline, reasons + after.verdict.reasons, safe_if),
        summary=[table, *map(_after_the_changes, after.summary)],
        tables=[table, *map(_after_the_changes, after.tables)],
        files={"remedy": actions} | {f"remedied_{name}": frame for name, frame in after.files.items()},
    )


def _after_the_changes(table: Table) -> Table:
    return replace(table, title="Farms after the changes") if table.title == "Farms" else table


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
