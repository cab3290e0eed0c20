"""Each limit's margin, in one form for every study: the table that a report leads with, and its sentences."""

import math
from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from affineflow.arrays import Floats, Indices, Mask
from affineflow.errors import AffineFlowError
from affineflow.grid import IntervalResult
from affineflow.grid.limits import FORECAST_ERROR, SAFE, UNDECIDED, VIOLATED, Verdict
from affineflow.grid.net_limits import EXCESS_UNITS, Check, Limits, tally
from affineflow.grid.results.result import NONLINEAR
from affineflow.report.causes import Driver
from affineflow.report.findings import Table, amount
from affineflow.report.words import Words
from affineflow.wording import capitalised, counted, joined

KEY = ["element", "index", "column", "end"]
BROKEN = ("certain", "confirmed")
#: The status of a limit that every proven range keeps, in a study that has cases without one.
KEPT = "kept where proven"
LEADING_ROWS, CLOSEST_ROWS = 10, 5
_MOST_TOLD, _MOST_DRIVERS, _LEAST_SHARE = 3, 3, 0.05
_NOTE = (
    "Violated: a power flow within the stated errors breaks the limit. Undecided: the proven range goes beyond the "
    "limit, and no such power flow is known. No power flow within the stated errors goes beyond the proven worst."
)


def margins_from(limits: Limits, value: Floats, bound: Floats, is_broken: Mask, **more: Any) -> pd.DataFrame:
    """Return a row for each limit that is checked, the worst first. The arrays are as in a `Standing`."""
    table = pd.DataFrame(limits.checks, columns=KEY).assign(
        limit=limits.sign * limits.limit,
        value=limits.sign * value,
        bound=limits.sign * bound,
        excess_percent=limits.excess_percent(bound),
        status=np.where(is_broken, VIOLATED, np.where(bound > limits.limit, UNDECIDED, SAFE)),
        **more,
    )
    return worst_first(table.dropna(subset="excess_percent"))


def run_margins(verdict: Verdict, listed: pd.DataFrame) -> pd.DataFrame:
    """Return the margins of one run, given the table of its `Verdict.listed`."""
    broken = set(listed.loc[listed["status"].isin(BROKEN), KEY].itertuples(index=False, name=None))
    return margins_from(
        verdict.limits, verdict.value, verdict.bound, np.array([x in broken for x in verdict.limits.checks])
    )


def worst_first(margins: pd.DataFrame) -> pd.DataFrame:
    urgency = margins["status"].map({VIOLATED: 0, UNDECIDED: 1}).fillna(2).to_numpy(int)
    order: Indices = np.lexsort((-margins["excess_percent"].to_numpy(float).round(6), urgency))
    return margins.iloc[order].reset_index(drop=True)


def open_limits(margins: pd.DataFrame) -> pd.DataFrame:
    return margins[margins["status"].isin([VIOLATED, UNDECIDED])]


def margin_tables(margins: pd.DataFrame, more: Sequence[str] = (), note: str = "") -> list[Table]:
    """Return the leading table, and the whole one if that is longer. `more` are further columns to show."""
    shown = margins.assign(rank=margins.index + 1)[["rank", *KEY, "status", "limit", "value", "bound", *more]]
    if (unsafe := open_limits(shown)).empty:
        closest = shown.head(CLOSEST_ROWS).drop(columns=[x for x in more if x.startswith((VIOLATED, UNDECIDED))])
        return [Table("Closest to their limits", closest, note.strip(), leads=True)]
    title, note = "Limits that are broken or may be", f"{_NOTE} {note}".strip()
    if len(unsafe) <= LEADING_ROWS:
        return [Table(title, unsafe, note, leads=True)]
    first = Table(f"{title}: the worst {LEADING_ROWS} of {len(unsafe):,}", unsafe.head(LEADING_ROWS), note, leads=True)
    return [first, Table(f"{title}: all {len(unsafe):,}", unsafe)]


def told_of(margins: pd.DataFrame) -> pd.DataFrame:
    """Return the open limits that get a sentence. One bus stands for all with the same problem and main cause."""
    unsafe = open_limits(margins)
    is_new = ~unsafe.duplicated(["column", "end", "main cause"]) & ~unsafe["main cause"].isin(["", NONLINEAR])
    unsafe = unsafe[(unsafe["column"] != "vm_pu") | ~unsafe.duplicated(["column", "end"]) | is_new]
    return unsafe[unsafe.groupby(["column", "end"]).cumcount() < _MOST_TOLD]


def others_sentence(margins: pd.DataFrame) -> list[str]:
    """Count the open limits that `told_of` leaves out."""
    rest, parts = open_limits(margins).drop(told_of(margins).index), []
    for (status, column, end), rows in rest.groupby(["status", "column", "end"], sort=False):
        verb = "may be" if status != VIOLATED else "is" if column == "vm_pu" or len(rows) == 1 else "are"
        if column == "vm_pu":
            buses = counted(len(rows), "more bus", "more buses")
            parts.append(f"the voltage {verb} too {'high' if end == 'max' else 'low'} at {buses}")
        else:
            parts.append(f"{counted(len(rows), 'more branch', 'more branches')} {verb} overloaded")
    return [f"{capitalised(joined(parts))}."] * bool(parts)


class _Limit(NamedTuple):
    """A limit in the parts of a sentence."""

    row: Any
    name: str
    opening: str  # its name at the start of a sentence

    @property
    def sign(self) -> int:
        return 1 if self.row["end"] == "max" else -1

    def is_broken_by(self, value: float) -> bool:
        return bool(self.sign * (value - self.row["limit"]) > FORECAST_ERROR * EXCESS_UNITS[self.row["column"]])

    def state(self, verb: str) -> str:
        if self.row["column"] == "vm_pu":
            return f"The voltage at {self.name} {verb} too {'high' if self.sign > 0 else 'low'}"
        return f"{self.opening} {verb} overloaded"

    def caused_by(self, phrase: str) -> str:
        if self.row["column"] == "vm_pu":
            return f"{capitalised(phrase)} makes the voltage at {self.name} too {'high' if self.sign > 0 else 'low'}"
        return f"{capitalised(phrase)} overloads {self.name}"

    def against(self, value: float, is_proven_end: bool = False) -> str:
        column, outward = self.row["column"], math.ceil if self.sign > 0 else math.floor
        shown = amount(value, column, outward if is_proven_end else round)
        return f"{shown}, against a limit of {amount(self.row['limit'], column)}"


def _is_enough(result: IntervalResult, limit: _Limit, point: dict[str, float], symbols: list[str]) -> bool:
    """Whether the limit is proven to break with these symbols as at the point, and all others at zero."""
    row, alone = limit.row, pd.DataFrame([{symbol: point.get(symbol, 0.0) for symbol in symbols}])
    low, high = result.evaluate(row["element"], row["column"], alone)
    return limit.is_broken_by(float((low if limit.sign > 0 else high)[row["index"]].iloc[0]))


def _with(drivers: list[Driver]) -> str:
    """Describe a point by its strongest moves, and say so if there are others."""
    named = [driver.phrase for driver in drivers[:_MOST_DRIVERS] if driver.share >= _LEAST_SHARE] or [drivers[0].phrase]
    return joined(named) + ", among other errors" * (len(named) < len(drivers))


def _witnessed(words: Words, limit: _Limit, result: IntervalResult) -> str | None:
    """Tell what a power flow at the worst case shows. A source is called the cause only if it is proven enough."""
    row, column = limit.row, limit.row["column"]
    forecast = float(result.table(row["element"], column).loc[row["index"], column])
    witness = result.worst_case(row["element"], row["index"], column, row["end"])
    if not limit.is_broken_by(witness.value):
        return None
    slopes = result._ranges.split(row["element"], column)[0][result._ranges.row(row["element"], row["index"], column)]
    drivers = Words.of(result, words.net).causes.drivers(witness.point, dict(zip(result.symbols, slopes, strict=True)))
    if limit.is_broken_by(forecast):
        worse = drivers and amount(witness.value, column) != amount(forecast, column)
        further = f" With {_with(drivers)}, it reaches {amount(witness.value, column)}." if worse else ""
        return f"{limit.state('is')} even at the forecast: {limit.against(forecast)}.{further}"
    at_forecast = f"At the forecast it is {amount(forecast, column)}."
    if drivers and _is_enough(result, limit, witness.point, drivers[0].symbols):
        together = "With the other errors it" if len(drivers) > 1 else "It"
        return f"{limit.caused_by(drivers[0].phrase)}. {together} reaches {limit.against(witness.value)}. {at_forecast}"
    how = f"with {_with(drivers)}" if drivers else "within the stated errors"
    return f"{limit.state('is')} {how}: {limit.against(witness.value)}. {at_forecast}"


def limit_sentence(words: Words, row: Any, result: IntervalResult | None) -> str:
    """Tell of one open limit. `result` is the run in which it is worst, for the witness of a violation."""
    limit = _Limit(row, *(words.names.full(row["element"], row["index"], opens) for opens in (False, True)))
    if row["status"] == VIOLATED and result is not None and result.verified:
        with suppress(AffineFlowError):
            if sentence := _witnessed(words, limit, result):
                return sentence
    if not math.isfinite(row["bound"]):
        return f"{limit.state('is' if row['status'] == VIOLATED else 'may be')}, and no range is proven for it."
    proven = f"its proven worst is {limit.against(row['bound'], is_proven_end=True)}"
    if row["status"] == VIOLATED:
        return f"{limit.state('is')}: {proven}."
    return f"{limit.state('may be')}: {proven}. No power flow is known that breaks the limit."


def closest_sentence(words: Words, margins: pd.DataFrame, when: str = "") -> list[str]:
    """Name the limit with the least margin, if none is open."""
    if margins.empty or len(open_limits(margins)):
        return []
    row = margins.iloc[0]
    limit = _Limit(row, words.names.full(row["element"], row["index"]), "")
    quantity = "the voltage at" if row["column"] == "vm_pu" else "the loading of"
    return [f"Closest to its limit{when} is {quantity} {limit.name}: at worst {limit.against(row['bound'], True)}."]


def lacking_sentence(words: Words, checks: Iterable[Check]) -> str:
    return words.plain(f"Not checked, for want of a limit or a rating: {tally(checks)}.")
