import copy
import math
import pickle
import random
import subprocess
import sys

import numpy as np
import pytest

from affineflow.arithmetic import AffineForm, fresh_symbol, label_of
from affineflow.errors import InputError

X = AffineForm(10, {"a": 2, "b": -1})
VERSION_1 = (
    '{"format": "affineflow.affine_form", "version": 1, "center": 2.5, '
    '"coefficients": {"north.forecast": 3.0, "north.residual@9": 0.25}, "bounds": [0.0, null], "rounding": 0.125}'
)


def test_exact_arithmetic_stays_exact():
    assert (X.radius, X.interval) == (3, (7, 13))
    assert AffineForm(5.25, {"a": 1, "b": -0.5}) == (2 * X + 1) / 4
    assert (X - X).interval == (0, 0)
    assert not (X - X).coefficients
    assert sum([X, X, -X]) == X


def test_rounding_stays_out_of_the_coefficients():
    y = X * 0.1 + 0.2
    assert list(y.coefficients) == ["a", "b"]
    assert 0 < y.rounding < 1e-15
    assert (y - y).radius < 1e-15


def test_bounds_cut_the_interval_but_not_the_value():
    y = AffineForm(1, {"a": 2}, bounds=(0, 2))
    assert (y.interval, y.radius, y.evaluate({"a": 1})) == ((0, 2), 2, 3)
    assert (3 - 2 * y).interval == (-1, 3)
    assert (y + X).interval == (7, 15)
    assert np.sqrt(y).interval == pytest.approx((0, math.sqrt(2)))


def test_a_square_is_never_negative():
    y = AffineForm(0.1, {"a": 1, "b": 0.3})
    for square in (y * y, y**2, np.square(y), y * copy.deepcopy(y)):
        assert square.interval == pytest.approx((0, 1.96))
        assert square.interval[0] == 0


def test_a_product_knows_shared_symbols():
    a, b = AffineForm(0, {"a": 1}), AffineForm(0, {"b": 1})
    assert (a * (3 * a)).interval == (0, 3)
    assert ((a + b) * (a - b)).interval == (-1, 1)
    assert [label_of(name) for name in (a * b).coefficients] == ["product"]


def test_numpy_arrays_hold_forms():
    forms = np.array([1.0, 2.0]) * X
    assert list(forms) == [X, 2 * X]
    assert np.array([1.0, -0.5]) @ forms == AffineForm(0)
    assert np.exp(forms)[0].interval == pytest.approx((math.exp(7), math.exp(13)))
    assert np.float32(0.5) * X == X / np.int64(2) == np.multiply(X, 0.5)


def test_merges_and_products_never_share_a_symbol():
    assert (X.merge(["a", "b"], into="m") - X.merge(["a", "b"], into="m")).interval == (-6, 6)
    assert (X**2 - X**2).radius == 9


def test_fresh_symbols_differ_between_seeded_processes():
    script = "import random, affineflow.arithmetic as a; random.seed(0); print(a.fresh_symbol('m'))"
    random.seed(0)
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() != fresh_symbol("m")


def test_a_label_stands_for_its_symbols():
    y = AffineForm(0, {"r@1": 1, "r@2": 2, "s": 4})
    assert y.evaluate({"r": 1, "r@2": -1}) == -1
    assert sorted(y.merge("r", into="r").coefficients.values()) == [3, 4]
    assert y.reduce(2).coefficients["s"] == 4


def test_a_form_cannot_be_changed():
    given = {"a": 1.0}
    y = AffineForm(0, given)
    given["a"] = 5
    assert y.radius == 1
    with pytest.raises(TypeError):
        y.coefficients["a"] = 2
    with pytest.raises(AttributeError):
        y.center = 2


def test_a_form_survives_pickle_and_json():
    y = np.exp(X / 7)
    assert pickle.loads(pickle.dumps(y)) == AffineForm.from_json(y.to_json()) == y
    assert hash(AffineForm.from_dict(y.to_dict())) == hash(y)


def test_version_1_opens():
    y = AffineForm.from_json(VERSION_1)
    assert (y.interval, y.bounds) == ((0, 5.875), (0, math.inf))
    assert y.to_json() == VERSION_1


def test_repr_shows_labels_and_stays_short():
    assert repr(AffineForm(1, {"a@7": -2}, (0, 2))) == "AffineForm(1 - 2*a, bounds=(0, 2))"
    assert repr(AffineForm(0, {f"s{i}": 1 for i in range(100)})).endswith("+/- 92 from 92 more)")


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: AffineForm(math.nan), "center"),
        (lambda: AffineForm("1"), "center"),
        (lambda: AffineForm(0, {"gust": math.inf}), "'gust'"),
        (lambda: AffineForm(0, {3: 1}), "name"),
        (lambda: AffineForm(0, [1, 2]), "must map"),
        (lambda: AffineForm(0, {}, (1, -1)), "low ≤ high"),
        (lambda: AffineForm(0, {}, (math.nan, 1.0)), "low ≤ high"),
        (lambda: AffineForm(0, {"a": 1}, (2, 3)), "admissible"),
        (lambda: AffineForm(0, rounding=-1), "negative"),
        (lambda: 1 / (X - 8), r"holds 0: \[-1, 5\]"),
        (lambda: X / 0, "by 0"),
        (lambda: X + math.nan, "finite"),
        (lambda: np.sqrt(X - 8), "square root"),
        (lambda: np.log(X - 7), "logarithm"),
        (lambda: (X - 8) ** 1.5, "not negative"),
        (lambda: np.exp(X * 100), "largest"),
        (lambda: X * 1e308, "largest"),
        (lambda: X.merge(["aa"]), "Did you mean 'a'"),
        (lambda: X.merge(["a"], into="m@1"), "label"),
        (lambda: X.reduce(0), "from 1"),
        (lambda: X.evaluate({"a": math.nan}), "'a'"),
        (lambda: AffineForm.from_json("{"), "JSON"),
        (lambda: AffineForm.from_json(VERSION_1.replace(": 1,", ": 2,")), "update"),
        (lambda: AffineForm.from_json(VERSION_1.replace("bounds", "bound")), "Did you mean 'bounds'"),
    ],
)
def test_bad_input_is_named(attempt, message):
    with pytest.raises(InputError, match=message):
        attempt()


def test_a_point_or_symbols_of_the_wrong_type_are_named():
    with pytest.raises(InputError, match="not be a list"):
        X.evaluate([1, 0])
    with pytest.raises(InputError, match="list of names, not None"):
        X.merge(None)
