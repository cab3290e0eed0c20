"""Writing tables as CSV, Parquet or Excel, whole or not at all."""

import io
import json
import math
import traceback
from collections.abc import Callable, Iterable, Iterator
from datetime import datetime
from itertools import chain
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import pandas as pd

from affineflow.errors import InputError
from affineflow.storage import PathLike, written_whole

MAX_EXCEL_ROWS = 1_048_575
MAX_EXCEL_COLUMNS = 16_384
MAX_EXCEL_CHARACTERS = 32_767
# A spreadsheet takes a CSV field that starts with one of these for a formula.
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def _flat(frame: pd.DataFrame) -> pd.DataFrame:
    """Return the frame with plain column names, and its index as columns unless that only counts the rows."""
    if not isinstance(frame, pd.DataFrame):
        raise InputError(f"Expected a pandas DataFrame, not a {type(frame).__name__}")
    only_counts = frame.index.identical(pd.RangeIndex(len(frame)))
    is_repeated = frame.index.nlevels == 1 and str(frame.index.name or "index") in list(frame.columns)
    flat = frame.reset_index(drop=only_counts or is_repeated)
    flat.columns = [" ".join(map(str, name)).strip() if isinstance(name, tuple) else str(name) for name in flat.columns]
    if flat.columns.has_duplicates:
        raise InputError(f"The table has the column {flat.columns[flat.columns.duplicated()][0]!r} twice")
    for name in flat.select_dtypes("object"):
        if pd.api.types.infer_dtype(flat[name]) == "mixed":
            flat[name] = flat[name].map(lambda value: json.dumps(value, default=str) if type(value) is dict else value)
    return flat


def _inert(value: Any) -> Any:
    return f"'{value}" if isinstance(value, str) and value.startswith(_FORMULA_STARTS) else value


def _write_csv(blocks: Iterator[pd.DataFrame], path: Path) -> None:
    # Excel reads a file as UTF-8 only if it starts with a byte-order mark.
    with path.open("w", encoding="utf-8-sig", newline="") as file:
        for number, block in enumerate(blocks):
            for name in block.select_dtypes(["object", "string", "category"]):
                block[name] = block[name].map(_inert, na_action="ignore")
            block.rename(columns=_inert).to_csv(file, index=False, header=number == 0)


def _arrow_table(block: pd.DataFrame) -> Any:
    import pyarrow as pa

    for name in block.select_dtypes("object"):
        if pd.api.types.infer_dtype(block[name]) in ("mixed", "mixed-integer"):
            block[name] = block[name].map(str, na_action="ignore")
    return pa.Table.from_pandas(block, preserve_index=False)


def _write_parquet(blocks: Iterator[pd.DataFrame], path: Path) -> None:
    from pyarrow import parquet

    first = _arrow_table(next(blocks))
    with parquet.ParquetWriter(path, first.schema) as writer:
        for table in chain([first], map(_arrow_table, blocks)):
            writer.write_table(table.cast(first.schema))


def _write_cell(sheet: Any, row: int, column: int, value: Any) -> None:
    if pd.api.types.is_scalar(value) and (pd.isna(value) or value == ""):
        return
    if pd.api.types.is_bool(value):
        sheet.write_boolean(row, column, bool(value))
    elif (pd.api.types.is_float(value) or pd.api.types.is_integer(value)) and math.isfinite(value):
        sheet.write_number(row, column, value)
    elif isinstance(value, datetime) and value.tzinfo is None:
        sheet.write_datetime(row, column, value)
    elif len(text := str(value)) > MAX_EXCEL_CHARACTERS:
        raise InputError(f"Row {row} has a text of {len(text)} characters, too long for Excel: write CSV or Parquet")
    elif text.startswith("<r>") and text.endswith("</r>"):
        # xlsxwriter takes such a string for its own markup, and escapes it only if it comes in pieces.
        sheet.write_rich_string(row, column, text[:1], text[1:2], text[2:])
    else:
        sheet.write_string(row, column, text)


def _write_excel(blocks: Iterator[pd.DataFrame], path: Path) -> None:
    from xlsxwriter import Workbook
    from xlsxwriter.exceptions import FileCreateError

    # xlsxwriter keeps the rows in files of its own, and leaves those behind if it fails.
    with TemporaryDirectory(prefix=".", dir=path.parent, ignore_cleanup_errors=True) as scratch:
        options = {"constant_memory": True, "tmpdir": scratch, "default_date_format": "yyyy-mm-dd hh:mm"}
        zipped = io.BytesIO()
        book = Workbook(zipped, options)
        _fill_sheet(book.add_worksheet(), blocks)
        try:
            book.close()
        except FileCreateError as error:
            # This ends xlsxwriter's unfinished zip file now, which would print an error if it were collected later.
            traceback.clear_frames(error.args[0].__traceback__)
            raise
    path.write_bytes(zipped.getbuffer())


def _fill_sheet(sheet: Any, blocks: Iterator[pd.DataFrame]) -> None:
    first = next(blocks)
    if len(first.columns) > MAX_EXCEL_COLUMNS:
        raise InputError(f"An Excel sheet holds {MAX_EXCEL_COLUMNS} columns, not {len(first.columns)}")
    sheet.freeze_panes(1, 0)
    sheet.set_column(0, max(len(first.columns) - 1, 0), 17)
    rows = (row for block in chain([first], blocks) for row in block.itertuples(index=False, name=None))
    for row, values in enumerate(chain([tuple(first.columns)], rows)):
        for column, value in enumerate(values):
            _write_cell(sheet, row, column, value)


_WRITERS: dict[str, Callable[[Iterator[pd.DataFrame], Path], None]] = {
    ".csv": _write_csv,
    ".parquet": _write_parquet,
    ".xlsx": _write_excel,
}


def write_blocks(blocks: Iterable[pd.DataFrame], rows: int, path: PathLike) -> None:
    """Write one or more frames with the same columns, and `rows` rows together, as one table."""
    suffix = Path(path).suffix.lower()
    if suffix not in _WRITERS:
        raise InputError(f"Cannot write {path}: a table's name must end in {', '.join(_WRITERS)}")
    if suffix == ".xlsx" and rows > MAX_EXCEL_ROWS:
        raise InputError(f"Cannot write {path}: Excel holds {MAX_EXCEL_ROWS} rows, not {rows}. Write Parquet or CSV.")
    with written_whole(path) as temporary:
        _WRITERS[suffix](map(_flat, blocks), temporary)


def write_table(frame: pd.DataFrame, path: PathLike) -> None:
    """Write a frame as .csv, .parquet or .xlsx, with its index unless that only counts the rows.

    Text stays text: in CSV, one that a spreadsheet would take for a formula gets an apostrophe in front.
    Excel has no infinity and no time zones, so it gets those as text.

    Args:
        frame: The table.
        path: The file, whose ending chooses the format.
    """
    write_blocks([frame], len(frame) if isinstance(frame, pd.DataFrame) else 0, path)
