"""Bounds over the admissible part of a box, held against an optimiser that works on the symbols."""

import numpy as np
import pytest
from scipy.optimize import minimize

from affineflow.solver.sets import Ball, Box, RestrictedCoordinates
from affineflow.solver.taylor import Domain, TaylorModel
from affineflow.solver.taylor.groups import Groups, alike

# Three symbols merge, the fourth input mixes two others, and the last symbol may be left out of the ball.
COEFFICIENTS = np.array(
    [[0.5, -0.3, 0.2, 0, 0, 0], [0, 0, 0, 1, 0, 0], [0, 0, 0, 0, 1, 0], [0, 0, 0, 0.6, 0.4, 0], [0, 0, 0, 0, 0, 1]]
)
CORRELATION = 0.6 ** np.abs(np.subtract.outer(range(6), range(6)))
BALLS = {
    "budget": Ball(np.arange(6), 1, 2.3),
    "ellipsoid": Ball(np.arange(6), 2, 1.4),
    "part of a farm": Ball(np.array([0, 1, 3, 4]), 2, 0.9),
    "correlated": Ball(np.arange(6), 2, 1.2, CORRELATION),
}


def coordinates_of(ball, is_cut=False):
    low, high = np.full(5, -np.inf), np.array([0.55, np.inf, np.inf, 0.5 if is_cut else np.inf, np.inf])
    return RestrictedCoordinates(ball, np.zeros(5), COEFFICIENTS, np.zeros(5), low, high)


def room(ball, parts):
    """Return what the ball has left, for symbols given as their positive and their negative parts."""
    own = (parts[:6] - parts[6:])[ball.members]
    if ball.order == 1:
        return ball.radius - (parts[:6] + parts[6:])[ball.members].sum()
    return ball.radius**2 - own @ (np.linalg.solve(CORRELATION, own) if ball.is_correlated else own)


def optimum(coordinates, box, function, start=None):
    """Return the largest value that a local search finds over the box's admissible points, or None if it finds none."""
    mapping = coordinates.by_symbols(np.eye(len(box.low)))
    both = np.c_[mapping, -mapping]

    def kept(parts):
        return np.r_[room(coordinates.ball, parts), both @ parts - box.low, box.high - both @ parts]

    found = minimize(
        lambda parts: -function(box.local(both @ parts)),
        np.zeros(12) if start is None else start,
        method="SLSQP",
        bounds=[(0, 1)] * 12,
        constraints={"type": "ineq", "fun": kept},
        options={"ftol": 1e-11},
    )
    return -found.fun if kept(found.x).min() > -1e-8 else None


def sub_boxes(coordinates, rng):
    box = coordinates.box
    for _ in range(3):
        yield box
        box = coordinates.hull(box.halves(rng.random(len(box.low)))[rng.integers(2)])


@pytest.mark.parametrize("is_cut", [False, True])
@pytest.mark.parametrize("name", BALLS)
def test_a_linear_bound_is_at_or_just_above_the_maximum(name, is_cut):
    rng, coordinates = np.random.default_rng(1), coordinates_of(BALLS[name], is_cut)
    for box in sub_boxes(coordinates, rng):
        linear = rng.normal(size=(4, len(box.low)))
        model = TaylorModel.of(np.zeros(4), linear, domain=Domain(coordinates.ties(box)))
        truth = np.array([optimum(coordinates, box, row.dot) for row in linear])
        excess = (model.bounds().high - truth) / np.abs(linear).sum(axis=1)
        assert excess.min() >= -1e-6 and excess.max() < (0.2 if is_cut or name == "correlated" else 1e-3)
        assert (model.radius >= truth - 1e-6).all()


@pytest.mark.parametrize("is_grouped", [False, True])
@pytest.mark.parametrize("name", BALLS)
def test_a_product_holds_its_extremes_and_is_narrower_than_over_the_box(name, is_grouped):
    rng, coordinates, narrowing = np.random.default_rng(2), coordinates_of(BALLS[name]), []
    for box in sub_boxes(coordinates, rng):
        factors = rng.normal(size=(2, 3, 4)) + 3
        groups = alike(factors.reshape(-1, 4), 2) if is_grouped else Groups.singletons(4)
        ranges = []
        for domain in (Domain(coordinates.ties(box)), None):
            left, right = (TaylorModel.of(np.full(3, 20.0), x, domain=domain).on(groups) for x in factors)
            ranges.append(np.array((left * right).bounds()[:2]))
        for row, sign in np.ndindex(3, 2):
            sign, (a, b) = 2 * sign - 1, factors[:, row]
            reached = optimum(coordinates, box, lambda w, a=a, b=b, sign=sign: sign * (20 + a @ w) * (20 + b @ w) / 400)
            assert 400 * reached <= sign * ranges[0][(sign + 1) // 2, row] + 1e-4
        narrowing.append(np.ptp(ranges[0], axis=0).sum() / np.ptp(ranges[1], axis=0).sum())
    assert narrowing[0] < 0.99


@pytest.mark.parametrize("is_cut", [False, True])
@pytest.mark.parametrize("name", BALLS)
def test_a_box_is_dropped_exactly_if_it_misses_the_ball(name, is_cut):
    rng, coordinates, outcomes = np.random.default_rng(3), coordinates_of(BALLS[name], is_cut), set()
    for scale in np.linspace(0.1, 1, 12):
        middle = scale * np.where(rng.random(len(coordinates.box.low)) < 0.5, *coordinates.box)
        box = Box(middle - 0.1, middle + 0.1).shared(coordinates.box)
        is_met = optimum(coordinates, box, lambda w: -w @ w) is not None
        assert (coordinates.hull(box) is not None) == (coordinates.anchor(box, None) is not None) == is_met
        outcomes.add(is_met)
    assert outcomes == {False, True}
