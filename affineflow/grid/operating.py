"""The solution that runpp finds, at one set of tap positions."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from affineflow.arrays import Floats
from affineflow.errors import ConvergenceError, UnsupportedError
from affineflow.grid.adapter import pandapower_run
from affineflow.grid.adapter.cells import Cells
from affineflow.grid.adapter.model import NetworkModel
from affineflow.grid.adapter.pandapower_run import Net
from affineflow.grid.case import Case
from affineflow.grid.columns import quantity
from affineflow.grid.solution import Solution
from affineflow.solver.controls.passes import enclose_passes, solve_passes
from affineflow.solver.linalg.rounding import NoSolutionError, NotProvenError
from affineflow.solver.proof import newton
from affineflow.solver.proof.continuation import are_near, is_beyond_a_nose
from affineflow.solver.proof.expansion import State
from affineflow.solver.proof.newton import OperatingPoint, Start
from affineflow.solver.taylor.model import TaylorModel


def _disagreement(model: NetworkModel, solutions: Sequence[Solution]) -> str | None:
    """Describe a result of pandapower's that lies outside the solutions' ranges, if there is one."""
    share = 1e-5 + 1e3 * model.options["tolerance_mva"]
    powers = [(element, column) for element in ("gen", "ext_grid") for column in ("p_mw", "q_mvar")]
    for element, column in [("bus", "vm_pu"), *powers]:
        if len(model.net[element]) == 0:
            continue
        theirs, ours = model.solved(element, column), [quantity(x, element, column) for x in solutions]
        ends = np.array([[x.center, x.center] if solutions[0].state.is_point else x.bounds[:2] for x in ours])
        nearest = np.clip(theirs, ends[:, 0].min(axis=0), ends[:, 1].max(axis=0))
        tolerance = share * (np.abs(theirs) + (1.0 if element == "bus" else 10 * model.base_mva))
        for row in np.flatnonzero(np.abs(nearest - theirs) > tolerance):
            return (
                f"pandapower gives {column} = {theirs[row]:g} at {element} {model.net[element].index[row]}, "
                f"and affineflow's model of the net {nearest[row]:g}."
            )
    return None


def _checked_first_pass(model: NetworkModel, where: str) -> State:
    """Return runpp's solution before any reactive limit acts. Refuse a net that pandapower solves differently."""
    case = Case(model, TaylorModel.of(np.nan_to_num(model.cells.read(model.net))))
    try:
        outcome = solve_passes(case.dispatch, model.start)
    except NotProvenError as error:
        raise ConvergenceError(f"The power flow {where} cannot be solved precisely: {error}") from error
    disagreement = _disagreement(model, [Solution(case, outcome)])
    if disagreement and len(case.dispatch.limited):
        # Rounding decides in which pass a unit that sits right on a limit is fixed. An enclosure holds every way.
        try:
            outcomes = enclose_passes(case.dispatch, outcome.first_pass.start)
        except NotProvenError as error:
            raise ConvergenceError(f"The power flow {where} has no clear operating point: {error}.") from error
        disagreement = _disagreement(model, [Solution(case, x, x.link) for x in outcomes])
    if disagreement:
        raise UnsupportedError(f"{disagreement} The net uses something that is not supported, so no range is given.")
    if is_beyond_a_nose(outcome.first_pass.point):
        raise ConvergenceError(
            f"runpp ends {where} on the far side of the nose curve, which is no operating point. "
            "Give it a better start with init, init_vm_pu or init_va_degree."
        )
    return outcome.first_pass


class OperatingSolution:
    """A model, and the way to runpp's solution for other values of its cells.

    Newton's method starts from the last solution. Its result stands only if it is near an *anchor* that runpp
    itself has solved. Otherwise runpp solves these values too, and they become the anchor.
    """

    def __init__(self, working: Net, cells: Cells, options: Mapping[str, Any], where: str) -> None:
        self.model, self._options = NetworkModel(working, cells, options, where), options
        first_pass = _checked_first_pass(self.model, where)
        self._anchor, self._latest = first_pass.point, first_pass.start

    def start(self, case: Case) -> Start:
        """Return the first pass's solution at the centre of a case, or raise NoSolutionError."""
        vm_pu = self._anchor.vm_pu
        with suppress(NotProvenError):
            point = self._solved(case, self._latest)
            if are_near(self._anchor, point):
                return self._latest
            vm_pu = point.vm_pu
        self._latest = Start(self._anchor.unknowns)
        try:
            start = self._by_runpp(case, vm_pu)
        except ConvergenceError as error:
            raise NoSolutionError(str(error.__cause__ or error).rstrip(".")) from error
        self._anchor = self._solved(case, start)
        return self._latest

    def _solved(self, case: Case, start: Start) -> OperatingPoint:
        """Solve the first pass, and return its point without the voltage curves, whose slopes jump."""
        network, schedule = self.model.network, case.dispatch.first_schedule
        point, factors = newton.solve(network, schedule, start)
        self._latest = Start(point.unknowns, factors, schedule.balanced)
        return newton.carrying(network, schedule._replace(curves=()), point.unknowns) if schedule.curves else point

    def _by_runpp(self, case: Case, vm_pu: Floats) -> Start:
        """runpp follows no Q(U) curve, so such a farm gives what its curve has at the voltages `vm_pu`."""
        model, where = self.model, "at these injections"
        working = pandapower_run.working_copy(model.net)
        values = np.where(model.is_live_cell, case.unclipped.center, model.cells.read(working))
        for cell, curve in case.voltage_farms:
            q_mvar = np.interp(vm_pu[curve.bus], curve.vm_pu, curve.q_pu) * model.base_mva
            values[cell] = q_mvar / (model.cell_scaling[cell] or 1.0)
        model.cells.write(working, values)
        unknowns = _checked_first_pass(
            NetworkModel(working, model.cells, self._options, where), where
        ).point.unknowns.copy()
        # pandapower's angles wrap, and those of one model must stay in the same turn.
        angles, usual = unknowns[: model.buses], model.start.unknowns[: model.buses]
        angles += 2 * np.pi * np.round((usual - angles) / (2 * np.pi))
        return Start(unknowns)
