"""The enclosure against solutions in 60 digits, with no tolerance, also where doubles are hard pressed."""

import itertools

import mpmath
import numpy as np
import pytest

from affineflow.solver.equations.flows import FROM, Flows
from affineflow.solver.equations.network import Network, Schedule, Start, Term
from affineflow.solver.errors import NotProvenError
from affineflow.solver.proof.expansion import prove
from affineflow.solver.proof.fixed_point import FixedPoint
from affineflow.solver.taylor import TaylorModel

# A slack at bus 0 feeds a load at bus 2 through bus 1.
BALANCED = np.array([False, True, True, False, True, True, False])


def feeder(first_impedance, second_impedance):
    series = 1 / np.array([first_impedance, second_impedance])
    admittance = np.stack([series, -series, -series, series], axis=1)
    return Network(np.array([0, 1]), np.array([1, 2]), admittance, np.zeros(3, complex), np.zeros(3), 0)


def schedule(load, spread):
    power = TaylorModel.of(-np.array([load.real, load.imag]), -np.diag([spread.real, spread.imag]))
    one = TaylorModel.of(np.ones(1))
    return Schedule(
        BALANCED, (Term(np.array([2, 5]), 2, power), Term(np.array([3]), 1, one), Term(np.array([3]), 0, -one))
    )


def exact_voltage(network, load):
    """The upper root of V = 1 - z conj(S / V), in closed form."""
    impedance = sum(1 / mpmath.mpc(y) for y in network.admittance[:, 0])
    drop = impedance * mpmath.conj(load)
    squared = 0.5 - drop.real + mpmath.sqrt(0.25 - drop.real - drop.imag**2)
    return squared + mpmath.conj(drop)


@pytest.mark.parametrize(
    ("first_impedance", "load", "spread"),
    [
        (0.02 + 0.1j, 0.5 + 0.2j, 0.2 + 0.1j),
        (0.02 + 0.1j, 0.5 + 0.2j, 1e-13 + 1e-13j),
        (1e-9 + 1e-9j, 0.5 + 0.2j, 0.2 + 0.1j),
        (0.3 + 0j, 0.3 + 0.0j, 0.05 + 0.05j),
        (0.02 + 0.1j, 1.575 + 0.4j, 0.003 + 0.001j),  # within 2 % of voltage collapse
    ],
)
@pytest.mark.parametrize("second_impedance", [0.03 + 0.1j, 1e-8j])
@pytest.mark.parametrize("budget", [10**6, 1], ids=["each alone", "grouped"])
@pytest.mark.parametrize("by_regions", [False, True], ids=["whole columns", "by regions"])
def test_the_exact_solution_is_within_the_remainder(
    first_impedance, second_impedance, load, spread, budget, by_regions, monkeypatch
):
    monkeypatch.setattr("affineflow.solver.proof.expansion.QUADRATIC_BUDGET", budget)
    if by_regions:
        monkeypatch.setattr("affineflow.solver.linalg.factors.REGION_ROWS", 2)
        monkeypatch.setattr(FixedPoint, "_light_columns", lambda _, sources, *__: np.ones(len(sources), bool))
    network = feeder(first_impedance, second_impedance)
    state = prove(network, schedule(load, spread), Start(np.zeros(7)))
    active, _ = Flows(state.point, state.variables).power(FROM)
    assert state.proof.is_unique
    with mpmath.workdps(60):
        for point in itertools.product([-1.0, -0.5, 0.25, 1.0], repeat=2):
            demand = mpmath.mpc(load) + mpmath.mpc(spread.real * point[0], spread.imag * point[1])
            voltage = exact_voltage(network, demand)
            centre = mpmath.mpc(state.point.unknowns[5], state.point.unknowns[2])
            deviation, supplied = mpmath.log(voltage) - centre, demand / voltage
            for expansion, row, truth in (
                (state.rho, 2, deviation.real),
                (state.angle, 2, deviation.imag),
                (active, 0, supplied.real),
            ):
                value, error = expansion.at(np.array([row]), np.array([point], np.float32))
                assert abs(value[0] - truth) <= error[0]


def test_a_box_that_passes_the_nose_is_not_proven():
    network, load, spread = feeder(0.02 + 0.1j, 0.03 + 0.1j), 1.575 + 0.4j, 0.03 + 0j
    drop = (0.05 + 0.2j) * np.conj(load + spread)
    assert 0.25 - drop.real - drop.imag**2 < 0
    with pytest.raises(NotProvenError):
        prove(network, schedule(load, spread), Start(np.zeros(7)))
