import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

from affineflow.curves import curve_errors, farm_rows, fit_curve
from affineflow.errors import InputError
from tests.curves.known import RATED_MW, farm, s_curve, turbine


def test_limits_are_estimated_despite_a_spike():
    frame = turbine(3000)
    frame.loc[7, "p_mw"] = 5.0
    curve = fit_curve(frame)
    assert curve.rated_mw == pytest.approx(RATED_MW, rel=0.005)
    assert curve.cut_in_m_s == pytest.approx(3, abs=0.55)
    assert s_curve(curve.rated_speed_m_s) == pytest.approx(0.95, abs=0.01)


def test_stated_limits_hold():
    curve = fit_curve(turbine(), rated_mw=1.9, cut_in_m_s=4, cut_out_m_s=16)
    assert curve.predict([3.99, 15.99, 16]).tolist() == [0, 1.9, 0]


def test_data_that_begin_above_cut_in_fall_to_zero_near_it():
    curve = fit_curve(turbine().query("wind_speed_m_s > 5"))
    assert 3 < curve.cut_in_m_s < 5
    assert np.all(np.diff(curve.predict(np.linspace(0, 6, 50))) >= 0)


def test_the_frame_is_unchanged_and_its_order_and_gaps_do_not_matter():
    frame = turbine()
    messy = pd.concat([frame, frame[:50].assign(p_mw=np.nan), frame[:50].assign(wind_speed_m_s=-999.0)]).sample(
        frac=1, random_state=0
    )
    before = messy.copy()
    assert fit_curve(messy, "langevin").tabulate() == fit_curve(frame, "langevin").tabulate()
    pd.testing.assert_frame_equal(messy, before)


def test_predict_keeps_shapes_and_gaps():
    curve = fit_curve(turbine())
    assert curve.predict(8.0) == pytest.approx(1.0, abs=0.01)
    assert curve.predict([[4, 5], [6, 7]]).shape == (2, 2)
    assert curve.predict([]).shape == (0,)
    assert np.isnan(curve.predict([np.nan, 8])).tolist() == [True, False]


def test_a_gap_in_a_condition_falls_back_on_the_table():
    frame = turbine(temperature_c=np.linspace(-10, 30, 1500))
    curve = fit_curve(frame, "bins-density")
    cold, failed, warm = curve.predict(pd.DataFrame({"wind_speed_m_s": 8.0, "temperature_c": [-10, -273, 30]}))
    assert cold > failed > warm
    assert failed == curve.tabulate()(8.0)
    with pytest.raises(InputError, match="needs the column 'air_density_kg_m3'"):
        curve.predict(frame[["wind_speed_m_s"]])


@pytest.mark.parametrize(
    ("frame", "options", "message"),
    [
        (turbine(20), {}, "Too few points: 20 rows"),
        (turbine().assign(wind_speed_m_s=7.0), {}, "Too few points: 1 speed bins"),
        (turbine().assign(p_mw=0.0), {}, "hardly any positive power"),
        (turbine().assign(p_mw=1.0), {}, "Power does not rise with speed"),
        (turbine().assign(p_mw="high"), {}, "'p_mw' must hold numbers"),
        (turbine().assign(time="01/02/2024"), {}, "'time' must hold timestamps"),
        (turbine().rename(columns={"p_mw": "P_mw"}), {}, "needs the column 'p_mw'. Did you mean 'P_mw'"),
        (turbine().query("not 5 < wind_speed_m_s < 11"), {}, "Empty bins from 5.25 to 10.75 m/s"),
        (turbine().query("wind_speed_m_s < 9"), {"method": "piecewise-svm"}, "No data above rated speed"),
        (turbine(), {"method": "piecewise-svm", "rated_speed_m_s": 20}, "Too few points above rated speed"),
        (turbine(), {"method": "ideal"}, "'turbulence_intensity' is missing"),
        (turbine(), {"method": "bins-density"}, "or 'temperature_c' is missing"),
        (turbine(), {"method": "splines"}, "Did you mean 'spline'"),
        (turbine(), {"conditions": ["shear"]}, "A condition is one of"),
        (turbine(), {"rated_mw": 2000}, "check the unit"),
        (turbine(), {"rated_mw": -1}, "rated_mw must be a positive"),
        (turbine(), {"cut_in_m_s": 30}, "must rise in that order"),
        (farm().drop(columns="time"), {}, "needs the column 'time'"),
        ("scada.csv", {}, "needs a pandas DataFrame"),
    ],
)
def test_bad_input_is_named(frame, options, message):
    with pytest.raises(InputError, match=message):
        fit_curve(frame, **options)


def test_a_small_gap_is_bridged_with_a_warning():
    with pytest.warns(UserWarning, match="Empty bins from 7.75 to 8.25 m/s"):
        curve = fit_curve(turbine().query("not 7.75 <= wind_speed_m_s < 8.25"), "bins")
    assert curve.predict(8.0) == pytest.approx(1.0, abs=0.02)


def test_data_below_rated_speed_give_a_warning_and_a_formula_extrapolates():
    frame = turbine(curve=lambda speed: speed**3 / 12**3).query("wind_speed_m_s < 9")
    with pytest.warns(UserWarning, match="No data above rated speed"):
        curve = fit_curve(frame, "cubic", rated_mw=RATED_MW)
    assert curve.rated_speed_m_s is None
    assert curve.predict([11, 15]) == pytest.approx([RATED_MW * (11 / 12) ** 3, RATED_MW], rel=0.01)


def test_farm_rows_add_power_and_average_across_north():
    frame = pd.DataFrame(
        {
            "time": ["2024-01-01T00:00"] * 3 + ["2024-01-01T00:10"] * 2,
            "turbine": list("ABBAB"),
            "wind_speed_m_s": [6, 8, 8, 7, np.nan],
            "p_mw": [0.5, 1.0, 1.0, 0.7, 0.7],
            "wind_direction_degree": [340, 10, 10, 0, 0],
        }
    )
    expected = {"wind_speed_m_s": 7, "p_mw": 1.5, "wind_direction_degree": 355, "speed_spread_m_s": 1}
    (row,) = farm_rows(frame).drop(columns="time").to_dict("records")
    assert row == pytest.approx(expected)


def test_a_large_farm_tolerates_an_absent_turbine():
    frame = farm(200, spreads=[0] * 10, gains=[1] * 10, noise=0)
    pd.testing.assert_frame_equal(farm_rows(frame.drop(range(50))), farm_rows(frame), atol=1e-9)


def test_a_farms_curve_refuses_rows_of_turbines():
    curve = fit_curve(farm())
    assert curve.rated_mw == pytest.approx(3 * RATED_MW, rel=0.01)
    with pytest.raises(InputError, match="pass farm_rows"):
        curve.predict(farm())


def test_errors_by_hand():
    errors = curve_errors([0, 1, 5], [0, 2, 4], rated_mw=10)
    rmse = np.sqrt(2 / 3)
    assert errors == pytest.approx(
        {
            "mae_mw": 2 / 3,
            "rmse_mw": rmse,
            "mae_percent": 20 / 3,
            "rmse_percent": 10 * rmse,
            "smape_percent": 100 * (1 / 1.5 + 1 / 4.5) / 3,
            "nmape_percent": 100 * (2 / 3) / 4,
        }
    )


def test_the_power_flow_does_not_import_the_methods():
    code = "import sys, affineflow.curves; sys.exit(any(name in sys.modules for name in ('pandas', 'scipy.optimize')))"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
