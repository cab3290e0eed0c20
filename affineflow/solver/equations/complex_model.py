"""The arithmetic that leads from a branch's data to its admittances: powers, and complex Taylor models."""

from dataclasses import dataclass

import numpy as np

from affineflow.arrays import Complexes, Floats, Indices
from affineflow.solver.errors import NotProvenError
from affineflow.solver.linalg.rounding import ROUNDING
from affineflow.solver.taylor import TaylorModel, combination, stacked


def _geometric_tail(ratio: Floats) -> Floats:
    """Bound ratio⁴ + ratio⁵ + ..."""
    if not (ratio < 1).all():
        raise NotProvenError("a branch's impedance varies by more than its own size")
    return np.asarray(ratio**4 / (1 - ratio) * (1 + ROUNDING))


def raised(value: TaylorModel, exponent: float, low: Floats, high: Floats) -> TaylorModel:
    """Return a power, with an exponent from -1 to 1, of a function that is known to lie between two positive ends.

    The binomial series' coefficients do not grow, so its tail is at most geometric. v³ is within r³/4 of 3r²v/4.
    """
    middle = (low + high) / 2
    reach = np.where(low > 0, (high - low) / 2 / middle + ROUNDING, np.inf)
    first, second, third, fourth = np.cumprod((exponent - np.arange(4)) / np.arange(1, 5))
    error = abs(fourth) * _geometric_tail(reach) + abs(third) * reach**3 / 4
    v = combination([(1 / middle, value)], offset=-1.0)
    series = combination([(first + 0.75 * third * reach**2, v), (second, v * v)], offset=1.0)
    return series.inflated(error) * middle**exponent


@dataclass(frozen=True, eq=False)
class ComplexModel:
    real: TaylorModel
    imaginary: TaylorModel

    @classmethod
    def of(cls, real: TaylorModel, factor: Complexes) -> "ComplexModel":
        """Return a real model times complex constants."""
        return cls(real * factor.real, real * factor.imag)

    @classmethod
    def stacked(cls, parts: "list[ComplexModel]") -> "ComplexModel":
        return cls(stacked([part.real for part in parts]), stacked([part.imaginary for part in parts]))

    def __getitem__(self, rows: Indices) -> "ComplexModel":
        return ComplexModel(self.real[rows], self.imaginary[rows])

    def __add__(self, other: "ComplexModel | Complexes | complex") -> "ComplexModel":
        if isinstance(other, ComplexModel):
            return ComplexModel(self.real + other.real, self.imaginary + other.imaginary)
        return ComplexModel(self.real + other.real, self.imaginary + other.imag)

    def __mul__(self, other: "ComplexModel | Complexes") -> "ComplexModel":
        a, b = self.real, self.imaginary
        if isinstance(other, ComplexModel):
            return ComplexModel(a * other.real - b * other.imaginary, a * other.imaginary + b * other.real)
        real, imaginary = (
            combination([(other.real, a), (-other.imag, b)]),
            combination([(other.imag, a), (other.real, b)]),
        )
        # A complex constant's error is a share of its magnitude, in either part.
        return ComplexModel(real, imaginary).inflated(ROUNDING * np.abs(other) * self.size)

    @property
    def center(self) -> Complexes:
        return np.asarray(self.real.center + 1j * self.imaginary.center)

    @property
    def size(self) -> Floats:
        """A bound on the magnitude, and on the sum of all coefficients."""
        return self.real.size + self.real.remainder + self.imaginary.size + self.imaginary.remainder

    def conjugate(self) -> "ComplexModel":
        return ComplexModel(self.real, -self.imaginary)

    def inflated(self, error: Floats) -> "ComplexModel":
        return ComplexModel(self.real.inflated(error), self.imaginary.inflated(error))

    def reciprocal(self) -> "ComplexModel":
        """1 / (1 + u) = 1 - u + u² - u³ + ..., where linear terms stand in for u³ as in Chebyshev's economisation."""
        if not self.center.all():
            raise NotProvenError("a branch's impedance may be zero")
        scale = 1 / self.center
        u = self * scale + -1.0
        a, b = u.real, u.imaginary
        a_most, b_most = np.abs(a.center) + a.radius, np.abs(b.center) + b.radius
        tail = _geometric_tail(np.hypot(a_most, b_most) * (1 + ROUNDING))
        # u³ = a³ - 3ab² + j (3a²b - b³). a³ is within ā³/4 of 3ā²a/4, and ab² within āb̄²/2 of ab̄²/2.
        by_a, by_b = 0.75 * a_most**2 - 1.5 * b_most**2, 1.5 * a_most**2 - 0.75 * b_most**2
        real = combination([(-1.0, a), (-by_a, a), (1.0, a * a), (-1.0, b * b)], offset=1.0)
        imaginary = combination([(-1.0, b), (-by_b, b), (2.0, a * b)])
        real = real.inflated(a_most**3 / 4 + 1.5 * a_most * b_most**2 + tail)
        imaginary = imaginary.inflated(b_most**3 / 4 + 1.5 * b_most * a_most**2 + tail)
        return ComplexModel(real, imaginary) * scale
