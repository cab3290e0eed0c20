"""A turbine's theoretical power: what its piecewise support-vector model of normal running gives.

Liu, Shao, Wang and Zhao (2019), Acta Energiae Solaris Sinica 40(3), 673–680.
"""

from collections.abc import Iterator, Mapping, Sequence
from datetime import datetime

import pandas as pd

from affineflow.curves.fitted import FittedCurve
from affineflow.curves.plant_kind import require_wind
from affineflow.curves.rows import POWER, SPEED, numbers, numeric_rows, require, times
from affineflow.curves.training import Training, prepared
from affineflow.errors import InputError
from affineflow.measurements import Cleaning, clean
from affineflow.measurements.schema import SETPOINT, STATE

MAST = "mast_speed_m_s"
# The name of the only turbine of measurements without a `turbine` column, and of the sum over turbines.
PLANT = "plant"
FARM = "farm"
HOUR = pd.Timedelta(hours=1)


def cleaned(measurements: pd.DataFrame | Cleaning, rated_mw: float | None, purpose: str) -> Cleaning:
    frame = measurements.frame if isinstance(measurements, Cleaning) else measurements
    require(frame, ["time", POWER], purpose)
    require_wind(frame, purpose)
    if MAST not in frame:
        require(frame, [SPEED], purpose)
    if isinstance(measurements, Cleaning) and measurements.plant == "wind":
        return measurements
    return clean(frame, rated_mw=rated_mw, plant="wind")


def each_turbine(cleaning: Cleaning) -> Iterator[tuple[object, pd.DataFrame, float]]:
    """Yield each turbine's name, its delivered rows in order of time with a flag `normal`, and its rating in MW."""
    delivered = cleaning.delivered
    rows = numeric_rows(delivered).assign(time=times(delivered), normal=(delivered["reason"] == "normal").to_numpy())
    rows[MAST] = numbers(delivered, MAST)
    for column in delivered.columns.intersection([SETPOINT, STATE]):
        rows[column] = delivered[column].array
    if cleaning.resource == MAST:
        rows[SPEED] = rows[MAST]
    if "turbine" not in delivered or delivered["turbine"].isna().all():
        yield PLANT, rows.sort_values("time"), cleaning.capacity_mw
        return
    ratings = cleaning.capacities_mw.fillna(cleaning.capacity_mw).to_dict()
    for name, own in rows.groupby(delivered["turbine"].to_numpy()):
        yield name, own.sort_values("time"), float(ratings[name])


def with_farm(by_turbine: Mapping[object, Mapping[str, float]]) -> pd.DataFrame:
    """Return a row for each turbine, and a last one with their sums."""
    table = pd.DataFrame.from_dict(dict(by_turbine), orient="index")
    return pd.concat([table, table.sum(skipna=False).to_frame(FARM).T]).rename_axis("turbine")


def normal_running(
    rows: pd.DataFrame,
    rated_mw: float,
    rated_speed_m_s: float | None,
    cut_out_m_s: float,
    conditions: Sequence[str] | None,
) -> Training:
    normal = rows[rows["normal"]].dropna(subset=[SPEED, POWER])
    return prepared(
        normal, rated_mw=rated_mw, rated_speed_m_s=rated_speed_m_s, cut_out_m_s=cut_out_m_s, conditions=conditions
    )


def theoretical_curve(data: Training) -> tuple[FittedCurve, str | None]:
    """Return the piecewise model, or else one machine for all speeds and a note that says why."""
    try:
        return FittedCurve(data, "piecewise-svm"), None
    except InputError as error:
        return FittedCurve(data, "svm"), f"{error}; one support-vector machine serves all speeds"


def moment(value: object, like: "pd.Series[pd.Timestamp]") -> pd.Timestamp:
    """Return a user's time on the clock of the measurements."""
    try:
        time = pd.Timestamp(datetime.fromisoformat(str(value)))
    except ValueError as error:
        raise InputError(f"Cannot read {value!r} as a time: write it as 2024-03-31 or 2024-03-31T14:00") from error
    return time.tz_localize(like.dt.tz) if time.tz is None or like.dt.tz is None else time
