"""Statements of coverage. None claims more than the plants held of their histories."""

from collections.abc import Iterable, Mapping

from affineflow.plants.calibration import Calibration
from affineflow.plants.plant import Plant
from affineflow.plants.pv import PvPlant

_MOST_LISTED = 6


def describe_coverage(plants: Plant | Iterable[Plant] | Mapping[str, Plant]) -> str:
    """A sentence on how often these plants' outputs, and so a grid's values, are within their ranges all at once.

    Args:
        plants: One plant, several, or a mapping to plants such as a `Fleet`.
    """
    if isinstance(plants, Plant):
        plants = [plants]
    elif isinstance(plants, Mapping):
        plants = plants.values()
    by_name = {plant.name: plant for plant in plants}
    if not by_name:
        return "There are no plants, so the ranges hold for the stated inputs."
    calibrations: dict[str, Calibration] = {}
    for name, plant in by_name.items():
        if (calibration := getattr(plant, "calibration", None)) is not None:
            calibrations[name] = calibration
    if loose := [name for name in by_name if name not in calibrations]:
        return f"Not calibrated: {_listed(loose)}. The ranges hold for the stated errors, and real ones can be larger."

    # A fleet that was calibrated jointly misses as one.
    fits = {fitted_with(name, calibration): calibration for name, calibration in calibrations.items()}
    if len(calibrations) == 1:
        sentences = [_of_one(*fits.values())]
    elif len(fits) == 1:
        sentences = [_of_a_fleet(*fits.values(), plants=len(calibrations))]
    else:
        sentences = [_of_several(fits)]
    if _share_untested_weather(by_name, calibrations):
        sentences.append("Their shared weather was not calibrated jointly, and can lower that further.")
    if stations := [name for name, plant in by_name.items() if isinstance(plant, PvPlant)]:
        sentences.append(f"Only daylight hours count for {_listed(stations)}.")
    if partial := [name for name, calibration in calibrations.items() if calibration.covers == "available"]:
        sentences.append(f"Stops and curtailment of {_listed(partial)} are not covered.")
    return " ".join(sentences)


def _listed(parts: list[str]) -> str:
    more = len(parts) - _MOST_LISTED
    return ", ".join(parts[:_MOST_LISTED]) + f" and {more:,} more" * (more > 0)


def fitted_with(name: str, calibration: Calibration) -> tuple[str, ...]:
    """The plants whose bands count as one with this plant's."""
    return calibration.jointly_with if name in calibration.jointly_with else (name,)


def _of_one(calibration: Calibration) -> str:
    if calibration.falls_short:
        return f"Held only {calibration.achieved} when tested on its history, short of its aim of {calibration.aim}."
    return f"Calibrated to hold {calibration.aim} of the time."


def _of_a_fleet(calibration: Calibration, *, plants: int) -> str:
    if calibration.falls_short:
        return (
            f"Joint coverage: held only {calibration.achieved} for all {plants} plants at once when tested on their "
            f"history, short of the aim of {calibration.aim}."
        )
    return f"Joint coverage: calibrated to hold {calibration.aim} of the time for all {plants} plants at once."


def _of_several(fits: Mapping[tuple[str, ...], Calibration]) -> str:
    aims = " or ".join(sorted({calibration.aim for calibration in fits.values()}))
    misses = sum(1 - min(calibration.coverage, calibration.held) for calibration in fits.values())
    together = f"as little as {100 * max(1 - misses, 0):.4g} % for all at once"
    short = [f"{'+'.join(names)} held only {fit.achieved}" for names, fit in fits.items() if fit.falls_short]
    if short:
        return f"Separate coverage: the aim is {aims} for each plant or fleet, but {_listed(short)}, so {together}."
    return f"Separate coverage: {aims} for each plant or fleet, and {together}."


def _share_untested_weather(plants: Mapping[str, Plant], calibrations: Mapping[str, Calibration]) -> bool:
    """A shared symbol rules out some pairs of outputs, and only a joint calibration has counted those as misses."""
    fits_of_group: dict[str | None, set[tuple[str, ...]]] = {}
    for name, plant in plants.items():
        if plant.weather_share:
            fits_of_group.setdefault(plant.weather_group, set()).add(fitted_with(name, calibrations[name]))
    return any(len(fits) > 1 for fits in fits_of_group.values())
