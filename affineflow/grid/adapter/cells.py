"""The cells of a net that may be uncertain, laid out as one vector."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from affineflow.arithmetic import AffineForm
from affineflow.arrays import Floats, Indices
from affineflow.errors import InputError, suggestion
from affineflow.grid.adapter.pandapower_run import Net

Cell = tuple[str, int, str]
Inputs = Mapping[Cell, AffineForm | float]


class Demand(NamedTuple):
    """An element that adds to a bus's demand: the sign of its power in it, and the columns that sum to P and to Q."""

    sign: float
    p_columns: tuple[str, ...]
    q_columns: tuple[str, ...]


_PHASES = ("p_a_mw", "p_b_mw", "p_c_mw"), ("q_a_mvar", "q_b_mvar", "q_c_mvar")
DEMANDS = {
    "load": Demand(1.0, ("p_mw",), ("q_mvar",)),
    "sgen": Demand(-1.0, ("p_mw",), ("q_mvar",)),
    "storage": Demand(1.0, ("p_mw",), ("q_mvar",)),
    "ward": Demand(1.0, ("ps_mw",), ("qs_mvar",)),
    "xward": Demand(1.0, ("ps_mw",), ("qs_mvar",)),
    "asymmetric_load": Demand(1.0, *_PHASES),
    "asymmetric_sgen": Demand(-1.0, *_PHASES),
}
COLUMNS = {element: demand.p_columns + demand.q_columns for element, demand in DEMANDS.items()} | {
    "gen": ("p_mw", "vm_pu"),
    "ext_grid": ("vm_pu", "va_degree"),
}
RATING = "max_i_ka"
# A column of these is among the cells only of a run that changes it.
BRANCH_COLUMNS = {
    "line": ("length_km", "r_ohm_per_km", "x_ohm_per_km", RATING),
    "trafo": ("vk_percent", "vkr_percent"),
}
INPUT_COLUMNS = COLUMNS | BRANCH_COLUMNS


def column_or(table: pd.DataFrame, column: str, default: float) -> Floats:
    """Return a column as floats, with a default for its gaps and its absence."""
    if column not in table:
        return np.full(len(table), default)
    values = table[column].to_numpy(float, na_value=np.nan)
    return np.where(np.isnan(values), default, values)


def _column_problem(element: Any, column: Any) -> str | None:
    if element not in INPUT_COLUMNS:
        return f"{element!r} is not one of {', '.join(INPUT_COLUMNS)}.{suggestion(element, INPUT_COLUMNS)}"
    if column not in (columns := INPUT_COLUMNS[element]):
        return f"of a {element}, {', '.join(columns[:-1])} and {columns[-1]} can vary.{suggestion(column, columns)}"
    return None


def branch_columns_of(*given: Any) -> tuple[tuple[str, str], ...]:
    """Return the branches' columns that inputs or values have keys for. What is malformed is refused elsewhere."""
    keys = (key for part in given if isinstance(part, Mapping) for key in part if isinstance(key, tuple) and key)
    named = {(key[0], key[-1]) for key in keys if key[0] in BRANCH_COLUMNS}
    return tuple((x, column) for x, columns in BRANCH_COLUMNS.items() for column in columns if (x, column) in named)


class Cells:
    """All of the injections' and setpoints' cells, and after them those of some `branch_columns`."""

    def __init__(self, net: Net, branch_columns: Iterable[tuple[str, str]] = ()) -> None:
        self._index = {element: net[element].index for element in INPUT_COLUMNS}
        self.branch_columns = tuple(branch_columns)
        self._rows: dict[str, dict[Any, int]] = {}
        self._first: dict[tuple[str, str], int] = {}
        self.count = 0
        own = [(element, column) for element, columns in COLUMNS.items() for column in columns]
        for element, column in (*own, *self.branch_columns):
            self._first[element, column] = self.count
            self.count += len(self._index[element])

    def block(self, element: str, column: str) -> Indices:
        """Return the positions of a column's cells."""
        return self._first[element, column] + np.arange(len(self._index[element]))

    def _row(self, element: str, index: int) -> int:
        if element not in self._rows:
            self._rows[element] = {label: row for row, label in enumerate(self._index[element].tolist())}
        return self._rows[element][index]

    def position(self, cell: Cell) -> int:
        element, index, column = cell
        return self._first[element, column] + self._row(element, index)

    def problem(self, key: Any) -> str | None:
        """Say why a key names no cell."""
        if not (isinstance(key, tuple) and len(key) == 3):
            return "a key must be (element, index, column)."
        if problem := _column_problem(key[0], key[2]):
            return problem
        try:
            self._row(key[0], key[1])
        except KeyError:
            return f"the net has no {key[0]} with index {key[1]!r}."
        return None

    def read(self, net: Net) -> Floats:
        present = [(element, column) for element, column in self._first if len(self._index[element])]
        columns = [net[element][column].to_numpy(float, na_value=np.nan) for element, column in present]
        return np.concatenate([np.zeros(0), *columns])

    def write(self, net: Net, values: Floats) -> None:
        for element, column in self._first:
            if len(self._index[element]):
                net[element][column] = values[self.block(element, column)]

    def with_columns(self, values: Floats, columns: Mapping[tuple[str, str], Any]) -> Floats:
        """Return the values with whole columns replaced. A Series is aligned on its index, and may cover a part."""
        if not isinstance(columns, Mapping):
            raise InputError(f"values must map (element, column) to numbers, not be a {type(columns).__name__}")
        values = values.copy()
        for key, given in columns.items():
            is_pair = isinstance(key, tuple) and len(key) == 2
            if problem := _column_problem(*key) if is_pair else "expected (element, column).":
                raise InputError(f"Values for {key!r}: {problem}")
            block = self.block(*key)
            if isinstance(given, pd.Series):
                rows = self._index[key[0]].get_indexer(given.index)
                if (rows < 0).any():
                    raise InputError(f"Values for {key!r}: the net has no {key[0]} {given.index[rows < 0].tolist()}.")
                block = block[rows]
            try:
                values[block] = np.asarray(given, float)
            except (TypeError, ValueError) as error:
                raise InputError(f"Values for {key!r} must be {len(block)} numbers: {error}") from error
        return values

    def name(self, position: int) -> Cell:
        element, column = next(key for key in self._first if position in self.block(*key))
        return element, int(self._index[element][position - self._first[element, column]]), column
