"""From the stored findings to a study's tables, with what each outage cuts off and what each violation is due to."""

import math
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from affineflow.errors import AffineFlowError
from affineflow.grid.limits import SAFE, UNDECIDED, VIOLATED
from affineflow.grid.probability.risk import ENDS, standard_error
from affineflow.grid.probability.sampling import Sampling
from affineflow.studies.common import statuses_for_warnings
from affineflow.studies.contingencies.cases import Cases
from affineflow.studies.contingencies.findings import EXTREMES, LOST_LOAD, Finding, Passed, Risk
from affineflow.studies.contingencies.job import OutageJob
from affineflow.studies.contingencies.listing import Catalogue
from affineflow.studies.contingencies.results.causes import Causes
from affineflow.studies.contingencies.results.lost_power import NOTHING_LOST, Cut, Cuts, Lost, Supply, judge_lost_load
from affineflow.studies.contingencies.results.worst import Worst
from affineflow.studies.outages import INTACT, Contingency, Event, Trips
from affineflow.studies.runtime import Store, symbols_of
from affineflow.studies.scenarios import Runner
from affineflow.wording import joined

HEADING = ["element", "index", "name"]
_DECIDING = ["limit_element", "limit_index", "limit_column", "limit_end", "limit", "bound", "reached"]
_COLUMNS = [
    "status", "reason", *Lost._fields, *EXTREMES, *_DECIDING, "cause", "witness", "broken_limits", "excess_percent",
    "due_to", "screened",
]  # fmt: skip
_UNKNOWN_RISK = Risk(math.nan, 0.0, 1.0, math.nan, [])
_NONE_DECIDES = (math.nan,) * len(_DECIDING)


class OutageTables(NamedTuple):
    outages: pd.DataFrame
    violations: pd.DataFrame
    worst: Worst


def _note(event: Event, trips: Trips, catalogue: Catalogue) -> str:
    """Say where an outage takes more or less than its name suggests."""
    named = event.elements if isinstance(event, Contingency) else () if event == INTACT else (event,)
    note, tripped = "", trips.elements(event)
    for outage in dict.fromkeys(named):
        element, index = outage
        if not catalogue.in_service(element)[index]:
            note += f" The {element} {index} is out of service already."
        elif element == "bus" and (fused := [str(bus) for bus in trips.faulted(index)[1:]]):
            note += f" No breaker parts bus {index} from bus {joined(fused)}, so the fault takes them together."
        elif outage in trips.circuits and (lost := tripped.count(outage)) < (count := trips.circuits[outage]):
            whose = f"the {count} parallel circuits of {element} {index}"
            whose = whose if isinstance(event, Contingency) else f"its {count} parallel circuits"
            note += f" One of {whose} is out." if lost == 1 else f" {lost} of {whose} are out."
    return note


def _add_lost(finding: Finding, cut: Cut, supply: Supply, limit_mw: float) -> Lost:
    try:
        if (lost := supply.lost(cut)) is not NOTHING_LOST:
            finding.reason += f" {lost}".rstrip()
            judge_lost_load(finding, cut, lost, supply, limit_mw)
    except AffineFlowError as error:
        finding.status = UNDECIDED if finding.status == SAFE else finding.status
        if str(error).rstrip(".!") not in finding.reason:
            finding.reason += f" What it cuts off is not known. {error}"
        return Lost(cut.buses, *[math.nan] * 5)
    return lost


def _row(finding: Finding, lost: Lost, due_to: str) -> tuple[Any, ...]:
    deciding = [getattr(finding.deciding, column) for column in _DECIDING] if finding.deciding else _NONE_DECIDES
    return (
        finding.status,
        finding.reason.strip(),
        *lost,
        *[finding.extremes.get(name, math.nan) for name in EXTREMES],
        *deciding,
        finding.cause,
        math.nan if finding.witness is None else finding.witness,
        sum(limit.status == VIOLATED for limit in finding.passed) if finding.passed else 0,
        finding.excess_percent,
        due_to,
        finding.screened,
    )


class _Rows:
    """Collects the tables' rows, one time after the other."""

    def __init__(self, job: OutageJob, cases: Cases, max_lost_load_mw: float) -> None:
        self._job, self._cases, self._limit_mw, setup = job, cases, max_lost_load_mw, job.after_outage.setup
        self._runner, self._cuts, catalogue = Runner(setup), Cuts(setup), Catalogue(setup.net)
        self._headings = pd.DataFrame(catalogue.headings(cases.events), columns=HEADING)
        self._cut = [self._cuts.of(self._runner.elements(event)) for event in cases.events]
        self._notes = [_note(event, self._runner.trips, catalogue) for event in cases.events]
        self._outages: list[tuple[Any, ...]] = []
        self._violations: list[tuple[Any, ...]] = []
        self._violated_cases: list[int] = []
        self._risks: dict[int, tuple[float, ...]] = {}
        self._limit_risks: list[float] = []
        self._worst = Worst(job.after_outage.limits, catalogue)

    def add_time(self, step: int, findings: list[Finding]) -> None:
        supply = Supply(self._job.after_outage.setup, self._runner, self._cases.moment(step), self._cuts)
        causes = Causes(findings[0])
        for finding, cut, note in zip(findings, self._cut, self._notes, strict=True):
            number, lost = len(self._outages), _add_lost(finding, cut, supply, self._limit_mw)
            finding.reason += note
            if finding is not findings[0]:
                self._worst.add(number, finding)
            if self._job.sampling and finding.status != SAFE:
                self._add_risk(number, finding, self._lost_load_risk(finding, cut, supply, self._job.sampling))
            for passed in finding.passed:
                self._violations.append((*passed, causes.of_limit(passed)))
                self._violated_cases.append(number)
            self._outages.append(_row(finding, lost, causes.of_finding(finding)))

    def _lost_load_risk(self, finding: Finding, cut: Cut, supply: Supply, sampling: Sampling) -> float:
        if any(passed.limit_column == LOST_LOAD for passed in finding.passed):
            with suppress(AffineFlowError), statuses_for_warnings():
                return supply.probability(cut, self._limit_mw, sampling)
        return math.nan

    def _add_risk(self, number: int, finding: Finding, of_lost_load: float) -> None:
        """The lost load is counted apart from the power flow, so that their union is only known between two ends."""
        risk, checks = finding.risk or _UNKNOWN_RISK, self._job.intact.limits.checks
        by_check: dict[Any, float] = {checks[row]: share for row, share in risk.by_check}
        by_check["net", -1, LOST_LOAD, "max"] = of_lost_load
        self._limit_risks += [by_check.get(x[:4], 0.0 if finding.risk else math.nan) for x in finding.passed]
        probability, least = np.fmax(risk[:2], of_lost_load)
        most = min(risk.probability_max + np.nan_to_num(of_lost_load), 1.0)
        self._risks[number] = probability, least, most, risk.unsolved

    def _headed(self, numbers: Any, table: pd.DataFrame) -> pd.DataFrame:
        steps, places = np.divmod(np.asarray(numbers, np.intp), len(self._cases.events))
        headings = self._headings.take(places).reset_index(drop=True)
        if self._cases.times is not None:
            headings.insert(0, "time", self._cases.times[steps])
        return pd.concat([headings, table], axis=1)

    def tables(self) -> OutageTables:
        outages = pd.DataFrame(self._outages, columns=_COLUMNS)
        outages["limit_index"] = outages["limit_index"].astype("Int64")
        violations = pd.DataFrame(self._violations, columns=[*Passed._fields, "due_to"])
        if sampling := self._job.sampling:
            risks = pd.DataFrame(self._risks.values(), list(self._risks), [*ENDS, "unsolved"], dtype=float)
            risks.insert(3, "standard_error", standard_error(risks["probability"].to_numpy(), sampling.samples))
            outages, violations["probability"] = outages.join(risks), np.array(self._limit_risks, float)
        return OutageTables(
            self._headed(outages.index, outages), self._headed(self._violated_cases, violations), self._worst
        )


def tables_of(job: OutageJob, cases: Cases, store: Store, max_lost_load_mw: float) -> OutageTables:
    rows, symbols, findings = _Rows(job, cases, max_lost_load_mw), symbols_of(job.intact.setup.inputs), []
    for outcome in store.outcomes():
        findings.append(Finding.restored(outcome, symbols))
        if len(findings) == len(cases.events):
            rows.add_time(outcome.scenario // len(findings), findings)
            findings = []
    return rows.tables()
