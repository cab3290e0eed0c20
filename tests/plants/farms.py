"""Simulated farms, whose true curve, errors and coverage are known."""

import numpy as np
import pandas as pd
from scipy.signal import lfilter
from scipy.special import ndtr


def turbine_mw(speed):
    """An S-shaped curve of 2 MW, from 3 to 14 m/s."""
    x = np.clip((speed - 3) / 11, 0, 1)
    return 2 * x**2 * (3 - 2 * x) * (speed < 25)


def weather(rng, times, memory=0.8):
    """A standard normal series that changes slowly."""
    return lfilter([np.sqrt(1 - memory**2)], [1, -memory], rng.normal(size=times))


def simulated(times=6000, *, seed=0, leads=None, error=1.0, bias=0.0, veer=0.0, shock=None, step="1h"):
    """A row per time, or per turbine and time if each turbine's lead in m/s is given.

    The true speed is forecast × (1 + veer × cos(direction)) + bias + error × shock.
    """
    rng = np.random.default_rng(seed)
    forecast = 8 * np.sqrt(-np.log(ndtr(weather(rng, times))))
    direction = rng.uniform(0, 360, times)
    shock = weather(rng, times) if shock is None else shock
    speed = forecast * (1 + veer * np.cos(np.radians(direction))) + bias + error * shock
    count = 1 if leads is None else len(leads)
    speeds = np.abs(np.add.outer(speed, [0.0] if leads is None else leads)).ravel()
    frame = pd.DataFrame(
        {
            "time": pd.date_range("2024-01-01", periods=times, freq=step, tz="UTC").repeat(count),
            "wind_speed_m_s": speeds,
            "p_mw": turbine_mw(speeds + rng.normal(0, 0.15, len(speeds))) * rng.uniform(0.995, 1, len(speeds)),
            "forecast_speed_m_s": forecast.repeat(count),
            "forecast_direction_degree": direction.repeat(count),
        }
    )
    if leads is not None:
        frame["turbine"] = pd.Categorical.from_codes(np.tile(np.arange(count), times), [f"T{i}" for i in range(count)])
    return frame


def held(band, p_mw):
    return ((band.p_mw_min <= p_mw) & (p_mw <= band.p_mw_max)).mean()
