"""Estimates of where units lie in their bands, as if there were no jumps. All of this is tuning."""

import numpy as np

from affineflow.arrays import Floats
from affineflow.solver.controls.bands import Band
from affineflow.solver.controls.segments import Segments
from affineflow.solver.equations.dispatch import AT_MAX
from affineflow.solver.linalg.rounding import TINY
from affineflow.solver.proof.expansion import State
from affineflow.solver.sets import Points
from affineflow.solver.taylor import TaylorModel

STEPS = 4


class Kinks:
    """The `KinkEstimates` of a state in which the units' w is `held` and the box has `own` coordinates."""

    def __init__(self, held: TaylorModel, own: int, segments: Segments, band: Band) -> None:
        self._held, self._by_band = held.truncated(own), held.linear[:, -len(held) :]
        self._most, self._least = np.where(segments.exists[AT_MAX:], segments.q[0, AT_MAX:], [[np.inf], [-np.inf]])
        self._band, self._gain = band, band.slope / segments.stiffness

    def placed(self, points: Points) -> Points:
        units = np.arange(len(self._held))
        held = self._held.at(units[:, None], points[:, : self._held.coordinates])[0].T
        places = np.zeros(held.shape)
        for _ in range(STEPS):
            w = held + places @ self._by_band.T
            q = np.clip(w, self._least, self._most)
            places = np.clip((q + self._gain * (q - w) - self._band.middle) / self._band.half, -1, 1)
        return np.concatenate([points[:, : -len(units)], places], axis=1, dtype=np.float32)

    def shares(self, state: State) -> Floats:
        added, slopes = np.abs(state.rho.linear[:, -len(self._held) :]).sum(axis=0), np.abs(self._held.linear)
        return np.asarray(added / (added.sum() + TINY) / (slopes.sum(axis=1) + TINY) @ slopes)
