"""Warnings for a net or an option that suggests more than the ranges cover."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
from pandapower.control import DiscreteTapControl

from affineflow.errors import ScopeWarning
from affineflow.grid.adapter import Net, column_or


def has_asymmetric_elements(net: Net) -> bool:
    return any(len(net[x].index) and net[x]["in_service"].any() for x in ("asymmetric_load", "asymmetric_sgen"))


def _can_move(net: Net, controller: Any) -> bool:
    if type(controller) is not DiscreteTapControl:
        return True  # it is refused by name later
    table = net[controller.element]
    table = table[table.index.isin(np.atleast_1d(controller.element_index))]
    # pandapower ignores the position of a tap changer that has neither a type nor a table.
    has_step = table["tap_changer_type"].notna().to_numpy() & (column_or(table, "tap_step_percent", 0.0) != 0)
    has_table = column_or(table, "tap_dependency_table", 0.0) != 0
    has_range = column_or(table, "tap_min", -np.inf) < column_or(table, "tap_max", np.inf)
    held_by_ext_grid = table[f"{controller.side}_bus"].isin(net.ext_grid["bus"][net.ext_grid["in_service"]])
    return bool(((has_step | has_table) & has_range & table["in_service"] & ~held_by_ext_grid).any())


def warn_of_scope(net: Net, options: Mapping[str, Any], stacklevel: int = 3) -> None:
    if has_asymmetric_elements(net):
        warnings.warn(
            "The net has asymmetric loads or sgens, and the ranges are those of a balanced power flow, which spreads "
            "them evenly over the phases. A single phase's voltage and current can lie outside these ranges.",
            ScopeWarning,
            stacklevel=stacklevel,
        )
    if options.get("run_control"):
        controllers = net.controller["object"][net.controller["in_service"].astype(bool)]
        if not any(_can_move(net, controller) for controller in controllers):
            warnings.warn(
                "run_control=True has no effect, since no controller can move a tap. That takes a DiscreteTapControl "
                "in service, on a transformer in service with a tap_changer_type, a tap_step_percent and a tap range.",
                ScopeWarning,
                stacklevel=stacklevel,
            )
