"""A plant's history as one row per time: what was forecast, and what the whole plant then gave."""

from collections.abc import Mapping
from functools import reduce

import numpy as np
import pandas as pd

from affineflow.plants.conditions import DIRECTION, further_columns
from affineflow.plants.records import Covers, Records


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


def at_common_times(tables: Mapping[str, pd.DataFrame]) -> dict[str, pd.DataFrame]:
    """Each plant's observations at the times that all have."""
    common = reduce(pd.Index.intersection, (pd.Index(table["time"]) for table in tables.values()))
    return {name: table[table["time"].isin(common)].reset_index(drop=True) for name, table in tables.items()}


def within(table: pd.DataFrame, forecast: str, limits: tuple[float, float]) -> pd.DataFrame:
    """The observations whose forecast is plausible."""
    return table[np.asarray(table[forecast].between(*limits))]
