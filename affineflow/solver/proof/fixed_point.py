"""The proof that a solution exists near the polynomial, and the bound on its distance.

The distance is written as X t: X holds the computed solutions for the sources' columns, and t the sources'
values. The equations hold where t equals minus what the polynomial leaves over, the residuals of X included.
If |t| <= n implies that this leftover is within n as well, Brouwer's theorem gives such a t.

That solution is the only one within the radius r = |X| n. Let T(r) be the radius that the sources give when the
distance is within r. T is increasing and convex, and T(r) < r. So every solution within r lies within the limit s of
T(r), T(T(r)), ..., and T'(s)(r - s) <= T(r) - T(s) < r - s shows that the map contracts there.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from affineflow.arrays import Floats, Indices
from affineflow.solver.equations.network import Network
from affineflow.solver.equations.nonlinearity import Nonlinearity, Parts
from affineflow.solver.linalg.factors import Factors
from affineflow.solver.linalg.rounding import ROUNDING, TINY, NotProvenError
from affineflow.solver.taylor.groups import Groups
from affineflow.solver.taylor.model import TaylorModel

MAX_PASSES = 16
ISOLATING_PASSES = 4
# No enclosure is sought in which a voltage or a branch's angle moves by more than this.
MAX_DEVIATION = 1.5
# The most that is spent on the columns of branch sources, as columns times rows.
OWN_COLUMN_BUDGET = 1_500_000
# A further pass is made while it could take this share off the summed widths.
WORTH_A_PASS = 2e-3


class Defect(NamedTuple):
    """Each row's error that is no source."""

    known: Floats  # the residuals of the solves, and the inputs' remainders
    rounding: Floats  # that of its coefficients, which multiply the unknowns and exponentials of them
    largest_unknown: float  # at the operating point, as the exponentials' arguments are rounded in proportion


class Remainder:
    """A proven bound, `radius`, on each of the network's features."""

    def __init__(
        self,
        network: Network,
        factors: Factors,
        nonlinearity: Nonlinearity,
        parts: Parts,
        rest: Floats,
        defect: Defect,
        coordinates: int,
    ) -> None:
        """`rest` bounds the features' rests without the remainder."""
        self._network, self._factors, self._nonlinearity = network, factors, nonlinearity
        self._parts, self._rest, self._defect = parts, rest, defect
        rows, features = network.unknowns, len(network.features)

        self._lumped = np.abs(nonlinearity.columns.values[rows:])
        mass = nonlinearity.leftover(parts, rest)[rows:] * self._lumped.sum(axis=1)
        order = np.argsort(-mass)[: max(OWN_COLUMN_BUDGET // rows, rows // 8, 8 * coordinates)]
        covered = nonlinearity.balance.own_column_share * mass.sum()
        self._own = np.sort(order[: np.searchsorted(np.cumsum(mass[order]), covered) + 1])
        self._lumped[self._own] = 0.0
        columns = np.concatenate([np.arange(rows), rows + self._own])
        self._columns = nonlinearity.columns.rows[columns], nonlinearity.columns.values[columns]

        self._size = (parts.reach + np.abs(parts.middle) + rest)[:features]
        # Summed widths are judged apart for angles, voltages and the two kinds of difference.
        self._kinds = np.repeat(np.arange(5), [network.buses, network.buses, 1, network.branches, network.branches])
        self.radius = self._prove()

    def _sources(self, radius: Floats) -> Floats:
        """Bound the sources' values, given a bound on the remainder of the features."""
        rows = self._network.unknowns
        rest = self._rest.copy()
        self._nonlinearity.add(radius, to=rest)
        leftover = self._nonlinearity.leftover(self._parts, rest)
        entries = self._lumped * leftover[rows:, None]
        lumped = np.bincount(self._nonlinearity.columns.rows[rows:].ravel(), entries.ravel(), rows)
        angle, rho = (self._size + radius)[: rows - 1].reshape(2, -1).max(axis=1)
        scale = np.exp(2 * rho)
        rounding = self._defect.rounding * ((1 + self._defect.largest_unknown) * scale + 4 * (angle + rho))
        own_rows = leftover[:rows] + lumped + self._defect.known + rounding
        own_rows += self._factors.residual_bound(radius[:rows])
        return np.concatenate([own_rows * (1 + ROUNDING * (1 + self._network.row_degree)), leftover[rows:][self._own]])

    def _spread(self, first: Floats, second: Floats) -> Floats:
        return self._factors.spread(*self._columns, np.stack([first, second]), self._network.features)

    def _is_small(self, radius: Floats) -> bool:
        rows = self._network.unknowns
        size = self._size + radius
        moved = np.concatenate([size[self._network.buses : rows - 1], size[rows:]])
        return bool(moved.max() < MAX_DEVIATION and size[: self._network.buses].max() < 1e3)

    def _widening(self, base: Floats, wider_radius: Floats) -> Floats:
        return np.maximum(self._sources(wider_radius) - base, 0) + 1e-9 * base + TINY

    def _prove(self) -> Floats:
        """Each pass streams a bound on the sources and a direction in which to widen it, and tries their sums."""
        estimate = np.zeros(len(self._size))
        probe = self._factors.estimated_spread(*self._columns, self._sources(estimate), self._network.features)
        probe += 1e-6 * probe.max()
        proven = None
        for _ in range(MAX_PASSES):
            if not self._is_small(estimate):
                break
            base = self._sources(estimate)
            widening = self._widening(base, estimate + probe)
            radius, growth = self._spread(base, widening)
            if proven is not None:
                # The solution is known to exist, and its sources lie within `base`.
                gain, proven = np.maximum(proven - radius, 0), np.minimum(proven, radius)
            else:
                gain, proven = self._widened(base, widening, radius, growth)
            if proven is None:
                probe = np.maximum(radius - estimate, 0) + 0.01 * radius + 1e-6 * radius.max()
                estimate = radius
                continue
            widths = np.bincount(self._kinds, self._size + proven)
            if (np.bincount(self._kinds, gain) <= WORTH_A_PASS * widths + 1e-9).all():
                break
            estimate = proven
        if proven is None:
            raise NotProvenError("the remainder of the power flow's expansion could not be bounded")
        return proven

    def isolates(self, distance: Floats) -> bool:
        """Whether the enclosed solution is proven to be the only one within this distance of the polynomial."""
        least = np.maximum(self.radius, distance)
        if not self._is_small(least):
            return False
        base, probe = self._sources(least), least
        for _ in range(ISOLATING_PASSES):
            widening = self._widening(base, least + 0.1 * least.max() * (probe / probe.max() + 1e-6))
            radius, probe = self._spread(base, widening)
            if self._widened(base, widening, radius, probe, least)[1] is not None:
                return True
        return False

    def _widened(
        self, base: Floats, widening: Floats, radius: Floats, growth: Floats, least: Floats | float = 0.0
    ) -> tuple[Floats, Floats | None]:
        """Find a share of the widening at which the sources map into themselves. Return its part and the whole."""
        share, last = 0.0, (0.0, 0.0)
        for attempt in range(8):
            trial = np.maximum((radius + share * growth) * (1 + ROUNDING), least)
            if not self._is_small(trial):
                break
            sources = self._sources(trial) * (1 + ROUNDING)
            if (sources <= base + share * widening).all():
                return share * growth, trial
            needed = float(((sources - base) / widening).max())
            slope = (needed - last[1]) / (share - last[0]) if attempt and share > last[0] else 0.0
            if not slope < 0.98:
                break
            share, last = 1.02 * (share + (needed - share) / (1 - slope)) + 1e-6, (share, needed)
        return growth, None

    def angle_squares(self, count: int) -> tuple[Indices, Floats, TaylorModel, Floats]:
        """Return the branches whose Δθ² weighs most in the radius, the unknowns' response to it, u and k.

        u is the part of Δθ whose square the polynomial holds, in the groups' sums. Where the response is negative,
        an unknown stays below its polynomial plus its radius plus response * (Δθ² - u² + k); and likewise from below.
        """
        rows, branches = self._network.unknowns, self._network.branches
        own = self._own[self._own < branches]
        features = rows + branches + own
        slopes, reach, middle, least_rest, apart = (part[features] for part in self._parts)
        rest = self._rest[features] + self.radius[features]
        allowance = (2 * (reach + np.abs(middle)) * rest + rest**2) * (1 - 1e-6) - least_rest**2 - 2 * apart
        places, values = self._nonlinearity.columns.rows[rows + own], self._nonlinearity.columns.values[rows + own]
        chosen = np.argsort(-allowance * np.abs(values).sum(axis=1))[:count]
        columns = np.zeros((rows, len(chosen)))
        np.add.at(columns, (places[chosen], np.arange(len(chosen))[:, None]), values[chosen])
        expanded = TaylorModel.of(middle[chosen], slopes[chosen]).on(Groups.singletons(slopes.shape[1]))
        return own[chosen], self._factors.solve(columns) / 2, expanded, allowance[chosen]

    @cached_property
    def is_unique(self) -> bool:
        """Whether the same map is shown to contract, so that the features' ranges hold no second solution.

        The bound on the sources is convex in the radius, so a forward difference exceeds its derivative,
        which in turn bounds the true sources' Lipschitz constants over the whole range.
        """
        base = self._sources(self.radius)
        direction = 1e-3 * (self.radius + 1e-3 * self.radius.max())
        for _ in range(MAX_PASSES):
            slope = self._sources(self.radius + direction) * (1 + 1e-12) - base + TINY
            image = self._spread(slope, slope)[0]
            if (image < direction).all():
                return True
            direction = image + 0.05 * direction
            direction *= 1e-3 * self.radius.max() / direction.max()
        return False
