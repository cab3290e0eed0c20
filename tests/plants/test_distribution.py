"""A plant's quantiles against those of simulated weather, which are known."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import ndtr, ndtri

from affineflow.errors import InputError
from affineflow.plants import backtest, fit_power_forecast, fit_wind_farm, fujian_farm
from tests.plants.farms import held, simulated, turbine_mw

LEVELS = np.array([0.001, 0.01, 0.1, 0.5, 0.9, 0.99, 0.999])


def history(times, seed):
    """No measured speed. The true one is the forecast, plus 0.6 m/s each for the hour, a column and chance."""
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(
        {
            "time": pd.date_range("2020-01-01", periods=times, freq="h", tz="UTC"),
            "forecast_speed_m_s": 9 * rng.weibull(2.5, times),
            "forecast_shear": rng.normal(size=times),
        }
    )
    known = 0.6 * frame.forecast_shear + 0.6 * np.sqrt(2) * np.cos(2 * np.pi * frame.time.dt.hour / 24)
    frame["center"] = frame.forecast_speed_m_s + known
    return frame.assign(p_mw=turbine_mw(frame.center + 0.6 * rng.normal(size=times)))


@pytest.fixture(scope="module")
def farm():
    return fit_wind_farm(history(20_000, 0), name="a", coverage=0.9, rated_mw=2)


@pytest.fixture(scope="module")
def later():
    return history(40_000, 1)


def test_forecast_and_output_alone_give_the_curve_the_error_and_the_band(farm, later):
    speeds = np.arange(4.0, 14.0)
    np.testing.assert_allclose(farm.curve(speeds), turbine_mw(speeds), atol=0.08)
    assert farm.forecast_error_m_s == pytest.approx(0.6 * np.sqrt(3), rel=0.1)
    assert farm.unidentified == ("terrain", "wake") and farm.fit.turbines.mean_speed_m_s.isna().all()
    assert held(farm.band(later), later.p_mw) == pytest.approx(0.9, abs=0.015)


def test_the_quantiles_are_the_true_ones_given_all_that_is_known(farm, later):
    rows = later[later.forecast_speed_m_s.between(6, 11)][:2000]
    truth = turbine_mw(np.add.outer(rows.center.to_numpy(), 0.6 * ndtri(LEVELS[1:-1])))
    assert np.abs(farm.quantiles(rows, LEVELS[1:-1]) - truth).mean().max() < 0.05
    assert farm.further_forecasts == ("forecast_shear",)


@pytest.mark.parametrize("unknown", [[], ["time"], ["forecast_shear"], ["time", "forecast_shear"]])
def test_each_level_holds_whatever_is_left_out(farm, later, unknown):
    quantiles = farm.quantiles(later.drop(columns=unknown), LEVELS)
    on_ramp = later.forecast_speed_m_s.between(7, 10)
    below = quantiles[on_ramp].gt(later.p_mw[on_ramp], axis=0).mean().to_numpy()
    np.testing.assert_allclose(ndtri(below[1:-1]), ndtri(LEVELS[1:-1]), atol=0.2)
    assert max(below[0], 1 - below[-1]) < 0.002
    speed_error = 0.6 * np.sqrt(1 + len(unknown))
    width = (quantiles[0.9] - quantiles[0.1])[later.forecast_speed_m_s.between(8, 9)].mean()
    assert width == pytest.approx(np.ptp(turbine_mw(8.5 + speed_error * ndtri([0.1, 0.9]))), rel=0.15)


def test_zero_and_the_rating_have_their_probabilities(farm):
    levels = np.arange(0.005, 1, 0.01)
    quantiles = farm.quantiles(pd.DataFrame({"forecast_speed_m_s": [2.5, 3.5, 13.5, 14.5]}), levels).to_numpy()
    truth = ndtr(np.array([0.5, -0.5]) / (0.6 * np.sqrt(3)))
    np.testing.assert_allclose((quantiles[:2] == 0).mean(axis=1), truth, atol=0.07)
    np.testing.assert_allclose((quantiles[2:] == 2).mean(axis=1), truth[::-1], atol=0.07)
    assert quantiles.min() == 0 and quantiles.max() == 2 and np.all(np.diff(quantiles) >= 0)


def test_rare_stops_are_in_the_far_tail():
    frame = history(10_000, 0)
    frame.loc[::200, "p_mw"] = 0.0
    farm = fit_wind_farm(frame.drop(columns="forecast_shear"), name="a", coverage=0.9)
    stopped, running = farm.quantiles(pd.DataFrame({"forecast_speed_m_s": [10.0]}), [0.001, 0.02]).iloc[0]
    assert stopped < 0.1 and running > 0.6


def test_a_storm_that_the_history_lacks_may_stop_the_farm(farm):
    quantiles = farm.quantiles(pd.DataFrame({"forecast_speed_m_s": [18, 25, 40]}), [0.1, 0.3, 0.7, 0.999])
    np.testing.assert_allclose(quantiles, [[2, 2, 2, 2], [0, 0, 2, 2], [0, 0, 0, 0]], atol=0.02)


def test_a_plant_in_mw_scales_with_its_forecast_and_skips_gaps():
    frame = history(3000, 0)
    frame["forecast_p_mw"] = turbine_mw(frame.pop("forecast_speed_m_s"))
    plant = fit_power_forecast(frame, name="a")
    rows = frame[:3].assign(forecast_p_mw=[0.5, np.nan, 1.5])
    quantiles = plant.quantiles(rows, LEVELS)
    assert quantiles.isna().all(axis=1).tolist() == [False, True, False]
    tripled = plant.scaled(3 * plant.rated_mw).quantiles(rows.assign(forecast_p_mw=3 * rows.forecast_p_mw), LEVELS)
    np.testing.assert_allclose(tripled, 3 * quantiles)


def test_a_backtests_pinball_loss_and_shares_are_those_of_the_later_times():
    metrics = pytest.importorskip("sklearn.metrics")
    frame = simulated(3000)
    scores, later = backtest(frame, start="2024-04-01"), frame[frame.time >= "2024-04-01"]
    farm = fit_wind_farm(frame[frame.time < "2024-04-01"], name="a", coverage=0.95)
    quantiles = farm.quantiles(later, np.arange(1, 20) / 20)
    losses = [metrics.mean_pinball_loss(later.p_mw, column, alpha=level) for level, column in quantiles.items()]
    assert scores.pinball_mw == pytest.approx(np.mean(losses))
    shares = [(later.p_mw < quantiles[0.3]).mean(), (later.p_mw <= quantiles[0.3]).mean()]
    assert scores.by_level.loc[0.3, ["below", "at_most"]].tolist() == pytest.approx(shares)


def test_bad_requests_are_named(farm, later):
    with pytest.raises(InputError, match=r"such as 0\.95"):
        farm.quantiles(later[:1], [5, 95])
    with pytest.raises(InputError, match="not calibrated"):
        fujian_farm().quantiles(later[:1], 0.5)
