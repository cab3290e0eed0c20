"""A made-up wind farm whose truth is known."""

import numpy as np
import pandas as pd
from scipy.signal import lfilter

RATED_MW = 2.0


def curve_mw(speed):
    return RATED_MW * np.clip((speed**3 - 3**3) / (12**3 - 3**3), 0, 1)


def drifting(rng, count, memory):
    """Standard normal noise that forgets its past over about `memory` steps."""
    keep = 1 - 1 / memory
    return lfilter([np.sqrt(1 - keep**2)], [1, -keep], rng.standard_normal(count))


def farm_frame(turbines=2, days=60, seed=0):
    """Normal operation, with a row for each turbine every 10 minutes."""
    rng, count = np.random.default_rng(seed), days * 144
    wind = 6 * np.hypot(drifting(rng, count, 150), drifting(rng, count, 150))
    forecast = np.abs(wind + drifting(rng, count, 20))
    speed = np.abs(wind[:, None] * rng.uniform(0.95, 1.05, turbines) + rng.normal(0, 0.2, (count, turbines))).ravel()
    power = curve_mw(speed + rng.normal(0, 0.15, len(speed))) + rng.normal(0, 0.002, len(speed))
    return pd.DataFrame(
        {
            "time": pd.date_range("2023-01-01", periods=count, freq="10min", tz="UTC").repeat(turbines),
            "turbine": pd.Categorical.from_codes(np.tile(range(turbines), count), [f"T{i}" for i in range(turbines)]),
            "wind_speed_m_s": speed.round(2),
            "p_mw": power.round(4),
            "forecast_speed_m_s": forecast.round(2).repeat(turbines),
            "wind_direction_degree": ((240 + 70 * drifting(rng, count, 200)) % 360).round(1).repeat(turbines),
        }
    )
