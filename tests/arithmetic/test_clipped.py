import pickle
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest

from affineflow import AffineForm
from affineflow.arithmetic import ClippedForm, label_of
from affineflow.arithmetic.clipped import RatedError
from affineflow.errors import InputError

FORM = ClippedForm(0.1, {"e": 0.7}, (0, 0.5))
OTHER = AffineForm(2, {"e": 0.3})
STORED = """{"format": "affineflow.clipped_form", "version": 1, "center": 0.5, "coefficients": {"a.sgen": 0.75},
"limits": [0.0, 3.0], "rounding": 0.0,
"rule": {"symbol": "a.sgen", "share": 0.25, "of": "rated", "rated": 3.0, "factor": 1.0, "offset": 0.0}}"""


def exact(error):
    return min(max(Fraction(0.1) + Fraction(0.7) * Fraction(error), 0), Fraction(0.5))


@pytest.mark.parametrize(
    "operation",
    [lambda x: x, lambda x: 3 - x, lambda x: -x / 3 - 1, lambda x: np.float64(-2) * x + 7, lambda x: abs(-x)],
)
def test_numbers_keep_the_limits_exactly(operation):
    form = operation(FORM)
    values = [float(operation(exact(error))) for error in np.linspace(-1, 1, 9)]
    np.testing.assert_allclose([form.evaluate({"e": error}) for error in np.linspace(-1, 1, 9)], values, atol=1e-14)
    np.testing.assert_allclose(form.interval, (min(values), max(values)), atol=1e-14)


@pytest.mark.parametrize(
    "operation",
    [
        lambda x, y: x + y,
        lambda x, y: y - x,
        lambda x, y: x - y,
        lambda x, y: x * y,
        lambda x, y: x / y,
        lambda x, y: y / (x + 1),
        lambda x, y: y**x,
        lambda x, y: x * x,
        lambda x, y: np.exp(x),
        lambda x, y: np.maximum(x, y - 1.8),
    ],
)
def test_other_operations_enclose_the_clipped_value(operation):
    form = operation(FORM, OTHER)
    slack = form.rounding + sum(abs(size) for name, size in form.coefficients.items() if label_of(name) != "e")
    for error in np.linspace(-1, 1, 21):
        value = operation(float(exact(error)), 2 + 0.3 * error)
        assert abs(form.evaluate({"e": error}) - value) <= slack + 1e-12
        assert form.interval[0] - 1e-12 <= value <= form.interval[1] + 1e-12


def test_storing_and_merging_keep_the_limits():
    form = RatedError("a.sgen", 0.25, "rated", 3.0).around(0.5)
    assert (
        form == AffineForm.from_json(STORED) == AffineForm.from_json(form.to_json()) == pickle.loads(pickle.dumps(form))
    )
    assert form != AffineForm(0.5, {"a.sgen": 0.75})
    assert form.merge("a.sgen").interval == (0, 1.25)
    assert (2 * form + 1).rule.around(3.0).interval == (5.5, 7)
    with pytest.raises(InputError, match="rule"):
        AffineForm.from_json(STORED.replace('"of": "rated"', '"of": "x"'))


def test_arrays_of_points():
    errors = np.linspace(-1, 1, 5)
    np.testing.assert_allclose(FORM.evaluate({"e": errors}), [0, 0, 0.1, 0.45, 0.5])
    form = AffineForm(1, {"a@1": 2, "b": 3, "c": 5})
    np.testing.assert_allclose(form.evaluate({"a": list(errors), "b": 1}), 4 + 2 * errors)
    found = form.evaluate(pd.DataFrame({"b": errors, "note": "x"}, list("vwxyz")))
    pd.testing.assert_series_equal(found, pd.Series(1 + 3 * errors, list("vwxyz")))
    assert AffineForm(2).evaluate({"a": errors}).tolist() == [2] * 5
    assert form.evaluate(pd.Series({"b": 1.0})) == 4
    for points, message in [
        ({"a": [1, 2], "b": [1, 2, 3]}, "as many"),
        ({"b": [np.nan]}, "finite"),
        ({"b": ["1"]}, "numbers"),
    ]:
        with pytest.raises(InputError, match=message):
            form.evaluate(points)
