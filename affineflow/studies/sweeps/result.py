"""The result of a sweep, read from its store as it is asked for."""

from collections.abc import Iterator
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from affineflow.arrays import Floats, Indices
from affineflow.errors import InputError
from affineflow.grid import IntervalResult
from affineflow.grid.adapter import Net
from affineflow.grid.limits import FAILED, NOT_VERIFIED, overall
from affineflow.grid.probability.result import ProbabilisticResult
from affineflow.grid.probability.run import sampled_like
from affineflow.grid.probability.sampling import Sampling
from affineflow.grid.results.saving import answer_of, attributes_of, net_content, write_result
from affineflow.grid.sets import UncertaintySet
from affineflow.notebook import card, urgent_first
from affineflow.storage import PathLike
from affineflow.studies.assumptions import assumptions_of_study
from affineflow.studies.caveats import Caveat, caveats_of, conditions_of, set_caveats
from affineflow.studies.common import main_causes, name_of, statuses_for_warnings
from affineflow.studies.runtime import Store
from affineflow.studies.scenarios import Runner, Scenario
from affineflow.studies.sweeps.axes import Scenarios
from affineflow.studies.sweeps.job import SweepJob
from affineflow.studies.sweeps.risks import SweepRisks
from affineflow.studies.sweeps.scaled_bounds import bounds_caveats
from affineflow.tables import write_blocks
from affineflow.validation import listed

BLOCK_ROWS = 100_000
# Scenarios that differ by less than this many decimals tie, so that the first wins on every executor.
TIE_DECIMALS = 6


class SweepResult:
    """Ranges for each scenario. Only `table` loads them all; the rest works block by block.

    Attributes:
        scenarios: A row for each scenario: its value on each axis, `reason`, and `status`, which is "safe",
            "violated", "undecided", "not verified" or "failed".
        verdict: "safe" if every scenario is, "violated" if one is, and else "undecided".
        resumed: How many scenarios were in the store already.
        within: The set that the ranges are for, or None for the whole box.
        samples: How many samples each scenario's risk is counted over, or None if the sweep had none.
        origin: Sentences on where they come from, and on what they leave out.
    """

    def __init__(self, job: SweepJob, scenarios: Scenarios, store: Store, origin: list[str]) -> None:
        self.scenarios: pd.DataFrame = scenarios.table()
        self.scenarios[["status", "reason"]] = [(outcome.status, outcome.reason) for outcome in store.outcomes()]
        self.verdict: str = overall(self.scenarios["status"])
        self.resumed: int = store.resumed
        self.samples: int | None = job.sampling.samples if job.sampling else None
        self.within: UncertaintySet | None = job.setup.within
        self.origin: list[str] = origin
        self._job, self._scenarios, self._store = job, scenarios, store
        self._columns, self._labels = job.columns, self._labelled()

    def _labelled(self) -> pd.DataFrame:
        return self.scenarios.astype({"status": "category", "reason": "category"}).reset_index()

    @cached_property
    def net(self) -> Net:
        """The net that was studied, with the study's limits as its own."""
        return self._job.limits.written_to(self._job.setup.net)

    @cached_property
    def caveats(self) -> list[Caveat]:
        """What the verdict leaves out, such as a waived limit."""
        setup = self._job.setup
        moved = bounds_caveats(setup.net, setup.inputs, self._scenarios)
        return caveats_of(setup.net, self._job.limits) + moved + set_caveats(setup.within)

    @cached_property
    def excess_percent(self) -> "pd.Series[float]":
        """For each scenario, how far a proven end passes its limit at most, in per cent of a rating or in 0.001 pu.

        It is negative where all limits hold, and NaN if `columns` leaves out a voltage or loading that has a limit.
        """
        limits, excess = self._job.limits, pd.Series(np.nan, self.scenarios.index, name="excess_percent")
        kept = pd.MultiIndex.from_frame(self._rows[["element", "index", "column"]])
        rows = kept.get_indexer(pd.MultiIndex.from_tuples([check[:3] for check in limits.checks]))
        if (rows[limits.checked] < 0).any():
            return excess
        for numbers, ranges in self._blocks():
            ends = np.where(limits.sign > 0, ranges[:, rows, 2], -ranges[:, rows, 1])
            by_check = limits.excess_percent(ends)[:, limits.checked]
            excess.iloc[numbers] = np.fmax.reduce(by_check, axis=1, initial=np.nan)
        return excess

    def __repr__(self) -> str:
        counts = ", ".join(f"{count} {status}" for status, count in self._labels["status"].value_counts().items())
        return f"<SweepResult of {len(self._labels)} scenarios: {counts}{conditions_of(self.caveats)}>"

    def _repr_html_(self) -> str:
        return card(
            repr(self),
            [caveat.reason for caveat in self.caveats],
            "scenarios, the unsafe first",
            urgent_first(self.scenarios),
        )

    @cached_property
    def _rows(self) -> pd.DataFrame:
        """What each row of a scenario's ranges is."""
        net, rows = self._job.setup.net, []
        for element, columns in self._job.columns.items():
            indices = [0] if element == "losses" else net[element].index.tolist()
            rows += [(element, index, name_of(net, element, index), column) for index in indices for column in columns]
        frame = pd.DataFrame(rows, columns=["element", "index", "name", "column"])
        return frame.astype(dict.fromkeys(["element", "name", "column"], "category"))

    def _blocks(self) -> Iterator[tuple[Indices, Floats]]:
        count, step = len(self._labels), max(1, BLOCK_ROWS // len(self._rows))
        for first in range(0, count, step):
            numbers = np.arange(first, min(first + step, count))
            yield numbers, self._store.ranges(first, len(numbers), len(self._rows), self._job.sampling is not None)

    def _frames(self, rows: Indices) -> Iterator[pd.DataFrame]:
        for numbers, ranges in self._blocks():
            labels = self._labels.take(np.repeat(numbers, len(rows))).reset_index(drop=True)
            parts = [
                labels.drop(columns=["status", "reason"]),
                self._rows.take(np.tile(rows, len(numbers))).reset_index(drop=True),
                pd.DataFrame(ranges[:, rows].reshape(-1, 3), columns=["value", "low", "high"]),
                labels[["status", "reason"]],
            ]
            yield pd.concat(parts, axis=1)

    def table(self, element: str | None = None, column: str | None = None, index: Any = None) -> pd.DataFrame:
        """Return the tidy table, or its part for an element, a column, and one index or several.

        It has `scenario`, the axes, `element`, `index`, `name`, `column`, `value`, `low`, `high`, and the scenario's
        `status` and `reason`. Where a scenario failed or is not verified, the range is infinite.

        Args:
            element: A table such as "bus". None gives all.
            column: A result column, in whose unit the values are. None gives all.
            index: One index in the element's table, or several. None gives all.
        """
        chosen = np.ones(len(self._rows), bool)
        for name, wanted in {"element": element, "column": column, "index": index}.items():
            if wanted is not None:
                values, kept = listed(wanted, name), self._rows[name][chosen].unique().tolist()
                if unknown := [value for value in values if value not in kept]:
                    raise InputError(f"The sweep kept no {name} {unknown[0]!r} there. Its columns: {self._columns}")
                chosen &= self._rows[name].isin(values).to_numpy()
        return pd.concat(self._frames(np.flatnonzero(chosen)), ignore_index=True)

    def write(self, path: PathLike) -> None:
        """Write the tidy table as .parquet, .csv or .xlsx, without holding it in memory.

        Args:
            path: The file, whose ending chooses the format.
        """
        write_blocks(self._frames(np.arange(len(self._rows))), len(self._labels) * len(self._rows), path)

    def save(self, path: PathLike) -> None:
        """Write the tables, the risks, the net and the inputs to one file, for `load_result`.

        Args:
            path: The file to write or replace. It is a zip archive.
        """
        job, names = self._job, ("scenarios", "verdict", "resumed", "samples", "origin", "caveats", "excess_percent")
        settings = {**job.effort, "confirm": job.confirm, "columns": job.columns}
        content = {
            "attributes": attributes_of(self, *names),
            "rows": self._rows,
            "ranges": (ranges for _, ranges in self._blocks()),
            "answers": {x: answer_of(partial(getattr, self, x)) for x in ("worst", "risk", "limit_risk", "expected")},
            "assumptions": assumptions_of_study(job.setup, self._scenarios, job.sampling, **settings),
        }
        write_result(path, {"study": "sweep", "text": repr(self), "net": net_content(self.net), **content})

    def run(self, scenario: int) -> IntervalResult:
        """Run one scenario again, for its other columns, its impacts and its worst cases.

        Args:
            scenario: Its number, the index of `scenarios`.
        """
        return Runner(self._job.setup).run(self._scenario(scenario), **self._job.effort)

    def _scenario(self, number: int) -> Scenario:
        if not pd.api.types.is_integer(number) or not 0 <= number < len(self._labels):
            raise InputError(f"The scenarios are numbered 0 to {len(self._labels) - 1}, not {number!r}")
        return self._scenarios[number]

    @property
    def _sampling(self) -> Sampling:
        if self._job.sampling is None:
            raise InputError("This sweep has no probabilities: run it with samples, such as samples=10_000.")
        return self._job.sampling

    @cached_property
    def _runner(self) -> Runner:
        return Runner(self._job.setup)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_runner"}

    def run_probabilistic(self, scenario: int) -> ProbabilisticResult:
        """Draw one scenario's samples again, for its quantiles, its bands and its shares of variance.

        Args:
            scenario: Its number, the index of `scenarios`.
        """
        chosen, sampling = self._scenario(scenario), self._sampling
        inputs = self._runner.inputs(chosen.time)
        with statuses_for_warnings():
            return sampled_like(self._runner.problem(chosen), inputs, sampling)

    @cached_property
    def _risks(self) -> SweepRisks:
        return SweepRisks(self._store, len(self._rows), self._scenarios.table(), self._job.limits, self._sampling)

    @property
    def risk(self) -> pd.DataFrame:
        """For each scenario, its axes, the `hours` that it stands for, and the probability that any limit breaks.

        The columns are those of `ProbabilisticResult.risk`. Where a scenario failed, it is NaN, between 0 and 1.
        """
        return self._risks.by_scenario

    @cached_property
    def limit_risk(self) -> pd.DataFrame:
        """A row for each scenario and each limit that a sample may break there, as in `ProbabilisticResult.risk`."""
        return self._risks.by_limit(self._job.setup.net)

    @cached_property
    def expected(self) -> pd.DataFrame:
        """For each limit at risk, the `expected_hours` past it over the sweep's time, the most first.

        A branch also has `expected_energy_mvah`, its loading past the limit times its rating and the hours.
        `probability` is the highest, which is that of `scenario`. `unknown_hours` are left out, as their scenarios
        failed. Each combination of the other axes has rows of its own.
        """
        return self._risks.expected(self._job.setup, self._scenarios, self.limit_risk)

    @cached_property
    def worst(self) -> pd.DataFrame:
        """For each element and column, the `low` and `high` over all proven scenarios.

        Each end has its scenario and that scenario's main cause there: `low_scenario`, `low_cause`, `high_scenario`
        and `high_cause`. `unproven` counts the scenarios left out because they failed or are not verified.
        """
        is_proven = ~self._labels["status"].isin([FAILED, NOT_VERIFIED]).to_numpy()
        ends, scenarios = np.full((len(self._rows), 2), -np.inf), np.full((len(self._rows), 2), -1)
        for numbers, ranges in self._blocks():
            outward = ranges[:, :, 1:] * [-1, 1]
            outward[np.isnan(outward) | ~is_proven[numbers, None, None]] = -np.inf
            rounded = outward.round(TIE_DECIMALS)
            scenarios = np.where(rounded.max(axis=0) > ends.round(TIE_DECIMALS), numbers[rounded.argmax(0)], scenarios)
            ends = np.maximum(ends, outward.max(axis=0))
        table = self._rows.astype(dict.fromkeys(["element", "name", "column"], object))
        causes = self._causes(scenarios)
        for side, (end, sign) in enumerate({"low": -1, "high": 1}.items()):
            table[end] = np.where(scenarios[:, side] < 0, np.nan, sign * ends[:, side])
            table[f"{end}_scenario"] = pd.Series(scenarios[:, side], dtype="Int64").mask(scenarios[:, side] < 0)
            table[f"{end}_cause"] = causes[:, side]
        return table.assign(unproven=int((~is_proven).sum()))

    def _causes(self, scenarios: Indices) -> Any:
        """Impacts would slow every scenario, so only those that set an end are run again for them."""
        causes, runner = np.full(scenarios.shape, "", object), Runner(self._job.setup)
        groups: Any = self._rows.groupby(["element", "column"], observed=True).indices
        with statuses_for_warnings():
            for number in np.unique(scenarios[scenarios >= 0]).tolist():
                result = runner.run(self._scenarios[number], **self._job.effort)
                for (element, column), rows in groups.items():
                    if result.verified and (is_end := scenarios[rows] == number).any():
                        found = np.array(main_causes(result, element, column), object)[:, None]
                        causes[rows] = np.where(is_end, found, causes[rows])
        return causes
