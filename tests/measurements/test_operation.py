"""Status codes and setpoints, from the file to the cleaning."""

import numpy as np
import pandas as pd
import pytest

from affineflow.errors import InputError
from affineflow.measurements import clean, read_measurements, read_site
from tests.curves.known import RATED_MW, measured, s_curve, turbine, wind

CODES = {"running": [0, "Waiting"], "curtailed": 107, "fault": ["100..199", "error"]}
LOG = """time;Power (kW);Status;Power setpoint (kW)
2024-01-01 00:00;900,5;0;2000
2024-01-01 00:10;0;WAITING;2000
2024-01-01 00:20;500;0107;500
2024-01-01 00:30;0;150,0;0
2024-01-01 00:40;;Error;
2024-01-01 00:50;700;42;2000
2024-01-01 01:00;700;;2000
"""


@pytest.fixture
def write(tmp_path):
    def written(text, name="scada.csv"):
        (tmp_path / name).write_text(text)
        return tmp_path / name

    return written


def test_codes_get_their_states_and_others_are_listed(write):
    with pytest.warns(UserWarning) as warned:
        frame = read_measurements(write(LOG), status_codes=CODES)
    assert "judged by power alone: '42' (1)." in str(warned[0].message)
    assert "'Power setpoint (kW)' is taken as the limit" in str(warned[1].message)
    assert frame["operating_state"][:5].tolist() == ["running", "running", "curtailed", "fault", "fault"]
    assert frame["operating_state"][5:].isna().all()
    np.testing.assert_array_equal(frame["setpoint_mw"], [2, 2, 0.5, 0, np.nan, 2, 2])
    pd.testing.assert_series_equal(
        read_measurements(write(frame.to_csv(index=False), "tidy.csv"))["operating_state"].astype(object),
        frame["operating_state"].astype(object),
    )


def test_without_a_mapping_no_code_is_guessed(write):
    site = read_site(write(LOG))
    assert "operating_state" not in site.frame
    assert any("'Status' holds the codes '0' (1), 'WAITING' (1)" in note for note in site.notes)


def test_a_column_per_turbine_and_files_without_a_status(write):
    wide = "time,WT1_Power (kW),WT2_Power (kW),WT1_Status,WT2_Status,Setpoint (kW)\n2024-01-01 00:00,5,0,0,100,900\n"
    later = "time,WT1_Power (kW),WT2_Power (kW)\n2024-01-01 00:10,5,0\n"
    for columns in ({}, {"status": "WT*_Status"}):
        frame = read_measurements([write(wide), write(later, "b.csv")], status_codes=CODES, columns=columns)
        assert frame["operating_state"].cat.codes.tolist() == [0, 2, -1, -1]
        assert "setpoint_mw" not in frame, "the farm's setpoint is no turbine's"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"status_codes": {"curtailment": 7}}, "Did you mean 'curtailed'"),
        ({"status_codes": {7: "curtailed"}}, "A state is one of"),
        ({"status_codes": {"fault": 7, "stopped": "7.0"}}, "7 is given for both fault and stopped"),
        ({"status_codes": {"fault": "1..9", "stopped": "9..20"}}, "given for both"),
        ({"status_codes": CODES, "columns": {"status": None}}, "No column beside the power is known as the status"),
        ({"columns": {"setpoint_mw": "Power setpoint", "p_mw": None}}, "same table as the power"),
    ],
)
def test_a_wrong_mapping_is_refused(write, options, message):
    with pytest.raises(InputError, match=message):
        read_site(write(LOG), **options)


@pytest.mark.parametrize(
    ("header", "setpoint", "why"),
    [
        ("Setpoint (MW)", lambda power: power + 0.02, "follows the power"),
        ("Setpoint (MW)", lambda power: 0.002, "mostly above it"),
        ("Grid setpoint (pu)", lambda power: 1.02, "does not say what it sets"),
        ("Power setpoint (kvar)", lambda power: 900, "unit or the rating"),
        ("Setpoint (MW)", lambda power: "auto", "cannot be read"),
        ("Setpoint", lambda power: 100, "unit or the rating"),
    ],
)
def test_a_column_that_is_no_limit_is_left_out_with_a_note(write, header, setpoint, why):
    frame = turbine(144)
    site = read_site(write(frame.assign(**{header: setpoint(frame["p_mw"])}).to_csv(index=False)), rated_mw=RATED_MW)
    assert "setpoint_mw" not in site.frame
    assert any(why in note for note in site.notes)


def test_a_moving_setpoint_is_a_limit_unless_it_moves_with_the_wind(write):
    frame = turbine(600)
    in_weak_wind = frame.assign(**{"Setpoint (MW)": frame["p_mw"].where(frame["p_mw"] < 0.3, RATED_MW)})
    assert "setpoint_mw" not in read_site(write(in_weak_wind.to_csv(index=False))).frame
    limit_mw = np.where(frame.index < 200, np.random.default_rng(0).uniform(0.1, 0.3, 600), RATED_MW)
    dispatched = frame.assign(p_mw=np.minimum(frame["p_mw"], limit_mw), **{"Setpoint (MW)": limit_mw})
    assert "setpoint_mw" in read_site(write(dispatched.to_csv(index=False))).frame


def test_other_setpoints_are_not_the_powers_and_the_powers_can_be_switched_off(write):
    others = ["Pitch setpoint (%)", "Reactive power setpoint (kW)", "Voltage setpoint (pu)", "Curtailment limit (%)"]
    frame = turbine(20).assign(**dict.fromkeys(others, 100))
    assert "setpoint_mw" not in read_site(write(frame.to_csv(index=False)), rated_mw=RATED_MW).frame
    assert "setpoint_mw" not in read_site(write(LOG), columns={"setpoint_mw": None}).frame


@pytest.mark.parametrize("columns", [{}, {"setpoint_mw": "Power limit (MW)"}])
@pytest.mark.parametrize("is_zero", [lambda rows: rows["p_mw"] > -1, lambda rows: rows["p_mw"] < 0.02])
def test_a_zero_for_no_limit_or_for_a_calm_is_no_curtailment(write, columns, is_zero):
    frame = turbine(600)
    held = frame.index[frame["p_mw"] > 0.6][:20]
    frame["Power limit (MW)"] = np.where(is_zero(frame), 0.0, RATED_MW)
    frame.loc[held, ["p_mw", "Power limit (MW)"]] = 0.6
    site = read_site(write(frame.to_csv(index=False)), columns=columns)
    assert any("is read as a gap" in note for note in site.notes)
    assert frame.index[clean(site.frame, rated_mw=RATED_MW).frame["reason"] == "curtailment"].equals(held)


def test_the_log_overrules_what_power_suggests():
    speed = wind(2000)
    events = {name: slice(200 * number, 200 * number + 29) for number, name in enumerate("abcde", 1)}
    for rows in events.values():
        speed[rows.start : rows.stop + 1] = 10 + np.sin(np.arange(30))
    frame = measured(speed, s_curve(speed), setpoint_mw=RATED_MW, operating_state="running")
    frame.loc[events["a"], ["p_mw", "setpoint_mw"]] = 0.0
    frame.loc[events["b"], "p_mw"] = frame.loc[events["b"], "setpoint_mw"] = frame["p_mw"] - 0.03
    frame.loc[events["c"], "p_mw"] = 0.6
    frame.loc[events["d"], ["p_mw", "setpoint_mw", "operating_state"]] = [0.0, 0.0, "fault"]
    frame.loc[events["e"], "operating_state"] = "curtailed"

    def reasons(rows):
        reason = clean(rows, rated_mw=RATED_MW).frame["reason"]
        return [reason.loc[event].mode()[0] for event in events.values()]

    assert reasons(frame.iloc[:, :3]) == ["stop", "normal", "curtailment", "stop", "normal"]
    assert reasons(frame) == ["curtailment", "curtailment", "outlier", "stop", "curtailment"]
    of_farm = frame.iloc[:, :3].assign(setpoint_mw=4 * RATED_MW)
    of_farm.loc[events["c"], "setpoint_mw"] = 4 * 0.6
    assert reasons(of_farm)[2] == "curtailment"
    # Without a setpoint or a code for curtailment, "running" does not rule it out.
    only_faults = frame.drop(columns="setpoint_mw").replace({"operating_state": {"curtailed": "running"}})
    assert reasons(only_faults)[2] == "curtailment"
