"""A network at one operating point: its factors, and what they make of generous sources."""

import numpy as np
from scipy import sparse

from affineflow.arrays import Floats, Indices
from affineflow.solver.errors import NotProvenError
from affineflow.solver.linalg.factors import Factors, compressed
from affineflow.solver.linalg.rounding import EPSILON, ROUNDING
from affineflow.solver.outages.equations import Equations, Point, point_at
from affineflow.solver.outages.inputs import Changed, Demands
from affineflow.solver.outages.sources import (
    LINEAR,
    PER_BRANCH,
    ROW_ERRORS,
    RowErrors,
    bound_sources,
    columns_of,
    expansion_at,
    variable_sizes,
)

# Tuning: the sources that all outages share are this many times the intact network's, and in power at least this share
# of their mean. Larger ones leave fewer columns to solve for each outage, and widen its ranges.
GENEROSITY, FLOOR_SHARE = 1.3, 0.1
# Tuning: without uncertainty, the floor is this many times the rows' mean rounding.
FLOOR_ROUNDINGS = 4.0
# Tuning: no remainder that is of any use is larger.
LARGEST_ESTIMATE = 0.1
# Soundness: below 1, this shows that the Jacobian is regular. Any such number will do.
LARGEST_SOLVE_ERROR = 0.01


def demand_slopes(demands: Demands, point: Point, row_bus: Indices) -> Floats:
    """Return each row's demand's derivatives by the coordinates. `row_bus` has the bus of each balance."""
    if len(demands.slopes) == 1:
        return np.asarray(demands.slopes[0])
    vm_pu = np.ones((len(point.x), 1))
    vm_pu[: len(row_bus), 0] = np.exp(point.x[len(row_bus) // 2 + row_bus])
    return np.asarray(demands.slopes[0] + vm_pu * (demands.slopes[1] + vm_pu * demands.slopes[2]))


class Reference:
    """The Jacobian L at a point with given bus types, and `spread` = |D G C| `sources` for G = L⁻¹, as computed.

    D lists the variables, and C has the sources' columns. If a weighted sum of the magnitudes of computed solutions is
    at most s times the `unit` of each unknown, then that of the exact ones is larger by at most s * `solve_error`.
    """

    def __init__(self, changed: Changed, types: Indices, x: Floats) -> None:
        self.network = network = changed.injections.dispatch.network
        self.types, (equations, demands) = types, changed.with_types(types)
        self.equations, self.point = equations, point_at(equations, x)
        n, rows = network.buses, len(x)
        self.columns = columns_of(network.branch_rows, self.point.parts, rows)
        # Each control's row is paired with the unknown that it fixes, and the row of that with the control's output.
        controls, self._row_order = np.arange(2 * n, rows), np.arange(rows)
        self._row_order[controls], self._row_order[equations.fixed] = equations.fixed, controls
        jacobian = self._jacobian()
        self.jacobian = compressed(jacobian)
        self._factor(jacobian)
        alone = np.c_[np.arange(rows), np.full(rows, -1)]
        self.pairs = np.vstack([alone, network.variables[network.unknowns :]])
        self.pair_places = np.append(self.triangles.column_at, rows)[self.pairs]

        sizes = np.abs(self.point.parts).reshape(-1, 2, 2).sum(axis=2)
        self.row_size = np.zeros(rows)
        self.row_size[: 2 * n] = network.row_sums(np.c_[sizes, sizes])[:-1] + np.abs(self.point.by_rho[: 2 * n])
        self.unit = np.r_[np.ones(2 * n), np.zeros(rows - 2 * n)]
        np.maximum.at(self.unit, equations.output_unknowns, self.row_size[equations.output_rows] + 1)
        fed = np.abs(equations.output_weights) * self.unit[equations.output_unknowns]
        self.row_size += np.bincount(equations.output_rows, fed, rows)
        degree = np.r_[network.row_degree[:-1], np.zeros(rows - 2 * n)]
        self.row_share: Floats = ROW_ERRORS * (degree + 32) * EPSILON

        self.demand_slopes = demand_slopes(demands, self.point, network.row_bus[:-1])
        self.slopes = -self.solve(self.demand_slopes)
        self.sources, self.floor = self._generous_sources(demands)
        self.spread, self.solve_error = self._spread()

    def _jacobian(self) -> sparse.csr_array:
        equations, n, rows = self.equations, self.network.buses, len(self.point.x)
        f, t, balances = equations.from_bus, equations.to_bus, np.arange(2 * n)
        whole = (self.columns.values[source : PER_BRANCH * len(f) : PER_BRANCH] for source in LINEAR)
        by_m, by_a, by_b = (column * equations.kept[:, None] for column in whole)
        by_unknown = ((n + f, by_m - by_a), (n + t, by_m + by_a), (f, -by_b), (t, by_b))
        entries = [(self.network.branch_rows.ravel(), np.repeat(x, 4), by.ravel()) for x, by in by_unknown]
        entries.append((balances, n + balances % n, self.point.by_rho[: 2 * n]))
        entries.append((equations.output_rows, equations.output_unknowns, -equations.output_weights))
        entries.append((np.arange(2 * n, rows), equations.fixed, np.ones(rows - 2 * n)))
        row, column, value = map(np.concatenate, zip(*entries, strict=True))
        # A dead row only fixes the unknown that it is paired with.
        dead = np.flatnonzero(~equations.is_live)
        value = np.r_[value * equations.is_live[row], np.ones(len(dead))]
        jacobian = sparse.csr_array((value, (np.r_[row, dead], np.r_[column, self._row_order[dead]])), (rows, rows))
        jacobian.eliminate_zeros()
        return jacobian

    def _factor(self, jacobian: sparse.csr_array) -> None:
        """The outputs come first, where they add no fill."""
        network, n = self.network, self.network.buses
        rank = np.r_[network.position[:-1], -np.arange(2 * n, len(self.point.x))]
        if len(network.slack_buses):
            # The shared output is in many rows, so it comes last, with the reference bus's P balance.
            rank[-1] = 2 * n
        order = np.argsort(rank)
        position = np.argsort(order)
        self._factors = Factors(jacobian[self._row_order[order]][:, order].tocsc(), position)
        self.triangles = self._factors.triangles(self._row_order)

    def solve(self, sides: Floats) -> Floats:
        """Return G @ sides."""
        return self._factors.solve(sides[self._row_order])

    def row_errors(self, equations: Equations, demands: Demands) -> RowErrors:
        size, controls = self.row_size.copy(), slice(2 * self.network.buses, None)
        size[controls] = self.unit[np.where(equations.is_live[controls], equations.fixed, self.equations.fixed)]
        return RowErrors(self.row_share, size, demands.remainder, demands.radius)

    def _generous_sources(self, demands: Demands) -> tuple[Floats, Floats]:
        """Return sources that cover those of most outages, and the floor within them."""
        equations, errors = self.equations, self.row_errors(self.equations, demands)
        expansion = expansion_at(equations, self.point, self.point, errors)
        linear = variable_sizes(equations, self.slopes, np.ones(self.slopes.shape[1]))
        (places, values), sources = self.columns, np.empty(len(self.columns.places))
        bound_sources(equations, expansion, linear, np.zeros(len(linear)), sources)
        power = np.abs(values).max(axis=1)
        least_power = FLOOR_SHARE * (sources * power).mean() + FLOOR_ROUNDINGS * (errors.share * errors.size).mean()
        # A row that fixes a voltage or an angle is no power. It moves about as much as its output's unit.
        controls = np.arange(-len(equations.fixed), 0)
        power[controls] = self.unit[controls] / self.unit[equations.fixed]
        floor = least_power / np.maximum(power, least_power)
        for _ in range(2):  # the sources grow with the remainder
            generous = GENEROSITY * sources + floor
            estimate = self._factors.estimated_spread(self._row_order[places], values, generous, self.pairs)
            bound_sources(equations, expansion, linear, np.fmin(estimate, LARGEST_ESTIMATE), sources)
        return GENEROSITY * sources + floor, floor

    def _spread(self) -> tuple[Floats, Floats]:
        """With ρ the residual of a solution of size `unit`, and X the computed inverse, |G| ρ ≤ |X| ρ + κ |G| ρ."""
        rows, weights = len(self.unit), np.stack([self.sources, np.zeros(len(self.sources))])
        weights[1, -rows:] = self._factors.residual_bound(self.unit)[self._row_order]
        places, values = self.columns
        spread, of_residual = self._factors.spread(self._row_order[places], values, weights, self.pairs)
        if not (kappa := (of_residual[:rows] / self.unit).max()) < LARGEST_SOLVE_ERROR:
            raise NotProvenError("the Jacobian is too near to singular")
        return spread.copy(), of_residual / (1 - kappa) * (1 + ROUNDING)
