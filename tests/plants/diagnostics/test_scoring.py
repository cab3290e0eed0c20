"""A stored model, the turbines' own logs, and availability, on days with planted events."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from affineflow.errors import InputError
from affineflow.plants.diagnostics import TheoreticalPower, find_losses
from tests.curves.known import RATED_MW, farm, measured, s_curve

SAMPLE = Path(__file__).parent / "samples" / "theoretical-power-v1.json"


@pytest.fixture(scope="module")
def history():
    frame = farm(700, spreads=(0.2, 0.5), gains=(1, 1))
    return frame, find_losses(frame, rated_mw=RATED_MW)


def day(speed, name="A"):
    return measured(speed, s_curve(speed), turbine=name, wind_direction_degree=np.arange(len(speed)) * 2.0)


def test_a_stored_model_gives_the_results_of_the_fit(history, tmp_path):
    frame, fitted = history
    fitted.model.save(tmp_path / "model.json")
    stored = TheoreticalPower.load(tmp_path / "model.json")
    pd.testing.assert_frame_equal(find_losses(frame, model=stored).rows, fitted.rows)
    speeds = np.linspace(0, 30, 61)
    assert (stored.turbines["B"].curve.predict(speeds) == fitted.model.turbines["B"].curve.predict(speeds)).all()


def test_version_1_still_scores_a_day_that_is_curtailed_throughout():
    sound = day(10 + np.sin(np.arange(144) / 3)).drop(columns="turbine")
    energy = find_losses(sound.assign(p_mw=0.5), model=TheoreticalPower.load(SAMPLE)).energy
    assert energy.loc["farm", "curtailed_mwh"] == pytest.approx((sound["p_mw"] - 0.5).sum() / 6, rel=0.03)


def test_a_calm_day_and_a_day_at_a_standstill_are_no_wrong_rating(history):
    calm, windy = day(3 + np.sin(np.arange(144))), day(10 + np.sin(np.arange(144)), "B")
    losses = find_losses(pd.concat([calm, windy.assign(p_mw=0.0), calm.assign(turbine="C")]), model=history[1].model)
    assert losses.availability["time_percent"][:2].tolist() == [100, 0]
    assert losses.notes == ("Turbine C is left out. The model has no such turbine",)


def test_the_log_decides_the_states_and_gaps_are_neither_available_nor_down(history):
    sound = day(9 + np.sin(np.arange(144) / 2))
    sound.loc[100:105, ["wind_speed_m_s", "p_mw"]] = np.column_stack([np.linspace(1, 2, 6), np.zeros(6)])
    frame = sound.assign(setpoint_mw=RATED_MW, operating_state="running")
    frame.loc[10:11, ["p_mw", "setpoint_mw"]] = 0.0  # too brief for an episode, and like a stop
    frame.loc[20:31, "p_mw"] = frame.loc[20:31, "setpoint_mw"] = 0.7 * sound["p_mw"]  # like degraded running
    frame.loc[40:51, "p_mw"] = 0.5  # like curtailment
    frame.loc[60:65, ["p_mw", "operating_state"]] = [0.0, "fault"]
    frame.loc[66:68, ["p_mw", "wind_speed_m_s", "operating_state"]] = [np.nan, np.nan, "fault"]
    frame.loc[80, "p_mw"] = 0.0
    frame.loc[100:105, "operating_state"] = "stopped"  # a service in a calm
    frame.loc[110:112, ["p_mw", "operating_state"]] = np.nan
    losses = find_losses(frame.drop(index=range(120, 129)), model=history[1].model)

    assert losses.episodes["state"].tolist() == ["curtailed", "degraded", "stopped", "stopped"]
    lost_mwh = (sound["p_mw"] - frame["p_mw"]) / 6
    expected = {"curtailed": lost_mwh[:32].sum(), "degraded": lost_mwh[40:52].sum(), "fault": lost_mwh[60:66].sum()}
    expected["stopped"] = lost_mwh[80]
    found = losses.availability.loc["A"]
    assert {kind: found[f"{kind}_mwh"] for kind in expected} == pytest.approx(expected, rel=0.1)
    assert (6 * found[["stopped_hours", "fault_hours", "unknown_hours"]]).tolist() == pytest.approx([7, 9, 12])
    assert found["time_percent"] == pytest.approx(100 * (132 - 16) / 132)
    possible_mwh = sound["p_mw"][frame["p_mw"].notna()].drop(index=range(120, 129)).sum() / 6
    unavailable_mwh = sum(expected.values()) - expected["curtailed"]
    assert found["energy_percent"] == pytest.approx(100 * (1 - unavailable_mwh / possible_mwh), abs=0.3)


def test_a_model_that_does_not_fit_is_refused(history, tmp_path):
    model, rows = history[1].model, day(10 + np.sin(np.arange(144)))
    with pytest.raises(InputError, match="The model is of"):
        find_losses(rows.assign(turbine="Z"), model=model)
    with pytest.raises(InputError, match="repeatedly reaches"):
        find_losses(rows.assign(p_mw=2 * rows["p_mw"]), model=model)
    with pytest.raises(InputError, match="not fitted again"):
        find_losses(rows, model=model, reference_until="2024-01-01")
    with pytest.raises(InputError, match="--save-model"):
        TheoreticalPower.load(SAMPLE.parents[2] / "samples" / "fitted-v1.json")
    for damage in ({"vectors": [0.5]}, {"intercept": np.nan}):
        document = json.loads(SAMPLE.read_text())
        document["turbines"]["plant"]["curve"]["machines"][0] |= damage
        (tmp_path / "model.json").write_text(json.dumps(document))
        with pytest.raises(InputError, match="is damaged"):
            TheoreticalPower.load(tmp_path / "model.json")
