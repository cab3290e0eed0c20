"""Two ways to write a branch's part in its buses' balances, as sums of *sources* times fixed columns.

a + jb is the difference Δρ + jΔθ across a branch, and s = ρ_from + ρ_to. A source is what a function of these
holds beyond its linear terms. It enters both buses at once, and the effect of an odd one mostly cancels between
them. Both ways have the same solutions and the same Jacobian, but they leave different remainders.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from affineflow.arrays import Floats
from affineflow.solver.equations.network import END_SIGNS
from affineflow.solver.equations.point import OperatingPoint
from affineflow.solver.linalg.kernels import kernel

A, B, S = range(3)

# A source, a coefficient, and two of a, b and s.
BranchTerms = tuple[tuple[int, float, int, int], ...]


class Balance(NamedTuple):
    """Power times |V|^(scale - 2). Its first source is the one that holds -b²/2."""

    scale: int
    quadratic: BranchTerms  # coefficient * u * v
    cubic: BranchTerms  # coefficient * u * v²
    # For each source, its factor in the branch's four rows.
    columns: Callable[[OperatingPoint], tuple[Floats, ...]]
    # Given bounds on a, b and s, a row for each, this adds bounds on each source's terms of order four and higher.
    add_tails: Callable[[Floats, Floats], None]
    # Tuning: sources get columns of their own until this share of their total is covered. Others count at each bus.
    own_column_share: float


@kernel
def exp_tail(x: float) -> float:
    """Bound the exponential's terms of order four and higher, by Lagrange's remainder after the fourth."""
    return float(x**4 / 24 + x**5 / 120 * np.exp(x))


EVEN_REAL, EVEN_IMAGINARY, ODD_REAL, ODD_IMAGINARY = range(4)


def _divided_columns(point: OperatingPoint) -> tuple[Floats, ...]:
    even, odd = point.coupling, point.coupling * END_SIGNS
    return even.real, -even.imag, odd.real, -odd.imag


@kernel
def _divided_tails(size: Floats, out: Floats) -> None:
    """Each tail is at most its first term, with all signs positive, times cosh(a + b) ≤ exp((a + b)² / 2)."""
    for branch in range(size.shape[1]):
        a, b = size[A, branch], size[B, branch]
        aa, bb, growth = a * a, b * b, np.exp((a + b) ** 2 / 2)
        out[EVEN_REAL, branch] += (aa * aa + 6 * aa * bb + bb * bb) / 24 * growth
        out[EVEN_IMAGINARY, branch] += a * b * (aa + bb) / 6 * growth
        out[ODD_REAL, branch] += a * (aa * aa + 10 * aa * bb + 5 * bb * bb) / 120 * growth
        out[ODD_IMAGINARY, branch] += b * (bb * bb + 10 * aa * bb + 5 * aa * aa) / 120 * growth


# Divided by |V|², a branch's part is Re(coupling * (cosh ± sinh)(a + jb)). This has the smaller terms of third order
# in the voltages, and holds up better near collapse.
DIVIDED = Balance(
    scale=0,
    quadratic=((EVEN_REAL, 1 / 2, A, A), (EVEN_REAL, -1 / 2, B, B), (EVEN_IMAGINARY, 1.0, A, B)),
    cubic=(
        (ODD_REAL, 1 / 6, A, A), (ODD_REAL, -1 / 2, A, B),
        (ODD_IMAGINARY, 1 / 2, B, A), (ODD_IMAGINARY, -1 / 6, B, B),
    ),
    columns=_divided_columns,
    add_tails=_divided_tails,
    own_column_share=0.98,
)  # fmt: skip

COS, SIN, COSH, SINH, FLOW = range(5)


def _whole_columns(point: OperatingPoint) -> tuple[Floats, ...]:
    network, coupling = point.network, point.coupling
    own = network.end_admittance * point.schedule.balanced[network.branch_rows]
    return coupling.real, -END_SIGNS * coupling.imag, own, -END_SIGNS * own, own + coupling.real


@kernel
def _whole_tails(size: Floats, out: Floats) -> None:
    """Each order of the even or odd function of x meets the orders of exp(s) that bring the product to four."""
    for branch in range(size.shape[1]):
        s = size[S, branch]
        from_fourth = exp_tail(s)
        from_third = s**3 / 6 + from_fourth
        from_second = s**2 / 2 + from_third
        out[FLOW, branch] += from_fourth
        for x, even, odd in ((size[A, branch], COSH, SINH), (size[B, branch], COS, SIN)):
            growth = (1 + s + from_second) * np.exp(x * x / 2)
            out[even, branch] += from_second * x**2 / 2 + growth * x**4 / 24
            out[odd, branch] += from_third * x + (s + from_second) * x**3 / 6 + growth * x**5 / 120


# As a power, it is exp(s) * (Re(coupling) (cos b - 1) ∓ Im(coupling) sin b + own (cosh a - 1) ∓ own sinh a + flow).
# Only a branch's losses then fail to cancel, and a constant power is linear. So this is the tighter way where terms
# of second order are left in the remainder.
WHOLE = Balance(
    scale=2,
    quadratic=((COS, -1 / 2, B, B), (SIN, 1.0, B, S), (COSH, 1 / 2, A, A), (SINH, 1.0, A, S), (FLOW, 1 / 2, S, S)),
    cubic=(
        (COS, -1 / 2, S, B), (SIN, 1 / 2, B, S), (SIN, -1 / 6, B, B),
        (COSH, 1 / 2, S, A), (SINH, 1 / 2, A, S), (SINH, 1 / 6, A, A),
        (FLOW, 1 / 6, S, S),
    ),
    columns=_whole_columns,
    add_tails=_whole_tails,
    own_column_share=0.9999,
)  # fmt: skip
