"""The findings of an N-1 study."""

import math
import re
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from affineflow.errors import AffineFlowError
from affineflow.report.drawing import BLUE, ORANGE, SERIES, finish, name_ticks, new_figure
from affineflow.report.findings import (
    EXCESS_NOTE,
    Conclusion,
    Findings,
    Picture,
    Table,
    amount,
    chance,
    status_of,
    time_text,
)
from affineflow.report.hours import Timescale, duration_sentence, outage_margins
from affineflow.report.margins import KEY, closest_sentence, limit_sentence, margin_tables
from affineflow.report.network import margin_map
from affineflow.report.outage_map import has_proven_range, outage_names, plot_outage_map
from affineflow.report.overloads import limit_pictures
from affineflow.report.words import LIMIT_NAMES, Words
from affineflow.studies import ContingencyResult
from affineflow.studies.common import statuses_for_warnings
from affineflow.studies.contingencies.findings import EXTREMES
from affineflow.studies.contingencies.listing import CONTINGENCY
from affineflow.studies.contingencies.results.causes import FORECAST, OUTAGE
from affineflow.wording import capitalised, counted, joined

_SUMMARY_ROWS, _DRAWN, _NAMED, _MOST_ROWS, _TOLD = 10, 40, 5, 1000, 3
_LOST = ["lost_load_mw", "lost_load_mw_max", "lost_generation_mw", "lost_wind_mw", "islanded_buses"]
# The further limits in a reason, past the first few. They have a table of their own.
_LONG_LIST = re.compile(r"((?:Also broken|May also be passed): (?:(?!\. ).){100}(?:(?!\. ).)*?)[,;] .*?\.(?= |$)")
# The most urgent first.
_COLOURS = {"violated": ORANGE, "undecided": SERIES[1], "safe": BLUE}
_EXTREME_NAMES = dict(zip(EXTREMES, ["Lowest voltage", "Highest voltage", "Highest loading"], strict=True))
_PASSED_NOTE = "A limit is violated if a plain power flow has reached beyond it."
_DUE_NOTE = (
    "A violation is due to the outage if a limit breaks at the forecast itself, to the forecast if the intact network "
    "breaks that limit too, and else to the uncertainty."
)
_HOURS_NOTE = "A time counts if the limit is broken then with nothing out, or after at least one of the outages."
_PROBABILITY_NOTE = "The probability is the share of the samples that break a limit once the outage has happened."
_WORST_NOTE = f"The furthest proven bound after any outage, for up to {_MOST_ROWS:,} limits, the worst first."


def contingency_findings(result: ContingencyResult, words: Words) -> Findings:
    cases, is_timed = _worst_first(words, result.outages), result.times is not None
    rows, is_proven = _worst_time_of_each(cases) if is_timed else cases, has_proven_range(cases)
    rows = rows.assign(reason=rows["reason"].str.replace(_LONG_LIST, r"\1, and more.", regex=True))
    heading = ["outage", *["time"] * is_timed]
    ranking = [*heading, "status", "due_to", *["open_times"] * is_timed, *["probability"] * bool(result.samples)]
    ranking += ["broken_limits", "excess_percent", *EXTREMES]
    passed = _worst_first(words, result.violations)
    limits = passed[[*heading, *passed.columns.drop([*heading, "element", "index", "name"])]]
    at_its_worst = ", each at its worst time" * is_timed
    tables = [
        Table(f"Outages, the worst first{at_its_worst}", rows[ranking], _outages_note(result)),
        Table("Their reasons", rows.loc[rows["reason"] != "", [*heading, "status", "cause", "reason"]]),
        Table("The worst case of each element", _worst_of_elements(words, result.worst, heading), _WORST_NOTE),
        Table("Each case of a limit that is broken or may be, the worst first", _without_prefix(limits), _PASSED_NOTE),
        Table(f"Outages that cut off load or generation{at_its_worst}", _cutting(cases)[[*heading, "status", *_LOST]]),
    ]
    if is_timed:
        unproven = cases.loc[~is_proven, [*heading, "status", "reason"]].sort_index()
        tables += [Table("Times", _times(cases)), Table("Cases without a proven range", unproven)]
        tables = [_shortened(table) for table in tables]
    margins, timescale = outage_margins(result)
    out = margins.filter(regex="^out_").rename(columns=lambda name: name.removeprefix("out_"))
    margins["worst outage"] = outage_names(out, words.names.full)
    more = [*timescale.columns * is_timed, "breaking_outages", "worst outage", *["time"] * is_timed]
    note = _HOURS_NOTE * is_timed
    if not is_proven.all():
        note += f" Without the {counted(int((~is_proven).sum()), 'case')} for which no range is proven."
    pictures = limit_pictures(words.names, margins, ", in the worst case")
    pictures += [Picture("Each outage at each time", partial(plot_outage_map, result), leads=True)] * is_timed
    if len(margins):
        title = "Least proven margin to the limits over the outages"
        pictures.append(Picture(title, partial(margin_map, words.net, margins, title), leads=True))
    if is_proven.any():
        pictures.append(Picture("Proven extremes of the worst outages", partial(_plot, words, rows, passed)))
    reasons = _reasons(words, result, rows) + _durations(words, margins, timescale) * is_timed
    reasons += closest_sentence(words, margins, " after an outage") * bool(is_proven.all())
    reasons += _extremes(words, cases, is_proven) + _likeliest(words, cases, result)
    return Findings(
        "N-1",
        Conclusion(status_of(result.verdict), _headline(result), reasons),
        bool(is_proven.all()),
        [Table("Worst outages", rows[[*ranking, "lost_load_mw"]].head(_SUMMARY_ROWS))],
        [*margin_tables(margins, more, note), *tables],
        {
            "outages": result.outages.drop(columns="witness"),
            "outage_violations": result.violations,
            "outage_witnesses": _witnesses(result.outages),
            "outage_worst": result.worst,
        },
        pictures,
        words,
    )


def _with_outage(words: Words, rows: pd.DataFrame) -> pd.DataFrame:
    """Put the outage in words as the first column."""
    rows = rows.copy()
    rows.insert(0, "outage", pd.Series(outage_names(rows, words.names.full), rows.index, dtype=object))
    return rows


def _worst_first(words: Words, rows: pd.DataFrame) -> pd.DataFrame:
    """Order by status and then by excess."""
    urgency = rows["status"].map(list(_COLOURS).index)
    return _with_outage(words, rows.iloc[np.lexsort((-rows["excess_percent"].to_numpy(float), urgency.to_numpy(int)))])


def _worst_time_of_each(cases: pd.DataFrame) -> pd.DataFrame:
    open_times = (cases["status"] != "safe").groupby([cases["element"], cases["index"]]).transform("sum")
    return cases.assign(open_times=open_times).drop_duplicates(["element", "index"])


def _outages_note(result: ContingencyResult) -> str:
    notes = [EXCESS_NOTE, _DUE_NOTE]
    return " ".join(notes + [_PROBABILITY_NOTE] * bool(result.samples))


def _without_prefix(table: pd.DataFrame) -> pd.DataFrame:
    return table.rename(columns=lambda name: name.removeprefix("limit_"))


def _worst_of_elements(words: Words, worst: pd.DataFrame, heading: list[str]) -> pd.DataFrame:
    key = [column for column in worst.columns if column.startswith("limit_")]
    columns = [*key, "limit", "bound", "excess_percent", "status", "violated_cases", "outage", *heading[1:]]
    return _without_prefix(_with_outage(words, worst.head(_MOST_ROWS))[columns])


def _cutting(cases: pd.DataFrame) -> pd.DataFrame:
    cutting = cases[(cases[_LOST] > 0).any(axis=1)].sort_values(_LOST[1:], ascending=False, kind="stable")
    return cutting.drop_duplicates(["element", "index"])


def _times(cases: pd.DataFrame) -> pd.DataFrame:
    """A case's index is its place in the study, where the times are the outer loop."""
    is_intact = (cases["element"] == "none").to_numpy()
    steps = cases.index // (len(cases) // is_intact.sum())
    outages = cases[~is_intact].set_axis(steps[~is_intact])
    intact = cases[is_intact].set_axis(steps[is_intact]).sort_index()
    counts = pd.DataFrame({status: outages["status"] == status for status in _COLOURS}).groupby(level=0).sum()
    worst = outages[~outages.index.duplicated()][["outage", "excess_percent"]]
    table = intact[["time", "status"]].join([counts, worst])
    return table.rename(columns={"status": "intact network", "outage": "worst outage"})


def _shortened(table: Table) -> Table:
    """With times, the page would grow with the study. The table files have all rows."""
    if len(table.frame) <= _MOST_ROWS:
        return table
    note = f"{table.note} The first {_MOST_ROWS:,} of {len(table.frame):,} rows.".strip()
    return replace(table, frame=table.frame.head(_MOST_ROWS), note=note)


def _witnesses(outages: pd.DataFrame) -> pd.DataFrame:
    rows = outages[[isinstance(witness, dict) for witness in outages["witness"]]]
    cases = rows.loc[rows.index.repeat([len(witness) for witness in rows["witness"]])]
    items = pd.DataFrame([item for witness in rows["witness"] for item in witness.items()], columns=["symbol", "value"])
    return cases.filter(["time", "element", "index"]).reset_index(drop=True).join(items)


def _tally(statuses: "pd.Series[str]") -> str:
    return ", ".join(f"{count:,} {status}" for status, count in statuses.value_counts().items())


def _headline(result: ContingencyResult) -> str:
    is_intact, steps = result.outages["element"] == "none", 1 if result.times is None else len(result.times)
    statuses, intact = result.outages["status"][~is_intact], result.outages["status"][is_intact]
    cases = counted(len(statuses) // steps, "outage")
    cases += "" if result.times is None else f" at {counted(steps, 'time')}, or {counted(len(statuses), 'case')}"
    states = [f"{status} at {counted(count, 'time')}" for status, count in intact.value_counts().items()]
    state = intact.iloc[0] if len(states) == 1 else joined(states)
    lost = f" {result.lost}." if result.lost else ""
    return f"Of {cases}: {_tally(statuses)}. The intact network is {state}.{lost}"


def _reasons(words: Words, result: ContingencyResult, rows: pd.DataFrame) -> list[str]:
    unsafe = rows[rows["status"] != "safe"]
    is_repeat = unsafe["limit_column"].isna() & unsafe["reason"].str.replace(r"\d+", "", regex=True).duplicated()
    # Lost load belongs to no element, so the leading table would not show it.
    loses_load = unsafe.index[unsafe["limit_element"] == "net"][:1]
    told = unsafe.index.isin([*unsafe.index[~is_repeat][:_TOLD], *loses_load])
    sentences = [_sentence(words, result, row) for _, row in unsafe[told].iterrows()]
    rest = int((unsafe.loc[~told, "element"] != "none").sum())
    return sentences + [f"{counted(rest, 'more outage is', 'more outages are')} not safe: see the details."] * (
        rest > 0
    )


def _durations(words: Words, margins: pd.DataFrame, timescale: Timescale) -> list[str]:
    """Name the limit that is broken for longest."""
    if not margins[timescale.columns[0]].any():
        return []
    row = margins.iloc[int(margins[timescale.columns[0]].argmax())]
    limit = f"{LIMIT_NAMES[f'{row.end}_{row.column}']} at {words.names.full(row['element'], row['index'])}"
    return [f"Most often at stake is the {limit}. {duration_sentence(row, timescale)}".strip()]


def _likeliest(words: Words, cases: pd.DataFrame, result: ContingencyResult) -> list[str]:
    """Name the highest risk that is not there at the forecast already."""
    if not result.samples:
        return []
    risky = cases[~cases["due_to"].isin([OUTAGE, FORECAST]) & (cases["probability"] > 0)]
    if risky.empty:
        return []
    row = risky.iloc[int(risky["probability"].argmax())]
    share = f"{chance(row['probability'])} of the samples, {_state(words, row)}"
    return [f"Statistically, the likeliest violation by the uncertainty is in {share}."]


def _extremes(words: Words, rows: pd.DataFrame, is_proven: "pd.Series[bool]") -> list[str]:
    reasons = []
    # A collapse has no range to rank it by, and may well be the worst case.
    if unproven := rows["outage"].mask(rows["element"] == "none", "the intact network")[~is_proven].tolist():
        distinct = list(dict.fromkeys(unproven))
        names = ", ".join(distinct[:_NAMED]) + (", …" if len(distinct) > _NAMED else "")
        reasons.append(f"No range is proven for {counted(len(unproven), 'case')}, which may be the worst: {names}.")
    if "time" in rows and len(failed := rows[~is_proven & (rows["element"] == "none")].sort_index()):
        first = failed.iloc[0]
        when = f"{counted(len(failed), 'time')}, first at {time_text(first['time'])}"
        reasons.append(f"The intact network has no proven range at {when}: {words.plain(first['reason'])}")
    extremes = []
    for column, name in _EXTREME_NAMES.items():
        ends, is_lower = rows.loc[is_proven, column].dropna().astype(float), column.endswith("_min")
        if len(ends):
            worst: Any = ends.idxmin() if is_lower else ends.idxmax()
            row = rows.loc[worst]
            bound = amount(float(row[column]), column.rpartition("_")[0], math.floor if is_lower else math.ceil)
            extremes.append(f"{name}: {bound}, {_state(words, row)}.")
    return reasons + [" ".join(extremes)] * bool(extremes)


def _sentence(words: Words, result: ContingencyResult, row: Any) -> str:
    """Tell of the limit that decides. Without a proven range, or for lost load, the study's own reason says more."""
    start = capitalised(_state(words, row))
    if pd.isna(row["limit_column"]) or row["limit_element"] == "net" or not math.isfinite(row["bound"]):
        return f"{start}: {words.causes.in_words(words.plain(row['reason']))}"
    run, limit = None, {name: row[f"limit_{name}"] for name in KEY} | dict(row[["limit", "bound", "status"]])
    if row["status"] == "violated":
        with suppress(AffineFlowError), statuses_for_warnings():
            run = result.run(row["element"], row["index"], row.get("time"))
    others = row["broken_limits"] - 1
    more = f" {counted(others, 'more limit is', 'more limits are')} broken too." * int(others > 0)
    same = ["element", "index", *(f"limit_{name}" for name in KEY), *["time"] * ("time" in row)]
    own = result.violations[(result.violations[same] == row[same]).all(axis=1)]
    due = " The outage is the cause." * bool((own["due_to"] == OUTAGE).any())
    return f"{start}: {limit_sentence(words, limit, run)}{more}{due}"


def _state(words: Words, row: Any) -> str:
    when = f" at {time_text(row['time'])}" if "time" in row else ""
    if row["element"] == CONTINGENCY:
        return f"after the contingency {row['outage']}{when}"
    what = (
        "with nothing out" if row["element"] == "none" else f"without {words.names.full(row['element'], row['index'])}"
    )
    return what + when


def _plot(words: Words, rows: pd.DataFrame, passed: pd.DataFrame) -> Figure:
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
    name_ticks(below, outage_names(shown, words.names.short))
    which = f"the worst {len(shown)} of {len(rows):,} cases" if len(shown) < len(rows) else "each outage"
    which += ", each at its worst time" * ("time" in rows)
    finish(above, f"Highest proven loading in {which}", "", "Loading (%)")
    finish(below, "Range of all voltages; dashes are limits that may break", "Element out of service", "Voltage (pu)")
    return figure
