"""Kernel-density envelopes: the baseline against which Shao, Liu and Zhang (2019) set their band."""

import numpy as np
from numpy.typing import ArrayLike

from affineflow import validation
from affineflow.arrays import Floats
from affineflow.errors import InputError
from affineflow.plants.calibration import Quantiles

_ROWS_PER_BIN = 10
_SAMPLE = 2_000


def kde_envelope(speed: ArrayLike, power: ArrayLike, level: float, bin_width: float = 0.5) -> Quantiles:
    """Per bin of speed, the central `level` of a Gaussian kernel density of power, with Silverman's bandwidth."""
    tail = (1 - validation.share(level, "level")) / 2
    speeds, powers = np.asarray(speed, float), np.asarray(power, float)
    known = np.flatnonzero(np.isfinite(speeds + powers))
    known = known[np.argsort(speeds[known])]
    bins = np.split(known, np.flatnonzero(np.diff(speeds[known] // bin_width)) + 1)
    table = [
        (speeds[rows].mean(), *_quantiles(powers[rows], np.array([tail, 0.5, 1 - tail])))
        for rows in bins
        if len(rows) >= _ROWS_PER_BIN
    ]
    if not table:
        raise InputError(f"A kernel-density envelope needs a bin with at least {_ROWS_PER_BIN} rows")
    return Quantiles(*zip(*table, strict=True))


def _quantiles(values: Floats, levels: Floats) -> Floats:
    from scipy.special import ndtr

    bandwidth = 1.06 * values.std() * len(values) ** -0.2
    if not bandwidth:
        return np.full(len(levels), values[0])
    if len(values) > _SAMPLE:
        values = np.quantile(values, (np.arange(_SAMPLE) + 0.5) / _SAMPLE)
    grid = np.linspace(values.min() - 5 * bandwidth, values.max() + 5 * bandwidth, 300)
    return np.interp(levels, ndtr((grid[:, None] - values) / bandwidth).mean(axis=1), grid)
