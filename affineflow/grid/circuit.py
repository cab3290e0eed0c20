"""A net with its controllers: solving it at a point, and enclosing it over a box, at every tap position it takes."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import networkx as nx
import numpy as np

from affineflow.arrays import Floats
from affineflow.errors import ConvergenceError
from affineflow.grid.adapter import pandapower_run
from affineflow.grid.adapter.cells import Cells
from affineflow.grid.adapter.pandapower_run import Net
from affineflow.grid.adapter.taps import Positions, TapControl
from affineflow.grid.case import Case
from affineflow.grid.checks.tables import check_values
from affineflow.grid.operating import OperatingSolution
from affineflow.grid.plants.placement import Placement
from affineflow.grid.solution import Solution
from affineflow.solver.controls.passes import Outcome, enclose_passes, solve_passes
from affineflow.solver.linalg.rounding import NoSolutionError, NotProvenError
from affineflow.solver.proof.continuation import OtherSolutionError, check_holds, seems_to_hold, start_at
from affineflow.solver.proof.expansion import State, enclose, tangent
from affineflow.solver.taylor.model import TaylorModel
from affineflow.solver.taylor.quadratics import SideCondition

# The first pass at each tap position, which is what ties a solution to runpp's.
FirstPasses = dict[Positions, State]

MAX_CONTROL_ROUNDS = 30  # pandapower's own limit, per level
MAX_TAP_STATES = 200
AT_THE_CENTRE = "at the centre of the inputs"


class Contact(NamedTuple):
    """A point that a box shares with a neighbour on the operating solution, in the local coordinates of both."""

    cells: Callable[[], TaylorModel]
    in_box: Floats
    in_neighbour: Floats
    neighbour: FirstPasses


class Circuit:
    def __init__(self, working: Net, cells: Cells, options: Mapping[str, Any]) -> None:
        self.cells, self.options = cells, options
        check_values(working, options)
        self.control = TapControl(working, bool(options.get("run_control")))
        self._operating = {self.control.initial: OperatingSolution(working, cells, options, AT_THE_CENTRE)}
        self.model = self._operating[self.control.initial].model

    def _at(self, positions: Positions) -> OperatingSolution:
        if positions not in self._operating:
            working, where = pandapower_run.working_copy(self.model.net), f"at tap positions {positions}"
            self.control.place(working, positions)
            try:
                self._operating[positions] = OperatingSolution(working, self.cells, self.options, where)
            except ConvergenceError as error:
                raise NotProvenError(str(error)) from error
        return self._operating[positions]

    def _tap_voltages(self, solution: Solution, low: Floats, high: Floats) -> tuple[Floats, Floats]:
        nodes = solution.model.nodes(np.array([tap.bus for tap in self.control.taps], np.intp))
        return np.where(nodes >= 0, low[nodes], np.nan), np.where(nodes >= 0, high[nodes], np.nan)

    def solve(self, cells: TaylorModel, farms: Sequence[Placement], nearby: FirstPasses) -> Solution:
        """Return the solution at the cells' centres, with first derivatives. `nearby` is brought up to date."""
        positions, level, rounds = self.control.initial, 0, 0
        while True:
            case = Case(self._at(positions).model, cells, farms)
            start = nearby[positions].start if positions in nearby else self._at(positions).start(case)
            solution = Solution(case, solve_passes(case.dispatch, start))
            nearby[positions] = solution.outcome.first_pass
            while level < len(self.control.levels):
                vm_pu = solution.state.point.vm_pu
                (moved,) = self.control.moves(level, positions, *self._tap_voltages(solution, vm_pu, vm_pu))
                if moved != positions:
                    break
                level, rounds = level + 1, 0
            else:
                return solution
            positions, rounds = moved, rounds + 1
            if rounds > MAX_CONTROL_ROUNDS:
                raise NoSolutionError("the tap controllers do not come to rest")

    def _tied(self, positions: Positions, case: Case, farms: Sequence[Placement], contact: Contact) -> list[Outcome]:
        """Enclose the passes at one tap position, and show that they continue the solution at the contact."""
        neighbour, network = contact.neighbour.get(positions), case.model.network
        if neighbour and neighbour.is_point and len(case.dispatch.limited) == 0:
            outcomes = enclose_passes(case.dispatch, neighbour.start)
            check_holds(outcomes[0].first_pass, contact.in_box, neighbour)
            return outcomes
        at_contact = Case(case.model, contact.cells(), farms)
        schedule = at_contact.dispatch.first_schedule
        start = start_at(neighbour, contact.in_neighbour) if neighbour else self._at(positions).start(at_contact)
        known = (enclose if neighbour and neighbour.proof else tangent)(network, schedule, start)
        if neighbour:
            check_holds(neighbour, contact.in_neighbour, known)
        outcomes = enclose_passes(case.dispatch, known.start)
        check_holds(outcomes[0].first_pass, contact.in_box, known)
        if len(case.dispatch.limited):
            last_pass = solve_passes(at_contact.dispatch, known.start).state.point.unknowns
            if not any(seems_to_hold(outcome.state, contact.in_box, last_pass) for outcome in outcomes):
                raise OtherSolutionError
        return outcomes

    def enclose(
        self, cells: TaylorModel, farms: Sequence[Placement], link: SideCondition, contact: Contact
    ) -> tuple[list[Solution], FirstPasses]:
        """Return proven solutions, one of which holds at each point of the box, and their first passes."""
        solutions: dict[Positions, list[Solution]] = {}
        first_passes: FirstPasses = {}
        steps, pending = nx.DiGraph(), [(0, self.control.initial)]
        while pending:
            level, positions = state = pending.pop()
            if positions not in solutions:
                if len(solutions) == MAX_TAP_STATES:
                    raise NotProvenError("the tap controllers may take too many positions")
                case = Case(self._at(positions).model, cells, farms)
                outcomes = self._tied(positions, case, farms, contact)
                solutions[positions] = [
                    Solution(case, outcome, outcome.link if len(outcome.link.offset) else link) for outcome in outcomes
                ]
                first_passes[positions] = outcomes[0].first_pass
            if not self.control.taps:
                return solutions[positions], first_passes
            for solution in solutions[positions] if level < len(self.control.levels) else ():
                low, high, _, _ = solution.vm.bounds
                for moved in self.control.moves(level, positions, *self._tap_voltages(solution, low, high)):
                    following = level + (moved == positions), moved
                    pending += [following] * (following not in steps)
                    steps.add_edge(state, following)
        # Positions between which the controllers may hunt count as well as those at which they may rest.
        at_rest = {positions for level, positions in steps if level == len(self.control.levels)}
        if not at_rest:
            raise NoSolutionError("the tap controllers do not come to rest")
        hunting = {state[1] for loop in nx.strongly_connected_components(steps) if len(loop) > 1 for state in loop}
        return [solution for positions in sorted(at_rest | hunting) for solution in solutions[positions]], first_passes
