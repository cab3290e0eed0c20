"""The result of an interval power flow."""

from collections.abc import Sequence
from dataclasses import astuple
from functools import cached_property
from typing import Any, Literal

import numpy as np
import pandas as pd
from pandas.api.types import is_list_like

from affineflow import validation
from affineflow.arithmetic import AffineForm, fresh_symbol, label_of
from affineflow.errors import InputError
from affineflow.grid.adapter import Cell
from affineflow.grid.adapter.pandapower_run import TAP_POS
from affineflow.grid.limits import Verdict
from affineflow.grid.net_limits import Limit, Limits, by_name
from affineflow.grid.results.brackets import Brackets, symbol_values
from affineflow.grid.results.margin import Margin, margin_of
from affineflow.grid.results.ranges import Ranges
from affineflow.grid.results.saving import (
    ColumnNames,
    Content,
    answer_of,
    assumptions_content,
    attributes_of,
    checked_names,
    net_content,
    write_result,
)
from affineflow.grid.results.witness import Witnesses, WorstCase
from affineflow.grid.run.columns import ALL_TABLES, TABLES, check_columns
from affineflow.grid.run.inputs import farm_and_cause
from affineflow.grid.run.problem import Problem
from affineflow.grid.run.search import Effort, Proof, Refinement
from affineflow.grid.run.sub_box import End
from affineflow.grid.sensitivities.result import Sensitivities
from affineflow.grid.sets import UncertaintySet, exceedance_bound
from affineflow.notebook import card, urgent_first
from affineflow.plants import describe_coverage
from affineflow.solver import may_switch
from affineflow.storage import PathLike

NONLINEAR = "nonlinear"


def _table(element: str) -> "cached_property[pd.DataFrame]":
    def table(self: "IntervalResult") -> pd.DataFrame:
        """This element's ranges, computed on first use."""
        return self.table(element)

    return cached_property(table)


class IntervalResult:
    """Ranges of every result of a power flow. Each `res_` table has pandapower's columns, each with `_min` and `_max`.

    Attributes:
        verified: Whether at every admissible point a power-flow solution is proven to exist inside the ranges.
        reason: Why nothing was proven, or None.
        failing_point: The symbols' values at a point where the power flow does not converge, if one was found.
        verified_scale: If the box is not verified, the largest share of it that is.
        refinement: How far the ranges were tightened.
        symbols: The noise symbols of the inputs.
        ignored_inputs: Inputs on dead or out-of-service elements, which have no effect.
        within: The `Budget` or `Ellipsoid` that the ranges are for, or None for the whole box.
    """

    res_bus = _table("bus")
    res_line = _table("line")
    res_trafo = _table("trafo")
    res_trafo3w = _table("trafo3w")
    res_impedance = _table("impedance")
    res_switch = _table("switch")
    res_dcline = _table("dcline")
    res_gen = _table("gen")
    res_ext_grid = _table("ext_grid")
    res_sgen = _table("sgen")
    res_load = _table("load")
    res_storage = _table("storage")
    res_motor = _table("motor")
    res_asymmetric_load = _table("asymmetric_load")
    res_asymmetric_sgen = _table("asymmetric_sgen")
    res_shunt = _table("shunt")
    res_ward = _table("ward")
    res_xward = _table("xward")
    res_losses = _table("losses")

    def __init__(
        self, problem: Problem, proof: Proof, within: UncertaintySet | None = None, effort: Effort | None = None
    ) -> None:
        self.verified: bool = proof.reason is None
        self.reason: str | None = proof.reason
        self.failing_point: dict[str, float] | None = proof.failing_point
        self.verified_scale: float | None = proof.verified_scale
        self.refinement: Refinement = proof.refinement
        self.symbols: list[str] = list(problem.inputs.symbols)
        self.ignored_inputs: list[Cell] = problem.inputs.ignored
        self.within: UncertaintySet | None = within
        self._effort = effort or Effort()
        self._problem, self._ranges = problem, Ranges(problem, proof.sub_boxes)
        self._witnesses = Witnesses(self._ranges)
        self._remainders: dict[tuple[str, int, str], str] = {}

    def __repr__(self) -> str:
        verdict = "verified" if self.verified else f"not verified: {self.reason}"
        symbols = f"{len(self.symbols)} symbols" + (f" within {self.within!r}" if self.within else "")
        return f"<IntervalResult of {len(self._ranges.index('bus'))} buses and {symbols}, {verdict}>"

    def _repr_html_(self) -> str:
        if not self.verified:
            return card(repr(self))
        if len(unproven := self.violations().query("status != 'no limit'").drop(columns="reached")):
            return card(repr(self), [], "violations(): limits that are not proven to hold", urgent_first(unproven))
        voltages = self.table("bus", "vm_pu").rename_axis("bus")
        widest = voltages.loc[(voltages["vm_pu_min"] - voltages["vm_pu_max"]).sort_values(kind="stable").index]
        return card(repr(self), [], "res_bus: the widest voltage ranges", widest)

    def table(self, element: str, columns: Sequence[str] | str | None = None) -> pd.DataFrame:
        """Return `res_<element>`, or only some of its columns, which is quicker.

        Args:
            element: A table such as "bus" or "line", or "losses".
            columns: Its result columns, such as "vm_pu". None gives all.
        """
        check_columns(element)
        chosen = TABLES[element] if columns is None else columns
        names = list(chosen) if is_list_like(chosen) else [str(chosen)]
        check_columns(element, *names)
        index = self._ranges.index(element)
        values = np.reshape(self._ranges.columns(element, names), (3 * len(names), len(index))).T
        return pd.DataFrame(values, index.copy(), [name + end for name in names for end in ("", "_min", "_max")])

    def evaluate(self, element: str, column: str, points: Any) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Return `low` and `high`, proven to hold the power flow's value at each of some points.

        Each has a row per point and a column per element. A point that is not admissible gets ±inf.

        Args:
            element: A table such as "bus".
            column: A result column, in whose unit the bounds are.
            points: A frame with a row per point and a column per symbol or label. One that is left out is 0.
        """
        check_columns(element, column)
        labels, values = symbol_values(points, self.symbols, self._problem.inputs.ignored_symbols)
        index = self._ranges.index(element)
        low, high = (np.full((len(values), len(index)), end) for end in (-np.inf, np.inf))
        for numbers, found in Brackets(self._ranges, values).blocks(element, column, np.arange(len(index))):
            low[numbers], high[numbers] = found.low.T, found.high.T
        return pd.DataFrame(low, labels.copy(), index.copy()), pd.DataFrame(high, labels.copy(), index.copy())

    def impacts(self, element: str, column: str, by: Literal["symbol", "cause", "farm"] = "symbol") -> pd.DataFrame:
        """Return each symbol's signed first-order effect on a column, and the rest as `nonlinear`.

        The value ± a row's absolute sum contains the range. Independent symbols add up by magnitude, so
        sums by cause or by farm have no sign.

        Args:
            element: A table such as "bus".
            column: A result column. The impacts have its unit.
            by: What gets a column of its own.
        """
        check_columns(element, column)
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
        """Return, for each symbol, the `count` elements that it moves most: symbol, rank, index and impact.

        Args:
            element: A table such as "bus".
            column: A result column. The impacts have its unit.
            count: How many elements are listed for each symbol.
        """
        count = int(validation.number(count, "count", 1))
        impacts = self.impacts(element, column).drop(columns=NONLINEAR)
        rows = [
            (symbol, rank, impacts.index[row], effects.iloc[row])
            for symbol, effects in impacts.items()
            for rank, row in enumerate(np.argsort(-np.abs(effects.to_numpy()), kind="stable")[:count], 1)
        ]
        return pd.DataFrame(rows, columns=["symbol", "rank", "index", "impact"])

    def sensitivities(self, element: str, column: str, buses: Any = None) -> Sensitivities:
        """Return a column's derivatives by the P and Q that are fed in at some buses, with their proven ranges.

        Args:
            element: A table such as "bus".
            column: A result column. The derivatives have its unit, per MW and per Mvar.
            buses: One bus's index, or several. None gives all.
        """
        return Sensitivities(self._ranges, self.reason, element, column, buses)

    def _finite_row(self, element: str, index: Any, column: str) -> int:
        row = self._ranges.row(element, index, column)
        if not self.verified:
            raise InputError(f"The result is not verified. {self.reason}")
        if not np.isfinite(self._ranges.column(element, column).value[row]):
            raise InputError(f"{element} {index} has no {column}: it is dead, or lacks a rating.")
        return row

    def form(self, element: str, index: Any, column: str) -> AffineForm:
        """Return one result on the inputs' own symbols. It holds the true value at every admissible point.

        Args:
            element: A table such as "bus".
            index: The element's index in it.
            column: A result column. The form has its unit.
        """
        row = self._finite_row(element, index, column)
        value, low, high = (float(part[row]) for part in self._ranges.column(element, column))
        slopes, nonlinear = self._ranges.split(element, column)
        remainder = self._remainders.setdefault((element, row, column), fresh_symbol(NONLINEAR))
        coefficients = dict(zip([*self.symbols, remainder], [*slopes[row].tolist(), nonlinear[row]], strict=True))
        return AffineForm(value, coefficients, (low, high))

    def worst_case(self, element: str, index: Any, column: str, end: End) -> WorstCase:
        """Return the admissible point that comes nearest to an end of a range, solved by `runpp`.

        Args:
            element: A table such as "bus".
            index: The element's index in it.
            column: A result column, such as "vm_pu".
            end: "min" or "max".
        """
        validation.choice(end, "end", ("min", "max"))
        return self._witnesses.worst_case(element, self._finite_row(element, index, column), column, end)

    def inner_ranges(self, element: str, column: str) -> pd.DataFrame:
        """Return a column with ranges that solved power flows reach. The truth lies between these and the proven.

        Args:
            element: A table such as "bus".
            column: A result column, such as "vm_pu".
        """
        check_columns(element, column)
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

        `status` is "certain" (broken at every point), "possible", "no limit" or "not verified".

        Args:
            min_vm_pu: The lowest voltage allowed, in pu: one number, or by bus. None keeps the net's own.
            max_vm_pu: The highest, likewise.
            max_loading_percent: The highest loading allowed, in per cent: one number, or by (element, index).
            confirm: Solve the worst case of each possible one, and give its value as `reached`. It becomes
                "confirmed" if `runpp` breaks the limit there, and else "undecided".
        """
        given = by_name(min_vm_pu, max_vm_pu, max_loading_percent)
        return judge(self, Limits(self._ranges.net, given, may_cross=True)).listed(confirm)[1]

    def margin(
        self,
        *,
        min_vm_pu: Limit = None,
        max_vm_pu: Limit = None,
        max_loading_percent: Limit = None,
        max_scale: float = 10.0,
    ) -> Margin:
        """Return the largest factor on every symbol's effect at which all limits are proven to hold, to within 1 %.

        Inputs keep their bounds, and a farm's band grows no further than from zero to its rating. It takes a few runs.

        Args:
            min_vm_pu: As in `violations`, in pu.
            max_vm_pu: As in `violations`, in pu.
            max_loading_percent: As in `violations`, in per cent.
            max_scale: The largest factor that is tried.
        """
        max_scale = validation.positive(max_scale, "max_scale")
        limits = Limits(self._problem.model.net, by_name(min_vm_pu, max_vm_pu, max_loading_percent))
        return margin_of(self._problem, self._effort, judge(self, limits), max_scale)

    def save(self, path: PathLike, *, impacts: ColumnNames | None = None) -> None:
        """Write every table, the impacts, the violations, the net and the inputs to one file, for `load_result`.

        Args:
            path: The file to write or replace. It is a zip archive.
            impacts: The columns whose impacts are saved, such as [("bus", "vm_pu")]. None takes all, which on a large
                grid with many symbols takes long.
        """
        write_result(path, content_of(self, None if impacts is None else checked_names(impacts, "impacts")))

    @property
    def exceedance_bound(self) -> float | None:
        """A bound on the probability that one linearised result passes one end of its own range over the set.

        It holds for any distribution in which the set's symbols are independent and of mean zero. It is None without a
        set, with a correlation, and if bounds cut an input that these symbols move.
        """
        if self.within is None or not self.verified or self._problem.inputs.bounds_cut_the_ball:
            return None
        return exceedance_bound(self.within, self._problem.inputs.ball)

    @property
    def coverage(self) -> str:
        """What share of the time the farms' bands hold, and whether that is for each alone or for all together."""
        return describe_coverage([farm.plant for farm in self._problem.farms])

    @cached_property
    def switching_gens(self) -> list[int]:
        """The gens that may hold their voltage in one part of the box and be at a reactive limit in another."""
        model = self._problem.model
        if not (enclosures := [x.enclosure for sub_box in self._ranges.sub_boxes for x in sub_box.solutions]):
            return []
        switches = may_switch(enclosures)
        units = model.units.of["gen"]
        switching = (units >= 0) & (switches[model.units.position] & ~model.units.is_slack_unit)[units]
        return [int(index) for index in model.net.gen.index[switching]]

    @cached_property
    def taps(self) -> pd.DataFrame:
        """A row for each controlled transformer: `element`, `index`, `name`, and `tap_pos` with `_min` and `_max`."""
        net, controlled = self._problem.model.net, self._problem.circuit.controlled
        tables = {element: self.table(element, TAP_POS) for element, _ in controlled}
        rows = [(x, index, net[x].at[index, "name"], *tables[x].loc[index]) for x, index in controlled]
        return pd.DataFrame(rows, columns=["element", "index", "name", TAP_POS, f"{TAP_POS}_min", f"{TAP_POS}_max"])

    @cached_property
    def unique(self) -> bool:
        """Whether the enclosed solution is shown to be the only one within the proven voltages and branch angles."""
        return self.verified and all(x.is_smooth and x.solutions[0].enclosure.is_unique for x in self._ranges.sub_boxes)


def content_of(result: IntervalResult, impacts: Sequence[tuple[str, str]] | None = None) -> Content:
    """Return what a file holds of a result, with the impacts on some columns or on all."""
    ranges, problem = result._ranges, result._problem
    found: dict[tuple[str, str], Any] = {}
    splits: dict[tuple[str, str], Any] = {}
    for element in (element for element in ALL_TABLES if len(ranges.index(element))):
        columns = list(ALL_TABLES[element])
        found |= {(element, x): values for x, values in zip(columns, ranges.columns(element, columns), strict=True)}
        splits |= {
            (element, x): ranges.split(element, x) for x in columns if impacts is None or (element, x) in impacts
        }
    of_the_proof = "verified", "reason", "failing_point", "verified_scale", "unique", "exceedance_bound", "coverage"
    settings = result._effort._asdict() | {"held_at_zero": problem.inputs.held_at_zero}
    return {
        "study": "interval",
        "text": repr(result),
        "attributes": attributes_of(result, *of_the_proof, "symbols", "ignored_inputs", "switching_gens", "taps"),
        "refinement": astuple(result.refinement),
        "indices": {element: ranges.index(element) for element in ALL_TABLES},
        "ranges": found,
        "impacts": splits,
        "confirmed": answer_of(lambda: result.violations(confirm=True)),
        "net": net_content(ranges.net),
        "assumptions": assumptions_content(problem.inputs.forms, problem.circuit.options, result.within, **settings),
    }


def judge(result: IntervalResult, limits: Limits) -> Verdict:
    """Return the verdict that the ranges give alone. Its methods add witnesses."""
    return Verdict.of(result._ranges, result._witnesses, result.reason, limits)
