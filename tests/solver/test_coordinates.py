"""Coordinates against the symbols that they stand for, in exact arithmetic and by linear programmes."""

from fractions import Fraction

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from scipy.optimize import linprog

from affineflow.solver.sets import Coordinates, EmptyBoxError
from affineflow.solver.taylor import TaylorModel

rngs = st.integers(0, 2**32).map(np.random.default_rng)


def coordinates_of(center, coefficients, low=None, high=None):
    center = np.array(center, float)
    low, high = (
        np.full(len(center), x) if ends is None else np.array(ends, float)
        for ends, x in ((low, -np.inf), (high, np.inf))
    )
    return Coordinates(center, np.array(coefficients, float), np.zeros(len(center)), low, high)


def random_inputs(rng):
    """Four inputs on six symbols, two of which act in parallel. Some bounds cut."""
    coefficients = rng.normal(size=(4, 6)) * (rng.random((4, 6)) < 0.5)
    coefficients[:, 5] = -0.3 * coefficients[:, 0]
    center, radius = rng.normal(size=4), np.abs(coefficients).sum(axis=1)
    low, high = center + [[-1], [1]] * np.where(rng.random((2, 4)) < 0.5, rng.uniform(0.2, 1, (2, 4)) * radius, np.inf)
    return center, coefficients, low, high


def test_a_farms_symbols_merge_and_its_bounds_shorten_the_side():
    coordinates = coordinates_of([8, 2.4], [[1, 2, 1], [0.3, 0.6, 0.3]], [0, -np.inf], [10, np.inf])
    np.testing.assert_allclose(coordinates.box, [[-1], [0.5]])
    np.testing.assert_allclose(coordinates.matrix, [[4], [1.2]])
    np.testing.assert_allclose(coordinates.by_symbols(np.array([[4.0]])), [[1, 2, 1]])
    assert not coordinates.is_cut


def test_a_bounded_mixture_becomes_a_coordinate_that_the_side_condition_ties():
    coordinates = coordinates_of([0, 0, 0], [[1, 0], [0, 1], [1, 1]], high=[np.inf, np.inf, 0.5])
    assert coordinates.is_cut
    center, slopes, error = coordinates.inputs(coordinates.box)
    nothing = TaylorModel.of(center, slopes, error).mapped(np.array([[1.0, 1.0, -1.0]]))
    assert nothing.bounds().high[0] == pytest.approx(4)
    assert nothing.bounds(coordinates.side_condition(coordinates.box)).high[0] == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize(
    ("coefficients", "low", "high", "named"),
    [
        ([[1, 0], [0, 1]], [2, -1], [3, 1], [0]),
        ([[1, 0], [1, 0]], [0.5, -1], [1, -0.5], [0, 1]),
        ([[1, 1], [1, -1]], [1.5, 1.5], [2, 2], [0, 1]),
    ],
)
def test_bounds_that_no_point_meets_name_their_inputs(coefficients, low, high, named):
    with pytest.raises(EmptyBoxError) as refusal:
        coordinates_of([0, 0], coefficients, low, high)
    assert refusal.value.rows.tolist() == named


@given(rngs)
def test_the_box_holds_the_exact_inputs_at_every_admissible_point(rng):
    center, coefficients, low, high = random_inputs(rng)
    coordinates = coordinates_of(center, coefficients, low, high)
    middle, slopes, error = coordinates.inputs(coordinates.box)
    for symbols in [*rng.choice([-1.0, 1.0], (10, 6)), *rng.uniform(-1, 1, (10, 6))]:
        exact = [
            Fraction(c) + sum(Fraction(a) * Fraction(e) for a, e in zip(row, symbols, strict=True))
            for c, row in zip(center, coefficients, strict=True)
        ]
        if all(least <= value <= most for least, value, most in zip(low, exact, high, strict=True)):
            assert linprog(
                np.zeros(slopes.shape[1]), A_eq=slopes, b_eq=np.array(exact, float) - middle, bounds=(-1, 1)
            ).success
            for value, at, row, slack in zip(exact, middle, slopes, error, strict=True):
                assert abs(value - Fraction(at)) <= sum(map(Fraction, np.abs(row))) + Fraction(slack)


@given(rngs)
def test_a_bound_under_the_side_condition_holds_the_linear_programme_over_the_symbols(rng):
    center, coefficients, low, high = random_inputs(rng)
    coordinates, weights = coordinates_of(center, coefficients, low, high), rng.normal(size=4)
    assume(len(coordinates.box.low))
    sides, room = np.r_[coefficients, -coefficients], np.r_[high - center, center - low]
    best = linprog(-weights @ coefficients, sides[np.isfinite(room)], room[np.isfinite(room)], bounds=(-1, 1))
    bounds = [
        TaylorModel.of(*coordinates.inputs(half)).mapped(weights[None]).bounds(coordinates.side_condition(half)).high[0]
        for half in coordinates.box.halves(rng.random(len(coordinates.box.low)))
    ]
    assert weights @ center - best.fun <= max(bounds) + 1e-7


@given(rngs)
def test_the_nearest_symbols_are_admissible(rng):
    center, coefficients, low, high = random_inputs(rng)
    coordinates = coordinates_of(center, coefficients, low, high)
    corner = np.where(rng.random(len(coordinates.box.low)) < 0.5, *coordinates.box)
    values = center + coefficients @ coordinates.nearest(corner)
    assert ((low - 1e-6 <= values) & (values <= high + 1e-6)).all()
