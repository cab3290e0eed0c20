"""Varying branches: their arithmetic, their sources and their enclosure, each against exact values."""

import itertools

import mpmath
import numpy as np
import pytest

from affineflow.solver import FROM, ComplexModel, Network, PiCircuit, Start, Variation, raised
from affineflow.solver.equations.balances import DIVIDED
from affineflow.solver.equations.flows import Flows
from affineflow.solver.equations.network import Schedule
from affineflow.solver.equations.nonlinearity import Nonlinearity
from affineflow.solver.equations.point import OperatingPoint
from affineflow.solver.equations.varied_sources import VariedSources
from affineflow.solver.proof.expansion import _linear_model, prove
from affineflow.solver.taylor import NO_GROUPS, Groups, TaylorModel
from tests.solver.test_expansion import feeder, schedule

PAIR = Groups.singletons(2)
POINTS = np.array(list(itertools.product([-1.0, -0.5, 0.25, 1.0], repeat=2)))


def affine(terms, groups):
    """Return the model of terms @ (1, z), with a row for each row of terms."""
    parts = (TaylorModel.of(part[:, 0].copy(), part[:, 1:]).on(groups) for part in (terms.real, terms.imag))
    return ComplexModel(*parts)


def varying(network, ratio, *terms):
    """Return the network whose first branch has this impedance and these shunts."""

    def circuit_on(groups):
        return PiCircuit(*(affine(np.array([part], complex), groups) for part in terms))

    branch, ratio, central = np.array([0]), np.array([ratio], complex), circuit_on(NO_GROUPS)
    variation = Variation(branch, ratio, central, circuit_on)
    return network.with_admittances(branch, central.central_admittances(ratio), variation)


def holds(model, exact):
    value, error = model.at(np.arange(len(model))[:, None], POINTS)
    return (np.abs(value - exact) <= error).all()


@pytest.mark.parametrize("groups", [PAIR, NO_GROUPS])
def test_reciprocals_and_roots_hold_their_values(groups):
    rng = np.random.default_rng(0)
    spread = rng.choice([0.0, 0.01, 0.1, 0.24], (300, 2, 2)) * rng.choice([-1, 1], (300, 2, 2)) @ [1, 1j]
    terms = np.c_[np.ones(300), spread]
    turned = terms * np.exp(1j * rng.uniform(-3, 3, (300, 1)))
    inverse, exact = affine(turned, groups).reciprocal(), 1 / (turned[:, :1] + turned[:, 1:] @ POINTS.T)
    assert holds(inverse.real, exact.real)
    assert holds(inverse.imaginary, exact.imag)
    value = affine(7 * terms, groups).real
    for exponent in (-1, 0.5):
        assert holds(raised(value, exponent, *value.bounds()[:2]), (7 + 7 * spread.real @ POINTS.T) ** exponent)


@pytest.mark.parametrize("seed", range(30))
def test_the_equations_leave_no_more_than_the_bound(seed):
    rng = np.random.default_rng(seed)
    share, size = rng.choice([1e-3, 0.03, 0.1]), rng.choice([1e-3, 0.03, 0.2])
    terms = (rng.normal(size=(3, 1, 2)) @ [1, 1j]) * np.c_[np.ones(3), share * rng.uniform(-1, 1, (3, 2, 2)) @ [1, 1j]]
    ratio = rng.uniform(0.9, 1.1) * np.exp(1j * rng.uniform(-3, 3))
    bare = Network(np.array([0]), np.array([1]), np.ones((1, 4), complex), np.zeros(2, complex), np.zeros(2), 0)
    network, centre = varying(bare, ratio, *terms), np.r_[rng.uniform(-0.3, 0.3, 4), 0]
    point = OperatingPoint(network, Schedule(np.arange(5) < 4, ()), centre)

    def balances(x, z):
        impedance, from_shunt, to_shunt = terms @ [1, *z]
        voltage = np.exp(x[2:4] + 1j * x[:2]) / [ratio, 1]
        power = voltage * np.conj((voltage - voltage[::-1]) / impedance + voltage * [from_shunt, to_shunt])
        return np.r_[power.real, power.imag] / np.tile(np.exp(2 * x[2:4]), 2)

    varied = VariedSources(point, network.variation, PAIR)
    nonlinearity, (matrix, position) = Nonlinearity(point, DIVIDED, varied), point.jacobian()
    slopes, first_order = size * rng.uniform(-1, 1, (5, 2)), np.zeros((5, 2))
    to_variables = np.eye(6)[network.variables[:, 0], :5] - np.eye(6)[network.variables[:, 1], :5]
    model = _linear_model(nonlinearity, to_variables @ slopes, PAIR, None)
    varied.add_to_rows(varied.forcing.linear, first_order)
    first_order += matrix.toarray()[np.ix_(position, position)] @ slopes
    (rows, values), leftover = nonlinearity.columns, nonlinearity.leftover(model, model.truncation)
    leftover[:5] = 0  # a row's own source has only the Jacobian's error, which is none in the divided balances
    bound = np.bincount(rows.ravel(), (np.abs(values) * leftover[:, None]).ravel())
    for z in POINTS:
        polynomial = point.mismatch + first_order @ z + nonlinearity.economised(model) @ [1, *z]
        polynomial += nonlinearity.second_order(model.slopes) @ [z[0] ** 2, z[0] * z[1], z[1] ** 2]
        assert (np.abs(balances(centre + slopes @ z, z) - polynomial[:4]) <= bound[:4] + 1e-13).all()


@pytest.mark.parametrize("impedance", [0.05 + 0.3j, 1e-9 + 1e-9j])
@pytest.mark.parametrize("share", [1e-12, 0.01, 0.15])
@pytest.mark.parametrize("budget", [10**6, 1], ids=["each alone", "grouped"])
def test_the_exact_solution_is_within_the_remainder(impedance, share, budget, monkeypatch):
    monkeypatch.setattr("affineflow.solver.proof.expansion.QUADRATIC_BUDGET", budget)
    terms, load, spread = impedance * np.array([1, share, 0.3j * share]), 0.4 + 0.1j, share * (0.3 + 0.1j)
    network = varying(feeder(1.0, 0.03 + 0.1j), 1.0, terms, np.zeros(3), np.zeros(3))
    state = prove(network, schedule(load, spread), Start(np.zeros(7)))
    active, _ = Flows(state.point, state.variables).power(FROM)
    with mpmath.workdps(60):
        for z in POINTS:
            demand = mpmath.mpc(load) + mpmath.mpc(spread.real * z[0], spread.imag * z[1])
            drop = (mpmath.fdot(terms, [1, *z]) + 1 / mpmath.mpc(network.admittance[1, 0])) * mpmath.conj(demand)
            voltage = 0.5 - drop.real + mpmath.sqrt(0.25 - drop.real - drop.imag**2) + mpmath.conj(drop)
            deviation = mpmath.log(voltage) - mpmath.mpc(state.point.unknowns[5], state.point.unknowns[2])
            truths = (
                (state.rho, 2, deviation.real),
                (state.angle, 2, deviation.imag),
                (active, 0, (demand / voltage).real),
            )
            for expansion, row, truth in truths:
                value, error = expansion.at(np.array([row]), np.array([z], np.float32))
                assert abs(value[0] - truth) <= error[0]
