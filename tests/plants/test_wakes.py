import numpy as np
import pandas as pd
import pytest

from affineflow.errors import InputError
from affineflow.plants import fit_wind_farm, jensen_wake_rates
from tests.plants.farms import simulated, turbine_mw

LAYOUT = pd.DataFrame(
    {"x_m": [0, 400, 820, 350, 30], "y_m": [0, 20, -45, 380, -300], "rotor_diameter_m": 82},
    index=[f"T{i}" for i in range(5)],
)
DEGREES = np.arange(360)


# 1 − WS_eff / WS by PyWake 2.6.20: PropagateDownwind with NOJDeficit(k=0.075, ct2a=ct2a_mom1d), SquaredSum and Ct 0.8.
@pytest.mark.parametrize(
    ("rose", "expected"),
    [
        ([270], [0, 0.18433524, 0.13188482, 0, 0]),
        ([263], [0, 0.18454734, 0, 0, 0]),
        ([45], [0.14623617, 0, 0, 0, 0.15434142]),
        (
            [DEGREES, 1 + np.cos(np.radians(DEGREES - 240))],
            [0.02233998, 0.04290545, 0.03169473, 0.03952013, 0.00966488],
        ),
    ],
)
def test_jensen_agrees_with_pywake(rose, expected):
    np.testing.assert_allclose(jensen_wake_rates(LAYOUT, *rose), expected, atol=1e-7)


def test_degrees_of_latitude_and_longitude_give_the_same_as_metres():
    on_earth = pd.DataFrame(
        {"latitude": 60 + LAYOUT.y_m / 111_195, "longitude": 5 + LAYOUT.x_m / 55_597, "rotor_diameter_m": 82}
    )
    np.testing.assert_allclose(jensen_wake_rates(on_earth, DEGREES), jensen_wake_rates(LAYOUT, DEGREES), atol=1e-5)


def test_sectors_and_the_layout_both_find_the_wakes_and_leave_the_terrain():
    hills = np.array([1.0, 1.04, 0.97, 1.0, 0.99])
    frame = simulated(5000, leads=np.zeros(5))
    deficits = np.array([jensen_wake_rates(LAYOUT, degree) for degree in DEGREES])
    turbine, degree = frame.turbine.cat.codes, frame.forecast_direction_degree.round().astype(int) % 360
    free = frame.wind_speed_m_s.mean()
    frame["wind_speed_m_s"] *= hills[turbine] * (1 - deficits[degree, turbine])
    frame["p_mw"] = turbine_mw(frame.wind_speed_m_s)
    for source in ({"wake_rates": "sectors"}, {"layout": LAYOUT}):
        farm = fit_wind_farm(frame, name="a", **source)
        np.testing.assert_allclose(farm.fit.turbines.wake_rate, deficits.mean(axis=0), atol=0.008)
        assert farm.terrain_m_s == pytest.approx(free * hills.std(), rel=0.15)


@pytest.mark.parametrize(
    ("layout", "message"),
    [
        (LAYOUT.assign(x_m=LAYOUT.x_m / 1000, y_m=LAYOUT.y_m / 1000), "in metres"),
        (LAYOUT.assign(x_m=[0, np.nan, 1, 2, 3]), "T1 lacks a position"),
        (LAYOUT.assign(turbine=list("abcda")), "a is listed twice"),
        (LAYOUT.drop(columns="rotor_diameter_m"), "rotor_diameter_m"),
    ],
)
def test_a_bad_layout_is_named(layout, message):
    with pytest.raises(InputError, match=message):
        jensen_wake_rates(layout, DEGREES)
