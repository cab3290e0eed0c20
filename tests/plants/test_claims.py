"""A band holds what is said of it, counted on output as it was measured."""

import dataclasses

import numpy as np
import pandas as pd
import pytest

from affineflow.errors import InputError
from affineflow.plants import describe_coverage, fit_power_forecast, fit_pv_plant, fit_wind_farm, fit_wind_farms
from affineflow.plants.records import OverloadWarning
from tests.plants.farms import held, simulated, turbine_mw


def in_mw(frame):
    return frame[["time", "p_mw"]].assign(forecast_p_mw=turbine_mw(frame.forecast_speed_m_s))


def sunny(seed):
    """2 MW on the equator, by day."""
    rng, time = np.random.default_rng(seed), pd.date_range("2024-01-01", periods=4000, freq="h", tz="UTC")
    forecast = -1000 * np.cos(2 * np.pi * time.hour.to_numpy() / 24)
    p_mw = forecast / 500 * rng.uniform(0.7, 1, len(time))
    return pd.DataFrame({"time": time, "forecast_irradiance_w_m2": forecast, "p_mw": p_mw})[forecast > 1]


def fit_sunny(frame, **options):
    pytest.importorskip("pvlib")
    return fit_pv_plant(frame, latitude=0, longitude=0, **options)


def fit_one_of_a_fleet(frame, name, **options):
    return fit_wind_farms({name: frame, "other": simulated(4000, seed=9)}, **options)[name]


KINDS = {
    "wind": (lambda seed: simulated(4000, seed=seed), fit_wind_farm),
    "fleet": (lambda seed: simulated(4000, seed=seed), fit_one_of_a_fleet),
    "power": (lambda seed: in_mw(simulated(4000, seed=seed)), fit_power_forecast),
    "pv": (sunny, fit_sunny),
}


@pytest.mark.parametrize("kind", KINDS)
def test_output_above_the_rating_is_held_and_told_or_refused(kind):
    history, fit = KINDS[kind]
    with pytest.warns(OverloadWarning, match="rating is 1.65 MW"):
        plant = fit(history(0), name="a", coverage=0.95, rated_mw=1.65)
    later = history(1)
    assert (later.p_mw > 1.65).mean() > 0.08
    assert held(plant.band(later), later.p_mw) > 0.93
    assert plant.rated_mw == 1.65 and plant.scaled(16.5).peak_mw == pytest.approx(20, rel=0.01)
    assert "which its history passed" in repr(plant)
    with pytest.raises(InputError, match=r"rated_mw is 1\.5"):
        fit(history(0), name="a", coverage=0.95, rated_mw=1.5)


def test_a_draw_that_no_band_reaches_counts_as_a_miss():
    frame = in_mw(simulated(4000))
    behind_a_load = frame.assign(p_mw=frame.p_mw - np.random.default_rng(0).uniform(0, 0.5, len(frame)))
    plant = fit_power_forecast(behind_a_load, name="a")
    truth = held(plant.band(behind_a_load), behind_a_load.p_mw.mask(behind_a_load.p_mw.between(-0.06, 0), 0))
    assert plant.calibration.held == pytest.approx(truth, abs=0.04) and truth < 0.8
    assert describe_coverage(plant).startswith("Held only")


def test_light_that_the_forecast_denies_counts_as_a_miss():
    frame = sunny(0)
    frame.loc[frame.time.dt.hour == 7, "forecast_irradiance_w_m2"] = 0.0
    plant = fit_sunny(frame, name="a")
    assert plant.calibration.held == pytest.approx(held(plant.band(frame.drop(columns="time")), frame.p_mw), abs=0.01)


@pytest.fixture(scope="module")
def fleet():
    return fit_wind_farms({"a": simulated(1500), "b": simulated(1500, seed=1)})


def having(farm, **fields):
    return dataclasses.replace(farm, calibration=dataclasses.replace(farm.calibration, **fields))


def test_every_statement_gives_a_shortfall(fleet):
    short = dataclasses.replace(fleet, farms={name: having(farm, held=0.9181) for name, farm in fleet.items()})
    for text in (repr(short), repr(short["a"]), describe_coverage(short), describe_coverage(short["a"])):
        assert "91.8 %" in text and "to hold" not in text
    assert "94.99 %" in repr(having(fleet["a"], held=0.9499))
    separate = [having(fleet["a"], held=0.918, jointly_with=()), having(fleet["b"], held=0.99, jointly_with=())]
    assert "a held only 91.8 %, so as little as 86.8 %" in describe_coverage(separate)


def test_a_statement_names_what_was_not_counted(fleet):
    grouped = [farm.in_weather_group("coast", 0.9) for farm in fleet.values()]
    assert "shared weather was not calibrated jointly" in describe_coverage(grouped)
    available = fit_power_forecast(in_mw(simulated(1000)), name="a", covers="available")
    assert "Stops and curtailment of a are not covered" in describe_coverage(available)


@pytest.mark.parametrize("curve", ["polynomial", "spline"])
@pytest.mark.parametrize("leads", [None, [0.0, 0.3]])
def test_the_default_band_holds_normal_running_above_rated_speed(curve, leads):
    frame = simulated(5000, leads=leads)
    frame["p_mw"] *= np.random.default_rng(0).uniform(0.94, 1, len(frame))
    farm = fit_wind_farm(frame, name="a", curve=curve)
    turbines = len(leads or [0])
    plateau = pd.Series(2 * np.random.default_rng(1).uniform(0.94, 1, (500, turbines)).sum(axis=1))
    band = farm.band(pd.DataFrame({"forecast_speed_m_s": np.linspace(16, 23, 500)}))
    assert held(band, plateau) > 0.85
    assert (band.p_mw_max - band.p_mw_min).mean() < 0.1 * farm.rated_mw
    speeds = np.linspace(0, 28, 57)
    forms = [(form.center, *form.interval) for form in map(farm.power, speeds)]
    np.testing.assert_allclose(farm.band(pd.DataFrame({"forecast_speed_m_s": speeds})), forms, atol=1e-9)
    assert forms[-1] == (0, 0, 0)
