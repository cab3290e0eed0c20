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
from affineflow.grid import IntervalResult, PreparedNetwork, run_interval_pf
from affineflow.grid.adapter.pandapower_run import Net
from affineflow.grid.limits import SAFE, Limits, name_of, verdict_of
from affineflow.grid.violations import Limit
from affineflow.studies.caveats import Caveat, caveats_of
from affineflow.studies.common import at_nominal, checked_copy, keywords, statuses_for_warnings
from affineflow.studies.remedies.controls import Between, Control, controls_of, net_with
from affineflow.studies.verdicts import Inputs, judge

MAX_ROUNDS, CORRECTIONS = 40, 2
# In shares of Limits.unit: how far inside a limit a step aims, and the cost of passing one against all controls' cost.
MARGIN, PENALTY = 1e-4, 1e4
# The share of a control's span by which its effect is measured, and the share of the cost that is not worth a step.
PROBE, SETTLED = 1e-3, 2e-4
# A curtailed farm that gives reactive power keeps this much scaling, since pandapower scales Q with P.
LEAST_SCALING = 1e-6
# How far from its limit an element is taken to be if it is out of use, or its limit is waived.
UNCHECKED = 1e6
_SETTINGS = ("sgen", "q_mvar"), ("gen", "vm_pu"), ("ext_grid", "vm_pu")


@dataclass(frozen=True)
class RemedyResult:
    """`status` is that of the fresh run `result` on `net`, which has the `actions` applied and the study's limits.

    Unless it is "safe", no remedy was found, and the actions are the nearest to one. `curtailed_mw` is at the forecast.
    """

    status: str
    reason: str
    curtailed_mw: float
    actions: pd.DataFrame = field(repr=False)
    net: Net = field(repr=False)
    result: IntervalResult = field(repr=False)
    #: What the status leaves out, such as a waived limit.
    caveats: list[Caveat] = field(default_factory=list)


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

    def __init__(self, net: Net, inputs: Inputs, options: Mapping[str, Any], limits: Limits, controls: list[Control]):
        self._net, self._inputs, self._options, self._limits, self._controls = net, inputs, options, limits, controls
        start, self._low, high, cost = np.array([control[2:6] for control in controls], float).T
        gives_q = {control.elements for control in controls if control.column == "q_mvar"}
        self._low += [LEAST_SCALING * x.high * (x.column == "scaling" and x.elements in gives_q) for x in controls]
        self._span, self._settings_at_start = high - self._low, start
        self._start = (start - self._low) / np.where(self._span > 0, self._span, 1.0)
        self._cost = cost * self._span / ((cost * self._span).sum() or 1.0)
        self._prepared: dict[tuple[float, ...], PreparedNetwork] = {}

    def settings(self, shares: Floats) -> Floats:
        is_unmoved = (np.abs(shares - self._start) < 1e-9) & (self._span > 0)
        return np.asarray(np.where(is_unmoved, self._settings_at_start, self._low + shares * self._span))

    def _cost_of(self, shares: Floats) -> float:
        return float(self._cost @ np.abs(shares - self._start))

    def _at(self, shares: Floats, refine: bool = True) -> _Point | None:
        """Return None if nothing is proven there. Only another scaling needs the net converted again."""
        net = net_with(self._net, self._controls, self.settings(shares))
        try:
            if (scaling := tuple(net.sgen["scaling"])) not in self._prepared:
                self._prepared = {scaling: PreparedNetwork(at_nominal(net, self._inputs), **self._options)}
            values = {(element, column): net[element][column] for element, column in _SETTINGS}
            result = self._prepared[scaling].run(self._inputs, values=values, refine=refine)
        except ConvergenceError:
            return None
        if not result.verified:
            return None
        ends = self._limits.ends(result)[1]
        if len(lacking := self._limits.lacking(ends)):
            raise InputError(self._limits.describe_lacking(lacking))
        excess = (ends - self._limits.limit) / self._limits.unit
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

    def _step(self, point: _Point, slopes: Floats, reach: Floats) -> Floats:
        """Solve for the controls, their distances from the start, and what each limit is still passed by."""
        shares, excess, _ = point
        near = excess + MARGIN + np.abs(slopes) @ reach > 0
        count, rows, one = len(shares), int(near.sum()), sparse.eye_array(len(shares))
        blocks: Any = [[slopes[near], None, -sparse.eye_array(rows)], [one, -one, None], [-one, -one, None]]
        within = zip(np.maximum(shares - reach, 0), np.minimum(shares + reach, 1), strict=True)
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
        """Return the best shares found. A control's reach halves when it turns back, and grows while it goes on."""
        point = next(filter(None, map(self._curtailed_to, (1, 0.5, 0.25, 0))), None)
        if point is None or point.rank == (0, 0):
            return np.asarray(np.clip(self._start, 0, 1))
        best, reach, last_move = point, np.ones(len(self._start)), np.zeros(len(self._start))
        for _ in range(MAX_ROUNDS):
            slopes = self._slopes(point)
            shares = self._step(point, slopes, reach)
            move, saving = shares - point.shares, point.cost - self._cost_of(shares)
            if np.abs(move).max() < 1e-9 or (point.passed == 0 and saving < SETTLED * point.cost):
                break
            if (moved := self._at(shares)) is None:
                reach = np.minimum(reach, np.abs(move).max() / 2)
                continue
            # A step along a curved limit lands just outside it, and short ones with the same slopes lead back.
            for _ in range(CORRECTIONS):
                if moved.passed and (back := self._at(self._step(moved, slopes, reach / 4))) and back.rank < moved.rank:
                    moved = back
            reach = np.where(move * last_move < 0, np.abs(move) / 2, np.minimum(reach * (1 + (move != 0) / 2), 1))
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
    **options: Any,
) -> RemedyResult:
    """Return the least change that makes the net keep its limits over its ranges, and leave `net` unchanged.

    `curtail` names the farms whose output may be scaled down, by default all. `q_mvar` maps farms, and `vm_pu` maps
    ("gen", index) or ("ext_grid", index), to the (lowest, highest) setting allowed. These are used before any output
    is given up. The optimum is a local one. Limits are the net's own unless given, and `options` are `runpp`'s.
    """
    working, forms = checked_copy(net, inputs, options, keywords(remedy)), dict(inputs or {})
    limits = Limits(working, min_vm_pu, max_vm_pu, max_loading_percent)
    controls = controls_of(working, forms, curtail, q_mvar, vm_pu)
    with statuses_for_warnings():
        search = _Search(working, forms, options, limits, controls)
        settings = search.settings(search.run())
        changed = copy.deepcopy(limits.written_to(net_with(net, controls, settings)))
        result = run_interval_pf(changed, forms, **options)
    verdict, actions = judge(result, limits), _actions(net, changed, controls)
    reason = "" if verdict.status == SAFE else f"No remedy was found. At the best settings: {verdict.reason}"
    status = verdict_of([verdict.status])
    curtailed_mw = float(actions["curtailed_mw"].sum())
    return RemedyResult(status, reason, curtailed_mw, actions, changed, result, caveats_of(changed, limits))
