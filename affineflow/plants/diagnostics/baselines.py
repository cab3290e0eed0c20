"""The piecewise support-vector model against its baselines: tables 1 and 2 of Liu and others (2019)."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from affineflow.arrays import Floats
from affineflow.curves.fitted import FittedCurve
from affineflow.curves.maker import turbines_per_curve
from affineflow.curves.metrics import curve_errors
from affineflow.curves.piecewise import PiecewiseCurve
from affineflow.curves.rows import DIRECTION, POWER, SPEED, farm_rows, numeric_rows, times
from affineflow.curves.training import MIN_ROWS, Training, prepared
from affineflow.errors import InputError, suggestion
from affineflow.measurements import Cleaning
from affineflow.notebook import card
from affineflow.plants.diagnostics import theory

_MIN_SCORED_ROWS = 10


@dataclass(frozen=True, repr=False)
class Baselines:
    """The errors of several ways to find theoretical power, as `compare_theoretical_power` returns them.

    Attributes:
        table: A row for each turbine, or the farm, and method. `rmse_percent` and `mae_percent` are in per cent of
            rated power, on normal running, and `rows` counts the rows scored.
        skipped: Why a method, a turbine or the farm lacks rows.
    """

    table: pd.DataFrame
    skipped: dict[str, str]

    @property
    def summary(self) -> pd.DataFrame:
        """Each method's RMSE in per cent of rated power: the mean over the turbines, and the farm's."""
        rmse = self.table["rmse_percent"]
        of_farm = rmse.index.get_level_values("turbine") == theory.FARM
        scopes = {"per turbine": rmse[~of_farm], theory.FARM: rmse[of_farm]}
        means = [scores.groupby("method", sort=False).mean().rename(scope) for scope, scores in scopes.items()]
        return pd.concat(means, axis="columns")

    def __repr__(self) -> str:
        return f"<Baselines: {len(self.table)} scores, skipped {list(self.skipped)}>"

    def _repr_html_(self) -> str:
        return card("Baselines of theoretical power", [], "summary", self.summary)


def compare_theoretical_power(
    measurements: pd.DataFrame | Cleaning,
    *,
    period: tuple[object, object] | None = None,
    maker: PiecewiseCurve | None = None,
    benchmark_turbines: Sequence[object] | None = None,
    rated_mw: float | None = None,
    rated_speed_m_s: float | None = None,
    cut_out_m_s: float = 25.0,
    progress: Callable[[str], object] | None = None,
) -> Baselines:
    """Score each way to find theoretical power on one period, after fitting it to all other times.

    These are tables 1 and 2 of Liu, Shao, Wang and Zhao (2019), Acta Energiae Solaris Sinica 40(3), 673–680.

    Args:
        measurements: Uncleaned rows with `time`, `wind_speed_m_s` and `p_mw`, or their `Cleaning`.
        period: The times (start, end), as datetimes or ISO 8601 text, of which the end is left out. None takes the last
            30 % of the rows.
        maker: One turbine's standard curve in MW. None skips the method "speed-correction", which needs it.
        benchmark_turbines: The turbines whose power is scaled up to the farm's. None takes the tenth of the turbines
            that follow the farm's power most closely.
        rated_mw: One turbine's rating in MW. None estimates each turbine's.
        rated_speed_m_s: The speed in m/s at which a turbine's power levels off. None estimates it.
        cut_out_m_s: The speed in m/s from which there is no power.
        progress: Called with each turbine's name before it is fitted. None reports nothing.
    """
    cleaning = theory.cleaned(measurements, rated_mw, "Comparing theoretical power")
    time = pd.Series(times(cleaning.delivered))
    start, end = (
        (theory.moment(edge, time) for edge in period)
        if period
        else (time.sort_values().iloc[int(0.7 * len(time))], time.max() + pd.Timedelta(1, "s"))
    )
    scores: dict[tuple[object, str], dict[str, float]] = {}
    skipped: dict[str, str] = {}
    turbines, predictions, farm_mw = [], [], 0.0

    def attempt(
        scope: object, method: str, predict: Callable[[], Floats], later: pd.DataFrame, rating: float
    ) -> Floats:
        try:
            power = predict()
        except InputError as error:
            skipped.setdefault(method, f"{scope}: {error}")
            return np.full(len(later), np.nan)
        known = ~np.isnan(power)
        if known.sum() >= _MIN_SCORED_ROWS:
            scores[scope, method] = curve_errors(power[known], later[POWER][known], rating) | {"rows": known.sum()}
        return power

    for name, delivered, capacity_mw in theory.each_turbine(cleaning):
        if progress:
            progress(str(name))
        rows, rating = delivered[delivered["normal"]].assign(turbine=str(name)), rated_mw or capacity_mw
        held = rows["time"].between(start, end, inclusive="left")
        later = rows[held]
        try:
            data = theory.normal_running(rows[~held], rating, rated_speed_m_s, cut_out_m_s, None)
        except InputError as error:
            skipped[f"turbine {name}"] = str(error)
            continue
        powers = {
            method: attempt(name, method, partial(run, later), later, rating)
            for method, run in _turbine_methods(data, maker).items()
        }
        turbines.append(rows)
        predictions.append(pd.DataFrame(powers, index=later["time"]))
        farm_mw += rating
    if not scores:
        reasons = " ".join(f"{why}." for why in list(skipped.values())[:3])
        raise InputError(f"No method could be scored from {start} to {end}. {reasons}".strip())

    try:
        rows = pd.concat(turbines)
        farm = _farm(rows)
    except InputError as error:
        skipped["farm"] = str(error)
    else:
        held = farm["time"].between(start, end, inclusive="left")
        known, later = farm[~held], farm[held]
        methods: dict[str, Callable[[], Floats]] = {}
        if len(turbines) > 1:
            # A method that some turbine lacks has no sum.
            summed = pd.concat(predictions).dropna(axis="columns").groupby("time").mean() * len(turbines)
            methods = {str(method): summed[method].reindex(later["time"]).to_numpy for method in summed}
        methods["benchmark-turbines"] = partial(_from_benchmarks, rows, known, later, benchmark_turbines)
        methods["met-mast"] = partial(_from_mast, known, later, farm_mw, cut_out_m_s)
        for method, predict in methods.items():
            attempt(theory.FARM, method, predict, later, farm_mw)
    table = pd.DataFrame(list(scores.values()), pd.MultiIndex.from_tuples(list(scores), names=["turbine", "method"]))
    return Baselines(table[["rmse_percent", "mae_percent", "rows"]], skipped)


def _turbine_methods(data: Training, maker: PiecewiseCurve | None) -> dict[str, Callable[[pd.DataFrame], Floats]]:
    def machine(method: str, conditions: tuple[str, ...], later: pd.DataFrame) -> Floats:
        return FittedCurve(replace(data.having(conditions), conditions=conditions), method).predict(later)

    return {
        "piecewise-svm": partial(machine, "piecewise-svm", (DIRECTION,)),
        "piecewise-svm-all-conditions": partial(machine, "piecewise-svm", data.conditions),
        "svm": partial(machine, "svm", (DIRECTION,)),
        "nacelle-speed": partial(machine, "piecewise-svm", ()),
        "speed-correction": partial(_from_corrected_speed, data, maker),
    }


def _from_corrected_speed(data: Training, maker: PiecewiseCurve | None, later: pd.DataFrame) -> Floats:
    """Read the maker's curve at the free wind's speed, which a straight line gives from the nacelle's.

    The free wind is the mast's, or else the speed at which the maker's curve gives the measured power.
    """
    if maker is None:
        raise InputError("Speed correction needs the maker's curve")
    maker = maker.scaled(turbines_per_curve(maker, data.limits.rated_mw))
    free = data.rows[theory.MAST].to_numpy()
    if np.isnan(free).all():
        speeds = np.linspace(0, data.limits.cut_out_m_s, 2000)
        rising = np.maximum.accumulate(maker(speeds)) / data.limits.rated_mw
        free = np.where((data.power > 0.05) & (data.power < 0.9), np.interp(data.power, rising, speeds), np.nan)
    known = ~np.isnan(free)
    if known.sum() < MIN_ROWS:
        raise InputError(f"Too few points: {known.sum()} rows tell the free wind's speed, and {MIN_ROWS} are needed")
    return maker(np.polynomial.Polynomial.fit(data.speed[known], free[known], 1)(later[SPEED].to_numpy()))


def _farm(rows: pd.DataFrame) -> pd.DataFrame:
    return farm_rows(rows).join(rows.groupby("time")[theory.MAST].mean(), on="time")


def _from_benchmarks(
    rows: pd.DataFrame, known: pd.DataFrame, later: pd.DataFrame, chosen: Sequence[object] | None
) -> Floats:
    power = rows.pivot(index="time", columns="turbine", values=POWER)
    if power.shape[1] < 2:
        raise InputError("Benchmark turbines need rows of two turbines or more")
    if chosen:
        names = [str(name) for name in chosen]
    else:
        likeness = power.corrwith(known.set_index("time")[POWER])
        names = list(likeness.nlargest(max(round(power.shape[1] / 10), 1)).index)
    for name in set(names) - set(power.columns):
        raise InputError(f"There is no turbine {name!r}.{suggestion(name, power.columns)}")
    return np.asarray(power[names].mean(axis="columns").reindex(later["time"]) * power.shape[1])


def _from_mast(known: pd.DataFrame, later: pd.DataFrame, rated_mw: float, cut_out_m_s: float) -> Floats:
    """The piecewise model from the mast's speed, and the direction, to the whole farm's power."""
    if known[theory.MAST].isna().all():
        raise InputError(f"The met-mast method needs the column {theory.MAST!r}")
    known, later = (numeric_rows(rows.assign(**{SPEED: rows[theory.MAST]})) for rows in (known, later))
    data = prepared(known.dropna(subset=SPEED), rated_mw=rated_mw, cut_out_m_s=cut_out_m_s)
    direction = tuple(name for name in data.conditions if name == DIRECTION)
    return FittedCurve(replace(data, conditions=direction), "piecewise-svm").predict(later)
