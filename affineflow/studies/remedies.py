"""Remedies: the least change that makes a study safe, by successive linear programs, proven by a fresh run."""

import copy
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.optimize import linprog

from affineflow.errors import ConvergenceError, InputError
from affineflow.grid import IntervalResult, run_interval_pf
from affineflow.grid.pandapower_run import Net
from affineflow.grid.violations import Limit
from affineflow.solver.numerics import Floats
from affineflow.studies.common import checked_copy, keywords, statuses_for_warnings
from affineflow.studies.controls import Between, Control, controls_of, net_with
from affineflow.studies.limits import SAFE, Limits, name_of, verdict_of
from affineflow.studies.verdicts import Inputs, judge

MAX_ROUNDS = 25
# In shares of Limits.unit: how far inside a limit a step aims, and the cost of passing one against all controls' cost.
MARGIN, PENALTY = 1e-4, 1e4
# In shares of a control's span: the step that measures its effect, and the one at which the search has settled.
PROBE, SETTLED = 1e-3, 1e-4
# A curtailed farm that gives reactive power keeps this much scaling, since pandapower scales Q with P.
LEAST_SCALING = 1e-6
# How far from its limit an element is taken to be if it is out of use, or its limit is waived.
UNCHECKED = 1e6


@dataclass(frozen=True)
class RemedyResult:
    """`status` is that of the fresh run `result` on `net`, which has the `actions` applied.

    Unless it is "safe", no remedy was found, and the actions are the nearest to one. `curtailed_mw` is at the forecast.
    """

    status: str
    reason: str
    curtailed_mw: float
    actions: pd.DataFrame = field(repr=False)
    net: Net = field(repr=False)
    result: IntervalResult = field(repr=False)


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

    def settings(self, shares: Floats) -> Floats:
        is_unmoved = (np.abs(shares - self._start) < 1e-9) & (self._span > 0)
        return np.asarray(np.where(is_unmoved, self._settings_at_start, self._low + shares * self._span))

    def _excess(self, shares: Floats, refine: bool = True) -> Floats | None:
        """Return how far each proven end passes its limit, or None if nothing is proven there."""
        net = net_with(self._net, self._controls, self.settings(shares))
        try:
            result = run_interval_pf(net, self._inputs, refine=refine, **self._options)
        except ConvergenceError:
            return None
        if not result.verified:
            return None
        ends = self._limits.ends(result)[1]
        if len(lacking := self._limits.lacking(ends)):
            raise InputError(self._limits.describe_lacking(lacking))
        excess = (ends - self._limits.limit) / self._limits.unit
        return np.where(excess > -UNCHECKED, excess, -UNCHECKED)

    def _slopes(self, shares: Floats, excess: Floats) -> Floats:
        """Refinement moves an end in jumps, so the whole box is compared wherever it verifies."""
        whole = self._excess(shares, refine=False)
        slopes = np.zeros((len(excess), len(shares)))
        for i in np.flatnonzero(self._span > 0):
            step = -PROBE if shares[i] > 0.5 else PROBE
            moved = self._excess(shares + step * (np.arange(len(shares)) == i), refine=whole is None)
            if moved is not None:
                slopes[:, i] = (moved - (excess if whole is None else whole)) / step
        return slopes

    def _merit(self, shares: Floats, excess: Floats) -> float:
        return float(self._cost @ np.abs(shares - self._start) + PENALTY * np.maximum(excess, 0).sum())

    def _step(self, shares: Floats, excess: Floats, slopes: Floats, reach: float) -> Floats:
        """Solve for the controls, their distances from the start, and what each limit is still passed by."""
        near = excess + MARGIN + reach * np.abs(slopes).sum(axis=1) > 0
        count, rows, one = len(shares), int(near.sum()), sparse.eye_array(len(shares))
        blocks: Any = [[slopes[near], None, -sparse.eye_array(rows)], [one, -one, None], [-one, -one, None]]
        solved = linprog(
            np.r_[np.zeros(count), self._cost, np.full(rows, PENALTY)],
            sparse.block_array(blocks),
            np.r_[slopes[near] @ shares - excess[near] - MARGIN, self._start, -self._start],
            bounds=[*zip(np.maximum(shares - reach, 0), np.minimum(shares + reach, 1), strict=True)]
            + [(0, None)] * (count + rows),
        )
        return shares if solved.x is None else np.asarray(np.clip(solved.x[:count], 0, 1))

    def run(self) -> Floats:
        shares: Floats = np.clip(self._start, 0, 1)
        is_curtailment = np.array([control.column == "scaling" for control in self._controls])
        for kept in (1.0, 0.5, 0.25, 0.0):
            if (excess := self._excess(trial := np.where(is_curtailment, kept, shares))) is not None:
                break
        else:
            return shares
        shares, reach, slopes = trial, 1.0, None
        best = shares, excess
        for _ in range(MAX_ROUNDS):
            if excess.max() <= 0 and np.array_equal(shares, self._start):
                break
            slopes = self._slopes(shares, excess) if slopes is None else slopes
            trial = self._step(shares, excess, slopes, reach)
            distance = float(np.abs(trial - shares).max())
            if distance < (SETTLED if excess.max() <= 0 else 1e-9):
                break
            found = self._excess(trial)
            if found is not None and found.max() > 0:
                # A step along a curved limit lands just outside it, and a second one with the same slopes returns.
                corrected = self._step(trial, found, slopes, distance / 2)
                again = self._excess(corrected)
                if again is not None and self._merit(corrected, again) < self._merit(trial, found):
                    trial, found = corrected, again
            if found is None or self._merit(trial, found) >= self._merit(shares, excess):
                reach = distance / 2
                continue
            shares, excess, slopes = trial, found, None
            if excess.max() <= 0 or best[1].max() > 0:
                best = shares, excess
        return best[0]


def _actions(net: Net, controls: list[Control], settings: Floats) -> pd.DataFrame:
    rows = []
    for control, setting in zip(controls, settings, strict=True):
        lost_mw = (control.start - setting) * control.farm.p_mw if control.farm and control.column == "scaling" else 0.0
        for element, index in control.elements if setting != control.start else ():
            name = control.farm.plant.name if control.farm else name_of(net, element, index)
            rows.append([element, index, name, control.column, control.start, setting, lost_mw])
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
        changed = copy.deepcopy(net_with(net, controls, settings))
        result = run_interval_pf(changed, forms, **options)
    verdict, actions = judge(result, limits), _actions(net, controls, settings)
    reason = "" if verdict.status == SAFE else f"No remedy was found. At the best settings: {verdict.reason}"
    status = verdict_of([verdict.status])
    return RemedyResult(status, reason, float(actions["curtailed_mw"].sum()), actions, changed, result)
