"""Vectors of results over a box, each kind bounded in the way that suits it."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from affineflow.arrays import Floats, Indices
from affineflow.solver.linalg.rounding import ROUNDING
from affineflow.solver.sets import Points, SideCondition
from affineflow.solver.taylor.magnitudes import magnitude_extremes
from affineflow.solver.taylor.model import Bounds, TaylorModel, combination


def _scaled_outward(bounds: Bounds, scale: Floats) -> Bounds:
    low, high = bounds.low * scale, bounds.high * scale
    error = ROUNDING * np.maximum(np.abs(low), np.abs(high)) * ((low != high) & (scale != 1))
    return bounds._replace(low=low - error, high=high + error)


class Quantity(ABC):
    center: Floats  # the values at the middle of the box, without the remainder

    @property
    @abstractmethod
    def bounds(self) -> Bounds: ...

    @abstractmethod
    def at(self, rows: Indices, points: Points | Floats) -> tuple[Floats, Floats]:
        """Return the value of each chosen row at a point of its own, and the error of that value.

        If `rows` is a column, each row is taken at every point.
        """

    @abstractmethod
    def taylor_model(self) -> TaylorModel:
        """Return a Taylor model that holds the quantity at every point."""


class Smooth(Quantity):
    def __init__(self, value: TaylorModel, condition: SideCondition) -> None:
        self._value, self._condition = value, condition
        self.center = value.center

    @cached_property
    def bounds(self) -> Bounds:
        return self._value.bounds(self._condition)

    def at(self, rows: Indices, points: Points | Floats) -> tuple[Floats, Floats]:
        return self._value.at(rows, points)

    def taylor_model(self) -> TaylorModel:
        return self._value


class Exponential(Quantity):
    """scale * exp(exponent), for a positive scale."""

    def __init__(self, scale: Floats, exponent: TaylorModel, condition: SideCondition) -> None:
        self._scale, self._exponent, self._condition = scale, exponent, condition
        self.center = scale * np.exp(exponent.center)

    @cached_property
    def bounds(self) -> Bounds:
        low, high, low_point, high_point = self._exponent.bounds(self._condition)
        ends = self._scale * np.exp(low) * (1 - ROUNDING), self._scale * np.exp(high) * (1 + ROUNDING)
        return Bounds(*ends, low_point, high_point)

    def at(self, rows: Indices, points: Points | Floats) -> tuple[Floats, Floats]:
        exponent, error = self._exponent.at(rows, points)
        value = self._scale[rows] * np.exp(exponent)
        return value, value * (np.expm1(error) + ROUNDING)

    def taylor_model(self) -> TaylorModel:
        return self._exponent.exp() * self._scale


class Magnitude(Quantity):
    """|real + j imaginary|"""

    def __init__(self, real: TaylorModel, imaginary: TaylorModel, condition: SideCondition) -> None:
        self._real, self._imaginary, self._condition = real, imaginary, condition
        self.center = np.hypot(real.center, imaginary.center)

    @property
    def parts(self) -> tuple[TaylorModel, TaylorModel]:
        return self._real, self._imaginary

    @cached_property
    def bounds(self) -> Bounds:
        real, imaginary = ((x.center, x.linear, x.quadratic, x.remainder) for x in (self._real, self._imaginary))
        size = self._real.size + self._imaginary.size
        groups, restriction = self._real.groups, self._real.restriction
        return Bounds(*magnitude_extremes(real, imaginary, groups, self._condition, restriction, size))

    def at(self, rows: Indices, points: Points | Floats) -> tuple[Floats, Floats]:
        (real, real_error), (imaginary, imaginary_error) = self._real.at(rows, points), self._imaginary.at(rows, points)
        return np.hypot(real, imaginary), np.hypot(real_error, imaginary_error)

    def taylor_model(self) -> TaylorModel:
        angle = np.arctan2(self._imaginary.center, self._real.center)
        across = combination([(-np.sin(angle), self._real), (np.cos(angle), self._imaginary)]).bounds()[:2]
        along = combination([(np.cos(angle), self._real), (np.sin(angle), self._imaginary)])
        # 0 ≤ hypot(along, across) - along, which is largest where `along` is least and |across| largest.
        least, sideways = along.bounds().low, np.abs(across).max(axis=0)
        excess: Floats = np.hypot(least, sideways) - least
        return (along + excess / 2).inflated(excess / 2 + ROUNDING * (np.abs(least) + sideways))


class Picked(Quantity):
    """Chosen rows of a quantity, each times a factor that is not negative."""

    def __init__(self, whole: Quantity, rows: Indices, scale: Floats) -> None:
        self._whole, self._rows, self._scale = whole, rows, scale
        self.center = whole.center[rows] * scale

    @property
    def bounds(self) -> Bounds:
        return _scaled_outward(Bounds._make(part.take(self._rows, axis=0) for part in self._whole.bounds), self._scale)

    def at(self, rows: Indices, points: Points | Floats) -> tuple[Floats, Floats]:
        value, error = self._whole.at(self._rows[rows], points)
        return value * self._scale[rows], error * self._scale[rows]

    def taylor_model(self) -> TaylorModel:
        return self._whole.taylor_model()[self._rows] * self._scale


class Clipped(Quantity):
    """A quantity that is known by other means to lie between two ends."""

    def __init__(self, whole: Quantity, low: Floats, high: Floats) -> None:
        self._whole, self._low, self._high = whole, low, high
        self.center = np.clip(whole.center, low, high)

    @cached_property
    def bounds(self) -> Bounds:
        low, high, low_point, high_point = self._whole.bounds
        return Bounds(np.clip(low, self._low, self._high), np.clip(high, self._low, self._high), low_point, high_point)

    def at(self, rows: Indices, points: Points | Floats) -> tuple[Floats, Floats]:
        value, error = self._whole.at(rows, points)
        return np.clip(value, self._low[rows], self._high[rows]), np.minimum(error, (self._high - self._low)[rows])

    def taylor_model(self) -> TaylorModel:
        return self._whole.taylor_model()


class Largest(Quantity):
    """The largest of several quantities, row by row."""

    def __init__(self, parts: Sequence[Quantity]) -> None:
        self._parts = parts
        self.center = np.asarray(np.max([part.center for part in parts], axis=0))

    @property
    def bounds(self) -> Bounds:
        low, high, low_point, high_point = self._parts[0].bounds
        for part in self._parts[1:]:
            other = part.bounds
            low_point = np.where((other.low > low)[:, None], other.low_point, low_point)
            high_point = np.where((other.high > high)[:, None], other.high_point, high_point)
            low, high = np.maximum(low, other.low), np.maximum(high, other.high)
        return Bounds(low, high, low_point, high_point)

    def at(self, rows: Indices, points: Points | Floats) -> tuple[Floats, Floats]:
        value, error = np.max([part.at(rows, points) for part in self._parts], axis=0)
        return value, error

    def taylor_model(self) -> TaylorModel:
        parts = [part.taylor_model() for part in self._parts]
        leader = np.argmax([part.center for part in self._parts], axis=0)
        chosen = combination([((leader == i).astype(float), part) for i, part in enumerate(parts)])
        excess: Floats = np.max([(part - chosen).bounds().high * (leader != i) for i, part in enumerate(parts)], axis=0)
        return (chosen + excess / 2).inflated(excess / 2)
