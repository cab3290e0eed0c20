"""Forecasts and load profiles over time."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from affineflow import validation
from affineflow.arrays import Floats, Indices
from affineflow.errors import InputError, MissingExtraError, suggestion
from affineflow.grid.adapter import INPUT_COLUMNS, Net, check_net, working_copy
from affineflow.grid.plants.farms import weather_areas
from affineflow.grid.plants.placement import Placement, placements
from affineflow.studies.sweeps.bands import BANDED_ELEMENTS, HIGH, LOW, checked_bands

Profiles = Mapping[tuple[str, str], pd.DataFrame]

LOAD_SCALE, DIRECTION, SPEED = "load_scale", "forecast_direction_degree", "forecast_speed_m_s"
MAX_SHOWN = 20
PROFILE_COLUMNS = {x: (*columns, *(LOW, HIGH) * (x in BANDED_ELEMENTS)) for x, columns in INPUT_COLUMNS.items()}


def _timed(frame: pd.DataFrame, what: str) -> pd.DataFrame:
    if not isinstance(frame, pd.DataFrame):
        raise InputError(f"{what} must be a pandas DataFrame with a row for each time, not a {type(frame).__name__}")
    frame = frame.set_index("time") if "time" in frame else frame
    if len(frame) == 0 or frame.index.nlevels > 1 or frame.index.hasnans:
        raise InputError(f"{what} needs at least one row, and one time for each row")
    for labels, kind in ((frame.index, "time"), (frame.columns, "column")):
        if labels.has_duplicates:
            raise InputError(f"{what} has the {kind} {labels[labels.duplicated()][0]} twice")
    return frame


class Timeline:
    """For each time: the farms' forecasts and directions, the load level, and the profiles' values."""

    def __init__(self, net: Net, series: pd.DataFrame | None, profiles: Profiles | None) -> None:
        if not isinstance(profiles, Mapping | None):
            raise InputError("profiles must map (element, column) to a frame of times by elements")
        given = {key: x for key, x in (profiles or {}).items() if not isinstance(x, pd.DataFrame) or len(x.columns)}
        frames = {key: _timed(frame, f"The profile of {key!r}") for key, frame in given.items()}
        if series is None and not frames:
            raise InputError("profiles is empty, and there is no series")
        series = pd.DataFrame(index=next(iter(frames.values())).index) if series is None else _timed(series, "series")
        self.times, farms = series.index, placements(net)
        self.forecasts: dict[str, Floats] = {}
        self.directions: dict[str, Floats] = {}
        #: By column and farm.
        self.further: dict[str, dict[str, Floats]] = {}
        self._read_series(series, farms)
        self.load_scale = validation.column(series, LOAD_SCALE, 0) if LOAD_SCALE in series else np.ones(len(series))
        read = {key: self._read_profile(net, key, frame, farms) for key, frame in frames.items()}
        #: For each column of the net: the rows that have a profile, and times × those rows.
        self.values = {key: profile for key, profile in read.items() if key[1] not in (LOW, HIGH)}
        self.bands = {x: checked_bands(net, x, read, self.times) for x, column in read if column in (LOW, HIGH)}

    def content(self) -> dict[str, Any]:
        """Without further forecasts and bands, it is as in the stores that have none."""
        return {name: x for name, x in vars(self).items() if name not in ("further", "bands") or any(x.values())}

    def _read_series(self, series: pd.DataFrame, farms: Mapping[str, Placement]) -> None:
        known, areas = {LOAD_SCALE}, weather_areas(farms)
        for name, farm in farms.items():
            names = [name, *([str(farm.plant.weather_group)] if farm.plant.weather_group in areas else [])]
            choices = [(self.forecasts, [*names, farm.plant.FORECAST])]
            if farm.plant.FORECAST == SPEED:
                choices.append((self.directions, [*(f"{x}.{DIRECTION}" for x in names), DIRECTION]))
            for column in getattr(farm.plant, "further_forecasts", ()):
                choices.append((self.further.setdefault(column, {}), [f"{name}.{column}", column]))
            for target, columns in choices:
                known.update(columns)
                if found := [column for column in columns if column in series]:
                    target[name] = validation.floats(series, found[0])
        if unknown := [column for column in series if column not in known]:
            shown = f"{sorted(known, key=len)[:MAX_SHOWN]} or the like" if len(known) > MAX_SHOWN else sorted(known)
            raise InputError(f"The column {unknown[0]!r} of series is none of {shown}.{suggestion(unknown[0], known)}")

    def _read_profile(
        self, net: Net, key: Any, frame: pd.DataFrame, farms: Mapping[str, Placement]
    ) -> tuple[Indices, Floats]:
        known = [(element, column) for element, columns in PROFILE_COLUMNS.items() for column in columns]
        if key not in known:
            raise InputError(f"A profile's key must be one of {known}, not {key!r}")
        rows = net[key[0]].index.get_indexer(frame.columns)
        if (rows < 0).any():
            raise InputError(f"The profile of {key!r}: the net has no {key[0]} {frame.columns[rows < 0][:10].tolist()}")
        for name, farm in farms.items():
            if key[0] == "sgen" and farm.sgen in frame and (key[1] != "q_mvar" or farm.q_mvar is not None):
                raise InputError(f"The profile of {key!r} covers the farm {name!r}: give its forecast in series")
        if (getattr(frame.index, "tz", None) is None) != (getattr(self.times, "tz", None) is None):
            raise InputError(f"Only one of the profile of {key!r} and the study's times has a time zone")
        times = frame.index.get_indexer(self.times)
        if len(missing := self.times[times < 0]):
            raise InputError(f"The profile of {key!r} lacks {len(missing)} of the study's times, first {missing[0]}")
        try:
            values = frame.to_numpy(float, na_value=np.nan)
        except (TypeError, ValueError) as error:
            raise InputError(f"The profile of {key!r} must hold numbers: {error}") from error
        return rows, values if frame.index.equals(self.times) else values[times]


def _same_weekday_and_season(times: pd.DatetimeIndex, year: pd.DatetimeIndex) -> Indices:
    """Return the steps of the profiles' year at the same clock time, on the nearest date with the same weekday."""
    clock = times.tz_localize(None)
    date = pd.DatetimeIndex(clock.strftime(f"{year[0].year}-%m-%d"))
    day = date.dayofyear.to_numpy() - 1 + (clock.dayofweek.to_numpy() - date.dayofweek.to_numpy() + 3) % 7 - 3
    day += 7 * (day < 0) - 7 * (day >= year[-1].dayofyear)
    wanted = year[0].normalize() + pd.to_timedelta(day, unit="D") + (clock - clock.normalize())
    # SimBench's clock follows daylight saving time, so an hour is missing and another comes twice.
    rising = np.maximum.accumulate(year.to_numpy())
    return np.asarray(np.searchsorted(rising, wanted.to_numpy(), "right") - 1, np.intp)


def simbench_profiles(net: Net, times: Iterable[Any] | None = None) -> dict[tuple[str, str], pd.DataFrame]:
    """Return a SimBench net's profiles in MW and Mvar, for `sweep(profiles=...)`. Farms keep their own forecasts.

    Args:
        net: A net from `simbench.get_simbench_net`.
        times: Times of any year. Each gets the values at its clock time on the nearest date with its weekday. None
            gives SimBench's year, 2016, in quarter hours of standard time.
    """
    try:
        import simbench
    except ImportError as error:
        raise MissingExtraError.of("Reading SimBench's profiles", "simbench") from error
    check_net(net)
    if not isinstance(net.get("profiles"), Mapping) or "load" not in net.profiles:
        raise InputError("The net has no SimBench profiles: load it with simbench.get_simbench_net")
    year = pd.DatetimeIndex(pd.to_datetime(net.profiles["load"]["time"], format="%d.%m.%Y %H:%M"))
    try:
        index = pd.date_range(year[0], periods=len(year), freq="15min") if times is None else pd.DatetimeIndex([*times])
    except (TypeError, ValueError) as error:
        raise InputError(f"times must be dates and times in one time zone: {error}") from error
    if len(index) == 0 or index.hasnans:
        raise InputError("times must not be empty or have gaps")
    steps = np.arange(len(year)) if times is None else _same_weekday_and_season(index, year)

    working = working_copy(net)
    working["profiles"] = {
        kind: table.iloc[steps].reset_index(drop=True) if len(table) else table for kind, table in net.profiles.items()
    }
    working["sgen"] = working.sgen.drop(index=[farm.sgen for farm in placements(net, check_edits=False).values()])
    found = {}
    for element, column in (("load", "p_mw"), ("load", "q_mvar"), *((x, "p_mw") for x in ("sgen", "gen", "storage"))):
        if "profile" in working[element] and (has_profile := working[element]["profile"].notna()).any():
            working[element] = working[element][has_profile]
            values = simbench.get_absolute_profiles_from_relative_profiles(working, element, column)
            found[element, column] = values.set_axis(index.rename("time"))
    return found
