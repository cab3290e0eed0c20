"""Following a changed network through pandapower's passes over the reactive limits, on the intact one's factors."""

import numpy as np

from affineflow.arrays import Floats, Indices
from affineflow.solver.equations.dispatch import AT_MAX, AT_MIN, FREE, TIE_PU, Dispatch
from affineflow.solver.equations.network import Start
from affineflow.solver.errors import NotProvenError
from affineflow.solver.outages.equations import Equations, Point, point_at
from affineflow.solver.outages.inputs import Change, Changed, Injections
from affineflow.solver.outages.limits import LATER, THIS, LimitedPass, LinearExcess
from affineflow.solver.outages.linear import LinearEnclosure, LinearPass, check_near
from affineflow.solver.outages.reference import Reference
from affineflow.solver.outages.update import solution, updated
from affineflow.solver.proof import newton
from affineflow.solver.proof.continuation import Anchor

# Tuning: past this many passes, the full enclosure takes over.
MAX_PASSES = 20
# Test: a smaller gap between a bus's two setpoints is rounding.
LEAST_SETPOINT_GAP_PU = 1e-12
_TYPES = np.arange(3)[:, None]


def _types_after(changed: Changed, types: Indices, x: Floats) -> tuple[Indices, bool]:
    """Return the types in the pass after a solution, and whether a free unit is so near a limit that it is a tie."""
    limited, (_, q_max, q_min) = changed.limited, changed.injections.targets
    free = limited[types[limited] == FREE]
    output, following = x[2 * len(changed.is_live_bus) + free], types.copy()
    over, under = output - q_max.center[free], q_min.center[free] - output
    following[free[under > 0]], following[free[over > 0]] = AT_MIN, AT_MAX
    return following, bool((np.minimum(np.abs(over), np.abs(under)) < 2 * TIE_PU).any())


class Screen:
    """The intact network over a box, with a `Reference` for each of its passes at the centre.

    `anchor` is its operating solution nearby. Each method raises NotProvenError for what it cannot do.
    """

    def __init__(self, dispatch: Dispatch, coordinates: int, anchor: Anchor) -> None:
        self.injections = Injections(dispatch, coordinates)
        intact, first = Changed(self.injections, Change()), Anchor.at(dispatch, anchor.start)
        if not anchor.is_near(first):
            raise NotProvenError("the centre of the box is far from the forecast")
        types, start = intact.first_types, first.start
        self._references = [Reference(intact, types, self._unknowns(intact, types, start))]
        while ((following := _types_after(intact, types, self._references[-1].point.x)[0]) != types).any():
            types, before = following, self._references[-1]
            point, _ = newton.solve(dispatch.network, dispatch.schedule(types == _TYPES), start)
            start = Start(point.unknowns)
            after = Reference(intact, types, self._unknowns(intact, types, start))
            updated(before, after.equations)  # for its test of the nose
            check_near(after.equations, before.point.x, after.point.x)
            self._references.append(after)
        self._types = np.array([reference.types for reference in self._references])
        self.enclose(intact)  # if this box is too wide for the screen, no outage need be tried

    def _unknowns(self, intact: Changed, types: Indices, solved: Start) -> Floats:
        """Add the outputs to a solution of the network's own equations."""
        equations, x, voltages = intact.with_types(types)[0], np.zeros(self.injections.rows), solved.unknowns[:-1]
        x[: len(voltages)] = voltages
        x[equations.output_unknowns] = point_at(equations, x).mismatch[equations.output_rows]
        if self.injections.is_distributed:
            x[-1] = solved.unknowns[-1]
        return x

    def _nearest(self, types: Indices) -> Reference:
        if len(self._references) == 1:
            return self._references[0]
        return self._references[int(((self._types == FREE) != (types == FREE)).sum(axis=1).argmin())]

    def _solved_pass(self, changed: Changed, types: Indices, start: Floats) -> tuple[Equations, Point]:
        reference, (equations, _) = self._nearest(types), changed.with_types(types)
        point = solution(reference, equations, updated(reference, equations), start, np.zeros(len(start)))
        check_near(equations, start, point.x)
        return equations, point

    def solve(self, changed: Changed, start: Floats) -> LinearEnclosure:
        """Return the solution near `start` at the centre of the inputs, unproven, with no slopes and no remainder."""
        if np.ptp(changed.injections.held_vm_pu, axis=0).max() > LEAST_SETPOINT_GAP_PU:
            raise NotProvenError("a slack bus has another setpoint once its other units are limited")
        types, x = changed.first_types, start
        while True:
            equations, point = self._solved_pass(changed, types, x)
            following, is_tie = _types_after(changed, types, x := point.x)
            if is_tie:
                raise NotProvenError("a unit is right at a reactive limit")
            if (following == types).all():
                ends, nothing = np.zeros(0), np.zeros(len(self._references[0].pairs))
                return LinearEnclosure(equations, point, np.zeros((len(x), 0)), ends, ends, nothing, nothing)
            types = following

    def enclose(self, changed: Changed, *, afresh: bool = False) -> LinearEnclosure:
        """Return an enclosure that holds the end of the passes at each point of the box.

        With `afresh`, the changed network is its own reference. That is much slower, and tighter after a large change.
        """
        limited, types, x = changed.limited, changed.first_types, self._references[0].point.x
        may_be, band_sizes = types[limited] == _TYPES, np.zeros(len(limited))
        history: list[LinearExcess] = []
        for _ in range(MAX_PASSES):
            reference, is_banded = self._nearest(types), may_be.sum(axis=0) > 1
            if afresh:
                x = self._solved_pass(changed, types, x)[1].x
                reference = Reference(changed, types, x)
            linear = LinearPass(reference, changed, types, x, limited[is_banded], band_sizes[is_banded])
            if len(limited) == 0:
                return linear.proven(*np.zeros((2, 0)))
            current = LimitedPass(linear, changed, types, may_be, history)
            for covers in (THIS, LATER):
                current.prove(covers)
                excess, low, high = current.excess()
                following = may_be.copy()
                following[AT_MAX:] |= may_be[FREE] & (high > 0).reshape(2, -1)
                following[FREE] &= ~(low > 0).reshape(2, -1).any(axis=0)
                if (following != may_be).any():
                    break
                if covers == LATER or not is_banded.any():
                    return current.last()
            history.append(excess)
            x, may_be = linear.point.x, following
            types = _types_after(changed, types, x)[0]
            types[limited] = np.where(may_be[types[limited], np.arange(len(limited))], types[limited], may_be.argmax(0))
            band_sizes = (high - low)[: len(limited)] / 2
            band_sizes /= np.where(
                types[limited] == FREE, reference.unit[2 * len(changed.is_live_bus) + limited] / 4, 1
            )
        raise NotProvenError("too many units may reach a reactive limit")
