import numpy as np
import pandas as pd
import pytest
from scipy.interpolate import CubicSpline
from scipy.signal import lfilter

from affineflow.errors import InputError
from affineflow.plants.diagnostics import decompose_errors
from tests.curves.known import RATED_MW, farm, s_curve, turbine

FRAME = farm(3000, spreads=(0.9, 0.2, 1.5), gains=(1.0, 1.05, 0.95))


@pytest.fixture(scope="module")
def errors():
    return decompose_errors(FRAME, rated_mw=RATED_MW)


def test_the_parts_add_up_at_every_time(errors):
    series = errors.series
    np.testing.assert_allclose(series["transfer_mw"] + series["dispersion_mw"], series["total_mw"], atol=1e-12)
    np.testing.assert_allclose(series["scatter_mw"] + series["curve_difference_mw"], series["transfer_mw"], atol=1e-12)


def test_the_conversions_are_the_papers(errors):
    def spline(speed, power):
        means = pd.DataFrame({"speed": speed, "power": power}).groupby((2 * speed).round()).mean()
        return CubicSpline(means["speed"], means["power"])

    speed, power = (FRAME.pivot(index="time", columns="turbine", values=name) for name in ("wind_speed_m_s", "p_mw"))
    whole = spline(speed.mean(axis=1), power.sum(axis=1))
    expected = {
        "turbine_curves_mw": sum(spline(speed[name], power[name])(speed[name]) for name in speed),
        "farm_curve_each_speed_mw": whole(speed).sum(axis=1) / 3,
        "farm_curve_mean_speed_mw": whole(speed.mean(axis=1)),
        "speed_spread_m_s": np.std(speed.to_numpy(), axis=1),
    }
    ramp = ((speed > 4.5) & (speed < 11.5)).all(axis=1).to_numpy()
    for name, values in expected.items():
        np.testing.assert_allclose(errors.series[name][ramp], values[ramp], atol=1e-4)
    rmse = 100 * np.sqrt(np.mean(errors.series["total_mw"] ** 2)) / (3 * RATED_MW)
    assert errors.accuracy.loc["farm_curve_mean_speed", "rmse_percent"] == pytest.approx(rmse)


def test_dispersion_follows_the_curvature(errors):
    bins = errors.by_speed
    assert (bins.loc[3:5, "dispersion_positive_percent"] > 90).all()
    assert (bins.loc[11:12.5, "dispersion_positive_percent"] < 10).all()
    assert (bins.loc[3:5, "transfer_mean_percent"] < 0).all()


def test_relations_and_bins(errors):
    series, bins = errors.series, errors.by_speed
    shrunk = series["total_mw"].abs() < series["transfer_mw"].abs() + series["dispersion_mw"].abs() - 1e-9
    assert (series["relation"][shrunk] == "cancel").all()
    assert shrunk.mean() == pytest.approx(errors.shares["cancel"] / 100, abs=0.01)
    np.testing.assert_allclose(bins[["cancel_percent", "reinforce_percent", "neutral_percent"]].sum(axis=1), 100)
    one = 100 * series["transfer_mw"][series["wind_speed_m_s"].between(7, 7.5, inclusive="left")] / (3 * RATED_MW)
    found = bins.loc[7.0, ["rows", "transfer_std_percent", "transfer_rms_percent", "transfer_median_percent"]]
    assert found.tolist() == pytest.approx([len(one), np.std(one), np.sqrt(np.mean(one**2)), np.median(one)])


def test_equal_speeds_leave_no_dispersion():
    errors = decompose_errors(farm(spreads=(0, 0, 0)))
    assert errors.shares["neutral"] == 100


def test_turbines_are_added_in_grey_relational_order():
    sizes = decompose_errors(farm(spreads=(0.6, 0.1, 1.5, 1.0), gains=[1] * 4), rated_mw=RATED_MW).by_size
    assert sizes["last_added"].tolist() == ["B", "A", "D", "C"]
    assert sizes["rated_mw"].tolist() == [2, 4, 6, 8]
    # Independent scatter averages out with the root of the number of turbines.
    rmse = sizes["turbine_curves_rmse_percent"]
    assert rmse[4] / rmse[1] == pytest.approx(0.5, rel=0.15)


def test_a_slow_rotor_gives_less_in_rising_wind():
    frame = farm(3000, spreads=(0.1, 0.1), gains=(1, 1))
    frame["p_mw"] = RATED_MW * lfilter([0.7], [1, -0.3], s_curve(frame["wind_speed_m_s"]))
    trend = decompose_errors(frame).by_trend.loc[6:9]
    assert (trend[["farm_rising_percent", "turbine_rising_percent"]] < -1).all(axis=None)
    assert (trend[["farm_falling_percent", "turbine_falling_percent"]] > 1).all(axis=None)


def test_held_out_times_are_not_learnt_from():
    frame = farm(noise=0)
    late = frame["time"] >= frame["time"].unique()[1200]
    series = decompose_errors(frame.assign(p_mw=frame["p_mw"] * np.where(late, 0.5, 1)), held_out=0.2).series
    assert len(series) == 300
    np.testing.assert_allclose(series["turbine_curves_mw"], 2 * series["measured_mw"], atol=0.02)


@pytest.mark.parametrize(
    ("frame", "message"),
    [
        (turbine(), "two turbines or more"),
        (farm(30), "Turbine 'A': Too few points"),
        (FRAME.assign(p_mw=FRAME["p_mw"].where(FRAME["turbine"] != "B")), "'B' has the fewest rows"),
    ],
)
def test_bad_input(frame, message):
    with pytest.raises(InputError, match=message):
        decompose_errors(frame)
