"""Whether a farm of one size at one bus keeps the limits at every output, decided by splitting the outputs."""

from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple, cast

import numpy as np
import pandas as pd

from affineflow.arithmetic import AffineForm, label_of
from affineflow.arrays import Floats
from affineflow.errors import AffineFlowError, ConvergenceError
from affineflow.grid import IntervalResult, PreparedNetwork
from affineflow.grid.adapter import Inputs, Net, pandapower_run, working_copy
from affineflow.grid.adapter.cells import branch_columns_of
from affineflow.grid.limits import SAFE, UNDECIDED, VIOLATED
from affineflow.grid.net_limits import Check, Limits
from affineflow.grid.plants.farms import voltage_gens
from affineflow.grid.plants.placement import placements
from affineflow.grid.results.differences import change_by_pieces
from affineflow.grid.results.result import NONLINEAR, judge
from affineflow.plants.spans import Span
from affineflow.solver import NotProvenError, cover
from affineflow.solver.sets import Box
from affineflow.studies.reasons import deciding_reason
from affineflow.studies.scenarios import Setup
from affineflow.studies.uncertainty import highest_within

Spans = tuple[Span, ...]

VOLTAGE_CHANGE = "vm_change_pu"
MAX_BOXES = 48
# Soundness: a sum of n impacts below 1 pu is off by less than n * EPSILON, which this covers up to 4,500.
CHANGE_ROUNDING_PU = 1e-12


class Trial(NamedTuple):
    """If safe, `change_pu` bounds the voltage change. If violated, `runpp` has `reached` past the limit in `net`."""

    status: str
    reason: str = ""
    check: Check | None = None
    limit: float = np.nan
    reached: float = np.nan
    net: Net = None
    change_pu: float = np.nan


class _FinalError(Exception):
    """Carries a trial that ends the splitting: a violated one, or one that refinement has left undecided."""


class _OpenError(NotProvenError):
    """Carries an undecided trial, which smaller spans may decide."""


class _SafeBox(NamedTuple):
    box: Box
    change_pu: float


def run_over(prepared: PreparedNetwork, setup: Setup, spans: Spans, refine: bool = False) -> IntervalResult:
    return prepared.run(setup.inputs, farms={span.name: span for span in spans}, within=setup.within, refine=refine)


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
    changes = np.c_[fall, rise]
    if (by_pieces := change_by_pieces(after._ranges, before._ranges, "bus", "vm_pu")) is not None:
        changes = np.fmin(changes, by_pieces)
    return changes + CHANGE_ROUNDING_PU, added - taken


@dataclass(frozen=True)
class CandidateSite:
    """A network with the new farm, which is the last of the spans, and one `without` it, whose results are kept."""

    setup: Setup
    prepared: PreparedNetwork
    without: PreparedNetwork
    run_without: Callable[[Spans], IntervalResult]
    limits: Limits
    max_change_pu: float

    def trial(self, whole: Spans) -> Trial:
        weights: list[float] = []

        def prove(box: Box, _: _SafeBox | None) -> _SafeBox:
            spans = tuple(replace(x, low=low, high=high) for x, low, high in zip(whole, *box, strict=True))
            trial, weights[:] = self._decide(spans)
            if trial.status != SAFE:
                raise _FinalError(trial) if trial.status == VIOLATED else _OpenError(trial)
            return _SafeBox(box, trial.change_pu)

        try:
            box = Box(np.array([span.low for span in whole]), np.array([span.high for span in whole]))
            safe, _ = cover(box, prove, lambda _: np.array(weights), MAX_BOXES)
        except ConvergenceError:
            return Trial(UNDECIDED, "The power flow does not converge at some output.")
        except (_FinalError, _OpenError) as error:
            return cast(Trial, error.args[0])
        return Trial(SAFE, change_pu=max(part.change_pu for part in safe))

    def _decide(self, spans: Spans) -> tuple[Trial, list[float]]:
        """Return the trial of some outputs, and how much splitting each span would help."""
        result, before = run_over(self.prepared, self.setup, spans), self.run_without(spans[:-1])
        widths = [(span.high - span.low) * span.rated_mw for span in spans]
        if not before.verified:
            return Trial(UNDECIDED, f"Not verified without the farm. {before.reason}"), [*widths[:-1], 0.0]
        if not result.verified:
            return Trial(UNDECIDED, f"Not verified. {result.reason}"), widths

        verdict = judge(result, self.limits).with_witness()
        # Halving the farms' outputs does not narrow what an uncertain branch adds. Refinement halves both.
        refines = verdict.status == UNDECIDED and len(verdict.passed) and branch_columns_of(self.setup.inputs)
        if refines:
            refined = run_over(self.prepared, self.setup, spans, refine=True)
            result, verdict = refined, judge(refined, self.limits).with_witness()
        trial = Trial(verdict.status, deciding_reason(verdict))
        if (row := verdict.row) is not None:
            trial = trial._replace(check=self.limits.checks[row], limit=self.limits.sign[row] * self.limits.limit[row])
        if verdict.witness:
            return trial._replace(reached=verdict.witness.value, net=verdict.witness.net), widths
        if refines and verdict.status != SAFE:
            raise _FinalError(trial)
        if verdict.status != SAFE and row is None:
            return trial, widths
        changes, slopes = _voltage_change(result, before)
        if not changes.max() <= self.max_change_pu:
            row, is_rise = divmod(int(changes.argmax()), 2)
            check = Check("bus", int(slopes.index[row]), VOLTAGE_CHANGE, "max" if is_rise else "min")
            outward = {x: float(slopes[label_of(x)].iloc[row]) * (1 if is_rise else -1) for x in result.symbols}
            trial = self._confirm_change(spans, check, self._furthest(outward), float(changes.max()))
        if trial.check is None:
            return Trial(SAFE, change_pu=float(changes.max())), widths
        element, label, column, _ = trial.check
        impacts = result.impacts(element, "vm_pu" if column == VOLTAGE_CHANGE else column).loc[label]
        effects = np.array([abs(impacts.get(span.symbol, 0.0)) for span in spans])
        return trial, list(effects / (effects.max() or 1.0) + np.array(widths) / (max(widths) or 1.0))

    def _furthest(self, slopes: Mapping[str, float]) -> dict[str, float]:
        """Return the point of the box, or of the set, at which Σ slope·ε is largest."""
        corner = {symbol: float(np.sign(slope)) for symbol, slope in slopes.items()}
        forms = [form for form in self.setup.inputs.values() if isinstance(form, AffineForm)]
        in_set = highest_within(self.setup.within, slopes, forms) if self.setup.within else None
        return corner | in_set[1] if in_set else corner

    def _inputs_at(self, point: Mapping[str, float]) -> Inputs | None:
        """Return the inputs' values at the point, or nearer to the centre if their bounds forbid it."""
        forms = {cell: form for cell, form in self.setup.inputs.items() if isinstance(form, AffineForm)}
        for scale in (1.0, 0.5, 0.0):
            values = {
                cell: form.evaluate({symbol: scale * point.get(symbol, 0.0) for symbol in form.coefficients})
                for cell, form in forms.items()
            }
            if all(x.bounds is None or x.bounds[0] <= values[cell] <= x.bounds[1] for cell, x in forms.items()):
                return {**self.setup.inputs, **values}
        return None

    def _confirm_change(self, spans: Spans, check: Check, point: Mapping[str, float], bound: float) -> Trial:
        sign, words = 1 if check.end == "max" else -1, f"The farm %s vm_pu of bus {check.label} by %.4g, more than %g."
        trial = Trial(UNDECIDED, words % ("may change", sign * bound, self.max_change_pu), check)
        trial = trial._replace(limit=sign * self.max_change_pu)
        if (inputs := self._inputs_at(point)) is None:
            return trial
        try:
            held = tuple(span.fixed(point.get(span.symbol, 0.0)) for span in spans)
            fixed = replace(self.setup, inputs=inputs, within=None)
            corner, before = run_over(self.prepared, fixed, held), run_over(self.without, fixed, held[:-1])
            # runpp costs far more than these two, so it is asked only where it will agree.
            new, old = (result.table("bus", "vm_pu")["vm_pu"].loc[check.label] for result in (corner, before))
            if sign * (new - old) <= self.max_change_pu:
                return trial
            witness = corner.worst_case("bus", check.label, "vm_pu", check.end)
            net = working_copy(witness.net)
            net.sgen.at[placements(self.setup.net)[spans[-1].name].sgen, "in_service"] = False
            net.gen.loc[voltage_gens(net, spans[-1].name), "in_service"] = False
            pandapower_run.run(net, self.setup.options, "without the farm")
        except AffineFlowError:
            return trial
        reached = witness.value - float(net.res_bus.at[check.label, "vm_pu"])
        if sign * reached <= self.max_change_pu:
            return trial
        reason = words % ("changes", reached, self.max_change_pu)
        return trial._replace(status=VIOLATED, reason=reason, reached=reached, net=witness.net)
