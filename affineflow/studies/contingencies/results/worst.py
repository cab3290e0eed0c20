"""For each element, the time and the outage that take it furthest toward its limit."""

import math

import numpy as np
import pandas as pd

from affineflow.grid.limits import SAFE, UNDECIDED, VIOLATED
from affineflow.grid.net_limits import Limits
from affineflow.studies.contingencies.findings import Finding
from affineflow.studies.contingencies.listing import Catalogue

# Bounds that differ by less than this tie, so that the first case is named on every executor.
TIE = 1e-6
_KEY = ["limit_element", "limit_index", "limit_column", "limit_end"]


class Worst:
    """`unproven` counts the cases without a proven range, which can be worse than all others."""

    def __init__(self, limits: Limits, catalogue: Catalogue) -> None:
        self._limits, self._catalogue, count = limits, catalogue, len(limits.checks)
        self._bound, self._case = [-math.inf] * count, [-1] * count
        self._broken, self._rows, self._sign = [0] * count, dict[object, int](), limits.sign.tolist()
        self._has_all_records, self.unproven = True, 0

    def add(self, number: int, finding: Finding) -> None:
        bounds = list(finding.records or ())
        for passed in finding.passed:
            self._rows = self._rows or {check: row for row, check in enumerate(self._limits.checks)}
            if (row := self._rows.get(passed[:4])) is not None:
                self._broken[row] += passed.status == VIOLATED
                bounds.append((row, self._sign[row] * passed.bound))
        if finding.records is None:
            is_proven = any(map(math.isfinite, finding.extremes.values()))
            self.unproven += not is_proven
            self._has_all_records &= not is_proven
        for row, bound in bounds:
            if bound > self._bound[row]:
                self._case[row] = number if bound > self._bound[row] + TIE else self._case[row]
                self._bound[row] = bound

    def table(self, outages: pd.DataFrame, heading: list[str]) -> pd.DataFrame:
        """A store without records knows only the limits that are passed."""
        limits, bound, broken = self._limits, np.array(self._bound), np.array(self._broken)
        excess, is_passed = limits.excess_percent(bound), bound > limits.limit
        rows = np.flatnonzero((bound > -np.inf) & (is_passed | self._has_all_records))
        rows = rows[np.argsort(-excess[rows].round(6), kind="stable")]
        table = pd.DataFrame([limits.checks[row] for row in rows], columns=_KEY)
        table.insert(2, "limit_name", [self._catalogue.names(x)[i] for x, i, *_ in table.itertuples(index=False)])
        is_safe = (bound <= limits.limit) & (self.unproven == 0)
        columns = {
            "limit": limits.sign * limits.limit,
            "bound": limits.sign * bound,
            "excess_percent": excess,
            "status": np.where(broken > 0, VIOLATED, np.where(is_safe, SAFE, UNDECIDED)),
            "violated_cases": broken,
        }
        cases = outages[heading].take(np.array(self._case)[rows]).reset_index(drop=True)
        table = pd.concat([table, cases], axis=1).assign(**{name: values[rows] for name, values in columns.items()})
        return table.assign(unproven=self.unproven)
