"""The columns of a tidy frame, and the values that each can take."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from affineflow.arrays import Floats, Mask
from affineflow.errors import InputError

Integers = NDArray[np.integer[Any]]

NS_PER_MINUTE = 60 * 10**9
NS_PER_HOUR = 60 * NS_PER_MINUTE


class Measurand(NamedTuple):
    kind: str
    low: float
    high: float


_SPEED = Measurand("speed", 0, 75)
_DIRECTION = Measurand("direction", -180, 360)
_POWER = Measurand("power", -1e6, 1e6)
_TEMPERATURE = Measurand("temperature", -70, 65)
_IRRADIANCE = Measurand("irradiance", -20, 2000)

SETPOINT = "setpoint_mw"
STATE = "operating_state"

# In order of importance: a file's first column of these says what kind of file it is.
QUANTITIES = {
    "p_mw": _POWER,
    "wind_speed_m_s": _SPEED,
    "mast_speed_m_s": _SPEED,
    "irradiance_w_m2": _IRRADIANCE,
    "forecast_speed_m_s": _SPEED,
    "forecast_irradiance_w_m2": _IRRADIANCE,
    "forecast_p_mw": _POWER,
    "wind_direction_degree": _DIRECTION,
    "forecast_direction_degree": _DIRECTION,
    "temperature_c": _TEMPERATURE,
    "forecast_temperature_c": _TEMPERATURE,
    "pressure_hpa": Measurand("pressure", 450, 1100),
    "air_density_kg_m3": Measurand("density", 0.5, 1.8),
    "pitch_degree": Measurand("direction", -30, 120),
    "turbulence_intensity": Measurand("share", 0, 3),
    "shear_exponent": Measurand("number", -5, 5),
    SETPOINT: _POWER,
}
DIRECTIONS = ("wind_direction_degree", "forecast_direction_degree")

# Read from files, and turned into a forecast's speed and direction.
COMPONENTS = dict.fromkeys(("forecast_u_m_s", "forecast_v_m_s"), Measurand("speed", -75, 75))
READABLE = QUANTITIES | COMPONENTS

OFFSET = "utc_offset_min"


def is_impossible(values: Floats, column: str) -> Mask:
    """Flag values that the column's quantity cannot take. A gap is not impossible."""
    quantity = READABLE[column]
    return (values < quantity.low) | (values > quantity.high)


def possible(values: Floats, column: str) -> Floats:
    return np.where(is_impossible(values, column), np.nan, values)


def usual_step_ns(times_ns: Integers) -> int:
    """Return the median step of sorted, distinct times, or 0 if there is only one."""
    return int(np.median(np.diff(times_ns))) if len(times_ns) > 1 else 0


def check_frame(frame: pd.DataFrame) -> None:
    if not isinstance(frame, pd.DataFrame):
        raise InputError(f"Expected a DataFrame, not a {type(frame).__name__}: read files with read_measurements")
    if frame.columns.has_duplicates:
        raise InputError(f"The column {frame.columns[frame.columns.duplicated()][0]!r} appears twice")


def floats(frame: pd.DataFrame, column: str) -> Floats:
    """Return a column as floats, with NaN for its gaps."""
    try:
        return frame[column].to_numpy(dtype=float, na_value=np.nan)
    except (TypeError, ValueError) as error:
        raise InputError(f"The column {column!r} must hold numbers: {error}") from error


def datetimes(frame: pd.DataFrame) -> "pd.Series[pd.Timestamp]":
    """Return a frame's times, which may also be text in ISO 8601."""
    if pd.api.types.is_datetime64_any_dtype(frame["time"]):
        return frame["time"]
    try:
        return pd.to_datetime(frame["time"], utc=True, format="ISO8601")
    except (TypeError, ValueError) as error:
        raise InputError("The column 'time' must hold datetimes: read files with read_measurements") from error


def nanoseconds(times: Any) -> Integers:
    """Return a column of times as nanoseconds since 1970 in UTC."""
    return np.asarray(times.to_numpy("datetime64[ns]")).view(np.int64)
