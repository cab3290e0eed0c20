import numpy as np
import pandas as pd
import pytest

from affineflow.curves import PiecewiseCurve
from affineflow.errors import InputError
from affineflow.measurements import clean, read_measurements
from affineflow.plants.diagnostics import compare_theoretical_power, find_losses
from tests.curves.known import RATED_MW, farm, measured, s_curve, turbine, wind

ROWS = 2000
FAULTS = {
    "curtailed": slice(300, 399),
    "degraded": slice(800, 899),
    "stopped": slice(1300, 1329),
    "above": slice(1600, 1629),
}


@pytest.fixture(scope="module")
def faulty():
    """A turbine with one fault of each kind, each in wind on the ramp, and what it could have made."""
    speed = wind(ROWS)
    for rows in FAULTS.values():
        speed[rows.start : rows.stop + 1] = 9 + 1.5 * np.sin(np.arange(rows.start, rows.stop + 1) / 3)
    sound = measured(speed, s_curve(speed))
    frame = sound.copy()
    frame.loc[FAULTS["curtailed"], "p_mw"] = 0.6
    frame.loc[FAULTS["degraded"], "p_mw"] *= 0.8
    frame.loc[FAULTS["stopped"], "p_mw"] = -0.01
    frame.loc[FAULTS["above"], "wind_speed_m_s"] *= 0.8
    return frame, sound["p_mw"], find_losses(frame, rated_mw=RATED_MW)


def test_each_fault_is_one_episode_of_its_kind(faulty):
    frame, _, losses = faulty
    assert losses.episodes["state"].tolist() == list(FAULTS)
    assert "<tbody><tr><td>farm</td>" in losses._repr_html_()
    for episode, rows in zip(losses.episodes.itertuples(), FAULTS.values(), strict=True):
        assert (episode.start, episode.end) == (frame["time"][rows.start], frame["time"][rows.stop + 1])


@pytest.mark.parametrize("state", ["curtailed", "degraded", "stopped"])
def test_lost_energy_is_recovered(faulty, state):
    frame, available, losses = faulty
    lost_mwh = (available - frame["p_mw"].clip(lower=0)).loc[FAULTS[state]].sum() / 6
    assert losses.energy.loc["farm", f"{state}_mwh"] == pytest.approx(lost_mwh, rel=0.03)


def test_the_tables_agree(faulty):
    frame, _, losses = faulty
    rows, energy = losses.rows, losses.energy.loc["plant"]
    theta = 100 * (rows["theoretical_mw"] - frame["p_mw"]).abs() / RATED_MW
    np.testing.assert_allclose(rows["theta_percent"], theta, atol=1e-9)
    np.testing.assert_allclose(losses.daily["mean_theta_percent"], theta.groupby(frame["time"].dt.date).mean())
    assert energy["delivered_mwh"] == pytest.approx(frame["p_mw"].sum() / 6)
    assert losses.daily["lost_mwh"].sum() == pytest.approx(energy["lost_mwh"])
    assert losses.episodes.query("state != 'above'")["lost_mwh"].sum() == pytest.approx(energy["lost_mwh"])


def test_sound_turbines_and_brief_dips_give_no_episode():
    frame = farm(1000)
    frame.loc[::50, "p_mw"] *= 0.5
    losses = find_losses(frame)
    assert losses.episodes.empty
    assert losses.energy["lost_mwh"].tolist() == [0] * 4
    assert losses.energy.index.tolist() == ["A", "B", "C", "farm"]


def test_a_cap_that_bites_now_and_then_is_found_and_gaps_count_for_nothing():
    frame = turbine(ROWS)
    available = frame["p_mw"].copy()
    frame.loc[500:900, "p_mw"] = available.clip(upper=1.2)
    frame.loc[600:650, "wind_speed_m_s"] = np.nan
    energy = find_losses(frame.drop(range(700, 750)), rated_mw=RATED_MW).energy.loc["farm"]
    lost = (available - frame["p_mw"]).drop([*range(600, 651), *range(700, 750)])
    assert energy["curtailed_mwh"] == pytest.approx(lost.sum() / 6, rel=0.03)
    assert energy["hours_without_speed"] == pytest.approx(51 / 6)


@pytest.mark.parametrize("cap_mw", [0.4, 1.2])
def test_a_cap_that_jitters_is_curtailment(cap_mw):
    frame = turbine(ROWS)
    available = frame["p_mw"].copy()
    frame.loc[500:900, "p_mw"] = available.clip(upper=np.random.default_rng(0).normal(cap_mw, 0.02 * RATED_MW, ROWS))
    energy = find_losses(frame, rated_mw=RATED_MW).energy.loc["farm"]
    assert energy["curtailed_mwh"] == pytest.approx((available - frame["p_mw"]).sum() / 6, rel=0.05)


def test_a_long_loss_stands_out_against_a_reference_period():
    frame = turbine(ROWS)
    available = frame["p_mw"].copy()
    frame.loc[720:, "p_mw"] *= 1 - 0.8 * s_curve(frame["wind_speed_m_s"]) * (1 - s_curve(frame["wind_speed_m_s"]))
    losses = find_losses(frame, rated_mw=RATED_MW, reference_until="2024-01-06")
    assert np.abs(losses.rows["theoretical_mw"] - available).mean() < 0.01 * RATED_MW
    assert losses.energy.loc["farm", "degraded_mwh"] > 0.5 * (available - frame["p_mw"]).sum() / 6


def test_weak_models_and_missing_turbines_are_told():
    frames = [
        turbine(turbine="calm").query("wind_speed_m_s < 9"),
        turbine(20, turbine="new"),
        turbine(turbine="noisy", noise=0.1),
    ]
    notes = " ".join(find_losses(pd.concat(frames), rated_mw=RATED_MW).notes)
    assert "Turbine calm: No data above rated speed" in notes
    assert "Turbine new is left out. Too few points" in notes
    assert "Turbine noisy: θ averages" in notes


@pytest.mark.parametrize(
    ("frame", "options", "message"),
    [
        (turbine().drop(columns="time"), {}, "needs the column 'time'"),
        (turbine().drop(columns="wind_speed_m_s"), {}, "needs the column 'wind_speed_m_s'"),
        (turbine(30), {}, "No theoretical power could be fitted.*Too few points"),
        (turbine(), {"threshold_percent": 0}, "threshold"),
        (turbine(), {"reference_until": "1/2/24"}, "Cannot read '1/2/24' as a time"),
    ],
)
def test_bad_input(frame, options, message):
    with pytest.raises(InputError, match=message):
        find_losses(frame, **options)


def test_curtailment_injected_into_real_data_is_recovered(shared_data):
    frame = read_measurements(shared_data / "la-haute-borne" / "scada-2014.csv.gz", power_unit="kW")
    normal = clean(frame[frame["turbine"] == "R80711"][:17_000]).normal
    capped = normal["p_mw"].where(normal["time"].dt.day % 5 > 0, normal["p_mw"].clip(upper=0.7))
    energy = find_losses(normal.assign(p_mw=capped), rated_mw=2.05).energy.loc["farm"]
    assert energy["curtailed_mwh"] == pytest.approx((normal["p_mw"] - capped).sum() / 6, rel=0.05)


def test_baselines_rank_by_what_they_know():
    frame = farm(1200, spreads=(0.1, 0.8, 0.8), gains=(1.1, 1.1, 1.1))
    frame["mast_speed_m_s"] = 1.1 * np.tile(wind(1200, memory=0.97), 3)
    speeds = np.linspace(0, 25, 251)
    maker = PiecewiseCurve.from_table(speeds, RATED_MW * s_curve(speeds))
    scores = compare_theoretical_power(frame, maker=maker, rated_mw=RATED_MW, period=("2024-01-03", "2024-01-05"))
    rmse = scores.table["rmse_percent"]
    assert not scores.skipped
    assert rmse["farm", "piecewise-svm"] < 1 < 3 < min(rmse["farm", "met-mast"], rmse["farm", "benchmark-turbines"])
    # The correction undoes the anemometer's 10 %, which would cost an error of 7 % of rated.
    assert rmse["A", "speed-correction"] < 1
    assert scores.summary.loc["svm", "per turbine"] == pytest.approx(rmse[:, "svm"].drop("farm").mean())
    assert 250 < scores.table.loc[("A", "svm"), "rows"] <= 288


def test_baselines_without_their_inputs_are_skipped():
    frame = farm(1000, spreads=(0.1, 0.8), gains=(1.1, 1.1))
    skipped = compare_theoretical_power(frame.drop(columns="wind_direction_degree"), benchmark_turbines=["Z"]).skipped
    assert "wind_direction_degree" in skipped["piecewise-svm"]
    assert "maker's curve" in skipped["speed-correction"]
    assert "mast_speed_m_s" in skipped["met-mast"]
    assert "no turbine 'Z'" in skipped["benchmark-turbines"]


def test_speed_correction_works_without_a_mast():
    speeds = np.linspace(0, 25, 251)
    maker = PiecewiseCurve.from_table(speeds, RATED_MW * s_curve(speeds))
    scores = compare_theoretical_power(turbine(curve=lambda speed: s_curve(1.1 * speed - 0.3)), maker=maker)
    assert scores.table.loc[("plant", "speed-correction"), "rmse_percent"] < 1
