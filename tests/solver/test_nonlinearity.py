"""The bound on what the polynomial leaves over, against the sources' exact values."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import block_diag

from affineflow.solver.equations.balances import DIVIDED, WHOLE
from affineflow.solver.equations.network import Network, Schedule, Term
from affineflow.solver.equations.nonlinearity import Nonlinearity
from affineflow.solver.equations.point import OperatingPoint
from affineflow.solver.taylor import TaylorModel
from affineflow.solver.taylor.groups import LinearModel


def balances(network, centers, scale, x, deviations):
    """Return P and Q at both buses from the complex voltages, less their right-hand sides, times |V|^(scale - 2)."""
    voltage = np.exp(x[2:4] + 1j * x[:2])
    power = voltage * np.conj(network.admittance.reshape(2, 2) @ voltage + network.shunt * voltage)
    vm = np.tile(np.abs(voltage), 2)
    supplied = sum((centers[exponent] + deviations[exponent]) * vm ** (2 - exponent) for exponent in range(3))
    supplied[:2] += network.slack_weight * x[4]
    return (np.r_[power.real, power.imag] - supplied) * vm ** (scale - 2.0)


@given(
    st.integers(0, 10**6),
    st.sampled_from([0.01, 0.1, 0.4]),
    st.sampled_from([0.0, 0.01, 0.3]),
    st.sampled_from([DIVIDED, WHOLE]),
)
def test_the_equations_leave_no_more_than_the_bound(seed, size, truncated_share, balance):
    rng = np.random.default_rng(seed)
    admittance, shunt = (rng.normal(size=shape) + 1j * rng.normal(size=shape) for shape in ((1, 4), 2))
    network = Network(np.array([0]), np.array([1]), admittance, shunt, rng.choice([0.0, 0.5], 2), 0)
    centers, still = rng.normal(size=(3, 4)), np.zeros((3, 4))
    centers[2] += balances(network, centers, 0, np.zeros(5), still)
    terms = tuple(Term(np.arange(4), i, TaylorModel.of(centers[i], np.ones((4, 1)))) for i in range(3))
    point = OperatingPoint(network, Schedule(np.arange(5) < 4, terms), np.zeros(5))
    nonlinearity = Nonlinearity(point, balance)
    by_rho = point.supply[1] + 2 * point.supply[2]
    matrix, position = network.jacobian(point.coupling, by_rho, np.arange(5) < 4, -point.slack_scale)
    jacobian = matrix.toarray()[np.ix_(position, position)][:4]

    # Five unknowns and the deviations of the two terms that a voltage multiplies vary freely. The rest follows.
    to_network = np.eye(6)[network.variables[:, 0], :5] - np.eye(6)[network.variables[:, 1], :5]
    variables = block_diag(nonlinearity.with_sums(to_network), np.eye(8))
    slopes, offset = size * rng.uniform(-1, 1, (13, 2)), size * truncated_share * rng.uniform(-1, 1, 13)
    truncation = size * truncated_share * rng.random(13)
    linear_bound, whole_truncation = np.abs(variables @ slopes).sum(axis=1), np.abs(variables) @ truncation
    model = LinearModel(
        variables @ slopes, linear_bound, variables @ offset, whole_truncation * rng.random(), 0 * linear_bound
    )
    rows, values = nonlinearity.columns
    bound = np.bincount(
        rows.ravel(), (np.abs(values) * nonlinearity.leftover(model, whole_truncation)[:, None]).ravel()
    )
    for z in [*rng.choice([-1.0, 1.0], (8, 2)), *rng.uniform(-1, 1, (4, 2))]:
        x = slopes @ z + offset + truncation * rng.choice([-1, 1], 13)
        deviations = np.insert(x[5:].reshape(2, 4), balance.scale, 0.0, axis=0)
        exact = balances(network, centers, balance.scale, x, deviations) - jacobian @ x[:5] + deviations.sum(axis=0)
        polynomial = nonlinearity.second_order(model.slopes) @ [z[0] ** 2, z[0] * z[1], z[1] ** 2]
        polynomial += nonlinearity.economised(model) @ [1, *z]
        assert (np.abs(exact - polynomial[:4]) <= bound[:4] + 1e-14).all()
