"""Running a sweep's scenarios on a prepared network."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from datetime import datetime
from typing import Any

import numpy as np

from affineflow.errors import ConvergenceError, InputError
from affineflow.grid import IntervalResult, PreparedNetwork, run_interval_pf
from affineflow.grid.adapter import pandapower_run
from affineflow.grid.adapter.cells import Cell
from affineflow.grid.adapter.pandapower_run import Net
from affineflow.grid.limits import FAILED, VIOLATED, Limits
from affineflow.grid.plants.farms import POWER, with_forecasts
from affineflow.grid.plants.placement import placements
from affineflow.plants import Plant
from affineflow.studies.common import reason_of, voltage_gens
from affineflow.studies.demands import LOAD_COLUMNS
from affineflow.studies.islands import unsupplied_buses
from affineflow.studies.runtime.store import Outcome
from affineflow.studies.sweeps.axes import Scenario
from affineflow.studies.verdicts import SOLVER_ERROR, Inputs, Verdict, is_centred, judge
from affineflow.studies.wording import counted


@dataclass(frozen=True)
class SweepJob:
    """What all scenarios share. `models` holds the farms at each coverage level."""

    net: Net
    inputs: Inputs
    options: Mapping[str, Any]
    effort: Mapping[str, Any]
    farm: str | None
    models: Mapping[float, Mapping[str, Plant]]
    columns: Mapping[str, list[str]]
    limits: Limits
    confirm: bool

    def start(self) -> "Runner":
        return Runner(self)


def _at_worst(result: IntervalResult, limits: Limits, verdict: Verdict) -> str:
    """Describe a violation by its furthest proven end, whatever showed it, so that scenarios can be compared."""
    values, ends = limits.ends(result)
    rows = limits.passed(ends)
    shown = limits.solved(verdict.witness.net) if verdict.witness else values - SOLVER_ERROR * limits.unit
    broken = rows[shown[rows] > limits.limit[rows]]
    worst = rows[0]
    sentences = [limits.describe_bound(worst, ends[worst], worst in broken)]
    if worst not in broken:
        sentences.append(limits.describe_bound(broken[0], ends[broken[0]], is_broken=True))
    if more := len(rows) - len(sentences):
        sentences.append(f"The ranges pass {counted(more, 'more limit')}.")
    if verdict.witness is None:
        sentences.append("The forecast itself breaks a limit.")
    return " ".join(sentences)


class Runner:
    """Keeps the net converted for the latest bus, and the farms' models for the latest size and coverage."""

    def __init__(self, job: SweepJob) -> None:
        self._job, self._farms = job, placements(job.net)
        self._prepared: dict[int | None, PreparedNetwork | None] = {}
        self._plants: dict[tuple[float | None, float | None], dict[str, Plant]] = {}
        self._own_values = {cell: float(job.net[cell[0]].at[cell[1], cell[2]]) for cell in job.inputs}
        self._rows = {cell: job.net[cell[0]].index.get_loc(cell[1]) for cell in job.inputs}

    def __call__(self, scenario: Scenario) -> Outcome:
        job = self._job
        try:
            inputs = self._inputs(scenario)
            result = self._run(scenario, inputs)
            tables = [result.table(element, columns).to_numpy() for element, columns in job.columns.items()]
            verdict = judge(result, job.limits, trust_centre=is_centred(inputs), confirm=job.confirm)
            reason = _at_worst(result, job.limits, verdict) if verdict.status == VIOLATED else verdict.reason
        except Exception as error:  # one scenario never stops the rest
            return Outcome(scenario.number, FAILED, reason_of(error), None)
        ranges = np.concatenate([table.reshape(-1, 3) for table in tables])
        return Outcome(scenario.number, verdict.status, reason, ranges)

    def run(self, scenario: Scenario) -> IntervalResult:
        return self._run(scenario, self._inputs(scenario))

    def _inputs(self, scenario: Scenario) -> Inputs:
        """An uncertain power keeps its share of the scenario's value, and anything else its distance from it."""
        inputs: dict[Cell, Any] = dict(self._job.inputs)
        for cell, form in self._job.inputs.items():
            if (column := scenario.values.get((cell[0], cell[2]))) is not None:
                own, new = self._own_values[cell], float(column[self._rows[cell]])
                if not math.isfinite(new):
                    raise InputError(f"The {cell[2]} of {cell[0]} {cell[1]} is {new} in this scenario.")
                is_power = cell[2].endswith(("mw", "mvar"))
                if is_power and own == 0:
                    inputs[cell] = form * (scenario.load_scale if cell[0] in LOAD_COLUMNS else 1.0) + new
                elif new != own:
                    inputs[cell] = form * (new / own) if is_power else form + (new - own)
        return inputs

    def _models(self, scenario: Scenario) -> dict[str, Plant]:
        if (key := (scenario.coverage, scenario.rated_mw)) not in self._plants:
            plants = {} if scenario.coverage is None else dict(self._job.models[scenario.coverage])
            if (farm := self._job.farm) and scenario.rated_mw is not None:
                plants[farm] = plants.get(farm, self._farms[farm].plant).scaled(scenario.rated_mw)
            self._plants = {key: plants}
        return self._plants[key]

    def _forecasts(self, scenario: Scenario) -> dict[str, dict[str, float]]:
        """Return the forecasts by their kind. One in MW grows with its plant."""
        by_kind: dict[str, dict[str, float]] = {}
        forecasts, farm = dict(scenario.forecasts), self._farms.get(self._job.farm or "")
        if farm and scenario.rated_mw is not None and farm.plant.FORECAST == POWER:
            name = farm.plant.name
            forecasts[name] = forecasts.get(name, farm.forecast) * scenario.rated_mw / farm.plant.rated_mw
        for name, forecast in forecasts.items():
            if math.isnan(forecast):
                raise InputError(f"The series has no forecast for {name!r} at {scenario.time}.")
            by_kind.setdefault(self._farms[name].plant.FORECAST, {})[name] = forecast
        return by_kind

    def _with_farm_at(self, bus: int | None) -> Net:
        net = pandapower_run.working_copy(self._job.net)
        if (farm := self._job.farm) and bus is not None:
            net.sgen.at[self._farms[farm].sgen, "bus"] = bus
            net.gen.loc[voltage_gens(net, farm), "bus"] = bus
            if bus in unsupplied_buses(net):
                raise InputError(f"Bus {bus} is out of service or not supplied, so the farm cannot feed in there.")
        return net

    def _run(self, scenario: Scenario, inputs: Inputs) -> IntervalResult:
        job, plants, forecasts = self._job, self._models(scenario), self._forecasts(scenario)
        at = scenario.time if isinstance(scenario.time, datetime) else None
        if scenario.bus not in self._prepared:
            try:
                self._prepared = {scenario.bus: PreparedNetwork(self._with_farm_at(scenario.bus), **job.options)}
            except ConvergenceError:
                self._prepared = {scenario.bus: None}
        if prepared := self._prepared[scenario.bus]:
            changes: dict[str, Any] = {"direction_degree": scenario.directions, "at": at, **forecasts}
            try:
                return prepared.run(inputs, values=scenario.values, farms=plants, **changes, **job.effort)
            except ConvergenceError:
                pass
        # The net as given, or the neighbour, may be too far away to start from. A separate call has the last word.
        net = self._with_farm_at(scenario.bus)
        for (element, column), values in scenario.values.items():
            net[element][column] = values
        farms = {name: replace(farm, plant=plants.get(name, farm.plant)) for name, farm in self._farms.items()}
        for farm in (farms | with_forecasts(farms, forecasts, scenario.directions, at)).values():
            farm.store(net)
        return run_interval_pf(net, inputs, **job.effort, **job.options)
