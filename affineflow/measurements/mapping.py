"""Which of a table's columns becomes which column of the tidy frame."""

import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import PurePath

from affineflow.errors import InputError, suggestion
from affineflow.measurements import vocabulary
from affineflow.measurements.schema import COMPONENTS, READABLE
from affineflow.measurements.table import Table, matches
from affineflow.measurements.units import suits
from affineflow.measurements.vocabulary import Meaning, meaning_of

Statements = Mapping[str, str | Sequence[str] | None]

TARGETS = ("time", "turbine", *READABLE)
# Two booms at one height, or two thermometers, tell the same; two of these need not.
_DECISIVE = ("p_mw", "wind_speed_m_s", "forecast_speed_m_s", "forecast_p_mw")
_CALENDAR = ("year", "month", "day", "hour", "minute")
_AS_FORECAST = {
    "p_mw": "forecast_p_mw",
    "wind_speed_m_s": "forecast_speed_m_s",
    "wind_direction_degree": "forecast_direction_degree",
    "irradiance_w_m2": "forecast_irradiance_w_m2",
    "temperature_c": "forecast_temperature_c",
}
# Public data sets whose headers don't say what they hold, or mislead. Each is known by any of its own headers.
_PUBLISHED_LAYOUTS = {
    # Longyuan Power's forecasting contest
    ("YD15", "PREPOWER", "ROUND(A.WS,1)"): {
        "YD15": "p_mw",
        "PREPOWER": "forecast_p_mw",
        "ROUND(A.WS,1)": "wind_speed_m_s",
        "WINDSPEED": "forecast_speed_m_s",
        "WINDDIRECTION": "forecast_direction_degree",
    },
    # Yu Ding, Data Science for Wind Energy
    ("S_b", "y (% relative to rated power)"): {
        "V": "wind_speed_m_s",
        "D": "wind_direction_degree",
        "I": "turbulence_intensity",
        "S_b": "shear_exponent",
        "y (% relative to rated power)": "p_mw",
    },
}


@dataclass
class Assignment:
    """`values` gives each tidy column's positions by turbine; the turbine is "" unless there is a column for each."""

    time: list[int] = field(default_factory=list)
    turbine: int | None = None
    values: dict[str, dict[str, int]] = field(default_factory=dict)

    def positions(self) -> list[int]:
        labels = self.time if self.turbine is None else [*self.time, self.turbine]
        return labels + [position for by_turbine in self.values.values() for position in by_turbine.values()]

    def headers(self, table: Table) -> dict[str, str | list[str]]:
        """Return the mapping as `columns` would state it."""
        chosen = {"time": self.time, "turbine": [] if self.turbine is None else [self.turbine]}
        chosen |= {target: list(by_turbine.values()) for target, by_turbine in self.values.items()}
        names = {target: [table.headers[at] for at in positions] for target, positions in chosen.items() if positions}
        return {target: headers[0] if len(headers) == 1 else headers for target, headers in names.items()}


def is_named(table: Table, name: str) -> bool:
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


def find(table: Table, stated: str) -> list[int]:
    """Return the positions of a stated header, which may be written `file:header`."""
    file, _, within = stated.rpartition(":")
    name = within if file and is_named(table, file) else stated
    exact = [position for position, header in enumerate(table.headers) if header == name]
    return exact or [position for position, header in enumerate(table.headers) if header and matches(header, name)]


def assign(table: Table, stated: Mapping[str, list[str]]) -> Assignment:
    """Take what the user states, and suggest the rest from the headers."""
    found = {target: [at for name in names for at in find(table, name)] for target, names in stated.items()}
    # A header stated for one file leaves other files' times and turbines, and their own power, to be recognised.
    settled = {target for target in stated if found[target] or not stated[target]}
    taken = {position for positions in found.values() for position in positions}
    suggested: dict[str, dict[int, Meaning]] = defaultdict(dict)
    for position, meaning in _meanings(table, {target for target in found if found[target]}).items():
        if position not in taken and meaning.column not in settled:
            suggested[meaning.column][position] = meaning

    result = Assignment(time=found.get("time", []) if "time" in settled else _time_columns(table, suggested))
    if turbines := found.get("turbine") or list(suggested["turbine"]):
        result.turbine = _single(table, "turbine", turbines)
    for target in READABLE:
        if found.get(target):
            result.values[target] = _by_turbine(table, target, found[target])
        elif suggested[target]:
            result.values[target] = _best(table, target, suggested[target])
    if len(COMPONENTS.keys() & result.values) == 1:
        result.values = {target: at for target, at in result.values.items() if target not in COMPONENTS}
    return result


def _meanings(table: Table, stated: set[str]) -> dict[int, Meaning]:
    """Return the tidy column that each header suggests, given the others and the table's name."""
    meanings = {at: meaning for at, header in enumerate(table.headers) if (meaning := meaning_of(header))}
    meanings |= _turbines_named_only(table, meanings)
    exact = {at: header.lower() for at, header in enumerate(table.headers) if header.lower() in READABLE}
    spelt = {vocabulary.words(header): position for position, header in enumerate(table.headers)}
    for own_headers, layout in _PUBLISHED_LAYOUTS.items():
        if any(vocabulary.words(header) in spelt for header in own_headers):
            exact |= {
                spelt[name]: target for header, target in layout.items() if (name := vocabulary.words(header)) in spelt
            }

    columns = {meaning.column for meaning in meanings.values()} | set(exact.values())
    kind = _kind_of(table, meanings, columns, stated)
    for position, meaning in meanings.items():
        source = meaning.source or kind
        if source == "forecast":
            meanings[position] = meaning._replace(column=_AS_FORECAST.get(meaning.column, meaning.column))
        elif meaning.column == "wind_speed_m_s" and "mast" in (source, kind):
            meanings[position] = meaning._replace(column="mast_speed_m_s")
    meanings = {at: meaning for at, meaning in meanings.items() if meaning.column not in exact.values()}
    meanings |= {position: Meaning(target) for position, target in exact.items()}
    return {
        position: meaning
        for position, meaning in meanings.items()
        if meaning.column not in READABLE or suits(table.units[position], READABLE[meaning.column].kind)
    }


def _kind_of(table: Table, meanings: Mapping[int, Meaning], columns: set[str], stated: set[str]) -> str:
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
    heights = {meaning.height_m for meaning in meanings.values() if meaning.column == "wind_speed_m_s"}
    return "mast" if vocabulary.MAST.search(title) or len(heights) > 1 else ""


def _turbines_named_only(table: Table, meanings: Mapping[int, Meaning]) -> dict[int, Meaning]:
    """Where the headers are just turbines, the sheet's or the file's name tells the quantity."""
    title = meaning_of(_title(table))
    if title is None or title.column not in READABLE or any(known.column in READABLE for known in meanings.values()):
        return {}
    turbines = {at: header for at, header in enumerate(table.headers) if vocabulary.is_turbine_name(header)}
    for position in turbines:
        table.units[position] = table.units[position] or vocabulary.split_unit(_title(table))[1]
    return {at: title._replace(turbine=vocabulary.split_unit(name)[0].strip()) for at, name in turbines.items()}


def _title(table: Table) -> str:
    return vocabulary.plain(PurePath(table.name).name.partition(".")[0])


def _time_columns(table: Table, suggested: Mapping[str, Mapping[int, Meaning]]) -> list[int]:
    times, dates = list(suggested["time"]), list(suggested["date"])
    whole = [at for at in times if re.search("dat|stamp|stempel|日期", table.headers[at], re.IGNORECASE)]
    if len(times) > 1:
        times = [at for at in times if "utc" in table.headers[at].lower()] or whole or times
    if times and dates and not whole:
        return [_single(table, "time", dates), _single(table, "time", times)]
    if times:
        return [_single(table, "time", times)]
    if dates:
        return [_single(table, "time", dates), *list(suggested["hour"])[:1]]
    calendar = [next(iter(suggested[part])) for part in _CALENDAR if suggested[part]]
    return calendar if all(suggested[part] for part in _CALENDAR[:3]) else []


def _single(table: Table, target: str, positions: list[int]) -> int:
    if len(positions) > 1:
        names = [table.headers[position] for position in positions]
        fix = "rename one" if len(set(names)) < len(names) else f"state it in columns (--column '{target}={names[0]}')"
        raise InputError(f"{table.name}: {target} may be any of {', '.join(map(repr, names[:8]))}: {fix}")
    return positions[0]


def _best(table: Table, target: str, meanings: Mapping[int, Meaning]) -> dict[str, int]:
    by_turbine = defaultdict(list)
    for position, meaning in meanings.items():
        by_turbine[meaning.turbine].append(position)
    # Beside a column for each turbine, an unnumbered one is the farm's total. A lone number names no turbine.
    if len(by_turbine.keys() - {""}) > 1:
        return {name: _single(table, target, positions) for name, positions in by_turbine.items() if name}
    candidates = by_turbine.get("") or list(meanings)
    rank = {at: (meanings[at].source != "forecast", meanings[at].height_m) for at in candidates}
    best = [position for position in candidates if rank[position] == max(rank.values())]
    return {"": _single(table, target, best) if target in _DECISIVE else min(best, key=table.headers.__getitem__)}


def _by_turbine(table: Table, target: str, positions: list[int]) -> dict[str, int]:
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
