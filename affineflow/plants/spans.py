"""Plants whose output may be anywhere in a span, whatever the forecast."""

from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np
import pandas as pd

from affineflow.arithmetic import AffineForm
from affineflow.plants.plant import Plant, Terms
from affineflow.plants.wind import WindFarm

OUTPUT = "output"


@dataclass(frozen=True, kw_only=True, repr=False)
class Span(Plant):
    """Stands in for a plant, with the one symbol `<name>.output`. Its ends are shares of the rating."""

    low: float
    high: float

    KIND: ClassVar[str] = "span"
    FORECAST: ClassVar[str] = "none"

    @classmethod
    def of(cls, plant: Plant) -> Self:
        """All that the plant can give, over every forecast."""
        high = plant.peak_share
        if isinstance(plant, WindFarm) and plant.calibration is None:
            on_curve = float(plant.curve.range(0.0, np.inf)[1]) / plant.rated_mw
            high = on_curve if plant.scatter is None else max(on_curve, high)
        return cls(name=plant.name, rated_mw=plant.rated_mw, low=0.0, high=high)

    @property
    def symbol(self) -> str:
        return f"{self.name}.{OUTPUT}"

    def power(self, forecast: float, /, *, direction_degree: float | None = None, at: object = None) -> AffineForm:
        low, high = self.low * self.rated_mw, self.high * self.rated_mw
        # Slightly wider than its bounds, so that rounding cannot lose an end.
        return AffineForm((low + high) / 2, {self.symbol: (high - low) / 2 * (1 + 1e-12)}, (low, high))

    def scaled(self, rated_mw: float) -> Self:
        return replace(self, rated_mw=rated_mw)

    def fixed(self, symbol: float) -> Self:
        """The plant held at this value of its symbol."""
        share = min(max((self.low + self.high + symbol * (self.high - self.low)) / 2, self.low), self.high)
        return replace(self, low=share, high=share)

    def _terms(self, frame: pd.DataFrame) -> Terms:
        form = self.power(0.0)
        return Terms(*(np.full(len(frame), value) for value in (form.center, *form.interval, 0.0)))
