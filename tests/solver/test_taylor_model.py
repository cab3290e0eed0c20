"""Taylor-model arithmetic and its bounds, against exact and high-precision arithmetic."""

import itertools
from fractions import Fraction

import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from scipy.optimize import linprog

from affineflow.grid.plants.reactive import Reactive, tan_phi
from affineflow.solver.sets import NO_CONDITION, SideCondition
from affineflow.solver.taylor import Largest, Magnitude, TaylorModel, clipped, combination, interpolated, times_curve
from affineflow.solver.taylor.conditions import cut_by, least_given, may_meet
from affineflow.solver.taylor.corners import corner_range, separated_range
from affineflow.solver.taylor.groups import Groups, add_slopes, alike
from affineflow.solver.taylor.quadratics import workspace
from affineflow.solver.taylor.quantities import Smooth

COUNT, SUMS = 4, 3
PAIRS = list(itertools.combinations_with_replacement(range(SUMS), 2))
SINGLE = Groups.singletons(SUMS)
GROUPED, _ = Groups(SUMS, np.uintp([0, 2, 3, 4]), np.uintp([3, 0, 2, 1]), None).weighted(np.array([0.7, -0.3, -1, 1]))
rngs = st.integers(0, 2**32).map(np.random.default_rng)
groupings = st.sampled_from([SINGLE, GROUPED])


def random_expansion(rng, scale=1.0, rows=1, groups=SINGLE):
    curvature, linear = scale * rng.choice([1e-3, 0.1, 3.0]), scale * rng.normal(size=(rows, COUNT))
    if not groups.are_single:  # near to the groups' pattern, or far from it
        linear *= rng.choice([0.01, 0.2, 1])
        add_slopes(scale * rng.normal(size=(rows, SUMS)), groups, linear)
    quadratic = curvature * rng.normal(size=(rows, len(PAIRS)))
    return TaylorModel.of(rng.normal(size=rows), linear, np.zeros(rows), quadratic, groups)


def exact(x, point, row=0):
    z = [value if isinstance(value, Fraction) else Fraction(float(value)) for value in point]
    _, starts, members, share = x.groups
    sums = [sum(Fraction(share[i]) * z[members[i]] for i in range(*ends)) for ends in itertools.pairwise(starts)]
    pairs = itertools.combinations_with_replacement(sums, 2)
    linear = sum(Fraction(a) * b for a, b in zip(x.linear[row], z, strict=False))
    quadratic = sum(Fraction(a) * u * v for a, (u, v) in zip(x.quadratic[row], pairs, strict=True))
    return Fraction(x.center[row]) + linear + quadratic


def points(rng):
    return [*rng.uniform(-1, 1, (6, COUNT)), *rng.choice([-1.0, 1.0], (6, COUNT))]


def assert_holds(result, point, truth):
    assert abs(exact(result, point) - truth) <= Fraction(result.remainder[0])


def dense_values(x, steps=9):
    z = np.array(list(itertools.product(np.linspace(-1, 1, steps), repeat=COUNT))).T
    sums = x.groups.sums(z.T).T
    return x.center[:, None] + x.linear @ z + x.quadratic @ np.array([sums[i] * sums[j] for i, j in PAIRS])


@given(rngs, st.sampled_from([1e-9, 1.0, 1e12]), groupings)
def test_arithmetic_holds_the_exact_result(rng, scale, groups):
    x, y = random_expansion(rng, scale, groups=groups), random_expansion(rng, groups=groups)
    for point in points(rng):
        a, b = exact(x, point), exact(y, point)
        assert_holds((x + y) - x, point, b)
        assert_holds(x * y, point, a * b)
        assert_holds(x * x, point, a * a)
        assert_holds((x * y + 0.1) * (x * 3.3), point, (a * b + Fraction(0.1)) * a * Fraction(3.3))
        assert_holds(x.mapped(sparse.csr_array([[0.7]])), point, a * Fraction(0.7))
        assert_holds(x.truncated(3), point, a)


@given(rngs, groupings)
def test_exp_holds_the_high_precision_value(rng, groups):
    x = random_expansion(rng, 0.1, groups=groups)
    for point in points(rng):
        with mpmath.workdps(50):
            assert_holds(x.exp(), point, Fraction(str(mpmath.exp(mpmath.mpmathify(exact(x, point))))))


@given(rngs, groupings)
def test_a_narrowed_expansion_is_the_same_function(rng, groups):
    x = random_expansion(rng, groups=groups)
    middle, half = rng.uniform(-0.5, 0.5, COUNT), rng.uniform(0, 0.5, COUNT)
    for point in points(rng):
        moved = [Fraction(m) + Fraction(h) * Fraction(z) for m, h, z in zip(middle, half, point, strict=True)]
        assert_holds(x.narrowed(middle, half), point, exact(x, moved))


@given(rngs, groupings)
def test_bounds_hold_a_dense_grid_and_their_own_points(rng, groups):
    x = random_expansion(rng, rows=20, groups=groups)
    bounds, values = x.bounds(), dense_values(x)
    assert (bounds.low <= values.min(axis=1)).all() and (values.max(axis=1) <= bounds.high).all()
    for row in range(len(x)):
        assert (
            bounds.low[row]
            <= exact(x, bounds.low_point[row], row)
            <= exact(x, bounds.high_point[row], row)
            <= bounds.high[row]
        )
    assert (bounds.high - bounds.low).sum() < 1.25 * np.ptp(values, axis=1).sum()


@given(rngs, st.sampled_from([1e-9, 0.01, 0.3, 3.0]))
def test_the_bounds_from_one_pass_hold_exactly(rng, curvature):
    x = TaylorModel.of(np.zeros(1), rng.normal(size=(1, COUNT)), None, curvature * rng.normal(size=(1, 6)), SINGLE)
    curved = TaylorModel.of(np.zeros(1), np.zeros((1, COUNT)), None, x.quadratic, SINGLE)
    low, high = corner_range(x.linear[0], x.quadratic[0], SUMS, np.inf, workspace(SINGLE))
    (least,), (most,) = separated_range(x.quadratic, SUMS)
    grid = list(itertools.product([-1, 0, 1], repeat=COUNT))
    values = [exact(x, point) for point in grid]
    assert low <= min(values) and max(values) <= high
    assert all(least <= exact(curved, point) <= most for point in grid[1::3])
    if curvature < 1e-6:  # the corners are then the extremes
        assert high - low < float(max(values) - min(values)) + 1e-12


def test_models_of_different_shapes_combine():
    narrow, locked = TaylorModel.of(np.ones(1), np.array([[2]])), random_expansion(np.random.default_rng(0))
    locked.linear.flags.writeable = False  # as in a model that came from another process
    total = combination([(3.0, narrow), (0.5, TaylorModel.of(np.array([4.0]))), (-1.0, locked), (2.0, locked * 1.0)])
    for point in points(np.random.default_rng(1)):
        assert_holds(total, point, 3 * (1 + 2 * Fraction(point[0])) + 2 + exact(locked, point))


def test_a_concave_square_is_bounded_at_its_peak():
    line = TaylorModel.of(np.array([0.3]), np.array([[1.0, 2.0, 1.5, 0.0]])).on(SINGLE)
    assert (-(line * line)).bounds().high[0] == pytest.approx(0, abs=1e-6)


@given(rngs)
def test_the_square_of_many_coordinates_holds_at_every_corner(rng):
    weights = rng.uniform(0.5, 1, 8) * rng.choice([-1, 1], 8)
    groups = alike(np.array([weights]), 1)
    line = TaylorModel.of(np.zeros(1), np.array([weights * (1 + rng.choice([0.02, 0.5]) * rng.normal(size=8))])).on(
        groups
    )
    square = line * line
    for corner in itertools.product([-1.0, 1.0], repeat=8):
        assert_holds(square, corner, exact(line, corner) ** 2)


def test_parallel_columns_come_into_one_group():
    rng = np.random.default_rng(0)
    patterns, kinds = rng.normal(size=(6, 3)) + 2, np.arange(30) % 3
    effects = patterns[:, kinds] * rng.normal(size=30)
    groups = alike(effects, 3)
    assert sorted(sorted(set(kinds[x])) for x in np.split(groups.members, groups.starts[1:-1])) == [[0], [1], [2]]
    rows = TaylorModel.of(np.zeros(6), effects).on(groups)
    assert (rows * rows).remainder.max() < 1e-9


@given(rngs)
def test_magnitudes_hold_a_dense_grid(rng):
    scale = rng.choice([0.01, 0.3, 3.0])
    real, imaginary = random_expansion(rng, scale, 20), random_expansion(rng, scale * rng.choice([0, 0.05, 1]), 20)
    values = np.hypot(dense_values(real), dense_values(imaginary))
    low, high, _, _ = Magnitude(real, imaginary, NO_CONDITION).bounds
    assert (low <= values.min(axis=1)).all() and (values.max(axis=1) <= high).all()
    assert (high - low).sum() < 1.3 * np.ptp(values, axis=1).sum()


@given(rngs)
def test_the_larger_of_two_magnitudes_lies_in_its_expansion(rng):
    parts = [random_expansion(rng, 0.3) for _ in range(3)]
    larger = Largest([Magnitude(*parts[:2], NO_CONDITION), Smooth(parts[2], NO_CONDITION)]).taylor_model()
    for point in points(rng):
        a, b, c = (float(exact(part, point)) for part in parts)
        assert_holds(larger, point, Fraction(max(np.hypot(a, b), c)))


@given(rngs)
def test_a_link_never_cuts_below_the_linear_programme(rng):
    slopes, matrix, offset = rng.normal(size=COUNT), rng.uniform(-0.7, 0.7, (3, 2)), rng.uniform(-0.3, 0.3, 3)
    best = linprog(-slopes[:3] @ matrix, np.r_[matrix, -matrix], np.r_[1 - offset, 1 + offset], bounds=(-1, 1))
    high = TaylorModel.of(np.zeros(1), slopes[None]).bounds(SideCondition(np.arange(3), offset, matrix)).high[0]
    assert -best.fun + slopes[:3] @ offset + abs(slopes[3]) - 1e-9 <= high <= np.abs(slopes).sum() + 1e-9


@given(rngs)
def test_a_conditional_minimum_is_the_linear_programmes(rng):
    value = TaylorModel.of(rng.uniform(-0.5, 0.5, 1), rng.normal(size=(1, COUNT)))
    cuts = TaylorModel.of(rng.uniform(0, 1, 6), rng.normal(size=(6, COUNT)))
    best = value.center[0] + linprog(value.linear[0], -cuts.linear, cuts.center, bounds=(-1, 1)).fun
    for least in least_given(value, cuts[:1], cuts[1:]), value.bounds(cut_by(NO_CONDITION, cuts)).low:
        assert best - 0.01 * value.radius[0] <= least[0] <= best + 1e-7


@given(rngs, groupings)
def test_cuts_keep_every_point_that_meets_them(rng, groups):
    values, cuts = random_expansion(rng, rows=8, groups=groups), random_expansion(rng, rows=3, groups=groups)
    cuts = (cuts + (rng.uniform(0.01, 1, 3) - cuts.center)).inflated(0.1)
    condition, meets = cut_by(NO_CONDITION, cuts), (dense_values(cuts) >= -0.1).all(axis=0)
    reached = dense_values(values)[:, meets]
    low, high, _, _ = values.bounds(condition)
    assert (low <= reached.min(axis=1)).all() and (reached.max(axis=1) <= high).all()
    assert (least_given(values[:1], cuts[:1], cuts[1:]) <= reached[0]).all()
    low, high, _, _ = Magnitude(values[:4], values[4:], condition).bounds
    sizes = np.hypot(reached[:4], reached[4:])
    assert (low <= sizes.min(axis=1)).all() and (sizes.max(axis=1) <= high).all()
    grid = np.array(list(itertools.product(np.linspace(-1, 1, 9), repeat=COUNT)))
    assert (may_meet(condition, groups, COUNT, grid) == meets).all()


@given(rngs)
def test_kinks_lie_in_their_bands(rng):
    x, knots, heights = random_expansion(rng, 0.4), np.sort(rng.normal(size=4)), rng.normal(size=4)
    limits = TaylorModel.of(np.array([-0.5])), TaylorModel.of(np.array([0.7]))
    for point in points(rng):
        value = float(exact(x, point))
        height = np.interp(value, knots, heights)
        assert_holds(clipped(x, *limits), point, Fraction(np.clip(value, -0.5, 0.7)))
        assert_holds(interpolated(x, knots, heights), point, Fraction(height))
        assert_holds(times_curve(x, knots, heights, np.positive), point, Fraction(value * height))


@given(rngs, st.sampled_from([0.0, 1e-15, 1e-12, 1e-6]))
def test_cos_phi_of_p_holds_where_it_crosses_unity(rng, half_mw):
    rated_mw, first, last = rng.uniform(1, 300), rng.uniform(0.1, 0.4), rng.uniform(0.6, 1)
    leading, lagging = rng.uniform(0.8, 0.99, 2)
    curve = Reactive(cos_phi_of_p=((first, leading), (last, -lagging))).deficit_curve(rated_mw)
    crossing_mw = rated_mw * (first + (last - first) * (1 - leading) / (2 - leading - lagging))
    p_mw = TaylorModel.of(np.array([crossing_mw]), np.array([[half_mw]]))
    for end in (-1.0, 1.0):
        power = exact(p_mw, [end])
        along = (power / Fraction(rated_mw) - Fraction(first)) / (Fraction(last) - Fraction(first))
        deficit = (1 - along) * (1 - Fraction(leading)) - along * (1 - Fraction(lagging))
        with mpmath.workdps(60):
            q_per_p = mpmath.sign(deficit) * mpmath.tan(mpmath.acos(mpmath.mpmathify(1 - abs(deficit))))
            assert_holds(times_curve(p_mw, *curve, tan_phi), [end], power * Fraction(str(q_per_p)))
