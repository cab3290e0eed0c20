"""What a plant's own log, its status and its setpoint, says of each row."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from affineflow.arrays import Floats, Mask
from affineflow.errors import InputError
from affineflow.measurements.schema import SETPOINT, STATE, Integers, floats

OPERATING_STATES = ("running", "curtailed", "stopped", "fault")

# Shares of the capacity. A turbine overshoots its rating, so a setpoint just below its capacity is no limit.
_LIMITING = 0.95
_HELD = 0.02
#: Power that passes the setpoint by more than this is not under it.
PAST_SETPOINT = 0.1
# A higher setpoint is the farm's, or a placeholder.
_HIGHEST_SETPOINT = 1.25


class Logged(NamedTuple):
    """`capped` rows are curtailed and at their setpoint. `free` ones are known not to be curtailed."""

    stopped: Mask
    fault: Mask
    curtailed: Mask
    capped: Mask
    free: Mask
    running: Mask

    @property
    def down(self) -> Mask:
        return self.stopped | self.fault


class OperatingLog(NamedTuple):
    """Each row's position in `OPERATING_STATES` or -1, and its setpoint or NaN."""

    states: Integers
    setpoint_mw: Floats
    #: Without a code for curtailment, a running turbine may still be curtailed.
    tells_curtailment: bool

    @classmethod
    def of(cls, frame: pd.DataFrame) -> "OperatingLog":
        setpoint_mw = floats(frame, SETPOINT) if SETPOINT in frame else np.broadcast_to(np.nan, len(frame))
        if STATE not in frame:
            return cls(np.broadcast_to(-1, len(frame)), setpoint_mw, False)
        states = pd.Categorical(frame[STATE])
        for wrong in set(states.categories) - set(OPERATING_STATES):
            raise InputError(f"The column {STATE!r} holds {wrong!r}, and takes only {', '.join(OPERATING_STATES)}")
        return cls(states.set_categories(OPERATING_STATES).codes, setpoint_mw, "curtailed" in states.categories)

    def at(self, rows: Integers) -> "OperatingLog":
        return self._replace(states=self.states[rows], setpoint_mw=self.setpoint_mw[rows])

    def judged(self, p_mw: Floats, capacity_mw: float) -> Logged:
        """A stop or a fault comes first, since a controller may set its setpoint to zero in one."""
        running, by_status, stopped, fault = (self.states == code for code in range(len(OPERATING_STATES)))
        setpoint, power = self.setpoint_mw / capacity_mw, p_mw / capacity_mw
        known = (setpoint >= 0) & (setpoint <= _HIGHEST_SETPOINT) & (power <= setpoint + PAST_SETPOINT)
        capped = known & (setpoint < _LIMITING) & (power >= setpoint - _HELD) & ~stopped & ~fault
        curtailed = capped | by_status
        # A farm's setpoint that is repeated for each turbine passes for a high one of the turbine's when it binds.
        is_own = np.count_nonzero(setpoint > _HIGHEST_SETPOINT) <= np.count_nonzero(known)
        free = ~curtailed & ((known & is_own) | (running & self.tells_curtailment))
        return Logged(stopped, fault, curtailed, capped, free, running)
