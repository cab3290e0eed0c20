"""The product of a sweep's axes, each scenario made only when it is needed."""

import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from affineflow import validation
from affineflow.errors import InputError, suggestion
from affineflow.grid.adapter import Cell, Net
from affineflow.grid.plants.placement import Placement, placements
from affineflow.plants import Plant
from affineflow.studies.demands import LOAD_COLUMNS
from affineflow.studies.scenarios import Controls, Moment, Scenario
from affineflow.studies.sweeps.profiles import LOAD_SCALE, SPEED, Timeline

Models = Plant | Iterable[Plant] | Mapping[str, Plant]

MAX_SCENARIOS = 10_000_000
# From the slowest to the fastest, so that neighbours are alike and a net is converted once for each bus.
AXES = ("bus", "coverage", "rated_mw", LOAD_SCALE, SPEED, "time")


def _models(level: float, given: Models, farms: Mapping[str, Placement]) -> dict[str, Plant]:
    """Return the plants of one coverage level under the names and at the sizes of the net's farms."""
    what = f"coverage[{level!r}]"
    pairs = (
        given.items()
        if isinstance(given, Mapping)
        else [(getattr(x, "name", x), x) for x in validation.listed(given, what)]
    )
    models = {}
    for name, plant in pairs:
        if not isinstance(plant, Plant):
            raise InputError(f"{what} must hold the farms as fitted for that level, not a {type(plant).__name__}")
        if name not in farms or plant.FORECAST != farms[name].plant.FORECAST:
            raise InputError(f"{what}: the net has no farm of that kind named {name!r}.{suggestion(name, farms)}")
        fitted = getattr(getattr(plant, "calibration", None), "coverage", None)
        if fitted is None or not math.isclose(fitted, level):
            raise InputError(f"{what}: {name!r} is calibrated to {fitted or 'no level'}. Fit it with coverage={level}.")
        models[name] = plant.renamed(name).scaled(farms[name].plant.rated_mw)
    return models


def _bands_at(timeline: Timeline, step: int, load_scale: float) -> dict[Cell, tuple[float, float]]:
    bands: dict[Cell, tuple[float, float]] = {}
    for element, (labels, low_mw, high_mw) in timeline.bands.items():
        scale = load_scale if element in LOAD_COLUMNS else 1.0
        ends = zip((low_mw[step] * scale).tolist(), (high_mw[step] * scale).tolist(), strict=True)
        bands |= {(element, label, "p_mw"): band for label, band in zip(labels, ends, strict=True)}
    return bands


class Scenarios:
    def __init__(self, net: Net, axes: Mapping[str, Any], farm: str | None, timeline: Timeline | None) -> None:
        farms, given = placements(net), {name: values for name, values in axes.items() if values is not None}
        self._timeline, self._wind = timeline, [name for name, x in farms.items() if x.plant.FORECAST == SPEED]
        if not isinstance(coverage := given.get("coverage", {}), Mapping):
            raise InputError("coverage must map each level to the farms fitted for it: {0.9: farm, 0.99: other}")
        self.models = {
            validation.share(x, "A coverage level"): _models(x, plants, farms) for x, plants in coverage.items()
        }
        read: dict[str, Callable[[Any], Any]] = {
            "bus": lambda value: validation.row_of(net, "bus", value),
            "coverage": float,
            "rated_mw": lambda value: validation.positive(value, "rated_mw"),
            LOAD_SCALE: lambda value: validation.number(value, LOAD_SCALE),
            SPEED: lambda value: validation.number(value, SPEED),
        }
        self.axes: dict[str, pd.Index[Any]] = {
            name: pd.Index([read[name](value) for value in validation.listed(given[name], name)])
            for name in AXES
            if name in given
        }
        if timeline is not None:
            self.axes["time"] = timeline.times
        self.shape = tuple(len(values) for values in self.axes.values())
        if (count := math.prod(self.shape)) > MAX_SCENARIOS:
            raise InputError(f"The sweep has {count} scenarios, and the limit is {MAX_SCENARIOS}")
        if SPEED in given and not self._wind:
            raise InputError(f"{SPEED} has no effect: the net has no wind farm. Add one with create_wind_farm.")
        if SPEED in given and timeline and timeline.forecasts.keys() & set(self._wind):
            raise InputError(f"Both {SPEED} and series give the wind farms' forecasts: leave one out")
        self.farm = self._varied_farm(farm, farms)
        levels = [*self.axes.get(LOAD_SCALE, ()), *(timeline.load_scale if timeline else ())]
        self.scales_loads = any(level != 1 for level in levels)
        changed = [*(timeline.values if timeline else ())]
        if self.scales_loads:
            changed += [(x, column) for x, columns in LOAD_COLUMNS.items() if len(net[x]) for column in columns]
        self._columns = {(element, column): net[element][column].to_numpy(float) for element, column in changed}

    def _varied_farm(self, farm: str | None, farms: Mapping[str, Placement]) -> str | None:
        if farm is not None and not (isinstance(farm, str) and farm in farms):
            raise InputError(f"farm must name one of the net's farms, {list(farms)}.{suggestion(farm, farms)}")
        if not self.axes.keys() & {"bus", "rated_mw"}:
            return None
        if farm is None and len(farms) != 1:
            raise InputError(f"rated_mw and bus vary one farm: name it with farm=. The net has {list(farms)}.")
        return farm or next(iter(farms))

    def content(self) -> list[Any]:
        """Return everything that the scenarios are made from."""
        return [self.axes, self.farm, self.models, self._timeline.content() if self._timeline else None]

    @property
    def forecast_farms(self) -> set[str]:
        """The farms whose forecasts the scenarios set."""
        return {*(self._wind if SPEED in self.axes else ()), *(self._timeline.forecasts if self._timeline else ())}

    def changes(self, element: str, row: int, column: str) -> bool:
        """Whether some scenario gives the cell in this row another value than the net's."""
        if (element, column) not in self._columns:
            return False
        if element in LOAD_COLUMNS and self.scales_loads:
            return True
        if self._timeline is None or (element, column) not in self._timeline.values:
            return False
        rows, profile = self._timeline.values[element, column]
        return bool((profile[:, rows == row] != self._columns[element, column][row]).any())

    def table(self) -> pd.DataFrame:
        index = pd.RangeIndex(len(self), name="scenario")
        positions = np.unravel_index(index, self.shape) if self.shape else ()
        return pd.DataFrame({x: self.axes[x][at] for x, at in zip(self.axes, positions, strict=True)}, index)

    def __len__(self) -> int:
        return math.prod(self.shape)

    def __getitem__(self, number: int) -> Scenario:
        position = dict(zip(self.axes, map(int, np.unravel_index(number, self.shape)), strict=True))
        chosen = {name: self.axes[name][at] for name, at in position.items()}
        forecasts = dict.fromkeys(self._wind, chosen[SPEED]) if SPEED in chosen else {}
        directions, further, scale = {}, {}, chosen.get(LOAD_SCALE, 1.0)
        values = {key: column.copy() for key, column in self._columns.items()}
        if timeline := self._timeline:
            step = position["time"]
            forecasts |= {name: float(column[step]) for name, column in timeline.forecasts.items()}
            directions = {name: float(x[step]) for name, x in timeline.directions.items() if not np.isnan(x[step])}
            for column, by_farm in timeline.further.items():
                further[column] = {name: float(x[step]) for name, x in by_farm.items()}
            scale *= timeline.load_scale[step]
            for key, (rows, profile) in timeline.values.items():
                values[key][rows] = profile[step]
        for key in values:
            values[key] *= scale if key[0] in LOAD_COLUMNS else 1.0
        bands = {} if timeline is None else _bands_at(timeline, position["time"], float(scale))
        time = Moment(chosen.get("time"), forecasts, directions, values, float(scale), further, bands=bands)
        controls = Controls(chosen.get("bus"), chosen.get("rated_mw"), chosen.get("coverage"))
        return Scenario(number, time, controls=controls)
