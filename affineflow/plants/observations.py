"""A plant's history as one row per time: what was forecast, and what the whole plant then gave."""

from collections.abc import Mapping
from functools import reduce
from typing import cast

import pandas as pd

from affineflow import validation
from affineflow.errors import InputError
from affineflow.measurements import Cleaning
from affineflow.plants.conditions import DIRECTION, further_columns
from affineflow.plants.predictive import PredictivePlant
from affineflow.plants.records import Covers, Records, frame_of


def observations(records: Records, forecast: str, covers: Covers) -> pd.DataFrame:
    """The times that have both the column `forecast` and an output."""
    columns = {
        "time": pd.to_datetime(records.time, utc=True),
        forecast: records.mean(records.column(forecast)),
        DIRECTION: records.direction(DIRECTION),
        "air_density_kg_m3": records.density_kg_m3(),
        "p_mw": records.output_mw(covers),
    }
    for name in further_columns(records.cleaning.frame, forecast):
        columns[name] = records.direction(name) if name.endswith("_degree") else records.mean(records.column(name))
    return pd.DataFrame(columns).dropna(subset=[forecast, "p_mw"], ignore_index=True)


def observations_of(plant: PredictivePlant, frame: pd.DataFrame | Cleaning) -> pd.DataFrame:
    """Those that a calibrated plant's coverage is of, and whose forecast is plausible."""
    try:
        for name in ("time", plant.FORECAST):
            validation.series(frame_of(frame), name)
        covers = cast(Covers, plant._calibration.covers)
        return plausible(plant, observations(Records(frame, plant.CLEANED_AS), plant.FORECAST, covers))
    except InputError as error:
        raise InputError(f"Plant {plant.name!r}: {error}") from error


def at_common_times(tables: Mapping[str, pd.DataFrame]) -> dict[str, pd.DataFrame]:
    """Each plant's observations at the times that all have."""
    common = reduce(pd.Index.intersection, (pd.Index(table["time"]) for table in tables.values()))
    return {name: table[table["time"].isin(common)].reset_index(drop=True) for name, table in tables.items()}


def plausible(plant: PredictivePlant, table: pd.DataFrame) -> pd.DataFrame:
    """The observations whose forecast the plant accepts."""
    return table[table[plant.FORECAST].between(*plant._forecast_limits)]
