"""Keep plants at their coverage as outcomes arrive, by adaptive conformal inference.

Each day moves the logarithm of a stretch by a fixed rate times the day's excess of misses. While the stretch stays
within its limits, the excesses must sum to a bounded amount, so the share of misses tends to its aim.
"""

from collections.abc import Iterable, Iterator, Mapping

import numpy as np
import pandas as pd

from affineflow import validation
from affineflow.arrays import Floats
from affineflow.errors import InputError
from affineflow.measurements import Cleaning
from affineflow.plants.calibration import STRETCH_LIMITS, Adaptation
from affineflow.plants.coverage import fitted_with
from affineflow.plants.fleet import admitted, calibrated_by_name
from affineflow.plants.marginals import Marginals
from affineflow.plants.observations import at_common_times, observations_of
from affineflow.plants.predictive import AnyPlant, PredictivePlant, fleet_marginals
from affineflow.plants.records import nanoseconds, without_own_consumption

# The logarithm of a stretch grows by about this much in a day in which every outcome is missed.
_RATE = 0.1
# A distribution is judged by the outcomes in its two tails of this size.
_TAIL = 0.05
# An outcome stands for the time since the one before it, but not for a gap.
_MOST_SECONDS = 3600.0
_DAY_SECONDS = 86_400.0
_NEVER = Adaptation(1.0, 1.0, -1e10)


def adapt_plant(plant: AnyPlant, frame: pd.DataFrame | Cleaning) -> AnyPlant:
    """Return the plant with its band and distribution widened after too many misses, and narrowed after too few.

    The method follows Gibbs and Candès (2021), doi:10.48550/arXiv.2106.00170.

    Args:
        plant: A calibrated plant. One that was calibrated jointly needs `adapt_fleet`.
        frame: Outcomes since the fit, with `time`, the forecast and `p_mw`, however few. Times up to the last that the
            plant has counted are skipped. Rows of single turbines are cleaned and summed, and others taken as they are.
    """
    name = getattr(plant, "name", "")
    return adapt_fleet([plant], {name: frame})[name]


def adapt_fleet(
    plants: Iterable[AnyPlant] | Mapping[str, AnyPlant], frames: Mapping[str, pd.DataFrame | Cleaning]
) -> dict[str, AnyPlant]:
    """Return the plants by name, each adapted as by `adapt_plant`. Bands with a joint coverage move as one.

    Args:
        plants: Calibrated plants. Of those that were calibrated jointly, all or none.
        frames: Each plant's outcomes by its name, as for `adapt_plant`. A joint coverage counts the times that all its
            plants have.
    """
    by_name = calibrated_by_name(plants, frames)
    for name, plant in by_name.items():
        if absent := [other for other in fitted_with(name, plant._calibration) if other not in by_name]:
            raise InputError(
                f"The coverage of {name!r} is joint with {', '.join(absent)}: give them all to adapt_fleet"
            )
    for day in by_day({name: _outcomes(plant, frames[name]) for name, plant in by_name.items()}):
        by_name = adapted_to(by_name, day)
    return by_name


def by_day(tables: Mapping[str, pd.DataFrame]) -> Iterator[Mapping[str, pd.DataFrame]]:
    """The observations of each day of UTC in turn."""
    days = {name: table["time"].dt.floor("D") for name, table in tables.items()}
    for day in pd.concat(days).drop_duplicates().sort_values():
        yield {name: table[days[name] == day] for name, table in tables.items()}


def adapted_to(plants: Mapping[str, AnyPlant], day: Mapping[str, pd.DataFrame]) -> dict[str, AnyPlant]:
    """The plants after one day's observations, all of which they had forecast as they stand."""
    new = {name: day[name][_seconds(day[name]) > _state(plant).until_s] for name, plant in plants.items()}
    band_excess: dict[str, float] = {}
    for group in {fitted_with(name, plant._calibration) for name, plant in plants.items()}:
        excess = _band_excess([plants[name] for name in group], {name: new[name] for name in group})
        band_excess |= dict.fromkeys(group, excess)
    marginals, adapted = _marginals(plants, new), dict(plants)
    for name, plant in plants.items():
        if new[name].empty:
            continue
        old, excess = _state(plant), 0.0
        if name in marginals:
            missed = _in_tails(marginals[name], new[name]["p_mw"].to_numpy())
            excess = _excess_days(plant, new[name], missed, 2 * _TAIL)
        stretches = np.array([old.band, old.distribution]) * np.exp(_RATE * np.array([band_excess[name], excess]))
        band, distribution = np.clip(stretches, *STRETCH_LIMITS).tolist()
        adapted[name] = plant._with_calibration(
            adaptation=Adaptation(band, distribution, float(_seconds(new[name])[-1]))
        )
    return adapted


def _outcomes(plant: PredictivePlant, frame: pd.DataFrame | Cleaning) -> pd.DataFrame:
    """A few rows of a whole plant are too few to clean, and a night's have no output to judge by."""
    if not isinstance(frame, pd.DataFrame) or "turbine" in frame or plant._calibration.covers == "available":
        return observations_of(plant, frame)
    time = pd.to_datetime(nanoseconds(validation.series(frame, "time")).view("datetime64[ns]"), utc=True)
    p_mw = without_own_consumption(validation.column(frame, "p_mw"), plant.rated_mw)
    table = frame.assign(time=time, p_mw=p_mw)[np.isfinite(plant._forecasts(frame))]
    return table.dropna(subset=["time", "p_mw"]).drop_duplicates("time").sort_values("time")


def _band_excess(plants: list[AnyPlant], tables: Mapping[str, pd.DataFrame]) -> float:
    common = list(at_common_times(tables).values())
    terms = [plant._terms(table) for plant, table in zip(plants, common, strict=True)]
    held = admitted(plants, terms, [table["p_mw"].to_numpy() for table in common])
    return _excess_days(plants[0], common[0], (~held).astype(float), 1 - plants[0]._calibration.coverage)


def _marginals(plants: Mapping[str, AnyPlant], tables: Mapping[str, pd.DataFrame]) -> dict[str, Marginals]:
    """The distributions of the plants that have one, each at its own times and given the others' forecasts there."""
    by_time = {name: tables[name].set_index("time") for name, plant in plants.items() if plant.has_distribution}
    times = pd.Index(pd.concat(tables)["time"].drop_duplicates())
    conditions = [plants[name]._conditions(table.reindex(times).reset_index()) for name, table in by_time.items()]
    found = zip(by_time.items(), fleet_marginals([plants[name] for name in by_time], conditions), strict=True)
    return {name: marginals.rows(times.get_indexer(table.index)) for (name, table), marginals in found}


def _in_tails(marginals: Marginals, p_mw: Floats) -> Floats:
    """1 for an outcome in a tail. One at a mass, such as zero, counts by the share of that mass in the tails."""
    less, no_more = marginals.ranks(p_mw)
    inside = np.clip(no_more, _TAIL, 1 - _TAIL) - np.clip(less, _TAIL, 1 - _TAIL)
    is_mass = no_more > less
    return np.where(is_mass, 1 - inside / np.where(is_mass, no_more - less, 1.0), np.abs(less - 0.5) > 0.5 - _TAIL)


def _excess_days(plant: PredictivePlant, table: pd.DataFrame, missed: Floats, aim: float) -> float:
    """The time that was missed, less the time that the aim allows."""
    seconds = np.minimum(np.diff(_seconds(table), prepend=_state(plant).until_s), _MOST_SECONDS)
    return float((seconds * plant._is_counted(table)) @ (missed - aim) / _DAY_SECONDS)


def _seconds(table: pd.DataFrame) -> Floats:
    return nanoseconds(table["time"]) / 1e9


def _state(plant: PredictivePlant) -> Adaptation:
    return plant._calibration.adaptation or _NEVER
