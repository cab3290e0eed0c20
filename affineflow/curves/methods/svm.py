"""Support-vector regression with a radial kernel, whole and split at rated speed.

Liu, Shao, Wang and Zhao (2019), Acta Energiae Solaris Sinica 40(3), 673–680.
"""

import numpy as np
import pandas as pd

from affineflow.arrays import Floats
from affineflow.curves.methods.features import Features, scikit_learn
from affineflow.curves.rows import SPEED
from affineflow.curves.training import CurveModel, Training
from affineflow.errors import InputError

# Training time grows with the square of the rows.
_MAX_ROWS = 5000
_MIN_ROWS_PER_PIECE = 10


def plain(data: Training) -> CurveModel:
    return _machine(data.having(data.conditions))


def _machine(data: Training) -> CurveModel:
    data = data.thinned(_MAX_ROWS)
    features = Features.of(data, weight=0.25)
    machine = scikit_learn("svm").SVR(C=0.5, gamma=1.0, epsilon=0.01)
    return features.model(machine.fit(features(data.rows), data.power), rough=False)


def piecewise(data: Training) -> CurveModel:
    data = data.having(data.conditions)
    split = data.rated_speed()
    above = data.speed >= split
    for side, rows in (("above", above.sum()), ("below", (~above).sum())):
        if rows < _MIN_ROWS_PER_PIECE:
            raise InputError(
                f"Too few points {side} rated speed ({split:.1f} m/s): {rows} of {_MIN_ROWS_PER_PIECE} needed"
            )
    ramp, plateau = _machine(data.where(~above)), _machine(data.where(above))

    def predict(rows: pd.DataFrame) -> Floats:
        power = np.empty(len(rows))
        high = rows[SPEED].to_numpy() >= split
        for model, chosen in ((ramp, ~high), (plateau, high)):
            if chosen.any():
                power[chosen] = model.predict(rows[chosen])
        return power

    return CurveModel(predict, data.conditions, {"split_m_s": split})
