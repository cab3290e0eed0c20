"""The joint distribution of the plants on a net, against simulated weather whose dependence is known."""

import json
from pathlib import Path

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
import pytest
from scipy.special import ndtri
from scipy.stats import qmc

import affineflow as af
from affineflow.errors import InputError, ScopeWarning
from affineflow.grid.plants.outputs import joint_outputs
from affineflow.grid.plants.placement import OPERATION_COLUMN, PLANT_COLUMN, placements
from affineflow.plants import fit_fleet, fit_power_forecast
from affineflow.studies.files import read_study
from tests.plants.farms import turbine_mw

pytest.importorskip("pvlib")

SAMPLES = Path(__file__).parents[1] / "plants" / "samples"
NOON = pd.Timestamp("2025-03-21 12:00", tz="UTC")
CORRELATIONS = np.array([[1, 0.7, -0.5], [0.7, 1, -0.3], [-0.5, -0.3, 1]])


@pytest.fixture(scope="module")
def frames():
    """A third of what blows at "wind" is forecast for "mw", and the heat dims "sun"."""
    rng, time = np.random.default_rng(0), pd.date_range("2024-01-01", periods=8000, freq="h", tz="UTC")
    errors = rng.multivariate_normal(np.zeros(3), CORRELATIONS, len(time)).T
    own, other = 8.5 + rng.normal(0, 2, (2, len(time)))
    light, heat = np.maximum(-900 * np.cos(2 * np.pi * time.hour.to_numpy() / 24), 0).round(6), rng.normal(20, 5, 8000)
    columns = {
        "wind": {"forecast_speed_m_s": np.abs(own), "p_mw": turbine_mw(own + (other - 8.5) / 3 + errors[0])},
        "mw": {"forecast_p_mw": turbine_mw(other), "p_mw": turbine_mw(other + errors[1])},
        "sun": {
            "forecast_irradiance_w_m2": light,
            "forecast_temperature_c": heat,
            "p_mw": light / 900 * (1.3 + 0.1 * errors[2] - 0.02 * (heat - 20)),
        },
    }
    return {name: pd.DataFrame({"time": time, **own}) for name, own in columns.items()}


@pytest.fixture(scope="module")
def alone(frames):
    return [
        af.fit_wind_farm(frames["wind"], name="wind", coverage=0.95, rated_mw=2),
        fit_power_forecast(frames["mw"], name="mw", rated_mw=2),
        af.fit_pv_plant(frames["sun"], name="sun", latitude=0, longitude=0, rated_mw=2),
    ]


@pytest.fixture(scope="module")
def fleet(alone, frames):
    return fit_fleet(alone, frames)


@pytest.fixture(scope="module")
def empty():
    return pn.case9()


def net_with(empty, *plants):
    net = pp.pandapowerNet({**empty, "sgen": empty.sgen.copy()})
    forecasts = {"forecast_speed_m_s": 8.5, "forecast_p_mw": 1.0, "forecast_irradiance_w_m2": 900}
    for plant in plants:
        af.create_plant(net, 4, plant, forecasts[plant.FORECAST], at=NOON)
    return net


def drawn(net):
    parts = []
    for seed, joint in enumerate(joint_outputs(placements(net).values())):
        uniform = qmc.Sobol(joint.dimensions, seed=seed).random(8192)
        parts.append(pd.DataFrame(joint.outputs_mw(uniform), columns=joint.names))
    return pd.concat(parts, axis=1)


def score_correlations(outputs):
    return np.corrcoef(ndtri(outputs.rank() / (len(outputs) + 1)).T)


def test_a_mixed_fleet_has_the_true_dependence_and_keeps_its_bands(empty, alone, fleet):
    outputs = drawn(net_with(empty, *fleet.values()))
    np.testing.assert_allclose(score_correlations(outputs), CORRELATIONS, atol=0.05)
    truth = turbine_mw(8.5 + ndtri([0.05, 0.5, 0.95]))
    np.testing.assert_allclose(outputs.wind.quantile([0.05, 0.5, 0.95]), truth, atol=0.06)
    assert [plant.power(1.5, at=NOON) for plant in alone] == [x.power(1.5, at=NOON) for x in fleet.values()]


def test_the_draws_have_the_fleets_quantiles(empty, fleet):
    net, levels = net_with(empty, *fleet.values()), [0.01, 0.3, 0.9]
    rows = {name: pd.DataFrame({"time": [NOON], x.plant.FORECAST: x.forecast}) for name, x in placements(net).items()}
    expected = pd.concat(fleet.quantiles(rows, levels).values())
    np.testing.assert_allclose(drawn(net).quantile(levels).T, expected, atol=0.02)


def test_a_neighbours_forecast_moves_a_plant_and_its_absence_widens_it(empty, fleet):
    net = net_with(empty, fleet["wind"], fleet["mw"])
    af.set_forecast(net, forecast_p_mw=float(turbine_mw(11.0)))
    assert drawn(net).wind.median() == pytest.approx(turbine_mw(8.5 + 2.5 / 3), abs=0.06)
    truth = turbine_mw(8.5 + np.hypot(1, 2 / 3) * ndtri([0.05, 0.95]))
    np.testing.assert_allclose(drawn(net_with(empty, fleet["wind"])).wind.quantile([0.05, 0.95]), truth, atol=0.06)


def test_saved_renamed_and_scaled_plants_keep_their_dependence(empty, fleet, tmp_path):
    fleet["sun"].save(tmp_path / "sun.json")
    sun = af.load_plant(tmp_path / "sun.json").renamed("roof").scaled(20)
    net = net_with(empty, sun, fleet["wind"].renamed("hill"), fleet["wind"])
    outputs = drawn(pp.from_json_string(pp.to_json(net)))
    correlations = score_correlations(outputs)
    assert correlations[0, 1:] == pytest.approx([-0.5, -0.5], abs=0.05) and 0.5 < correlations[1, 2] < 0.9
    assert outputs.roof.mean() == pytest.approx(13, rel=0.02)


def test_plants_that_were_not_fitted_together_are_apart_and_old_ones_are_left_out(empty, alone, fleet):
    old = af.load_plant(SAMPLES / "fitted-v1.json")
    net = net_with(empty, fleet["wind"], alone[1], fleet["sun"], old, af.fujian_farm())
    together, single = joint_outputs(placements(net).values())
    assert (together.names, single.names, single.dimensions) == (("wind", "sun"), ("mw",), 1)
    assert np.all(np.diff(single.outputs_mw(np.linspace(0.001, 0.999, 99)[:, None]), axis=0) > 0)
    assert together.cause_shares["wind"] == {"forecast": 1, "residual": 0}


def test_at_night_a_station_gives_nothing_and_the_others_still_vary(empty, fleet):
    net = net_with(empty, *fleet.values())
    af.set_forecast(net, forecast_irradiance_w_m2=0, at=NOON + pd.Timedelta("12h"))
    outputs = drawn(net)
    assert outputs.sun.max() == 0
    assert score_correlations(outputs[["wind", "mw"]])[0, 1] == pytest.approx(0.7, abs=0.05)


def test_further_forecasts_go_with_the_forecast(empty, fleet):
    net = net_with(empty, fleet["sun"], fleet["wind"])
    plain = net.sgen[OPERATION_COLUMN].tolist()
    af.set_forecast(net, further_forecasts={"forecast_temperature_c": 28})
    assert drawn(net).sun.agg(["mean", "std"]).tolist() == pytest.approx([1.3 - 0.16, 0.1], abs=0.025)
    assert [json.loads(text)["version"] for text in net.sgen[OPERATION_COLUMN]] == [2, 1]
    af.set_forecast(net, forecast_irradiance_w_m2=900)
    assert net.sgen[OPERATION_COLUMN].tolist() == plain
    for further, message in (
        ({"forecast_temperature": 1}, "Did you mean 'forecast_temperature_c'"),
        ({"forecast_temperature_c": {"wind": 1}}, "'wind' was not fitted with"),
        ({"forecast_temperature_c": "warm"}, "must be a finite number"),
    ):
        with pytest.raises(InputError, match=message):
            af.set_forecast(net, further_forecasts=further)


def test_version_2_of_an_operation_keeps_opening(empty):
    net = net_with(empty, af.load_plant(SAMPLES / "member-v3.json"))
    net.sgen[OPERATION_COLUMN] = (Path(__file__).parent / "stored" / "operation-v2.json").read_text()
    farm = placements(net, check_edits=False)["a"]
    assert (farm.forecast, farm.further) == (9, {"forecast_temperature_c": 20})
    assert json.loads(net.sgen.at[0, PLANT_COLUMN])["version"] == 3


def test_bad_fleets_are_named(alone, frames, fleet):
    wind, mw, _ = alone
    two = {name: frames[name] for name in ("wind", "mw")}
    for plants, histories, message in (
        ([wind, af.fujian_farm("mw")], two, "calibrated plant"),
        (alone, two, "no measurements of 'sun'"),
        ([wind.scaled(6), mw], two, "at its size"),
        ([wind, mw], {"wind": frames["wind"][:500], "mw": frames["mw"][500:1000]}, "needs 100 times"),
    ):
        with pytest.raises(InputError, match=message):
            fit_fleet(plants, histories)
    with pytest.raises(InputError, match="same times"):
        fleet.quantiles({"wind": frames["wind"][:5], "mw": frames["mw"][5:10].reset_index(drop=True)}, 0.5)


def test_the_power_flow_samples_a_fleet_beyond_its_bands_and_keeps_its_causes(empty, fleet):
    net = net_with(empty, *fleet.values())
    odds, levels = af.run_probabilistic_pf(net, samples=4096), [0.005, 0.5, 0.995]
    given = {
        name: pd.DataFrame({"time": [NOON], fleet[name].FORECAST: [forecast]})
        for name, forecast in af.wind_farms(net)["forecast"].items()
    }
    truth = np.vstack([fleet.quantiles(given, levels)[name] for name in fleet])
    np.testing.assert_allclose(odds.quantiles("sgen", "p_mw", levels), truth, atol=0.04)
    assert odds.points["sun"].min() < odds.proven.res_sgen["p_mw_min"][2]
    shares = odds.variance_shares("sgen", "p_mw", by="farm")
    np.testing.assert_allclose(shares[list(fleet)], np.eye(3), atol=1e-6)
    assert "forecast" in odds.variance_shares("ext_grid", "p_mw", by="cause")


def test_further_forecasts_reach_a_sweep_and_a_study_file(alone, tmp_path):
    alone[2].save(tmp_path / "sun.json")
    (tmp_path / "day.csv").write_text("time,forecast_temperature_c\n2025-03-21 12:00,10\n2025-03-22 12:00,30\n")
    study = 'version = 1\nnetwork.case = "case9"\nprobability.samples = 64\n'
    farm = '[[farms]]\nname = "sun"\nmodel = "sun.json"\nbus = 4\nforecast_irradiance_w_m2 = 900\n'
    (tmp_path / "day.toml").write_text(f'{study}sweep.series = "day.csv"\n{farm}')
    (tmp_path / "hot.toml").write_text(
        f"{study}{farm}time = 2025-03-22T12:00:00Z\nfurther_forecasts.forecast_temperature_c = 30"
    )
    day = read_study(tmp_path / "day.toml").run(workers=1)
    results = day.run_probabilistic(0), day.run_probabilistic(1), read_study(tmp_path / "hot.toml").run("probability")
    assert [x.points["sun"].median() for x in results] == pytest.approx([1.5, 1.1, 1.1], abs=0.06)


def test_what_the_samples_cannot_know_is_warned_of(empty, alone, fleet):
    with pytest.warns(ScopeWarning, match="No distribution is stored with .* Refit"):
        af.run_probabilistic_pf(net_with(empty, af.load_plant(SAMPLES / "fitted-v1.json")), samples=8)
    with pytest.warns(ScopeWarning, match="weather group 'west' are drawn independently"):
        af.run_probabilistic_pf(net_with(empty, *(x.in_weather_group("west", 0.5) for x in alone)), samples=8)
    with pytest.warns(ScopeWarning, match="keeps the net's forecast for mw and sun"):
        af.sweep(net_with(empty, *fleet.values()), forecast_speed_m_s=[7], samples=8, workers=1)
