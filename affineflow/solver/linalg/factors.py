"""Sparse LU factors, with a bound on their error and on the magnitudes of their inverse."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from affineflow.arrays import Floats, Indices, Mask
from affineflow.solver.errors import NotProvenError
from affineflow.solver.linalg.kernels import Compressed, kernel
from affineflow.solver.linalg.lanes import LANES, add_scaled, load, store, weighted_size, zeros
from affineflow.solver.linalg.regions import by_region, elimination_tree, regions_of, restricted, with_border
from affineflow.solver.linalg.rounding import EPSILON
from affineflow.solver.linalg.threads import in_threads
from affineflow.solver.linalg.triangles import Triangles

# Tuning: the draws serve an estimate only, and the pivots' error is measured.
PIVOT_THRESHOLD = 1e-3
_CAUCHY_DRAWS = np.random.default_rng(0).standard_cauchy((2048, LANES))
# Tuning: the rows of the smallest regions, and by how much those of each further cut are larger.
REGION_ROWS, REGION_GROWTH = 512, 6
# Tuning: a thread's task has at least so many columns times rows, and one round has at most so many tasks.
TASK_WORK, MAX_TASKS = 2_000_000, 16


class _Sides(NamedTuple):
    """Sparse right-hand sides, in the order and the scale of the factors, with two weights for each."""

    rows: Indices
    values: Floats
    weights: Floats

    def taken(self, columns: Indices) -> "_Sides":
        return _Sides._make(part.take(columns, axis=0) for part in self)

    def joined(self, other: "_Sides") -> "_Sides":
        return _Sides._make(map(np.concatenate, zip(self, other, strict=True)))


def compressed(matrix: sparse.csc_array | sparse.csr_array) -> Compressed:
    return matrix.indptr.astype(np.uintp), matrix.indices.astype(np.uintp), matrix.data


@kernel
def _block(rows: int) -> Floats:
    """Return zeros with LANES columns, whose rows start on cache lines."""
    memory = np.zeros(rows * LANES + 8)
    first = (64 - np.intp(memory.ctypes.data) % 64) // 8
    return memory[first : first + rows * LANES].reshape(rows, LANES)


@kernel
def _substitute(lower: Compressed, upper: Compressed, block: Floats, touched: Mask) -> None:
    """Solve in place for LANES right-hand sides, whose rows count as zero unless `touched`.

    `lower` is by columns, and `upper` by rows with the diagonal first.
    """
    starts, indices, values = lower
    for column in range(len(touched)):
        if touched[column]:
            known = load(block, column)
            for entry in range(starts[column], starts[column + 1]):
                row = indices[entry]
                if row != column:
                    store(block, row, add_scaled(load(block, row) if touched[row] else zeros(), -values[entry], known))
                    touched[row] = True
    starts, indices, values = upper
    for row in range(len(touched) - 1, -1, -1):
        total = load(block, row) if touched[row] else zeros()
        for entry in range(starts[row] + np.uintp(1), starts[row + 1]):
            total = add_scaled(total, -values[entry], load(block, indices[entry]))
        store(block, row, add_scaled(zeros(), 1 / values[starts[row]], total))


@kernel
def _solve(
    lower: Compressed, upper: Compressed, row_at: Indices, column_at: Indices, scale: Floats, sides: Floats
) -> Floats:
    size, count = sides.shape
    solution, block, touched = np.empty((size, count)), _block(size), np.ones(size, np.bool_)
    for first in range(0, count, LANES):
        width = min(LANES, count - first)
        for row in range(size):
            store(block, row_at[row], zeros())
            for lane in range(width):
                block[row_at[row], lane] = sides[row, first + lane] * scale[row]
        _substitute(lower, upper, block, touched)
        for row in range(size):
            for lane in range(width):
                solution[row, first + lane] = block[column_at[row], lane]
    return solution


@kernel
def spread_columns(
    lower: Compressed, upper: Compressed, rows: Indices, values: Floats, weights: Floats, pairs: Indices
) -> Floats:
    """Return `Factors.spread`'s sums, not rounded up. All is in the order and the scale of the factors."""
    size = len(lower[0]) - 1
    sums, touched, lanes = np.zeros((len(pairs), 2)), np.zeros(size, np.bool_), _block(2)
    block = _block(size + 1)  # the last row stays zero
    for first in range(0, len(rows), LANES):
        touched[:] = False
        lanes[:] = 0.0
        for lane in range(min(LANES, len(rows) - first)):
            lanes[0, lane], lanes[1, lane] = weights[first + lane, 0], weights[first + lane, 1]
            for entry in range(rows.shape[1]):
                row = rows[first + lane, entry]
                if not touched[row]:
                    store(block, row, zeros())
                    touched[row] = True
                block[row, lane] += values[first + lane, entry]
        _substitute(lower, upper, block, touched)
        first_weights, second_weights = load(lanes, 0), load(lanes, 1)
        for pair in range(len(pairs)):
            difference = add_scaled(load(block, pairs[pair, 0]), -1.0, load(block, pairs[pair, 1]))
            sums[pair, 0] += weighted_size(difference, first_weights)
            sums[pair, 1] += weighted_size(difference, second_weights)
    return sums


def _spread_in_region(
    lower: Compressed, upper: Compressed, members: Indices, sides: _Sides, pairs: Indices
) -> tuple[Floats, Indices, Floats]:
    """Return the pairs' sums for the solutions within a region, its border, and the sums of what is left there."""
    rows, place = with_border(lower, members, sides.rows.ravel())
    inner, size = len(members), len(rows)
    # The border's rows become those of the identity, so that the solution there is what the region leaves.
    triangles = restricted(lower, members, place, size, size), restricted(upper, members, place, inner, size)
    ends, border = place[pairs], np.full((size - inner, 2), size)
    ends[(ends < 0) | (ends >= inner)] = size
    border[:, 0] = np.arange(inner, size)
    sums = spread_columns(*triangles, place[sides.rows], sides.values, sides.weights, np.concatenate([ends, border]))
    return sums[: len(pairs)], rows[inner:], sums[len(pairs) :]


@kernel
def _sketch(
    lower: Compressed, upper: Compressed, rows: Indices, values: Floats, draws: Floats, pairs: Indices
) -> Floats:
    size = len(lower[0]) - 1
    block, estimates = _block(size + 1), np.empty(len(pairs))
    for column in range(len(rows)):
        for entry in range(rows.shape[1]):
            row = rows[column, entry]
            store(block, row, add_scaled(load(block, row), values[column, entry], load(draws, column % len(draws))))
    _substitute(lower, upper, block, np.ones(size, np.bool_))
    for pair in range(len(pairs)):
        logarithm = 0.0
        for first in range(0, LANES, 8):
            product = 1.0
            for lane in range(first, first + 8):
                product *= block[pairs[pair, 0], lane] - block[pairs[pair, 1], lane]
            logarithm += np.log(abs(product))
        estimates[pair] = np.exp(logarithm / LANES)
    return estimates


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
    """The factors of a matrix that is stored with row and column i at `position[i]`, an order with little fill.

    The matrix is overwritten.
    """

    def __init__(self, matrix: sparse.csc_array, position: Indices) -> None:
        # Rows are scaled by powers of two, which is exact, so that the pivots stay on the diagonal.
        row_sizes = np.bincount(matrix.indices, np.abs(matrix.data), len(position))
        row_scale = np.ldexp(1.0, -np.frexp(row_sizes)[1])
        matrix.data *= row_scale[matrix.indices]
        self.__setstate__((matrix, position, row_scale[position]))

    def __getstate__(self) -> tuple[sparse.csc_array, Indices, Floats]:
        """SuperLU's factors cannot be pickled, so a copy factors the matrix again."""
        return self._matrix, self._position, self._scale

    def __setstate__(self, state: tuple[sparse.csc_array, Indices, Floats]) -> None:
        self._matrix, self._position, self._scale = matrix, position, _ = state
        try:
            self._lu = splu(matrix, "NATURAL", PIVOT_THRESHOLD, relax=1, panel_size=1, options={"SymmetricMode": True})
        except RuntimeError as error:
            raise NotProvenError("the power flow's Jacobian is singular") from error
        self._row_at = self._lu.perm_r.astype(np.intp)[position]
        self._column_at = self._lu.perm_c.astype(np.intp)[position]

    @cached_property
    def _triangles(self) -> tuple[Compressed, Compressed]:
        return compressed(self._lu.L), compressed(self._lu.U.tocsr())

    @cached_property
    def _backward_error(self) -> float:
        """Return e such that every computed solution x of A x = b has |A x - b| <= e |L||U||x|.

        It is the measured residual of the factors, doubled for its own rounding. Its measurement and each of the two
        substitutions add γₙ, with n the length of the longest row (Higham 2002, theorems 8.5 and 9.4), and so does
        each cut into regions (see `spread`).
        """
        lower, upper = self._triangles
        row_at, order = self._lu.perm_r.astype(np.intp), np.argsort(self._lu.perm_c)
        measured = _relative_residual(compressed(self._matrix), row_at, order, lower, compressed(self._lu.U))
        longest = max(int(np.bincount(lower[1].astype(np.intp)).max()), int(np.diff(upper[0]).max()))
        return 2 * measured + ((3 + len(self._region_sizes)) * longest + 16) * EPSILON

    @property
    def determinant_sign(self) -> int:
        size = len(self._position)
        pivoting = sparse.csr_array((np.ones(size), (self._lu.perm_r, self._lu.perm_c)), shape=(size, size))
        cycles, _ = connected_components(pivoting)
        swaps = size - cycles
        negative_pivots = np.count_nonzero(self._lu.U.diagonal() < 0)
        return -1 if (swaps + negative_pivots) % 2 else 1

    def triangles(self, rows: Indices) -> Triangles:
        """Return the factors for compiled loops, of the matrix that has these rows of this one."""
        return Triangles(*self._triangles, self._row_at[rows], self._column_at, self._scale[rows])

    def step(self, side: Floats) -> Floats:
        """Solve for one right-hand side."""
        ordered = np.empty_like(side)
        ordered[self._position] = side * self._scale
        return np.asarray(self._lu.solve(ordered)[self._position])

    def solve(self, sides: Floats) -> Floats:
        """Solve for each column."""
        return _solve(*self._triangles, self._row_at, self._column_at, self._scale, np.ascontiguousarray(sides))

    def residual_bound(self, solution_size: Floats) -> Floats:
        """Bound the residual of a weighted sum of computed solutions, from the same sum of their magnitudes."""
        product = _absolute_product(*self._triangles, self._row_at, self._column_at, solution_size)
        return self._backward_error * product / self._scale

    def estimated_spread(self, rows: Indices, values: Floats, weights: Floats, pairs: Indices) -> Floats:
        """Estimate `spread` for one row of weights, within a factor of about two, from a single solve.

        A sum with Cauchy-distributed factors has the sum of its terms' magnitudes as its geometric mean.
        """
        values = values * self._scale[rows] * weights[:, None]
        return _sketch(*self._triangles, self._row_at[rows], values, _CAUCHY_DRAWS, self._pairs_at(pairs))

    def _pairs_at(self, pairs: Indices) -> Indices:
        return np.append(self._column_at, len(self._column_at))[pairs]

    def spread(
        self, rows: Indices, values: Floats, weights: Floats, pairs: Indices, is_light: Mask | None = None
    ) -> Floats:
        """Bound the sums over sparse columns b of weight * |x[i] - x[j]|, x the computed solution for b.

        Column c has `values[c]` in `rows[c]`; `weights` has two rows, each with its own sums; each of `pairs`
        is (i, j), with j = -1 for x[i] alone. The inverse is streamed, so memory stays linear in the size.

        A column costs a solve over all rows, unless it `is_light`. It is then solved within its region, which gives
        some x₀ and leaves y on the border. Its solution is by definition x = x₀ + Σ y[k] x_k, with x_k that for the
        unit column k, and is bounded term by term. So all light columns share the few x_k, which larger regions
        split in the same way. That x does not depend on the weights.

        `residual_bound` holds for it, given these sums. With m = |x₀| + Σ |y[k]| |x_k|, the terms' own residuals add
        up to e |L||U| m as for any solves. Forming y adds γₙ |y|, and |y| is within |L||U| m as y ≈ Σ y[k] L U x_k.
        """
        sides, pairs = _Sides(self._row_at[rows], values * self._scale[rows], weights.T), self._pairs_at(pairs)
        sums = np.zeros((len(pairs), 2))
        if is_light is not None and is_light.any():
            light = sides.taken(np.flatnonzero(is_light))
            for region_of in self._cuts:
                light = self._spread_in_regions(light, region_of, pairs, sums)
            sides = sides.taken(np.flatnonzero(~is_light)).joined(light)
        order = np.argsort(sides.rows[:, 0], kind="stable")  # neighbours share most of their forward substitution
        task_count = min(MAX_TASKS, 1 + len(order) * len(self._scale) // TASK_WORK)
        tasks = np.split(order, LANES * (np.arange(1, task_count) * len(order) // (task_count * LANES)))
        lower, upper = self._triangles
        for part in in_threads(lambda columns: spread_columns(lower, upper, *sides.taken(columns), pairs), tasks):
            sums += part
        # A border's weights are sums too, so their rounding adds to that of the last ones, once for each cut.
        return sums.T * (1 + (len(self._region_sizes) + 1) * (len(rows) + len(self._scale) + LANES) * EPSILON)

    @property
    def _region_sizes(self) -> list[int]:
        sizes = [REGION_ROWS]
        while 2 * sizes[-1] < len(self._scale):
            sizes.append(REGION_GROWTH * sizes[-1])
        return sizes[:-1]

    @cached_property
    def _cuts(self) -> list[Indices]:
        """For each size of region, each row's region."""
        parent = elimination_tree(compressed(self._lu.L.tocsr()), compressed(self._lu.U))
        return [regions_of(parent, size) for size in self._region_sizes]

    def _spread_in_regions(self, sides: _Sides, region_of: Indices, pairs: Indices, sums: Floats) -> _Sides:
        """Add to `sums` what columns give within their regions. Return the other columns, and the borders' own."""
        (lower, upper), count = self._triangles, int(region_of.max()) + 1
        home, ends = region_of[sides.rows.min(axis=1)], region_of[pairs]
        ends[ends[:, 0] == ends[:, 1], 1] = -1
        passed_on = np.zeros((len(region_of), 2))
        for members, columns, met in zip(*(by_region(x.ravel(), count) for x in (region_of, home, ends)), strict=True):
            if len(columns):
                chosen = met // 2  # the pairs with an end in this region
                inside, border, left = _spread_in_region(lower, upper, members, sides.taken(columns), pairs[chosen])
                sums[chosen] += inside
                passed_on[border] += left
        border = np.flatnonzero(passed_on.any(axis=1))
        units = np.zeros((len(border), sides.rows.shape[1]))
        units[:, 0] = 1.0
        of_borders = _Sides(border[:, None].repeat(units.shape[1], axis=1), units, passed_on[border])
        return sides.taken(np.flatnonzero(home < 0)).joined(of_borders)
