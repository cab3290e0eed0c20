"""Simulated turbines whose true curves are known."""

import numpy as np
import pandas as pd
from scipy.signal import lfilter
from scipy.special import ndtr

RATED_MW = 2.0
SPEEDS = np.arange(3.5, 17, 0.1)


def s_curve(speed):
    """Per unit of rated: zero up to 3 m/s, and one from 13."""
    x = np.clip((speed - 3) / 10, 0, 1)
    return x**2 * (3 - 2 * x)


def wind(rows, seed=0, memory=0.9):
    """Speeds spread evenly over 1–18 m/s that change slowly."""
    shocks = np.random.default_rng(seed).normal(size=rows)
    return 1 + 17 * ndtr(lfilter([np.sqrt(1 - memory**2)], [1, -memory], shocks))


def measured(speed, share, noise=0.01, seed=1, **columns):
    """The scatter is widest on the ramp, and none at zero and at rated power."""
    scatter = noise * 2 * np.sqrt(share * (1 - share)) * np.random.default_rng(seed).normal(size=len(speed))
    time = pd.date_range("2024-01-01", periods=len(speed), freq="10min")
    return pd.DataFrame({"time": time, "wind_speed_m_s": speed, "p_mw": RATED_MW * (share + scatter), **columns})


def turbine(rows=1500, curve=s_curve, noise=0.01, **columns):
    speed = wind(rows)
    return measured(speed, np.clip(curve(speed), 0, 1), noise, **columns)


def farm(rows=1500, spreads=(0.2, 0.5, 0.9), gains=(1.0, 1.0, 1.0), noise=0.01):
    """Turbines A, B, … whose speeds stray from a common wind by `spreads`, and whose rotors feel `gains` times that."""
    common, frames = wind(rows, memory=0.97), []
    direction = np.random.default_rng(9).uniform(0, 360, rows)
    for number, (spread, gain) in enumerate(zip(spreads, gains, strict=True)):
        speed = np.abs(common + np.random.default_rng(10 + number).normal(0, spread, rows))
        columns = {"turbine": chr(65 + number), "wind_direction_degree": direction}
        frames.append(measured(speed, s_curve(gain * speed), noise, seed=30 + number, **columns))
    return pd.concat(frames, ignore_index=True)
