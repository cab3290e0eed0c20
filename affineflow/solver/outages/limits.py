"""Reactive limits in one pass of the screen.

A unit that may be free or limited keeps the control that it has at the centre, and its target moves by δ within a
*band*. With K > 0, w = Q - K (ρ - setpoint) is about the Q that holding the voltage would take. The *excesses* are
w - q_max and q_min - w. The unit behaves as it must if δ is what this table gives, or zero in the other cases:

    control     if free               if at q_max       if at q_min
    ρ                                 (q_max - w) / K   (q_min - w) / K
    Q = q_max   w - q_max                               q_min - q_max
    Q = q_min   w - q_min             q_max - q_min

So if those values stay within the bands for all δ in the bands, Brouwer's theorem gives a solution. A limited unit had
an excess in an earlier pass, and a free one had none: that bounds each case.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from affineflow.arrays import Floats, Indices, Mask
from affineflow.solver.equations.dispatch import AT_MAX, AT_MIN, FREE, TIE_PU, BusTypes
from affineflow.solver.errors import NotProvenError
from affineflow.solver.linalg.kernels import kernel
from affineflow.solver.linalg.rounding import EPSILON, ROUNDING
from affineflow.solver.outages.inputs import Affine, Changed
from affineflow.solver.outages.linear import LinearEnclosure, LinearPass

# Which passes the bands hold: this one, also all later ones, or only one that limits no further unit.
THIS, LATER, LAST = range(3)
# Tuning: bands are widened by this factor before a proof, in so many rounds at most.
WIDENING, MAX_ROUNDS, MAX_SWEEPS = 1.03, 6, 60
# Tuning: any multiplier gives a valid bound.
MAX_MULTIPLIER = 1e3


class LinearExcess(NamedTuple):
    """The excesses over the upper limits and then under the lower: center + slopes @ z ± remainder."""

    center: Floats
    slopes: Floats
    remainder: Floats


@kernel
def _least_given(center: float, slopes: Floats, given_center: float, given_slopes: Floats) -> float:
    """Bound center + slopes @ z from below, where given_center + given_slopes @ z ≥ 0.

    The former less μ times the latter is such a bound for any μ ≥ 0. The best μ is found by bisection.
    """
    low, high = 0.0, MAX_MULTIPLIER
    multiplier = 1.0  # the two are alike
    for _ in range(12):
        gradient = -given_center
        for k in range(len(slopes)):
            gradient += given_slopes[k] if slopes[k] > multiplier * given_slopes[k] else -given_slopes[k]
        low, high = (multiplier, high) if gradient > 0 else (low, multiplier)
        multiplier = min(2 * low + 0.25, (low + high) / 2)
    bound, size = center - multiplier * given_center, abs(center) + multiplier * abs(given_center)
    for k in range(len(slopes)):
        bound -= abs(slopes[k] - multiplier * given_slopes[k])
        size += abs(slopes[k]) + multiplier * abs(given_slopes[k])
    return float(bound - (len(slopes) + 4) * EPSILON * size)


@kernel
def _add_history(
    now: LinearExcess, before: LinearExcess, rows: Indices, limited_low: Floats, free_high: Floats
) -> None:
    """Lower the least excess of a limited unit, and the most of a free one, by what an earlier pass may have seen."""
    for i in range(len(rows)):
        row = rows[i]
        center, slopes, slack = now.center[row], now.slopes[row], now.remainder[row]
        earlier, earlier_slack = before.slopes[row], before.remainder[row]
        if before.center[row] + np.abs(earlier).sum() * (1 + len(earlier) * EPSILON) + earlier_slack > 0:
            least = _least_given(center, slopes, before.center[row] + earlier_slack, earlier) - slack
            limited_low[i] = min(limited_low[i], least)
        free_high[i] = min(
            free_high[i], slack - _least_given(-center, -slopes, earlier_slack - before.center[row], -earlier)
        )


class _Undecided(NamedTuple):
    """The banded units. The bounds on their excesses, by side and unit, leave out the bands and the remainder."""

    types: Indices
    may_be: Mask
    stiffness: Floats
    span: Floats  # the most of |q_max - q_min|
    low: Floats
    high: Floats
    limited_low: Floats
    free_high: Floats
    limit_error: Floats  # how far an excess can differ between two passes, other than by the bands and the remainder
    coupling: Floats  # the derivatives of w by the bands


@kernel
def _needed(units: _Undecided, covers: int, remainder: Floats, bands: Floats) -> Floats:
    """Return the ends of the bands that the table needs, if δ is within `bands` and w within `remainder`."""
    needed = np.zeros(bands.shape)
    for i in range(len(remainder)):
        fall = rise = remainder[i]
        for j in range(len(remainder)):
            at_low, at_high = units.coupling[i, j] * bands[0, j], units.coupling[i, j] * bands[1, j]
            fall, rise = fall - min(at_low, at_high), rise + max(at_low, at_high)
        for side in range(2):
            # `own` is the end of the band towards which this side's excess moves δ: down for the upper limit.
            own, other, kind = side, 1 - side, AT_MAX + side
            down, up = (fall, rise) if side == 0 else (rise, fall)
            low, high = units.low[side, i] - down, units.high[side, i] + up
            if units.types[i] == FREE and units.may_be[kind, i]:
                least = units.limited_low[side, i] - down
                if covers != THIS:
                    least = min(least, -(TIE_PU + units.limit_error[side, i] + down + up))
                needed[own, i] = max(needed[own, i], high / units.stiffness[i])
                needed[other, i] = max(needed[other, i], -max(low, least) / units.stiffness[i])
            elif units.types[i] == kind:
                if units.may_be[FREE, i]:
                    most, most_opposite = units.free_high[side, i] + up, units.free_high[other, i] + down
                    if covers == LAST:
                        most, most_opposite = min(most, TIE_PU), min(most_opposite, TIE_PU)
                    needed[own, i] = max(0.0, min(-low, units.span[i] + most_opposite))
                    needed[other, i] = max(0.0, min(high, most))
                if units.may_be[AT_MIN - side, i]:
                    needed[own, i] = max(needed[own, i], units.span[i])
        needed[0, i] *= -(1 + ROUNDING)
        needed[1, i] *= 1 + ROUNDING
    return needed


@kernel
def _widened(units: _Undecided, covers: int, remainder: Floats, bands: Floats) -> Floats:
    """Return bands that seem to hold what they need, with a margin."""
    for _ in range(MAX_SWEEPS):
        needed, holds = _needed(units, covers, remainder, bands), True
        for end in range(2):
            for i in range(len(remainder)):
                if abs(needed[end, i]) * np.sqrt(WIDENING) > abs(bands[end, i]):
                    bands[end, i], holds = WIDENING * needed[end, i], False
        if holds:
            break
    return bands


class LimitedPass:
    """A pass in which the units at `changed.limited` may have the types `may_be`, after the passes in `history`."""

    def __init__(
        self, linear: LinearPass, changed: Changed, types: Indices, may_be: BusTypes, history: Sequence[LinearExcess]
    ) -> None:
        limited, n, count = changed.limited, len(changed.is_live_bus), linear.coordinates
        self._linear, self._banded = linear, np.flatnonzero(may_be.sum(axis=0) > 1)
        self._q_rows, self._rho_rows = 2 * n + limited, n + changed.injections.dispatch.controlled[limited]
        banded, x, q, rho = self._banded, linear.point.x, linear.slopes[self._q_rows], linear.slopes[self._rho_rows]
        own = banded, count + np.arange(len(banded))
        self._stiffness = stiffness = np.zeros(len(limited))
        stiffness[banded] = q[own] / rho[own]
        if not ((stiffness[banded] > 0) & np.isfinite(stiffness[banded])).all():
            raise NotProvenError("a unit's voltage does not rise with its reactive power")

        setpoint, q_max, q_min = (Affine(*(part[limited] for part in x)) for x in changed.injections.targets)
        held = q - stiffness[:, None] * rho
        self._coupling, held = np.ascontiguousarray(held[:, count:]), held[:, :count]
        held += stiffness[:, None] * setpoint.slopes
        center = x[self._q_rows] - stiffness * (x[self._rho_rows] - setpoint.center)
        error = stiffness * (setpoint.remainder + ROUNDING * (setpoint.size + np.abs(x[self._rho_rows])))
        error += ROUNDING * np.abs(x[self._q_rows])
        self._excess = excess = LinearExcess(
            np.concatenate([center - q_max.center, q_min.center - center]),
            np.concatenate([held - q_max.slopes, q_min.slopes - held]),
            np.concatenate([error + limit.remainder + ROUNDING * limit.size for limit in (q_max, q_min)]),
        )
        self._radius = np.abs(excess.slopes).sum(axis=1) * (1 + (count + 2) * EPSILON) + excess.remainder

        rows = np.concatenate([banded, len(limited) + banded])
        limited_low, free_high = np.full((2, len(rows)), np.inf)
        for before in history:
            _add_history(excess, before, rows, limited_low, free_high)
        self._units = _Undecided(
            types=types[limited[banded]],
            may_be=np.ascontiguousarray(may_be[:, banded]),
            stiffness=stiffness[banded],
            span=(np.abs(q_max.center - q_min.center) + q_max.radius + q_min.radius)[banded],
            low=(excess.center - self._radius)[rows].reshape(2, -1),
            high=(excess.center + self._radius)[rows].reshape(2, -1),
            limited_low=limited_low.reshape(2, -1),
            free_high=free_high.reshape(2, -1),
            limit_error=2 * excess.remainder[rows].reshape(2, -1),
            coupling=self._coupling[banded],
        )
        self._bands = np.zeros((2, len(banded)))

    def _remainder(self, remainder: Floats, linear: Floats) -> Floats:
        """Bound the rest of w, with the rounding of its slopes and of their sums."""
        sizes = (1 + ROUNDING) * remainder + (ROUNDING + self._linear.slopes.shape[1] * EPSILON) * linear
        return np.asarray(sizes[self._q_rows] + self._stiffness * sizes[self._rho_rows])

    def prove(self, covers: int) -> None:
        """Find bands that hold these passes, or raise NotProvenError."""
        estimate = self._linear.remainder.bound
        remainder = self._remainder(estimate, estimate)
        for _ in range(MAX_ROUNDS):
            self._bands = _widened(self._units, covers, 1.2 * remainder[self._banded], self._bands.copy())
            self._enclosure = self._linear.proven(*self._bands)
            self._rest = remainder = self._remainder(self._enclosure.remainder, self._enclosure.linear)
            needed = _needed(self._units, covers, remainder[self._banded], self._bands)
            if (np.abs(needed) <= np.abs(self._bands)).all():
                self._bands = needed
                return
        raise NotProvenError("the reactive power of units near their limits could not be bounded")

    def excess(self) -> tuple[LinearExcess, Floats, Floats]:
        """Return what the proven pass decides by, and its lower and upper bounds."""
        middle, half = (
            self._coupling @ self._bands.mean(axis=0),
            np.abs(self._coupling) @ np.ptp(self._bands, axis=0) / 2,
        )
        center, slack = self._excess.center + np.r_[middle, -middle], np.tile(half + self._rest + TIE_PU, 2)
        radius = self._radius + slack
        return (
            LinearExcess(center, self._excess.slopes, self._excess.remainder + slack),
            center - radius,
            center + radius,
        )

    def last(self) -> LinearEnclosure:
        """Return the enclosure of a pass that limits no further unit."""
        bands, enclosure, count = self._bands, self._enclosure, self._linear.coordinates
        for _ in range(3):
            needed = _needed(self._units, LAST, self._rest[self._banded], bands)
            bands = np.where(np.abs(needed) < np.abs(bands), needed, bands)
        return enclosure._replace(
            low=np.r_[enclosure.low[:count], bands[0]], high=np.r_[enclosure.high[:count], bands[1]]
        )
