"""The unit of each column that is read: from its header, a row or a column of units, or the lines above the header."""

import re

from affineflow.errors import InputError
from affineflow.measurements.schema import READABLE
from affineflow.measurements.stated_units import StatedUnit, units_for, units_stated_in
from affineflow.measurements.table import SourceTable, TableCells, distinct, statement
from affineflow.measurements.units import is_known, measures, suits, units_of
from affineflow.measurements.vocabulary import unknown_unit, words

_MAX_UNITS_IN_COLUMN = 10


def holds_units(header: str) -> bool:
    return bool(re.search(r"(\bunits?|einheit|单位)$", words(header)))


def units_in_columns(cells: TableCells, positions: list[int]) -> list[StatedUnit]:
    """Return what columns such as `Speed unit` say."""
    stated: list[StatedUnit] = []
    for position in positions:
        text, _ = distinct(cells.columns[position])
        for unit in text[:_MAX_UNITS_IN_COLUMN].to_pylist():
            stated += units_stated_in(f"{cells.table.headers[position].replace('_', ' ')}: {unit}")
    return stated


def unit_of(
    table: SourceTable, position: int, target: str, stated: list[StatedUnit], power_unit: str | None
) -> str | None:
    """Return the unit that the file gives a column, if any, and refuse one that cannot be converted."""
    header, kind = table.headers[position], READABLE[target].kind
    column = f"{table.name}: the column {header!r}"
    unit = table.units[position] or (unknown_unit(header) or "").removeprefix("in ") or None
    if unit is None and (told := units_for(target, stated)):
        unit = " or ".join(one.unit for one in told)
        column += f", by {' and '.join(dict.fromkeys(repr(one.line) for one in told))},"
        table.notes.append(f"{column} is in {unit}")
    if unit is None and kind == "speed" and header not in READABLE:
        table.notes.append(f"{table.name}: no unit is found for {target}, so it is read in m/s")
    if unit is None or suits(unit, kind):
        return unit
    if kind == "power" and power_unit and not is_known(unit):
        table.notes.append(f"{column} says {unit!r}, and is read in {power_unit} as stated")
        return None

    leave_out = f"or leave the column out with {statement(target, None)}"
    if unit == "Wh":
        raise InputError(f"{column} is an energy: give the mean power instead")
    if is_known(unit) and not measures(unit, kind):
        raise InputError(f"{column} is in {unit}, so it cannot be {target}")
    choice = ", ".join(units_of(kind))
    remedy = f"Give it in one of {choice} and write that unit in the file" if choice else "Write it without a unit"
    if kind == "power" and not is_known(unit):
        remedy = f"State power_unit (--power-unit) as one of {choice}"
    raise InputError(f"{column} is in {unit!r}, which is not one unit that can be converted. {remedy}, {leave_out}")
