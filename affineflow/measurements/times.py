"""A table's times in UTC."""

import datetime
import re
import zoneinfo
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from affineflow.arrays import Floats, Mask
from affineflow.errors import InputError, suggestion
from affineflow.measurements.dates import NO_TIME, Refuse, Stamps, parse_formatted, parse_stamps
from affineflow.measurements.numbers import GAP, fits
from affineflow.measurements.schema import NS_PER_HOUR, NS_PER_MINUTE, Integers
from affineflow.measurements.stamp_labels import first_in_date, zone_of_header
from affineflow.measurements.table import ANOTHER_TABLE, SourceTable, TableCells, distinct
from affineflow.measurements.vocabulary import meaning_of
from affineflow.measurements.zones import Zone, fixed_zone, zone_in

_FIXED_ZONE = r"(?:UTC|GMT)? ?([-+])(\d\d?):?(\d\d)?"
_OVERRULE = "ignore_offsets (--ignore-offsets)"


class Clock(NamedTuple):
    """What the user says about times. A `shared_format` is stated for several files, and spares those in ISO 8601."""

    day_first: bool | None
    timezone: str | None
    ignore_offsets: bool
    time_format: str | None = None
    shared_format: bool = False


def zone_named(name: str) -> datetime.tzinfo:
    """Return the zone of an IANA name, or of a fixed offset such as "+08:00"."""
    if (fixed := re.fullmatch(_FIXED_ZONE, name, re.IGNORECASE)) and int(fixed[2]) <= 14:
        offset = datetime.timedelta(hours=int(fixed[2]), minutes=int(fixed[3] or 0))
        return datetime.timezone(-offset if fixed[1] == "-" else offset)
    try:
        return datetime.UTC if name.upper() == "UTC" else zoneinfo.ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        hint = suggestion(name, zoneinfo.available_timezones()) or " Give a name like 'Europe/Berlin', or '+08:00'."
        raise InputError(f"There is no time zone {name!r}.{hint}") from None


def read_times(
    cells: TableCells, positions: list[int], clock: Clock, turbines: Integers | None, zone_at: int | None = None
) -> tuple[Integers, Floats]:
    """Return each row's time in UTC (ns; NO_TIME if it has none), and the offset that was taken off (min).

    `zone_at` is the position of a column that gives each row's zone.
    """
    table, first = cells.table, positions[0]
    row_zones = None if zone_at is None else distinct(cells.columns[zone_at])
    if len(positions) > 1:
        cells = TableCells(table, {first: _joined(cells, positions, clock)}, cells.lines)
    text, codes = distinct(cells.columns[first])

    def refuse_rows(flagged: Mask, problem: str) -> None:
        if flagged.any():
            raise cells.error(first, np.flatnonzero(flagged), problem)

    def refuse(flagged: Mask, problem: str) -> None:
        if flagged.any():
            refuse_rows(flagged[codes], problem)

    labels = [label for at in positions for label in (table.headers[at], table.units[at]) if label]
    stamps, problem = _parsed(text, labels, table, clock, refuse)
    if stamps.remark:
        table.notes.append(f"{table.name}: {stamps.remark}")
    wall, offset = stamps.wall_ns, stamps.offset_min
    dated = wall != NO_TIME
    if (unread := ~dated & ~fits(text, GAP)).any():
        # Words after the last time are a footer.
        end = np.flatnonzero(dated[codes])[-1] if dated.any() else len(codes)
        footer = (np.arange(len(codes)) > end) & ~fits(text, r"^\d+[-/.:]|^\d{6}")[codes]
        if (wrong := unread[codes] & ~footer).any():
            refuse_rows(wrong, _cause(text[int(codes[wrong][0])].as_py()) or problem)

    written = [zone_of_header(table.headers[at]) or zone_in(table.units[at] or "") for at in positions]
    zones = [zone for zone in written if zone] + table.preamble.zones
    if stamps.unknown_zone:
        zones.insert(0, Zone(stamps.unknown_zone))
    if clock.ignore_offsets:
        offset[:] = np.nan
    elif row_zones is not None and not (zones and zones[0].name):
        # From here on, a distinct time is a pair of a text and a zone.
        names, zone_codes = row_zones
        pairs, codes = np.unique(codes.astype(np.int64) * len(names) + zone_codes, return_inverse=True)
        of_text, of_zone = np.divmod(pairs, len(names))
        row_offsets, others = _zones_in_column(names.to_pylist())
        wall, dated, zones = wall[of_text], dated[of_text], others + zones
        offset = np.where(np.isnan(offset[of_text]), row_offsets[of_zone], offset[of_text])

    naive = dated & np.isnan(offset)
    zone_name = _zone_name(table, zones, clock) if naive.any() else "UTC"
    if zone_name is None:
        if (dated & ~naive).any():
            refuse(naive, "has no UTC offset, though other times have one: state timezone (--timezone).")
        table.notes.append(f"{table.name}: times are taken as UTC" + " as written" * clock.ignore_offsets)
    later_offset = offset.copy()
    tzinfo = zone_named(zone_name or "UTC")
    offset[naive], later_offset[naive] = (_offsets(wall[naive], tzinfo, summer) for summer in (True, False))
    skipped = f"does not exist in {zone_name}. For a clock without summer time, give an offset as timezone (--timezone)"
    refuse(dated & np.isnan(offset), skipped + (f", with {_OVERRULE}." if any(zone.name for zone in zones) else "."))

    wall, offsets = wall[codes], np.nan_to_num(offset)[codes]
    if (repeated := dated & (offset != later_offset)).any():
        rows = np.flatnonzero(repeated[codes])
        descending = wall[wall != NO_TIME][0] > wall[wall != NO_TIME][-1]
        rows = rows[::-1] if descending else rows
        later = rows[_second_pass(wall[rows], None if turbines is None else turbines[rows])]
        offsets[later] = later_offset[codes[later]]
    return wall - (offsets * NS_PER_MINUTE).astype(np.int64), offsets


def _joined(cells: TableCells, positions: list[int], clock: Clock) -> pa.ChunkedArray:
    """Join a date, or a year, month and day, with a time, or an hour, minute and second, into one text."""
    parts = [pc.utf8_trim_whitespace(cells.columns[position].cast(pa.string())) for position in positions]
    if len(parts) == 2 or clock.time_format:
        return pc.binary_join_element_wise(*parts, " ")
    of_date = 1 if fits(parts[0][:1000], r"\d\D+\d+\D+\d|^\d{8}$").any() else 3
    date = pc.binary_join_element_wise(*parts[:of_date], "-")
    if not parts[of_date:]:
        return date
    return pc.binary_join_element_wise(date, pc.binary_join_element_wise(*parts[of_date:], ":"), " ")


def _parsed(text: Any, labels: list[str], table: SourceTable, clock: Clock, refuse: Refuse) -> tuple[Stamps, str]:
    """Return the stamps, and what to say of a cell that is none."""
    if clock.time_format:
        stamps = parse_formatted(text, clock.time_format)
        is_iso = (stamps.wall_ns == NO_TIME).all() and fits(text, r"^\d{4}-\d\d-\d\d").any()
        if not (clock.shared_format and is_iso):
            for_one = " To state it for one file, give {FILE: FORMAT} (FILE=FORMAT)." * clock.shared_format
            return stamps, f"does not fit time_format (--time-format) {clock.time_format!r}.{for_one}"
    leading = next(filter(None, map(first_in_date, labels)), table.preamble.first_in_date)
    day_first = leading == "day" if leading in ("day", "month") else clock.day_first
    if leading == "year":
        text = pc.replace_substring_regex(text, r"^(\d\d[-/.]\d\d[-/.]\d\d)\b", r"20\1")
    elif leading and clock.day_first not in (None, day_first):
        table.notes.append(f"{table.name}: the {leading} comes first, as the file says, and day_first is not applied")
    problem = "is not a date and time, such as 2024-01-31 13:50. If it is one, state time_format (--time-format)."
    return parse_stamps(text, day_first, refuse), problem


def _cause(cell: str) -> str | None:
    """Return why a cell is no time, where a format would not help."""
    if re.fullmatch(r"\d\d?:\d\d(:\d\d)?( ?[-–] ?[\d:]+)?", cell):
        return (
            "is not a date, only a time of day. State the date's columns before it: "
            "columns={'time': [DATE, TIME]} (--column time=DATE --column time=TIME)."
        )
    meaning = meaning_of(cell)
    return ANOTHER_TABLE if meaning and meaning.column in ("time", "date") else None


def _zones_in_column(names: list[str]) -> tuple[Floats, list[Zone]]:
    """Return the offset of each name in a column of zones (or NaN), and the one zone of the rows without."""
    zones = {name: _zone_in_cell(name) for name in names if name}
    # Beside CEST, CET is one offset. Alone, it may stand for both.
    if len(zones) > 1 and all(zone.offset_min is not None for zone in zones.values()):
        return np.array([zones[name].offset_min if name else None for name in names], dtype=float), []
    one = [Zone(" and ".join(list(zones)[:3]))] if len(zones) > 1 else list(zones.values())
    return np.full(len(names), np.nan), one


def _zone_in_cell(cell: str) -> Zone:
    if re.fullmatch(r"[-+]?\d\d?(\.\d+)?", cell):
        return fixed_zone(cell, 60 * float(cell))
    return zone_in(cell) or Zone(cell)


def _zone_name(table: SourceTable, zones: list[Zone], clock: Clock) -> str | None:
    """Return the zone of times without an offset: the file's own, or else the stated one."""
    if not zones:
        return clock.timezone
    foremost = zones[0]
    # What else the file says may settle "local time", but a mention of UTC does not.
    own = foremost if foremost.name else next((zone for zone in zones if zone.name not in (None, "UTC")), None)
    if clock.ignore_offsets and (clock.timezone or own is None):
        return clock.timezone
    name = own.name if own else clock.timezone
    if name is None:
        if foremost.offset_min is None:
            doubt, examples = (
                "names no one time zone that is known",
                "a name like Europe/Berlin or an offset like +01:00",
            )
        else:
            offset = fixed_zone("", foremost.offset_min).name
            doubt, examples = "may or may not follow summer time", f"a name like Europe/Berlin if it does, or {offset}"
        raise InputError(f"{table.name}: {foremost.text!r} {doubt}: state timezone (--timezone) as {examples}.")
    if foremost.offset_min is not None and foremost.offset_min not in _offsets_in_a_year(name):
        raise InputError(
            f"{table.name} says {foremost.text!r}, which is not {name}. State this file's own timezone "
            f"(--timezone FILE=ZONE), or overrule the file with timezone and {_OVERRULE}."
        )
    if own:
        unused = f", and timezone is not applied without {_OVERRULE}" if clock.timezone not in (None, name) else ""
        table.notes.append(f"{table.name}: times are in {name}, as {own.text!r} says{unused}")
    return name


def _offsets_in_a_year(zone_name: str) -> list[float]:
    winter_and_summer = np.array(["2024-01-15", "2024-07-15"], dtype="datetime64[ns]").view(np.int64)
    return list(_offsets(winter_and_summer, zone_named(zone_name), True))


def _offsets(wall_ns: Integers, zone: datetime.tzinfo, summer: bool) -> Floats:
    wall = pd.DatetimeIndex(wall_ns.view("datetime64[ns]"))
    utc = wall.tz_localize(zone, ambiguous=np.full(len(wall), summer), nonexistent="NaT").tz_convert(None)
    return np.asarray((wall - utc) / pd.Timedelta(minutes=1))


def _second_pass(wall_ns: Integers, turbines: Integers | None) -> Mask:
    """Of rows in the hour that autumn repeats, flag those after the clock went back."""
    rows = pd.DataFrame({"wall": wall_ns, "night": (wall_ns + 12 * NS_PER_HOUR) // (24 * NS_PER_HOUR)})
    rows["turbine"] = 0 if turbines is None else turbines
    later = np.zeros(len(rows), dtype=bool)
    for _, night in rows.groupby(["night", "turbine"]):
        went_back = (night["wall"].diff() < 0).cummax()
        # In an hourly or a sorted file the clock only stands still.
        same = night.groupby("wall")["wall"]
        later[night.index] = went_back if went_back.any() else same.cumcount() >= same.transform("size") / 2
    return later
