"""The band of units that hold their voltage in one part of a box and are at a reactive limit in another.

For such a bus let w = Q - K (|V| - setpoint), with K the bus's own stiffness dQ/d|V|: the reactive power that
holding the voltage would take. Its curve has three straight segments:

    free:      Q = w,        |V| = setpoint
    limited:   Q = limit,    |V| = setpoint - (w - limit) / K,    for the upper and for the lower limit.

A unit is limited because w passed a limit in an earlier pass, and free because it never did. How far w can have moved
since bounds each segment, also where results jump. Any K > 0 is sound. An *excess* is w - q_max or q_min - w, and an
array of them has those over the upper limits first.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from affineflow.arrays import Floats, Indices
from affineflow.solver.controls.bands import Band, Banded
from affineflow.solver.equations.dispatch import AT_MAX, AT_MIN, FREE, TIE_PU, BusTypes, Dispatch, is_undecided
from affineflow.solver.equations.flows import injections
from affineflow.solver.errors import NotProvenError
from affineflow.solver.linalg.rounding import ROUNDING, absolute_sums
from affineflow.solver.proof.expansion import State
from affineflow.solver.sets import NO_CONDITION, SideCondition
from affineflow.solver.sets.box import MAX_CONDITION_ENTRIES
from affineflow.solver.taylor import TaylorModel, combination, replaced, stacked
from affineflow.solver.taylor.relaxations import least_given

# Tuning: the droop stays within this factor of the stiffness, which keeps the equations well conditioned.
DROOP_RANGE, LEAST_EXCESS_PU = 50.0, 1e-12
# Soundness: for a computed inverse with residual e < 1/2, a solve is off by at most e / (1 - e) < 2e of its size.
MAX_INVERSE_RESIDUAL = 0.5
# Soundness: products with that inverse have n < 142 terms (MAX_CONDITION_ENTRIES). Their rounding grows with its
# condition number, and so does e, which covers it. This is for what is left, a few times n * EPSILON.
PRODUCT_ROUNDING = 1e-9
# Soundness: a band's end, limit + gain * excess, is off by at most ROUNDING * (2 |limit| + |middle| + half).
# This covers the last of these, and END_ROUNDING_PU the others.
WIDTH_ROUNDING = 1e-12

# Which passes a band must hold: the next, all later ones, or only those that limit no further unit.
HeldPasses = Literal["next", "later", "last"]


class Excess(NamedTuple):
    """What one pass decides by, for all limited buses: the excess and its bounds."""

    value: TaylorModel
    low: Floats
    high: Floats


@dataclass(frozen=True)
class SwitchingBand(Band):
    """A band, with the K that it was found for, and the range of |V| - setpoint on its segments."""

    stiffness: Floats
    vm_low: Floats
    vm_high: Floats
    jump_pu: float  # how far a limited bus can be on the side of its setpoint that would release it


def reactive_output(dispatch: Dispatch, state: State, positions: Indices) -> TaylorModel:
    """Return the reactive power of all units at some controlled buses."""
    buses = dispatch.controlled[positions]
    return injections(state.point, state.variables, buses)[1] + dispatch.q_demand[buses]


class Switching:
    """The undecided buses of one pass, as a characteristic. `history` has the passes before it."""

    def __init__(self, dispatch: Dispatch, bus_types: BusTypes, history: Sequence[Excess], covers: HeldPasses) -> None:
        self._dispatch, self._history, self._covers = dispatch, history, covers
        self._rows = np.flatnonzero(is_undecided(bus_types)[dispatch.limited])
        self._excess_rows = np.r_[self._rows, len(dispatch.limited) + self._rows]
        self._positions = dispatch.limited[self._rows]
        self.buses = dispatch.controlled[self._positions]
        self._may_be = bus_types[:, self._positions]
        self._setpoint = dispatch.vm_setpoint[self._positions]
        self._q_max, self._q_min = dispatch.q_max[self._positions], dispatch.q_min[self._positions]
        # Q is measured from a limit that the unit may reach, which can move with the box.
        is_upper = self._may_be[AT_MAX].astype(float)
        self._reference = combination([(is_upper, self._q_max), (1 - is_upper, self._q_min)])
        self._upper, self._lower = ((limit - self._reference).bounds() for limit in (self._q_max, self._q_min))

    def origin(self, slope: Floats) -> TaylorModel:
        return combination([(1.0, self._reference), (slope, self._setpoint)])

    def _held_output(self, state: State, output: TaylorModel, stiffness: Floats) -> TaylorModel:
        """w = Q - K |V| + K setpoint"""
        return combination([(1.0, output), (-stiffness, state.vm_pu(self.buses)), (stiffness, self._setpoint)])

    def excess(self, banded: Banded) -> Excess:
        """Return what this pass decides by, given its proven state. Without undecided buses, w is Q."""
        dispatch, state, limited = self._dispatch, banded.state, self._dispatch.limited
        held = reactive_output(dispatch, state, limited)
        if band := switching_band(banded):
            held = replaced(held, self._rows, self._held_output(state, held[self._rows], band.stiffness))
        excess = stacked([held - dispatch.q_max[limited], dispatch.q_min[limited] - held]).inflated(TIE_PU)
        low, high, _, _ = excess.bounds(self.side_condition(banded))
        return Excess(excess.truncated(dispatch.coordinates), low, high)

    def side_condition(self, banded: Banded) -> SideCondition:
        """Return what the segments say of the voltages in a proven state, which cuts the corners of the bands.

        vm_low ≤ |V| - setpoint = center + by_others @ z + by_own @ ζ ± error ≤ vm_high, which is solved for ζ.
        """
        band, count = switching_band(banded), len(self.buses)
        if band is None or banded.state.variables.coordinates**2 > MAX_CONDITION_ENTRIES:
            return NO_CONDITION
        offset = banded.state.vm_pu(self.buses) - self._setpoint
        by_others, by_own = np.split(offset.linear, [-count], axis=1)
        inverse = np.linalg.pinv(by_own)
        residual = np.abs(np.eye(count) - by_own @ inverse) + count * ROUNDING * np.abs(by_own) @ np.abs(inverse)
        if not (error := residual.sum(axis=1).max()) < MAX_INVERSE_RESIDUAL:
            return NO_CONDITION
        half = (band.vm_high - band.vm_low) / 2 + absolute_sums(offset.quadratic) + offset.remainder
        half += (2 * error + PRODUCT_ROUNDING) * np.abs(offset.linear).sum(axis=1).max()
        others = by_others.shape[1]
        matrix = np.block([[np.eye(others), np.zeros((others, count))], [-inverse @ by_others, inverse * half]])
        middle = inverse @ ((band.vm_low + band.vm_high) / 2 - offset.center)
        return SideCondition(np.arange(len(matrix)), np.r_[np.zeros(others), middle], matrix)

    def first_band(self) -> SwitchingBand:
        low, high = self._history[-1].low[self._excess_rows], self._history[-1].high[self._excess_rows]
        stiffness = self._dispatch.network.own_admittance_size[self.buses] / 2
        return self._around_segments(low, high, np.maximum(low, 0), np.minimum(high, 0), stiffness, None)

    def band(self, state: State, first: int, used: SwitchingBand, keep_slope: bool) -> SwitchingBand:
        # (K + slope) d|V| = half dζ
        count = len(self.buses)
        response = np.diag(state.vm_pu(self.buses).linear[:, first : first + count])
        stiffness = used.half / response - used.slope
        stiffness = np.where(stiffness > 0, stiffness, used.stiffness)
        held = self._held_output(state, reactive_output(self._dispatch, state, self._positions), stiffness)
        excess = stacked([held - self._q_max, self._q_min - held])
        low, high, _, _ = excess.bounds()
        excess = excess.truncated(self._dispatch.coordinates)

        # A limited unit had an excess in some earlier pass, and a free one in none.
        limited_low = np.full(2 * count, np.inf)
        free_high = np.minimum(high, TIE_PU) if self._covers == "last" else high
        for earlier in self._history:
            before, is_possible = earlier.value[self._excess_rows], earlier.high[self._excess_rows] > 0
            limited_low = np.minimum(limited_low, np.where(is_possible, least_given(excess, before), np.inf))
            free_high = np.minimum(free_high, -least_given(-excess, -before))
        if self._covers == "later":
            limited_low = np.minimum(limited_low, least_given(excess, excess.inflated(TIE_PU)))
        slope = used.slope if keep_slope else None
        return self._around_segments(low, high, np.maximum(low, limited_low), free_high, stiffness, slope)

    def _around_segments(
        self, low: Floats, high: Floats, limited_low: Floats, free_high: Floats, stiffness: Floats, slope: Floats | None
    ) -> SwitchingBand:
        """Return the band for an excess within [limited_low, high] when limited, and [low, free_high] when free."""
        over, under = 0, 1
        low, high, limited_low, free_high = (ends.reshape(2, -1) for ends in (low, high, limited_low, free_high))
        upper, lower, may_be = self._upper, self._lower, self._may_be
        # Free: Q = q_max + excess[over] = q_min - excess[under].
        q_low = np.maximum(lower.low - free_high[under], np.where(may_be[AT_MAX], upper.low + low[over], -np.inf))
        q_high = np.minimum(upper.high + free_high[over], np.where(may_be[AT_MIN], lower.high - low[under], np.inf))
        exists = may_be & np.stack([q_low <= q_high, *(limited_low <= high)])
        limited_low, high = np.where(exists[[AT_MAX, AT_MIN]], [limited_low, high], 0.0)
        if slope is None:
            # The secant over the free and the limited segment.
            beyond = np.maximum(high - np.minimum(limited_low, 0), LEAST_EXCESS_PU).max(axis=0)
            within = exists[FREE] * (np.maximum(q_high, 0) - np.minimum(q_low, 0))
            slope = stiffness * np.clip(within / beyond, 1 / DROOP_RANGE, DROOP_RANGE)
        # Limited: |V| - setpoint = -excess[over] / K, or excess[under] / K.
        vm_low = np.minimum(np.minimum(-high[over], limited_low[under]), 0) / stiffness * (1 + ROUNDING)
        vm_high = np.maximum(np.maximum(high[under], -limited_low[over]), 0) / stiffness * (1 + ROUNDING)
        gain = slope / stiffness
        lows = np.stack([q_low, upper.low - gain * high[over], lower.low + gain * limited_low[under]])
        highs = np.stack([q_high, upper.high - gain * limited_low[over], lower.high + gain * high[under]])
        hull = np.where(exists, lows, np.inf).min(axis=0), np.where(exists, highs, -np.inf).max(axis=0)
        # If no segment exists, then no point of the box has these bus types, and any band will do.
        band_low, band_high = np.where(exists.any(axis=0), hull, 0.0)
        if not np.isfinite([slope, band_low, band_high]).all():
            raise NotProvenError("the reactive power of units near their limits could not be bounded")
        jump_pu = float((-limited_low / stiffness).max())
        return SwitchingBand(slope, band_low, band_high, stiffness, vm_low, vm_high, jump_pu).inflated(WIDTH_ROUNDING)


def switching_band(banded: Banded) -> SwitchingBand | None:
    """Return the band of the undecided buses, if there are any."""
    return next((band for band in banded.bands if isinstance(band, SwitchingBand)), None)
