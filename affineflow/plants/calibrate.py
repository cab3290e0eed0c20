"""Fit a calibration to a plant's history: quantiles in windows of the forecast, widened by a test in time order."""

import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from affineflow.arrays import Floats
from affineflow.errors import InputError
from affineflow.plants.calibration import Calibration, Quantiles, Response, direction_gain, harmonics
from affineflow.plants.plant import Terms

HARMONICS = 4
STRETCHES = 6
FIRST_TRAINING_SHARE = 0.4
# A window holds at least this share of the rows, and at least this many.
_WINDOW_SHARE, _WINDOW_ROWS = 0.015, 80
# How hard the direction's gain is pulled toward 1, more so for higher harmonics.
_GAIN_PENALTY = 0.02
# Knots lie this many standard errors of the forecast apart, within these counts.
_KNOT_STEP, _KNOT_COUNTS = 0.4, (13, 61)
_SPAN = 0.001, 0.999
# A one-sided t-test at about 10 %, over six stretches.
_STANDARD_ERRORS = 1.5
_DIGITS = 6


class Width(NamedTuple):
    """A band leaves out the share `tail` on either side, and then lies `factor` times as far from its centre."""

    tail: float
    factor: float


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
    """A history sorted into overlapping windows of the forecast, from which a band of any width can be read."""

    def __init__(self, history: History) -> None:
        self.gain = np.empty(0) if history.direction is None else _fitted_gain(history, history.direction)
        level = self.level(history)
        order = np.argsort(level, kind="stable")
        self._history, self._level = history[order], level[order]
        self.knots, self._windows = _windows(self._level, _knot_count(self._level, self._history.output))

    def level(self, history: History) -> Floats:
        """The forecast, scaled for its direction."""
        if history.direction is None:
            return history.forecast
        return history.forecast * direction_gain(self.gain, history.direction)

    def terms(self, later: History, widths: Sequence[Width]) -> Terms:
        """The bands for later rows, with a row for each width."""
        level = self.level(later)
        bands = [[np.interp(level, self.knots, row) for row in rows] for rows in self._output_bands(widths)]
        low, center, high = np.minimum(bands, later.ceiling)
        share = np.interp(level, self.knots, self._shares()["forecast"])
        return Terms(center, low, high, share * np.maximum(high - center, center - low))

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
        table = self._quantiles(values, levels).reshape(3, len(tails), -1)
        return np.asarray(table + (factors[:, None] - 1) * (table - table[1]))

    def _quantiles(self, values: Floats, levels: Floats) -> Floats:
        """A row per level and a column per knot. Weibull's positions leave out the stated share of new values."""
        known = (part[np.isfinite(part)] for part in (values[window] for window in self._windows))
        return self._filled([np.quantile(x, levels, method="weibull") if len(x) else levels * np.nan for x in known])

    def _shares(self) -> dict[str, Floats]:
        """Causes share the radius as their standard deviations do, which is how the paper adds them."""
        history = self._history
        if not history.effects:
            return {"forecast": np.ones(len(self.knots))}
        unexplained = history.output - np.sum(list(history.effects.values()), axis=0)
        known = np.isfinite(unexplained)
        sizes = []
        for window in self._windows:
            rows = window.start + np.flatnonzero(known[window])
            if len(rows) < 3:
                sizes.append(np.full(len(history.effects) + len(history.spreads) + 1, np.nan))
                continue
            size = np.array(
                [effect[rows].std() for effect in history.effects.values()]
                + [spread[rows].mean() for spread in history.spreads.values()]
                + [unexplained[rows].std()]
            )
            sizes.append(size / (size.sum() or 1.0))
        return dict(zip([*history.effects, *history.spreads], self._filled(sizes)[:-1], strict=True))

    def _filled(self, columns: list[Floats]) -> Floats:
        """Give a knot without measurements the values of its neighbours."""
        table = np.array(columns).T
        known = np.isfinite(table[0])
        if not known.any():
            return np.zeros_like(table)
        return np.array([np.interp(self.knots, self.knots[known], row[known]) for row in table])

    def _rounded(self, band: Floats) -> Quantiles:
        """A single band, rounded outward so that it is short to store."""
        scale = 10.0**_DIGITS
        low, center, high = band[:, 0] * scale
        rows = np.array([np.floor(low), np.round(center), np.ceil(high)]) / scale
        return Quantiles(tuple(self.knots), *map(tuple, rows))


def calibrate(history: History, coverage: float, covers: str) -> Calibration:
    """Bands that held `coverage` of the later stretches of the history, each forecast from the rows before it."""
    directed = history.directed()
    width, held = _tested_width(directed, coverage)
    plain_width, plain_held = width, held
    if directed.direction is not None:
        plain_width, plain_held = _tested_width(history.undirected(), coverage)
    held = round(min(held, plain_held), 4)
    return calibration_at(history, width, plain_width, coverage=coverage, held=held, covers=covers)


def _tested_width(history: History, coverage: float) -> tuple[Width, float]:
    """The narrowest width that serves, and the share that it held.

    Weather lasts for days, so the stretches, not the rows, are the independent trials. The band is widened until their
    mean coverage is no further below the aim than chance explains: one outage alone does not widen it for good.
    """
    widths, held = candidate_widths(coverage), []
    for start, stop in stretches(len(history), coverage):
        later = history[start:stop]
        band = Draft(history[:start]).terms(later, widths)
        held.append(np.mean((band.low <= later.output) & (later.output <= band.high), axis=1))
    mean = np.mean(held, axis=0)
    chosen = narrowest(mean + _STANDARD_ERRORS * np.std(held, axis=0, ddof=1) / np.sqrt(len(held)), coverage)
    return widths[chosen], float(mean[chosen])


def calibration_at(history: History, width: Width, plain_width: Width, **fields: Any) -> Calibration:
    """`width` is for forecasts with a direction, and `plain_width` for those without."""
    plain, directed = Draft(history.undirected()).response(plain_width), history.directed()
    if directed.direction is None:
        return Calibration(plain=plain, **fields)
    draft = Draft(directed)
    return Calibration(plain=plain, refined=draft.response(width), gain=tuple(draft.gain), **fields)


def candidate_widths(coverage: float, plants: int = 1) -> list[Width]:
    """Ever wider bands: from one plant's equal tails to Bonferroni's for all the plants, and then stretched."""
    tails = (1 - coverage) / 2 * np.geomspace(1, 1 / plants, 1 if plants == 1 else 16)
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


def _knot_count(level: Floats, output: Floats) -> int:
    """A sharper forecast supports closer knots. Its error is judged from the share of the variance that it explains."""
    knots, windows = _windows(level, _KNOT_COUNTS[1])
    expected = np.interp(level, knots, [output[window].mean() for window in windows])
    error = level.std() * np.std(output - expected) / (expected.std() or 1.0)
    span = np.ptp(np.quantile(level, _SPAN))
    return int(np.clip(span / (_KNOT_STEP * error + 1e-9), *_KNOT_COUNTS))


def _windows(level: Floats, count: int) -> tuple[Floats, list[slice]]:
    """Windows of sorted forecasts, two steps wide, or wider where rows are few. A knot is its window's mean."""
    rows = len(level)
    least, greatest = np.quantile(level, _SPAN).tolist()
    marks, step = np.linspace(least, greatest, count, retstep=True)
    fewest = min(max(int(_WINDOW_SHARE * rows), _WINDOW_ROWS), rows)
    windows = []
    for mark in marks:
        start, stop = level.searchsorted(mark - step), level.searchsorted(mark + step, side="right")
        if stop - start < fewest:
            start = np.clip((start + stop - fewest) // 2, 0, rows - fewest)
            # Equal forecasts stay together, or their order in time would decide which of them count.
            start, stop = level.searchsorted(level[start]), level.searchsorted(level[start + fewest - 1], side="right")
        windows.append(slice(int(start), int(stop)))
    knots, first = np.unique(np.round([level[window].mean() for window in windows], _DIGITS), return_index=True)
    return knots, [windows[i] for i in first]


def _fitted_gain(history: History, direction: Floats) -> Floats:
    """Gauss-Newton steps on output ≈ mean curve(forecast × gain(direction)), refitting the curve at each."""
    basis = harmonics(direction, HARMONICS)
    basis *= history.forecast[:, None]
    roughness = np.diag(np.tile(np.arange(1.0, HARMONICS + 1) ** 2, 2))
    gain = np.zeros(2 * HARMONICS)
    for _ in range(4):
        level = history.forecast + basis @ gain
        order = np.argsort(level)
        knots, windows = _windows(level[order], 13)
        if len(knots) < 2:
            break
        means = np.array([history.output[order[window]].mean() for window in windows])
        slope = np.interp(level, knots, np.gradient(means, knots))
        jacobian = basis * slope[:, None]
        penalty = roughness * (_GAIN_PENALTY * np.sum((slope * history.forecast) ** 2) + 1e-12)
        misfit = history.output - np.interp(level, knots, means)
        gain += np.linalg.solve(jacobian.T @ jacobian + penalty, jacobian.T @ misfit - penalty @ gain)
    return np.round(gain, _DIGITS)
