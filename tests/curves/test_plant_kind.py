import numpy as np
import pytest
from typer.testing import CliRunner

from affineflow.cli import EXIT_BAD_INPUT, build_app
from affineflow.curves import compare_curves, fit_curve
from affineflow.curves.plant_kind import plant_kind
from affineflow.errors import InputError
from affineflow.measurements import clean
from affineflow.plants import backtest, fit_wind_farm
from affineflow.plants.diagnostics import compare_theoretical_power, decompose_errors, find_losses
from tests.measurements.synthetic import farm_frame

WIND = farm_frame(turbines=1, days=10).drop(columns="turbine")
SUN = 1000 * np.maximum(-np.cos(2 * np.pi * WIND.index / 144), 0) * np.random.default_rng(0).uniform(0.5, 1, len(WIND))
STATION = WIND.assign(irradiance_w_m2=SUN, p_mw=SUN / 200)


def test_a_station_is_known_with_or_without_its_irradiance():
    assert plant_kind(STATION) == plant_kind(STATION.drop(columns="irradiance_w_m2")) == "pv"


def test_a_farm_may_log_the_sun_and_rest_at_night():
    assert plant_kind(WIND.assign(irradiance_w_m2=SUN)) == "wind"
    assert plant_kind(WIND.assign(p_mw=WIND["p_mw"].where(WIND["time"].dt.hour > 5, 0))) == "wind"


@pytest.mark.parametrize(
    "call",
    [
        compare_curves,
        compare_theoretical_power,
        decompose_errors,
        backtest,
        lambda frame: fit_curve(frame, "bins"),
        lambda frame: find_losses(clean(frame)),
        lambda frame: fit_wind_farm(frame, name="a"),
    ],
)
def test_what_is_for_wind_refuses_a_station(call):
    with pytest.raises(InputError, match=r"of a PV station.*fit_pv_plant"):
        call(STATION)


@pytest.mark.parametrize("command", ["compare", "diagnose"])
def test_the_commands_refuse_a_station_and_write_nothing(command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    STATION.to_csv("pv.csv", index=False)
    result = CliRunner().invoke(build_app(), [command, "pv.csv"])
    assert result.exit_code == EXIT_BAD_INPUT and "PV station" in result.output
    assert [path.name for path in tmp_path.iterdir()] == ["pv.csv"]
