"""The terms of the equations beyond the linear ones, around an operating point.

They are sums of monomials in *features*: the network's (unknowns and branch differences), each branch's s where
the balance has it, and the deviations of the right-hand sides that a voltage multiplies. Each sum is a *source*:
one per row for the bus's own terms, then the balance's for each branch.
"""

from collections.abc import Sequence
from math import factorial
from typing import NamedTuple

import numpy as np

from affineflow.arrays import Floats, Indices
from affineflow.solver.equations.balances import Balance, BranchTerms, exp_tail
from affineflow.solver.linalg.kernels import kernel
from affineflow.solver.linalg.rounding import ROUNDING
from affineflow.solver.proof.newton import OperatingPoint
from affineflow.solver.taylor.model import TaylorModel, stacked
from affineflow.solver.taylor.quadratics import add_product


class Monomials(NamedTuple):
    """coefficient * u * v for quadratic ones, coefficient * u * v² for cubic ones."""

    source: Indices
    coefficient: Floats
    u: Indices
    v: Indices


class Parts(NamedTuple):
    """Each feature as slopes @ sums + middle + a rest, as in `Split`. Here `rest` is a lower estimate."""

    slopes: Floats
    reach: Floats
    middle: Floats
    rest: Floats
    apart: Floats


class Columns(NamedTuple):
    """Each source enters four `rows`, times these `values`."""

    rows: Indices
    values: Floats


def _monomials(groups: Sequence[tuple[Indices, Floats | float, Indices, Indices]]) -> Monomials:
    source, u, v = (np.concatenate([group[part] for group in groups]) for part in (0, 2, 3))
    coefficient = np.concatenate([np.full(len(rows), weight) for rows, weight, _, _ in groups])
    kept = np.flatnonzero(coefficient)
    return Monomials(source[kept], coefficient[kept], u[kept], v[kept])


@kernel
def _enter(columns: Columns, source: int, terms: Floats, sides: Floats) -> None:
    for entry in range(4):
        row, value = columns.rows[source, entry], columns.values[source, entry]
        for j in range(len(terms) if value else 0):
            sides[row, j] += value * terms[j]


@kernel
def _second_order(quadratic: Monomials, slopes: Floats, columns: Columns, sides: Floats) -> None:
    terms = np.empty(sides.shape[1])
    for i in range(len(quadratic.source)):
        terms[:] = 0.0
        add_product(quadratic.coefficient[i], slopes[quadratic.u[i]], slopes[quadratic.v[i]], terms)
        _enter(columns, quadratic.source[i], terms, sides)


@kernel
def _economised(quadratic: Monomials, cubic: Monomials, parts: Parts, columns: Columns, sides: Floats) -> None:
    slopes, reach, middle, rest, _ = parts
    sources = np.zeros((len(columns.rows), sides.shape[1]))
    for i in range(len(quadratic.source)):
        source, weight, u, v = quadratic.source[i], quadratic.coefficient[i], quadratic.u[i], quadratic.v[i]
        sources[source, 0] += weight * (middle[u] * middle[v] + (rest[u] ** 2 / 2 if u == v else 0.0))
        for j in range(slopes.shape[1]):
            sources[source, j + 1] += weight * (slopes[u, j] * middle[v] + slopes[v, j] * middle[u])
    for i in range(len(cubic.source)):
        source, u, v = cubic.source[i], cubic.u[i], cubic.v[i]
        weight = cubic.coefficient[i] * (0.75 if u == v else 0.5) * reach[v] ** 2
        for j in range(slopes.shape[1]):
            sources[source, j + 1] += weight * slopes[u, j]
    for source in range(len(sources)):
        _enter(columns, source, sources[source], sides)


@kernel
def _leftover(quadratic: Monomials, cubic: Monomials, parts: Parts, rest: Floats, size: Floats, out: Floats) -> None:
    _, reach, middle, least_rest, apart = parts
    for i in range(len(quadratic.source)):
        u, v = quadratic.u[i], quadratic.v[i]
        bound = (reach[u] + abs(middle[u])) * rest[v] + (reach[v] + abs(middle[v])) * rest[u] + rest[u] * rest[v]
        bound += ROUNDING * size[u] * size[v] - (least_rest[u] ** 2 / 2 + 2 * apart[u] if u == v else 0.0)
        out[quadratic.source[i]] += abs(quadratic.coefficient[i]) * bound
    for i in range(len(cubic.source)):
        u, v = cubic.u[i], cubic.v[i]
        bound = size[u] * size[v] ** 2 - (0.75 if u == v else 0.5) * reach[u] * reach[v] ** 2
        out[cubic.source[i]] += abs(cubic.coefficient[i]) * bound


@kernel
def _bus_tails(
    supply: Floats, powers: Indices, rho: Indices, drivers: Monomials, driver_powers: Indices, size: Floats, out: Floats
) -> None:
    """Add bounds on the buses' own terms of order four and higher."""
    for term in range(len(supply)):
        for row in range(len(rho)):
            if supply[term, row] and powers[term, row]:
                out[row] += abs(supply[term, row]) * exp_tail(abs(powers[term, row]) * size[rho[row]])
    for i in range(len(driver_powers)):
        x = abs(driver_powers[i]) * size[drivers.v[i]]
        out[drivers.source[i]] += abs(drivers.coefficient[i]) * size[drivers.u[i]] * (x**3 / 6 + exp_tail(x))


class Nonlinearity:
    """The sources at one operating point, and the columns through which they enter the equations."""

    def __init__(self, point: OperatingPoint, balance: Balance) -> None:
        network, balanced = point.network, point.schedule.balanced
        self.balance, self.rows, self._branches = balance, network.unknowns, network.branches
        row, self._rho = np.arange(self.rows), network.row_bus + network.buses
        self._ends = (np.stack([network.from_bus, network.to_bus]) + network.buses)[:, : self._branches * balance.scale]

        # The point's rows are multiplied by |V|^scale. A held voltage's becomes linear in its setpoint.
        scale = np.where(balanced, balance.scale, (network.buses <= row) & (row < self.rows - 1))
        # That changes the Jacobian by the mismatch.
        self._drift = scale * np.abs(point.mismatch)
        # The right-hand side is the sum of supply * exp(power * ρ).
        self._supply, self._powers = point.supply.copy(), scale - np.arange(3)[:, None]
        self._supply[0] -= network.shunt_admittance * balanced
        self._find_drivers(point)

        by_kind = balance.columns(point)
        self.columns = Columns(
            np.concatenate([row.repeat(4).reshape(-1, 4), *[network.branch_rows] * len(by_kind)]),
            np.concatenate([np.eye(4)[np.zeros_like(row)], *by_kind]),
        )
        self._quadratic, self._cubic = self._of_order(2, balance.quadratic), self._of_order(3, balance.cubic)

    def _find_drivers(self, point: OperatingPoint) -> None:
        """A driver is a varying right-hand side, or the slacks' shared power, as it multiplies exp(power * ρ)."""
        slacks, first = point.network.slack_buses, len(point.network.features) + self._ends.shape[1]
        groups = [(slacks, point.slack_scale, np.full_like(slacks, self.rows - 1), self._rho[slacks])]
        powers, values = [self._powers[2, slacks]], [TaylorModel.of(np.zeros(0))]
        for term, scale in zip(point.schedule.terms, point.term_scales, strict=True):
            power = self._powers[term.exponent, term.rows]
            if power.any() and len(varying := np.flatnonzero(power * term.value.radius)):
                rows = term.rows[varying]
                groups.append((rows, scale[varying], first + np.arange(len(rows)), self._rho[rows]))
                powers.append(power[varying])
                values.append(term.value[varying])
                first += len(rows)
        self.driver_values = stacked(values)
        self._drivers, self._driver_powers = _monomials(groups), np.concatenate(powers)

    def _of_order(self, order: int, terms: BranchTerms) -> Monomials:
        """Return the buses' monomials of an order, and the given ones for each branch."""
        own = -(self._supply * self._powers**order).sum(axis=0) / factorial(order)
        driven, weight, driver, rho = self._drivers
        each = self.rows + np.arange(self._branches)
        return _monomials([
            (np.arange(self.rows), own, self._rho, self._rho),
            (driven, -weight * self._driver_powers ** (order - 1) / factorial(order - 1), driver, rho),
            *((each + i * len(each), x, each + u * len(each), each + v * len(each)) for i, x, u, v in terms),
        ])  # fmt: skip

    def with_sums(self, features: Floats) -> Floats:
        """Append each branch's s to the network's features, or a bound on it to bounds on them."""
        return np.concatenate([features, features[self._ends].sum(axis=0)]) if self._ends.size else features

    def add(self, values: Floats, to: Floats) -> None:
        """Add values or bounds for the network's features to those for all."""
        to[: len(values) + self._ends.shape[1]] += self.with_sums(values)

    def second_order(self, slopes: Floats) -> Floats:
        """Return each row's quadratic terms in the groups' sums, given the features' linear ones."""
        sides = np.zeros((self.rows, slopes.shape[1] * (slopes.shape[1] + 1) // 2))
        _second_order(self._quadratic, slopes, self.columns, sides)
        return sides

    def economised(self, parts: Parts) -> Floats:
        """Return each row's constant and linear terms that best stand in for those of higher order.

        As in Chebyshev's economisation, z³ is within 1/4 of 3z/4, and z² within 1/2 of 1/2. What is left
        over is two to four times smaller than the terms themselves.
        """
        sides = np.zeros((self.rows, 1 + parts.slopes.shape[1]))
        _economised(self._quadratic, self._cubic, parts, self.columns, sides)
        return sides

    def leftover(self, parts: Parts, rest: Floats) -> Floats:
        """Bound what each source holds beyond `second_order` and `economised`, given a bound on the features' rests."""
        rows, branches = self.rows, self._branches
        size, bound = parts.reach + np.abs(parts.middle) + rest, np.zeros(len(self.columns.rows))
        bound[:rows] = self._drift * size[self._rho]
        _leftover(self._quadratic, self._cubic, parts, rest, size, bound)
        _bus_tails(self._supply, self._powers, self._rho, self._drivers, self._driver_powers, size, bound)
        if branches:
            across = size[rows : rows + 2 * branches + self._ends.shape[1]]
            self.balance.add_tails(across.reshape(-1, branches), bound[rows:].reshape(-1, branches))
        return bound * (1 + 16 * ROUNDING)
