"""Vectors of second-order Taylor models over the box [-1, 1]^k, with arithmetic that encloses the exact result.

An affine form is the case without quadratic terms. See Berz and Hoffstätter (1998).
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from affineflow.arrays import Floats, Indices
from affineflow.solver.linalg.kernels import kernel
from affineflow.solver.linalg.rounding import EPSILON, ROUNDING, absolute_sums
from affineflow.solver.sets import NO_CONDITION, Points, SideCondition
from affineflow.solver.taylor.domain import Domain, Restriction
from affineflow.solver.taylor.extremes import extremes
from affineflow.solver.taylor.groups import NO_GROUPS, Groups, LinearModel, add_slopes, linearised
from affineflow.solver.taylor.quadratics import add_products, add_values_at

# Tuning: the share of a polynomial's size by which its bound may exceed its maximum before more work is spent.
BOUND_SLACK = 1e-3
# Tuning: bounds over groups cost more, and a gap that is this share of the remainder is put up with too.
REMAINDER_SLACK = 0.1


class Bounds(NamedTuple):
    """A proven range per row, and points of the box at which the row comes near each end."""

    low: Floats
    high: Floats
    low_point: Points
    high_point: Points


@dataclass(frozen=True, slots=True, eq=False)
class TaylorModel:
    """Row i stands for a function within `remainder[i]` of center[i] + linear[i] @ z + quadratic terms.

    The quadratic terms are in the sums of the `groups`. `size` bounds the sum of a row's coefficients'
    magnitudes, and so the rounding error of an operation on it. With a `domain`, it holds on that part of the box only.
    """

    center: Floats
    linear: Floats
    quadratic: Floats
    groups: Groups
    remainder: Floats
    size: Floats
    domain: Domain | None = None

    __array_ufunc__ = None  # an array on the left of an operator defers to this class

    @classmethod
    def of(
        cls,
        center: Floats,
        linear: Floats | None = None,
        remainder: Floats | None = None,
        quadratic: Floats | None = None,
        groups: Groups = NO_GROUPS,
        domain: Domain | None = None,
    ) -> "TaylorModel":
        """Return the model with exactly these coefficients; what is left out is zero."""
        linear = np.zeros((len(center), 0)) if linear is None else np.ascontiguousarray(linear)
        quadratic = np.zeros((len(center), 0)) if quadratic is None else np.ascontiguousarray(quadratic)
        size = sum((absolute_sums(terms) for terms in (linear, quadratic) if terms.size), np.abs(center))
        remainder = np.zeros(len(center)) if remainder is None else remainder
        return cls(center, linear, quadratic, groups, remainder, size, domain)

    def __len__(self) -> int:
        return len(self.center)

    def __getitem__(self, rows: Indices | slice) -> "TaylorModel":
        if isinstance(rows, np.ndarray) and rows.dtype == np.intp:  # `take` is several times as quick as indexing
            linear, quadratic = self.linear.take(rows, axis=0), self.quadratic.take(rows, axis=0)
        else:
            linear, quadratic = self.linear[rows], self.quadratic[rows]
        remainder, size = self.remainder[rows], self.size[rows]
        return TaylorModel(self.center[rows], linear, quadratic, self.groups, remainder, size, self.domain)

    def __neg__(self) -> "TaylorModel":
        parts = -self.center, -self.linear, -self.quadratic
        return TaylorModel(*parts, self.groups, self.remainder, self.size, self.domain)

    def __add__(self, other: "TaylorModel | Floats | float") -> "TaylorModel":
        if isinstance(other, TaylorModel):
            return combination([(1.0, self), (1.0, other)])
        size = self.size + np.abs(other)
        remainder = (self.remainder + EPSILON * size) * (1 + ROUNDING)
        return TaylorModel(self.center + other, self.linear, self.quadratic, self.groups, remainder, size, self.domain)

    def __sub__(self, other: "TaylorModel | Floats | float") -> "TaylorModel":
        return combination([(1.0, self), (-1.0, other)]) if isinstance(other, TaylorModel) else self + -other

    def __mul__(self, other: "TaylorModel | Floats | float") -> "TaylorModel":
        if not isinstance(other, TaylorModel):
            return combination([(other, self)])
        groups = self.groups if self.groups.size else other.groups
        left, right = self.on(groups), other.on(groups)
        x = left._linearised()
        y = x if other is self else right._linearised()
        # With centre c, linear part l and truncation t, (c + l + t)(c' + l' + t') is
        # c' left + c right - c c' + l l' + (l t' + l' t + t t'). The bracket goes to the remainder.
        product = combination([(right.center, left), (left.center, right)], offset=-left.center * right.center)
        add_products(x.slopes, y.slopes, product.quadratic)
        bracket = x.linear_bound * y.truncation + y.linear_bound * x.truncation + x.truncation * y.truncation
        # In a square, t² lies in [0, truncation²], so half of that moves to the centre.
        shift = x.truncation**2 / 2 if other is self else 0.0
        saved = shift + 2 * x.dependency_gain if other is self else 0.0
        is_whole = product.domain is None
        added = x.linear_bound * y.linear_bound if is_whole else absolute_sums(x.slopes) * absolute_sums(y.slopes)
        size = product.size + added + shift
        remainder = (product.remainder + bracket - saved + ROUNDING * (size + bracket)) * (1 + ROUNDING)
        parts = product.center + shift, product.linear, product.quadratic
        return TaylorModel(*parts, groups, remainder, size, product.domain)

    __radd__ = __add__
    __rmul__ = __mul__

    def _linearised(self) -> LinearModel:
        model = (self.domain.linearised if self.domain else linearised)(self.linear, self.groups)
        return model._replace(truncation=model.truncation + (self._quadratic_bound + self.remainder))

    @property
    def _quadratic_bound(self) -> Floats:
        if self.domain is None:
            return absolute_sums(self.quadratic)
        return self.domain.quadratic_bounds(self.quadratic, self.groups)

    @property
    def restriction(self) -> Restriction | None:
        return self.domain.restriction(self.groups) if self.domain else None

    @property
    def coordinates(self) -> int:
        return int(self.linear.shape[1])

    @property
    def is_constant(self) -> bool:
        return self.coordinates == 0 and not self.remainder.any()

    @property
    def radius(self) -> Floats:
        """A quick bound on the distance from the centre."""
        linear_bound = self.domain.linear_bounds(self.linear) if self.domain else absolute_sums(self.linear)
        return (linear_bound + self._quadratic_bound + self.remainder) * (1 + ROUNDING)

    def inflated(self, error: Floats | float) -> "TaylorModel":
        """Return the model of any function within `error` of this one."""
        remainder = (self.remainder + error) * (1 + ROUNDING)
        return TaylorModel(self.center, self.linear, self.quadratic, self.groups, remainder, self.size, self.domain)

    def on(self, groups: Groups, coordinates: int = 0) -> "TaylorModel":
        """Return the same function with quadratic terms for `groups`, over at least so many coordinates."""
        coordinates, same = max(coordinates, len(groups.members)), groups.equals(self.groups)
        linear = self.linear
        if coordinates > linear.shape[1]:
            linear = _padded(linear, coordinates)
        elif same:
            return self
        if same:
            return TaylorModel(self.center, linear, self.quadratic, groups, self.remainder, self.size, self.domain)
        remainder = (self.remainder + self._quadratic_bound) * (1 + ROUNDING)
        quadratic = np.zeros((len(self), groups.pairs))
        return TaylorModel(self.center, linear, quadratic, groups, remainder, self.size, self.domain)

    def through(self, groups: Groups) -> "TaylorModel":
        """Return this function of the groups' sums as one of their members."""
        linear = np.zeros((len(self), len(groups.members)))
        add_slopes(self.linear, groups, linear)
        model = TaylorModel(self.center, linear, self.quadratic, groups, self.remainder, self.size)
        return model.inflated(ROUNDING * self.size)

    def mapped(self, matrix: sparse.csr_array | Floats) -> "TaylorModel":
        """Return matrix @ self."""
        if matrix.shape[1] != len(self):
            raise ValueError(f"A matrix of shape {matrix.shape} cannot map {len(self)} rows")
        error: Floats | float
        if isinstance(matrix, np.ndarray):
            magnitude, error = np.abs(matrix), ROUNDING + len(self) * EPSILON
            center, linear, quadratic = matrix @ self.center, matrix @ self.linear, matrix @ self.quadratic
            remainder, size = magnitude @ self.remainder, magnitude @ self.size
        else:
            starts, error = matrix.indptr.astype(np.intp), ROUNDING + np.diff(matrix.indptr) * EPSILON
            total = tuple(np.zeros((len(starts) - 1, *array.shape[1:])) for array in self._arrays)
            _add_mapped(starts, matrix.indices.astype(np.intp), matrix.data.astype(float), self._arrays, total)
            center, linear, quadratic, remainder, size = total
        remainder = (remainder + error * size) * (1 + error)
        return TaylorModel(center, linear, quadratic, self.groups, remainder, size, self.domain)

    @property
    def _arrays(self) -> tuple[Floats, ...]:
        return self.center, self.linear, self.quadratic, self.remainder, self.size

    def exp(self) -> "TaylorModel":
        """exp(c + v) = exp(c) (1 + v + v²/2 + R), with |R| ≤ |v|³/6 + |v|⁴/24 exp|v|."""
        parts = self.linear, self.remainder, self.quadratic
        variation = TaylorModel.of(np.zeros(len(self)), *parts, self.groups, self.domain)
        radius, scale = variation.radius, np.exp(self.center)
        series = combination([(scale, variation), (scale / 2, variation * variation)], offset=scale)
        return series.inflated(scale * (radius**3 / 6 + radius**4 / 24 * np.exp(radius)) * (1 + ROUNDING))

    def narrowed(self, middle: Floats, half: Floats) -> "TaylorModel":
        """Return the model on the part middle ± half of the box, which becomes the new box.

        The coordinates of a domain must stay whole.
        """
        groups, offset, span = self.groups.narrowed(middle, half)
        # Each old sum is offset + span * the new one.
        i, j = np.triu_indices(groups.size)
        pairs, to_slopes = np.arange(len(i)), np.zeros((len(i), groups.size))
        to_slopes[pairs, i] += offset[j]
        to_slopes[pairs, j] += offset[i]
        center = self.center + self.linear @ middle + self.quadratic @ (offset[i] * offset[j])
        linear, quadratic = self.linear * half, self.quadratic * (span[i] * span[j])
        add_slopes(self.quadratic @ to_slopes * span, groups, linear)
        remainder = self.remainder + ((len(i) + 4 * len(middle)) * EPSILON + ROUNDING) * self.size
        return TaylorModel(center, linear, quadratic, groups, remainder, self.size, self.domain)

    def truncated(self, coordinates: int) -> "TaylorModel":
        """Return the model with all terms in later coordinates moved to the remainder."""
        groups = self.groups
        if len(groups.members) > coordinates:
            groups = Groups.singletons(coordinates if groups.are_single else 0)
        kept = np.nonzero(~np.tri(self.groups.size, k=-1, dtype=bool))[1] < groups.size
        dropped = np.concatenate([self.linear[:, coordinates:], self.quadratic.compress(~kept, axis=1)], axis=1)
        linear, quadratic = self.linear[:, :coordinates].copy(), self.quadratic.compress(kept, axis=1)
        remainder = (self.remainder + absolute_sums(dropped)) * (1 + ROUNDING)
        return TaylorModel(self.center, linear, quadratic, groups, remainder, self.size, self.domain)

    def bounds(self, condition: SideCondition = NO_CONDITION) -> Bounds:
        """Return the range of each row over the box, or over its part that the side condition admits."""
        whole = self.on(self.groups, int(condition.coordinates.max(initial=-1)) + 1)
        slack = BOUND_SLACK * self.radius + (0.0 if self.groups.are_single else REMAINDER_SLACK) * self.remainder
        polynomial = whole.linear, whole.quadratic, self.groups
        low, high, low_point, high_point = extremes(*polynomial, condition, self.restriction, slack)
        low, high = low - self.remainder, high + self.remainder
        # A row that does not vary stays exact, so that a setpoint at a limit does not seem to pass it.
        error = ROUNDING * (self.size + self.remainder) * (low != high)
        return Bounds(self.center + low - error, self.center + high + error, low_point, high_point)

    def at(self, rows: Indices, points: Points | Floats) -> tuple[Floats, Floats]:
        """Return the value of each chosen row at a point of its own, and the error of that value.

        If `rows` is a column, each row is taken at every point, and coordinates that the points lack go to the error.
        """
        if rows.ndim == 2:
            return self[rows[:, 0]]._at_every(np.asarray(points, float))
        value = self.center[rows]
        add_values_at(self.linear, self.quadratic, self.groups, rows, points, value)
        return value, self._value_error[rows]

    @property
    def _value_error(self) -> Floats:
        terms = 3 * self.linear.shape[1] + self.quadratic.shape[1]
        return np.asarray(self.remainder + (terms + 8) * EPSILON * self.size)

    def _at_every(self, points: Floats) -> tuple[Floats, Floats]:
        model = self.truncated(points.shape[1]) if self.coordinates > points.shape[1] else self
        value = model.linear @ points[:, : model.coordinates].T + model.center[:, None]
        if model.groups.size:
            sums, (i, j) = np.ascontiguousarray(model.groups.sums(points).T), np.triu_indices(model.groups.size)
            value += model.quadratic @ (sums[i] * sums[j])
        return value, np.broadcast_to(model._value_error[:, None], value.shape)


@kernel
def _weighted_sum(weights: Floats, matrices: tuple[Floats, ...]) -> Floats:
    """Return the sum of matrices of one shape, each with a weight for each row, in one pass over the memory."""
    total = np.empty_like(matrices[0])
    for row in range(len(total)):
        for j in range(total.shape[1]):
            value = 0.0
            for part in range(len(matrices)):
                value += weights[part, row] * matrices[part][row, j]
            total[row, j] = value
    return total


def _summed_terms(weights: Floats, matrices: list[Floats]) -> Floats:
    """Return `_weighted_sum` for matrices of which some lack the last columns."""
    width = max(matrix.shape[1] for matrix in matrices)
    if width == 0:
        return matrices[0]
    if not all(matrix.shape[1] for matrix in matrices):
        filled = [part for part, matrix in enumerate(matrices) if matrix.shape[1]]
        weights, matrices = weights[filled], [matrices[part] for part in filled]
    # A kernel can loop over a tuple only if its arrays are of one type, and being writeable is a part of that.
    uniform = (
        x if x.shape[1] == width and x.dtype == float and x.flags.writeable else _padded(x, width) for x in matrices
    )
    return _weighted_sum(weights, tuple(uniform))


def _padded(matrix: Floats, width: int) -> Floats:
    padded = np.zeros((len(matrix), width))
    padded[:, : matrix.shape[1]] = matrix
    return padded


@kernel
def _summed_vectors(vectors: Floats, center: Floats) -> tuple[Floats, Floats]:
    """Add to `center`, and return the remainder and size. `vectors` holds weights, centres, remainders and sizes."""
    remainder, size = np.empty(len(center)), np.empty(len(center))
    for row in range(len(center)):
        error, size[row] = 0.0, abs(center[row])
        for part in range(vectors.shape[1]):
            weight = vectors[0, part, row]
            center[row] += weight * vectors[1, part, row]
            error += abs(weight) * vectors[2, part, row]
            size[row] += abs(weight) * vectors[3, part, row]
        remainder[row] = (error + ROUNDING * size[row]) * (1 + ROUNDING)
    return remainder, size


@kernel
def _add_mapped(
    starts: Indices, sources: Indices, weights: Floats, part: tuple[Floats, ...], total: tuple[Floats, ...]
) -> None:
    """Add a sparse matrix, given by rows, times `part`."""
    center, linear, quadratic, remainder, size = part
    total_center, total_linear, total_quadratic, total_remainder, total_size = total
    for row in range(len(total_center)):
        for entry in range(starts[row], starts[row + 1]):
            source, weight = sources[entry], weights[entry]
            total_center[row] += weight * center[source]
            total_remainder[row] += abs(weight) * remainder[source]
            total_size[row] += abs(weight) * size[source]
            for j in range(linear.shape[1]):
                total_linear[row, j] += weight * linear[source, j]
            for j in range(quadratic.shape[1]):
                total_quadratic[row, j] += weight * quadratic[source, j]


def combination(parts: Sequence[tuple[Floats | float, TaylorModel]], offset: Floats | float = 0.0) -> TaylorModel:
    """Return offset + the sum of a few weight * model. Weights may carry the error of a short formula."""
    groups, domain = NO_GROUPS, None
    for _, part in parts:
        groups, domain = groups if groups.size else part.groups, domain or part.domain
    models = [part.on(groups) if part.groups.size else part for _, part in parts]
    center, vectors = np.zeros(len(models[0])) + offset, np.empty((4, len(models), len(models[0])))
    for i, ((weight, _), model) in enumerate(zip(parts, models, strict=True)):
        vectors[0, i], vectors[1, i], vectors[2, i], vectors[3, i] = weight, model.center, model.remainder, model.size
    remainder, size = _summed_vectors(vectors, center)
    linear = _summed_terms(vectors[0], [model.linear for model in models])
    quadratic = _summed_terms(vectors[0], [model.quadratic for model in models])
    return TaylorModel(center, linear, quadratic, groups, remainder, size, domain)


def shared_domain(models: Iterable[TaylorModel]) -> Domain | None:
    """Return the domain of models over one box, of which some may hold on all of it."""
    return next((model.domain for model in models if model.domain), None)


_ARRAYS = "center", "linear", "quadratic", "remainder", "size"


def stacked(parts: Sequence[TaylorModel]) -> TaylorModel:
    """Return the rows of several models as one."""
    groups = max((part.groups for part in parts), key=lambda groups: groups.size)
    coordinates = max(part.coordinates for part in parts)
    parts = [part.on(groups, coordinates) for part in parts]
    arrays = {name: np.concatenate([getattr(part, name) for part in parts]) for name in _ARRAYS}
    return TaylorModel(groups=groups, domain=shared_domain(parts), **arrays)


def replaced(whole: TaylorModel, rows: Indices, part: TaylorModel) -> TaylorModel:
    """Return `whole` with some rows taken from `part`."""
    groups = whole.groups if whole.groups.size else part.groups
    whole, part = whole.on(groups, part.coordinates), part.on(groups, whole.coordinates)
    arrays = {name: getattr(whole, name).copy() for name in _ARRAYS}
    for name, array in arrays.items():
        array[rows] = getattr(part, name)
    return TaylorModel(groups=groups, domain=whole.domain or part.domain, **arrays)
