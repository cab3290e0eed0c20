"""The findings of one interval power flow."""

import math
from functools import partial

import numpy as np
import pandas as pd

from affineflow.grid import IntervalResult, wind_farms
from affineflow.grid.adapter import Net
from affineflow.grid.limits import SAFE, VIOLATED
from affineflow.grid.net_limits import EXCESS_UNITS, Check, Limits
from affineflow.grid.results.result import judge
from affineflow.grid.run.columns import TABLES
from affineflow.report.elements import BRANCHES, limits_of, names_of, tap_sentence, waived_overloads, with_names
from affineflow.report.findings import (
    Conclusion,
    Findings,
    Picture,
    Table,
    span,
    status_of,
)
from affineflow.report.grid import plot_impact_map, plot_impacts, plot_voltage_bands
from affineflow.report.margins import (
    BROKEN,
    closest_sentence,
    lacking_sentence,
    limit_sentence,
    margin_tables,
    open_limits,
    others_sentence,
    run_margins,
    told_of,
)
from affineflow.report.network import margin_map, plot_network
from affineflow.report.overloads import limit_pictures
from affineflow.report.uncertain import FORECAST_UNITS
from affineflow.report.words import Words
from affineflow.studies.caveats import what_holds
from affineflow.studies.common import main_causes
from affineflow.wording import capitalised, counted

_ORDER = {status: rank for rank, status in enumerate((*BROKEN, "undecided", "possible", "not verified", "no limit"))}
_SUMMARY_ROWS, _MOST_CAUSES = 5, 8
# Past this many numbers, a table of impacts by symbol is written by cause only.
_MOST_IMPACTS = 5_000_000
_FLOWS = {"line": "p_from_mw", "trafo": "p_hv_mw", "trafo3w": "p_hv_mw"}


def single_findings(net: Net, result: IntervalResult, confirm: bool = True) -> Findings:
    """Hold the ranges against the net's limits. With `confirm`, one that may be broken is tried by a power flow."""
    # The result has the limits from when it was run, and the net's may have been set or tightened since.
    verdict = judge(result, Limits(net, may_cross=True))
    status, checked = verdict.listed(confirm)
    checked = _worst_first(checked)
    files = {"farms": _farm_table(net, result), "violations": with_names(net, checked), **_result_files(net, result)}
    farms = Table("Farms", files["farms"])
    words = Words.of(result, net)
    if not result.verified:
        return Findings("Interval power flow", _unverified(words, result), False, [farms], [farms], files, [], words)
    causes = {element: _main_causes(net, result, element) for element in ("bus", *BRANCHES) if len(net[element])}
    margins = run_margins(verdict, checked)
    margins["main cause"] = [causes[element][index] for element, index in margins[["element", "index"]].to_numpy()]
    buses, branches = _bus_table(net, result, causes["bus"]), _branch_table(net, result, causes)
    widest = buses.loc[(buses["vm_pu_max"] - buses["vm_pu_min"]).nlargest(_SUMMARY_ROWS).index]
    fullest = branches.sort_values("loading_percent_max", ascending=False).head(_SUMMARY_ROWS)
    by_cause = result.impacts("bus", "vm_pu", "cause").rename_axis("bus")
    shown = ["element", "index", "name", "loading_percent", "loading_percent_min", "loading_percent_max", "main cause"]
    summary = [
        Table("Farms", files["farms"].drop(columns=["unit", "band"]).head(20)),
        Table("Widest voltage ranges", widest.drop(columns=["min_vm_pu", "max_vm_pu", "width_pu"])),
        Table("What moves them (± pu)", by_cause.loc[widest["bus"]].reset_index(allow_duplicates=True), decimals=5),
        Table("Highest loadings", fullest[shown]),
    ]
    tables = [
        *margin_tables(margins, ["main cause"]),
        Table("Tap positions", result.taps),
        Table("Buses", buses),
        Table("Lines and transformers", branches),
        _impact_table(words, by_cause),
        Table("Generation and losses", _balance_table(net, result)),
        farms,
    ]
    pictures = [
        *limit_pictures(words.names, margins),
        Picture("The network, coloured by its margins", partial(margin_map, net, margins), leads=True),
        Picture("Voltage ranges against limits", partial(plot_voltage_bands, net, result)),
    ]
    if margins.empty:
        pictures[0] = Picture(
            "The network, coloured by the widths of its ranges", partial(plot_network, net, result), leads=True
        )
    if result.symbols:
        pictures.append(Picture("Stacked impacts on each bus's voltage", partial(plot_impacts, result)))
        pictures.append(Picture("Heat map of buses and causes", partial(plot_impact_map, result)))
    reasons = [limit_sentence(words, row, result) for _, row in told_of(margins).iterrows()]
    reasons += others_sentence(margins) + closest_sentence(words, margins)
    reasons += _remarks(words, result, branches, [verdict.limits.checks[row] for row in verdict.lacking])
    conclusion = Conclusion(status_of(status), _headline(net, status, open_limits(margins)), reasons)
    return Findings("Interval power flow", conclusion, True, summary, tables, files, pictures, words)


def _impact_table(words: Words, by_cause: pd.DataFrame) -> Table:
    """Only so many causes fit the width of a sheet."""
    if len(weak := by_cause.sum().sort_values(ascending=False).index[_MOST_CAUSES:]) > 1:
        by_cause = by_cause.drop(columns=weak).assign(**{f"{len(weak):,} others": by_cause[weak].sum(axis=1)})
    headers = ["Bus", *map(words.causes.name, by_cause.columns)]
    frame = by_cause.set_axis(range(by_cause.shape[1]), axis=1).reset_index()
    return Table("What moves each voltage (± pu)", frame, decimals=6, headers=headers)


def _farm_table(net: Net, result: IntervalResult) -> pd.DataFrame:
    """The outputs are those that the farms feed in: after their scaling, and zero if out of service."""
    farms = wind_farms(net)
    table = farms[["bus", "rated_mw", "forecast", "p_mw", "p_mw_min", "p_mw_max"]].astype({"rated_mw": float})
    table.insert(3, "unit", [FORECAST_UNITS[plant.FORECAST] for plant in farms["plant"]])
    sgens, outputs = net.sgen.loc[farms["sgen"]], ["p_mw", "p_mw_min", "p_mw_max"]
    if result.verified:
        table[outputs] = result.table("sgen", "p_mw").reindex(sgens.index).to_numpy()
    else:
        table[outputs] = table[outputs].mul((sgens["scaling"] * sgens["in_service"]).to_numpy(float), axis=0)
    if (sgens["scaling"] != 1).any():
        table["scaling"] = sgens["scaling"].to_numpy()
    table["band"] = [str(getattr(plant, "calibration", None) or "encloses the curve") for plant in farms["plant"]]
    return table.rename_axis("farm").reset_index()


def _worst_first(violations: pd.DataFrame) -> pd.DataFrame:
    end = violations["high"].where(violations["end"] == "max", violations["low"]).astype(float)
    excess = (end - violations["limit"].astype(float)).abs() / violations["column"].map(EXCESS_UNITS).astype(float)
    rank = violations["status"].map(_ORDER).clip(lower=1)
    return violations.iloc[np.lexsort((-excess.to_numpy(), rank.to_numpy()))].reset_index(drop=True)


def _unverified(words: Words, result: IntervalResult) -> Conclusion:
    reasons = [words.causes.in_words(words.plain(str(result.reason)))]
    if result.verified_scale:
        share = math.floor(100 * result.verified_scale)
        reasons.append(f"Ranges can be proven with every uncertainty cut to {share} % of its size.")
    return Conclusion(
        "undecided", "The result is not verified: no range is proven, so no limit is known to hold.", reasons
    )


def _remarks(words: Words, result: IntervalResult, branches: pd.DataFrame, unlimited: list[Check]) -> list[str]:
    net, voltages = words.net, result.table("bus", "vm_pu")
    reasons = [f"All voltages stay within {span(voltages['vm_pu_min'].min(), voltages['vm_pu_max'].max(), 'pu')}."]
    reasons += tap_sentence(words.names, result.taps[["element", "index", "tap_pos_min", "tap_pos_max"]])
    reasons += waived_overloads(net, branches.set_index(["element", "index"])["loading_percent_max"])
    if unlimited:
        reasons.append(f"{lacking_sentence(words, unlimited)} Give one; an infinite limit waives the check.")
    if not result.symbols:
        reasons.append("Nothing is uncertain here, so the ranges are those of one plain power flow.")
    if (bound := result.exceedance_bound) and bound < 1:
        reasons.append(
            "If the set's symbols are independent and of mean zero, one linearised result exceeds one end of its range "
            f"with a probability of at most {bound:.3g}."
        )
    if result.ignored_inputs:
        reasons.append(f"Without effect, as their elements are dead: {counted(len(result.ignored_inputs), 'input')}.")
    return reasons


def _headline(net: Net, status: str, doubtful: pd.DataFrame) -> str:
    if status == SAFE:
        return f"{capitalised(what_holds(net, 'over the studied uncertainty'))}."
    if status == VIOLATED:
        broken = int(doubtful["status"].eq(VIOLATED).sum())
        more = f", and {len(doubtful) - broken:,} more may be" if broken < len(doubtful) else ""
        return f"{counted(broken, 'limit is', 'limits are')} broken{more}."
    if len(doubtful):
        return f"{counted(len(doubtful), 'limit is', 'limits are')} neither proven to hold nor shown to break."
    return "The ranges are proven and keep every limit that is given, but some elements have none."


def _main_causes(net: Net, result: IntervalResult, element: str) -> "pd.Series[str]":
    causes = main_causes(result, element, "vm_pu" if element == "bus" else "loading_percent")
    return pd.Series(causes, net[element].index, dtype=object)


def _bus_table(net: Net, result: IntervalResult, causes: "pd.Series[str]") -> pd.DataFrame:
    table = result.table("bus", "vm_pu")
    table.insert(0, "name", names_of(net, "bus"))
    table["width_pu"] = table["vm_pu_max"] - table["vm_pu_min"]
    for limit in ("min_vm_pu", "max_vm_pu"):
        table[limit] = limits_of(net, "bus", limit)
    return table.assign(**{"main cause": causes}).rename_axis("bus").reset_index()


def _branch_table(net: Net, result: IntervalResult, causes: dict[str, "pd.Series[str]"]) -> pd.DataFrame:
    parts = []
    for element in [element for element in BRANCHES if len(net[element])] or ["line"]:
        table = result.table(element, ["loading_percent", _FLOWS[element]])
        table.columns = table.columns.str.replace(_FLOWS[element], "p_mw")
        table["main cause"] = causes.get(element, "")
        parts.append(table.rename_axis("index").reset_index().assign(element=element))
    table = pd.concat(parts, ignore_index=True)
    return with_names(net, table[["element", *table.columns[:-1]]])


def _balance_table(net: Net, result: IntervalResult) -> pd.DataFrame:
    parts = [
        result.table(element, ["p_mw", "q_mvar"]).rename_axis("index").reset_index().assign(element=element)
        for element in ("losses", "ext_grid", "gen")
        if element == "losses" or len(net[element])
    ]
    table = pd.concat(parts, ignore_index=True)
    return with_names(net, table[["element", *table.columns[:-1]]])


def _result_files(net: Net, result: IntervalResult) -> dict[str, pd.DataFrame]:
    files = {"res_losses": result.table("losses")}
    for element in TABLES:
        if len(net.get(element, ())):
            files[f"res_{element}"] = _labelled(net, element, result.table(element))
    for element in ("bus", *BRANCHES) if result.verified else ():
        column = "vm_pu" if element == "bus" else "loading_percent"
        if len(net[element]):
            files[f"impacts_{element}_{column}_by_cause"] = _labelled(
                net, element, result.impacts(element, column, "cause")
            )
        if 0 < len(net[element]) * len(result.symbols) <= _MOST_IMPACTS:
            files[f"impacts_{element}_{column}"] = _labelled(net, element, result.impacts(element, column))
    return files


def _labelled(net: Net, element: str, table: pd.DataFrame) -> pd.DataFrame:
    labels = pd.DataFrame({element: table.index, "name": names_of(net, element)}, table.index)
    return pd.concat([labels, table], axis=1).reset_index(drop=True)
