"""The result of an interval power flow."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, Literal, overload

import numpy as np
import pandas as pd
from pandas.api.types import is_list_like

from affineflow.arithmetic import AffineForm, fresh_symbol, label_of
from affineflow.errors import InputError
from affineflow.grid import violations
from affineflow.grid.adapter.cells import Cell
from affineflow.grid.columns import TABLES
from affineflow.grid.inputs import farm_and_cause
from affineflow.grid.problem import End, Problem
from affineflow.grid.results.ranges import Ranges
from affineflow.grid.search import Proof, Refinement
from affineflow.grid.violations import Limit
from affineflow.grid.results.witness import Witnesses, WorstCase
from affineflow.plants import describe_coverage
from affineflow import validation
from affineflow.solver.equations.dispatch import AT_MAX, AT_MIN, FREE

NONLINEAR = "nonlinear"


class _Table:
    """A result table, computed on first use."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    @overload
    def __get__(self, result: None, owner: type) -> "_Table": ...
    @overload
    def __get__(self, result: "IntervalResult", owner: type) -> pd.DataFrame: ...
    def __get__(self, result: "IntervalResult | None", owner: type) -> "pd.DataFrame | _Table":
        if result is None:
            return self
        table = vars(result)[self._name] = result.table(self._name.removeprefix("res_"))
        return table


class IntervalResult:
    """Ranges of every result of a power flow. Each table has pandapower's columns, each with `_min` and `_max`."""

    res_bus = _Table()
    res_line = _Table()
    res_trafo = _Table()
    res_trafo3w = _Table()
    res_impedance = _Table()
    res_switch = _Table()
    res_dcline = _Table()
    res_gen = _Table()
    res_ext_grid = _Table()
    res_sgen = _Table()
    res_load = _Table()
    res_storage = _Table()
    res_motor = _Table()
    res_asymmetric_load = _Table()
    res_asymmetric_sgen = _Table()
    res_shunt = _Table()
    res_ward = _Table()
    res_xward = _Table()
    res_losses = _Table()

    def __init__(self, problem: Problem, proof: Proof) -> None:
        #: Whether at every admissible point a power-flow solution is proven to exist inside the ranges.
        self.verified: bool = proof.reason is None
        #: Why nothing was proven, or None.
        self.reason: str | None = proof.reason
        #: The symbols' values at a point where the power flow does not converge, if one was found.
        self.failing_point: dict[str, float] | None = proof.failing_point
        #: If the box is not verified, the largest scale of it that is.
        self.verified_scale: float | None = proof.verified_scale
        self.refinement: Refinement = proof.refinement
        self.symbols: list[str] = list(problem.inputs.symbols)
        #: Inputs on dead or out-of-service elements, which have no effect.
        self.ignored_inputs: list[Cell] = problem.inputs.ignored
        self._problem, self._pieces = problem, proof.pieces
        self._ranges, self._witnesses = Ranges(problem, proof.pieces), Witnesses(problem, proof.pieces)
        self._remainders: dict[tuple[str, int, str], str] = {}

    def __repr__(self) -> str:
        verdict = "verified" if self.verified else f"not verified: {self.reason}"
        return f"<IntervalResult of {len(self._ranges.index('bus'))} buses and {len(self.symbols)} symbols, {verdict}>"

    def table(self, element: str, columns: Sequence[str] | str | None = None) -> pd.DataFrame:
        """Return `res_<element>`, or only some of its columns, which is quicker."""
        self._ranges.check(element)
        names = list(TABLES[element] if columns is None else columns if is_list_like(columns) else [str(columns)])
        self._ranges.check(element, *names)
        index = self._ranges.index(element)
        values = np.reshape(self._ranges.columns(element, names), (3 * len(names), len(index))).T
        return pd.DataFrame(values, index.copy(), [name + end for name in names for end in ("", "_min", "_max")])

    def impacts(self, element: str, column: str, by: Literal["symbol", "cause", "farm"] = "symbol") -> pd.DataFrame:
        """Return each symbol's signed first-order effect on a column, and the rest as `nonlinear`.

        The value ± a row's absolute sum contains the range. Independent symbols add up by magnitude, so
        sums by cause or by farm have no sign.
        """
        self._ranges.check(element, column)
        validation.choice(by, "by", ("symbol", "cause", "farm"))
        slopes, nonlinear = self._ranges.split(element, column)
        names = [label_of(x) if by == "symbol" else farm_and_cause(x)[by == "cause"] for x in self.symbols]
        group, labels = pd.factorize(np.array([NONLINEAR, *names], object))
        sizes, sums = np.zeros((2, len(labels), len(nonlinear)))
        np.add.at(sizes, group, np.abs(np.c_[nonlinear, slopes].T))
        if by == "symbol":
            np.add.at(sums, group[1:], slopes.T)
            sizes[1:] = np.copysign(sizes[1:], sums[1:])
        return pd.DataFrame(np.roll(sizes, -1, axis=0).T, self._ranges.index(element).copy(), np.roll(labels, -1))

    def most_affected(self, element: str = "bus", column: str = "vm_pu", count: int = 5) -> pd.DataFrame:
        """Return, for each symbol, the `count` elements that it moves most: symbol, rank, index and impact."""
        count = int(validation.number(count, "count", 1))
        impacts = self.impacts(element, column).drop(columns=NONLINEAR)
        rows = [
            (symbol, rank, impacts.index[row], effects.iloc[row])
            for symbol, effects in impacts.items()
            for rank, row in enumerate(np.argsort(-np.abs(effects.to_numpy()), kind="stable")[:count], 1)
        ]
        return pd.DataFrame(rows, columns=["symbol", "rank", "index", "impact"])

    def _finite_row(self, element: str, index: Any, column: str) -> int:
        row = self._ranges.row(element, index, column)
        if not self.verified:
            raise InputError(f"The result is not verified. {self.reason}")
        if not np.isfinite(self._ranges.column(element, column).value[row]):
            raise InputError(f"{element} {index} has no {column}: it is dead, or lacks a rating.")
        return row

    def form(self, element: str, index: Any, column: str) -> AffineForm:
        """Return one result on the inputs' own symbols. It holds the true value at every admissible point."""
        row = self._finite_row(element, index, column)
        value, low, high = (float(part[row]) for part in self._ranges.column(element, column))
        slopes, nonlinear = self._ranges.split(element, column)
        remainder = self._remainders.setdefault((element, row, column), fresh_symbol(NONLINEAR))
        coefficients = dict(zip([*self.symbols, remainder], [*slopes[row].tolist(), nonlinear[row]], strict=True))
        return AffineForm(value, coefficients, (low, high))

    def worst_case(self, element: str, index: Any, column: str, end: End) -> WorstCase:
        """Return the admissible point that comes nearest to the "min" or "max" end, solved by `runpp`."""
        validation.choice(end, "end", ("min", "max"))
        row, ends = self._finite_row(element, index, column), self._ranges.column(element, column)
        return self._witnesses.worst_case(element, column, end, row, float((ends.low, ends.high)[end == "max"][row]))

    def inner_ranges(self, element: str, column: str) -> pd.DataFrame:
        """Return a column with ranges that solved power flows reach. The truth lies between these and the proven."""
        self._ranges.check(element, column)
        table = self.table(element, column)
        if not self.verified:
            raise InputError(f"The result is not verified. {self.reason}")
        rows = np.flatnonzero(np.isfinite(table[column]))
        ends: tuple[End, End] = "min", "max"
        for position, end in enumerate(ends, 1):
            reached = self._witnesses.search(element, column, end, rows)[1] if len(rows) else np.zeros(0)
            if column.endswith("degree"):
                reached += 360 * np.round((table[column].to_numpy()[rows] - reached) / 360)
            table.iloc[rows, position] = reached
        return table

    def violations(
        self,
        *,
        min_vm_pu: Limit = None,
        max_vm_pu: Limit = None,
        max_loading_percent: Limit = None,
        confirm: bool = False,
    ) -> pd.DataFrame:
        """Return a row for each voltage or loading limit that is not proven to hold.

        Limits are the net's own unless given: as one number, by bus, or by (element, index). `status` is
        "certain" (broken at every point), "possible", "no limit" or "not verified". With `confirm`, a possible one
        becomes "confirmed" if `runpp` breaks the limit at its worst case, and "undecided" if not; `reached` is the
        value there.
        """
        given = {"min_vm_pu": min_vm_pu, "max_vm_pu": max_vm_pu, "max_loading_percent": max_loading_percent}
        witnesses = self._witnesses if confirm else None
        return violations.violations(self._problem.model.net, self._ranges, self.verified, given, witnesses)

    @property
    def coverage(self) -> str:
        """What share of the time the farms' bands hold, and whether that is for each alone or for all together."""
        return describe_coverage([farm.plant for farm in self._problem.farms])

    @cached_property
    def switching_gens(self) -> list[int]:
        """The gens that may hold their voltage in one part of the box and be at a reactive limit in another."""
        model = self._problem.model
        regimes = [solution.outcome.regime for piece in self._pieces for solution in piece.solutions]
        states = np.any([np.zeros((3, len(model.units.controlled)), bool), *regimes], axis=0)
        switches = states[[FREE, AT_MAX, AT_MIN]].sum(axis=0) > 1
        units = model.units.of["gen"]
        switching = (units >= 0) & (switches[model.units.position] & ~model.units.is_slack_unit)[units]
        return [int(index) for index in model.net.gen.index[switching]]

    @cached_property
    def unique(self) -> bool:
        """Whether the enclosed solution is shown to be the only one within the proven voltages and branch angles."""
        proofs = [piece.is_smooth and piece.solutions[0].state.proof for piece in self._pieces]
        return self.verified and all(proof and proof.is_unique for proof in proofs)
