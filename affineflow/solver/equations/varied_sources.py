"""What a varying branch adds to its four sources in the divided balances.

With the factor 1 + η, and Δd = a + jb across the branch, its even and its odd source gain

    η (cosh Δd - 1) + α    and    η sinh Δd + β.

α ± β is the change of each end's current at the centre's voltages, as a share of that end's transfer. It depends on the
box alone. Through the sources' columns, what a branch takes from one bus it gives to the other, also in the remainder.
"""

from dataclasses import replace

import numpy as np

from affineflow.arrays import Floats, Indices
from affineflow.solver.equations.balances import DIVIDED, EVEN_IMAGINARY, EVEN_REAL, ODD_IMAGINARY, ODD_REAL, A, B
from affineflow.solver.equations.point import OperatingPoint
from affineflow.solver.equations.variation import Variation
from affineflow.solver.taylor import Groups, TaylorModel, stacked

REAL, IMAGINARY = range(2)
# A source, a coefficient, a part of η, and a or b: η Δd, and the terms of η Δd² / 2 that have a square.
_TERMS = {
    2: (
        (ODD_REAL, 1.0, REAL, A), (ODD_REAL, -1.0, IMAGINARY, B),
        (ODD_IMAGINARY, 1.0, REAL, B), (ODD_IMAGINARY, 1.0, IMAGINARY, A),
    ),
    3: (
        (EVEN_REAL, 1 / 2, REAL, A), (EVEN_REAL, -1 / 2, REAL, B),
        (EVEN_IMAGINARY, 1 / 2, IMAGINARY, A), (EVEN_IMAGINARY, -1 / 2, IMAGINARY, B),
    ),
}  # fmt: skip


def _as_linear(value: TaylorModel) -> TaylorModel:
    """Return the function with the middle of its quadratic terms' range in its centre, and the rest as a remainder."""
    curved = TaylorModel.of(np.zeros(len(value)), None, None, value.quadratic, value.groups, value.domain)
    low, high, _, _ = curved.bounds()
    linear = TaylorModel.of(value.center, value.linear, value.remainder, domain=value.domain)
    return replace(linear, size=value.size).inflated((high - low) / 2) + (low + high) / 2


class VariedSources:
    """`forcing` is α and β, in the order of the sources. The `sources` are counted from the rows' own."""

    def __init__(self, point: OperatingPoint, variation: Variation, groups: Groups) -> None:
        self._point, self._network, self._branches = point, point.network, variation.branches
        network, (factor, shunts), transfer = point.network, variation.on(groups), point.transfer[self._branches]
        self._change = change = factor + -1.0
        own = network.admittance[self._branches][:, [0, 3]]
        current = (own - variation.central_shunts) / transfer + 1
        by_end = [(shunts[end] + -variation.central_shunts[:, end]) * (0.5 / transfer[:, end]) for end in (0, 1)]
        alpha = change * (current.sum(axis=1) / 2) + by_end[0] + by_end[1]
        beta = change * ((current[:, 0] - current[:, 1]) / 2) + by_end[0] + by_end[1] * np.full(len(own), -1 + 0j)
        self.forcing = stacked([alpha.real, alpha.imaginary, beta.real, beta.imaginary])
        self.sources: Indices = np.concatenate([self._block(kind) for kind in range(4)])
        # Rounding grows with the coefficients: those of the sources, and the admittances that cancel in `current`.
        self._growth = alpha.size + beta.size + 2 * change.size * (2 + np.abs(own / transfer).sum(axis=1))

    def _block(self, position: int) -> Indices:
        """After the rows, sources and variables both come in blocks with an entry for each branch."""
        return self._network.unknowns + position * self._network.branches + self._branches

    def _part(self, part: int, first: int) -> Indices:
        return first + part * len(self._branches) + np.arange(len(self._branches))

    def variables(self) -> TaylorModel:
        """Return the real parts of η, and then the imaginary ones."""
        return _as_linear(stacked([self._change.real, self._change.imaginary]))

    def monomials(self, order: int, first: int) -> list[tuple[Indices, float, Indices, Indices]]:
        """`first` is where the `variables` start."""
        terms = _TERMS[order]
        return [(self._block(source), factor, self._part(u, first), self._block(v)) for source, factor, u, v in terms]

    def add_to_rows(self, terms: Floats, sides: Floats) -> None:
        """Add C @ terms, which have a row for each of the `sources`."""
        rows = self._network.branch_rows[self._branches]
        values = np.stack([columns[self._branches] for columns in DIVIDED.columns(self._point)], axis=2)
        by_branch = terms.reshape(4, len(rows), terms.shape[1]).swapaxes(0, 1)
        np.add.at(sides[:, : terms.shape[1]], rows, values @ by_branch)

    def add_leftover(self, size: Floats, first: int, bound: Floats) -> None:
        """Add what the monomials and the forcing's polynomial leave out, given a bound on each variable."""
        a, b = size[self._block(A)], size[self._block(B)]
        real, imaginary = size[self._part(REAL, first)], size[self._part(IMAGINARY, first)]
        # As in the balance, each tail is at most its first term times cosh(a + b).
        growth = (real + imaginary) * np.exp((a + b) ** 2 / 2)
        even, odd = (a + b) ** 4 / 24 * growth, (a + b) ** 3 / 6 * growth
        tails = np.concatenate([imaginary * a * b + even, real * a * b + even, odd, odd])
        bound[self.sources] += tails + self.forcing.remainder

    def row_sizes(self) -> Floats:
        """Return what the variation adds to the magnitudes of each row's coefficients."""
        sizes = np.zeros((self._network.branches, 4))
        sizes[self._branches] = np.abs(self._point.coupling[self._branches]) * self._growth[:, None]
        return self._network.row_sums(sizes)
