"""Tell from one turbine's theoretical and measured power when it is curtailed, degraded or stopped.

Powers are per unit of rated, at rows in order of time.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import erfcx

from affineflow.arrays import Floats, Indices
from affineflow.measurements.operation import Logged

STATES = ("normal", "curtailed", "degraded", "stopped", "above")
LOSSES = STATES[1:4]
NORMAL, CURTAILED, DEGRADED, STOPPED, ABOVE = range(len(STATES))

#: Output below this is a standstill.
IDLE = 0.005
# A good controller holds a set point to about this, and a poor one's output steps by up to that from row to row.
_HELD = 0.004
_JITTER = 0.035
# Theoretical power must move by this from one row to the next to show whether the output follows it.
_MOVE = 0.01
_LULL_H = 0.5
_CAP_LULL_H = 6.0
_EPSILON_H = 1e-6


@dataclass(frozen=True)
class Record:
    hours: Floats
    theoretical: Floats
    measured: Floats
    step_h: float
    logged: Logged

    @property
    def deficit(self) -> Floats:
        return self.theoretical - self.measured

    def runs(self, rows: Indices, lull_h: float = 0.0) -> list[Indices]:
        """Group rows that follow one another with no more than a lull between them."""
        gaps = np.diff(self.hours[rows]) > self.step_h + lull_h + _EPSILON_H
        return np.split(rows, np.flatnonzero(gaps) + 1) if len(rows) else []


def find_episodes(record: Record, threshold: float, min_hours: float) -> tuple[NDArray[np.int8], list[Indices]]:
    """Return each row's state, and the rows of each episode.

    An episode starts from θ above `threshold` for `min_hours`, apart from lulls. It then takes in the rows around it
    with the same fault and a smaller θ, which lose energy too. The turbine's log overrules what its power suggests.
    """
    deficit = record.deficit
    state = np.full(len(deficit), NORMAL, dtype=np.int8)
    idle = record.measured <= IDLE

    def lasts(rows: Indices) -> bool:
        return len(rows) * record.step_h >= min_hours - _EPSILON_H

    def lasting(flags: NDArray[np.bool_]) -> Iterator[Indices]:
        return filter(lasts, record.runs(np.flatnonzero(flags), _LULL_H))

    short = np.zeros(len(deficit), dtype=bool)
    for rows in lasting(deficit > threshold):
        short[rows] = True
    for rows in record.runs(np.flatnonzero(idle)):
        if short[rows].any():
            state[rows] = STOPPED

    for rows in record.runs(np.flatnonzero((deficit > threshold) & ~idle), _LULL_H):
        if not lasts(rows):
            # In marginal wind a cap bites only now and then, and its level links those times.
            held = _at_cap(record, rows)
            flat = (held[2:] - held[:-2] == 2).any() and not _follows_the_wind(record, held)
            if flat and deficit[held].sum() * record.step_h >= threshold * min_hours / 2:
                state[held] = CURTAILED
        elif _follows_the_wind(record, rows):
            state[rows] = DEGRADED
        else:
            state[rows] = state[_at_cap(record, rows)] = CURTAILED
    for rows in record.runs(np.flatnonzero((deficit > threshold / 2) & np.isin(state, (NORMAL, DEGRADED))), _LULL_H):
        if (state[rows] == DEGRADED).any():
            state[rows] = DEGRADED
    # What is left of a long shortfall are the rows in which a stop begins or ends.
    state[short & (state == NORMAL)] = STOPPED
    for rows in lasting((deficit < -threshold) & (state == NORMAL)):
        state[rows] = ABOVE
    misjudged = (state == CURTAILED) & record.logged.free
    state[misjudged] = np.where(deficit[misjudged] > threshold / 2, DEGRADED, NORMAL)
    state[record.logged.curtailed] = CURTAILED
    state[record.logged.down] = STOPPED

    episodes = [
        rows
        for kind in range(1, len(STATES))
        for rows in record.runs(np.flatnonzero(state == kind), _CAP_LULL_H if kind == CURTAILED else _LULL_H)
    ]
    return state, sorted(episodes, key=lambda rows: rows[0])


class ErrorSpread(NamedTuple):
    """The standard deviation of the model's error in normal running, at some levels of theoretical power."""

    levels: Floats
    deviations: Floats

    @classmethod
    def of(cls, record: Record, normal: NDArray[np.bool_]) -> "ErrorSpread":
        level = np.round(10 * record.theoretical[normal]).astype(int)
        rows = np.bincount(level)
        seen = np.flatnonzero(rows)
        # The mean absolute error resists the faults that are left among the normal rows.
        return cls(
            seen / 10, np.sqrt(np.pi / 2) * np.bincount(level, np.abs(record.deficit[normal]))[seen] / rows[seen]
        )


def available_power(record: Record, state: NDArray[np.int8], errors: ErrorSpread) -> Floats:
    """Return theoretical power, raised in rows at a cap to its mean given that the wind sufficed to reach the cap.

    The model's error is taken as normally distributed, with the spread that it has in normal running at that power.
    """
    spread = np.maximum(np.interp(record.theoretical, *errors), 1e-9)
    gain = spread * np.sqrt(2 / np.pi) / erfcx(-np.minimum(record.deficit / spread, 10) / np.sqrt(2))
    # A status tells that a limit is in force, not that the wind reaches it.
    logged = record.logged
    at_cap = np.where(logged.curtailed, logged.capped & (record.measured > IDLE), state == CURTAILED)
    return np.where(at_cap, np.minimum(record.theoretical + gain, 1.0), record.theoretical)


def _follows_the_wind(record: Record, rows: Indices) -> bool:
    """Whether output moves when theoretical power does, at least half as much as its level would have it."""
    theoretical, measured = record.theoretical[rows], record.measured[rows]
    moves, answers = np.diff(theoretical), np.diff(measured)
    clear = np.abs(moves) > _MOVE
    level = not len(answers) or np.median(np.abs(answers)) <= _JITTER
    if not clear.any():
        return not level
    ratios, half = answers[clear] / moves[clear], 0.5 * measured.sum() / theoretical.sum()
    if np.median(np.abs(ratios)) <= half:
        return False
    # Jitter moves the output too, but as often against the wind as with it. Large moves tell the most.
    return not level or bool(answers @ moves > half * (moves @ moves))


def _at_cap(record: Record, rows: Indices) -> Indices:
    """Return the rows, among and around these, that sit at the level with which they begin or end."""
    measured = record.measured
    jitter = np.median(np.abs(np.diff(measured[rows]))) if len(rows) > 2 else 0.0
    # A wide tolerance would link sound rows too, so it takes several rows that lack far more than they jitter.
    jitters = len(rows) > 3 and jitter <= _JITTER and np.median(record.deficit[rows]) > 2 * _JITTER
    tolerance = float(np.clip(3 * jitter, _HELD, 2 * _JITTER if jitters else 3 * _HELD))
    among = np.arange(rows[0], rows[-1] + 1)
    found = []
    for direction, edge in ((-1, rows[0]), (1, rows[-1])):
        # The set point may change within an episode, and the edge row may be capped for only part of its time.
        cap = float(np.median(measured[rows[::direction][-3:]]))
        found += [among[np.abs(measured[among] - cap) <= tolerance], _held_at(record, cap, tolerance, edge, direction)]
    held: Indices = np.unique(np.concatenate(found))
    return held[measured[held] > IDLE]


def _held_at(record: Record, cap: float, tolerance: float, start: int, direction: int) -> Indices:
    """Walk from a row until output passes the cap or stays away from it for long, and return the rows at the cap."""
    held, last = [], start
    for row in range(start + direction, len(record.hours) if direction > 0 else -1, direction):
        if record.measured[row] > cap + tolerance or abs(record.hours[row] - record.hours[last]) > _CAP_LULL_H:
            break
        if record.measured[row] >= cap - tolerance:
            held.append(last := row)
    return np.array(held, dtype=np.intp)
