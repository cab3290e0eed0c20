"""The three ways from turbines' speeds to a farm's power: equations 5–15 of Yang and Dai (2020).

doi:10.16081/j.epae.202011003. Equations 9 and 11 are used with the 1/n of equation 8, which the paper drops.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from affineflow.curves.fitted import FittedCurve
from affineflow.curves.metrics import curve_errors
from affineflow.curves.rows import POWER, SPEED, SPREAD, complete_times, usable_rows
from affineflow.curves.training import estimated_rating, prepared
from affineflow.errors import InputError

CONVERSIONS = ("turbine_curves", "farm_curve_each_speed", "farm_curve_mean_speed")
_GREY_RESOLUTION = 0.5


@dataclass(frozen=True)
class Turbines:
    """Speed, power and the power on each turbine's own curve, with a row per time and a column per turbine.

    The curves are fitted to the times in `known`, and `scored` are the times that are converted.
    """

    speed: pd.DataFrame
    power: pd.DataFrame
    own_curve: pd.DataFrame
    rated_mw: "pd.Series[float]"
    known: slice
    scored: slice
    cut_out_m_s: float

    @classmethod
    def of(cls, frame: pd.DataFrame, rated_mw: float | None, cut_out_m_s: float, held_out: float) -> "Turbines":
        rows = complete_times(frame)
        speed, power = (rows.pivot(index="time", columns="turbine", values=name) for name in (SPEED, POWER))
        split = round(len(speed) * (1 - held_out))
        known, scored = slice(split), slice(split if held_out else 0, None)
        own_curve, ratings = {}, {}
        for name in speed:
            try:
                ratings[name] = rated_mw or estimated_rating(power[name].dropna().to_numpy())
                curve = _spline(speed[name].iloc[known], power[name].iloc[known], ratings[name], cut_out_m_s)
            except InputError as error:
                raise InputError(f"Turbine {name!r}: {error}") from error
            own_curve[name] = curve.predict(speed[name])
        return cls(speed, power, pd.DataFrame(own_curve, speed.index), pd.Series(ratings), known, scored, cut_out_m_s)

    def converted(self, names: list[Any]) -> pd.DataFrame:
        """Return speed, measured power and the three conversions in MW, for a farm of these turbines."""
        speed = self.speed[names]
        # Means times the count, so that a turbine that is absent for a while counts as the others do.
        mean_speed, measured = speed.mean(axis="columns"), self.power[names].mean(axis="columns") * len(names)
        rated_mw = float(self.rated_mw[names].sum())
        farm = _spline(mean_speed.iloc[self.known], measured.iloc[self.known], rated_mw, self.cut_out_m_s)
        columns = {
            SPEED: mean_speed,
            SPREAD: speed.std(axis="columns", ddof=0),
            "measured_mw": measured,
            "turbine_curves_mw": self.own_curve[names].mean(axis="columns") * len(names),
            "farm_curve_each_speed_mw": pd.DataFrame(farm.predict(speed.to_numpy()), speed.index).mean(axis="columns"),
            "farm_curve_mean_speed_mw": farm.predict(mean_speed),
        }
        return pd.DataFrame(columns).iloc[self.scored].dropna()

    def grey_grades(self) -> "pd.Series[float]":
        """Return Deng's grey relational grade of each turbine's speed to the farm's mean, highest first."""
        distance = self.speed.sub(self.speed.mean(axis="columns"), axis="index").abs()
        least, margin = np.nanmin(distance), max(_GREY_RESOLUTION * np.nanmax(distance), 1e-12)
        grades: pd.Series[float] = ((least + margin) / (distance + margin)).mean()
        return grades.sort_values(ascending=False, kind="stable")


def accuracy(converted: pd.DataFrame, rated_mw: float) -> pd.DataFrame:
    """Return each conversion's RMSE and MAE in percent of rated power."""
    errors = {name: curve_errors(converted[f"{name}_mw"], converted["measured_mw"], rated_mw) for name in CONVERSIONS}
    return pd.DataFrame(errors).T[["rmse_percent", "mae_percent"]].rename_axis("conversion")


def _spline(speed: "pd.Series[float]", power: "pd.Series[float]", rated_mw: float, cut_out_m_s: float) -> FittedCurve:
    rows = usable_rows(pd.DataFrame({SPEED: speed, POWER: power}))
    return FittedCurve(prepared(rows, rated_mw=rated_mw, cut_out_m_s=cut_out_m_s), "spline")
