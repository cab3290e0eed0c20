"""Judging one outage: its power flow against the limits, and the load that it cuts off against its own."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict, dataclass, field, replace
from typing import NamedTuple

import numpy as np

from affineflow.errors import AffineFlowError
from affineflow.grid.adapter import Outage
from affineflow.grid.limits import FAILED, UNDECIDED, VIOLATED, Verdict, overall
from affineflow.grid.net_limits import Limits
from affineflow.grid.results.result import IntervalResult, judge
from affineflow.studies.common import is_centred, main_causes
from affineflow.studies.contingencies.lost_power import ROUNDING_MW, Lost, Supply
from affineflow.studies.reasons import deciding_reason, full_reason
from affineflow.studies.runtime import Outcome, symbols_of
from affineflow.studies.scenarios import INTACT, Runner, Scenario, Setup

# An outage that the whole box leaves open is refined until its ranges are this near to what is reached.
MAX_EXCESS, MAX_BOXES = 0.005, 64
# In a ranking, losing this share of the net's load too much counts as passing a rating by 100 %.
LOST_LOAD_UNIT = 0.1

EXTREMES = ["vm_pu_min", "vm_pu_max", "loading_percent_max"]
LOST_LOAD = "lost_load_mw"


class Passed(NamedTuple):
    """A limit that an outage's range passes: a row of `ContingencyResult.violations`."""

    limit_element: str
    limit_index: int
    limit_column: str
    limit_end: str
    limit: float
    bound: float
    value: float
    status: str
    reached: float
    excess_percent: float


@dataclass
class Finding:
    """`deciding` is the limit that gives the status, and `witness` the point at which it is broken."""

    status: str
    reason: str
    excess_percent: float = np.inf
    extremes: dict[str, float] = field(default_factory=dict)
    passed: list[Passed] = field(default_factory=list)
    deciding: Passed | None = None
    cause: str = ""
    witness: dict[str, float] | None = None

    def stored(self, number: int, symbols: list[str]) -> Outcome:
        """The witness names the inputs' `symbols` by their place."""
        details, places = asdict(self), {symbol: place for place, symbol in enumerate(symbols)}
        if self.witness is not None:
            details["witness"] = [(places.get(symbol, symbol), value) for symbol, value in self.witness.items()]
        return Outcome.with_details(number, details.pop("status"), details.pop("reason"), details)

    @classmethod
    def restored(cls, outcome: Outcome, symbols: list[str]) -> "Finding":
        if outcome.status == FAILED:
            return cls(UNDECIDED, f"{outcome.reason.rstrip('.!')}.")
        finding = cls(outcome.status, outcome.reason, **(details := outcome.details()))
        finding.passed = [Passed(*row) for row in details["passed"]]
        finding.deciding = details["deciding"] and Passed(*details["deciding"])
        if details["witness"] is not None:
            finding.witness = {symbols[key] if isinstance(key, int) else key: x for key, x in details["witness"]}
        return finding


class Rules(NamedTuple):
    """The net with `runpp`'s options, and the limits: for the intact net, or for the outages."""

    setup: Setup
    limits: Limits


@dataclass(frozen=True)
class OutageJob:
    intact: Rules
    after_outage: Rules
    refine: bool

    def rules(self, outage: Outage) -> Rules:
        return self.intact if outage == INTACT else self.after_outage

    def start(self) -> Callable[[Scenario], Outcome]:
        intact, after_outage = Runner(self.intact.setup), Runner(self.after_outage.setup)
        symbols = symbols_of(self.intact.setup.inputs)

        def outcome(scenario: Scenario) -> Outcome:
            result, verdict = self.decide(intact if scenario.outage == INTACT else after_outage, scenario)
            return _finding(result, verdict.with_further_witnesses()).stored(scenario.number, symbols)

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


def judge_lost_load(finding: Finding, outage: Outage, lost: Lost, supply: Supply, limit_mw: float) -> None:
    """Add to the finding that the lost load may pass its limit. This needs no power flow."""
    if lost.lost_load_mw_max <= limit_mw + ROUNDING_MW:
        return
    point, reached_mw = supply.worst_point(outage) or (None, np.nan)
    status = VIOLATED if reached_mw > limit_mw + ROUNDING_MW else UNDECIDED
    excess = 100 * (lost.lost_load_mw_max - limit_mw) / (LOST_LOAD_UNIT * (supply.load_mw or lost.lost_load_mw_max))
    numbers = limit_mw, lost.lost_load_mw_max, lost.lost_load_mw
    passed = Passed("net", -1, LOST_LOAD, "max", *numbers, status, reached_mw, excess)

    finding.passed = sorted([*finding.passed, passed], key=lambda x: -x.excess_percent)
    finding.excess_percent = float(np.fmax(finding.excess_percent, excess))
    finding.reason += f" The lost load {'breaks' if status == VIOLATED else 'may pass'} its limit of {limit_mw:g} MW."
    if finding.status != VIOLATED and (status == VIOLATED or finding.deciding is None):
        finding.status, finding.deciding, finding.cause = status, passed, ""
        finding.witness = point if status == VIOLATED else None
