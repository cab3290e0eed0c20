"""A table's times in UTC."""

import datetime
import re
import zoneinfo
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from affineflow.errors import InputError, suggestion
from affineflow.measurements.dates import NO_TIME, parse_formatted, parse_stamps
from affineflow.measurements.numbers import GAP, fits
from affineflow.measurements.schema import NS_PER_HOUR, NS_PER_MINUTE, Flags, Floats, Integers
from affineflow.measurements.table import Cells, distinct
from affineflow.measurements.vocabulary import CENTRAL_EUROPE

_FIXED_ZONE = r"(?:UTC|GMT)? ?([-+])(\d\d?):?(\d\d)?"


class Clock(NamedTuple):
    day_first: bool | None
    timezone: str | None
    ignore_offsets: bool
    time_format: str | None = None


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


def read_times(cells: Cells, positions: list[int], clock: Clock, turbines: Integers | None) -> tuple[Integers, Floats]:
    """Return each row's time in UTC (ns; NO_TIME if it has none), and the offset that was taken off (min)."""
    table, first = cells.table, positions[0]
    if len(positions) > 1:
        cells = Cells(table, {first: _joined(cells, positions, clock)}, cells.lines)
    text, codes = distinct(cells.columns[first])

    def refuse_rows(flagged: Flags, problem: str) -> None:
        if flagged.any():
            raise cells.error(first, np.flatnonzero(flagged), problem)

    def refuse(flagged: Flags, problem: str) -> None:
        if flagged.any():
            refuse_rows(flagged[codes], problem)

    if clock.time_format:
        wall, offset, remark = parse_formatted(text, clock.time_format)
        problem = f"does not fit time_format (--time-format) {clock.time_format!r}."
    else:
        wall, offset, remark = parse_stamps(text, clock.day_first, refuse)
        problem = "is not a date and time, such as 2024-01-31 13:50. If it is one, state time_format (--time-format)."
    if remark:
        table.notes.append(f"{table.name}: {remark}")
    dated = wall != NO_TIME
    if (unread := ~dated & ~fits(text, GAP)).any():
        # Words after the last time are a footer.
        end = np.flatnonzero(dated[codes])[-1] if dated.any() else len(codes)
        footer = (np.arange(len(codes)) > end) & ~fits(text, r"^\d+[-/.:]")[codes]
        refuse_rows(unread[codes] & ~footer, problem)

    if clock.ignore_offsets:
        offset[:] = np.nan
    zone_name = clock.timezone or _zone_in_header(table.headers[first])
    naive = dated & np.isnan(offset)
    if naive.any() and zone_name is None:
        if (dated & ~naive).any():
            refuse(naive, "has no UTC offset, though other times have one: state timezone (--timezone).")
        if CENTRAL_EUROPE.search(table.headers[first]) and not clock.ignore_offsets:
            refuse(naive, "may or may not follow summer time: state timezone (--timezone) as Europe/Berlin or +01:00.")
        table.notes.append(f"{table.name}: times are taken as UTC" + " as written" * clock.ignore_offsets)
    later_offset = offset.copy()
    zone = zone_named(zone_name or "UTC")
    offset[naive], later_offset[naive] = (_offsets(wall[naive], zone, summer) for summer in (True, False))
    refuse(dated & np.isnan(offset), f"does not exist in {zone_name}. For a clock without summer time, give an offset.")

    wall, offsets = wall[codes], np.nan_to_num(offset)[codes]
    if (repeated := dated & (offset != later_offset)).any():
        rows = np.flatnonzero(repeated[codes])
        descending = wall[wall != NO_TIME][0] > wall[wall != NO_TIME][-1]
        rows = rows[::-1] if descending else rows
        later = rows[_second_pass(wall[rows], None if turbines is None else turbines[rows])]
        offsets[later] = later_offset[codes[later]]
    return wall - (offsets * NS_PER_MINUTE).astype(np.int64), offsets


def _joined(cells: Cells, positions: list[int], clock: Clock) -> pa.ChunkedArray:
    """Join a date and a time, or a year, month, day, hour and minute, into one text."""
    parts = [pc.utf8_trim_whitespace(cells.columns[position].cast(pa.string())) for position in positions]
    if len(parts) == 2 or clock.time_format:
        return pc.binary_join_element_wise(*parts, " ")
    date = pc.binary_join_element_wise(*parts[:3], "-")
    return pc.binary_join_element_wise(date, pc.binary_join_element_wise(*parts[3:], ":"), " ") if parts[3:] else date


def _zone_in_header(header: str) -> str | None:
    if "北京时间" in header:
        return "+08:00"
    found = re.search(r"(?<![a-z])(UTC|GMT)( ?[-+]\d\d?(:\d\d)?)?", header, re.IGNORECASE)
    return found and (found[2] or "UTC").strip()


def _offsets(wall_ns: Integers, zone: datetime.tzinfo, summer: bool) -> Floats:
    wall = pd.DatetimeIndex(wall_ns.view("datetime64[ns]"))
    utc = wall.tz_localize(zone, ambiguous=np.full(len(wall), summer), nonexistent="NaT").tz_convert(None)
    return np.asarray((wall - utc) / pd.Timedelta(minutes=1))


def _second_pass(wall_ns: Integers, turbines: Integers | None) -> Flags:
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
