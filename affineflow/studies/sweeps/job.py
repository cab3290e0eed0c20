"""Judging one scenario of a sweep."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from affineflow.errors import AffineFlowError
from affineflow.grid.limits import VIOLATED
from affineflow.grid.net_limits import Limits
from affineflow.grid.probability.result import risks_of
from affineflow.grid.probability.run import sampled_like
from affineflow.grid.probability.sampling import Sampling
from affineflow.grid.results.result import judge
from affineflow.studies.common import is_centred
from affineflow.studies.reasons import deciding_reason, worst_reason
from affineflow.studies.runtime import Outcome
from affineflow.studies.scenarios import Runner, Scenario, Setup
from affineflow.studies.sweeps.risks import packed


@dataclass(frozen=True)
class SweepJob:
    setup: Setup
    effort: Mapping[str, Any]
    columns: Mapping[str, list[str]]
    limits: Limits
    confirm: bool
    sampling: Sampling | None = None

    def start(self) -> Callable[[Scenario], Outcome]:
        return partial(self.outcome, Runner(self.setup))

    def outcome(self, runner: Runner, scenario: Scenario) -> Outcome:
        inputs = runner.inputs(scenario.time)
        result = runner.run(scenario, inputs, **self.effort)
        tables = [result.table(element, columns).to_numpy() for element, columns in self.columns.items()]
        verdict = judge(result, self.limits)
        if is_centred(inputs):
            verdict = verdict.with_forecast()
        if self.confirm:
            verdict = verdict.with_witness()
        reason = worst_reason(verdict) if verdict.status == VIOLATED else deciding_reason(verdict)
        ranges = np.concatenate([table.reshape(-1, 3) for table in tables])
        if self.sampling:
            try:
                risks = risks_of(sampled_like(result._problem, inputs, self.sampling), self.limits)
                ranges = np.concatenate([ranges, packed(risks)])
            except AffineFlowError as error:
                reason = f"{reason} No risk is known. {error}".strip()
        return Outcome.with_ranges(scenario.number, verdict.status, reason, ranges)
