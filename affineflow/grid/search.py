"""Proving a problem's box and tightening its ranges, within a budget."""

from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from affineflow.arrays import Floats, Indices
from affineflow.errors import InputError
from affineflow.grid.columns import TABLES, quantity
from affineflow.grid.problem import Piece, Problem
from affineflow.solver.linalg.rounding import NotProvenError
from affineflow.solver.proof.subdivision import Ends, Refiner, UnsolvedPointError, cover

# Unless a target is given, refinement stops once this much excess width is expected in each of these columns.
DEFAULT_EXCESS = 0.025
MAIN_COLUMNS: dict[str, tuple[str, ...]] = {
    "bus": ("vm_pu", "va_degree"),
    "line": ("p_from_mw", "loading_percent"),
    "trafo": ("p_hv_mw", "loading_percent"),
    "trafo3w": ("p_hv_mw", "loading_percent"),
}
# With a target, every column of the main tables counts. Branches and gens only repeat their buses' voltages.
ALL_COLUMNS = {
    element: tuple(column for column in TABLES[element] if element == "bus" or not column.startswith(("vm", "va")))
    for element in (*MAIN_COLUMNS, "gen", "ext_grid")
}
# Work in units of one small box.
DEFAULT_WORK, TARGET_WORK = 128, 2048
# However costly a box is, this many are tried before nothing is proven.
LEAST_BOXES_TO_PROVE = 15
# Pieces keep what they have computed while they hold fewer coefficients than this, together.
KEPT_COEFFICIENTS = 1_500_000
SCALE_HALVINGS = 6


@dataclass(frozen=True)
class Refinement:
    """How far the ranges were tightened. `excess` is each column's summed width over the inner ranges', less 1.

    With `max_excess`, the inner ranges are proven to be reached. Without, they are estimated.
    """

    stopped_by: Literal["target", "budget", "off"]
    boxes: int
    excess: dict[tuple[str, str], float] = field(default_factory=dict)


@dataclass(frozen=True)
class Proof:
    pieces: list[Piece]
    refinement: Refinement
    reason: str | None = None
    failing_point: dict[str, float] | None = None
    verified_scale: float | None = None


class _Watch:
    def __init__(self, problem: Problem, columns: dict[str, tuple[str, ...]]) -> None:
        self._problem, model = problem, problem.model
        self.names = [
            (element, column) for element in columns if len(model.net[element]) for column in columns[element]
        ]
        solved = [np.abs(model.solved(*name)) for name in self.names]
        self._firsts = np.cumsum([0] + [len(values) for values in solved])
        self.column: Indices = np.repeat(np.arange(len(solved)), np.diff(self._firsts))
        least = [model.base_mva if column.endswith(("mw", "mvar")) else 0.1 for _, column in self.names]
        self.floor: Floats = 1e-7 * np.array(
            [(x + unit)[np.isfinite(x)].sum() + unit for x, unit in zip(solved, least, strict=True)]
        )
        self._kept = 0

    def ends(self, piece: Piece) -> Ends:
        parts = [piece.ends(*name) for name in self.names]
        self._kept += sum(solution.coefficients for solution in piece.solutions)
        if self._kept > KEPT_COEFFICIENTS and piece.box is not self._problem.coordinates.box:
            piece.forget()
        return Ends(*(np.concatenate(arrays, axis=1).ravel() for arrays in zip(*parts, strict=True)))

    def probe(self, piece: Piece, ends: Indices) -> list[Floats]:
        points = {}
        for is_upper, row in zip(*np.divmod(ends, len(self.column)), strict=True):
            column = self.column[row]
            row -= self._firsts[column]
            element, name = self.names[column]
            for _, best, weights in piece.best_points(element, name, "max" if is_upper else "min"):
                points[best[row].tobytes()] = best[row], weights[row]
        found = []
        for point, weights in points.values():
            solution = self._problem.solve_at(self._problem.admissible(point, weights), piece.first_passes)
            values = np.concatenate([quantity(solution, *name).center for name in self.names])
            found.append(np.r_[-values, values])
        return found


def _affordable_boxes(problem: Problem, work: int) -> int:
    network, count = problem.model.network, len(problem.coordinates.box.low)
    coefficients = min(network.branches * count**2 / 2, 2_500_000) + network.branches * count
    return max(1, int(work / (1 + coefficients / 100_000 + network.unknowns**2 / 2_000_000)))


def _largest_scale(problem: Problem, max_boxes: int) -> float:
    proven, failed = 0.0, 1.0
    for _ in range(SCALE_HALVINGS):
        scale = (proven + failed) / 2
        try:
            cover(problem, problem.coordinates.box.scaled(scale), max(1, max_boxes // 4))
            proven = scale
        except NotProvenError:
            failed = scale
    return proven


def _not_verified(problem: Problem, error: NotProvenError, refine: bool, max_boxes: int) -> Proof:
    reason, point = f"{str(error)[:1].upper()}{str(error)[1:]}", None
    if isinstance(error, UnsolvedPointError):
        point = dict(zip(problem.inputs.symbols, error.symbols.tolist(), strict=True))
        shown = ", ".join(f"{symbol} = {value:.3g}" for symbol, value in list(point.items())[:8])
        reason += f" at {shown}{', ...' * (len(point) > 8)}, so part of the box may have no solution"
    elif refine:
        reason += f", also after splitting the box (max_boxes={max_boxes})"
    scale = _largest_scale(problem, max_boxes) if refine else None
    if scale is not None:
        reason += f". With every symbol within ±{scale:.3g}, the box verifies" if scale else ". No smaller box verified"
    return Proof([], Refinement("budget" if refine else "off", 0), f"{reason}.", point, scale)


def check_effort(refine: bool, max_excess: float | None, max_boxes: int | None) -> None:
    if max_excess is not None and not (isinstance(max_excess, int | float) and 0 < max_excess < np.inf):
        raise InputError(f"max_excess is a share above zero, such as 0.02, not {max_excess!r}")
    if max_boxes is not None and not (isinstance(max_boxes, int | np.integer) and max_boxes >= 1):
        raise InputError(f"max_boxes must be a whole number from 1, not {max_boxes!r}")
    if not refine and (max_excess is not None or max_boxes is not None):
        raise InputError("max_excess and max_boxes steer the refinement, which refine=False turns off")


def prove(problem: Problem, refine: bool, max_excess: float | None, max_boxes: int | None) -> Proof:
    budget = max_boxes or _affordable_boxes(problem, DEFAULT_WORK if max_excess is None else TARGET_WORK)
    to_prove = (max_boxes or max(budget, LEAST_BOXES_TO_PROVE)) if refine else 1
    try:
        pieces, tried = cover(problem, problem.coordinates.box, to_prove)
        if not refine:
            return Proof(pieces, Refinement("off", tried))
        watch = _Watch(problem, MAIN_COLUMNS if max_excess is None else ALL_COLUMNS)
        refiner = Refiner(problem, watch, pieces, max_excess is not None, tried)
        can_split = bool((problem.coordinates.box.half > 0).any())
        is_met = refiner.run(max_excess or DEFAULT_EXCESS, budget if can_split else 0)
    except NotProvenError as error:
        return _not_verified(problem, error, refine, to_prove)
    excess = dict(zip(watch.names, np.maximum(refiner.excess(), 0).tolist(), strict=True))
    return Proof(refiner.pieces, Refinement("target" if is_met else "budget", refiner.boxes, excess))
