"""The constants of the rounding analysis.

One operation has a relative error of at most u = 2⁻⁵³, and n of them, in any order, of γₙ = nu / (1 - nu) ≤ 2nu
(Higham 2002, lemma 3.1). So a sum of n terms is off by at most n * EPSILON times the sum of their magnitudes, and a
computed bound is made safe by a factor (1 + n * EPSILON), or (1 + ROUNDING) if it comes from a short formula. Each use
of these two is for soundness, and its factor counts the terms of a sum, plus the few operations around them.

Each other margin is named and marked. If one for *soundness* is too small, a range can be false. One for *tuning*
changes only the time, the width, or whether a proof is found. A *test* is a check that is no proof.
"""

import numpy as np

from affineflow.arrays import Floats
from affineflow.solver.linalg.kernels import kernel

# Soundness: 2u.
EPSILON = 2.0**-52
# Soundness: 32u, which covers a short formula: some twenty operations, and an elementary function within 4 ulp = 8u.
ROUNDING = 16 * EPSILON
# Soundness: an operation that underflows loses at most 2⁻¹⁰⁷⁴. This is far more, and its square is a normal number.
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
