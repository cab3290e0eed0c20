"""Sums and products of the symbolic parts of forms."""

from collections.abc import Mapping
from fractions import Fraction

from affineflow.arithmetic.rounding import two_product, two_sum

Coefficients = Mapping[str, float]


def combination(*terms: tuple[float, Coefficients]) -> tuple[dict[str, float], list[float]]:
    """Return Σ factor·coefficients without the symbols that cancel, and the rounding errors made."""
    total: dict[str, float] = {}
    errors: list[float] = []
    for factor, coefficients in terms:
        if factor == 0:
            continue
        if factor == 1 and not total:
            total.update(coefficients)
            continue
        for name, value in coefficients.items():
            term, error = (value, 0.0) if factor == 1 else two_product(factor, value)
            errors.append(error)
            if name in total:
                total[name], error = two_sum(total[name], term)
                errors.append(error)
                if term and not total[name]:
                    del total[name]
            else:
                total[name] = term
    return total, errors


def product_range(
    first: Coefficients, first_radius: Fraction, second: Coefficients, second_radius: Fraction
) -> tuple[Fraction, Fraction]:
    """Bound the product of two deviations from their centres.

    With both scaled to radius 1, u·v = ((u + v)² − (u − v)²)/4. Shared symbols of equal sign shrink u − v, and
    those of opposite sign shrink u + v.
    """
    equal = opposite = Fraction()
    for name in first.keys() & second.keys():
        a, b = first[name], second[name]
        if a and b:
            overlap = min(Fraction(abs(a)) / first_radius, Fraction(abs(b)) / second_radius)
            if (a > 0) == (b > 0):
                equal += overlap
            else:
                opposite += overlap
    size = first_radius * second_radius
    return -size * (1 - equal) ** 2, size * (1 - opposite) ** 2
