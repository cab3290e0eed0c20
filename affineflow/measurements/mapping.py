"""Which of a table's columns becomes which column of the tidy frame."""

import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import takewhile
from pathlib import PurePath

from affineflow.errors import InputError, suggestion
from affineflow.measurements import vocabulary
from affineflow.measurements.column_units import holds_units
from affineflow.measurements.published import published_as
from affineflow.measurements.schema import COMPONENTS, READABLE
from affineflow.measurements.stamp_labels import names_period_end
from affineflow.measurements.table import SourceTable, matches, statement
from affineflow.measurements.units import is_known, measures, suits
from affineflow.measurements.vocabulary import Meaning, meaning_of

Statements = Mapping[str, str | Sequence[str] | None]

STATUS = "status"
TARGETS = ("time", "turbine", *READABLE, STATUS)
# Two booms at one height, or two thermometers, tell the same; two of these need not.
_DECISIVE = ("p_mw", "wind_speed_m_s", "forecast_speed_m_s", "forecast_p_mw")
_CALENDAR = ("year", "month", "day", "hour", "minute", "second")
_AS_FORECAST = {
    "p_mw": "forecast_p_mw",
    "wind_speed_m_s": "forecast_speed_m_s",
    "wind_direction_degree": "forecast_direction_degree",
    "irradiance_w_m2": "forecast_irradiance_w_m2",
    "temperature_c": "forecast_temperature_c",
}


@dataclass
class Assignment:
    """`values` gives each tidy column's positions by turbine; the turbine is "" unless there is a column for each.

    `maybe_turbine` holds turbines if it has several names. `zone` and `units` are columns that qualify the others.
    `status` has the columns of status codes, by turbine.
    """

    time: list[int] = field(default_factory=list)
    turbine: int | None = None
    values: dict[str, dict[str, int]] = field(default_factory=dict)
    maybe_turbine: int | None = None
    zone: int | None = None
    units: list[int] = field(default_factory=list)
    place_in_period: float = 0.0
    status: dict[str, int] = field(default_factory=dict)

    def positions(self) -> list[int]:
        labels = [at for at in (self.turbine, self.maybe_turbine, self.zone) if at is not None]
        values = [position for by_turbine in self.values.values() for position in by_turbine.values()]
        return [*self.time, *labels, *self.units, *values, *self.status.values()]

    def ignored(self, table: SourceTable) -> list[int]:
        used = set(self.positions())
        return [position for position in range(len(table.headers)) if position not in used]

    def headers(self, table: SourceTable) -> dict[str, str | list[str]]:
        """Return the mapping as `columns` would state it."""
        chosen = {"time": self.time, "turbine": [] if self.turbine is None else [self.turbine]}
        chosen |= {target: list(by_turbine.values()) for target, by_turbine in self.values.items()}
        chosen[STATUS] = list(self.status.values())
        names = {target: [table.headers[at] for at in positions] for target, positions in chosen.items() if positions}
        return {target: headers[0] if len(headers) == 1 else headers for target, headers in names.items()}


def is_named(table: SourceTable, name: str) -> bool:
    """Whether `name` is the table's file, sheet or archive, with or without suffixes."""
    path = PurePath(table.name)
    parts = [*path.parts[-2:], *(part.partition(".")[0] for part in path.parts[-2:]), path.stem]
    return name in parts or PurePath(name) in (path, path.parent)


def stated_headers(columns: Statements) -> dict[str, list[str]]:
    """Check the user's mapping, and return a list of headers for each tidy column."""
    if not isinstance(columns, Mapping):
        raise InputError("columns must map tidy columns to headers, such as {'p_mw': 'P_avg'}")
    for target, header in columns.items():
        if target not in TARGETS:
            hint = f" Write it as {header}={target}." if header in TARGETS else suggestion(target, TARGETS)
            raise InputError(f"{target!r} is not one of the tidy columns ({', '.join(TARGETS)}).{hint}")
        if header is not None and not isinstance(header, Sequence):
            raise InputError(f"columns must give {target} a header or a list of headers, not {header!r}")
    return {
        target: [] if not header else [header] if isinstance(header, str) else [str(name) for name in header]
        for target, header in columns.items()
    }


def find(table: SourceTable, stated: str) -> list[int]:
    """Return the positions of a stated header, which may be written `file:header`."""
    colons = [at for at, character in enumerate(stated) if character == ":"]
    name = next((stated[at + 1 :] for at in colons if at and is_named(table, stated[:at])), stated)
    exact = [position for position, header in enumerate(table.headers) if header == name]
    return exact or [position for position, header in enumerate(table.headers) if header and matches(header, name)]


def assign(table: SourceTable, stated: Mapping[str, list[str]], beside_power: bool = False) -> Assignment:
    """Take what the user states, and suggest the rest from the headers. Another table may hold the power."""
    found = {target: [at for name in names for at in find(table, name)] for target, names in stated.items()}
    # A header stated for one file leaves other files' times and turbines, and their own power, to be recognised.
    settled = {target for target in stated if found[target] or not stated[target]}
    taken = {position for positions in found.values() for position in positions}
    suggested: dict[str, dict[int, Meaning]] = defaultdict(dict)
    for position, meaning in _meanings(table, {target for target in found if found[target]}, beside_power).items():
        if position not in taken and meaning.column not in settled:
            suggested[meaning.column][position] = meaning

    result = Assignment(time=found.get("time", []) if "time" in settled else _time_columns(table, suggested))
    by_ends = "time" not in settled and any(names_period_end(table.headers[at]) for at in result.time)
    result.place_in_period = 1.0 if by_ends else table.preamble.place_in_period
    if turbines := found.get("turbine") or _usual(suggested["turbine"]) or list(suggested["turbine"])[:1]:
        result.turbine = _single(table, "turbine", turbines)
    for target in READABLE:
        if found.get(target):
            result.values[target] = _by_turbine(table, target, found[target])
        elif suggested[target]:
            one_plant = len(result.values.get("p_mw", ())) == 1
            result.values[target] = _best(table, target, suggested[target], one_plant)
    if found.get(STATUS):
        result.status = _by_turbine(table, STATUS, found[STATUS])
    if len(COMPONENTS.keys() & result.values) == 1:
        result.values = {target: at for target, at in result.values.items() if target not in COMPONENTS}

    unused = {at: vocabulary.words(table.headers[at]) for at in result.ignored(table)}
    if "turbine" not in settled and result.turbine is None and len(result.values.get("p_mw", ())) == 1:
        result.maybe_turbine = next((at for at in unused if vocabulary.UNIT_NAME.fullmatch(unused[at])), None)
    if result.time:
        result.zone = next((at for at in unused if vocabulary.ZONE_NAME.fullmatch(unused[at])), None)
    result.units = [at for at in unused if holds_units(table.headers[at])]
    return result


def _usual(meanings: Mapping[int, Meaning]) -> list[int]:
    return [position for position, meaning in meanings.items() if not meaning.spare]


def _meanings(table: SourceTable, stated: set[str], beside_power: bool) -> dict[int, Meaning]:
    """Return the tidy column that each header suggests, given the others and the table's name."""
    meanings = {at: meaning for at, header in enumerate(table.headers) if (meaning := meaning_of(header))}
    meanings = _with_heights(meanings) | _turbines_named_only(table, meanings)
    exact = {at: header.lower() for at, header in enumerate(table.headers) if header.lower() in READABLE}
    published, _ = published_as(table.headers)
    exact |= {position: target for position, target in published.items() if target}
    meanings = {position: meaning for position, meaning in meanings.items() if position not in published}

    columns = {meaning.column for meaning in meanings.values()} | set(exact.values())
    kind = _kind_of(table, meanings, columns, stated, beside_power)
    for position, meaning in meanings.items():
        source = meaning.source or kind
        if source == "forecast":
            meanings[position] = meaning._replace(column=_AS_FORECAST.get(meaning.column, meaning.column))
        elif meaning.column == "wind_speed_m_s" and "mast" in (source, kind):
            meanings[position] = meaning._replace(column="mast_speed_m_s")
    meanings = {at: meaning for at, meaning in meanings.items() if meaning.column not in exact.values()}
    meanings |= {position: Meaning(target) for position, target in exact.items()}
    return {at: fitting for at, meaning in meanings.items() if (fitting := _given_unit(meaning, table.units[at]))}


def _given_unit(meaning: Meaning, unit: str | None) -> Meaning | None:
    """A speed in rpm is no wind's. One in Beaufort or an unknown unit is, and is refused unless another one serves."""
    if meaning.column not in READABLE or unit is None or suits(unit, kind := READABLE[meaning.column].kind):
        return meaning
    if is_known(unit) and (unit in ("Wh", "J/m²") or not measures(unit, kind)):
        return None
    return meaning._replace(spare=True)


def _with_heights(meanings: dict[int, Meaning]) -> dict[int, Meaning]:
    """In `ws10, ws100`, the numbers are heights. Turbines would have powers, or numbers that are not round."""
    numbered = {at: meaning for at, meaning in meanings.items() if meaning.turbine}
    if not all(re.fullmatch(r"[1-9]\d?0", one.turbine) and one.column != "p_mw" for one in numbered.values()):
        return meanings
    return meanings | {at: one._replace(turbine="", height_m=int(one.turbine)) for at, one in numbered.items()}


def _kind_of(
    table: SourceTable, meanings: Mapping[int, Meaning], columns: set[str], stated: set[str], beside_power: bool
) -> str:
    """Return "forecast" or "mast" if the whole table is one, else ""."""
    title = vocabulary.words(PurePath(table.name).name)
    if "p_mw" in columns | stated:
        # "power-forecast.csv" is a forecast, but not if it also holds a speed or a column marked as the forecast.
        marked = any(meaning.source == "forecast" for meaning in meanings.values())
        alone = not (marked or stated or columns & set(_DECISIVE) - {"p_mw"})
        return "forecast" if alone and vocabulary.FORECAST.search(title) else ""
    if stated & {"wind_speed_m_s", "mast_speed_m_s", "irradiance_w_m2"}:
        return ""
    if vocabulary.FORECAST.search(title) or COMPONENTS.keys() <= columns or any("forecast" in name for name in stated):
        return "forecast"
    if beside_power and table.preamble.modelled:
        return "forecast"
    heights = {meaning.height_m for meaning in meanings.values() if meaning.column == "wind_speed_m_s"}
    return "mast" if vocabulary.MAST.search(title) or len(heights) > 1 else ""


def _turbines_named_only(table: SourceTable, meanings: Mapping[int, Meaning]) -> dict[int, Meaning]:
    """Where the headers are just turbines, the sheet's or the file's name tells the quantity."""
    title = meaning_of(_title(table))
    if title is None or title.column not in READABLE or any(known.column in READABLE for known in meanings.values()):
        return {}
    turbines = {at: header for at, header in enumerate(table.headers) if vocabulary.is_turbine_name(header)}
    for position in turbines:
        table.units[position] = table.units[position] or vocabulary.split_unit(_title(table))[1]
    return {at: title._replace(turbine=vocabulary.split_unit(name)[0].strip()) for at, name in turbines.items()}


def _title(table: SourceTable) -> str:
    return vocabulary.plain(PurePath(table.name).name.partition(".")[0])


def _time_columns(table: SourceTable, suggested: Mapping[str, Mapping[int, Meaning]]) -> list[int]:
    def candidates(part: str) -> list[int]:
        starts = [at for at in suggested[part] if not names_period_end(table.headers[at])]
        return _usual(suggested[part]) or starts or list(suggested[part])

    times, dates = candidates("time"), candidates("date")
    calendar = [at for part in _CALENDAR for at in candidates(part)[:1]]
    has_calendar = all(suggested[part] for part in _CALENDAR[:3])
    if not _usual(suggested["time"]) and not dates and suggested["day"]:
        # Beside a day's number, a doubtful time is the time of day.
        times = [] if suggested["hour"] or not has_calendar else times
    whole = [at for at in times if re.search("dat|stamp|stempel|日期", table.headers[at], re.IGNORECASE)]
    if len(times) > 1:
        times = [at for at in times if "utc" in table.headers[at].lower()] or whole or times
    if times and dates and not whole:
        return [_single(table, "time", dates), _single(table, "time", times)]
    if times:
        return [_single(table, "time", times)]
    clock = [candidates(part)[0] for part in takewhile(suggested.__getitem__, _CALENDAR[3:])]
    if dates:
        return [_single(table, "time", dates), *(clock or candidates("start")[:1])]
    return calendar[:3] + clock if has_calendar else []


def _single(table: SourceTable, target: str, positions: list[int]) -> int:
    if len(positions) > 1:
        names = [table.headers[position] for position in positions]
        fix = "rename one" if len(set(names)) < len(names) else f"state one, as in {statement(target, names[0])}"
        raise InputError(f"{table.name}: {target} may be any of {', '.join(map(repr, names[:8]))}: {fix}")
    return positions[0]


def _best(table: SourceTable, target: str, meanings: Mapping[int, Meaning], one_plant: bool) -> dict[str, int]:
    """With `one_plant`, there is one power, so that numbered columns are sensors."""
    by_turbine = defaultdict(list)
    for position, meaning in meanings.items():
        by_turbine[meaning.turbine].append(position)
    # Beside a column for each turbine, an unnumbered one is the farm's total. A lone number names no turbine.
    are_phases = {name.upper() for name in by_turbine} == {"", "L1", "L2", "L3"}
    if len(by_turbine.keys() - {""}) > 1 and not one_plant and not are_phases:
        return {name: _single(table, target, positions) for name, positions in by_turbine.items() if name}
    candidates = by_turbine.get("") or list(meanings)
    rank = {at: (not meanings[at].spare, meanings[at].source != "forecast", meanings[at].height_m) for at in candidates}
    best = [position for position in candidates if rank[position] == max(rank.values())]
    return {"": _single(table, target, best) if target in _DECISIVE else min(best, key=table.headers.__getitem__)}


def _by_turbine(table: SourceTable, target: str, positions: list[int]) -> dict[str, int]:
    """Name the turbine of each of several stated columns, by what sets its header apart."""
    headers = [table.headers[position] for position in positions]
    if len(set(headers)) < len(headers) or len(headers) == 1:
        return {"": _single(table, target, positions)}
    pieces = [re.split(r"([\W_]+)", vocabulary.split_unit(header)[0].strip()) for header in headers]
    for end in (0, -1):
        while all(len(piece) > 1 and piece[end] == pieces[0][end] for piece in pieces):
            pieces = [piece[1:] if end == 0 else piece[:-1] for piece in pieces]
    meanings = [meaning_of(header) for header in headers]
    names = [
        meaning.turbine if meaning and meaning.turbine else "".join(piece)
        for meaning, piece in zip(meanings, pieces, strict=True)
    ]
    return dict(zip(names if len(set(names)) == len(names) else headers, positions, strict=True))
