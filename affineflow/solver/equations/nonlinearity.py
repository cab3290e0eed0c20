"""The terms of the equations beyond the linear ones, around an operating point.

They are sums of monomials in *variables*: the network's (unknowns and branch differences), each branch's s where
the balance has it, the deviations of the injections that a voltage multiplies, and those of varying branches. Each sum
is a *source* t: one per row for the bus's own terms, then the balance's for each branch. With fixed columns C, the
equations are

    mismatch + J Δx + C t(Δx) = the injections' deviation.
"""

from collections.abc import Sequence
from math import factorial
from typing import NamedTuple

import numpy as np

from affineflow.arrays import Floats, Indices
from affineflow.solver.equations.balances import Balance, BranchTerms, exp_tail
from affineflow.solver.equations.point import OperatingPoint
from affineflow.solver.equations.varied_sources import VariedSources
from affineflow.solver.linalg.kernels import borrowing_kernel, kernel
from affineflow.solver.linalg.rounding import ROUNDING
from affineflow.solver.taylor import TaylorModel, stacked
from affineflow.solver.taylor.groups import LinearModel
from affineflow.solver.taylor.quadratics import add_product

# Soundness: a source's bound is a sum of a few short formulas. A cubic one takes at most 3/4 off itself, so its
# relative error grows up to (1 + 3/4) / (1 - 3/4) = 7 times. A quadratic one adds its own rounding before it subtracts.
SOURCE_ROUNDING = 16 * ROUNDING


class Monomials(NamedTuple):
    """coefficient * u * v for quadratic ones, coefficient * u * v² for cubic ones."""

    source: Indices
    coefficient: Floats
    u: Indices
    v: Indices


class Columns(NamedTuple):
    """The matrix C: each source enters four `rows`, times these `values`."""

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


# Below, each variable is l + c + t as in LinearModel: its linear part, its offset and what is truncated.


@borrowing_kernel
def _second_order(quadratic: Monomials, slopes: Floats, columns: Columns, sides: Floats, terms: Floats) -> None:
    """Of u v, keep l_u l_v. `terms` is scratch memory for one row."""
    for i in range(len(quadratic.source)):
        terms[:] = 0.0
        add_product(quadratic.coefficient[i], slopes[quadratic.u[i]], slopes[quadratic.v[i]], terms)
        _enter(columns, quadratic.source[i], terms, sides)


@kernel
def _economised(quadratic: Monomials, cubic: Monomials, model: LinearModel, columns: Columns, sides: Floats) -> None:
    slopes, linear_bound, offset, truncation, _ = model
    sources = np.zeros((len(columns.rows), sides.shape[1]))
    # Of u v, keep c_u c_v + l_u c_v + l_v c_u, and in a square the middle of t².
    for i in range(len(quadratic.source)):
        source, weight, u, v = quadratic.source[i], quadratic.coefficient[i], quadratic.u[i], quadratic.v[i]
        sources[source, 0] += weight * (offset[u] * offset[v] + (truncation[u] ** 2 / 2 if u == v else 0.0))
        for j in range(slopes.shape[1]):
            sources[source, j + 1] += weight * (slopes[u, j] * offset[v] + slopes[v, j] * offset[u])
    # Of u v², keep l_u max(l_v²) / 2, or 3/4 of l_u max(l_u²) in a cube.
    for i in range(len(cubic.source)):
        source, u, v = cubic.source[i], cubic.u[i], cubic.v[i]
        weight = cubic.coefficient[i] * (0.75 if u == v else 0.5) * linear_bound[v] ** 2
        for j in range(slopes.shape[1]):
            sources[source, j + 1] += weight * slopes[u, j]
    for source in range(len(sources)):
        _enter(columns, source, sources[source], sides)


@kernel
def _leftover(
    quadratic: Monomials, cubic: Monomials, model: LinearModel, truncation: Floats, size: Floats, out: Floats
) -> None:
    _, linear_bound, offset, estimated_truncation, dependency_gain = model
    # u v leaves (l_u + c_u) t_v + (l_v + c_v) t_u + t_u t_v, less what was kept of t².
    for i in range(len(quadratic.source)):
        u, v = quadratic.u[i], quadratic.v[i]
        kept_u, kept_v = linear_bound[u] + abs(offset[u]), linear_bound[v] + abs(offset[v])
        bound = kept_u * truncation[v] + kept_v * truncation[u] + truncation[u] * truncation[v]
        saved = estimated_truncation[u] ** 2 / 2 + 2 * dependency_gain[u] if u == v else 0.0
        bound += ROUNDING * size[u] * size[v] - saved
        out[quadratic.source[i]] += abs(quadratic.coefficient[i]) * bound
    # u v² leaves its whole bound, less that of the kept term.
    for i in range(len(cubic.source)):
        u, v = cubic.u[i], cubic.v[i]
        bound = size[u] * size[v] ** 2 - (0.75 if u == v else 0.5) * linear_bound[u] * linear_bound[v] ** 2
        out[cubic.source[i]] += abs(cubic.coefficient[i]) * bound


@kernel
def _bus_tails(
    supply: Floats,
    powers: Indices,
    rho: Indices,
    varying: Monomials,
    varying_powers: Indices,
    size: Floats,
    out: Floats,
) -> None:
    """Add bounds on the terms of order four and higher in supply * exp(power * ρ) and deviation * exp(power * ρ)."""
    for term in range(len(supply)):
        for row in range(len(rho)):
            if supply[term, row] and powers[term, row]:
                out[row] += abs(supply[term, row]) * exp_tail(abs(powers[term, row]) * size[rho[row]])
    for i in range(len(varying_powers)):
        x = abs(varying_powers[i]) * size[varying.v[i]]
        out[varying.source[i]] += abs(varying.coefficient[i]) * size[varying.u[i]] * (x**3 / 6 + exp_tail(x))


class Nonlinearity:
    """The sources at one operating point, and the columns through which they enter the equations."""

    def __init__(self, point: OperatingPoint, balance: Balance, varied: VariedSources | None = None) -> None:
        """Branches can be `varied` only in the divided balances."""
        network, balanced = point.network, point.schedule.balanced
        self.balance, self._rows, self._branches = balance, network.unknowns, network.branches
        row, self._rho = np.arange(self._rows), network.row_bus + network.buses
        ends = np.stack([network.from_bus, network.to_bus]) + network.buses
        self._ends = ends if balance.scale else ends[:, :0]  # the two ρ whose sum is a branch's s

        # The point's rows are multiplied by |V|^scale. A held voltage's becomes linear in its setpoint.
        is_q_row = (network.buses <= row) & (row < self._rows - 1)
        scale = np.where(balanced, balance.scale, is_q_row)
        # That changes the Jacobian by the mismatch.
        self._jacobian_error = scale * np.abs(point.mismatch)
        # The right-hand side is the sum of supply * exp(power * ρ).
        self._supply, self._powers = point.supply.copy(), scale - np.arange(3)[:, None]
        self._supply[0] -= network.shunt_admittance * balanced
        self.injections, self._varying, self._varying_powers = self._varying_injections(point)
        self.varied, self._first_varied = varied, len(network.variables) + len(self.injections)

        by_kind = balance.columns(point)
        entered = np.concatenate([row.repeat(4).reshape(-1, 4), *[network.branch_rows] * len(by_kind)])
        self.columns = Columns(entered, np.concatenate([np.tile([1.0, 0.0, 0.0, 0.0], (self._rows, 1)), *by_kind]))
        self._quadratic, self._cubic = self._of_order(2, balance.quadratic), self._of_order(3, balance.cubic)

    def _varying_injections(self, point: OperatingPoint) -> tuple[TaylorModel, Monomials, Indices]:
        """Return the injections that vary and multiply some exp(power * ρ), those products and λ's, and the powers."""
        slacks, first = point.network.slack_buses, len(point.network.variables) + self._ends.shape[1]
        groups = [(slacks, point.slack_scale, np.full_like(slacks, self._rows - 1), self._rho[slacks])]
        powers, values = [self._powers[2, slacks]], [TaylorModel.of(np.zeros(0))]
        for term, scale in zip(point.schedule.terms, point.term_scales, strict=True):
            power = self._powers[term.exponent, term.rows]
            if power.any() and len(varying := np.flatnonzero(power * term.value.radius)):
                rows = term.rows[varying]
                groups.append((rows, scale[varying], first + np.arange(len(rows)), self._rho[rows]))
                powers.append(power[varying])
                values.append(term.value[varying])
                first += len(rows)
        return stacked(values), _monomials(groups), np.concatenate(powers)

    def _of_order(self, order: int, terms: BranchTerms) -> Monomials:
        """Return the buses' monomials of an order, from the series of exp(power * ρ), and `terms` for each branch."""
        own = -(self._supply * self._powers**order).sum(axis=0) / factorial(order)
        rows, weight, injection, rho = self._varying
        groups: list[tuple[Indices, Floats | float, Indices, Indices]] = [
            (np.arange(self._rows), own, self._rho, self._rho),
            (rows, -weight * self._varying_powers ** (order - 1) / factorial(order - 1), injection, rho),
        ]
        # After the rows, sources and variables both come in blocks with an entry for each branch.
        block, count = self._rows + np.arange(self._branches), self._branches
        for source, factor, u, v in terms:
            groups.append((block + source * count, factor, block + u * count, block + v * count))
        if self.varied:
            groups += self.varied.monomials(order, self._first_varied)
        return _monomials(groups)

    def with_sums(self, variables: Floats) -> Floats:
        """Append each branch's s to the network's variables, or a bound on it to bounds on them."""
        return np.concatenate([variables, variables[self._ends].sum(axis=0)]) if self._ends.size else variables

    def add(self, values: Floats, to: Floats) -> None:
        """Add values or bounds for the network's variables to those for all."""
        to[: len(values) + self._ends.shape[1]] += self.with_sums(values)

    def second_order(self, slopes: Floats) -> Floats:
        """Return each row's quadratic terms in the groups' sums, given the variables' linear ones."""
        sides = np.zeros((self._rows, slopes.shape[1] * (slopes.shape[1] + 1) // 2))
        _second_order(self._quadratic, slopes, self.columns, sides, np.empty(sides.shape[1]))
        if self.varied:
            self.varied.add_to_rows(self.varied.forcing.quadratic, sides)
        return sides

    def economised(self, model: LinearModel) -> Floats:
        """Return each row's constant and linear terms that best stand in for those of higher order.

        As in Chebyshev's economisation, z³ is within 1/4 of 3z/4, and z² within 1/2 of 1/2. What is left
        over is two to four times smaller than the terms themselves.
        """
        sides = np.zeros((self._rows, 1 + model.slopes.shape[1]))
        _economised(self._quadratic, self._cubic, model, self.columns, sides)
        if self.varied:
            self.varied.add_to_rows(self.varied.forcing.center[:, None], sides)
        return sides

    def leftover(self, model: LinearModel, truncation: Floats) -> Floats:
        """Bound what each source holds beyond `second_order` and `economised`.

        `truncation` bounds the variables' truncated parts. The model's own is an estimate, and must not be larger.
        """
        rows, branches = self._rows, self._branches
        size, bound = model.linear_bound + np.abs(model.offset) + truncation, np.zeros(len(self.columns.rows))
        bound[:rows] = self._jacobian_error * size[self._rho]
        _leftover(self._quadratic, self._cubic, model, truncation, size, bound)
        _bus_tails(self._supply, self._powers, self._rho, self._varying, self._varying_powers, size, bound)
        if branches:
            across = size[rows : rows + 2 * branches + self._ends.shape[1]]
            self.balance.add_tails(across.reshape(-1, branches), bound[rows:].reshape(-1, branches))
        if self.varied:
            self.varied.add_leftover(size, self._first_varied, bound)
        return bound * (1 + SOURCE_ROUNDING)
