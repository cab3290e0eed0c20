"""A series at other times than its own."""

import numpy as np

from affineflow.arrays import Floats
from affineflow.measurements.directions import bearing_degree
from affineflow.measurements.schema import DIRECTIONS, Integers, possible, usual_step_ns


def resampled(times_ns: Integers, values: Floats, column: str, onto_ns: Integers) -> Floats:
    """Return a column at sorted, distinct times: averaged over each step if it is finer, else interpolated.

    Values at the same time are averaged, directions as vectors. A gap in the series stays a gap.
    """
    values = possible(values, column)
    if column not in DIRECTIONS:
        return _resampled(times_ns, values, onto_ns)
    east, north = (_resampled(times_ns, part(np.radians(values)), onto_ns) for part in (np.sin, np.cos))
    return bearing_degree(east, north)


def means_at(positions: Integers, values: Floats, count: int) -> Floats:
    """Return the mean of the values at each position, or NaN where there is none."""
    known = ~np.isnan(values)
    numbers = np.bincount(positions[known], minlength=count)
    return np.asarray(np.bincount(positions[known], values[known], count) / np.where(numbers, numbers, np.nan))


def _resampled(times_ns: Integers, values: Floats, onto_ns: Integers) -> Floats:
    known = ~np.isnan(values)
    if not known.any():
        return np.full(len(onto_ns), np.nan)
    times, positions = np.unique(times_ns[known], return_inverse=True)
    values = means_at(positions, values[known], len(times))
    onto_step = usual_step_ns(onto_ns)
    if 0 < 2 * usual_step_ns(times) <= onto_step:
        step = np.searchsorted(onto_ns, times, side="right") - 1
        inside = (step >= 0) & (times < onto_ns[step] + onto_step)
        return means_at(step[inside], values[inside], len(onto_ns))
    # Forecasts widen their step with lead time, so the longer of the usual steps is no gap.
    longest_step = 1.5 * np.quantile(np.diff(times), 0.9, method="lower") if len(times) > 1 else 0
    before = np.searchsorted(times, onto_ns, side="right") - 1
    after = np.searchsorted(times, onto_ns)
    covered = (before >= 0) & (after < len(times))
    covered &= times[np.minimum(after, len(times) - 1)] - times[before] <= longest_step
    return np.where(covered, np.interp(onto_ns - times[0], times - times[0], values), np.nan)
