import sys

import numpy as np
import pandas as pd
import pytest

from affineflow.arithmetic import label_of
from affineflow.errors import InputError, MissingExtraError
from affineflow.measurements import read_measurements
from affineflow.plants import backtest, fit_pv_plant
from affineflow.plants.sun import clear_sky
from tests.plants.farms import held

pvlib = pytest.importorskip("pvlib")

SITE = {"latitude": -33.9, "longitude": 151.2, "tilt_degree": 35, "azimuth_degree": 40}


def station(year):
    """10 MW of panels that face north-east near Sydney, under pvlib's exact sun."""
    rng, time = np.random.default_rng(year), pd.date_range(str(year), periods=8760, freq="h", tz="UTC")
    sun = pvlib.solarposition.get_solarposition(time, SITE["latitude"], SITE["longitude"])
    clear = pvlib.clearsky.haurwitz(sun.zenith).ghi
    parts = pvlib.irradiance.erbs(clear, sun.zenith, time)
    panels = pvlib.irradiance.get_total_irradiance(35, 40, sun.zenith, sun.azimuth, parts.dni, clear, parts.dhi)
    expected, warmth = rng.uniform(0.3, 1, 8760), rng.normal(20, 6, 8760)
    light = (expected + rng.normal(0, 0.08, 8760)).clip(0.05) * panels.poa_global
    columns = {"forecast_irradiance_w_m2": expected * clear, "irradiance_w_m2": light, "temperature_c": warmth}
    return pd.DataFrame({**columns, "p_mw": light / 125 * (1 - 0.004 * (warmth - 25))}).reset_index(names="time")


@pytest.fixture(scope="module")
def frame():
    return station(2022)


@pytest.fixture(scope="module")
def plant(frame):
    return fit_pv_plant(frame, name="roof", coverage=0.9, rated_mw=10, **SITE)


def test_the_quick_sun_agrees_with_the_exact_one(frame):
    sky = clear_sky(frame.time.to_numpy("datetime64[ns]"), **SITE)
    exact = pvlib.solarposition.get_solarposition(pd.DatetimeIndex(frame.time), SITE["latitude"], SITE["longitude"])
    np.testing.assert_allclose(sky.horizontal_w_m2, pvlib.clearsky.haurwitz(exact.zenith).ghi, atol=12)


def test_the_band_holds_in_another_year_and_the_sun_narrows_it(plant):
    later = station(2023)
    day = later[later.p_mw > 0]
    timed, bare = plant.band(day), plant.band(day.drop(columns="time"))
    assert 0.88 < held(timed, day.p_mw) < 0.95 and 0.88 < held(bare, day.p_mw) < 0.95
    assert (timed.p_mw_max - timed.p_mw_min).mean() < 0.7 * (bare.p_mw_max - bare.p_mw_min).mean()
    assert plant.tilted_share > 0.9


def test_the_forms_are_the_band_with_named_causes(plant, frame):
    rows = frame[:48].assign(time=frame.time[:48].mask(frame.index[:48] == 2))
    forms = [plant.power(row.forecast_irradiance_w_m2, at=row.time) for row in rows.itertuples()]
    np.testing.assert_allclose(plant.band(rows), [(form.center, *form.interval) for form in forms], atol=1e-9)
    sizes = {label_of(name): x for name, x in plant.power(700, at="2024-03-01T12:00+11:00").coefficients.items()}
    assert sizes["roof.forecast"] > sizes["roof.temperature"] > sizes["roof.residual"] > 0


def test_nothing_at_night(plant):
    assert plant.power(30, at="2024-03-01T00:00+11:00").interval == plant.power(0).interval == (0, 0)
    assert plant.power(0, at="2024-03-01T12:00+11:00").interval[1] > 0


def test_causes_without_measurements_are_not_identified(frame):
    bare = fit_pv_plant(frame[["time", "p_mw", "forecast_irradiance_w_m2"]], name="a", **SITE)
    assert bare.unidentified == ("temperature", "residual")


def test_local_time_without_its_zone_is_refused(frame):
    with pytest.raises(InputError, match="comes at night"):
        fit_pv_plant(frame.assign(time=frame.time.dt.tz_convert("Etc/GMT-10").dt.tz_localize(None)), name="a", **SITE)


def test_without_pvlib_the_extra_is_named(plant, monkeypatch):
    monkeypatch.setitem(sys.modules, "pvlib", None)
    with pytest.raises(MissingExtraError, match="'pv' extra"):
        plant.power(500, at="2024-03-01 02:00")


def test_pvod_keeps_its_coverage_and_beats_the_envelopes(shared_data):
    frame = read_measurements(shared_data / "pvod" / "station00.csv.gz", power_unit="MW")
    scores = backtest(frame, kind="pv", latitude=38.04778, longitude=114.95139, tilt_degree=33, rated_mw=6.6).overall
    assert scores.coverage["calibrated"] > 0.94 and scores.score_mw.idxmin() == "calibrated"


def test_a_history_of_dull_days_does_not_cap_the_band_of_a_bright_one():
    time = pd.date_range("2024-01-01", periods=1000, freq="h", tz="UTC")
    light = np.maximum(-400 * np.cos(2 * np.pi * time.hour.to_numpy() / 24), 0).round(6)
    p_mw = light / 200 * np.random.default_rng(0).uniform(0.8, 1, len(time))
    dull = pd.DataFrame({"time": time, "forecast_irradiance_w_m2": light, "p_mw": p_mw})
    plant = fit_pv_plant(dull, name="a", latitude=0, longitude=0, rated_mw=5)
    assert plant.power(800).interval[1] == pytest.approx(4, abs=0.1)
    assert plant.power(1200).interval[1] == 5


def test_the_quantiles_hold_in_another_year_and_are_zero_at_night(plant):
    later = station(2023)
    quantiles, day = plant.quantiles(later, [0.05, 0.5, 0.95]), later.p_mw > 0.1
    np.testing.assert_allclose(quantiles[day].gt(later.p_mw[day], axis=0).mean(), [0.05, 0.5, 0.95], atol=0.03)
    assert not quantiles[~plant.sky(later.time.to_numpy("datetime64[ns]")).day].any(axis=None)


def test_a_band_that_often_ends_at_zero_holds_its_aim_and_no_more():
    earlier, later = station(2022), station(2023)
    for frame in (earlier, later):
        frame["p_mw"] *= np.random.default_rng(len(frame) + frame.time[0].year).uniform(size=len(frame)) > 0.2
    plant = fit_pv_plant(earlier, name="a", coverage=0.9, rated_mw=10, **SITE)
    day = later[plant.sky(later.time.to_numpy("datetime64[ns]")).day]
    assert held(plant.band(day), day.p_mw) == pytest.approx(0.9, abs=0.02)
