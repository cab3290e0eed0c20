import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

from affineflow.cli import EXIT_BAD_INPUT, build_app
from affineflow.plants import ForecastPlant, PvPlant, load_plant
from tests.measurements.synthetic import curve_mw, farm_frame


def fit(*arguments):
    return CliRunner().invoke(build_app(), ["fit", *map(str, arguments)])


@pytest.fixture
def farm(tmp_path, monkeypatch):
    """German SCADA in local time, a forecast in UTC, and a layout."""
    monkeypatch.chdir(tmp_path)
    frame = farm_frame(days=90)
    scada = {
        "Zeit": frame["time"].dt.tz_localize(None) + pd.Timedelta("3h"),
        "Anlage": frame["turbine"],
        "Leistung": 1000 * frame["p_mw"],
        "Wind": frame["wind_speed_m_s"],
        "Windrichtung": frame["wind_direction_degree"],
    }
    pd.DataFrame(scada).to_csv("scada.csv", sep=";", decimal=",", index=False)
    frame[["time", "forecast_speed_m_s"]][::6].to_csv("nwp.csv", index=False)
    (tmp_path / "layout.csv").write_text("turbine,x,y,rated power,rotor diameter\nT0,0,0,2000,80\nT1,300,150,2000,80\n")
    return frame


def test_raw_files_give_a_model_that_holds_on_new_weather(farm, tmp_path):
    files = "scada.csv", "nwp.csv", "layout.csv"
    result = fit(*files, "--timezone", "scada.csv=+03:00", "-o", "north.json", "--report", "out", "--backtest")
    assert result.exit_code == 0, result.output
    assert "Cleaning 25,920 rows" in result.output
    assert "Clock" not in result.output

    model = load_plant("north.json")
    assert (model.name, model.rated_mw) == ("north", 4)
    assert model.forecast_error_m_s == pytest.approx(1, abs=0.15)
    assert model.wake_m_s > 0
    later = farm_frame(seed=1).groupby("time").agg({"p_mw": "sum", "forecast_speed_m_s": "first"})
    band = model.band(later)
    assert later["p_mw"].clip(0, 4).between(band["p_mw_min"], band["p_mw_max"]).mean() > 0.9
    assert pd.read_csv("out/cleaning.csv")["rows"].sum() == len(farm)
    assert {"cleaning.png", "bands.png", "backtest_by_month.csv", "backtest_by_level.csv", "reliability.png"} <= {
        path.name for path in (tmp_path / "out").iterdir()
    }


def test_a_clock_shift_is_reported_and_undone_on_request(farm):
    files = "scada.csv", "nwp.csv", "--power-unit", "kW"
    assert "180 min earlier" in fit(*files, "-o", "left.json").output
    assert "They are moved" in fit(*files, "--align-clock", "-o", "moved.json").output
    assert load_plant("moved.json").forecast_error_m_s < 1.15 < load_plant("left.json").forecast_error_m_s


def test_the_papers_band_needs_no_forecast(farm):
    result = fit("scada.csv", "--rated-mw", 2, "--paper", "--forecast-error-m-s", 1.2, "--report", "out")
    assert result.exit_code == 0, result.output
    model = load_plant("scada.json")
    assert (model.calibration, model.forecast_error_m_s) == (None, 1.2)
    assert "of the normal rows at the measured speed" in result.output


def test_the_papers_band_needs_no_times(farm):
    farm[::2][["wind_speed_m_s", "p_mw"]].to_csv("one.csv", index=False)
    assert "use --paper" in fit("one.csv").output
    result = fit("one.csv", "--paper", "--forecast-error-m-s", 1.2, "--curve", "spline")
    assert result.exit_code == 0, result.output
    assert load_plant("one.json").curve(8.0) == pytest.approx(curve_mw(8.0), abs=0.03)


def test_a_fleet_is_a_farm_per_file_with_a_joint_coverage(farm):
    for name, turbine in (("east", "T0"), ("west", "T1")):
        farm[farm["turbine"] == turbine][::4].to_csv(f"{name}.csv", index=False)
    result = fit("east.csv", "west.csv", "--fleet", "--coverage", 0.9, "--adaptive")
    assert result.exit_code == 0, result.output
    assert float(result.output.split("together")[-1]) > 0.8
    for name in ("east", "west"):
        model = load_plant(f"fleet/{name}.json")
        assert (model.calibration.jointly_with, model.weather_group) == (("east", "west"), "east+west")


def test_a_forecast_in_mw(farm):
    one = farm[::2]
    one[["time", "p_mw"]].assign(expected=curve_mw(one["forecast_speed_m_s"])).to_csv("one.csv", index=False)
    result = fit("one.csv", "-c", "forecast_p_mw=expected", "--power-unit", "MW")
    assert result.exit_code == 0, result.output
    assert isinstance(load_plant("one.json"), ForecastPlant)


def test_pv(farm):
    times = pd.date_range("2023-03-01", periods=60 * 48, freq="30min")
    sun = 900 * np.maximum(-np.cos(2 * np.pi * (times.hour + times.minute / 60) / 24), 0)
    measured = sun * np.random.default_rng(0).uniform(0.5, 1, len(times))
    pd.DataFrame({"time": times, "GHI forecast": sun, "GHI": measured, "Power (kW)": 5 * measured}).to_csv("pv.csv")
    assert "--latitude" in fit("pv.csv").output
    result = fit("pv.csv", "--latitude", 10, "--longitude", 0)
    assert result.exit_code == 0, result.output
    assert isinstance(load_plant("pv.json"), PvPlant)
    assert "state --rated-mw" in result.output


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("scada.csv nwp.csv", "--power-unit"),
        ("scada.csv layout.csv", "forecast_speed_m_s"),
        ("nwp.csv", "p_mw=HEADER"),
        ("scada.csv nwp.csv --coverage 95", "such as 0.95"),
        ("scada.csv nwp.csv -o nwp.csv", "one of the files"),
        ("scada.csv --fleet", "two farms or more"),
        ("scada.csv nwp.csv --fleet --paper", "leave out"),
        ("scada.csv -c Leistung", "NAME=HEADER"),
        ("scada.csv nwp.csv --power-unit kW --wakes layout", "positions"),
        ("scada.csv nwp.csv --power-unit kW --tilt-degree 30", "--kind pv"),
        ("scada.csv nwp.csv --power-unit MW --rated-mw 2", "unit"),
    ],
)
def test_bad_input_is_named_and_writes_nothing(farm, tmp_path, arguments, message):
    result = fit(*arguments.split())
    assert result.exit_code == EXIT_BAD_INPUT
    assert message in result.output.partition("Error:")[2]
    assert not list(tmp_path.glob("*.json"))


def test_la_haute_borne_from_its_raw_files(shared_data, tmp_path):
    result = fit(*(shared_data / "la-haute-borne").iterdir(), "--ignore-offsets", "-o", tmp_path / "lhb.json")
    assert result.exit_code == 0, result.output
    model = load_plant(tmp_path / "lhb.json")
    assert model.rated_mw == pytest.approx(8.2)
    assert min(model.forecast_error_m_s, model.terrain_m_s, model.wake_m_s) > 0


def test_forecast_and_output_alone_give_a_model(farm, tmp_path):
    whole = farm.groupby("time", as_index=False).agg({"p_mw": "sum", "forecast_speed_m_s": "first"})
    whole.to_csv("farm.csv", index=False)
    result = fit("farm.csv", "--report", "out")
    assert result.exit_code == 0, result.output
    assert load_plant("farm.json").has_distribution and (tmp_path / "out" / "bands.png").exists()

    forecast = whole[["time"]].assign(forecast_p_mw=2 * curve_mw(whole["forecast_speed_m_s"].to_numpy()))
    forecast.to_csv("expected.csv", index=False)
    result = fit("farm.csv", "expected.csv", "--kind", "power")
    assert result.exit_code == 0, result.output
    assert isinstance(load_plant("farm.json"), ForecastPlant)
