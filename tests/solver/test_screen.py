"""The screen's own bounds, each against high precision, enumeration or a linear program."""

import itertools

import mpmath as mp
import numpy as np
import pytest
from scipy.optimize import linprog

from affineflow.solver.outages.equations import Equations
from affineflow.solver.outages.limits import _least_given
from affineflow.solver.outages.ranges import farthest_corner
from affineflow.solver.outages.sources import COS, COSH, FLOW, SIN, SINH, Expansion, bound_sources

SOURCES = {
    COS: lambda m, a, b: mp.exp(m) * (mp.cos(b) - 1),
    SIN: lambda m, a, b: mp.exp(m) * mp.sin(b) - b,
    COSH: lambda m, a, b: mp.exp(m) * (mp.cosh(a) - 1),
    SINH: lambda m, a, b: mp.exp(m) * mp.sinh(a) - a,
    FLOW: lambda m, a, b: mp.exp(m) - 1 - m,
}


def one_branch_sources(shift, linear, remainder):
    """Each argument has the sizes of m, a and b."""
    none, ends = np.zeros(0, np.intp), (np.array([0]), np.array([1]))
    arrays = np.zeros((1, 4), complex), np.ones(1), np.zeros((3, 4)), none, none, np.zeros(0), none, np.ones(4, bool)
    shift, linear, remainder = (np.array([0, 0, m / 2, m / 2, a, b]) for m, a, b in (shift, linear, remainder))
    sources = np.empty(9)
    holds = bound_sources(Equations(*ends, *arrays), Expansion(shift, *np.zeros((4, 4))), linear, remainder, sources)
    return holds, sources


@pytest.mark.parametrize("seed", range(12))
def test_each_source_stays_within_its_bound(seed):
    rng = np.random.default_rng(seed)
    sizes = rng.uniform(0, 1 / 3, (3, 3)) * rng.choice([0, 1e-3, 1, 1], (3, 3))
    holds, bounds = one_branch_sources(*sizes)
    assert holds
    with mp.workdps(50):
        for signs in [np.ones((3, 3)), *rng.choice([-1, 1], (12, 3, 3))]:
            shift, linear, remainder = (mp.matrix(row.tolist()) for row in sizes * signs)
            for source, f in SOURCES.items():
                slope = mp.diff(lambda t, f=f, shift=shift, linear=linear: f(*(shift + t * linear)), 0)
                assert abs(f(*(shift + linear + remainder)) - f(*shift) - slope) <= bounds[source] + 1e-45


def test_a_move_past_the_reach_of_the_series_is_not_bounded():
    assert not one_branch_sources([0, 0, 0.5], [0, 0, 0.4], [0, 0, 0.2])[0]


@pytest.mark.parametrize("seed", range(20))
def test_the_farthest_corner_is_that_of_all_corners(seed):
    rng = np.random.default_rng(seed)
    generators = rng.choice([0, 1, 1], 7) * rng.normal(size=7) + 1j * rng.choice([0, 1, 1], 7) * rng.normal(size=7)
    center = rng.choice([0, 1, 5]) * complex(*rng.normal(size=2))
    corners = center + np.array(list(itertools.product([-1, 1], repeat=7))) @ generators
    assert abs(farthest_corner(center, generators)) == pytest.approx(np.abs(corners).max(), rel=1e-14)


@pytest.mark.parametrize("seed", range(20))
def test_the_least_excess_given_an_earlier_one_is_near_a_linear_programs(seed):
    rng = np.random.default_rng(seed)
    earlier = rng.normal(size=5)
    slopes, earlier_center = earlier * rng.uniform(0.5, 2) + 0.2 * rng.normal(size=5), 0.5 * rng.normal()
    least = 0.3 + linprog(slopes, [-earlier], [earlier_center], bounds=(-1, 1)).fun
    assert least - 0.02 <= _least_given(0.3, slopes, earlier_center, earlier) <= least + 1e-12
