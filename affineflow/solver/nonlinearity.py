"""The terms of the equations beyond the linear ones, around an operating point.

They are sums of monomials in *features*: the network's (unknowns and branch differences), then the
deviations of the right-hand sides that a voltage multiplies. Each sum is a *source*: one per row for the
bus's own terms, then four per branch, the real and imaginary parts of cosh d - 1 and of sinh d - d.
A branch's source enters both its buses at once, and most of its effect cancels between them.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from affineflow.solver.expansion import Expansion, stacked
from affineflow.solver.network import END_SIGNS
from affineflow.solver.newton import OperatingPoint
from affineflow.solver.numerics import ROUNDING, Floats, Indices, kernel
from affineflow.solver.quadratics import add_product


class Monomials(NamedTuple):
    """coefficient * u * v for quadratic ones, coefficient * u * v² for cubic ones."""

    source: Indices
    coefficient: Floats
    u: Indices
    v: Indices


class Parts(NamedTuple):
    """Each feature as strong @ z + middle + a rest. `reach` bounds the first part; `rest` is a lower estimate."""

    strong: Floats
    reach: Floats
    middle: Floats
    rest: Floats


def _monomials(groups: Sequence[tuple[Indices, Floats | float, Indices, Indices]]) -> Monomials:
    source, u, v = (np.concatenate([group[part] for group in groups]) for part in (0, 2, 3))
    coefficient = np.concatenate([np.full(len(rows), weight) for rows, weight, _, _ in groups])
    kept = np.flatnonzero(coefficient)
    return Monomials(source[kept], coefficient[kept], u[kept], v[kept])


@kernel
def _second_order(quadratic: Monomials, strong: Floats, sources: Floats) -> None:
    for i in range(len(quadratic.source)):
        add_product(
            quadratic.coefficient[i], strong[quadratic.u[i]], strong[quadratic.v[i]], sources[quadratic.source[i]]
        )


@kernel
def _economised(quadratic: Monomials, cubic: Monomials, parts: Parts, sources: Floats) -> None:
    strong, reach, middle, rest = parts
    for i in range(len(quadratic.source)):
        source, weight, u, v = quadratic.source[i], quadratic.coefficient[i], quadratic.u[i], quadratic.v[i]
        sources[source, 0] += weight * (middle[u] * middle[v] + (rest[u] ** 2 / 2 if u == v else 0.0))
        for j in range(strong.shape[1]):
            sources[source, j + 1] += weight * (strong[u, j] * middle[v] + strong[v, j] * middle[u])
    for i in range(len(cubic.source)):
        source, u, v = cubic.source[i], cubic.u[i], cubic.v[i]
        weight = cubic.coefficient[i] * (0.75 if u == v else 0.5) * reach[v] ** 2
        for j in range(strong.shape[1]):
            sources[source, j + 1] += weight * strong[u, j]


@kernel
def _leftover(quadratic: Monomials, cubic: Monomials, parts: Parts, rest: Floats, size: Floats, out: Floats) -> None:
    _, reach, middle, least_rest = parts
    for i in range(len(quadratic.source)):
        u, v = quadratic.u[i], quadratic.v[i]
        bound = (reach[u] + abs(middle[u])) * rest[v] + (reach[v] + abs(middle[v])) * rest[u] + rest[u] * rest[v]
        bound += ROUNDING * size[u] * size[v] - (least_rest[u] ** 2 / 2 if u == v else 0.0)
        out[quadratic.source[i]] += abs(quadratic.coefficient[i]) * bound
    for i in range(len(cubic.source)):
        u, v = cubic.u[i], cubic.v[i]
        bound = size[u] * size[v] ** 2 - (0.75 if u == v else 0.5) * reach[u] * reach[v] ** 2
        out[cubic.source[i]] += abs(cubic.coefficient[i]) * bound


@kernel
def _exp_tail(x: float) -> float:
    """Bound the exponential's terms of order four and higher, by Lagrange's remainder after the fourth."""
    return float(x**4 / 24 + x**5 / 120 * np.exp(x))


@kernel
def _tails(
    rows: int, supply: Floats, rho: Indices, drivers: Monomials, exponent: Indices, size: Floats, out: Floats
) -> None:
    """Add bounds on the terms of order four and higher."""
    for row in range(rows):
        x = size[rho[row]]
        out[row] += abs(supply[1, row]) * _exp_tail(x) + abs(supply[2, row]) * _exp_tail(2 * x)
    for i in range(len(exponent)):
        x = exponent[i] * size[drivers.v[i]]
        out[drivers.source[i]] += abs(drivers.coefficient[i]) * size[drivers.u[i]] * (x**3 / 6 + _exp_tail(x))
    branches = (len(out) - rows) // 4
    for branch in range(branches):
        a, b = size[rows + branch], size[rows + branches + branch]
        aa, bb, growth = a * a, b * b, np.exp((a + b) ** 2 / 2)
        out[rows + branch] += (aa * aa + 6 * aa * bb + bb * bb) / 24 * growth
        out[rows + branches + branch] += a * b * (aa + bb) / 6 * growth
        out[rows + 2 * branches + branch] += a * (aa * aa + 10 * aa * bb + 5 * bb * bb) / 120 * growth
        out[rows + 3 * branches + branch] += b * (bb * bb + 10 * aa * bb + 5 * aa * aa) / 120 * growth


class Nonlinearity:
    """The sources at one operating point, and the columns through which they enter the equations."""

    def __init__(self, point: OperatingPoint) -> None:
        network = point.network
        self.rows, branches = network.unknowns, network.branches
        self.sources = self.rows + 4 * branches
        self._supply, self._rho = point.supply, network.row_bus + network.buses

        # A driver is a varying right-hand side, as it multiplies exp(-exponent * ρ).
        slacks, first = network.slack_buses, len(network.features)
        groups = [(slacks, point.slack_scale, np.full_like(slacks, self.rows - 1), self._rho[slacks])]
        exponents, values = [np.full_like(slacks, 2)], [Expansion.of(np.zeros(0))]
        for term, scale in zip(point.schedule.terms, point.term_scales, strict=True):
            if term.exponent:
                varying = np.flatnonzero(term.value.radius)
                rows = term.rows[varying]
                groups.append((rows, scale[varying], first + np.arange(len(rows)), self._rho[rows]))
                exponents.append(np.full_like(rows, term.exponent))
                values.append(term.value[varying])
                first += len(rows)
        self.driver_values = stacked(values)
        self._drivers, self._exponent = _monomials(groups), np.concatenate(exponents)

        row, rho, (_, current, power) = np.arange(self.rows), self._rho, point.supply
        driven, weight, driver, driven_rho = self._drivers
        a, b = self.rows + np.arange(2 * branches).reshape(2, branches)
        even_real, even_imaginary, odd_real, odd_imaginary = self.rows + np.arange(4 * branches).reshape(4, branches)
        self._quadratic = _monomials([
            (row, -current / 2 - 2 * power, rho, rho),
            (driven, weight * self._exponent, driver, driven_rho),
            (even_real, 1 / 2, a, a),
            (even_real, -1 / 2, b, b),
            (even_imaginary, 1.0, a, b),
        ])  # fmt: skip
        self._cubic = _monomials([
            (row, current / 6 + 8 * power / 6, rho, rho),
            (driven, -weight * self._exponent**2 / 2, driver, driven_rho),
            (odd_real, 1 / 6, a, a),
            (odd_real, -1 / 2, a, b),
            (odd_imaginary, 1 / 2, b, a),
            (odd_imaginary, -1 / 6, b, b),
        ])  # fmt: skip

        even, odd = point.coupling, point.coupling * END_SIGNS
        own = np.zeros((self.rows, 4))
        own[:, 0] = 1.0
        self.column_rows: Indices = np.concatenate([row.repeat(4).reshape(-1, 4), *[network.branch_rows] * 4])
        self.column_values: Floats = np.concatenate([own, even.real, -even.imag, odd.real, -odd.imag])
        self._branches = branches

    def _into_rows(self, sources: Floats) -> Floats:
        count = len(sources)
        arrays = self.column_values[:count].ravel(), self.column_rows[:count].ravel(), np.arange(0, 4 * count + 1, 4)
        return np.asarray(sparse.csc_array(arrays, shape=(self.rows, count)) @ sources)

    def second_order(self, strong: Floats) -> Floats:
        """Return each row's quadratic terms in the strong coordinates, given the features' linear ones."""
        count = strong.shape[1]
        sources = np.zeros((self.rows + 2 * self._branches, count * (count + 1) // 2))
        _second_order(self._quadratic, strong, sources)
        return self._into_rows(sources)

    def economised(self, parts: Parts) -> Floats:
        """Return each row's constant and linear terms that best stand in for those of higher order.

        As in Chebyshev's economisation, z³ is within 1/4 of 3z/4, and z² within 1/2 of 1/2. What is left
        over is two to four times smaller than the terms themselves.
        """
        sources = np.zeros((self.sources, 1 + parts.strong.shape[1]))
        _economised(self._quadratic, self._cubic, parts, sources)
        return self._into_rows(sources)

    def leftover(self, parts: Parts, rest: Floats) -> Floats:
        """Bound what each source holds beyond `second_order` and `economised`, given a bound on the features' rests."""
        size = parts.reach + np.abs(parts.middle) + rest
        bound = np.zeros(self.sources)
        _leftover(self._quadratic, self._cubic, parts, rest, size, bound)
        _tails(self.rows, self._supply, self._rho, self._drivers, self._exponent, size, bound)
        return bound * (1 + 16 * ROUNDING)
