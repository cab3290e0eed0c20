"""Noise symbols in a planner's words, by the inputs that they move."""

import re
from collections import Counter, defaultdict
from collections.abc import Mapping
from functools import cached_property
from typing import NamedTuple

import numpy as np

from affineflow.arithmetic import AffineForm, label_of
from affineflow.grid.adapter import Cell, Inputs, Net
from affineflow.grid.plants.placement import placements
from affineflow.grid.results.result import NONLINEAR
from affineflow.grid.run.inputs import farm_and_cause, nominal_value
from affineflow.plants import Plant, PvPlant, WindFarm
from affineflow.report.elements import Names, kind_of
from affineflow.report.headers import quantity_of
from affineflow.wording import counted, joined

WIND, SOLAR, GENERATION, LOAD = "wind power", "solar power", "generation", "load"
_CAUSES = {
    "forecast": "forecast error",
    "weather": "shared weather",
    "wake": "wakes",
    "residual": "other errors",
    "load": "loads",
    "sgen": "existing generation",
    NONLINEAR: "curvature",
}
_POWERS = {"load": LOAD, "asymmetric_load": LOAD, "storage": "storage charging", "ward": LOAD, "xward": LOAD}
_MOST_PLACES = 3
# An input that moves by less than this share of its size stands still.
_LEAST_CHANGE = 1e-9


class Source(NamedTuple):
    """What some symbols move, such as "wind power", and where, such as "at north"."""

    quantity: str
    place: str
    is_power: bool

    def __str__(self) -> str:
        return f"{self.quantity} {self.place}".strip()

    def moved(self, up: bool, everywhere: bool) -> str:
        place = self.place if everywhere else f"{self.place}, in places" if self.place else "in places"
        if self.is_power:
            return f"{'more' if up else 'less'} {self.quantity} than forecast {place}".strip()
        return f"a {'higher' if up else 'lower'} {self.quantity} than assumed {place}".strip()


class Driver(NamedTuple):
    """One source's move at a point, in words, with its symbols and its share of the first-order effect there."""

    phrase: str
    symbols: list[str]
    share: float


def is_active_power(cell: Cell) -> bool:
    return cell[2].endswith("_mw")


def power_of(plant: Plant) -> str:
    return WIND if isinstance(plant, WindFarm) else SOLAR if isinstance(plant, PvPlant) else "output"


class CauseWords:
    def __init__(self, net: Net, names: Names, inputs: Inputs) -> None:
        self._names, self._farms = names, placements(net, check_edits=False)
        self._farm_at = {farm.sgen: name for name, farm in self._farms.items()}
        self._forms = {cell: form for cell, form in inputs.items() if isinstance(form, AffineForm)}
        self._group_sizes = Counter(farm.plant.weather_group for farm in self._farms.values())
        self._types = net.sgen["type"].to_dict() if "type" in net.sgen else {}

    def quantity(self, cell: Cell) -> str:
        element, index, column = cell
        if not is_active_power(cell):
            return "voltage setpoint" if column == "vm_pu" else f"{kind_of(element)} {quantity_of(column)}"
        if element != "sgen":
            return _POWERS.get(element, GENERATION)
        if index in self._farm_at:
            return power_of(self._farms[self._farm_at[index]].plant)
        if not isinstance(kind := self._types.get(index), str) or kind.lower() in ("", "wye", "delta"):
            return GENERATION
        words = set(re.findall("[a-z]+", kind.lower()))
        return WIND if words & {"wind", "wp"} else SOLAR if words & {"pv", "solar"} else f"{GENERATION} of type {kind}"

    @cached_property
    def _cells(self) -> dict[str, list[Cell]]:
        """What each symbol moves in the first place: active powers, which a reactive power or a rating may follow."""
        moved = defaultdict(list)
        for cell, form in self._forms.items():
            for symbol in form.coefficients:
                moved[symbol].append(cell)
        return {symbol: list(filter(is_active_power, cells)) or cells for symbol, cells in moved.items()}

    @cached_property
    def sources(self) -> dict[str, Source]:
        """Many symbols of one kind count as one source, unless they are farms'."""
        counts = Counter(self.quantity(x[0]) for x in self._cells.values() if len(self._farms_of(x)) < len(x))
        found = {symbol: self._source(symbol, cells, counts) for symbol, cells in self._cells.items()}
        placed = {source.quantity for source in found.values() if source.place}
        # Without a place, a source would seem to include those of its kind that have one.
        return {
            symbol: x._replace(place="at the other units") if x.quantity in placed and not x.place else x
            for symbol, x in found.items()
        }

    def _source(self, symbol: str, cells: list[Cell], counts: Mapping[str, int]) -> Source:
        quantities, is_power = list(dict.fromkeys(map(self.quantity, cells))), is_active_power(cells[0])
        generates = is_power and all(cell[0].endswith("gen") for cell in cells)
        quantity = GENERATION if generates and len(quantities) > 1 else " or ".join(quantities)
        farms, (group, cause), place = self._farms_of(cells), farm_and_cause(symbol), ""
        is_a_type = cells[0][0] == "sgen" and group == self._types.get(cells[0][1])
        if len(farms) == len(cells):
            place = self._place_of(farms)
        elif counts[quantity] <= _MOST_PLACES and not (is_a_type and counts[quantity] == 1):
            if len(cells) == 1:
                place = f"at {self._names.full(*cells[0][:2])}"
            elif counts[quantity] > 1 or (cause in ("load", "sgen") and group not in ("all", cause)):
                place = f"in the group {group}"
        return Source(quantity, place, is_power)

    def _farms_of(self, cells: list[Cell]) -> list[str]:
        return [self._farm_at[index] for element, index, _ in cells if element == "sgen" and index in self._farm_at]

    def _place_of(self, farms: list[str]) -> str:
        """The many farms of one weather group count as one source."""
        groups = {self._farms[name].plant.weather_group for name in farms}
        if len(groups) == 1 and (group := groups.pop()) and self._group_sizes[group] > _MOST_PLACES:
            return f"in the group {group}"
        return f"at {joined(farms) if len(farms) <= _MOST_PLACES else counted(len(farms), 'farm')}"

    @cached_property
    def _by_label(self) -> dict[str, str]:
        """A label that is one of many for its source keeps its element, or else its own name."""
        counts, named = Counter(self.sources.values()), {}
        for symbol, source in self.sources.items():
            cells, label = self._cells[symbol], label_of(symbol)
            which = f"at {self._names.full(*cells[0][:2])}" if len(cells) == 1 else f"({farm_and_cause(label)[0]})"
            named[label] = str(source) if counts[source] == 1 else f"{source.quantity} {which}"
            if len(cells) == 1 and cells[0][0] == source.quantity:  # not "load at load 3"
                named[label] = self._names.full(*cells[0][:2])
        return named

    def name(self, label: str) -> str:
        """Return a symbol's label or a cause in words, such as "forecast error at north"."""
        farm, cause = farm_and_cause(label)
        if label == cause and label in (*_CAUSES, "terrain", "temperature"):
            return _CAUSES.get(cause, cause)
        if label != cause and cause == "weather":
            return f"weather of the group {farm}"
        if label != cause and farm in self._farms:
            return f"{_CAUSES.get(cause, cause)} at {farm}"
        return self._by_label.get(label, f"{_CAUSES[cause]} ({farm})" if cause in ("load", "sgen") else label)

    def in_words(self, sentence: str) -> str:
        """Return a sentence that lists labels, with each in words."""
        of_farms = (label_of(x) for farm in self._farms.values() for x in farm.power.coefficients)
        found = sorted({x for x in (*self._by_label, *of_farms) if "." in x and x in sentence}, key=len, reverse=True)
        labels = f"({'|'.join(map(re.escape, found))})(?:@[^=]*(?= =))?"
        return re.sub(labels, lambda x: self.name(x[1]), sentence) if found else sentence

    def drivers(self, point: Mapping[str, float], slopes: Mapping[str, float]) -> list[Driver]:
        """Return how each source has moved at a point, the strongest first. Directions are those of the inputs."""
        changes = {cell: _change(form, point) for cell, form in self._forms.items()}
        members = defaultdict(list)
        for symbol, source in self.sources.items():
            members[source].append(symbol)
        found = []
        for source, symbols in members.items():
            effects = np.array([abs(slopes.get(x, 0.0) * point.get(x, 0.0)) for x in symbols])
            directions = np.sign([sum(changes[cell] for cell in self._cells[x]) for x in symbols])
            if direction := np.sign(effects @ directions):
                everywhere = all(direction * changes[cell] >= 0 for x in symbols for cell in self._cells[x])
                found.append(Driver(source.moved(direction > 0, everywhere), symbols, float(effects.sum())))
        total = sum(driver.share for driver in found)
        return sorted((x._replace(share=x.share / total) for x in found), key=lambda driver: -driver.share)


def _change(form: AffineForm, point: Mapping[str, float]) -> float:
    low, high = form.interval
    value = min(max(form.evaluate({symbol: point.get(symbol, 0.0) for symbol in form.coefficients}), low), high)
    change = value - nominal_value(form)
    return change if abs(change) > _LEAST_CHANGE * max(abs(low), abs(high)) else 0.0
