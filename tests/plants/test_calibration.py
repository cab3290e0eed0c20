import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

from affineflow.arithmetic import label_of
from affineflow.errors import InputError
from affineflow.plants import backtest, fit_power_forecast, fit_wind_farm, power_from_quantiles
from affineflow.plants.envelopes import kde_envelope
from tests.plants.farms import held, simulated, turbine_mw

TRUTH = {"bias": 0.5, "veer": 0.15}


@pytest.fixture(scope="module")
def farm():
    return fit_wind_farm(simulated(20_000, **TRUTH), name="a", coverage=0.9, curve="spline")


def test_the_band_is_the_true_quantiles_for_each_direction(farm):
    for forecast, direction in ((6, 0), (6, 180), (9, 90), (11, 180)):
        speed = forecast * (1 + 0.15 * np.cos(np.radians(direction))) + 0.5
        form = farm.power(forecast, direction_degree=direction)
        expected = turbine_mw(speed + norm.ppf([0.05, 0.5, 0.95]))
        np.testing.assert_allclose([form.interval[0], form.center, form.interval[1]], expected, atol=0.09)
        assert farm.speed(forecast, direction_degree=direction).center == pytest.approx(speed, abs=0.2)


def test_a_sharp_forecast_gets_a_sharp_band():
    farm = fit_wind_farm(simulated(20_000, error=0.4), name="a", coverage=0.95)
    truth = np.ptp(turbine_mw(8 + np.array([-1.96, 1.96]) * np.hypot(0.4, 0.15)))
    assert np.ptp(farm.power(8).interval) == pytest.approx(truth, rel=0.15)


def test_it_holds_on_new_data_with_and_without_a_direction(farm):
    later = simulated(20_000, seed=1, **TRUTH)
    bands = [farm.band(frame) for frame in (later, later.drop(columns="forecast_direction_degree"))]
    assert all(0.89 < held(band, later.p_mw) < 0.95 for band in bands)
    with_direction, without = ((band.p_mw_max - band.p_mw_min).mean() for band in bands)
    assert with_direction < 0.9 * without


def test_the_forms_are_the_band_on_the_four_symbols_and_scale(farm):
    frame = pd.DataFrame(
        {"forecast_speed_m_s": np.arange(0, 45, 0.5), "forecast_direction_degree": [10, np.nan, -90] * 30}
    )
    forms = [farm.power(v, direction_degree=d) for v, d in frame.to_numpy()]
    np.testing.assert_allclose(farm.band(frame), [(form.center, *form.interval) for form in forms], atol=1e-12)
    np.testing.assert_allclose(farm.scaled(3 * farm.rated_mw).band(frame), 3 * farm.band(frame))
    sizes = {label_of(name): size for name, size in farm.power(8).coefficients.items()}
    assert list(sizes) == ["a.forecast", "a.terrain", "a.wake", "a.residual"]
    assert sizes["a.forecast"] > 5 * sizes["a.residual"] > 0


def test_scatter_that_the_speed_does_not_explain_is_residual():
    frame = simulated(4000, error=0.01)
    frame["p_mw"] *= np.random.default_rng(0).uniform(0.4, 1, len(frame))
    forecast, _, _, residual = fit_wind_farm(frame, name="a", coverage=0.9).power(11).coefficients.values()
    assert residual > 2 * forecast


def test_a_calm_history_still_allows_for_the_rating_and_for_cut_out():
    frame = simulated(4000)
    farm = fit_wind_farm(frame[frame.forecast_speed_m_s < 9], name="a", coverage=0.95, rated_mw=2)
    assert farm.power(16).interval[1] == 2
    assert farm.power(24).interval == farm.power(26).interval == (0, 2)
    assert farm.power(45).interval == (0, 0)


def test_errors_that_grow_with_time_widen_the_band_but_not_when_shuffled():
    rng = np.random.default_rng(0)
    growing = simulated(8000, shock=rng.normal(size=8000) * np.linspace(0.3, 1.5, 8000))
    shuffled = growing.assign(time=rng.permutation(growing.time))
    wide, narrow = (np.ptp(fit_wind_farm(f, name="a", coverage=0.9).power(8).interval) for f in (growing, shuffled))
    assert wide > 1.1 * narrow


def test_delivered_power_includes_stops_and_available_power_does_not():
    frame = simulated(6000)
    frame.loc[frame.index % 100 < 10, "p_mw"] = -0.001
    delivered, available = (fit_wind_farm(frame, name="a", coverage=0.95, covers=c) for c in ("delivered", "available"))
    assert delivered.power(10).interval[0] == 0
    assert available.power(10).interval[0] == pytest.approx(turbine_mw(10 - 1.96), abs=0.15)


def test_a_backtest_scores_only_later_times_by_the_interval_score():
    frame = simulated(4000, leads=[0, 0.2])
    result = backtest(frame, coverage=0.9, start="2024-05-01")
    later = (
        frame[frame.time >= "2024-05-01"]
        .groupby("time")
        .agg({"p_mw": "sum", **dict.fromkeys(frame.columns[3:5], "first")})
    )
    band = fit_wind_farm(frame[frame.time < "2024-05-01"], name="a", coverage=0.9).band(later)
    miss = np.abs(later.p_mw - later.p_mw.clip(band.p_mw_min, band.p_mw_max))
    width = (band.p_mw_max - band.p_mw_min).mean()
    expected = [len(later), (miss < 1e-9).mean(), width, width + 20 * miss.mean()]
    np.testing.assert_allclose(result.overall.loc["calibrated"], expected)
    assert result.overall.index.tolist() == ["calibrated", "paper", "kde 90", "kde 99"]
    assert result.by_forecast.loc["paper"].times.sum() == result.by_month.loc["paper"].times.sum() == len(later)


def test_a_monthly_backtest_learns_from_the_month_before_and_not_from_its_own():
    frame = simulated(3600)
    frame.loc[frame.time >= "2024-04-01", "forecast_speed_m_s"] *= 0.5
    coverage = backtest(frame, monthly=True).by_month.loc["calibrated"].coverage
    assert coverage["2024-03"] > 0.9 and coverage["2024-04"] < 0.5 and coverage["2024-05"] > 0.85


def test_a_kernel_density_envelope_finds_normal_quantiles():
    rng = np.random.default_rng(0)
    low, _, high = kde_envelope(rng.uniform(5, 5.5, 30_000), rng.normal(3, 1, 30_000), 0.9)(5.2)
    assert (low, high) == pytest.approx(norm.ppf([0.05, 0.95], 3), abs=0.04)


def test_a_forecast_in_mw_is_calibrated_on_its_history():
    earlier, later = (simulated(seed=seed, bias=0.7) for seed in (0, 1))
    for frame in (earlier, later):
        frame["forecast_p_mw"] = turbine_mw(frame.forecast_speed_m_s)
    history = earlier[["time", "p_mw", "forecast_p_mw"]]
    plant = fit_power_forecast(history, name="a", coverage=0.9)
    assert 0.88 < held(plant.band(later), later.p_mw) < 0.95
    assert plant.output_mw(1.0) == pytest.approx(turbine_mw(8.5 + 0.7), abs=0.08)
    assert plant.power(later.forecast_p_mw[0]).interval == tuple(plant.band(later).iloc[0, 1:])
    assert backtest(history, kind="power").overall.coverage["calibrated"] > 0.92
    with pytest.raises(InputError, match="is it in MW"):
        fit_power_forecast(history.assign(forecast_p_mw=1000 * history.forecast_p_mw), name="a")


def test_quantiles_become_a_form():
    quantiles = {0.95: 10.0, 0.05: 2.0, 0.5: 8.0, 0.25: 6.0}
    form = power_from_quantiles(quantiles, name="a")
    assert (form.center, form.interval, list(form.coefficients)) == (8, (2, 10), ["a.forecast"])
    assert power_from_quantiles(quantiles, name="a", coverage=0.5).interval == pytest.approx((6, 8 + 2 * 25 / 45))
    with pytest.raises(InputError, match=r"must reach from 0\.005"):
        power_from_quantiles(quantiles, name="a", coverage=0.99)
    with pytest.raises(InputError, match="cross"):
        power_from_quantiles({0.1: 3, 0.9: 2}, name="a")
