"""Sweeps: one interval power flow for each scenario in a product of axes."""

import warnings
from collections.abc import Iterable, Mapping
from concurrent.futures import Executor
from pathlib import Path
from typing import Any

import pandas as pd

from affineflow.errors import InputError, ScopeWarning, suggestion
from affineflow.grid.adapter.pandapower_run import Net
from affineflow.grid.columns import TABLES
from affineflow.grid.limits import Limits
from affineflow.grid.search import check_effort
from affineflow.grid.violations import CHECKS, Limit
from affineflow.storage import PathLike
from affineflow.studies.common import checked_copy, keywords
from affineflow.studies.runtime.execution import Execution
from affineflow.studies.runtime.fingerprints import digest, inputs_digest, net_digest
from affineflow.studies.runtime.progress import Progress, counting
from affineflow.studies.runtime.store import Outcome, Store
from affineflow.studies.sweeps.axes import Models, Scenarios, listed
from affineflow.studies.sweeps.job import SweepJob
from affineflow.studies.sweeps.profiles import LOAD_SCALE, SPEED, Profiles, Timeline
from affineflow.studies.sweeps.result import SweepResult
from affineflow.studies.sweeps.scaled_bounds import bounds_caveats
from affineflow.studies.verdicts import Inputs

Axis = float | Iterable[float]


def _columns(net: Net, given: Mapping[str, str | Iterable[str]] | None) -> dict[str, list[str]]:
    if not isinstance(given, Mapping | None):
        raise InputError("columns must map elements to their result columns, such as {'bus': ['vm_pu']}")
    columns = {}
    for element, names in ({x: column for x, column, _ in CHECKS} if given is None else given).items():
        if element not in TABLES:
            raise InputError(f"columns: there are no results for {element!r}.{suggestion(element, TABLES)}")
        chosen = list(dict.fromkeys(listed(names, f"columns[{element!r}]")))
        for name in chosen:
            if name not in TABLES[element]:
                raise InputError(f"columns: res_{element} has no {name!r}.{suggestion(name, TABLES[element])}")
        if element == "losses" or len(net[element]):
            columns[element] = chosen
    if not columns:
        raise InputError("columns names no element that the net has")
    return columns


def sweep(
    net: Net,
    inputs: Inputs | None = None,
    *,
    forecast_speed_m_s: Axis | None = None,
    load_scale: Axis | None = None,
    rated_mw: Axis | None = None,
    bus: int | Iterable[int] | None = None,
    farm: str | None = None,
    coverage: Mapping[float, Models] | None = None,
    series: pd.DataFrame | None = None,
    profiles: Profiles | None = None,
    columns: Mapping[str, str | Iterable[str]] | None = None,
    min_vm_pu: Limit = None,
    max_vm_pu: Limit = None,
    max_loading_percent: Limit = None,
    confirm: bool = True,
    refine: bool = True,
    max_excess: float | None = None,
    max_boxes: int | None = None,
    store: PathLike | None = None,
    executor: Executor | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Progress = None,
    **options: Any,
) -> SweepResult:
    """Run an interval power flow for every combination of the given axes, and leave `net` unchanged.

    The axes:

    - `forecast_speed_m_s` of all wind farms, and `load_scale`, a factor on every load's P and Q, asymmetric ones too.
    - `rated_mw` and `bus` of the farm named `farm`, which a net with one farm need not name.
    - `coverage` maps each level to the farms as fitted for it. They take the size of the net's farm of that name.
    - Time. `series` has a row for each time, as its index or its column `time`. Its columns are farms' names,
      or for all farms of a kind `forecast_speed_m_s`, `forecast_irradiance_w_m2` or `forecast_p_mw`; also
      `forecast_direction_degree`, `<farm>.forecast_direction_degree` and `load_scale`. `profiles` maps
      (element, column) to a frame of times by elements, as `simbench_profiles` returns.

    An input on a power that a scenario changes is scaled with it, and so are its bounds: they cannot hold a rating.
    `columns` maps elements to the result columns to keep, by default voltages and loadings. Limits are the net's own
    unless given; with `confirm`, `runpp` is run at the worst case of one that may be broken. `options` are `runpp`'s.

    `store` is a file that gets each result as it comes, and from which the same call resumes. The work runs on
    `executor`, on the Dask `scheduler` at that address, or in `workers` local processes: by default, all cores if
    that pays. `progress` turns the bar on or off, or is a function of (done, total).
    """
    check_effort(refine, max_excess, max_boxes)
    execution, working = Execution(executor, workers, scheduler), checked_copy(net, inputs, options, keywords(sweep))
    axes = {SPEED: forecast_speed_m_s, LOAD_SCALE: load_scale, "rated_mw": rated_mw, "bus": bus, "coverage": coverage}
    timeline = None if series is None and profiles is None else Timeline(working, series, profiles)
    scenarios = Scenarios(working, axes, farm, timeline)
    job = SweepJob(
        net=working,
        inputs=dict(inputs or {}),
        options=options,
        effort={"refine": refine, "max_excess": max_excess, "max_boxes": max_boxes},
        farm=scenarios.farm,
        models=scenarios.models,
        columns=_columns(working, columns),
        limits=Limits(working, min_vm_pu, max_vm_pu, max_loading_percent),
        confirm=confirm,
    )
    for caveat in bounds_caveats(working, job.inputs, scenarios):
        warnings.warn(caveat.reason, ScopeWarning, stacklevel=2)
    kept = Store.temporary() if store is None else Store(Path(store), _fingerprint(job, scenarios))

    count = scenarios.count
    with kept.writing(count) as (done, add), counting(progress, "Scenarios", count, len(done)) as advance:

        def receive(outcome: Outcome) -> None:
            add(outcome)
            advance()

        remaining = (scenarios[number] for number in range(count) if number not in done)
        execution.run(job, remaining, count - len(done), receive)
    return SweepResult(job, scenarios, kept, resumed=len(done))


def _fingerprint(job: SweepJob, scenarios: Scenarios) -> dict[str, str]:
    fingerprint = {
        "network or farms": net_digest(job.net),
        "inputs": inputs_digest(job.inputs),
        "scenarios": digest(scenarios.content()),
        "columns": digest(list(job.columns.items())),
        "limits": digest(job.limits.limit),
        "options": digest([job.options, job.effort, job.confirm]),
    }
    # A store without this part may be from a release whose load level passed over asymmetric loads.
    if scenarios.scales_loads and job.net.asymmetric_load["in_service"].any():
        fingerprint["scaling of asymmetric loads"] = digest(True)
    return fingerprint
