"""Whether a farm of one size at one bus keeps the limits at every output, decided by splitting the outputs."""

from collections import Counter
from collections.abc import Mapping
from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from affineflow.arithmetic import AffineForm, label_of
from affineflow.arrays import Floats
from affineflow.errors import AffineFlowError, ConvergenceError
from affineflow.grid import IntervalResult, PreparedNetwork
from affineflow.grid.adapter import pandapower_run
from affineflow.grid.adapter.pandapower_run import Net
from affineflow.grid.limits import SAFE, UNDECIDED, VIOLATED, Check, Limits
from affineflow.grid.results.result import NONLINEAR
from affineflow.studies.common import voltage_gens
from affineflow.studies.hosting.spans import Span
from affineflow.studies.verdicts import Inputs, judge

Box = tuple[Span, ...]

VOLTAGE_CHANGE = "vm_change_pu"
MAX_BOXES = 48
KEPT_RESULTS = 32


class Trial(NamedTuple):
    """If safe, `change_pu` bounds the voltage change. If violated, `runpp` has `reached` past the limit in `net`."""

    status: str
    reason: str = ""
    check: Check | None = None
    limit: float = np.nan
    reached: float = np.nan
    net: Net = None
    change_pu: float = np.nan


class Spanned:
    """A prepared net whose farms give what a box says. `over` has the study's inputs, and keeps its results."""

    def __init__(self, net: Net, inputs: Inputs, options: Mapping[str, Any]) -> None:
        self._prepared = PreparedNetwork(net, **options)
        self.over = lru_cache(KEPT_RESULTS)(partial(self.run, inputs))

    def run(self, inputs: Inputs, box: Box) -> IntervalResult:
        return self._prepared.run(inputs, farms={span.name: span for span in box}, refine=False)


def _voltage_change(after: IntervalResult, before: IntervalResult) -> tuple[Floats, pd.DataFrame]:
    """Bound each bus's change at one and the same point of the shared symbols: buses × (fall, rise), and slopes."""
    new, old = (np.nan_to_num(result.table("bus", "vm_pu").to_numpy()) for result in (after, before))
    added, taken = after.impacts("bus", "vm_pu").align(before.impacts("bus", "vm_pu"), axis=1, fill_value=0.0)
    # A label that stands for several symbols has lost their signs, so it cannot cancel. Nor can two remainders.
    counts = Counter(map(label_of, {*after.symbols, *before.symbols}))
    cancels = np.array([counts[label] == 1 and label != NONLINEAR for label in added.columns])
    radius = np.where(cancels, (added - taken).abs(), added.abs() + taken.abs()).sum(axis=1)
    shift = new[:, 0] - old[:, 0]
    fall, rise = np.minimum(radius - shift, old[:, 2] - new[:, 1]), np.minimum(radius + shift, new[:, 2] - old[:, 1])
    return np.c_[fall, rise] + 1e-12, added - taken


class CandidateSite:
    """A net with the new farm, which is the last span of each box. `without` is the net as it was."""

    def __init__(
        self,
        net: Net,
        sgen: int,
        inputs: Inputs,
        options: Mapping[str, Any],
        limits: Limits,
        max_change_pu: float,
        without: Spanned,
    ) -> None:
        self._with, self._sgen, self._inputs, self._options = Spanned(net, inputs, options), sgen, inputs, options
        self._limits, self._max_change_pu, self._without = limits, max_change_pu, without

    def trial(self, whole: Box) -> Trial:
        pending, change_pu, open_trial = [whole], 0.0, Trial(UNDECIDED)
        for _ in range(MAX_BOXES):
            box = pending.pop(0)
            try:
                found, weights = self._decide(box)
            except ConvergenceError:
                return Trial(UNDECIDED, "The power flow does not converge at some output.")
            if found.status == VIOLATED:
                return found
            if found.status == SAFE:
                change_pu = max(change_pu, found.change_pu)
            else:
                widest, open_trial = int(np.argmax(weights)), found
                pending += [(*box[:widest], half, *box[widest + 1 :]) for half in box[widest].halves()[::-1]]
            if not pending:
                return Trial(SAFE, change_pu=change_pu)
        return open_trial

    def _decide(self, box: Box) -> tuple[Trial, list[float]]:
        """Return the trial of one box, and how much splitting each span would help."""
        limits, result, before = self._limits, self._with.run(self._inputs, box), self._without.over(box[:-1])
        widths = [(span.high - span.low) * span.rated_mw for span in box]
        if not before.verified:
            return Trial(UNDECIDED, f"Not verified without the farm. {before.reason}"), [*widths[:-1], 0.0]
        if not result.verified:
            return Trial(UNDECIDED, f"Not verified. {result.reason}"), widths

        def weights(check: Check, column: str) -> list[float]:
            impacts = result.impacts(check.element, column).loc[check.label]
            effects = np.array([abs(impacts.get(span.symbol, 0.0)) for span in box])
            return list(effects / (effects.max() or 1.0) + np.array(widths) / (max(widths) or 1.0))

        verdict, trial = judge(result, limits), Trial(SAFE)
        if verdict.status != SAFE:
            if verdict.row is None:
                return Trial(UNDECIDED, verdict.reason), widths
            check, limit = limits.checks[verdict.row], limits.sign[verdict.row] * limits.limit[verdict.row]
            if verdict.witness:
                return Trial(VIOLATED, verdict.reason, check, limit, verdict.witness.value, verdict.witness.net), widths
            trial = Trial(UNDECIDED, verdict.reason, check, limit)
        changes, slopes = _voltage_change(result, before)
        if not changes.max() <= self._max_change_pu:
            row, is_rise = divmod(int(changes.argmax()), 2)
            check = Check("bus", int(slopes.index[row]), VOLTAGE_CHANGE, "max" if is_rise else "min")
            point = {x: float(np.sign(slopes[label_of(x)].iloc[row])) * (1 if is_rise else -1) for x in result.symbols}
            trial = self._confirm_change(box, check, point, float(changes.max()))
        if trial.check is None:
            return Trial(SAFE, change_pu=float(changes.max())), widths
        return trial, weights(trial.check, "vm_pu" if trial.check.column == VOLTAGE_CHANGE else trial.check.column)

    def _inputs_at(self, point: Mapping[str, float]) -> Inputs | None:
        """Return the inputs' values at the point, or nearer to the centre if their bounds forbid it."""
        forms = {cell: form for cell, form in self._inputs.items() if isinstance(form, AffineForm)}
        for scale in (1.0, 0.5, 0.0):
            values = {
                cell: form.evaluate({symbol: scale * point.get(symbol, 0.0) for symbol in form.coefficients})
                for cell, form in forms.items()
            }
            if all(x.bounds is None or x.bounds[0] <= values[cell] <= x.bounds[1] for cell, x in forms.items()):
                return {**self._inputs, **values}
        return None

    def _confirm_change(self, box: Box, check: Check, point: Mapping[str, float], bound: float) -> Trial:
        sign, words = 1 if check.end == "max" else -1, f"The farm %s vm_pu of bus {check.label} by %.4g, more than %g."
        trial = Trial(UNDECIDED, words % ("may change", sign * bound, self._max_change_pu), check)
        trial = trial._replace(limit=sign * self._max_change_pu)
        if (inputs := self._inputs_at(point)) is None:
            return trial
        try:
            held = tuple(span.fixed(point.get(span.symbol, 0.0)) for span in box)
            corner, before = self._with.run(inputs, held), self._without.run(inputs, held[:-1])
            # runpp costs far more than these two, so it is asked only where it will agree.
            new, old = (result.table("bus", "vm_pu")["vm_pu"].loc[check.label] for result in (corner, before))
            if sign * (new - old) <= self._max_change_pu:
                return trial
            witness = corner.worst_case("bus", check.label, "vm_pu", check.end)
            net = pandapower_run.working_copy(witness.net)
            net.sgen.at[self._sgen, "in_service"] = False
            net.gen.loc[voltage_gens(net, box[-1].name), "in_service"] = False
            pandapower_run.run(net, self._options, "without the farm")
        except AffineFlowError:
            return trial
        reached = witness.value - float(net.res_bus.at[check.label, "vm_pu"])
        if sign * reached <= self._max_change_pu:
            return trial
        reason = words % ("changes", reached, self._max_change_pu)
        return trial._replace(status=VIOLATED, reason=reason, reached=reached, net=witness.net)
