"""Users' files to tidy frames, and their cleaning."""

from affineflow.measurements.capacity import estimate_capacity
from affineflow.measurements.cleaning import Cleaning, clean
from affineflow.measurements.directions import circular_mean

__all__ = ["Cleaning", "circular_mean", "clean", "estimate_capacity"]
