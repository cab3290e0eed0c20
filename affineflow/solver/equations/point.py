"""The equations' mismatch and Jacobian at one value of the unknowns."""

from functools import cached_property

import numpy as np
from scipy import sparse

from affineflow.arrays import Complexes, Floats, Indices
from affineflow.solver.equations.network import Network, Schedule
from affineflow.solver.linalg.factors import Factors


class OperatingPoint:
    """The equations at given values of the unknowns, with every input at its centre."""

    def __init__(self, network: Network, schedule: Schedule, unknowns: Floats) -> None:
        self.network, self.schedule, self.unknowns = network, schedule, unknowns
        n = network.buses
        angle, rho = unknowns[:n], unknowns[network.rho_rows]
        self.vm_pu: Floats = np.exp(rho)
        across = rho[network.to_bus] - rho[network.from_bus] + 1j * (angle[network.to_bus] - angle[network.from_bus])
        ratio = np.exp(across)
        # y_ft V_t / V_f and y_tf V_f / V_t
        self.transfer: Complexes = np.stack([network.admittance[:, 1] * ratio, network.admittance[:, 2] / ratio], 1)
        # A branch adds Re(coupling * exp(±d)) to each of its rows.
        rotated = np.concatenate([self.transfer, 1j * self.transfer], axis=1)
        self.coupling: Complexes = rotated * schedule.balanced[network.branch_rows]

        inverse_vm = 1 / self.vm_pu[network.row_bus]
        self.term_scales = [inverse_vm[term.rows] ** term.exponent for term in schedule.terms]
        slacks = network.slack_buses
        self.slack_scale: Floats = network.slack_weight[slacks] * inverse_vm[slacks] ** 2
        # Row p holds the coefficients of exp(-pρ) on the right-hand side.
        self.supply: Floats = np.zeros((3, network.unknowns))
        self.supply[2, slacks] = self.slack_scale * unknowns[-1]
        for term, scale in zip(schedule.terms, self.term_scales, strict=True):
            self.supply[term.exponent, term.rows] += term.value.center * scale
        for bus, vm_pu, q_pu in schedule.curves:
            # On its segment, the curve is Q = slope * |V| + constant.
            vm = self.vm_pu[bus]
            segment = int(np.searchsorted(vm_pu, vm))
            slope = (np.diff(q_pu) / np.diff(vm_pu))[segment - 1] if 0 < segment < len(vm_pu) else 0.0
            self.supply[1, n + bus] += slope / vm
            self.supply[2, n + bus] += (np.interp(vm, vm_pu, q_pu) - slope * vm) / vm**2

        # mismatch = Σ Re(coupling) + own admittance - Σ supply
        self.mismatch: Floats = network.row_sums(self.coupling.real) + network.own_admittance * schedule.balanced
        self.mismatch -= self.supply.sum(axis=0)
        self.mismatch[:n] += angle * ~schedule.balanced[:n]
        self.mismatch[-1] += unknowns[network.last_row_unknown]

    def jacobian(self) -> tuple[sparse.csc_array, Indices]:
        by_rho = self.supply[1] + 2 * self.supply[2]
        return self.network.jacobian(self.coupling, by_rho, self.schedule.balanced, -self.slack_scale)

    @cached_property
    def factors(self) -> Factors:
        return Factors(*self.jacobian())


def carrying(network: Network, schedule: Schedule, unknowns: Floats) -> OperatingPoint:
    """Return a point whose Jacobian is for the powers that flow at these voltages, whatever the schedule asks."""
    point = OperatingPoint(network, schedule, unknowns)
    point.supply[2] += point.mismatch * schedule.balanced
    return point
