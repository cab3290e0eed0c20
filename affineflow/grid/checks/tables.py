"""Refusing faults in a net's tables that pandapower passes over, or reports without naming the element."""

import math
import warnings
from collections.abc import Iterable, Iterator, Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from affineflow.errors import InputError
from affineflow.grid.adapter import COLUMNS, Net, pandapower_run
from affineflow.grid.checks.element_data import (
    NEEDS,
    ElementTable,
    Flaw,
    Tables,
    data_flaws,
    filled_tables,
    injection_flaws,
    state_column,
)

RATINGS = {
    "line": ("max_i_ka", "df", "parallel"),
    "trafo": ("sn_mva", "df", "parallel"),
    "trafo3w": ("sn_hv_mva", "sn_mv_mva", "sn_lv_mva"),
    "switch": ("in_ka",),
}
_DERIVED = ("_", "res_")
_MOST_NAMED = 10


def check_tables(net: Net, options: Mapping[str, Any] | None = None) -> None:
    """Refuse faults in all but the values that inputs can replace. `options` are runpp's."""
    for name in ("sn_mva", "f_hz"):
        if not (isinstance(net[name], Real) and math.isfinite(net[name])) or (name == "sn_mva" and net[name] <= 0):
            raise InputError(f"The net's {name} must be a number above zero, not {net[name]!r}.")
    elements = [key for key, value in net.items() if isinstance(value, pd.DataFrame) and not key.startswith(_DERIVED)]
    tables = filled_tables(net, elements)
    for element, table in tables.items():
        index = table.frame.index
        if element in NEEDS and not index.is_unique:
            raise InputError(f"The {element} table repeats the index {index[index.duplicated()].tolist()}.")
    _refuse(net, [*_unclear_states(tables), *_misread_numbers(tables)])
    _refuse_unless_solved(net, data_flaws(net, tables, options or {}), options or {})


def check_values(net: Net, options: Mapping[str, Any] | None = None) -> None:
    """Refuse faults in what elements inject or hold, once the inputs have replaced their cells."""
    tables = filled_tables(net, COLUMNS)
    _refuse(net, _gaps_in_service(tables))
    _refuse_unless_solved(net, injection_flaws(tables), options or {})


def _unclear_states(tables: Tables) -> Iterator[Flaw]:
    """pandapower takes an empty cell, and the text "False", for true."""
    for element, table in tables.items():
        column = state_column(element)
        if column in table.columns and table.kind(column) != "b":
            is_clear = table.frame[column].astype(object).isin([True, False]).to_numpy()
            yield Flaw(element, column, ~is_clear, "neither True nor False")


def _misread_numbers(tables: Tables) -> Iterator[Flaw]:
    for element, table in tables.items():
        ratings = RATINGS.get(element, ())
        for column in (*COLUMNS.get(element, ()), *ratings, "scaling") if element in NEEDS else ():
            if column in table.columns and table.kind(column) == "O":
                yield Flaw(element, column, np.isnan(table[column]) & pd.notna(table.cells(column)), "not a number")
            if column in ratings:
                yield Flaw(element, column, table[column] < 0, "negative")
    if (switches := tables.get("switch")) and "z_ohm" in switches.columns:
        # pandapower neither fuses the buses of such a switch nor gives it an impedance, so it would be open.
        joins_buses = switches.equals("et", "b") & (switches["closed"] == 1)
        yield Flaw("switch", "z_ohm", joins_buses & ~np.isfinite(switches["z_ohm"]), "not a finite number")


def _gaps_in_service(tables: Tables) -> Iterator[Flaw]:
    for element, table in tables.items():
        for column in (*COLUMNS[element], "scaling"):
            if column in table.columns:
                yield Flaw(element, column, table.in_service() & ~np.isfinite(table[column]), "not finite")


def _refuse_unless_solved(net: Net, flaws: Iterable[Flaw], options: Mapping[str, Any]) -> None:
    """Such a flaw does no harm in a dead part of the grid, or under some options. So runpp decides, if there is one."""
    found = [flaw for flaw in flaws if flaw.rows.any()]
    if found and not _is_solved(net, options):
        _refuse(net, found)


def _is_solved(net: Net, options: Mapping[str, Any]) -> bool:
    working = pandapower_run.working_copy(net)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            pandapower_run.run(working, {**options, "run_control": False}, "as given")
    except Exception:  # bad data fails in every way, also inside numba
        return False
    supplied = working.res_bus[working.res_bus["vm_pu"].notna()]
    return bool(np.isfinite(supplied[["p_mw", "q_mvar"]].to_numpy(float)).all())


def _refuse(net: Net, flaws: Iterable[Flaw]) -> None:
    if sentences := [_described(net[flaw.element], flaw) for flaw in flaws if flaw.rows.any()]:
        raise InputError(" ".join(sentences))


def _described(table: pd.DataFrame, flaw: Flaw) -> str:
    """Name the rows, and show the first."""
    element, column, flawed = flaw.element, flaw.column, table[flaw.rows]
    indices = str(flawed.index[:_MOST_NAMED].tolist())
    if len(flawed) > _MOST_NAMED:
        indices += f" and {len(flawed) - _MOST_NAMED:,} more"
    first = flawed.head(1).to_dict("records")[0]
    name, value = first.get("name"), first.get(column)
    named = f" ({name!r})" if isinstance(name, str) and name else ""
    shown = "an empty cell" if pd.isna(value) else repr(value)
    sentence = f"The {column} of {element} {indices} is {flaw.fault}: {element} {flawed.index[0]}{named} has {shown}."
    if not ElementTable(flawed).in_service().any():
        sentence += " pandapower reads it even while it is out of service."
    return sentence
