"""One pass of a changed network: its solution at the centre of the box, its slopes, and their proven remainder."""

from typing import NamedTuple

import numpy as np

from affineflow.arrays import Floats, Indices
from affineflow.solver.equations.dispatch import FREE
from affineflow.solver.errors import NotProvenError
from affineflow.solver.linalg.rounding import EPSILON
from affineflow.solver.outages.equations import Equations, Point, slope_mismatch
from affineflow.solver.outages.inputs import Changed
from affineflow.solver.outages.reference import Reference, demand_slopes
from affineflow.solver.outages.remainder import Remainder
from affineflow.solver.outages.sources import expansion_at, variable_sizes
from affineflow.solver.outages.update import solution, updated
from affineflow.solver.proof.continuation import NEAR_MOVE

# Tuning: a mismatch within this share of its row's floor needs no column of its own.
MISMATCH_SHARE = 0.6
# Tuning: the slopes are corrected this often at most, and until so few rows are past that share.
MAX_CORRECTIONS, FEW_ROWS = 5, 16


class LinearEnclosure(NamedTuple):
    """The unknowns are within `remainder` of point.x + slopes @ z, for some z from `low` to `high`.

    The box's coordinates come first in z, and then those of any bands. `remainder` and `linear`, which bounds
    slopes @ z, have an entry for each variable. The `held` buses surely keep their voltage within `held_vm_pu`.
    """

    equations: Equations
    point: Point
    slopes: Floats
    low: Floats
    high: Floats
    linear: Floats
    remainder: Floats
    held: Indices = np.zeros(0, np.intp)
    held_vm_pu: Floats = np.zeros((2, 0))


def check_near(equations: Equations, before: Floats, after: Floats) -> None:
    """Test that two solutions are near, as `Anchor.is_near` does. The chord method has tested their Jacobians."""
    move, n = after - before, (len(after) - len(equations.fixed)) // 2
    across = (move[equations.to_bus] - move[equations.from_bus]) * (equations.kept > 0)
    if not max(np.abs(across).max(initial=0), np.abs(move[n : 2 * n] * equations.is_live[:n]).max()) < NEAR_MOVE:
        raise NotProvenError("the solution is far from the one before the change")


class LinearPass:
    """Each of the `banded` controls has its target moved by one more coordinate, of about the size `band_sizes`."""

    def __init__(
        self, reference: Reference, changed: Changed, types: Indices, start: Floats, banded: Indices, band_sizes: Floats
    ) -> None:
        self.equations, demands = equations, _ = changed.with_types(types)
        self.coordinates, rows = changed.injections.coordinates, len(start)
        update = updated(reference, equations)
        tolerance = MISMATCH_SHARE * reference.floor[-rows:]
        self.point = point = solution(reference, equations, update, start, tolerance)
        check_near(equations, start, point.x)

        moved = demand_slopes(demands, point, reference.network.row_bus[:-1])
        if len(banded):
            moved = np.hstack([moved, np.zeros((rows, len(banded)))])
            moved[2 * reference.network.buses + banded, self.coordinates + np.arange(len(banded))] = -1.0
        slopes = reference.slopes if np.array_equal(moved, reference.demand_slopes) else -reference.solve(moved)
        slopes = slopes + update.responses.T @ (update.adjoints @ moved)
        reach = np.concatenate([np.ones(self.coordinates), band_sizes])
        for correction in range(MAX_CORRECTIONS + 1):
            mismatch = slope_mismatch(equations, point, slopes, moved)
            self._mismatch = np.abs(mismatch)
            if correction == MAX_CORRECTIONS or np.count_nonzero(self._mismatch @ reach > tolerance) <= FEW_ROWS:
                break
            slopes -= reference.solve(mismatch) - update.responses.T @ (update.adjoints @ mismatch)
        self.slopes, self._banded_rows = slopes, 2 * reference.network.buses + banded
        self._share, is_held = reference.row_share, types == FREE
        is_held[banded] = False
        self._held = changed.injections.dispatch.controlled[is_held]
        self._held_vm_pu = changed.injections.held_vm_pu.compress(is_held, axis=1)
        self._expansion = expansion_at(equations, point, reference.point, reference.row_errors(equations, demands))
        self.remainder = Remainder(reference, equations, update)

    def proven(self, band_low: Floats, band_high: Floats) -> LinearEnclosure:
        """Return the enclosure for all bands' coordinates within these ends, or raise NotProvenError."""
        ones = np.ones(self.coordinates)
        low, high = np.concatenate([-ones, band_low]), np.concatenate([ones, band_high])
        reach = np.maximum(-low, high)
        linear = variable_sizes(self.equations, self.slopes, reach)
        left = self._mismatch @ reach * (1 + self._share + len(reach) * EPSILON) + self._expansion.left
        left[self._banded_rows] += self._share[self._banded_rows] * reach[self.coordinates :]
        self.remainder.prove(self._expansion._replace(left=left), linear)
        sizes = low, high, linear, self.remainder.bound
        return LinearEnclosure(self.equations, self.point, self.slopes, *sizes, self._held, self._held_vm_pu)
