"""The search for a table's header, and for the rows of units and titles around it."""

import re
from collections.abc import Collection, Sequence
from typing import NamedTuple

from affineflow.errors import InputError
from affineflow.measurements.numbers import GAP
from affineflow.measurements.preamble import Preamble, read_preamble
from affineflow.measurements.schema import READABLE
from affineflow.measurements.table import matches
from affineflow.measurements.units import METRES, is_known, known_unit, looks_like_unit, written_unit
from affineflow.measurements.vocabulary import (
    OTHER_QUANTITY,
    is_qualifier,
    legend_units_at,
    meaning_of,
    names_machine_part,
    plain,
    split_unit,
    words,
)
from affineflow.measurements.zones import zone_in

#: Most headers lie within the first count of lines. A logger that lists its sensors above them needs the second.
HEAD_ROWS = (200, 5000)
MAX_COLUMNS = 20_000

Grid = Sequence[Sequence[str]]

_VALUE = re.compile(r"['=\"\s]*[-+−]?[.,]?\d[\d\s.,:/'+TZEe年月日时分-]*\"?")
_MEAN = re.compile(r"avg|average|mean|mittel(wert)?|smp|sample|wvc|平均值?", re.IGNORECASE)
_OTHER_STATISTIC = re.compile(r"std|stdev|sd|max(imum)?|min(imum)?|tot", re.IGNORECASE)


class Layout(NamedTuple):
    headers: list[str]
    units: list[str | None]
    rows_before_data: int
    preamble: Preamble


def header_row(grid: Grid, stated: Collection[str]) -> tuple[int, tuple[int, int]]:
    """Return the row that is most like a header, and its score: the names known, then the cells filled."""
    scores: list[tuple[int, int]] = []
    value_rows = 0
    for row in grid:
        if not scores and legend_units_at(row):
            return 0, (len(row), len(row))
        cells = [plain(cell) for cell in row[:500] if cell.strip()]
        names = [cell for cell in cells if not _VALUE.fullmatch(cell)]
        values = len(cells) - len(names)
        scores.append((0 if _is_remark(cells, names) else _known_names(cells, names, stated), len(names) - values))
        value_rows = value_rows + 1 if values >= 2 else 0
        if value_rows >= 5 and max(scores)[0]:
            break
    return (scores.index(max(scores)), max(scores)) if scores else (0, (0, 0))


def _is_remark(cells: list[str], names: list[str]) -> bool:
    """A lone name, or one beside its value, is a line of a preamble."""
    if len(cells) != 2:
        return len(cells) < 2
    return len(names) < 2 or (cells[0].endswith(":") and not cells[1].endswith(":"))


def _known_names(cells: list[str], names: list[str], stated: Collection[str]) -> int:
    meanings = [meaning_of(name) for name in names]
    known = [
        meaning or any(matches(name, own) for own in stated) for name, meaning in zip(names, meanings, strict=True)
    ]
    count = sum(map(bool, known))
    # A line such as "Power in kW, speed in m/s" also has known names, but no time beside them.
    times = sum(meaning is not None and meaning.column in ("time", "date") for meaning in meanings)
    return 2 * count if 0 < times < count and len(names) == len(cells) else count


def layout(name: str, grid: Grid, stated: Collection[str]) -> Layout:
    if not any(cell.strip() for row in grid for cell in row):
        raise InputError(f"{name} is empty")
    at, _ = header_row(grid, stated)
    headers = [plain(cell) for cell in grid[at]]
    if len(headers) > MAX_COLUMNS:
        raise InputError(f"{name} has more than the limit of {MAX_COLUMNS:,} columns")
    above = [[plain(cell) for cell in row] for row in grid[:at]]
    labels = [above.pop()] if above and _holds_only_units(above[-1], headers) else []
    if above:
        headers = _under(headers, above[-1])
    start = at + 1
    for number, row in enumerate([] if legend_units_at(headers) else grid[at + 1 : at + 6], at + 2):
        cells = [plain(cell) for cell in row]
        if any(_VALUE.fullmatch(cell) and cell != "1/min" for cell in cells):
            break
        if _labels_columns(cells, headers):
            labels.append(cells)
            start = number
    columns = [[row[position] for row in labels if position < len(row)] for position in range(len(headers))]
    units = [_unit(header, cells) for header, cells in zip(headers, columns, strict=True)]
    headers = [_with_statistic(header, cells) for header, cells in zip(headers, columns, strict=True)]
    return Layout(headers, units, start, read_preamble(above))


def _names_quantity(header: str) -> bool:
    meaning = meaning_of(header)
    return meaning is not None and meaning.column in READABLE


def _holds_only_units(row: list[str], headers: list[str]) -> bool:
    """Whether the row above the header has the columns' units. Its first cell may be their title."""
    cells = [cell for cell in row[1:] if written_unit(cell)]
    titled = len(row) == len(headers) and re.fullmatch(r"(units?|einheit(en)?|单位)?", words(row[0]))
    return bool(titled and cells) and all(known_unit(cell) or looks_like_unit(cell) for cell in cells)


def _labels_columns(row: list[str], headers: list[str]) -> bool:
    """Whether a row without values, below the header, has units or statistics, as those of a TOA5 file do."""
    if any(known_unit(cell) or _MEAN.fullmatch(cell) or cell.strip("()[]") in METRES for cell in row):
        return True
    pairs = zip(row, headers, strict=False)
    labels = [cell for cell, header in pairs if _names_quantity(header) and not re.match(GAP, cell)]
    untimed = not row or (not row[0] and not _names_quantity(headers[0]))
    return any(untimed or looks_like_unit(cell) or cell.startswith(("[", "(")) for cell in labels)


def _unit(header: str, labels: list[str]) -> str | None:
    """Return a column's unit. One that is not known, or two that differ, stay as text, to be refused if it is read."""
    cells = [cell for cell in labels if not _MEAN.fullmatch(cell) and not _OTHER_STATISTIC.fullmatch(cell)]
    written = [unit for unit in (split_unit(header)[1], *map(written_unit, cells)) if unit]
    units = list(dict.fromkeys(unit for unit in written if is_known(unit) or looks_like_unit(unit)))
    if len(units) > 1 and "°" in units:
        units.remove("°")
    others = [unit for unit in written if unit in ("m", "V", "A") or zone_in(unit) or not is_qualifier(unit)]
    return " or ".join(units) or next(iter(others), None)


def _with_statistic(header: str, labels: list[str]) -> str:
    """A speed above the word Max is not the speed."""
    statistic = next(filter(_OTHER_STATISTIC.fullmatch, labels), None)
    return f"{header} {statistic}" if statistic and _names_quantity(header) else header


def _under(headers: list[str], above: list[str]) -> list[str]:
    """Complete headers from the row above, where that names groups of columns: turbines, or parts of one."""
    titles = above + [""] * (len(headers) - len(above))
    named = [header for header in headers if meaning_of(header)]
    if len(set(named)) == len(named) or sum(map(bool, above)) < 2:
        if titles[0]:
            return headers
        pairs = zip(headers, titles, strict=False)
        return [
            f"{title} {header}" if _names_part(title) and _names_quantity(header) else header for header, title in pairs
        ]
    group, completed = "", []
    for header, title in zip(headers, titles, strict=False):
        group = title or group
        completed.append(f"{group} {header}".strip() if headers.count(header) > 1 or not header else header)
    return completed


def _names_part(title: str) -> bool:
    name = words(title)
    return " " not in name and (bool(OTHER_QUANTITY.fullmatch(name)) or names_machine_part(name))
