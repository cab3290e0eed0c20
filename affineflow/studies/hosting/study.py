"""Hosting capacity: the largest farm that each bus is proven to take."""

import copy
import math
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import Executor
from dataclasses import asdict, dataclass, replace
from functools import lru_cache, partial
from typing import Any

import numpy as np
import pandas as pd

from affineflow import validation
from affineflow.errors import InputError
from affineflow.grid import IntervalResult, PreparedNetwork, create_plant, create_wind_farm
from affineflow.grid.adapter import Inputs, Net, working_copy
from affineflow.grid.limits import SAFE, UNDECIDED, VIOLATED
from affineflow.grid.net_limits import Limit, Limits, by_name
from affineflow.grid.plants.placement import placements
from affineflow.grid.results.result import judge
from affineflow.grid.results.saving import attributes_of, net_content, write_result
from affineflow.grid.sets import UncertaintySet
from affineflow.notebook import card
from affineflow.plants import Plant
from affineflow.plants.spans import Span
from affineflow.storage import PathLike
from affineflow.studies.assumptions import assumptions_of_study
from affineflow.studies.caveats import WHERE_CHECKED, Caveat, caveats_of, conditions_of, set_caveats
from affineflow.studies.common import at_nominal, name_of, statuses_for_warnings, studied_copy
from affineflow.studies.hosting.sites import CandidateSite, Spans, Trial, run_over
from affineflow.studies.reasons import lacking_reason
from affineflow.studies.runtime import Outcome, Progress, Runtime
from affineflow.studies.scenarios import Controls, Runner, Scenario, Setup
from affineflow.studies.uncertainty import set_on_inputs

# A violation that exists without the farm may grow by this share of Limits.unit: 0.001 pu, or 1 % of a rating.
ALLOWANCE = 0.01
MIN_MW, MAX_MW = 1e-4, 100_000.0
MAX_STEPS_ABOVE, KEPT_RESULTS = 7, 32

_NOT_REACTIVE = {"direction_degree", "at", "scaling", "in_service", "index"}
COLUMNS = [
    "bus", "name", "capacity_mw", "status", "breaking_mw", "limit_element", "limit_index", "limit_column", "limit_end",
    "limit", "reached", "vm_change_pu", "reason",
]  # fmt: skip


@dataclass(frozen=True)
class HostingJob:
    """`setup` has the new farm as the one that is varied, `without` is the net as it was, and `others` its farms."""

    setup: Setup
    without: Net
    farm: Plant
    others: Spans
    limits: Limits
    max_change_pu: float
    max_mw: float
    tolerance: float

    def trials(self) -> Callable[[Scenario], Callable[[float], Trial]]:
        """Return, for a scenario with a bus, the trial of a size."""
        with statuses_for_warnings():
            runner, without = Runner(self.setup), PreparedNetwork(self.without, **self.setup.options)
        run_without, span = lru_cache(KEPT_RESULTS)(partial(run_over, without, self.setup)), Span.of(self.farm)

        def at_bus(scenario: Scenario) -> Callable[[float], Trial]:
            prepared = runner.prepared(scenario)
            site = CandidateSite(self.setup, prepared, without, run_without, self.limits, self.max_change_pu)
            return lambda rated_mw: site.trial((*self.others, span.scaled(rated_mw)))

        return at_bus

    def start(self) -> Callable[[Scenario], Outcome]:
        at_bus = self.trials()
        return lambda scenario: Outcome.with_details(scenario.number, *self._search(at_bus(scenario)))

    def _search(self, trial: Callable[[float], Trial]) -> tuple[str, str, dict[str, Any]]:
        """Bisect the size. Return the status, the reason and the other columns."""
        tried: dict[float, Trial] = {}
        proven, unproven, size = 0.0, math.inf, min(self.farm.rated_mw, self.max_mw)
        while proven < self.max_mw and unproven > max(proven * (1 + self.tolerance), MIN_MW):
            tried[size] = trial(size)
            proven, unproven = (size, unproven) if tried[size].status == SAFE else (proven, size)
            if proven and unproven < math.inf:
                size = math.sqrt(proven * unproven)
            else:
                size = min(4 * proven, self.max_mw) if proven else unproven / 4
        row: dict[str, Any] = {"capacity_mw": proven, "vm_change_pu": tried[proven].change_pu if proven else np.nan}
        if unproven == math.inf:
            return "at max_mw", f"No limit binds up to {self.max_mw:g} MW.", row
        for step in range(MAX_STEPS_ABOVE):
            size = unproven * (1 + self.tolerance * 2**step)
            if any(found.status == VIOLATED for mw, found in tried.items() if mw <= size):
                break
            tried[size] = trial(size)
        breaking = min((mw for mw, found in tried.items() if found.status == VIOLATED), default=None)
        found = tried[breaking or unproven]
        if found.check:
            row |= dict(zip(COLUMNS[5:11], [*found.check, found.limit, found.reached], strict=True))
        return "confirmed" if breaking else UNDECIDED, found.reason, row | {"breaking_mw": breaking or np.nan}


class HostingResult:
    """The capacity of each candidate bus, for one new farm at a time.

    Attributes:
        capacity: A row for each bus. `capacity_mw` is proven to keep the limits, and changes no voltage by more than
            `vm_change_pu`. With the `status` "confirmed", `runpp` has `reached` past the `limit` at `breaking_mw`.
            With "undecided" or "at max_mw", no size was found to break one; "failed" has its `reason`.
        existing: The limits that are "violated" or "undecided" without the new farm, and what each is `held_to`.
        net: The net that was studied, without the new farm, and with the study's limits as its own.
        caveats: What the capacities leave out, such as a waived limit.
        resumed: How many buses were in the store already.
    """

    def __init__(self, job: HostingJob, net: Net, capacity: pd.DataFrame, existing: pd.DataFrame, resumed: int) -> None:
        self.capacity, self.existing, self.net, self.resumed = capacity, existing, net, resumed
        self.caveats: list[Caveat] = caveats_of(net) + set_caveats(job.setup.within)
        if job.max_change_pu == math.inf:
            self.caveats.append(Caveat(WHERE_CHECKED, "Not checked: how far the farm changes a voltage."))
        self._job = job

    def __repr__(self) -> str:
        low, high = self.capacity["capacity_mw"].agg(["min", "max"])
        passed = f"; limits passed without the farm: {len(self.existing)}" if len(self.existing) else ""
        sizes = f"{low:.4g} to {high:.4g} MW"
        return f"<HostingResult of {len(self.capacity)} buses: {sizes}{passed}{conditions_of(self.caveats)}>"

    def _repr_html_(self) -> str:
        shown = self.capacity[[*COLUMNS[:5], "reason"]]
        return card(repr(self), [caveat.reason for caveat in self.caveats], "capacity", shown)

    def save(self, path: PathLike) -> None:
        """Write the tables, the net and the inputs to one file, for `load_result`.

        Args:
            path: The file to write or replace. It is a zip archive.
        """
        job = self._job
        settings = attributes_of(job, "max_change_pu", "max_mw", "tolerance") | {"new_farm": job.farm.to_dict()}
        settings["reactive"] = asdict(placements(job.setup.net)[job.farm.name].reactive)
        content = {
            "attributes": attributes_of(self, "capacity", "existing", "resumed", "caveats"),
            "assumptions": assumptions_of_study(job.setup, None, None, **settings),
        }
        write_result(path, {"study": "hosting_capacity", "text": repr(self), "net": net_content(self.net), **content})

    def witness(self, bus: int) -> Net:
        """Return a net with the farm at `breaking_mw`, which `runpp` has solved where the limit is broken.

        Args:
            bus: The bus's index.
        """
        sizes = self.capacity["breaking_mw"][self.capacity["bus"] == bus].dropna()
        if sizes.empty:
            raise InputError(f"No size is confirmed to break a limit at bus {bus!r}")
        with statuses_for_warnings():
            return self._job.trials()(Scenario(controls=Controls(bus)))(float(sizes.iloc[0])).net


def without_the_farm(net: Net, others: Spans, setup: Setup) -> IntervalResult:
    with statuses_for_warnings():
        prepared = PreparedNetwork(net, **setup.options)
        farms = {span.name: span for span in others}
        return prepared.run(setup.inputs, farms=farms, within=setup.within, max_excess=0.005, max_boxes=64)


def _existing(net: Net, others: Spans, setup: Setup, limits: Limits) -> tuple[pd.DataFrame, Limits]:
    """Return the limits that do not hold without the farm, and the limits with those moved to just beyond."""
    result = without_the_farm(net, others, setup)
    if not result.verified:
        raise InputError(f"The net is not verified even without the new farm. {result.reason}")
    if len((verdict := judge(result, limits)).lacking):
        raise InputError(lacking_reason(verdict))
    rows, moved, verdict = [], copy.deepcopy(limits), verdict.with_each_worst_case(verdict.passed)
    for row in verdict.passed:
        check, status = limits.checks[row], VIOLATED if verdict.is_broken[row] else UNDECIDED
        moved.limit[row] = verdict.bound[row] + ALLOWANCE * limits.unit[row]
        numbers = [limits.sign[row] * x[row] for x in (limits.limit, verdict.bound, verdict.reached, moved.limit)]
        rows.append([*check[:2], name_of(net, *check[:2]), *check[2:], status, *numbers])
    columns = ["element", "index", "name", "column", "end", "status", "limit", "bound", "reached", "held_to"]
    return pd.DataFrame(rows, columns=columns), moved


def with_new_farm(net: Net, farm: Plant, reactive: Mapping[str, Any]) -> Net:
    """Return a copy with the farm at some bus, and with no output."""
    known = [name for name in create_wind_farm.__kwdefaults__ or () if name not in _NOT_REACTIVE]
    for name in reactive:
        validation.choice(name, "A setting in reactive", known)
    smallest = farm.scaled(MIN_MW) if isinstance(farm, Plant) else farm
    create_plant(working := working_copy(net), net.bus["in_service"].idxmax(), smallest, 0.0, **reactive)
    return working


def hosting_capacity(
    net: Net,
    farm: Plant,
    buses: int | Iterable[int],
    inputs: Inputs | None = None,
    *,
    reactive: Mapping[str, Any] | None = None,
    max_vm_change_pu: float = 0.02,
    min_vm_pu: Limit = None,
    max_vm_pu: Limit = None,
    max_loading_percent: Limit = None,
    within: UncertaintySet | None = None,
    max_mw: float = MAX_MW,
    tolerance: float = 0.01,
    store: PathLike | None = None,
    executor: Executor | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Progress = None,
    **options: Any,
) -> HostingResult:
    """Return the largest size of `farm` that each of the buses is proven to take, and leave `net` unchanged.

    The proof covers every output of the new farm and of each farm in the net, from zero to full, so every wind speed.
    A limit that is passed without the farm may be passed by a further 0.001 pu or 1 % of a rating.

    Args:
        net: A pandapower net with its farms.
        farm: The model of the new farm. The search starts at its size.
        buses: The candidate buses.
        inputs: As in `run_interval_pf`.
        reactive: The farm's settings of `create_wind_farm`, such as {"power_factor": -0.95}.
        max_vm_change_pu: How far the farm may move any bus's voltage, in pu. `math.inf` waives it.
        min_vm_pu: As in `sweep`, in pu.
        max_vm_pu: As in `sweep`, in pu.
        max_loading_percent: As in `sweep`, in per cent.
        within: As in `run_interval_pf`, for the symbols of `inputs`. The farms still take every output.
        max_mw: The largest size that is tried, in MW.
        tolerance: The share to within which the size is found.
        store: An SQLite file that gets each bus as it is done, and from which the same call resumes.
        executor: As in `sweep`.
        workers: As in `sweep`.
        scheduler: As in `sweep`.
        progress: As in `sweep`.
        **options: Those of `runpp`.
    """
    runtime = Runtime(store, executor, workers, scheduler, progress)
    working = at_nominal(studied_copy(net, inputs, options, hosting_capacity), inputs)
    chosen = list(dict.fromkeys(validation.row_of(working, "bus", bus) for bus in validation.listed(buses, "buses")))
    forms, with_farm = dict(inputs or {}), with_new_farm(working, farm, reactive or {})
    setup = Setup(
        with_farm, forms, options, farm.name, within=set_on_inputs(within, forms, [farm.name, *placements(working)])
    )
    if max_vm_change_pu != math.inf:
        validation.number(max_vm_change_pu, "max_vm_change_pu, such as 0.02 for 2 %,", 1e-6, 0.5)
    search = validation.number(max_mw, "max_mw", MIN_MW), validation.number(tolerance, "tolerance", 1e-6, 0.5)
    others = tuple(Span.of(placed.plant) for placed in placements(working).values())
    limits = Limits(working, by_name(min_vm_pu, max_vm_pu, max_loading_percent))
    existing, held_to = _existing(working, others, setup, limits)
    job = HostingJob(setup, working, farm, others, held_to, max_vm_change_pu, *search)

    studied: dict[str, Any] = {
        "new farm": [farm, reactive or {}],
        "buses": chosen,
        "limits": [limits.limit, max_vm_change_pu],
    }
    studied["options"] = [options, search]
    scenarios = [Scenario(number, controls=Controls(bus)) for number, bus in enumerate(chosen)]
    kept, rows = runtime.run("hosting_capacity", job, scenarios, replace(setup, net=working), studied), []
    moved = set(existing[["element", "index", "column", "end"]].itertuples(index=False, name=None))
    for bus, outcome in zip(chosen, kept.outcomes(), strict=True):
        row = {"bus": bus, "name": name_of(working, "bus", bus), "capacity_mw": 0.0, **outcome.details()}
        rows.append(row | {"status": outcome.status, "reason": outcome.reason})
        if tuple(row.get(column) for column in COLUMNS[5:9]) in moved:
            rows[-1]["reason"] += " That limit is moved, as it is passed without the farm too."
    capacity = pd.DataFrame(rows, columns=COLUMNS).astype({"limit_index": "Int64"})
    return HostingResult(job, limits.written_to(working), capacity, existing, kept.resumed)
