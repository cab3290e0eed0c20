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
    assert len(list(Path("diagnosis").glob("*.csv"))) == 10
    assert {path.name for path in Path("diagnosis").glob("*.png")} == {"errors.png", "losses.png"}
    assert "Skipped speed-correction" in result.output


def test_one_turbine_has_losses_but_no_decomposition(diagnose):
    result = diagnose(turbine(800), "--no-baselines")
    assert "Skipped the error decomposition" in result.output
    assert pd.read_csv("diagnosis/energy.csv")["lost_mwh"].tolist() == [0, 0]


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
