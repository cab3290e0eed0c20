"""Score bands on times later than those they were fitted to."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from datetime import datetime
from numbers import Real
from typing import Any, Literal

import numpy as np
import pandas as pd

from affineflow import validation
from affineflow.arrays import Floats
from affineflow.curves.plant_kind import require_wind
from affineflow.errors import InputError
from affineflow.measurements import Cleaning
from affineflow.notebook import card
from affineflow.plants.adaptation import adapted_to, by_day
from affineflow.plants.envelopes import kde_envelope
from affineflow.plants.fit_wind import fit_wind_farm
from affineflow.plants.fit_wind_fleet import fit_wind_farms
from affineflow.plants.fleet import admitted
from affineflow.plants.observations import at_common_times, observations
from affineflow.plants.plant import band_frame
from affineflow.plants.power_forecast import ForecastPlant, fit_power_forecast
from affineflow.plants.predictive import AnyPlant, PredictivePlant
from affineflow.plants.pv import PvPlant, fit_pv_plant
from affineflow.plants.records import Covers, FitProgress, Records, frame_of, nanoseconds, reporter
from affineflow.plants.reliability import LEVELS, by_level
from affineflow.plants.wind import WindFarm

Kind = Literal["wind", "pv", "power"]
BacktestStart = float | str | datetime | None

_KINDS: dict[str, tuple[Callable[..., PredictivePlant], str]] = {
    "wind": (fit_wind_farm, WindFarm.FORECAST),
    "pv": (fit_pv_plant, PvPlant.FORECAST),
    "power": (fit_power_forecast, ForecastPlant.FORECAST),
}
_KDE_LEVELS = 0.9, 0.99
_TOLERANCE_MW = 1e-9


@dataclass(frozen=True, eq=False, repr=False)
class Backtest:
    """How a plant's bands did on times that they were not fitted to, as `backtest` returns it.

    Each table of scores gives the number of `times`, the `coverage` reached as a share from 0 to 1, the mean
    `width_mw`,
    and the interval score `score_mw`: the width plus 2 / (1 − the coverage aimed at) times any miss. Lower is better.

    Attributes:
        rows: A row per `method` and later `time`, with the `forecast` in its own unit, `p_mw_measured`, the band
            (`p_mw`, `p_mw_min`, `p_mw_max`), and whether it `held`.
        coverage: The share of the times, between 0 and 1, that the calibrated band aims to hold.
        quantiles: The distribution's quantiles in MW, with a row per later time and a column per level.
    """

    rows: pd.DataFrame
    coverage: float
    quantiles: pd.DataFrame = field(default_factory=pd.DataFrame)

    @property
    def overall(self) -> pd.DataFrame:
        """The scores of each method, over all later times."""
        return self._scores()

    @property
    def by_month(self) -> pd.DataFrame:
        """The scores of each method in each month of UTC."""
        return self._scores(self.rows["time"].dt.tz_localize(None).dt.to_period("M").rename("month"))

    @property
    def by_forecast(self) -> pd.DataFrame:
        """The scores of each method by the start of round bins of the forecast: m/s for wind, W/m² for PV, else MW."""
        step = _round_step(self.rows["forecast"].max() / 12)
        return self._scores(self.rows["forecast"] // step * step)

    @property
    def by_level(self) -> pd.DataFrame:
        """The scores of the distribution's quantile at each level, over all later times.

        `below` and `at_most` are the shares of the times with an output below the quantile, and not above it. The
        quantile is reliable if its level lies between the two. `pinball_mw` is its mean pinball loss: lower is better.
        """
        return by_level(self.quantiles, self.rows.loc[self.rows["method"] == "calibrated", "p_mw_measured"].to_numpy())

    @property
    def pinball_mw(self) -> float:
        """The distribution's mean pinball loss in MW, over the levels 0.05, 0.10, ..., 0.95. Lower is better."""
        return float(self.by_level.loc[0.05:0.95, "pinball_mw"].mean())

    def __repr__(self) -> str:
        title = f"Bands for {100 * self.coverage:g} % on later times, from the forecast alone"
        loss = "" if self.quantiles.empty else f"\nThe distribution's mean pinball loss is {self.pinball_mw:.4g} MW"
        return f"{title}\n{self.overall.round(3).to_string()}{loss}"

    def _repr_html_(self) -> str:
        return card(f"Backtest of a band that aims at {100 * self.coverage:g} %", [], "overall", self.overall)

    def _scores(self, *keys: "pd.Series[Any]") -> pd.DataFrame:
        low, high, measured = (self.rows[name] for name in ("p_mw_min", "p_mw_max", "p_mw_measured"))
        miss = (low - measured).clip(lower=0) + (measured - high).clip(lower=0)
        table = self.rows.assign(width=high - low, score=high - low + 2 / (1 - self.coverage) * miss)
        return table.groupby([self.rows["method"], *keys], observed=True).agg(
            times=("held", "size"), coverage=("held", "mean"), width_mw=("width", "mean"), score_mw=("score", "mean")
        )


@dataclass(frozen=True, eq=False, repr=False)
class FleetBacktest:
    """How several farms' bands did on times that they were not fitted to, as `backtest_fleet` returns it.

    Attributes:
        held: A row per later time. A column per farm says whether its band held, and `together` whether the farms'
            forms admit all the outputs at once.
        coverage: The share of the times, between 0 and 1, that the bands aim to hold.
        scope: "joint" if that aim is for all farms at once, or "separate" if for each alone.
        by_level: As a `Backtest`'s, with a row per `farm` and `level`. Each farm is given the others' forecasts.
    """

    held: pd.DataFrame
    coverage: float
    scope: str
    by_level: pd.DataFrame = field(default_factory=pd.DataFrame)

    @property
    def overall(self) -> "pd.Series[float]":
        """The share of the later times, from 0 to 1, that held: for each farm, and `together`."""
        return self.held.mean().rename("coverage")

    @property
    def by_month(self) -> pd.DataFrame:
        """The same shares as `overall`, with a row per month of UTC."""
        months = pd.DatetimeIndex(self.held.index).tz_localize(None).to_period("M")
        return self.held.groupby(months.rename("month")).mean()

    def __repr__(self) -> str:
        return f"{100 * self.coverage:g} % {self.scope} coverage on later times\n{self.overall.round(3).to_string()}"

    def _repr_html_(self) -> str:
        held = self.held.mean().rename_axis("farm").to_frame("coverage")
        return card(
            f"FleetBacktest, aiming at {100 * self.coverage:g} % {self.scope} coverage", [], "Share of times held", held
        )


def backtest(
    frame: pd.DataFrame | Cleaning,
    *,
    kind: Kind = "wind",
    coverage: float = 0.95,
    monthly: bool = False,
    adaptive: bool = False,
    start: BacktestStart = None,
    covers: Covers = "delivered",
    progress: FitProgress | None = None,
    **options: Any,
) -> Backtest:
    """Fit a plant to the earlier times, and score its band and its distribution on the later ones, from forecasts.

    The calibrated band stands beside kernel-density envelopes at 90 and 99 % and, for wind, the Taylor band of Shao,
    Liu and Zhang (2019), doi:10.16081/j.issn.1006-6047.2019.06.014. A PV station is scored by day only.

    Args:
        frame: A tidy frame or its `Cleaning`, with `time` and the columns that the fit needs.
        kind: "wind" fits by `fit_wind_farm`, "pv" by `fit_pv_plant`, and "power" by `fit_power_forecast`.
        coverage: The share of the times, between 0 and 1, that the band should hold.
        monthly: Whether to fit again before each month, and not only once.
        adaptive: Whether the plant learns from the outcomes of each day of UTC before the next, as by `adapt_plant`.
        start: Where scoring begins: a time (UTC unless it has a zone), or the share of the times before it, between 0
            and 1. None is 0.7, or 0.25 if `monthly`.
        covers: "delivered" output, with stops and curtailment, or "available" output, without.
        progress: Called with a description of each fit as it starts. None prints those of a long job to a terminal.
        **options: Further arguments of the fit, such as a PV station's `latitude` and `longitude`.
    """
    validation.choice(kind, "kind", _KINDS)
    fit, forecast = _KINDS[kind]
    validation.options(options, fit)
    frame = frame_of(frame)
    options = {"name": "backtest", **options}
    if kind == "wind":
        options["progress"] = lambda _: None
    seen, report = observed(frame, kind, covers), reporter(progress, len(frame))
    parts, quantiles = [], []
    for first, rows in periods(seen["time"], start, monthly):
        report(f"Fitting on the times before {first:%Y-%m-%d}")
        plant = fit(before(frame, first), coverage=coverage, covers=covers, **options)
        later, earlier = (x[plant._is_counted(x)] for x in (seen[rows], seen[seen["time"] < first]))
        if later.empty:
            continue
        own_bands = []
        for plants, tables in _as_known({plant.name: plant}, {plant.name: later}, adaptive):
            own_bands.append(plants[plant.name].band(tables[plant.name]))
            quantiles.append(plants[plant.name].quantiles(tables[plant.name], LEVELS))
        bands = {"calibrated": pd.concat(own_bands)}
        if isinstance(plant, WindFarm):
            bands["paper"] = plant.band(later, method="taylor")
        bin_width = 0.5 if kind == "wind" else earlier[forecast].max() / 30
        for level in _KDE_LEVELS:
            low, center, high = kde_envelope(earlier[forecast], earlier["p_mw"], level, bin_width)(later[forecast])
            bands[f"kde {100 * level:g}"] = band_frame(center, low, high, later)
        facts = {"time": later["time"], "forecast": later[forecast], "p_mw_measured": later["p_mw"]}
        # Every method may use what is known beforehand: output is neither negative nor above the plant's peak.
        parts += [band.clip(0, plant.peak_mw).assign(method=method, **facts) for method, band in bands.items()]
    if not parts:
        raise InputError("No later time is in daylight, so there is nothing to score")
    table = pd.concat(parts, ignore_index=True)
    table["method"] = pd.Categorical(table["method"], categories=table["method"].unique())
    table["held"] = _inside(table["p_mw_measured"], table)
    by_time = pd.concat(quantiles).set_index(table.loc[table["method"] == "calibrated", "time"])
    return Backtest(table[["method", *facts, "p_mw", "p_mw_min", "p_mw_max", "held"]], coverage, by_time)


def backtest_fleet(
    frames: Mapping[str, pd.DataFrame],
    *,
    coverage: float = 0.95,
    joint: bool = True,
    monthly: bool = False,
    adaptive: bool = False,
    start: BacktestStart = None,
    covers: Covers = "delivered",
    progress: FitProgress | None = None,
    **options: Any,
) -> FleetBacktest:
    """Backtest `fit_wind_farms`: how often each farm's band held on later times, and how often all held together.

    Args:
        frames: The tidy frames of two farms or more, by name. No farm may be called "together".
        coverage: The share of the times, between 0 and 1, that the bands should hold.
        joint: Whether that share is for all farms at once, or for each alone.
        monthly: Whether to fit again before each month, and not only once.
        adaptive: Whether the farms learn from the outcomes of each day of UTC before the next, as by `adapt_fleet`.
        start: Where scoring begins: a time (UTC unless it has a zone), or the share of the farms' common times before
            it, between 0 and 1. None is 0.7, or 0.25 if `monthly`.
        covers: "delivered" output, with stops and curtailment, or "available" output, without.
        progress: Called with a description of each fit as it starts. None prints those of a long job to a terminal.
        **options: Further arguments of `fit_wind_farms`.
    """
    if not isinstance(frames, Mapping) or len(frames) < 2 or "together" in frames:
        raise InputError("frames must map the names of two farms or more, none of them 'together', to measurements")
    seen, report = simultaneous(frames, covers), reporter(progress, sum(map(len, frames.values())))
    time, parts = next(iter(seen.values()))["time"], []
    quantiles: list[dict[str, pd.DataFrame]] = []
    for first, rows in periods(time, start, monthly):
        report(f"Fitting on the times before {first:%Y-%m-%d}")
        earlier = {name: before(frame, first) for name, frame in frames.items()}
        fleet = fit_wind_farms(earlier, coverage=coverage, joint=joint, covers=covers, **options)
        for farms, later in _as_known(fleet, {name: table[rows] for name, table in seen.items()}, adaptive):
            held = pd.DataFrame({name: _inside(x["p_mw"], farms[name].band(x)) for name, x in later.items()})
            terms = [farms[name]._terms(table) for name, table in later.items()]
            outputs: list[Floats] = [table["p_mw"].to_numpy() for table in later.values()]
            parts.append(held.assign(together=admitted(list(farms.values()), terms, outputs)))
            quantiles.append(replace(fleet, farms=farms).quantiles(later, LEVELS))
    held = pd.concat(parts)
    scores = {
        name: by_level(pd.concat([part[name] for part in quantiles]), table["p_mw"][held.index].to_numpy())
        for name, table in seen.items()
    }
    return FleetBacktest(held.set_index(time[held.index]), coverage, fleet.scope, pd.concat(scores, names=["farm"]))


def _as_known(
    plants: Mapping[str, AnyPlant], later: Mapping[str, pd.DataFrame], adaptive: bool
) -> Iterator[tuple[Mapping[str, AnyPlant], Mapping[str, pd.DataFrame]]]:
    """Later observations, each with the plants as they stood before them."""
    for tables in by_day(later) if adaptive else [later]:
        yield plants, tables
        if adaptive:
            plants = adapted_to(plants, tables)


def observed(frame: pd.DataFrame, kind: Kind, covers: Covers) -> pd.DataFrame:
    """A row per time that has both the forecast and the whole plant's output."""
    forecast = _KINDS[kind][1]
    if kind == "wind":
        require_wind(frame, 'A backtest of the kind "wind"')
    for name in ("time", forecast):
        validation.series(frame, name)
    return observations(Records(frame, None if kind == "power" else kind), forecast, covers)


def simultaneous(frames: Mapping[str, pd.DataFrame], covers: Covers) -> dict[str, pd.DataFrame]:
    """Each farm's `observed` rows at the times that all farms have."""
    return at_common_times({name: observed(frame, "wind", covers) for name, frame in frames.items()})


def periods(
    time: "pd.Series[Any]", start: BacktestStart, monthly: bool
) -> Iterator[tuple[pd.Timestamp, "pd.Series[bool]"]]:
    """The start of each period to score, and its rows. Months are those of UTC."""
    if time.empty:
        raise InputError("No time has both a forecast and an output, of every plant given")
    start = (0.25 if monthly else 0.7) if start is None else start
    if isinstance(start, Real):
        first = time.iloc[int(validation.share(start, "start") * len(time))]
    else:
        first = pd.to_datetime(start, utc=True, format="ISO8601", errors="coerce")
    if pd.isna(first) or not time.iloc[0] < first <= time.iloc[-1]:
        raise InputError(f"start is {start!r}, and must be a share, or a time from {time.iloc[0]} to {time.iloc[-1]}")
    months = list(pd.date_range(first.normalize(), time.iloc[-1], freq="MS")) if monthly else []
    starts = [first, *(month for month in months if month > first)]
    for begin, end in zip(starts, [*starts[1:], time.iloc[-1] + pd.Timedelta(seconds=1)], strict=True):
        if (rows := (time >= begin) & (time < end)).any():
            yield begin, rows


def before(frame: pd.DataFrame, time: pd.Timestamp) -> pd.DataFrame:
    return frame[nanoseconds(frame["time"]) < time.value]


def _inside(measured: "pd.Series[float]", band: pd.DataFrame) -> "pd.Series[bool]":
    return (band["p_mw_min"] - _TOLERANCE_MW <= measured) & (measured <= band["p_mw_max"] + _TOLERANCE_MW)


def _round_step(least: float) -> float:
    power = 10 ** np.floor(np.log10(max(least, 1e-9)))
    return float(next(power * factor for factor in (1, 2, 5, 10) if power * factor >= least))
