"""pandapower's result columns, each as a quantity of a solution."""

from collections.abc import Callable
from functools import partial

import numpy as np

from affineflow.arrays import Floats, Indices, Mask
from affineflow.errors import InputError, suggestion
from affineflow.grid.adapter import DEMANDS, NetworkModel, column_or
from affineflow.grid.adapter.pandapower_run import TAP_POS
from affineflow.grid.adapter.units import summing
from affineflow.grid.run.solution import Solution
from affineflow.grid.run.terminals import ENDS, SIDES, Terminal, terminals_of
from affineflow.solver import FROM, TO
from affineflow.solver.taylor import Clipped, Largest, Magnitude, Quantity, TaylorModel, combination, stacked

Column = Callable[[Solution], Quantity]
P, Q = 0, 1
POWERS = {P: "p_mw", Q: "q_mvar"}


def _rows(whole: TaylorModel, rows: Indices, scale: Floats | float = 1.0) -> TaylorModel:
    return whole[rows] * np.where(rows >= 0, scale, 0.0) if len(whole) else TaylorModel.of(np.zeros(len(rows)))


def _voltage(solution: Solution, nodes: Indices, is_angle: bool) -> Quantity:
    enclosure = solution.enclosure
    return solution.picked(enclosure.va, nodes, 180 / np.pi) if is_angle else solution.picked(enclosure.vm, nodes)


def _end_voltage(element: str, winding: int, end: int, is_angle: bool, solution: Solution) -> Quantity:
    return _voltage(solution, solution.model.branches(element, winding)[1][:, end], is_angle)


def _end_power(element: str, winding: int, end: int, part: int, solution: Solution) -> Quantity:
    model = solution.model
    return solution.picked(solution.enclosure.power(end)[part], model.branches(element, winding)[0], model.base_mva)


def _end_current(element: str, winding: int, end: int, solution: Solution) -> Quantity:
    model, (rows, _, base_kv) = solution.model, solution.model.branches(element, winding)
    return solution.picked(solution.enclosure.current(end), rows, model.base_mva / np.sqrt(3) / base_kv[:, end])


def _loss(element: str, part: int, solution: Solution) -> Quantity:
    model = solution.model
    if element != "trafo3w":
        return solution.picked(solution.enclosure.loss()[part], model.branches(element)[0], model.base_mva)
    # The terminals' sum is the windings' losses and whatever the star point's own shunt takes.
    losses, star = solution.enclosure.loss()[part].taylor_model(), model.branches(element)[1][:, TO]
    shunt = model.network.shunt[star].conj()
    parts = [_rows(losses, model.branches(element, winding)[0]) for winding in range(3)]
    parts.append(_rows(solution.enclosure.vm_squared, star, (shunt.real, shunt.imag)[part]))
    return solution.enclosure.smooth(combination([(model.base_mva, part) for part in parts]))


def _loading(element: str, solution: Solution) -> Quantity:
    """The largest over an element's sides of its current or its power, as a share of its rating."""
    return Largest(
        [_terminal_loading(element, terminal, solution) for terminal in terminals_of(solution.model, element)]
    )


def _terminal_loading(element: str, terminal: Terminal, solution: Solution) -> Quantity:
    enclosure, (rows, end, is_current, percent, shunts) = solution.enclosure, terminal
    if shunts is None:
        return solution.loading(element, rows, end, is_current, percent)
    p, q = (_rows(part.taylor_model(), rows) for part in enclosure.power(end))
    q += _rows(_element_power("shunt", Q, solution), shunts, 1 / solution.model.base_mva)
    magnitude = Magnitude(enclosure.smooth(p).taylor_model(), enclosure.smooth(q).taylor_model(), enclosure.condition)
    return solution.picked(magnitude, np.where(rows >= 0, np.arange(len(rows)), -1), percent)


def _branch_columns(element: str) -> dict[str, Column]:
    columns: dict[str, Column] = {}
    sides = SIDES[element]
    for side, place in sides.items():
        columns[f"p_{side}_mw"], columns[f"q_{side}_mvar"] = (partial(_end_power, element, *place, x) for x in (P, Q))
    columns["pl_mw"], columns["ql_mvar"] = partial(_loss, element, P), partial(_loss, element, Q)
    columns |= {f"i_{side}_ka": partial(_end_current, element, *place) for side, place in sides.items()}
    if element == "impedance":
        return columns
    if element == "line":
        columns["i_ka"] = lambda solution: Largest([_end_current("line", 0, end, solution) for end in (FROM, TO)])
    for side, place in sides.items():
        columns[f"vm_{side}_pu"] = partial(_end_voltage, element, *place, False)
        columns[f"va_{side}_degree"] = partial(_end_voltage, element, *place, True)
    columns |= _internal_voltage(element) if element == "trafo3w" else {}
    return columns | {"loading_percent": partial(_loading, element)}


def _internal_voltage(element: str) -> dict[str, Column]:
    return {
        "va_internal_degree": partial(_end_voltage, element, 0, TO, True),
        "vm_internal_pu": partial(_end_voltage, element, 0, TO, False),
    }


def _element_power(element: str, part: int, solution: Solution) -> TaylorModel:
    """Return an element's power in MW or Mvar, in its own sign."""
    model, enclosure, table = solution.model, solution.enclosure, solution.model.net[element]
    if element == "motor":
        return TaylorModel.of(np.nan_to_num(model.solved(element, POWERS[part])) * model.is_live(element))
    if element in ("gen", "ext_grid"):
        return _rows((solution.unit_p, solution.unit_q)[part], model.units.of[element], model.base_mva)
    nodes = np.where(model.is_live(element), model.nodes_of(element), -1)
    if element == "shunt":
        at_nominal = np.nan_to_num(model.solved(element, POWERS[part]) / model.solved(element, "vm_pu") ** 2)
        return _rows(solution.enclosure.vm_squared, nodes, at_nominal)
    columns = (DEMANDS[element].p_columns, DEMANDS[element].q_columns)[part]
    power, *other_phases = (solution.shown_cells[model.cells.block(element, column)] for column in columns)
    power = sum(other_phases, power)
    if element == "load" and model.options["voltage_depend_loads"]:
        current, impedance = (column_or(table, f"const_{kind}_{'pq'[part]}_percent", 0.0) / 100 for kind in "iz")
        factor = _rows(enclosure.vm.taylor_model(), nodes, current) + _rows(enclosure.vm_squared, nodes, impedance)
        return power * (factor + (1 - current - impedance))
    if element in ("ward", "xward"):
        power += _rows(solution.enclosure.vm_squared, nodes, column_or(table, ("pz_mw", "qz_mvar")[part], 0.0))
    if element == "xward":
        power += _rows(solution.enclosure.power(FROM)[part].taylor_model(), model.branches(element)[0], model.base_mva)
    return power


_BUS_SIGNS = {name: demand.sign for name, demand in DEMANDS.items()}
_BUS_SIGNS |= {"motor": 1.0, "shunt": 1.0, "gen": -1.0, "ext_grid": -1.0}


def _bus_power(part: int, solution: Solution) -> Quantity:
    net = solution.model.net
    present = [element for element in _BUS_SIGNS if len(net[element])]
    buses = net.bus.index.get_indexer(np.concatenate([net[element]["bus"].to_numpy() for element in present]))
    signs = np.concatenate([np.full(len(net[element]), _BUS_SIGNS[element]) for element in present])
    powers = stacked([_element_power(element, part, solution) for element in present])
    return solution.enclosure.smooth(powers.mapped(summing(buses, len(net.bus), signs)))


def _power_columns(element: str) -> dict[str, Column]:
    def column(part: int, solution: Solution) -> Quantity:
        if element == "gen" and part == Q:
            return solution.picked(solution.limited_unit_q, solution.model.units.of[element], solution.model.base_mva)
        return solution.enclosure.smooth(_element_power(element, part, solution))

    return {name: partial(column, part) for part, name in POWERS.items()}


def _own_voltage(element: str, is_angle: bool, solution: Solution) -> Quantity:
    return _voltage(solution, solution.model.nodes_of(element), is_angle)


def _unit_voltage(kind: str, is_angle: bool, solution: Solution) -> Quantity:
    units, unit = solution.model.units, solution.model.units.of[kind]
    return _voltage(solution, np.where(unit >= 0, units.controlled[units.position[unit]], -1), is_angle)


def _dcline_power(sides: tuple[str, ...], part: int, solution: Solution) -> Quantity:
    power, model = (solution.unit_p, solution.unit_q)[part], solution.model
    ends = [(-model.base_mva, _rows(power, model.units.of[f"dcline_{side}"])) for side in sides]
    return solution.enclosure.smooth(combination(ends))


def _switch_current(solution: Solution, is_loading: bool = False) -> Quantity:
    """A switch shows the current of its line, of its side of a transformer, or its own if it has an impedance."""
    model, switch = solution.model, solution.model.net.switch
    rows, base_kv = np.full((2, len(switch)), -1), np.ones((2, len(switch)))
    for kind, element in (("l", "line"), ("t", "trafo"), ("b", "switch")):
        mine = np.flatnonzero(model.switch_is_branch if kind == "b" else switch["et"].to_numpy() == kind)
        (branches, _, bases), switched = model.branches(element), switch["element"].iloc[mine]
        found = np.arange(len(mine)) if kind == "b" else model.net[element].index.get_indexer(switched)
        for end, side in enumerate(("hv_bus", "lv_bus")):
            shows = kind != "t" or model.net.trafo[side].to_numpy()[found] == switch["bus"].to_numpy()[mine]
            rows[end, mine], base_kv[end, mine] = np.where(shows, branches[found], -1), bases[found, end]
    scale = switch["closed"].to_numpy(bool) * (100 / column_or(switch, "in_ka", np.nan) if is_loading else 1.0)
    scales = scale * model.base_mva / np.sqrt(3) / base_kv
    return Largest([solution.picked(solution.enclosure.current(end), rows[end], scales[end]) for end in (FROM, TO)])


def _switch_power(end: int, part: int, solution: Solution) -> Quantity:
    model = solution.model
    rows = np.full(len(model.net.switch), -1)
    rows[model.switch_is_branch] = model.branches("switch")[0]
    return solution.picked(solution.enclosure.power(end)[part], rows, model.base_mva)


def _total_loss(part: int, solution: Solution) -> Quantity:
    model, losses = solution.model, solution.enclosure.loss()[part].taylor_model()
    rows = np.concatenate([model.branches(element)[0] for element in ("line", "trafo", "impedance", "switch")])
    weights = np.where(np.isin(np.arange(len(losses)), rows), model.base_mva, 0.0)
    total = losses.mapped(summing(np.zeros(len(losses), np.intp), 1, weights))
    if count := len(model.net.trafo3w):
        total += _loss("trafo3w", part, solution).taylor_model().mapped(summing(np.zeros(count, np.intp), 1))
    return solution.enclosure.smooth(total)


TABLES: dict[str, dict[str, Column]] = {
    "bus": {
        "vm_pu": partial(_own_voltage, "bus", False),
        "va_degree": partial(_own_voltage, "bus", True),
        **{name: partial(_bus_power, part) for part, name in POWERS.items()},
    },
    **{element: _branch_columns(element) for element in SIDES},
    "gen": {
        **_power_columns("gen"),
        "va_degree": partial(_unit_voltage, "gen", True),
        "vm_pu": partial(_unit_voltage, "gen", False),
    },
    **{element: _power_columns(element) for element in ("ext_grid", "load", "sgen", "storage", "motor")},
    **{element: _power_columns(element) for element in ("asymmetric_load", "asymmetric_sgen")},
    **{x: _power_columns(x) | {"vm_pu": partial(_own_voltage, x, False)} for x in ("shunt", "ward")},
    "xward": _power_columns("xward") | {"vm_pu": partial(_own_voltage, "xward", False)} | _internal_voltage("xward"),
    "dcline": {
        **{f"p_{side}_mw": partial(_dcline_power, (side,), P) for side in ENDS},
        **{f"q_{side}_mvar": partial(_dcline_power, (side,), Q) for side in ENDS},
        "pl_mw": partial(_dcline_power, tuple(ENDS), P),
        **{f"vm_{side}_pu": partial(_unit_voltage, f"dcline_{side}", False) for side in ENDS},
        **{f"va_{side}_degree": partial(_unit_voltage, f"dcline_{side}", True) for side in ENDS},
    },
    "switch": {
        "i_ka": _switch_current,
        "loading_percent": partial(_switch_current, is_loading=True),
        **{f"p_{side}_mw": partial(_switch_power, end, P) for side, (_, end) in ENDS.items()},
        **{f"q_{side}_mvar": partial(_switch_power, end, Q) for side, (_, end) in ENDS.items()},
    },
    "losses": {name: partial(_total_loss, part) for part, name in POWERS.items()},
}


def _tap_position(element: str, solution: Solution) -> Quantity:
    positions = column_or(solution.model.net[element], TAP_POS, 0.0)
    return Clipped(solution.enclosure.smooth(TaylorModel.of(positions)), positions, positions)


# pandapower keeps a tap's position in the element's own table, so it is no column of res_trafo, and comes on request.
ALL_TABLES = TABLES | {x: TABLES[x] | {TAP_POS: partial(_tap_position, x)} for x in ("trafo", "trafo3w")}


def check_columns(element: str, *columns: str) -> None:
    if not isinstance(element, str) or element not in TABLES:
        raise InputError(f"There are no results for {element!r}.{suggestion(element, TABLES)}")
    for column in (x for x in columns if not isinstance(x, str) or x not in ALL_TABLES[element]):
        raise InputError(f"res_{element} has no column {column!r}.{suggestion(column, ALL_TABLES[element])}")


def has_dead_terminal(model: NetworkModel, element: str, column: str) -> Mask:
    """Return the buses and branches at which pandapower shows no such voltage, current or loading after an outage."""
    if element == "bus" and column in ("vm_pu", "va_degree"):
        return model.nodes_of("bus") < 0
    by_current = element == "line" or model.options["trafo_loading"] == "current"
    needs_all_sides = column == "i_ka" or (column == "loading_percent" and by_current)
    is_dead = np.zeros(len(model.net[element]), bool)
    for side, (winding, end) in SIDES.get(element, {}).items():
        if needs_all_sides or column in (f"vm_{side}_pu", f"va_{side}_degree", f"i_{side}_ka"):
            is_dead |= model.branches(element, winding)[1][:, end] < 0
    if column in _internal_voltage(element):
        is_dead |= model.branches(element)[1][:, TO] < 0
    return is_dead


def quantity(solution: Solution, element: str, column: str) -> Quantity:
    with np.errstate(divide="ignore", invalid="ignore"):
        return ALL_TABLES[element][column](solution)
