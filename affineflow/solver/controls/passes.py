"""pandapower's passes over the reactive limits, at one point or over a box.

Each pass solves the power flow, fixes every unit that is beyond a limit at that limit, and never frees it.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from affineflow.arrays import Floats, Mask
from affineflow.solver.controls.bands import Banded, Characteristic, VoltageCurves, prove_with_bands
from affineflow.solver.controls.cases import Region, around, cases_after
from affineflow.solver.controls.switching import Excess, PassRecord, Switching, reactive_output, record_of
from affineflow.solver.equations.dispatch import AT_MAX, AT_MIN, FREE, TIE_PU, BusTypes, Dispatch, is_undecided
from affineflow.solver.equations.network import Start
from affineflow.solver.equations.point import OperatingPoint, carrying
from affineflow.solver.errors import NoSolutionError, NotProvenError
from affineflow.solver.linalg.blas import one_blas_thread
from affineflow.solver.proof import newton
from affineflow.solver.proof.continuation import start_at
from affineflow.solver.proof.enclosure import Enclosure
from affineflow.solver.proof.expansion import State, affordable_groups, first_order
from affineflow.solver.sets import NO_CONDITION, SideCondition
from affineflow.solver.taylor import stacked
from affineflow.solver.taylor.conditions import cut_by
from affineflow.solver.taylor.groups import Groups

# Tuning: past this many passes in one box, or this many ways to them, the box is split.
MAX_PASSES_PER_BOX, MAX_WAYS_PER_BOX = 64, 256
# Tuning: with so few limited buses, all are followed case by case, and get bands only where that fails.
FEW_LIMITED_BUSES = 6
# Tuning: what a pass with bands costs, in passes without.
BANDED_WORK = 4
# Test: runpp takes Newton's steps whole. On two buses it leaps to another solution only after a first one of 1 or more.
LONGEST_FIRST_STEP = 0.75


@dataclass(eq=False)
class _Pass:
    """The proof for some bus types, and the regions of the box in which the passes end with them."""

    bus_types: BusTypes
    banded: Banded
    switching: Switching | None
    history: tuple[PassRecord, ...]  # ends with its own
    final_regions: list[Region] = field(default_factory=list)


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


def _groups_after(first_pass: State, bands: int) -> Groups:
    """Later passes keep the first one's quadratic terms, so that they can be compared. Some ζ may add theirs."""
    groups, coordinates = first_pass.variables.groups, first_pass.variables.coordinates
    count = min(coordinates + bands, affordable_groups(first_pass.network))
    return Groups.singletons(count) if groups.size == coordinates else groups


class _Passes:
    """The passes over one box. The first is the same whichever way the others are followed."""

    def __init__(self, dispatch: Dispatch, start: Start, condition: SideCondition) -> None:
        self._dispatch, self._condition = dispatch, condition
        self._curves: list[Characteristic] = []
        if dispatch.curves:
            center, _ = newton.solve(dispatch.network, dispatch.first_schedule, start)
            self._curves.append(VoltageCurves(dispatch.curves, center.vm_pu))
        self._all_free = self._prove(dispatch.all_free, self._curves, start, None)
        self.first_pass = self._all_free.narrowed().state

    def _prove(
        self, bus_types: BusTypes, kinds: Sequence[Characteristic], start: Start, groups: Groups | None
    ) -> Banded:
        try:
            return prove_with_bands(self._dispatch, bus_types, kinds, start, groups)
        except NoSolutionError as error:
            # A band's middle, or a case that the centre is not in, need not have a solution.
            raise NotProvenError(str(error)) if kinds or groups else error from None

    @cached_property
    def _first_record(self) -> PassRecord:
        return record_of(self._dispatch, self._dispatch.all_free, self._all_free, None, self._condition)

    def _after(self, before: _Pass, history: tuple[PassRecord, ...], bus_types: BusTypes) -> _Pass:
        dispatch, state = self._dispatch, before.banded.state
        switching = Switching(dispatch, bus_types, history) if is_undecided(bus_types).any() else None
        kinds = [*self._curves, switching] if switching else self._curves
        groups = _groups_after(self.first_pass, switching.curved if switching else 0)
        banded = self._prove(bus_types, kinds, state.start, groups)
        record = record_of(dispatch, bus_types, banded, switching, self._condition)
        return _Pass(bus_types, banded, switching, (*history, record))

    def _enclosure(self, last: _Pass, work: int) -> Enclosure:
        dispatch, condition, regions = self._dispatch, self._condition, last.final_regions
        offsets = kinks = None
        if last.switching:
            state, condition, segments, kinks = last.switching.last_pass(last.banded, condition)
            offsets = last.switching.positions, *segments.range_of(0.0, 1.0)
        else:
            state = last.banded.narrowed().state
        if len(regions) > 1:
            # What the regions do not share is kept as the range of the limited voltages over all of them.
            fixed = np.flatnonzero(~last.bus_types[FREE] & ~dispatch.is_slack)
            u = state.vm_pu(dispatch.controlled[fixed]) - dispatch.vm_setpoint[fixed]
            lows, highs = zip(*(region.bounds(u, condition) for region in regions), strict=True)
            offsets = fixed, np.min(lows, axis=0), np.max(highs, axis=0)
            condition = cut_by(condition, stacked([u - offsets[1], -u + offsets[2]]))
        condition = around(regions).cut(condition, state.variables)
        return Enclosure(dispatch, state, last.bus_types, self.first_pass, condition, offsets, kinks, work)

    def _follow(self, by_case: Mask) -> list[_Pass]:
        """Prove each pass that some point may reach. The buses `by_case` go case by case, and the others get bands."""
        if self._curves and len(self._dispatch.limited) > 1 and (self._first_record.excess.high > 0).any():
            # Each pass here has the farm on its curve. runpp keeps its last Q in all passes, which can fix other units.
            raise NotProvenError("a farm follows Q(U) while one of several units may reach a reactive limit")
        first = _Pass(self._dispatch.all_free, self._all_free, None, (self._first_record,))
        proven, pending = {first.bus_types.tobytes(): first}, [(first, first.history, Region())]
        for way in range(MAX_WAYS_PER_BOX):
            before, history, region = pending.pop()
            cases = cases_after(self._dispatch, before.bus_types, history[-1].excess, by_case, region, self._condition)
            for bus_types, part in cases:
                if np.array_equal(bus_types, before.bus_types):
                    before.final_regions.append(part)
                    continue
                # Of the proof, only a band depends on the way to it.
                key = bus_types.tobytes() + (str(way).encode() if is_undecided(bus_types).any() else b"")
                if len(proven) == MAX_PASSES_PER_BOX:
                    raise NotProvenError("too many units may reach a reactive limit")
                if key not in proven:
                    proven[key] = self._after(before, history, bus_types)
                _check_side(
                    self._dispatch, before.banded.state, history[-1].excess, proven[key].banded.state, bus_types
                )
                pending.append((proven[key], (*history, proven[key].history[-1]), part))
            if not pending:
                return list(proven.values())
        raise NotProvenError("too many units may reach a reactive limit")

    def enclosures(self, by_case: Mask) -> list[Enclosure]:
        """Return an enclosure for each way in which the passes can end."""
        proven = self._follow(by_case)
        if not (final := [last for last in proven if last.final_regions]):
            raise NotProvenError("no admissible point was found")
        work = sum(BANDED_WORK if done.switching else 1 for done in proven)
        return [self._enclosure(last, work) for last in final]


def enclose_passes(dispatch: Dispatch, start: Start, condition: SideCondition = NO_CONDITION) -> list[Enclosure]:
    """Return enclosures of which one holds the passes' end at each point of the box, or raise NotProvenError."""
    passes = _Passes(dispatch, start, condition)
    if len(dispatch.limited) == 0:
        return [Enclosure(dispatch, passes.first_pass, dispatch.all_free, passes.first_pass, condition)]
    by_case = dispatch.is_slack | dispatch.has_zip_load  # no band suits these
    with one_blas_thread():
        if 0 < (~by_case[dispatch.limited]).sum() <= FEW_LIMITED_BUSES:
            with suppress(NotProvenError):
                return passes.enclosures(np.ones_like(by_case))
        return passes.enclosures(by_case)
