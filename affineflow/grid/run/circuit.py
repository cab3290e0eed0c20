"""A net with its controllers: solving it at a point, and enclosing it over a box, at every tap position it takes."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from affineflow import solver
from affineflow.arrays import Floats, Indices
from affineflow.errors import ConvergenceError
from affineflow.grid.adapter import Cell, Cells, Net, Outage
from affineflow.grid.adapter.taps import Positions, TapControl
from affineflow.grid.checks.tables import check_values
from affineflow.grid.plants.placement import Placement
from affineflow.grid.run.case import Case
from affineflow.grid.run.operating import OperatingSolution
from affineflow.grid.run.solution import Solution
from affineflow.grid.taps.walk import AtPositions, TapWalk
from affineflow.solver import Enclosure, NoSolutionError, NotProvenError
from affineflow.solver.taylor import TaylorModel

# One enclosure for each tap position on the controllers' way. These tie a later solution to the operating one.
ByPositions = Mapping[Positions, Enclosure]

MAX_CONTROL_ROUNDS = 30  # pandapower's own limit, per level
AT_THE_CENTRE = "at the centre of the inputs"


class Circuit:
    def __init__(self, control: TapControl, initial: OperatingSolution) -> None:
        self.model, self.options, self._control = initial.model, initial.options, control
        self._operating = {control.initial: initial}
        self._watched: dict[Positions, Indices] = {}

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

    def with_cells(self, cells: Cells) -> "Circuit":
        return Circuit(self._control, self.at(self._control.initial).with_cells(cells))

    def at(self, positions: Positions) -> OperatingSolution:
        if positions not in self._operating:
            initial, taps = self._operating[self._control.initial], self._control.cells(positions)
            try:
                self._operating[positions] = initial.with_changes((), taps, {}, f"at tap positions {positions}")
            except ConvergenceError as error:
                raise NotProvenError(str(error)) from error
        return self._operating[positions]

    def _watched_nodes(self, positions: Positions) -> Indices:
        if positions not in self._watched:
            buses = np.array([tap.bus for tap in self._control.taps], np.intp)
            self._watched[positions] = self.at(positions).model.nodes(buses)
        return self._watched[positions]

    @property
    def controlled(self) -> list[tuple[str, int]]:
        """The transformers whose taps a controller may move."""
        return [(tap.element, tap.row) for tap in self._control.taps]

    @property
    def initial(self) -> Positions:
        return self._control.initial

    def next_step(self, level: int, positions: Positions, vm_pu: Floats) -> tuple[int, Positions] | None:
        """Return the first level from this one on that steps at these voltages, and where to. None means at rest."""
        for acting in range(level, len(self._control.levels)):
            nodes = self._watched_nodes(positions)
            moved = self._control.move(acting, positions, np.where(nodes >= 0, vm_pu[nodes], np.nan))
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

    def enclose(self, enclose_at: Callable[[Positions], list[Enclosure]]) -> tuple[list[AtPositions], ByPositions]:
        """Follow the controllers through a box. Return enclosures of which one holds at each point, and the way."""
        way: dict[Positions, Enclosure] = {}

        def with_nodes(positions: Positions) -> tuple[list[Enclosure], Indices]:
            enclosures = enclose_at(positions)
            way[positions] = enclosures[0].fresh()
            return enclosures, self._watched_nodes(positions)

        if not self._control.taps:
            return [AtPositions((), enclosure, None) for enclosure in with_nodes(())[0]], way
        return TapWalk(self._control, with_nodes).ends(), way
