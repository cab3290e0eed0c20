"""How far a farm's normal output strays from its curve at the measured speed."""

import numpy as np
from numpy.typing import NDArray

from affineflow.arrays import Floats
from affineflow.plants.calibration import Quantiles
from affineflow.plants.centre import BIN_M_S

_LEVELS = 0.01, 0.5, 0.99
_LEAST_ROWS = 40
_DIGITS = 6


def scatter_around_curve(speed_m_s: Floats, excess: Floats) -> Quantiles | None:
    """Quantiles of `excess`, the output less the curve as a share of the rating, in bins of speed."""
    known = np.flatnonzero(np.isfinite(speed_m_s + excess))
    if not len(known):
        return None
    table = []
    for rows in _bins(speed_m_s, known):
        quantiles = np.quantile(excess[rows], _LEVELS, method="weibull")
        table.append(np.round([speed_m_s[rows].mean(), *quantiles], _DIGITS))
    return Quantiles(*zip(*table, strict=True))


def _bins(speed_m_s: Floats, rows: NDArray[np.intp]) -> list[NDArray[np.intp]]:
    """Thin bins are joined from the top down, which keeps the plateau's few rows apart from the ramp's many."""
    rows = rows[np.argsort(speed_m_s[rows])]
    starts = np.flatnonzero(np.diff(speed_m_s[rows] // BIN_M_S)) + 1
    cuts = [len(rows)]
    for start in starts[::-1]:
        if cuts[0] - start >= _LEAST_ROWS and start >= _LEAST_ROWS:
            cuts.insert(0, int(start))
    return np.split(rows, cuts[:-1])
