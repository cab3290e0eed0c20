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
# And until those of an expected excess are within this share of the upper one.
MAX_EXCESS_GAP = 0.2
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
    """Sums over samples, each as estimated, at least and at most: how many break each check, and by how much."""

    def __init__(self, checks: int, samples: int) -> None:
        self._broken, self.excess = np.zeros((3, checks)), np.zeros((3, checks + 1))
        self.breaks_any, self.is_open = np.zeros((3, samples), bool), np.zeros(samples, bool)

    def add(self, checks: Indices, numbers: Indices, excesses: tuple[Floats, Floats, Floats]) -> None:
        are_broken = [excess > 0 for excess in excesses]
        for end, (excess, is_broken) in enumerate(zip(excesses, are_broken, strict=True)):
            self._broken[end, checks] += np.count_nonzero(is_broken, axis=1)
            self.breaks_any[end, numbers] |= is_broken.any(axis=0)
            self.excess[end, checks] += np.fmax(excess, 0).sum(axis=1)
        self.is_open[numbers] |= (are_broken[1] != are_broken[2]).any(axis=0)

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
                    count.add(own, block, (value - limit, low - limit, high - limit))
                else:
                    count.add(own, block, (limit - value, limit - high, limit - low))
        return count

    def _add_solved(self, count: _Count, numbers: Indices) -> None:
        # Outside the proof, a sample can break any limit.
        kinds = list(self._by_kind(self._checked if len(self._brackets.unproven) else self._verdict.passed))
        for solved in self._solver.solutions(numbers):
            for element, column, sign, own, rows in kinds:
                excess = sign * self._solver.values(solved, element, column, rows) - self._limits.limit[own, None]
                unit = self._limits.unit[own, None]
                excess[np.abs(excess) < SETPOINT_ERROR * unit] = -np.inf
                count.add(own, solved[0], (excess, excess - SOLVED_ERROR * unit, excess + SOLVED_ERROR * unit))
        count.add_unsolved(self._checked, numbers[self._solver.is_unsolved[numbers]])

    def _to_solve(self, count: _Count) -> Mask:
        """Return the samples whose brackets leave a probability or an excess too vague."""
        (_, least, most), (_, least_excess, most_excess) = count.shares, count.excess
        is_vague = most - least > np.minimum(MAX_GAP, MAX_RELATIVE_GAP * most)
        has_vague_excess = most_excess - least_excess > MAX_EXCESS_GAP * most_excess
        surely, possibly = count.breaks_any[1:]
        chosen = self._bracketed(np.flatnonzero(is_vague[:-1]), np.flatnonzero(count.is_open)).is_open
        chosen |= self._bracketed(np.flatnonzero(has_vague_excess), np.flatnonzero(possibly)).breaks_any[2]
        return np.asarray(chosen | (is_vague[-1] & (surely != possibly)))

    def risks(self) -> Risks:
        count = self._bracketed(self._verdict.passed, np.arange(self._samples))
        if (is_chosen := self._to_solve(count)).any():
            count = self._bracketed(self._verdict.passed, np.flatnonzero(~is_chosen))
        is_chosen[self._brackets.unproven] = True
        self._add_solved(count, np.flatnonzero(is_chosen))
        unsolved = int((self._solver.is_unsolved & is_chosen).sum())
        shares, excess = count.shares, count.excess[0] / self._samples
        if len(self._verdict.lacking) and not len(self._checked):
            shares[:, -1] = np.nan, 0.0, 1.0
        return Risks(shares, excess, self._samples, int(is_chosen.sum()), unsolved, self._verdict.lacking)
