"""Correlations between noise symbols: a user's matrix, checked and laid out by symbol."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from affineflow.arrays import Floats
from affineflow.errors import InputError
from affineflow.grid.run.inputs import named_symbols

# How far rounding may take a matrix from symmetry, from a diagonal of 1, and an eigenvalue below 0.
TOLERANCE = 1e-8


def checked_correlation(correlation: Any) -> pd.DataFrame:
    """Return a symmetric, positive semi-definite matrix. Its labels are names, or positions if it was given none."""
    try:
        frame = pd.DataFrame(correlation).astype(float)
    except (TypeError, ValueError) as error:
        raise InputError(
            "correlation must be a square table of numbers, with symbols' names on its rows and columns. "
            "For a correlation length, see correlation_by_distance."
        ) from error
    if frame.shape[0] != frame.shape[1] or frame.empty:
        raise InputError(f"correlation must be square, and has {frame.shape[0]} rows and {frame.shape[1]} columns")
    if isinstance(frame.index, pd.RangeIndex):
        frame.index = frame.columns
    if frame.columns.has_duplicates or set(frame.index) != set(frame.columns):
        raise InputError("correlation must have the same names on its rows and its columns, each once")
    names, matrix = frame.columns, frame.loc[frame.columns].to_numpy()
    faults = {
        "is not between -1 and 1": ~(np.abs(matrix) <= 1 + TOLERANCE),
        "must be 1": np.diag(np.abs(np.diag(matrix) - 1) > TOLERANCE),
        "differs from that of the two the other way round": np.abs(matrix - matrix.T) > TOLERANCE,
    }
    for fault, is_faulty in faults.items():
        for i, j in np.argwhere(is_faulty)[:1]:
            raise InputError(f"The correlation of {names[i]!r} and {names[j]!r}, {matrix[i, j]:g}, {fault}")
    matrix = np.clip((matrix + matrix.T) / 2, -1, 1)
    np.fill_diagonal(matrix, 1.0)
    values, vectors = np.linalg.eigh(matrix)
    if values[0] < -TOLERANCE * len(matrix):
        involved = names[np.argsort(-np.abs(vectors[:, 0]), kind="stable")[:3]].tolist()
        raise InputError(
            f"correlation is not positive semi-definite: its least eigenvalue is {values[0]:.3g}. No symbols can have "
            f"these correlations together. Look first at those among {involved}."
        )
    return pd.DataFrame(matrix, names, names)


def correlated_symbols(
    correlation: pd.DataFrame, symbols: Sequence[str], *, lenient: bool = False
) -> tuple[list[str], Floats]:
    """Return the symbols that a checked matrix names, and its entries for them. `lenient` leaves out unknown names.

    A matrix without names is for all `symbols`, in their order.
    """
    if isinstance(correlation.columns, pd.RangeIndex):
        if len(correlation) != len(symbols):
            raise InputError(
                f"correlation has {len(correlation)} rows and no names, and there are {len(symbols)} symbols. "
                "Give a DataFrame with the symbols on its rows and columns."
            )
        return list(symbols), correlation.to_numpy()
    named, known = named_symbols(correlation.columns, symbols, None if lenient else "correlation"), set(symbols)
    rows: dict[str, int] = {}
    for row, (name, found) in enumerate(named.items()):
        found = [name] if name in known else found
        if len(found) > 1:
            raise InputError(f"correlation: {name!r} stands for several symbols. Give a row for each of {found[:5]}.")
        if found and rows.setdefault(found[0], row) != row:
            raise InputError(f"correlation has more than one row for the symbol {found[0]!r}.")
    return list(rows), correlation.to_numpy()[np.ix_(list(rows.values()), list(rows.values()))]
