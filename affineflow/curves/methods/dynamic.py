"""Curves from how power moves between consecutive rows (sections 2.3.4 and 2.5 of the review).

Both give the power at which a turbine would settle in steady wind. A step belongs to the speed of its later row,
which is the mean wind over that step.
"""

from collections.abc import Callable

import numpy as np

from affineflow.arrays import Floats
from affineflow.curves.training import MIN_ROWS, CurveModel, Training, bin_numbers
from affineflow.errors import InputError

_MIN_STEPS_PER_BIN = 5
_POWER_STATES = 25


def langevin(data: Training) -> CurveModel:
    """Find the stable zero of the drift, the mean change of power, taken as linear within a bin."""

    def fixed_point(speed: Floats, before: Floats, after: Floats) -> float:
        offsets = np.column_stack([before - before.mean(), speed - speed.mean()])
        change = after - before
        slope = np.linalg.lstsq(offsets, change - change.mean())[0][0]
        # Without a clear pull, as when power never moves, the drift has no zero of its own.
        settled = before.mean() - change.mean() / slope if slope < -0.05 else after.mean()
        return float(np.clip(settled, after.min(), after.max()))

    return _settled_power(data, fixed_point)


def markov_chain(data: Training) -> CurveModel:
    """Take the mean of the stationary distribution of each bin's chain of power states."""

    def stationary_mean(speed: Floats, before: Floats, after: Floats) -> float:
        source, target = np.clip(np.stack([before, after]) * _POWER_STATES, 0, _POWER_STATES - 1).astype(int)
        arrivals = np.bincount(target, minlength=_POWER_STATES)
        # One imagined step from each state, to where steps usually end, leaves the chain one stationary distribution.
        steps = np.tile(arrivals / len(after), (_POWER_STATES, 1))
        np.add.at(steps, (source, target), 1)
        stationary = np.linalg.matrix_power(steps / steps.sum(axis=1, keepdims=True), 4096)[0]
        return float(stationary @ (np.bincount(target, after, _POWER_STATES) / np.maximum(arrivals, 1)))

    return _settled_power(data, stationary_mean)


def _settled_power(data: Training, settle: Callable[[Floats, Floats, Floats], float]) -> CurveModel:
    later = data.successors()
    if len(later) < MIN_ROWS:
        raise InputError(
            f"Too few points: {len(later)} rows directly follow another in time, and {MIN_ROWS} are needed"
        )
    number = bin_numbers(data.speed[later])
    steps = [later[number == each] for each in np.flatnonzero(np.bincount(number) >= _MIN_STEPS_PER_BIN)]
    return CurveModel.through(
        np.array([data.speed[rows].mean() for rows in steps]),
        np.array([settle(data.speed[rows], data.power[rows - 1], data.power[rows]) for rows in steps]),
    )
