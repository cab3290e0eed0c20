"""Faults in a net's tables that pandapower passes over, or reports as a power flow that does not converge."""

import numpy as np
import pandas as pd

from affineflow.errors import InputError
from affineflow.grid.cells import COLUMNS, column_or
from affineflow.grid.pandapower_run import Net

RATINGS = {
    "line": ("max_i_ka", "df", "parallel"),
    "trafo": ("sn_mva", "df", "parallel"),
    "trafo3w": ("sn_hv_mva", "sn_mv_mva", "sn_lv_mva"),
    "switch": ("in_ka",),
}


def _refuse(problems: list[str]) -> None:
    if problems:
        raise InputError(" ".join(problems))


def check_tables(net: Net) -> None:
    problems = []
    for element in ("bus", *COLUMNS, *RATINGS):
        table = net[element]
        if len(table.index) == 0:
            continue
        if not table.index.is_unique:
            problems.append(f"The {element} table repeats the index {table.index[table.index.duplicated()].tolist()}.")
        for column in (x for x in (*COLUMNS.get(element, ()), *RATINGS.get(element, ()), "scaling") if x in table):
            values = table[column]
            if values.dtype == object and (is_text := values.notna() & pd.to_numeric(values, "coerce").isna()).any():
                problems.append(f"The {column} of {element} {table.index[is_text][:10].tolist()} is not a number.")
            elif column in RATINGS.get(element, ()) and (is_negative := column_or(table, column, 0.0) < 0).any():
                problems.append(f"The {column} of {element} {table.index[is_negative][:10].tolist()} is negative.")
    _refuse(problems)


def check_values(net: Net) -> None:
    """Refuse gaps in what elements in service inject or hold, once the inputs have replaced their cells."""
    problems = []
    for element, columns in COLUMNS.items():
        table = net[element]
        for column in (x for x in (*columns, "scaling") if x in table and len(table.index)):
            is_gap = ~np.isfinite(column_or(table, column, np.nan)) & table["in_service"].to_numpy(bool)
            if is_gap.any():
                problems.append(f"The {column} of {element} {table.index[is_gap][:10].tolist()} is not finite.")
    _refuse(problems)
