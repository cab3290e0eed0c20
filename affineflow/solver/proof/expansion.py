"""The solution of the power flow over a box, as a second-order expansion with a proven remainder."""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from affineflow.arrays import Floats, Indices
from affineflow.solver.equations.balances import DIVIDED, WHOLE, Balance
from affineflow.solver.equations.network import Network, Schedule
from affineflow.solver.equations.nonlinearity import Nonlinearity, Parts
from affineflow.solver.linalg.kernels import kernel
from affineflow.solver.linalg.rounding import EPSILON, ROUNDING, NotProvenError, absolute_sums
from affineflow.solver.proof import newton
from affineflow.solver.proof.fixed_point import Defect, Remainder
from affineflow.solver.proof.newton import OperatingPoint, Start
from affineflow.solver.taylor.groups import NO_GROUPS, Groups, add_slopes, alike, split
from affineflow.solver.taylor.model import TaylorModel
from affineflow.solver.taylor.quadratics import NO_CONDITION, extremes

# Quadratic coefficients kept for one quantity on all branches. Past it, coordinates are grouped.
QUADRATIC_BUDGET = 2_500_000
# They are grouped by their effect on this many of the differences across branches, those that add most curvature.
HEAVY_DIFFERENCES = 384


@dataclass(frozen=True, eq=False)
class State:
    """The network's features, as deviations from an operating point. `proof` is the remainder's, on the same box."""

    point: OperatingPoint
    features: TaylorModel
    start: Start
    proof: Remainder | None = None

    @property
    def network(self) -> Network:
        return self.point.network

    @cached_property
    def is_point(self) -> bool:
        """Whether this is a plain solution, with neither coordinates nor a proof."""
        return self.features.linear.shape[1] == 0 and not self.features.remainder.any()

    @property
    def angle(self) -> TaylorModel:
        return self.features[: self.network.buses]

    @property
    def rho(self) -> TaylorModel:
        return self.features[self.network.buses : self.network.unknowns - 1]

    def across(self, branches: Indices | slice) -> tuple[TaylorModel, TaylorModel]:
        """Return the branches' Δρ and Δθ."""
        first, count = self.network.unknowns, self.network.branches
        return self.features[first : first + count][branches], self.features[first + count :][branches]

    def vm_pu(self, buses: Indices) -> TaylorModel:
        return self.rho[buses].exp() * self.point.vm_pu[buses]

    def narrowed(self, middle: Floats, half: Floats) -> "State":
        return replace(self, features=self.features.narrowed(middle, half), proof=None)

    def stressed_corners(self) -> list[Floats]:
        """Return the corners of the box that move the most sensitive voltage and angle furthest, both ways."""
        rows = [linear[np.abs(linear).sum(axis=1).argmax()] for linear in (self.rho.linear, self.angle.linear)]
        return [sign * np.sign(row) for row in rows for sign in (-1, 1)]

    def nonlinear_weights(self) -> Floats:
        """Estimate how much each coordinate adds to the terms of third order."""
        return _nonlinear_weights(self.point, self.features.linear)


def _nonlinear_weights(point: OperatingPoint, linear: Floats) -> Floats:
    across = np.abs(linear[point.network.unknowns :])
    return np.asarray(np.tile(np.abs(point.transfer[:, 0]), 2) * across.sum(axis=1) ** 2 @ across)


@kernel
def _features(pairs: Indices, unknowns: Floats) -> Floats:
    features = np.empty((len(pairs), unknowns.shape[1]))
    for row, (plus, minus) in enumerate(pairs):
        for column in range(unknowns.shape[1]):
            features[row, column] = unknowns[plus, column] - (unknowns[minus, column] if minus >= 0 else 0.0)
    return features


def differences(network: Network, unknowns: Floats) -> Floats:
    """Return the network's features for one value of each unknown."""
    return _features(network.features, unknowns.reshape(-1, 1))[:, 0]


def _first_order_sides(point: OperatingPoint) -> Floats:
    sides = np.zeros((point.network.unknowns, max(term.value.linear.shape[1] for term in point.schedule.terms)))
    for term, scale in zip(point.schedule.terms, point.term_scales, strict=True):
        sides[term.rows, : term.value.linear.shape[1]] += term.value.linear * scale[:, None]
    return sides


def tangent(network: Network, schedule: Schedule, start: Start) -> State:
    """Return the solution at the centre and its first derivatives, with no proof."""
    point, factors = newton.solve(network, schedule, start)
    linear = _first_order_sides(point)
    if linear.shape[1]:
        factors = point.factors
        linear = factors.solve(linear)
    features = TaylorModel.of(np.zeros(len(network.features)), _features(network.features, linear))
    return State(point, features, Start(point.unknowns, factors, schedule.balanced))


def _groups(point: OperatingPoint, linear: Floats) -> Groups:
    network = point.network
    affordable = max(1, int(np.sqrt(2 * QUADRATIC_BUDGET / max(network.branches, network.buses))))
    if linear.shape[1] <= affordable:
        return Groups.singletons(linear.shape[1])
    across = linear[network.unknowns :]
    size = absolute_sums(across)
    weight = np.tile(np.abs(point.transfer[:, 0]), 2) * size
    heavy = np.argsort(-weight * size)[:HEAVY_DIFFERENCES]
    # With very many coordinates, the linear terms take most of the time and memory that there is.
    count = affordable if linear.shape[1] < 8 * affordable else max(1, 2 * affordable // 3)
    return alike(across[heavy] * weight[heavy, None], count) if len(heavy) else NO_GROUPS


def _defect(point: OperatingPoint, solution_size: Floats) -> Defect:
    network = point.network
    inputs, size = np.zeros(network.unknowns), np.abs(point.supply).sum(axis=0)
    for term, scale in zip(point.schedule.terms, point.term_scales, strict=True):
        inputs[term.rows] += term.value.remainder * scale
        size[term.rows] += term.value.size * scale
    size += network.row_sums(np.abs(point.coupling)) + network.own_admittance_size * point.schedule.balanced
    size += ~point.schedule.balanced * np.abs(point.unknowns[network.row_bus])
    return Defect(
        (inputs + point.factors.residual_bound(solution_size)) * (1 + ROUNDING),
        (ROUNDING + EPSILON * network.row_degree) * size,
        float(np.abs(point.unknowns[:-1]).max()),
    )


def _first_order_parts(nonlinearity: Nonlinearity, linear: Floats, groups: Groups) -> Parts:
    """Return the parts of all features, before there are terms of second order."""
    own, values = split(linear, groups), nonlinearity.driver_values.on(NO_GROUPS, linear.shape[1])
    drivers = split(values.linear, groups)
    slopes = np.concatenate([nonlinearity.with_sums(own.slopes), drivers.slopes])
    rest = np.concatenate([nonlinearity.with_sums(own.rest), drivers.rest + values.remainder])
    middle, apart = np.zeros((2, len(rest)))
    apart[: len(linear)] = own.apart
    return Parts(slopes, absolute_sums(slopes), middle, rest, apart)


def _proven(first_order: State, groups: Groups, balance: Balance) -> State:
    """Add the terms of second order and the remainder. On success, the first order's arrays are taken over."""
    point, linear = first_order.point, first_order.features.linear
    network, factors, nonlinearity = point.network, point.factors, Nonlinearity(point, balance)
    parts, count = _first_order_parts(nonlinearity, linear, groups), len(linear)

    quadratic = _features(network.features, factors.solve(-nonlinearity.second_order(parts.slopes)))
    no_linear, sums = np.zeros((count, groups.size)), Groups.singletons(groups.size)
    low, high, _, _ = extremes(no_linear, quadratic, sums, NO_CONDITION, 0.03 * parts.reach[:count])
    nonlinearity.add((low + high) / 2, to=parts.middle)
    nonlinearity.add((high - low) / 2, to=parts.rest)

    sides = nonlinearity.economised(parts)
    sides[:, 0] += point.mismatch
    correction = _features(network.features, factors.solve(-sides))
    correction_size = absolute_sums(correction)
    size = first_order.features.size + absolute_sums(quadratic) + correction_size
    # A sum or difference of two stored coefficients is rounded, as are the sums of coefficients below.
    rounding = ROUNDING * size
    rest = parts.rest.copy()
    nonlinearity.add(correction_size + rounding, to=rest)
    defect = _defect(point, size[: network.unknowns])
    proof = Remainder(network, factors, nonlinearity, parts, rest * (1 + ROUNDING), defect, linear.shape[1])

    add_slopes(correction[:, 1:].copy(), groups, linear)
    features = TaylorModel(correction[:, 0].copy(), linear, quadratic, groups, proof.radius + rounding, size)
    return State(point, features, Start(point.unknowns, factors, point.schedule.balanced), proof)


def enclose(network: Network, schedule: Schedule, start: Start) -> State:
    """Prove that a solution exists at every point of the box, and enclose it, or raise NotProvenError."""
    first_order = tangent(network, schedule, start)
    groups = _groups(first_order.point, first_order.features.linear)
    if not groups.are_single:
        with suppress(NotProvenError):
            return _proven(first_order, groups, WHOLE)
    return _proven(first_order, groups, DIVIDED)
