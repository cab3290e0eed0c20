"""The sizes of the causes of a farm's speed error: forecast, terrain and wake."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from affineflow import validation
from affineflow.arrays import Floats
from affineflow.errors import InputError, suggestion
from affineflow.plants.records import Records
from affineflow.plants.wakes import SECTORS, jensen_wake_rates, sector_wake_rates

# Wakes are strong, and anemometers trustworthy, between these speeds.
_WAKE_SPEEDS_M_S = 4.0, 12.0


def terrain_and_wake_m_s(mean_speeds_m_s: ArrayLike, wake_rates: ArrayLike) -> tuple[float, float]:
    """x₂ and x₃ from each turbine's mean speed and the share of it that wakes take.

    These are equation 12 of Shao, Liu and Zhang (2019) with the divisor M, which gives their published values.
    """
    speeds = np.asarray(mean_speeds_m_s, float)
    deficits = speeds * np.asarray(wake_rates, float)
    return float(np.std(speeds + deficits)), float(np.std(deficits))


def forecast_errors(forecast_m_s: Floats, measured_m_s: Floats) -> pd.DataFrame:
    errors = pd.DataFrame({"forecast_speed_m_s": np.round(forecast_m_s), "error": measured_m_s - forecast_m_s}).dropna()
    groups = errors.groupby("forecast_speed_m_s")["error"]
    return groups.agg(times="size", bias_m_s="mean", scatter_m_s="std").reset_index()


def turbine_mean_speeds(records: Records, speed_m_s: Floats) -> Floats:
    """Each turbine's mean, as its lead over the farm at the same times, so that its gaps do not pass for terrain."""
    farm = records.mean(speed_m_s)
    lead = speed_m_s - farm[records.moment]
    known = np.isfinite(lead)
    counts = np.bincount(records.unit, known, len(records.units))
    sums = np.bincount(records.unit, np.where(known, lead, 0.0), len(records.units))
    return np.asarray(np.nanmean(farm) + sums / np.where(counts > 0, counts, np.nan))


def turbine_wake_rates(records: Records, speed_m_s: Floats, wake_rates: Any, layout: pd.DataFrame | None) -> Floats:
    """Each turbine's wake rate from the source that the user chose, or NaN if there is none."""
    if wake_rates is None and layout is None:
        return np.full(len(records.units), np.nan)
    if wake_rates is not None and layout is not None:
        raise InputError("Give wake_rates or a layout, not both")
    if len(records.units) < 2:
        raise InputError("Wake rates need a row per turbine: the measurements have no column 'turbine' with several")
    if layout is not None:
        wake_rates = jensen_wake_rates(layout, _direction(records), records.mean(speed_m_s))
    elif isinstance(wake_rates, str):
        validation.choice(wake_rates, "wake_rates, as a word,", ["sectors"])
        return _from_sectors(records, speed_m_s)
    if not isinstance(wake_rates, Mapping | pd.Series):
        raise InputError(f"wake_rates must map each turbine to its rate, or be 'sectors', not {wake_rates!r}")
    by_name = {str(turbine): rate for turbine, rate in wake_rates.items()}
    for turbine in records.units:
        if str(turbine) not in by_name:
            lacking = "wake rate" if layout is None else "row in the layout"
            raise InputError(f"Turbine {turbine!r} has no {lacking}.{suggestion(turbine, by_name)}")
    return np.array(
        [validation.number(by_name[str(t)], f"The wake rate of {t!r}, a share,", 0, 1) for t in records.units]
    )


def _direction(records: Records) -> Floats:
    for name in ("wind_direction_degree", "forecast_direction_degree"):
        if records.has(name):
            return records.direction(name)
    raise InputError("Wake rates need the column 'wind_direction_degree' or 'forecast_direction_degree'")


def _from_sectors(records: Records, speed_m_s: Floats) -> Floats:
    direction, farm = _direction(records), records.mean(np.where(records.normal, speed_m_s, np.nan))
    telling = np.isfinite(direction) & (farm >= _WAKE_SPEEDS_M_S[0]) & (farm <= _WAKE_SPEEDS_M_S[1])
    rows = telling[records.moment] & records.normal & np.isfinite(speed_m_s)
    sector = np.round(np.nan_to_num(direction) * SECTORS / 360).astype(np.intp) % SECTORS
    cell, shape = records.unit[rows] * SECTORS + sector[records.moment[rows]], (len(records.units), SECTORS)
    speeds, farms = (
        np.asarray(np.bincount(cell, values, shape[0] * SECTORS), float).reshape(shape)
        for values in (speed_m_s[rows], farm[records.moment[rows]])
    )
    if not speeds.any():
        raise InputError("Wake rates from sectors need normal operation with a direction, at 4 to 12 m/s")
    return sector_wake_rates(speeds, farms)
