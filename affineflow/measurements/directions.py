"""Directions, which wrap at north."""

import numpy as np
from numpy.typing import ArrayLike

from affineflow.arrays import Floats
from affineflow.curves.piecewise import as_floats


def bearing_degree(east: Floats, north: Floats) -> Floats:
    """Return a vector's compass direction in [0, 360), or NaN where it has next to no length."""
    degrees = np.round(np.degrees(np.arctan2(east, north)), 10) % 360
    return np.where(np.hypot(east, north) > 1e-9, degrees, np.nan)


def circular_mean(degrees: ArrayLike, axis: int | None = None) -> Floats | float:
    """Return the mean direction in degrees, in [0, 360), so that 350° and 10° give 0°.

    The mean of no directions, or of opposite ones, is NaN.

    Args:
        degrees: The directions in degrees. Gaps are skipped.
        axis: The axis of an array along which to average. None gives one mean of all.
    """
    radians = np.radians(as_floats(degrees, "Directions"))
    mean = bearing_degree(np.nansum(np.sin(radians), axis=axis), np.nansum(np.cos(radians), axis=axis))
    return mean if mean.ndim else float(mean)
