"""The solution that runpp finds for a model, and the way to it for other values and after changes."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from affineflow import solver
from affineflow.arrays import Floats
from affineflow.errors import ConvergenceError, UnsupportedError
from affineflow.grid.adapter import Cell, Cells, Net, NetworkModel, Outage, pandapower_run, with_edits, working_copy
from affineflow.grid.run.case import Case
from affineflow.grid.run.columns import quantity
from affineflow.grid.run.solution import Solution
from affineflow.solver import Anchor, Enclosure, NoSolutionError, NotProvenError, Start
from affineflow.solver.taylor import TaylorModel

# Test: the share by which our results may differ from runpp's, plus this many times its tolerance_mva.
AGREEMENT_SHARE, AGREEMENT_TOLERANCES = 1e-5, 1e3


def _own_case(model: NetworkModel) -> Case:
    return Case(model, TaylorModel.of(np.nan_to_num(model.own_values)))


def _disagreement(case: Case, enclosures: Sequence[Enclosure], are_proven: bool) -> str | None:
    """Describe a result of pandapower's that lies outside the enclosures, if there is one."""
    model, solutions = case.model, [Solution(case, enclosure) for enclosure in enclosures]
    share = AGREEMENT_SHARE + AGREEMENT_TOLERANCES * model.options["tolerance_mva"]
    powers = [(element, column) for element in ("gen", "ext_grid") for column in ("p_mw", "q_mvar")]
    for element, column in [("bus", "vm_pu"), *powers]:
        if len(model.net[element]) == 0:
            continue
        theirs, ours = model.solved(element, column), [quantity(x, element, column) for x in solutions]
        ends = np.array([x.bounds[:2] if are_proven else [x.center, x.center] for x in ours])
        nearest = np.clip(theirs, ends[:, 0].min(axis=0), ends[:, 1].max(axis=0))
        tolerance = share * (np.abs(theirs) + (1.0 if element == "bus" else 10 * model.base_mva))
        for row in np.flatnonzero(np.abs(nearest - theirs) > tolerance):
            return (
                f"pandapower gives {column} = {theirs[row]:g} at {element} {model.net[element].index[row]}, "
                f"and affineflow's model of the net {nearest[row]:g}."
            )
    return None


def _checked_anchor(model: NetworkModel, where: str) -> Anchor:
    """Return runpp's solution before any reactive limit acts. Refuse a net that pandapower solves differently."""
    case = _own_case(model)
    try:
        solved = solver.solve(case.dispatch, Start.at(model.solved_vm_pu, model.solved_va_rad))
    except NotProvenError as error:
        raise ConvergenceError(f"The power flow {where} cannot be solved precisely: {error}") from error
    disagreement = _disagreement(case, [solved], are_proven=False)
    if disagreement and len(case.dispatch.limited):
        # Rounding decides in which pass a unit that sits right on a limit is fixed. An enclosure holds every way.
        try:
            disagreement = _disagreement(case, solver.enclose(case.dispatch, solved, np.zeros(0)), are_proven=True)
        except NotProvenError as error:
            raise ConvergenceError(f"The power flow {where} has no clear operating point: {error}.") from error
    if disagreement:
        raise UnsupportedError(f"{disagreement} The net uses something that is not supported, so no range is given.")
    if (anchor := Anchor.of(solved)).is_beyond_a_nose:
        raise ConvergenceError(
            f"runpp ends {where} on the far side of the nose curve, which is no operating point. "
            "Give it a better start with init, init_vm_pu or init_va_degree."
        )
    return anchor


@dataclass
class OperatingSolution:
    """A model and its anchor. A solution that Newton's method reaches from there stands if it is near the anchor.

    Otherwise runpp solves the new values or the changed net, and that becomes the anchor.
    """

    model: NetworkModel
    anchor: Anchor
    options: Mapping[str, Any]

    @classmethod
    def of(cls, working: Net, cells: Cells, options: Mapping[str, Any], where: str) -> "OperatingSolution":
        """Solve a net in place with its controllers at rest, convert it, and check the model against runpp."""
        pandapower_run.run(working, {**options, "run_control": False}, where)
        model = NetworkModel(working, cells)
        return cls(model, _checked_anchor(model, where), options)

    def with_cells(self, cells: Cells) -> "OperatingSolution":
        return replace(self, model=NetworkModel(self.model.net, cells))

    def with_changes(
        self, outages: Sequence[Outage], taps: Mapping[Cell, float], setpoints: Mapping[Cell, float], where: str
    ) -> "OperatingSolution":
        model = self.model.with_changes(outages, taps, setpoints)
        if model and (anchor := self.anchor.after_change(_own_case(model).dispatch, model.buses_in(self.model))):
            return OperatingSolution(model, anchor, self.options)
        working = working_copy(with_edits(self.model.net, outages, {**taps, **setpoints}))
        return OperatingSolution.of(working, self.model.cells, self.options, where)

    def start(self, case: Case) -> Start:
        """Return the first pass's solution at the centre of a case, or raise NoSolutionError."""
        reached = self.anchor
        with suppress(NotProvenError):
            reached = Anchor.at(case.dispatch, self.anchor.start)
            if self.anchor.is_near(reached):
                self.anchor = self.anchor._replace(start=reached.start)
                return reached.start
        try:
            self.anchor = Anchor.at(case.dispatch, self._by_runpp(case, reached.vm_pu))
        except ConvergenceError as error:
            raise NoSolutionError(str(error.__cause__ or error).rstrip(".")) from error
        return self.anchor.start

    def _by_runpp(self, case: Case, reached_vm_pu: Floats) -> Start:
        """runpp follows no Q(U) curve, so such a farm gives what its curve has at the voltages that were reached."""
        model, working = self.model, working_copy(self.model.net)
        values = np.where(model.is_live_cell, case.unclipped.center, model.cells.read(working))
        for cell, curve in case.voltage_farms:
            q_mvar = np.interp(reached_vm_pu[curve.bus], curve.vm_pu, curve.q_pu) * model.base_mva
            values[cell] = q_mvar / (model.cell_scaling[cell] or 1.0)
        model.cells.write(working, values)
        anew = OperatingSolution.of(working, model.cells, self.options, "at these injections")
        # A new conversion may number the buses differently, but not the branches.
        ours, theirs = (np.r_[x.network.from_bus, x.network.to_bus] for x in (model, anew.model))
        vm_pu, va_rad = model.solved_vm_pu.copy(), model.solved_va_rad.copy()
        vm_pu[ours], va_rad[ours] = anew.anchor.vm_pu[theirs], anew.anchor.va_rad[theirs]
        # pandapower's angles wrap, and those of one model must stay in the same turn.
        return Start.at(vm_pu, va_rad + 2 * np.pi * np.round((model.solved_va_rad - va_rad) / (2 * np.pi)))
