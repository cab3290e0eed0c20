"""Units that hold their voltage in one part of a box and are at a reactive limit in another.

A band around their segments holds the next pass, and all later ones as long as those keep to its bus types. A state
under that band gives the `reduced` equations, and those give the segments that the band must hold.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from affineflow.arrays import Floats, Indices
from affineflow.solver.controls.bands import Band, Banded
from affineflow.solver.controls.kinks import Kinks
from affineflow.solver.controls.reduced import EarlierPasses, ReducedEquations, inverse_of
from affineflow.solver.controls.segments import Segments, UnitLimits
from affineflow.solver.equations.dispatch import FREE, TIE_PU, BusTypes, Dispatch, is_undecided
from affineflow.solver.equations.flows import injections
from affineflow.solver.linalg.rounding import ROUNDING
from affineflow.solver.proof.expansion import State
from affineflow.solver.sets import SideCondition
from affineflow.solver.taylor import TaylorModel, combination, replaced, stacked
from affineflow.solver.taylor.conditions import cut_by

# Tuning: how often segments are narrowed for the last pass.
LAST_ROUNDS = 3
# Tuning: a unit's ζ gets quadratic terms if it has this share of the largest one's effect.
LEAST_CURVED_SHARE = 0.1
# Tuning: an estimate's allowance for what it does not know of the rest, as shares of its remainder and of its range.
REMAINDER_ALLOWANCE, RANGE_ALLOWANCE = 0.5, 0.02


class Outputs(NamedTuple):
    """The limited buses' reactive powers in a pass, as coupling @ offset + rest over the box's own coordinates.

    `offset` is |V| - setpoint at the `banded` ones. Only rows of units that may reach a limit by then are filled.
    """

    banded: Indices
    offset: TaylorModel
    coupling: Floats
    rest: TaylorModel
    jumps: Floats  # as for `Segments`


class Excess(NamedTuple):
    """What one pass decides by, for all limited buses. It is zero at those that are surely fixed."""

    value: TaylorModel
    low: Floats
    high: Floats


class PassRecord(NamedTuple):
    """What later passes need of a proven one."""

    excess: Excess
    outputs: Outputs


@dataclass(frozen=True)
class SwitchingBand(Band):
    segments: Segments

    @classmethod
    def around(cls, segments: Segments, slope: Floats | None = None) -> "SwitchingBand":
        band = segments.band(slope)
        return cls(band.slope, band.low, band.high, segments)


def reactive_output(dispatch: Dispatch, state: State, positions: Indices) -> TaylorModel:
    """Return the reactive power of all units at some controlled buses."""
    if len(buses := dispatch.controlled[positions]) == 0:
        return state.variables[:0]
    return injections(state.point, state.variables, buses)[1] + dispatch.q_demand[buses]


def _spread(part: TaylorModel, rows: Indices, count: int) -> TaylorModel:
    """Return so many rows, of which the others are zero."""
    return replaced(TaylorModel.of(np.zeros(count)), rows, part)


class Switching:
    """The undecided buses of one pass, as a characteristic whose ζ come last. `history` has the passes before it."""

    estimates = 1

    def __init__(self, dispatch: Dispatch, bus_types: BusTypes, history: Sequence[PassRecord]) -> None:
        self._dispatch, self._history = dispatch, history
        rows = np.flatnonzero(is_undecided(bus_types)[dispatch.limited])
        # Those that bend the equations most come first, and only `curved` of them need quadratic terms.
        admittance = dispatch.network.own_admittance_size[dispatch.controlled[dispatch.limited[rows]]]
        effect = history[-1].excess.high.reshape(2, -1)[:, rows].max(axis=0) / np.sqrt(admittance)
        self.rows, self.curved = rows[np.argsort(-effect)], int((effect > LEAST_CURVED_SHARE * effect.max()).sum())
        self.positions = positions = dispatch.limited[self.rows]
        self.buses, self._setpoint = dispatch.controlled[positions], dispatch.vm_setpoint[positions]
        self._limits = UnitLimits(dispatch.q_max[positions], dispatch.q_min[positions], bus_types[:, positions])
        self._excess_rows = self._limits.sides * len(dispatch.limited) + self.rows[self._limits.units]

    def origin(self, slope: Floats) -> TaylorModel:
        return combination([(1.0, self._limits.reference), (slope, self._setpoint)])

    def first_band(self) -> SwitchingBand:
        _, low, high = self._history[-1].excess
        low, high = low[self._excess_rows], high[self._excess_rows]
        stiffness = self._dispatch.network.own_admittance_size[self.buses] / 2
        return SwitchingBand.around(self._limits.segments(low, high, 0 * low, 0 * low, stiffness))

    def _q_and_u(self, state: State, used: Band) -> tuple[TaylorModel, TaylorModel]:
        u = state.vm_pu(self.buses) - self._setpoint
        return combination([(1.0, used.place(u.coordinates)), (-used.slope, u)]), u

    def _reduced(self, state: State, used: Band, others: TaylorModel | None = None) -> tuple[Floats, TaylorModel]:
        """Return the coupling and the rest for these units' q, and after them for the reactive powers of `others`.

        Any coupling is sound. This one leaves no linear term in ζ to the rest.
        """
        count, place = len(self.buses), used.place(state.variables.coordinates)
        known = place if others is None else stacked([place, others])
        response = state.rho.linear[self.buses, -count:] * state.point.vm_pu[self.buses, None]
        weights = known.linear[:, -count:] / used.half @ inverse_of(response / used.half)
        setpoints = self._setpoint.mapped(weights)
        rest = combination([(1.0, known), (-1.0, state.vm_sums(weights, self.buses)), (1.0, setpoints)])
        # The place is q + slope * u. Taking the slope off is rounded, and `parts` bounds |u|.
        coupling, rho = weights - np.eye(len(known), count) * used.slope, state.rho[self.buses]
        parts = state.point.vm_pu[self.buses] * np.exp(rho.size + rho.remainder) + self._setpoint.size
        return coupling, rest.inflated(ROUNDING * np.abs(coupling) @ parts).truncated(self._dispatch.coordinates)

    def _earlier(self, coupling: Floats) -> EarlierPasses:
        rests, offsets, (excesses, outputs) = [], [], zip(*self._history, strict=True)
        for earlier in outputs:
            chosen = (self.rows[:, None] == earlier.banded).astype(float)
            change = earlier.offset.mapped(earlier.coupling[self.rows] - coupling @ chosen)
            rests.append(combination([(1.0, earlier.rest[self.rows]), (1.0, change), (-1.0, self._limits.reference)]))
            offsets.append(chosen @ (earlier.offset.size + earlier.offset.remainder))
        return EarlierPasses(
            stacked(rests),
            stacked([excess.value[self._excess_rows] for excess in excesses]),
            np.array([excess.high[self._excess_rows] > 0 for excess in excesses]),
            np.array(offsets),
            np.array([earlier.jumps[:, self.rows] for earlier in outputs]),
        )

    def estimate(self, state: State, used: Band) -> SwitchingBand:
        coupling, rest = self._reduced(state, used)
        earlier = self._earlier(coupling)
        if state.proof is None:  # what the first order lacks is about the same as in the pass before
            curved = earlier.rest[-len(rest) :]
            terms = rest.center, rest.linear, curved.remainder, curved.quadratic
            rest = TaylorModel.of(*terms, curved.groups, rest.domain)
        rest = rest.inflated(REMAINDER_ALLOWANCE * rest.remainder + RANGE_ALLOWANCE * rest.radius)
        return SwitchingBand.around(ReducedEquations(coupling, rest, self._limits, earlier).segments())

    def band(self, state: State, used: Band) -> SwitchingBand:
        coupling, rest = self._reduced(state, used)
        equations = ReducedEquations(coupling, rest, self._limits, self._earlier(coupling))
        return SwitchingBand.around(equations.segments(), used.slope)

    def held(self, banded: Banded, condition: SideCondition) -> tuple[TaylorModel, SideCondition]:
        """Return the units' w, and the condition with the polygons around their segments as cuts."""
        (q, u), segments = self._q_and_u(banded.state, banded.used[-1]), banded.needed[-1].segments
        return segments.held(q, u) + self._limits.reference, cut_by(condition, *segments.hull(q, u))

    def outputs(self, banded: Banded, others: TaylorModel, rows: Indices) -> Outputs:
        """Return the reactive powers of these units, and of `others` that are free, in a form for later passes."""
        count, rows = len(self._dispatch.limited), np.r_[self.rows, rows]
        coupling, jumps = np.zeros((count, len(self.rows))), np.zeros((2, count))
        coupling[rows], rest = self._reduced(banded.state, banded.used[-1], others)
        jumps[:, self.rows] = banded.needed[-1].segments.jumps
        rest = _spread(rest, rows, count) + _spread(self._limits.reference, self.rows, count)
        offset = self._q_and_u(banded.state, banded.used[-1])[1].truncated(self._dispatch.coordinates)
        return Outputs(self.rows, offset, coupling, rest, jumps)

    def last_pass(self, banded: Banded, condition: SideCondition) -> tuple[State, SideCondition, Segments, Kinks]:
        """Narrow a state to the pass in which no free unit has an excess, and add the cuts that hold there."""
        (q, u), segments = self._q_and_u(banded.state, banded.used[-1]), banded.needed[-1].segments
        excess = self._limits.excess(segments.held(q, u))
        for done in range(LAST_ROUNDS):
            low, high, _, _ = excess.bounds(cut_by(condition, *segments.hull(q, u)) if done else condition)
            last = self._limits.segments(low, high, low, np.full(len(low), TIE_PU), segments.stiffness)
            segments = last.within(segments)
        narrowed = banded._replace(needed=[*banded.needed[:-1], segments.band(banded.used[-1].slope)]).narrowed()
        state, band = narrowed.state, narrowed.used[-1]
        q, u = self._q_and_u(state, band)
        q = q.inflated(ROUNDING * banded.used[-1].half)  # the narrowed ζ is rounded
        kinks = Kinks(segments.held(q, u), self._dispatch.coordinates, segments, band)
        return state, cut_by(condition, *segments.hull(q, u)), segments, kinks


def record_of(
    dispatch: Dispatch, bus_types: BusTypes, banded: Banded, switching: Switching | None, condition: SideCondition
) -> PassRecord:
    """Return what a pass decides by, and what later ones are compared with."""
    limited, own, count = dispatch.limited, dispatch.coordinates, len(dispatch.limited)
    free = np.flatnonzero((bus_types[FREE] & ~is_undecided(bus_types))[limited])
    output = reactive_output(dispatch, banded.state, limited[free])
    held, units = output, free
    if switching:
        banded_held, condition = switching.held(banded, condition)
        held, units = stacked([output, banded_held]), np.r_[free, switching.rows]
    value = stacked([held - dispatch.q_max[limited[units]], dispatch.q_min[limited[units]] - held]).inflated(TIE_PU)
    rows, (low, high) = np.r_[units, count + units], np.zeros((2, 2 * count))
    low[rows], high[rows], _, _ = value.bounds(condition)
    excess = Excess(_spread(value.truncated(own), rows, 2 * count), low, high)
    if switching:
        near = np.flatnonzero(np.maximum(high[free], high[count + free]) > 0)
        return PassRecord(excess, switching.outputs(banded, output[near], free[near]))
    rest = _spread(output.truncated(own), free, count)
    return PassRecord(excess, Outputs(free[:0], rest[:0], np.zeros((count, 0)), rest, np.zeros((2, count))))
