"""The equations and the flows at a *batch* of points, with a column for each.

A Taylor model carries a batch in one coordinate per point: point s is where coordinate s is 1 and all others are 0.
What is computed from such a model so holds at each point, and is exact as long as it is linear.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy import sparse

from affineflow.arrays import Complexes, Floats, Indices, Mask
from affineflow.solver.equations.dispatch import AT_MAX, AT_MIN, FREE, Dispatch
from affineflow.solver.equations.flows import FROM, TO, Complex
from affineflow.solver.equations.network import Network
from affineflow.solver.taylor import TaylorModel


def batch_of(columns: Floats) -> TaylorModel:
    """Return the model that has these values at the points of a batch."""
    return TaylorModel.of(columns[:, 0].copy(), columns - columns[:, :1])


def columns_of(model: TaylorModel, points: Indices) -> Floats:
    """Return a model's values at some points of its batch, or one column if it is the same at all."""
    return model.center[:, None] + (model.linear[:, points] if model.coordinates else 0.0)


def _parts(values: Complexes) -> Complex:
    return batch_of(values.real), batch_of(values.imag)


def admittance_matrix(network: Network) -> sparse.csr_array:
    start, end, buses = network.from_bus, network.to_bus, np.arange(network.buses)
    places = np.r_[start, start, end, end, buses], np.r_[start, end, start, end, buses]
    entries = np.r_[network.admittance.T.ravel(), network.shunt]
    return sparse.csr_array((entries, places), shape=(network.buses, network.buses))


def _varied_currents(
    dispatch: Dispatch, voltage: Complexes, points: Indices | slice
) -> Iterator[tuple[Indices, Complexes]]:
    """For each end, yield the branches whose admittances differ by point, and the current that this adds."""
    if dispatch.batch_variation is not None:
        network, (branches, change) = dispatch.network, dispatch.batch_variation
        at_start, at_end = voltage[network.from_bus[branches]], voltage[network.to_bus[branches]]
        for end in (FROM, TO):
            yield branches, change[2 * end][:, points] * at_start + change[2 * end + 1][:, points] * at_end


def _bus_currents(
    dispatch: Dispatch, admittance: sparse.csr_array, voltage: Complexes, points: Indices | slice
) -> Complexes:
    current, ends = np.asarray(admittance @ voltage), (dispatch.network.from_bus, dispatch.network.to_bus)
    for buses, (branches, added) in zip(ends, _varied_currents(dispatch, voltage, points), strict=False):
        places = buses[branches], np.arange(len(branches))
        current += sparse.csr_array((np.ones(len(branches)), places), shape=(len(current), len(branches))) @ added
    return current


class BatchFlows:
    """As `Flows`, from the unknowns at each point."""

    def __init__(self, dispatch: Dispatch, unknowns: Floats) -> None:
        self._dispatch, self._network, self._unknowns = dispatch, dispatch.network, unknowns

    @cached_property
    def _voltage(self) -> Complexes:
        return np.asarray(np.exp(self._unknowns[self._network.rho_rows] + 1j * self._unknowns[: self._network.buses]))

    def _at_end(self, end: int) -> tuple[Complexes, Complexes]:
        """Return the voltage and the current."""
        network = self._network
        voltages = self._voltage[network.from_bus], self._voltage[network.to_bus]
        by_start, by_end = network.admittance.T[2 * end : 2 * end + 2, :, None]
        current = by_start * voltages[FROM] + by_end * voltages[TO]
        if varied := list(_varied_currents(self._dispatch, self._voltage, slice(None))):
            branches, added = varied[end]
            current[branches] += added
        return voltages[end], current

    def _power(self, end: int) -> Complexes:
        voltage, current = self._at_end(end)
        return voltage * current.conj()

    def power(self, end: int) -> Complex:
        return _parts(self._power(end))

    def current(self, end: int) -> Complex:
        return _parts(self._at_end(end)[1])

    def loss(self) -> Complex:
        return _parts(self._power(FROM) + self._power(TO))

    def injections(self, buses: Indices) -> Complex:
        current = _bus_currents(self._dispatch, admittance_matrix(self._network), self._voltage, slice(None))[buses]
        return _parts(self._voltage[buses] * current.conj())


class BatchEquations:
    """The rows of `OperatingPoint.mismatch`, for points that each have bus types of their own."""

    def __init__(self, dispatch: Dispatch, admittance: sparse.csr_array, points: Indices, bus_types: Mask) -> None:
        """`bus_types` is types × controlled buses × `points`."""
        self._dispatch, self._admittance, self._points = dispatch, admittance, points
        network, controlled, is_slack = dispatch.network, dispatch.controlled, dispatch.is_slack[:, None]
        self.is_limited: Mask = ~bus_types[FREE] & ~is_slack
        self.q_min, self.q_max = columns_of(dispatch.q_min, points), columns_of(dispatch.q_max, points)
        self._demand = np.empty((2, network.buses, len(points)))
        self._demand[0], self._demand[1] = columns_of(dispatch.p_demand, points), columns_of(dispatch.q_demand, points)
        self._own_q_demand = self._demand[1, controlled]
        # As in `Dispatch.schedule`, a limited unit is negative load.
        generation = columns_of(dispatch.generation, points)
        self._demand[0, controlled] -= generation * self.is_limited
        self._demand[1, controlled] -= (self.q_max * bus_types[AT_MAX] + self.q_min * bus_types[AT_MIN]) * ~is_slack
        self._generation = generation * ~self.is_limited
        setpoints = columns_of(dispatch.vm_setpoint, points), columns_of(dispatch.slack_vm_setpoint, points)
        self._vm_setpoint = np.where(bus_types[FREE], *setpoints)
        self._angle_setpoint = columns_of(dispatch.angle_setpoint, points)

    def _fed_in(self, unknowns: Floats) -> tuple[Floats, Complexes]:
        """Return |V|, and the power that each bus feeds into its branches and shunts."""
        network = self._dispatch.network
        vm_pu, angle = np.exp(unknowns[network.rho_rows]), unknowns[: network.buses]
        voltage = np.empty(vm_pu.shape, complex)
        voltage.real, voltage.imag = vm_pu * np.cos(angle), vm_pu * np.sin(angle)
        return vm_pu, voltage * _bus_currents(self._dispatch, self._admittance, voltage, self._points).conj()

    def reactive_output(self, unknowns: Floats) -> Floats:
        return np.asarray(self._fed_in(unknowns)[1][self._dispatch.controlled].imag + self._own_q_demand)

    def mismatch(self, unknowns: Floats) -> Floats:
        dispatch, network, controlled = self._dispatch, self._dispatch.network, self._dispatch.controlled
        vm_pu, power = self._fed_in(unknowns)
        rows, demand = np.empty_like(unknowns), self._demand
        if dispatch.zip_shares.any():
            current, impedance = dispatch.zip_shares[..., None]
            demand = demand * (1 - current - impedance + (current + impedance * vm_pu) * vm_pu)
        active, reactive = rows[: network.buses], rows[network.rho_rows]
        np.add(power.real, demand[0], out=active)
        np.add(power.imag, demand[1], out=reactive)
        active[controlled] -= self._generation
        active[network.slack_buses] -= network.slack_weight[network.slack_buses, None] * unknowns[-1]
        for bus, knots_pu, q_pu in dispatch.curves:
            reactive[bus] -= np.interp(vm_pu[bus], knots_pu, q_pu)
        inverse_square = 1 / (vm_pu * vm_pu)
        active *= inverse_square
        reactive *= inverse_square

        held = 1 - self._vm_setpoint / vm_pu[controlled]
        reactive[controlled] = np.where(self.is_limited, reactive[controlled], held)
        angle_error = unknowns[controlled] - self._angle_setpoint
        if len(network.slack_buses):
            rows[-1] = angle_error[controlled == network.reference_bus][0]
        else:
            active[controlled[dispatch.is_slack]], rows[-1] = angle_error[dispatch.is_slack], unknowns[-1]
        return rows
