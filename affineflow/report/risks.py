"""The findings on risk, of one probabilistic power flow or of a sweep with samples."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from affineflow.grid.adapter import Net
from affineflow.grid.limits import SAFE, UNDECIDED, VIOLATED
from affineflow.grid.net_limits import CHECKS, EXCESS_UNITS, Limits
from affineflow.grid.probability.result import ProbabilisticResult, risks_of
from affineflow.report.chances import plot_distribution, plot_fan
from affineflow.report.drawing import label
from affineflow.report.elements import kind_of, with_names
from affineflow.report.findings import Conclusion, Findings, Picture, Table, amount, chance, first_of
from affineflow.report.headers import quantity_of
from affineflow.report.margins import KEY, LEADING_ROWS, lacking_sentence
from affineflow.report.network import margin_map
from affineflow.report.overloads import risk_bars
from affineflow.report.sweeps import scenario_phrase
from affineflow.report.words import Words
from affineflow.studies import SweepResult
from affineflow.wording import capitalised, counted

_LEVELS = [0.005, 0.05, 0.25, 0.5, 0.75, 0.95, 0.995]
_SUMMARY_ROWS, _DISTRIBUTIONS = 5, 3
_LIKELY = 0.01
_STATISTICAL = "This is statistical and no proof: it is as good as the distributions are."
_NOTE = (
    "The probability is the share of the samples that break the limit. Solving them all would give one between the "
    "next two columns. The mean excess is how far they go beyond the limit, averaged over all samples."
)


def _passing(words: Words, row: Any) -> str:
    """Return such as "The loading of line 3 is above its limit of 100.00 %"."""
    quantity, side = (
        "voltage at" if row["column"] == "vm_pu" else "loading of",
        "above" if row["end"] == "max" else "below",
    )
    where = words.names.full(row["element"], row["index"])
    return f"The {quantity} {where} is {side} its limit of {amount(row['limit'], row['column'])}"


def _risk_map(net: Net, limits: Limits, risk: pd.DataFrame, quantiles: pd.DataFrame) -> Figure:
    """The margins are those of the outermost quantiles, and the limits at risk come first, the likeliest first."""
    table = pd.DataFrame(limits.checks, columns=KEY).assign(limit=limits.sign * limits.limit).iloc[limits.checked]
    table = (
        risk[[*KEY, "probability"]].reset_index(names="rank").merge(table, "right", KEY).merge(quantiles, on=KEY[:3])
    )
    lowest, highest = quantiles.columns[[-len(_LEVELS), -1]]
    beyond = (table[highest] - table["limit"]).where(table["end"] == "max", table["limit"] - table[lowest])
    table["excess_percent"] = 100 * beyond / table["column"].map(EXCESS_UNITS)
    table["status"] = np.select([table["probability"] >= _LIKELY, table["rank"].notna()], [VIOLATED, UNDECIDED], SAFE)
    table = table.dropna(subset="excess_percent").sort_values(["rank", "excess_percent"], ascending=[True, False])
    names = f"Risk under {100 * _LIKELY:g} %", f"Risk of {100 * _LIKELY:g} % or more"
    return margin_map(net, table, f"Statistical: the margin that {highest} of the samples keep", names)


def _leading(title: str, frame: pd.DataFrame, columns: list[str], note: str) -> Table:
    part = f": {LEADING_ROWS} of {len(frame):,}" * (len(frame) > LEADING_ROWS)
    return Table(title + part, frame[columns].head(LEADING_ROWS), note, leads=True)


def _main_sources(result: ProbabilisticResult, risk: pd.DataFrame) -> list[str]:
    """Return what causes most of the variance of each row's element. The loads count as one."""
    names = dict.fromkeys(zip(risk["element"], risk["column"], strict=True))
    sources = {}
    for name in names:
        shares = result.variance_shares(*name, "farm").fillna(0.0)
        loads = result.variance_shares(*name, "cause").get("load", pd.Series(0.0, shares.index))
        sources[name] = shares.idxmax(axis=1).mask(loads > 0.5, "the loads").mask(shares.max(axis=1) <= 0, "")
    return [str(sources[x, column][index]) for x, column, index in risk[["element", "column", "index"]].to_numpy()]


def _quantile_table(net: Net, result: ProbabilisticResult) -> pd.DataFrame:
    parts = []
    for element, column in dict.fromkeys(check[:2] for check in CHECKS if len(net[check[0]])):
        table = result.quantiles(element, column, _LEVELS).rename(columns=lambda level: f"{100 * level:g} %")
        keys = pd.DataFrame({"element": element, "index": table.index, "column": column}, table.index)
        parts.append(keys.join(table))
    return with_names(net, pd.concat(parts, ignore_index=True))


def probability_findings(net: Net, result: ProbabilisticResult, words: Words) -> Findings:
    limits = Limits(net, may_cross=True)
    risks = risks_of(result, limits)
    risk, is_solvable = risks.table(limits), risks.unsolved < risks.samples
    overall = risk.attrs["any"]["probability"]
    risk = with_names(net, risk).assign(**{"main source": _main_sources(result, risk) if is_solvable else ""})
    sentences = (
        f"{_passing(words, row)} in {chance(row['probability'])} of the samples."
        + f" Its spread comes mainly from {words.causes.name(row['main source'])}." * bool(row["main source"])
        for _, row in risk.iterrows()
    )
    reasons = first_of(sentences, len(risk))
    if risks.unsolved:
        share = chance(risks.unsolved / risks.samples)
        reasons.insert(0, f"In {share} of the samples the power flow has no solution. These count against every limit.")
    if len(risks.lacking):
        reasons.append(lacking_sentence(words, (limits.checks[row] for row in risks.lacking)))
    if pd.isna(overall):
        headline = "No risk is known, as no element has a limit."
    elif overall:
        headline = f"A limit breaks in {chance(overall)} of {counted(result.samples, 'sample')}."
    else:
        headline = f"None of {counted(result.samples, 'sample')} is shown to break a limit. A rarer event still may."
    pictures = [Picture("Each limit's risk", partial(risk_bars, words.names, risk), leads=True)] * (len(risk) > 1)
    pictures += [
        Picture(
            f"The distribution of the {quantity_of(column)} of {words.names.full(x, index)}",
            partial(plot_distribution, net, result, x, column, index),
            leads=True,
        )
        for x, index, column in risk[["element", "index", "column"]].drop_duplicates().to_numpy()[:_DISTRIBUTIONS]
        if risk["probability"].iloc[0] > risk["unsolved"].iloc[0]
    ]
    quantiles = _quantile_table(net, result)
    if is_solvable and len(limits.checked):
        pictures.append(Picture("The network's risks", partial(_risk_map, net, limits, risk, quantiles), leads=True))
    for element, column in (
        quantiles.dropna()[["element", "column"]].drop_duplicates().to_numpy() if is_solvable else ()
    ):
        pictures.append(
            Picture(
                f"Likely values of {kind_of(element)} {quantity_of(column)}",
                partial(plot_fan, net, result, element, column),
            )
        )
    shown = ["element", "index", "name", "column", "end", "limit", "probability", "main source"]
    return Findings(
        "Probabilities",
        Conclusion("statistical", headline, [*reasons, *map(words.causes.in_words, result.origin), _STATISTICAL]),
        True,
        [Table("Highest risks", risk[shown].head(_SUMMARY_ROWS))],
        [
            _leading("Likeliest violations", risk.assign(rank=risk.index + 1), ["rank", *shown], _STATISTICAL),
            Table("Limits at risk, the likeliest first", risk, _NOTE),
            Table("Quantiles", quantiles, decimals=4),
        ],
        {"risk": risk, "quantiles": quantiles},
        pictures,
        words,
    )


def _sweep_distribution(net: Net, sweep: SweepResult, row: Any) -> Any:
    figure = plot_distribution(net, sweep.run_probabilistic(int(row["scenario"])), *row[["element", "column", "index"]])
    axes = figure.axes[0]
    axes.set_title(
        f"{label(capitalised(scenario_phrase(sweep, row['scenario'])), 60)}: {axes.get_title('left')}",
        loc="left",
        fontsize=11,
    )
    return figure


def with_risks(findings: Findings, net: Net, sweep: SweepResult, words: Words) -> Findings:
    """Return a sweep's findings with its risks first."""
    by_scenario, expected = sweep.risk.reset_index(), sweep.expected
    ranked = by_scenario.sort_values("probability", ascending=False, kind="stable", na_position="first")
    known, reasons = ranked.dropna(subset="probability"), []
    if len(known) and (highest := known["probability"].iloc[0]):
        when = scenario_phrase(sweep, known["scenario"].iloc[0])
        reasons.append(
            f"Statistically, the risk is highest {when}: a limit breaks in {chance(highest)} of its samples."
        )
    elif len(known):
        reasons.append(f"None of a scenario's {counted(sweep.samples or 0, 'sample')} is shown to break a limit.")
    for _, row in expected.drop_duplicates(["column", "end"]).iterrows() if "time" in by_scenario else ():
        energy = f", by {row['expected_energy_mvah']:.3g} MVAh" if pd.notna(row["expected_energy_mvah"]) else ""
        reasons.append(f"{_passing(words, row)} for an expected {row['expected_hours']:.3g} h{energy}.")
    if unknown := len(ranked) - len(known):
        reasons.append(f"No risk is known for {counted(unknown, 'scenario')}.")
    reasons.append("These risks are no proof, and can lie outside the proven ranges.")
    pictures, kept = [], set(sweep.worst[["element", "column"]].itertuples(index=False, name=None))
    for _, row in expected.drop_duplicates(["element", "column"]).head(2).iterrows():
        name = row["element"], row["column"], row["index"]
        if name[:2] in kept:
            pictures.append(
                Picture(
                    f"Likely {quantity_of(name[1])} over the sweep", partial(plot_fan, net, sweep, *name), leads=True
                )
            )
        if by_scenario["unsolved"].iloc[row["scenario"]] < 1:
            pictures.append(
                Picture(
                    f"The distribution of the {quantity_of(name[1])}", partial(_sweep_distribution, net, sweep, row)
                )
            )
    shown = [*expected.columns[: expected.columns.get_loc("limit")], "expected_hours", "expected_energy_mvah"]
    tables = [
        Table("Limits at risk, the most hours first", expected, "The probability is the highest, in that scenario."),
        Table("Scenarios, the riskiest first", ranked, "The probability is that any limit breaks."),
    ]
    return replace(
        findings,
        verdict=replace(findings.verdict, reasons=[" ".join(reasons), *findings.verdict.reasons]),
        summary=[*findings.summary, Table("Highest risks", expected[shown].head(_SUMMARY_ROWS))],
        tables=[
            *tables,
            *findings.tables,
            _leading(
                "Expected hours beyond a limit",
                expected,
                [*shown, "probability"],
                f"{_STATISTICAL} The probability is that of the riskiest scenario.",
            ),
        ],
        files=findings.files | {"scenario_risk": by_scenario, "limit_risk": sweep.limit_risk, "expected": expected},
        pictures=[*pictures, *findings.pictures],
    )
