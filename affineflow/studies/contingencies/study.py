"""N-1 under uncertainty: each outage is proven safe, violated at a witness, or undecided."""

import math
from collections.abc import Iterable, Mapping
from concurrent.futures import Executor
from typing import Any

import numpy as np
import pandas as pd

from affineflow import validation
from affineflow.errors import InputError, suggestion
from affineflow.grid import IntervalResult, run_interval_pf
from affineflow.grid.adapter import pandapower_run
from affineflow.grid.adapter.pandapower_run import Net
from affineflow.grid.limits import VIOLATED, Limits, name_of, verdict_of
from affineflow.grid.results.witness import WorstCase
from affineflow.grid.violations import Limit
from affineflow.studies.caveats import WHERE_SUPPLIED, Caveat, caveats_of, conditions_of
from affineflow.studies.common import at_nominal, checked_copy, keywords, statuses_for_warnings
from affineflow.studies.contingencies.job import EXTREMES, LOST_LOAD, Finding, OutageJob, Passed, Rules, judge_lost_load
from affineflow.studies.contingencies.lost_power import Lost, Supply
from affineflow.studies.contingencies.outage_limits import limits_after_outage, with_both_limits
from affineflow.studies.islands import INTACT, Outage, circuits
from affineflow.studies.runtime.execution import Execution
from affineflow.studies.runtime.progress import Progress, counting
from affineflow.studies.verdicts import Inputs
from affineflow.studies.wording import counted

ELEMENTS = ("line", "trafo", "trafo3w", "gen")
OTHER_ELEMENTS = ("impedance", "ext_grid", "sgen", "shunt", "dcline")

_HEADING = ["element", "index", "name"]
_DECIDING = ["limit_element", "limit_index", "limit_column", "limit_end", "limit", "bound", "reached"]
_COLUMNS = [
    *_HEADING, "status", "reason", *Lost._fields, *EXTREMES, *_DECIDING, "cause", "witness", "broken_limits",
    "excess_percent",
]  # fmt: skip


class ContingencyResult:
    """The verdict on the intact net and on each outage."""

    def __init__(self, job: OutageJob, outages: pd.DataFrame, violations: pd.DataFrame) -> None:
        #: A row for the intact net (`element` "none") and for each outage: `element`, `index`, `name`, `status`
        #: ("safe", "violated" or "undecided") and `reason`; what is cut off; the proven extremes; the limit that
        #: decides, with its proven `bound` and main `cause`; for a violation the `witness`, at which `runpp`
        #: has `reached` past the limit; the count of `broken_limits`; and the largest `excess_percent` over any limit.
        self.outages = outages
        #: A row for each outage and each limit that its range passes, with the `bound` and the forecast `value`.
        #: Its `status` is "violated" if `runpp` has `reached` past the limit, and else "undecided".
        self.violations = violations
        #: "safe" if every row is, "violated" if one is, and else "undecided".
        self.verdict: str = verdict_of(outages["status"])
        #: The net that was studied, with the study's limits as its own.
        self.net: Net = with_both_limits(job.net, job.intact.limits, job.after_outage.limits)
        #: What the verdict leaves out, such as a waived limit or the buses that an outage cuts off.
        self.caveats: list[Caveat] = caveats_of(job.net, job.intact.limits, job.after_outage.limits)
        if cutting := int((outages["islanded_buses"] > 0).sum()):
            reason = f"{counted(cutting, 'outage cuts', 'outages cut')} off buses."
            self.caveats.append(Caveat(WHERE_SUPPLIED, f"{reason} The verdicts speak of those that stay supplied."))
        self._job = job

    def __repr__(self) -> str:
        counts = ", ".join(f"{count} {status}" for status, count in self.outages["status"].value_counts().items())
        lost = f"; {self.lost}" if self.lost else ""
        study = f"ContingencyResult of the net and {len(self.outages) - 1} outages"
        return f"<{study}: {counts}{conditions_of(self.caveats)}{lost}>"

    @property
    def lost(self) -> str:
        """In words, the most load and generation that one outage cuts off, empty if none does."""
        parts = []
        for kind, column in (("load", "lost_load_mw_max"), ("generation", "lost_generation_mw")):
            if count := int((self.outages[column] > 0).sum()):
                cut = counted(count, "outage cuts", "outages cut")
                parts.append(f"{cut} off up to {self.outages[column].max():.5g} MW of {kind}")
        return ", and ".join(parts)

    def _outage(self, element: str, index: int) -> Outage:
        return INTACT if element == INTACT[0] else _checked_outage(self._job.net, (element, index))

    def run(self, element: str, index: int = -1) -> IntervalResult:
        """Return the interval power flow with this element out of service, and with the limits that hold then."""
        job, outage = self._job, self._outage(element, index)
        return run_interval_pf(job.net_without(outage), job.inputs, **job.rules(outage).options)

    def witness(self, element: str, index: int = -1) -> WorstCase:
        """Return the point at which this outage breaks a limit, with a net that `runpp` has solved there."""
        job, outage = self._job, self._outage(element, index)
        rows = self.outages[(self.outages["element"] == outage[0]) & (self.outages["index"] == outage[1])]
        if ((rows["status"] == VIOLATED) & (rows["limit_column"] == LOST_LOAD)).any():
            point, reached_mw, bound_mw = rows.iloc[0][["witness", "reached", "bound"]]
            return WorstCase(point, reached_mw, bound_mw, job.solved_at(outage, point))
        with statuses_for_warnings():
            _, verdict = job.decide(outage)
        if verdict.witness is None:
            raise InputError(f"The outage of {element} {index} is {verdict.status}, so it has no witness")
        return verdict.witness


def _checked_element(element: Any) -> str:
    if element not in (known := ELEMENTS + OTHER_ELEMENTS):
        raise InputError(f"An outage is of one of {', '.join(known)}, not {element!r}.{suggestion(element, known)}")
    return str(element)


def _checked_outage(net: Net, outage: Any) -> Outage:
    if not isinstance(outage, tuple | list) or len(outage) != 2:
        raise InputError(f"An outage is a kind such as 'line', or a pair such as ('line', 3), not {outage!r}")
    element, index = _checked_element(outage[0]), outage[1]
    if not pd.api.types.is_integer(index) or index not in net[element].index:
        raise InputError(f"The net has no {element} {index!r}")
    if not net[element].at[index, "in_service"]:
        raise InputError(f"{element} {index} is out of service already")
    return element, int(index)


def _indices(net: Net, element: Any, given: Any) -> list[Any]:
    """pandapower's `nminus1_cases` has them under "index", and skips those that are out of service."""
    if not isinstance(given, Mapping):
        return list(np.ravel(given).tolist())
    if list(given) != ["index"]:
        raise InputError(f"outages[{element!r}] must be a list of indices, or hold one under 'index', not {given!r}")
    table = net[_checked_element(element)]
    idle = set(table.index[~table["in_service"].astype(bool)])
    return [index for index in np.ravel(given["index"]).tolist() if index not in idle]


def listed_outages(net: Net, given: Any) -> list[Outage]:
    if not isinstance(given, Iterable):
        raise InputError(f"outages must be a list such as ['line', ('trafo', 0)], not {given!r}")
    if isinstance(given, Mapping):
        given = [(element, index) for element, indices in given.items() for index in _indices(net, element, indices)]
    found: list[Outage] = []
    for item in [given] if isinstance(given, str) else given:
        if isinstance(item, str):
            table = net[_checked_element(item)]
            found += [(item, index) for index in table.index[table["in_service"].astype(bool)].tolist()]
        else:
            found.append(_checked_outage(net, item))
    if not found:
        raise InputError("outages names no element that is in service")
    return [INTACT, *dict.fromkeys(found)]


def _options_for(net: Net, key: str, given: Mapping[str, Any]) -> dict[str, Any]:
    """pandapower keeps options for the intact net and for outages in `user_pf_options`. Arguments come first."""
    own = net.get("user_pf_options", {}).get(key) or {}
    if not isinstance(own, Mapping):
        raise InputError(f"The net's user_pf_options[{key!r}] must map options of runpp to values, not be {own!r}")
    try:
        pandapower_run.check_options(own, ())
    except InputError as error:
        raise InputError(f"The net's user_pf_options[{key!r}]: {error}") from error
    options = {**own, **given}
    pandapower_run.refuse_unsupported(net, options)
    return options


def n_minus_1(
    net: Net,
    inputs: Inputs | None = None,
    *,
    outages: Iterable[str | Outage] | Mapping[str, Iterable[int] | Mapping[str, Iterable[int]]] = ELEMENTS,
    min_vm_pu: Limit = None,
    max_vm_pu: Limit = None,
    max_loading_percent: Limit = None,
    min_vm_nminus1_pu: Limit = None,
    max_vm_nminus1_pu: Limit = None,
    max_loading_percent_nminus1: Limit = None,
    max_lost_load_mw: float | None = None,
    refine: bool = True,
    executor: Executor | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Progress = None,
    **options: Any,
) -> ContingencyResult:
    """Take each element out of service in turn, hold the ranges against the limits, and leave `net` unchanged.

    `outages` lists whole kinds, such as "line", and single elements, such as ("trafo", 0).

    Limits are the net's own unless given. After an outage, its columns `min_vm_nminus1_pu`, `max_vm_nminus1_pu` and
    `max_loading_percent_nminus1` replace the normal ones. A normal limit that is given holds before and after an
    outage, unless the argument for outages is given too.

    "safe" speaks of the buses that stay supplied. An outage is also violated if the load that it cuts off can pass
    `max_lost_load_mw`. With `refine`, only an outage that stays open is refined. The other arguments are `sweep`'s.
    """
    execution = Execution(executor, workers, scheduler)
    working = checked_copy(net, inputs, options, keywords(n_minus_1))
    chosen = listed_outages(working, outages)
    lost_limit_mw = math.inf
    if max_lost_load_mw is not None and max_lost_load_mw != math.inf:
        lost_limit_mw = validation.number(max_lost_load_mw, "max_lost_load_mw", 0)
    normal = {"min_vm_pu": min_vm_pu, "max_vm_pu": max_vm_pu, "max_loading_percent": max_loading_percent}
    for_outages = {
        "min_vm_nminus1_pu": min_vm_nminus1_pu,
        "max_vm_nminus1_pu": max_vm_nminus1_pu,
        "max_loading_percent_nminus1": max_loading_percent_nminus1,
    }
    job = OutageJob(
        net=at_nominal(working, inputs),
        inputs=dict(inputs or {}),
        intact=Rules(Limits(working, **normal), _options_for(working, "pf_options", options)),
        after_outage=Rules(
            limits_after_outage(working, normal | for_outages), _options_for(working, "pf_options_nminus1", options)
        ),
        refine=refine,
    )
    findings: dict[Outage, Finding] = {}
    with counting(progress, "Outages", len(chosen)) as advance:

        def receive(finding: Finding) -> None:
            findings[finding.outage] = finding
            advance()

        execution.run(job, chosen, len(chosen), receive)
    return ContingencyResult(job, *_tables(job, [findings[outage] for outage in chosen], lost_limit_mw))


def _tables(job: OutageJob, findings: list[Finding], max_lost_load_mw: float) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Add what each outage cuts off, and return the tables `outages` and `violations`."""
    supply, rows, passed = Supply(job.net, job.inputs), [], []
    for finding in findings:
        lost = supply.lost(finding.outage)
        finding.reason = f"{finding.reason} {lost}".strip()
        judge_lost_load(finding, lost, supply, max_lost_load_mw)
        if (count := circuits(job.net, finding.outage)) > 1:
            finding.reason += f" One of its {count} parallel circuits is out."
        heading = dict(zip(_HEADING, [*finding.outage, name_of(job.net, *finding.outage)], strict=True))
        row = heading | lost._asdict() | finding.extremes
        if finding.deciding:
            row |= {column: getattr(finding.deciding, column) for column in _DECIDING}
        if finding.witness is not None:
            row["witness"] = finding.witness
        row |= {"status": finding.status, "reason": finding.reason.strip(), "cause": finding.cause}
        row["broken_limits"] = sum(limit.status == VIOLATED for limit in finding.passed)
        row["excess_percent"] = finding.excess_percent
        rows.append(row)
        passed += [heading | limit._asdict() for limit in finding.passed]
    outages = pd.DataFrame(rows, columns=_COLUMNS).astype({"limit_index": "Int64"})
    return outages, pd.DataFrame(passed, columns=[*_HEADING, *Passed._fields])
