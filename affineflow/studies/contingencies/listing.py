"""The outages that a study is asked for, checked against its net."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from affineflow.errors import InputError, suggestion
from affineflow.grid.adapter import Net, Outage
from affineflow.studies.outages import INTACT, Contingency, Event, as_read, checked_element

#: The `element` of a contingency's rows. Their `index` counts the contingencies.
CONTINGENCY = "contingency"


class Catalogue:
    """A net's elements by index and by name. Each table is read once, as pandas is slow cell by cell."""

    def __init__(self, net: Net) -> None:
        self._net = net
        self._in_service: dict[str, dict[int, bool]] = {}
        self._names: dict[str, dict[int, str]] = {}
        self._named: dict[str, dict[str, list[int]]] = {}

    def in_service(self, element: Any) -> dict[int, bool]:
        if not isinstance(element, str) or element not in self._in_service:
            table = self._net[checked_element(element)]
            states = table["in_service"].to_numpy(bool).tolist()
            self._in_service[element] = dict(zip(table.index.tolist(), states, strict=True))
        return self._in_service[element]

    def names(self, element: str) -> dict[int, str]:
        """Return each element's name as text, empty if it has none."""
        if element not in self._names:
            table = self._net[element]
            names = table["name"].to_numpy(object, na_value="") if "name" in table else [""] * len(table)
            self._names[element] = dict(zip(table.index.tolist(), map(str, names), strict=True))
        return self._names[element]

    def _index_of(self, element: str, name: str) -> int:
        if element not in self._named:
            self._named[element] = {}
            for index, own in self.names(element).items():
                self._named[element].setdefault(as_read(own), []).append(index)
        found = self._named[element].get(as_read(name), []) if name.strip() else []
        if not found:
            raise InputError(f"The net has no {element} named {name!r}.{suggestion(name, self._named[element])}")
        if len(found) > 1:
            raise InputError(f"The name {name!r} belongs to {element} {found[:10]}: give the index instead")
        return found[0]

    def found(self, element: Any, key: Any) -> Outage:
        """Return the element with this index, or with this name."""
        known = self.in_service(element)
        if isinstance(key, str):
            return element, self._index_of(element, key)
        if not pd.api.types.is_integer(key) or key not in known:
            raise InputError(f"The net has no {element} {key!r}")
        return element, int(key)

    def checked(self, outage: Any) -> Event:
        """Return an outage by its indices. A standing list's contingency may name what is out of service today."""
        if isinstance(outage, Contingency):
            try:
                return Contingency(outage.name, [self.found(*pair) for pair in outage.elements])
            except InputError as error:
                raise InputError(f"The contingency {outage.name!r}: {error}") from None
        if not isinstance(outage, tuple | list) or len(outage) != 2:
            raise InputError(
                f"An outage is a kind such as 'line', a pair such as ('line', 3), or a Contingency, not {outage!r}"
            )
        element, index = self.found(*outage)
        if not self.in_service(element)[index]:
            raise InputError(f"{element} {index} is out of service already")
        return element, index

    def headings(self, events: Iterable[Event]) -> list[tuple[str, int, str]]:
        """Return the `element`, `index` and `name` under which the tables list each outage."""
        headings, contingencies = [], 0
        for event in events:
            if isinstance(event, Contingency):
                headings.append((CONTINGENCY, contingencies, event.name))
                contingencies += 1
            else:
                headings.append((*event, "" if event == INTACT else self.names(event[0])[event[1]]))
        return headings


def _indices(catalogue: Catalogue, element: Any, given: Any) -> list[Any]:
    """pandapower's `nminus1_cases` has them under "index", and skips those that are out of service."""
    if not isinstance(given, Mapping):
        return list(np.ravel(given).tolist())
    if list(given) != ["index"]:
        raise InputError(f"outages[{element!r}] must be a list of indices, or hold one under 'index', not {given!r}")
    return [index for index in np.ravel(given["index"]).tolist() if catalogue.in_service(element).get(index, True)]


def listed_outages(net: Net, given: Any) -> list[Event]:
    """Return the intact net, and then each outage once."""
    catalogue = Catalogue(net)
    if isinstance(given, str | Contingency):
        given = [given]
    elif isinstance(given, Mapping):
        given = [(element, index) for element, own in given.items() for index in _indices(catalogue, element, own)]
    elif not isinstance(given, Iterable):
        raise InputError(f"outages must be a list such as ['line', ('trafo', 0)], not {given!r}")
    found: list[Event] = []
    for item in given:
        if isinstance(item, str):
            found += [(item, index) for index, is_live in catalogue.in_service(item).items() if is_live]
        else:
            found.append(catalogue.checked(item))
    if not found:
        raise InputError("outages names no element that is in service")
    named: dict[str, Contingency] = {}
    for event in found:
        if isinstance(event, Contingency) and named.setdefault(event.name, event) != event:
            raise InputError(f"Two different contingencies have the name {event.name!r}")
    return [INTACT, *dict.fromkeys(found)]
