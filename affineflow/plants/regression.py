"""How further predictors shift and spread an output's normal score: a ridge regression on whichever are known."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from affineflow import validation
from affineflow.arrays import Floats, Mask
from affineflow.errors import InputError
from affineflow.plants.plant import Numbers, stored_fields

# Forecasts unlike any in the history move a distribution no further than this, in standard deviations.
MOST_PREDICTOR, _MOST_SHIFT = 3.5, 3.0
MOST_LOG_SPREAD, LEAST_VARIANCE = 0.7, 0.02


@dataclass(frozen=True)
class Regression:
    """Moments are stored in place of coefficients, so that any subset of the predictors gets its own best ones.

    Attributes:
        names: The predictors.
        means: Their means.
        deviations: Their standard deviations.
        correlations: The lower triangle of their correlation matrix, row by row.
        with_score: Each standardised predictor's covariance with the score.
        with_spread: Its covariance with the relative size of what the shift leaves of the score.
        penalties: The ridge penalties of the shift and of the spread.
        trust: Turns the variance that a shift explains in the history into the share that it explains of later scores.
    """

    names: tuple[str, ...]
    means: Numbers
    deviations: Numbers
    correlations: Numbers
    with_score: Numbers
    with_spread: Numbers
    penalties: Numbers
    trust: float

    def __post_init__(self) -> None:
        if not isinstance(self.names, list | tuple) or not all(isinstance(name, str) for name in self.names):
            raise InputError("A regression's names must be a list of texts")
        object.__setattr__(self, "names", tuple(self.names))
        object.__setattr__(self, "trust", validation.number(self.trust, "A regression's trust"))
        count = len(self.names)
        lengths = dict.fromkeys(("means", "deviations", "with_score", "with_spread"), count)
        for field, length in (lengths | {"correlations": count * (count - 1) // 2, "penalties": 2}).items():
            values = validation.numbers(getattr(self, field), f"A regression's {field}", may_be_empty=True)
            if len(values) != length:
                raise InputError(f"A regression's {field} must hold {length} numbers, not {len(values)}")
            object.__setattr__(self, field, values)
        if count and (min(self.deviations) <= 0 or np.linalg.eigvalsh(self._matrix)[0] + min(self.penalties) <= 0):
            raise InputError("A regression needs deviations above zero, and correlations that are positive definite")

    def __call__(self, predictors: Mapping[str, Floats], rows: int) -> tuple[Floats, Floats]:
        """Each row's shift, and the factor on its spread. A predictor may be left out, or have gaps."""
        shift, spread, gap = np.zeros(rows), np.ones(rows), np.full(rows, np.nan)
        if not self.names or not rows:
            return shift, spread
        values = np.array([predictors.get(name, gap) for name in self.names]).T
        values = np.clip((values - self.means) / self.deviations, -MOST_PREDICTOR, MOST_PREDICTOR)
        known = np.isfinite(values)
        patterns: dict[bytes, list[int]] = {}
        for row, pattern in enumerate(known):
            patterns.setdefault(pattern.tobytes(), []).append(row)
        for alike in patterns.values():
            used = known[alike[0]]
            shift[alike], spread[alike] = self._given(used, values[alike][:, used])
        return shift, spread

    def _given(self, used: Mask, values: Floats) -> tuple[Floats, Floats]:
        matrix, identity = self._matrix[used][:, used], np.eye(used.sum())
        with_score, with_spread = np.array(self.with_score)[used], np.array(self.with_spread)[used]
        of_shift = np.linalg.solve(matrix + self.penalties[0] * identity, with_score)
        of_spread = np.linalg.solve(matrix + self.penalties[1] * identity, with_spread)
        variance = max(1 - self.trust * of_shift @ (2 * with_score - matrix @ of_shift), LEAST_VARIANCE)
        log_spread = np.clip(values @ of_spread, -MOST_LOG_SPREAD, MOST_LOG_SPREAD)
        return np.clip(values @ of_shift, -_MOST_SHIFT, _MOST_SHIFT), np.sqrt(variance) * np.exp(log_spread)

    @cached_property
    def _matrix(self) -> Floats:
        lower = np.zeros((len(self.names), len(self.names)))
        lower[np.tril_indices(len(lower), -1)] = self.correlations
        return lower + lower.T + np.eye(len(lower))

    @classmethod
    def from_dict(cls, document: object) -> Self:
        return cls(**stored_fields(cls, document))
