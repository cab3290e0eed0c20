"""Judging the power flow of one outage at one time against the limits."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from affineflow.errors import AffineFlowError
from affineflow.grid.limits import SAFE, UNDECIDED, VIOLATED, Verdict, overall
from affineflow.grid.net_limits import Limits
from affineflow.grid.probability.sampling import Sampling
from affineflow.grid.results.result import IntervalResult, judge
from affineflow.studies.common import is_centred, main_causes
from affineflow.studies.contingencies.findings import EXTREMES, Finding, Passed, RecordKeeper
from affineflow.studies.contingencies.risks import add_risk
from affineflow.studies.outages import INTACT, Event
from affineflow.studies.reasons import deciding_reason, full_reason
from affineflow.studies.runtime import Outcome, symbols_of
from affineflow.studies.scenarios import Runner, Scenario, Setup

# An outage that the whole box leaves open is refined until its ranges are this near to what is reached.
MAX_EXCESS, MAX_BOXES = 0.005, 64


class Rules(NamedTuple):
    """The net with `runpp`'s options, and the limits: for the intact net, or for the outages."""

    setup: Setup
    limits: Limits


@dataclass(frozen=True)
class OutageJob:
    intact: Rules
    after_outage: Rules
    refine: bool
    sampling: Sampling | None = None

    def rules(self, outage: Event) -> Rules:
        return self.intact if outage == INTACT else self.after_outage

    def start(self) -> Callable[[Scenario], Outcome]:
        intact, after_outage = Runner(self.intact.setup), Runner(self.after_outage.setup)
        symbols, records = symbols_of(self.intact.setup.inputs), RecordKeeper(len(self.after_outage.limits.checks))

        def outcome(scenario: Scenario) -> Outcome:
            runner = intact if scenario.outage == INTACT else after_outage
            result, verdict = self.decide(runner, scenario)
            finding = _finding(result, verdict.with_further_witnesses())
            if self.sampling and finding.status != SAFE:
                add_risk(finding, result, runner.inputs(scenario.time), verdict.limits, self.sampling)
            if result.verified and scenario.outage != INTACT:
                finding.records = records.broken_by(verdict.bound)
            return finding.stored(scenario.number, symbols)

        return outcome

    def decide(self, runner: Runner, scenario: Scenario) -> tuple[IntervalResult, Verdict]:
        limits, inputs = self.rules(scenario.outage).limits, runner.inputs(scenario.time)
        result = runner.run(scenario, inputs, refine=False)
        verdict = judge(result, limits).with_witness()
        if self.refine and verdict.status != VIOLATED and (len(verdict.passed) or not result.verified):
            result = runner.run(scenario, inputs, max_excess=MAX_EXCESS, max_boxes=MAX_BOXES)
            verdict = judge(result, limits).with_witness()
        if not result.verified and is_centred(inputs):
            with suppress(AffineFlowError):
                centre = judge(runner.run(scenario, inputs, only=[], refine=False), limits).with_witness()
                verdict = replace(verdict, reached=centre.reached, broken_row=centre.broken_row, witness=centre.witness)
        return result, verdict


def _finding(result: IntervalResult, verdict: Verdict) -> Finding:
    limits, excess = verdict.limits, verdict.limits.excess_percent(verdict.bound)
    reason = deciding_reason(verdict) if result.verified else f"Not verified. {result.reason}"
    finding = Finding(overall([verdict.status]), reason, float(np.fmax.reduce(excess)), _extremes(verdict))
    rows = verdict.passed if result.verified else limits.passed(np.fmax(verdict.value, verdict.reached))
    numbers = limits.sign * [limits.limit, verdict.bound, verdict.value, verdict.reached]
    for row in rows:
        limit, bound, value, reached = numbers[:, row]
        status = VIOLATED if verdict.is_broken[row] else UNDECIDED
        element, index, column, end = limits.checks[row]
        finding.passed.append(Passed(element, index, column, end, limit, bound, value, status, reached, excess[row]))
        if row == verdict.row:
            finding.deciding = finding.passed[-1]
    if verdict.witness and finding.deciding:
        finding.deciding = finding.deciding._replace(reached=verdict.witness.value)
        finding.witness = dict.fromkeys(result.symbols, 0.0) | verdict.witness.point
    if verdict.row is not None and result.verified:
        element, index, column, _ = limits.checks[verdict.row]
        finding.cause = main_causes(result, element, column)[verdict.witnesses.position(element, index)]
        finding.reason = full_reason(verdict, rows)
    elif verdict.row is not None:
        finding.reason = f"{full_reason(verdict, rows)} {reason}"
    return finding


def _extremes(verdict: Verdict) -> dict[str, float]:
    names, found = np.array([f"{check.column}_{check.end}" for check in verdict.limits.checks]), {}
    for name in EXTREMES:
        if len(rows := np.flatnonzero((names == name) & (verdict.bound > -np.inf))):
            found[name] = float(verdict.limits.sign[rows[0]] * verdict.bound[rows].max())
    return found
