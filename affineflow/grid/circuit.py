"""A net with its controllers: solving it at a point, and enclosing it over a box, at every tap position it takes."""

from collections.abc import Mapping, Sequence
from typing import Any

import networkx as nx
import numpy as np

from affineflow.errors import ConvergenceError, UnsupportedError
from affineflow.grid import pandapower_run
from affineflow.grid.case import Case
from affineflow.grid.cells import Cells
from affineflow.grid.checks import check_values
from affineflow.grid.columns import quantity
from affineflow.grid.model import Model
from affineflow.grid.pandapower_run import Net
from affineflow.grid.placement import Placement
from affineflow.grid.solution import Solution
from affineflow.grid.taps import Positions, TapControl
from affineflow.solver.expansion import Expansion
from affineflow.solver.newton import Start
from affineflow.solver.numerics import Floats, NoSolutionError, NotProvenError
from affineflow.solver.passes import enclose_passes, solve_passes
from affineflow.solver.quadratics import Link

Starts = dict[Positions, Start]

MAX_CONTROL_ROUNDS = 30  # pandapower's own limit, per level
MAX_TAP_STATES = 200
AT_THE_CENTRE = "at the centre of the inputs"


class Circuit:
    def __init__(self, working: Net, cells: Cells, options: Mapping[str, Any]) -> None:
        self.cells, self.options = cells, options
        check_values(working)
        self.control = TapControl(working, bool(options.get("run_control")))
        self.model = Model(working, cells, options, AT_THE_CENTRE)
        self._models = {self.control.initial: self.model}
        self.starts: Starts = {}
        self._check_against_pandapower()

    def _check_against_pandapower(self) -> None:
        """Refuse a net that pandapower solves differently, for a reason not known here."""
        model = self.model
        case = Case(model, Expansion.of(np.nan_to_num(self.cells.read(model.net))))
        try:
            solution = Solution(case, solve_passes(case.dispatch, model.start))
        except NotProvenError as error:
            raise ConvergenceError(f"The power flow {AT_THE_CENTRE} cannot be solved precisely: {error}") from error
        self.starts[self.control.initial] = solution.outcome.first_pass
        slack = 1e-5 + 1e3 * model.options["tolerance_mva"]
        columns = [("bus", "vm_pu", slack)]
        columns += [
            (x, column, 10 * slack * model.base_mva) for x in ("gen", "ext_grid") for column in ("p_mw", "q_mvar")
        ]
        for element, column, tolerance in columns:
            if len(model.net[element]):
                ours, theirs = quantity(solution, element, column).center, model.solved(element, column)
                if len(apart := np.flatnonzero(np.abs(ours - theirs) > tolerance + slack * np.abs(theirs))):
                    raise UnsupportedError(
                        f"pandapower gives {column} = {theirs[apart[0]]:g} at {element} "
                        f"{model.net[element].index[apart[0]]}, and affineflow's model of the net {ours[apart[0]]:g}. "
                        "The net uses something that is not supported, so no range is given."
                    )

    def _model_at(self, positions: Positions) -> Model:
        if positions not in self._models:
            working = pandapower_run.working_copy(self.model.net)
            self.control.place(working, positions)
            try:
                self._models[positions] = Model(working, self.cells, self.options, f"at tap positions {positions}")
            except ConvergenceError as error:
                raise NotProvenError(str(error)) from error
        return self._models[positions]

    def _start(self, starts: Starts, positions: Positions) -> Start:
        return starts.get(positions) or self.starts.get(positions) or self._model_at(positions).start

    def _tap_voltages(self, solution: Solution, low: Floats, high: Floats) -> tuple[Floats, Floats]:
        nodes = solution.model.nodes(np.array([tap.bus for tap in self.control.taps], np.intp))
        return np.where(nodes >= 0, low[nodes], np.nan), np.where(nodes >= 0, high[nodes], np.nan)

    def solve(self, cells: Expansion, farms: Sequence[Placement], starts: Starts) -> Solution:
        """Return the solution at the cells' centres, with first derivatives. `starts` is brought up to date."""
        positions, level, rounds = self.control.initial, 0, 0
        while True:
            case = Case(self._model_at(positions), cells, farms)
            solution = Solution(case, solve_passes(case.dispatch, self._start(starts, positions)))
            starts[positions] = solution.outcome.first_pass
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

    def enclose(self, cells: Expansion, farms: Sequence[Placement], link: Link, starts: Starts) -> list[Solution]:
        """Return proven solutions, one of which holds at each point of the box. `starts` is brought up to date."""
        solutions: dict[Positions, list[Solution]] = {}
        steps, pending = nx.DiGraph(), [(0, self.control.initial)]
        while pending:
            level, positions = state = pending.pop()
            if positions not in solutions:
                if len(solutions) == MAX_TAP_STATES:
                    raise NotProvenError("the tap controllers may take too many positions")
                case = Case(self._model_at(positions), cells, farms)
                outcomes = enclose_passes(case.dispatch, self._start(starts, positions))
                solutions[positions] = [
                    Solution(case, outcome, outcome.link if len(outcome.link.offset) else link) for outcome in outcomes
                ]
                starts[positions] = outcomes[0].first_pass
            if not self.control.taps:
                return solutions[positions]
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
        return [solution for positions in sorted(at_rest | hunting) for solution in solutions[positions]]
