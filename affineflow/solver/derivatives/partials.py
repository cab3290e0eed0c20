"""The partial derivatives of the balances and the flows by the network's variables, as Taylor models over a box."""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
from scipy import sparse

from affineflow.arrays import Complexes, Floats, Indices
from affineflow.solver.equations.complex_model import ComplexModel
from affineflow.solver.equations.flows import TO, Complex, Flows
from affineflow.solver.equations.network import Schedule, VoltageCurve
from affineflow.solver.equations.variation import Varied
from affineflow.solver.linalg.rounding import EPSILON, ROUNDING
from affineflow.solver.proof.expansion import State
from affineflow.solver.taylor import TaylorModel, interpolated, replaced, stacked

# Entries of a matrix: their rows, their columns and their values.
Entries = tuple[Indices, Indices, TaylorModel]


def adding(rows: Indices, count: int) -> sparse.csr_array:
    """Return the matrix that adds entry i to row rows[i]."""
    return sparse.csr_array((np.ones(len(rows)), (rows, np.arange(len(rows)))), shape=(count, len(rows)))


def magnitudes(values: TaylorModel) -> Floats:
    return np.asarray((np.abs(values.center) + values.radius) * (1 + ROUNDING))


def between(low: Floats, high: Floats) -> TaylorModel:
    """Return the model of any function within these ends, which may carry the error of a short formula."""
    return TaylorModel.of((low + high) / 2, remainder=(high - low) / 2 + 2 * ROUNDING * (np.abs(low) + np.abs(high)))


class VaryingMatrix:
    """A sparse matrix whose entries are Taylor models."""

    def __init__(self, rows: int, parts: Sequence[Entries]) -> None:
        self._adding = adding(np.concatenate([part[0] for part in parts]), rows)
        self._columns = np.concatenate([part[1] for part in parts])
        self._entries = stacked([part[2] for part in parts])

    def times(self, vector: TaylorModel) -> TaylorModel:
        return (self._entries * vector[self._columns]).mapped(self._adding)

    @cached_property
    def _magnitudes(self) -> Floats:
        return magnitudes(self._entries)

    def bound(self, size: Floats) -> Floats:
        """Bound the product with any vector whose entries are within `size`."""
        rounding = ROUNDING + EPSILON * np.diff(self._adding.indptr)
        return np.asarray(self._adding @ (self._magnitudes * size[self._columns]) * (1 + rounding))


class _FlowsByDifference(Flows):
    """The flows' derivatives by Δρ (0) or Δθ (1) across their branches. exp(p Δρ + q Δθ) gains the factor p or q."""

    def __init__(self, state: State, by: int) -> None:
        super().__init__(state.point, state.variables)
        self._by = by

    def _exponentials(self, constant: Complexes, terms: list[tuple[Complexes, float, complex]]) -> Complex:
        return super()._exponentials(0 * constant, [(weight * (p, q)[self._by], p, q) for weight, p, q in terms])

    def _with_variation(self, series: Complex, varied: Varied, in_shunts: ComplexModel) -> Complex:
        """The shunts drop out. Their remainder stays, as it holds the rounding of the series part, and p is up to 2."""
        zero = TaylorModel.of(np.zeros(len(in_shunts.real)))
        error = 2 * (in_shunts.real.remainder + in_shunts.imaginary.remainder)
        return super()._with_variation(series, varied, ComplexModel(zero, zero).inflated(error))

    def loss(self) -> Complex:
        """At a given voltage of the from end, the to end's shunt takes a power that grows as exp(2Δρ)."""
        real, imaginary = super().loss()
        if self._by or not self._varied:
            return real, imaginary
        rows, shunt = self._varied_rows, self._varied.shunts[TO]
        square = self._voltage(self._buses[TO][rows], 2) * 2.0
        real = replaced(real, rows, real[rows] + shunt.real * square)
        return real, replaced(imaginary, rows, imaginary[rows] - shunt.imaginary * square)


class Partials(Flows):
    """The flows of a state, and matrices that take the derivatives of its variables to those of other things."""

    def __init__(self, state: State) -> None:
        super().__init__(state.point, state.variables)
        self._state, self._network = state, state.network
        self._by_difference = [_FlowsByDifference(state, by) for by in (0, 1)]
        self._across = [np.arange(rows.start, rows.stop) for rows in self._network.across_rows]

    def vm_power(self, buses: Indices, exponent: int) -> TaylorModel:
        return self._voltage(buses, exponent)

    def of_flow(self, flow: Callable[[Flows], Complex], end: int, exponent: int) -> list[VaryingMatrix]:
        """Return a matrix for each part of a flow that is |V|^exponent at one end, times a function of Δρ and Δθ."""
        branches, rho = np.arange(self._network.branches), self._network.buses + self._buses[end]
        matrices = []
        for value, *slopes in zip(flow(self), *map(flow, self._by_difference), strict=True):
            by_differences = [(branches, rows, slope) for rows, slope in zip(self._across, slopes, strict=True)]
            matrices.append(VaryingMatrix(len(branches), [(branches, rho, value * float(exponent)), *by_differences]))
        return matrices

    def curve_slope(self, curve: VoltageCurve) -> TaylorModel:
        """Hold the slope of each piece of a curve that its voltage may reach."""
        low, high, _, _ = self._state.vm_pu(np.array([curve.bus])).bounds()
        ends, slopes = np.r_[-np.inf, curve.vm_pu, np.inf], np.r_[0.0, np.diff(curve.q_pu) / np.diff(curve.vm_pu), 0.0]
        reached = slopes[(ends[:-1] <= high) & (low <= ends[1:])]
        return between(reached.min(keepdims=True), reached.max(keepdims=True))

    def _by_own_rho(self, schedule: Schedule) -> TaylorModel:
        """Each row has -value * exp(-pρ) for each of its terms, whose derivative by ρ is p * value * exp(-pρ)."""
        network, state, slacks = self._network, self._state, self._network.slack_buses
        shared = state.variables[np.full(len(slacks), network.unknowns - 1)] + state.point.unknowns[-1]
        parts = [(slacks, shared * self.vm_power(slacks, -2) * (2 * network.slack_weight[slacks]))]
        for rows, exponent, value in schedule.terms:
            if exponent and len(rows):
                parts.append((rows, value * self.vm_power(network.row_bus[rows], -exponent) * float(exponent)))
        for curve in schedule.curves:
            bus = np.array([curve.bus])
            q_pu = interpolated(state.vm_pu(bus), curve.vm_pu, curve.q_pu)
            by_rho = q_pu * self.vm_power(bus, -2) * 2.0 - self.curve_slope(curve) * self.vm_power(bus, -1)
            parts.append((network.buses + bus, by_rho))
        rows, values = zip(*parts, strict=True)
        return stacked(values).mapped(adding(np.concatenate(rows), network.unknowns))

    def _source_slopes(self) -> list[Complex]:
        """Return f sinh d and f cosh d - 1, the slopes of a branch's even and odd source. f is 1 unless it varies."""
        half = np.full(self._network.branches, 0.5 + 0j)
        even = self._exponentials(0 * half, [(half, 1.0, 1j), (-half, -1.0, -1j)])
        odd = self._exponentials(-2 * half, [(half, 1.0, 1j), (half, -1.0, -1j)])
        if not self._varied:
            return [even, odd]
        rows, factor = self._varied_rows, self._varied.factor
        factor = factor.inflated(2 * self._rounding * factor.size)  # it scales admittances that are rounded
        varied = ComplexModel(*even)[rows] * factor, ComplexModel(*odd)[rows] * factor + (factor + -1.0)
        return [
            (replaced(real, rows, part.real), replaced(imaginary, rows, part.imaginary))
            for (real, imaginary), part in zip((even, odd), varied, strict=True)
        ]

    def of_sources(self, schedule: Schedule) -> VaryingMatrix:
        """Return T, such that the Jacobian is J + C T. J is the centre's, and C has the columns of `DIVIDED`."""
        network, point, slacks = self._network, self._point, self._network.slack_buses
        rows = np.arange(network.unknowns)
        by_rho = self._by_own_rho(schedule) - (point.supply[1] + 2 * point.supply[2])
        by_shared = self.vm_power(slacks, -2) * -network.slack_weight[slacks] + point.slack_scale
        parts = [(rows, network.buses + network.row_bus, by_rho), (slacks, np.full_like(slacks, rows[-1]), by_shared)]
        (a, b), sources = self._across, network.unknowns + np.arange(4 * network.branches).reshape(2, 2, -1)
        for (real, imaginary), (first, second) in zip(self._source_slopes(), sources, strict=True):
            parts += [(first, a, real), (first, b, -imaginary), (second, a, imaginary), (second, b, real)]
        return VaryingMatrix(network.unknowns + 4 * network.branches, parts)
