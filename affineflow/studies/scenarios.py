"""A scenario: a time, an outage and controls. Every study runs its scenarios through the one `Runner`."""

import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from datetime import datetime
from functools import lru_cache
from typing import Any, cast

from affineflow.arithmetic import AffineForm, ClippedForm
from affineflow.arithmetic.clipped import RatedError
from affineflow.arrays import Floats
from affineflow.errors import AffineFlowError, ConvergenceError, InputError
from affineflow.grid.adapter import Cell, Inputs, Net, Outage, with_edits, working_copy
from affineflow.grid.fleet.sgens import q_per_p
from affineflow.grid.plants.farms import POWER, Further, voltage_gens, with_forecasts
from affineflow.grid.plants.placement import Placement, placements
from affineflow.grid.prepared import PreparedNetwork, problem_of, run_interval_pf, with_changes
from affineflow.grid.results.result import IntervalResult
from affineflow.grid.run.problem import Problem
from affineflow.grid.sets import UncertaintySet
from affineflow.plants.plant import Plant
from affineflow.studies.common import at_nominal
from affineflow.studies.demands import LOAD_COLUMNS
from affineflow.studies.islands import unsupplied_buses
from affineflow.studies.outages import INTACT, Event, Trips
from affineflow.studies.sweeps.bands import banded


@dataclass(frozen=True)
class Moment:
    """The forecasts and powers at one time. `values` holds whole columns, those of the loads times `load_scale`.

    Where many scenarios share a time, `step` numbers it, so that what is worked out for it can be kept. `bands` has
    the lowest and the highest power of the forecasts that come with these.
    """

    label: object = None
    forecasts: Mapping[str, float] = field(default_factory=dict)
    directions: Mapping[str, float] = field(default_factory=dict)
    values: Mapping[tuple[str, str], Floats] = field(default_factory=dict)
    load_scale: float = 1.0
    further: Further = field(default_factory=dict)
    step: int | None = None
    bands: Mapping[Cell, tuple[float, float]] = field(default_factory=dict)


@dataclass(frozen=True)
class Controls:
    """What a planner chooses: the bus and size of the varied farm, the bands' coverage, and setpoints."""

    bus: int | None = None
    rated_mw: float | None = None
    coverage: float | None = None
    setpoints: Mapping[Cell, float] = field(default_factory=dict)


@dataclass(frozen=True)
class Scenario:
    """What differs from a study's net. `number` is its place in the study."""

    number: int = 0
    time: Moment = Moment()
    outage: Event = INTACT
    controls: Controls = Controls()


@dataclass(frozen=True)
class Setup:
    """What a study's scenarios share. `farm` is the one that is varied, and `models` has the farms at each coverage."""

    net: Net
    inputs: Inputs
    options: Mapping[str, Any]
    farm: str | None = None
    models: Mapping[float, Mapping[str, Plant]] = field(default_factory=dict)
    within: UncertaintySet | None = None


class Runner:
    """Converts the net once for each bus of the varied farm, and derives all else. It keeps the latest of each."""

    def __init__(self, setup: Setup) -> None:
        self._setup, self._farms = setup, placements(setup.net)
        self.trips = Trips(setup.net, self._farms)
        self._inputs_of_step: dict[int, Inputs] = {}
        self._own_cells: dict[Cell, tuple[int, float]] = {}
        self._converted = lru_cache(1)(self._convert)
        self._derived = lru_cache(1)(self._derive)
        self._plants = lru_cache(1)(self._resize)

    def _with_farm_at(self, bus: int | None) -> Net:
        net = working_copy(self._setup.net)
        if (farm := self._setup.farm) and bus is not None:
            net.sgen.at[self._farms[farm].sgen, "bus"] = bus
            net.gen.loc[voltage_gens(net, farm), "bus"] = bus
            if bus in unsupplied_buses(net):
                raise InputError(f"Bus {bus} is out of service or not supplied, so the farm cannot feed in there.")
        return net

    def elements(self, outage: Event) -> list[Outage]:
        """Return the (element, index) pairs that go out. One with `parallel` above 1 comes once for each lost circuit.

        A bus is never among them, but the branches, slacks and couplers ("switch") that keep it alive.
        """
        return self.trips.elements(outage)

    def _convert(self, bus: int | None) -> PreparedNetwork | None:
        net = self._with_farm_at(bus)
        try:
            return PreparedNetwork(net, **self._setup.options)
        except AffineFlowError:
            return None  # a scenario's own changes may cure that

    def _derive(self, bus: int | None, outage: Event, setpoints: tuple[tuple[Cell, float], ...]) -> PreparedNetwork:
        elements, cells, prepared = self.elements(outage), dict(setpoints), self._converted(bus)
        if prepared and (elements or cells):
            prepared = with_changes(prepared, elements, cells)
        return prepared or PreparedNetwork(with_edits(self._with_farm_at(bus), elements, cells), **self._setup.options)

    def prepared(self, scenario: Scenario) -> PreparedNetwork:
        """Return the network with the scenario's outage and controls."""
        return self._derived(scenario.controls.bus, scenario.outage, tuple(scenario.controls.setpoints.items()))

    def _resize(self, coverage: float | None, rated_mw: float | None) -> dict[str, Plant]:
        plants = {} if coverage is None else dict(self._setup.models[coverage])
        if (farm := self._setup.farm) and rated_mw is not None:
            plants[farm] = plants.get(farm, self._farms[farm].plant).scaled(rated_mw)
        return plants

    def _farm_changes(self, scenario: Scenario) -> dict[str, Any]:
        """Return the farms' models and forecasts, as arguments of `PreparedNetwork.run`."""
        time, controls, varied = scenario.time, scenario.controls, self._farms.get(self._setup.farm or "")
        forecasts, at = dict(time.forecasts), time.label if isinstance(time.label, datetime) else None
        if varied and controls.rated_mw is not None and varied.plant.FORECAST == POWER:
            name = varied.plant.name  # a forecast in MW grows with its plant
            forecasts[name] = forecasts.get(name, varied.forecast) * controls.rated_mw / varied.plant.rated_mw
        changes: dict[str, Any] = {"direction_degree": time.directions, "at": at, "further_forecasts": time.further}
        for name, forecast in forecasts.items():
            if math.isnan(forecast):
                raise InputError(f"The series has no forecast for {name!r} at {time.label}.")
            changes.setdefault(self._farms[name].plant.FORECAST, {})[name] = forecast
        return changes | {"farms": self._plants(controls.coverage, controls.rated_mw)}

    def _own_and_new(self, cell: Cell, time: Moment) -> tuple[float, float]:
        """Return a cell's value in the net, and at a time."""
        element, index, column = cell
        if cell not in self._own_cells:
            table = self._setup.net[element]
            self._own_cells[cell] = table.index.get_loc(index), float(table.at[index, column])
        row, own = self._own_cells[cell]
        if (values := time.values.get((element, column))) is None:
            return own, own
        if not math.isfinite(new := float(values[row])):
            raise InputError(f"The {column} of {element} {index} is {new} in this scenario.")
        return own, new

    def _rated_input(self, cell: Cell, rule: RatedError, time: Moment) -> AffineForm | float:
        """Q keeps the scenario's own value at the forecast, and follows the error of P."""
        own_mw, new_mw = self._own_and_new((cell[0], cell[1], "p_mw"), time)
        own, new = self._own_and_new(cell, time)
        if (own_mw, own) == (new_mw, new):
            return self._setup.inputs[cell]
        if cell[2] != "p_mw":
            rule = rule._replace(offset=rule.offset + (new - own) - rule.factor * (new_mw - own_mw))
        return rule.around(new_mw)

    def inputs(self, time: Moment) -> Inputs:
        """An uncertain power keeps its share of the value at this time, and anything else its distance from it.

        A unit with a rating keeps that, and its error is made again around its output at this time.
        """
        if time.step is None:
            return self._moved_inputs(time) if time.values else self._setup.inputs
        if time.step not in self._inputs_of_step:
            self._inputs_of_step = {time.step: self._moved_inputs(time)}
        return self._inputs_of_step[time.step]

    def _moved_inputs(self, time: Moment) -> Inputs:
        inputs: dict[Cell, Any] = dict(self._setup.inputs)
        for cell, form in self._setup.inputs.items():
            element, _, column = cell
            if isinstance(form, ClippedForm) and form.rule and element == "sgen":
                inputs[cell] = self._rated_input(cell, form.rule, time)
            elif (element, column) in time.values:
                (own, new), is_power = self._own_and_new(cell, time), column.endswith(("mw", "mvar"))
                if is_power and own == 0:
                    inputs[cell] = form * (time.load_scale if element in LOAD_COLUMNS else 1.0) + new
                elif new != own:
                    inputs[cell] = form * (new / own) if is_power else form + (new - own)
        for cell, band_mw in time.bands.items():
            inputs |= self._banded_inputs(cell, band_mw, time)
        return inputs

    def _banded_inputs(self, cell: Cell, band_mw: tuple[float, float], time: Moment) -> dict[Cell, AffineForm]:
        """Q follows P at the scenario's power factor, unless it has an error of its own."""
        given, p_mw, q_cell = self._setup.inputs, self._own_and_new(cell, time)[1], (cell[0], cell[1], "q_mvar")
        power, reactive = banded(cell, cast(AffineForm, given[cell]), p_mw, band_mw), given.get(q_cell)
        follows = reactive is None or getattr(reactive, "coefficients", {}).keys() == power.coefficients.keys()
        if cell[0] == "gen" or not follows:
            return {cell: power}
        q_mvar = self._own_and_new(q_cell, time)[1]
        if ratio := q_per_p(p_mw, q_mvar):
            return {cell: power, q_cell: power * ratio}
        # A rated unit's Q only followed the error of P, which the band has replaced.
        is_rated = isinstance(reactive, ClippedForm) and reactive.rule
        return {cell: power, q_cell: AffineForm(q_mvar)} if is_rated else {cell: power}

    def farms(self, scenario: Scenario) -> dict[str, Placement]:
        """Return all farms, with a scenario's models and forecasts."""
        changes = self._farm_changes(scenario)
        farms = self._farms | {x: replace(self._farms[x], plant=plant) for x, plant in changes.pop("farms").items()}
        others = [changes.pop(name) for name in ("direction_degree", "at", "further_forecasts")]
        return farms | with_forecasts(farms, changes, *others)

    def net(self, scenario: Scenario) -> Net:
        """Return a plain copy of the net that is set to a scenario."""
        controls, farms = scenario.controls, self.farms(scenario)
        net = with_edits(self._with_farm_at(controls.bus), self.elements(scenario.outage), controls.setpoints)
        for (element, column), values in scenario.time.values.items():
            net[element][column] = values
        for name, farm in farms.items():
            if farm is not self._farms[name]:
                farm.store(net)
        return net

    def run(self, scenario: Scenario, inputs: Inputs | None = None, **effort: Any) -> IntervalResult:
        """Return a scenario's interval power flow. `inputs` saves the work if the caller has them for its time."""
        inputs = self.inputs(scenario.time) if inputs is None else inputs
        changes, effort = self._farm_changes(scenario), {"within": self._setup.within, **effort}
        if self._converted(scenario.controls.bus):
            with suppress(ConvergenceError):
                return self.prepared(scenario).run(inputs, values=scenario.time.values, **changes, **effort)
        # The net as given, or the neighbour, may be too far away to start from. A separate call has the last word.
        return run_interval_pf(self.net(scenario), inputs, **effort, **self._setup.options)

    def problem(self, scenario: Scenario) -> Problem:
        """Return what `run` would prove."""
        setup, inputs, farms = self._setup, self.inputs(scenario.time), self.farms(scenario)
        if self._converted(scenario.controls.bus):
            with suppress(ConvergenceError):
                return problem_of(self.prepared(scenario), inputs, scenario.time.values, farms, setup.within)
        prepared = PreparedNetwork(at_nominal(self.net(scenario), inputs), **setup.options)
        return problem_of(prepared, inputs, {}, farms, setup.within)
