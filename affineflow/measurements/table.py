"""A table as a file holds it, and the search for its header."""

import re
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from affineflow.errors import InputError
from affineflow.measurements.schema import Flags, Integers
from affineflow.measurements.units import known_unit
from affineflow.measurements.vocabulary import legend_units_at, meaning_of, plain, split_unit

HEAD_ROWS = 200
MAX_COLUMNS = 20_000

Column = Any  # a pyarrow ChunkedArray
Grid = Sequence[Sequence[str]]
Loader = Callable[[list[int]], tuple[list[Column], Integers]]

_VALUE = re.compile(r"['=\"\s]*[-+−]?[.,]?\d[\d\s.,:/'+TZEe年月日时分-]*\"?")
_REMARK = (
    r"(?i)^\s*(#\s|#$|//|合计|总计|平均"
    r"|(grand |sub)?(totals?|sum|summe|gesamt|average|mean|mittelwert|minimum|maximum)\b)"
)


@dataclass
class Table:
    """`name` is a file, a sheet or a member of an archive. `load` gives columns by position, and each row's line."""

    name: str
    headers: list[str]
    units: list[str | None]
    load: Loader
    notes: list[str]
    comma_separated: bool = False

    def cells(self, positions: Collection[int]) -> "Cells":
        """Load some columns, without totals, remarks and repeats of the header."""
        wanted = sorted({0, *positions})
        columns, lines = self.load(wanted)
        cells = Cells(self, dict(zip(wanted, columns, strict=True)), lines)
        if not pa.types.is_string(columns[0].type):
            return cells
        remark = pc.match_substring_regex(columns[0], _REMARK)
        if self.headers[wanted[-1]] and pa.types.is_string(columns[-1].type):
            remark = pc.or_kleene(remark, pc.equal(columns[-1], self.headers[wanted[-1]]))
        return cells.without(np.asarray(remark.fill_null(False)), "of totals, remarks or repeated headers")


@dataclass
class Cells:
    table: Table
    columns: dict[int, Column]
    lines: Integers

    def without(self, dropped: Flags, why: str | None) -> "Cells":
        if not dropped.any():
            return self
        if why:
            self.table.notes.append(f"{self.table.name}: skipped {rows_at(self.lines[dropped])} {why}")
        kept = pa.array(~dropped)
        return Cells(self.table, {at: cells.filter(kept) for at, cells in self.columns.items()}, self.lines[~dropped])

    def error(self, position: int, rows: Integers, problem: str) -> InputError:
        """Return an error that names the first of these rows, and counts the others."""
        value = str(self.columns[position][int(rows[0])].as_py())[:60]
        others = f" Likewise {rows_at(self.lines[rows[1:]])}." if len(rows) > 1 else ""
        place = f"{self.table.name}, line {self.lines[rows[0]]}, column {self.table.headers[position]!r}"
        return InputError(f"{place}: {value!r} {problem}{others}")


def rows_at(lines: Sequence[int] | Integers) -> str:
    shown = ", ".join(map(str, lines[:3])) + (", …" if len(lines) > 3 else "")
    return f"1 row (line {shown})" if len(lines) == 1 else f"{len(lines):,} rows (lines {shown})"


def distinct(column: Column) -> tuple[Any, Integers]:
    """Return a column's distinct cells as trimmed text, and each row's position among them."""
    if pa.types.is_dictionary(column.type):
        column = column.cast(column.type.value_type)
    encoded = column.dictionary_encode(null_encoding="encode").combine_chunks()
    text = pc.utf8_normalize(encoded.dictionary.cast(pa.string()).fill_null(""), "NFKC")
    # Spreadsheets keep a cell as text by writing '12 or ="12".
    text = pc.replace_substring_regex(pc.utf8_trim_whitespace(text), r"""^'|^=?"|"$|[\x{200b}\x{feff}\x1a]""", "")
    return pc.utf8_trim_whitespace(text), encoded.indices.to_numpy()


def matches(header: str, stated: str) -> bool:
    """Whether a header is the one that the user named, with or without its unit. `*` stands for any text."""
    pattern = plain(stated).casefold().replace("[", "[[]").replace("?", "[?]")
    return any(fnmatchcase(name.strip().casefold(), pattern) for name in (header, split_unit(header)[0]))


def header_row(grid: Grid, stated: Collection[str]) -> tuple[int, tuple[int, int]]:
    """Return the row that is most like a header, and its score: the names known, then the cells filled."""
    scores: list[tuple[int, int]] = []
    value_rows = 0
    for row in grid:
        if not scores and legend_units_at(row):
            return 0, (len(row), len(row))
        cells = [plain(cell) for cell in row[:500] if cell.strip()]
        values = sum(bool(_VALUE.fullmatch(cell)) for cell in cells)
        names = [cell for cell in cells if not _VALUE.fullmatch(cell)]
        known = sum(bool(meaning_of(cell)) or any(matches(cell, name) for name in stated) for cell in names)
        # A lone name, or one beside a value, is a line of a preamble.
        scores.append((known if len(names) > 1 or len(cells) > 2 else 0, len(names) - values))
        value_rows = value_rows + 1 if values >= 2 else 0
        if value_rows >= 5 and max(scores)[0]:
            break
    return (scores.index(max(scores)), max(scores)) if scores else (0, (0, 0))


def layout(name: str, grid: Grid, stated: Collection[str]) -> tuple[list[str], list[str | None], int]:
    """Return the headers, their units, and the number of rows before the data."""
    if not any(cell.strip() for row in grid for cell in row):
        raise InputError(f"{name} is empty")
    at, _ = header_row(grid, stated)
    headers = [plain(cell) for cell in grid[at]]
    if len(headers) > MAX_COLUMNS:
        raise InputError(f"{name} has more than the limit of {MAX_COLUMNS:,} columns")
    if at:
        headers = _under(headers, [plain(cell) for cell in grid[at - 1]])
    units = [split_unit(header)[1] for header in headers]
    start = at + 1
    if legend_units_at(headers):
        return headers, units, start
    for number, row in enumerate(grid[at + 1 : at + 6], at + 2):
        if any(_VALUE.fullmatch(plain(cell)) and plain(cell) != "1/min" for cell in row):
            break
        # TOA5 files follow the units with a row of statistics.
        if any(known_unit(plain(cell)) or cell.strip() in ("Avg", "Smp", "m", "[m]", "(m)") for cell in row):
            start = number
            for position, cell in enumerate(row[: len(units)]):
                units[position] = units[position] or known_unit(plain(cell))
    return headers, units, start


def _under(headers: list[str], above: list[str]) -> list[str]:
    """Complete headers from the row above, where that names groups of columns such as turbines."""
    named = [header for header in headers if meaning_of(header)]
    if len(set(named)) == len(named) or sum(map(bool, above)) < 2:
        return headers
    group, completed = "", []
    for header, title in zip(headers, above + [""] * len(headers), strict=False):
        group = title or group
        completed.append(f"{group} {header}".strip() if headers.count(header) > 1 or not header else header)
    return completed
