"""Support-vector regression with a radial kernel, whole and split at rated speed.

Liu, Shao, Wang and Zhao (2019), Acta Energiae Solaris Sinica 40(3), 673–680.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

from affineflow.arrays import Floats
from affineflow.curves.methods.features import Features, scikit_learn
from affineflow.curves.rows import SPEED
from affineflow.curves.training import CurveModel, Training
from affineflow.errors import InputError

# Training time grows with the square of the rows.
_MAX_ROWS = 5000
_MIN_ROWS_PER_PIECE = 10
_GAMMA = 1.0
_ROWS_PER_KERNEL = 500


@dataclass(frozen=True)
class SupportVectors:
    """A trained machine as plain numbers, so that it can be stored, and predicts without scikit-learn."""

    features: Features
    vectors: Floats
    weights: Floats
    intercept: float

    @classmethod
    def of(cls, data: Training) -> "SupportVectors":
        data = data.thinned(_MAX_ROWS)
        features = Features.of(data, weight=0.25)
        machine = scikit_learn("svm").SVR(C=0.5, gamma=_GAMMA, epsilon=0.01).fit(features(data.rows), data.power)
        return cls(features, machine.support_vectors_, machine.dual_coef_[0], float(machine.intercept_[0]))

    def __call__(self, rows: pd.DataFrame) -> Floats:
        points = self.features(rows)
        pieces = np.split(points, range(_ROWS_PER_KERNEL, len(points), _ROWS_PER_KERNEL))
        sums = [np.exp(-_GAMMA * cdist(piece, self.vectors, "sqeuclidean")) @ self.weights for piece in pieces]
        return np.asarray(np.concatenate(sums) + self.intercept)


@dataclass(frozen=True)
class Machines:
    """One machine for all speeds, or one below `splits_m_s` and one from it."""

    machines: tuple[SupportVectors, ...]
    splits_m_s: tuple[float, ...] = ()

    def __call__(self, rows: pd.DataFrame) -> Floats:
        power = np.empty(len(rows))
        piece = np.searchsorted(self.splits_m_s, rows[SPEED].to_numpy(), side="right")
        for number, machine in enumerate(self.machines):
            power[piece == number] = machine(rows[piece == number])
        return power

    def model(self) -> CurveModel:
        parameters = {"split_m_s": self.splits_m_s[0]} if self.splits_m_s else {}
        return CurveModel(self, self.machines[0].features.conditions, parameters)


def plain(data: Training) -> CurveModel:
    return Machines((SupportVectors.of(data.having(data.conditions)),)).model()


def piecewise(data: Training) -> CurveModel:
    data = data.having(data.conditions)
    split = data.rated_speed()
    above = data.speed >= split
    for side, rows in (("above", above.sum()), ("below", (~above).sum())):
        if rows < _MIN_ROWS_PER_PIECE:
            raise InputError(
                f"Too few points {side} rated speed ({split:.1f} m/s): {rows} of {_MIN_ROWS_PER_PIECE} needed"
            )
    return Machines((SupportVectors.of(data.where(~above)), SupportVectors.of(data.where(above))), (split,)).model()
