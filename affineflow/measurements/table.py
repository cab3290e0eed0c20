"""A table as a file holds it."""

import unicodedata
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from affineflow.arrays import Mask
from affineflow.errors import InputError
from affineflow.measurements.preamble import Preamble
from affineflow.measurements.schema import Integers
from affineflow.measurements.vocabulary import meaning_of, plain, split_unit

ANOTHER_TABLE = "heads another table, with other columns: save each table in a file of its own."

ArrowColumn = Any  # a pyarrow ChunkedArray
Loader = Callable[[list[int]], tuple[list[ArrowColumn], Integers]]

_REMARK = (
    r"(?i)^\s*(#\s|#$|//|合计|总计|平均"
    r"|(grand |sub)?(totals?|sum|summe|gesamt|average|mean|mittelwert|minimum|maximum)\b)"
)


@dataclass
class SourceTable:
    """`name` is a file, a sheet or a member of an archive. `load` gives columns by position, and each row's line.

    `units` are in their usual spelling, or as a row of units has them if they are not known.
    """

    name: str
    headers: list[str]
    units: list[str | None]
    load: Loader
    notes: list[str]
    comma_separated: bool = False
    preamble: Preamble = field(default_factory=Preamble)

    def cells(self, positions: Collection[int]) -> "TableCells":
        """Load some columns, without totals, remarks and repeats of the header."""
        self.notes.extend(f"{self.name}: {remark}" for remark in self.preamble.remarks)
        wanted = sorted({0, *positions})
        columns, lines = self.load(wanted)
        cells = TableCells(self, dict(zip(wanted, columns, strict=True)), lines)
        if not pa.types.is_string(columns[0].type):
            return cells
        remark = pc.match_substring_regex(columns[0], _REMARK)
        if self.headers[wanted[-1]] and pa.types.is_string(columns[-1].type):
            repeated = pc.equal(columns[-1], self.headers[wanted[-1]])
            if pc.any(repeated).as_py():
                cells.check_repeated_headers(np.flatnonzero(np.asarray(repeated.fill_null(False))))
            remark = pc.or_kleene(remark, repeated)
        return cells.without(np.asarray(remark.fill_null(False)), "of totals, remarks or repeated headers")


@dataclass
class TableCells:
    table: SourceTable
    columns: dict[int, ArrowColumn]
    lines: Integers

    def without(self, dropped: Mask, why: str | None) -> "TableCells":
        if not dropped.any():
            return self
        if why:
            self.table.notes.append(f"{self.table.name}: skipped {rows_at(self.lines[dropped])} {why}")
        kept = pa.array(~dropped)
        return TableCells(
            self.table, {at: cells.filter(kept) for at, cells in self.columns.items()}, self.lines[~dropped]
        )

    def check_repeated_headers(self, rows: Integers) -> None:
        """Exports that were pasted together may differ in the order or the units of their columns."""
        for position, column in self.columns.items():
            header = self.table.headers[position]
            names = [plain(name or "") for name in column.take(rows).to_pylist()]
            differing = [bool(meaning_of(name)) and name.lstrip("# ") not in header for name in names]
            if any(differing):
                raise self.error(position, rows[differing], ANOTHER_TABLE)

    def error(self, position: int, rows: Integers, problem: str) -> InputError:
        """Return an error that names the first of these rows, and counts the others."""
        value = str(self.columns[position][int(rows[0])].as_py())[:60]
        others = f" Likewise {rows_at(self.lines[rows[1:]])}." if len(rows) > 1 else ""
        place = f"{self.table.name}, line {self.lines[rows[0]]}, column {self.table.headers[position]!r}"
        return InputError(f"{place}: {value!r} {problem}{others}")


def rows_at(lines: Sequence[int] | Integers) -> str:
    shown = ", ".join(map(str, lines[:3])) + (", …" if len(lines) > 3 else "")
    return f"1 row (line {shown})" if len(lines) == 1 else f"{len(lines):,} rows (lines {shown})"


def listed(headers: Sequence[str]) -> str:
    named = [header for header in headers if header]
    more = f" and {len(named) - 40:,} more" if len(named) > 40 else ""
    return ", ".join(repr(header[:60]) for header in named[:40]) + more


def statement(target: str, header: str | None) -> str:
    """Return how to state a column, or that there is none, in Python and on the command line."""
    return f'columns={{{target!r}: {header!r}}} (--column "{target}={header or ""}")'


def distinct(column: ArrowColumn) -> tuple[Any, Integers]:
    """Return a column's distinct cells as trimmed text, and each row's position among them."""
    if pa.types.is_dictionary(column.type):
        column = column.cast(column.type.value_type)
    encoded = column.dictionary_encode(null_encoding="encode").combine_chunks()
    text = encoded.dictionary.cast(pa.string()).fill_null("")
    if not pc.all(pc.string_is_ascii(text)).as_py():
        # pyarrow's own function, before version 26, leaves "ä" as two characters.
        text = pa.array([unicodedata.normalize("NFKC", cell) for cell in text.to_pylist()], pa.string())
    # Spreadsheets keep a cell as text by writing '12 or ="12".
    text = pc.replace_substring_regex(pc.utf8_trim_whitespace(text), r"""^'|^=?"|"$|[\x{200b}\x{feff}\x1a]""", "")
    return pc.utf8_trim_whitespace(text), encoded.indices.to_numpy()


def matches(header: str, stated: str) -> bool:
    """Whether a header is the one that the user named, with or without its unit. `*` stands for any text."""
    pattern = plain(stated).casefold().replace("[", "[[]").replace("?", "[?]")
    return any(fnmatchcase(name.strip().casefold(), pattern) for name in (header, split_unit(header)[0]))
