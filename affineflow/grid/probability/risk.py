"""Counting the samples that break each limit: by their brackets, and by solving those that these leave open."""

import warnings
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from affineflow.arrays import Floats, Indices, Mask
from affineflow.errors import ScopeWarning
from affineflow.grid.limits import Verdict
from affineflow.grid.net_limits import Limits, tally
from affineflow.grid.probability.solving import SampleSolver
from affineflow.grid.results.brackets import Brackets

# Samples are solved until a probability's two ends are this near, and within this share of the upper one.
MAX_GAP, MAX_RELATIVE_GAP = 0.005, 0.1
# As shares of Limits.unit: a solved value is off by less than the first. Within the second, it is held at its limit.
SOLVED_ERROR, SETPOINT_ERROR = 1e-7, 1e-11

ENDS = "probability", "probability_min", "probability_max"


def standard_error(probability: Floats, samples: int) -> Floats:
    return np.asarray(np.sqrt(probability * (1 - probability) / samples))


class Risks(NamedTuple):
    """For each check, and last for any of them: the three `ENDS`, and the mean excess in the limit's unit."""

    shares: Floats
    excess: Floats
    samples: int
    solved: int
    unsolved: int
    lacking: Indices  # the checks that have no limit or no rating

    def table(self, limits: Limits) -> pd.DataFrame:
        probability = self.shares[0]
        columns = dict(zip(ENDS, self.shares, strict=True))
        columns["standard_error"] = standard_error(probability, self.samples)
        rows = np.flatnonzero(self.shares[2, :-1] > 0)
        rows = rows[np.lexsort([-self.excess[rows] / limits.unit[rows], -probability[rows]])]
        table = pd.DataFrame([limits.checks[row] for row in rows], columns=["element", "index", "column", "end"])
        table["limit"] = (limits.sign * limits.limit)[rows]
        for name, values in (columns | {"expected_excess": self.excess}).items():
            table[name] = values[rows]
        table["unsolved"] = self.unsolved / self.samples
        table.attrs["any"] = {name: float(values[-1]) for name, values in columns.items()}
        table.attrs["solved"] = self.solved
        return table

    def warn_of_lacking(self, limits: Limits) -> None:
        if len(self.lacking):
            lacking = tally(limits.checks[row] for row in self.lacking)
            warnings.warn(
                f"No risk is given where a limit or a rating is missing: {lacking}.", ScopeWarning, stacklevel=3
            )


class _Count:
    """How many samples break each check as estimated, surely and possibly, and the same for each sample."""

    def __init__(self, checks: int, samples: int) -> None:
        self._broken, self.excess = np.zeros((3, checks)), np.zeros(checks + 1)
        self.breaks_any, self.is_open = np.zeros((3, samples), bool), np.zeros(samples, bool)

    def add(self, checks: Indices, numbers: Indices, excess: Floats, surely: Mask, possibly: Mask) -> None:
        for end, is_broken in enumerate((possibly & (excess > 0), surely, possibly)):
            self._broken[end, checks] += np.count_nonzero(is_broken, axis=1)
            self.breaks_any[end, numbers] |= is_broken.any(axis=0)
        self.is_open[numbers] |= (possibly != surely).any(axis=0)
        self.excess[checks] += np.fmax(excess, 0).sum(axis=1)

    def add_unsolved(self, checks: Indices, numbers: Indices) -> None:
        self._broken[:, checks] += len(numbers)
        self.breaks_any[:, numbers] = True

    @property
    def shares(self) -> Floats:
        return np.asarray(np.c_[self._broken, self.breaks_any.sum(axis=1)] / len(self.is_open))


class RiskCounter:
    def __init__(self, verdict: Verdict, brackets: Brackets, solver: SampleSolver) -> None:
        """`verdict` is that of the ranges over all samples."""
        self._verdict, self._limits, self._brackets, self._solver = verdict, verdict.limits, brackets, solver
        self._samples = len(solver.is_unsolved)
        self._checked = np.flatnonzero(np.isfinite(self._limits.limit) & (verdict.value > -np.inf))

    def _by_kind(self, checks: Indices) -> Iterator[tuple[str, str, float, Indices, Indices]]:
        """Yield each kind's element, column and sign, its checks among these, and their rows in its table."""
        net, first = self._brackets.ranges.problem.model.net, 0
        for element, column, end in self._limits.kinds:
            own = checks[(first <= checks) & (checks < first + len(net[element]))]
            if len(own):
                yield element, column, 1.0 if end == "max" else -1.0, own, own - first
            first += len(net[element])

    def _bracketed(self, checks: Indices, numbers: Indices) -> _Count:
        count = _Count(len(self._limits.checks), self._samples)
        for element, column, sign, own, rows in self._by_kind(checks):
            limit = sign * self._limits.limit[own, None]
            for block, (value, low, high) in self._brackets.blocks(element, column, rows, numbers):
                if sign > 0:
                    count.add(own, block, value - limit, low > limit, high > limit)
                else:
                    count.add(own, block, limit - value, high < limit, low < limit)
        return count

    def _add_solved(self, count: _Count, numbers: Indices) -> None:
        # Outside the proof, a sample can break any limit.
        kinds = list(self._by_kind(self._checked if len(self._brackets.unproven) else self._verdict.passed))
        for solved in self._solver.solutions(numbers):
            for element, column, sign, own, rows in kinds:
                excess = sign * self._solver.values(solved, element, column, rows) - self._limits.limit[own, None]
                share = excess / self._limits.unit[own, None]
                possibly = (share > -SOLVED_ERROR) & (np.abs(share) > SETPOINT_ERROR)
                count.add(own, solved[0], excess, share > SOLVED_ERROR, possibly)
        count.add_unsolved(self._checked, numbers[self._solver.is_unsolved[numbers]])

    def risks(self) -> Risks:
        everyone, passed = np.arange(self._samples), self._verdict.passed
        count, is_solved = self._bracketed(passed, everyone), np.zeros(self._samples, bool)
        _, least, most = count.shares
        is_vague = most - least > np.minimum(MAX_GAP, MAX_RELATIVE_GAP * most)
        if is_vague.any():
            is_solved = self._bracketed(np.flatnonzero(is_vague[:-1]), np.flatnonzero(count.is_open)).is_open
            is_solved |= is_vague[-1] & (count.breaks_any[1] != count.breaks_any[2])
            count = self._bracketed(passed, np.flatnonzero(~is_solved))
        is_solved[self._brackets.unproven] = True
        self._add_solved(count, np.flatnonzero(is_solved))
        unsolved = int((self._solver.is_unsolved & is_solved).sum())
        excess = count.excess / self._samples
        return Risks(count.shares, excess, self._samples, int(is_solved.sum()), unsolved, self._verdict.lacking)
