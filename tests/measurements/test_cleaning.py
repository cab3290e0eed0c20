import numpy as np
import pandas as pd
import pytest

from affineflow.errors import InputError
from affineflow.measurements import clean, estimate_capacity, read_measurements
from tests.measurements.synthetic import RATED_MW, curve_mw, farm_frame


@pytest.fixture
def frame():
    return farm_frame(turbines=1)


def windy(frame, length=12):
    """The first stretch of rows above 9 m/s."""
    end = (frame["wind_speed_m_s"].rolling(length).min() > 9).idxmax()
    return frame.index[end - length + 1 : end + 1]


def test_normal_operation_is_left_alone():
    frame = farm_frame(turbines=3)
    before = frame.copy()
    cleaning = clean(frame)
    assert cleaning.counts["normal"] > 0.998 * len(frame)
    assert cleaning.counts.sum() == len(cleaning.delivered) == len(frame)
    assert cleaning.capacities_mw.tolist() == pytest.approx([RATED_MW] * 3, rel=0.01)
    pd.testing.assert_frame_equal(frame, before)


RIPPLE = np.resize([0.0, 0.004, -0.003], 12)
FAULTS = {
    "stop": ({"p_mw": -0.01}, "stop", True),
    "plateau": ({"p_mw": 0.4 + RIPPLE}, "curtailment", True),
    "exact limit": ({"p_mw": 0.4}, "curtailment", True),
    "pitched out": ({"p_mw": 0.3 + 30 * RIPPLE, "pitch_degree": 12.0}, "curtailment", True),
    "erratic": ({"p_mw": 0.2 + 30 * RIPPLE}, "outlier", True),
    "calm while running": ({"wind_speed_m_s": 0.01 + RIPPLE}, "outlier", True),
    "iced anemometer": ({"wind_speed_m_s": 3.3}, "stuck", True),
    "frozen logger": ({"wind_speed_m_s": 10.0, "p_mw": 1.14}, "stuck", False),
    "spike": ({"p_mw": 3.1}, "impossible", False),
    "negative power": ({"p_mw": -1.5}, "impossible", False),
    "infinite power": ({"p_mw": np.inf}, "impossible", False),
    "negative speed": ({"wind_speed_m_s": -5.0}, "impossible", True),
    "no speed": ({"wind_speed_m_s": np.nan}, "missing", True),
    "no power": ({"p_mw": np.nan}, "missing", False),
    "no time": ({"time": pd.NaT}, "missing", False),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_each_fault_gets_its_reason_in_any_row_order(frame, fault):
    changes, reason, delivered = FAULTS[fault]
    rows = windy(frame)
    for column, values in changes.items():
        frame.loc[rows, column] = values
    cleaning = clean(frame.sample(frac=1, random_state=0))
    assert cleaning.frame.loc[rows, "reason"].tolist() == [reason] * len(rows)
    assert not rows.isin(cleaning.normal.index).any()
    assert rows.isin(cleaning.delivered.index).tolist() == [delivered] * len(rows)
    assert cleaning.capacity_mw == pytest.approx(RATED_MW, rel=0.01)


def test_a_frozen_meter_is_no_curtailment(frame):
    rows = frame.index[frame["wind_speed_m_s"].rolling(12).max() < 6][0] - np.arange(12)
    frame.loc[rows, "p_mw"] = 1.0
    assert (clean(frame).frame.loc[rows, "reason"] == "stuck").all()


@pytest.mark.parametrize(("share", "jitter"), [(0.6, 0.0), (0.6, 0.02), (0.1, 0.02)])
def test_weeks_of_curtailment_do_not_bend_the_curve(frame, share, jitter):
    limited = frame.index < share * len(frame)
    cap = np.random.default_rng(0).normal(0.8, jitter * RATED_MW, len(frame))
    frame.loc[limited, "p_mw"] = frame["p_mw"].clip(upper=cap)
    reason = clean(frame).frame["reason"]
    assert (reason[limited & (curve_mw(frame["wind_speed_m_s"]) > 1.2)] == "curtailment").mean() > 0.97
    assert (reason[~limited] == "normal").mean() > 0.995


def test_a_jittering_cap_is_told_from_real_running(shared_data):
    frame = read_measurements(shared_data / "la-haute-borne" / "scada-2014.csv.gz", power_unit="kW")
    normal = clean(frame[frame["turbine"] == "R80711"]).normal.drop(columns="pitch_degree")
    cap = np.random.default_rng(0).normal(0.8, 0.02 * 2.05, len(normal))
    capped = normal["p_mw"].where(normal["time"].dt.day % 5 > 0, normal["p_mw"].clip(upper=cap))
    found, lost = clean(normal.assign(p_mw=capped)).frame["reason"] == "curtailment", normal["p_mw"] - capped
    assert lost[found].sum() > 0.85 * lost.sum()
    assert found[lost == 0].mean() < 2e-4


def test_a_rating_that_the_output_contradicts_is_refused_but_a_spike_is_not(frame):
    calm = frame[(frame["p_mw"] < 1.2) | (frame.index % 6 == 0)].copy()
    with pytest.raises(InputError, match=r"given as 1.5 MW, but turbine T0 repeatedly reaches 2\b"):
        clean(calm, rated_mw=1.5)
    assert clean(calm, rated_mw=1.63).counts["impossible"] == 0
    frame.loc[::20, "p_mw"] = 3.0
    assert clean(frame, rated_mw=2).counts["impossible"] == len(frame[::20])


def test_of_duplicates_the_complete_row_stays(frame):
    cleaning = clean(pd.concat([frame.head(3).assign(wind_speed_m_s=np.nan), frame]))
    assert cleaning.frame["reason"].tolist()[:6] == ["duplicate"] * 3 + ["normal"] * 3
    assert cleaning.delivered["time"].is_unique


def test_an_impossible_temperature_costs_only_its_cell(frame):
    cleaning = clean(frame.assign(temperature_c=np.where(frame.index < 4, -273.2, 8.0)))
    assert cleaning.blanked.to_dict() == {"temperature_c": 4}
    assert cleaning.normal["temperature_c"].isna().sum() == 4
    assert cleaning.frame["temperature_c"][0] == -273.2


def test_any_index_and_times_as_text(frame):
    unusual = frame.assign(time=frame["time"].astype(str)).set_index("turbine", drop=False)
    assert clean(unusual).counts.equals(clean(frame).counts)


def test_power_alone_and_rows_without_times(frame):
    assert clean(frame[["p_mw"]]).counts["normal"] == len(frame)
    frame.loc[windy(frame), "p_mw"] = 0
    assert clean(frame[["p_mw", "wind_speed_m_s"]]).counts["stop"] == 12


def test_pv_is_judged_by_the_sun_and_night_is_no_fault(frame):
    clouds = np.random.default_rng(0).uniform(0.6, 1, len(frame))
    sun = 1000 * clouds * np.maximum(-np.cos(2 * np.pi * frame.index / 144), 0)
    frame = frame.assign(irradiance_w_m2=sun, p_mw=sun / 200)
    frame.loc[70:75, "p_mw"] = 0
    cleaning = clean(frame)
    assert cleaning.plant == "pv"
    assert cleaning.frame.index[cleaning.frame["reason"] != "normal"].tolist() == list(range(70, 76))


@pytest.mark.parametrize("spikes", [[], [2.3], [9.999] * 300, np.linspace(2.1, 6, 30), [np.inf, np.nan, 1e30]])
def test_a_spike_is_not_the_capacity(frame, spikes):
    assert estimate_capacity(np.append(frame["p_mw"], spikes)) == pytest.approx(RATED_MW, rel=0.03)


def test_a_rare_storm_is_not_a_spike(frame):
    frame["wind_speed_m_s"] *= 0.45
    frame["p_mw"] = curve_mw(frame["wind_speed_m_s"])
    assert clean(frame).counts["impossible"] == 0


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda frame: frame.rename(columns={"p_mw": "P_mw"}), {}, "Did you mean 'P_mw'"),
        (lambda frame: frame.assign(p_mw="high"), {}, "'p_mw' must hold numbers"),
        (lambda frame: frame.assign(time="01/02/2024"), {}, "must hold datetimes"),
        (lambda frame: frame.assign(p_mw=0.0), {}, "positive p_mw"),
        (lambda frame: frame.head(0), {}, "positive p_mw"),
        (lambda frame: "data.csv", {}, "read_measurements"),
        (lambda frame: frame, {"rated_mw": 0}, "rated_mw"),
        (lambda frame: frame, {"rated_mw": 0.002}, "unit"),
        (lambda frame: frame, {"rated_mw": 100}, "one turbine"),
        (lambda frame: frame, {"plant": "tidal"}, "'tidal'"),
    ],
)
def test_bad_input_is_named(frame, change, options, message):
    with pytest.raises(InputError, match=message):
        clean(change(frame), **options)


def test_output_counted_as_negative_is_refused_but_many_sentinels_are_not(frame):
    with pytest.raises(InputError, match="count output as negative"):
        clean(frame.assign(p_mw=-frame["p_mw"]))
    frame.loc[::3, "p_mw"] = -999.0
    assert clean(frame).capacity_mw == pytest.approx(RATED_MW, abs=0.02)


def test_a_rating_must_be_a_number(frame):
    with pytest.raises(InputError, match="rated_mw must be a number, not '2'"):
        clean(frame, rated_mw="2")
