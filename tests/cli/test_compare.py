from pathlib import Path

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
import pytest
from typer.testing import CliRunner

import affineflow as af
from affineflow.cli import EXIT_BAD_INPUT, build_app
from affineflow.plants import load_plant
from tests.curves.known import RATED_MW, farm, s_curve

MAKER = "Wind speed (m/s);Power (kW)\n3;0\n5,5;312,5\n8;1000\n10,5;1687,5\n13;2000\n25;2000\n"


def compare(*arguments, method="spline"):
    return CliRunner().invoke(build_app(), ["compare", "scada.csv", "-m", method, "-m", "cubic", *arguments])


@pytest.fixture(autouse=True)
def scada(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    frame = farm(1000)
    frame.to_csv("scada.csv", index=False)
    Path("maker.csv").write_text(MAKER)
    return frame


def test_it_ranks_plots_and_goes_on_past_a_method_that_cannot_run():
    result = compare("-m", "ideal", "--maker", "maker.csv", "--turbine", "A")
    assert result.exit_code == 0, result.output
    assert "Skipped ideal. The column 'turbulence_intensity'" in result.output
    assert "--forecast-error-m-s" in result.output
    assert pd.read_csv("comparison/ranking.csv")["method"].tolist() == ["spline", "maker", "cubic"]
    assert len(pd.read_csv("comparison/maker-split.csv")) == 3
    assert Path("comparison/curves.png").read_bytes().startswith(b"\x89PNG")
    curve = pd.read_csv("comparison/best-curve.csv")
    np.testing.assert_allclose(curve["p_mw"], RATED_MW * s_curve(curve["wind_speed_m_s"]), atol=0.03)


def test_the_winner_drives_the_interval_power_flow():
    result = compare("--forecast-error-m-s", "1", "--name", "hill", method="model-tree")
    assert "on the model-tree curve" in result.output
    plant = load_plant("comparison/farm.json")
    curve = pd.read_csv("comparison/best-curve.csv")
    np.testing.assert_allclose(plant.curve(curve["wind_speed_m_s"][:-1]), curve["p_mw"][:-1], atol=1e-4)
    net = pn.create_cigre_network_mv()
    sgen = af.create_wind_farm(net, bus=7, farm=plant, forecast_speed_m_s=8.0)
    ranges = af.run_interval_pf(net)
    assert ranges.verified
    for speed in (7.0, 9.0):
        net.sgen.loc[sgen, "p_mw"] = float(plant.curve(speed))
        pp.runpp(net, numba=False)
        # runpp's own result is only as exact as its tolerance.
        assert (
            net.res_bus["vm_pu"].between(ranges.res_bus["vm_pu_min"] - 1e-10, ranges.res_bus["vm_pu_max"] + 1e-10).all()
        )


def test_a_mast_serves_where_there_is_no_other_speed_or_time(scada):
    one = scada.query("turbine == 'A'")[["wind_speed_m_s", "p_mw"]]
    one.rename(columns={"wind_speed_m_s": "mast_speed_m_s"}).to_csv("scada.csv", index=False)
    assert "Best: spline" in compare("--forecast-error-m-s", "1").output
    assert load_plant("comparison/farm.json").output_mw(8.0) == pytest.approx(1.0, abs=0.02)


def test_a_turbine_that_never_runs_is_left_out(scada):
    scada.assign(p_mw=scada["p_mw"].where(scada["turbine"] != "C")).to_csv("scada.csv", index=False)
    output = compare("--rated-mw", "2").output
    assert "Turbine C never runs normally" in output
    assert "rated power is 4 MW" in output


@pytest.mark.parametrize(
    ("arguments", "maker", "message"),
    [
        (["--turbine", "D"], MAKER, "There is no turbine 'D'"),
        (["-m", "splines"], MAKER, "Did you mean 'spline'"),
        (["--maker", "maker.csv"], "a,b\n3,0\n12,2000\n", "headed like 'wind speed"),
        (["--maker", "maker.csv"], MAKER + "8;900\n", "one power for each speed"),
        (["--maker", "maker.csv"], MAKER + "9;\n", "lacks a power at 9 m/s"),
        (["--maker", "maker.csv"], MAKER.replace("kW", "MW"), "check their units"),
    ],
)
def test_bad_input_writes_nothing(arguments, maker, message):
    Path("maker.csv").write_text(maker)
    result = compare(*arguments)
    assert result.exit_code == EXIT_BAD_INPUT
    assert message in result.output
    assert not Path("comparison").exists()
