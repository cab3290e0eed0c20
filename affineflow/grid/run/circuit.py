"""A net with its controllers: solving it at a point, and enclosing it over a box, at every tap position it takes."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import networkx as nx
import numpy as np

from affineflow import solver
from affineflow.arrays import Floats
from affineflow.errors import ConvergenceError
from affineflow.grid.adapter import Cell, Cells, Net, Outage
from affineflow.grid.adapter.taps import Positions, TapControl
from affineflow.grid.checks.tables import check_values
from affineflow.grid.plants.placement import Placement
from affineflow.grid.run.case import Case
from affineflow.grid.run.operating import OperatingSolution
from affineflow.grid.run.solution import Solution
from affineflow.solver import Enclosure, NoSolutionError, NotProvenError
from affineflow.solver.taylor import TaylorModel

# One enclosure for each tap position on the controllers' way. These tie a later solution to the operating one.
ByPositions = Mapping[Positions, Enclosure]

MAX_CONTROL_ROUNDS = 30  # pandapower's own limit, per level
MAX_TAP_STATES = 200
AT_THE_CENTRE = "at the centre of the inputs"


class Circuit:
    def __init__(self, control: TapControl, initial: OperatingSolution) -> None:
        self.model, self.options, self._control = initial.model, initial.options, control
        self._operating = {control.initial: initial}

    @classmethod
    def of(cls, working: Net, cells: Cells, options: Mapping[str, Any]) -> "Circuit":
        check_values(working, options)
        control = TapControl(working, bool(options.get("run_control")))
        return cls(control, OperatingSolution.of(working, cells, options, AT_THE_CENTRE))

    def with_changes(self, outages: Sequence[Outage], setpoints: Mapping[Cell, float]) -> "Circuit | None":
        """Return None if the controllers' first step went by stored results, which the conversion has replaced."""
        if self._control.uses_stored_results:
            return None
        initial = self.at(self._control.initial).with_changes(outages, {}, setpoints, AT_THE_CENTRE)
        # An outage can stop a controller, or start one whose bus an ext_grid held, so they are read again.
        return Circuit(TapControl(initial.model.net, bool(self.options.get("run_control"))), initial)

    def at(self, positions: Positions) -> OperatingSolution:
        if positions not in self._operating:
            initial, taps = self._operating[self._control.initial], self._control.cells(positions)
            try:
                self._operating[positions] = initial.with_changes((), taps, {}, f"at tap positions {positions}")
            except ConvergenceError as error:
                raise NotProvenError(str(error)) from error
        return self._operating[positions]

    def _moves(self, level: int, positions: Positions, low_pu: Floats, high_pu: Floats) -> list[Positions]:
        nodes = self.at(positions).model.nodes(np.array([tap.bus for tap in self._control.taps], np.intp))
        return self._control.moves(level, positions, *np.where(nodes >= 0, [low_pu[nodes], high_pu[nodes]], np.nan))

    @property
    def initial(self) -> Positions:
        return self._control.initial

    def next_step(self, level: int, positions: Positions, vm_pu: Floats) -> tuple[int, Positions] | None:
        """Return the first level from this one on that steps at these voltages, and where to. None means at rest."""
        for acting in range(level, len(self._control.levels)):
            (moved,) = self._moves(acting, positions, vm_pu, vm_pu)
            if moved != positions:
                return acting, moved
        return None

    def solve(
        self, cells: TaylorModel, farms: Sequence[Placement], nearby: ByPositions
    ) -> tuple[Solution, ByPositions]:
        """Return the solution at the cells' centres with its first derivatives, and those on the way to it."""
        positions, level, rounds, found = self._control.initial, 0, 0, dict(nearby)
        while rounds <= MAX_CONTROL_ROUNDS:
            case = Case(self.at(positions).model, cells, farms)
            start = found[positions].start if positions in found else self.at(positions).start(case)
            found[positions] = solved = solver.solve(case.dispatch, start)
            if (step := self.next_step(level, positions, solved.central_vm_pu)) is None:
                return Solution(case, solved), found
            rounds = rounds + 1 if step[0] == level else 1
            level, positions = step
        raise NoSolutionError("the tap controllers do not come to rest")

    def enclose(self, enclose_at: Callable[[Positions], list[Solution]]) -> tuple[list[Solution], ByPositions]:
        """Follow the controllers through a box. Return solutions of which one holds at each point, and the way."""
        solutions: dict[Positions, list[Solution]] = {}
        last_level, steps, pending = len(self._control.levels), nx.DiGraph(), [(0, self._control.initial)]
        steps.add_node(pending[0])
        while pending:
            level, positions = step = pending.pop()
            if positions not in solutions:
                if len(solutions) == MAX_TAP_STATES:
                    raise NotProvenError("the tap controllers may take too many positions")
                solutions[positions] = enclose_at(positions)
            for solution in solutions[positions] if level < last_level else ():
                low, high, _, _ = solution.enclosure.vm.bounds
                for moved in self._moves(level, positions, low, high):
                    following = (level + 1 if moved == positions else level), moved
                    if following not in steps:
                        pending.append(following)
                    steps.add_edge(step, following)
        # Positions between which the controllers may hunt count as well as those at which they may rest.
        at_rest = {positions for level, positions in steps if level == last_level}
        if not at_rest:
            raise NoSolutionError("the tap controllers do not come to rest")
        hunting = {step[1] for loop in nx.strongly_connected_components(steps) if len(loop) > 1 for step in loop}
        way = {positions: found[0].enclosure.fresh() for positions, found in solutions.items()}
        return [solution for positions in sorted(at_rest | hunting) for solution in solutions[positions]], way
