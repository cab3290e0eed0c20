"""Several wind farms fitted together: shared weather symbols, and a coverage that holds for all at once."""

import dataclasses
from collections.abc import Mapping
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from affineflow import validation
from affineflow.arrays import Floats
from affineflow.errors import InputError, suggestion
from affineflow.measurements import Cleaning, clean
from affineflow.plants.calibrate import (
    Draft,
    History,
    Tuning,
    Width,
    calibrate,
    calibration_at,
    candidate_widths,
    narrowest,
    stretches,
)
from affineflow.plants.calibration import Calibration
from affineflow.plants.dependence import with_dependence
from affineflow.plants.fit_wind import calibrated, fit_wind_farm, history_of
from affineflow.plants.fleet import MAX_FARMS, Fleet, admitted
from affineflow.plants.observations import observations
from affineflow.plants.records import Covers, FitProgress, Records, frame_of, reporter
from affineflow.plants.wind import WindFarm

# Farms whose errors correlate less than this on average keep their weather apart, which only widens grid ranges.
_LEAST_CORRELATION = 0.2
# How much further the bands may be stretched to keep a shared symbol.
_PRICE_OF_SHARING = 1.15
# The kernel of joint bands, in standard errors of the forecast.
_BANDWIDTH = 0.3


def fit_wind_farms(
    frames: Mapping[str, pd.DataFrame | Cleaning],
    *,
    coverage: float = 0.95,
    joint: bool = True,
    covers: Covers = "delivered",
    per_farm: Mapping[str, Mapping[str, Any]] | None = None,
    progress: FitProgress | None = None,
    **options: Any,
) -> Fleet[WindFarm]:
    """Fit and calibrate farms from simultaneous histories. Farms whose errors correlate share a weather symbol.

    Each farm carries its distribution, which can use the others' forecasts, and its dependence on them.

    Args:
        frames: The tidy frames or `Cleaning`s of 2 to 200 farms, by name, each with `time` and as for `fit_wind_farm`.
        coverage: The share of later times, between 0 and 1, that the bands should hold.
        joint: If True, all farms' outputs lie within their forms together, shared symbols included, in that share of
            the times. If False, the share holds for each farm alone.
        covers: "delivered" output, with stops and curtailment, or "available" output, without.
        per_farm: By farm, arguments of `fit_wind_farm` that take precedence over `options`. None treats all alike.
        progress: Called with the name of each step as it starts. None prints those of a long job to a terminal.
        **options: Arguments of `fit_wind_farm` for every farm.
    """
    validation.share(coverage, "coverage")
    if not isinstance(frames, Mapping) or not 2 <= len(frames) <= MAX_FARMS:
        raise InputError(f"frames must map the names of 2 to {MAX_FARMS} farms to their measurements")
    for name in per_farm or {}:
        if name not in frames:
            raise InputError(f"per_farm names {name!r}, which has no measurements.{suggestion(name, frames)}")
    for own in (options, *(per_farm or {}).values()):
        validation.options(own, fit_wind_farm)
    for name, frame in frames.items():
        if not isinstance(frame_of(frame), pd.DataFrame) or "time" not in frame_of(frame):
            raise InputError(f"The measurements of farm {name!r} must be a DataFrame with the column 'time'")
    report = reporter(progress, sum(len(frame_of(frame)) for frame in frames.values()))
    farms, histories, seen = [], [], {}
    for name, frame in frames.items():
        report(f"Fitting {name}")
        try:
            cleaning = frame if isinstance(frame, Cleaning) else clean(frame, plant="wind")
            own = {**options, **(per_farm or {}).get(name, {})}
            farms.append(fit_wind_farm(cleaning, name=name, covers=covers, progress=lambda _: None, **own))
            records = Records(cleaning, "wind")
            histories.append(history_of(farms[-1], records, covers))
            seen[name] = observations(records, WindFarm.FORECAST, covers)
        except InputError as error:
            raise InputError(f"Farm {name!r}: {error}") from error

    report("Calibrating")
    directed = [history.directed() for history in histories]
    common = reduce(np.intersect1d, (history.time for history in directed))
    folds = list(stretches(len(common), coverage, "times at which every farm has a forecast and an output"))
    correlations, forecast_parts = _errors(directed, common, coverage)
    farms = _grouped(farms, correlations, forecast_parts)
    if joint:
        farms, calibrations = _calibrate_jointly(
            farms, histories, [common[slice(*fold)] for fold in folds], coverage, covers
        )
    else:
        calibrations = [calibrate(history, coverage, covers) for history in histories]
    report("Fitting the distributions")
    linked, _ = with_dependence(dict(zip(frames, map(calibrated, farms, calibrations), strict=True)), seen)
    return Fleet(
        linked,
        coverage,
        "joint" if joint else "separate",
        pd.DataFrame(correlations, index=list(frames), columns=list(frames)),
    )


def _at(history: History, times: NDArray[np.int64]) -> History:
    return history[history.time.searchsorted(times)]


def _errors(histories: list[History], common: NDArray[np.int64], coverage: float) -> tuple[Floats, Floats]:
    """The correlations of the farms' errors, and the part of each farm's radius that is on its forecast symbol."""
    errors, parts = [], []
    for history in histories:
        rows = _at(history, common)
        band = Draft(history, _BANDWIDTH).terms(rows, [Width((1 - coverage) / 2, 1.0)])
        errors.append(rows.output - band.center[0])
        parts.append(band.forecast.sum() / (np.maximum(band.high - band.center, band.center - band.low).sum() or 1.0))
    with np.errstate(invalid="ignore", divide="ignore"):
        correlations = np.nan_to_num(np.corrcoef(errors))
    np.fill_diagonal(correlations, 1.0)
    return correlations, np.array(parts)


def _grouped(farms: list[WindFarm], correlations: Floats, forecast_parts: Floats) -> list[WindFarm]:
    """Cluster the farms, and give each cluster one factor.

    A farm with the loading λ has √(1 − λ²) of its error left once the weather is known, so the rest is shared.
    """
    from scipy.cluster.hierarchy import fcluster, linkage

    tree = linkage(np.maximum(1 - correlations[np.triu_indices(len(farms), 1)], 0.0), "average")
    clusters, grouped = fcluster(tree, 1 - _LEAST_CORRELATION, "distance"), list(farms)
    for cluster in np.flatnonzero(np.bincount(clusters) > 1):
        members = np.flatnonzero(clusters == cluster)
        names = [farms[i].name for i in members]
        group = "+".join(names) if len(names) <= 3 else f"{names[0]}+{len(names) - 1} more"
        for i, loading in zip(members, _loadings(correlations[np.ix_(members, members)]), strict=True):
            share = (1 - np.sqrt(1 - loading**2)) / (forecast_parts[i] or 1.0)
            grouped[i] = farms[i].in_weather_group(group, round(min(float(share), 1.0), 3))
    return grouped


def _loadings(correlations: Floats) -> Floats:
    """One factor, by iterated principal axes."""
    reduced, loadings = correlations.copy(), np.ones(len(correlations))
    for _ in range(50):
        np.fill_diagonal(reduced, loadings**2)
        values, vectors = np.linalg.eigh(reduced)
        loadings = np.clip(np.sqrt(values[-1]) * vectors[:, -1] * np.sign(vectors[:, -1].sum()), 0.0, 1.0)
    return loadings


def _calibrate_jointly(
    farms: list[WindFarm], histories: list[History], folds: list[NDArray[np.int64]], coverage: float, covers: Covers
) -> tuple[list[WindFarm], list[Calibration]]:
    """The farms with the sharing that held, and their calibrations. Bands without directions get their own width."""
    directed = [history.directed() for history in histories]
    farms, width, held = _joint_width(farms, directed, folds, coverage)
    plain_width = width
    if any(history.direction is not None for history in directed):
        widths = candidate_widths(coverage, len(farms))
        # A farm without directions has one band, which must serve beside either of the others'.
        if any(history.direction is None for history in directed):
            widths = widths[widths.index(width) :]
        plain_held = _held_together([farms], [history.undirected() for history in histories], folds, widths)[0]
        chosen = narrowest(plain_held, coverage)
        plain_width, held = widths[chosen], min(held, float(plain_held[chosen]))
    names = tuple(farm.name for farm in farms)
    fields = {"coverage": coverage, "held": round(held, 4), "jointly_with": names, "covers": covers}
    return farms, [
        calibration_at(history, Tuning(_BANDWIDTH, width), Tuning(_BANDWIDTH, plain_width), **fields)
        for history in histories
    ]


def _joint_width(
    farms: list[WindFarm], histories: list[History], folds: list[NDArray[np.int64]], coverage: float
) -> tuple[list[WindFarm], Width, float]:
    """The narrowest width that held all farms at once in the later stretches, each forecast from the times before it.

    A shared symbol rules out that one farm is far up while its neighbour is far down. Where that happens too often for
    any width to make up for it, the farms share less.
    """
    widths = candidate_widths(coverage, len(farms))
    trials = [[dataclasses.replace(f, weather_share=f.weather_share * kept) for f in farms] for kept in (1, 0.5, 0)]
    held = _held_together(trials, histories, folds, widths)
    chosen = [narrowest(row, coverage) for row in held]
    usable = (
        k
        for k, i in enumerate(chosen)
        if held[k, i] >= min(coverage, held.max()) and widths[i].factor <= _PRICE_OF_SHARING * widths[chosen[-1]].factor
    )
    best = next(usable, len(trials) - 1)
    return trials[best], widths[chosen[best]], float(held[best, chosen[best]])


def _held_together(
    trials: list[list[WindFarm]], histories: list[History], folds: list[NDArray[np.int64]], widths: list[Width]
) -> Floats:
    """The share of the folds' times at which all farms were admitted, with a row per trial and a column per width."""
    hits = np.zeros((len(trials), len(widths)))
    for times in folds:
        later = [_at(history, times) for history in histories]
        terms = [
            Draft(history[: history.time.searchsorted(times[0])], _BANDWIDTH).terms(rows, widths)
            for history, rows in zip(histories, later, strict=True)
        ]
        hits += [admitted(trial, terms, [rows.output for rows in later]).sum(axis=1) for trial in trials]
    return hits / sum(map(len, folds))
