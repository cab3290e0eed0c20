from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from scipy.sparse.linalg import splu

from affineflow.solver.errors import NotProvenError
from affineflow.solver.linalg import factors as factors_module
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


def dense_sums(matrix, rows, values, weights, pairs):
    columns = np.zeros((len(matrix), len(rows)))
    np.add.at(columns, (rows, np.arange(len(rows))[:, None]), values)
    solutions = np.r_[np.linalg.solve(matrix, columns), np.zeros((1, len(rows)))]
    return weights @ np.abs(solutions[pairs[:, 0]] - solutions[pairs[:, 1]]).T


@given(st.integers(0, 10**6))
def test_the_streamed_sums_are_those_of_the_dense_inverse(seed):
    rng, matrix, factors = random_system(seed, 1)
    rows, values, weights = rng.integers(SIZE, size=(70, 4)), rng.normal(size=(70, 4)), rng.random((2, 70))
    expected = dense_sums(matrix, rows, values, weights, PAIRS)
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


def lattice_system(seed, side=24):
    """A lattice with some links missing, whose inverse is positive, in an order with little fill."""
    rng, node = np.random.default_rng(seed), np.arange(side * side).reshape(side, side)
    links = np.r_[np.c_[node[1:].ravel(), node[:-1].ravel()], np.c_[node[:, 1:].ravel(), node[:, :-1].ravel()]]
    links = links[rng.random(len(links)) < 0.7]
    matrix = np.zeros((node.size, node.size))
    matrix[links[:, 0], links[:, 1]], matrix[links[:, 1], links[:, 0]] = -rng.uniform(0.5, 1, (2, len(links)))
    matrix += np.diag(0.01 - matrix.sum(axis=1))
    position = splu(sparse.csc_array(matrix), "MMD_AT_PLUS_A", options={"SymmetricMode": True}).perm_c.astype(np.intp)
    stored = np.empty_like(matrix)
    stored[np.ix_(position, position)] = matrix
    return rng, matrix, links, Factors(sparse.csc_array(stored), position)


@pytest.fixture
def small_regions(monkeypatch):
    monkeypatch.setattr(factors_module, "REGION_ROWS", 5)
    monkeypatch.setattr(factors_module, "REGION_GROWTH", 4)


@given(st.integers(0, 10**6))
def test_sums_by_regions_are_never_below_those_of_the_dense_inverse(small_regions, seed):
    rng, matrix, factors = random_system(seed, 1)  # it is unsymmetric, and needs pivoting
    rows, values, weights = rng.integers(SIZE, size=(70, 4)), rng.normal(size=(70, 4)), rng.random((2, 70))
    values *= rng.random(values.shape) < 0.5
    weights *= rng.random(weights.shape) < 0.03  # so that no other column hides a missing term
    pairs = np.c_[rng.integers(SIZE, size=200), rng.integers(-1, SIZE, size=200)]
    expected = dense_sums(matrix, rows, values, weights, pairs)
    found = factors.spread(rows, values, weights, pairs, rng.random(70) < 0.8)
    assert (found >= expected - 1e-7 * expected.max()).all()


@pytest.mark.parametrize("seed", range(3))
def test_sums_by_regions_lose_nothing_where_no_terms_cancel(small_regions, seed):
    rng, matrix, links, factors = lattice_system(seed)
    size = len(matrix)
    rows, values, weights = np.arange(size)[:, None], np.ones((size, 1)), rng.random((2, size))
    pairs = np.r_[np.c_[rows, np.full(size, -1)], links]
    found = factors.spread(rows, values, weights, pairs, np.ones(size, bool))
    expected = dense_sums(matrix, rows, values, weights, pairs)
    np.testing.assert_allclose(found[:, :size], expected[:, :size], rtol=1e-9)
    assert (found[:, size:] >= expected[:, size:] * (1 - 1e-9)).all()
    assert 1.01 < found[:, size:].sum() / expected[:, size:].sum() < 2


def test_a_singular_matrix_proves_nothing():
    with pytest.raises(NotProvenError, match="singular"):
        Factors(sparse.csc_array(np.ones((2, 2))), np.arange(2))
