"""Drawing values for symbols and for farms' outputs: scrambled Sobol points, a Gaussian copula, and the bounds."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.special import ndtr, ndtri

from affineflow.arithmetic import AffineForm
from affineflow.arrays import Floats, Mask
from affineflow.errors import InputError
from affineflow.grid.adapter import Cell
from affineflow.grid.probability.sampling import LEAST_LEVEL, QuantileFunction
from affineflow.grid.results.brackets import BLOCK_ENTRIES

# Bounds that admit a smaller share of the draws, once this many were tried, are refused.
LEAST_ADMITTED, LEAST_TRIED = 0.005, 2000
# A value this share of its form's size beyond a bound is on it, but for rounding.
BOUND_TOLERANCE = 1e-9


def sobol_levels(count: int, dimensions: int, rng: np.random.Generator) -> Floats:
    """Return scrambled Sobol points, strictly between 0 and 1."""
    from scipy.stats import qmc

    if dimensions > qmc.Sobol.MAXDIM:
        raise InputError(f"{dimensions:,} symbols are too many to sample: the limit is {qmc.Sobol.MAXDIM:,}.")
    levels = np.full((count, dimensions), LEAST_LEVEL)
    if dimensions:
        sequence = qmc.Sobol(dimensions, seed=rng)
        # Any count serves, and SciPy warns only of a first draw that is no power of two.
        levels[:1] += sequence.random(1)
        levels[1:] += sequence.random(count - 1)
    return levels


class InputBounds:
    """The inputs that have bounds, as functions of the named columns of some points."""

    def __init__(self, forms: Mapping[Cell, AffineForm], names: Sequence[str]) -> None:
        bounded = {cell: form for cell, form in forms.items() if form.bounds and any(form.coefficients.values())}
        self.cells, column = list(bounded), {name: i for i, name in enumerate(names)}
        matrix: Any = sparse.lil_array((len(names), len(bounded)))
        for i, form in enumerate(bounded.values()):
            for symbol, size in form.coefficients.items():
                matrix[column[symbol], i] = size
        self.coefficients: Any = matrix.tocsc()
        rows = [(form.center, form.radius, *(form.bounds or ())) for form in bounded.values()]
        center, radius, low, high = np.reshape(rows, (-1, 4)).T
        tolerance = BOUND_TOLERANCE * (np.abs(center) + radius)
        self._least, self._most = low - center - tolerance, high - center + tolerance

    def broken(self, points: Floats) -> Iterator[tuple[slice, Mask]]:
        """Yield some rows of the points, and for each of them and each input whether it is outside its bounds."""
        step = max(1, BLOCK_ENTRIES // max(len(self.cells), 1))
        for first in range(0, len(points), step) if self.cells else ():
            moves = points[first : first + step] @ self.coefficients
            yield slice(first, first + step), (moves < self._least) | (moves > self._most)


class Distributions:
    """Named variables, uniform from -1 to 1 unless they have a quantile function, of which some are correlated."""

    def __init__(
        self, names: Sequence[str], functions: Mapping[str, QuantileFunction], tied: Sequence[str], correlation: Floats
    ) -> None:
        column = {name: i for i, name in enumerate(names)}
        self._functions = {column[name]: function for name, function in functions.items() if name in column}
        self._tied = np.array([column[name] for name in tied], np.intp)
        variances, axes = np.linalg.eigh(correlation)
        # The main axis gets the first of the Sobol dimensions, which are the most even.
        self._mixing = (axes * np.sqrt(np.maximum(variances, 0))).T[::-1]

    def _at(self, levels: Floats) -> Floats:
        """Turn independent levels into values, in place."""
        if len(self._tied):
            scores = ndtri(levels[:, np.sort(self._tied)]) @ self._mixing
            levels[:, self._tied] = np.clip(ndtr(scores), LEAST_LEVEL, 1 - LEAST_LEVEL)
        for column in range(levels.shape[1]):
            function = self._functions.get(column)
            levels[:, column] = function(levels[:, column]) if function else 2 * levels[:, column] - 1
        return levels

    def draw(self, levels: Floats, bounds: InputBounds, rng: np.random.Generator) -> Floats:
        """Return admissible values in place of the levels.

        Variables that share a bounded input or a correlation form a part. A part that breaks a bound is drawn again.
        """
        values, count = self._at(levels), levels.shape[1]
        if not bounds.cells:
            return values
        is_tied = sparse.csc_array(np.isin(np.arange(count), self._tied)[:, None])
        links: Any = sparse.hstack([bounds.coefficients != 0, is_tied])
        parts, part_of = connected_components(links @ links.T, directed=False)
        part_of_input = part_of[bounds.coefficients.indices[bounds.coefficients.indptr[:-1]]]
        in_part = sparse.csr_array(part_of_input[:, None] == np.arange(parts), dtype=float)
        rows, tried, is_new = np.arange(len(values)), np.zeros(parts), np.ones((len(values), parts), bool)
        while len(rows):
            is_broken = np.vstack([block @ in_part > 0 for _, block in bounds.broken(values[rows])])
            tried += is_new.sum(axis=0)
            admitted = len(values) - is_broken.sum(axis=0)
            is_hopeless = (tried > LEAST_TRIED) & (admitted + 1 < LEAST_ADMITTED * tried) & is_broken.any(axis=0)
            if is_hopeless.any():
                cells = [cell for cell, part in zip(bounds.cells, part_of_input, strict=True) if is_hopeless[part]]
                raise InputError(
                    f"Fewer than {100 * LEAST_ADMITTED:g} % of the draws keep the inputs {cells[:10]} within their "
                    "bounds. Widen the bounds, or give distributions that fit them."
                )
            is_left = is_broken.any(axis=1)
            rows, is_new = rows[is_left], is_broken[is_left]
            drawn = self._at(rng.uniform(LEAST_LEVEL, 1 - LEAST_LEVEL, (len(rows), count)))
            values[rows] = np.where(is_new[:, part_of], drawn, values[rows])
        return values
