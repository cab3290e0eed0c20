"""Points of the box at which a result comes nearest to an end of its range."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from affineflow.errors import ConvergenceError
from affineflow.grid.adapter import pandapower_run
from affineflow.grid.columns import quantity
from affineflow.grid.adapter.pandapower_run import Net
from affineflow.grid.plants.placement import OPERATION_COLUMN, PLANT_COLUMN
from affineflow.grid.problem import End, Piece, Problem
from affineflow.arrays import Floats
from affineflow.arrays import Indices
from affineflow.solver.linalg.rounding import NotProvenError

# Where no single smooth piece holds the end, the best points of this many pieces are solved and compared.
CANDIDATES = 6


@dataclass(frozen=True)
class WorstCase:
    """A point of the symbols, `runpp`'s value there, the proven end, and a solved net set to that point."""

    point: dict[str, float]
    value: float
    bound: float
    net: Net = field(repr=False)


class Witnesses:
    def __init__(self, problem: Problem, pieces: Sequence[Piece]) -> None:
        self._problem, self._pieces = problem, pieces
        self._nets: dict[bytes, Net] = {}

    def search(self, element: str, column: str, end: End, rows: Indices) -> tuple[list[Floats], Floats]:
        """Return admissible symbols for each row, and the value that the power flow takes there."""
        problem, sign = self._problem, 1 if end == "max" else -1
        outer = np.array([sign * piece.range(element, column)[int(end == "max"), rows] for piece in self._pieces])
        leading = np.argsort(-outer, axis=0)[:CANDIDATES]
        best, reached = [np.zeros(0)] * len(rows), np.full(len(rows), -np.inf)
        solved: dict[bytes, Floats] = {}
        for index in dict.fromkeys(leading.ravel().tolist()):
            piece = self._pieces[index]
            chosen = np.flatnonzero((leading == index).any(axis=0) & (outer[index] > reached))
            for _, points, weights in piece.best_points(element, column, end) if len(chosen) else ():
                for i in chosen:
                    try:
                        symbols = problem.admissible(points[rows[i]], weights[rows[i]])
                        if (key := symbols.tobytes()) not in solved:
                            solved[key] = quantity(
                                problem.solve_at(symbols, piece.first_passes), element, column
                            ).center
                    except NotProvenError:
                        continue
                    if sign * solved[key][rows[i]] > reached[i]:
                        best[i], reached[i] = symbols, sign * solved[key][rows[i]]
            if len(self._pieces) > 1:
                piece.forget()
        if len(lost := rows[np.isneginf(reached)]):
            raise ConvergenceError(f"No power flow converges at the worst case of {element} rows {lost[:10].tolist()}.")
        return best, sign * reached

    def solved_net(self, symbols: Floats) -> Net:
        """Return a net with plain sgens in place of its farms, solved by pandapower. Callers must not change it."""
        if (key := symbols.tobytes()) not in self._nets:
            problem = self._problem
            values = problem.inputs.values_at(symbols)
            if any(farm.reactive.cos_phi_of_p or farm.reactive.q_of_u for farm in problem.farms):
                solution = problem.solve_at(symbols)
                values = np.where(problem.model.is_live_cell, solution.case.unclipped.center, values)
                for cell, _ in solution.case.voltage_farms:
                    values[cell] = solution.shown_cells.center[cell] / (problem.model.cell_scaling[cell] or 1.0)
            net = self._run(values)
            self._nets = dict(list(self._nets.items())[-7:]) | {key: net}
        return self._nets[key]

    def _run(self, values: Floats) -> Net:
        model, options = self._problem.model, dict(self._problem.circuit.options)
        net = pandapower_run.working_copy(model.net)
        net.sgen = net.sgen.drop(columns=[PLANT_COLUMN, OPERATION_COLUMN], errors="ignore")
        model.cells.write(net, values)
        pandapower_run.run(
            net, options | {"max_iteration": max(50, model.options["max_iteration"])}, "at the worst case"
        )
        return net

    def value(self, symbols: Floats, element: str, column: str, row: int) -> float:
        net = self.solved_net(symbols)
        if element != "losses":
            return float(net[f"res_{element}"][column].iloc[row])
        loss = {"p_mw": "pl_mw", "q_mvar": "ql_mvar"}[column]
        ends = [column.replace("_", f"_{side}_") for side in ("from", "to")]
        total = sum(net[f"res_{branch}"][loss].sum() for branch in ("line", "trafo", "trafo3w", "impedance"))
        return float(total + np.nansum(net.res_switch[ends].to_numpy(float)))

    def worst_case(self, element: str, column: str, end: End, row: int, bound: float) -> WorstCase:
        (symbols,), _ = self.search(element, column, end, np.array([row]))
        value = self.value(symbols, element, column, row)
        if column.endswith("degree"):
            value += 360 * round((bound - value) / 360)
        point = dict(zip(self._problem.inputs.symbols, symbols.tolist(), strict=True))
        return WorstCase(point, value, bound, copy.deepcopy(self.solved_net(symbols)))
