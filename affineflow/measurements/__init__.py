"""Users' files to tidy frames, and their cleaning."""

from affineflow.measurements.capacity import estimate_capacity
from affineflow.measurements.cleaning import Cleaning, clean
from affineflow.measurements.clock import align_clock, clock_shifts
from affineflow.measurements.directions import circular_mean
from affineflow.measurements.reading import (
    Site,
    read_measurements,
    read_power_curve,
    read_site,
    read_turbines,
    suggest_columns,
)

__all__ = [
    "Cleaning",
    "Site",
    "align_clock",
    "circular_mean",
    "clean",
    "clock_shifts",
    "estimate_capacity",
    "read_measurements",
    "read_power_curve",
    "read_site",
    "read_turbines",
    "suggest_columns",
]
