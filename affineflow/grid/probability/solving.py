"""Solving the samples that their brackets leave open: in batches, and one by one where a batch fails."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import fields, replace

import numpy as np

from affineflow.arrays import Floats, Indices, Mask
from affineflow.grid.adapter.taps import Positions
from affineflow.grid.results.brackets import Brackets
from affineflow.grid.run.case import LEAST_KINK_PU, Case
from affineflow.grid.run.circuit import MAX_CONTROL_ROUNDS
from affineflow.grid.run.columns import quantity
from affineflow.grid.run.solution import Solution
from affineflow.solver import Chord, Dispatch, NotProvenError, SolvedBatch, VoltageCurve, batch_of
from affineflow.solver.taylor import TaylorModel

# Tuning: a batch has about this many unknowns in all, and a count of samples between the next two.
BATCH_UNKNOWNS, LEAST_BATCH, LARGEST_BATCH = 40_000, 32, 256
# Tuning: solutions are kept for the next question until they have this many unknowns in all, or about 200 MB.
# One that was solved alone counts for more, as it keeps its factors.
KEPT_UNKNOWNS, ALONE_WEIGHT = 2_500_000, 10
# A batch's result with a larger error, as a share of 1 + its size, went through a kink or a product.
LINEAR_ERROR = 1e-7

# Some samples, the point of each in the solution's batch, and that solution.
Solved = tuple[Indices, Indices, Solution]


def _models(dispatch: Dispatch) -> dict[str, TaylorModel]:
    parts = {field.name: getattr(dispatch, field.name) for field in fields(dispatch)}
    return {name: part for name, part in parts.items() if isinstance(part, TaylorModel)}


class _AtPoints(Solution):
    def _on_curve(self, curve: VoltageCurve) -> TaylorModel:
        if not isinstance(self.enclosure, SolvedBatch):
            return super()._on_curve(curve)
        return batch_of(np.interp(self.enclosure.vm_pu[[curve.bus]], curve.vm_pu, curve.q_pu * self.model.base_mva))


class SampleSolver:
    """`is_unsolved` marks the samples so far at which no solution was found."""

    def __init__(self, brackets: Brackets, symbols: Floats) -> None:
        self._brackets, self._problem, self._symbols = brackets, brackets.ranges.problem, symbols
        self.is_unsolved: Mask = np.zeros(len(symbols), bool)
        self._chords: dict[Positions, Chord] = {}
        self._kept: list[Solved] = []
        self._room = KEPT_UNKNOWNS // self._problem.model.network.unknowns

    def _batch(self, positions: Positions, numbers: Indices) -> tuple[Case, SolvedBatch, Mask]:
        problem, model = self._problem, self._problem.circuit.at(positions).model
        if positions not in self._chords:
            self._chords[positions] = Chord(
                problem.known_at(np.zeros(len(problem.coordinates.box.low)), None, positions)
            )
        cells = np.where(problem.model.is_live_cell, problem.inputs.values_at(self._symbols[numbers]), 0.0)
        case = Case(model, batch_of(cells.T), problem.farms, is_batch=True)
        dispatch = case.dispatch
        if any((part.remainder > LEAST_KINK_PU * (1 + part.size)).any() for part in _models(dispatch).values()):
            cases = [Case(model, TaylorModel.of(row), problem.farms) for row in cells]
            case.shown = batch_of(np.column_stack([own.shown.center for own in cases]))
            each = [_models(own.dispatch) for own in cases]
            exact = {name: batch_of(np.column_stack([parts[name].center for parts in each])) for name in each[0]}
            dispatch = replace(dispatch, **exact)  # type: ignore[arg-type]
        return case, *self._chords[positions].solve(dispatch, len(numbers))

    def _in_batches(self, numbers: Indices) -> Iterator[Solved]:
        """Follow the tap controllers, with the samples at the same step solved together. Some may be left out."""
        circuit = self._problem.circuit
        size = int(np.clip(BATCH_UNKNOWNS // circuit.model.network.unknowns, LEAST_BATCH, LARGEST_BATCH))
        steps = {(0, circuit.initial): numbers.tolist()}
        for _ in range(MAX_CONTROL_ROUNDS):
            pending, steps = steps, {}
            for (level, positions), waiting in pending.items():
                for batch in np.array_split(np.array(waiting, np.intp), -(-len(waiting) // size)):
                    try:
                        case, solved, is_at_rest = self._batch(positions, batch)
                    except (NotProvenError, np.linalg.LinAlgError):
                        continue
                    for point in np.flatnonzero(is_at_rest) if positions else ():
                        if step := circuit.next_step(level, positions, solved.vm_pu[:, point]):
                            steps.setdefault(step, []).append(batch[point])
                            is_at_rest[point] = False
                    if is_at_rest.any():
                        yield batch[is_at_rest], np.flatnonzero(is_at_rest), _AtPoints(case, solved)

    def _alone(self, numbers: Indices) -> Iterator[Solved]:
        for number in numbers:
            solution = None
            with suppress(NotProvenError):
                solution = self._problem.solve_at(self._symbols[number])
            self.is_unsolved[number] = solution is None
            if solution:
                yield np.array([number]), np.zeros(1, np.intp), solution

    def solutions(self, numbers: Indices) -> Iterator[Solved]:
        """Yield the solutions of those of these samples that have one."""
        is_wanted = np.zeros(len(self._symbols), bool)
        is_wanted[numbers] = ~self.is_unsolved[numbers]
        for held, points, solution in list(self._kept):
            if (chosen := is_wanted[held]).any():
                is_wanted[held] = False
                yield held[chosen], points[chosen], _AtPoints(solution.case, solution.enclosure.fresh())
        for solve, weight in ((self._in_batches, 1), (self._alone, ALONE_WEIGHT)):
            for held, points, solution in solve(np.flatnonzero(is_wanted)) if is_wanted.any() else ():
                is_wanted[held] = False
                self._room -= weight * max(1, solution.enclosure.dispatch.coordinates)
                if self._room >= 0:
                    self._kept.append((held, points, _AtPoints(solution.case, solution.enclosure.fresh())))
                yield held, points, solution

    def values(self, solved: Solved, element: str, column: str, rows: Indices) -> Floats:
        """Return the chosen rows of a column, at each of the solved samples."""
        numbers, points, solution = solved
        found = quantity(solution, element, column)
        if isinstance(solution.enclosure, SolvedBatch):
            values, error = found.at(rows[:, None], np.eye(solution.enclosure.state.variables.coordinates)[points])
            if (error > LINEAR_ERROR * (1 + np.abs(values))).any():
                values = np.full(values.shape, np.nan)
                for number, _, alone in self._alone(numbers):
                    values[:, numbers == number] = quantity(alone, element, column).center[rows, None]
        else:
            values = found.center[rows, None]
        return self._brackets.as_shown(element, column, rows, values)
