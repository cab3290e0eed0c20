"""Files, sheets and archives to tables. A file's first bytes tell its kind, not its name."""

import bz2
import datetime
import gzip
import io
import lzma
import warnings
import zipfile
import zlib
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path, PurePosixPath
from typing import IO, Any

import numpy as np
import pyarrow as pa

from affineflow.errors import InputError
from affineflow.measurements.delimited import Opener, delimited_table
from affineflow.measurements.headers import HEAD_ROWS, header_row, layout
from affineflow.measurements.schema import Integers
from affineflow.measurements.table import ArrowColumn, SourceTable
from affineflow.measurements.vocabulary import plain, split_unit

ReadProgress = Callable[[str, float], None]

MAX_UNPACKED_BYTES = 8 * 2**30
MAX_WORKBOOK_BYTES = 2**30
MAX_MEMBERS = 10_000
_MAX_NESTING = 3
_COMPRESSIONS: dict[bytes, Callable[[IO[bytes]], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh9": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
_TABLE_SUFFIXES = {".csv", ".tsv", ".txt", ".dat", ".xlsx", ".xlsm", ".parquet", ".gz", ".bz2", ".xz", ".zip"}
_DAMAGE = (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, NotImplementedError)


@dataclass
class Shelf:
    """Opens files. `stated` are the headers that the user named, which help to find a header row."""

    stated: Collection[str]
    notes: list[str]
    progress: ReadProgress | None = None

    def tables(self, path: Path) -> list[SourceTable]:
        if path.is_dir():
            raise InputError(f"{path} is a folder: name the files in it")
        return self._tables(str(path), partial(self._opened, path), 0)

    @contextmanager
    def _opened(self, path: Path) -> Iterator[IO[bytes]]:
        try:
            with path.open("rb", buffering=0) as file:
                size = max(path.stat().st_size, 1)

                def report(_: int) -> None:
                    if self.progress:
                        self.progress(f"Reading {path.name}", min(file.tell() / size, 1.0))

                yield io.BufferedReader(_Watched(file, report), 2**16)
        except _DAMAGE as error:
            raise InputError(f"Cannot read {path}: {getattr(error, 'strerror', None) or error}") from error

    def _tables(self, name: str, opener: Opener, depth: int) -> list[SourceTable]:
        if depth > _MAX_NESTING:
            raise InputError(f"{name} is packed more than {_MAX_NESTING} times over: unpack it first")
        with opener() as stream:
            magic = stream.read(8)
        for mark, unpack in _COMPRESSIONS.items():
            if magic.startswith(mark):
                return self._tables(name, partial(_unpacked, name, opener, unpack), depth + 1)
        if magic.startswith(b"PK\x03\x04"):
            return self._archive(name, opener, depth)
        if magic.startswith(b"PAR1"):
            return [self._parquet(name, opener)]
        if magic.startswith(b"\xd0\xcf\x11\xe0"):
            raise InputError(f"{name} is an old or encrypted Excel workbook: save it as .xlsx or CSV")
        return [delimited_table(name, opener, self.stated, self.notes)]

    def _archive(self, name: str, opener: Opener, depth: int) -> list[SourceTable]:
        with opener() as stream, zipfile.ZipFile(stream) as archive:
            members = archive.infolist()
        is_workbook = any(member.filename == "xl/workbook.xml" for member in members)
        limit = MAX_WORKBOOK_BYTES if is_workbook else MAX_UNPACKED_BYTES
        if len(members) > MAX_MEMBERS or sum(member.file_size for member in members) > limit:
            raise InputError(f"{name} unpacks to more than the limit of {MAX_MEMBERS:,} files or {limit // 2**30} GB")
        if is_workbook:
            return self._workbook(name, opener)
        tables = []
        for member in sorted(members, key=lambda member: member.filename):
            inner = PurePosixPath(member.filename)
            if member.is_dir() or inner.name.startswith((".", "~$")):
                continue
            if inner.suffix.lower() not in _TABLE_SUFFIXES or inner.stem.lower() in ("readme", "license", "licence"):
                self.notes.append(f"{name}: skipped {inner}, which is not a table")
            elif member.flag_bits & 1:
                raise InputError(f"{name} is encrypted: unpack it first")
            else:
                unpack = partial(_member, member)
                tables += self._tables(f"{name}/{inner}", partial(_unpacked, name, opener, unpack), depth + 1)
        if not tables:
            raise InputError(f"{name} holds no CSV, TSV, Excel (.xlsx) or Parquet file")
        return tables

    def _parquet(self, name: str, opener: Opener) -> SourceTable:
        import pyarrow.parquet

        @contextmanager
        def opened() -> Iterator[Any]:
            try:
                with opener() as stream:
                    yield pyarrow.parquet.ParquetFile(stream)
            except pa.ArrowException as error:
                raise InputError(f"Cannot read {name}: {error}") from error

        with opened() as file:
            schema = file.schema_arrow

        def load(positions: list[int]) -> tuple[list[ArrowColumn], Integers]:
            with opened() as file:
                table = file.read([schema.names[position] for position in positions], use_threads=False)
                for field in table.schema:
                    if pa.types.is_nested(field.type):
                        raise InputError(f"{name}: the column {field.name!r} holds lists or records, not values")
            return [table[schema.names[position]] for position in positions], np.arange(1, len(table) + 1)

        # pandas stores an unnamed index of times under a name of its own.
        headers = [
            "time" if field.name == "__index_level_0__" and pa.types.is_timestamp(field.type) else plain(field.name)
            for field in schema
        ]
        return SourceTable(name, headers, [split_unit(header)[1] for header in headers], load, self.notes)

    def _workbook(self, name: str, opener: Opener) -> list[SourceTable]:
        import openpyxl

        with opener() as stream, warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which hold no data
            try:
                grids = {}
                for sheet in openpyxl.load_workbook(stream, read_only=True, data_only=True).worksheets:
                    sheet.reset_dimensions()  # some writers state a wrong size
                    grids[sheet.title] = [[_cell_text(cell) for cell in row] for row in sheet.iter_rows()]
            except (KeyError, ValueError, TypeError, SyntaxError) as error:
                raise InputError(f"Cannot read the workbook {name}: {error}") from error
        known = [title for title, grid in grids.items() if header_row(grid[: HEAD_ROWS[-1]], self.stated)[1][0]]
        titles = known or sorted(grids, key=lambda title: -len(grids[title]))[:1]
        if skipped := [title for title, grid in grids.items() if grid and title not in titles]:
            self.notes.append(f"{name}: skipped the sheets {', '.join(map(repr, skipped))}, which have no known column")
        return [self._sheet(f"{name}/{title}" if len(titles) > 1 else name, grids[title]) for title in titles]

    def _sheet(self, name: str, grid: list[list[str]]) -> SourceTable:
        headers, units, start, preamble = layout(name, grid[: HEAD_ROWS[-1]], self.stated)

        def load(positions: list[int]) -> tuple[list[ArrowColumn], Integers]:
            cells = ([row[at] or None if at < len(row) else None for row in grid[start:]] for at in positions)
            return [pa.chunked_array([column], pa.string()) for column in cells], np.arange(start, len(grid)) + 1

        return SourceTable(name, headers, units, load, self.notes, preamble=preamble)


def _member(member: zipfile.ZipInfo, stream: IO[bytes]) -> IO[bytes]:
    return zipfile.ZipFile(stream).open(member)


@contextmanager
def _unpacked(name: str, opener: Opener, unpack: Callable[[IO[bytes]], Any]) -> Iterator[IO[bytes]]:
    def check(total_bytes: int) -> None:
        if total_bytes > MAX_UNPACKED_BYTES:
            raise InputError(f"{name} unpacks to more than the limit of {MAX_UNPACKED_BYTES // 2**30} GB")

    with opener() as packed, unpack(packed) as stream:
        yield io.BufferedReader(_Watched(stream, check), 2**16)


class _Watched(io.RawIOBase):
    """A stream that tells how many bytes it has given so far."""

    def __init__(self, stream: Any, on_read: Callable[[int], None]) -> None:
        self._stream, self._on_read, self._total_bytes = stream, on_read, 0

    def readinto(self, buffer: Any) -> int:
        count: int = self._stream.readinto(buffer)
        self._total_bytes += count
        self._on_read(self._total_bytes)
        return count

    def seek(self, offset: int, whence: int = 0) -> int:
        return int(self._stream.seek(offset, whence))

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True


def _cell_text(cell: Any) -> str:
    """Return a cell as text that can be read in one way only."""
    value = cell.value
    if isinstance(value, datetime.datetime):
        # Excel stores days as floats, so 10:00 may come back as 09:59:59.999.
        return (value + datetime.timedelta(milliseconds=500)).isoformat(timespec="seconds")
    if isinstance(value, int | float) and not isinstance(value, bool):
        percent = "%" in (cell.number_format or "")
        number = float(value) * (100 if percent else 1)
        text = str(int(number)) if number.is_integer() else np.format_float_scientific(number)
        return text + "%" * percent
    return "" if value is None else str(value)
