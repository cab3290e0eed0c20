"""Judging one outage: its power flow against the limits, and the load that it cuts off against its own."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from affineflow.arrays import Floats
from affineflow.errors import AffineFlowError
from affineflow.grid import IntervalResult, PreparedNetwork
from affineflow.grid.adapter import pandapower_run
from affineflow.grid.adapter.cells import Cells
from affineflow.grid.adapter.pandapower_run import Net
from affineflow.grid.inputs import gathered
from affineflow.grid.limits import NOT_VERIFIED, UNDECIDED, VIOLATED, Limits
from affineflow.grid.plants.placement import OPERATION_COLUMN, PLANT_COLUMN, placements
from affineflow.studies.common import main_causes, reason_of, voltage_gens
from affineflow.studies.contingencies.lost_power import ROUNDING_MW, Lost, Supply
from affineflow.studies.islands import INTACT, Outage, circuits
from affineflow.studies.verdicts import Inputs, Verdict, describe_passed, is_centred, judge, reached_values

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

    outage: Outage
    status: str
    reason: str
    excess_percent: float = np.inf
    extremes: dict[str, float] = field(default_factory=dict)
    passed: list[Passed] = field(default_factory=list)
    deciding: Passed | None = None
    cause: str = ""
    witness: dict[str, float] | None = None


class Rules(NamedTuple):
    """The limits and `runpp`'s options, for the intact net or for the outages."""

    limits: Limits
    options: Mapping[str, Any]


@dataclass(frozen=True)
class OutageJob:
    net: Net
    inputs: Inputs
    intact: Rules
    after_outage: Rules
    refine: bool

    def start(self) -> Callable[[Outage], Finding]:
        return self.finding

    def rules(self, outage: Outage) -> Rules:
        return self.intact if outage == INTACT else self.after_outage

    def net_without(self, outage: Outage) -> Net:
        """Return a copy with the element out, and with the limits that hold then as its own."""
        net, (element, index) = self.rules(outage).limits.written_to(self.net), outage
        if (count := circuits(net, outage)) > 1:
            net[element].at[index, "parallel"] = count - 1
        elif outage != INTACT:
            net[element].at[index, "in_service"] = False
        if element == "sgen":
            for name, farm in placements(net, check_edits=False).items():
                if farm.sgen == index:
                    net.gen.loc[voltage_gens(net, name), "in_service"] = False
        return net

    def solved_at(self, outage: Outage, point: Mapping[str, float]) -> Net:
        """Return the net at a point of the symbols, with plain sgens in place of its farms, solved by `runpp`."""
        net = self.net_without(outage)
        for (element, index, column), form in gathered(Cells(net), self.inputs, placements(net).values(), None).items():
            net[element].at[index, column] = float(np.clip(form.evaluate(point), *form.interval))
        net.sgen = net.sgen.drop(columns=[PLANT_COLUMN, OPERATION_COLUMN], errors="ignore")
        pandapower_run.run(net, self.rules(outage).options, "at the worst case")
        return net

    def _gone(self, outage: Outage) -> Outage | None:
        return outage if circuits(self.net, outage) == 1 else None

    def decide(self, outage: Outage) -> tuple[IntervalResult, Verdict]:
        (limits, options), gone = self.rules(outage), self._gone(outage)
        prepared = PreparedNetwork(self.net_without(outage), **options)
        result = prepared.run(self.inputs, refine=False)
        verdict = judge(result, limits, outage=gone)
        is_open = verdict.status == NOT_VERIFIED or (verdict.status == UNDECIDED and verdict.row is not None)
        if is_open and self.refine:
            result = prepared.run(self.inputs, max_excess=MAX_EXCESS, max_boxes=MAX_BOXES)
            verdict = judge(result, limits, outage=gone)
        if verdict.status == NOT_VERIFIED:
            verdict = Verdict(UNDECIDED, f"Not verified. {verdict.reason}")
            with suppress(AffineFlowError):
                at_centre = judge(prepared.run(self.inputs, only=[], refine=False), limits, outage=gone)
                if at_centre.status == VIOLATED and is_centred(self.inputs):
                    verdict = at_centre._replace(reason=verdict.reason)
        return result, verdict

    def finding(self, outage: Outage) -> Finding:
        try:
            return self._described(outage, *self.decide(outage))
        except Exception as error:  # one outage never stops the rest
            return Finding(outage, UNDECIDED, f"{reason_of(error).rstrip('.!')}.")

    def _described(self, outage: Outage, result: IntervalResult, verdict: Verdict) -> Finding:
        limits = self.rules(outage).limits
        values, ends = limits.ends(result, self._gone(outage))
        excess = limits.excess_percent(ends)
        finding = Finding(
            outage, verdict.status, verdict.reason, float(np.fmax.reduce(excess)), _extremes(limits, ends)
        )
        if verdict.row is None and result.verified:
            return finding

        reached = reached_values(result, limits, ends, verdict.witness)
        is_broken = reached > limits.limit
        rows = limits.passed(ends if result.verified else np.fmax(values, reached))
        for row in rows.tolist():
            check, sign = limits.checks[row], limits.sign[row]
            passed = Passed(
                limit_element=check.element,
                limit_index=check.label,
                limit_column=check.column,
                limit_end=check.end,
                limit=sign * limits.limit[row],
                bound=sign * ends[row],
                value=sign * values[row],
                status=VIOLATED if is_broken[row] else UNDECIDED,
                reached=sign * reached[row],
                excess_percent=excess[row],
            )
            finding.passed.append(passed)
            if row == verdict.row:
                finding.deciding = passed
        if verdict.witness and finding.deciding:
            finding.deciding = finding.deciding._replace(reached=verdict.witness.value)
            finding.witness = dict.fromkeys(result.symbols, 0.0) | verdict.witness.point
        if verdict.row is not None and result.verified:
            element, index, column, _ = limits.checks[verdict.row]
            finding.cause = main_causes(result, element, column)[self.net[element].index.get_loc(index)]
            finding.reason = describe_passed(limits, rows, ends, is_broken)
        elif verdict.row is not None:
            finding.reason = f"{describe_passed(limits, rows, ends, is_broken)} {verdict.reason}"
        return finding


def _extremes(limits: Limits, ends: Floats) -> dict[str, float]:
    names, found = np.array([f"{check.column}_{check.end}" for check in limits.checks]), {}
    for name in EXTREMES:
        if len(rows := np.flatnonzero((names == name) & (ends > -np.inf))):
            found[name] = float(limits.sign[rows[0]] * ends[rows].max())
    return found


def judge_lost_load(finding: Finding, lost: Lost, supply: Supply, limit_mw: float) -> None:
    """Add to the finding that the lost load may pass its limit. This needs no power flow."""
    if lost.lost_load_mw_max <= limit_mw + ROUNDING_MW:
        return
    point, reached_mw = supply.worst_point(finding.outage) or (None, np.nan)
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
