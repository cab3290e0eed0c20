"""The proof that a solution exists near the polynomial, and the bound on its distance.

The distance is written as X τ, where X holds the computed solutions of J X = C. The equations hold where τ equals
minus what the polynomial leaves over in the sources, the residuals of X included. Two bounds are used:

    |τ| ≤ n          gives each variable a distance within  r = |D X| n,  with D taking the differences (`_radius`);
    distance ≤ r     gives a leftover within                N(r)                                        (`_sources`).

If N(|D X| n) ≤ n, that map takes the box |τ| ≤ n into itself, and Brouwer's theorem gives such a τ (`_inclusion`).

On a large grid, |D X| stands for a fixed matrix that bounds it entry by entry (see `Factors.spread`).

That solution is the only one within r. T(r) = |D X| N(r) is increasing and convex, its derivative bounds the map's, and
the factors for rounding make T(r) < r. So every solution within r lies within the limit s of T(r), T(T(r)), ..., and
T'(s)(r - s) ≤ T(r) - T(s) < r - s shows that the map contracts there.
"""

from functools import cached_property

import numpy as np

from affineflow.arrays import Floats, Indices, Mask
from affineflow.solver.equations.nonlinearity import Nonlinearity
from affineflow.solver.equations.point import OperatingPoint
from affineflow.solver.errors import NotProvenError
from affineflow.solver.linalg.factors import Factors
from affineflow.solver.linalg.rounding import EPSILON, ROUNDING, TINY
from affineflow.solver.taylor import TaylorModel
from affineflow.solver.taylor.groups import Groups, LinearModel

# Tuning, down to the next mark: these steer the search for n, and whatever it finds is checked by `_inclusion`.
MAX_ROUNDS, ISOLATING_ROUNDS, INCLUSION_TRIALS = 16, 4, 8
# No enclosure is sought in which a voltage or a branch's angle moves by more than the first, or any angle the second.
MAX_DEVIATION, MAX_ANGLE_RAD = 1.5, 1e3
# The most that is spent on the columns of branch sources, as columns times rows.
OWN_COLUMN_BUDGET = 1_500_000
# The share of the sources that get those where branches vary. Nearly all of such a source cancels between its ends.
VARIED_COLUMN_SHARE = 0.9999
# The lightest columns, which make up this share of the summed widths, are solved by regions. That widens their part by
# about a tenth. It pays from so many columns times rows on.
LIGHT_WIDTH_SHARE, LEAST_LIGHT_WORK = 2e-3, 3_000_000
# At most so many other columns are solved over all rows. But for each term of the polynomial, which costs far more
# than a column does, at least so many are.
MOST_HEAVY_COLUMNS, HEAVY_COLUMNS_PER_TERM = 4096, 6
# A further round over the columns is made while it could take this share, and this much, off the summed widths.
WORTH_A_ROUND, LEAST_GAIN = 2e-3, 1e-9
# Every entry of a direction gets this share, so that none is zero: of the largest radius, and of its own source.
RADIUS_FLOOR, SOURCE_FLOOR = 1e-6, 1e-9
# A trial aims this far past its estimate, and none is made once the map is this near to not contracting.
OVERSHOOT, MAX_CONTRACTION = 0.02, 0.98
# The steps, as shares of a radius, by which the growth of N is probed: in a proof, in `isolates` and in `is_unique`.
PROBE_SHARE, ISOLATING_SHARE, DERIVATIVE_SHARE = 0.01, 0.1, 1e-3

# Soundness: each N in a forward difference is off by less than 2 * SOURCE_ROUNDING, or 1.2e-13, plus EPSILON for each
# branch of its row. This covers both up to 1,500 branches at one bus.
DIFFERENCE_ROUNDING = 1e-12
# Soundness: what is taken back from a remainder is rounded down. That needs 1 - ROUNDING, as it is a short formula.
ROUNDED_DOWN = 1 - 1e-6


def _row_errors(point: OperatingPoint, nonlinearity: Nonlinearity, solution_size: Floats) -> tuple[Floats, Floats]:
    """Return each row's errors that are no source: the inputs' and the solves', and its coefficients' rounding."""
    network, balanced = point.network, point.schedule.balanced
    inputs, size = np.zeros(network.unknowns), np.abs(point.supply).sum(axis=0)
    for term, scale in zip(point.schedule.terms, point.term_scales, strict=True):
        inputs[term.rows] += term.value.remainder * scale
        size[term.rows] += term.value.size * scale
    size += network.row_sums(np.abs(point.coupling)) + network.own_admittance_size * balanced
    size += ~balanced * np.abs(point.unknowns[network.row_bus])
    if nonlinearity.varied:
        size += nonlinearity.varied.row_sizes()
    residual = (inputs + point.factors.residual_bound(solution_size)) * (1 + ROUNDING)
    return residual, (ROUNDING + EPSILON * network.row_degree) * size


class FixedPoint:
    """A proven bound, `radius`, on each variable's distance from the polynomial."""

    def __init__(
        self,
        point: OperatingPoint,
        nonlinearity: Nonlinearity,
        model: LinearModel,
        truncation: Floats,
        coefficient_sums: Floats,
        coordinates: int,
    ) -> None:
        """`truncation` bounds what the polynomial holds beyond its linear `model`."""
        network, self._point, self._factors = point.network, point, point.factors
        self._network, self._nonlinearity, self._model, self._truncation = network, nonlinearity, model, truncation
        rows, branches = network.unknowns, network.branches
        self._residual, self._rounding = _row_errors(point, nonlinearity, coefficient_sums[:rows])
        self._largest_unknown = float(np.abs(point.unknowns[:-1]).max())

        # The heaviest branch sources get their own columns of X. Each other one is lumped with its rows' own sources.
        self._lumped = np.abs(nonlinearity.columns.values[rows:])
        mass = nonlinearity.leftover(model, truncation)[rows:] * self._lumped.sum(axis=1)
        order = np.argsort(-mass)[: max(OWN_COLUMN_BUDGET // rows, rows // 8, 8 * coordinates)]
        covered = (VARIED_COLUMN_SHARE if nonlinearity.varied else nonlinearity.balance.own_column_share) * mass.sum()
        self._own = np.sort(order[: np.searchsorted(np.cumsum(mass[order]), covered) + 1])
        self._lumped[self._own] = 0.0
        columns = np.concatenate([np.arange(rows), rows + self._own])
        self._columns = nonlinearity.columns.rows[columns], nonlinearity.columns.values[columns]

        self._size = (model.linear_bound + np.abs(model.offset) + truncation)[: len(network.variables)]
        # Summed widths are judged separately for θ, ρ, λ, Δρ and Δθ.
        self._kinds = np.repeat(np.arange(5), [network.buses, network.buses, 1, branches, branches])
        sources = self._sources(np.zeros(len(self._size)))
        estimate = self._factors.estimated_spread(*self._columns, sources, network.variables)
        # This choice is a part of X, so all rounds keep to it.
        self._is_light = self._light_columns(sources, estimate, coordinates)
        self.radius = self._search(sources, estimate + RADIUS_FLOOR * estimate.max())

    def _light_columns(self, sources: Floats, radius: Floats, coordinates: int) -> Mask | None:
        """Choose the columns that weigh so little in the widths that a rougher bound serves, given an estimate of r."""
        rows, sums = self._network.unknowns, self._model.slopes.shape[1]
        if len(sources) * rows < LEAST_LIGHT_WORK:
            return None
        shares = np.bincount(self._kinds, radius) / (np.bincount(self._kinds, self._size + radius) + LEAST_GAIN)
        mass = sources * np.abs(self._columns[1]).sum(axis=1)
        order = np.argsort(mass)
        count = int(np.searchsorted(np.cumsum(mass[order]) * shares.max(), LIGHT_WIDTH_SHARE * mass.sum()))
        terms = coordinates + sums * (sums + 1) // 2
        count = min(max(count, len(mass) - MOST_HEAVY_COLUMNS), len(mass) - HEAVY_COLUMNS_PER_TERM * terms)
        if count * rows < LEAST_LIGHT_WORK:
            return None
        is_light = np.zeros(len(mass), bool)
        is_light[order[:count]] = True
        return is_light

    def _sources(self, radius: Floats) -> Floats:
        """Return N(radius)."""
        rows = self._network.unknowns
        truncation = self._truncation.copy()
        self._nonlinearity.add(radius, to=truncation)
        leftover = self._nonlinearity.leftover(self._model, truncation)
        entries = self._lumped * leftover[rows:, None]
        lumped = np.bincount(self._nonlinearity.columns.rows[rows:].ravel(), entries.ravel(), rows)
        # A row's coefficients multiply exponentials of at most exp(2ρ), whose arguments are rounded in proportion to
        # the unknowns, and in the Jacobian they multiply two angles and two ρ at each end.
        angle, rho = (self._size + radius)[: rows - 1].reshape(2, -1).max(axis=1)
        rounding = self._rounding * ((1 + self._largest_unknown) * np.exp(2 * rho) + 4 * (angle + rho))
        own_rows = leftover[:rows] + lumped + self._residual + rounding
        own_rows += self._factors.residual_bound(radius[:rows])
        return np.concatenate([own_rows * (1 + ROUNDING * (1 + self._network.row_degree)), leftover[rows:][self._own]])

    def _radius(self, first: Floats, second: Floats) -> Floats:
        """Bound |D X| n for two vectors n, in one round over the columns."""
        return self._factors.spread(*self._columns, np.stack([first, second]), self._network.variables, self._is_light)

    def _is_small(self, radius: Floats) -> bool:
        network, size = self._network, self._size + radius
        moved = np.concatenate([size[network.rho_rows], size[network.unknowns :]])
        return bool(moved.max() < MAX_DEVIATION and size[: network.buses].max() < MAX_ANGLE_RAD)

    def _widening(self, base: Floats, wider_radius: Floats) -> Floats:
        """Return a positive direction in which to widen n."""
        return np.maximum(self._sources(wider_radius) - base, 0) + SOURCE_FLOOR * base + TINY

    def _inclusion(
        self, base: Floats, widening: Floats, radius: Floats, growth: Floats, least: Floats | float = 0.0
    ) -> tuple[Floats, Floats | None]:
        """Seek n = base + share * widening with N(r) ≤ n, where r = |D X| n = radius + share * growth, or more.

        Return the part of r that the widening adds, and r if it is proven.
        """
        share = last_share = last_needed = 0.0
        for _ in range(INCLUSION_TRIALS):
            trial = np.maximum((radius + share * growth) * (1 + ROUNDING), least)
            if not self._is_small(trial):
                break
            sources = self._sources(trial) * (1 + ROUNDING)
            if (sources <= base + share * widening).all():  # the hypothesis of Brouwer's theorem
                return share * growth, trial
            # The secant method, on needed(share) = share.
            needed = float(((sources - base) / widening).max())
            slope = (needed - last_needed) / (share - last_share) if share > last_share else 0.0
            if not slope < MAX_CONTRACTION:
                break
            last_share, last_needed = share, needed
            share = (1 + OVERSHOOT) * (share + (needed - share) / (1 - slope)) + RADIUS_FLOOR
        return growth, None

    def _search(self, base: Floats, probe: Floats) -> Floats:
        """Iterate r ← T(r) from zero until an inclusion holds, and on from there while that narrows it.

        `base` is N(0), and `probe` an estimate of T(0).
        """
        estimate, proven = np.zeros(len(self._size)), None
        for done in range(MAX_ROUNDS):
            if not self._is_small(estimate):
                break
            base = self._sources(estimate) if done else base
            widening = self._widening(base, estimate + probe)
            radius, growth = self._radius(base, widening)
            if proven is not None:
                # The solution is known to exist, and its sources lie within `base`.
                gain, proven = np.maximum(proven - radius, 0), np.minimum(proven, radius)
            else:
                gain, proven = self._inclusion(base, widening, radius, growth)
            if proven is None:
                probe = np.maximum(radius - estimate, 0) + PROBE_SHARE * radius + RADIUS_FLOOR * radius.max()
                estimate = radius
                continue
            widths = np.bincount(self._kinds, self._size + proven)
            if (np.bincount(self._kinds, gain) <= WORTH_A_ROUND * widths + LEAST_GAIN).all():
                break
            estimate = proven
        if proven is None:
            raise NotProvenError("the remainder of the power flow's expansion could not be bounded")
        return proven

    def radius_of(self, weights: Floats) -> Floats:
        """Bound the distance δ from the polynomial in weighted sums of the unknowns, each a column of `weights`.

        Much of it cancels there. J δ = C τ with |τ| ≤ N(radius), so w δ = (y C) τ + (w - y J) δ for any y.
        """
        (jacobian, position), (rows, values) = self._point.jacobian(), self._columns
        adjoint, ordered = Factors(jacobian.T.tocsc(copy=True), position).solve(weights), np.empty_like(weights)
        ordered[position] = adjoint
        error = ROUNDING + (len(position) + len(rows)) * EPSILON  # no sum here is longer
        missed = (
            np.abs(weights - (jacobian.T @ ordered)[position]) + error * (abs(jacobian).T @ np.abs(ordered))[position]
        )
        terms = adjoint[rows] * values[:, :, None]
        response = np.abs(terms.sum(axis=1)) + ROUNDING * np.abs(terms).sum(axis=1)
        return np.asarray((self._sources(self.radius) @ response + self.radius[: len(position)] @ missed) * (1 + error))

    def isolates(self, distance: Floats) -> bool:
        """Whether the enclosed solution is proven to be the only one within this distance of the polynomial."""
        least = np.maximum(self.radius, distance)
        if not self._is_small(least):
            return False
        base, probe = self._sources(least), least
        for _ in range(ISOLATING_ROUNDS):
            step = ISOLATING_SHARE * least.max() * (probe / probe.max() + RADIUS_FLOOR)
            widening = self._widening(base, least + step)
            radius, probe = self._radius(base, widening)
            if self._inclusion(base, widening, radius, probe, least)[1] is not None:
                return True
        return False

    @cached_property
    def is_unique(self) -> bool:
        """Whether the map is shown to contract over the variables' whole ranges, which then hold no second solution.

        N is convex, so a forward difference exceeds its derivative, which bounds the true sources' Lipschitz
        constants. The power method seeks a direction v > 0 with |D X| (N(r + v) - N(r)) < v.
        """
        base = self._sources(self.radius)
        direction = DERIVATIVE_SHARE * (self.radius + DERIVATIVE_SHARE * self.radius.max())
        for _ in range(MAX_ROUNDS):
            slope = self._sources(self.radius + direction) * (1 + DIFFERENCE_ROUNDING) - base + TINY
            image = self._radius(slope, slope)[0]
            if (image < direction).all():
                return True
            direction = image + direction / 20  # what is kept of it stops the iteration from cycling
            direction *= DERIVATIVE_SHARE * self.radius.max() / direction.max()
        return False

    def angle_squares(self, count: int) -> tuple[Indices, Floats, TaylorModel, Floats]:
        """Return the branches whose Δθ² weighs most in the radius, the unknowns' response to it, u and k.

        u is Δθ's linear model, and t its estimated truncation. The polynomial holds u² + t²/2 of Δθ², and the radius
        holds |response| * (k + t²/2) for what that leaves. Where the response is negative, trading one for the other
        keeps an unknown below its polynomial plus its radius plus response * (Δθ² - u² + k); and likewise from below.
        """
        rows, branches = self._network.unknowns, self._network.branches
        # A light column of X is not quite what `solve` gives, so nothing is taken back from it.
        own = self._own if self._is_light is None else self._own[~self._is_light[rows:]]
        own = own[own < branches]
        angles = rows + branches + own
        slopes, linear_bound, offset, estimated_truncation, dependency_gain = (part[angles] for part in self._model)
        truncation = self._truncation[angles] + self.radius[angles]
        square_bound = 2 * (linear_bound + np.abs(offset)) * truncation + truncation**2
        allowance = square_bound * ROUNDED_DOWN - estimated_truncation**2 - 2 * dependency_gain
        places, values = self._nonlinearity.columns.rows[rows + own], self._nonlinearity.columns.values[rows + own]
        chosen = np.argsort(-allowance * np.abs(values).sum(axis=1))[:count]
        columns = np.zeros((rows, len(chosen)))
        np.add.at(columns, (places[chosen], np.arange(len(chosen))[:, None]), values[chosen])
        expanded = TaylorModel.of(offset[chosen], slopes[chosen]).on(Groups.singletons(slopes.shape[1]))
        return own[chosen], self._factors.solve(columns) / 2, expanded, allowance[chosen]
