"""Text files of separated values, in any common encoding."""

import codecs
import csv
import io
import re
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import AbstractContextManager
from itertools import islice
from typing import IO, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.csv

from affineflow.errors import InputError
from affineflow.measurements.schema import Integers
from affineflow.measurements.table import HEAD_ROWS, Column, Table, header_row, layout, rows_at

Opener = Callable[[], AbstractContextManager[IO[bytes]]]

MAX_LINE_CHARACTERS = 2**20
_BLOCK_BYTES = 2**22
_BATCH_ROWS = 20_000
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


def delimited_table(name: str, opener: Opener, stated: Collection[str], notes: list[str]) -> Table:
    encoding = _encoding(name, opener)
    with opener() as stream:
        head = list(islice(_lines(name, stream, encoding), HEAD_ROWS))
    grids = {separator: _grid(head, separator) for separator in ",;\t|"}
    separator = max(grids, key=lambda separator: header_row(grids[separator][0], stated)[1])
    grid, last_lines = grids[separator]
    headers, units, start = layout(name, grid, stated)
    form = _Format(encoding, separator, len(headers), last_lines[start - 1])

    def load(positions: list[int]) -> tuple[list[Column], Integers]:
        try:
            return _load_regular(opener, form, positions)
        except (pa.ArrowInvalid, UnicodeError):
            return _load_ragged(name, opener, form, positions, notes)

    return Table(name, headers, units, load, notes, comma_separated=separator == ",")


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


def _lines(name: str, stream: IO[bytes], encoding: str) -> Iterator[str]:
    # Bytes that don't decode stay distinct, and can't pass for a number.
    text = io.TextIOWrapper(stream, encoding, errors="backslashreplace", newline=None)
    while line := text.readline(MAX_LINE_CHARACTERS):
        if len(line) == MAX_LINE_CHARACTERS:
            raise InputError(f"{name} has a line longer than the limit of {MAX_LINE_CHARACTERS:,} characters")
        yield line.lstrip("\ufeff").replace("\0", "")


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


def _load_regular(opener: Opener, form: _Format, positions: list[int]) -> tuple[list[Column], Integers]:
    """The fast reader, for files in which each line is a row of the header's width."""
    names = [str(position) for position in range(form.width)]
    types = {names[position]: pa.string() for position in positions}
    options = (
        pyarrow.csv.ReadOptions(column_names=names, block_size=8 * _BLOCK_BYTES, use_threads=False),
        pyarrow.csv.ParseOptions(delimiter=form.separator, ignore_empty_lines=False),
        pyarrow.csv.ConvertOptions(
            include_columns=list(types), column_types=types, null_values=[""], strings_can_be_null=True
        ),
    )
    tables = [pa.schema(types).empty_table()]
    with opener() as stream:
        text = io.TextIOWrapper(stream, form.encoding, newline=None)
        for _ in range(form.lines_before_data):
            text.readline()
        while block := text.read(_BLOCK_BYTES) + text.readline(MAX_LINE_CHARACTERS):
            tables.append(pyarrow.csv.read_csv(pa.BufferReader(block.encode()), *options))
            # A quote that spans lines may have swallowed rows, and loggers pad with NUL after a power cut.
            if len(tables[-1]) != block.count("\n") + (not block.endswith("\n")) or "\0" in block:
                raise pa.ArrowInvalid("Irregular lines")
    table = pa.concat_tables(tables)
    return table.columns, np.arange(len(table), dtype=np.int32) + form.lines_before_data + 1


def _load_ragged(
    name: str, opener: Opener, form: _Format, positions: list[int], notes: list[str]
) -> tuple[list[Column], Integers]:
    """The patient reader, for files with footers, trailing separators or rows cut short."""
    chunks: list[list[Column]] = [[] for _ in positions]
    lines, short = [np.empty(0, dtype=np.int32)], list[int]()
    with opener() as stream:
        rows = _rows(name, islice(_lines(name, stream, form.encoding), form.lines_before_data, None), form, short)
        while batch := [(line, [row[at] or None for at in positions]) for line, row in islice(rows, _BATCH_ROWS)]:
            lines.append(np.array([line for line, _ in batch], dtype=np.int32))
            for chunk, cells in zip(chunks, zip(*(row for _, row in batch), strict=True), strict=True):
                chunk.append(pa.array(cells, pa.string()))
    if short:
        notes.append(f"{name}: {rows_at(short)} with fewer cells than the header; the last ones count as empty")
    return [pa.chunked_array(chunk, pa.string()) for chunk in chunks], np.concatenate(lines)


def _rows(name: str, lines: Iterable[str], form: _Format, short: list[int]) -> Iterator[tuple[int, list[str]]]:
    reader = csv.reader(lines, delimiter=form.separator, skipinitialspace=True, strict=True)
    line = form.lines_before_data + 1
    try:
        for row in reader:
            remark = len(row) > 0 and row[0].startswith("#") and not re.match(r"#(\d|N/A)", row[0])
            if len(row) > form.width and not remark and any(cell.strip() for cell in row[form.width :]):
                raise InputError(
                    f"{name}, line {line}: {len(row)} cells under {form.width} headers. "
                    f"A cell that holds {form.separator!r}, such as a number with a decimal comma, needs quotes."
                )
            if not remark:
                if 1 < len(row) < form.width:
                    short.append(line)
                yield line, row + [""] * (form.width - len(row))
            line = form.lines_before_data + reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{name}, line {line}: a quote is misplaced or not closed ({error})") from error
