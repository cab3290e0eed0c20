"""Buses whose reactive power and voltage lie on a curve with kinks, enclosed as a band around a droop.

The curve is replaced by Q + slope * |V| = middle + half * ζ, with a new coordinate ζ in [-1, 1]. If the
enclosure under these bands implies values of Q + slope * |V| within them, then the fixed point of Brouwer's
theorem, taken over ζ and the remainder together, solves the equations with the true curves.
"""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from affineflow.arrays import Floats, Indices
from affineflow.solver.equations.network import Network, Schedule, Term, VoltageCurve
from affineflow.solver.linalg.rounding import ROUNDING, NotProvenError
from affineflow.solver.proof.expansion import State, enclose, tangent
from affineflow.solver.proof.newton import Start
from affineflow.solver.taylor.model import TaylorModel, stacked
from affineflow.solver.taylor.relaxations import knots_within, secant_slope

ESTIMATES = 3
MAX_ATTEMPTS = 6


class Band(NamedTuple):
    slope: Floats
    low: Floats
    high: Floats

    @property
    def middle(self) -> Floats:
        return (self.low + self.high) / 2

    @property
    def half(self) -> Floats:
        return np.asarray((self.high - self.low) / 2 + ROUNDING * (np.abs(self.low) + np.abs(self.high)) + 1e-14)

    def inflated(self, share: float) -> "Band":
        margin = share * self.half + 1e-9 * (1 + np.abs(self.middle))
        return Band(self.slope, self.low - margin, self.high + margin)


class Characteristic(Protocol):
    """Curves at some buses. Their bands are for Q + slope * |V| - origin(slope)."""

    buses: Indices

    def origin(self, slope: Floats) -> TaylorModel: ...

    def first_band(self) -> Band: ...

    def band(self, state: State, first: int, used: Band, keep_slope: bool) -> Band:
        """Return the band that the curves need, given a state whose coordinates from `first` on are their ζ."""


class VoltageCurves:
    """Reactive power that follows the bus's voltage, as grid codes ask."""

    def __init__(self, curves: Sequence[VoltageCurve], vm_pu: Floats) -> None:
        self._curves, self.buses = curves, np.array([curve.bus for curve in curves], np.intp)
        self._center = vm_pu[self.buses]

    def origin(self, slope: Floats) -> TaylorModel:
        return TaylorModel.of(np.zeros(len(slope)))

    def _over(self, low: Floats, high: Floats, slopes: Floats | None) -> Band:
        band = np.empty((3, len(self._curves)))
        for i, curve in enumerate(self._curves):
            vm_pu = knots_within(curve.vm_pu, low[i], high[i])
            q_pu = np.interp(vm_pu, curve.vm_pu, curve.q_pu)
            slope = -secant_slope(vm_pu, q_pu) if slopes is None else slopes[i]
            error = ROUNDING * (np.abs(curve.q_pu).max() + abs(slope) * high[i])
            band[:, i] = slope, (q_pu + slope * vm_pu).min() - error, (q_pu + slope * vm_pu).max() + error
        return Band(*band)

    def first_band(self) -> Band:
        return self._over(self._center - 1e-7, self._center + 1e-7, None)

    def band(self, state: State, first: int, used: Band, keep_slope: bool) -> Band:
        low, high, _, _ = state.vm_pu(self.buses).bounds()
        return self._over(low, high, used.slope if keep_slope else None)


class Banded:
    """A schedule with characteristics, whose ζ follow the box's own `coordinates`."""

    def __init__(self, network: Network, schedule: Schedule, kinds: Sequence[Characteristic], coordinates: int) -> None:
        self._network, self._schedule, self._kinds, self._coordinates = network, schedule, kinds, coordinates
        self.firsts = coordinates + np.cumsum([0] + [len(kind.buses) for kind in kinds])
        self.bands = [kind.first_band() for kind in kinds]

    def _with_bands(self) -> Schedule:
        rows = self._network.buses + np.concatenate([kind.buses for kind in self._kinds])
        whole = Band(*map(np.concatenate, zip(*self.bands, strict=True)))
        noise = TaylorModel.of(whole.middle, np.c_[np.zeros((len(rows), self._coordinates)), np.diag(whole.half)])
        origin = stacked([kind.origin(band.slope) for kind, band in zip(self._kinds, self.bands, strict=True)])
        terms = Term(rows, 2, origin + noise), Term(rows, 1, TaylorModel.of(-whole.slope))
        return self._schedule._replace(terms=self._schedule.terms + terms)

    def _needed(self, state: State, keep_slope: bool) -> list[Band]:
        parts = zip(self._kinds, self.firsts, self.bands, strict=False)
        return [kind.band(state, int(first), band, keep_slope) for kind, first, band in parts]

    def enclose(self, start: Start) -> State:
        """Return a proven state that holds the solution with the true curves."""
        if not self._kinds:
            return enclose(self._network, self._schedule, start)
        for _ in range(ESTIMATES):
            state = tangent(self._network, self._with_bands(), start)
            start, self.bands = state.start, [band.inflated(0.1) for band in self._needed(state, keep_slope=False)]
        for attempt in range(MAX_ATTEMPTS):
            state = enclose(self._network, self._with_bands(), start)
            needed = self._needed(state, keep_slope=True)
            pairs = zip(self.bands, needed, strict=True)
            if all(((used.low <= band.low) & (band.high <= used.high)).all() for used, band in pairs):
                return self.narrowed(self._restricted(state, needed))
            needed = self._needed(state, keep_slope=False) if attempt == 0 else needed
            start, self.bands = state.start, [band.inflated(0.1 * (attempt + 1)) for band in needed]
        raise NotProvenError("the reactive power of buses that may switch their control could not be bounded")

    def _restricted(self, state: State, needed: Sequence[Band]) -> State:
        middle, half = [np.zeros(self._coordinates)], [np.ones(self._coordinates)]
        for i, (used, band) in enumerate(zip(self.bands, needed, strict=True)):
            low, high = (np.clip(end, used.low, used.high) for end in (band.low, band.high))
            self.bands[i] = Band(used.slope, low, high)
            middle.append((self.bands[i].middle - used.middle) / used.half)
            half.append(self.bands[i].half / used.half)
        return state.narrowed(np.concatenate(middle), np.concatenate(half))

    def narrowed(self, state: State) -> State:
        """Restrict a proven state to the values of ζ that the true solution can have."""
        return self._restricted(state, self._needed(state, keep_slope=True)) if self._kinds else state
