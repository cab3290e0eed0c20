"""What the buses are told to do, and which reactive limits are in force."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from affineflow.arrays import Floats, Indices, Mask
from affineflow.solver.equations.network import Network, Schedule, Term, VoltageCurve
from affineflow.solver.equations.variation import BatchVariation
from affineflow.solver.linalg.rounding import absolute_sums
from affineflow.solver.taylor import TaylorModel, replaced, stacked

# A controlled bus is a PV bus while its units are free, and a PQ bus once they are at a limit.
FREE, AT_MAX, AT_MIN = range(3)
# For each of these three types, the controlled buses that may have it.
BusTypes = Mask

# Soundness, towards runpp: so near to a limit, the error of its own solution decides whether it fixes a unit, and both
# ways are enclosed. This is ten times the mismatch that its default tolerance leaves, and covers no looser one.
TIE_PU = 1e-7
# Soundness: limits that agree to this count as equal, which is well within TIE_PU.
EQUAL_LIMITS_PU = 1e-12


def is_undecided(bus_types: BusTypes) -> Mask:
    return np.asarray(bus_types.sum(axis=0) > 1)


@dataclass(frozen=True, eq=False)
class Dispatch:
    """Each bus's demand, and the units that hold a voltage, summed per *controlled* bus. All in per unit."""

    network: Network
    p_demand: TaylorModel
    q_demand: TaylorModel
    zip_shares: Floats  # (constant current, constant impedance) × (P, Q) × bus
    controlled: Indices
    is_slack: Mask  # such a bus keeps its voltage whatever its units' limits
    generation: TaylorModel
    vm_setpoint: TaylorModel
    slack_vm_setpoint: TaylorModel  # what a slack bus holds once its other units are limited, if that differs
    angle_setpoint: TaylorModel
    limited: Indices  # positions in `controlled` whose reactive limits are enforced
    q_min: TaylorModel
    q_max: TaylorModel
    curves: tuple[VoltageCurve, ...]
    # Whether runpp ended at the upper and at the lower limit. A plain solution follows it within TIE_PU of one.
    at_ties: tuple[Mask, Mask]
    batch_variation: BatchVariation | None = None  # only in a dispatch that carries a batch
    most_groups: int | None = None  # fewer groups with quadratic terms than are affordable, for a quicker proof

    @property
    def coordinates(self) -> int:
        return self.p_demand.coordinates

    @property
    def all_free(self) -> BusTypes:
        """The types in the first pass."""
        bus_types = np.zeros((3, len(self.controlled)), bool)
        bus_types[FREE] = True
        return bus_types

    @cached_property
    def first_schedule(self) -> Schedule:
        """The equations of the first pass, with the voltage curves."""
        return self.schedule(self.all_free)._replace(curves=self.curves)

    def held_vm(self, bus_types: BusTypes) -> tuple[Indices, TaylorModel]:
        """Return the positions in `controlled` that surely hold their voltage, and those voltages."""
        setpoints = self.vm_setpoint
        if len(changed := np.flatnonzero(self.is_slack & ~bus_types[FREE])):
            setpoints = replaced(setpoints, changed, self.slack_vm_setpoint[changed])
        held = np.flatnonzero(self.is_slack | (bus_types[FREE] & ~is_undecided(bus_types)))
        return held, setpoints[held]

    @cached_property
    def has_zip_load(self) -> Mask:
        return np.asarray(self.zip_shares[:, :, self.controlled].any(axis=(0, 1)))

    @cached_property
    def has_fixed_q(self) -> Mask:
        is_constant = absolute_sums(self.q_min.linear) + absolute_sums(self.q_max.linear) == 0
        remainder = self.q_min.remainder + self.q_max.remainder
        return np.asarray(is_constant & (self.q_min.center == self.q_max.center) & (remainder < EQUAL_LIMITS_PU))

    def _consumed(self, rows: Indices, demand: TaylorModel) -> list[Term]:
        """Divided by |V|², a demand is demand * ((1 - i - z) / |V|² + i / |V| + z), for its ZIP shares i and z."""
        current, impedance = self.zip_shares.reshape(2, -1)[:, rows]
        shares = {2: 1 - current - impedance, 1: current, 0: impedance}
        return [Term(rows, exponent, demand * -share) for exponent, share in shares.items() if share.any()]

    def schedule(self, bus_types: BusTypes) -> Schedule:
        """Return the equations without any reactive power for undecided buses and voltage curves."""
        network, n = self.network, self.network.buses
        held, held_vm = self.held_vm(bus_types)
        is_decided = ~is_undecided(bus_types) & ~self.is_slack
        at_max, at_min = np.flatnonzero(bus_types[AT_MAX] & is_decided), np.flatnonzero(bus_types[AT_MIN] & is_decided)
        distributed = len(network.slack_buses) > 0
        fixed_angle = np.flatnonzero(self.is_slack & (not distributed))

        balanced = np.ones(network.unknowns, bool)
        balanced[np.r_[self.controlled[fixed_angle], n + self.controlled[held], -1]] = False
        p_buses, q_buses = np.flatnonzero(balanced[:n]), np.flatnonzero(balanced[n:])
        terms = self._consumed(np.flatnonzero(balanced), stacked([self.p_demand[p_buses], self.q_demand[q_buses]]))

        feeding = balanced[self.controlled]
        if len(at_limit := np.concatenate([at_max, at_min])):
            # pandapower turns a limited unit into negative load, which the bus's ZIP factor then scales.
            feeding[at_limit] = False
            powers = stacked([self.generation[at_limit], self.q_max[at_max], self.q_min[at_min]])
            terms += self._consumed(np.r_[self.controlled[at_limit], n + self.controlled[at_limit]], -powers)
        terms.append(Term(self.controlled[feeding], 2, self.generation[np.flatnonzero(feeding)]))
        # A held voltage has the row 0 = setpoint / |V| - 1.
        terms.append(Term(n + self.controlled[held], 1, held_vm))
        terms.append(Term(n + self.controlled[held], 0, TaylorModel.of(np.full(len(held), -1.0))))
        if distributed:
            reference = np.flatnonzero(self.controlled == network.reference_bus)
            terms.append(Term(np.array([network.unknowns - 1]), 0, self.angle_setpoint[reference]))
        else:
            terms.append(Term(self.controlled[fixed_angle], 0, self.angle_setpoint[fixed_angle]))
        return Schedule(balanced, tuple(terms), most_groups=self.most_groups)
