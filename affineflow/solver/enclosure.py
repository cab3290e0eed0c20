"""The solution of the power flow over a box, as a second-order expansion with a proven remainder."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from affineflow.solver import newton
from affineflow.solver.expansion import NO_STRONG, Expansion
from affineflow.solver.network import Network, Schedule
from affineflow.solver.newton import OperatingPoint, Start
from affineflow.solver.nonlinearity import Nonlinearity, Parts
from affineflow.solver.numerics import EPSILON, ROUNDING, Floats, Indices, absolute_sums, kernel, weak_sums
from affineflow.solver.quadratics import NO_LINK, extremes
from affineflow.solver.remainder import Remainder

# Quadratic coefficients kept for one quantity on all branches. Past it, only the strongest coordinates get any.
QUADRATIC_BUDGET = 2_500_000


@dataclass(frozen=True, eq=False)
class State:
    """The network's features, as deviations from an operating point. `proof` is the remainder's, on the same box."""

    point: OperatingPoint
    features: Expansion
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
    def angle(self) -> Expansion:
        return self.features[: self.network.buses]

    @property
    def rho(self) -> Expansion:
        return self.features[self.network.buses : self.network.unknowns - 1]

    def across(self, branches: Indices | slice) -> tuple[Expansion, Expansion]:
        """Return the branches' Δρ and Δθ."""
        first, count = self.network.unknowns, self.network.branches
        return self.features[first : first + count][branches], self.features[first + count :][branches]

    def vm_pu(self, buses: Indices) -> Expansion:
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
    features = Expansion.of(np.zeros(len(network.features)), _features(network.features, linear))
    return State(point, features, Start(point.unknowns, factors, schedule.balanced))


def _strongest(point: OperatingPoint, linear: Floats) -> Indices:
    candidates = linear.shape[1]
    affordable = int(np.sqrt(2 * QUADRATIC_BUDGET / max(point.network.branches, point.network.buses)))
    if candidates <= affordable:
        return np.arange(candidates) if candidates else NO_STRONG
    # Among very many coordinates, a few more strong ones gain next to nothing.
    count = affordable if candidates < 8 * affordable else max(1, affordable // 2)
    return np.sort(np.argsort(-_nonlinear_weights(point, linear))[:count])


def _defect(point: OperatingPoint, solution_size: Floats) -> Floats:
    """Bound each row's error that is no source: residuals of the solves, inputs' remainders, and rounding."""
    network = point.network
    inputs, size = np.zeros(network.unknowns), np.abs(point.supply).sum(axis=0)
    for term, scale in zip(point.schedule.terms, point.term_scales, strict=True):
        inputs[term.rows] += term.value.remainder * scale
        size[term.rows] += term.value.size * scale
    size += network.row_sums(np.abs(point.coupling)) + network.own_admittance_size * point.schedule.balanced
    size += ~point.schedule.balanced * np.abs(point.unknowns[network.row_bus])
    # The coefficients' own errors multiply 1, the unknowns, and exponentials of deviations.
    largest = float(solution_size[:-1].max())
    growth = np.exp(3 * min(largest, 2.0)) + 4 * largest + np.abs(point.unknowns[:-1]).max()
    rounding = (ROUNDING + EPSILON * network.row_degree) * size * growth
    return np.asarray((inputs + rounding + point.factors.residual_bound(solution_size)) * (1 + ROUNDING))


def enclose(network: Network, schedule: Schedule, start: Start) -> State:
    """Prove that a solution exists at every point of the box, and enclose it, or raise NotProvenError."""
    first_order = tangent(network, schedule, start)
    point, linear = first_order.point, first_order.features.linear
    rows, count = network.unknowns, len(network.features)
    nonlinearity, factors = Nonlinearity(point), point.factors
    strong = _strongest(point, linear)

    drivers = nonlinearity.driver_values.on(NO_STRONG, linear.shape[1])
    strong_linear = np.concatenate([linear.take(strong, axis=1), drivers.linear.take(strong, axis=1)])
    rest = np.concatenate([weak_sums(part, strong) for part in (linear, drivers.linear)])
    rest[count:] += drivers.remainder
    reach = absolute_sums(strong_linear)

    quadratic = _features(network.features, factors.solve(-nonlinearity.second_order(strong_linear)))
    no_linear = np.zeros((count, len(strong)))
    low, high, _, _ = extremes(no_linear, quadratic, np.arange(len(strong)), NO_LINK, 0.03 * reach[:count])
    middle = np.zeros(len(reach))
    middle[:count] = (low + high) / 2
    rest[:count] += (high - low) / 2
    parts = Parts(strong_linear, reach, middle, rest)

    sides = nonlinearity.economised(parts)
    sides[:, 0] += point.mismatch
    correction = _features(network.features, factors.solve(-sides))
    correction_size = absolute_sums(correction)
    size = first_order.features.size + absolute_sums(quadratic) + correction_size
    # A difference of two stored coefficients is rounded, as are the sums of coefficients below.
    rounding = ROUNDING * size
    whole_rest = rest.copy()
    whole_rest[:count] += correction_size + rounding
    defect = _defect(point, size[:rows])
    proof = Remainder(network, factors, nonlinearity, parts, whole_rest * (1 + ROUNDING), defect, linear.shape[1])

    linear[:, strong] += correction[:, 1:]
    features = Expansion(correction[:, 0].copy(), linear, quadratic, strong, proof.radius + rounding, size)
    return State(point, features, Start(point.unknowns, factors, schedule.balanced), proof)
