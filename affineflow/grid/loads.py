"""Making many loads uncertain in one call."""

from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import pandas as pd
from pandas.api.types import is_list_like

from affineflow import validation
from affineflow.arithmetic import AffineForm
from affineflow.errors import InputError, suggestion
from affineflow.grid.adapter import COLUMNS, Cell, Net, check_net


def groups_of(net: Net, element: str, by: str | Mapping[int, Hashable], rows: list[Any]) -> dict[int, str]:
    """Return the name of each row's group."""
    table, prefix = net[element], by if isinstance(by, str) else "group"
    alone = element.removeprefix("asymmetric_")
    groups: dict[int, Any]
    if isinstance(by, Mapping | pd.Series):
        groups = {row: by.get(row) for row in rows}
    elif by == alone:
        groups = {row: f"{element} {row}" for row in rows}
    elif by == "all":
        groups = dict.fromkeys(rows, "all")
    elif str(by) in table:
        groups = dict(table.loc[rows, by].items())
    elif str(by) in net.bus:
        groups = dict(zip(rows, net.bus.loc[table.loc[rows, "bus"], by], strict=True))
    else:
        hint = suggestion(by, [alone, "all", *table.columns, *net.bus.columns])
        raise InputError(f"by={by!r} is not {alone!r}, 'all' or a column of the {element} or bus table.{hint}")
    if lacking := [row for row, group in groups.items() if pd.isna(group) is True]:
        raise InputError(f"{element.replace('_', ' ').capitalize()}s {lacking[:10]} have no {prefix}")
    return {
        row: group if isinstance(group, str) else f"{prefix} {group}".removesuffix(".0")
        for row, group in groups.items()
    }


def _forms(net: Net, element: str, share: float, groups: Mapping[int, str]) -> dict[Cell, AffineForm]:
    forms = {}
    for column in COLUMNS[element]:
        for load, value in net[element].loc[list(groups), column].items():
            value = validation.number(value, f"The {column} of {element} {load}", -float("inf"))
            symbol = f"{groups[load].replace('@', ' at ')}.load"
            if value:
                forms[element, load, column] = AffineForm(value, {symbol: share * value})
    return forms


def uncertain_loads(
    net: Net, share: float, *, by: str | Mapping[int, Hashable] = "load", loads: Iterable[int] | None = None
) -> dict[Cell, AffineForm]:
    """Return inputs that move loads by ± `share` of their value, each at its own power factor.

    Loads of one group move together, with the symbol `<group>.load`. Asymmetric loads move too, all phases together.
    Where `by` is a mapping, or a column that only the load table has, each of those moves alone.

    Args:
        net: A pandapower net.
        share: From 0 to 1, such as 0.1 for ±10 %.
        by: "load" (each alone), "all", a column of the load or bus table such as "zone", or a group for each index.
        loads: The rows of the load table that move. None moves all, and the asymmetric loads.
    """
    check_net(net)
    share = validation.number(share, "The loads' share, such as 0.1 for ±10 %,", 0, 1)
    chosen: list[Any] = net.load.index.tolist() if loads is None else list(loads) if is_list_like(loads) else [loads]
    if unknown := [load for load in chosen if load not in net.load.index]:
        raise InputError(f"The net has no load {unknown}")
    asymmetric = net.asymmetric_load.index.tolist() if loads is None else []
    inputs: dict[Cell, AffineForm] = {}
    if chosen or not asymmetric:
        inputs |= _forms(net, "load", share, groups_of(net, "load", by, chosen))
    if asymmetric:
        is_shared = isinstance(by, str) and (by not in net.load or by in net.asymmetric_load or by in net.bus)
        groups = groups_of(net, "asymmetric_load", by if is_shared else "load", asymmetric)
        inputs |= _forms(net, "asymmetric_load", share, groups)
    return inputs
