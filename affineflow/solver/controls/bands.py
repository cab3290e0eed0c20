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
from affineflow.solver.taylor.groups import Groups
from affineflow.solver.taylor.relaxations import knots_within, secant_slope

# Tuning: the proofs that are tried, and the share that each adds to the bands.
MAX_ATTEMPTS, INFLATION = 6, 0.1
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

    def place(self, coordinates: int) -> TaylorModel:
        """Return middle + half * ζ, where the ζ are the last of so many coordinates."""
        linear = np.zeros((len(self.slope), coordinates))
        np.fill_diagonal(linear[:, -len(self.slope) :], self.half)
        return TaylorModel.of(self.middle, linear)

    def inflated(self, share: float) -> Self:
        margin = share * self.half + END_ROUNDING_PU * (1 + np.abs(self.middle))
        return replace(self, low=self.low - margin, high=self.high + margin)

    def holds(self, other: "Band") -> bool:
        return bool(((self.low <= other.low) & (other.high <= self.high)).all())


class Characteristic(Protocol):
    """Curves at some buses. Their bands are for Q + slope * |V| - origin(slope)."""

    estimates: int  # tuning: the rounds of first order that it takes to find a band

    @property
    def buses(self) -> Indices: ...

    def origin(self, slope: Floats) -> TaylorModel: ...

    def first_band(self) -> Band: ...

    def estimate(self, state: State, used: Any) -> Band:
        """Return a better guess than the band `used`, from a state under it that need not be proven."""

    def band(self, state: State, used: Any) -> Band:
        """Return the band of the same slope that the curves need in a proven state under the band `used`."""


class VoltageCurves:
    """Reactive power that follows the bus's voltage, as grid codes ask."""

    estimates = 3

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

    def estimate(self, state: State, used: Band) -> Band:
        return self._over(*state.vm_pu(self.buses).bounds()[:2], None)

    def band(self, state: State, used: Band) -> Band:
        return self._over(*state.vm_pu(self.buses).bounds()[:2], used.slope)


class Banded(NamedTuple):
    """A proven state, the band that it `used` for each characteristic, and the one within it that is `needed`."""

    state: State
    used: Sequence[Any]
    needed: Sequence[Any]

    def narrowed(self) -> "Banded":
        """Restrict the state to the values of ζ that the true solution can have."""
        if not self.used:
            return self
        own = self.state.variables.coordinates - sum(len(band.slope) for band in self.used)
        middle, half, bands = [np.zeros(own)], [np.ones(own)], []
        for used, band in zip(self.used, self.needed, strict=True):
            low, high = np.clip([band.low, band.high], used.low, used.high)
            bands.append(replace(band, low=low, high=high))
            middle.append((bands[-1].middle - used.middle) / used.half)
            half.append(bands[-1].half / used.half)
        return Banded(self.state.narrowed(np.concatenate(middle), np.concatenate(half)), bands, bands)


def prove_with_bands(
    dispatch: Dispatch, bus_types: BusTypes, kinds: Sequence[Characteristic], start: Start, groups: Groups | None = None
) -> Banded:
    """Return a proven state that holds the solution with the true curves, or raise NotProvenError.

    The ζ follow the box's coordinates, in the order of the `kinds`.
    """
    network, schedule = dispatch.network, dispatch.schedule(bus_types)
    if not kinds:
        return Banded(prove(network, schedule, start, groups), (), ())
    rows = network.buses + np.concatenate([kind.buses for kind in kinds])

    def under(bands: Sequence[Band]) -> Schedule:
        """Q = origin + middle + half * ζ - slope * |V|"""
        middle, half, slope = np.hstack([[band.middle, band.half, band.slope] for band in bands])
        noise = TaylorModel.of(middle, np.c_[np.zeros((len(rows), dispatch.coordinates)), np.diag(half)])
        origin = stacked([kind.origin(band.slope) for kind, band in zip(kinds, bands, strict=True)])
        terms = Term(rows, 2, origin + noise), Term(rows, 1, TaylorModel.of(-slope))
        return schedule._replace(terms=schedule.terms + terms)

    def estimated(state: State, bands: Sequence[Band]) -> list[Band]:
        return [kind.estimate(state, band).inflated(INFLATION) for kind, band in zip(kinds, bands, strict=True)]

    bands = [kind.first_band() for kind in kinds]
    for _ in range(max(kind.estimates for kind in kinds)):
        state = first_order(network, under(bands), start)
        start, bands = state.start, estimated(state, bands)
    for attempt in range(1, MAX_ATTEMPTS + 1):
        state = prove(network, under(bands), start, groups)
        needed = [kind.band(state, band) for kind, band in zip(kinds, bands, strict=True)]
        if all(map(Band.holds, bands, needed)):  # the hypothesis of Brouwer's theorem
            return Banded(state, bands, needed)
        start = state.start
        bands = estimated(state, bands) if attempt == 1 else [band.inflated(INFLATION * attempt) for band in needed]
    raise NotProvenError("the reactive power of buses that may switch their control could not be bounded")
