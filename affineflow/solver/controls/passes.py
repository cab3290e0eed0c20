"""pandapower's passes over the reactive limits, at one point or over a box.

Each pass solves the power flow, fixes every unit that is beyond a limit at that limit, and never frees it.
"""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from affineflow.arrays import Floats, Mask
from affineflow.solver.controls.bands import Characteristic, VoltageCurves, prove_with_bands
from affineflow.solver.controls.switching import Excess, HeldPasses, Switching, reactive_output, switching_band
from affineflow.solver.equations.dispatch import AT_MAX, AT_MIN, FREE, TIE_PU, BusTypes, Dispatch, is_undecided
from affineflow.solver.equations.network import Start
from affineflow.solver.equations.point import OperatingPoint, carrying
from affineflow.solver.errors import NoSolutionError, NotProvenError
from affineflow.solver.proof import newton
from affineflow.solver.proof.continuation import start_at
from affineflow.solver.proof.enclosure import Enclosure
from affineflow.solver.proof.expansion import State, first_order
from affineflow.solver.sets import NO_CONDITION, SideCondition

# Tuning: buses that no band suits are followed case by case. Past this many passes in one box, the box is split.
MAX_PASSES_PER_BOX = 64
# Tuning: with so few limited buses, all are followed case by case where bands fail or would span so large a jump.
FEW_LIMITED_BUSES, LARGE_JUMP_PU = 6, 0.01
# Test: runpp takes Newton's steps whole. On two buses it leaps to another solution only after a first one of 1 or more.
LONGEST_FIRST_STEP = 0.75


class _Pass(NamedTuple):
    """A pass that is still to be enclosed, and the state of the one before it."""

    bus_types: BusTypes
    history: tuple[Excess, ...] = ()
    covers: HeldPasses = "next"
    before: State | None = None


def solve(dispatch: Dispatch, start: Start) -> Enclosure:
    """Return the solution at the centre of the box and its first derivatives, unproven, or raise NoSolutionError."""
    bus_types, limited = dispatch.all_free, dispatch.limited
    state = first_pass = first_order(dispatch.network, dispatch.first_schedule, start)
    over_threshold, under_threshold = np.where(dispatch.at_ties, -TIE_PU, TIE_PU)
    while len(free := limited[bus_types[FREE, limited]]):
        output = reactive_output(dispatch, state, free).center
        over = output - dispatch.q_max.center[free] > over_threshold[free]
        under = ~over & (dispatch.q_min.center[free] - output > under_threshold[free])
        if not (over | under).any():
            break
        bus_types[FREE, free], bus_types[AT_MAX, free], bus_types[AT_MIN, free] = ~(over | under), over, under
        schedule = dispatch.schedule(bus_types)._replace(curves=dispatch.curves)
        state = first_order(dispatch.network, schedule, state.start)
    return Enclosure(dispatch, state, bus_types, first_pass)


def _only(types: Sequence[Any]) -> BusTypes:
    return np.asarray(np.arange(3)[:, None] == np.array(types, int))


def _types_after(dispatch: Dispatch, bus_types: BusTypes, excess: Excess) -> BusTypes:
    following, limited = bus_types.copy(), dispatch.limited
    may_pass, surely_passes = (excess.high > 0).reshape(2, -1), (excess.low > 0).reshape(2, -1)
    following[AT_MAX:, limited] |= bus_types[FREE, limited] & may_pass
    following[FREE, limited] &= ~surely_passes.any(axis=0)
    # Once a unit whose limits are equal is surely fixed, it does not matter from which side.
    is_fixed = dispatch.has_fixed_q[limited] & ~following[FREE, limited]
    following[:, limited[is_fixed]] = _only([AT_MAX])
    return following


def _switching_sensitivity(excess: Excess) -> Floats:
    """Weigh each coordinate's effect on the excesses by how evenly their ranges straddle zero."""
    straddling = np.maximum(np.minimum(excess.high, -excess.low), 0) / np.maximum(excess.high - excess.low, 1e-300)
    return straddling @ np.abs(excess.value.linear)


def _cases(bus_types: BusTypes, by_case: Mask) -> list[BusTypes]:
    """Return every way to decide those undecided buses that are followed case by case."""
    positions = np.flatnonzero(is_undecided(bus_types) & by_case)
    if 2 ** len(positions) > MAX_PASSES_PER_BOX:
        raise NotProvenError("too many units may reach a reactive limit")
    cases = []
    for types in itertools.product(*(np.flatnonzero(bus_types[:, position]) for position in positions)):
        cases.append(bus_types.copy())
        cases[-1][:, positions] = _only(types)
    return cases


def _check_side(dispatch: Dispatch, before: State, excess: Excess, after: State, bus_types: BusTypes) -> None:
    """Refuse a pass that may start near or beyond the nose of its equations, and so end at another solution.

    This is a test at the most stressed corners and no proof. A unit's voltage must answer its reactive power
    there with the sign that it has at the enclosed solution, and Newton's first step must be short.
    """
    network, schedule = dispatch.network, dispatch.schedule(bus_types)
    newly_fixed = schedule.balanced & ~before.point.schedule.balanced
    if not newly_fixed.any():
        return
    over, under = np.maximum(excess.high, 0).reshape(2, -1)
    mismatch = np.zeros(network.unknowns)
    mismatch[network.buses + dispatch.controlled[dispatch.limited]] = np.where(over > under, over, -under)

    def signs(point: OperatingPoint) -> Floats:
        return np.sign(point.factors.step(newly_fixed.astype(float))[newly_fixed])

    enclosed_signs = signs(carrying(network, schedule, after.point.unknowns))
    for corner in before.stressed_corners():
        point = carrying(network, schedule, start_at(before, corner).unknowns)
        first_step = network.longest_move(point.factors.step(mismatch * newly_fixed))
        if (signs(point) != enclosed_signs).any() or not first_step < LONGEST_FIRST_STEP:
            raise NotProvenError("a unit reaches its reactive limit near voltage collapse, where runpp can go two ways")


def _enclose_passes(dispatch: Dispatch, start: Start, condition: SideCondition, by_case: Mask) -> list[Enclosure]:
    curves: list[Characteristic] = []
    if dispatch.curves:
        center, _ = newton.solve(dispatch.network, dispatch.first_schedule, start)
        curves.append(VoltageCurves(dispatch.curves, center.vm_pu))
    pending, enclosures = [_Pass(dispatch.all_free)], []
    followed: set[bytes] = set()
    for _ in range(MAX_PASSES_PER_BOX):
        bus_types, history, covers, before = pending.pop()
        switching = Switching(dispatch, bus_types, history, covers) if len(dispatch.limited) else None
        has_band = is_undecided(bus_types).any()
        kinds = [*curves, switching] if switching and has_band else curves
        try:
            banded = prove_with_bands(dispatch, bus_types, kinds, before.start if before else start)
        except NoSolutionError as error:
            # A band's middle, or a case that the centre is not in, need not have a solution.
            raise NotProvenError(str(error)) if kinds or history else error from None
        if before:
            _check_side(dispatch, before, history[-1], banded.state, bus_types)
        else:
            first_pass = banded.state
        if switching is None:
            return [Enclosure(dispatch, banded.state, bus_types, first_pass, condition)]
        history = (*history, switching.excess(banded))
        for case in _cases(_types_after(dispatch, bus_types, history[-1]), by_case):
            is_unchanged = np.array_equal(case, bus_types)
            if is_unchanged and (covers == "later" or not has_band):
                # No further pass can change a type. So the band need hold only the passes that limit no further unit.
                switching = Switching(dispatch, bus_types, history, "last")
                last = banded._replace(kinds=[*curves, switching] if has_band else curves).narrowed().narrowed()
                own, band = switching.side_condition(last), switching_band(last)
                known, jump_pu = own if len(own.offset) else condition, band.jump_pu if band else 0.0
                sensitivity = sum(map(_switching_sensitivity, history))
                enclosures.append(Enclosure(dispatch, last.state, bus_types, first_pass, known, sensitivity, jump_pu))
            elif case.tobytes() not in followed:
                if by_case.all():  # without bands, the way to these types does not matter
                    followed.add(case.tobytes())
                pending.append(_Pass(case, history, "later" if is_unchanged else "next", banded.state))
        if not pending:
            return enclosures
    raise NotProvenError("too many units may reach a reactive limit")


def enclose_passes(dispatch: Dispatch, start: Start, condition: SideCondition = NO_CONDITION) -> list[Enclosure]:
    """Return enclosures of which one holds the passes' end at each point of the box, or raise NotProvenError."""
    by_case = dispatch.is_slack | dispatch.has_zip_load
    are_few = 0 < (~by_case[dispatch.limited]).sum() <= FEW_LIMITED_BUSES
    with_bands: list[Enclosure] = []
    try:
        with_bands = _enclose_passes(dispatch, start, condition, by_case)
        if not are_few or max(enclosure.jump_pu for enclosure in with_bands) < LARGE_JUMP_PU:
            return with_bands
    except NotProvenError as error:
        if isinstance(error, NoSolutionError) or not are_few:
            raise
    try:
        return _enclose_passes(dispatch, start, condition, np.ones_like(by_case))
    except NotProvenError:
        if not with_bands:
            raise
        return with_bands
