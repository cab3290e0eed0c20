"""Rows that repeat a time. If they are other turbines, cleaning would drop all but one as duplicates."""

import re
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pandas as pd

from affineflow.arrays import Floats
from affineflow.errors import InputError
from affineflow.measurements.mapping import Assignment
from affineflow.measurements.schema import Integers
from affineflow.measurements.table import SourceTable, statement
from affineflow.measurements.vocabulary import words

# The hour that autumn repeats, or an overlap of two exports, is less than this share of a record.
_RARE = 0.01
# Turbines may agree on a few values, such as 0 and the rating, but not on more.
_FEW_VALUES = 20
_COLUMNS_AT_ONCE = 25
_PLACE = re.compile(r"\b(location|site|station|zone|farm|park|plant|height|level|lat(itude)?|lon(gitude)?)")


class Rows(NamedTuple):
    """A table's rows, with the `values` of its most important column, `lead`."""

    lines: Integers
    times_ns: Integers
    turbine_codes: Integers | None
    lead: str
    values: Floats


def keys_of(times_ns: Integers, turbine_codes: Integers | None) -> Integers:
    """Return one number for each time and turbine. Times lie too far apart for a turbine's code to reach the next."""
    return times_ns if turbine_codes is None else times_ns + turbine_codes


def count_repeats(keys: Integers) -> int:
    ordered = np.sort(keys)
    return int((ordered[1:] == ordered[:-1]).sum())


def count_conflicts(keys: Integers, values: Floats) -> tuple[int, int]:
    """Return how many different rows repeat a key with another value, and how many different rows there are."""
    rows = pd.DataFrame({"key": keys, "value": values}).dropna().drop_duplicates()
    return int(rows["key"].duplicated().sum()), len(rows)


def check_repeats(table: SourceTable, assignment: Assignment, rows: Rows) -> None:
    """Refuse repeated times that an ignored column tells apart, or that are too many to be duplicates."""
    keys = keys_of(rows.times_ns, rows.turbine_codes)
    if count_repeats(keys) <= _RARE * len(keys):
        return
    conflicts, count = count_conflicts(keys, rows.values)
    if conflicts <= _RARE * count and len(pd.unique(rows.values)) > _FEW_VALUES:
        return
    known = ~np.isnan(rows.values)
    header = _telling_header(table, assignment.ignored(table), rows.lines[known], keys[known])
    if header is not None and rows.lead.startswith("forecast") and not _PLACE.search(words(header)):
        table.notes.append(f"{table.name}: rows that repeat a time differ in {header!r}, which is ignored")
        return

    what = "power" if rows.lead == "p_mw" else rows.lead
    counted = f"{conflicts:,} rows repeat a time with another {what}" if conflicts > 1 else "rows repeat a time"
    if header is not None and assignment.turbine is not None:
        raise InputError(
            f"{table.name}: {counted} for one turbine, and the column {header!r} tells them apart. Give each turbine "
            "a name of its own; if they are duplicates, state "
            + statement("turbine", table.headers[assignment.turbine])
        )
    as_duplicates = f"if they are duplicates, state that there is no such column: {statement('turbine', None)}"
    if header is not None:
        raise InputError(
            f"{table.name}: {counted}, and the column {header!r} tells them apart. If it names turbines, state "
            f"{statement('turbine', header)}; if it is a part of the time, state it for time after the date; "
            f"{as_duplicates}"
        )
    is_most = conflicts > max(10, 0.2 * count) or conflicts >= count - conflicts >= 3
    if rows.lead == "p_mw" and assignment.turbine is None and is_most:
        raise InputError(
            f"{table.name}: {counted}. If they are turbines, they need a column of names, stated as "
            f"{statement('turbine', 'HEADER')}; {as_duplicates}"
        )


def _telling_header(table: SourceTable, ignored: list[int], lines: Integers, keys: Integers) -> str | None:
    """Return the header of a column with a few labels, which differ between the rows of each time."""
    repeated = pd.Index(keys).duplicated(keep=False)
    rows_per_key = pd.Series(keys[repeated]).value_counts()
    repeats = int(repeated.sum()) - len(rows_per_key)
    if not repeats:
        return None
    for first in range(0, len(ignored), _COLUMNS_AT_ONCE):
        positions = ignored[first : first + _COLUMNS_AT_ONCE]
        # A Parquet column of lists cannot be loaded, and is no label.
        with suppress(InputError):
            columns, all_lines = table.load(positions)
            for position, column in zip(positions, columns, strict=True):
                labels, names = pd.factorize(column.take(np.searchsorted(all_lines, lines)).to_pandas())
                # Measurements and row numbers also differ within a time, but do not come again at the next.
                is_few = len(names) <= 2 * rows_per_key.max() and (len(names) < len(keys) or keys.min() == keys.max())
                left = pd.DataFrame({"key": keys[repeated], "label": labels[repeated]}).duplicated().sum()
                if is_few and left <= 0.5 * repeats and table.headers[position] and not _is_fraction(names):
                    return table.headers[position]
    return None


def _is_fraction(names: "pd.Index[str]") -> bool:
    return any(re.fullmatch(r"-?\d*[.,]\d*[1-9]\d*", str(name)) for name in names[:100])
