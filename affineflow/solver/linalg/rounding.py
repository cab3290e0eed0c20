"""Array types and the constants of the rounding analysis."""

import numpy as np
from numpy.typing import NDArray

from affineflow.arrays import Floats
from affineflow.solver.linalg.kernels import kernel

# Unsigned indices spare the compiled loops a test for negative ones.
Unsigned = NDArray[np.uintp]
# A point of the box per row. Single precision halves what is, with many coordinates, much of the memory.
Points = NDArray[np.float32]

# Twice the unit roundoff, so that n * EPSILON exceeds the relative error of n operations in any order.
EPSILON = 2.0**-52
# The relative error of a short formula, elementary functions included.
ROUNDING = 16 * EPSILON
# More than underflow can lose, and large enough that its square is a normal number.
TINY = 1e-100


@kernel
def absolute_sums(matrix: Floats) -> Floats:
    """Return an upper bound on each row's sum of magnitudes."""
    sums = np.empty(len(matrix))
    for row in range(len(matrix)):
        total = 0.0
        for column in range(matrix.shape[1]):
            total += abs(matrix[row, column])
        sums[row] = total * (1 + (matrix.shape[1] + 1) * EPSILON)
    return sums


class NotProvenError(Exception):
    """No enclosure was proven for a box. A smaller box may still succeed."""


class NoSolutionError(NotProvenError):
    """Newton's method found no solution at the centre of a box."""
