"""N-1 under uncertainty: each outage is proven safe, violated at a witness, or undecided."""

from collections.abc import Iterable, Mapping
from concurrent.futures import Executor
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from affineflow.errors import AffineFlowError, InputError, suggestion
from affineflow.grid import IntervalResult, PreparedNetwork, pandapower_run, run_interval_pf
from affineflow.grid.pandapower_run import Net
from affineflow.grid.placement import placements
from affineflow.grid.violations import Limit
from affineflow.grid.witness import WorstCase
from affineflow.studies.common import (
    at_nominal,
    checked_copy,
    keywords,
    main_causes,
    reason_of,
    statuses_for_warnings,
    voltage_gens,
)
from affineflow.studies.execution import Execution
from affineflow.studies.islands import Outage, Supply, circuits
from affineflow.studies.limits import NOT_VERIFIED, UNDECIDED, VIOLATED, Limits, name_of, verdict_of
from affineflow.studies.progress import Progress, counting
from affineflow.studies.verdicts import Inputs, Verdict, is_centred, judge

ELEMENTS = ("line", "trafo", "trafo3w", "gen")
OTHER_ELEMENTS = ("impedance", "ext_grid", "sgen", "shunt", "dcline")
INTACT = ("none", -1)
# An outage that the whole box leaves open is refined until its ranges are this near to what is reached.
MAX_EXCESS, MAX_BOXES = 0.005, 64

_LIMIT_COLUMNS = ["limit_element", "limit_index", "limit_column", "limit_end", "limit", "bound"]
_VERDICT_COLUMNS = ["status", "reason", *_LIMIT_COLUMNS, "reached", "cause", "witness"]
_EXTREME_COLUMNS = ["vm_pu_min", "vm_pu_max", "loading_percent_max"]


class _Finding(NamedTuple):
    outage: Outage
    row: dict[str, Any]
    passed: list[list[Any]]


@dataclass(frozen=True)
class _Job:
    net: Net
    inputs: Inputs
    options: Mapping[str, Any]
    limits: Limits
    refine: bool

    def start(self) -> Any:
        return self.finding

    def net_without(self, outage: Outage) -> Net:
        net = pandapower_run.working_copy(self.net)
        if (count := circuits(net, outage)) > 1:
            net[outage[0]].at[outage[1], "parallel"] = count - 1
        elif outage != INTACT:
            net[outage[0]].at[outage[1], "in_service"] = False
        for name, farm in placements(net, check_edits=False).items() if outage[0] == "sgen" else ():
            if farm.sgen == outage[1]:
                net.gen.loc[voltage_gens(net, name), "in_service"] = False
        return net

    def _gone(self, outage: Outage) -> Outage | None:
        return outage if circuits(self.net, outage) == 1 else None

    def decide(self, outage: Outage) -> tuple[IntervalResult, Verdict]:
        prepared = PreparedNetwork(self.net_without(outage), **self.options)
        efforts: list[dict[str, Any]] = [{"refine": False}, {"max_excess": MAX_EXCESS, "max_boxes": MAX_BOXES}]
        for effort in efforts[: 1 + self.refine]:
            result = prepared.run(self.inputs, **effort)
            verdict = judge(result, self.limits, outage=self._gone(outage))
            if verdict.status != NOT_VERIFIED and (verdict.status != UNDECIDED or verdict.row is None):
                break
        if verdict.status == NOT_VERIFIED:
            verdict = Verdict(UNDECIDED, f"Not verified. {verdict.reason}")
            with suppress(AffineFlowError):
                centre = prepared.run(self.inputs, only=[], refine=False)
                at_centre = judge(centre, self.limits, outage=self._gone(outage))
                if at_centre.status == VIOLATED and is_centred(self.inputs):
                    verdict = at_centre._replace(reason=f"{at_centre.reason} {verdict.reason}")
        return result, verdict

    def finding(self, outage: Outage) -> _Finding:
        try:
            return self._described(outage, *self.decide(outage))
        except Exception as error:  # one outage never stops the rest
            return _Finding(outage, {"status": UNDECIDED, "reason": reason_of(error)}, [])

    def _described(self, outage: Outage, result: IntervalResult, verdict: Verdict) -> _Finding:
        limits, (values, ends) = self.limits, self.limits.ends(result, self._gone(outage))

        def limit_cells(row: int) -> list[Any]:
            return [*limits.checks[row], limits.sign[row] * limits.limit[row], limits.sign[row] * ends[row]]

        found: dict[str, Any] = {"status": verdict.status, "reason": verdict.reason}
        for name in _EXTREME_COLUMNS:
            rows = np.flatnonzero([f"{check.column}_{check.end}" == name for check in limits.checks] & (ends > -np.inf))
            found[name] = limits.sign[rows[0]] * ends[rows].max() if len(rows) else np.nan
        if verdict.row is not None:
            found |= dict(zip(_LIMIT_COLUMNS, limit_cells(verdict.row), strict=True))
            element, index, column, _ = limits.checks[verdict.row]
            if result.verified:
                found["cause"] = main_causes(result, element, column)[self.net[element].index.get_loc(index)]
        if verdict.witness:
            point = dict.fromkeys(result.symbols, 0.0) | verdict.witness.point
            found |= {"reached": verdict.witness.value, "witness": point}
        passed = limits.passed(ends if result.verified else values).tolist()
        return _Finding(outage, found, [[*limit_cells(row), limits.sign[row] * values[row]] for row in passed])


class ContingencyResult:
    """The verdict on the intact net and on each outage."""

    def __init__(self, job: _Job, outages: pd.DataFrame, violations: pd.DataFrame) -> None:
        #: A row for the intact net (`element` "none") and for each outage: `element`, `index`, `name`, `status`
        #: ("safe", "violated" or "undecided") and `reason`; what is cut off; the proven extremes; the limit that
        #: decides, with its proven `bound` and main `cause`; and for a violation the `witness`, at which `runpp`
        #: has `reached` past the limit.
        self.outages = outages
        #: A row for each outage and each limit that its range passes, with the `bound` and the forecast `value`.
        self.violations = violations
        #: "safe" if every row is, "violated" if one is, and else "undecided".
        self.verdict: str = verdict_of(outages["status"])
        #: The net that was studied, with the study's limits as its own.
        self.net: Net = job.limits.written_to(job.net)
        self._job = job

    def __repr__(self) -> str:
        counts = ", ".join(f"{count} {status}" for status, count in self.outages["status"].value_counts().items())
        cutting = int((self.outages["islanded_buses"] > 0).sum())
        return f"<ContingencyResult of the net and {len(self.outages) - 1} outages: {counts}; {cutting} cut buses off>"

    def _outage(self, element: str, index: int) -> Outage:
        return INTACT if element == INTACT[0] else _checked_outage(self._job.net, (element, index))

    def run(self, element: str, index: int = -1) -> IntervalResult:
        """Return the interval power flow with this element out of service."""
        job = self._job
        return run_interval_pf(job.net_without(self._outage(element, index)), job.inputs, **job.options)

    def witness(self, element: str, index: int = -1) -> WorstCase:
        """Return the point at which this outage breaks a limit, with a net that `runpp` has solved there."""
        with statuses_for_warnings():
            _, verdict = self._job.decide(self._outage(element, index))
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


def listed_outages(net: Net, given: Any) -> list[Outage]:
    if not isinstance(given, Iterable):
        raise InputError(f"outages must be a list such as ['line', ('trafo', 0)], not {given!r}")
    if isinstance(given, Mapping):
        given = [(element, index) for element, indices in given.items() for index in np.ravel(indices).tolist()]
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


def n_minus_1(
    net: Net,
    inputs: Inputs | None = None,
    *,
    outages: Iterable[str | Outage] | Mapping[str, Iterable[int]] = ELEMENTS,
    min_vm_pu: Limit = None,
    max_vm_pu: Limit = None,
    max_loading_percent: Limit = None,
    refine: bool = True,
    executor: Executor | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Progress = None,
    **options: Any,
) -> ContingencyResult:
    """Take each element out of service in turn, hold the ranges against the limits, and leave `net` unchanged.

    `outages` lists whole kinds, such as "line", and single elements, such as ("trafo", 0). Limits are the net's own
    unless given. "safe" speaks of the buses that stay supplied; the load and wind that are cut off stand beside it.
    With `refine`, only an outage that stays open is refined. The other arguments are those of `sweep`.
    """
    execution = Execution(executor, workers, scheduler)
    working = checked_copy(net, inputs, options, keywords(n_minus_1))
    chosen, limits = listed_outages(working, outages), Limits(working, min_vm_pu, max_vm_pu, max_loading_percent)
    job, findings = _Job(at_nominal(working, inputs), dict(inputs or {}), options, limits, refine), {}
    with counting(progress, "Outages", len(chosen)) as advance:

        def receive(finding: _Finding) -> None:
            findings[finding.outage] = finding
            advance()

        execution.run(job, chosen, len(chosen), receive)

    supply, rows, passed = Supply(job.net), [], []
    for outage in chosen:
        heading = {"element": outage[0], "index": outage[1], "name": name_of(net, *outage)}
        lost, row = supply.lost(outage), findings[outage].row
        if lost.islanded_buses:
            row["reason"] = f"{row['reason']} {lost}".strip()
        if (count := circuits(working, outage)) > 1:
            row["reason"] = f"{row['reason']} One of its {count} parallel circuits is out.".strip()
        rows.append({**heading, "cause": "", **row, **lost._asdict()})
        passed += [[*heading.values(), *cells] for cells in findings[outage].passed]
    first = ["element", "index", "name"]
    columns = [*first, *_VERDICT_COLUMNS[:2], *lost._fields, *_EXTREME_COLUMNS, *_VERDICT_COLUMNS[2:]]
    table = pd.DataFrame(rows, columns=columns).astype({"limit_index": "Int64"})
    return ContingencyResult(job, table, pd.DataFrame(passed, columns=[*first, *_LIMIT_COLUMNS, "value"]))
