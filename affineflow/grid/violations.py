"""Ranges against limits."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from affineflow.arrays import Floats, Mask
from affineflow.errors import ConvergenceError, InputError
from affineflow.grid.adapter.cells import column_or
from affineflow.grid.adapter.pandapower_run import Net
from affineflow.grid.problem import End
from affineflow.grid.results.ranges import Ranges
from affineflow.grid.results.witness import Witnesses

Limit = float | Mapping[Any, float] | None

CHECKS: tuple[tuple[str, str, End], ...] = (
    ("bus", "vm_pu", "min"),
    ("bus", "vm_pu", "max"),
    ("line", "loading_percent", "max"),
    ("trafo", "loading_percent", "max"),
    ("trafo3w", "loading_percent", "max"),
)
TERMINALS = {"bus": (), "line": ("from", "to"), "trafo": ("hv", "lv"), "trafo3w": ("hv", "mv", "lv")}
COLUMNS = ["element", "index", "column", "end", "limit", "value", "low", "high", "status", "reached"]
# pandapower fills in these for a bus that was given no limits.
PLACEHOLDERS = {"min_vm_pu": 0.0, "max_vm_pu": 2.0}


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


def is_supplied(element: str, checked: Floats, range_of: Callable[[str], Sequence[Floats]], verified: bool) -> Mask:
    """Return which rows are supplied, given their nominal voltage or loading and a way to get other columns."""
    supplied = ~np.isnan(checked)
    # A branch without a rating, or with one dead terminal, is in use if a current can flow in it.
    for terminal in () if supplied.all() else TERMINALS[element]:
        value, _, high = range_of(f"i_{terminal}_ka")
        supplied |= (high if verified else value) > 0
    return np.asarray(supplied)


def violations(
    net: Net, ranges: Ranges, verified: bool, given: Mapping[str, Limit], witnesses: Witnesses | None
) -> pd.DataFrame:
    """Return a row for each limit that is not proven to hold. With `witnesses`, the possible ones are tried."""
    parts = []
    for element, column, end in CHECKS:
        if len(net[element]) == 0:
            continue
        value, low, high = ranges.column(element, column)
        limit, sign = limits_of(net, element, f"{end}_{column}", given[f"{end}_{column}"]), 1 if end == "max" else -1
        nearest, farthest = (low, high)[::sign]
        in_use = net[element]["in_service"].to_numpy(bool) & is_supplied(
            element, value, partial(ranges.column, element), verified
        )
        status = np.select(
            [
                ~in_use | (sign * limit == np.inf),
                np.isnan(limit) | np.isnan(value),
                np.full(len(value), not verified),
                sign * nearest > sign * limit,
                ~(sign * farthest <= sign * limit),
            ],
            ["", "no limit", "not verified", "certain", "possible"],
            "",
        ).astype(object)
        reached = np.full(len(value), np.nan)
        if witnesses and len(rows := np.flatnonzero(status == "possible")):
            for row, symbols, expected in zip(rows, *witnesses.search(element, column, end, rows), strict=True):
                try:
                    passes = sign * expected > sign * limit[row]
                    reached[row] = witnesses.value(symbols, element, column, int(row)) if passes else expected
                except ConvergenceError:
                    continue
            status[rows] = np.where(sign * reached[rows] > sign * limit[rows], "confirmed", "undecided")
        if (kept := status != "").any():
            cells = (array[kept] for array in (limit, value, low, high, status, reached))
            parts.append(
                pd.DataFrame(dict(zip(COLUMNS, [element, net[element].index[kept], column, end, *cells], strict=True)))
            )
    return pd.concat(parts, ignore_index=True) if parts else pd.DataFrame(columns=COLUMNS)
