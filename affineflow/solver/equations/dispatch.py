"""What the buses are told to do, and which reactive limits are in force."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from affineflow.arrays import Floats, Indices, Mask
from affineflow.solver.equations.network import Network, Schedule, Term, VoltageCurve
from affineflow.solver.linalg.rounding import absolute_sums
from affineflow.solver.taylor.model import TaylorModel, stacked
from affineflow.solver.taylor.relaxations import replaced

FREE, AT_MAX, AT_MIN = range(3)

# For each of the three states above, the controlled buses that may be in it.
BusTypes = Mask

# So near to a limit, the error of runpp's own solution decides whether it fixes a unit. Both ways are enclosed.
TIE_PU = 1e-7


def is_undecided(regime: BusTypes) -> Mask:
    return np.asarray(regime.sum(axis=0) > 1)


@dataclass(frozen=True, eq=False)
class Dispatch:
    """Demand per balance row, and the units that hold a voltage, summed per *controlled* bus. All in per unit."""

    network: Network
    demand: TaylorModel
    zip_shares: Floats  # the constant-current and the constant-impedance share of each row's demand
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
    at_ties: BusTypes  # how runpp ended, which a plain solution follows for a unit that is within TIE_PU of a limit

    @property
    def coordinates(self) -> int:
        return int(self.demand.linear.shape[1])

    @property
    def unlimited(self) -> BusTypes:
        """The regime of the first pass, in which every unit holds its voltage."""
        return np.repeat([[state == FREE] for state in range(3)], len(self.controlled), axis=1)

    @cached_property
    def first_schedule(self) -> Schedule:
        """The equations of the first pass, with the voltage curves."""
        return self.schedule(self.unlimited)._replace(curves=self.curves)

    def held_vm(self, regime: BusTypes) -> TaylorModel:
        """Return the voltage that each controlled bus has if it holds it."""
        changed = np.flatnonzero(self.is_slack & ~regime[FREE])
        return (
            replaced(self.vm_setpoint, changed, self.slack_vm_setpoint[changed]) if len(changed) else self.vm_setpoint
        )

    @cached_property
    def has_zip_load(self) -> Mask:
        return np.asarray(self.zip_shares.reshape(4, -1)[:, self.controlled].any(axis=0))

    @cached_property
    def has_fixed_q(self) -> Mask:
        is_constant = absolute_sums(self.q_min.linear) + absolute_sums(self.q_max.linear) == 0
        remainder = self.q_min.remainder + self.q_max.remainder
        return np.asarray(is_constant & (self.q_min.center == self.q_max.center) & (remainder < 1e-12))

    def _consumed(self, rows: Indices, demand: TaylorModel) -> list[Term]:
        current, impedance = self.zip_shares[:, rows]
        shares = {2: 1 - current - impedance, 1: current, 0: impedance}
        return [Term(rows, exponent, demand * -share) for exponent, share in shares.items() if share.any()]

    def schedule(self, regime: BusTypes) -> Schedule:
        """Return the equations without any reactive power for undecided buses and voltage curves."""
        network, n = self.network, self.network.buses
        decided = ~is_undecided(regime)
        held = np.flatnonzero(regime[FREE] & decided | self.is_slack)
        at_max, at_min = (np.flatnonzero(regime[state] & decided & ~self.is_slack) for state in (AT_MAX, AT_MIN))
        distributed = len(network.slack_buses) > 0
        fixed_angle = np.flatnonzero(self.is_slack & (not distributed))

        balanced = np.ones(network.unknowns, bool)
        balanced[np.r_[self.controlled[fixed_angle], n + self.controlled[held], -1]] = False
        rows = np.flatnonzero(balanced)
        terms = self._consumed(rows, self.demand[rows])

        feeding = balanced[self.controlled]
        at_limit = np.concatenate([at_max, at_min])
        if len(at_limit):
            # pandapower turns a limited unit into negative load, which the bus's ZIP factor then scales.
            feeding[at_limit] = False
            powers = stacked([self.generation[at_limit], self.q_max[at_max], self.q_min[at_min]])
            terms += self._consumed(np.r_[self.controlled[at_limit], n + self.controlled[at_limit]], -powers)
        terms.append(Term(self.controlled[feeding], 2, self.generation[np.flatnonzero(feeding)]))
        terms.append(Term(n + self.controlled[held], 1, self.held_vm(regime)[held]))
        terms.append(Term(n + self.controlled[held], 0, TaylorModel.of(np.full(len(held), -1.0))))
        if distributed:
            reference = np.flatnonzero(self.controlled == network.reference_bus)
            terms.append(Term(np.array([network.unknowns - 1]), 0, self.angle_setpoint[reference]))
        else:
            terms.append(Term(self.controlled[fixed_angle], 0, self.angle_setpoint[fixed_angle]))
        return Schedule(balanced, tuple(terms))
