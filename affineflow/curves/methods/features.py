"""Speed and conditions as a matrix for the learning methods, and scikit-learn on demand."""

from dataclasses import dataclass
from importlib import import_module
from typing import Any

import numpy as np
import pandas as pd

from affineflow.arrays import Floats
from affineflow.curves.rows import DIRECTION, SPEED
from affineflow.curves.training import CurveModel, Training
from affineflow.errors import MissingExtraError


def scikit_learn(module: str) -> Any:
    try:
        return import_module(f"sklearn.{module}")
    except ImportError as error:
        raise MissingExtraError.of("Machine learning", "learn") from error


@dataclass(frozen=True)
class Features:
    """Standardised speed, then the conditions at `weight` times its scale, held within the range seen in training."""

    conditions: tuple[str, ...]
    low: Floats
    high: Floats
    mean: Floats
    scale: Floats

    @classmethod
    def of(cls, data: Training, weight: float = 1.0) -> "Features":
        raw = _columns(data.rows, data.conditions)
        low, high = np.quantile(raw, [0.001, 0.999], axis=0)
        low[0], high[0] = data.speed.min(), data.speed.max()
        scale = np.maximum(np.clip(raw, low, high).std(axis=0), 1e-9)
        scale[1:] /= weight
        return cls(data.conditions, low, high, raw.mean(axis=0), scale)

    def __call__(self, rows: pd.DataFrame) -> Floats:
        return (np.clip(_columns(rows, self.conditions), self.low, self.high) - self.mean) / self.scale

    def model(self, estimator: Any, *, rough: bool, **parameters: float) -> CurveModel:
        return CurveModel(lambda rows: estimator.predict(self(rows)), self.conditions, parameters, rough=rough)


def _columns(rows: pd.DataFrame, conditions: tuple[str, ...]) -> Floats:
    columns = [rows[SPEED].to_numpy()]
    for name in conditions:
        values = rows[name].to_numpy()
        # As sine and cosine, 359° lies next to 1°.
        columns += [np.sin(np.radians(values)), np.cos(np.radians(values))] if name == DIRECTION else [values]
    return np.column_stack(columns)
