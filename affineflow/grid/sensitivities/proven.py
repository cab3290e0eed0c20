"""Proven ranges of a column's derivatives by injected power, over all sub-boxes."""

import numpy as np

from affineflow.arrays import Floats, Indices
from affineflow.grid.results.ranges import Ranges
from affineflow.grid.run.columns import quantity
from affineflow.grid.run.solution import Solution
from affineflow.grid.run.terminals import SIDES, terminals_of
from affineflow.grid.sensitivities.point import with_dispatch
from affineflow.solver import (
    ROUNDING,
    Derivative,
    Differentiable,
    NotProvenError,
    VoltageCurve,
    candidates,
    may_lead,
    may_switch,
)
from affineflow.solver.taylor import TaylorModel

# A column is an affine function of voltages, powers and currents, or the largest of several. So its derivative is its
# value at their derivatives, less its value at zero. Tuning: they are taken for so large an injection that the
# remainder of the value at zero does not count.
INJECTION_PU = 2.0**50


class _Differentiated(Solution):
    enclosure: Derivative

    def _on_curve(self, curve: VoltageCurve) -> TaylorModel:
        return self.enclosure.along(curve) * self.model.base_mva


def _refuse_jumps(ranges: Ranges, element: str, column: str) -> None:
    """Across a jump, bounds on a derivative would say nothing of how far a result moves."""
    model, solutions = ranges.problem.nominal.model, [x for sub_box in ranges.sub_boxes for x in sub_box.solutions]
    if any(solution.model is not solutions[0].model for solution in solutions):
        raise NotProvenError("a tap changer may step")
    if may_switch([solution.enclosure for solution in solutions]).any():
        raise NotProvenError("a unit may switch at a reactive limit")
    is_loading = element in SIDES and column == "loading_percent"
    if is_loading and any(terminal.shunts is not None for terminal in terminals_of(model, element)):
        raise NotProvenError("a transformer's rating counts the charging that a shunt stands for")


def _ends(solution: Solution, element: str, column: str, nodes: Indices) -> Floats:
    differentiable, leads = Differentiable(solution.enclosure), may_lead(quantity(solution, element, column))

    def parts(derivative: Derivative) -> list[TaylorModel]:
        differentiated = _Differentiated(with_dispatch(solution.case, derivative.dispatch), derivative)
        return candidates(quantity(differentiated, element, column))

    at_zero, ends = parts(differentiable.unmoved()), np.empty((2, 2, leads.shape[1], len(nodes)))
    for position, node in enumerate(nodes.tolist()):
        for power, derivative in enumerate(differentiable.by_injection(node, INJECTION_PU)):
            changes = (part - offset for part, offset in zip(parts(derivative), at_zero, strict=True))
            low, high = np.swapaxes([derivative.smooth(change).bounds[:2] for change in changes], 0, 1)
            ends[0, power, :, position] = low.min(axis=0, where=leads, initial=np.inf)
            ends[1, power, :, position] = high.max(axis=0, where=leads, initial=-np.inf)
    return ends / (INJECTION_PU * solution.model.base_mva)


def proven_by_injections(ranges: Ranges, element: str, column: str, nodes: Indices) -> tuple[Floats, Floats]:
    """Return the lower and the upper ends, each as (per MW, per Mvar) × row × node, or raise NotProvenError."""
    _refuse_jumps(ranges, element, column)
    low, high = (np.full((2, len(ranges.index(element)), len(nodes)), end) for end in (np.inf, -np.inf))
    for sub_box in ranges.each_sub_box():
        for solution in sub_box.solutions:
            with np.errstate(all="ignore"):
                ends = _ends(solution, element, column, nodes)
            low, high = np.minimum(low, ends[0]), np.maximum(high, ends[1])
    if not (np.isfinite(low).all() and np.isfinite(high).all()):
        raise NotProvenError("the bounds overflow")
    return low - ROUNDING * np.abs(low), high + ROUNDING * np.abs(high)
