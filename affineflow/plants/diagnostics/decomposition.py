"""A farm curve's error as transfer plus dispersion: Yang and Dai (2020), doi:10.16081/j.epae.202011003."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from affineflow.arrays import Floats
from affineflow.curves.plant_kind import require_wind
from affineflow.curves.rows import SPEED, has_several_turbines, require, usual_step
from affineflow.curves.training import BIN_WIDTH_M_S
from affineflow.errors import InputError
from affineflow.notebook import card
from affineflow.plants.diagnostics.conversions import CONVERSIONS, Turbines, accuracy
from affineflow.validation import require_numbers

ERRORS = ("total", "transfer", "dispersion", "scatter", "curve_difference")
RELATIONS = ("cancel", "reinforce", "neutral")
# Wind rises or falls when it changes by this much from one row to the next.
TREND_M_S = 0.5
_MAX_SIZES = 12
_ROUNDING = 1e-12


@dataclass(frozen=True, repr=False)
class ErrorDecomposition:
    """Where a farm curve's error comes from, as `decompose_errors` returns it.

    Errors are measured less converted power, and their percentages are of the farm's `rated_mw`. The three conversions
    of speed to power use each turbine's own curve, the farm's curve at each turbine's speed, and the farm's curve at
    the mean speed. The total error is that of the third, and the transfer error that of the second.

    Attributes:
        series: For each time, the speeds' mean and spread in m/s, and the three conversions and the errors in MW: total
            = transfer + dispersion, and transfer = scatter + curve_difference. `relation` says whether transfer and
            dispersion cancel (opposite signs), reinforce (equal signs) or are neutral (one is zero).
        accuracy: `rmse_percent` and `mae_percent` of each conversion.
        by_speed: The errors' statistics in per cent, indexed by the lower edge of 0.5 m/s bins.
        by_trend: The mean error in per cent in rising and in falling wind, in the same bins: the farm's, and the
            turbines', which is of their own ratings.
        by_size: The conversions' accuracy by number of turbines, for farms of the turbines most like the mean.
        rated_mw: The whole farm's rating in MW.
    """

    series: pd.DataFrame
    accuracy: pd.DataFrame
    by_speed: pd.DataFrame
    by_trend: pd.DataFrame
    by_size: pd.DataFrame
    rated_mw: float

    @property
    def shares(self) -> "pd.Series[float]":
        """The percentage of times at which the two errors cancel, reinforce or are neutral."""
        return 100 * self.series["relation"].value_counts(normalize=True, sort=False).rename("percent")

    def __repr__(self) -> str:
        return f"<ErrorDecomposition of {len(self.series)} times: errors cancel at {self.shares['cancel']:.0f} %>"

    def _repr_html_(self) -> str:
        return card("ErrorDecomposition", [], "accuracy", self.accuracy.rename_axis("conversion"))


def decompose_errors(
    frame: pd.DataFrame, *, rated_mw: float | None = None, cut_out_m_s: float = 25.0, held_out: float = 0.0
) -> ErrorDecomposition:
    """Split the error of a farm's power curve into a transfer error and a dispersion error.

    The method is that of Yang and Dai (2020), doi:10.16081/j.epae.202011003. Curves are splines through 0.5 m/s bins.

    Args:
        frame: Normal running of two turbines or more, with `time`, `turbine`, `wind_speed_m_s` and `p_mw`.
        rated_mw: One turbine's rating in MW. None estimates each turbine's.
        cut_out_m_s: The speed in m/s from which there is no power.
        held_out: The last share of the times, from 0 to below 1, which is scored and not fitted to. With 0, the curves
            are scored on the times that they are fitted to.
    """
    require_wind(frame, "The error decomposition")
    require(frame, ["time", SPEED], "The error decomposition")
    if not has_several_turbines(frame):
        raise InputError("The error decomposition needs rows of two turbines or more, named in the column 'turbine'")
    require_numbers(held_out=held_out)
    if not 0 <= held_out < 1:
        raise InputError(f"The held-out share must be from 0 to below 1, not {held_out}")
    turbines = Turbines.of(frame, rated_mw, cut_out_m_s, held_out)
    farm_mw = float(turbines.rated_mw.sum())
    series = _with_errors(turbines.converted(list(turbines.speed)), farm_mw)
    return ErrorDecomposition(
        series,
        accuracy(series, farm_mw),
        _by_speed(series, farm_mw),
        _by_trend(series, turbines),
        _by_size(turbines),
        farm_mw,
    )


def _with_errors(converted: pd.DataFrame, rated_mw: float) -> pd.DataFrame:
    measured, own, each, mean = (converted[f"{name}_mw"] for name in ("measured", *CONVERSIONS))
    transfer, dispersion = measured - each, each - mean
    neutral = np.minimum(transfer.abs(), dispersion.abs()) <= _ROUNDING * rated_mw
    relation = np.select([neutral, transfer * dispersion < 0], ["neutral", "cancel"], "reinforce")
    return converted.assign(
        total_mw=measured - mean,
        transfer_mw=transfer,
        dispersion_mw=dispersion,
        scatter_mw=measured - own,
        curve_difference_mw=own - each,
        relation=pd.Categorical(relation, RELATIONS),
    )


def _lower_edges(speed: Floats) -> Floats:
    return np.floor(speed / BIN_WIDTH_M_S) * BIN_WIDTH_M_S


def _by_speed(series: pd.DataFrame, rated_mw: float) -> pd.DataFrame:
    edges = _lower_edges(series[SPEED].to_numpy())
    columns = {"rows": series.groupby(edges).size()}
    for relation in RELATIONS:
        columns[f"{relation}_percent"] = 100 * (series["relation"] == relation).groupby(edges).mean()
    for name in ERRORS:
        error = 100 * series[f"{name}_mw"] / rated_mw
        by_bin = error.groupby(edges)
        statistics = {
            "positive": 100 * (error > 100 * _ROUNDING).groupby(edges).mean(),
            "mean": by_bin.mean(),
            "q1": by_bin.quantile(0.25),
            "median": by_bin.median(),
            "q3": by_bin.quantile(0.75),
            "std": by_bin.std(ddof=0),
            "rms": (error**2).groupby(edges).mean() ** 0.5,
        }
        columns |= {f"{name}_{statistic}_percent": values for statistic, values in statistics.items()}
    return pd.DataFrame(columns).rename_axis("from_speed_m_s")


def _by_trend(series: pd.DataFrame, turbines: Turbines) -> pd.DataFrame:
    """Return the mean error in rising and falling wind, of the farm's curve and of the turbines' own."""
    step = usual_step(pd.DatetimeIndex(turbines.speed.index))
    scatter = ((turbines.power - turbines.own_curve) / turbines.rated_mw).loc[series.index]
    scopes = {
        "farm": (series[[SPEED]], series[["total_mw"]] / turbines.rated_mw.sum()),
        "turbine": (turbines.speed.loc[series.index], scatter),
    }
    columns: dict[str, pd.Series] = {}
    for scope, (speed, error) in scopes.items():
        change = speed.to_numpy() - speed.reindex(pd.DatetimeIndex(speed.index) - step).to_numpy()
        for trend, chosen in (("rising", change >= TREND_M_S), ("falling", change <= -TREND_M_S)):
            by_bin = pd.Series(100 * error.to_numpy()[chosen]).groupby(_lower_edges(speed.to_numpy()[chosen]))
            columns |= {f"{scope}_{trend}_rows": by_bin.size(), f"{scope}_{trend}_percent": by_bin.mean()}
    table = pd.DataFrame(columns).sort_index().rename_axis("from_speed_m_s")
    return table.assign(**{name: table[name].fillna(0).astype(int) for name in columns if name.endswith("_rows")})


def _by_size(turbines: Turbines) -> pd.DataFrame:
    grades = turbines.grey_grades()
    rows = {}
    for size in np.unique(np.linspace(1, len(grades), _MAX_SIZES).round().astype(int)):
        names = list(grades.index[:size])
        rated_mw = float(turbines.rated_mw[names].sum())
        scores = accuracy(turbines.converted(names), rated_mw)
        rows[size] = {"last_added": names[-1], "grey_grade": grades.iloc[size - 1], "rated_mw": rated_mw} | {
            f"{name}_{score}": scores.loc[name, score] for score in scores.columns for name in CONVERSIONS
        }
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("turbines")
