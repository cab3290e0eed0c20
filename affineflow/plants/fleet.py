"""Plants that were fitted together, and so carry the dependence between their outputs."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from affineflow.arrays import Floats
from affineflow.errors import InputError, suggestion
from affineflow.measurements import Cleaning
from affineflow.plants.coverage import describe_coverage
from affineflow.plants.dependence import with_dependence
from affineflow.plants.observations import observations_of
from affineflow.plants.plant import Plant, Terms
from affineflow.plants.predictive import AnyPlant, PredictivePlant, fleet_marginals, quantile_frame

MAX_FARMS = 200
# A band that holds this much less of a history than it did when it was fitted is not of that history.
_MOST_SHORTFALL = 0.25
_TOLERANCE = 1e-9


@dataclass(frozen=True, eq=False, repr=False)
class Fleet(Mapping[str, AnyPlant]):
    """Calibrated plants by name, as `fit_wind_farms` and `fit_fleet` return them. It reads like a dictionary.

    Attributes:
        farms: The plants, by name.
        coverage: The share of later times, between 0 and 1, that their bands aim to hold. Of several, the least.
        scope: "joint" if that aim is for all plants at once, or "separate" if not.
        correlations: The correlations of the plants' errors, from −1 to 1, with a row and a column per plant.
    """

    farms: Mapping[str, AnyPlant]
    coverage: float
    scope: str
    correlations: pd.DataFrame

    def quantiles(self, frames: Mapping[str, pd.DataFrame], levels: float | Sequence[float]) -> dict[str, pd.DataFrame]:
        """Return quantiles of each plant's output, given its own forecasts and those of the others.

        Args:
            frames: For some or all of the plants, rows as for a plant's `quantiles`. All have one index and the same
                times.
            levels: Probabilities between 0 and 1, such as `[0.001, 0.5, 0.999]`.

        Returns:
            For each plant in `frames`, the output in MW, on the frames' index and with a column per level.
        """
        check_names(frames, self)
        plants = [self[name] for name in frames]
        conditions = [self[name]._conditions(frame) for name, frame in frames.items()]
        times = [given.time for given in conditions if not np.isnat(given.time).all()]
        indexes = [frame.index for frame in frames.values()]
        if not all(indexes[0].equals(x) for x in indexes) or any(times[0].tobytes() != x.tobytes() for x in times):
            raise InputError("The plants' frames must have the same index and the same times: a row is one moment")
        marginals = zip(frames.items(), fleet_marginals(plants, conditions), strict=True)
        return {name: quantile_frame(own, levels, frame) for (name, frame), own in marginals}

    def __getitem__(self, name: str) -> AnyPlant:
        return self.farms[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self.farms)

    def __len__(self) -> int:
        return len(self.farms)

    def __repr__(self) -> str:
        promise = "all farms at once" if self.scope == "joint" else "each farm alone, and less for all at once"
        weather = {name: (farm.weather_group or "-", farm.weather_share) for name, farm in self.items()}
        table = pd.DataFrame(weather, index=["weather_group", "weather_share"]).T.join(self.correlations.round(2))
        heading = f"{100 * self.coverage:g} % {self.scope} coverage: {promise}"
        if any(farm.calibration and farm.calibration.falls_short for farm in self.values()):
            heading = describe_coverage(self)
        return f"{heading}\n{table.to_string()}"


def fit_fleet(
    plants: Iterable[AnyPlant] | Mapping[str, AnyPlant], frames: Mapping[str, pd.DataFrame | Cleaning]
) -> Fleet[AnyPlant]:
    """Fit the dependence between calibrated plants of any kind. Their bands stay as they are.

    Each plant's distribution is fitted again, so that it can use the others' forecasts. This also gives one to a plant
    that was stored without.

    Args:
        plants: 2 to 200 calibrated wind farms, PV stations and plants that are forecast in MW, at their measured size.
        frames: Each plant's history by its name, as for its own fit. Any two need 100 times in common.
    """
    by_name = calibrated_by_name(plants, frames)
    if not 2 <= len(by_name) <= MAX_FARMS:
        raise InputError(f"A fleet has 2 to {MAX_FARMS} plants, not {len(by_name)}")
    seen = {name: observations_of(plant, frames[name]) for name, plant in by_name.items()}
    for name, plant in by_name.items():
        _check_history(plant, seen[name])
    linked, correlations = with_dependence(by_name, seen)
    calibrations = [plant._calibration for plant in linked.values()]
    is_joint = all(set(linked) <= set(calibration.jointly_with) for calibration in calibrations)
    return Fleet(linked, min(x.coverage for x in calibrations), "joint" if is_joint else "separate", correlations)


def calibrated_by_name(
    plants: Iterable[AnyPlant] | Mapping[str, AnyPlant], frames: Mapping[str, object]
) -> dict[str, AnyPlant]:
    """The plants, after checking that each is calibrated and has a frame."""
    if not isinstance(plants, Iterable):
        raise InputError(f"plants must be a list of plants or a Fleet, not a {type(plants).__name__}")
    by_name: dict[str, AnyPlant] = {}
    listed: Iterable[AnyPlant] = plants.values() if isinstance(plants, Mapping) else plants
    for plant in listed:
        if not isinstance(plant, PredictivePlant) or plant.calibration is None:
            raise InputError(f"Expected a calibrated plant, which a fit with a coverage gives, not {plant!r}")
        if plant.name in by_name:
            raise InputError(f"Two plants are named {plant.name!r}: use plant.renamed(name)")
        by_name[plant.name] = plant
    check_names(frames, by_name)
    for name in by_name.keys() - frames.keys():
        raise InputError(f"frames has no measurements of {name!r}")
    return by_name


def check_names(frames: Mapping[str, object], plants: Mapping[str, Plant]) -> None:
    if not isinstance(frames, Mapping):
        raise InputError(f"frames must map the plants' names to their frames, and is a {type(frames).__name__}")
    for name in frames:
        if name not in plants:
            raise InputError(f"frames names {name!r}, which is none of the plants.{suggestion(name, plants)}")


def _check_history(plant: PredictivePlant, seen: pd.DataFrame) -> None:
    if seen.empty:
        raise InputError(f"No time has both a forecast and an output of {plant.name!r}")
    band = plant.band(seen)
    held = seen["p_mw"].between(band["p_mw_min"], band["p_mw_max"])[band["p_mw_max"] > 0].mean()
    if held < plant._calibration.held - _MOST_SHORTFALL:
        raise InputError(
            f"The band of {plant.name!r} holds only {held:.0%} of its measurements: "
            "are they this plant's, and at its size?"
        )


def admitted(plants: Sequence[Plant], terms: Sequence[Terms], outputs: Sequence[Floats]) -> NDArray[np.bool_]:
    """Whether one value of each symbol gives every plant its output, within its bounds."""
    inside: Any = True
    weather: dict[str | None, tuple[Any, Any]] = {}
    for plant, band, output in zip(plants, terms, outputs, strict=True):
        inside = inside & (band.low - _TOLERANCE <= output) & (output <= band.high + _TOLERANCE)
        shared = plant.weather_share * band.forecast
        own = np.maximum(band.high - band.center, band.center - band.low) - np.abs(shared) + _TOLERANCE
        # The plant's own symbols reach its output only if the weather's lies between these two.
        with np.errstate(divide="ignore", invalid="ignore"):
            ends = (output - band.center - own) / shared, (output - band.center + own) / shared
        least, greatest = weather.get(plant.weather_group, (-1.0, 1.0))
        weather[plant.weather_group] = np.fmax(least, np.minimum(*ends)), np.fmin(greatest, np.maximum(*ends))
    for least, greatest in weather.values():
        inside = inside & (least <= greatest)
    return np.asarray(inside)
