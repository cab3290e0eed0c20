"""What the lines above a table's header say about it: its zone, its turbine, its units and its marks for a gap."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from affineflow.measurements.stamp_labels import first_in_date
from affineflow.measurements.stated_units import StatedUnit, units_stated_in
from affineflow.measurements.vocabulary import is_turbine_name, meaning_of, words
from affineflow.measurements.zones import NEGATION, Zone, fixed_zone, zone_in, zone_in_sentence

_NUMBER = re.compile(r"[-+−]?\d+([.,]\d+)?([eE][-+]?\d+)?")
_DATE_OR_CLOCK = re.compile(r"\d{1,4}[-/.]\d\d?[-/.]\d{2,4}|(?<![-+\d])\d\d?:\d\d")
_TIME_WORD = re.compile(r"time|clock|dates?\b|zeit|时间", re.IGNORECASE)
_ON_TIMES = re.compile(r"\b(times|time ?stamps|zeiten|zeitstempel)\b[^,;]*", re.IGNORECASE)
_NOT_GIVEN = re.compile(r"n/?a|none|null|not set", re.IGNORECASE)
_PLAIN_ZONE = re.compile(r"\b(UTC|GMT|CES?T|MES?Z)\b|^Offset\W+\d\d:\d\d$")
_OPEN_ZONES = [
    re.compile(r"(time ?zone|zeitzone)\W+\w|(orts|lokal|winter|normal)zeit|[当本]地时间", re.IGNORECASE),
    re.compile(r"\blocal (\w+ )?time\b(?! \w)|\bin (local|standard|solar) (\w+ )?time", re.IGNORECASE),
    re.compile(r"\b(times?|time ?(stamps?|base|reference)|dates?)\W+(are )?(in )?local\b", re.IGNORECASE),
    re.compile(r"(\bin|[Tt]ime\w*:) ([A-Z]\w+ )+[Tt]ime\b"),  # in German time
    re.compile(r"\b(UTC|GMT)\b|[Tt]ime.*\b([CIBAL]ST|LT)\b"),
]
_EXPORT_WORD = re.compile(r"export|creat|generat|print|download|erstellt|导出", re.IGNORECASE)
_TMY3_REMARK = "a TMY3 file names each hour by its end, and takes each month from another year. Both are kept"
_TURBINE_TITLE = re.compile(r"(wind )?(turbine|wtg|wea|wec|wt)[ _-]?[a-z]{0,3}[ _-]?\d+", re.IGNORECASE)
_STAMPS = re.compile(r"(time ?stamps?|times|zeitstempel)\b(?!.* not )", re.IGNORECASE)
_PLACES_IN_PERIOD = {
    1.0: re.compile(r"\b(end of|ende des|(period|interval|hour)[- ]end(ing)?|intervallende)\b|: end$", re.IGNORECASE),
    0.5: re.compile(r"\b(middle|cent(re|er)|midpoint) of\b|intervallmitte", re.IGNORECASE),
}
_GAP_MARK = re.compile(
    r"(missing|no ?data|invalid|fehlwert|缺测).*?[ :=](?:\"(?P<word>[^\"]+)\"|(?P<number>-\d+(\.\d+)?|(\d)\5{2,}))\.?$",
    re.IGNORECASE,
)
# Keys that give the zone, the most telling first. Open-Meteo writes all times at the one offset in seconds, also
# where the zone that it names changes to summer time. The WIND Toolkit's times need not be in its site's zone.
_ZONE_KEYS = [
    re.compile(r"data time ?zone|utc offset seconds"),
    re.compile(r"(logger )?(time ?zone|tz)( name| id| offset)?( h| hours| hrs)?|zeitzone|时区"),
    re.compile(r"((utc|gmt|time( ?zone)?) offset|offset (from|to) (utc|gmt))( in)?( \w+)?"),
    re.compile(r"(site|local|station|plant) time ?zone"),
]
_SUMMER_TIME_KEY = re.compile(r"dst|daylight savings?( time)?|summer time|sommerzeit")
_MODEL_KEYS = re.compile(r"utc offset seconds|data timezone")


@dataclass(frozen=True)
class Preamble:
    """`zones` has the most telling first. `modelled` marks a weather model's output, and `remarks` what is not used.

    `place_in_period` is 0 if times are the starts of their periods, and 1 if they are the ends.
    """

    zones: list[Zone] = field(default_factory=list)
    first_in_date: str | None = None
    place_in_period: float = 0.0
    turbine: str | None = None
    units: list[StatedUnit] = field(default_factory=list)
    gaps: list[str] = field(default_factory=list)
    modelled: bool = False
    remarks: list[str] = field(default_factory=list)


class _Entry(NamedTuple):
    key: str
    value: str


def read_preamble(rows: list[list[str]]) -> Preamble:
    rows = [_trimmed(row) for row in rows]
    entries, lines = _entries_and_lines(rows)
    zones, remarks = _zones(entries, lines)
    for station in filter(_is_tmy3_station, rows):
        zones, remarks = [_keyed_zone(_Entry("TMY3 time zone", station[3]))], [_TMY3_REMARK]
    if dated := [row[0] for row in rows if len(row) > 1 and _DATE_OR_CLOCK.match(row[0]) and _NUMBER.match(row[1])]:
        remarks.append(f"skipped the rows of values above the header, from {dated[0]!r} on")
    turbines = {entry.value for entry in entries if _names_turbine(entry.key)}
    turbines = turbines or set(filter(_TURBINE_TITLE.fullmatch, lines))
    return Preamble(
        zones=zones,
        first_in_date=next(filter(None, map(first_in_date, lines)), None),
        place_in_period=max(map(_place_in_period, lines), default=0.0),
        turbine=turbines.pop() if len(turbines) == 1 else None,
        units=[unit for line in lines for unit in units_stated_in(line)],
        gaps=[mark["word"] or mark["number"] for line in lines if (mark := _GAP_MARK.search(line))],
        modelled=any(_MODEL_KEYS.fullmatch(words(entry.key)) for entry in entries),
        remarks=remarks,
    )


def _place_in_period(line: str) -> float:
    places = [place for place, pattern in _PLACES_IN_PERIOD.items() if pattern.search(line)]
    return places[0] if places and _STAMPS.search(line) and not re.search("(?i)start|begin", line) else 0.0


def _is_tmy3_station(row: list[str]) -> bool:
    """Such a line has a station's number, name and state, its offset in hours, and its place."""
    return len(row) == 7 and bool(re.fullmatch(r"\d{6} [A-Z]{2}", f"{row[0]} {row[2]}"))


def _trimmed(row: list[str]) -> list[str]:
    cells = [row[0].lstrip("#/*! "), *row[1:]] if row else []
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _entries_and_lines(rows: list[list[str]]) -> tuple[list[_Entry], list[str]]:
    """Return the keys with their values, and each line as text. A row of keys above rows of values is turned over."""
    entries: list[_Entry] = []
    lines: list[str] = []
    keys: list[str] = []
    for row, below in zip(rows, [*rows[1:], []], strict=False):
        if keys and len(row) >= min(len(keys), 3):
            pairs = [_Entry(key, value) for key, value in zip(keys, row, strict=False) if value]
            entries += pairs
            lines += [f"{key}: {value}" for key, value in pairs]
        elif _is_row_of_keys(row, below):
            keys = row
        else:
            keys, cells = [], [cell for cell in row if cell]
            entries += _entries_in(cells)
            lines.append(_as_text(cells))
    return entries, lines


def _as_text(cells: list[str]) -> str:
    """Two cells are a key and its value, unless the first is a statement of its own that a comma has cut off."""
    if len(cells) == 2 and not re.search(r"\bin\b|[=(\[]|:.", cells[0]):
        return f"{cells[0].removesuffix(':')}: {cells[1]}"
    return ", ".join(cells)


def _is_row_of_keys(row: list[str], below: list[str]) -> bool:
    if len(row) == 2 == len(below):
        return _names_turbine(row[1]) or any(key.fullmatch(words(row[1])) for key in _ZONE_KEYS)
    if len(row) < 3 or not 2 < len(below) <= len(row) or not any(map(_NUMBER.fullmatch, below)):
        return False
    return not any(":" in cell or is_turbine_name(cell) or cell.upper() == "UTC" for cell in row)


def _entries_in(cells: list[str]) -> Iterator[_Entry]:
    """Yield `key: value` from within a cell, and each other cell as the key of the next one."""
    for cell, following in zip(cells, [*cells[1:], ""], strict=False):
        for part in re.split(r"[;,|] (?=[^\W\d][^:=;,|]*[:=])", cell):
            key, value = [*re.split(r"(?<!\d):|=", part, maxsplit=1), ""][:2]
            if (value := value.strip() or following).strip("-"):
                yield _Entry(key.strip(), value)


def _names_turbine(key: str) -> bool:
    meaning = meaning_of(key)
    return (meaning is not None and meaning.column == "turbine") or words(key) in ("device", "asset", "asset name")


def _zones(entries: list[_Entry], lines: list[str]) -> tuple[list[Zone], list[str]]:
    """Return the zones in order of their rank, and remarks on those that are mentioned but not taken."""
    entries = [entry for entry in entries if not _NOT_GIVEN.fullmatch(entry.value)]
    of_data, named, offsets, of_site = (
        [_keyed_zone(entry) for entry in entries if key.fullmatch(words(entry.key))] for key in _ZONE_KEYS
    )
    told, remarks = [], []
    free_text = [part for line in lines if not _has_key(line) for part in _apart_from_dates(line)]
    for line in free_text:
        zone = _zone_told_in(line)
        if zone and not _DATE_OR_CLOCK.search(line):
            told.append(zone)
        elif zone and not _EXPORT_WORD.search(line):
            remarks.append(f"the zone in {line!r} is not taken as that of the rows")
    # A site's zone alone does not say that the times are in it.
    if not any("local" in zone.text.lower() for zone in told):
        of_site = [Zone(zone.text) for zone in of_site]
    ranks = [of_data] if of_data else [named + told, offsets, of_site]
    zones = [_agreed(rank) for rank in ranks if rank]
    if any(_follows_summer_time(entry) for entry in entries):
        zones = [
            zone if zone.offset_min is None else Zone(f"{zone.text}, with summer time", None, zone.offset_min)
            for zone in zones
        ]
    return zones, remarks


def _apart_from_dates(line: str) -> list[str]:
    """A zone beside a date may be that date's alone, but not in "Created 2024-08-01; all times in UTC+2"."""
    on_times = _ON_TIMES.search(line)
    if on_times is None or not _DATE_OR_CLOCK.search(line):
        return [line]
    return [line[: on_times.start()] + line[on_times.end() :], on_times[0]]


def _zone_told_in(line: str) -> Zone | None:
    """Return the zone in free text. A word such as WEST or local is one only in a line on times."""
    zone = zone_in_sentence(line)
    is_named = zone is not None and (zone.name is not None or zone.offset_min is not None)
    if zone and is_named and (_TIME_WORD.search(line) or _PLAIN_ZONE.search(line) or zone.name == line):
        return zone
    is_region = zone is not None and "/" in (zone.name or "")
    return Zone(line) if is_region or any(pattern.search(line) for pattern in _OPEN_ZONES) else None


def _has_key(line: str) -> bool:
    """Whether a line is read by its key, or has only a zone's short form beside its name."""
    keys = [words(entry.key) for entry in _entries_in(line.split(", "))]
    return any(key == "timezone abbreviation" or any(known.fullmatch(key) for known in _ZONE_KEYS) for key in keys)


def _keyed_zone(entry: _Entry) -> Zone:
    text = f"{entry.key}: {entry.value}"
    if number := re.fullmatch(rf"(?P<number>{_NUMBER.pattern}) ?(?P<unit>h|hrs?|hours?|min|minutes|s)?", entry.value):
        unit = number["unit"] or words(entry.key).split()[-1]
        minutes = 1 / 60 if unit in ("s", "sec", "seconds") else 1 if unit.startswith("min") else 60
        zone = fixed_zone(text, float(number["number"].replace(",", ".").replace("−", "-")) * minutes)
        if zone.name or not re.fullmatch(r"[-+]\d{4}", entry.value):
            return zone
    return (zone_in(entry.value) or Zone(text))._replace(text=text)


def _agreed(zones: list[Zone]) -> Zone:
    certain = {zone.name: zone for zone in zones if zone.name}
    if len(certain) > 1 or len({zone.offset_min for zone in zones} - {None}) > 1:
        return Zone(" and ".join(dict.fromkeys(zone.text for zone in zones)))
    return next(iter(certain.values()), zones[0])


def _follows_summer_time(entry: _Entry) -> bool:
    return (
        bool(_SUMMER_TIME_KEY.fullmatch(words(entry.key))) and not NEGATION.search(entry.value) and entry.value != "0"
    )
