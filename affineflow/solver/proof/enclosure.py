"""What the solver returns: voltages and flows over a box, by the network's buses and branches and in per unit."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Protocol, TypeVar, cast

import numpy as np

from affineflow.arrays import Floats, Indices, Mask
from affineflow.solver.equations.dispatch import AT_MAX, AT_MIN, BusTypes, Dispatch, is_undecided
from affineflow.solver.equations.flows import Complex, Flows, injections
from affineflow.solver.equations.network import Start
from affineflow.solver.linalg.rounding import ROUNDING, TINY
from affineflow.solver.proof.expansion import State
from affineflow.solver.proof.tangents import rho_range
from affineflow.solver.sets import NO_CONDITION, Points, SideCondition
from affineflow.solver.taylor import Clipped, Magnitude, Quantity, TaylorModel, stacked
from affineflow.solver.taylor.conditions import cut_by, may_meet
from affineflow.solver.taylor.quantities import Exponential, Smooth

# Tuning: with more coefficients than this in one branch quantity, only the last two are remembered.
LARGE = 1_500_000

T = TypeVar("T")


class KinkEstimates(Protocol):
    """What steers the refinement where units have bands. Nothing that is proven depends on it."""

    def placed(self, points: Points) -> Points:
        """Return points whose ζ are zero with those at which the units are about on their segments."""

    def shares(self, state: State) -> Floats:
        """Return each of the box's coordinates' share in what the bands add to the voltages."""


@dataclass(eq=False)
class Enclosure:
    """A state in which the passes over the reactive limits may end. From `solve`, it is of first order and unproven."""

    dispatch: Dispatch
    state: State
    bus_types: BusTypes
    first_pass: State  # this is what ties it to the operating solution
    condition: SideCondition = NO_CONDITION
    vm_offsets: tuple[Indices, Floats, Floats] | None = None  # positions, and the range of |V| - setpoint
    kinks: KinkEstimates | None = None
    work: int = 1  # what its box has cost, in boxes on which no reactive limit acts
    _rho_range: tuple[Floats, Floats] | None = None
    _remembered: dict[Hashable, Any] = field(default_factory=dict, init=False)

    def fresh(self) -> "Enclosure":
        """Return the same enclosure, without the large arrays that it has computed."""
        return replace(self)

    @property
    def coefficients(self) -> int:
        """How many numbers one quantity on all branches takes."""
        variables = self.state.variables
        return self.state.network.branches * (1 + variables.coordinates + variables.groups.pairs)

    @property
    def is_large(self) -> bool:
        return self.coefficients > LARGE

    @property
    def start(self) -> Start:
        return self.first_pass.start

    @property
    def has_bands(self) -> bool:
        """Whether coordinates follow the box's own, for units that may switch or that follow a curve."""
        return self.state.variables.coordinates > self.dispatch.coordinates

    @property
    def is_unique(self) -> bool:
        return self.state.proof is not None and self.state.proof.is_unique

    @property
    def at_limits(self) -> tuple[Mask, Mask]:
        """The controlled buses that are surely at their upper reactive limit, and those surely at their lower."""
        is_decided = ~is_undecided(self.bus_types)
        return self.bus_types[AT_MAX] & is_decided, self.bus_types[AT_MIN] & is_decided

    def stressed_corners(self) -> list[Floats]:
        return self.state.stressed_corners()

    def may_hold_at(self, points: Floats) -> Mask:
        """Return the points of the box at which the passes may end in this enclosure."""
        return may_meet(self.condition, self.state.variables.groups, self.state.variables.coordinates, points)

    def likely(self, points: Points) -> Points:
        """Return points with an estimate of the true solution's ζ in place of theirs."""
        points = points * (np.arange(points.shape[1]) < self.dispatch.coordinates)
        return self.kinks.placed(points) if self.kinks else points

    def split_weights(self, may_jump: bool) -> Floats:
        """Estimate how much halving each coordinate would narrow the ranges."""
        count = self.dispatch.coordinates
        weights = self.state.third_order_weights()[:count] / 6
        if self.kinks:
            # The remainder widens the bands too, so the two count alike.
            weights += (weights.sum() + TINY) * self.kinks.shares(self.state)
        if may_jump:
            weights += np.abs(self.state.rho.linear[:, :count]).max(axis=0)
        return weights

    def own(self, value: TaylorModel) -> TaylorModel:
        """Return a function of this enclosure's coordinates with terms for all of them, and for its groups."""
        return value.on(self.state.variables.groups, self.state.variables.coordinates)

    def smooth(self, value: TaylorModel) -> Quantity:
        """Return a function of this enclosure's coordinates as a quantity."""
        return Smooth(self.own(value), self.condition)

    def where(self, margins: TaylorModel) -> "Enclosure":
        """Return the enclosure for the points at which some functions of its coordinates are not negative."""
        return replace(self, condition=cut_by(self.condition, self.own(margins)), _rho_range=None)

    @property
    def central_vm_pu(self) -> Floats:
        return self.state.point.vm_pu

    @cached_property
    def vm(self) -> Quantity:
        """A held voltage keeps to its setpoint's own range, free of the solver's rounding."""
        self._rho_range = self._rho_range or rho_range(self.state, self.condition)
        low, high = self.central_vm_pu * np.exp(self._rho_range) * [[1 - ROUNDING], [1 + ROUNDING]]
        held, setpoints = self.dispatch.held_vm(self.bus_types)
        buses = self.dispatch.controlled[held]
        low[buses], high[buses], _, _ = setpoints.bounds()
        if self.vm_offsets:
            positions, below, above = self.vm_offsets
            buses, (least, most, _, _) = (
                self.dispatch.controlled[positions],
                self.dispatch.vm_setpoint[positions].bounds(),
            )
            low[buses] = np.maximum(low[buses], (least + below) * (1 - ROUNDING))
            high[buses] = np.minimum(high[buses], (most + above) * (1 + ROUNDING))
        return Clipped(Exponential(self.central_vm_pu, self.state.rho, self.condition), low, high)

    def vm_at(self, buses: Indices) -> TaylorModel:
        return self.state.vm_pu(buses)

    @cached_property
    def vm_squared(self) -> TaylorModel:
        return (self.state.rho * 2.0).exp() * self.central_vm_pu**2

    @cached_property
    def va(self) -> Quantity:
        return self.smooth(self.state.angle + self.state.point.unknowns[: self.state.network.buses])

    @cached_property
    def unit_output(self) -> Complex:
        """What the units of each controlled bus give: as in pandapower, the injection plus the nominal demand."""
        buses = self.dispatch.controlled
        active, reactive = injections(self.state.point, self.state.variables, buses)
        return active + self.dispatch.p_demand[buses], reactive + self.dispatch.q_demand[buses]

    @cached_property
    def _flows(self) -> Flows:
        return Flows(self.state.point, self.state.variables)

    def _of_branches(self, key: Hashable, expand: Callable[[Flows], Complex], wrap: Callable[[Complex], T]) -> T:
        """Expand all branches, in portions if the intermediate results would take much memory, and remember that."""
        if key not in self._remembered and not self.is_large:
            self._remembered[key] = wrap(expand(self._flows))
        elif key not in self._remembered:
            if len(self._remembered) > 1:
                del self._remembered[next(iter(self._remembered))]
            point, variables, branches = self.state.point, self.state.variables, self.state.network.branches
            step = max(1, branches * LARGE // (4 * self.coefficients))
            parts = [expand(Flows(point, variables, slice(first, first + step))) for first in range(0, branches, step)]
            real, imaginary = map(stacked, zip(*parts, strict=True))
            self._remembered[key] = wrap((real, imaginary))
        return cast(T, self._remembered[key])

    def _both(self, parts: Complex) -> tuple[Quantity, Quantity]:
        return self.smooth(parts[0]), self.smooth(parts[1])

    def _magnitude(self, parts: Complex) -> Quantity:
        return Magnitude(*parts, self.condition)

    def power(self, end: int) -> tuple[Quantity, Quantity]:
        return self._of_branches(("power", end), lambda flows: flows.power(end), self._both)

    def loss(self) -> tuple[Quantity, Quantity]:
        return self._of_branches("loss", Flows.loss, self._both)

    def current(self, end: int) -> Quantity:
        return self._of_branches(("current", end), lambda flows: flows.current(end), self._magnitude)

    def apparent_power(self, end: int) -> Quantity:
        return self._of_branches(("apparent", end), lambda flows: flows.power(end), self._magnitude)


def may_switch(enclosures: Sequence[Enclosure]) -> Mask:
    """Return the controlled buses that may have more than one type, over all of some enclosures."""
    return is_undecided(np.any([enclosure.bus_types for enclosure in enclosures], axis=0))
