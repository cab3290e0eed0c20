import itertools

import numpy as np
import pandas as pd
import pytest

from affineflow.arithmetic import label_of
from affineflow.curves import fit_curve
from affineflow.errors import InputError
from affineflow.plants import WindFarm, fujian_farm
from tests.plants.farms import simulated

EQUATION_14_KW = np.poly1d([0.01688, -0.8329, 13.47, -76.13, 216.1, -206])
TABLE = [3, 4, 8, 12, 20, 25], [20, 90, 1100, 3000, 3000, 1500]
ERRORS = {"forecast_error_m_s": 1.0, "terrain_m_s": 0.375, "wake_m_s": 0.125}
RATED = {"name": "rated", "rated_mw": 30, "cut_in_m_s": 3, "rated_speed_m_s": 12, "cut_out_m_s": 25, **ERRORS}


def running(v):
    return (v >= 3) & (v < 25)


FARMS = {
    "fujian": (fujian_farm(), lambda v: running(v) * 0.024 * np.clip(EQUATION_14_KW(np.minimum(v, 15)), 0, 2000)),
    "table": (
        WindFarm.from_table(*TABLE, name="table", turbines=5, **ERRORS),
        lambda v: running(v) * np.interp(v, *TABLE) / 200,
    ),
    "rated": (WindFarm.from_rated(**RATED), lambda v: running(v) * 30 * np.minimum((v**3 - 27) / (1728 - 27), 1)),
}


def by_cause(form):
    return {label_of(name).split(".")[-1]: size for name, size in form.coefficients.items()}


def test_fujian_derives_the_papers_equation_13():
    assert by_cause(fujian_farm().speed(9)) == pytest.approx(
        {"forecast": 0.724, "terrain": 0.367, "wake": 0.119}, abs=5e-4
    )


@pytest.mark.parametrize("v", [2, 3, 6, 9, 13, 15, 22])
def test_taylor_is_the_papers_equation_16(v):
    form = fujian_farm().scaled(2).power(v, method="taylor")
    value, slope, curvature = (EQUATION_14_KW.deriv(order)(v) / 1000 for order in range(3))
    expected = {
        "forecast": 0.724 * slope,
        "terrain": 0.366 * slope,
        "wake": 0.119 * slope,
        "residual": 0.365 * curvature,
    }
    assert by_cause(form) == pytest.approx(expected, rel=5e-3)
    assert form.center - value == pytest.approx(0.365 * curvature, rel=5e-3)


@pytest.mark.parametrize("name", FARMS)
def test_the_enclosure_contains_the_curve_at_every_speed_and_its_bounds_are_the_true_range(name):
    farm, truth = FARMS[name]
    points = np.array([*itertools.product([-1, 1], repeat=3), *np.repeat(np.linspace(-1, 1, 2001), 3).reshape(-1, 3)])
    sizes = [farm.forecast_error_m_s, farm.terrain_m_s, farm.wake_m_s]
    for v in np.arange(0, 40.01, 0.125):
        form, actual = farm.power(v), truth(v + points @ sizes)
        *slopes, residual = by_cause(form).values()
        assert np.abs(actual - form.center - points @ slopes).max() <= residual + 1e-11
        low, high = form.interval
        assert 0 <= low <= actual.min() + 1e-11 and actual.max() - 1e-11 <= high <= farm.rated_mw
        if abs(abs(v - 25) - sum(sizes)) > 1e-9 and abs(abs(v - 3) - sum(sizes)) > 1e-9:
            assert high - low <= np.ptp(actual) + 0.01
        assert low <= form.center == farm.output_mw(v) <= high


def test_the_enclosure_keeps_taylors_causes_and_names_them_on_a_flat_part():
    farm = fujian_farm()
    enclosure, taylor = (by_cause(farm.power(9, method=method)) for method in ("enclosure", "taylor"))
    assert list(enclosure.values())[:3] == pytest.approx(list(taylor.values())[:3])
    assert by_cause(farm.power(2.5))["forecast"] > 0 > by_cause(farm.power(24.5))["forecast"]
    assert farm.scaled(12.3).power(20).interval == (12.3, 12.3)


@pytest.mark.parametrize("method", ["enclosure", "taylor"])
@pytest.mark.parametrize("name", FARMS)
def test_the_band_is_the_forms(name, method):
    farm = FARMS[name][0]
    frame = pd.DataFrame({"forecast_speed_m_s": [*np.arange(0, 30, 0.25), np.nan]}).rename(lambda i: f"row {i}")
    band = farm.band(frame, method=method)
    forms = [farm.power(v, method=method) for v in frame.forecast_speed_m_s[:-1]]
    np.testing.assert_allclose(band[:-1], [(form.center, *form.interval) for form in forms], atol=1e-12)
    assert band.index.equals(frame.index) and band.iloc[-1].isna().all()


def test_only_the_same_error_shares_a_symbol():
    farm = fujian_farm("north")

    def shared(a, b):
        return {label_of(name) for name in a.coefficients.keys() & b.coefficients.keys()}

    assert shared(farm.power(9), farm.power(10)) == {"north.forecast", "north.terrain", "north.wake"}
    assert len(shared(farm.power(9), farm.power(9.0))) == 4
    assert not shared(farm.power(9, at=1), farm.power(9, at=2)) | shared(farm.power(9), farm.renamed("south").power(9))
    noon = pd.Timestamp("2024-06-01 12:00", tz="UTC")
    assert farm.power(9, at=noon) == farm.power(9, at=noon.tz_convert("Asia/Shanghai").to_pydatetime())


def test_a_weather_group_moves_its_farms_together_and_keeps_each_range():
    north, south = (fujian_farm(name).in_weather_group("coast", 0.75) for name in ("north", "south"))
    alone = fujian_farm().power(9)
    assert north.power(9).interval == alone.interval
    saved = 2 * alone.radius - (north.power(9) - south.power(9)).radius
    assert saved == pytest.approx(2 * 0.75 * by_cause(alone)["forecast"])


def test_a_fitted_curve_serves_as_the_centre():
    curve = fit_curve(simulated(1500).query("wind_speed_m_s < 16"), "bins")
    farm = WindFarm.from_curve(curve, name="a", mw_per_unit=10, forecast_error_m_s=0)
    assert farm.output_mw(8.5) == pytest.approx(10, abs=0.4)
    assert farm.unidentified == ("terrain", "wake") and "terrain not identified" in repr(farm)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda f: f.power(-1), "speed of 'fujian' is -1, and must not be negative"),
        (lambda f: f.power(np.nan), "finite"),
        (lambda f: f.power("9"), "finite number"),
        (lambda f: f.power(9, method="tailor"), "Did you mean 'taylor'"),
        (lambda f: f.power(9, direction_degree=np.inf), "direction_degree"),
        (lambda f: f.power(9, air_density_kg_m3=1.2), "density_correction"),
        (lambda f: f.scaled(0), "rated_mw"),
        (lambda f: f.renamed("a@b"), "'@'"),
        (lambda f: f.in_weather_group("coast", 60), "above 1"),
        (lambda f: f.band(pd.DataFrame({"speed": [1]})), "no column 'forecast_speed_m_s'"),
        (lambda f: f.band(pd.DataFrame({"forecast_speed_m_s": [1, -999]})), "index 1: -999"),
        (lambda f: WindFarm.from_rated(**RATED | {"rated_speed_m_s": 2}), "must rise"),
        (lambda f: WindFarm.from_curve(f.curve.scaled(1000), name="a", rated_mw=48, **ERRORS), "in kW"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(InputError, match=message):
        call(fujian_farm())
