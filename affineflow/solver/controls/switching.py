"""The band of units that hold their voltage in one part of a box and are at a reactive limit in another.

For such a bus let w = Q - K (|V| - setpoint), with K the bus's own stiffness dQ/d|V|: the reactive power that
holding the voltage would take. A free unit has Q = w, and a limited one |V| = setpoint - (w - limit) / K.
A unit is limited because w passed a limit in an earlier pass, and free because it never did. How far w can
have moved since bounds each of these straight pieces, also where results jump.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from affineflow.arrays import Floats, Indices
from affineflow.solver.controls.bands import Band
from affineflow.solver.equations.dispatch import AT_MAX, AT_MIN, FREE, TIE_PU, BusTypes, Dispatch, is_undecided
from affineflow.solver.equations.flows import injections
from affineflow.solver.linalg.rounding import ROUNDING, NotProvenError, absolute_sums
from affineflow.solver.proof.expansion import State
from affineflow.solver.taylor.model import TaylorModel, combination, stacked
from affineflow.solver.taylor.quadratics import MAX_CONDITION_ENTRIES, NO_CONDITION, SideCondition
from affineflow.solver.taylor.relaxations import least_given, replaced

# The droop stays within this factor of the stiffness, which keeps the equations well conditioned.
DROOP_RANGE = 50.0


class Pass(NamedTuple):
    """By how much w exceeded the upper limit of each limited bus, then by how much it fell short of the lower."""

    excess: TaylorModel
    low: Floats
    high: Floats


def reactive_output(dispatch: Dispatch, state: State, positions: Indices) -> TaylorModel:
    """Return the reactive power of all units at some controlled buses."""
    buses = dispatch.controlled[positions]
    return injections(state, buses)[1] + dispatch.demand[dispatch.network.buses + buses]


class Switching:
    """The undecided buses of one pass, as a characteristic."""

    def __init__(
        self, dispatch: Dispatch, regime: BusTypes, history: Sequence[Pass], covers_later_passes: bool
    ) -> None:
        self._dispatch, self._history, self._covers_later_passes = dispatch, list(history), covers_later_passes
        self._is_last = False
        self._rows = np.flatnonzero(is_undecided(regime)[dispatch.limited])
        self._both_rows = np.r_[self._rows, len(dispatch.limited) + self._rows]
        self._positions = dispatch.limited[self._rows]
        self.buses = dispatch.controlled[self._positions]
        self._may_be = regime[:, self._positions]
        self._setpoint = dispatch.vm_setpoint[self._positions]
        self._limits = dispatch.q_max[self._positions], dispatch.q_min[self._positions]
        upper = self._may_be[AT_MAX].astype(float)
        self._reference = combination([(upper, self._limits[0]), (1 - upper, self._limits[1])])
        self._offsets = [(limit - self._reference).bounds()[:2] for limit in self._limits]
        self._stiffness = dispatch.network.own_admittance_size[self.buses] / 2
        self._vm_offsets = np.zeros(0), np.zeros(0)  # how far the pieces reach from the setpoints
        self.jump_pu = 0.0  # how far a limited bus can be on the side of its setpoint that would release it

    def origin(self, slope: Floats) -> TaylorModel:
        return combination([(1.0, self._reference), (slope, self._setpoint)])

    def _held_output(self, state: State, output: TaylorModel) -> TaylorModel:
        return combination(
            [(1.0, output), (-self._stiffness, state.vm_pu(self.buses)), (self._stiffness, self._setpoint)]
        )

    def outcome(self, state: State) -> Pass:
        """Return what this pass decides by."""
        dispatch = self._dispatch
        held = reactive_output(dispatch, state, dispatch.limited)
        if len(self._rows):
            held = replaced(held, self._rows, self._held_output(state, held[self._rows]))
        excess = stacked([held - dispatch.q_max[dispatch.limited], dispatch.q_min[dispatch.limited] - held])
        excess = excess.blurred(TIE_PU)
        return Pass(excess.truncated(dispatch.coordinates), *excess.bounds(self.link(state))[:2])

    def link(self, state: State) -> SideCondition:
        """Return what the pieces say of the voltages, which cuts the corners of the bands.

        It holds for the true solution in a proven state, whose last coordinates are these buses' ζ.
        """
        count = len(self.buses)
        if count == 0 or state.features.linear.shape[1] ** 2 > MAX_CONDITION_ENTRIES:
            return NO_CONDITION
        offset = state.vm_pu(self.buses) - self._setpoint
        by_others, by_own = np.split(offset.linear, [-count], axis=1)
        inverse = np.linalg.pinv(by_own)
        residual = np.abs(np.eye(count) - by_own @ inverse) + count * ROUNDING * np.abs(by_own) @ np.abs(inverse)
        if not (error := residual.sum(axis=1).max()) < 0.5:
            return NO_CONDITION
        low, high = self._vm_offsets
        half = (high - low) / 2 + absolute_sums(offset.quadratic) + offset.remainder
        half += (2 * error + 1e-9) * np.abs(offset.linear).sum(axis=1).max()
        others = by_others.shape[1]
        matrix = np.block([[np.eye(others), np.zeros((others, count))], [-inverse @ by_others, inverse * half]])
        return SideCondition(
            np.arange(len(matrix)), np.r_[np.zeros(others), inverse @ ((low + high) / 2 - offset.center)], matrix
        )

    def keep_last_passes(self, outcome: Pass) -> None:
        """From here on, bound only the passes that limit no further unit."""
        self._history.append(outcome)
        self._covers_later_passes, self._is_last = False, True

    def first_band(self) -> Band:
        latest = self._history[-1]
        low, high = latest.low[self._both_rows], latest.high[self._both_rows]
        return self._band(np.maximum(low, 0), high, np.minimum(high, 0), low, None)

    def band(self, state: State, first: int, used: Band, keep_slope: bool) -> Band:
        count = len(self.buses)
        response = np.diag(state.vm_pu(self.buses).linear[:, first : first + count])
        stiffness = used.half / response - used.slope
        self._stiffness = np.where(stiffness > 0, stiffness, self._stiffness)
        held = self._held_output(state, reactive_output(self._dispatch, state, self._positions))
        excess = stacked([held - self._limits[0], self._limits[1] - held])
        low, high, _, _ = excess.bounds()
        excess = excess.truncated(self._dispatch.coordinates)

        limited_low, free_high = np.full(2 * count, np.inf), np.minimum(high, TIE_PU if self._is_last else np.inf)
        for earlier in self._history:
            before = earlier.excess[self._both_rows]
            possible = earlier.high[self._both_rows] > 0
            limited_low = np.minimum(limited_low, np.where(possible, least_given(excess, before), np.inf))
            free_high = np.minimum(free_high, -least_given(-excess, -before))
        if self._covers_later_passes:
            limited_low = np.minimum(limited_low, least_given(excess, excess.blurred(TIE_PU)))
        return self._band(np.maximum(low, limited_low), high, free_high, low, used.slope if keep_slope else None)

    def _band(self, limited_low: Floats, high: Floats, free_high: Floats, low: Floats, slope: Floats | None) -> Band:
        """Return the band around the three pieces, given the excess over each limit when limited and when free."""
        limited_low, high, free_high, low = (x.reshape(2, -1) for x in (limited_low, high, free_high, low))
        upper, lower = self._offsets
        free = (
            np.maximum(lower[0] - free_high[1], np.where(self._may_be[AT_MAX], upper[0] + low[0], -np.inf)),
            np.minimum(upper[1] + free_high[0], np.where(self._may_be[AT_MIN], lower[1] - low[1], np.inf)),
        )
        exists = self._may_be & np.stack([free[0] <= free[1], *(limited_low <= high)])
        limited_low, high = (np.where(exists[1:], end, 0.0) for end in (limited_low, high))
        if slope is None:
            beyond = np.maximum(high - np.minimum(limited_low, 0), 1e-12).max(axis=0)
            within = exists[FREE] * (np.maximum(free[1], 0) - np.minimum(free[0], 0))
            slope = self._stiffness * np.clip(within / beyond, 1 / DROOP_RANGE, DROOP_RANGE)
        self._vm_offsets = (
            np.minimum(np.minimum(-high[0], limited_low[1]), 0) / self._stiffness * (1 + ROUNDING),
            np.maximum(np.maximum(high[1], -limited_low[0]), 0) / self._stiffness * (1 + ROUNDING),
        )
        self.jump_pu = float((-limited_low / self._stiffness).max())
        gain = slope / self._stiffness
        lows = np.stack([free[0], upper[0] - gain * high[0], lower[0] + gain * limited_low[1]])
        highs = np.stack([free[1], upper[1] - gain * limited_low[0], lower[1] + gain * high[1]])
        # If no piece exists, then no point of the box is in this regime, and any band will do.
        ends = np.where(exists, lows, np.inf).min(axis=0), np.where(exists, highs, -np.inf).max(axis=0)
        band = Band(slope, *(np.where(exists.any(axis=0), end, 0.0) for end in ends))
        if not np.isfinite(band).all():
            raise NotProvenError("the reactive power of units near their limits could not be bounded")
        return band.inflated(1e-12)
