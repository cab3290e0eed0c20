"""Find and undo a shift between the clocks of a measurement and its forecast."""

import numpy as np
import pandas as pd

from affineflow.arrays import Floats
from affineflow.errors import InputError
from affineflow.measurements.resampling import means_at, resampled
from affineflow.measurements.schema import (
    NS_PER_HOUR,
    NS_PER_MINUTE,
    OFFSET,
    QUANTITIES,
    Integers,
    check_frame,
    datetimes,
    floats,
    nanoseconds,
    possible,
    usual_step_ns,
)

_PAIRS = [
    (measured, forecast)
    for forecast, candidates in {
        "forecast_irradiance_w_m2": ("irradiance_w_m2", "p_mw"),
        "forecast_speed_m_s": ("wind_speed_m_s", "mast_speed_m_s", "p_mw"),
        "forecast_p_mw": ("p_mw",),
    }.items()
    for measured in candidates
]
_MAX_SHIFT_NS = 14 * NS_PER_HOUR
_LEAST_SHIFT_MIN = 30
_LEAST_CORRELATION = 0.3
_LEAST_WEEKS = 3
_RESAMPLES = 200
_COLUMNS = ["times", "shift_min", "shift_min_low", "shift_min_high", "correlation", "shifted_correlation", "detected"]


def clock_shifts(frame: pd.DataFrame) -> pd.DataFrame:
    """Return, for each UTC offset of the measurements, the shift at which they agree best with the forecast.

    Args:
        frame: A tidy frame with `time`, a forecast of irradiance, speed or power, and either the measurement of the
            same quantity or `p_mw`.

    Returns:
        A row per `utc_offset_min` that has at least three weeks of both series. `shift_min` is the minutes that must be
            added to the measured times, up to ±14 h. `shift_min_low` and `shift_min_high` hold 95 % of the shifts found
            when whole weeks are resampled. `times` counts the times compared, and `correlation` and
            `shifted_correlation` are those without and with the shift. A shift is `detected` if it is at least 30
            minutes and one time step, its range excludes 0, and the shifted correlation is at least 0.3.
    """
    check_frame(frame)
    pair = next((pair for pair in _PAIRS if all(name in frame and frame[name].notna().any() for name in pair)), None)
    found = {}
    if pair and "time" in frame and frame["time"].nunique() > 1:
        frame = frame if frame["time"].notna().all() else frame[frame["time"].notna()]
        positions, times = pd.factorize(nanoseconds(datetimes(frame)), sort=True)
        step = max(usual_step_ns(times), 5 * NS_PER_MINUTE)
        # Long gaps are closed up, so that one stray date doesn't make the series huge.
        slots = np.round((times - times[0]) / step).astype(np.int64)
        longest_gap = 2 * _MAX_SHIFT_NS // step + 1
        gaps = np.minimum(np.diff(slots), longest_gap)
        slots = np.concatenate([[0], np.cumsum(gaps)])[positions]
        measured, forecast = (possible(floats(frame, name), name) for name in pair)
        forecast = means_at(slots, forecast, slots.max() + 1)
        offsets = _offsets(frame)
        for offset in np.sort(pd.unique(offsets)):
            rows = offsets == offset
            if best := _best_shift(means_at(slots[rows], measured[rows], len(forecast)), forecast, step):
                found[int(offset)] = best
    return pd.DataFrame(list(found.values()), pd.Index(list(found), name=OFFSET), _COLUMNS).astype({"detected": bool})


def align_clock(frame: pd.DataFrame) -> pd.DataFrame:
    """Return the frame with each detected shift added to its times, and the forecast taken at the new times.

    Args:
        frame: A tidy frame with `time`, as for `clock_shifts`. It is not changed.
    """
    check_frame(frame)
    if "time" not in frame:
        raise InputError("The measurements have no column 'time', so there is no clock to align")
    shifts, offsets = clock_shifts(frame), _offsets(frame)
    minutes = np.zeros(len(frame))
    for offset, shift_min in shifts.loc[shifts["detected"], "shift_min"].items():
        minutes[offsets == offset] = shift_min
    if not minutes.any():
        return frame.copy()
    frame = frame.assign(time=datetimes(frame)).reset_index(drop=True)
    aligned = frame.assign(time=frame["time"] + pd.to_timedelta(minutes, unit="min"))
    dated = frame["time"].notna().to_numpy()
    positions, onto = pd.factorize(nanoseconds(aligned["time"])[dated], sort=True)
    for name in (name for name in QUANTITIES if name.startswith("forecast") and name in frame):
        values = np.full(len(frame), np.nan)
        values[dated] = resampled(nanoseconds(frame["time"])[dated], floats(frame, name)[dated], name, onto)[positions]
        aligned[name] = values
    return aligned.sort_values("time", kind="stable", ignore_index=True)


def _offsets(frame: pd.DataFrame) -> Integers:
    return frame[OFFSET].fillna(0).to_numpy(np.int16) if OFFSET in frame else np.zeros(len(frame), dtype=np.int16)


def _best_shift(measured: Floats, forecast: Floats, step_ns: int) -> tuple[float, ...] | None:
    max_lag = _MAX_SHIFT_NS // step_ns
    slots = np.flatnonzero(~np.isnan(measured) & ~np.isnan(forecast))
    if max_lag == 0 or len(slots) * step_ns < _LEAST_WEEKS * 7 * 24 * NS_PER_HOUR:
        return None
    week_starts = np.flatnonzero(np.diff(slots * step_ns // (7 * 24 * NS_PER_HOUR), prepend=-1))
    padded = np.pad(forecast, max_lag, constant_values=np.nan)
    lags = np.arange(-max_lag, max_lag + 1)
    # Sums by lag and week, from which the correlation of any choice of weeks follows.
    sums = np.empty((6, len(lags), len(week_starts)))
    for index, lag in enumerate(lags):
        known = ~np.isnan(shifted := padded[slots + max_lag + lag])
        x, y = measured[slots] * known, np.nan_to_num(shifted)
        sums[:, index] = np.add.reduceat([known, x, y, x * x, y * y, x * y], week_starts, axis=1)
    weeks = len(week_starts)
    choices = np.random.default_rng(0).multinomial(weeks, np.full(weeks, 1 / weeks), _RESAMPLES)
    n, x, y, xx, yy, xy = sums @ np.vstack([np.ones(weeks), choices]).T
    with np.errstate(invalid="ignore", divide="ignore"):
        correlation = np.nan_to_num((n * xy - x * y) / np.sqrt((n * xx - x * x) * (n * yy - y * y)), posinf=0, neginf=0)
    minutes = lags[np.argmax(correlation, axis=0)] * step_ns / NS_PER_MINUTE
    low, high = np.quantile(minutes[1:], [0.025, 0.975], method="nearest")
    best = correlation[:, 0].max()
    detected = abs(minutes[0]) >= _LEAST_SHIFT_MIN and low * high > 0 and best >= _LEAST_CORRELATION
    return len(slots), minutes[0], low, high, correlation[max_lag, 0], best, detected
