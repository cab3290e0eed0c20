"""Sweeps: one interval power flow for each scenario in a product of axes."""

import warnings
from collections.abc import Iterable, Mapping
from concurrent.futures import Executor
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from affineflow.errors import InputError, ScopeWarning
from affineflow.grid.adapter import Inputs, Net
from affineflow.grid.adapter.pandapower_run import TAP_POS
from affineflow.grid.net_limits import CHECKS, Limit, Limits, by_name, tally
from affineflow.grid.run.columns import check_columns
from affineflow.grid.sets import UncertaintySet
from affineflow.storage import PathLike
from affineflow.studies.common import studied_copy
from affineflow.studies.runtime import Progress, Runtime
from affineflow.studies.runtime.store import UnfitStoreError
from affineflow.studies.scenarios import Setup
from affineflow.studies.sweeps.axes import Models, Scenarios
from affineflow.studies.sweeps.bands import with_bands
from affineflow.studies.sweeps.job import SweepJob
from affineflow.studies.sweeps.profiles import LOAD_SCALE, SPEED, Profiles, Timeline
from affineflow.studies.sweeps.result import SweepResult
from affineflow.studies.sweeps.scaled_bounds import bounds_caveats
from affineflow.studies.uncertainty import requested_sampling, set_for
from affineflow.validation import check_effort, listed

Axis = float | Iterable[float]


def _columns(net: Net, given: Mapping[str, str | Iterable[str]] | None) -> dict[str, list[str]]:
    if not isinstance(given, Mapping | None):
        raise InputError("columns must map elements to their result columns, such as {'bus': ['vm_pu']}")
    columns = {}
    for element, names in ({x: column for x, column, _ in CHECKS} if given is None else given).items():
        chosen = list(dict.fromkeys(listed(names, f"columns[{element!r}]")))
        check_columns(element, *chosen)
        if element == "losses" or len(net[element]):
            columns[element] = chosen
    if not columns:
        raise InputError("columns names no element that the net has")
    return columns


def _with_tap_positions(columns: Mapping[str, list[str]], net: Net, options: Mapping[str, Any]) -> dict[str, list[str]]:
    acting = net.controller["object"][net.controller["in_service"].astype(bool)] if options.get("run_control") else ()
    controlled = {getattr(controller, "element", None) for controller in acting}
    return {element: names + [TAP_POS] * (element in controlled) for element, names in columns.items()}


def _warn_of_missing_limits(net: Net, limits: Limits) -> list[str]:
    missing = (limits.checks[row] for row in np.flatnonzero(np.isnan(limits.limit)))
    in_service = [check for check in missing if net[check.element].at[check.label, "in_service"]]
    sentences = [f"No risk is given where a limit is missing: {tally(in_service)}."] * bool(in_service)
    for sentence in sentences:
        warnings.warn(sentence, ScopeWarning, stacklevel=3)
    return sentences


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
    within: UncertaintySet | None = None,
    samples: int | None = None,
    seed: int = 0,
    distributions: Mapping[str, Any] | None = None,
    correlation: pd.DataFrame | None = None,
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

    An input on a power that a scenario changes is scaled with it, and so are its bounds: they cannot hold a rating.
    The inputs of `uncertain_sgens` do keep their ratings.

    Args:
        net: A pandapower net with its farms.
        inputs: As in `run_interval_pf`.
        forecast_speed_m_s: An axis: the forecast of all wind farms, in m/s.
        load_scale: An axis: a factor on every load's P and Q, asymmetric ones too.
        rated_mw: An axis: the size of `farm`, in MW.
        bus: An axis: the bus of `farm`.
        farm: The name of the farm that is varied, unless the net has only one.
        coverage: An axis: for each share, such as 0.95, the farms as fitted for it. They take the net's farms' sizes.
        series: The time axis, with a row for each time as its index or its column `time`. Its columns are farms'
            or weather groups' names, or for all farms of a kind `forecast_speed_m_s`, `forecast_irradiance_w_m2` or
            `forecast_p_mw`; also `forecast_direction_degree`, `<farm>.forecast_direction_degree` and `load_scale`. A
            plant's `further_forecasts` are named as its direction is.
        profiles: For (element, column), a frame of times by elements in that column's unit. See `simbench_profiles`.
            Frames for `p_mw_min` and `p_mw_max` give a forecast of `p_mw` its own band.
        columns: For each element, the result columns to keep. None keeps voltages, loadings and controlled taps.
        min_vm_pu: The lowest voltage allowed, in pu: one number, or by bus. None keeps the net's own.
        max_vm_pu: The highest, likewise.
        max_loading_percent: The highest loading allowed, in per cent: one number, or by (element, index).
        within: As in `run_interval_pf`. It narrows the ranges, and not the samples.
        samples: Also count each scenario's risk over so many samples, such as 10,000. None gives no risks.
        seed: As in `run_probabilistic_pf`. Every scenario has the same.
        distributions: As in `run_probabilistic_pf`.
        correlation: As in `run_probabilistic_pf`.
        confirm: Run `runpp` at the worst case of a limit that may be broken.
        refine: As in `run_interval_pf`.
        max_excess: As in `run_interval_pf`, a share.
        max_boxes: As in `run_interval_pf`.
        store: An SQLite file that gets each result as it comes, and from which the same call resumes.
        executor: Where the work runs, instead of in local processes.
        workers: How many local processes. None takes all cores if that pays.
        scheduler: The address of a Dask scheduler to run on.
        progress: Whether to show a bar, or a function of (done, total). None shows it on a terminal.
        **options: Those of `runpp`.
    """
    check_effort(refine, max_excess, max_boxes)
    runtime, working = Runtime(store, executor, workers, scheduler, progress), studied_copy(net, inputs, options, sweep)
    axes = {SPEED: forecast_speed_m_s, LOAD_SCALE: load_scale, "rated_mw": rated_mw, "bus": bus, "coverage": coverage}
    timeline = None if series is None and profiles is None else Timeline(working, series, profiles)
    scenarios = Scenarios(working, axes, farm, timeline)
    forms = with_bands(working, inputs, timeline.bands if timeline else {})
    sampling, origin = requested_sampling(
        working, forms, scenarios.forecast_farms, samples, seed, distributions, correlation
    )
    job = SweepJob(
        setup=Setup(working, forms, options, scenarios.farm, scenarios.models, set_for(within, working, forms)),
        effort={"refine": refine, "max_excess": max_excess, "max_boxes": max_boxes},
        columns=_columns(working, columns),
        limits=Limits(working, by_name(min_vm_pu, max_vm_pu, max_loading_percent)),
        confirm=confirm,
        sampling=sampling,
    )
    for caveat in bounds_caveats(working, job.setup.inputs, scenarios):
        warnings.warn(caveat.reason, ScopeWarning, stacklevel=2)
    studied: dict[str, Any] = {"scenarios": scenarios.content()}
    studied |= {"limits": job.limits.limit, "options": [options, job.effort, confirm]}
    if sampling:
        studied["options"].append(sampling.content())
        origin += _warn_of_missing_limits(working, job.limits)
    # A store without this part may be from a release whose load level passed over asymmetric loads.
    if scenarios.scales_loads and working.asymmetric_load["in_service"].any():
        studied["scaling of asymmetric loads"] = True

    def run(kept: Mapping[str, list[str]]) -> SweepResult:
        keeping, parts = replace(job, columns=kept), studied | {"columns": list(kept.items())}
        return SweepResult(keeping, scenarios, runtime.run("sweep", keeping, scenarios, job.setup, parts), origin)

    with_taps = job.columns if columns is not None else _with_tap_positions(job.columns, working, options)
    try:
        return run(with_taps)
    except UnfitStoreError:
        # A store may be from a release that kept no tap positions.
        with suppress(UnfitStoreError):
            if with_taps != job.columns:
                return run(job.columns)
        raise
