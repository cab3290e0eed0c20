"""Products of single vectors with the inverse G of a factored matrix, for use within compiled loops."""

from typing import NamedTuple

import numpy as np

from affineflow.arrays import Floats, Indices
from affineflow.solver.linalg.kernels import Compressed, kernel


class Triangles(NamedTuple):
    """The factors, the places in them of each row and each unknown, and the rows' scales."""

    lower: Compressed
    upper: Compressed
    row_at: Indices
    column_at: Indices
    scale: Floats


class Sparse(NamedTuple):
    """Vectors with a few entries each: vector i has `values[i]` at `places[i]`."""

    places: Indices
    values: Floats


@kernel
def solved(factors: Triangles, side: Floats) -> Floats:
    """Return G @ side."""
    work = np.empty(len(side))
    for row in range(len(side)):
        work[factors.row_at[row]] = side[row] * factors.scale[row]
    starts, indices, values = factors.lower
    for column in range(len(side)):
        known = work[column]
        if known != 0:
            for entry in range(starts[column], starts[column + 1]):
                work[indices[entry]] -= values[entry] * known
            work[column] = known  # the diagonal is among the entries
    starts, indices, values = factors.upper
    for row in range(len(work) - 1, -1, -1):
        total = work[row]
        for entry in range(starts[row] + np.uintp(1), starts[row + 1]):
            total -= values[entry] * work[indices[entry]]
        work[row] = total / values[starts[row]]
    solution = np.empty(len(side))
    for unknown in range(len(side)):
        solution[unknown] = work[factors.column_at[unknown]]
    return solution


@kernel
def solved_transposed(factors: Triangles, side: Floats) -> Floats:
    """Return side @ G."""
    work = np.empty(len(side))
    for unknown in range(len(side)):
        work[factors.column_at[unknown]] = side[unknown]
    starts, indices, values = factors.upper
    for row in range(len(work)):
        if work[row] != 0:
            known = work[row] / values[starts[row]]
            work[row] = known
            for entry in range(starts[row] + np.uintp(1), starts[row + 1]):
                work[indices[entry]] -= values[entry] * known
    starts, indices, values = factors.lower
    for column in range(len(work) - 1, -1, -1):
        total, work[column] = work[column], 0.0  # the diagonal is among the entries
        for entry in range(starts[column], starts[column + 1]):
            total -= values[entry] * work[indices[entry]]
        work[column] = total
    solution = np.empty(len(side))
    for row in range(len(side)):
        solution[row] = work[factors.row_at[row]] * factors.scale[row]
    return solution


@kernel
def solved_sparse(factors: Triangles, vectors: Sparse, is_transposed: bool) -> Floats:
    """Return a row for each vector v: G @ v, or v @ G."""
    solutions = np.empty((len(vectors.places), len(factors.scale)))
    for i in range(len(solutions)):
        side = np.zeros(len(factors.scale))
        for entry in range(vectors.places.shape[1]):
            side[vectors.places[i, entry]] += vectors.values[i, entry]
        solution = solved_transposed(factors, side) if is_transposed else solved(factors, side)
        for unknown in range(len(side)):
            solutions[i, unknown] = solution[unknown]
    return solutions
