"""Give every row of a tidy frame a reason to be kept or left out."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal

import numpy as np
import pandas as pd

from affineflow.arrays import Floats, Mask
from affineflow.curves.plant_kind import plant_kind
from affineflow.errors import InputError, suggestion
from affineflow.measurements.capacity import estimate_capacity
from affineflow.measurements.faults import UnitRecord, examine
from affineflow.measurements.operation import OperatingLog
from affineflow.measurements.schema import (
    QUANTITIES,
    Integers,
    check_frame,
    datetimes,
    floats,
    is_impossible,
    nanoseconds,
    possible,
)
from affineflow.notebook import card
from affineflow.validation import require_numbers

REASONS = ("normal", "duplicate", "missing", "impossible", "stuck", "stop", "curtailment", "outlier")

# Output that repeatedly passes this multiple of a rating shows the rating to be wrong.
MOST_OVERLOAD = 1.25

# What drives the power, in order of preference, with the width of a bin.
_RESOURCES = {"wind": {"wind_speed_m_s": 0.5, "mast_speed_m_s": 0.5}, "pv": {"irradiance_w_m2": 50.0}}
_WHOLE_PLANT = "all"


@dataclass(frozen=True, eq=False, repr=False)
class Cleaning:
    """The account of a cleaning, as `clean` returns it.

    Attributes:
        frame: The rows as given, with a categorical `reason`: "normal", "duplicate", "missing", "impossible", "stuck",
            "stop", "curtailment" or "outlier".
        capacity_mw: The capacity in MW of the largest turbine, or of the whole plant if there is no turbine column.
        capacities_mw: Each turbine's capacity in MW.
        plant: "wind" or "pv".
        resource: The column of speed or irradiance against which the power was judged, or None if there is none.
    """

    frame: pd.DataFrame
    capacity_mw: float
    capacities_mw: "pd.Series[float]"
    plant: str
    resource: str | None
    _true_power: Mask = field(kw_only=True)
    _false_resource: Mask = field(kw_only=True)

    @cached_property
    def counts(self) -> "pd.Series[int]":
        """The number of rows for each reason. They add up to the frame's length."""
        numbers = np.bincount(self.frame["reason"].cat.codes, minlength=len(REASONS))
        return pd.Series(numbers, index=pd.Index(REASONS, name="reason"), name="rows").astype(int)

    @cached_property
    def blanked(self) -> "pd.Series[int]":
        """For each column that has any, the number of impossible values, which `normal` and `delivered` blank."""
        columns = self.frame.columns.intersection(list(QUANTITIES))
        numbers = {name: int(is_impossible(floats(self.frame, name), name).sum()) for name in columns}
        return pd.Series({name: number for name, number in numbers.items() if number}, name="values").astype(int)

    @property
    def normal(self) -> pd.DataFrame:
        """The rows of normal operation, on which a power curve is fitted."""
        return self._rows((self.frame["reason"] == "normal").to_numpy())

    @property
    def delivered(self) -> pd.DataFrame:
        """The rows whose power reached the grid: with stops, curtailment and outliers, and with gaps in the speed."""
        return self._rows(self._true_power)

    def _rows(self, chosen: Mask) -> pd.DataFrame:
        rows = self.frame.take(np.flatnonzero(chosen))
        for name in self.blanked.index:
            rows[name] = possible(floats(rows, name), name)
        if self.resource and (stuck := self._false_resource[chosen]).any():
            rows[self.resource] = np.where(stuck, np.nan, floats(rows, self.resource))
        return rows

    def __repr__(self) -> str:
        counts = ", ".join(f"{number} {reason}" for reason, number in self.counts.items() if number)
        return f"Cleaning({counts}; capacity {self.capacity_mw:.4g} MW)"

    def _repr_html_(self) -> str:
        heading = f"Cleaning of {len(self.frame):,} rows, at a capacity of {self.capacity_mw:.4g} MW"
        return card(heading, [], "counts", self.counts.rename_axis("reason").to_frame("rows"))


def clean(
    frame: pd.DataFrame, *, rated_mw: float | None = None, plant: Literal["wind", "pv"] | None = None
) -> Cleaning:
    """Find duplicates, gaps, impossible values, stuck sensors, stops, curtailment and outliers, turbine by turbine.

    Where the frame has an `operating_state` or a `setpoint_mw`, these decide what is a stop and what is curtailment.

    Args:
        frame: A tidy frame, as from `read_measurements`. Only `p_mw` is required. The frame is not changed.
        rated_mw: The rating in MW of one turbine, or of the plant if there is no turbine column. None estimates it.
        plant: "wind" judges the power against the speed, and "pv" against the irradiance. None takes the one that the
            power follows.
    """
    _check(frame, rated_mw, plant)
    power = floats(frame, "p_mw")
    _check_sign(power)
    if rated_mw:
        _check_rating(power, rated_mw)
    return cleaned_with_ratings(frame, plant or plant_kind(frame), {}, rated_mw)


def cleaned_with_ratings(
    frame: pd.DataFrame, kind: str, ratings_mw: Mapping[str, float], others_mw: float | None
) -> Cleaning:
    """Clean with ratings that are known to be right, by turbine's name, so that a calm day is no wrong rating."""
    power, log = floats(frame, "p_mw"), OperatingLog.of(frame)
    resource_name = next((name for name in _RESOURCES[kind] if name in frame and frame[name].notna().any()), None)
    resource = floats(frame, resource_name) if resource_name else np.full(len(frame), np.nan)
    pitch = floats(frame, "pitch_degree") if "pitch_degree" in frame else None
    times, dated = _times(frame)

    reason = np.full(len(frame), REASONS.index("missing"), dtype=np.int8)
    reason[is_impossible(power, "p_mw")] = REASONS.index("impossible")
    usable = dated & ~np.isnan(possible(power, "p_mw"))
    true_power, false_resource = np.zeros((2, len(frame)), dtype=bool)
    capacities = {}
    for name, rows in _units(frame, usable, times, np.isnan(resource)):
        if times is not None:
            repeated = np.concatenate([[False], np.diff(times[rows]) == 0])
            reason[rows[repeated]] = REASONS.index("duplicate")
            rows = rows[~repeated]
        level = resource[rows]
        reason[rows] = REASONS.index("normal")
        if resource_name:
            reason[rows[np.isnan(level)]] = REASONS.index("missing")
            reason[rows[is_impossible(level, resource_name)]] = REASONS.index("impossible")
            level = np.maximum(possible(level, resource_name), 0) / _RESOURCES[kind][resource_name]
        own_times, own_pitch = None if times is None else times[rows], None if pitch is None else pitch[rows]
        record = UnitRecord(own_times, power[rows], level, own_pitch, log.at(rows))
        rated_mw = ratings_mw.get(str(name), others_mw)
        findings = examine(record, rated_mw)
        if rated_mw:
            # With known ratings nothing else has checked the unit, and a wrong one makes every row impossible.
            _check_peak(record.power if ratings_mw else record.power[~findings.false_power], rated_mw, name)
        for found, flags in reversed(findings.reasons.items()):
            reason[rows[flags]] = REASONS.index(found)
        true_power[rows], false_resource[rows] = ~findings.false_power, findings.false_resource
        capacities[name] = findings.capacity_mw

    capacities_mw = pd.Series(capacities, dtype=float, name="capacity_mw").rename_axis("turbine")
    if capacities_mw.isna().all():
        raise InputError("No row has a positive p_mw, with its time and turbine: there is nothing to clean")
    marked = frame.copy(deep=False)
    marked["reason"] = pd.Categorical.from_codes(reason, categories=pd.Index(REASONS))
    return Cleaning(
        marked,
        float(capacities_mw.max()),
        capacities_mw,
        kind,
        resource_name,
        _true_power=true_power,
        _false_resource=false_resource,
    )


def _check(frame: pd.DataFrame, rated_mw: float | None, plant: str | None) -> None:
    check_frame(frame)
    require_numbers(rated_mw=rated_mw)
    if "p_mw" not in frame:
        raise InputError(f"The measurements have no column 'p_mw'.{suggestion('p_mw', frame.columns)}")
    if rated_mw is not None and not 0 < rated_mw < np.inf:
        raise InputError(f"rated_mw must be positive and finite, not {rated_mw!r}")
    if plant is not None and plant not in _RESOURCES:
        raise InputError(f"plant must be 'wind' or 'pv', not {plant!r}")


def _check_rating(power: Floats, rated_mw: float) -> None:
    """A wrong rating would turn most rows into faults, or hide them all."""
    produced = power[(power > 0) & (power < np.inf)]
    if len(produced) and not 0.1 < (usual_peak := np.quantile(produced, 0.9)) / rated_mw < 1.2:
        raise InputError(
            f"rated_mw is {rated_mw:g}, but p_mw often reaches {usual_peak:.4g}. Check the power's unit; "
            "the rating is that of one turbine if there are turbines, else of the plant."
        )


def _check_peak(true_power: Floats, rated_mw: float, turbine: object) -> None:
    limit = MOST_OVERLOAD * rated_mw
    if (true_power > limit).any() and (peak_mw := estimate_capacity(true_power)) > limit:
        whose = "the output" if turbine == _WHOLE_PLANT else f"turbine {turbine}"
        raise InputError(
            f"The rating is given as {rated_mw:g} MW, but {whose} repeatedly reaches {peak_mw:.4g} MW. "
            "Correct the rating, or leave it out to have it estimated"
        )


def _check_sign(power: Floats) -> None:
    """With output counted as negative, the plant's own consumption would pass for its output."""
    sample = power[:: len(power) // 200_000 + 1]
    drawn, produced = -sample[sample < 0], sample[sample > 0]
    # A sentinel such as -999 is one value, however often it comes.
    levels = np.unique(drawn)
    varied = len(levels) >= 20 and len(drawn) > 0.2 * len(sample)
    if varied and (not len(produced) or np.median(levels) > np.quantile(produced, 0.99)):
        raise InputError(
            f"p_mw is often about {-np.median(levels):.4g}, and hardly ever as far above zero. "
            "If the measurements count output as negative, as a load's would, change their sign"
        )


def _times(frame: pd.DataFrame) -> tuple[Integers | None, Mask]:
    if "time" not in frame:
        return None, np.ones(len(frame), dtype=bool)
    times = datetimes(frame)
    return nanoseconds(times), times.notna().to_numpy()


def _units(
    frame: pd.DataFrame, usable: Mask, times: Integers | None, incomplete: Mask
) -> Iterator[tuple[object, Integers]]:
    """Yield each turbine's usable rows in time order, with a complete row ahead of its incomplete duplicate."""
    if "turbine" in frame and frame["turbine"].notna().any():
        groups = frame[["turbine"]].reset_index(drop=True).groupby("turbine", observed=True).indices
    else:
        groups = {_WHOLE_PLANT: np.arange(len(frame))}
    for name, members in groups.items():
        rows = np.asarray(members)[usable[members]]
        if len(rows):
            yield name, rows if times is None else rows[np.lexsort((incomplete[rows], times[rows]))]
