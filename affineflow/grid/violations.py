"""Ranges against limits."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from affineflow.errors import ConvergenceError, InputError
from affineflow.grid.cells import column_or
from affineflow.grid.pandapower_run import Net
from affineflow.grid.problem import End
from affineflow.grid.ranges import Ranges
from affineflow.grid.witness import Witnesses
from affineflow.solver.numerics import Floats

Limit = float | Mapping[int, float] | None

CHECKS: tuple[tuple[str, str, End], ...] = (
    ("bus", "vm_pu", "min"),
    ("bus", "vm_pu", "max"),
    ("line", "loading_percent", "max"),
    ("trafo", "loading_percent", "max"),
    ("trafo3w", "loading_percent", "max"),
)
COLUMNS = ["element", "index", "column", "end", "limit", "value", "low", "high", "status", "reached"]
# pandapower fills in these for a bus that was given no limits.
PLACEHOLDERS = {"min_vm_pu": 0.0, "max_vm_pu": 2.0}


def _limits(net: Net, element: str, name: str, given: Any) -> Floats:
    table = net[element]
    own = column_or(table, name, np.nan)
    own[own == PLACEHOLDERS.get(name, 0.0)] = np.nan
    if given is None:
        return own
    if (
        element == "bus"
        and isinstance(given, Mapping)
        and (unknown := [bus for bus in given if bus not in table.index])
    ):
        raise InputError(f"{name}: the net has no bus {unknown}")
    try:
        if isinstance(given, Mapping | pd.Series):
            chosen = pd.Series(given, dtype=float).reindex(table.index).to_numpy()
            return np.where(np.isnan(chosen), own, chosen)
        return np.full(len(table), float(given))
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be a number, or a mapping from index to number: {error}") from error


def violations(
    net: Net, ranges: Ranges, verified: bool, given: Mapping[str, Limit], witnesses: Witnesses | None
) -> pd.DataFrame:
    """Return a row for each limit that is not proven to hold. With `witnesses`, the possible ones are tried."""
    parts = []
    for element, column, end in CHECKS:
        if len(net[element]) == 0:
            continue
        value, low, high = ranges.columns(element, [column])[0]
        limit, sign = _limits(net, element, f"{end}_{column}", given[f"{end}_{column}"]), 1 if end == "max" else -1
        nearest, farthest = (low, high)[::sign]
        in_use = net[element]["in_service"].to_numpy(bool)
        if element != "bus":
            in_use = in_use & ~np.isnan(
                ranges.columns(element, [f"i_{'from' if element == 'line' else 'hv'}_ka"])[0].value
            )
        status = np.select(
            [
                ~in_use | (np.isnan(value) & (element == "bus")),
                np.isnan(limit) | np.isnan(value),
                np.full(len(value), not verified),
                sign * nearest > sign * limit,
                sign * farthest > sign * limit,
            ],
            ["", "no limit", "not verified", "certain", "possible"],
            "",
        ).astype(object)
        reached = np.full(len(value), np.nan)
        if witnesses and len(rows := np.flatnonzero(status == "possible")):
            for row, symbols, expected in zip(rows, *witnesses.search(element, column, end, rows), strict=True):
                try:
                    passes = sign * expected > sign * limit[row]
                    reached[row] = witnesses.value(symbols, element, column, row) if passes else expected
                except ConvergenceError:
                    continue
            status[rows] = np.where(sign * reached[rows] > sign * limit[rows], "confirmed", "undecided")
        if (kept := status != "").any():
            cells = (array[kept] for array in (limit, value, low, high, status, reached))
            parts.append(
                pd.DataFrame(dict(zip(COLUMNS, [element, net[element].index[kept], column, end, *cells], strict=True)))
            )
    return pd.concat(parts, ignore_index=True) if parts else pd.DataFrame(columns=COLUMNS)
