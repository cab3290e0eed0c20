"""Making many loads uncertain in one call."""

from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import pandas as pd
from pandas.api.types import is_list_like

from affineflow.arithmetic import AffineForm
from affineflow.errors import InputError, suggestion
from affineflow.grid.cells import Cell
from affineflow.grid.pandapower_run import Net, check_net
from affineflow.plants import checks


def _groups(net: Net, by: str | Mapping[int, Hashable], loads: list[Any]) -> dict[int, Any]:
    if isinstance(by, Mapping | pd.Series):
        return {load: by.get(load) for load in loads}
    if by in ("load", "all"):
        return {load: load if by == "load" else "all" for load in loads}
    if str(by) in net.load:
        return dict(net.load.loc[loads, by].items())
    if str(by) in net.bus:
        return dict(zip(loads, net.bus.loc[net.load.loc[loads, "bus"], by], strict=True))
    known = ["load", "all", *net.load.columns, *net.bus.columns]
    raise InputError(f"by={by!r} is not 'load', 'all' or a column of the load or bus table.{suggestion(by, known)}")


def uncertain_loads(
    net: Net, share: float, *, by: str | Mapping[int, Hashable] = "load", loads: Iterable[int] | None = None
) -> dict[Cell, AffineForm]:
    """Return inputs that move loads by ± `share` of their value, each at its own power factor.

    Loads of one group move together. `by` is "load" (each alone), "all", a column of the load or bus table
    such as "zone", or a mapping from load index to group. The symbols are named `<group>.load`.
    """
    check_net(net)
    share = checks.number(share, "The loads' share, such as 0.1 for ±10 %,", 0, 1)
    chosen: list[Any] = net.load.index.tolist() if loads is None else list(loads) if is_list_like(loads) else [loads]
    if unknown := [load for load in chosen if load not in net.load.index]:
        raise InputError(f"The net has no load {unknown}")
    groups = _groups(net, by, chosen)
    if lacking := [load for load, group in groups.items() if pd.isna(group) is True]:
        raise InputError(f"Loads {lacking[:10]} have no {by if isinstance(by, str) else 'group'}")
    prefix = by if isinstance(by, str) else "group"
    inputs = {}
    for column in ("p_mw", "q_mvar"):
        for load, value in net.load.loc[chosen, column].items():
            group = groups[load]
            name = group if isinstance(group, str) else f"{prefix} {group}".removesuffix(".0")
            value = checks.number(value, f"The {column} of load {load}", -float("inf"))
            if value:
                inputs["load", load, column] = AffineForm(value, {f"{name.replace('@', ' at ')}.load": share * value})
    return inputs
