"""What a remedy may change: farms' curtailment and reactive power, and voltage setpoints."""

import math
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from affineflow import validation
from affineflow.arrays import Floats
from affineflow.errors import InputError, suggestion
from affineflow.grid.adapter import Cell, Inputs, Net
from affineflow.grid.plants.placement import Placement, placements

Between = tuple[float, float]

# Against 1 MW of curtailment, so that output is given up only when the other controls are spent.
COST_PER_MVAR, COST_PER_PU = 1e-3, 1e-2


class Control(NamedTuple):
    """The cells `column` of `elements`, which move together from `start`. `cost` is that of a change by 1."""

    elements: tuple[tuple[str, int], ...]
    column: str
    start: float
    low: float
    high: float
    cost: float
    farm: Placement | None = None


def _between(given: Any, what: str, least: float, greatest: float) -> Between:
    if not isinstance(given, tuple | list) or len(given) != 2:
        raise InputError(f"{what} must be a pair (lowest, highest), not {given!r}")
    low, high = (validation.number(value, what, least, greatest) for value in given)
    if low > high:
        raise InputError(f"{what} must be a pair (lowest, highest), not {given!r}")
    return low, high


def _farm(name: Any, farms: Mapping[str, Placement], what: str) -> Placement:
    if not isinstance(name, str) or name not in farms:
        raise InputError(f"{what}: the net has no farm named {name!r}.{suggestion(name, farms)}")
    return farms[name]


def _setpoint(net: Net, unit: Any, between: Any, inputs: Inputs, scale_mw: float) -> Control:
    if not (isinstance(unit, tuple) and len(unit) == 2 and unit[0] in ("gen", "ext_grid")):
        raise InputError(f"A key of vm_pu must be ('gen', index) or ('ext_grid', index), not {unit!r}")
    if unit[1] not in net[unit[0]].index:
        raise InputError(f"vm_pu: the net has no {unit[0]} {unit[1]!r}")
    # pandapower wants one setpoint for all units at a bus.
    bus, start = net[unit[0]].at[unit[1], "bus"], float(net[unit[0]].at[unit[1], "vm_pu"])
    units = tuple((x, index) for x in ("ext_grid", "gen") for index in net[x].index[net[x]["bus"] == bus].tolist())
    if any((*other, "vm_pu") in inputs for other in units):
        raise InputError(f"vm_pu: the setpoint of {unit[0]} {unit[1]} is an input, so a remedy cannot set it")
    return Control(units, "vm_pu", start, *_between(between, f"vm_pu[{unit!r}]", 0.5, 1.5), COST_PER_PU * scale_mw)


def controls_of(
    net: Net,
    inputs: Inputs,
    curtail: bool | Iterable[str],
    q_mvar: Mapping[str, Between] | None,
    vm_pu: Mapping[tuple[str, int], Between] | None,
) -> list[Control]:
    if not (isinstance(q_mvar, Mapping | None) and isinstance(vm_pu, Mapping | None)):
        raise InputError("q_mvar maps farms' names, and vm_pu maps units such as ('gen', 0), to (lowest, highest)")
    farms, controls = placements(net), []
    if isinstance(curtail, bool):
        curtail = farms if curtail else ()
    for name in dict.fromkeys([curtail] if isinstance(curtail, str) else curtail):
        farm = _farm(name, farms, "curtail")
        scaling, cost = float(net.sgen.at[farm.sgen, "scaling"]), max(farm.p_mw, 1e-3 * farm.plant.rated_mw)
        controls.append(Control((("sgen", farm.sgen),), "scaling", scaling, 0.0, scaling, cost, farm))
    for name, between in (q_mvar or {}).items():
        farm = _farm(name, farms, "q_mvar")
        if ways := farm.reactive.to_dict():
            raise InputError(f"q_mvar: the farm {name!r} sets its reactive power by {next(iter(ways))}")
        start = float(net.sgen.at[farm.sgen, "q_mvar"] * net.sgen.at[farm.sgen, "scaling"])
        low, high = _between(between, f"q_mvar[{name!r}]", -math.inf, math.inf)
        controls.append(Control((("sgen", farm.sgen),), "q_mvar", start, low, high, COST_PER_MVAR, farm))
    scale_mw = sum(farm.plant.rated_mw for farm in farms.values()) or 1.0
    setpoints = [_setpoint(net, unit, between, inputs, scale_mw) for unit, between in (vm_pu or {}).items()]
    shared: dict[Any, Control] = {}
    for control in setpoints:
        other = shared.get(control.elements, control)
        shared[control.elements] = control._replace(low=max(control.low, other.low), high=min(control.high, other.high))
        if shared[control.elements].low > shared[control.elements].high:
            raise InputError(f"vm_pu: {list(control.elements)} share a bus, and their ranges have nothing in common")
    if not controls and not shared:
        raise InputError("A remedy needs something to change: a farm to curtail, q_mvar or vm_pu")
    return [*controls, *shared.values()]


def setpoints_of(net: Net, controls: list[Control], settings: Floats) -> dict[Cell, float]:
    """Return the cells that the controls set. Curtailment comes first, as an sgen's scaling also acts on its q_mvar."""
    setpoints: dict[Cell, float] = {}
    for control, setting in zip(controls, np.asarray(settings).tolist(), strict=True):
        for element, index in control.elements:
            scaling = 1.0
            if control.column == "q_mvar":
                scaling = setpoints.get((element, index, "scaling"), net.sgen.at[index, "scaling"])
            setpoints[element, index, control.column] = setting / scaling if scaling else 0.0
    return setpoints
