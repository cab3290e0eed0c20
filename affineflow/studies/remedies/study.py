"""Remedies: the least change that makes a study safe, by successive linear programs, proven by a fresh run."""

import copy
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.optimize import linprog

from affineflow.arrays import Floats
from affineflow.errors import ConvergenceError, InputError
from affineflow.grid import IntervalResult, run_interval_pf
from affineflow.grid.adapter import Cell, Inputs, Net, with_edits
from affineflow.grid.limits import SAFE, overall
from affineflow.grid.net_limits import Limit, Limits, by_name
from affineflow.grid.results.result import content_of, judge
from affineflow.grid.results.saving import attributes_of, net_content, write_result
from affineflow.grid.sets import UncertaintySet
from affineflow.notebook import card
from affineflow.storage import PathLike
from affineflow.studies.caveats import Caveat, caveats_of, set_caveats
from affineflow.studies.common import at_nominal, name_of, statuses_for_warnings, studied_copy
from affineflow.studies.reasons import deciding_reason, lacking_reason
from affineflow.studies.remedies.controls import Between, Control, controls_of, setpoints_of
from affineflow.studies.scenarios import Controls, Runner, Scenario, Setup
from affineflow.studies.uncertainty import set_for

MAX_ROUNDS, CORRECTIONS = 40, 2
# In shares of Limits.unit: how far inside a limit a step aims, and the cost of passing one against all controls' cost.
MARGIN, PENALTY = 1e-4, 1e4
# The share of a control's span by which its effect is measured, and the share of the cost that is not worth a step.
PROBE, SETTLED = 1e-3, 2e-4
# A curtailed farm that gives reactive power keeps this much scaling, since pandapower scales Q with P.
LEAST_SCALING = 1e-6
# How far from its limit an element is taken to be if it is out of use, or its limit is waived.
UNCHECKED = 1e6


@dataclass(frozen=True)
class RemedyResult:
    """A remedy and its proof.

    Attributes:
        status: That of the fresh run. Unless it is "safe", no remedy was found, and the actions are the nearest to one.
        reason: Why it is not safe.
        curtailed_mw: The output that is given up at the forecast, in MW.
        actions: A row for each cell that changes, with its value `before` and `after`.
        net: A copy of the net with the actions applied, and with the study's limits.
        result: The fresh run on that net.
        caveats: What the status leaves out, such as a waived limit.
    """

    status: str
    reason: str
    curtailed_mw: float
    actions: pd.DataFrame = field(repr=False)
    net: Net = field(repr=False)
    result: IntervalResult = field(repr=False)
    caveats: list[Caveat] = field(default_factory=list)
    _controls: list[Control] = field(default_factory=list, repr=False, compare=False)

    def save(self, path: PathLike) -> None:
        """Write the actions, the fresh run and the net to one file, for `load_result`.

        Args:
            path: The file to write or replace. It is a zip archive.
        """
        run, controls = content_of(self.result), [control[:5] for control in self._controls]
        allowed = pd.DataFrame(controls, columns=["elements", "column", "start", "low", "high"])
        content = {
            "attributes": attributes_of(self, "status", "reason", "curtailed_mw", "actions", "caveats"),
            "result": run,
            "assumptions": run["assumptions"] | {"controls": allowed},
        }
        write_result(path, {"study": "remedy", "text": repr(self), "net": net_content(self.net), **content})

    def _repr_html_(self) -> str:
        heading = f"RemedyResult: {self.status}, curtailing {self.curtailed_mw:.4g} MW at the forecast"
        return card(heading, [self.reason, *(caveat.reason for caveat in self.caveats)], "actions", self.actions)


class _Point(NamedTuple):
    """Settings, how far each proven end passes its limit there, and their cost."""

    shares: Floats
    excess: Floats
    cost: float

    @property
    def passed(self) -> float:
        return float(np.maximum(self.excess, 0).sum())

    @property
    def rank(self) -> tuple[float, float]:
        return self.passed, self.cost


class _Search:
    """Works on each control as a share of its span, and on each limit's excess in shares of its unit."""

    def __init__(self, setup: Setup, limits: Limits, controls: list[Control]) -> None:
        self._setup, self._runner, self._limits, self._controls = setup, Runner(setup), limits, controls
        start, self._low, high, cost = np.array([control[2:6] for control in controls], float).T
        gives_q = {control.elements for control in controls if control.column == "q_mvar"}
        self._low += [LEAST_SCALING * x.high * (x.column == "scaling" and x.elements in gives_q) for x in controls]
        self._span, self._settings_at_start = high - self._low, start
        self._start = (start - self._low) / np.where(self._span > 0, self._span, 1.0)
        self._cost = cost * self._span / ((cost * self._span).sum() or 1.0)

    def setpoints(self, shares: Floats) -> dict[Cell, float]:
        is_unmoved = (np.abs(shares - self._start) < 1e-9) & (self._span > 0)
        settings = np.where(is_unmoved, self._settings_at_start, self._low + shares * self._span)
        return setpoints_of(self._setup.net, self._controls, settings)

    def _cost_of(self, shares: Floats) -> float:
        return float(self._cost @ np.abs(shares - self._start))

    def _at(self, shares: Floats, refine: bool = True) -> _Point | None:
        """Return None if nothing is proven there."""
        try:
            result = self._runner.run(Scenario(controls=Controls(setpoints=self.setpoints(shares))), refine=refine)
        except ConvergenceError:
            return None
        if not result.verified:
            return None
        if len((verdict := judge(result, self._limits)).lacking):
            raise InputError(lacking_reason(verdict))
        excess = (verdict.bound - self._limits.limit) / self._limits.unit
        return _Point(shares, np.where(excess > -UNCHECKED, excess, -UNCHECKED), self._cost_of(shares))

    def _slopes(self, point: _Point) -> Floats:
        """Refinement moves an end in jumps, so the whole box is compared wherever it verifies."""
        whole, count = self._at(point.shares, refine=False), len(point.shares)
        slopes = np.zeros((len(point.excess), count))
        for i in np.flatnonzero(self._span > 0)[::-1]:
            step = -PROBE if point.shares[i] > 0.5 else PROBE
            if moved := self._at(point.shares + step * (np.arange(count) == i), refine=whole is None):
                slopes[:, i] = (moved.excess - (whole or point).excess) / step
        return slopes

    def _step(self, point: _Point, slopes: Floats, trust_radius: Floats) -> Floats:
        """Solve for the controls, their distances from the start, and what each limit is still passed by."""
        shares, excess, _ = point
        near = excess + MARGIN + np.abs(slopes) @ trust_radius > 0
        count, rows, one = len(shares), int(near.sum()), sparse.eye_array(len(shares))
        blocks: Any = [[slopes[near], None, -sparse.eye_array(rows)], [one, -one, None], [-one, -one, None]]
        within = zip(np.maximum(shares - trust_radius, 0), np.minimum(shares + trust_radius, 1), strict=True)
        solved = linprog(
            np.r_[np.zeros(count), self._cost, np.full(rows, PENALTY)],
            sparse.block_array(blocks),
            np.r_[slopes[near] @ shares - excess[near] - MARGIN, self._start, -self._start],
            bounds=[*within, *[(0, None)] * (count + rows)],
        )
        return shares if solved.x is None else np.asarray(np.clip(solved.x[:count], 0, 1))

    def _curtailed_to(self, share: float) -> _Point | None:
        is_curtailment = np.array([control.column == "scaling" for control in self._controls])
        return self._at(np.where(is_curtailment, share, np.clip(self._start, 0, 1)))

    def run(self) -> Floats:
        """Return the best shares found. A trust radius halves when it turns back, and grows while it goes on."""
        point = next(filter(None, map(self._curtailed_to, (1, 0.5, 0.25, 0))), None)
        if point is None or point.rank == (0, 0):
            return np.asarray(np.clip(self._start, 0, 1))
        best, trust_radius, last_move = point, np.ones(len(self._start)), np.zeros(len(self._start))
        for _ in range(MAX_ROUNDS):
            slopes = self._slopes(point)
            shares = self._step(point, slopes, trust_radius)
            move, saving = shares - point.shares, point.cost - self._cost_of(shares)
            if np.abs(move).max() < 1e-9 or (point.passed == 0 and saving < SETTLED * point.cost):
                break
            if (moved := self._at(shares)) is None:
                trust_radius = np.minimum(trust_radius, np.abs(move).max() / 2)
                continue
            # A step along a curved limit lands just outside it, and short ones with the same slopes lead back.
            for _ in range(CORRECTIONS):
                if (
                    moved.passed
                    and (back := self._at(self._step(moved, slopes, trust_radius / 4)))
                    and back.rank < moved.rank
                ):
                    moved = back
            grown = np.minimum(np.where(move != 0, 1.5, 1.0) * trust_radius, 1)
            trust_radius = np.where(move * last_move < 0, np.abs(move) / 2, grown)
            point, last_move, best = moved, move, min(best, moved, key=lambda found: found.rank)
        if best.passed and (idle := self._curtailed_to(0)) and not idle.passed:
            return idle.shares
        return best.shares


def _actions(net: Net, changed: Net, controls: list[Control]) -> pd.DataFrame:
    """Return the cells that differ, so that writing them to the net gives the one that is proven."""
    rows = []
    for control in controls:
        farm, column = control.farm, control.column
        for element, index in control.elements:
            before, after = (float(x[element].at[index, column]) for x in (net, changed))
            if not math.isclose(before, after, rel_tol=1e-12):
                name = farm.plant.name if farm else name_of(net, element, index)
                lost_mw = (before - after) * farm.p_mw if farm and column == "scaling" else 0.0
                rows.append([element, index, name, column, before, after, lost_mw])
    return pd.DataFrame(rows, columns=["element", "index", "name", "column", "before", "after", "curtailed_mw"])


def remedy(
    net: Net,
    inputs: Inputs | None = None,
    *,
    curtail: bool | Iterable[str] = True,
    q_mvar: Mapping[str, Between] | None = None,
    vm_pu: Mapping[tuple[str, int], Between] | None = None,
    min_vm_pu: Limit = None,
    max_vm_pu: Limit = None,
    max_loading_percent: Limit = None,
    within: UncertaintySet | None = None,
    **options: Any,
) -> RemedyResult:
    """Return the least change that makes the net keep its limits over its ranges, and leave `net` unchanged.

    Reactive power and setpoints are used before any output is given up. The optimum is a local one.

    Args:
        net: A pandapower net with its farms.
        inputs: As in `run_interval_pf`.
        curtail: The farms whose output may be scaled down, or whether all may.
        q_mvar: For a farm's name, the (lowest, highest) reactive power allowed, in Mvar.
        vm_pu: For ("gen", index) or ("ext_grid", index), the (lowest, highest) setpoint allowed, in pu.
        min_vm_pu: As in `sweep`, in pu.
        max_vm_pu: As in `sweep`, in pu.
        max_loading_percent: As in `sweep`, in per cent.
        within: As in `run_interval_pf`.
        **options: Those of `runpp`.
    """
    working, forms = studied_copy(net, inputs, options, remedy), dict(inputs or {})
    limits = Limits(working, by_name(min_vm_pu, max_vm_pu, max_loading_percent))
    controls, within = controls_of(working, forms, curtail, q_mvar, vm_pu), set_for(within, working, forms)
    with statuses_for_warnings():
        search = _Search(Setup(at_nominal(working, forms), forms, options, within=within), limits, controls)
        changed = copy.deepcopy(limits.written_to(with_edits(net, (), search.setpoints(search.run()))))
        result = run_interval_pf(changed, forms, within=within, **options)
    verdict, actions = judge(result, limits).with_witness(), _actions(net, changed, controls)
    reason = "" if verdict.status == SAFE else f"No remedy was found. At the best settings: {deciding_reason(verdict)}"
    status = overall([verdict.status])
    curtailed_mw, caveats = float(actions["curtailed_mw"].sum()), caveats_of(changed, limits) + set_caveats(within)
    return RemedyResult(status, reason, curtailed_mw, actions, changed, result, caveats, controls)
