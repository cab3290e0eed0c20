"""The solution of the power flow over a box, as a second-order Taylor model with a proven remainder.

With the equations as in `nonlinearity`, each order is one solve with the Jacobian J at the centre:

    J x₁ = the injections' linear terms,    J x₂ = -C t₂(x₁),    J x₃ = -mismatch - C t₃(x₁, x₂),

where t₂ is the sources' second order, and t₃ the constant and linear terms that stand in for their higher orders.
"""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from affineflow.arrays import Floats, Indices
from affineflow.solver.equations.balances import DIVIDED, WHOLE, Balance
from affineflow.solver.equations.network import Network, Schedule, Start
from affineflow.solver.equations.nonlinearity import Nonlinearity
from affineflow.solver.equations.point import OperatingPoint
from affineflow.solver.equations.varied_sources import VariedSources
from affineflow.solver.errors import NotProvenError
from affineflow.solver.linalg.factors import Factors
from affineflow.solver.linalg.kernels import kernel
from affineflow.solver.linalg.rounding import EPSILON, ROUNDING, absolute_sums
from affineflow.solver.proof import newton
from affineflow.solver.proof.fixed_point import FixedPoint
from affineflow.solver.sets import NO_CONDITION
from affineflow.solver.taylor import Domain, TaylorModel, stacked
from affineflow.solver.taylor.corners import separated_range
from affineflow.solver.taylor.extremes import extremes
from affineflow.solver.taylor.groups import NO_GROUPS, Groups, LinearModel, add_slopes, alike, linearised
from affineflow.solver.taylor.model import shared_domain

# Tuning: the quadratic coefficients kept for one quantity on all branches. Past it, coordinates are grouped.
QUADRATIC_BUDGET = 2_500_000
# Tuning: they are grouped by their effect on this many of the differences across branches, those that curve most.
HEAVY_DIFFERENCES = 384
# Tuning: groups gain nothing in a ball that leaves those differences less than this share of their range in the box.
LEAST_GROUPED_SHARE = 0.45
# Tuning: the range of x₂ is sought to within this share of that of x₁, or of the second times the mean Δθ's.
SECOND_ORDER_SLACK, LEAST_SLACK = 0.03, 0.0015
# Tuning: in the choice of a split, a factor's cube weighs this much more than that of a difference.
VARIATION_WEIGHT = 6


@dataclass(frozen=True, eq=False)
class State:
    """The network's `variables`, as deviations from an operating point. `proof` is the remainder's, on the same box."""

    point: OperatingPoint
    variables: TaylorModel
    start: Start
    proof: FixedPoint | None = None

    @property
    def network(self) -> Network:
        return self.point.network

    @property
    def angle(self) -> TaylorModel:
        return self.variables[: self.network.buses]

    @property
    def rho(self) -> TaylorModel:
        return self.variables[self.network.rho_rows]

    def vm_pu(self, buses: Indices) -> TaylorModel:
        return self.rho[buses].exp() * self.point.vm_pu[buses]

    def vm_sums(self, weights: Floats, buses: Indices) -> TaylorModel:
        """Return weights @ |V| at distinct buses. With a proof, the remainders cancel as the voltages do."""
        rho, scaled = self.rho[buses], weights * self.point.vm_pu[buses]
        if self.proof is None:
            return rho.exp().mapped(scaled)
        by_unknown = np.zeros((self.network.unknowns, len(weights)))
        by_unknown[self.network.buses + buses] = scaled.T
        # exp(p + δ) = exp(p) + δ + δ (exp(ξ) - 1), for some ξ in the range of ρ.
        curved = rho.remainder * (np.expm1(np.abs(rho.center) + rho.radius) + ROUNDING)
        error = (self.proof.radius_of(by_unknown) + np.abs(scaled) @ curved) * (1 + ROUNDING + len(buses) * EPSILON)
        return replace(rho, remainder=ROUNDING * rho.size).exp().mapped(scaled).inflated(error)

    def narrowed(self, middle: Floats, half: Floats) -> "State":
        return replace(self, variables=self.variables.narrowed(middle, half), proof=None)

    def stressed_corners(self) -> list[Floats]:
        """Return the admissible corners that move the most sensitive voltage and angle furthest, both ways."""
        rows = [linear[np.abs(linear).sum(axis=1).argmax()] for linear in (self.rho.linear, self.angle.linear)]
        farthest = self.variables.domain.farthest if self.variables.domain else np.sign
        return [farthest(sign * row) for row in rows for sign in (-1, 1)]

    def third_order_weights(self) -> Floats:
        """Estimate how much each coordinate z adds to the terms of third order: Σ |y| max|d|² |∂d/∂z| over branches."""
        across = np.abs(self.variables.linear[self.network.unknowns :])
        weights: Floats = _transfer_sizes(self.point) * across.sum(axis=1) ** 2 @ across
        if variation := self.network.variation:
            # A branch's current is the product of its difference and its factor, which is no polynomial.
            factor, branches = variation.on(self.variables.groups).factor, variation.branches
            parts = (x.on(x.groups, len(weights)).linear for x in (factor.real, factor.imaginary))
            change, transfer = np.hypot(*parts), self.point.transfer[branches, 0]
            moved = np.abs(transfer)[:, None] * np.hypot(*across.reshape(2, -1, len(weights))[:, branches])
            current = np.abs(transfer + self.network.admittance[branches, 0]) + moved.sum(axis=1)
            weights += change.sum(axis=1) ** 2 @ (VARIATION_WEIGHT * current[:, None] * change + moved)
        return weights


def _transfer_sizes(point: OperatingPoint) -> Floats:
    """Return each branch's |y|, for its Δρ and again for its Δθ."""
    return np.tile(np.abs(point.transfer[:, 0]), 2)


@kernel
def differences(pairs: Indices, unknowns: Floats) -> Floats:
    """Return a network's variables, given its pairs and columns of its unknowns."""
    variables = np.empty((len(pairs), unknowns.shape[1]))
    for row, (plus, minus) in enumerate(pairs):
        for column in range(unknowns.shape[1]):
            variables[row, column] = unknowns[plus, column] - (unknowns[minus, column] if minus >= 0 else 0.0)
    return variables


def first_order(network: Network, schedule: Schedule, start: Start) -> State:
    """Return the solution at the centre and x₁, with no proof."""
    point, factors = newton.solve(network, schedule, start)
    return _first_order_at(point, factors, _varied(point, NO_GROUPS))


def _varied(point: OperatingPoint, groups: Groups) -> VariedSources | None:
    return VariedSources(point, point.network.variation, groups) if point.network.variation else None


def _first_order_at(point: OperatingPoint, factors: Factors, varied: VariedSources | None) -> State:
    network, schedule = point.network, point.schedule
    inputs = [term.value for term in schedule.terms] + ([varied.forcing] if varied else [])
    linear = np.zeros((network.unknowns, max(value.coordinates for value in inputs)))
    if linear.shape[1]:
        for term, scale in zip(schedule.terms, point.term_scales, strict=True):
            linear[term.rows, : term.value.coordinates] += term.value.linear * scale[:, None]
        if varied:
            varied.add_to_rows(-varied.forcing.linear, linear)
        factors = point.factors
        linear = factors.solve(linear)
    domain = shared_domain(inputs)
    variables = TaylorModel.of(np.zeros(len(network.variables)), differences(network.variables, linear), domain=domain)
    return State(point, variables, Start(point.unknowns, factors, schedule.balanced))


def affordable_groups(network: Network) -> int:
    """Return how many coordinates, or groups of them, can have quadratic terms."""
    return max(1, int(np.sqrt(2 * QUADRATIC_BUDGET / max(network.branches, network.buses))))


def _groups(point: OperatingPoint, linear: Floats, domain: Domain | None) -> Groups:
    network = point.network
    affordable = affordable_groups(network)
    affordable = min(affordable, point.schedule.most_groups or affordable)
    if linear.shape[1] <= affordable:
        return Groups.singletons(linear.shape[1])
    across = linear[network.unknowns :]
    size = absolute_sums(across)
    weight = _transfer_sizes(point) * size
    heavy = np.argsort(-weight * size)[:HEAVY_DIFFERENCES]
    # With very many coordinates, the linear terms take most of the time and memory that there is.
    count = affordable if linear.shape[1] < 8 * affordable else max(1, 2 * affordable // 3)
    effects = across[heavy] * weight[heavy, None]
    if not np.isfinite(np.vdot(effects, effects)):
        raise NotProvenError("the first-order terms overflow")
    if domain and domain.linear_bounds(effects).sum() < LEAST_GROUPED_SHARE * np.abs(effects).sum():
        return NO_GROUPS
    return alike(effects, count) if len(heavy) else NO_GROUPS


def _linear_model(nonlinearity: Nonlinearity, linear: Floats, groups: Groups, domain: Domain | None) -> LinearModel:
    """Return x₁ for all variables of the nonlinearity: the network's, the branches' s, the injections and the η."""
    injections = nonlinearity.injections.on(NO_GROUPS, linear.shape[1])
    if nonlinearity.varied:
        injections = stacked([injections, nonlinearity.varied.variables()])
    own, injected = ((domain.linearised if domain else linearised)(x, groups) for x in (linear, injections.linear))
    slopes = np.concatenate([nonlinearity.with_sums(own.slopes), injected.slopes])
    truncation = np.concatenate([nonlinearity.with_sums(own.truncation), injected.truncation + injections.remainder])
    offset, dependency_gain = np.zeros((2, len(truncation)))
    dependency_gain[: len(linear)] = own.dependency_gain
    if changes := len(injections) - len(nonlinearity.injections):
        offset[-changes:] = injections.center[-changes:]
    if domain is None:
        return LinearModel(slopes, absolute_sums(slopes), offset, truncation, dependency_gain)
    linear_bound = np.concatenate([nonlinearity.with_sums(own.linear_bound), injected.linear_bound])
    return LinearModel(slopes, linear_bound, offset, truncation, dependency_gain)


def _second_order_range(
    quadratic: Floats, groups: Groups, domain: Domain | None, slack: Floats
) -> tuple[Floats, Floats]:
    low, high = separated_range(quadratic, groups.size)
    # Zero is reached, so only a bound beyond the slack is worth a search.
    wide = np.flatnonzero(np.maximum(high, -low) > slack)
    linear, sums = np.zeros((len(wide), groups.size)), Groups.singletons(groups.size)
    low[wide], high[wide], _, _ = extremes(linear, quadratic.take(wide, axis=0), sums, NO_CONDITION, None, slack[wide])
    if domain is None:
        return low, high
    bound = domain.quadratic_bounds(quadratic, groups)
    return np.maximum(low, -bound), np.minimum(high, bound)


def _proven(state: State, groups: Groups, balance: Balance, varied: VariedSources | None = None) -> State:
    """Add x₂, x₃ and the remainder to a state of first order. On success, its arrays are taken over."""
    point, linear, pairs = state.point, state.variables.linear, state.network.variables
    nonlinearity, count, domain = Nonlinearity(point, balance, varied), len(linear), state.variables.domain
    model = _linear_model(nonlinearity, linear, groups, domain)

    # x₂. For the higher orders, the middle of its range is an offset, and the half-width is truncated.
    quadratic = differences(pairs, point.factors.solve(-nonlinearity.second_order(model.slopes)))
    mean_angle = model.linear_bound[point.network.across_rows[1]].sum() / max(point.network.branches, 1)
    slack = np.maximum(SECOND_ORDER_SLACK * model.linear_bound[:count], LEAST_SLACK * mean_angle)
    low, high = _second_order_range(quadratic, groups, domain, slack)
    nonlinearity.add((low + high) / 2, to=model.offset)
    nonlinearity.add((high - low) / 2, to=model.truncation)

    # x₃: a constant, then a slope for each group.
    sides = nonlinearity.economised(model)
    sides[:, 0] += point.mismatch
    correction = differences(pairs, point.factors.solve(-sides))
    constant, slopes = correction[:, 0].copy(), correction[:, 1:].copy()
    correction_size = absolute_sums(correction)
    size = state.variables.size + absolute_sums(quadratic) + correction_size
    if domain:
        correction_size = np.abs(constant) + domain.slope_bounds(slopes, groups)
    # A sum or difference of two stored coefficients is rounded, as are the sums of coefficients below.
    rounding = ROUNDING * size
    truncation = model.truncation.copy()
    nonlinearity.add(correction_size + rounding, to=truncation)
    proof = FixedPoint(point, nonlinearity, model, truncation * (1 + ROUNDING), size, linear.shape[1])

    add_slopes(slopes, groups, linear)
    variables = TaylorModel(constant, linear, quadratic, groups, proof.radius + rounding, size, domain)
    return State(point, variables, Start(point.unknowns, point.factors, point.schedule.balanced), proof)


def prove(network: Network, schedule: Schedule, start: Start, groups: Groups | None = None) -> State:
    """Prove that a solution exists at every point of the box, and enclose it, or raise NotProvenError."""
    state = first_order(network, schedule, start)
    groups = groups or _groups(state.point, state.variables.linear, state.variables.domain)
    if varied := _varied(state.point, groups):
        # The linear terms that stand in for a factor's cube depend on the groups, so x₁ is solved again.
        return _proven(_first_order_at(state.point, state.point.factors, varied), groups, DIVIDED, varied)
    if state.network.branches and groups.size < state.variables.coordinates:
        with suppress(NotProvenError):
            return _proven(state, groups, WHOLE)
    return _proven(state, groups, DIVIDED)
