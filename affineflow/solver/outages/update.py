"""A changed network's Jacobian as the reference's plus a term of low rank, and solving its equations with that.

The changed Jacobian is taken as L + U E: a branch has three columns in U, and E picks its m, a and b. With Y = G U and
the *adjoints* H = (I + E Y)⁻¹ E G, its inverse is G - Y H (Woodbury's formula). Neither need be exact for the proof.
"""

from typing import NamedTuple

import numpy as np

from affineflow.arrays import Floats
from affineflow.solver.errors import NoSolutionError, NotProvenError
from affineflow.solver.linalg.kernels import kernel
from affineflow.solver.linalg.triangles import Sparse, Triangles, solved, solved_sparse
from affineflow.solver.outages.equations import Equations, Point, bus_count, evaluate, point_at
from affineflow.solver.outages.reference import Reference
from affineflow.solver.outages.sources import LINEAR, PER_BRANCH

# Test: each step is at most this share of the one before. At 1, a nose can lie between the two Jacobians.
LARGEST_CONTRACTION = 0.7
# Tuning: a step this small that no longer shrinks is the noise in the mismatch.
MAX_STEPS, NOISE_STEP = 50, 1e-9
_PICKS = np.array([[1.0, 1.0], [1.0, -1.0], [1.0, -1.0]])


class Update(NamedTuple):
    """U and E, with a vector for each unit of rank, and a row for each in Y and in H."""

    columns: Sparse
    picks: Sparse
    responses: Floats
    adjoints: Floats


def _terms(reference: Reference, equations: Equations) -> tuple[Sparse, Sparse]:
    """Return U and E. The rows of dead buses stay as they are in L, so that these buses follow their neighbours."""
    before, n = reference.equations, reference.network.buses
    branches = np.flatnonzero(equations.kept != before.kept)
    f, t = before.from_bus[branches], before.to_bus[branches]
    sources = (PER_BRANCH * branches[:, None] + LINEAR).ravel()
    rows = reference.columns.places[sources]
    values = reference.columns.values[sources] * np.repeat(equations.kept[branches] - before.kept[branches], 3)[:, None]
    unknowns = np.stack([n + t, n + f, n + t, n + f, t, f], axis=1).reshape(-1, 2)
    picks = np.tile(_PICKS, (len(branches), 1))
    controls = np.flatnonzero(equations.fixed != before.fixed)
    shares = np.flatnonzero(equations.output_weights != before.output_weights)
    if len(controls) or len(shares):
        single_rows = np.concatenate([2 * n + controls, before.output_rows[shares]])
        single_values = np.zeros((len(single_rows), 4))
        single_values[:, 0] = np.r_[np.ones(len(controls)), (before.output_weights - equations.output_weights)[shares]]
        rows, values = np.vstack([rows, np.repeat(single_rows[:, None], 4, axis=1)]), np.vstack([values, single_values])
        switched = np.stack([equations.fixed[controls], before.fixed[controls]], axis=1)
        unknowns = np.vstack([unknowns, switched, np.repeat(before.output_unknowns[shares, None], 2, axis=1)])
        picks = np.vstack([picks, np.tile([1.0, -1.0], (len(controls), 1)), np.tile([1.0, 0.0], (len(shares), 1))])
    values *= equations.is_live[rows]
    is_used = values.any(axis=1)
    return Sparse(rows[is_used], values[is_used]), Sparse(unknowns[is_used], picks[is_used])


def picked(picks: Sparse, vectors: Floats) -> Floats:
    """Return E @ vectors."""
    return np.asarray(np.einsum("ij,ijk->ik", picks.values, vectors[picks.places]))


def updated(reference: Reference, equations: Equations) -> Update:
    """Return the update for equations in which branches, controls or slack weights have changed."""
    columns, picks = _terms(reference, equations)
    responses = solved_sparse(reference.triangles, columns, False)
    small = np.eye(len(responses)) + picked(picks, responses.T)
    # Test: this is det(L + U E) / det(L), whose sign a nose flips. It is also each switched unit's dQ / dρ or dρ / dQ.
    if not np.linalg.slogdet(small)[0] > 0:
        raise NotProvenError("the changed network may be beyond the nose of its PV curve")
    return Update(columns, picks, responses, np.linalg.inv(small) @ solved_sparse(reference.triangles, picks, True))


@kernel
def _chord(equations: Equations, factors: Triangles, update: Update, point: Point, tolerance: Floats) -> bool:
    x, mismatch, voltages, last_length = point.x, point.mismatch, 2 * bus_count(equations), np.inf
    for _ in range(MAX_STEPS):
        open_rows = 0
        for row in range(len(x)):
            open_rows += not abs(mismatch[row]) <= tolerance[row]
        if open_rows == 0:
            return True
        step = solved(factors, mismatch)
        for i in range(len(update.responses)):
            weight = 0.0
            for row in range(len(x)):
                weight += update.adjoints[i, row] * mismatch[row]
            for row in range(len(x)):
                step[row] -= weight * update.responses[i, row]
        length = 0.0
        for unknown in range(len(x)):
            x[unknown] -= step[unknown]
            if unknown < voltages and equations.is_live[unknown]:
                length += step[unknown] ** 2
        length = np.sqrt(length)
        evaluate(equations, x, mismatch, point.parts, point.by_rho)
        if not length < LARGEST_CONTRACTION * last_length:
            return bool(length < NOISE_STEP)
        last_length = length
    return False


def solution(reference: Reference, equations: Equations, update: Update, start: Floats, tolerance: Floats) -> Point:
    """Return the point that the chord method reaches, once each row's mismatch is within its tolerance."""
    point = point_at(equations, start)
    if not _chord(equations, reference.triangles, update, point, tolerance):
        raise NoSolutionError("the chord method does not converge")
    return point
