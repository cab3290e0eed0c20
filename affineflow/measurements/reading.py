"""Users' files to a tidy frame."""

import os
import warnings
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import TypedDict, TypeVar, Unpack

import numpy as np
import pandas as pd
import pyarrow as pa

from affineflow.curves import PiecewiseCurve
from affineflow.errors import InputError, suggestion
from affineflow.measurements import companions, log_columns
from affineflow.measurements.dates import check_time_format
from affineflow.measurements.joining import Part, joined, name_turbines, spellings
from affineflow.measurements.mapping import STATUS, Assignment, Statements, assign, find, is_named, stated_headers
from affineflow.measurements.sources import ReadProgress, Shelf
from affineflow.measurements.status_codes import CodesByState, StatusCodes, unknown_codes_note
from affineflow.measurements.table import SourceTable, listed, statement
from affineflow.measurements.tidying import Conventions, tidy
from affineflow.measurements.times import Clock, zone_named
from affineflow.measurements.units import power_unit_named
from affineflow.storage import PathLike

Paths = PathLike | Iterable[PathLike]
T = TypeVar("T")


class ReadOptions(TypedDict, total=False):
    columns: Statements | None
    power_unit: str | Mapping[str, str] | None
    rated_mw: float | None
    day_first: bool | Mapping[str, bool] | None
    timezone: str | Mapping[str, str] | None
    time_format: str | Mapping[str, str] | None
    ignore_offsets: bool | Mapping[str, bool]
    decimal: str | Mapping[str, str] | None
    missing_values: Collection[str | float]
    status_codes: CodesByState | None
    progress: ReadProgress | None


@dataclass(frozen=True, eq=False)
class Site:
    """All that a set of files holds, as `read_site` returns it.

    Attributes:
        frame: The tidy frame, as from `read_measurements`.
        turbines: Positions and ratings by turbine, as from `read_turbines`, or None if no file gives them.
        columns: For each file, the mapping from tidy columns to its headers.
        notes: What was deduced or skipped.
        ignored: For each file, the headers that were not used.
        unknown_codes: The number of rows with each status code that `status_codes` gives no state.
    """

    frame: pd.DataFrame
    turbines: pd.DataFrame | None
    columns: dict[str, dict[str, str | list[str]]]
    notes: list[str]
    ignored: dict[str, list[str]] = field(default_factory=dict)
    unknown_codes: dict[str, int] = field(default_factory=dict)


def read_measurements(paths: Paths, **options: Unpack[ReadOptions]) -> pd.DataFrame:
    """Read CSV, TSV, Excel, Parquet, gzip or zip files into one tidy frame, in time order and not yet cleaned.

    Files of one kind are stacked; masts and forecasts are brought to the times of the power. What the options do not
    state is deduced from the files, and what is ambiguous is an error that names the option to state. The options
    marked "per file" also take a mapping from file names to values, in which "*" stands for the files not named.

    Args:
        paths: A file, or several.
        **options: The keyword arguments below.

    Keyword Args:
        columns (Mapping): Tidy column to header, for what the headers don't tell. A header may be `file:header`, and a
            list or a pattern such as `WT*_P` gives a column for each turbine. None leaves a column out.
        power_unit (str): "W", "kW", "MW", "GW", or "%" or "pu" of `rated_mw`. Per file.
        rated_mw (float): The rating in MW of one turbine, or of the plant if there are no turbines.
        day_first (bool): Whether 01/02/2024 is 1 February. Per file.
        timezone (str): The zone of times without an offset, such as "Europe/Berlin" or "+08:00", in files that do not
            say theirs. The default is UTC. Per file.
        time_format (str): How times are written, in the codes of `strptime`, such as "%d%m%Y %H%M". Several columns of
            a time are joined by spaces. Per file.
        ignore_offsets (bool): Read the written clock, as if it had no offsets. With `timezone`, also overrule a file's
            own zone. The default is False. Per file.
        decimal (str): The decimal mark, "." or ",". Per file.
        missing_values (Collection): Further words or numbers that mark a gap.
        status_codes (Mapping): For the states "running", "curtailed", "stopped" and "fault", the codes that mean them
            in the column of the status: numbers, words, or ranges such as "100..199". A warning lists other codes.
        progress (Callable): Called with a task's name and its share done, from 0 to 1.

    Returns:
        A row for each time, or each time and turbine, with those columns that the files hold: `time` in UTC, `turbine`,
            `p_mw`, `wind_speed_m_s`, `irradiance_w_m2`, `forecast_speed_m_s` and so on. A quantity's name ends in its
            unit.
    """
    site = read_site(paths, **options)
    if site.unknown_codes:
        warnings.warn(unknown_codes_note(site.unknown_codes), stacklevel=2)
    for note in log_columns.automatic_setpoint_note(site.columns, options.get("columns") or {}):
        warnings.warn(note, stacklevel=2)
    return site.frame


def read_site(paths: Paths, **options: Unpack[ReadOptions]) -> Site:
    """Read like `read_measurements`, and also return the turbines' table, the column mapping and the reader's notes.

    Args:
        paths: A file, or several.
        **options: Those of `read_measurements`.
    """
    _check(options)
    stated = stated_headers(options.get("columns") or {})
    codes = None if (given := options.get("status_codes")) is None else StatusCodes(given)
    notes: list[str] = []
    tables = _tables(paths, stated, notes, options.get("progress"))
    _check_names(tables, stated, options)
    measured, turbine_tables = _sorted_out(tables, stated)
    layouts = [
        companions.turbines_of(table, _for(table, options.get("decimal")), _gaps(options)) for table in turbine_tables
    ]
    turbines = pd.concat(layouts) if layouts else None
    if not measured:
        raise InputError(f"{tables[0].name} describes turbines or columns: give it together with the measurements")

    parts, mappings, unknown = [], {}, Counter[str]()
    unused = {table.name: _headers_at(table, companions.ignored_in_turbine_table(table)) for table in turbine_tables}
    for table, assignment in _assigned(measured, stated, notes):
        if not assignment.values:
            raise InputError(
                f"{table.name}: none of the columns is known as power, speed or irradiance. State them, as in "
                f"{statement('p_mw', 'HEADER')}, or likewise wind_speed_m_s or forecast_speed_m_s, "
                f"or leave the file out. The headers are {listed(table.headers)}"
            )
        conventions = _conventions(table, assignment, options, turbines, len(measured) > 1)
        conventions = conventions._replace(
            setpoint_stated=not log_columns.assign_setpoint(table, assignment, stated, conventions.rated_mw),
            status_codes=log_columns.assign_status(table, assignment, stated, codes),
        )
        frame = tidy(table, assignment, conventions, unknown)
        mappings[table.name] = assignment.headers(table)
        unused[table.name] = _headers_at(table, assignment.ignored(table))
        parts.append(Part(table.name, frame, None if stated.get("turbine") == [] else table.preamble.turbine))
        pa.default_memory_pool().release_unused()
    if codes is not None and not any(STATUS in mapping for mapping in mappings.values()):
        raise InputError(f"No column beside the power is known as the status: state {statement(STATUS, 'HEADER')}")
    notes += [unknown_codes_note(unknown)] if unknown else []
    notes += log_columns.automatic_setpoint_note(mappings, stated)
    _note_ignored(unused, notes)
    name_turbines(parts, notes)
    respelt = _spell_alike([part.frame for part in parts if "turbine" in part.frame], layouts, notes)
    turbines = companions.merged([layout.rename(index=respelt) for layout in layouts]) if layouts else None
    return Site(
        joined(parts, notes), turbines, mappings, list(dict.fromkeys(notes)), unused, dict(unknown.most_common())
    )


def read_turbines(path: PathLike, *, decimal: str | None = None) -> pd.DataFrame:
    """Read a table of turbines.

    Args:
        path: A file with a row per turbine: its name, and its position or rating.
        decimal: The decimal mark, "." or ",". None deduces it.

    Returns:
        A row per turbine, indexed by name, with those present of `latitude` and `longitude` in degrees, `x_m`, `y_m`,
            `rated_mw`, `rotor_diameter_m` and `hub_height_m`.
    """
    _check({"decimal": decimal})
    tables = _tables(path, {}, [], None)
    for table in filter(companions.describes_turbines, tables):
        return companions.turbines_of(table, decimal)
    raise InputError(
        f"{path} is no table of turbines' positions or ratings. Its headers are {listed(tables[0].headers)}"
    )


def read_power_curve(path: PathLike, *, decimal: str | None = None) -> PiecewiseCurve:
    """Read a maker's table as a curve in MW.

    Points are joined by lines. The curve is zero below its first speed and past its last.

    Args:
        path: A file headed like `wind speed (m/s)` and `power (kW)`.
        decimal: The decimal mark, "." or ",". None deduces it.
    """
    advice = "The maker's curve is a table of numbers, headed like 'wind speed (m/s)' and 'power (kW)'."
    try:
        table = read_measurements(path, decimal=decimal)
    except InputError as error:
        raise InputError(f"{advice} {error}") from error
    columns = ["wind_speed_m_s", "p_mw"]
    if not set(columns) <= set(table):
        raise InputError(f"{advice} {path} lacks one of these columns")
    table = table[columns].dropna(how="all").drop_duplicates().sort_values(columns)
    for speed, power in table[table.isna().any(axis="columns")].to_numpy():
        where = f"a power at {speed:g} m/s" if speed >= 0 else f"a speed for {1000 * power:g} kW"
        raise InputError(f"The maker's curve in {path} lacks {where}")
    try:
        speeds = table["wind_speed_m_s"].to_numpy()
        return PiecewiseCurve.from_table(speeds, table["p_mw"], cut_out_m_s=speeds.max(initial=0.0) + 1e-6)
    except InputError as error:
        raise InputError(f"{path} is no power curve, which has one power for each speed. {error}") from error


def suggest_columns(paths: Paths) -> dict[str, dict[str, str | list[str]]]:
    """Return, for each file, the mapping from tidy columns to headers that the reader takes unless told otherwise.

    Args:
        paths: A file, or several.
    """
    measured, _ = _sorted_out(_tables(paths, {}, [], None), {})
    return {table.name: assignment.headers(table) for table, assignment in _assigned(measured, {}, [])}


def _tables(
    paths: Paths, stated: Mapping[str, list[str]], notes: list[str], progress: ReadProgress | None
) -> list[SourceTable]:
    given = [paths] if isinstance(paths, str | os.PathLike) or not isinstance(paths, Iterable) else list(paths)
    if not given or isinstance(paths, pd.DataFrame) or not all(isinstance(path, str | os.PathLike) for path in given):
        raise InputError("Give the path of a measurement file, or a list of paths")
    headers = [name.rpartition(":")[2] for names in stated.values() for name in names]
    shelf = Shelf(headers, notes, progress)
    return [table for path in dict.fromkeys(Path(path).expanduser() for path in given) for table in shelf.tables(path)]


def _sorted_out(
    tables: list[SourceTable], stated: Mapping[str, list[str]]
) -> tuple[list[SourceTable], list[SourceTable]]:
    """Return the tables of measurements and those of turbines, with any legend's units applied."""
    measured, turbines = [], []
    for table in tables:
        if (legend := companions.legend_of(table)) is not None:
            for other in tables:
                companions.apply_legend(legend, other)
        elif companions.describes_turbines(table) and not any(find(table, name) for name in stated.get("p_mw", [])):
            turbines.append(table)
        else:
            measured.append(table)
    return measured, turbines


def _assigned(
    tables: list[SourceTable], stated: Mapping[str, list[str]], notes: list[str]
) -> list[tuple[SourceTable, Assignment]]:
    """Return each table with its columns, but for logs of events beside other tables."""
    assignments = [assign(table, stated) for table in tables]
    has_power = any("p_mw" in assignment.values for assignment in assignments)
    has_values = any(assignment.values for assignment in assignments)
    assigned = []
    for table, assignment in zip(tables, assignments, strict=True):
        log_columns.require_beside_power(table, assignment)
        if has_values and not assignment.values and companions.lists_events(table):
            notes.append(f"{table.name}: skipped, as it lists events and holds no measurements")
        elif has_power and table.preamble.modelled:
            assigned.append((table, assign(table, stated, beside_power=True)))
        else:
            assigned.append((table, assignment))
    return assigned


def _headers_at(table: SourceTable, positions: list[int]) -> list[str]:
    return [table.headers[position] for position in positions if table.headers[position]]


def _spell_alike(frames: list[pd.DataFrame], layouts: list[pd.DataFrame], notes: list[str]) -> dict[str, str]:
    """Give each turbine one name in all frames, and return the changes: a spreadsheet saves turbine 01 as 1."""
    respelt = spellings([*(list(x["turbine"].cat.categories) for x in frames), *(list(x.index) for x in layouts)])
    if respelt:
        pairs = ", ".join(f"{name} is {usual}" for name, usual in list(respelt.items())[:3])
        notes.append(f"Turbine names that differ only in case or leading zeros are one turbine: {pairs}")
        for frame in frames:
            frame["turbine"] = frame["turbine"].cat.rename_categories(respelt)
    return respelt


def _for(table: SourceTable, option: T | Mapping[str, T] | None) -> T | None:
    """Return an option's value for one table. In a mapping, "*" stands for the files not named."""
    if not isinstance(option, Mapping):
        return option
    return next((value for name, value in option.items() if is_named(table, str(name))), option.get("*"))


def _conventions(
    table: SourceTable, assignment: Assignment, options: ReadOptions, turbines: pd.DataFrame | None, among_others: bool
) -> Conventions:
    rated_mw = options.get("rated_mw")
    has_names = assignment.turbine is not None or table.preamble.turbine is not None
    per_turbine = has_names or len(assignment.values.get("p_mw", ())) > 1
    if rated_mw is None and per_turbine and turbines is not None and "rated_mw" in turbines:
        rated_mw = float(np.nan_to_num(turbines["rated_mw"].max())) or None
    zone, unit = _for(table, options.get("timezone")), _for(table, options.get("power_unit"))
    clock = Clock(
        _for(table, options.get("day_first")),
        None if zone is None else str(zone),
        bool(_for(table, options.get("ignore_offsets"))),
        _for(table, options.get("time_format")),
        shared_format=among_others and not _is_for_one(table, options.get("time_format")),
    )
    named = stated_headers(options.get("columns") or {}).get("turbine")
    return Conventions(
        clock,
        None if unit is None else power_unit_named(unit),
        rated_mw,
        _for(table, options.get("decimal")),
        _gaps(options),
        turbines_stated=named is not None and (not named or any(find(table, name) for name in named)),
    )


def _is_for_one(table: SourceTable, option: object) -> bool:
    return isinstance(option, Mapping) and any(is_named(table, str(name)) for name in option)


def _gaps(options: ReadOptions) -> Collection[str | float]:
    gaps = options.get("missing_values")
    if gaps is None:
        return ()
    return [gaps] if isinstance(gaps, str | int | float | np.number) else list(gaps)


def _check(options: ReadOptions) -> None:
    known = ReadOptions.__optional_keys__
    for name in options.keys() - known:
        raise InputError(f"There is no reading option {name!r}.{suggestion(name, known)}")

    def values(name: str) -> list[object]:
        option = options.get(name)
        return [value for value in (option.values() if isinstance(option, Mapping) else [option]) if value is not None]

    if not callable(progress := options.get("progress") or print):
        raise InputError(f"progress must be a function of a task's name and its share done, not {progress!r}")
    for zone in values("timezone"):
        zone_named(str(zone))
    for time_format in values("time_format"):
        check_time_format(time_format)
    for name, allowed in (("decimal", (".", ",")), ("day_first", (True, False)), ("ignore_offsets", (True, False))):
        for value in values(name):
            if value not in allowed:
                raise InputError(f"{name} must be {allowed[0]!r} or {allowed[1]!r}, not {value!r}")
    for rating in values("rated_mw"):
        if not isinstance(rating, int | float | np.number) or not 0 < float(rating) < np.inf:
            raise InputError(f"rated_mw must be positive and finite, not {rating!r}")


def _check_names(tables: list[SourceTable], stated: Mapping[str, list[str]], options: ReadOptions) -> None:
    """Refuse a stated header or file that is not there."""
    headers = list(dict.fromkeys(header for table in tables for header in table.headers))
    for target, names in stated.items():
        for name in names:
            if not any(find(table, name) for table in tables):
                raise InputError(
                    f"No file has the column {name!r}, stated for {target}.{suggestion(name, headers)} "
                    f"The headers are {listed(headers)}"
                )
    for option, value in options.items():
        for file in value if isinstance(value, Mapping) and option not in ("columns", "status_codes") else ():
            if file != "*" and not any(is_named(table, str(file)) for table in tables):
                files = [Path(table.name).name for table in tables]
                raise InputError(f"{option} names the file {file!r}, which is not read.{suggestion(file, files)}")


def _note_ignored(ignored: Mapping[str, list[str]], notes: list[str]) -> None:
    files_by_headers = defaultdict(list)
    for name, headers in ignored.items():
        files_by_headers[tuple(headers)].append(name)
    for shared, (first, *others) in files_by_headers.items():
        if shared:
            files = f"{first} and {len(others)} more" if others else first
            notes.append(f"{files}: ignored the column{'s' * (len(shared) > 1)} {listed(shared)}")
