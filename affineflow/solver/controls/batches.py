"""Solving a batch of points on one Jacobian, by the chord method, with pandapower's passes over the reactive limits.

This is no proof. The steps shrink only while a point's Jacobian is near to the known solution's, so a point that
converges is on the same side of every nose. The others are left to Newton's method.
"""

from collections.abc import Callable
from functools import cached_property, lru_cache

import numpy as np
from scipy import sparse

from affineflow.arrays import Floats, Indices, Mask
from affineflow.solver.equations.batch import BatchEquations, BatchFlows, admittance_matrix, batch_of
from affineflow.solver.equations.dispatch import AT_MAX, FREE, TIE_PU, Dispatch
from affineflow.solver.equations.flows import Complex
from affineflow.solver.equations.point import carrying
from affineflow.solver.proof.enclosure import Enclosure
from affineflow.solver.proof.expansion import State, differences
from affineflow.solver.proof.newton import LONGEST_STEP, NOISE_STEP
from affineflow.solver.taylor import Quantity, TaylorModel

# Tuning: the steps of one pass, and the share of the last step that the next must stay below.
MAX_STEPS, MAX_CONTRACTION = 60, 0.9
# Test: a point is solved once its step is this short, in radians and in log |V|.
CONVERGED_STEP = 1e-10


class SolvedBatch(Enclosure):
    """The solutions at a batch of points, as `equations.batch` carries them. `bus_types` has those of any point."""

    @cached_property
    def _unknowns(self) -> Floats:
        return self.state.point.unknowns[:, None] + self.state.variables.linear[: self.state.network.unknowns]

    @cached_property
    def vm_pu(self) -> Floats:
        """A column for each point."""
        return np.exp(self._unknowns[self.state.network.rho_rows])

    @cached_property
    def vm(self) -> Quantity:
        return self.smooth(batch_of(self.vm_pu))

    def vm_at(self, buses: Indices) -> TaylorModel:
        return batch_of(self.vm_pu[buses])

    @cached_property
    def vm_squared(self) -> TaylorModel:
        return batch_of(self.vm_pu**2)

    @cached_property
    def unit_output(self) -> Complex:
        buses = self.dispatch.controlled
        active, reactive = self._flows.injections(buses)
        return active + self.dispatch.p_demand[buses], reactive + self.dispatch.q_demand[buses]

    def loss(self) -> tuple[Quantity, Quantity]:
        return self._both(self._flows.loss())

    @property
    def is_large(self) -> bool:
        return False

    @cached_property
    def _flows(self) -> BatchFlows:  # type: ignore[override]
        return BatchFlows(self.dispatch, self._unknowns)


class Chord:
    """The Jacobian J of a known solution's first pass, and what limited units change in it."""

    def __init__(self, known: Enclosure) -> None:
        self._first_pass, self._dispatch = known.first_pass, known.dispatch
        self._factors, self._admittance_of = known.first_pass.point.factors, lru_cache(1)(admittance_matrix)

    @cached_property
    def _when_limited(self) -> tuple[Indices, Floats, sparse.csr_array]:
        """The buses that can be limited, the response G to their held rows, and the rows R of their Q balances."""
        dispatch, network = self._dispatch, self._dispatch.network
        positions = dispatch.limited[~dispatch.is_slack[dispatch.limited]]
        bus_types, rows = dispatch.all_free, network.buses + dispatch.controlled[positions]
        bus_types[FREE, positions], bus_types[AT_MAX, positions] = False, True
        jacobian, place = carrying(network, dispatch.schedule(bus_types), self._first_pass.point.unknowns).jacobian()
        unit_sides = (np.arange(network.unknowns)[:, None] == rows).astype(float)
        return positions, self._factors.solve(unit_sides), jacobian.tocsr()[place[rows]][:, place]

    def _stepper(self, is_limited: Mask) -> Callable[[Floats], Floats]:
        """Return the function from mismatches to steps.

        A limited bus has its Q balance R in place of its held row. The step is y + G μ, where J y is the mismatch
        and μ shifts the limited buses' voltages so that R (y + G μ) is theirs (Woodbury's formula).
        """
        if not is_limited.any():
            return self._factors.solve
        positions, response, balances = self._when_limited
        used = np.flatnonzero(is_limited[positions].any(axis=1))
        rows = self._dispatch.network.buses + self._dispatch.controlled[positions[used]]
        is_limited, response, balances = is_limited[positions[used]], response[:, used], balances[used]
        patterns, pattern_of = np.unique(is_limited.T, axis=0, return_inverse=True)
        are_both = patterns[:, :, None] & patterns[:, None, :]
        inverses = np.linalg.inv(np.where(are_both, balances @ response, np.eye(len(used)))) * are_both
        inverses = inverses[pattern_of.ravel()]

        def step(mismatch: Floats) -> Floats:
            held = self._factors.solve(mismatch)
            shifts = inverses @ (mismatch[rows] - balances @ held).T[:, :, None]
            return np.asarray(held + response @ shifts[:, :, 0].T)

        return step

    def _converge(self, equations: BatchEquations, unknowns: Floats) -> Mask:
        """Move the unknowns to the solutions, and return the points at which that worked."""
        network, step_for = self._dispatch.network, self._stepper(equations.is_limited)
        is_open, is_solved = np.ones(unknowns.shape[1], bool), np.zeros(unknowns.shape[1], bool)
        last, before_last = np.full((2, unknowns.shape[1]), np.inf)
        for _ in range(MAX_STEPS):
            step = step_for(equations.mismatch(unknowns))
            length = np.abs(step).max(axis=0)
            # Angles and voltages take turns, so only every other step need be shorter.
            stalls = ~(length < MAX_CONTRACTION * np.maximum(last, before_last))
            is_solved |= is_open & (length < np.where(stalls, NOISE_STEP, CONVERGED_STEP))
            is_open &= ~stalls & ~(np.abs(step[network.rho_rows]).max(axis=0) > LONGEST_STEP)
            np.subtract(unknowns, step, out=unknowns, where=is_open)
            is_open &= ~is_solved
            if not is_open.any():
                break
            last, before_last = length, last
        return is_solved

    def solve(self, dispatch: Dispatch, count: int) -> tuple[SolvedBatch, Mask]:
        """Return the solutions at the `count` points that a dispatch carries, and the points that were solved."""
        point, limited = self._first_pass.point, dispatch.limited
        unknowns = np.repeat(point.unknowns[:, None], count, axis=1)
        bus_types = np.repeat(dispatch.all_free[:, :, None], count, axis=2)
        over_threshold, under_threshold = np.where(dispatch.at_ties, -TIE_PU, TIE_PU)[:, :, None]
        is_enforced = np.isin(np.arange(len(dispatch.controlled)), limited)[:, None]
        points, is_solved = np.arange(count), np.ones(count, bool)
        while len(points):
            equations = BatchEquations(dispatch, self._admittance_of(dispatch.network), points, bus_types[:, :, points])
            moved = np.ascontiguousarray(unknowns[:, points])
            with np.errstate(all="ignore"):
                is_solved[points] = self._converge(equations, moved)
            unknowns[:, points] = moved
            if len(limited) == 0:
                break
            output, is_free = equations.reactive_output(moved), bus_types[FREE][:, points] & is_enforced
            over = is_free & (output - equations.q_max > over_threshold)
            under = is_free & ~over & (equations.q_min - output > under_threshold)
            bus_types[:, :, points] ^= np.array([over | under, over, under])
            points = points[is_solved[points] & (over | under).any(axis=0)]
        # How the units of a slack bus share their output depends on its type, so a batch has only one.
        slack_types = bus_types[:, dispatch.is_slack]
        is_solved &= (slack_types == slack_types[:, :, [is_solved.argmax()]]).all(axis=(0, 1))
        linear = differences(dispatch.network.variables, (unknowns - point.unknowns[:, None]) * is_solved)
        state = State(point, TaylorModel.of(np.zeros(len(linear)), linear), self._first_pass.start)
        return SolvedBatch(dispatch, state, np.asarray(bus_types[:, :, is_solved].any(axis=2)), state), is_solved
