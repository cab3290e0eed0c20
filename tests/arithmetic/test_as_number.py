"""A form where a float would stand: in Python's built-ins, NumPy and pandas."""

import math

import numpy as np
import pandas as pd
import pytest

from affineflow.arithmetic import AffineForm
from affineflow.errors import InputError

X = AffineForm(1.0, {"x": 2.0})


def test_kinks_have_the_true_range_and_keep_the_symbol():
    assert abs(X).interval == np.maximum(X, 0).interval == np.fmax(0, X).interval == (0, 3)
    assert np.minimum(X, 2).interval == (-1, 2)
    assert np.clip(X, 0, 2).interval == X.clip(0, 2).interval == (0, 2)
    assert np.maximum(X, 0).coefficients["x"] == 1.5


def test_a_kink_out_of_reach_changes_nothing():
    assert abs(X + 1) == abs(-X - 1) == X + 1
    assert np.clip(X, -np.inf, np.inf) == np.clip(X, None, 3) == np.maximum(X, X - 1) == X


def test_a_clip_rules_out_no_point():
    capped = np.minimum(X, 2)
    assert capped.evaluate({"x": 1, "minimum": 1}) == 2


@pytest.mark.parametrize("two", [np.float32(2), np.longdouble(2), np.int8(2), np.uint64(2), np.array(2.0)])
def test_numpy_scalars_stand_on_either_side(two):
    assert two * X == X * two == 2 * X
    assert two - X == -(X - two) == 2 - X
    assert np.maximum(two, X).interval == np.maximum(X, two).interval == (2, 3)
    assert two < X + 4 and two != X


def test_arrays_and_series_stand_on_either_side():
    assert [form.interval for form in np.maximum(np.array([0, 2]), X)] == [(0, 3), (2, 3)]
    assert [form.interval for form in np.clip(np.array([-5, 9]), X, 4)] == [(-1, 3), (4, 4)]
    assert [form.interval for form in np.abs(X * np.array([1, -2]))] == [(0, 3), (0, 6)]
    assert (np.array([-2, 4]) < X).tolist() == [True, False]
    series = pd.Series([0.0, 2.0], index=["a", "b"])
    assert (series + X)["b"] == (X + series)["b"] == X + 2
    assert np.minimum(series, X)["b"].interval == np.minimum(X, series)["b"].interval == (-1, 2)
    forms = np.array([X, X])
    forms += X
    assert forms[0] == 2 * X


def test_a_comparison_that_holds_at_every_point_is_answered():
    assert X <= 3 and X >= -1 and X < X + 1 and not X > 3 and -math.inf < X < math.inf
    assert max(X, -5) is X and float(X - X + 2) == 2


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: X < 3, "true at some points"),
        (lambda: max(X, 0), "np.maximum"),
        (lambda: math.sin(X), "no single number"),
        (lambda: round(X), "round its .center"),
        (lambda: np.floor(X), "np.floor has no enclosure"),
        (lambda: np.arctan2(1, X), "np.arctan2 has no enclosure"),
        (lambda: np.tan(X), "without a pole"),
        (lambda: np.arccos(X), r"within \[-1, 1\]"),
        (lambda: np.maximum(X, np.nan), "finite number"),
        (lambda: f"{X:d}", "a float's format"),
    ],
)
def test_what_has_no_enclosure_is_refused(call, message):
    with pytest.raises(InputError, match=message):
        call()


def test_a_floats_format_shows_centre_radius_and_bounds():
    assert f"{X:.2f}" == "1.00 +/- 2.00"
    assert f"{X:+16.1f}" == "    +1.0 +/- 2.0"
    assert f"{X:*<14.0%}" == "100% +/- 200%*"
    assert f"{AffineForm(9, {'x': 3}, (0, 10)):g}" == "9 +/- 3 in [6, 10]"
    assert f"{X}" == repr(X)
