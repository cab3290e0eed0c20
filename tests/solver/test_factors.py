from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from affineflow.solver.errors import NotProvenError
from affineflow.solver.linalg.factors import Factors

SIZE = 45
PAIRS = np.array([[3, -1], [7, 20], [44, 0], [5, 5]])


def random_system(seed, decades):
    rng = np.random.default_rng(seed)
    matrix = rng.normal(size=(SIZE, SIZE)) * (rng.random((SIZE, SIZE)) < 0.1) + np.diag(rng.normal(size=SIZE))
    matrix *= 10 ** rng.uniform(-decades, decades, (SIZE, 1))
    position = rng.permutation(SIZE)
    stored = np.empty_like(matrix)
    stored[np.ix_(position, position)] = matrix
    return rng, matrix, Factors(sparse.csc_array(stored), position)


@given(st.integers(0, 10**6))
def test_the_streamed_sums_are_those_of_the_dense_inverse(seed):
    rng, matrix, factors = random_system(seed, 1)
    rows, values, weights = rng.integers(SIZE, size=(70, 4)), rng.normal(size=(70, 4)), rng.random((2, 70))
    columns = np.zeros((SIZE, 70))
    np.add.at(columns, (rows, np.arange(70)[:, None]), values)
    solutions = np.r_[np.linalg.solve(matrix, columns), np.zeros((1, 70))]
    expected = weights @ np.abs(solutions[PAIRS[:, 0]] - solutions[PAIRS[:, 1]]).T
    np.testing.assert_allclose(factors.spread(rows, values, weights, PAIRS), expected, rtol=1e-5)
    np.testing.assert_allclose(
        np.log(factors.estimated_spread(rows, values, weights[0], PAIRS)[:3] / expected[0, :3]), 0, atol=1.5
    )


@given(st.integers(0, 10**6))
def test_the_exact_residual_is_within_its_bound(seed):
    rng, matrix, factors = random_system(seed, 8)
    side = rng.normal(size=SIZE)
    solution = factors.solve(side[:, None])[:, 0]
    for row, target, bound in zip(matrix, side, factors.residual_bound(np.abs(solution)), strict=True):
        residual = sum(Fraction(row[i]) * Fraction(solution[i]) for i in np.flatnonzero(row)) - Fraction(target)
        assert abs(residual) <= bound


def test_a_singular_matrix_proves_nothing():
    with pytest.raises(NotProvenError, match="singular"):
        Factors(sparse.csc_array(np.ones((2, 2))), np.arange(2))
