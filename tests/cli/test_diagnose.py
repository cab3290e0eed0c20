import sys
from pathlib import Path

import pandas as pd
import pytest
from typer.testing import CliRunner

from affineflow.cli import EXIT_BAD_INPUT, build_app
from tests.curves.known import farm, turbine


@pytest.fixture
def diagnose(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(frame, *arguments):
        frame.to_csv("scada.csv", index=False)
        return CliRunner().invoke(build_app(), ["diagnose", "scada.csv", *arguments])

    return run


def test_it_writes_losses_baselines_and_errors(diagnose):
    frame = farm(1200, spreads=(0.2, 0.5), gains=(1, 1)).replace({"turbine": {"B": "=$B^$"}})
    available = frame["p_mw"].copy()
    frame.loc[200:400, "p_mw"] = available.clip(upper=0.8)
    result = diagnose(frame)
    assert result.exit_code == 0, result.output
    energy = pd.read_csv("diagnosis/energy.csv", index_col="turbine")
    assert set(energy.index) == {"A", "'=$B^$", "farm"}
    assert energy.loc["farm", "curtailed_mwh"] == pytest.approx((available - frame["p_mw"]).sum() / 6, rel=0.05)
    assert set(pd.read_csv("diagnosis/episodes.csv")["turbine"]) == {"A"}
    assert len(list(Path("diagnosis").glob("*.csv"))) == 14
    assert {path.name for path in Path("diagnosis").glob("*.png")} == {"errors.png", "losses.png", "yield.png"}
    assert "Skipped speed-correction" in result.output


def test_one_turbine_has_losses_but_no_decomposition(diagnose):
    result = diagnose(turbine(800), "--no-baselines")
    assert "Skipped the error decomposition" in result.output
    assert pd.read_csv("diagnosis/energy.csv")["lost_mwh"].tolist() == [0, 0]


def test_a_saved_model_scores_a_new_day_by_its_status_codes(diagnose, monkeypatch):
    history = turbine(944)
    result = diagnose(history[:800], "--no-baselines", "--save-model", "model.json")
    assert "annual_mwh is an extrapolation" in result.output
    day = history[800:].assign(Status=["OK"] * 120 + ["Pitch, blade 1"] * 23 + ["E7"])
    day.loc[920:, "p_mw"] = 0.0
    day["P_avg"] = 1000 * day.pop("p_mw")  # Only the model's rating tells that these are kW.
    monkeypatch.setitem(sys.modules, "sklearn.svm", None)
    result = diagnose(day, "--model", "model.json", "--status", "running=ok", "--status", 'fault="Pitch, blade 1"')
    assert "'E7' (1)" in result.output
    assert pd.read_csv("diagnosis/availability.csv")["fault_hours"][0] == pytest.approx(23 / 6)
    lost_mwh = pd.read_csv("diagnosis/energy.csv")["stopped_mwh"][0]
    assert lost_mwh == pytest.approx(history["p_mw"][920:].sum() / 6, rel=0.03)
    assert "fits nothing" in diagnose(day, "--model", "model.json", "--cut-out-m-s", "20").output


def test_without_scikit_learn_there_is_still_the_decomposition(diagnose, monkeypatch):
    monkeypatch.setitem(sys.modules, "sklearn.svm", None)
    assert "'learn' extra" in diagnose(farm(800)).output
    assert Path("diagnosis/errors-by-speed.csv").exists()
    assert not Path("diagnosis/energy.csv").exists()


def test_too_few_rows_write_nothing(diagnose):
    result = diagnose(turbine(30))
    assert result.exit_code == EXIT_BAD_INPUT
    assert "Too few points" in result.output
    assert not Path("diagnosis").exists()
