import pickle
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.interpolate import PchipInterpolator

from affineflow.curves import PiecewiseCurve
from affineflow.errors import InputError

speeds = st.floats(-2, 32)


@st.composite
def curves(draw):
    """Jumping pieces of degree up to 5."""
    breaks = np.array(sorted(draw(st.sets(st.integers(0, 60), min_size=2, max_size=5)))) / 2
    rows = np.array([draw(st.lists(st.floats(-5, 5), min_size=6, max_size=6)) for _ in breaks])
    rows[:-1] /= np.diff(breaks)[:, None] ** np.arange(6)
    rows[-1, 1:] = 0
    return PiecewiseCurve(breaks, rows)


def exactly(curve, speed):
    started = [i for i, start in enumerate(curve.breaks_m_s) if start <= speed]
    if not started:
        return Fraction(0)
    offset = Fraction(speed) - Fraction(curve.breaks_m_s[started[-1]])
    return sum(Fraction(c) * offset**k for k, c in enumerate(curve.coefficients[started[-1]]))


def samples(curve, low, high, count):
    points = np.concatenate([np.linspace(low, high, count), curve.breaks_m_s, np.nextafter(curve.breaks_m_s, -9)])
    return points[(low <= points) & (points <= high)]


@settings(max_examples=80)
@given(curves(), speeds, speeds, st.floats(-3, 3))
def test_range_and_deviation_contain_the_exact_values_and_are_tight(curve, a, b, slope):
    low, high = sorted((a, b))
    least, greatest = map(float, curve.range(low, high))
    below, above = curve.deviation(low, high, slope, low)
    for speed in samples(curve, low, high, 20):
        value = exactly(curve, speed)
        assert least <= value <= greatest
        assert below <= value - Fraction(slope) * (Fraction(speed) - Fraction(low)) <= above
    dense = samples(curve, low, high, 40_000)
    for (first, last), values in (
        ((least, greatest), curve(dense)),
        ((below, above), curve(dense) - slope * (dense - low)),
    ):
        assert values.min() - 1e-3 <= first <= values.min()
        assert values.max() <= last <= values.max() + 1e-3


@settings(max_examples=60)
@given(curves())
def test_clipping_and_cutting_change_nothing_else(curve):
    v = np.linspace(0.01, 31, 997)
    expected = np.where((v >= 3.2) & (v < 25), np.clip(curve(v), 0, 2), 0)
    np.testing.assert_allclose(curve.clipped(0, 2).running(3.2, 25)(v), expected, atol=1e-7)


def test_tables_interpolate_as_numpy_and_scipy_do():
    x, y, v = [3, 5, 9, 12, 20], [10, 200, 1500, 2000, 2000], np.linspace(3, 20, 99)
    np.testing.assert_allclose(PiecewiseCurve.from_table(x, y)(v), np.interp(v, x, y))
    smooth = PiecewiseCurve.from_table(x, y, interpolation="monotone", cut_out_m_s=25)
    for order in (0, 1, 2):
        np.testing.assert_allclose(smooth.derivative(v, order), PchipInterpolator(x, y)(v, order), atol=1e-9)
    assert smooth([2.99, 24.99, 25]).tolist() == [0, 2000, 0]
    assert PiecewiseCurve.from_table(x, y, interpolation="step")(8.9) == 200
    assert np.isnan(smooth(np.nan))


def test_a_curve_is_immutable_also_after_pickling():
    curve = PiecewiseCurve.from_table([3, 12], [0, 2])
    copy = pickle.loads(pickle.dumps(curve))
    assert copy == curve == PiecewiseCurve.from_dict(curve.to_dict())
    with pytest.raises(ValueError, match="read-only"):
        copy.coefficients[0, 0] = 1


@pytest.mark.parametrize(
    ("x", "y", "message"),
    [
        ([3, 5, 5], [0, 1, 2], "5 m/s follows 5"),
        ([3, 5], [0, np.nan], r"powers\[1\] is nan"),
        ([3, 5], [0], "got 2 and 1"),
        ([3, "x"], [0, 1], "must be numbers"),
    ],
)
def test_a_bad_table_is_named(x, y, message):
    with pytest.raises(InputError, match=message):
        PiecewiseCurve.from_table(x, y)


def test_a_range_takes_its_ends_in_either_order():
    peaked = PiecewiseCurve.from_table([0, 5, 10], [0, 3, 0])
    assert peaked.range(9, 1) == pytest.approx((0.6, 3))
