"""Annual energy yield: as measured, and from the binned power curve and a wind distribution (IEC 61400-12-1)."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.optimize import brentq

from affineflow import validation
from affineflow.arrays import Floats
from affineflow.curves.rows import MAX_SPEED_M_S, POWER, SPEED, usual_step
from affineflow.curves.training import BIN_WIDTH_M_S, MIN_BINS, Bins, binned
from affineflow.errors import InputError
from affineflow.measurements import Cleaning
from affineflow.notebook import card
from affineflow.plants.diagnostics import theory

YEAR_H = 8760.0
RAYLEIGH_SHAPE = 2.0
_STANDARD_MEANS_M_S = range(4, 12)
# The standard calls a yield incomplete if the measured bins give less than this share of it.
_COMPLETE = 0.95
_SHAPES = (0.5, 20.0)
# With less of the year than this, seasons are missing, and not just odd hours.
_WHOLE_YEAR_PERCENT = 95.0


class Weibull(NamedTuple):
    mean_m_s: float
    shape: float

    @classmethod
    def of(cls, speed_m_s: Floats) -> "Weibull":
        """Return the distribution with the speeds' mean and variance."""
        mean, log_ratio = float(speed_m_s.mean()), math.log1p(speed_m_s.var() / speed_m_s.mean() ** 2)

        def mismatch(shape: float) -> float:
            return math.lgamma(1 + 2 / shape) - 2 * math.lgamma(1 + 1 / shape) - log_ratio

        if mismatch(_SHAPES[0]) * mismatch(_SHAPES[1]) > 0:
            return cls(mean, min(_SHAPES, key=lambda shape: abs(mismatch(shape))))
        return cls(mean, float(brentq(mismatch, *_SHAPES)))

    def share_below(self, speed_m_s: Floats) -> Floats:
        scale_m_s = self.mean_m_s / math.gamma(1 + 1 / self.shape)
        return np.asarray(-np.expm1(-((np.maximum(speed_m_s, 0) / scale_m_s) ** self.shape)))


@dataclass(frozen=True, repr=False)
class AnnualYield:
    """A year's energy, as `annual_yield` returns it.

    Attributes:
        table: A row per turbine and a last one for the farm. `measured_mwh` was delivered in `measured_hours`, which
            cover `year_percent` of the calendar year. `annual_mwh` is that energy scaled to 8,760 h, with its
            `capacity_factor_percent`. `curve_mwh` is the yield of the curve of normal running
            in a Weibull wind of `mean_speed_m_s` and `weibull_shape`, with the last bin's power held up to cut-out.
            `curve_measured_mwh` takes no power past that bin.
        by_mean_speed: Those two yields for each `turbine` and the farm, in Rayleigh winds of 4 to 11 m/s, and whether
            the curve is `complete` enough that they are within 5 %.
        curves: Each `turbine`'s bins: the means of `wind_speed_m_s` and `p_mw`, and the `hours`.
        notes: What is extrapolated, or left out.
    """

    table: pd.DataFrame
    by_mean_speed: pd.DataFrame
    curves: pd.DataFrame
    notes: tuple[str, ...]

    def __repr__(self) -> str:
        farm = self.table.iloc[-1]
        return f"<AnnualYield: {farm['annual_mwh']:,.0f} MWh, from data of {farm['year_percent']:.0f} % of a year>"

    def _repr_html_(self) -> str:
        return card("AnnualYield", list(self.notes), "table", self.table)


def annual_yield(
    measurements: pd.DataFrame | Cleaning,
    *,
    rated_mw: float | None = None,
    mean_speed_m_s: float | None = None,
    weibull_shape: float | None = None,
    cut_out_m_s: float = 25.0,
) -> AnnualYield:
    """Find each turbine's annual energy, from its measured output and from its power curve.

    The curve's yield is summed over bins of 0.5 m/s as in IEC 61400-12-1, and assumes that the turbine never stops.

    Args:
        measurements: Uncleaned rows with `time`, `wind_speed_m_s` and `p_mw`, or their `Cleaning`.
        rated_mw: One turbine's rating in MW. None estimates each turbine's.
        mean_speed_m_s: The long-term mean speed in m/s. None takes the mean of each turbine's measured speeds.
        weibull_shape: The shape k of the speeds' distribution. None takes 2, the Rayleigh distribution, if the mean is
            given, and else fits it to the measured speeds.
        cut_out_m_s: The speed in m/s from which there is no power.
    """
    check_wind(mean_speed_m_s, weibull_shape)
    validation.number(cut_out_m_s, "cut_out_m_s", 1, MAX_SPEED_M_S)
    cleaning = theory.cleaned(measurements, rated_mw, "The annual yield")
    sums, winds, standard, curves, notes = {}, {}, {}, [], []
    for name, rows, capacity_mw in theory.each_turbine(cleaning):
        if rows["time"].nunique() < 2:
            notes.append(f"Turbine {name} is left out, as it has one row")
            continue
        step_h = usual_step(pd.DatetimeIndex(rows["time"])) / theory.HOUR
        sums[name] = _measured(rows, step_h) | {"rated_mw": rated_mw or capacity_mw}
        normal = rows[rows["normal"] & (rows[SPEED] < cut_out_m_s)]
        bins = binned(normal[SPEED].to_numpy(), normal[POWER].to_numpy(), min_rows=max(math.ceil(0.5 / step_h), 3))
        has_curve = len(bins.speed) >= MIN_BINS
        if has_curve:
            wind = (
                Weibull(mean_speed_m_s, RAYLEIGH_SHAPE)
                if mean_speed_m_s
                else Weibull.of(rows[SPEED].dropna().to_numpy())
            )
            winds[name] = wind._replace(shape=weibull_shape or wind.shape)
            curve = {SPEED: bins.speed, POWER: bins.power, "hours": step_h * bins.rows}
            curves.append(pd.DataFrame({"turbine": name, **curve}))
            notes += _curve_notes(name, bins, winds[name], cut_out_m_s)
        else:
            notes.append(f"Turbine {name} has too few rows of normal running for a power curve")
        unknown = {"curve_mwh": np.nan, "curve_measured_mwh": np.nan}
        sums[name] |= _curve_yield(bins, winds[name], cut_out_m_s) if has_curve else unknown
        for mean in _STANDARD_MEANS_M_S:
            standard[name, mean] = (
                _curve_yield(bins, Weibull(mean, RAYLEIGH_SHAPE), cut_out_m_s) if has_curve else unknown
            )
    if not curves:
        raise InputError(". ".join(notes[:3]))
    table = _table(sums, winds)
    return AnnualYield(
        table,
        _by_mean_speed(standard),
        pd.concat(curves, ignore_index=True),
        (*_year_notes(table, mean_speed_m_s), *notes),
    )


def check_wind(mean_speed_m_s: float | None, weibull_shape: float | None) -> None:
    if mean_speed_m_s is not None:
        validation.number(mean_speed_m_s, "mean_speed_m_s", 1, 30)
    if weibull_shape is not None:
        validation.number(weibull_shape, "weibull_shape", *_SHAPES)


def _measured(rows: pd.DataFrame, step_h: float) -> dict[str, float]:
    """Each hour of the calendar counts once, so that a season that was measured twice does not weigh double."""
    time = rows["time"].dt
    by_hour = rows[POWER].groupby([time.month, time.day, time.hour]).mean()
    return {
        "measured_mwh": step_h * rows[POWER].sum(),
        "measured_hours": step_h * len(rows),
        "year_percent": 100 * min(len(by_hour) * max(step_h, 1.0), step_h * len(rows), YEAR_H) / YEAR_H,
        "annual_mwh": YEAR_H * by_hour.mean(),
    }


def _curve_yield(bins: Bins, wind: Weibull, cut_out_m_s: float) -> dict[str, float]:
    """The standard's sum of trapezoids, which starts from no power one bin below the first."""
    below = wind.share_below(np.array([bins.speed[0] - BIN_WIDTH_M_S, *bins.speed, cut_out_m_s]))
    power_mw = np.array([0.0, *bins.power, bins.power[-1]])
    parts_mwh = YEAR_H * np.diff(below) * (power_mw[:-1] + power_mw[1:]) / 2
    return {"curve_mwh": parts_mwh.sum(), "curve_measured_mwh": parts_mwh[:-1].sum()}


def _curve_notes(name: object, bins: Bins, wind: Weibull, cut_out_m_s: float) -> list[str]:
    whole_mwh, measured_mwh = _curve_yield(bins, wind, cut_out_m_s).values()
    if measured_mwh >= _COMPLETE * whole_mwh:
        return []
    return [
        f"Turbine {name}: its curve ends at {bins.speed[-1]:.1f} m/s, and {1 - measured_mwh / whole_mwh:.0%} of "
        f"curve_mwh comes from holding {bins.power[-1]:.3g} MW in stronger wind"
    ]


def _table(sums: dict[object, dict[str, float]], winds: dict[object, Weibull]) -> pd.DataFrame:
    table = theory.with_farm(sums)
    for column in ("measured_hours", "year_percent"):
        table[column] /= [1] * len(sums) + [len(sums)]
    table.insert(4, "capacity_factor_percent", 100 * table["annual_mwh"] / (YEAR_H * table.pop("rated_mw")))
    of_turbines = [winds.get(name, Weibull(np.nan, np.nan)) for name in sums]
    table[["mean_speed_m_s", "weibull_shape"]] = np.vstack([of_turbines, np.nanmean(of_turbines, axis=0)])
    return table


def _by_mean_speed(yields: dict[tuple[object, int], dict[str, float]]) -> pd.DataFrame:
    table = pd.DataFrame(list(yields.values()), pd.MultiIndex.from_tuples(list(yields)))
    farm = table.groupby(level=1).sum().where(table.notna().groupby(level=1).all())
    table = pd.concat([table, pd.concat({theory.FARM: farm})]).rename_axis(["turbine", "mean_speed_m_s"])
    return table.assign(complete=table["curve_measured_mwh"] >= _COMPLETE * table["curve_mwh"])


def _year_notes(table: pd.DataFrame, mean_speed_m_s: float | None) -> list[str]:
    covered = table["year_percent"].iloc[:-1]
    least, most = (f"{min(percent, 99.9):.1f}" for percent in (covered.min(), covered.max()))
    share = f"The data cover {least if least == most else f'{least} to {most}'} % of a year"
    if covered.min() >= _WHOLE_YEAR_PERCENT:
        return [f"{share}, and annual_mwh fills the gaps with the mean power"] * bool(covered.min() < 100)
    also = "" if mean_speed_m_s else " So is curve_mwh, unless you give the long-term mean speed."
    return [f"{share}, so annual_mwh is an extrapolation: it takes the rest of the year to be as windy.{also}"]
