"""A contingency, and the elements that an outage trips."""

import unicodedata
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import pandas as pd

from affineflow import validation
from affineflow.errors import InputError
from affineflow.grid.adapter import Net, Outage
from affineflow.grid.plants.farms import voltage_gens
from affineflow.grid.plants.placement import Placement

INTACT = ("none", -1)
#: The kinds that an N-1 takes by default, and those that it takes on request.
ELEMENTS = ("line", "trafo", "trafo3w", "gen")
OTHER_ELEMENTS = ("impedance", "ext_grid", "sgen", "shunt", "dcline", "bus")
#: Each kind of branch: the columns of its buses, and the `et` of the switches there.
BRANCHES = {
    "line": (("from_bus", "to_bus"), "l"),
    "trafo": (("hv_bus", "lv_bus"), "t"),
    "trafo3w": (("hv_bus", "mv_bus", "lv_bus"), "t3"),
    "impedance": (("from_bus", "to_bus"), None),
    "dcline": (("from_bus", "to_bus"), None),
}
BREAKER = "CB"


def checked_element(element: Any) -> str:
    validation.choice(element, "An outage's kind", ELEMENTS + OTHER_ELEMENTS)
    return str(element)


def as_read(name: str) -> str:
    """Return a name without the differences that a reader cannot see, such as a no-break space."""
    return " ".join(unicodedata.normalize("NFKC", name).split())


@dataclass(frozen=True, init=False)
class Contingency:
    """Elements that are lost together, such as a double circuit, or a busbar with all that is attached to it.

    Args:
        name: What the results call it.
        elements: Pairs such as ("line", 3) or ("bus", 7). Text in place of an index is the element's name. Each
            mention of a line or trafo with `parallel` above 1 takes one more of its circuits.
    """

    name: str
    elements: tuple[tuple[str, Any], ...]

    def __init__(self, name: str, elements: Iterable[tuple[str, int | str]]) -> None:
        if not isinstance(name, str) or not name.strip():
            raise InputError(f"A contingency's name must be text that is not empty, not {name!r}")
        pairs = list(elements) if isinstance(elements, Iterable) and not isinstance(elements, str) else []
        if not pairs or not all(isinstance(pair, tuple | list) and len(pair) == 2 for pair in pairs):
            raise InputError(f"The contingency {name!r} needs a list of pairs such as [('line', 3)], not {elements!r}")
        for element, key in pairs:
            if not (isinstance(key, str) or pd.api.types.is_integer(key)):
                raise InputError(f"The contingency {name!r} needs an index or a name for its {element}, not {key!r}")
        checked = tuple((checked_element(x), key if isinstance(key, str) else int(key)) for x, key in pairs)
        object.__setattr__(self, "name", name)
        object.__setattr__(self, "elements", checked)


#: One element, the intact net, or a contingency whose elements are given by index.
Event = Outage | Contingency


def open_ends(net: Net) -> set[tuple[str, int, int]]:
    """Return the `et`, the element and the bus of each open switch."""
    opened = net.switch[~net.switch["closed"].to_numpy(bool)]
    return set(zip(opened["et"].tolist(), opened["element"].tolist(), opened["bus"].tolist(), strict=True))


def parallel_circuits(net: Net) -> dict[Outage, int]:
    """Return the number of circuits of each line and trafo that has more than one."""
    columns = {element: net[element]["parallel"] for element in ("line", "trafo")}
    return {(x, index): int(count) for x, column in columns.items() for index, count in column[column > 1].items()}


class Trips:
    """What each outage of a net takes out of service."""

    def __init__(self, net: Net, farms: Mapping[str, Placement]) -> None:
        self._net, self._farm_of = net, {("sgen", farm.sgen): name for name, farm in farms.items()}
        self._known: dict[Event, list[Outage]] = {INTACT: []}

    @cached_property
    def circuits(self) -> dict[Outage, int]:
        return parallel_circuits(self._net)

    @cached_property
    def _couplers(self) -> dict[int, list[tuple[int, int, bool]]]:
        """For each bus: its closed bus-bus switches, the bus behind each, and whether it is a breaker."""
        switch, couplers = self._net.switch, defaultdict(list)
        closed = switch[(switch["et"] == "b") & switch["closed"].astype(bool)]
        live = set(self._net.bus.index[self._net.bus["in_service"].astype(bool)].tolist())
        kinds = closed["type"].tolist() if "type" in closed else [None] * len(closed)
        columns = closed.index.tolist(), closed["bus"].tolist(), closed["element"].tolist(), kinds
        for index, one, other, kind in zip(*columns, strict=True):
            for near, far in ((one, other), (other, one)) if one in live and other in live else ():
                couplers[near].append((index, far, str(kind).strip().upper() == BREAKER))
        return couplers

    @cached_property
    def _attached(self) -> dict[int, list[Outage]]:
        """For each bus: the branches and the slacks that keep it alive. All else there goes dead with it."""
        net, opened, attached = self._net, open_ends(self._net), defaultdict(list)
        for element, (columns, switch_kind) in (BRANCHES | {"ext_grid": (("bus",), None)}).items():
            table = net[element][net[element]["in_service"].astype(bool)]
            for column in columns:
                for index, bus in table[column].items():
                    if (switch_kind, index, bus) not in opened:
                        attached[bus].append((element, index))
        for index, bus in net.gen["bus"][net.gen["slack"].astype(bool) & net.gen["in_service"].astype(bool)].items():
            attached[bus].append(("gen", index))
        return attached

    def faulted(self, bus: int) -> list[int]:
        """Return the bus, and those that a fault there reaches: only a breaker can part two fused buses."""
        buses = [bus]
        for near in buses:
            for _, far, is_breaker in self._couplers.get(near, ()):
                if not is_breaker and far not in buses:
                    buses.append(far)
        return buses

    def elements(self, event: Event) -> list[Outage]:
        """Return what goes out, as `Runner.elements` describes it."""
        if event not in self._known:
            self._known[event] = self._tripped(event.elements if isinstance(event, Contingency) else [event])
        return self._known[event]

    def _tripped(self, named: Iterable[Outage]) -> list[Outage]:
        counts: Counter[Outage] = Counter()
        for outage in named:
            if outage[0] == "bus":
                buses = self.faulted(outage[1])
                for bus in buses:
                    counts.update({x: self.circuits.get(x, 1) for x in self._attached.get(bus, ())})
                    counts.update(("switch", x) for x, far, _ in self._couplers.get(bus, ()) if far not in buses)
            else:
                counts[outage] += 1
            # A farm's sgen takes the gens with it through which it holds its voltage.
            if outage in self._farm_of:
                counts.update(("gen", gen) for gen in voltage_gens(self._net, self._farm_of[outage]))
        return [outage for outage, count in counts.items() for _ in range(min(count, self.circuits.get(outage, 1)))]
