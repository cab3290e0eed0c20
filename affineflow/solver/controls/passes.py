"""pandapower's passes over the reactive limits, at one point or over a box.

Each pass solves the power flow, fixes every unit that is beyond a limit at that limit, and never frees it.
"""

import itertools
from typing import NamedTuple

import numpy as np

from affineflow.arrays import Floats, Mask
from affineflow.solver.controls.bands import Banded, Characteristic, VoltageCurves
from affineflow.solver.controls.switching import Pass, Switching, reactive_output
from affineflow.solver.equations.dispatch import AT_MAX, AT_MIN, FREE, TIE_PU, BusTypes, Dispatch, is_undecided
from affineflow.solver.linalg.rounding import NoSolutionError, NotProvenError
from affineflow.solver.proof import newton
from affineflow.solver.proof.continuation import start_at
from affineflow.solver.proof.expansion import State, tangent
from affineflow.solver.proof.newton import OperatingPoint, Start
from affineflow.solver.taylor.quadratics import NO_CONDITION, SideCondition

# Buses that no band suits are followed case by case. Past this many passes in one box, the box is split instead.
MAX_PASSES_PER_BOX = 64
# With so few limited buses, all are followed case by case where bands fail or would span a large jump.
FEW_LIMITED_BUSES = 6
LARGE_JUMP_PU = 0.01
# runpp takes Newton's steps whole. On two buses it leaps to another solution only after a first step of 1 or more.
LONGEST_FIRST_STEP = 0.75


class Outcome(NamedTuple):
    """A state in which the passes may end, and the state of the first pass."""

    state: State
    regime: BusTypes
    first_pass: State
    sway: Floats | float = 0.0  # how much each coordinate moves the units that may or may not reach a limit
    link: SideCondition = NO_CONDITION
    jump_pu: float = 0.0


def solve_passes(dispatch: Dispatch, start: Start) -> Outcome:
    """Return the outcome at the centre of the box, with first derivatives and no proof."""
    regime, limited = dispatch.unlimited, dispatch.limited
    state = first_pass = tangent(dispatch.network, dispatch.first_schedule, start)
    while len(free := limited[regime[FREE, limited]]):
        output = reactive_output(dispatch, state, free).center
        thresholds = np.where(dispatch.at_ties[:, free], -TIE_PU, TIE_PU)
        over = output - dispatch.q_max.center[free] > thresholds[AT_MAX]
        under = ~over & (dispatch.q_min.center[free] - output > thresholds[AT_MIN])
        if not (over | under).any():
            break
        regime[FREE, free], regime[AT_MAX, free], regime[AT_MIN, free] = ~(over | under), over, under
        state = tangent(dispatch.network, dispatch.schedule(regime)._replace(curves=dispatch.curves), state.start)
    return Outcome(state, regime, first_pass)


def _after(dispatch: Dispatch, regime: BusTypes, outcome: Pass) -> BusTypes:
    following, limited = regime.copy(), dispatch.limited
    following[1:, limited] |= regime[FREE, limited] & (outcome.high > 0).reshape(2, -1)
    following[FREE, limited] &= ~(outcome.low > 0).reshape(2, -1).any(axis=0)
    # Once a unit whose limits are equal is surely fixed, it does not matter from which side.
    is_fixed = dispatch.has_fixed_q[limited] & ~following[FREE, limited]
    following[:, limited[is_fixed]] = np.arange(3)[:, None] == AT_MAX
    return following


def _sway(outcome: Pass) -> Floats:
    kink = np.maximum(np.minimum(outcome.high, -outcome.low), 0) / np.maximum(outcome.high - outcome.low, 1e-300)
    return kink @ np.abs(outcome.excess.linear)


def _cases(regime: BusTypes, by_case: Mask) -> list[BusTypes]:
    positions = np.flatnonzero(is_undecided(regime) & by_case)
    if 2 ** len(positions) > MAX_PASSES_PER_BOX:
        raise NotProvenError("too many units may reach a reactive limit")
    cases = []
    for states in itertools.product(*(np.flatnonzero(regime[:, position]) for position in positions)):
        cases.append(regime.copy())
        cases[-1][:, positions] = np.arange(3)[:, None] == np.array(states, int)
    return cases


def _check_side(dispatch: Dispatch, before: State, passed: Pass, after: State, regime: BusTypes) -> None:
    """Refuse a pass that may start near or beyond the nose of its equations, and so end at another solution.

    This is a test at the most stressed corners and no proof. A unit's voltage must answer its reactive power
    there with the sign that it has at the enclosed solution, and Newton's first step must be short.
    """
    network, schedule = dispatch.network, dispatch.schedule(regime)
    newly_fixed = schedule.balanced & ~before.point.schedule.balanced
    if not newly_fixed.any():
        return
    over, under = np.maximum(passed.high, 0).reshape(2, -1)
    excess = np.zeros(network.unknowns)
    excess[network.buses + dispatch.controlled[dispatch.limited]] = np.where(over > under, over, -under)

    def signs(point: OperatingPoint) -> Floats:
        return np.sign(point.factors.step(newly_fixed.astype(float))[newly_fixed])

    enclosed_signs = signs(newton.carrying(network, schedule, after.point.unknowns))
    for corner in before.stressed_corners():
        point = newton.carrying(network, schedule, start_at(before, corner).unknowns)
        first_step = network.longest_move(point.factors.step(excess * newly_fixed))
        if (signs(point) != enclosed_signs).any() or not first_step < LONGEST_FIRST_STEP:
            raise NotProvenError("a unit reaches its reactive limit near voltage collapse, where runpp can go two ways")


def _enclose_passes(dispatch: Dispatch, start: Start, by_case: Mask) -> list[Outcome]:
    network, outcomes = dispatch.network, []
    curves: list[Characteristic] = []
    if dispatch.curves:
        curves.append(VoltageCurves(dispatch.curves, newton.solve(network, dispatch.first_schedule, start)[0].vm_pu))
    pending: list[tuple[BusTypes, tuple[Pass, ...], bool, State | None]] = [(dispatch.unlimited, (), False, None)]
    followed: set[bytes] = set()
    for _ in range(MAX_PASSES_PER_BOX):
        regime, history, covers_later_passes, before = pending.pop()
        switching = Switching(dispatch, regime, history, covers_later_passes) if len(dispatch.limited) else None
        kinds = [*curves, switching] if switching and len(switching.buses) else curves
        banded = Banded(network, dispatch.schedule(regime), kinds, dispatch.coordinates)
        try:
            state = banded.enclose(before.start if before else start)
        except NoSolutionError as error:
            # A band's middle, or a case that the centre is not in, need not have a solution.
            raise NotProvenError(str(error)) if kinds or history else error from None
        if before:
            _check_side(dispatch, before, history[-1], state, regime)
        else:
            first_pass = state
        if switching is None:
            return [Outcome(state, regime, first_pass)]
        outcome = switching.outcome(state)
        for case in _cases(_after(dispatch, regime, outcome), by_case):
            unchanged = np.array_equal(case, regime)
            if unchanged and (covers_later_passes or len(switching.buses) == 0):
                switching.keep_last_passes(outcome)
                sway = sum(_sway(earlier) for earlier in (*history, outcome))
                last = banded.narrowed(banded.narrowed(state))
                outcomes.append(Outcome(last, regime, first_pass, sway, switching.link(last), switching.jump_pu))
            elif case.tobytes() not in followed:
                if by_case.all():  # without bands, the way to a regime does not matter
                    followed.add(case.tobytes())
                pending.append((case, (*history, outcome), unchanged, state))
        if not pending:
            return outcomes
    raise NotProvenError("too many units may reach a reactive limit")


def enclose_passes(dispatch: Dispatch, start: Start) -> list[Outcome]:
    """Return proven states, one of which holds the passes' end at each point of the box."""
    by_case = dispatch.is_slack | dispatch.has_zip_load
    are_few = 0 < (~by_case[dispatch.limited]).sum() <= FEW_LIMITED_BUSES
    banded: list[Outcome] = []
    try:
        banded = _enclose_passes(dispatch, start, by_case)
        if not are_few or max(outcome.jump_pu for outcome in banded) < LARGE_JUMP_PU:
            return banded
    except NotProvenError as error:
        if isinstance(error, NoSolutionError) or not are_few:
            raise
    try:
        return _enclose_passes(dispatch, start, np.ones_like(by_case))
    except NotProvenError:
        if not banded:
            raise
        return banded
