"""Newton's method, for the operating point at the centre of a box."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from affineflow.arrays import Complexes, Floats, Indices, Mask
from affineflow.solver.equations.network import Network, Schedule
from affineflow.solver.linalg.factors import Factors
from affineflow.solver.linalg.rounding import NoSolutionError, NotProvenError

MAX_STEPS = 60
CONVERGED_STEP = 1e-11
# Near-zero impedances leave noise in the mismatch: a step this small that no longer shrinks is that noise.
NOISE_STEP = 1e-7
# A longer step in log |V|, or in the angle across a branch, could leap over a nose to another solution.
LONGEST_STEP = 0.25
# Old factors serve while each step is this much smaller than the last.
REUSE_CONTRACTION = 0.2


@dataclass(frozen=True, eq=False)
class Start:
    """Values of the unknowns, and factors from nearby with the kinds of row that they were made for."""

    unknowns: Floats
    factors: Factors | None = None
    balanced: Mask | None = None


class OperatingPoint:
    """The equations at given values of the unknowns, with every input at its centre."""

    def __init__(self, network: Network, schedule: Schedule, unknowns: Floats) -> None:
        self.network, self.schedule, self.unknowns = network, schedule, unknowns
        n = network.buses
        angle, rho = unknowns[:n], unknowns[n:-1]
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
            vm = self.vm_pu[bus]
            segment = int(np.searchsorted(vm_pu, vm))
            slope = (np.diff(q_pu) / np.diff(vm_pu))[segment - 1] if 0 < segment < len(vm_pu) else 0.0
            self.supply[1, n + bus] += slope / vm
            self.supply[2, n + bus] += (np.interp(vm, vm_pu, q_pu) - slope * vm) / vm**2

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


def solve(network: Network, schedule: Schedule, start: Start) -> tuple[OperatingPoint, Factors]:
    """Return the solution that Newton's method reaches from `start`, and the factors last used."""
    point = OperatingPoint(network, schedule, start.unknowns)
    reusable = start.balanced is not None and np.array_equal(start.balanced, schedule.balanced)
    try:
        factors, fresh = (start.factors, False) if start.factors and reusable else (point.factors, True)
        step = factors.step(point.mismatch)
        damping = 1.0
        for _ in range(MAX_STEPS):
            length = float(np.abs(step).max())
            if length < CONVERGED_STEP:
                return point, factors
            if not np.isfinite(length) or damping < 1e-3:
                break
            share = damping * LONGEST_STEP / max(network.longest_move(step), LONGEST_STEP)
            trial = OperatingPoint(network, schedule, point.unknowns - share * step)
            next_step = factors.step(trial.mismatch)
            contraction = float(np.abs(next_step).max()) / length
            if contraction < REUSE_CONTRACTION:
                point, step, fresh, damping = trial, next_step, False, 1.0
            elif fresh and length < NOISE_STEP:
                return point, factors
            elif fresh and not contraction < 1 - share / 4:
                damping /= 2
            else:
                point = trial if fresh else point
                factors, fresh, damping = point.factors, True, min(1.0, 2 * damping)
                step = factors.step(point.mismatch)
    except NotProvenError as error:
        raise NoSolutionError(str(error)) from error
    raise NoSolutionError("the power flow does not converge")
