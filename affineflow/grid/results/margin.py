"""The margin: the largest scale of the uncertainty at which a result is proven safe."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from affineflow.arithmetic import AffineForm
from affineflow.arrays import Floats
from affineflow.errors import InputError, UnsupportedError
from affineflow.grid.adapter import Cell
from affineflow.grid.limits import SAFE, VIOLATED, Verdict
from affineflow.grid.net_limits import Check, Limits, tally
from affineflow.grid.results.ranges import Ranges
from affineflow.grid.results.witness import Witnesses, WorstCase
from affineflow.grid.run.inputs import UncertainCells, nominal_value
from affineflow.grid.run.problem import Problem
from affineflow.grid.run.search import Effort, prove_and_refine
from affineflow.notebook import card

# Tuning: the search ends once a scale that is not proven safe is within this share of one that is, or below the least.
TOLERANCE, LEAST_SCALE = 0.01, 1e-3
# Tuning: so many scales are chosen by the secant method, from the bounds that grow by more than this. Then it halves.
SECANT_STEPS, LEAST_GROWTH = 8, 1e-9
# Tuning: a witness is sought at these multiples of the first scale that is not proven safe.
WITNESS_FACTORS = 1.01, 1.03, 1.1, 1.3, 2.0


@dataclass(frozen=True)
class Margin:
    """How far the uncertainty can be scaled. The true margin lies from `scale` to `violated_scale`.

    Attributes:
        scale: The largest that is proven safe, with all below it. It is also 0 if not even the forecast is.
        reason: Why no larger one is, in words.
        limit: The limit that binds, as (element, index, column, end), or None if none does.
        violated_scale: The least scale at which `runpp` was seen to break a limit, or None.
        witness: The point that breaks it, in the symbols of the inputs at that scale.
    """

    scale: float
    reason: str
    limit: Check | None = None
    violated_scale: float | None = None
    witness: WorstCase | None = field(default=None, repr=False)

    def _repr_html_(self) -> str:
        broken = f"A limit is broken at {self.violated_scale:.4g} times." if self.violated_scale is not None else None
        heading = f"Margin: {self.scale:.4g} times the uncertainty"
        return card(heading, [self.reason, broken])


def _scaled(form: AffineForm, scale: float, bounds: tuple[float, float] | None) -> AffineForm:
    if scale == 0:
        return AffineForm(nominal_value(form), {})
    coefficients = {symbol: size * scale for symbol, size in form.coefficients.items()}
    if bounds is None:
        return form._with_terms(coefficients, form.rounding * max(scale, 1.0))
    return AffineForm(form.center, coefficients, bounds, rounding=form.rounding * max(scale, 1.0))


def _scaled_forms(problem: Problem, scale: float) -> dict[Cell, AffineForm]:
    """Inputs keep their bounds. A farm's are the ends of its band, and move with it as far as it can give."""
    given = problem.inputs.forms
    forms = {cell: _scaled(form, scale, form.bounds) for cell, form in given.items()}
    for farm in problem.farms:
        if (power := given["sgen", farm.sgen, "p_mw"]).bounds is None:
            continue
        ends = farm.p_mw + scale * (np.array(power.bounds) - farm.p_mw)
        low, high = np.clip(ends, min(power.bounds[0], 0.0), max(power.bounds[1], farm.plant.peak_mw)).tolist()
        forms["sgen", farm.sgen, "p_mw"] = power = _scaled(power, scale, (low, high))
        if farm.reactive.power_factor is not None:
            forms["sgen", farm.sgen, "q_mvar"] = power * farm.reactive.q_per_p
    return forms


def _verdict_at(problem: Problem, effort: Effort, limits: Limits, scale: float) -> Verdict | str:
    """Return the verdict at a scale, or why its inputs are refused."""
    ball = problem.inputs.ball if scale else None
    try:
        forms, given = _scaled_forms(problem, scale), problem.inputs
        inputs = UncertainCells(problem.model, given.values, forms, lambda _: ball, given.keeps_ignored)
        scaled = Problem(problem.circuit, inputs, problem.farms)
        proof = prove_and_refine(scaled, *effort, seeks_scale=False)
    except (InputError, UnsupportedError) as error:
        return str(error)
    ranges = Ranges(scaled, proof.sub_boxes)
    return Verdict.of(ranges, Witnesses(ranges), proof.reason, limits)


def _is_safe(verdict: Verdict | str) -> bool:
    return isinstance(verdict, Verdict) and verdict.status == SAFE


class _ScaleSearch:
    """A scale that is proven safe, and the least above it that is not, with its verdict."""

    def __init__(self, limits: Limits, max_scale: float) -> None:
        self._limits, self._max_scale = limits, max_scale
        self.safe, self.unsafe, self._steps = 0.0, np.inf, 0
        self.verdict: Verdict | str = ""
        self._bounds: list[tuple[float, Floats]] = []

    def add(self, scale: float, verdict: Verdict | str) -> None:
        self._steps += 1
        if _is_safe(verdict):
            self.safe = scale
        else:
            self.unsafe, self.verdict = scale, verdict
        if isinstance(verdict, Verdict) and verdict.unverified is None:
            self._bounds.append((scale, verdict.bound))

    @property
    def is_done(self) -> bool:
        return self.safe == self._max_scale or self.unsafe <= max(self.safe * (1 + TOLERANCE), LEAST_SCALE)

    def _secant(self) -> float:
        """Return the scale at which the first limit is met, if each bound goes on as between the last two scales."""
        (first, before), (second, after) = self._bounds[-2:]
        with np.errstate(invalid="ignore", divide="ignore"):
            growth = (after - before) / (second - first)
            return float((second + (self._limits.limit - after) / growth)[growth > LEAST_GROWTH].min(initial=np.inf))

    def next_scale(self) -> float:
        if self._steps <= SECANT_STEPS and len(self._bounds) > 1:
            # Just below the estimate, and once that is proven, just above it.
            scale = min(max(self._secant() * (1 - TOLERANCE / 3), self.safe * (1 + 0.9 * TOLERANCE)), self._max_scale)
            if self.safe < scale < self.unsafe:
                return scale
        return min((self.safe + self.unsafe) / 2, max(2 * self.safe, 1.0), self._max_scale)


def _reason(verdict: Verdict | str) -> tuple[str, Check | None]:
    if isinstance(verdict, str):
        return verdict, None
    if verdict.unverified is not None:
        return verdict.unverified, None
    if verdict.row is None:
        return f"There is no limit for {tally(verdict.limits.checks[row] for row in verdict.lacking)}.", None
    return f"The range passes {(check := verdict.limits.checks[verdict.row])}.", check


def _violation(
    search: _ScaleSearch, verdict_at: Callable[[float], Verdict | str], max_scale: float
) -> tuple[float | None, WorstCase | None]:
    further = dict.fromkeys(min(search.unsafe * factor, max_scale) for factor in WITNESS_FACTORS)
    for scale in dict.fromkeys([search.unsafe, *further]):
        verdict = search.verdict if scale == search.unsafe else verdict_at(scale)
        if isinstance(verdict, str) or verdict.unverified is not None:
            break
        if (witnessed := verdict.with_witness()).status == VIOLATED:
            return scale, witnessed.witness
    return None, None


def margin_of(problem: Problem, effort: Effort, own: Verdict, max_scale: float) -> Margin:
    """Return the margin of a problem, whose verdict at a scale of 1 is `own`."""

    def verdict_at(scale: float) -> Verdict | str:
        return own if scale == 1 else _verdict_at(problem, effort, own.limits, scale)

    search = _ScaleSearch(own.limits, max_scale)
    search.add(0.0, verdict_at(0.0))
    while not search.is_done:
        scale = search.next_scale()
        search.add(scale, verdict_at(scale))
    if search.safe == max_scale:
        return Margin(max_scale, f"No limit binds up to max_scale={max_scale:g}.")
    reason, limit = _reason(search.verdict)
    where = f"At a scale of {search.unsafe:.4g}" if search.unsafe else "At the forecast"
    return Margin(search.safe, f"{where}: {reason}", limit, *_violation(search, verdict_at, max_scale))
