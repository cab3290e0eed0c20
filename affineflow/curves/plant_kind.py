"""Tell a PV station's measurements from a wind farm's. A farm's mast may log the sun, and a station the wind."""

from typing import Literal

import numpy as np
import pandas as pd

from affineflow.errors import InputError

_LIGHT = "irradiance_w_m2", "forecast_irradiance_w_m2"
_WIND = "wind_speed_m_s", "mast_speed_m_s", "forecast_speed_m_s"
_SAMPLE_ROWS = 200_000
# Rank correlations: the least that shows power to follow the light, and the least that a running turbine has.
_FOLLOWS_LIGHT, _FOLLOWS_WIND = 0.3, 0.6
_NIGHT_HOURS = 4
_MOST_ENERGY_AT_NIGHT = 0.002
_LEAST_DAYS = 3


def plant_kind(frame: pd.DataFrame) -> Literal["wind", "pv"]:
    """The kind of plant that gave `p_mw`."""
    if _sign_of_sunlight(frame):
        return "pv"
    has_light, has_wind = (any(name in frame for name in names) for names in (_LIGHT, _WIND))
    return "pv" if has_light and not has_wind else "wind"


def require_wind(frame: pd.DataFrame, purpose: str) -> None:
    """Refuse a PV station's measurements, whose nights and clouds would pass for a turbine's faults."""
    if sign := _sign_of_sunlight(frame):
        raise InputError(
            f"{purpose} is for wind turbines, and these measurements are of a PV station: {sign}. "
            "For its stops and curtailment, and with a forecast its band, give the same files to 'affineflow fit' "
            "with --latitude, --longitude and --report FOLDER. In Python, use clean and fit_pv_plant"
        )


def _sign_of_sunlight(frame: pd.DataFrame) -> str | None:
    if not isinstance(frame, pd.DataFrame) or "p_mw" not in frame or not frame.columns.is_unique:
        return None
    sample = frame.iloc[:: len(frame) // _SAMPLE_ROWS + 1]
    light = _likeness(sample, _LIGHT)
    if light > _FOLLOWS_LIGHT and light > _likeness(sample, _WIND):
        return "p_mw follows the irradiance"
    # A turbine that is stopped every night, for noise or bats, still follows the wind by day.
    if _rests_at_night(sample) and _likeness(sample[_numbers(sample, "p_mw") > 0], _WIND) < _FOLLOWS_WIND:
        return "p_mw is zero every night, and does not follow the wind"
    return None


def _numbers(frame: pd.DataFrame, column: str) -> "pd.Series[float]":
    values = pd.to_numeric(frame[column], errors="coerce").to_numpy(float, na_value=np.nan)
    return pd.Series(np.where(np.isfinite(values), values, np.nan), index=frame.index)


def _likeness(frame: pd.DataFrame, columns: tuple[str, ...]) -> float:
    """The highest rank correlation of the power with one of these columns."""
    best = -1.0
    for name in frame.columns.intersection(list(columns)):
        pair = pd.DataFrame({column: _numbers(frame, column).to_numpy() for column in ("p_mw", name)}).dropna()
        if pair.nunique().min() > 1:
            best = max(best, float(np.corrcoef(pair.rank().to_numpy().T)[0, 1]))
    return best


def _rests_at_night(frame: pd.DataFrame) -> bool:
    """Whether some hours in a row, on whatever clock, give next to no energy on any day."""
    if "time" not in frame:
        return False
    time = pd.DatetimeIndex(pd.to_datetime(frame["time"], utc=True, format="ISO8601", errors="coerce"))
    power = _numbers(frame, "p_mw").to_numpy()
    known = time.notna() & ~np.isnan(power)
    time, power = time[known], np.maximum(power[known], 0.0)
    if time[power > 0].normalize().nunique() < _LEAST_DAYS:
        return False
    rows, energy = np.bincount(time.hour, minlength=24), np.bincount(time.hour, power, minlength=24)
    nights = (np.arange(24)[:, None] + np.arange(_NIGHT_HOURS)) % 24
    dark = energy[nights].sum(axis=1) < _MOST_ENERGY_AT_NIGHT * energy.sum()
    return bool((dark & (rows[nights].sum(axis=1) >= _LEAST_DAYS)).any())
