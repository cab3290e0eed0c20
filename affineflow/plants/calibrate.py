"""Fit a calibration to a plant's history: quantiles against the forecast, sized by a test in time order."""

import copy
import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from affineflow.arrays import Floats
from affineflow.errors import InputError
from affineflow.plants.calibration import Calibration, Quantiles, Response
from affineflow.plants.direction import direction_gain, fitted_gain
from affineflow.plants.distribution import between_knots
from affineflow.plants.plant import Terms
from affineflow.plants.smoothing import PARTS, Smoother

STRETCHES = 6
FIRST_TRAINING_SHARE = 0.4
# Kernels to choose from, in standard errors of the forecast.
BANDWIDTHS = 0.2, 0.3, 0.45
# A band is the mean of one for each part of the history, in which the other parts count a tenth. One month with an
# outage or a poor forecast so moves it a little, where in a pooled quantile it would set it.
_EMPHASES = 0.1 + 0.9 * np.eye(PARTS)
# A one-sided t-test at about 10 %, over six stretches.
_STANDARD_ERRORS = 1.5
_DIGITS = 6
_ROUNDING = 1e-12


class Width(NamedTuple):
    """A band leaves out the share `tail` on either side, and then lies `factor` times as far from its centre."""

    tail: float
    factor: float


class Tuning(NamedTuple):
    """What a test on the history chose for one band."""

    bandwidth: float
    width: Width


@dataclass(frozen=True)
class History:
    """A row per time, in time order, with `output` as a share of the rating.

    `effects` gives, per cause, what it made of each row's output, and `spreads` the size of a cause that does not vary
    from row to row. `measured` is what the forecast tried to predict. All three, and the direction, may have gaps.
    `ceiling` is the most that the plant's band can reach, in the unit of `output`, which is never cut to it.
    """

    time: NDArray[np.int64]
    forecast: Floats
    output: Floats
    effects: Mapping[str, Floats] = field(default_factory=dict)
    spreads: Mapping[str, Floats] = field(default_factory=dict)
    measured: Floats | None = None
    direction: Floats | None = None
    ceiling: Floats | float = 1.0

    def __len__(self) -> int:
        return len(self.time)

    def __getitem__(self, rows: Any) -> Self:
        def taken(value: Any) -> Any:
            if isinstance(value, Mapping):
                return {key: column[rows] for key, column in value.items()}
            return value[rows] if isinstance(value, np.ndarray) else value

        return type(self)(**{key: taken(value) for key, value in vars(self).items()})

    def directed(self) -> Self:
        """The rows with a direction if they are most of them, and else all rows without directions."""
        if self.direction is not None and np.isfinite(self.direction).mean() > 0.5:
            return self[np.isfinite(self.direction)]
        return self.undirected()

    def undirected(self) -> Self:
        return dataclasses.replace(self, direction=None)


class Draft:
    """A history smoothed along its forecast, from which a band of any width can be read."""

    def __init__(self, history: History, bandwidth: float) -> None:
        self.gain = np.empty(0)
        if history.direction is not None:
            self.gain = fitted_gain(history.forecast, history.direction, history.output)
        self._history, self._level = history, self.level(history)
        self._smoother = Smoother(self._level, history.output, bandwidth)

    @property
    def knots(self) -> Floats:
        return self._smoother.knots

    def with_bandwidth(self, bandwidth: float) -> Self:
        other = copy.copy(self)
        other._smoother = Smoother(self._level, self._history.output, bandwidth)
        return other

    def level(self, history: History) -> Floats:
        """The forecast, scaled for its direction."""
        if history.direction is None:
            return history.forecast
        return history.forecast * direction_gain(self.gain, history.direction)

    def terms(self, later: History, widths: Sequence[Width]) -> Terms:
        """The bands for later rows, with a row for each width."""
        low, center, high = self.bands(later, widths)
        share = np.interp(self.level(later), self.knots, self._shares()["forecast"])
        return Terms(center, low, high, share * np.maximum(high - center, center - low))

    def bands(self, later: History, widths: Sequence[Width]) -> Floats:
        """Low, centre and high, by width and later row."""
        by_knot = self._output_bands(widths).reshape(-1, len(self.knots)).T
        bands = between_knots(self.level(later), self.knots, by_knot).T.reshape(3, len(widths), -1)
        return np.minimum(bands, later.ceiling)

    def response(self, width: Width) -> Response:
        measured, error = self._history.measured, None
        if measured is not None and np.isfinite(measured).any():
            error = self._rounded(self._bands(measured - self._level, [width]))
        shares = {cause: tuple(np.floor(row * 1e4) / 1e4) for cause, row in self._shares().items()}
        return Response(self._rounded(self._output_bands([width])), shares, error)

    def _output_bands(self, widths: Sequence[Width]) -> Floats:
        output = self._history.output
        highest = min(max(output.max(), 1.0), np.max(self._history.ceiling))
        return np.clip(self._bands(output, widths), 0.0, highest)

    def _bands(self, values: Floats, widths: Sequence[Width]) -> Floats:
        """Low, centre and high, by width and knot."""
        tails, factors = np.array(widths).T
        levels = np.concatenate([tails, np.full_like(tails, 0.5), 1 - tails])
        table = self._smoother.quantiles(values, levels, _EMPHASES).mean(axis=0).T.reshape(3, len(tails), -1)
        return np.asarray(table + (factors[:, None] - 1) * (table - table[1]))

    def _shares(self) -> dict[str, Floats]:
        """Causes share the radius as their standard deviations do, which is how the paper adds them."""
        history, smoother = self._history, self._smoother
        if not history.effects:
            return {"forecast": np.ones(len(self.knots))}
        unexplained = history.output - np.sum(list(history.effects.values()), axis=0)
        gaps = 0 * unexplained
        sizes = {cause: smoother.deviation(effect + gaps) for cause, effect in history.effects.items()}
        sizes |= {cause: smoother.mean(spread + gaps) for cause, spread in history.spreads.items()}
        total = np.sum([*sizes.values(), smoother.deviation(unexplained)], axis=0)
        return {cause: size / np.where(total > 0, total, 1.0) for cause, size in sizes.items()}

    def _rounded(self, band: Floats) -> Quantiles:
        """A single band, rounded outward so that it is short to store."""
        scale = 10.0**_DIGITS
        low, center, high = band[:, 0] * scale
        rows = np.array([np.floor(low), np.round(center), np.ceil(high)]) / scale
        return Quantiles(tuple(self.knots), *map(tuple, rows))


def calibrate(history: History, coverage: float, covers: str) -> Calibration:
    """Bands that held `coverage` of the later stretches of the history, each forecast from the rows before it."""
    directed = history.directed()
    tuning, held = _tested(directed, coverage)
    plain_tuning, plain_held = tuning, held
    if directed.direction is not None:
        plain_tuning, plain_held = _tested(history.undirected(), coverage)
    held = round(min(held, plain_held), 4)
    return calibration_at(history, tuning, plain_tuning, coverage=coverage, held=held, covers=covers)


def _tested(history: History, coverage: float) -> tuple[Tuning, float]:
    """The kernel with the best interval score, the narrowest width that serves, and the share that it held.

    Weather lasts for days, so the stretches, not the rows, are the independent trials. A band that held more than the
    aim is narrowed. One that held less is widened until it is no further below than chance explains: one outage alone
    does not widen it for good.
    """
    nominal = Width((1 - coverage) / 2, 1.0)
    trials = []
    for start, stop in stretches(len(history), coverage):
        first = Draft(history[:start], BANDWIDTHS[0])
        trials.append(([first, *map(first.with_bandwidth, BANDWIDTHS[1:])], history[start:stop]))
    scores = [[_interval_score(draft, later, nominal) for draft in drafts] for drafts, later in trials]
    kernel = int(np.argmin(np.sum(scores, axis=0)))

    narrower = [Width(tail, 1.0) for tail in np.geomspace(min(4 * nominal.tail, 0.5), nominal.tail, 17)[:-1]]
    widths = narrower + candidate_widths(coverage, 8)
    held = []
    for drafts, later in trials:
        low, _, high = drafts[kernel].bands(later, widths)
        held.append(np.mean((low - _ROUNDING <= later.output) & (later.output <= high + _ROUNDING), axis=1))
    mean, chance = np.mean(held, axis=0), _STANDARD_ERRORS * np.std(held, axis=0, ddof=1) / np.sqrt(len(held))
    chance[: len(narrower)] = 0.0
    chosen = narrowest(mean + chance, coverage)
    return Tuning(BANDWIDTHS[kernel], widths[chosen]), float(mean[chosen])


def _interval_score(draft: Draft, later: History, width: Width) -> float:
    low, _, high = draft.bands(later, [width])
    miss = np.abs(later.output - np.clip(later.output, low, high))
    return float(np.mean(high - low + miss / width.tail))


def calibration_at(history: History, tuning: Tuning, plain_tuning: Tuning, **fields: Any) -> Calibration:
    """`tuning` is for forecasts with a direction, and `plain_tuning` for those without."""
    plain = Draft(history.undirected(), plain_tuning.bandwidth).response(plain_tuning.width)
    directed = history.directed()
    if directed.direction is None:
        return Calibration(plain=plain, **fields)
    draft = Draft(directed, tuning.bandwidth)
    return Calibration(plain=plain, refined=draft.response(tuning.width), gain=tuple(draft.gain), **fields)


def candidate_widths(coverage: float, parts: int) -> list[Width]:
    """Ever wider bands: from equal tails to ones that are divided into so many `parts`, and then stretched."""
    tails = (1 - coverage) / 2 * np.geomspace(1, 1 / parts, 16)
    factors = 1 + np.geomspace(0.01, 2, 32)
    return [Width(tail, 1.0) for tail in tails] + [Width(tails[-1], factor) for factor in factors]


def narrowest(held: Floats, coverage: float) -> int:
    """The first width that held enough, or if none did, the first that held most."""
    return int(np.argmax(held >= min(coverage, held.max())))


def stretches(
    rows: int, coverage: float, what: str = "times with a forecast and an output"
) -> Iterator[tuple[int, int]]:
    """The first and last-plus-one row of each stretch that is forecast from the rows before it."""
    needed = max(int(np.ceil(10 / (1 - coverage) - 1e-6)), 100)
    if rows < needed:
        raise InputError(f"A coverage of {100 * coverage:g} % needs at least {needed:,} {what}, and there are {rows:,}")
    return pairwise(np.linspace(FIRST_TRAINING_SHARE * rows, rows, STRETCHES + 1).astype(int).tolist())
