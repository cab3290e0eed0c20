"""The capacity that a record of power shows."""

import numpy as np
from numpy.typing import ArrayLike

from affineflow.arrays import Floats
from affineflow.curves.piecewise import as_floats
from affineflow.errors import InputError


def spike_threshold(power: Floats) -> float:
    """Return the last value before the highest ones break away from the rest, or infinity if they don't."""
    ranked = np.sort(power[np.isfinite(power) & (power > 0)])
    top = np.arange(max(min(int(0.9 * len(ranked)), len(ranked) - 4), 5), len(ranked) - 1)
    # A thin tail has wide gaps of its own, so a gap must also dwarf the spread of the values below it.
    natural_gap = np.maximum(0.1 * ranked[top], 3 * (ranked[top] - ranked[np.maximum(top - 10, 0)]))
    for index in top[ranked[top + 1] - ranked[top] > natural_gap]:
        if len(ranked) - 1 - index <= max(3, 0.02 * len(ranked)) or ranked[index + 1] > 2 * ranked[index]:
            return float(ranked[index])
    return np.inf


def estimate_capacity(p_mw: ArrayLike) -> float:
    """Return the highest output in MW that is reached repeatedly. Spikes, even recurring ones, are left out.

    Args:
        p_mw: The measured output of one turbine or plant, in MW. Gaps are skipped.
    """
    power = as_floats(p_mw, "p_mw").ravel()
    ranked = np.sort(power[np.isfinite(power) & (power > 0) & (power <= spike_threshold(power))])
    if not len(ranked):
        raise InputError("p_mw is never positive, so the measurements show no capacity")
    neighbours = np.searchsorted(ranked, ranked, side="right") - np.searchsorted(ranked, 0.97 * ranked)
    supported = ranked[neighbours >= max(3, 3e-4 * len(ranked))]
    if len(ranked) < 100 or len(supported) < 3 or supported[-3] < ranked[int(0.98 * len(ranked))]:
        return float(ranked[-1])
    return float(supported[-3])
