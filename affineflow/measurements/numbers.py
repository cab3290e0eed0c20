"""Cells to numbers: decimal commas, digit groups, words for a gap, and sentinels."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from affineflow.arrays import Floats, Mask
from affineflow.measurements.table import ArrowColumn, TableCells, distinct

GAP = (
    r"(?i)^(|[-–—?*./\\]+|[-+]?nan|nat|n\.?/?[av]\.?|k\.?a\.?|null|none|nil|missing|no ?data|invalid|error|bad"
    r"|#(n/a|nv|value!|wert!|div/0!|num!|ref!)|无效?|空|缺[失测])$"
)
_SENTINELS = np.array(
    [99.9, 99.99, 999, 999.9, 999.99, 9999, 9999.9, 9999.99, 99999, 999999, 9999999, 6999, 7999, 32767, 32768, 65535]
)
_NEUTRAL = r"(?i)^[-+]?(\d+|\d+(\.\d*)?e[-+]?\d+|inf(inity)?)$"
_WRITTEN_WITH = {
    ".": r"^[-+]?(\d*\.\d+|\d+\.|[1-9]\d{0,2}((,\d\d)*,\d{3})+(\.\d*)?)$",
    ",": r"(?i)^[-+]?((\d*,\d+|\d+,)(e[-+]?\d+)?|[1-9]\d{0,2}(\.\d{3})+(,\d*)?)$",
}


def fits(text: Any, pattern: str) -> Mask:
    return np.asarray(pc.match_substring_regex(text, pattern).fill_null(False))


def read_numbers(
    cells: TableCells, large: Mapping[int, bool], decimal: str | None, gaps: Collection[str | float]
) -> dict[int, Floats]:
    """Parse the columns at `large`'s positions; it tells which can reach 1,000, where "1.234" has two readings."""
    values: dict[int, Floats] = {}
    undecided: dict[int, _Text] = {}
    marks: set[str] = set()
    for position, can_be_large in large.items():
        if quick := _plainly_written(cells.columns[position], decimal):
            values[position] = quick[0]
            marks.update(quick[1])
            continue
        text = _Text(cells, position, gaps)
        if mark := decimal or text.decimal_mark(can_be_large):
            marks.add(mark)
            values[position] = text.numbers(mark)
        else:
            undecided[position] = text
    for position, text in undecided.items():
        values[position] = text.numbers(text.borrowed_mark(marks))
    for position in large:
        values[position] = _without_sentinels(values[position], gaps, cells, position)
    return values


def _plainly_written(column: ArrowColumn, decimal: str | None) -> tuple[Floats, str] | None:
    """The fast path, for typed numbers, or bare ones whose first rows prove their decimal mark, which is returned."""
    mark = ""
    if pa.types.is_string(column.type):
        proofs = {mark: rf"^-?(0[{mark}]\d+|\d+[{mark}](\d\d?|\d{{4,}}))$" for mark in decimal or ".,"}
        mark = next((mark for mark, proof in proofs.items() if fits(column[:2000], proof).any()), "")
        if not mark or (mark == "," and pc.any(pc.match_substring(column, ".")).as_py()):
            return None
        column = pc.replace_substring(column, ",", ".") if mark == "," else column
    elif not (pa.types.is_floating(column.type) or pa.types.is_integer(column.type)):
        return None
    try:
        return np.asarray(column.cast(pa.float64(), safe=False).to_numpy()), mark
    except pa.ArrowInvalid:
        return None


class _Text:
    """A column's distinct cells, sorted by the decimal marks with which they can be read."""

    def __init__(self, cells: TableCells, position: int, gaps: Collection[str | float]) -> None:
        self.cells, self.position = cells, position
        text, self.codes = distinct(cells.columns[position])
        self.gap = fits(text, GAP) | np.asarray(pc.is_in(text, pa.array([str(gap) for gap in gaps], pa.string())))
        if unit := cells.table.units[position]:
            text = pc.replace_substring_regex(text, rf"\s*\Q{unit}\E$", "")
        text = pc.replace_substring_regex(text, "^[−–]", "-")
        self.text = pc.replace_substring_regex(text, r"[ '’](\d{3})\b", r"\1")
        self.readable = {mark: fits(self.text, pattern) & ~self.gap for mark, pattern in _WRITTEN_WITH.items()}
        self.neutral = fits(self.text, _NEUTRAL) & ~self.gap

    def _refuse(self, flagged: Mask, problem: str) -> None:
        if flagged.any():
            raise self.cells.error(self.position, np.flatnonzero(flagged[self.codes]), problem)

    def decimal_mark(self, can_be_large: bool) -> str | None:
        point, comma = self.readable["."], self.readable[","]
        if not can_be_large:
            point, comma = point & ~fits(self.text, ","), comma & ~fits(self.text, r"\.")
        points, commas = (point & ~comma)[self.codes].sum(), (comma & ~point)[self.codes].sum()
        return None if points == commas == 0 else "." if points >= commas else ","

    def borrowed_mark(self, marks: set[str]) -> str:
        """Return the decimal mark of the table's other columns, for a column that proves none."""
        if len(marks) == 1:
            return next(iter(marks))
        ambiguous = self.readable["."] & self.readable[","]
        if self.cells.table.comma_separated and not marks:
            ambiguous &= fits(self.text, ",")
        self._refuse(ambiguous, "may have a decimal mark or a thousands mark: state decimal (--decimal) as '.' or ','.")
        return "."

    def numbers(self, mark: str) -> Floats:
        other = "," if mark == "." else "."
        self._refuse(
            ~(self.gap | self.neutral | self.readable[mark] | self.readable[other]),
            "is not a number. If it marks a gap, add it to missing_values (--missing).",
        )
        self._refuse(self.readable[other] & ~self.readable[mark], f"does not have the column's decimal mark {mark!r}.")
        normal = pc.replace_substring(pc.replace_substring(self.text, other, ""), mark, ".")
        text = pc.if_else(self.gap, "nan", pc.if_else(self.neutral, self.text, normal))
        return np.asarray(text.cast(pa.float64()).to_numpy()[self.codes])


def _without_sentinels(values: Floats, gaps: Collection[str | float], cells: TableCells, position: int) -> Floats:
    """Blank stated gap values, and the usual sentinels where they lie clear of the other values."""
    suspect = np.isin(np.abs(values), _SENTINELS) | (values == -99) | (np.abs(values) > 1e30)
    blank = np.isin(values, [number for gap in gaps if (number := _number(gap)) is not None])
    if suspect.any():
        others = values[~suspect & ~blank & ~np.isnan(values)]
        low, high = (min(others.min(), 0), others.max()) if len(others) else (0, 0)
        blank |= suspect & ((values < 1.25 * low) | (values > 1.25 * high))
    if not blank.any():
        return values
    found = ", ".join(f"{value:g}" for value in np.unique(values[blank])[:4])
    table = cells.table
    table.notes.append(f"{table.name}: {found} in {table.headers[position]!r} is read as a gap ({blank.sum():,} times)")
    return np.where(blank, np.nan, values)


def _number(gap: str | float) -> float | None:
    try:
        return float(str(gap).replace(",", "."))
    except ValueError:
        return None
