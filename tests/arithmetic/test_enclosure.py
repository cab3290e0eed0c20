"""Every operation against exact or high-precision arithmetic."""

import contextlib
import math
import operator
from fractions import Fraction

import mpmath
import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from affineflow.arithmetic import AffineForm, rounding
from affineflow.errors import InputError

SYMBOLS = ("a", "b", "c")
ANY_FLOAT = st.floats(allow_nan=False, allow_infinity=False)
NUMBERS = st.one_of(
    st.floats(-10, 10),
    st.floats(-1e100, 1e100),
    st.floats(-1e-305, 1e-305),
    st.sampled_from([0.0, 0.1, 1.0, -1.0, 1e23, -1e23, 5e-324, -5e-324, 2.0**53, 1e-160]),
)
UNIT = st.one_of(st.sampled_from([-1.0, 1.0]), st.floats(-1, 1))
POINTS = st.fixed_dictionaries(dict.fromkeys(SYMBOLS, UNIT))


def affine_part(form, point):
    return Fraction(form.center) + sum(Fraction(x) * Fraction(point.get(s, 0)) for s, x in form.coefficients.items())


@st.composite
def operands(draw, point, centers=NUMBERS, sizes=NUMBERS):
    """A form, and an exact value that it admits at the point."""
    coefficients = draw(st.dictionaries(st.sampled_from(SYMBOLS), sizes))
    form = AffineForm(draw(centers), coefficients, rounding=abs(draw(st.one_of(st.just(0.0), sizes))))
    value = affine_part(form, point) + Fraction(form.rounding) * Fraction(draw(UNIT))
    if draw(st.booleans()):
        low, high = (Fraction(form.radius) * Fraction(abs(draw(UNIT))) for _ in range(2))
        form = AffineForm(form.center, coefficients, (value - low, value + high), rounding=form.rounding)
    return form, value


def assert_contains(form, point, exact):
    """With the point's symbols fixed, the new symbols and the rounding must reach the exact result."""
    slack = Fraction(form.rounding) + sum(abs(Fraction(x)) for s, x in form.coefficients.items() if s not in point)
    assert abs(exact - affine_part(form, point)) <= slack
    assert form.interval[0] <= exact <= form.interval[1]


def precisely(function, value):
    with mpmath.workprec(4000):
        sign, mantissa, exponent, _ = function(mpmath.mpf(value.numerator) / value.denominator)._mpf_
    return (-1) ** sign * Fraction(int(mantissa)) * Fraction(2) ** exponent


def unless_refused(operation, *arguments):
    try:
        return operation(*arguments)
    except InputError as error:
        assert any(cause in str(error) for cause in ("holds 0", "by 0", "largest floating", "needs a"))
        assume(False)


@given(ANY_FLOAT, ANY_FLOAT)
def test_rounding_errors_are_bounded_over_all_floats(a, b):
    for step, exact in ((rounding.two_sum, operator.add), (rounding.two_product, operator.mul)):
        value, error = unless_refused(step, a, b)
        assert abs(exact(Fraction(a), Fraction(b)) - Fraction(value)) <= error <= math.ulp(value)


@given(st.lists(NUMBERS, max_size=6))
def test_a_sum_is_rounded_up_by_the_least_step(terms):
    total = rounding.sum_above(terms)
    assert math.nextafter(total, -math.inf) < sum(map(Fraction, terms)) <= total


@pytest.mark.parametrize("operation", [operator.add, operator.sub, operator.mul, operator.truediv])
@settings(max_examples=150)
@given(POINTS, st.data())
def test_two_forms(operation, point, data):
    (x, a), (y, b) = data.draw(operands(point)), data.draw(operands(point))
    result = unless_refused(operation, x, y)
    assert_contains(result, point, operation(a, b))


@pytest.mark.parametrize("operation", [operator.add, operator.sub, operator.mul, operator.truediv])
@settings(max_examples=60)
@given(POINTS, st.one_of(NUMBERS, st.integers(-(10**30), 10**30), st.fractions(-9, 9)), st.data())
def test_a_form_and_a_number(operation, point, number, data):
    x, a = data.draw(operands(point))
    assert_contains(unless_refused(operation, x, number), point, operation(a, Fraction(number)))
    assert_contains(unless_refused(operation, number, x), point, operation(Fraction(number), a))


@given(POINTS, st.integers(-4, 7), st.data())
def test_whole_powers(point, exponent, data):
    x, a = data.draw(operands(point))
    result = unless_refused(operator.pow, x, exponent)
    assert_contains(result, point, a**exponent)
    assert exponent % 2 or result.interval[0] >= 0


FUNCTIONS = {
    "sqrt": (np.sqrt, mpmath.sqrt, NUMBERS.map(abs)),
    "log": (np.log, mpmath.log, NUMBERS.map(abs)),
    "exp": (np.exp, mpmath.exp, st.floats(-800, 700)),
    "sin": (np.sin, mpmath.sin, NUMBERS),
    "cos": (np.cos, mpmath.cos, NUMBERS),
    "tan": (np.tan, mpmath.tan, st.floats(-10, 10)),
    "arcsin": (np.arcsin, mpmath.asin, UNIT),
    "arccos": (np.arccos, mpmath.acos, UNIT),
    "arctan": (np.arctan, mpmath.atan, NUMBERS),
    "tanh": (np.tanh, mpmath.tanh, st.floats(-30, 30)),
    "x**1.7": (lambda x: x**1.7, lambda t: t ** mpmath.mpf(1.7), NUMBERS.map(abs)),
    "x**-0.3": (lambda x: x**-0.3, lambda t: t ** mpmath.mpf(-0.3), NUMBERS.map(abs)),
    "x**101": (lambda x: x**101, lambda t: t**101, st.floats(-3, 3)),
    "2**x": (lambda x: 2**x, lambda t: 2**t, st.floats(-30, 30)),
}


@pytest.mark.parametrize("name", FUNCTIONS)
@settings(max_examples=60)
@given(POINTS, st.data())
def test_functions(name, point, data):
    function, truth, centers = FUNCTIONS[name]
    center = data.draw(centers)
    size = data.draw(st.sampled_from([1.0, min(abs(center), 100) / 4, 1e-9]))
    x, a = data.draw(operands(point, st.just(center), st.floats(-size, size)))
    result = unless_refused(function, x)
    assert_contains(result, point, precisely(truth, a))


COMPOSED = {
    np.log2: lambda t: mpmath.log(t, 2),
    np.log10: mpmath.log10,
    np.log1p: mpmath.log1p,
    np.exp2: lambda t: 2**t,
    np.expm1: mpmath.expm1,
    np.cbrt: mpmath.cbrt,
    np.deg2rad: mpmath.radians,
    np.degrees: mpmath.degrees,
    np.reciprocal: lambda t: 1 / t,
    np.arcsin: mpmath.asin,
    np.arccos: mpmath.acos,
}


@pytest.mark.parametrize("function", COMPOSED)
@pytest.mark.parametrize("radius", [0.0, 0.25])
def test_functions_made_of_others(function, radius):
    x = AffineForm(0.75, {"a": radius})
    result = function(x)
    for point in ({"a": -1.0}, {"a": 0.3}, {"a": 1.0}):
        assert_contains(result, point, precisely(COMPOSED[function], affine_part(x, point)))
    assert result.interval == pytest.approx(sorted(function(np.array(x.interval))))


@settings(max_examples=150)
@given(POINTS, st.data())
def test_kinks(point, data):
    (x, a), (y, b), (z, c) = (data.draw(operands(point)) for _ in range(3))
    assert_contains(abs(x), point, abs(a))
    assert_contains(np.maximum(x, y), point, max(a, b))
    assert_contains(np.minimum(z.center, x), point, min(Fraction(z.center), a))
    assert_contains(np.clip(x, y, z), point, min(max(a, b), c))


@settings(max_examples=60)
@given(POINTS, st.data())
def test_hypot(point, data):
    (x, a), (y, b) = (data.draw(operands(point, st.floats(-9, 9), st.floats(-9, 9))) for _ in range(2))
    assert_contains(np.hypot(x, y), point, precisely(mpmath.sqrt, a**2 + b**2))


@given(POINTS, st.data())
def test_a_comparison_is_right_or_refused(point, data):
    (x, a), (y, b) = data.draw(operands(point)), data.draw(operands(point))
    for compare in (operator.lt, operator.le, operator.gt, operator.ge):
        with contextlib.suppress(InputError):
            assert compare(x, y) == compare(a, b)


@given(POINTS, st.lists(st.tuples(st.sampled_from("+-*"), st.integers(0, 9), st.integers(0, 9)), max_size=6), st.data())
def test_chains_of_operations(point, steps, data):
    small = st.floats(-3, 3)
    known = [data.draw(operands(point, small, small)) for _ in range(2)]
    for sign, left, right in steps:
        operation = {"+": operator.add, "-": operator.sub, "*": operator.mul}[sign]
        (x, a), (y, b) = known[left % len(known)], known[right % len(known)]
        known.append((operation(x, y), operation(a, b)))
    assert_contains(known[-1][0], point, known[-1][1])


@given(POINTS, st.integers(1, 3), st.data())
def test_reducing_keeps_the_range(point, n, data):
    x, a = data.draw(operands(point))
    reduced = x.reduce(n)
    assert len(reduced.coefficients) <= n
    assert_contains(reduced, point, a)
    assert reduced.radius == pytest.approx(x.radius, rel=1e-15)


@pytest.mark.parametrize(
    "function", [np.sqrt, np.log, np.exp, np.sin, np.cos, np.square, np.arctan, np.tanh, np.reciprocal]
)
@pytest.mark.parametrize(("center", "radius"), [(2.0, 0.5), (5.0, 0.01), (1.6, 1.5)])
def test_functions_are_tight(function, center, radius):
    """The interval is the true range, and the new symbol is half the gap between the function and its chord."""
    t = np.linspace(center - radius, center + radius, 20_001)
    form, truth = function(AffineForm(center, {"a": radius})), function(t)
    assert form.interval == pytest.approx((truth.min(), truth.max()), abs=1e-7)
    gap = truth - np.interp(t, t[[0, -1]], truth[[0, -1]])
    assert form.radius - abs(form.coefficients["a"]) == pytest.approx(np.ptp(gap) / 2, rel=0.03)


def test_cancellation_at_1e23_keeps_what_was_lost():
    x = AffineForm(1.0, {"a": 0.5})
    back = (x + 1e23) - 1e23
    assert back.interval == (-1.5, 1.5)
    assert dict(back.coefficients) == {"a": 0.5}
    assert (AffineForm(10**23) - 1e23).interval[1] >= 10**23 - int(1e23)


def test_underflow_is_not_zero():
    tiny = AffineForm(5e-324, {"a": 5e-324}) * 0.25
    assert tiny.interval[0] <= 0 < tiny.interval[1] < 1e-322
