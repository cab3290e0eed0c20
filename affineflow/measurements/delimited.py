"""Text files of separated values, in any common encoding."""

import codecs
import csv
import io
import re
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import AbstractContextManager
from functools import partial
from itertools import groupby, islice
from typing import IO, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.csv

from affineflow.errors import InputError
from affineflow.measurements.headers import HEAD_ROWS, header_row, layout
from affineflow.measurements.schema import Integers
from affineflow.measurements.table import ANOTHER_TABLE, ArrowColumn, SourceTable, rows_at
from affineflow.measurements.vocabulary import meaning_of

Opener = Callable[[], AbstractContextManager[IO[bytes]]]

MAX_LINE_CHARACTERS = 2**20
_BLOCK_BYTES = 2**22
_MAX_CELL_LINES = 1000
_OPEN_METEO = re.compile(r"(location_id,)?latitude,longitude,elevation,utc_offset_seconds,")
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}


class _Format(NamedTuple):
    encoding: str
    separator: str
    width: int
    lines_before_data: int


def delimited_table(name: str, opener: Opener, stated: Collection[str], notes: list[str]) -> SourceTable:
    encoding = _encoding(name, opener)
    with opener() as stream:
        text = _text(stream, encoding)
        first_line = next(_lines(name, text), "")
        if _OPEN_METEO.match(first_line):
            lines = _with_one_section(name, [first_line, *_lines(name, text)], notes)
            opener, encoding = partial(io.BytesIO, "".join(lines).encode()), "utf-8"
    for count in HEAD_ROWS:
        with opener() as stream:
            head = list(islice(_lines(name, _text(stream, encoding)), count))
        grids = {separator: _grid(head, separator) for separator in ",;\t|"}
        scores = {separator: header_row(grid, stated)[1] for separator, (grid, _) in grids.items()}
        separator = max(scores, key=scores.__getitem__)
        if scores[separator][0] > 1 or len(head) < count or _ends_in_values(grids[separator][0]):
            break
    grid, last_lines = grids[separator]
    headers, units, start, preamble = layout(name, grid, stated)
    form = _Format(encoding, separator, len(headers), last_lines[start - 1])

    def load(positions: list[int]) -> tuple[list[ArrowColumn], Integers]:
        with opener() as stream:
            return _load(name, _text(stream, encoding), form, positions, notes)

    return SourceTable(name, headers, units, load, notes, separator == ",", preamble)


def _ends_in_values(grid: list[list[str]]) -> bool:
    return all(sum(cell[:1].isdigit() for cell in row) > 1 for row in grid[-10:])


def _with_one_section(name: str, lines: list[str], notes: list[str]) -> list[str]:
    """Open-Meteo saves the place, then current, hourly and daily values, apart. Keep the place and the longest."""
    runs = groupby(range(len(lines)), key=lambda at: bool(lines[at].strip(", \n")))
    place, *sections = (list(run) for filled, run in runs if filled)
    headed = [section for section in sections if re.match(r"(location_id,)?\w*time,", lines[section[0]])]
    if len(headed) < 2:
        return lines
    known = [section for section in headed if sum(map(bool, map(meaning_of, lines[section[0]].strip().split(",")))) > 1]
    kept = max(known or headed, key=len)
    skipped = ", ".join(str(section[0] + 1) for section in headed if section is not kept)
    notes.append(f"{name}: read the table at line {kept[0] + 1}, and skipped the others (line {skipped})")
    return [*lines[: place[-1] + 1], *["\n"] * (kept[0] - place[-1] - 1), *lines[kept[0] : kept[-1] + 1]]


def _encoding(name: str, opener: Opener) -> str:
    with opener() as stream:
        block = stream.read(4096)
        if marked := next((encoding for mark, encoding in _MARKS.items() if block.startswith(mark)), None):
            return marked
        odd, even = block[1::2].count(0), block[::2].count(0)
        if max(odd, even) > len(block) / 4 and min(odd, even) < len(block) / 50:
            return "utf-16-le" if odd > even else "utf-16-be"
        if len(re.findall(rb"[\x01-\x08\x0e-\x19]", block)) > len(block) / 100:
            raise InputError(f"{name} is not a table: expected CSV, TSV, Excel (.xlsx), Parquet, gzip or zip")
        block += stream.read(_BLOCK_BYTES)
    if _decodes(block, "utf-8"):
        return "utf-8"
    # Chinese comes in runs of high bytes; an umlaut or a degree sign stands alone.
    runs = [len(run) for run in re.findall(rb"[\x80-\xff]+", block)]
    chinese = sum(length for length in runs if length > 1) > 0.7 * sum(runs)
    if chinese and _decodes(block, "gb18030"):
        return "gb18030"
    return "cp1252" if _decodes(block, "cp1252") else "latin-1"


def _decodes(block: bytes, encoding: str) -> bool:
    try:
        codecs.getincrementaldecoder(encoding)().decode(block)
    except UnicodeError:
        return False
    return True


def _text(stream: IO[bytes], encoding: str) -> IO[str]:
    # Bytes that don't decode stay distinct, and can't pass for a number.
    return io.TextIOWrapper(stream, encoding, errors="backslashreplace", newline=None)


def _lines(name: str, text: IO[str]) -> Iterator[str]:
    while line := text.readline(MAX_LINE_CHARACTERS):
        if len(line) == MAX_LINE_CHARACTERS:
            raise InputError(f"{name} has a line longer than the limit of {MAX_LINE_CHARACTERS:,} characters")
        yield _printable(line)


def _printable(text: str) -> str:
    """Joined files have byte-order marks in the middle, and loggers pad with NUL after a power cut."""
    return text.replace("\ufeff", "").replace("\0", "")


def _grid(lines: Iterable[str], separator: str) -> tuple[list[list[str]], list[int]]:
    """Return the rows, and the line on which each ends."""
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    rows, last_lines = [], []
    try:
        for row in reader:
            rows.append(row)
            last_lines.append(reader.line_num)
    except csv.Error:
        pass  # a wrong separator gives huge cells; with the right one, loading names the line
    return rows, last_lines


def _load(
    name: str, text: IO[str], form: _Format, positions: list[int], notes: list[str]
) -> tuple[list[ArrowColumn], Integers]:
    """Read block by block, so that an odd line slows down only its own block."""
    schema = pa.schema({str(position): pa.string() for position in positions})
    tables, lines, short = [schema.empty_table()], [np.empty(0, dtype=np.int32)], list[int]()
    first_line = 1 + len(list(islice(_lines(name, text), form.lines_before_data)))
    for block in _blocks(name, text):
        count = block.count("\n")
        table = _regular(block, form, schema)
        if table is None:
            table = _regular(block.replace(form.separator + "\n", "\n"), form, schema)
        # A quote that spans lines may have swallowed rows.
        if table is not None and len(table) == count:
            tables.append(table)
            lines.append(np.arange(first_line, first_line + count, dtype=np.int32))
        else:
            rows = list(_rows(name, io.StringIO(block), form, first_line, short))
            tables.append(pa.table([[row[at] or None for _, row in rows] for at in positions], schema=schema))
            lines.append(np.array([line for line, _ in rows], dtype=np.int32))
        first_line += count
    if short:
        notes.append(f"{name}: {rows_at(short)} with fewer cells than the header; the last ones count as empty")
    return pa.concat_tables(tables).columns, np.concatenate(lines)


def _blocks(name: str, text: IO[str]) -> Iterator[str]:
    """Yield whole lines, ending outside quotes."""
    lines = _lines(name, text)
    while block := _printable(text.read(_BLOCK_BYTES)) + next(lines, ""):
        quoted_lines = []
        for line in islice(lines, _MAX_CELL_LINES) if block.count('"') % 2 else ():
            quoted_lines.append(line)
            if line.count('"') % 2:
                break
        yield "".join([block, *quoted_lines]).removesuffix("\n") + "\n"


def _regular(block: str, form: _Format, schema: pa.Schema) -> pa.Table | None:
    """The fast parser, which gives up unless every row has the header's width."""
    encoded, names = block.encode(), [str(position) for position in range(form.width)]
    try:
        return pyarrow.csv.read_csv(
            pa.BufferReader(encoded),
            pyarrow.csv.ReadOptions(column_names=names, block_size=len(encoded) + 1, use_threads=False),
            pyarrow.csv.ParseOptions(delimiter=form.separator, ignore_empty_lines=False),
            pyarrow.csv.ConvertOptions(
                include_columns=schema.names, column_types=schema, null_values=[""], strings_can_be_null=True
            ),
        )
    except pa.ArrowInvalid:
        return None


def _rows(
    name: str, lines: Iterable[str], form: _Format, first_line: int, short: list[int]
) -> Iterator[tuple[int, list[str]]]:
    """The patient parser, for footers, remarks and rows cut short. Yields each row with its line."""
    reader = csv.reader(lines, delimiter=form.separator, skipinitialspace=True, strict=True)
    line = first_line
    try:
        for row in reader:
            remark = len(row) > 0 and row[0].startswith("#") and not re.match(r"#(\d|N/A)", row[0])
            if len(row) > form.width and not remark and any(cell.strip() for cell in row[form.width :]):
                if sum(bool(meaning_of(cell)) for cell in row) > 1:
                    raise InputError(f"{name}, line {line} {ANOTHER_TABLE}")
                raise InputError(
                    f"{name}, line {line}: {len(row)} cells under {form.width} headers. "
                    f"A cell that holds {form.separator!r}, such as a number with a decimal comma, needs quotes."
                )
            if not remark:
                if 1 < len(row) < form.width:
                    short.append(line)
                yield line, row + [""] * (form.width - len(row))
            line = first_line + reader.line_num
    except csv.Error as error:
        raise InputError(f"{name}, line {line}: a quote is misplaced or not closed ({error})") from error
