"""The result of a probabilistic power flow."""

import math
import warnings
from collections.abc import Iterable
from functools import cached_property, partial
from typing import Any, Literal

import numpy as np
import pandas as pd

from affineflow import validation
from affineflow.arithmetic import label_of
from affineflow.arrays import Floats
from affineflow.errors import InputError, ScopeWarning
from affineflow.grid.limits import Verdict
from affineflow.grid.net_limits import CHECKS, Limit, Limits, by_name
from affineflow.grid.probability import spread
from affineflow.grid.probability.columns import SampledColumn
from affineflow.grid.probability.risk import RiskCounter, Risks
from affineflow.grid.probability.samples import Samples
from affineflow.grid.probability.sampling import SamplingSummary
from affineflow.grid.probability.solving import SampleSolver
from affineflow.grid.results.brackets import Brackets
from affineflow.grid.results.ranges import Ranges
from affineflow.grid.results.result import NONLINEAR, IntervalResult, content_of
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
from affineflow.grid.results.witness import Witnesses
from affineflow.grid.run.columns import check_columns
from affineflow.grid.run.inputs import UncertainCells, farm_and_cause
from affineflow.grid.run.problem import Problem
from affineflow.grid.run.search import Effort, prove_and_refine
from affineflow.notebook import card
from affineflow.storage import PathLike

KEPT_COLUMNS = 3
SAVED_LEVELS = sorted({*(x / 100 for x in range(101)), 0.001, 0.005, 0.025, 0.975, 0.995, 0.999})
SAVED_COVERAGES = 0.9, 0.95, 0.99


class ProbabilisticResult:
    """How likely each result of a power flow is. Every figure is statistical: it is as good as the distributions are.

    Attributes:
        samples: How many samples there are.
        origin: Sentences on where they come from.
        verified: Whether each sample is proven to have a solution within its bracket. If not, all are solved instead.
        reason: Why that was not proven, or None.
    """

    def __init__(
        self, samples: Samples, symbols: Floats, ranges: Ranges, reason: str | None, sampling: SamplingSummary
    ) -> None:
        self.samples: int = len(symbols)
        self.origin: list[str] = samples.origin
        self.verified: bool = reason is None
        self.reason: str | None = reason
        self._samples, self._symbols, self._ranges = samples, symbols, ranges
        self._sampling = sampling
        self._brackets = Brackets(ranges, symbols)
        self._solver = SampleSolver(self._brackets, symbols)
        self._columns: dict[tuple[str, str], SampledColumn] = {}

    def __repr__(self) -> str:
        how = "each with a proven bracket" if self.verified else "each solved on its own"
        return f"<ProbabilisticResult of {len(self._ranges.index('bus'))} buses and {self.samples:,} samples, {how}>"

    def _repr_html_(self) -> str:
        limits = Limits(self._ranges.problem.model.net, may_cross=True)
        # Without brackets, the risk takes a power flow for each sample, which is too slow for a glance.
        risk = risks_of(self, limits).table(limits) if self.verified else None
        return card(repr(self), ["Statistical, and no proof.", self.reason, *self.origin], "risk()", risk)

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_columns": {}}  # these hold open files

    @cached_property
    def points(self) -> pd.DataFrame:
        """The samples, with a column for each symbol, or for a farm's output in MW. They can be passed as `points`."""
        return pd.DataFrame(self._samples.values, self._samples.labels, self._samples.names, copy=True)

    @cached_property
    def proven(self) -> IntervalResult:
        """The interval power flow of the same inputs. Samples can lie outside it, where they pass a band or ±1."""
        sampled = self._ranges.problem
        inputs = UncertainCells(sampled.model, sampled.inputs.values, self._samples.uncertain.forms)
        problem = Problem(sampled.circuit, inputs, sampled.farms)
        return IntervalResult(problem, prove_and_refine(problem, *Effort()))

    @property
    def unsolved(self) -> pd.DataFrame:
        """Those of the `points` at which the power flow has no solution, or the tap controllers do not come to rest."""
        for _ in self._solver.solutions(self._brackets.unproven):
            pass
        return self.points[self._solver.is_unsolved]

    def risk(
        self, *, min_vm_pu: Limit = None, max_vm_pu: Limit = None, max_loading_percent: Limit = None
    ) -> pd.DataFrame:
        """Return a row for each limit that a sample may break, the likeliest first.

        The share of the samples that break it is `probability`, and lies between `probability_min` and
        `probability_max`, which are at most 0.005 apart. `standard_error` is that of as many independent samples.
        `expected_excess` is the mean over all samples of how far they pass the limit, in its unit. A sample with no
        solution breaks every limit, and `unsolved` is their share. The frame's `attrs["any"]` has the probability that
        any limit breaks, and `attrs["solved"]` the count of samples that their brackets did not settle.

        Args:
            min_vm_pu: The lowest voltage allowed, in pu: one number, or by bus. None keeps the net's own.
            max_vm_pu: The highest, likewise.
            max_loading_percent: The highest loading allowed, in per cent: one number, or by (element, index).
        """
        given = by_name(min_vm_pu, max_vm_pu, max_loading_percent)
        limits = Limits(self._ranges.problem.model.net, given, may_cross=True)
        risks = risks_of(self, limits)
        risks.warn_of_lacking(limits)
        return risks.table(limits)

    def _column(self, element: str, column: str, labels: list[Any] | None = None) -> SampledColumn:
        check_columns(element, column)
        if labels is not None:
            rows = np.array([self._ranges.row(element, label, column) for label in labels], np.intp)
            return SampledColumn(self._brackets, self._solver, element, column, rows)
        if (element, column) not in self._columns:
            self._columns = dict(list(self._columns.items())[1 - KEPT_COLUMNS :])
            rows = np.arange(len(self._ranges.index(element)))
            self._columns[element, column] = SampledColumn(self._brackets, self._solver, element, column, rows)
        return self._columns[element, column]

    def sampled(self, element: str, column: str, index: Any) -> pd.DataFrame:
        """Return some elements' values, with a row for each sample. One with no solution has NaN.

        Args:
            element: A table such as "bus".
            column: A result column, in whose unit the values are.
            index: One index in the element's table, or several.
        """
        sampled = self._column(element, column, validation.listed(index, "index"))
        values = np.vstack([found.value for _, found in sampled.chunks()])
        return pd.DataFrame(values.T, self._samples.labels, sampled.index)

    def quantiles(self, element: str, column: str, levels: float | Iterable[float], index: Any = None) -> pd.DataFrame:
        """Return a row for each element and a column for each level. Among samples with no solution, it is ±inf.

        Args:
            element: A table such as "bus".
            column: A result column, in whose unit the quantiles are.
            levels: Shares from 0 to 1, such as [0.05, 0.5, 0.95].
            index: One index in the element's table, or several, which is quicker. None gives all.
        """
        shares = [validation.number(x, "A level, such as 0.95,", 0, 1) for x in validation.listed(levels, "levels")]
        sampled = self._column(element, column, None if index is None else validation.listed(index, "index"))
        return pd.DataFrame(spread.quantiles(sampled, np.array(shares)), sampled.index.copy(), shares)

    def band(self, element: str, column: str, coverage: float = 0.95, joint: bool = False) -> pd.DataFrame:
        """Return `low` and `high` for each element, which hold a share of the samples with as many beyond each end.

        Args:
            element: A table such as "bus".
            column: A result column, in whose unit the ends are.
            coverage: That share, between 0 and 1.
            joint: Whether all elements are within their bands at once for that share, and not only each alone.
        """
        coverage, sampled = validation.share(coverage, "coverage"), self._column(element, column)
        if not isinstance(joint, bool | np.bool_):
            raise InputError(f"joint must be True or False, not {joint!r}")
        outside = math.floor((1 - coverage) / 2 * (self.samples + 1) + 1e-9) - 1
        if joint:
            outside = min(outside, spread.joint_outside(sampled, self.samples, coverage))
        ends = spread.band(sampled, max(outside, 0))
        if outside < 0 and not self._solver.is_unsolved.any():
            warnings.warn(
                f"{self.samples:,} samples are too few for this band: it holds them all, and less than "
                f"{100 * coverage:g} % of further ones.",
                ScopeWarning,
                stacklevel=2,
            )
        return pd.DataFrame(ends, self._ranges.index(element).copy(), ["low", "high"])

    def variance_shares(
        self, element: str, column: str, by: Literal["symbol", "cause", "farm"] = "symbol"
    ) -> pd.DataFrame:
        """Return the share of each element's variance that each symbol causes, and the rest as `nonlinear`.

        A row sums to 1, or is 0 if the element does not move. A symbol that works against correlated ones has a
        negative share. Samples with no solution have no value, and no part in the variance.

        Args:
            element: A table such as "bus".
            column: A result column.
            by: What gets a column of its own.
        """
        validation.choice(by, "by", ("symbol", "cause", "farm"))
        sampled, problem = self._column(element, column), self._ranges.problem
        if self._solver.is_unsolved.all():
            raise InputError("No sample has a solution, so there is no variance.")
        slopes = np.zeros((0, self._symbols.shape[1]))
        if len(sampled.rows):
            slopes = problem.coordinates.by_symbols(problem.slopes(element, column))
        shares = spread.variance_shares(sampled, self._symbols, ~self._solver.is_unsolved, slopes)
        table: dict[str, Any] = {}
        for number, own in zip(self._samples.columns(problem.inputs.symbols), shares.T, strict=False):
            name = self._samples.names[number]
            for symbol, part in self._samples.shares.get(name, {name: 1.0}).items():
                label = label_of(symbol) if by == "symbol" else farm_and_cause(symbol)[by == "cause"]
                table[label] = table.get(label, 0.0) + part * own
        table[NONLINEAR] = table.pop(NONLINEAR, 0.0) + shares[:, -1]
        return pd.DataFrame(table, self._ranges.index(element).copy())

    def save(
        self,
        path: PathLike,
        *,
        columns: ColumnNames | None = None,
        min_vm_pu: Limit = None,
        max_vm_pu: Limit = None,
        max_loading_percent: Limit = None,
    ) -> None:
        """Write the risks, the samples, the proven ranges and some columns' spread to one file, for `load_result`.

        Args:
            path: The file to write or replace. It is a zip archive.
            columns: Those whose quantiles, bands, shares of variance and impacts are saved, such as [("bus", "vm_pu")].
                None takes the voltages and the loadings.
            min_vm_pu: As in `risk`, in pu. The file has the risk for one set of limits.
            max_vm_pu: As in `risk`, in pu.
            max_loading_percent: As in `risk`, in per cent.
        """
        names = checked_names([check[:2] for check in CHECKS] if columns is None else columns, "columns")
        given, problem = by_name(min_vm_pu, max_vm_pu, max_loading_percent), self._ranges.problem
        net = Limits(self._ranges.net, given, may_cross=True).written_to(self._ranges.net)
        content = {
            "study": "probabilistic",
            "text": repr(self),
            "attributes": attributes_of(self, "samples", "origin", "verified", "reason", "points", "unsolved"),
            "risk": answer_of(lambda: self.risk(**given)),
            "columns": {name: self._spread_of(*name) for name in names},
            "proven": content_of(self.proven, names),
            "net": net_content(net),
            "assumptions": assumptions_content(
                self._samples.uncertain.forms, problem.circuit.options, None, sampling=self._sampling._asdict()
            ),
        }
        write_result(path, content)

    def _spread_of(self, element: str, column: str) -> dict[tuple[Any, ...], Content]:
        """Return answers by the name of their method and its further arguments."""
        questions: list[tuple[Any, ...]] = [("variance_shares", by) for by in ("symbol", "cause", "farm")]
        questions += [("band", coverage, joint) for coverage in SAVED_COVERAGES for joint in (False, True)]
        answers = {x: answer_of(partial(getattr(self, x[0]), element, column, *x[1:])) for x in questions}
        return answers | {("quantiles",): answer_of(partial(self.quantiles, element, column, SAVED_LEVELS))}


def risks_of(result: ProbabilisticResult, limits: Limits) -> Risks:
    verdict = Verdict.of(result._ranges, Witnesses(result._ranges), result.reason, limits)
    return RiskCounter(verdict, result._brackets, result._solver).risks()
