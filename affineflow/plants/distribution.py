"""What a calibrated plant stores of its whole distribution, and of its dependence on the rest of its fleet."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from affineflow import validation
from affineflow.arrays import Floats
from affineflow.errors import InputError
from affineflow.plants.plant import Numbers, stored_fields
from affineflow.plants.regression import Regression

# Both grids belong to the stored format. A score of 3.09 leaves out 1 in 1,000, and one of 5 leaves out 3 in 10⁷.
SCORES = np.array([-5, -4, -3.5, -3, -2.65, -2.3, *np.linspace(-2, 2, 17), 2.3, 2.65, 3, 3.5, 4, 5])
RESIDUAL_SCORES = np.array([-3, -2.3, -1.6, -0.8, 0, 0.8, 1.6, 2.3, 3])


@dataclass(frozen=True)
class Distribution:
    """Output over the rating is the quantile at the forecast's level and the score shift + spread × residual.

    Attributes:
        knots: Levels of the forecast. The quantiles are joined by lines between them, and flat past the ends.
        quantiles: For each knot, the output at each of `SCORES`, before it is cut at zero and at the peak.
        regression: Gives the shift and the spread.
        residual: Its quantiles at `RESIDUAL_SCORES`, as found on times that the rest was not fitted to.
    """

    knots: Numbers
    quantiles: tuple[Numbers, ...]
    regression: Regression
    residual: Numbers

    def __post_init__(self) -> None:
        for field in ("knots", "residual"):
            object.__setattr__(self, field, validation.numbers(getattr(self, field), f"A distribution's {field}"))
            if np.any(np.diff(getattr(self, field)) <= 0):
                raise InputError(f"A distribution's {field} must rise")
        if not isinstance(self.quantiles, list | tuple) or len(self.quantiles) != len(self.knots):
            raise InputError("A distribution needs a list of quantiles for each knot")
        rows = tuple(validation.numbers(row, "A distribution's quantiles") for row in self.quantiles)
        object.__setattr__(self, "quantiles", rows)
        if {len(row) for row in rows} != {len(SCORES)} or np.any(np.diff(rows) < 0):
            raise InputError(f"A distribution needs {len(SCORES)} quantiles at each knot, and they must not fall")
        if len(self.residual) != len(RESIDUAL_SCORES):
            raise InputError(f"A distribution's residual must hold {len(RESIDUAL_SCORES)} numbers")

    def outputs(self, level: Floats) -> Floats:
        """The quantiles, with a row for each level of the forecast."""
        return between_knots(level, np.array(self.knots), self._table)

    def scores(self, predictors: Mapping[str, Floats], rows: int, stretch: float) -> Floats:
        """The normal scores that the quantiles have, once these predictors are known."""
        shift, spread = self.regression(predictors, rows)
        return normal_scores((SCORES - shift[:, None]) / (stretch * spread[:, None]), np.array(self.residual))

    @cached_property
    def _table(self) -> Floats:
        return np.array(self.quantiles)

    @classmethod
    def from_dict(cls, document: object) -> Self:
        fields = stored_fields(cls, document)
        fields["regression"] = Regression.from_dict(fields["regression"])
        return cls(**fields)


@dataclass(frozen=True)
class Dependence:
    """A plant's place in its fleet. Each plant stores its own, so any of them can be used together.

    Attributes:
        fleet: Tells this fit from every other.
        member: The plant's name in that fit, by which the others know its forecast.
        loadings: The plant's score is these times the fleet's common factors, plus an error of its own.
        degrees_of_freedom: Of the fleet's Student t copula. The fewer, the more large errors coincide.
    """

    fleet: str
    member: str
    loadings: Numbers
    degrees_of_freedom: float

    def __post_init__(self) -> None:
        validation.label(self.fleet, "A dependence's fleet")
        validation.label(self.member, "A dependence's member")
        object.__setattr__(self, "loadings", validation.numbers(self.loadings, "A dependence's loadings"))
        validation.number(self.degrees_of_freedom, "A dependence's degrees_of_freedom", 2, 1e6)
        if np.abs(self.loadings).max() > 1 or np.sum(np.square(self.loadings)) > 1:
            raise InputError("The squares of a dependence's loadings must sum to at most 1")

    @classmethod
    def from_dict(cls, document: object) -> Self:
        return cls(**stored_fields(cls, document))


def between_knots(level: Floats, knots: Floats, table: Floats) -> Floats:
    """The rows of a table, one for each knot, interpolated to each level."""
    place = np.interp(level, knots, np.arange(len(knots)))
    left = place.astype(np.intp)
    rows = np.diff(table, axis=0, append=table[-1:])[left]
    rows *= (place - left)[:, None]
    rows += table[left]
    return np.asarray(rows)


def normal_scores(residuals: Floats, quantiles: Floats) -> Floats:
    """The normal scores of residuals with these quantiles. Past those, they go on with a slope of 1."""
    return np.asarray(residuals + np.interp(residuals, quantiles, RESIDUAL_SCORES - quantiles))
