"""A net's voltage and loading limits, its own or given, as one vector."""

from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from affineflow.arrays import Floats, Indices
from affineflow.errors import InputError
from affineflow.grid.adapter import Net, column_or, working_copy
from affineflow.grid.run.sub_box import End
from affineflow.wording import counted

Limit = float | Mapping[Any, float] | None

CHECKS: tuple[tuple[str, str, End], ...] = (
    ("bus", "vm_pu", "min"),
    ("bus", "vm_pu", "max"),
    ("line", "loading_percent", "max"),
    ("trafo", "loading_percent", "max"),
    ("trafo3w", "loading_percent", "max"),
)
#: What makes a voltage and a loading comparable: 1 % of nominal voltage counts as 10 % of a rating.
EXCESS_UNITS = {"vm_pu": 0.1, "loading_percent": 100.0}
# pandapower fills in these for a bus that was given no limits.
PLACEHOLDERS = {"min_vm_pu": 0.0, "max_vm_pu": 2.0}


def by_name(min_vm_pu: Limit, max_vm_pu: Limit, max_loading_percent: Limit) -> dict[str, Limit]:
    return {"min_vm_pu": min_vm_pu, "max_vm_pu": max_vm_pu, "max_loading_percent": max_loading_percent}


def own_limits(net: Net, element: str, name: str, column: str | None = None) -> Floats:
    """Return the net's limit `name` per row of a table, NaN where it has none. `column` holds it if not `name`."""
    try:
        limits = column_or(net[element], column or name, np.nan)
    except (TypeError, ValueError) as error:
        raise InputError(f"The column {column or name} of the {element} table must hold numbers: {error}") from error
    limits[limits == PLACEHOLDERS.get(name, 0.0)] = np.nan
    return limits


def with_given(net: Net, element: str, limits: Floats, name: str, given: Any) -> Floats:
    """Return a table's limits, with those replaced that the argument `name` gives."""
    if given is None:
        return limits
    indices, is_bus = net[element].index, element == "bus"
    keys = "bus" if is_bus else "(element, index), such as ('line', 3),"
    try:
        if isinstance(given, Mapping | pd.Series):
            chosen = {("bus", key) if is_bus else key: float(limit) for key, limit in given.items()}
        else:
            chosen = dict.fromkeys(((element, index) for index in indices), float(given))
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be a number, or map {keys} to a number: {error}") from error
    known = {(x, index) for x, _, _ in CHECKS if (x == "bus") == is_bus for index in net[x].index.tolist()}
    if unknown := [key[1] if is_bus else key for key in chosen if key not in known]:  # type: ignore[index]
        raise InputError(f"{name} maps {keys} to a number, and the net has no {'bus ' * is_bus}{unknown[:10]}")
    if np.isnan(list(chosen.values())).any():
        raise InputError(f"{name} must be a number, not nan")
    if is_bus and any(PLACEHOLDERS["max_vm_pu"] < limit < np.inf for limit in chosen.values()):
        raise InputError(f"{name} is in per unit, such as 1.05, and must not be above {PLACEHOLDERS['max_vm_pu']:g}")
    return np.array([chosen.get((element, index), own) for index, own in zip(indices, limits, strict=True)], float)


def limits_of(net: Net, element: str, name: str, given: Any) -> Floats:
    """Return a limit per row of a table: the given one, else the net's own, else NaN."""
    return with_given(net, element, own_limits(net, element, name), name, given)


class Check(NamedTuple):
    """One end of one element's range."""

    element: str
    label: int
    column: str
    end: End

    def __str__(self) -> str:
        return f"{self.end}_{self.column} of {self.element} {self.label}"


def tally(checks: Iterable[Check]) -> str:
    """Return such as "max_vm_pu at 3 elements"."""
    kinds = Counter(f"{check.end}_{check.column}" for check in checks)
    return ", ".join(f"{kind} at {counted(count, 'element')}" for kind, count in kinds.items())


class Limits:
    """A limit for each check: NaN where there is none, and infinite where it is waived.

    Lower limits and the values held against them are negated, so that a value passes its limit if it is greater.
    """

    def __init__(self, net: Net, given: Mapping[str, Limit] | None = None, *, may_cross: bool = False) -> None:
        given = given or {}
        self.kinds = [kind for kind in CHECKS if len(net[kind[0]])]
        self.checks = [Check(x, i, column, end) for x, column, end in self.kinds for i in net[x].index.tolist()]
        self.sign = np.array([1.0 if check.end == "max" else -1.0 for check in self.checks])
        parts = [limits_of(net, x, f"{end}_{column}", given.get(f"{end}_{column}")) for x, column, end in self.kinds]
        if not may_cross and len(crossed := net.bus.index[parts[0] > parts[1]]):
            raise InputError(f"min_vm_pu is above max_vm_pu at the buses {crossed[:10].tolist()}")
        self.limit: Floats = self.sign * np.concatenate(parts)
        self.unit = np.array([EXCESS_UNITS[check.column] for check in self.checks])
        in_service = np.concatenate([net[x]["in_service"].to_numpy(bool) for x, _, _ in self.kinds])
        self.waived = np.flatnonzero(in_service & (self.limit == np.inf))
        self.checked = np.flatnonzero(in_service & (self.limit < np.inf))

    def written_to(self, net: Net) -> Net:
        """Return a copy of the net with these limits as its own."""
        limited, ends = working_copy(net), np.cumsum([len(net[element]) for element, _, _ in self.kinds])
        for (element, column, end), limits in zip(self.kinds, np.split(self.sign * self.limit, ends[:-1]), strict=True):
            if not np.isnan(limits).all():
                limited[element][f"{end}_{column}"] = limits
        return limited

    def solved(self, net: Net) -> Floats:
        """Return the values in a net that `runpp` has solved."""
        parts = [net[f"res_{x}"][column].reindex(net[x].index).to_numpy(float) for x, column, _ in self.kinds]
        return np.asarray(self.sign * np.concatenate(parts))

    def excess_percent(self, values: Floats) -> Floats:
        """Return how far each value is past its limit, in per cent of `unit`. It is NaN where nothing is checked."""
        is_checked = np.isfinite(self.limit) & (values != -np.inf)
        return np.asarray(100 * (values - np.where(is_checked, self.limit, np.nan)) / self.unit)

    def passed(self, values: Floats) -> Indices:
        """Return the checks whose limit the values pass, the worst first."""
        rows = np.flatnonzero(values > self.limit)
        return rows[np.argsort(np.round((self.limit[rows] - values[rows]) / self.unit[rows], 9), kind="stable")]
