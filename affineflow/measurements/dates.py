"""Written dates and times to the wall clock, and the UTC offset where one is written."""

import datetime
import re
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from affineflow.arrays import Floats, Mask
from affineflow.errors import InputError
from affineflow.measurements.numbers import fits
from affineflow.measurements.periods import period_starts
from affineflow.measurements.schema import NS_PER_HOUR, NS_PER_MINUTE, Integers, usual_step_ns
from affineflow.measurements.zones import ABBREVIATIONS

NO_TIME = np.iinfo(np.int64).min
_NS_PER_DAY = 24 * NS_PER_HOUR

_MONTHS = ["jan", "feb", "m(ar|är|rz)", "apr", "ma[yi]", "jun", "jul", "aug", "sep", "o[ck]t", "nov", "de[cz]"]
_ZONE_MINUTES = {"z": 0} | {name.lower(): minutes for name, minutes in ABBREVIATIONS.items()}
_STAMP = (
    r"^(?P<a>\d{1,4})[-/.年] ?(?P<b>\d\d?)[-/.月] ?(?P<c>\d{1,4})[日.]?"
    r"(?:(?:t|,? +|[,_-]| - )?(?P<before>上午|下午)? ?(?P<hour>\d\d?)(?:[:时](?P<minute>\d\d?)分?"
    r"(?::?(?P<second>\d\d?(?:\.\d+)?)秒?)?)? ?(?P<after>am|pm|uhr)?)?"
    r" ?(?P<zone>z|m[es]s?[zk]|utc|[a-z]{2,4}t)?(?:(?P<sign>[-+])(?P<zone_hour>\d\d?):?(?P<zone_minute>\d\d)?)?$"
)
_DATE = r"\d{1,4}[-/.]\d\d?[-/.]\d{1,4}"
_REWRITES = [
    (r"^(mon|tue|wed|thu|fri|sat|sun|[a-z]+tag|mittwoch)[a-z]*,? ", ""),
    (r" \(([a-z]{3,4})\)$", r" \1"),
    (r"^(\S+ [\d:]+) [-–] \S+ \d\d?:[\d:]+$", r"\1"),  # a period counts from its start
    (r"^(\d{1,4}) (\d\d?) (\d{2,4}) (\d\d?) (\d\d)$", r"\1-\2-\3 \4:\5"),
    (r"^(\d{1,4}) (\d\d?) (\d{1,4})( |$)", r"\1-\2-\3\4"),
    (r"^((?:19|20)\d\d(?:0[1-9]|1[0-2])[0-3]\d(?:\d\d){0,3})\.0$", r"\1"),  # saved as a float
    (r"^(\d{4})_(\d\d)_(\d\d)", r"\1-\2-\3"),
    (r"^(\d{8})[-:](\d{4}|\d{6})$", r"\1 \2"),
    (rf"^({_DATE}[t _])(\d\d)(\d\d)-(\d\d)(\d\d)$", r"\1\2:\3-\4:\5"),
    (rf"^({_DATE}[t _])(\d\d)h?(\d\d)(z?)$", r"\1\2:\3\4"),
    (rf"^({_DATE}[t _])(\d\d)(\d\d)(\d\d)(z?)$", r"\1\2:\3:\4\5"),
    (rf"^({_DATE})[t _-](\d\d)[-.](\d\d)[-.](\d\d)$", r"\1 \2:\3:\4"),
    (r"^(\d\d[a-z]{3}\d{4}):", r"\1 "),
    (r"([-+]\d{4}) [a-z]{3,4}$", r"\1"),  # the offset says all that its name does
    (r"^(\d{4})(\d\d)(\d\d)[t _]?(\d\d):?(\d\d):?(\d\d)", r"\1-\2-\3 \4:\5:\6"),
    (r"^(\d{4})(\d\d)(\d\d)[t _]?(\d\d):?(\d\d)(\b|z)", r"\1-\2-\3 \4:\5\6"),
    (r"^(\d{4})(\d\d)(\d\d)($|[t _]\d\d?(?:[:-]|$))", r"\1-\2-\3\4"),
    (r"^((?:19|20)\d\d)(\d\d)(\d\d)(\d\d)$", r"\1-\2-\3 \4:00"),
    (r"t00:00:00 (\d)", r" \1"),  # a spreadsheet's date cell, followed by its time cell
    (r"(:\d\d),(\d)", r"\1.\2"),
]
for _month, _name in enumerate(_MONTHS, 1):
    _named = f"(?:{_name.replace('(', '(?:')})[a-zä]*\\.?"
    for _year, _century in ((r"(\d{4})\b", ""), (r"(\d\d)\b", "20")):
        _REWRITES += [
            (rf"^(\d\d?)(?:st|nd|rd|th)?[-./ ]*{_named}[-/, ]*{_year}", rf"{_century}\2-{_month}-\1"),
            (rf"^{_named} (\d\d?)(?:st|nd|rd|th)?,? {_year}", rf"{_century}\2-{_month}-\1"),
        ]

_MM, _DD, _HH = r"(0[1-9]|1[0-2])", r"(0[1-9]|[12]\d|3[01])", r"([01]\d|2[0-4])"
_LIKE_UNIX_TIME = {
    "%y%m%d%H%M": rf"^\d\d{_MM}{_DD}{_HH}[0-5][05]$",
    "%d%m%Y%H": rf"^{_DD}{_MM}20\d\d{_HH}$",
    "%m%d%Y%H": rf"^{_MM}{_DD}20\d\d{_HH}$",
    "%d%m%y%H%M": rf"^{_DD}{_MM}\d\d{_HH}[0-5][05]$",
    "%d%m%Y%H%M": rf"^{_DD}{_MM}20\d\d{_HH}[0-5][05]$",
}

Refuse = Callable[[Mask, str], None]


class Stamps(NamedTuple):
    """`wall_ns` is NO_TIME where a cell is no date, and `offset_min` is NaN where none is written.

    `unknown_zone` is a zone that is written but has no one offset, such as CST.
    """

    wall_ns: Integers
    offset_min: Floats
    remark: str | None = None
    unknown_zone: str | None = None


def parse_stamps(text: Any, day_first: bool | None, refuse: Refuse) -> Stamps:
    """Parse distinct cells. `refuse` raises an error about the flagged ones, if there are any."""
    text = pc.utf8_lower(text)
    text, parts = _parts(text, refuse)

    def number(name: str) -> Floats:
        digits = pc.struct_field(parts, name).fill_null("")
        return np.asarray(pc.if_else(pc.equal(digits, ""), "0", digits).cast("float64"))

    def says(name: str, pattern: str) -> Mask:
        return fits(pc.struct_field(parts, name), pattern)

    hour, minute, second = number("hour"), number("minute"), number("second")
    afternoon = says("after", "pm") | says("before", "下午")
    hour = np.where(afternoon | says("after", "am") | says("before", "上午"), hour % 12 + 12 * afternoon, hour)
    clock_ns = np.round(((hour * 60 + minute) * 60 + second) * 1e9).astype(np.int64)
    timely = np.asarray(parts.is_valid()) & (minute < 60) & (second < 61) & (clock_ns <= _NS_PER_DAY)

    a, b, c = number("a"), number("b"), number("c")
    year_first = a > 31
    short_year = timely & ~year_first & (c < 100)
    if day_first is None:
        refuse(
            short_year,
            "has no four-digit year. If the year is last, state day_first (--day-first or --month-first); "
            "if it is first, time_format (--time-format).",
        )
    year = np.where(year_first, a, np.where(short_year, c + np.where(c < 70, 2000, 1900), c))
    readings = {
        first: _wall(
            year, np.where(year_first | first, b, a), np.where(year_first, c, a if first else b), clock_ns, timely
        )
        for first in (True, False)
    }
    remark = None
    if day_first is None:
        day_first, remark = _order(readings, refuse)
    wall = readings[day_first]
    order = "day" if day_first else "month"
    refuse((wall == NO_TIME) & (readings[not day_first] != NO_TIME), f"is no date with the {order} first.")

    offset = np.full(len(wall), np.nan)
    zones = set(pc.struct_field(parts, "zone").unique().to_pylist()) - {None, ""}
    for zone in zones & _ZONE_MINUTES.keys():
        offset[says("zone", f"^{zone}$")] = _ZONE_MINUTES[zone]
    written = (number("zone_hour") * 60 + number("zone_minute")) * np.where(says("sign", "-"), -1, 1)
    offset = np.where(says("sign", "."), written, offset)
    refuse(np.abs(offset) > 14 * 60, "has a UTC offset that does not exist.")
    _add_counted(text, wall, offset, refuse)
    return Stamps(wall, offset, remark, min(zones - _ZONE_MINUTES.keys(), default="").upper() or None)


def _parts(text: Any, refuse: Refuse) -> tuple[Any, Any]:
    """Return the cells in the spelling of _STAMP, and their parts. Most files need no rewriting."""
    parts = pc.extract_regex(text, _STAMP)
    unfit = _unfit(text, parts)
    if len(unfit):
        for pattern, replacement in _REWRITES:
            text = pc.replace_substring_regex(text, pattern, replacement)
        parts = pc.extract_regex(text, _STAMP)
        unfit = _unfit(text, parts)
    has_minus = pc.equal(pc.struct_field(parts, "sign"), "-")
    lacks_seconds = pc.equal(pc.struct_field(parts, "second"), "")
    if pc.any(pc.and_(has_minus, lacks_seconds)).as_py() or fits(unfit, r"\d[-/.]\d+[-/.]\d|年").any():
        text = period_starts(text, refuse)
        parts = pc.extract_regex(text, _STAMP)
    return text, parts


def _unfit(text: Any, parts: Any) -> Any:
    return text.filter(pc.and_(parts.is_null(), pc.not_equal(text, "")))


def check_time_format(time_format: object) -> None:
    """Refuse a format that loses a part of the date, which `strptime` would fill in with 1 January 1900."""
    sample = datetime.datetime(2024, 11, 28, 23, tzinfo=datetime.UTC)
    try:
        read = datetime.datetime.strptime(sample.strftime(str(time_format)), str(time_format))
    except (ValueError, re.error):
        read = datetime.datetime.min
    if read.date() != sample.date() or read.hour not in (0, sample.hour) or "%Z" in str(time_format):
        raise InputError(
            f"time_format (--time-format) must give the whole date in the codes %Y or %y, %m or %b, and %d (or %j), "
            f"and any time in %H (or %I with %p), %M, %S and %z, such as '%d%m%Y %H%M', not {time_format!r}"
        )


def parse_formatted(text: Any, time_format: str) -> Stamps:
    """Parse distinct cells by a format of `strptime`."""
    stamps = [_formatted(cell, time_format) for cell in text.to_pylist()]
    wall = np.array([stamp and stamp.replace(tzinfo=None) for stamp in stamps], dtype="datetime64[ns]")
    offsets = np.array([stamp and stamp.utcoffset() for stamp in stamps], dtype="timedelta64[s]")
    return Stamps(wall.view(np.int64), offsets / np.timedelta64(1, "m"))


def _formatted(cell: str, time_format: str) -> datetime.datetime | None:
    # Loggers write the end of a day as hour 24, which `strptime` does not know.
    for pattern, days in ((time_format, 0), (time_format.replace("%H", "24"), 1)):
        try:
            stamp = datetime.datetime.strptime(cell, pattern)
        except ValueError:
            continue
        if 1900 <= stamp.year <= 2200:
            return stamp + datetime.timedelta(days=days)
    return None


def _wall(year: Floats, month: Floats, day: Floats, clock_ns: Integers, timely: Mask) -> Integers:
    valid = timely & (year >= 1900) & (year <= 2200) & (month >= 1) & (month <= 12) & (day >= 1)
    months = np.where(valid, (year - 1970) * 12 + month - 1, 0).astype(np.int64).view("datetime64[M]")
    days = months.astype("datetime64[D]") + (np.where(valid, day, 1) - 1).astype(np.int64).view("timedelta64[D]")
    valid &= days.astype("datetime64[M]") == months
    return np.where(valid, days.view(np.int64) * _NS_PER_DAY + clock_ns, NO_TIME)


def _order(readings: dict[bool, Integers], refuse: Refuse) -> tuple[bool, str | None]:
    """Tell whether the day comes first: from a day above 12, or else from the clock running on over midnight."""
    dated = {first: wall != NO_TIME for first, wall in readings.items()}
    if (dated[True] != dated[False]).any():
        return bool(dated[True].sum() >= dated[False].sum()), None
    differing = readings[True] != readings[False]
    if not differing.any():
        return True, None
    unbroken = [first for first, wall in readings.items() if _runs_over_midnight(np.unique(wall[dated[first]]))]
    if len(unbroken) != 1:
        refuse(differing, "may have the day or the month first: state day_first (--day-first or --month-first).")
    return unbroken[0], f"the {'day' if unbroken[0] else 'month'} comes first, as only then do the days follow on"


def _runs_over_midnight(times_ns: Integers) -> bool:
    step = usual_step_ns(times_ns)
    day_changes = np.diff(times_ns)[np.diff(times_ns // _NS_PER_DAY) > 0]
    return bool(step <= 6 * NS_PER_HOUR and (day_changes <= step).any() and (day_changes < 20 * _NS_PER_DAY).all())


def _add_counted(text: Any, wall: Integers, offset: Floats, refuse: Refuse) -> None:
    """Fill in times that are counted: Unix seconds or milliseconds, or a spreadsheet's days."""
    counted = np.flatnonzero(fits(text, r"^\d+([.,]\d*)?(e[-+]?\d+)?$"))
    counts = np.asarray(pc.replace_substring(text.take(counted), ",", ".").cast("float64"))
    if len(counts) > 1 and (counts % 60).any():
        for time_format, pattern in _LIKE_UNIX_TIME.items():
            if fits(text.take(counted), pattern).all():
                refuse(
                    np.isin(np.arange(len(wall)), counted),
                    "looks more like a date than Unix time: "
                    f"state time_format (--time-format), such as {time_format!r}.",
                )
    for low, high, seconds in ((3e8, 4e9, 1.0), (3e11, 4e12, 1e-3)):
        unix = (low < counts) & (counts < high)
        wall[counted[unix]] = np.round(counts[unix] * seconds * 1e3).astype(np.int64) * 10**6
        offset[counted[unix]] = 0
    serial = (counts > 29_000) & (counts < 73_000)
    # Six decimals of a day, as spreadsheets write them, are good to a tenth of a second; five, to half a second.
    minutes = counts[serial] * 24 * 60
    minutes = np.where(np.abs(minutes - np.round(minutes)) < 0.01, np.round(minutes), minutes)
    wall[counted[serial]] = (
        np.round(minutes * 60).astype(np.int64) * (NS_PER_MINUTE // 60) + pd.Timestamp("1899-12-30").value
    )
