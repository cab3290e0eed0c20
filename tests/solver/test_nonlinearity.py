"""The bound on what the polynomial leaves over, against the sources' exact values."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from affineflow.solver.expansion import Expansion
from affineflow.solver.network import Network, Schedule, Term
from affineflow.solver.newton import OperatingPoint
from affineflow.solver.nonlinearity import Nonlinearity, Parts


@given(st.integers(0, 10**6), st.sampled_from([0.01, 0.1, 0.5]), st.sampled_from([0.0, 0.01, 0.3]))
def test_the_equations_leave_no_more_than_the_bound(seed, scale, rest_share):
    rng = np.random.default_rng(seed)
    admittance = rng.normal(size=(1, 4)) + 1j * rng.normal(size=(1, 4))
    network = Network(np.array([0]), np.array([1]), admittance, np.zeros(2, complex), np.zeros(2), 0)
    rows, centers = np.arange(4), rng.normal(size=(2, 4))
    terms = tuple(Term(rows, exponent, Expansion.of(centers[exponent - 1], np.ones((4, 1)))) for exponent in (1, 2))
    point = OperatingPoint(network, Schedule(np.arange(5) < 4, terms), np.zeros(5))
    nonlinearity = Nonlinearity(point)

    # Features: five unknowns, Δρ and Δθ, then the deviations of both terms. Here all vary freely.
    strong = scale * rng.uniform(-1, 1, (15, 2))
    rest = scale * rest_share * rng.random(15)
    parts = Parts(strong, np.abs(strong).sum(axis=1), scale * rest_share * rng.uniform(-1, 1, 15), rest * rng.random())
    bound = np.zeros(5)
    np.add.at(
        bound,
        nonlinearity.column_rows,
        np.abs(nonlinearity.column_values) * nonlinearity.leftover(parts, rest)[:, None],
    )
    for z in [*rng.choice([-1.0, 1.0], (8, 2)), *rng.uniform(-1, 1, (4, 2))]:
        x = strong @ z + parts.middle + rest * rng.choice([-1, 1], 15)
        d, rho = (x[5] + 1j * x[6]) * np.array([1, -1, 1, -1]), x[[2, 3, 2, 3]]
        exact = (point.coupling[0] * (np.expm1(d) - d)).real
        for exponent, center, deviation in zip((1, 2), centers, x[7:].reshape(2, 4), strict=True):
            exact -= center * (np.expm1(-exponent * rho) + exponent * rho) + deviation * np.expm1(-exponent * rho)
        polynomial = nonlinearity.second_order(strong) @ [z[0] ** 2, z[0] * z[1], z[1] ** 2]
        polynomial += nonlinearity.economised(parts) @ [1, *z]
        assert (np.abs(exact - polynomial[:4]) <= bound[:4] + 1e-15).all()
