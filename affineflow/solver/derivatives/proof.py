"""Enclosing the derivative s of the solution by a bus's demand, at every point z of a box.

It solves the linear equations J(z) s = b(z). With the columns C of the power flow's own proof, they are

    J s + C t(s) = 0,    t(s) = T(z) s - b(z),

where J is the Jacobian at the centre, and T is small. A few steps of s ← -J⁻¹ C t(s) give a polynomial p. The rest is
sought as X τ, as in `fixed_point`. If N(|D X| n) ≤ n, Brouwer's theorem gives a solution within |D X| n of p. N has
room in every row, so any other small right-hand side has a solution too. Then J(z) is regular, and s is the derivative.
"""

import numpy as np
from scipy import sparse

from affineflow.arrays import Floats
from affineflow.solver.derivatives.partials import Partials, adding, magnitudes
from affineflow.solver.equations.balances import DIVIDED
from affineflow.solver.equations.dispatch import BusTypes, Dispatch
from affineflow.solver.equations.nonlinearity import Nonlinearity
from affineflow.solver.errors import NotProvenError
from affineflow.solver.linalg.rounding import EPSILON, ROUNDING, TINY
from affineflow.solver.proof.expansion import State, differences
from affineflow.solver.taylor import TaylorModel

# Tuning: each trial for n is this much larger than what the one before it needs, and so many are made.
INFLATION, MAX_TRIALS = 1.05, 60
# Tuning: the trials are given up once they have grown so many times.
MAX_GROWTH = 1e3


class TangentEquations:
    """The equations of the derivatives over the box of a proven state, in which no unit switches."""

    def __init__(self, dispatch: Dispatch, bus_types: BusTypes, state: State, partials: Partials) -> None:
        point, network = state.point, state.network
        self._dispatch, self._state, self._partials, self._network = dispatch, state, partials, network
        self._sources = partials.of_sources(dispatch.schedule(bus_types)._replace(curves=dispatch.curves))
        self._columns = rows, values = Nonlinearity(point, DIVIDED).columns
        places = rows.ravel(), np.arange(len(rows)).repeat(4)
        self._entering = sparse.csr_array((-values.ravel(), places), shape=(network.unknowns, len(rows)))
        # The Jacobian's entries are rounded sums. A branch's four come from an exponential whose argument is rounded
        # in proportion to the unknowns, are multiplied by at most exp(2ρ), and each meets one unknown's derivative.
        size = network.row_sums(np.abs(point.coupling)) + 2 * np.abs(point.supply).sum(axis=0)
        growth = (2 + np.abs(point.unknowns[:-1]).max()) * np.exp(2 * magnitudes(state.rho).max())
        self._rounding = 4 * (ROUNDING + EPSILON * network.row_degree) * size * growth

    def _forcing(self, row: int, demand_pu: float) -> TaylorModel:
        """Return b(z) for all sources. A slack's or a held voltage's row has no balance, and so none."""
        network, rows = self._network, np.array([row])
        total = TaylorModel.of(np.zeros(1))
        for _, exponent, value in self._dispatch._consumed(rows, TaylorModel.of(np.array([demand_pu]))):
            total += self._partials.vm_power(network.row_bus[rows], -exponent) * value
        is_balanced = float(self._state.point.schedule.balanced[row])
        return (total * is_balanced).mapped(adding(rows, len(self._columns.rows)))

    def _solved(self, sources: TaylorModel) -> tuple[TaylorModel, Floats]:
        """Return the variables that solve J x = -C * an exact polynomial, and each row's residual."""
        network, factors, sides = self._network, self._state.point.factors, sources.mapped(self._entering)
        solved = factors.solve(np.c_[sides.center, sides.linear, sides.quadratic])
        center, linear, quadratic = np.split(differences(network.variables, solved), [1, 1 + sides.coordinates], axis=1)
        variables = TaylorModel.of(center[:, 0].copy(), linear, None, quadratic, sides.groups, sides.domain)
        residual = sides.remainder + factors.residual_bound(variables.size[: network.unknowns])
        return variables.inflated(ROUNDING * variables.size), residual

    def _polynomial(self, row: int, demand_pu: float) -> tuple[TaylorModel, Floats]:
        """Return p, and N(0): what it leaves over in each source."""
        forcing, rows = self._forcing(row, demand_pu), self._network.unknowns
        following = TaylorModel.of(-forcing.center)
        for _ in range(3 if self._state.variables.groups.size else 2):  # each step adds one order
            parts = following.center, following.linear, None, following.quadratic
            kept = TaylorModel.of(*parts, following.groups, following.domain)
            polynomial, residual = self._solved(kept)
            following = self._sources.times(polynomial) - forcing
        leftover = magnitudes(following - kept) + TINY
        leftover[:rows] += residual + self._rounding * polynomial.size[:rows].max()
        return polynomial, leftover

    def _needed(self, leftover: Floats, radius: Floats) -> Floats:
        """Return N(radius), given N(0)."""
        rows, needed = self._network.unknowns, leftover + self._sources.bound(radius)
        needed[:rows] += self._state.point.factors.residual_bound(radius[:rows]) + self._rounding * radius[:rows].max()
        return np.asarray(needed * (1 + ROUNDING))

    def enclose(self, bus: int, demand_pu: float) -> list[TaylorModel]:
        """Return the variables' derivatives by a bus's P and by its Q, times `demand_pu`, or raise NotProvenError."""
        network, factors = self._network, self._state.point.factors
        polynomials, leftovers = zip(*(self._polynomial(x, demand_pu) for x in (bus, network.buses + bus)), strict=True)
        needed = np.array(leftovers)
        most = MAX_GROWTH * needed.sum()
        for _ in range(MAX_TRIALS):
            trial = INFLATION * needed
            radii = factors.spread(*self._columns, trial, network.variables)
            needed = np.array([self._needed(*pair) for pair in zip(leftovers, radii, strict=True)])
            if not needed.sum() < most:
                break
            if (needed < trial).all():
                return [polynomial.inflated(radius) for polynomial, radius in zip(polynomials, radii, strict=True)]
        raise NotProvenError("the Jacobian changes too much within a sub-box")
