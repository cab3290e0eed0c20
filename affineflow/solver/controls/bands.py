"""Buses whose reactive power and voltage lie on a curve with kinks, enclosed as a band around a droop.

The curve is replaced by Q + slope * |V| = middle + half * ζ, with a new coordinate ζ in [-1, 1]. If the
enclosure under these bands implies values of Q + slope * |V| within them, then the fixed point of Brouwer's
theorem, taken over ζ and the remainder together, solves the equations with the true curves.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol, Self

import numpy as np

from affineflow.arrays import Floats, Indices
from affineflow.solver.equations.dispatch import BusTypes, Dispatch
from affineflow.solver.equations.network import Schedule, Start, Term, VoltageCurve
from affineflow.solver.errors import NotProvenError
from affineflow.solver.linalg.rounding import ROUNDING
from affineflow.solver.proof.expansion import State, first_order, prove
from affineflow.solver.taylor import TaylorModel, stacked
from affineflow.solver.taylor.relaxations import knots_within, secant_slope

# Tuning: rounds of first order that estimate the bands, proofs that are tried, and the share that each adds to them.
ESTIMATES, MAX_ATTEMPTS, INFLATION = 3, 6, 0.1
# Tuning: no band is narrower than this, and a curve's first one is for voltages this near to the centre's.
LEAST_HALF_PU, FIRST_VM_RANGE_PU = 1e-14, 1e-7
# Soundness, times 1 + |middle|: a band's end is a short formula, and this covers terms that cancel in it up to 10⁵ pu.
END_ROUNDING_PU = 1e-9


@dataclass(frozen=True)
class Band:
    slope: Floats
    low: Floats
    high: Floats

    @property
    def middle(self) -> Floats:
        return (self.low + self.high) / 2

    @property
    def half(self) -> Floats:
        rounding = ROUNDING * (np.abs(self.low) + np.abs(self.high))
        return np.asarray((self.high - self.low) / 2 + rounding + LEAST_HALF_PU)

    def inflated(self, share: float) -> Self:
        margin = share * self.half + END_ROUNDING_PU * (1 + np.abs(self.middle))
        return replace(self, low=self.low - margin, high=self.high + margin)

    def holds(self, other: "Band") -> bool:
        return bool(((self.low <= other.low) & (other.high <= self.high)).all())


class Characteristic(Protocol):
    """Curves at some buses. Their bands are for Q + slope * |V| - origin(slope)."""

    @property
    def buses(self) -> Indices: ...

    def origin(self, slope: Floats) -> TaylorModel: ...

    def first_band(self) -> Band: ...

    def band(self, state: State, first: int, used: Any, keep_slope: bool) -> Band:
        """Return the band that the curves need in a state under the band `used`, whose ζ start at `first`."""


class VoltageCurves:
    """Reactive power that follows the bus's voltage, as grid codes ask."""

    def __init__(self, curves: Sequence[VoltageCurve], vm_pu: Floats) -> None:
        self._curves, self.buses = curves, np.array([curve.bus for curve in curves], np.intp)
        self._center = vm_pu[self.buses]

    def origin(self, slope: Floats) -> TaylorModel:
        return TaylorModel.of(np.zeros(len(slope)))

    def _over(self, low: Floats, high: Floats, slopes: Floats | None) -> Band:
        """Between two voltages, Q + slope * |V| is largest and least at an end or a knot."""
        band = np.empty((3, len(self._curves)))
        for i, curve in enumerate(self._curves):
            vm_pu = knots_within(curve.vm_pu, low[i], high[i])
            q_pu = np.interp(vm_pu, curve.vm_pu, curve.q_pu)
            slope = -secant_slope(vm_pu, q_pu) if slopes is None else slopes[i]
            error = ROUNDING * (np.abs(curve.q_pu).max() + abs(slope) * high[i])
            band[:, i] = slope, (q_pu + slope * vm_pu).min() - error, (q_pu + slope * vm_pu).max() + error
        return Band(*band)

    def first_band(self) -> Band:
        return self._over(self._center - FIRST_VM_RANGE_PU, self._center + FIRST_VM_RANGE_PU, None)

    def band(self, state: State, first: int, used: Band, keep_slope: bool) -> Band:
        low, high, _, _ = state.vm_pu(self.buses).bounds()
        return self._over(low, high, used.slope if keep_slope else None)


class Banded(NamedTuple):
    """A state, and a band for each characteristic. Their ζ are its last coordinates."""

    state: State
    kinds: Sequence[Characteristic]
    bands: Sequence[Band]

    def needed(self, keep_slope: bool) -> list[Band]:
        first, needed = self.state.variables.coordinates - sum(len(kind.buses) for kind in self.kinds), []
        for kind, used in zip(self.kinds, self.bands, strict=True):
            needed.append(kind.band(self.state, first, used, keep_slope))
            first += len(kind.buses)
        return needed

    def narrowed(self, needed: Sequence[Band] | None = None) -> "Banded":
        """Restrict a proven state to the values of ζ that the true solution can have."""
        if not self.kinds:
            return self
        own = self.state.variables.coordinates - sum(len(kind.buses) for kind in self.kinds)
        middle, half, bands = [np.zeros(own)], [np.ones(own)], []
        for used, band in zip(self.bands, needed or self.needed(keep_slope=True), strict=True):
            low, high = np.clip([band.low, band.high], used.low, used.high)
            bands.append(replace(band, low=low, high=high))
            middle.append((bands[-1].middle - used.middle) / used.half)
            half.append(bands[-1].half / used.half)
        return Banded(self.state.narrowed(np.concatenate(middle), np.concatenate(half)), self.kinds, bands)


def prove_with_bands(dispatch: Dispatch, bus_types: BusTypes, kinds: Sequence[Characteristic], start: Start) -> Banded:
    """Return a proven state that holds the solution with the true curves, or raise NotProvenError."""
    network, schedule = dispatch.network, dispatch.schedule(bus_types)
    if not kinds:
        return Banded(prove(network, schedule, start), (), ())
    rows = network.buses + np.concatenate([kind.buses for kind in kinds])

    def under(bands: Sequence[Band]) -> Schedule:
        """Q = origin + middle + half * ζ - slope * |V|"""
        middle, half, slope = np.hstack([[band.middle, band.half, band.slope] for band in bands])
        noise = TaylorModel.of(middle, np.c_[np.zeros((len(rows), dispatch.coordinates)), np.diag(half)])
        origin = stacked([kind.origin(band.slope) for kind, band in zip(kinds, bands, strict=True)])
        terms = Term(rows, 2, origin + noise), Term(rows, 1, TaylorModel.of(-slope))
        return schedule._replace(terms=schedule.terms + terms)

    bands = [kind.first_band() for kind in kinds]
    for _ in range(ESTIMATES):
        estimate = Banded(first_order(network, under(bands), start), kinds, bands)
        start, bands = estimate.state.start, [band.inflated(INFLATION) for band in estimate.needed(keep_slope=False)]
    for attempt in range(1, MAX_ATTEMPTS + 1):
        trial = Banded(prove(network, under(bands), start), kinds, bands)
        needed = trial.needed(keep_slope=True)
        if all(map(Band.holds, bands, needed)):  # the hypothesis of Brouwer's theorem
            return trial.narrowed(needed).narrowed()
        if attempt == 1:
            needed = trial.needed(keep_slope=False)
        start, bands = trial.state.start, [band.inflated(INFLATION * attempt) for band in needed]
    raise NotProvenError("the reactive power of buses that may switch their control could not be bounded")
