"""Vectors of second-order Taylor models over the box [-1, 1]^k, with arithmetic that encloses the exact result."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from affineflow.solver.numerics import EPSILON, ROUNDING, Floats, Indices, Points, absolute_sums, kernel, weak_sums
from affineflow.solver.quadratics import NO_LINK, Link, add_products, extremes, values_at

NO_STRONG = np.zeros(0, np.intp)
# The share of a polynomial's size by which its bound may exceed its maximum before more work is spent.
BOUND_SLACK = 1e-3


class Bounds(NamedTuple):
    """A proven range per row, and points of the box at which the row comes near each end."""

    low: Floats
    high: Floats
    low_point: Points
    high_point: Points


@dataclass(frozen=True, slots=True, eq=False)
class Expansion:
    """Row i stands for a function within `remainder[i]` of center[i] + linear[i] @ z + quadratic terms.

    Only the `strong` coordinates have quadratic terms. `size` bounds the sum of a row's coefficients'
    magnitudes, and so the rounding error of an operation on it.
    """

    center: Floats
    linear: Floats
    quadratic: Floats
    strong: Indices
    remainder: Floats
    size: Floats

    __array_ufunc__ = None  # an array on the left of an operator defers to this class

    @classmethod
    def of(
        cls,
        center: Floats,
        linear: Floats | None = None,
        remainder: Floats | None = None,
        quadratic: Floats | None = None,
        strong: Indices = NO_STRONG,
    ) -> "Expansion":
        """Return the expansion with exactly these coefficients; what is left out is zero."""
        linear = np.zeros((len(center), 0)) if linear is None else np.ascontiguousarray(linear)
        quadratic = np.zeros((len(center), 0)) if quadratic is None else np.ascontiguousarray(quadratic)
        size = np.abs(center) + absolute_sums(linear) + absolute_sums(quadratic)
        return cls(center, linear, quadratic, strong, np.zeros(len(center)) if remainder is None else remainder, size)

    def __len__(self) -> int:
        return len(self.center)

    def __getitem__(self, rows: Indices | slice) -> "Expansion":
        parts = self.center[rows], self.linear[rows], self.quadratic[rows]
        return Expansion(*parts, self.strong, self.remainder[rows], self.size[rows])

    def __neg__(self) -> "Expansion":
        return Expansion(-self.center, -self.linear, -self.quadratic, self.strong, self.remainder, self.size)

    def __add__(self, other: "Expansion | Floats | float") -> "Expansion":
        if isinstance(other, Expansion):
            return combination([(1.0, self), (1.0, other)])
        size = self.size + np.abs(other)
        remainder = (self.remainder + EPSILON * size) * (1 + ROUNDING)
        return Expansion(self.center + other, self.linear, self.quadratic, self.strong, remainder, size)

    def __sub__(self, other: "Expansion | Floats | float") -> "Expansion":
        return combination([(1.0, self), (-1.0, other)]) if isinstance(other, Expansion) else self + -other

    def __mul__(self, other: "Expansion | Floats | float") -> "Expansion":
        if not isinstance(other, Expansion):
            return combination([(other, self)])
        strong = self.strong if len(self.strong) else other.strong
        left, right = self.on(strong), other.on(strong)
        left_strong, left_reach, left_rest = split = left._split()
        right_strong, right_reach, right_rest = split if other is self else right._split()
        product = combination([(right.center, left), (left.center, right)], offset=-left.center * right.center)
        add_products(left_strong, right_strong, product.quadratic)
        unsigned = left_rest * right_rest
        # The square of the part that is not expanded is never negative.
        shift = unsigned / 2 if other is self else 0.0
        size = product.size + left_reach * right_reach + shift
        remainder = product.remainder + left_reach * right_rest + right_reach * left_rest + unsigned - shift
        remainder = (remainder + ROUNDING * size) * (1 + ROUNDING)
        return Expansion(product.center + shift, product.linear, product.quadratic, strong, remainder, size)

    __radd__ = __add__
    __rmul__ = __mul__

    def _split(self) -> tuple[Floats, Floats, Floats]:
        """Return the strong linear coefficients, a bound on their terms, and one on all other variation."""
        strong_part, rest = self.linear, absolute_sums(self.quadratic) + self.remainder
        if len(self.strong) < self.linear.shape[1]:
            strong_part = self.linear.take(self.strong, axis=1)
            rest += weak_sums(self.linear, self.strong)
        return strong_part, absolute_sums(strong_part), rest

    @property
    def radius(self) -> Floats:
        """A quick bound on the distance from the centre."""
        return (absolute_sums(self.linear) + absolute_sums(self.quadratic) + self.remainder) * (1 + ROUNDING)

    def blurred(self, error: Floats | float) -> "Expansion":
        """Return the expansion of any function within `error` of this one."""
        remainder = (self.remainder + error) * (1 + ROUNDING)
        return Expansion(self.center, self.linear, self.quadratic, self.strong, remainder, self.size)

    def on(self, strong: Indices, coordinates: int = 0) -> "Expansion":
        """Return the same function with quadratic terms for `strong`, over at least so many coordinates."""
        coordinates = max(coordinates, int(strong[-1]) + 1 if len(strong) else 0)
        same = strong is self.strong or np.array_equal(strong, self.strong)
        if same and coordinates <= self.linear.shape[1]:
            return self
        linear = np.zeros((len(self), max(coordinates, self.linear.shape[1])))
        linear[:, : self.linear.shape[1]] = self.linear
        if same:
            return Expansion(self.center, linear, self.quadratic, strong, self.remainder, self.size)
        quadratic = np.zeros((len(self), len(strong) * (len(strong) + 1) // 2))
        remainder = (self.remainder + absolute_sums(self.quadratic)) * (1 + ROUNDING)
        return Expansion(self.center, linear, quadratic, strong, remainder, self.size)

    def mapped(self, matrix: sparse.csr_array | Floats) -> "Expansion":
        """Return matrix @ self."""
        magnitude: Any = abs(matrix)
        terms = len(self) if isinstance(matrix, np.ndarray) else np.diff(matrix.indptr)
        size, error = magnitude @ self.size, ROUNDING + terms * EPSILON
        remainder = (magnitude @ self.remainder + error * size) * (1 + error)
        parts = matrix @ self.center, matrix @ self.linear, matrix @ self.quadratic
        return Expansion(*parts, self.strong, remainder, size)

    def exp(self) -> "Expansion":
        variation = Expansion.of(np.zeros(len(self)), self.linear, self.remainder, self.quadratic, self.strong)
        radius, scale = variation.radius, np.exp(self.center)
        series = combination([(scale, variation), (scale / 2, variation * variation)], offset=scale)
        return series.blurred(scale * (radius**3 / 6 + radius**4 / 24 * np.exp(radius)) * (1 + ROUNDING))

    def narrowed(self, middle: Floats, half: Floats) -> "Expansion":
        """Return the expansion on the part middle ± half of the box, which becomes the new box."""
        i, j = self.strong[np.array(np.triu_indices(len(self.strong)))]
        pairs, to_linear = np.arange(len(i)), np.zeros((len(i), len(middle)))
        to_linear[pairs, i] += middle[j]
        to_linear[pairs, j] += middle[i]
        center = self.center + self.linear @ middle + self.quadratic @ (middle[i] * middle[j])
        linear, quadratic = (self.linear + self.quadratic @ to_linear) * half, self.quadratic * (half[i] * half[j])
        remainder = self.remainder + ((len(i) + len(middle)) * EPSILON + ROUNDING) * self.size
        return Expansion(center, linear, quadratic, self.strong, remainder, self.size)

    def truncated(self, coordinates: int) -> "Expansion":
        """Return the expansion with all terms in later coordinates moved to the remainder."""
        kept = self.strong[np.triu_indices(len(self.strong))[1]] < coordinates
        dropped = np.concatenate([self.linear[:, coordinates:], self.quadratic.compress(~kept, axis=1)], axis=1)
        linear, quadratic = self.linear[:, :coordinates].copy(), self.quadratic.compress(kept, axis=1)
        remainder = (self.remainder + absolute_sums(dropped)) * (1 + ROUNDING)
        return Expansion(self.center, linear, quadratic, self.strong[self.strong < coordinates], remainder, self.size)

    def bounds(self, link: Link = NO_LINK) -> Bounds:
        """Return the range of each row over the box, or over its part that the link admits."""
        whole = self.on(self.strong, int(link.coordinates.max(initial=-1)) + 1)
        slack = BOUND_SLACK * self.radius
        low, high, low_point, high_point = extremes(whole.linear, whole.quadratic, self.strong, link, slack)
        low, high = low - self.remainder, high + self.remainder
        # A row that does not vary stays exact, so that a setpoint at a limit does not seem to pass it.
        error = ROUNDING * (self.size + self.remainder) * (low != high)
        return Bounds(self.center + low - error, self.center + high + error, low_point, high_point)

    def at(self, rows: Indices, points: Points) -> tuple[Floats, Floats]:
        """Return the value of each chosen row at a point of its own, and the error of that value."""
        value = self.center[rows] + values_at(self.linear, self.quadratic, self.strong, rows, points)
        terms = self.linear.shape[1] + self.quadratic.shape[1]
        return value, self.remainder[rows] + (terms + 8) * EPSILON * self.size[rows]


@kernel
def _accumulate(weights: Floats, part: tuple[Floats, ...], total: tuple[Floats, ...]) -> None:
    center, linear, quadratic, remainder, size = part
    total_center, total_linear, total_quadratic, total_remainder, total_size = total
    for row in range(len(center)):
        weight = weights[row if len(weights) > 1 else 0]
        total_center[row] += weight * center[row]
        total_remainder[row] += abs(weight) * remainder[row]
        total_size[row] += abs(weight) * size[row]
        for j in range(linear.shape[1]):
            total_linear[row, j] += weight * linear[row, j]
        for j in range(quadratic.shape[1]):
            total_quadratic[row, j] += weight * quadratic[row, j]


def combination(parts: Sequence[tuple[Floats | float, Expansion]], offset: Floats | float = 0.0) -> Expansion:
    """Return offset + the sum of a few weight * expansion. Weights may carry the error of a short formula."""
    rows, coordinates, strong = len(parts[0][1]), 0, NO_STRONG
    for _, part in parts:
        coordinates = max(coordinates, part.linear.shape[1])
        strong = strong if len(strong) else part.strong
    center, remainder = np.zeros(rows) + offset, np.zeros(rows)
    linear, quadratic = np.zeros((rows, coordinates)), np.zeros((rows, len(strong) * (len(strong) + 1) // 2))
    size = np.abs(center)
    for weight, given in parts:
        part = given.on(strong) if len(given.strong) else given
        arrays = part.center, part.linear, part.quadratic, part.remainder, part.size
        _accumulate(np.array(weight, float, ndmin=1), arrays, (center, linear, quadratic, remainder, size))
    return Expansion(center, linear, quadratic, strong, (remainder + ROUNDING * size) * (1 + ROUNDING), size)


def stacked(parts: Sequence[Expansion]) -> Expansion:
    """Return the rows of several expansions as one."""
    strong = max((part.strong for part in parts), key=len)
    coordinates = max(part.linear.shape[1] for part in parts)
    parts = [part.on(strong, coordinates) for part in parts]
    center, linear, quadratic, remainder, size = (
        np.concatenate([getattr(part, name) for part in parts])
        for name in ("center", "linear", "quadratic", "remainder", "size")
    )
    return Expansion(center, linear, quadratic, strong, remainder, size)
