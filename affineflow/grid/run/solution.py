"""An enclosure together with its case, and what that gives each unit and cell."""

from functools import cached_property
from typing import Any

import numpy as np

from affineflow.arrays import Floats, Indices
from affineflow.grid.adapter.units import summing
from affineflow.grid.run.case import Case
from affineflow.solver import EPSILON, Enclosure, VoltageCurve
from affineflow.solver.taylor import Clipped, Picked, Quantity, TaylorModel, combination, interpolated, replaced

# An allowance, and not derived: the relative error of the sparse solve behind the units' shares of the DC start.
DC_START_ERROR = 1e-9


class Solution:
    def __init__(self, case: Case, enclosure: Enclosure) -> None:
        self.case, self.model, self.enclosure = case, case.model, enclosure
        self._per_rating: dict[tuple[int, bool], Quantity] = {}

    def picked(self, whole: Quantity, rows: Indices, scale: Floats | float = 1.0) -> Quantity:
        """Rows of -1 are dead and give zero, as do those without a finite scale, where pandapower's value stands."""
        live = (rows >= 0) & np.isfinite(scale)
        if not live.any():
            return self.enclosure.smooth(TaylorModel.of(np.zeros(len(rows))))
        return Picked(whole, np.where(live, rows, 0), np.where(live, scale, 0.0))

    def loading(self, element: str, branches: Indices, end: int, is_current: bool, percent: Floats) -> Quantity:
        """Return a table's loading at one end. `percent` is for each pu of current or power, at the model's ratings."""
        flow = self.enclosure.current(end) if is_current else self.enclosure.apparent_power(end)
        if element != "line" or (shares := self.case.branches.rating_shares) is None:
            return self.picked(flow, branches, percent)
        if (end, is_current) not in self._per_rating:
            self._per_rating[end, is_current] = self.case.branches.per_rating(self.enclosure, flow, branches, shares)
        return self.picked(
            self._per_rating[end, is_current], np.where(branches >= 0, np.arange(len(branches)), -1), percent
        )

    def split_weights(self, may_jump: bool) -> Floats:
        """Estimate how much halving each coordinate would narrow the ranges."""
        by_ratings = self.case.branches.split_weights(self.enclosure)
        return self.enclosure.split_weights(may_jump) + self.case.kink_weights() + by_ratings

    @cached_property
    def shown_cells(self) -> TaylorModel:
        """The cells in MW and Mvar as the result tables show them, after scaling."""
        cells = self.case.shown * self.model.cell_scaling
        for cell, curve in self.case.voltage_farms:
            cells = replaced(cells, np.array([cell]), self._on_curve(curve))
        return cells

    def _on_curve(self, curve: VoltageCurve) -> TaylorModel:
        """Return a Q(U) farm's reactive power in Mvar."""
        return interpolated(self.enclosure.vm_at(np.array([curve.bus])), curve.vm_pu, curve.q_pu * self.model.base_mva)

    @cached_property
    def unit_p(self) -> TaylorModel:
        """Each unit's own setpoint, plus its share of what its bus gives beyond those, in per unit."""
        units, dispatch = self.model.units, self.case.dispatch
        share, counts = units.active_shares
        own = self.case.unit_p_pu * counts.astype(float)
        beyond = self.enclosure.unit_output[0] - own.mapped(units.per_bus)
        parts: list[Any] = [(1.0, own), (share, beyond[units.position])]
        if units.start_shares.any():
            by_injection, by_angle, constant = units.start_power
            injected = dispatch.generation.mapped(summing(units.controlled, self.model.buses)) - dispatch.p_demand
            start = injected.mapped(by_injection) + dispatch.angle_setpoint.mapped(by_angle) + constant
            parts.append((units.start_shares, start.inflated(DC_START_ERROR * start.size)[units.position]))
        return combination(parts)

    @cached_property
    def unit_q(self) -> TaylorModel:
        """A limited unit's limit. The others share what else their bus gives, in proportion to their ranges."""
        units, (lower, upper) = self.model.units, self.case.unit_q_limits_pu
        at_max, at_min = (buses[units.position] & ~units.is_slack_unit for buses in self.enclosure.at_limits)
        fixed = combination([(at_max.astype(float), upper), (at_min.astype(float), lower)])
        offset, share = units.reactive_shares(~(at_max | at_min), lower.center, upper.center)
        shared = self.enclosure.unit_output[1] - fixed.mapped(units.per_bus)
        # The offsets are differences of limits, which can be ±1e9.
        error = 4 * EPSILON * units.shares_bus * (units.per_bus @ (lower.size + upper.size))[units.position]
        return combination([(1.0, fixed), (share, shared[units.position])], offset).inflated(error * (share > 0))

    @cached_property
    def limited_unit_q(self) -> Quantity:
        units, (lower, upper) = self.model.units, self.case.unit_q_limits_pu
        enforced = np.isin(units.position, units.limited) & ~units.is_slack_unit
        low, high = np.where(enforced, lower.bounds().low, -np.inf), np.where(enforced, upper.bounds().high, np.inf)
        return Clipped(self.enclosure.smooth(self.unit_q), low, high)
