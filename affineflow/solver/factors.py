"""Sparse LU factors, with a bound on their error and on the magnitudes of their inverse."""

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from affineflow.solver.numerics import EPSILON, Floats, Indices, NotProvenError, kernel

# Right-hand sides per sweep: a few vector registers wide, and small enough to stay in the cache.
LANES = 32

Compressed = tuple[Indices, Indices, Floats]  # starts, indices, values


def _compressed(matrix: sparse.csc_array | sparse.csr_array) -> Compressed:
    # Unsigned indices spare the compiled loops a test for negative ones.
    return matrix.indptr.astype(np.uintp), matrix.indices.astype(np.uintp), matrix.data  # type: ignore[return-value]


@kernel
def _substitute(lower: Compressed, upper: Compressed, block: Floats, touched: Floats) -> None:
    """Solve in place for LANES right-hand sides. `lower` is by columns, `upper` by rows with the diagonal first."""
    starts, indices, values = lower
    for column in range(len(touched)):
        if touched[column]:
            for entry in range(starts[column], starts[column + 1]):
                row, value = indices[entry], values[entry]
                if row != column:
                    touched[row] = 1.0
                    for lane in range(LANES):
                        block[row, lane] -= value * block[column, lane]
    starts, indices, values = upper
    total = np.empty(LANES)
    for row in range(len(touched) - 1, -1, -1):
        for lane in range(LANES):
            total[lane] = block[row, lane] if touched[row] else 0.0
        for entry in range(starts[row] + np.uintp(1), starts[row + 1]):
            column, value = indices[entry], values[entry]
            for lane in range(LANES):
                total[lane] -= value * block[column, lane]
        reciprocal = 1 / values[starts[row]]
        for lane in range(LANES):
            block[row, lane] = total[lane] * reciprocal


@kernel
def _solve(lower: Compressed, upper: Compressed, row_at: Indices, column_at: Indices, sides: Floats) -> Floats:
    size, count = sides.shape
    solution, block, touched = np.empty((size, count)), np.zeros((size, LANES)), np.ones(size)
    for first in range(0, count, LANES):
        width = min(LANES, count - first)
        for row in range(size):
            for lane in range(LANES):
                block[row_at[row], lane] = sides[row, first + lane] if lane < width else 0.0
        _substitute(lower, upper, block, touched)
        for row in range(size):
            for lane in range(width):
                solution[row, first + lane] = block[column_at[row], lane]
    return solution


@kernel
def _spread(
    lower: Compressed, upper: Compressed, rows: Indices, values: Floats, weights: Floats, pairs: Indices
) -> Floats:
    size = len(lower[0]) - 1
    sums, touched, lanes = np.zeros((2, len(pairs))), np.zeros(size), np.zeros((2, LANES))
    block = np.zeros((size + 1, LANES))  # the last row stays zero
    for first in range(0, len(rows), LANES):
        block[:] = 0.0
        touched[:] = 0.0
        lanes[:] = 0.0
        for lane in range(min(LANES, len(rows) - first)):
            lanes[0, lane], lanes[1, lane] = weights[0, first + lane], weights[1, first + lane]
            for entry in range(rows.shape[1]):
                block[rows[first + lane, entry], lane] += values[first + lane, entry]
                touched[rows[first + lane, entry]] = 1.0
        _substitute(lower, upper, block, touched)
        for pair in range(len(pairs)):
            plus, minus = np.uintp(pairs[pair, 0]), np.uintp(pairs[pair, 1])
            first_sum = second_sum = 0.0
            for lane in range(LANES):
                magnitude = abs(block[plus, lane] - block[minus, lane])
                first_sum += magnitude * lanes[0, lane]
                second_sum += magnitude * lanes[1, lane]
            sums[0, pair] += first_sum
            sums[1, pair] += second_sum
    return sums


@kernel
def _relative_residual(
    matrix: Compressed, row_at: Indices, order: Indices, lower: Compressed, upper: Compressed
) -> float:
    """Return the largest entry of |A - LU| / (|L||U|). All three matrices are by columns."""
    size, worst = len(row_at), 0.0
    residual, scale, filled = np.zeros(size), np.zeros(size), np.empty(size, np.uintp)
    for column in range(size):
        count = 0
        for entry in range(upper[0][column], upper[0][column + 1]):
            middle = upper[1][entry]
            for other in range(lower[0][middle], lower[0][middle + np.uintp(1)]):
                row, product = lower[1][other], lower[2][other] * upper[2][entry]
                if scale[row] == 0.0 and product != 0.0:
                    filled[count] = row
                    count += 1
                residual[row] += product
                scale[row] += abs(product)
        for entry in range(matrix[0][order[column]], matrix[0][order[column] + 1]):
            if matrix[2][entry] != 0.0 and scale[row_at[matrix[1][entry]]] == 0.0:
                return np.inf
            residual[row_at[matrix[1][entry]]] -= matrix[2][entry]
        for row in filled[:count]:
            worst = max(worst, abs(residual[row]) / scale[row])
            residual[row] = scale[row] = 0.0
    return worst


@kernel
def _absolute_product(lower: Compressed, upper: Compressed, row_at: Indices, column_at: Indices, x: Floats) -> Floats:
    """Return |L||U|x, in the order of the matrix's own rows and columns."""
    ordered, product = np.empty(len(x)), np.zeros(len(x))
    for column in range(len(x)):
        ordered[column_at[column]] = x[column]
    for middle in range(len(x)):
        total = 0.0
        for entry in range(upper[0][middle], upper[0][middle + 1]):
            total += abs(upper[2][entry]) * ordered[upper[1][entry]]
        for entry in range(lower[0][middle], lower[0][middle + 1]):
            product[lower[1][entry]] += abs(lower[2][entry]) * total
    return product[row_at]


class Factors:
    """The factors of a matrix that is stored with row and column i at `position[i]`, an order with little fill."""

    def __init__(self, matrix: sparse.csc_array, position: Indices) -> None:
        self._matrix, self._position = matrix, position
        try:
            self._lu = splu(
                matrix, "NATURAL", diag_pivot_thresh=0.01, relax=1, panel_size=1, options={"SymmetricMode": True}
            )
        except RuntimeError as error:
            raise NotProvenError("the power flow's Jacobian is singular") from error
        self._row_at = self._lu.perm_r.astype(np.intp)[position]
        self._column_at = self._lu.perm_c.astype(np.intp)[position]

    @cached_property
    def _triangles(self) -> tuple[Compressed, Compressed]:
        return _compressed(self._lu.L), _compressed(self._lu.U.tocsr())

    @cached_property
    def _backward_error(self) -> float:
        """Return e such that every computed solution x of A x = b has |A x - b| <= e |L||U||x|.

        It is the measured residual of the factors, plus the rounding of that measurement and of two
        substitutions (Higham 2002, theorem 8.5).
        """
        lower, upper = self._triangles
        row_at, order = self._lu.perm_r.astype(np.intp), np.argsort(self._lu.perm_c)
        measured = _relative_residual(_compressed(self._matrix), row_at, order, lower, _compressed(self._lu.U))
        longest = max(int(np.bincount(lower[1].astype(np.intp)).max()), int(np.diff(upper[0]).max()))
        return 2 * measured + (3 * longest + 16) * EPSILON

    def step(self, side: Floats) -> Floats:
        """Solve for one right-hand side."""
        ordered = np.empty_like(side)
        ordered[self._position] = side
        return np.asarray(self._lu.solve(ordered)[self._position])

    def solve(self, sides: Floats) -> Floats:
        """Solve for each column."""
        return _solve(*self._triangles, self._row_at, self._column_at, np.ascontiguousarray(sides))

    def residual_bound(self, solution_size: Floats) -> Floats:
        """Bound the residual of a weighted sum of computed solutions, from the same sum of their magnitudes."""
        return self._backward_error * _absolute_product(*self._triangles, self._row_at, self._column_at, solution_size)

    def spread(self, rows: Indices, values: Floats, weights: Floats, pairs: Indices) -> Floats:
        """Return the sums over sparse columns b of weight * |x[i] - x[j]|, x the computed solution for b.

        Column c has `values[c]` in `rows[c]`; `weights` has two rows, which are summed apart; each of `pairs`
        is (i, j), with j = -1 for x[i] alone. The inverse is streamed, so memory stays linear in the size.
        """
        rows = self._row_at[rows]
        order = np.argsort(rows[:, 0], kind="stable")  # neighbours share most of their forward substitution
        pairs = np.append(self._column_at, len(self._column_at))[pairs]
        sums = _spread(*self._triangles, rows[order], values[order], np.ascontiguousarray(weights[:, order]), pairs)
        return sums * (1 + (len(rows) + 8) * EPSILON)
