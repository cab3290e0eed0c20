"""N-1 under uncertainty: each outage is proven safe, violated at a witness, or undecided."""

import math
from collections.abc import Iterable, Mapping
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from affineflow import validation
from affineflow.errors import InputError
from affineflow.grid import IntervalResult, run_interval_pf
from affineflow.grid.adapter import Cells, Inputs, Net, Outage, circuits, pandapower_run
from affineflow.grid.limits import VIOLATED, overall
from affineflow.grid.net_limits import Limit, Limits, by_name
from affineflow.grid.plants.placement import placements
from affineflow.grid.results.witness import WorstCase, solved_with
from affineflow.grid.run.inputs import gathered
from affineflow.grid.sets import UncertaintySet
from affineflow.storage import PathLike
from affineflow.studies.caveats import WHERE_SUPPLIED, Caveat, caveats_of, conditions_of, set_caveats
from affineflow.studies.common import at_nominal, name_of, statuses_for_warnings, studied_copy
from affineflow.studies.contingencies.job import EXTREMES, LOST_LOAD, Finding, OutageJob, Passed, Rules, judge_lost_load
from affineflow.studies.contingencies.lost_power import Lost, Supply
from affineflow.studies.contingencies.outage_limits import limits_after_outage, with_both_limits
from affineflow.studies.runtime import Progress, Runtime, Store, symbols_of
from affineflow.studies.scenarios import INTACT, Runner, Scenario, Setup
from affineflow.studies.uncertainty import set_for
from affineflow.wording import counted

ELEMENTS = ("line", "trafo", "trafo3w", "gen")
OTHER_ELEMENTS = ("impedance", "ext_grid", "sgen", "shunt", "dcline")

_HEADING = ["element", "index", "name"]
_DECIDING = ["limit_element", "limit_index", "limit_column", "limit_end", "limit", "bound", "reached"]
_COLUMNS = [
    *_HEADING, "status", "reason", *Lost._fields, *EXTREMES, *_DECIDING, "cause", "witness", "broken_limits",
    "excess_percent",
]  # fmt: skip


class ContingencyResult:
    """The verdict on the intact net and on each outage.

    Attributes:
        outages: A row for the intact net (`element` "none") and for each outage: `element`, `index`, `name`, `status`
            ("safe", "violated" or "undecided") and `reason`; what is cut off, in MW; the proven extremes; the limit
            that decides, with its proven `bound` and main `cause`; for a violation the `witness`, at which `runpp`
            has `reached` past the limit; the count of `broken_limits`; and the largest `excess_percent` over any limit.
        violations: A row for each outage and each limit that its range passes, with the `bound` and the forecast
            `value`. Its `status` is "violated" if `runpp` has `reached` past the limit, and else "undecided".
        verdict: "safe" if every row is, "violated" if one is, and else "undecided".
        net: The net that was studied, with the study's limits as its own.
        caveats: What the verdict leaves out, such as a waived limit or the buses that an outage cuts off.
        resumed: How many rows were in the store already.
    """

    def __init__(self, job: OutageJob, outages: pd.DataFrame, violations: pd.DataFrame, resumed: int) -> None:
        self.outages, self.violations, self.resumed = outages, violations, resumed
        self.verdict: str = overall(outages["status"])
        self.net: Net = with_both_limits(job.intact.setup.net, job.intact.limits, job.after_outage.limits)
        self.caveats: list[Caveat] = caveats_of(job.intact.setup.net, job.intact.limits, job.after_outage.limits)
        self.caveats += set_caveats(job.intact.setup.within)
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

    def _scenario(self, element: str, index: int) -> tuple[Scenario, Rules]:
        outage = INTACT if element == INTACT[0] else _checked_outage(self._job.intact.setup.net, (element, index))
        return Scenario(outage=outage), self._job.rules(outage)

    def run(self, element: str, index: int = -1) -> IntervalResult:
        """Return the interval power flow with this element out of service, and with the limits that hold then.

        Args:
            element: A table such as "line", or "none" for the intact net.
            index: The element's index in it.
        """
        scenario, (setup, limits) = self._scenario(element, index)
        net = limits.written_to(Runner(setup).net(scenario))
        return run_interval_pf(net, setup.inputs, within=setup.within, **setup.options)

    def witness(self, element: str, index: int = -1) -> WorstCase:
        """Return the point at which this outage breaks a limit, with a net that `runpp` has solved there.

        Args:
            element: A table such as "line", or "none" for the intact net.
            index: The element's index in it.
        """
        scenario, (setup, limits) = self._scenario(element, index)
        runner = Runner(replace(setup, net=limits.written_to(setup.net)))
        rows = self.outages[(self.outages[["element", "index"]] == scenario.outage).all(axis=1)]
        if ((rows["status"] == VIOLATED) & (rows["limit_column"] == LOST_LOAD)).any():
            point, reached_mw, bound_mw = rows.iloc[0][["witness", "reached", "bound"]]
            net, cells = runner.net(scenario), Cells(setup.net)
            values = cells.read(net)
            for cell, form in gathered(cells, setup.inputs, placements(net).values()).items():
                values[cells.position(cell)] = np.clip(form.evaluate(point), *form.interval)
            return WorstCase(point, reached_mw, bound_mw, solved_with(net, cells, values, setup.options))
        with statuses_for_warnings():
            _, verdict = self._job.decide(runner, scenario)
        if verdict.witness is None:
            raise InputError(f"The outage of {element} {index} is {overall([verdict.status])}, so it has no witness")
        return verdict.witness


def checked_element(element: Any) -> str:
    validation.choice(element, "An outage's kind", ELEMENTS + OTHER_ELEMENTS)
    return str(element)


def _checked_outage(net: Net, outage: Any) -> Outage:
    if not isinstance(outage, tuple | list) or len(outage) != 2:
        raise InputError(f"An outage is a kind such as 'line', or a pair such as ('line', 3), not {outage!r}")
    element = checked_element(outage[0])
    index = validation.row_of(net, element, outage[1])
    if not net[element].at[index, "in_service"]:
        raise InputError(f"{element} {index} is out of service already")
    return element, index


def _indices(net: Net, element: Any, given: Any) -> list[Any]:
    """pandapower's `nminus1_cases` has them under "index", and skips those that are out of service."""
    if not isinstance(given, Mapping):
        return list(np.ravel(given).tolist())
    if list(given) != ["index"]:
        raise InputError(f"outages[{element!r}] must be a list of indices, or hold one under 'index', not {given!r}")
    table = net[checked_element(element)]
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
            table = net[checked_element(item)]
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
    within: UncertaintySet | None = None,
    refine: bool = True,
    store: PathLike | None = None,
    executor: Executor | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Progress = None,
    **options: Any,
) -> ContingencyResult:
    """Take each element out of service in turn, hold the ranges against the limits, and leave `net` unchanged.

    "safe" speaks of the buses that stay supplied. A limit that is None is the net's own, whose columns for outages
    replace the normal ones after an outage. A normal limit that is given holds then too, unless its twin is given.

    Args:
        net: A pandapower net with its farms.
        inputs: As in `run_interval_pf`.
        outages: Whole kinds, such as "line", and single elements, such as ("trafo", 0). Or indices for each kind.
        min_vm_pu: The lowest voltage allowed, in pu: one number, or by bus.
        max_vm_pu: The highest, likewise.
        max_loading_percent: The highest loading allowed, in per cent: one number, or by (element, index).
        min_vm_nminus1_pu: The twin of `min_vm_pu` after an outage.
        max_vm_nminus1_pu: The twin of `max_vm_pu` after an outage.
        max_loading_percent_nminus1: The twin of `max_loading_percent` after an outage.
        max_lost_load_mw: An outage is violated if the load that it cuts off can pass this, in MW.
        within: As in `run_interval_pf`.
        refine: Refine an outage that stays open.
        store: An SQLite file that gets each outage as it is done, and from which the same call resumes.
        executor: As in `sweep`.
        workers: As in `sweep`.
        scheduler: As in `sweep`.
        progress: As in `sweep`.
        **options: Those of `runpp`.
    """
    runtime = Runtime(store, executor, workers, scheduler, progress)
    working, forms = at_nominal(studied_copy(net, inputs, options, n_minus_1), inputs), dict(inputs or {})
    chosen = listed_outages(working, outages)
    lost_limit_mw = math.inf
    if max_lost_load_mw is not None and max_lost_load_mw != math.inf:
        lost_limit_mw = validation.number(max_lost_load_mw, "max_lost_load_mw", 0)
    normal = by_name(min_vm_pu, max_vm_pu, max_loading_percent)
    for_outages = {"min_vm_nminus1_pu": min_vm_nminus1_pu, "max_vm_nminus1_pu": max_vm_nminus1_pu}
    for_outages["max_loading_percent_nminus1"] = max_loading_percent_nminus1
    setup = Setup(working, forms, _options_for(working, "pf_options", options), within=set_for(within, working, forms))
    intact = Rules(setup, Limits(working, normal))
    setup = replace(setup, options=_options_for(working, "pf_options_nminus1", options))
    job = OutageJob(intact, Rules(setup, limits_after_outage(working, normal | for_outages)), refine)

    studied = {
        "outages": chosen,
        "limits": [intact.limits.limit, job.after_outage.limits.limit],
        "options": [intact.setup.options, setup.options, refine],
    }
    kept = runtime.run("n_minus_1", job, [Scenario(i, outage=x) for i, x in enumerate(chosen)], setup, studied)
    return ContingencyResult(job, *_tables(setup, chosen, kept, lost_limit_mw), kept.resumed)


def _tables(
    setup: Setup, chosen: list[Outage], kept: Store, max_lost_load_mw: float
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Add what each outage cuts off, and return the tables `outages` and `violations`."""
    supply, symbols, rows, passed = Supply(setup.net, setup.inputs, setup.within), symbols_of(setup.inputs), [], []
    for outage, outcome in zip(chosen, kept.outcomes(), strict=True):
        finding, lost = Finding.restored(outcome, symbols), supply.lost(outage)
        finding.reason = f"{finding.reason} {lost}".strip()
        judge_lost_load(finding, outage, lost, supply, max_lost_load_mw)
        if (count := circuits(setup.net, outage)) > 1:
            finding.reason += f" One of its {count} parallel circuits is out."
        heading = dict(zip(_HEADING, [*outage, name_of(setup.net, *outage)], strict=True))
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
