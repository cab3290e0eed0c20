"""The power-flow equations of a network, in per unit.

The unknowns x are each bus's angle θ, each bus's ρ = log |V|, and the power λ that distributed slacks share. The rows
are each bus's P balance, each bus's Q balance, and one that fixes λ or the reference angle. Divided by |V|², the
balances of bus i are the real and imaginary part of

    conj(y_ii + Σ y_ij exp(d_ij)) = S_i exp(-2ρ_i),    d_ij = (ρ_j - ρ_i) + j (θ_j - θ_i),

so a branch's part is a function of the difference d across it alone.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from affineflow.arrays import Complexes, Floats, Indices, Mask
from affineflow.solver.equations.variation import Variation
from affineflow.solver.linalg.factors import Factors
from affineflow.solver.taylor import TaylorModel

# A branch enters four rows: P at its from and to bus, then Q. Its to end sees the difference -d.
END_SIGNS = np.array([1.0, -1.0, 1.0, -1.0])


class Term(NamedTuple):
    """The right-hand side value / |V|^exponent, in distinct rows."""

    rows: Indices
    exponent: int
    value: TaylorModel


class VoltageCurve(NamedTuple):
    """Reactive power injected at a bus as a piecewise linear function of its voltage, constant beyond its ends."""

    bus: int
    vm_pu: Floats
    q_pu: Floats


class Schedule(NamedTuple):
    """The right-hand sides. A P row that is not `balanced` fixes the angle; such a Q row has only its terms."""

    balanced: Mask
    terms: tuple[Term, ...]
    curves: tuple[VoltageCurve, ...] = ()
    most_groups: int | None = None  # as in Dispatch


class Start(NamedTuple):
    """Values of the unknowns, and factors from nearby with the kinds of row that they were made for."""

    unknowns: Floats
    factors: Factors | None = None
    balanced: Mask | None = None

    @classmethod
    def at(cls, vm_pu: Floats, va_rad: Floats) -> "Start":
        return cls(np.r_[va_rad, np.log(vm_pu), 0.0])


class _Pattern(NamedTuple):
    position: Indices
    slots: Indices
    indices: Indices
    starts: Indices


@dataclass(frozen=True, eq=False)
class Network:
    """Buses and branches. `admittance` has a row per branch: y_ff, y_ft, y_tf, y_tt, at the box's centre."""

    from_bus: Indices
    to_bus: Indices
    admittance: Complexes
    shunt: Complexes
    slack_weight: Floats  # all zero without distributed slack
    reference_bus: int  # the one that keeps its angle under distributed slack
    variation: Variation | None = None

    def with_admittances(self, branches: Indices, admittance: Complexes, variation: Variation | None) -> "Network":
        """Return the network with other admittances on some branches. It shares the work on the topology."""
        changed = replace(self, admittance=self.admittance.copy(), variation=variation)
        changed.admittance[branches] = admittance
        vars(changed).update(_pattern=self._pattern, variables=self.variables, branch_rows=self.branch_rows)
        return changed

    @property
    def buses(self) -> int:
        return len(self.shunt)

    @property
    def branches(self) -> int:
        return len(self.from_bus)

    @property
    def unknowns(self) -> int:
        return 2 * self.buses + 1

    @property
    def rho_rows(self) -> slice:
        return slice(self.buses, 2 * self.buses)

    @cached_property
    def across_rows(self) -> tuple[slice, slice]:
        """Where the branches' Δρ and Δθ stand among the `variables`."""
        first, count = self.unknowns, self.branches
        return slice(first, first + count), slice(first + count, first + 2 * count)

    @cached_property
    def slack_buses(self) -> Indices:
        return np.flatnonzero(self.slack_weight)

    @cached_property
    def row_bus(self) -> Indices:
        return np.append(np.tile(np.arange(self.buses), 2), self.reference_bus)

    @cached_property
    def branch_rows(self) -> Indices:
        return np.stack([self.from_bus, self.to_bus, self.from_bus + self.buses, self.to_bus + self.buses], axis=1)

    @cached_property
    def row_degree(self) -> Indices:
        return np.bincount(self.branch_rows.ravel(), minlength=self.unknowns)

    def row_sums(self, entries: Floats) -> Floats:
        """Add each branch's four entries to its rows."""
        return np.bincount(self.branch_rows.ravel(), entries.ravel(), self.unknowns).astype(float, copy=False)

    def longest_move(self, step: Floats) -> float:
        """Return the most that a step of the unknowns moves a bus's ρ or the angle across a branch."""
        across = step[self.to_bus] - step[self.from_bus]
        return float(np.abs(np.concatenate([step[self.rho_rows], across])).max())

    @cached_property
    def end_admittance(self) -> Floats:
        """The part of each branch's four entries that does not depend on the voltages."""
        ends = self.admittance[:, [0, 3]]
        return np.concatenate([ends.real, -ends.imag], axis=1)

    @cached_property
    def shunt_admittance(self) -> Floats:
        return np.concatenate([self.shunt.real, -self.shunt.imag, [0.0]])

    @cached_property
    def own_admittance(self) -> Floats:
        return self.row_sums(self.end_admittance) + self.shunt_admittance

    @cached_property
    def own_admittance_size(self) -> Floats:
        ends = np.abs(self.admittance[:, [0, 3]])
        shunt: Floats = np.append(np.tile(np.abs(self.shunt), 2), 0.0)
        return self.row_sums(np.c_[ends, ends]) + shunt

    @cached_property
    def variables(self) -> Indices:
        """What is enclosed, as pairs (i, j) for x[i] - x[j]: every unknown itself, then each branch's Δρ, then Δθ."""
        alone, angles = np.arange(self.unknowns), np.c_[self.to_bus, self.from_bus]
        return np.concatenate([np.c_[alone, np.full_like(alone, -1)], angles + self.buses, angles])

    @cached_property
    def last_row_unknown(self) -> int:
        return self.reference_bus if len(self.slack_buses) else self.unknowns - 1

    @cached_property
    def _pattern(self) -> _Pattern:
        """Order the unknowns for little fill and lay out the Jacobian, once for all operating points."""
        n, last = self.buses, self.unknowns - 1
        # Only the pattern of this matrix and its transpose counts. It is dominant so that it has factors.
        ends = np.concatenate([self.from_bus, np.arange(n)]), np.concatenate([self.to_bus, np.arange(n)])
        values = np.concatenate([np.ones(self.branches), 2.0 * self.row_degree[:n] + 1])
        links = sparse.csc_array((values, ends), shape=(n, n))
        ordered = splu(links, "MMD_AT_PLUS_A", relax=1, panel_size=1, options={"SymmetricMode": True})
        bus_position = ordered.perm_c.astype(np.intp)
        position = np.r_[2 * bus_position, 2 * bus_position + 1, last]

        branch_columns = np.stack([self.to_bus, self.from_bus, self.to_bus + n, self.from_bus + n])
        # In the order of `jacobian`: the branches', each row's by its own ρ and θ, λ's, the last row's.
        rows = np.r_[np.tile(self.branch_rows.ravel(), 4), np.arange(2 * n), np.arange(n), self.slack_buses, last]
        own_columns = np.r_[self.row_bus[:last] + n, np.arange(n), np.full(len(self.slack_buses), last)]
        columns = np.r_[np.repeat(branch_columns.ravel(), 4), own_columns, self.last_row_unknown]
        entries, slots = np.unique(position[columns] * self.unknowns + position[rows], return_inverse=True)
        starts = np.searchsorted(entries, np.arange(self.unknowns + 1) * self.unknowns)
        return _Pattern(position, slots, entries % self.unknowns, starts)

    @property
    def position(self) -> Indices:
        """Each unknown's place in the order for factoring."""
        return self._pattern.position

    def jacobian(
        self, coupling: Complexes, by_rho: Floats, balanced: Mask, by_slack: Floats
    ) -> tuple[sparse.csc_array, Indices]:
        """Return the Jacobian in the order for factoring, and each unknown's position in that order."""
        # Re(coupling * exp(±d)) has the derivatives ∓Im(coupling) by Δθ and ±Re(coupling) by Δρ.
        signed = (coupling * END_SIGNS).ravel()
        parts = [-signed.imag, signed.imag, signed.real, -signed.real]
        values = np.concatenate([*parts, by_rho[:-1], ~balanced[: self.buses], by_slack, [1.0]])
        position, slots, indices, starts = self._pattern
        arrays = np.bincount(slots, values, len(indices)), indices.astype(np.int32), starts.astype(np.int32)
        matrix = sparse.csc_array(arrays, shape=(self.unknowns, self.unknowns))
        matrix.eliminate_zeros()
        return matrix, position
