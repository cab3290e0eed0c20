"""The proof: a bound r on the remainder w of x = centre + slopes @ z + w, from the reference's factors.

The equations are (L + U E) w + C τ = 0, with the sources |τ| ≤ n(r). They hold at a fixed point of

    w ↦ -G (C τ + U y),        y = -H C τ + (E - H (L + U E)) w.

So if n(r) ≤ `covered`, |y| ≤ `picked` and |D G C| covered + |D G U| picked < r, there is a solution within r.
Only the columns in which `covered` passes the reference's sources have to be solved.
"""

from typing import NamedTuple

import numpy as np

from affineflow.arrays import Floats, Indices
from affineflow.solver.errors import NotProvenError
from affineflow.solver.linalg.factors import spread_columns
from affineflow.solver.linalg.kernels import Compressed, kernel
from affineflow.solver.linalg.lanes import LANES
from affineflow.solver.linalg.rounding import EPSILON, ROUNDING
from affineflow.solver.linalg.triangles import Sparse, Triangles
from affineflow.solver.outages.equations import Equations
from affineflow.solver.outages.reference import Reference
from affineflow.solver.outages.sources import Expansion, bound_sources
from affineflow.solver.outages.update import Update

# Tuning: what is found short is raised by this factor, which grows in each round.
MAX_ROUNDS, FIRST_RAISE, RAISE_GROWTH = 12, 1.1, 1.06


class _Shared(NamedTuple):
    """The parts of a `Reference` that the kernels read."""

    factors: Triangles
    columns: Sparse
    pairs: Indices
    pair_places: Indices
    unit: Floats
    solve_error: Floats


class _Gains(NamedTuple):
    """A row for each entry of y: |H C|, |E - H (L + U E)|, and the variables' |D G U|."""

    by_source: Floats
    by_remainder: Floats
    to_variable: Floats


@kernel
def _gains(shared: _Shared, update: Update, jacobian: Compressed) -> _Gains:
    (rank, rows), (places, values), (starts, indices, entries) = update.adjoints.shape, shared.columns, jacobian
    gains = _Gains(np.empty((rank, len(places))), np.zeros((rank, rows)), np.empty((rank, len(shared.pairs))))
    for i in range(rank):
        adjoint, response, left = update.adjoints[i], update.responses[i], gains.by_remainder[i]
        for source in range(len(places)):
            total = 0.0
            for entry in range(4):
                total += adjoint[places[source, entry]] * values[source, entry]
            gains.by_source[i, source] = abs(total)
        for row in range(rows):
            for entry in range(starts[row], starts[row + 1]):
                left[indices[entry]] -= adjoint[row] * entries[entry]
        rounding = np.zeros(rows)
        for j in range(rank):
            weight = size = 1.0 if i == j else 0.0
            for entry in range(4):
                product = adjoint[update.columns.places[j, entry]] * update.columns.values[j, entry]
                weight, size = weight - product, size + abs(product)
            for entry in range(2):
                left[update.picks.places[j, entry]] += weight * update.picks.values[j, entry]
                rounding[update.picks.places[j, entry]] += (rank + 16) * EPSILON * size
        for row in range(rows):
            left[row] = abs(left[row]) + rounding[row]
        for variable in range(len(shared.pairs)):
            first, second = shared.pairs[variable, 0], shared.pairs[variable, 1]
            gains.to_variable[i, variable] = abs(response[first] - (response[second] if second >= 0 else 0.0))
    return gains


class _Covered(NamedTuple):
    """Bounds on the sources and on y, what the former spread to, and the `remainder` that both give."""

    sources: Floats
    picked: Floats
    spread: Floats
    remainder: Floats


@kernel
def _add_up(shared: _Shared, gains: _Gains, covered: _Covered) -> bool:
    """Set the remainder, and return whether it is within the unit of each unknown."""
    remainder, size = covered.remainder, 0.0
    for variable in range(len(remainder)):
        remainder[variable] = covered.spread[variable]
    for i in range(len(covered.picked)):
        for variable in range(len(remainder)):
            remainder[variable] += gains.to_variable[i, variable] * covered.picked[i]
    for unknown in range(len(shared.unit)):
        size = max(size, remainder[unknown] / shared.unit[unknown])
    total, rounding = 0.0, 1 + ROUNDING + len(covered.picked) * EPSILON
    for variable in range(len(remainder)):
        remainder[variable] = (remainder[variable] + size * shared.solve_error[variable]) * rounding
        total += remainder[variable]
    return bool(size < 0.5 and np.isfinite(total))


@kernel
def _add_spread(shared: _Shared, chosen: Indices, weights: Floats, spread: Floats) -> None:
    """Add |D G C| weights, for the chosen columns."""
    factors, count = shared.factors, len(chosen)
    rows, values, both_weights = np.empty((count, 4), np.intp), np.empty((count, 4)), np.zeros((count, 2))
    for i in range(count):
        both_weights[i, 0] = weights[i]
        for entry in range(4):
            row = shared.columns.places[chosen[i], entry]
            rows[i, entry] = factors.row_at[row]
            values[i, entry] = shared.columns.values[chosen[i], entry] * factors.scale[row]
    sums = spread_columns(factors.lower, factors.upper, rows, values, both_weights, shared.pair_places)
    for variable in range(len(spread)):
        spread[variable] = (spread[variable] + sums[variable, 0]) * (1 + (count + LANES) * EPSILON)


@kernel
def _prove(
    equations: Equations, shared: _Shared, gains: _Gains, expansion: Expansion, linear: Floats, covered: _Covered
) -> bool:
    sources, factor = np.empty(len(covered.sources)), FIRST_RAISE
    chosen, weights = np.empty(len(sources), np.intp), np.empty(len(sources))
    for round_ in range(MAX_ROUNDS):
        if not (
            _add_up(shared, gains, covered) and bound_sources(equations, expansion, linear, covered.remainder, sources)
        ):
            return False
        holds = True
        for i in range(len(covered.picked)):
            needed = 0.0
            for source in range(len(sources)):
                needed += gains.by_source[i, source] * sources[source]
            for unknown in range(len(shared.unit)):
                needed += gains.by_remainder[i, unknown] * covered.remainder[unknown]
            needed *= 1 + 2 * len(sources) * EPSILON
            if not needed <= covered.picked[i]:
                holds, covered.picked[i] = False, factor * needed
        if round_ == 0 and not holds:
            continue  # y moves the sources near the change most, so they wait for it
        for source in range(len(sources)):
            holds &= sources[source] <= covered.sources[source]
        if holds:
            return True
        count = 0
        for source in range(len(sources)):
            if not factor * sources[source] <= covered.sources[source]:
                raised = factor * factor * sources[source]
                chosen[count], weights[count] = source, (raised - covered.sources[source]) * (1 + ROUNDING)
                covered.sources[source], count = raised, count + 1
        _add_spread(shared, chosen[:count], weights, covered.spread)
        factor *= RAISE_GROWTH
    return False


class Remainder:
    """The remainder of each variable. It only grows, so that a proof for wider bands starts from the last one."""

    def __init__(self, reference: Reference, equations: Equations, update: Update) -> None:
        self._equations = equations
        pairs = reference.pairs, reference.pair_places
        self._shared = _Shared(reference.triangles, reference.columns, *pairs, reference.unit, reference.solve_error)
        self._gains = _gains(self._shared, update, reference.jacobian)
        spread = reference.spread
        self._covered = _Covered(reference.sources.copy(), np.zeros(len(update.adjoints)), spread.copy(), spread.copy())

    @property
    def bound(self) -> Floats:
        """It is an estimate until `prove` has returned."""
        return self._covered.remainder

    def prove(self, expansion: Expansion, linear: Floats) -> None:
        if not _prove(self._equations, self._shared, self._gains, expansion, linear, self._covered):
            raise NotProvenError("the screen's remainder could not be bounded")
