"""What the kinds of plant that can be calibrated share: reading their distribution at given forecasts."""

import dataclasses
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, ClassVar, Literal, NamedTuple, Self, TypeVar

import numpy as np
import pandas as pd

from affineflow import validation
from affineflow.arrays import Floats, Mask
from affineflow.errors import InputError
from affineflow.plants.calibration import Calibration
from affineflow.plants.conditions import (
    DIRECTION,
    Conditions,
    column_of,
    further_columns,
    own_predictors,
    predictors_for_others,
)
from affineflow.plants.distribution import SCORES
from affineflow.plants.marginals import Marginals
from affineflow.plants.plant import Plant
from affineflow.plants.records import nanoseconds

_RARE = 0.01


class Lookup(NamedTuple):
    """Where a response is read, and the factor on the shares of the rating that it gives. NaN where it cannot be."""

    level: Floats
    size: Floats


class PredictivePlant(Plant):
    """A plant that, once calibrated, carries the distribution of its output. It also has the attributes of `Plant`.

    Attributes:
        REFINED_BY: What a forecast must come with for the refined response: "direction", "time", or None.
        CLEANED_AS: The `plant` that its measurements are given to `clean` as.
    """

    CLEANED_AS: ClassVar[Literal["wind", "pv"] | None] = None
    REFINED_BY: ClassVar[str | None] = None

    if TYPE_CHECKING:

        @property
        def calibration(self) -> Calibration | None: ...

    @property
    def has_distribution(self) -> bool:
        """False for a plant that is not calibrated, or was stored in a format version before 3."""
        return self.calibration is not None and self.calibration.plain.distribution is not None

    @property
    def further_forecasts(self) -> tuple[str, ...]:
        """The history's further columns, named `forecast_...`, that the distribution can use."""
        responses = (self.calibration.plain, self.calibration.refined) if self.calibration else ()
        names = [name for x in responses if x and x.distribution for name in x.distribution.regression.names]
        return tuple(dict.fromkeys(column for name in names if (column := column_of(name))))

    def quantiles(self, frame: pd.DataFrame, levels: float | Sequence[float]) -> pd.DataFrame:
        """Return quantiles of the output for many forecasts at once. `Fleet.quantiles` also uses the others' forecasts.

        Args:
            frame: Rows with the forecast, in the column that `FORECAST` names. `forecast_direction_degree`, `time` and
                further columns named `forecast_...` are used where both the frame and the history have them.
            levels: Probabilities between 0 and 1, such as `[0.001, 0.5, 0.999]`.

        Returns:
            The output in MW, on the frame's index and with a column per level. A gap in the forecast gives NaN.
        """
        return quantile_frame(self._marginals(self._conditions(frame), {}), levels, frame)

    @abstractmethod
    def _forecasts(self, frame: pd.DataFrame) -> Floats:
        """The frame's forecasts, checked."""

    @property
    @abstractmethod
    def _forecast_limits(self) -> tuple[float, float]: ...

    @abstractmethod
    def _plain_lookup(self, forecast: Floats) -> Lookup: ...

    def _refined_lookup(self, conditions: Conditions) -> Lookup:
        return Lookup(np.nan * conditions.forecast, np.nan * conditions.forecast)

    def _is_counted(self, frame: pd.DataFrame) -> Mask:
        """The rows that its coverage is of."""
        return np.ones(len(frame), bool)

    def _stop_probability(self, level: Floats) -> Floats:
        """How likely the plant is to shut down, at levels past those of its history."""
        return np.zeros(len(level))

    @property
    def _calibration(self) -> Calibration:
        if self.calibration is None:
            raise InputError(f"{self.name!r} is not calibrated: fit it with a coverage, such as coverage=0.95")
        return self.calibration

    def _with_calibration(self, **changes: object) -> Self:
        calibration = dataclasses.replace(self._calibration, **changes)  # type: ignore[arg-type]
        return dataclasses.replace(self, calibration=calibration)  # type: ignore[call-arg]

    def _conditions(self, frame: pd.DataFrame) -> Conditions:
        forecast = self._forecasts(frame)
        time = nanoseconds(frame["time"]) if "time" in frame else np.full(len(frame), "NaT", "datetime64[ns]")
        further = {name: validation.column(frame, name) for name in further_columns(frame, self.FORECAST)}
        direction = validation.optional_column(frame, DIRECTION, -360, 720)
        return Conditions(forecast, direction, time.view("datetime64[ns]"), further)

    def _predictors(self, conditions: Conditions, refined: Lookup) -> dict[str, Floats]:
        """The plant's own forecast is among them, so that the others count only for what they add to it."""
        level, band = self._plain_lookup(conditions.forecast).level, self._calibration.plain.output
        own = {"forecast": level, "median": np.interp(level, band.knots, band.center)}
        if self.REFINED_BY:
            own |= {f"{self.REFINED_BY} level": refined.level, f"{self.REFINED_BY} size": refined.size}
        return own | own_predictors(conditions, self.rated_mw)

    def _predictors_for_others(self, member: str, conditions: Conditions) -> dict[str, Floats]:
        return predictors_for_others(member, self._plain_lookup(conditions.forecast).level, conditions.direction_degree)

    def _marginals(self, conditions: Conditions, of_others: Mapping[str, Floats]) -> Marginals:
        """In MW, with a row of NaN for each gap in the forecast."""
        calibration, count = self._calibration, len(conditions.forecast)
        if not self.has_distribution:
            raise InputError(f"{self.name!r} was stored without its distribution: fit it again")
        refined = self._refined_lookup(conditions)
        predictors = {**of_others, **self._predictors(conditions, refined)}
        if (may_stop := self._stop_probability(conditions.forecast) > _RARE).any():
            # What raises the output of a running farm does not keep it running.
            predictors = {name: np.where(may_stop, np.nan, values) for name, values in predictors.items()}
        scores, outputs = np.full((2, count, len(SCORES)), np.nan)
        stretch = calibration.adaptation.distribution if calibration.adaptation else 1.0
        for response, lookup in (
            (calibration.refined, refined),
            (calibration.plain, self._plain_lookup(conditions.forecast)),
        ):
            rows = np.isfinite(lookup.level) & np.isnan(outputs[:, 0])
            if response is not None and response.distribution is not None and rows.any():
                scores[rows] = response.distribution.scores(predictors, count, stretch)[rows]
                shares = response.distribution.outputs(lookup.level[rows])
                outputs[rows] = self.rated_mw * lookup.size[rows, None] * shares
        return Marginals(scores, outputs, self.peak_mw)


AnyPlant = TypeVar("AnyPlant", bound=PredictivePlant)


def fleet_marginals(plants: Sequence[PredictivePlant], conditions: Sequence[Conditions]) -> list[Marginals]:
    """Each plant's distribution, given its own forecasts and those of the plants that it was fitted with."""
    offered: dict[str | None, dict[str, Floats]] = {}
    dependences = [plant._calibration.dependence for plant in plants]
    for plant, given, dependence in zip(plants, conditions, dependences, strict=True):
        if dependence is not None:
            known = offered.setdefault(dependence.fleet, {})
            # A renamed copy stands in for its original only if that is absent.
            for name, values in plant._predictors_for_others(dependence.member, given).items():
                if plant.name == dependence.member or name not in known:
                    known[name] = values
    return [
        plant._marginals(given, {} if dependence is None else offered[dependence.fleet])
        for plant, given, dependence in zip(plants, conditions, dependences, strict=True)
    ]


def quantile_frame(marginals: Marginals, levels: float | Sequence[float], frame: pd.DataFrame) -> pd.DataFrame:
    checked = [validation.share(level, "A quantile's level") for level in validation.listed(levels, "levels")]
    return pd.DataFrame(marginals.quantiles(np.array(checked)), frame.index, pd.Index(checked, name="level"))
