"""The electrical quantities of one outcome, in the network's own rows and in per unit."""

from collections.abc import Callable, Hashable
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from affineflow.arrays import Floats
from affineflow.grid.adapter.units import summing
from affineflow.grid.case import Case
from affineflow.solver.controls.passes import Outcome
from affineflow.solver.equations.dispatch import AT_MAX, AT_MIN, FREE, is_undecided
from affineflow.solver.equations.flows import Complex, Flows, injections
from affineflow.solver.linalg.rounding import EPSILON, ROUNDING
from affineflow.solver.proof.tangents import rho_range
from affineflow.solver.taylor.model import TaylorModel, combination, stacked
from affineflow.solver.taylor.quadratics import NO_CONDITION, SideCondition
from affineflow.solver.taylor.quantities import Clipped, Exponential, Magnitude, Quantity, Smooth
from affineflow.solver.taylor.relaxations import interpolated, replaced

# With more coefficients than this in one branch quantity, only the last two are remembered.
LARGE = 1_500_000

T = TypeVar("T")


class Solution:
    def __init__(self, case: Case, outcome: Outcome, link: SideCondition = NO_CONDITION) -> None:
        self.case, self.model, self.outcome, self.link = case, case.model, outcome, link
        self.state = outcome.state
        features = self.state.features
        self.coefficients = self.state.network.branches * (1 + features.linear.shape[1] + features.quadratic.shape[1])
        self._remembered: dict[Hashable, Any] = {}
        self._rho_range: tuple[Floats, Floats] | None = None

    def fresh(self) -> "Solution":
        """Return the same solution, without the large arrays that it has computed."""
        solution = Solution(self.case, self.outcome, self.link)
        solution._rho_range = self._rho_range
        return solution

    def remembered(self, key: Hashable, compute: Callable[[], T]) -> T:
        if key not in self._remembered:
            if self.coefficients > LARGE and len(self._remembered) > 1:
                del self._remembered[next(iter(self._remembered))]
            self._remembered[key] = compute()
        found: T = self._remembered[key]
        return found

    def smooth(self, value: TaylorModel) -> Quantity:
        return Smooth(value.on(self.state.features.groups, self.state.features.linear.shape[1]), self.link)

    @cached_property
    def vm(self) -> Quantity:
        """A held voltage keeps to its setpoint's own range, free of the solver's rounding."""
        dispatch, regime = self.case.dispatch, self.outcome.regime
        held = np.flatnonzero(dispatch.is_slack | regime[FREE] & ~is_undecided(regime))
        self._rho_range = self._rho_range or rho_range(self.state, self.link)
        low, high = self.state.point.vm_pu * np.exp(self._rho_range) * [[1 - ROUNDING], [1 + ROUNDING]]
        setpoints = dispatch.held_vm(regime)[held].bounds()
        low[dispatch.controlled[held]], high[dispatch.controlled[held]] = setpoints.low, setpoints.high
        return Clipped(Exponential(self.state.point.vm_pu, self.state.rho, self.link), low, high)

    @cached_property
    def vm_squared(self) -> TaylorModel:
        return (self.state.rho * 2.0).exp() * self.state.point.vm_pu**2

    @cached_property
    def va(self) -> Quantity:
        return self.smooth(self.state.angle + self.state.point.unknowns[: self.model.buses])

    @cached_property
    def _flows(self) -> Flows:
        return Flows(self.state)

    def _of_branches(self, expand: Callable[[Flows], Complex]) -> Complex:
        """Expand all branches, in portions if the intermediate results would take much memory."""
        if self.coefficients <= LARGE:
            return expand(self._flows)
        branches = self.state.network.branches
        step = max(1, branches * LARGE // (4 * self.coefficients))
        parts = [expand(Flows(self.state, slice(first, first + step))) for first in range(0, branches, step)]
        return stacked([real for real, _ in parts]), stacked([imaginary for _, imaginary in parts])

    def power(self, end: int) -> list[Quantity]:
        return self.remembered(("power", end), lambda: [*map(self.smooth, self._of_branches(lambda x: x.power(end)))])

    def loss(self) -> list[Quantity]:
        return self.remembered("loss", lambda: [*map(self.smooth, self._of_branches(Flows.loss))])

    def current(self, end: int) -> Quantity:
        return self.remembered(
            ("current", end), lambda: Magnitude(*self._of_branches(lambda x: x.current(end)), self.link)
        )

    def apparent_power(self, end: int) -> Quantity:
        return self.remembered(
            ("apparent", end), lambda: Magnitude(*self._of_branches(lambda x: x.power(end)), self.link)
        )

    @cached_property
    def shown_cells(self) -> TaylorModel:
        """The cells in MW and Mvar as the result tables show them, after scaling."""
        cells = self.case.shown * self.model.cell_scaling
        for cell, (bus, vm_pu, q_pu) in self.case.voltage_farms:
            q_mvar = interpolated(self.state.vm_pu(np.array([bus])), vm_pu, q_pu * self.model.base_mva)
            cells = replaced(cells, np.array([cell]), q_mvar)
        return cells

    @cached_property
    def _bus_output(self) -> tuple[TaylorModel, TaylorModel]:
        """What the units of each controlled bus give: as in pandapower, the injection plus the nominal demand."""
        buses, demand = self.model.units.controlled, self.case.dispatch.demand
        active, reactive = injections(self.state, buses)
        return active + demand[buses], reactive + demand[self.model.buses + buses]

    @cached_property
    def unit_p(self) -> TaylorModel:
        units, dispatch = self.model.units, self.case.dispatch
        share, counts = units.active_shares
        own = self.case.unit_p_pu * counts.astype(float)
        beyond = self._bus_output[0] - own.mapped(units.per_bus)
        parts: list[Any] = [(1.0, own), (share, beyond[units.position])]
        if units.start_shares.any():
            by_injection, by_angle, constant = units.start_power
            generation = dispatch.generation.mapped(summing(units.controlled, self.model.buses))
            injected = generation - dispatch.demand[: self.model.buses]
            start = injected.mapped(by_injection) + dispatch.angle_setpoint.mapped(by_angle) + constant
            parts.append((units.start_shares, start.blurred(1e-9 * start.size)[units.position]))
        return combination(parts)

    @cached_property
    def unit_q(self) -> TaylorModel:
        units, regime = self.model.units, self.outcome.regime
        lower, upper = self.case.unit_q_limits_pu
        decided = ~is_undecided(regime)[units.position] & ~units.is_slack_unit
        at_max, at_min = (regime[state, units.position] & decided for state in (AT_MAX, AT_MIN))
        fixed = combination([(at_max.astype(float), upper), (at_min.astype(float), lower)])
        offset, share = units.reactive_shares(~(at_max | at_min), lower.center, upper.center)
        rest = self._bus_output[1] - fixed.mapped(units.per_bus)
        error = 4 * EPSILON * units.shares_bus * (units.per_bus @ (lower.size + upper.size))[units.position]
        return combination([(1.0, fixed), (share, rest[units.position])], offset=offset).blurred(error * (share > 0))

    @cached_property
    def limited_unit_q(self) -> Quantity:
        units = self.model.units
        enforced = np.isin(units.position, units.limited) & ~units.is_slack_unit
        lower, upper = self.case.unit_q_limits_pu
        low, high = np.where(enforced, lower.bounds().low, -np.inf), np.where(enforced, upper.bounds().high, np.inf)
        return Clipped(self.smooth(self.unit_q), low, high)
