"""Hosting capacity: the largest farm that each bus is proven to take."""

import copy
import math
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from affineflow import validation
from affineflow.errors import InputError, suggestion
from affineflow.grid import PreparedNetwork, create_plant, create_wind_farm
from affineflow.grid.adapter.pandapower_run import Net, working_copy
from affineflow.grid.limits import SAFE, UNDECIDED, VIOLATED, Limits, name_of
from affineflow.grid.plants.placement import placements
from affineflow.grid.violations import Limit
from affineflow.plants import Plant
from affineflow.studies.caveats import WHERE_CHECKED, Caveat, caveats_of, conditions_of
from affineflow.studies.common import at_nominal, checked_copy, keywords, reason_of, statuses_for_warnings
from affineflow.studies.hosting.sites import Box, CandidateSite, Spanned, Trial
from affineflow.studies.hosting.spans import Span
from affineflow.studies.islands import unsupplied_buses
from affineflow.studies.runtime.execution import Execution
from affineflow.studies.runtime.progress import Progress, counting
from affineflow.studies.sweeps.axes import checked_bus, listed
from affineflow.studies.verdicts import Inputs, witness_of

# A violation that exists without the farm may grow by this share of Limits.unit: 0.001 pu, or 1 % of a rating.
ALLOWANCE = 0.01
MIN_MW, MAX_MW = 1e-4, 100_000.0
MAX_STEPS_ABOVE = 7

_NOT_REACTIVE = {"direction_degree", "at", "scaling", "in_service", "index"}
COLUMNS = [
    "bus", "name", "capacity_mw", "status", "breaking_mw", "limit_element", "limit_index", "limit_column", "limit_end",
    "limit", "reached", "vm_change_pu", "reason",
]  # fmt: skip


@dataclass(frozen=True)
class HostingJob:
    net: Net
    farm: Plant
    reactive: Mapping[str, Any]
    others: Box
    inputs: Inputs
    options: Mapping[str, Any]
    limits: Limits
    max_change_pu: float
    max_mw: float
    tolerance: float

    def trials(self) -> Callable[[int], Callable[[float], Trial]]:
        """Return, for a bus, the trial of a size."""
        without, span = Spanned(self.net, self.inputs, self.options), Span.of(self.farm)

        def at_bus(bus: int) -> Callable[[float], Trial]:
            net = working_copy(self.net)
            sgen = create_plant(net, bus, self.farm.scaled(MIN_MW), 0.0, **self.reactive)
            if bus in unsupplied_buses(net):
                raise InputError(f"Bus {bus} is not supplied.")
            site = CandidateSite(net, sgen, self.inputs, self.options, self.limits, self.max_change_pu, without)
            return lambda rated_mw: site.trial((*self.others, span.scaled(rated_mw)))

        return at_bus

    def start(self) -> Callable[[int], dict[str, Any]]:
        with statuses_for_warnings():
            at_bus = self.trials()

        def row(bus: int) -> dict[str, Any]:
            try:
                return {"bus": bus, **self._search(at_bus(bus))}
            except Exception as error:  # one bus never stops the rest
                return {"bus": bus, "capacity_mw": 0.0, "status": "failed", "reason": reason_of(error)}

        return row

    def _search(self, trial: Callable[[float], Trial]) -> dict[str, Any]:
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
            return row | {"status": "at max_mw", "reason": f"No limit binds up to {self.max_mw:g} MW."}
        for step in range(MAX_STEPS_ABOVE):
            size = unproven * (1 + self.tolerance * 2**step)
            if any(found.status == VIOLATED for mw, found in tried.items() if mw <= size):
                break
            tried[size] = trial(size)
        breaking = min((mw for mw, found in tried.items() if found.status == VIOLATED), default=None)
        found = tried[breaking or unproven]
        if found.check:
            row |= dict(zip(COLUMNS[5:11], [*found.check, found.limit, found.reached], strict=True))
        status = "confirmed" if breaking else UNDECIDED
        return row | {"status": status, "breaking_mw": breaking or np.nan, "reason": found.reason}


class HostingResult:
    """The capacity of each candidate bus, for one new farm at a time."""

    def __init__(self, job: HostingJob, net: Net, capacity: pd.DataFrame, existing: pd.DataFrame) -> None:
        #: A row for each bus. `capacity_mw` is proven to keep the limits, and changes no voltage by more than
        #: `vm_change_pu`. With the `status` "confirmed", `runpp` has `reached` past the `limit` at `breaking_mw`.
        #: With "undecided" or "at max_mw", no size was found to break one; "failed" has its `reason`.
        self.capacity = capacity
        #: The limits that are "violated" or "undecided" without the new farm, and the value that each is `held_to`.
        self.existing = existing
        #: The net that was studied, without the new farm, and with the study's limits as its own.
        self.net = net
        #: What the capacities leave out, such as a waived limit.
        self.caveats: list[Caveat] = caveats_of(net)
        if job.max_change_pu == math.inf:
            self.caveats.append(Caveat(WHERE_CHECKED, "Not checked: how far the farm changes a voltage."))
        self._job = job

    def __repr__(self) -> str:
        low, high = self.capacity["capacity_mw"].agg(["min", "max"])
        apart = f"; limits passed without the farm: {len(self.existing)}" * (len(self.existing) > 0)
        sizes = f"{low:.4g} to {high:.4g} MW"
        return f"<HostingResult of {len(self.capacity)} buses: {sizes}{apart}{conditions_of(self.caveats)}>"

    def witness(self, bus: int) -> Net:
        """Return a net with the farm at `breaking_mw`, which `runpp` has solved where the limit is broken."""
        sizes = self.capacity["breaking_mw"][self.capacity["bus"] == bus].dropna()
        if sizes.empty:
            raise InputError(f"No size is confirmed to break a limit at bus {bus!r}")
        with statuses_for_warnings():
            return self._job.trials()(bus)(float(sizes.iloc[0])).net


def _set_apart(
    net: Net, others: Box, inputs: Inputs, options: Mapping[str, Any], limits: Limits
) -> tuple[pd.DataFrame, Limits]:
    """Return the limits that do not hold without the farm, and the limits with those moved to just beyond."""
    with statuses_for_warnings():
        prepared = PreparedNetwork(net, **options)
        result = prepared.run(inputs, farms={span.name: span for span in others}, max_excess=0.005, max_boxes=64)
    if not result.verified:
        raise InputError(f"The net is not verified even without the new farm. {result.reason}")
    _, ends = limits.ends(result)
    if len(lacking := limits.lacking(ends)):
        raise InputError(limits.describe_lacking(lacking))
    rows, moved = [], copy.deepcopy(limits)
    for row in limits.passed(ends):
        check, sign, witness = limits.checks[row], limits.sign[row], witness_of(result, limits, row)
        reached = witness.value if witness else np.nan
        moved.limit[row] = ends[row] + ALLOWANCE * limits.unit[row]
        status = VIOLATED if sign * reached > limits.limit[row] else UNDECIDED
        numbers = sign * limits.limit[row], sign * ends[row], reached, sign * moved.limit[row]
        rows.append([*check[:2], name_of(net, *check[:2]), *check[2:], status, *numbers])
    columns = ["element", "index", "name", "column", "end", "status", "limit", "bound", "reached", "held_to"]
    return pd.DataFrame(rows, columns=columns), moved


def check_farm(net: Net, farm: Plant, reactive: Mapping[str, Any]) -> None:
    known = [name for name in keywords(create_wind_farm) if name not in _NOT_REACTIVE]
    for name in reactive:
        if name not in known:
            raise InputError(f"reactive takes {', '.join(known)}, not {name!r}.{suggestion(name, known)}")
    create_plant(working_copy(net), net.bus["in_service"].idxmax(), farm, 0.0, **reactive)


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
    max_mw: float = MAX_MW,
    tolerance: float = 0.01,
    executor: Executor | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Progress = None,
    **options: Any,
) -> HostingResult:
    """Return the largest size of `farm` that each of the buses is proven to take, and leave `net` unchanged.

    The proof covers every output of the new farm and of each farm in the net, from zero to full, so every wind speed.
    `reactive` holds the farm's settings of `create_wind_farm`, such as {"power_factor": -0.95}. `max_vm_change_pu`
    limits how far the farm moves any bus's voltage; `math.inf` waives it. The other limits are the net's own unless
    given, and one that is passed without the farm may be passed by a further 0.001 pu or 1 % of a rating. The size
    is found to within the share `tolerance`. The other arguments are those of `sweep`.
    """
    execution = Execution(executor, workers, scheduler)
    working = at_nominal(checked_copy(net, inputs, options, keywords(hosting_capacity)), inputs)
    chosen = list(dict.fromkeys(checked_bus(working, bus) for bus in listed(buses, "buses")))
    check_farm(working, farm, reactive := dict(reactive or {}))
    if max_vm_change_pu != math.inf:
        validation.number(max_vm_change_pu, "max_vm_change_pu, such as 0.02 for 2 %,", 1e-6, 0.5)
    search = validation.number(max_mw, "max_mw", MIN_MW), validation.number(tolerance, "tolerance", 1e-6, 0.5)
    others, forms = tuple(Span.of(placed.plant) for placed in placements(working).values()), dict(inputs or {})
    limits = Limits(working, min_vm_pu, max_vm_pu, max_loading_percent)
    existing, held_to = _set_apart(working, others, forms, options, limits)
    job, rows = HostingJob(working, farm, reactive, others, forms, options, held_to, max_vm_change_pu, *search), {}
    moved = set(existing[["element", "index", "column", "end"]].itertuples(index=False, name=None))
    with counting(progress, "Buses", len(chosen)) as advance:

        def receive(row: dict[str, Any]) -> None:
            rows[row["bus"]] = row | {"name": name_of(working, "bus", row["bus"])}
            if tuple(row.get(column) for column in COLUMNS[5:9]) in moved:
                rows[row["bus"]]["reason"] += " That limit is moved, as it is passed without the farm too."
            advance()

        execution.run(job, chosen, len(chosen), receive)
    capacity = pd.DataFrame([rows[bus] for bus in chosen], columns=COLUMNS).astype({"limit_index": "Int64"})
    return HostingResult(job, limits.written_to(working), capacity, existing)
