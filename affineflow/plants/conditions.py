"""All that is known of a plant ahead of time, and the predictors that are made of it."""

import re
from collections.abc import Mapping
from datetime import datetime
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from affineflow.arrays import Floats
from affineflow.plants.direction import harmonics

DIRECTION = "forecast_direction_degree"
_HARMONICS = {"direction": 3, "time": 2}


class Conditions(NamedTuple):
    """A value per moment, with NaN or NaT for what is not known. `forecast` is in the plant's own unit."""

    forecast: Floats
    direction_degree: Floats
    time: NDArray[np.datetime64]
    further: Mapping[str, Floats]

    @classmethod
    def of_one(
        cls, forecast: float, direction_degree: float | None, at: object, further: Mapping[str, float]
    ) -> "Conditions":
        time = np.array([time_of(at)], "datetime64[ns]")
        columns = {name: np.array([value], float) for name, value in further.items()}
        return cls(np.array([forecast], float), np.array([direction_degree], float), time, columns)


def further_columns(frame: pd.DataFrame, own: str) -> list[str]:
    """The numeric columns whose names start with `forecast_`, but for the plant's `own` forecast and its direction."""
    numeric = (name for name, kind in frame.dtypes.items() if pd.api.types.is_numeric_dtype(kind))
    return [x for x in numeric if isinstance(x, str) and x.startswith("forecast_") and x not in (own, DIRECTION)]


def own_predictors(conditions: Conditions, rated_mw: float) -> dict[str, Floats]:
    """From the direction, the time of day in UTC and further forecasts. A power counts as a share of the rating."""
    day_share = (conditions.time - conditions.time.astype("datetime64[D]")) / np.timedelta64(1, "D")
    predictors = _waves("direction", conditions.direction_degree) | _waves("time", 360 * day_share)
    for name, values in conditions.further.items():
        if name.endswith("_degree"):
            predictors |= _waves(name, values)
        else:
            predictors[name] = values / rated_mw if name.endswith("_mw") else values
    return predictors


def predictors_for_others(member: str, level: Floats, direction_degree: Floats) -> dict[str, Floats]:
    """What the rest of a fleet may learn from this member's forecast."""
    angle = np.radians(direction_degree)
    parts = {"forecast": level, "direction north": level * np.cos(angle), "direction east": level * np.sin(angle)}
    return {f"{part}@{member}": values for part, values in parts.items()}


def column_of(predictor: str) -> str | None:
    """The further column that a predictor is made of, if any."""
    return re.sub(r"(?<=_degree) (cos|sin)1$", "", predictor) if predictor.startswith("forecast_") else None


def time_of(at: object) -> np.datetime64 | None:
    """The time in UTC, if the label of a moment is one."""
    if isinstance(at, str) and re.match(r"\d{4}-\d\d-\d\d[ T]\d\d:\d\d", at):
        at = pd.to_datetime(at, errors="coerce")
    if not isinstance(at, datetime | np.datetime64) or pd.isna(at):
        return None
    return np.datetime64(pd.Timestamp(at).value, "ns")


def _waves(name: str, angle_degree: Floats) -> dict[str, Floats]:
    count = _HARMONICS.get(name, 1)
    names = [f"{name} {wave}{order}" for wave in ("cos", "sin") for order in range(1, count + 1)]
    return dict(zip(names, harmonics(angle_degree, count).T, strict=True))
