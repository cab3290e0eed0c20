"""Points of the box at which a result comes nearest to an end of its range."""

import copy
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from affineflow.arithmetic import label_of
from affineflow.arrays import Floats, Indices
from affineflow.errors import ConvergenceError
from affineflow.grid.adapter import Cells, Net, pandapower_run, working_copy
from affineflow.grid.plants.placement import OPERATION_COLUMN, PLANT_COLUMN
from affineflow.grid.results.ranges import Ranges
from affineflow.grid.run.columns import quantity
from affineflow.grid.run.problem import Problem
from affineflow.grid.run.sub_box import End
from affineflow.notebook import card
from affineflow.solver import NotProvenError

# Where no single smooth sub-box holds the end, the best points of this many are solved and compared.
CANDIDATES = 6
KEPT_NETS = 8


@dataclass(frozen=True)
class WorstCase:
    """A witness: an admissible point, solved by `runpp`.

    Attributes:
        point: Each symbol's value, from -1 to 1.
        value: `runpp`'s result there, in the column's unit.
        bound: The proven end of the range.
        net: A solved net that is set to that point.
    """

    point: dict[str, float]
    value: float
    bound: float
    net: Net = field(repr=False)

    def _repr_html_(self) -> str:
        point = pd.DataFrame({"symbol": map(label_of, self.point), "value": self.point.values()})
        return card(f"WorstCase: runpp gives {self.value:.6g}, and {self.bound:.6g} is proven", [], "point", point)


def solved_with(net: Net, cells: Cells, values: Floats, options: Mapping[str, Any]) -> Net:
    """Return a copy with these values in its cells and plain sgens in place of its farms, solved by runpp."""
    solved = working_copy(net)
    solved.sgen = solved.sgen.drop(columns=[PLANT_COLUMN, OPERATION_COLUMN], errors="ignore")
    cells.write(solved, values)
    pandapower_run.run(solved, options, "at the worst case")
    return solved


class Witnesses:
    def __init__(self, ranges: Ranges) -> None:
        self._ranges = ranges
        self._nets: dict[bytes, Net] = {}

    @property
    def _problem(self) -> Problem:
        return self._ranges.problem

    def position(self, element: str, label: int) -> int:
        return int(self._problem.model.net[element].index.get_loc(label))

    def search(self, element: str, column: str, end: End, rows: Indices) -> tuple[list[Floats], Floats]:
        """Return admissible symbols for each row, and the value that the power flow takes there."""
        problem, sub_boxes, sign = self._problem, self._ranges.sub_boxes, 1 if end == "max" else -1
        outer = np.array([sign * sub_box.range(element, column)[int(end == "max"), rows] for sub_box in sub_boxes])
        leading = np.argsort(-outer, axis=0)[:CANDIDATES]
        best, reached = [np.zeros(0)] * len(rows), np.full(len(rows), -np.inf)
        solved: dict[bytes, Floats] = {}
        for index in dict.fromkeys(leading.ravel().tolist()):
            sub_box = sub_boxes[index]
            chosen = np.flatnonzero((leading == index).any(axis=0) & (outer[index] > reached))
            for points, weights in sub_box.best_points(element, column, end) if len(chosen) else ():
                for i in chosen:
                    with suppress(NotProvenError):
                        symbols = problem.admissible(points[rows[i]], weights[rows[i]])
                        if (key := symbols.tobytes()) not in solved:
                            solved[key] = quantity(problem.solve_at(symbols, sub_box.way), element, column).center
                        if sign * solved[key][rows[i]] > reached[i]:
                            best[i], reached[i] = symbols, sign * solved[key][rows[i]]
            if len(sub_boxes) > 1:
                sub_box.forget()
        if len(lost := rows[np.isneginf(reached)]):
            raise ConvergenceError(f"No power flow converges at the worst case of {element} rows {lost[:10].tolist()}.")
        return best, sign * reached

    def _solved_net(self, symbols: Floats) -> Net:
        if (key := symbols.tobytes()) not in self._nets:
            problem, model = self._problem, self._problem.model
            values = problem.inputs.values_at(symbols)
            if any(farm.reactive.cos_phi_of_p or farm.reactive.q_of_u for farm in problem.farms):
                solution = problem.solve_at(symbols)
                values = np.where(model.is_live_cell, solution.case.unclipped.center, values)
                for cell, _ in solution.case.voltage_farms:
                    values[cell] = solution.shown_cells.center[cell] / (model.cell_scaling[cell] or 1.0)
            options = {**problem.circuit.options, "max_iteration": max(50, model.options["max_iteration"])}
            self._nets[key] = solved_with(model.net, model.cells, values, options)
            self._nets = dict(list(self._nets.items())[-KEPT_NETS:])
        return self._nets[key]

    def value(self, symbols: Floats, element: str, column: str, row: int) -> float:
        """Return runpp's result at a point."""
        net = self._solved_net(symbols)
        if element != "losses":
            return float(pandapower_run.results_of(net, element, column)[row])
        loss = {"p_mw": "pl_mw", "q_mvar": "ql_mvar"}[column]
        ends = [column.replace("_", f"_{side}_") for side in ("from", "to")]
        total = sum(net[f"res_{branch}"][loss].sum() for branch in ("line", "trafo", "trafo3w", "impedance"))
        return float(total + np.nansum(net.res_switch[ends].to_numpy(float)))

    def net_at(self, point: Mapping[str, float]) -> Net:
        """Return a net that runpp has solved at these values of the symbols."""
        return self._solved_net(np.array([point.get(symbol, 0.0) for symbol in self._problem.inputs.symbols]))

    def worst_case(self, element: str, row: int, column: str, end: End) -> WorstCase:
        _, low, high = self._ranges.column(element, column)
        (symbols,), _ = self.search(element, column, end, np.array([row]))
        value, bound = self.value(symbols, element, column, row), float(high[row] if end == "max" else low[row])
        if column.endswith("degree"):
            value += 360 * round((bound - value) / 360)
        point = dict(zip(self._problem.inputs.symbols, symbols.tolist(), strict=True))
        return WorstCase(point, value, bound, copy.deepcopy(self._solved_net(symbols)))
