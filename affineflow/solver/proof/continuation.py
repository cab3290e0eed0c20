"""Telling the operating solution from the other solutions of the same equations.

A smooth enclosure holds exactly one solution at each point of its box, and that solution moves continuously with the
point. So two enclosures follow the same solution if they hold the same one at a single point that their boxes share.
`check_holds` proves that where it can. The rest of this module is tests.
"""

from typing import NamedTuple

import numpy as np

from affineflow.arrays import Floats, Indices
from affineflow.solver.equations.dispatch import Dispatch
from affineflow.solver.equations.network import Start
from affineflow.solver.equations.point import OperatingPoint, carrying
from affineflow.solver.errors import NotProvenError
from affineflow.solver.linalg.factors import Factors
from affineflow.solver.linalg.rounding import EPSILON, ROUNDING, absolute_sums
from affineflow.solver.proof import newton
from affineflow.solver.proof.enclosure import Enclosure
from affineflow.solver.proof.expansion import State, differences

# Test: more than the error of Newton's method, in radians and in log |V|.
NEWTON_ERROR = 1e-6
# Test: two operating points count as near if no voltage and no angle across a branch differs by more than this,
# and if their Jacobians differ by less than the given share. At a share of 1, a nose can lie between them.
NEAR_MOVE, NEAR_JACOBIAN_SHARE = 0.3, 0.5
POWER_STEPS = 10


class OtherSolutionError(NotProvenError):
    def __init__(self) -> None:
        super().__init__("an enclosed solution could not be shown to be the one that runpp finds")


def _variables_at(state: State, at: Floats) -> tuple[Floats, Floats]:
    """Return the polynomial's values at a point of the box, and how far bands and rounding can move them."""
    variables, count = state.variables, len(at)
    in_bands = variables.linear[:, count:]
    values = variables.center + variables.linear[:, :count] @ at
    error = (2 * ROUNDING + (count + variables.groups.pairs) * EPSILON) * variables.size
    if in_bands.size:
        return values, error + absolute_sums(in_bands) + absolute_sums(variables.quadratic)
    if variables.groups.size:
        sums = variables.groups.sums(at)
        values += variables.quadratic @ np.outer(sums, sums)[np.triu_indices(len(sums))]
    return values, error


def start_at(state: State, at: Floats) -> Start:
    """Return the polynomial's solution at a point of the box, as a start for Newton's method."""
    unknowns = state.point.unknowns + _variables_at(state, at)[0][: state.network.unknowns]
    return Start(unknowns, state.start.factors, state.start.balanced)


def _distance(state: State, at: Floats, unknowns: Floats) -> tuple[Floats, Floats]:
    """Return each variable's distance from the polynomial at a point of the box, and the error of that."""
    values, error = _variables_at(state, at)
    shift = unknowns - state.point.unknowns
    distance = np.abs(differences(state.network.variables, shift[:, None])[:, 0] - values)
    return distance, error + ROUNDING * np.abs(shift).max()


def seems_to_hold(state: State, at: Floats, unknowns: Floats) -> bool:
    """Whether a computed solution at a point of the box lies in the enclosure, as far as its precision tells."""
    distance, error = _distance(state, at, unknowns)
    return bool((distance <= state.variables.remainder + error + NEWTON_ERROR).all())


def check_holds(state: State, at: Floats, known: State) -> None:
    """Raise unless `state` holds, at a point of its box, the solution that is `known` there.

    This is a proof if both have one. An enclosure with bands has none, and gets the test alone.
    """
    if not seems_to_hold(state, at, known.point.unknowns):
        raise OtherSolutionError
    if state.proof and known.proof:
        distance, error = _distance(state, at, known.point.unknowns)
        farthest = distance + error + np.abs(known.variables.center) + known.variables.radius
        if not state.proof.isolates(farthest * (1 + ROUNDING)):
            raise OtherSolutionError


class Anchor(NamedTuple):
    """A first pass that is taken to be on the operating solution, and a `start` at the latest one that was near it."""

    point: OperatingPoint
    start: Start

    @classmethod
    def of(cls, solved: Enclosure) -> "Anchor":
        return cls(solved.first_pass.point, solved.start)

    @classmethod
    def at(cls, dispatch: Dispatch, start: Start) -> "Anchor":
        """Solve the first pass, or raise NoSolutionError. Its point omits the voltage curves, whose slopes jump."""
        network, schedule = dispatch.network, dispatch.first_schedule
        point, factors = newton.solve(network, schedule, start)
        start = Start(point.unknowns, factors, schedule.balanced)
        return cls(carrying(network, schedule._replace(curves=()), point.unknowns) if schedule.curves else point, start)

    @property
    def vm_pu(self) -> Floats:
        return self.point.vm_pu

    @property
    def va_rad(self) -> Floats:
        return self.point.unknowns[: self.point.network.buses]

    @property
    def is_beyond_a_nose(self) -> bool:
        """Whether det J has another sign than in the idle network. Each nose on the way flips it."""
        point, network, balanced = self.point, self.point.network, self.point.schedule.balanced
        # With no current, a branch's two transfer admittances both become their geometric mean.
        forward, backward = point.transfer.T
        transfer = forward * np.sqrt(backward / forward)
        coupling = np.stack([transfer, transfer, 1j * transfer, 1j * transfer], axis=1) * balanced[network.branch_rows]
        try:
            idle = Factors(*network.jacobian(coupling, point.supply[1] * ~balanced, balanced, -point.slack_scale))
            return idle.determinant_sign != point.factors.determinant_sign
        except NotProvenError:
            return False  # a singular Jacobian has no sign

    def is_near(self, other: "Anchor") -> bool:
        """Whether two solutions seem to lie on the same side of every nose.

        If the spectral radius of I - J⁻¹ J(other) is below 1, no mixture of the two Jacobians is singular. The power
        method estimates that radius.
        """
        network = self.point.network
        move = network.longest_move(other.point.unknowns - self.point.unknowns)
        if not NEWTON_ERROR <= move < NEAR_MOVE:
            return move < NEWTON_ERROR
        jacobian, position = other.point.jacobian()
        vector, ordered = np.random.default_rng(0).uniform(-1, 1, network.unknowns), np.empty(network.unknowns)
        for _ in range(POWER_STEPS):
            ordered[position] = vector
            vector = vector - self.point.factors.step((jacobian @ ordered)[position])
            if np.abs(vector).max() < NEAR_JACOBIAN_SHARE**POWER_STEPS:
                return True
        return False

    def after_change(self, dispatch: Dispatch, kept_buses: Indices) -> "Anchor | None":
        """Return the anchor in a changed network, if it passes the tests. That network has `kept_buses` of this one.

        The voltages from before solve the changed network for other injections. The new solution must be near to them
        in that network, and before the nose.
        """
        start = Start.at(self.vm_pu[kept_buses], self.va_rad[kept_buses])
        before = carrying(dispatch.network, dispatch.first_schedule._replace(curves=()), start.unknowns)
        try:
            after = Anchor.at(dispatch, start)
            return after if Anchor(before, start).is_near(after) and not after.is_beyond_a_nose else None
        except NotProvenError:
            return None
