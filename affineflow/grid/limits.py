"""The one verdict on a result against its limits, and its statuses.

A limit is safe if the proven range keeps it, violated if an admissible point is known to break it, else undecided.
"""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd

from affineflow.arrays import Floats, Indices, Mask
from affineflow.errors import AffineFlowError, ConvergenceError
from affineflow.grid.net_limits import Limits
from affineflow.grid.results.ranges import Ranges
from affineflow.grid.results.witness import Witnesses, WorstCase

STATUSES = "safe", "violated", "undecided", "not verified", "failed"
SAFE, VIOLATED, UNDECIDED, NOT_VERIFIED, FAILED = STATUSES
TERMINALS = {"bus": (), "line": ("from", "to"), "trafo": ("hv", "lv"), "trafo3w": ("hv", "mv", "lv")}

# Of the limits that a range passes, this many of the worst are tried with runpp.
MAX_WITNESSES = 8
# More than the error of a solved power flow, as a share of Limits.unit.
FORECAST_ERROR = 1e-6


def overall(statuses: Iterable[str]) -> str:
    """Return "violated" if one is, "safe" if all are, and else "undecided"."""
    found = set(statuses)
    return VIOLATED if VIOLATED in found else SAFE if found == {SAFE} else UNDECIDED


def _is_in_use(ranges: Ranges, element: str, column: str) -> Mask:
    supplied = ~np.isnan(ranges.column(element, column).value)
    # A branch without a rating, or with one dead terminal, is in use if a current can flow in it.
    for terminal in () if supplied.all() else TERMINALS[element]:
        value, _, high = ranges.column(element, f"i_{terminal}_ka")
        supplied |= (high if ranges.is_proven else value) > 0
    return np.asarray(supplied & ranges.net[element]["in_service"].to_numpy(bool))


@dataclass(frozen=True)
class Standing:
    """How bounds and solved points stand against the `limits`.

    The arrays have an entry for each limit, with its sign: -inf if out of use, NaN if it has no rating.
    """

    limits: Limits
    value: Floats  # at the forecast
    bound: Floats  # the proven end that faces the limit
    reached: Floats  # the furthest value that an admissible point is known to give, or NaN
    unverified: str | None  # why no range is proven
    broken_row: int | None = field(default=None, kw_only=True)  # the check that was first found broken

    @cached_property
    def passed(self) -> Indices:
        """The checks whose limit the range passes, the worst first."""
        return self.limits.passed(self.bound)

    @cached_property
    def lacking(self) -> Indices:
        """The checks of elements in use that have no limit, or no rating to hold it against."""
        limit = self.limits.limit
        return np.flatnonzero((np.isnan(limit) | np.isnan(self.value)) & (self.value != -np.inf) & (limit != np.inf))

    @cached_property
    def is_broken(self) -> Mask:
        return np.asarray((self.reached > self.limits.limit) & (self.bound > self.limits.limit))

    @property
    def status(self) -> str:
        if self.is_broken.any():
            return VIOLATED
        if self.unverified is not None:
            return NOT_VERIFIED
        return UNDECIDED if len(self.passed) or len(self.lacking) else SAFE

    @property
    def row(self) -> int | None:
        """The check that decides, if a limit is broken or a proven range passes one."""
        if self.broken_row is None and self.unverified is None and len(self.passed):
            return int(self.passed[0])
        return self.broken_row


@dataclass(frozen=True)
class Verdict(Standing):
    """The standing of a result, which can seek witnesses."""

    least: Floats  # the proven end that is away from the limit
    witnesses: Witnesses
    witness: WorstCase | None = None  # the point that breaks `broken_row`, unless that is the forecast

    @classmethod
    def of(cls, ranges: Ranges, witnesses: Witnesses, unverified: str | None, limits: Limits) -> "Verdict":
        parts = []
        for element, column, end in limits.kinds:
            value, low, high = ranges.column(element, column)
            signed = [value, low, high] if end == "max" else [-value, -high, -low]
            parts.append(np.where(_is_in_use(ranges, element, column), signed, -np.inf))
        value, least, bound = np.hstack(parts)
        return cls(limits, value, bound, np.full(len(value), np.nan), unverified, least, witnesses)

    def _worst_case(self, row: int) -> WorstCase | None:
        element, label, column, end = self.limits.checks[row]
        try:
            return self.witnesses.worst_case(element, self.witnesses.position(element, label), column, end)
        except AffineFlowError:
            return None

    def with_forecast(self) -> "Verdict":
        """Take the forecast as a witness. The caller knows that it is admissible."""
        reached = self.value - FORECAST_ERROR * self.limits.unit
        if self.status != UNDECIDED or len(rows := self.limits.passed(reached)) == 0:
            return self
        return replace(self, reached=reached, broken_row=int(rows[0]))

    def with_witness(self) -> "Verdict":
        """Seek one point at which runpp breaks a limit."""
        # A limit broken at the forecast is sure to have a witness, so it is tried before the others are given up.
        tried = np.r_[self.passed[:MAX_WITNESSES], self.limits.passed(self.value)[:1]]
        for row in dict.fromkeys(tried.tolist()) if self.status == UNDECIDED else ():
            witness = self._worst_case(row)
            if witness and self.limits.sign[row] * witness.value > self.limits.limit[row]:
                return replace(self, reached=self.limits.solved(witness.net), broken_row=row, witness=witness)
        return self

    def with_further_witnesses(self) -> "Verdict":
        """Once one limit has a witness, seek them for those that the points so far leave whole."""
        reached, limit, misses = self.reached, self.limits.limit, 0
        for row in self.passed if self.witness and self.unverified is None else ():
            if not reached[row] > limit[row] and misses < MAX_WITNESSES:
                if further := self._worst_case(row):
                    reached = np.fmax(reached, self.limits.solved(further.net))
                misses += not reached[row] > limit[row]
        return replace(self, reached=reached)

    def with_each_worst_case(self, rows: Indices) -> "Verdict":
        """Solve each of these checks at its own worst case, by runpp where that will break the limit."""
        limits, checks, reached = self.limits, self.limits.checks, self.reached.copy()
        for element, column, end in limits.kinds:
            chosen = [row for row in sorted(rows) if checks[row].element == element and checks[row].end == end]
            if not chosen:
                continue
            positions = np.array([self.witnesses.position(element, checks[row].label) for row in chosen])
            points, values = self.witnesses.search(element, column, end, positions)
            for row, position, symbols, value in zip(chosen, positions, points, values, strict=True):
                with suppress(ConvergenceError):
                    if limits.sign[row] * value > limits.limit[row]:
                        value = self.witnesses.value(symbols, element, column, position)
                    reached[row] = limits.sign[row] * value
        return replace(self, reached=reached)

    def listed(self, confirm: bool) -> tuple[str, pd.DataFrame]:
        """Return the status, and the table of `IntervalResult.violations`, whose words also say what shows each."""
        limits, verdict = self.limits, self
        is_certain = self.least > limits.limit
        if confirm and self.unverified is None:
            verdict = self.with_each_worst_case(self.passed[~is_certain[self.passed]])
        words = np.full(len(limits.checks), "", object)
        words[self.passed] = NOT_VERIFIED if self.unverified else UNDECIDED if confirm else "possible"
        words[verdict.is_broken], words[is_certain], words[self.lacking] = "confirmed", "certain", "no limit"
        rows, sign = np.flatnonzero(words != ""), limits.sign
        table = pd.DataFrame([limits.checks[row] for row in rows], columns=["element", "index", "column", "end"])
        low, high = np.where(sign > 0, [self.least, self.bound], [-self.bound, -self.least])
        columns = {"limit": sign * limits.limit, "value": sign * self.value, "low": low, "high": high, "status": words}
        for name, values in (columns | {"reached": sign * verdict.reached}).items():
            table[name] = values[rows]
        return replace(verdict, reached=np.fmax(verdict.reached, self.least)).status, table
