"""From a dispatch and a change of its network to the screen's equations."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from affineflow.arrays import Complexes, Floats, Indices, Mask
from affineflow.solver.equations.dispatch import AT_MAX, AT_MIN, FREE, Dispatch
from affineflow.solver.errors import NotProvenError
from affineflow.solver.linalg.rounding import ROUNDING, absolute_sums
from affineflow.solver.outages.equations import Equations, islands
from affineflow.solver.taylor import TaylorModel, stacked

_NONE = np.zeros(0, np.intp)


class Change(NamedTuple):
    """What an outage does to a network. What is None stays as it is."""

    branches: Indices = _NONE
    kept: Floats = np.zeros(0)  # the share of each of these that stays in service
    shunt: Complexes | None = None
    slack_weight: Floats | None = None
    unheld: Indices = _NONE  # positions in `controlled` that have no unit left


class Affine(NamedTuple):
    """Rows within `remainder` of center + slopes @ z."""

    center: Floats
    slopes: Floats
    remainder: Floats

    @classmethod
    def of(cls, model: TaylorModel, coordinates: int) -> "Affine":
        slopes = np.zeros((len(model), coordinates))
        slopes[:, : model.coordinates] = model.linear
        return cls(model.center, slopes, (model.remainder + absolute_sums(model.quadratic)) * (1 + ROUNDING))

    @property
    def radius(self) -> Floats:
        return (absolute_sums(self.slopes) + self.remainder) * (1 + ROUNDING)

    @property
    def size(self) -> Floats:
        return np.abs(self.center) + self.radius


def _logarithm(vm_pu: TaylorModel) -> TaylorModel:
    """log(c + d) is within (d / (c - |d|))² / 2 of log(c) + d / c."""
    least = vm_pu.center - vm_pu.radius
    if not (least > 0).all():
        raise NotProvenError("a voltage setpoint may be zero")
    rho = np.log(vm_pu.center)
    error = (vm_pu.radius / least) ** 2 / 2 * (1 + 1e-6) + ROUNDING * (1 + np.abs(rho))
    return ((vm_pu - vm_pu.center) * (1 / vm_pu.center) + rho).inflated(error)


class Injections:
    """A dispatch's demands by row and by power of |V|, and each control's targets, over `coordinates`."""

    def __init__(self, dispatch: Dispatch, coordinates: int) -> None:
        network, n, controlled = dispatch.network, dispatch.network.buses, dispatch.controlled
        # A slack bus holds its voltage whatever its other units do.
        self.limited = dispatch.limited[~dispatch.is_slack[dispatch.limited]]
        if dispatch.curves or dispatch.has_zip_load[self.limited].any():
            raise NotProvenError("the screen follows no Q(U) curve, and no reactive limit at a ZIP load")
        self.dispatch, self.coordinates = dispatch, coordinates
        self.is_distributed = len(network.slack_buses) > 0
        references = np.flatnonzero(controlled == network.reference_bus if self.is_distributed else dispatch.is_slack)
        self.angle_buses = controlled[references]
        self.rows = 2 * n + len(controlled) + len(self.angle_buses)

        demand = stacked([dispatch.p_demand, dispatch.q_demand])
        current, impedance = dispatch.zip_shares.reshape(2, -1)
        shares = [1 - current - impedance, current, impedance] if dispatch.zip_shares.any() else [np.ones(2 * n)]
        self.center, self.remainder = np.zeros((2, 3, self.rows))
        self.slopes = np.zeros((len(shares), self.rows, coordinates))
        for power, share in enumerate(shares):
            self._add(power, np.arange(2 * n), demand * share)
        self._add(0, controlled, -dispatch.generation)
        self._add(0, 2 * n + len(controlled) + np.arange(len(self.angle_buses)), -dispatch.angle_setpoint[references])

        other = dispatch.slack_vm_setpoint - dispatch.vm_setpoint
        self._has_two_setpoints = dispatch.is_slack & np.isin(np.arange(len(controlled)), dispatch.limited)
        rho = _logarithm(dispatch.vm_setpoint.inflated((np.abs(other.center) + other.radius) * self._has_two_setpoints))
        #: For each bus type, what the control of each controlled bus fixes its unknown at.
        self.targets = [Affine.of(model, coordinates) for model in (rho, dispatch.q_max, dispatch.q_min)]
        self._add(0, 2 * n + np.arange(len(controlled)), -rho)
        if not all(np.isfinite(target.size[self.limited]).all() for target in self.targets):
            raise NotProvenError("a unit has a reactive limit that is not finite")

    def _add(self, power: int, rows: Indices, model: TaylorModel) -> None:
        center, slopes, remainder = Affine.of(model, self.coordinates)
        self.center[power, rows] += center
        self.slopes[power, rows] += slopes
        self.remainder[power, rows] += remainder  # the rounding of these sums is part of the row's

    @cached_property
    def held_vm_pu(self) -> Floats:
        """The ends of each controlled bus's voltage while it holds it. They are exact, as a limit may equal them."""
        dispatch = self.dispatch
        own, other = dispatch.vm_setpoint.bounds(), dispatch.slack_vm_setpoint.bounds()
        either = np.fmin(own.low, other.low), np.fmax(own.high, other.high)
        return np.where(self._has_two_setpoints, either, [own.low, own.high])

    @cached_property
    def radius(self) -> Floats:
        radius = self.remainder.copy()
        radius[: len(self.slopes)] += [absolute_sums(slopes) for slopes in self.slopes]
        return radius


class Demands(NamedTuple):
    """The demands' dependence on the coordinates, by power of |V| and by row."""

    slopes: Floats
    remainder: Floats
    radius: Floats


class Changed:
    """A network after a change, with its injections."""

    def __init__(self, injections: Injections, change: Change) -> None:
        dispatch, network = injections.dispatch, injections.dispatch.network
        self.injections, self.change = injections, change
        n, controlled, angle_buses = network.buses, dispatch.controlled, injections.angle_buses
        kept = np.ones(network.branches)
        kept[change.branches] = change.kept
        island = islands(network.from_bus, network.to_bus, kept, n)
        is_supplied = np.zeros(n, bool)
        is_supplied[island[controlled[dispatch.is_slack]]] = True
        if injections.is_distributed and is_supplied.sum() > 1:
            raise NotProvenError("the distributed slack is split between islands")
        self.is_live_bus: Mask = is_supplied[island]
        if np.count_nonzero(self.is_live_bus) == np.count_nonzero(dispatch.is_slack):
            raise NotProvenError("only slack buses are left")
        kept *= self.is_live_bus[network.from_bus]
        is_live = self.is_live_bus[np.concatenate([network.row_bus[:-1], controlled, angle_buses])]
        #: The positions in `controlled` that can reach a reactive limit.
        self.limited = injections.limited[self.is_live_bus[controlled[injections.limited]]]

        demand, shunt = injections.center.copy(), network.shunt if change.shunt is None else change.shunt
        demand[2, :n] += shunt.real
        demand[2, n : 2 * n] -= shunt.imag
        outputs = np.arange(2 * n, injections.rows)
        rows, weights = np.concatenate([n + controlled, angle_buses]), np.ones(len(outputs))
        if injections.is_distributed:
            sharing, shares = network.slack_buses, network.slack_weight
            shares = shares if change.slack_weight is None else change.slack_weight
            rows, weights = np.r_[rows[:-1], sharing], np.r_[weights[:-1], shares[sharing]]
            outputs = np.r_[outputs[:-1], np.full(len(sharing), outputs[-1])]
        fixed = np.concatenate([n + controlled, angle_buses])
        branches = network.from_bus, network.to_bus, network.admittance, kept
        self._free = Equations(*branches, demand, rows, outputs, weights, fixed, is_live)

    @property
    def first_types(self) -> Indices:
        """Each controlled bus's type in the first pass. One without a unit has the limits zero."""
        types = np.full(len(self.injections.dispatch.controlled), FREE)
        types[self.change.unheld] = AT_MAX
        return types

    def with_types(self, types: Indices) -> tuple[Equations, Demands]:
        """Return the equations with each controlled bus free or at a limit."""
        injections, free = self.injections, self._free
        if (types == FREE).all():
            return free, Demands(injections.slopes, injections.remainder, injections.radius)
        demand, fixed = free.demand.copy(), free.fixed.copy()
        slopes, remainder, radius = injections.slopes.copy(), injections.remainder.copy(), injections.radius.copy()
        for kind in (AT_MAX, AT_MIN):
            positions, target = np.flatnonzero(types == kind), injections.targets[kind]
            fixed[positions] = rows = 2 * len(self.is_live_bus) + positions
            demand[0, rows], slopes[0, rows] = -target.center[positions], -target.slopes[positions]
            remainder[0, rows] = target.remainder[positions]
            radius[0, rows] = remainder[0, rows] + np.abs(slopes[0, rows]).sum(axis=1)
        return free._replace(demand=demand, fixed=fixed), Demands(slopes, remainder, radius)
