"""The rows that a curve is fitted to: their columns, and a farm's rows from its turbines'."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from affineflow.arrays import Floats
from affineflow.curves.plant_kind import require_wind
from affineflow.errors import InputError, suggestion

SPEED = "wind_speed_m_s"
POWER = "p_mw"
DIRECTION = "wind_direction_degree"
DENSITY = "air_density_kg_m3"
TURBULENCE = "turbulence_intensity"
SHEAR = "shear_exponent"
YAW_ERROR = "yaw_error_degree"
SPREAD = "speed_spread_m_s"
# What a method with several inputs may use beside speed. Pitch is left out: it is an effect of the power, not a cause.
CONDITIONS = (DIRECTION, DENSITY, TURBULENCE, SHEAR, YAW_ERROR, SPREAD)

STANDARD_DENSITY_KG_M3 = 1.225
MAX_SPEED_M_S = 100.0
MAX_ROWS = 50_000_000
_STANDARD_PRESSURE_HPA = 1013.25
_GAS_CONSTANT_J_KG_K = 287.05
# Values outside are a logger's codes for a failed sensor, such as −273 °C.
_PLAUSIBLE = {
    SPEED: (0.0, MAX_SPEED_M_S),
    DIRECTION: (-360.0, 720.0),
    DENSITY: (0.5, 2.0),
    TURBULENCE: (0.0, 1.5),
    SHEAR: (-5.0, 5.0),
    "temperature_c": (-70.0, 70.0),
    "pressure_hpa": (500.0, 1100.0),
}


def require(frame: pd.DataFrame, columns: Sequence[str], purpose: str) -> None:
    """Refuse a frame that lacks one of `columns`."""
    if not isinstance(frame, pd.DataFrame):
        raise InputError(f"{purpose} needs a pandas DataFrame, not {type(frame).__name__}")
    if len(frame) > MAX_ROWS:
        raise InputError(f"{purpose} takes up to {MAX_ROWS:,} rows, not {len(frame):,}")
    for column in columns:
        if column not in frame:
            raise InputError(f"{purpose} needs the column {column!r}.{suggestion(column, frame.columns)}")


def numbers(frame: pd.DataFrame, column: str) -> Floats:
    """Return a column as floats, with NaN for what is absent, infinite or physically impossible."""
    if column not in frame:
        return np.full(len(frame), np.nan)
    try:
        values = pd.to_numeric(frame[column]).to_numpy(dtype=float, na_value=np.nan)
    except (TypeError, ValueError) as error:
        raise InputError(f"The column {column!r} must hold numbers: {error}") from error
    low, high = _PLAUSIBLE.get(column, (-np.inf, np.inf))
    return np.where(np.isfinite(values) & (values >= low) & (values <= high), values, np.nan)


def times(frame: pd.DataFrame) -> pd.DatetimeIndex:
    """Return the `time` column. Text is read only in ISO 8601, since 01/02 is ambiguous."""
    try:
        return pd.DatetimeIndex(pd.to_datetime(frame["time"], format="ISO8601"), name="time")
    except (TypeError, ValueError) as error:
        raise InputError("The column 'time' must hold timestamps of one time zone, or ISO 8601 text") from error


def usual_step(time: pd.DatetimeIndex) -> pd.Timedelta:
    """Return the commonest interval between distinct times."""
    steps = pd.Series(time.dropna().unique().sort_values()).diff().dropna()
    if steps.empty:
        raise InputError("The column 'time' holds fewer than two different times")
    return pd.Timedelta(steps.mode().iloc[0])


def numeric_rows(frame: pd.DataFrame) -> pd.DataFrame:
    """Return speed, power and every condition as floats. Density comes from temperature where it is not measured."""
    rows = pd.DataFrame({column: numbers(frame, column) for column in (SPEED, POWER, *CONDITIONS)})
    if rows[DENSITY].isna().all():
        pressure_hpa = numbers(frame, "pressure_hpa")
        if np.isnan(pressure_hpa).all():
            pressure_hpa[:] = _STANDARD_PRESSURE_HPA
        rows[DENSITY] = 100 * pressure_hpa / (_GAS_CONSTANT_J_KG_K * (numbers(frame, "temperature_c") + 273.15))
    return rows


def has_several_turbines(frame: pd.DataFrame) -> bool:
    return "turbine" in frame and frame["turbine"].nunique() > 1


def complete_times(frame: pd.DataFrame) -> pd.DataFrame:
    """Return numeric rows with `time` and `turbine`, at the times when the turbines have a speed and a power.

    One turbine in ten may be absent, since all of a large farm hardly ever run at once.
    """
    require(frame, ["time", "turbine", SPEED, POWER], "A farm of several turbines")
    rows = numeric_rows(frame).assign(time=times(frame), turbine=frame["turbine"].to_numpy())
    rows = rows.dropna(subset=["time", "turbine", SPEED, POWER]).drop_duplicates(["time", "turbine"])
    turbines = frame["turbine"].dropna().unique()
    needed = len(turbines) - len(turbines) // 10
    complete = rows[rows.groupby("time")["turbine"].transform("size") >= needed]
    if complete.empty:
        counts = rows["turbine"].value_counts().reindex(turbines, fill_value=0)
        raise InputError(
            f"At no time do {needed} of the {len(turbines)} turbines have a speed and a power; "
            f"{counts.idxmin()!r} has the fewest rows ({counts.min()})"
        )
    return complete.sort_values("time", kind="stable")


def farm_rows(frame: pd.DataFrame) -> pd.DataFrame:
    """Return a farm's row for each time, from rows per turbine.

    A time is left out if more than a tenth of the turbines are absent; otherwise the absent ones count at the others'
    mean.

    Args:
        frame: Rows with `time`, `turbine`, `wind_speed_m_s` and `p_mw`.

    Returns:
        A frame with `time`, the total `p_mw`, the mean `wind_speed_m_s` and the means of the conditions.
            `speed_spread_m_s` is the standard deviation of the turbines' speeds.
    """
    rows = complete_times(frame).drop(columns="turbine")
    angle = np.radians(rows[DIRECTION])
    by_time = rows.assign(east=np.sin(angle), north=np.cos(angle)).groupby("time")
    farm = by_time.mean()
    farm[DIRECTION] = np.degrees(np.arctan2(farm.pop("east"), farm.pop("north"))) % 360
    farm[POWER] *= frame["turbine"].nunique()
    farm[SPREAD] = by_time[SPEED].std(ddof=0)
    return farm.dropna(axis="columns", how="all").reset_index()


def usable_rows(frame: pd.DataFrame) -> pd.DataFrame:
    """Return one plant's numeric rows that have a speed and a power, in order of time if there is one."""
    require_wind(frame, "A power curve")
    require(frame, [SPEED, POWER], "A power curve")
    if has_several_turbines(frame):
        frame = farm_rows(frame)
    rows = numeric_rows(frame)
    if "time" in frame:
        rows = rows.assign(time=times(frame)).dropna(subset="time").sort_values("time", kind="stable")
    return rows.dropna(subset=[SPEED, POWER])
