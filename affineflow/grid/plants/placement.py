"""A plant on an sgen, as stored in that sgen's row: two columns of JSON text, which survive saving and reindexing."""

import json
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import datetime
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import pandas as pd

from affineflow import validation
from affineflow.arithmetic import AffineForm
from affineflow.errors import InputError
from affineflow.grid.adapter import Net
from affineflow.grid.plants.reactive import Reactive
from affineflow.plants import Plant, plant_from_dict
from affineflow.storage import stamped, stored_version

PLANT_COLUMN, OPERATION_COLUMN = "affineflow_plant", "affineflow_operation"
FORMAT, VERSION = "operation", 2
# A stored plant's name starts within so many characters, after its format and its version.
HEADING_LENGTH = 100


@dataclass(frozen=True)
class Placement:
    sgen: int
    plant: Plant
    forecast: float
    direction_degree: float | None
    at: object
    reactive: Reactive
    further: Mapping[str, float] = field(default_factory=dict, hash=False)

    @cached_property
    def power(self) -> AffineForm:
        return self.plant.power(self.forecast, direction_degree=self.direction_degree, at=self.at)

    @property
    def p_mw(self) -> float:
        low, high = self.power.bounds or (-math.inf, math.inf)
        return min(max(self.power.center, low), high)

    @property
    def q_mvar(self) -> float | None:
        return self.reactive.q_mvar(self.p_mw, self.plant.rated_mw)

    def store(self, net: Net) -> None:
        operation = {
            "forecast": float(self.forecast),
            "direction_degree": None if self.direction_degree is None else float(self.direction_degree),
            "at": None if self.at is None else str(self.at),
            "at_is_time": isinstance(self.at, datetime | np.datetime64),
            "reactive": self.reactive.to_dict(),
            "p_mw": self.p_mw,
            "q_mvar": self.q_mvar,
        }
        # Version 1 is kept where it serves, so that a sweep's store still knows the net.
        if self.further:
            operation["further"] = dict(self.further)
        texts = self.plant._json, json.dumps(stamped(FORMAT, VERSION if self.further else 1, operation))
        for column, text in zip((PLANT_COLUMN, OPERATION_COLUMN), texts, strict=True):
            if column not in net.sgen or net.sgen[column].dtype != object:
                net.sgen[column] = net.sgen[column].astype(object) if column in net.sgen else None
            net.sgen.at[self.sgen, column] = text
        net.sgen.at[self.sgen, "p_mw"] = self.p_mw
        if self.q_mvar is not None:
            net.sgen.at[self.sgen, "q_mvar"] = self.q_mvar


def by_column(further: object) -> Mapping[str, Any]:
    if not isinstance(further, Mapping):
        raise InputError(
            f"further_forecasts must map columns, such as 'forecast_temperature_c', to values: {further!r}"
        )
    return further


def checked_further(plant: Plant, further: object) -> dict[str, float]:
    """Return a plant's further forecasts by column, without the gaps."""
    return {
        column: validation.number(value, f"{column} of {plant.name!r}", -math.inf)
        for column, value in by_column(further).items()
        if value is not None and not (isinstance(value, float | np.floating) and np.isnan(value))
    }


@lru_cache(maxsize=1024)
def _plant(text: str) -> Plant:
    return plant_from_dict(json.loads(text))


def _read(net: Net, sgen: int, check_edits: bool) -> Placement:
    try:
        operation = json.loads(net.sgen.at[sgen, OPERATION_COLUMN])
        stored_version(operation, FORMAT, VERSION)
        at = pd.Timestamp(operation["at"]) if operation["at_is_time"] else operation["at"]
        fields = operation["forecast"], operation["direction_degree"], at
        plant = _plant(net.sgen.at[sgen, PLANT_COLUMN])
        further = checked_further(plant, operation.get("further", {}))
        placement = Placement(sgen, plant, *fields, Reactive(**operation["reactive"]), further)
        written = {column: float(operation[column]) for column in ("p_mw", "q_mvar") if operation[column] is not None}
    except (ValueError, KeyError, TypeError) as error:
        raise InputError(f"The farm stored with sgen {sgen} cannot be read: {error}") from error
    for column, value in written.items() if check_edits else ():
        if not math.isclose(found := net.sgen.at[sgen, column], value, rel_tol=1e-9, abs_tol=1e-9):
            raise InputError(
                f"The {column} of farm {placement.plant.name!r} (sgen {sgen}) was changed from {value:g} to {found:g}. "
                "Use set_forecast to give it a new forecast, or the sgen's scaling to curtail it."
            )
    return placement


def farm_at(net: Net, sgen: int) -> str | None:
    """Return the name of the farm on an sgen, if it has one."""
    text = net.sgen.at[sgen, PLANT_COLUMN] if PLANT_COLUMN in net.sgen else None
    return _read(net, sgen, check_edits=False).plant.name if isinstance(text, str) and text else None


def sgen_of(net: Net, name: str) -> int | None:
    """Return the sgen of the farm with this name. It reads no other farm, so adding one stays quick among many."""
    if PLANT_COLUMN not in net.sgen:
        return None
    quoted, texts = json.dumps(name), net.sgen[PLANT_COLUMN].tolist()
    end = HEADING_LENGTH + len(quoted)
    rows = [row for row, text in enumerate(texts) if isinstance(text, str) and quoted in text[:end]]
    return next((sgen for sgen in net.sgen.index[rows].tolist() if farm_at(net, sgen) == name), None)


def placements(net: Net, *, check_edits: bool = True) -> dict[str, Placement]:
    """Return the net's farms by name."""
    found: dict[str, Placement] = {}
    for sgen, text in net.sgen[PLANT_COLUMN].items() if PLANT_COLUMN in net.sgen else ():
        if isinstance(text, str) and text:
            placement = _read(net, sgen, check_edits)
            if (name := placement.plant.name) in found:
                raise InputError(f"The name {name!r} is used by the farms at sgens {found[name].sgen} and {sgen}.")
            found[name] = placement
    return found
