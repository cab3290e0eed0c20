import numpy as np
import pytest

from affineflow.errors import InputError
from affineflow.measurements import align_clock, clock_shifts
from tests.measurements.synthetic import farm_frame


def late_by(frame, steps):
    """The measurements of each time, written `steps` rows later."""
    return frame.assign(wind_speed_m_s=frame["wind_speed_m_s"].shift(steps), p_mw=frame["p_mw"].shift(steps))


@pytest.mark.parametrize("seed", range(5))
def test_true_clocks_show_no_shift(seed):
    assert clock_shifts(farm_frame(seed=seed))["detected"].tolist() == [False]


def test_an_unrelated_forecast_shows_no_shift():
    frame = farm_frame().assign(forecast_speed_m_s=farm_frame(seed=9)["forecast_speed_m_s"])
    assert not clock_shifts(frame)["detected"].any()


def test_each_offset_has_its_own_shift():
    frame = farm_frame(turbines=1, days=120)
    summer = frame.index >= len(frame) / 2
    shifted = late_by(frame, 48).where(~frame.assign(s=summer)["s"], late_by(frame, -6))
    shifted["utc_offset_min"] = np.where(summer, 120, 60)
    shifts = clock_shifts(shifted)
    assert shifts["shift_min"].to_dict() == {60: -480, 120: 60}
    assert shifts["detected"].all()

    aligned = align_clock(shifted).dropna().merge(frame, on="time", suffixes=("", "_true"))
    assert len(aligned) > 0.99 * len(frame)
    for column in ("p_mw", "forecast_speed_m_s"):
        np.testing.assert_allclose(aligned[column], aligned[f"{column}_true"])


def test_too_little_to_tell():
    frame = farm_frame(days=5)
    assert clock_shifts(frame).empty
    assert clock_shifts(frame.drop(columns="forecast_speed_m_s")).empty
    assert align_clock(frame).equals(frame)


@pytest.mark.parametrize("function", [clock_shifts, align_clock])
def test_a_wrong_frame_is_named(function):
    frame = farm_frame(days=1)
    for wrong, message in (
        (frame.to_dict(), "not a dict"),
        (frame[[*frame, "p_mw"]], "'p_mw' appears twice"),
        (frame.assign(wind_speed_m_s="calm"), "'wind_speed_m_s' must hold numbers"),
    ):
        with pytest.raises(InputError, match=message):
            function(wrong)
