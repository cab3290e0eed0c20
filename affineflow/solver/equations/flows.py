"""Branch powers and currents, and bus injections, as Taylor models."""

from functools import cached_property

import numpy as np
from scipy import sparse

from affineflow.arrays import Complexes, Floats, Indices
from affineflow.solver.equations.complex_model import ComplexModel
from affineflow.solver.equations.point import OperatingPoint
from affineflow.solver.equations.variation import Varied
from affineflow.solver.linalg.rounding import ROUNDING
from affineflow.solver.taylor import TaylorModel, combination, replaced, stacked

FROM, TO = 0, 1

Complex = tuple[TaylorModel, TaylorModel]  # real and imaginary part


class Flows:
    """The flows of chosen branches, in per unit, from the network's `variables` as deviations from a point.

    At the from end, S = |V|² conj(y_ff + transfer * exp(a + jb)), with a + jb the deviation across the branch. So each
    flow is a power of one end's voltage times a sum of exponentials.
    The sum's Taylor coefficients are added up before they meet any remainder, so large admittances cancel first.
    Of a branch that varies, that sum is the series part alone. Its factor and its shunts are applied afterwards.
    """

    def __init__(self, point: OperatingPoint, variables: TaylorModel, chosen: Indices | slice = slice(None)) -> None:
        network = point.network
        self._point, self._rho, self._is_point = point, variables[network.rho_rows], variables.is_constant
        self._buses = network.from_bus[chosen], network.to_bus[chosen]
        self._own, self._transfer = network.admittance[chosen][:, [0, 3]], point.transfer[chosen]
        self._a, self._b = (variables[rows][chosen] for rows in network.across_rows)
        self._bus_voltages: dict[int, TaylorModel] = {}
        self._admittances: dict[int, Complex] = {}
        # An exponential's argument is rounded in proportion to its size.
        self._rounding = ROUNDING * (2 + float(np.abs(point.unknowns[:-1]).max()))
        self._varied: Varied | None = None
        if variation := network.variation:
            places = np.full(network.branches, -1)
            places[variation.branches] = np.arange(len(variation.branches))
            self._varied_rows = np.flatnonzero(places[chosen] >= 0)
            if len(places := places[chosen][self._varied_rows]):
                factor, (from_shunt, to_shunt) = variation.on(variables.groups)
                self._varied = Varied(factor[places], (from_shunt[places], to_shunt[places]))
                self._own[self._varied_rows] -= variation.central_shunts[places]

    def _with_variation(self, series: Complex, varied: Varied, in_shunts: ComplexModel) -> Complex:
        """Return S or S / |V|², from its series part at the central admittances and its part in the shunts."""
        rows = self._varied_rows
        whole = ComplexModel(*series)[rows] * varied.factor.conjugate() + in_shunts
        return replaced(series[0], rows, whole.real), replaced(series[1], rows, whole.imaginary)

    @cached_property
    def _monomials(self) -> list[TaylorModel]:
        a, b = self._a, self._b
        return [a, b, a * a, a * b, b * b]

    @cached_property
    def _sizes(self) -> tuple[Floats, Floats]:
        return np.abs(self._a.center) + self._a.radius, np.abs(self._b.center) + self._b.radius

    def _voltage(self, buses: Indices, exponent: int) -> TaylorModel:
        """Return a power of some buses' voltages."""
        rho, vm_pu = self._rho, self._point.vm_pu
        if self._is_point:
            return TaylorModel.of(vm_pu[buses] ** exponent)
        if len(buses) < len(rho):
            return (rho[buses] * float(exponent)).exp() * vm_pu[buses] ** exponent
        if exponent not in self._bus_voltages:
            self._bus_voltages[exponent] = (rho * float(exponent)).exp() * vm_pu**exponent
        return self._bus_voltages[exponent][buses]

    def _exponentials(self, constant: Complexes, terms: list[tuple[Complexes, float, complex]]) -> Complex:
        """Expand constant + the sum of weight * exp(p a + q b), for terms (weight, p, q)."""
        weights = np.stack([weight for weight, _, _ in terms])
        if self._is_point:
            total = constant + weights.sum(axis=0)
            return TaylorModel.of(total.real.copy()), TaylorModel.of(total.imag.copy())
        a, b = self._sizes
        p, q = np.array([term[1] for term in terms]), np.array([term[2] for term in terms])
        # The coefficients of 1; a, b; a², ab, b²; and of the four cubes, which go to the remainder with Lagrange's.
        orders = [p**0, p, q, p * p / 2, p * q, q * q / 2, p**3 / 6, p * p * q / 2, p * q * q / 2, q**3 / 6]
        coefficients = np.array(orders) @ weights
        coefficients[0] += constant
        cubes = np.stack([a * a * a, a * a * b, a * b * b, b * b * b])
        exponent = np.hypot(np.abs(p)[:, None] * a, np.abs(q)[:, None] * b)
        error = (np.abs(weights) * (exponent**4 / 24 + self._rounding) * np.exp(exponent)).sum(axis=0)
        error += self._rounding * np.abs(constant)

        def model(part: Floats) -> TaylorModel:
            polynomial = combination(list(zip(part[1:6], self._monomials, strict=True)), offset=part[0])
            return polynomial.inflated(error + (np.abs(part[6:]) * cubes).sum(axis=0))

        return model(coefficients.real), model(coefficients.imag)

    def _apparent_admittance(self, end: int) -> Complex:
        """Return S / |V|² at an end."""
        if end in self._admittances:  # the power and the current have now both had it
            return self._admittances.pop(end)
        sign, own, transfer = 1 - 2 * end, self._own[:, end].conj(), self._transfer[:, end].conj()
        admittance = self._exponentials(own, [(transfer, sign, -1j * sign)])
        if varied := self._varied:
            admittance = self._with_variation(admittance, varied, varied.shunts[end].conjugate())
        self._admittances[end] = admittance
        return admittance

    def power(self, end: int) -> Complex:
        """Return P and Q into the branches at an end."""
        scale = self._voltage(self._buses[end], 2)
        real, imaginary = self._apparent_admittance(end)
        return real * scale, imaginary * scale

    def current(self, end: int) -> Complex:
        """Return a complex number of the current's magnitude at an end."""
        scale = self._voltage(self._buses[end], 1)
        real, imaginary = self._apparent_admittance(end)
        return real * scale, imaginary * scale

    def loss(self) -> Complex:
        """Return the sums of P and of Q over both ends."""
        vm = self._point.vm_pu
        ratio = (vm[self._buses[TO]] / vm[self._buses[FROM]]) ** 2
        own, transfer = self._own.conj(), self._transfer.conj()
        terms = [(ratio * own[:, TO], 2.0, 0j), (transfer[:, FROM], 1.0, -1j), (ratio * transfer[:, TO], 1.0, 1j)]
        real, imaginary = self._exponentials(own[:, FROM], terms)
        scale = self._voltage(self._buses[FROM], 2)
        loss = real * scale, imaginary * scale
        if not (varied := self._varied):
            return loss
        squares = (self._voltage(buses[self._varied_rows], 2) for buses in self._buses)
        ends = [ComplexModel(h.real * x, -h.imaginary * x) for h, x in zip(varied.shunts, squares, strict=True)]
        return self._with_variation(loss, varied, ends[FROM] + ends[TO])

    def _injections(self, buses: Indices) -> Complex:
        row = np.full(self._point.network.buses, -1)
        row[buses] = np.arange(len(buses))
        row_of_end = row[np.concatenate(self._buses)]
        met = np.flatnonzero(row_of_end >= 0)
        adding = sparse.csr_array((np.ones(len(met)), (row_of_end[met], met)), shape=(len(buses), len(row_of_end)))
        ends = zip(self._apparent_admittance(FROM), self._apparent_admittance(TO), strict=True)
        real, imaginary = (stacked(parts).mapped(adding) for parts in ends)
        shunt, scale = self._point.network.shunt[buses].conj(), self._voltage(buses, 2)
        return (real + shunt.real) * scale, (imaginary + shunt.imag) * scale


def injections(point: OperatingPoint, variables: TaylorModel, buses: Indices) -> Complex:
    """Return the P and Q that distinct buses feed into their branches and shunts."""
    chosen = np.zeros(point.network.buses, bool)
    chosen[buses] = True
    touching = np.flatnonzero(chosen[point.network.from_bus] | chosen[point.network.to_bus])
    return Flows(point, variables, touching)._injections(buses)
