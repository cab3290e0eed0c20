"""Several tidy frames to one: files of one kind are stacked, and other kinds are joined on by time."""

import re
from collections import Counter, defaultdict
from itertools import combinations
from pathlib import PurePath
from typing import NamedTuple

import numpy as np
import pandas as pd

from affineflow.arrays import Floats
from affineflow.errors import InputError
from affineflow.measurements.file_names import turbine_namings
from affineflow.measurements.repeats import count_conflicts, count_repeats, keys_of
from affineflow.measurements.resampling import resampled
from affineflow.measurements.schema import OFFSET, QUANTITIES, STATE, Integers, nanoseconds
from affineflow.measurements.table import statement

# Two sources of these can't both be meant, while a second thermometer or vane is just spare.
_DECISIVE = ("wind_speed_m_s", "mast_speed_m_s", "forecast_speed_m_s", "forecast_p_mw")
_OF_A_TURBINE = ("p_mw", "wind_speed_m_s")
_BY_FILE_NAMES = "The files' names, without their periods, are taken as the turbines"


class Part(NamedTuple):
    """`turbine` is the name that the file gives above its header."""

    name: str
    frame: pd.DataFrame
    turbine: str | None = None


def _by_lead(parts: list[Part]) -> dict[str, list[Part]]:
    kinds = defaultdict(list)
    for part in parts:
        kinds[next(column for column in QUANTITIES if column in part.frame)].append(part)
    return kinds


def name_turbines(parts: list[Part], notes: list[str]) -> None:
    """Give a turbine column to the files that name their turbine above the header."""
    kinds = _by_lead(parts)
    for lead, alike in kinds.items():
        bare = [part for part in alike if "turbine" not in part.frame]
        named = [part for part in bare if part.turbine]
        if not named or lead not in _OF_A_TURBINE:
            continue
        names = {part.turbine for part in named}
        # One name beside other files' power is a weather station's, or the one turbine whose wind serves for all.
        if lead != "p_mw" and "p_mw" in kinds and len(names) == 1 and len(bare) == len(alike):
            continue
        # Files that share a name but differ at the same times name a farm or a type of turbine.
        shared = [pair for name in names for pair in _pairs([one for one in named if one.turbine == name], lead)[0]]
        if len(named) == len(bare) and not shared:
            for part in named:
                codes = np.zeros(len(part.frame), dtype=np.int8)
                part.frame["turbine"] = pd.Categorical.from_codes(codes, pd.Index([part.turbine]))
        elif len(names) > 1 and _pairs(bare, lead)[1]:
            nameless = [part.name for part in bare if not part.turbine]
            cause = f"{nameless[0]} names no turbine" if nameless else f"{shared[0]} name one turbine but differ"
            raise InputError(f"{cause}. Give each file a first line with its own turbine, such as 'Turbine: T1'")
        else:
            notes.append(f"{named[0].name}: {named[0].turbine!r} does not tell the files apart, and is not used")


def joined(parts: list[Part], notes: list[str]) -> pd.DataFrame:
    """Return the rows of the most important kind of file, in time order, with the other kinds' columns."""
    kinds = _by_lead(parts)
    base, *others = (_stacked(kinds[lead], lead, notes) for lead in QUANTITIES if lead in kinds)
    frame = base.frame
    if "time" in frame and not frame["time"].is_monotonic_increasing:
        order = np.argsort(nanoseconds(frame["time"]), kind="stable")
        # Column by column, so that only one is held twice.
        frame = pd.DataFrame({name: frame.pop(name).array.take(order) for name in list(frame.columns)}, copy=False)
    for other in others:
        _join(Part(base.name, frame), other, notes)
    order_of_columns = [name for name in ("time", "turbine", *QUANTITIES, STATE, OFFSET) if name in frame]
    return pd.DataFrame({name: frame[name] for name in order_of_columns}, copy=False)


def spellings(names_by_file: list[list[str]]) -> dict[str, str]:
    """Map turbine names to their first spelling, where files differ only in case or in leading zeros."""

    def key(name: str) -> str:
        return re.sub(r"(?<!\d)0+(?=\d)", "", name.casefold())

    # Names that one file tells apart are different turbines.
    distinct = {shared for names in names_by_file for shared, count in Counter(map(key, names)).items() if count > 1}
    first: dict[str, str] = {}
    usual = {name: first.setdefault(key(name), name) for names in names_by_file for name in names}
    return {name: spelling for name, spelling in usual.items() if name != spelling and key(name) not in distinct}


def _stacked(parts: list[Part], lead: str, notes: list[str]) -> Part:
    if len(parts) == 1:
        return parts[0]
    for label in ("time", "turbine"):
        having = [part.name for part in parts if label in part.frame]
        if lacking := having and [part.name for part in parts if label not in part.frame]:
            raise InputError(
                f"{having[0]} and {lacking[0]} both hold {lead}, but only the first has a {label} column. "
                f"If one holds something else, such as a forecast, state that in columns (--column)."
            )
    frames = [part.frame for part in parts]
    if "turbine" not in frames[0] and (names := _turbines_of_files(parts, lead)):
        taken = "Each of these files is taken as one turbine" if len(set(names)) == len(names) else _BY_FILE_NAMES
        notes.append(f"{taken}: {', '.join(dict.fromkeys(names))}")
        frames = [
            frame.assign(turbine=pd.Categorical([name]).repeat(len(frame)))
            for name, frame in zip(names, frames, strict=True)
        ]
    if "turbine" in frames[0]:
        turbines = sorted({name for frame in frames for name in frame["turbine"].cat.categories})
        for frame in frames:
            frame["turbine"] = frame["turbine"].cat.set_categories(turbines)
    stack = pd.concat(frames, ignore_index=True)
    if OFFSET in stack:
        stack[OFFSET] = stack[OFFSET].fillna(0).astype(np.int16)
    stacked = Part(f"{parts[0].name} and {len(parts) - 1} more", stack)
    if lead == "p_mw" and {"time", "turbine"} <= set(stack.columns):
        _check_names_differ(stacked, frames)
    return stacked


def _check_names_differ(stacked: Part, frames: list[pd.DataFrame]) -> None:
    """Two farms may each have a turbine T1."""

    def keys(frame: pd.DataFrame) -> Integers:
        return keys_of(nanoseconds(frame["time"]), frame["turbine"].cat.codes.to_numpy())

    def conflicts(frame: pd.DataFrame) -> int:
        # To the kilowatt, as two exports may round differently.
        return count_conflicts(keys(frame), frame["p_mw"].round(3).to_numpy())[0]

    many = max(1, 0.1 * len(stacked.frame))
    if (
        count_repeats(keys(stacked.frame)) > many
        and (count := conflicts(stacked.frame) - sum(map(conflicts, frames))) > many
    ):
        raise InputError(
            f"{stacked.name}: {count:,} rows give another file's turbine another power at the same time. If they "
            "are different turbines, give each a name of its own; if one file replaces the other, leave that out"
        )


def _turbines_of_files(parts: list[Part], lead: str) -> list[str]:
    """Return each file's turbine, or nothing if the files are periods of one record."""
    stems = [PurePath(part.name).name.partition(".")[0] for part in parts]
    one_each = stems if len(set(stems)) == len(stems) else [part.name for part in parts]
    if "time" not in parts[0].frame:
        return one_each if lead == "p_mw" else []
    if lead.startswith("forecast"):
        return []
    rivals, sequels = _pairs(parts, lead)
    if rivals and lead not in _OF_A_TURBINE:
        raise InputError(f"{rivals[0]} give different {lead} for the same times: leave one out")
    if not rivals or not sequels:
        return one_each if rivals else []
    for names in turbine_namings([part.name for part in parts]):
        if _are_turbines(parts, names, lead):
            return names
    raise InputError(
        f"{rivals[0]} look like different turbines, but {sequels[0]} like one: name the files like T1_2024.csv, "
        "or add a turbine column to each, or a first line such as 'Turbine: T1'"
    )


def _are_turbines(parts: list[Part], names: list[str], lead: str) -> bool:
    """Whether the files of each name are periods of one record, which runs beside each other name's."""
    files = defaultdict(list)
    for part, name in zip(parts, names, strict=True):
        files[name].append(part)
    if any(_pairs(own, lead)[0] for own in files.values()):
        return False
    records = [Part(name, pd.concat([part.frame[["time", lead]] for part in own])) for name, own in files.items()]
    return not _pairs(records, lead)[1]


def _pairs(parts: list[Part], lead: str) -> tuple[list[str], list[str]]:
    """Return the pairs of files that differ at the same times, and the other pairs."""
    if len(parts) < 2 or not all("time" in part.frame for part in parts):
        return [], []
    series = [part.frame.drop_duplicates("time").set_index("time")[lead].dropna() for part in parts]
    spans = [(values.index.min(), values.index.max()) for values in series]
    rivals, sequels = list[str](), list[str]()
    for first, second in combinations(range(len(parts)), 2):
        differ = False
        if spans[first][0] <= spans[second][1] and spans[second][0] <= spans[first][1]:
            one, other = series[first].align(series[second], join="inner")
            differ = (~np.isclose(one, other, rtol=1e-3)).sum() > max(1, 0.1 * len(one))
        (rivals if differ else sequels).append(f"{parts[first].name} and {parts[second].name}")
    return rivals, sequels


def _join(base: Part, other: Part, notes: list[str]) -> None:
    for part in (base, other):
        if "time" not in part.frame:
            raise InputError(
                f"{part.name} has no time column to join the files by: state {statement('time', 'HEADER')}"
            )
    frame = base.frame
    for column in (name for name in QUANTITIES if name in other.frame):
        if column in frame and frame[column].notna().any():
            if column in _DECISIVE:
                raise InputError(
                    f"Both {base.name} and {other.name} hold {column}. If the second is a forecast or a mast, state "
                    f"{statement('forecast_speed_m_s', 'FILE:HEADER')}, or likewise mast_speed_m_s. If both are the "
                    "same kind of record, leave one out"
                )
            notes.append(f"{other.name}: {column} is not used, as an earlier file has it")
            continue
        frame[column] = _at_rows(frame, other, column)
        if other.frame[column].notna().any() and frame[column].isna().all():
            raise InputError(f"{other.name} ({_period(other.frame)}) has no time of {base.name} ({_period(frame)})")
        if column in _DECISIVE and (lacking := frame[column].isna().mean()) > 0.01:
            notes.append(f"{other.name} gives no {column} for {lacking:.0%} of the rows")
    if "turbine" not in frame and "turbine" in other.frame and (count := other.frame["turbine"].nunique()) > 1:
        notes.append(f"{other.name}: its {count} turbines are averaged, as {base.name} has none")
    keys = [label for label in ("time", "turbine") if label in other.frame]
    if repeats := int(other.frame.duplicated(keys).sum()):
        notes.append(f"{other.name}: {repeats:,} rows repeat a time, and are averaged: give one forecast for each time")


def _at_rows(frame: pd.DataFrame, other: Part, column: str) -> Floats:
    times, source_times = nanoseconds(frame["time"]), nanoseconds(other.frame["time"])
    source = other.frame[column].to_numpy()
    if "turbine" not in frame or "turbine" not in other.frame:
        positions, onto = pd.factorize(times, sort=True)
        return resampled(source_times, source, column, onto)[positions]
    own, theirs = (rows.groupby("turbine", observed=True).indices for rows in (frame, other.frame))
    if not own.keys() & theirs.keys():
        raise InputError(f"{other.name} names other turbines ({list(theirs)[:3]}) than the power has ({list(own)[:3]})")
    values = np.full(len(frame), np.nan)
    for name in own.keys() & theirs.keys():
        onto, positions = np.unique(times[own[name]], return_inverse=True)
        values[own[name]] = resampled(source_times[theirs[name]], source[theirs[name]], column, onto)[positions]
    return values


def _period(frame: pd.DataFrame) -> str:
    return f"{frame['time'].min():%Y-%m-%d %H:%M} to {frame['time'].max():%Y-%m-%d %H:%M}"
