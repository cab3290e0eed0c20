"""A study's limits, and the verdict on one result."""

import math
from collections import Counter
from collections.abc import Iterable
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from affineflow.arrays import Floats, Indices
from affineflow.errors import InputError
from affineflow.grid import IntervalResult
from affineflow.grid.adapter.pandapower_run import Net, working_copy
from affineflow.grid.problem import End
from affineflow.grid.violations import CHECKS, Limit, is_supplied, limits_of
from affineflow.studies.wording import counted

STATUSES = "safe", "violated", "undecided", "not verified", "failed"
SAFE, VIOLATED, UNDECIDED, NOT_VERIFIED, FAILED = STATUSES
#: What makes a voltage and a loading comparable: 1 % of nominal voltage counts as 10 % of a rating.
EXCESS_UNITS = {"vm_pu": 0.1, "loading_percent": 100.0}
_DECIMALS = {"vm_pu": 4, "loading_percent": 2}


class Check(NamedTuple):
    """One end of one element's range."""

    element: str
    label: int
    column: str
    end: End

    def __str__(self) -> str:
        return f"{self.end}_{self.column} of {self.element} {self.label}"


def tally(checks: Iterable[Check]) -> str:
    """Return such as "max_vm_pu at 3 elements"."""
    kinds = Counter(f"{check.end}_{check.column}" for check in checks)
    return ", ".join(f"{kind} at {counted(count, 'element')}" for kind, count in kinds.items())


def verdict_of(statuses: Iterable[str]) -> str:
    found = set(statuses)
    return VIOLATED if VIOLATED in found else SAFE if found == {SAFE} else UNDECIDED


def name_of(net: Net, element: str, index: int) -> str:
    """Return an element's name as text, empty if it has none."""
    name = net[element].at[index, "name"] if element in net and "name" in net[element] else None
    return "" if pd.isna(name) else str(name)


class Limits:
    """Every voltage and loading limit of a net, as one vector. Lower limits and their values are negated.

    A limit is NaN where there is none, and infinite where it is waived.
    """

    def __init__(self, net: Net, min_vm_pu: Limit, max_vm_pu: Limit, max_loading_percent: Limit) -> None:
        given = {"min_vm_pu": min_vm_pu, "max_vm_pu": max_vm_pu, "max_loading_percent": max_loading_percent}
        self._kinds = [kind for kind in CHECKS if len(net[kind[0]])]
        self.checks = [Check(x, i, column, end) for x, column, end in self._kinds for i in net[x].index.tolist()]
        self.sign = np.array([1.0 if check.end == "max" else -1.0 for check in self.checks])
        parts = [limits_of(net, x, f"{end}_{column}", given[f"{end}_{column}"]) for x, column, end in self._kinds]
        if len(crossed := net.bus.index[parts[0] > parts[1]]):
            raise InputError(f"min_vm_pu is above max_vm_pu at the buses {crossed[:10].tolist()}")
        self.limit: Floats = self.sign * np.concatenate(parts)
        self.unit = np.array([EXCESS_UNITS[check.column] for check in self.checks])
        self._in_service = np.concatenate([net[x]["in_service"].to_numpy(bool) for x, _, _ in self._kinds])

    @property
    def waived(self) -> Indices:
        """The checks of elements in service whose limit is infinite."""
        return np.flatnonzero(self._in_service & (self.limit == np.inf))

    @property
    def checked(self) -> Indices:
        """The checks of elements in service that have a limit."""
        return np.flatnonzero(self._in_service & (self.limit < np.inf))

    def written_to(self, net: Net) -> Net:
        """Return a copy of the net with these limits as its own."""
        limited, first = working_copy(net), 0
        for element, column, end in self._kinds:
            limits = (self.sign * self.limit)[first : (first := first + len(net[element]))]
            if not np.isnan(limits).all():
                limited[element][f"{end}_{column}"] = limits
        return limited

    def ends(self, result: IntervalResult, outage: tuple[str, int] | None = None) -> tuple[Floats, Floats]:
        """Return the nominal values and the proven ends: -inf for an element out of use, NaN for one with no rating."""
        tables = {x: result.table(x, column).to_numpy() for x, column in {kind[:2] for kind in self._kinds}}
        parts = [tables[element][:, [0, 2 if end == "max" else 1]] for element, _, end in self._kinds]

        def range_of(element: str, column: str) -> list[Floats]:
            return list(result.table(element, column).to_numpy().T)

        supplied = [is_supplied(x, tables[x][:, 0], partial(range_of, x), result.verified) for x, _, _ in self._kinds]
        used = self._in_service & np.concatenate(supplied)
        if outage is not None:
            used &= [check[:2] != outage for check in self.checks]
        value, end = np.where(used, self.sign * np.concatenate(parts).T, -np.inf)
        return value, end

    def solved(self, net: Net) -> Floats:
        """Return the values in a net that `runpp` has solved."""
        parts = [net[f"res_{x}"][column].reindex(net[x].index).to_numpy(float) for x, column, _ in self._kinds]
        return np.asarray(self.sign * np.concatenate(parts))

    def excess_percent(self, values: Floats) -> Floats:
        """Return how far each value is past its limit, in per cent of `unit`. It is NaN where nothing is checked."""
        is_checked = np.isfinite(self.limit) & (values != -np.inf)
        return np.asarray(100 * (values - np.where(is_checked, self.limit, np.nan)) / self.unit)

    def lacking(self, ends: Floats) -> Indices:
        """Return the checks of elements in use that have no limit, or no rating to hold it against."""
        return np.flatnonzero((np.isnan(self.limit) | np.isnan(ends)) & (ends != -np.inf) & (self.limit != np.inf))

    def passed(self, values: Floats) -> Indices:
        """Return the checks whose limit the values pass, the worst first."""
        rows = np.flatnonzero(values > self.limit)
        return rows[np.argsort(np.round((self.limit[rows] - values[rows]) / self.unit[rows], 9), kind="stable")]

    def describe_lacking(self, rows: Indices) -> str:
        others = f", nor for {len(rows) - 1} more" * (len(rows) > 1)
        return (
            f"No limit or rating is given for {self.checks[rows[0]]}{others}. "
            "Give min_vm_pu, max_vm_pu and max_loading_percent; an infinite one leaves the element unchecked."
        )

    def bound_text(self, row: int, end: float) -> str:
        """Return a proven end, rounded outward as in the tables."""
        if math.isinf(end):
            return f"{self.sign[row] * end}"
        decimals = _DECIMALS[self.checks[row].column]
        outward = math.ceil(round(end * 10**decimals, 5)) / 10**decimals
        return f"{self.sign[row] * outward:.{decimals}f}"

    def describe(self, row: int, value: float, verb: str) -> str:
        """Say that a solved power flow passes a limit."""
        return self._past(row, f"{verb} {self.sign[row] * value:.5g}")

    def describe_bound(self, row: int, end: float, is_broken: bool) -> str:
        """Say how far a proven range passes a limit."""
        if not is_broken:
            return self._past(row, f"may reach {self.bound_text(row, end)}")
        check, sign = self.checks[row], self.sign[row]
        worst = f", {'up' if sign > 0 else 'down'} to {self.bound_text(row, end)} at worst" if end < np.inf else ""
        return (
            f"{check.column} of {check.element} {check.label} breaks its limit of {sign * self.limit[row]:.5g}{worst}."
        )

    def _past(self, row: int, predicate: str) -> str:
        check, sign = self.checks[row], self.sign[row]
        return (
            f"{check.column} of {check.element} {check.label} {predicate}, "
            f"{'above' if sign > 0 else 'below'} its limit of {sign * self.limit[row]:.5g}."
        )
