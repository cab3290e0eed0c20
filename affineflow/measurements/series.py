"""Forecasts and profiles over time, from files as people save them."""

import datetime
import re
from collections.abc import Callable, Collection
from pathlib import Path

import numpy as np
import pandas as pd

from affineflow.arrays import Floats, Mask
from affineflow.errors import InputError
from affineflow.measurements.dates import NO_TIME
from affineflow.measurements.numbers import GAP, fits, read_numbers
from affineflow.measurements.sources import Shelf
from affineflow.measurements.table import SourceTable, TableCells, distinct
from affineflow.measurements.times import Clock, read_times, zone_named
from affineflow.measurements.vocabulary import meaning_of, plain, split_unit

#: From a header without its unit, to the frame's column and the unit that this is in.
Namer = Callable[[str], tuple[object, str]]

_FACTORS = {
    "m/s": {"km/h": 1 / 3.6, "knots": 1852 / 3600, "mph": 0.44704},
    "MW": {"W": 1e-6, "kW": 1e-3, "10MW": 10.0, "GW": 1e3},
    "W/m²": {"kW/m²": 1e3},
    "pu": {"%": 0.01},
}
_KINDS = {"m/s": "speed", "MW": "power", "var": "power", "W/m²": "irradiance"}


def folded(header: str) -> str:
    return plain(header).casefold().replace(" ", "_").replace("-", "_")


def read_series(
    path: Path, clock: Clock, decimal: str | None, expected: Collection[str], namer: Namer, notes: list[str]
) -> pd.DataFrame:
    """Return a file's numbers by time, in order. Its times are in the clock's zone, or at their one offset."""
    tables = Shelf(["time", *expected], notes).tables(path)
    if len(tables) != 1:
        raise InputError(f"{path} holds {len(tables)} tables, and must hold one.")
    return _frame(tables[0], clock, decimal, expected, namer)


def _frame(
    table: SourceTable, clock: Clock, decimal: str | None, expected: Collection[str], namer: Namer
) -> pd.DataFrame:
    if len(table.headers) == 1 and re.search(r"[,; ] ?\"?\d", table.headers[0]):
        raise InputError(f"{table.name}: no header is found. Head the columns with words, such as time and load 0.")
    positions = range(len(table.headers))
    cells, timing = table.cells(positions), _time_columns(table, expected)
    filled = {at: ~_fitting(cells, at, GAP) for at in positions if at not in timing}
    named = _named(cells, [at for at in filled if table.headers[at] or filled[at].any()], namer)
    times, offsets = read_times(cells, timing, clock, None)
    undated = times == NO_TIME
    for at in named:
        if len(rows := np.flatnonzero(undated & filled[at])):
            raise cells.error(at, rows, "has no time.")
    if undated.all():
        raise InputError(f"{table.name} has no row with a time.")
    cells, times, offsets = cells.without(undated, None), times[~undated], offsets[~undated]
    if len(rows := np.flatnonzero(pd.Index(times).duplicated())):
        raise cells.error(timing[0], rows, "comes twice. Keep one row for each time; for summer time, state timezone.")
    written = {at: table.units[at] or _unit_above(table, unit) or unit for at, (_, unit, _) in named.items()}
    large = {at: unit in ("W", "kW", "W/m²") for at, unit in written.items()}
    numbers = read_numbers(cells, large, decimal, table.preamble.gaps)
    index = pd.DatetimeIndex(times.view("datetime64[ns]"), tz="UTC", name="time").tz_convert(_zone(clock, offsets))
    return pd.DataFrame({name: numbers[at] * factor for at, (name, _, factor) in named.items()}, index).sort_index()


def _fitting(cells: TableCells, position: int, pattern: str) -> Mask:
    text, codes = distinct(cells.columns[position])
    return fits(text, pattern)[codes]


def _zone(clock: Clock, offsets_min: Floats) -> datetime.tzinfo:
    if clock.timezone:
        return zone_named(clock.timezone)
    return datetime.timezone(datetime.timedelta(minutes=0 if np.ptp(offsets_min) else offsets_min[0]))


def _time_columns(table: SourceTable, expected: Collection[str]) -> list[int]:
    """Return the column of times, or those of a date and a clock time. Without such a header, it is the first."""
    meanings = [None if header in expected else meaning_of(header) for header in table.headers]
    columns = [meaning and meaning.column for meaning in meanings]
    found = [at for at, column in enumerate(columns) if column in ("time", "date", "clock")]
    if len(found) > 2:
        raise InputError(f"{table.name} has several columns of times, {[table.headers[at] for at in found]}. Keep one.")
    if not found and folded(table.headers[0]) in map(folded, expected):
        raise InputError(f"{table.name} has no column 'time'. Add one, with such as 2025-01-31 13:00.")
    return sorted(found, key=lambda at: columns[at] != "date") or [0]


def _unit_above(table: SourceTable, unit: str) -> str | None:
    """Return what the lines above the header say of a column that is wanted in `unit`."""
    # A line that names no quantity and no known unit is taken to speak of speeds.
    stated = {one.unit for one in table.preamble.units if (one.kind or "speed") == _KINDS.get(unit)}
    if unit == "var":
        stated.discard("MW")  # powers in any other unit leave that of reactive power open
    return " or ".join(sorted(stated)) or None


def _named(cells: TableCells, positions: list[int], namer: Namer) -> dict[int, tuple[object, str, float]]:
    """Return each column's name and unit, and the factor that brings it there. All wrong headers make one error."""
    named: dict[int, tuple[object, str, float]] = {}
    table, problems = cells.table, []
    for at in positions:
        header, written = table.headers[at], table.units[at]
        try:
            try:
                name, unit = namer(header)
                written = None if written == split_unit(header)[1] else written
            except InputError:
                name, unit = namer(split_unit(header)[0].strip())
            if table.units[at] is None:
                written = _unit_above(table, unit)
            factors: dict[str | None, float] = {None: 1.0, unit: 1.0}
            factors.update(_FACTORS.get(unit, {}).items())
            # The reader of units does not tell kvar from Mvar.
            if written == "var" == unit and "mvar" not in header.casefold():
                raise InputError("It must be in Mvar.")
            if written not in factors:
                raise InputError(f"It is in {written}, and must be in {unit}.")
            if any(name == other for other, _, _ in named.values()):
                raise InputError("Another column gives the same.")
            named[at] = name, unit, factors[written]
        except InputError as error:
            if _fitting(cells, at, r"^[-+−]?[\d.,]+").any():
                problems.append(f"column {header or at + 1!r}: {error}")
            else:
                table.notes.append(f"{table.name}: skipped the column {header!r}, which holds no numbers")
    if problems:
        raise InputError(f"{table.name}, {' Also '.join(problems[:5])}")
    return named
