"""Cleaned measurements as arrays: a value per row, and the whole plant's value per time."""

import dataclasses
import math
import sys
import warnings
from collections.abc import Callable
from typing import Literal

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from affineflow import validation
from affineflow.arrays import Floats
from affineflow.errors import InputError
from affineflow.measurements import Cleaning, clean, estimate_capacity
from affineflow.measurements.cleaning import MOST_OVERLOAD
from affineflow.measurements.schema import READABLE, possible
from affineflow.plants.density import DENSITY_COLUMNS, density_of

Covers = Literal["delivered", "available"]
FitProgress = Callable[[str], object]

# The share of the capacity that must report before its output stands for the whole plant's.
_QUORUM = {"delivered": 0.8, "available": 0.5}
_LONG_ROWS = 500_000
# Shares of the rating: what a still plant may draw, and by how much a sound one passes its rating.
_OWN_CONSUMPTION = 0.03
_USUAL_OVERLOAD = 0.02


class OverloadWarning(UserWarning):
    """The history passes the stated rating, and so do the fitted bands."""


class Records:
    """The rows whose power is true. `moment` numbers each row's time in `time`, and `unit` its turbine in `units`.

    One turbine's rows may lack times if `dated` is False, and `time` then holds their numbers.
    """

    def __init__(
        self, source: pd.DataFrame | Cleaning, plant: Literal["wind", "pv"] | None, *, dated: bool = True
    ) -> None:
        validation.series(frame_of(source), "p_mw")
        self.cleaning = source if isinstance(source, Cleaning) else clean(source, plant=plant)
        self.dated = dated or "time" in self.cleaning.frame or len(self.cleaning.capacities_mw) > 1
        capacities = self.cleaning.capacities_mw.dropna()
        self.units = capacities.index
        self.capacities_mw: Floats = np.asarray(capacities, float)
        frame, resource = self.cleaning.frame, self.cleaning.resource
        # Copy one column, not the whole frame; the others are taken when they are needed.
        narrow = frame[[resource] if resource else []].reset_index(drop=True)
        delivered = dataclasses.replace(self.cleaning, frame=narrow).delivered
        self._rows = delivered.index.to_numpy(np.int32)
        self.unit: NDArray[np.int32] = np.zeros(len(delivered), np.int32)
        if "turbine" in frame and frame["turbine"].notna().any():
            codes, names = pd.factorize(frame["turbine"])
            self.unit = self.units.get_indexer(pd.Index(names)).astype(np.int32)[codes[self._rows]]
        produced = self.unit >= 0
        self._rows, self.unit = self._rows[produced], self.unit[produced]
        self._resource = {name: delivered[name].to_numpy(float, na_value=np.nan)[produced] for name in narrow.columns}
        time = nanoseconds(validation.series(frame, "time")) if self.dated else np.arange(len(frame), dtype=np.int64)
        self.moment, self.time = pd.factorize(time[self._rows], sort=True)
        self.normal = (frame["reason"] == "normal").to_numpy()[self._rows]
        self.p_mw = without_own_consumption(self.column("p_mw"), self.capacities_mw[self.unit])

    def has(self, name: str) -> bool:
        return name in self.cleaning.frame and bool(np.isfinite(self.column(name)).any())

    def column(self, name: str) -> Floats:
        """A value per row, with NaN for what is missing, impossible or stuck."""
        if name not in self.cleaning.frame:
            return np.broadcast_to(np.nan, len(self._rows))
        if name in self._resource:
            return self._resource[name]
        values = validation.floats(self.cleaning.frame, name)[self._rows]
        return possible(values, name) if name in READABLE else np.where(np.isinf(values), np.nan, values)

    def density_kg_m3(self) -> Floats:
        """Per time, the air's density."""
        return density_of(pd.DataFrame({name: self.mean(self.column(name)) for name in DENSITY_COLUMNS}))

    def rating_mw(self, given: float | None) -> float:
        shown = float(self.capacities_mw.sum())
        if given is not None and not shown / MOST_OVERLOAD <= validation.positive(given, "rated_mw") <= 20 * shown:
            raise InputError(
                f"rated_mw is {given:g}, but the measurements reach {shown:g} MW. "
                "It is the rating of the whole plant, and it and p_mw are both in MW"
            )
        return shown if given is None else float(given)

    def peak_share(self, rated_mw: float) -> float:
        """The highest output that the whole plant reaches repeatedly, as a share of the rating, and at least 1."""
        output = self.output_mw("delivered")
        if not (output > rated_mw).any():
            return 1.0
        peak_mw = max(estimate_capacity(output), rated_mw)
        if peak_mw > MOST_OVERLOAD * rated_mw:
            raise InputError(f"The plant's rating is {rated_mw:g} MW, but p_mw reaches {peak_mw:g} MW: check rated_mw")
        if peak_mw > (1 + _USUAL_OVERLOAD) * rated_mw:
            warnings.warn(
                f"The rating is {rated_mw:g} MW, but the output reaches {peak_mw:.4g} MW, and so may the bands. "
                "Check rated_mw",
                OverloadWarning,
                stacklevel=3,
            )
        return math.ceil(round(1e4 * peak_mw / rated_mw, 6)) / 1e4

    def mean(self, values: Floats) -> Floats:
        """Per time, the mean of the rows that have a value."""
        known = np.isfinite(values)
        return _ratio(self._sum(np.where(known, values, 0.0)), self._sum(known))

    def direction(self, name: str) -> Floats:
        """Per time, the circular mean in degrees."""
        if not self.has(name):
            return np.full(len(self.time), np.nan)
        angle = np.radians(self.column(name))
        return np.asarray(np.degrees(np.arctan2(self.mean(np.sin(angle)), self.mean(np.cos(angle)))) % 360)

    def output_mw(self, covers: Covers) -> Floats:
        """Per time, the whole plant's output. Turbines that do not count are taken to run like the others."""
        validation.choice(covers, "covers", _QUORUM)
        counts = self.normal | (covers == "delivered")
        reporting = self._sum(np.where(counts, self.capacities_mw[self.unit], 0.0)) / self.capacities_mw.sum()
        reporting = np.where(reporting >= _QUORUM[covers] - 0.01, np.round(reporting, 12), 0.0)
        return _ratio(self._sum(np.where(counts, self.p_mw, 0.0)), reporting)

    def _sum(self, values: Floats | NDArray[np.bool_]) -> Floats:
        return np.asarray(np.bincount(self.moment, values, len(self.time)), float)


def without_own_consumption(p_mw: Floats, capacity_mw: Floats | float) -> Floats:
    """A still plant's own consumption counts as zero. A greater draw stays, and counts against every band."""
    return np.where((p_mw < 0) & (p_mw >= -_OWN_CONSUMPTION * capacity_mw), 0.0, p_mw)


def frame_of(source: pd.DataFrame | Cleaning) -> pd.DataFrame:
    return source.frame if isinstance(source, Cleaning) else source


def nanoseconds(times: "pd.Series[pd.Timestamp]") -> NDArray[np.int64]:
    """Times since 1970. One without a zone is in UTC."""
    try:
        stamps = pd.to_datetime(times, utc=True, format="ISO8601", cache=False)
    except (TypeError, ValueError) as error:
        raise InputError("The column 'time' must hold datetimes: read files with read_measurements") from error
    return stamps.to_numpy("datetime64[ns]").view(np.int64)


def reporter(progress: FitProgress | None, rows: int) -> FitProgress:
    """The user's callback, or else one that tells a terminal of the steps of a long job."""
    if callable(progress):
        return progress
    if progress is not None:
        raise InputError(f"progress must be a function of a step's name, such as print, not {progress!r}")
    shown = rows >= _LONG_ROWS and sys.stderr is not None and sys.stderr.isatty()
    return lambda step: print(f"{step}...", file=sys.stderr) if shown else None


def _ratio(above: Floats, below: Floats) -> Floats:
    return np.asarray(above / np.where(below > 0, below, np.nan))
