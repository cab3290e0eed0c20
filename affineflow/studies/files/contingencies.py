"""A list of contingencies, from a table with a row for each of their elements."""

import csv
import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path

import pandas as pd

from affineflow.errors import InputError, ScopeWarning
from affineflow.storage import PathLike, read_text
from affineflow.studies.files.networks.formats import require_file
from affineflow.studies.outages import Contingency, as_read, checked_element
from affineflow.wording import joined

#: Each row's line, and its cells.
Lines = list[tuple[int, list[str]]]

MAX_LIST_BYTES = 32 * 2**20
# Each column's headers, the preferred first. `name` is the contingency's, unless that has another column.
_HEADERS = {
    "contingency": ("contingency", "contingency_name", "outage", "case", "name"),
    "element": ("element_type", "element", "type", "kind", "et"),
    "index": ("element_index", "index"),
    "element_name": ("element_name", "name"),
}
_KINDS = {"busbar": "bus", "transformer": "trafo", "generator": "gen"}
_REMARK = re.compile(r"#(?!\d)|//")


def read_contingencies(path: PathLike) -> list[Contingency]:
    """Read a list of contingencies, for `n_minus_1(outages=...)`. A warning names what is not read.

    Args:
        path: A CSV or Excel file with a row for each element, and the columns `contingency`, `element`, and `index` or
            `element_name`. A row without a contingency belongs to the one above it.
    """
    notes: list[str] = []
    contingencies = contingencies_in(Path(path), notes)
    for note in notes:
        warnings.warn(note, ScopeWarning, stacklevel=2)
    return contingencies


def contingencies_in(path: Path, notes: list[str]) -> list[Contingency]:
    require_file(path)
    if path.stat().st_size > MAX_LIST_BYTES:
        raise InputError(f"{path} is larger than a list's limit of {MAX_LIST_BYTES // 2**20} MB.")
    found: dict[str, list[tuple[str, int | str]]] = {}
    spellings: dict[str, str] = {}  # a slip in one row's name must not part a double circuit
    for where, lines in _sheets(path, notes) if zipfile.is_zipfile(path) else _text_table(path):
        for written, element in _rows(where, lines, notes):
            name = spellings.setdefault(as_read(written).casefold(), written)
            found.setdefault(name, []).extend([element] if element else [])
    if empty := [repr(name) for name, elements in found.items() if not elements]:
        notes.append(f"{path}: skipped {joined(empty)}, for which no element is given")
    if len(empty) == len(found):
        raise InputError(
            f"{path} lists no contingency. It needs the headers contingency, element, and index or element_name, "
            "above rows such as: tower,line,3"
        )
    return [Contingency(name, elements) for name, elements in found.items() if elements]


def _plain(cell: object) -> str:
    """Spreadsheets keep a cell as text by writing '12 or ="12"."""
    text = re.sub("[\ufeff\u200b\0]", "", str(cell)).strip()
    return re.sub(r"""^'(?=[-+=@\d])|^="(.*)"$""", r"\1", text).strip()


def _columns(cells: list[str]) -> dict[str, int]:
    """Return where each column is if this row is the header, and else nothing."""
    headers = [re.sub(r"\W+", "_", as_read(cell).casefold()).strip("_") for cell in cells]
    columns: dict[str, int] = {}
    for column, spellings in _HEADERS.items():
        places = [headers.index(x) for x in spellings if x in headers and headers.index(x) not in columns.values()]
        columns |= {column: places[0]} if places else {}
    return columns if {"contingency", "element"} < columns.keys() else {}


def _has_header(lines: Lines) -> bool:
    return any(_columns(cells) for _, cells in lines)


def _text_table(path: Path) -> list[tuple[str, Lines]]:
    """The separator is the one that gives a header."""
    text = read_text(path, lenient=True)
    for separator in ",;\t|":
        if any(_columns(line.split(separator)) for line in text.split("\n")):
            reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
            try:
                lines = [(reader.line_num, [_plain(cell) for cell in row]) for row in reader]
            except csv.Error as error:
                raise InputError(f"{path}, line {reader.line_num}: {error}") from error
            for line, cells in lines:
                if any(re.search(f"\n.*{re.escape(separator)}.*{re.escape(separator)}", cell) for cell in cells):
                    raise InputError(f"{path}, before line {line}: a quote is not closed, and so hides rows.")
            return [(str(path), lines)]
    return []


def _sheets(path: Path, notes: list[str]) -> list[tuple[str, Lines]]:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which hold no data
            book = pd.read_excel(path, sheet_name=None, header=None, dtype=object, na_filter=False, engine="openpyxl")
    except (OSError, KeyError, ValueError, TypeError, SyntaxError, zipfile.BadZipFile) as error:
        raise InputError(f"Cannot read {path} as an Excel workbook: {error}") from error
    sheets = {
        title: [(line, [_plain(cell) for cell in row]) for line, row in enumerate(frame.to_numpy().tolist(), 1)]
        for title, frame in book.items()
    }
    if skipped := [repr(title) for title, lines in sheets.items() if lines and not _has_header(lines)]:
        notes.append(f"{path}: skipped the sheet {joined(skipped)}, without the headers of a list")
    return [(f"{path}, sheet {title!r}", lines) for title, lines in sheets.items() if _has_header(lines)]


def _rows(where: str, lines: Lines, notes: list[str]) -> Iterator[tuple[str, tuple[str, int | str] | None]]:
    """Yield each row's contingency and its element, if it has one. Lists that were joined repeat their header."""
    columns: dict[str, int] = {}
    name, width = "", 0
    for line, cells in lines:
        if header := _columns(cells):
            columns, name, width = header, "", len(cells)
            others = [repr(cell) for at, cell in enumerate(cells) if cell and at not in columns.values()]
            if others and (note := f"{where}: ignored the column {joined(others)}") not in notes:
                notes.append(note)
        elif columns and any(cells) and _REMARK.match(cells[0]):
            notes += [f"{where}: skipped line {line}, which starts as a remark"] * any(cells[1:])
        elif columns and any(cells):
            row = dict.fromkeys(_HEADERS, "") | {column: cells[at] for column, at in columns.items() if at < len(cells)}
            name = row["contingency"] or name
            try:
                if any(cells[width:]):
                    raise InputError("It has more cells than the header. Give each element a row of its own.")
                if not name:
                    raise InputError("It names no contingency.")
                yield name, _element(row)
            except InputError as error:
                raise InputError(f"{where}, line {line}: {error}") from None


def _element(row: dict[str, str]) -> tuple[str, int | str] | None:
    kind, index = (as_read(row[column]).casefold() for column in ("element", "index"))
    if not (kind or index or row["element_name"]):
        return None
    element = checked_element(_KINDS.get(kind, kind))
    if not index:
        if not row["element_name"]:
            raise InputError(f"The {element} has neither an index nor an element_name.")
        return element, row["element_name"]
    # A column with gaps comes out of pandas as 3.0. But 3.000 may be three thousand.
    if not (whole := re.fullmatch(r"\+?(\d{1,18})(?:[.,]00?)?", index)):
        raise InputError(f"The index {row['index']!r} is no whole number. A name goes in the column element_name.")
    return element, int(whole[1])
