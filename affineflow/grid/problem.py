"""A circuit with uncertain inputs, and the proven pieces of its box."""

from collections.abc import Sequence
from functools import partial
from typing import Literal

import numpy as np

from affineflow.arrays import Floats
from affineflow.errors import ConvergenceError, InputError
from affineflow.grid.circuit import AT_THE_CENTRE, Circuit, Contact, FirstPasses
from affineflow.grid.columns import quantity
from affineflow.grid.inputs import UncertainCells
from affineflow.grid.plants.placement import Placement
from affineflow.grid.solution import LARGE, Solution
from affineflow.solver.linalg.rounding import ROUNDING, NoSolutionError, NotProvenError, Points
from affineflow.solver.proof.subdivision import Ends, UnsolvedPointError
from affineflow.solver.sets.coordinates import Box
from affineflow.solver.taylor.model import TaylorModel
from affineflow.solver.taylor.quantities import Largest, Quantity

End = Literal["min", "max"]

# Bus voltages and branch differences, times coordinates: each such array takes 8 bytes for one of these.
MAX_COEFFICIENTS = 100_000_000
# Small enough that no kink lies within it, unless the nominal point is on one.
TANGENT_STEP = 1e-8
POLISH_STEPS = 80


def _lowered(values: Quantity, points: Points, count: int) -> Points:
    """Search from each row's point for a lower value: the larger of two currents is least where they cross."""
    rows, points = np.arange(len(points)), points * (np.arange(points.shape[1]) < count)
    best, rng = values.at(rows, points)[0], np.random.default_rng(0)
    for step in np.geomspace(0.5, 0.002, POLISH_STEPS) if 0 < count <= POLISH_STEPS // 4 else ():
        trial = points.copy()
        trial[:, :count] = np.clip(points[:, :count] + step * rng.normal(size=count) * (rng.random(count) < 0.6), -1, 1)
        found = values.at(rows, trial)[0]
        better = found < best * (1 - 1e-9)
        points[better], best[better] = trial[better], found[better]
    return points


class Piece:
    """A part of the box, and solutions of which one holds at each of its admissible points."""

    def __init__(self, box: Box, solutions: list[Solution], first_passes: FirstPasses, is_linked: bool) -> None:
        self.box, self.solutions, self.first_passes = box, solutions, first_passes
        self._count = len(box.low)
        self.is_smooth = len(solutions) == 1 and solutions[0].state.features.linear.shape[1] == self._count
        self._reaches_every_point = self.is_smooth and not is_linked
        self._ranges: dict[tuple[str, str], Floats] = {}

    def forget(self) -> None:
        """Free the memory of everything but the states and the ranges found."""
        self.solutions = [solution.fresh() for solution in self.solutions]

    def range(self, element: str, column: str) -> Floats:
        """Return the lower and the upper ends."""
        if (element, column) not in self._ranges:
            ends = np.array([quantity(solution, element, column).bounds[:2] for solution in self.solutions])
            self._ranges[element, column] = np.array([ends[:, 0].min(axis=0), ends[:, 1].max(axis=0)])
        return self._ranges[element, column]

    def ends(self, element: str, column: str) -> Ends:
        """Return the negated lower ends and the upper ends, as two rows of each array."""
        found = []
        for solution in self.solutions:
            values = quantity(solution, element, column)
            low, high, *points = values.bounds
            if not self.is_smooth:
                points = [point * (np.arange(point.shape[1]) < self._count) for point in points]
            (at_low, low_error), (at_high, high_error) = (values.at(np.arange(len(low)), point) for point in points)
            found.append([[-low, high], [-at_low, at_high], [low_error, high_error]])
        outer, value, error = np.array(found).transpose(1, 0, 2, 3)
        self._ranges[element, column] = outer.max(axis=0) * [[-1], [1]]
        inner = value[0] - error[0] if self._reaches_every_point else np.full(value.shape[1:], -np.inf)
        return Ends(outer.max(axis=0), np.minimum(value, outer - error).min(axis=0), inner)

    def best_points(self, element: str, column: str, end: End) -> list[tuple[Floats, Floats, Floats]]:
        """For each solution, return every row's bound, its best point, and what each coordinate weighs there."""
        found = []
        for solution in self.solutions:
            values = quantity(solution, element, column)
            bounds = values.bounds
            bound, point = (bounds.high, bounds.high_point) if end == "max" else (-bounds.low, bounds.low_point)
            if end == "min" and isinstance(values, Largest):
                point = _lowered(values, point, self._count)
            weights = np.abs(values.expansion().linear[:, : self._count]) / np.maximum(self.box.half, 1e-300)
            found.append(
                (bound, np.clip(self.box.middle + self.box.half * point[:, : self._count], *self.box), weights)
            )
        return found

    def deviation(self, element: str, column: str, center: Floats, slopes: Floats) -> Floats:
        """Bound each row's distance from center + slopes @ coordinates."""
        size = np.abs(center) + np.abs(slopes).sum(axis=1)
        plane = TaylorModel.of(
            center + slopes @ self.box.middle, slopes * self.box.half, ROUNDING * (1 + self._count) * size
        )
        apart = [(quantity(x, element, column).expansion() - plane).bounds(x.link)[:2] for x in self.solutions]
        return np.asarray(np.abs(apart).max(axis=(0, 1)))

    def split_weights(self) -> Floats:
        weights = np.zeros(self._count)
        for solution in self.solutions:
            weights += solution.state.nonlinear_weights()[: self._count] / 6
            weights += solution.case.kink_weights() + solution.outcome.sway
            if not self.is_smooth and not np.any(solution.outcome.sway):
                weights += np.abs(solution.state.rho.linear[:, : self._count]).max(axis=0)
        return weights


class Problem:
    def __init__(self, circuit: Circuit, inputs: UncertainCells, farms: Sequence[Placement]) -> None:
        self.circuit, self.inputs, self.farms = circuit, inputs, farms
        self.model, self.coordinates = circuit.model, inputs.coordinates
        count, features = len(self.coordinates.box.low), len(self.model.network.features)
        if count * features > MAX_COEFFICIENTS:
            raise InputError(
                f"{count} independent symbols are too many for {self.model.buses} buses: the limit there is "
                f"{MAX_COEFFICIENTS // features}. Let loads move by zone."
            )
        self._at_nominal: FirstPasses = {}
        self._tangent: Solution | None = None
        self.nominal = self._at_the_centre(inputs.nominal, self._at_nominal)

    def _at_the_centre(self, cells: TaylorModel, nearby: FirstPasses) -> Solution:
        try:
            return self.circuit.solve(cells, self.farms, nearby)
        except NotProvenError as error:
            raise ConvergenceError(f"No solution was found {AT_THE_CENTRE}: {error}") from error

    def slopes(self, element: str, column: str) -> Floats:
        """Return the derivatives by the coordinates at the nominal point."""
        tangent = self._tangent or self._at_the_centre(self.inputs.tangent(TANGENT_STEP), dict(self._at_nominal))
        self._tangent = tangent if tangent.coefficients <= LARGE else None
        return quantity(tangent, element, column).expansion().linear / TANGENT_STEP

    def solve_at(self, symbols: Floats, nearby: FirstPasses | None = None) -> Solution:
        cells = TaylorModel.of(np.where(self.model.is_live_cell, self.inputs.values_at(symbols), 0.0))
        try:
            return self.circuit.solve(cells, self.farms, dict(nearby or self._at_nominal))
        except NoSolutionError as error:
            raise UnsolvedPointError(str(error), symbols) from error

    def admissible(self, point: Floats, weights: Floats | None = None) -> Floats:
        """Return the admissible symbols nearest to a point of the box."""
        symbols = self.coordinates.nearest(point, weights)
        if symbols is None:
            raise NotProvenError("no admissible point was found")
        return symbols

    def _cells(self, box: Box) -> TaylorModel:
        return self.inputs.cells(self.coordinates.inputs(box))

    def _cells_at(self, point: Floats) -> TaylorModel:
        inputs = self.coordinates.inputs(Box(point, point))
        return self.inputs.cells(TaylorModel.of(inputs.center, remainder=inputs.remainder))

    def _contact(self, box: Box, neighbour: Piece | None) -> Contact:
        if neighbour:
            point = box.shared_point(neighbour.box)
            in_neighbour, first_passes = neighbour.box.local(point), neighbour.first_passes
        else:
            # Bounds can leave the nominal point outside the box, and then runpp's solution is found anew.
            point = box.origin.low
            in_neighbour, first_passes = np.zeros(0), {} if point.any() else self._at_nominal
        return Contact(partial(self._cells_at, point), box.local(point), in_neighbour, first_passes)

    def enclose(self, box: Box, neighbour: Piece | None) -> Piece:
        contact, link = self._contact(box, neighbour), self.coordinates.link(box)
        with np.errstate(all="ignore"):
            solutions, first_passes = self.circuit.enclose(self._cells(box), self.farms, link, contact)
        return Piece(box, solutions, first_passes, self.coordinates.is_linked)

    def split_weights(self, box: Box) -> Floats:
        """Rank a failed box's coordinates, after trying whether its most stressed corners have a solution."""
        try:
            tangent = self.circuit.solve(self._cells(box), self.farms, dict(self._at_nominal))
        except NotProvenError:
            self.solve_at(self.admissible(box.middle))
            return box.half
        for corner in tangent.state.stressed_corners():
            self.solve_at(self.admissible(box.middle + corner * box.half))
        return tangent.state.nonlinear_weights()
