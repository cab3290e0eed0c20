"""A maker's curve against measurements: equations 20–28 of Yang and Yang (2018)."""

import numpy as np
import pandas as pd

from affineflow.curves.fitted import FittedCurve
from affineflow.curves.piecewise import PiecewiseCurve
from affineflow.curves.rows import POWER, SPEED, complete_times, has_several_turbines, usable_rows
from affineflow.curves.training import prepared
from affineflow.errors import InputError


def turbines_per_curve(maker: PiecewiseCurve, rated_mw: float) -> int:
    """Return how many of the maker's turbines a plant of `rated_mw` holds."""
    peak = float(maker.range(0.0, np.inf)[1])
    if not 0 < peak < 1.5 * rated_mw:
        raise InputError(f"The maker's curve peaks at {peak:g} MW, and the plant at {rated_mw:g} MW: check their units")
    return round(rated_mw / peak)


def at_plant_size(maker: PiecewiseCurve, frame: pd.DataFrame, rated_mw: float) -> PiecewiseCurve:
    """Return the maker's curve times the frame's turbines, or the number that the rating implies."""
    count = frame["turbine"].nunique() if has_several_turbines(frame) else 1
    return maker.scaled(count * turbines_per_curve(maker, rated_mw / count))


def maker_errors(
    frame: pd.DataFrame, held_out: pd.DataFrame, maker: PiecewiseCurve, cut_out_m_s: float
) -> pd.DataFrame:
    """Return, for each of the plant's `held_out` rows, the maker's power and its error in two parts, in MW.

    `measured_less_maker` is exactly `fitted_less_maker` plus `measured_less_fitted`. Each is a sum over turbines, at
    their own speeds, and the fitted curves are splines through each turbine's bins before the held-out time.
    `maker` is at the plant's size.
    """
    if not has_several_turbines(frame):
        known = usable_rows(frame).drop(held_out.index)
        return _split(known, held_out, maker, cut_out_m_s)
    count = frame["turbine"].nunique()
    maker = maker.scaled(1, count)
    start = held_out["time"].iloc[0]
    parts = []
    for turbine, rows in complete_times(frame).groupby("turbine", observed=True):
        later = rows[rows["time"] >= start]
        try:
            parts.append(_split(rows[rows["time"] < start], later, maker, cut_out_m_s).set_index(later["time"]))
        except InputError as error:
            raise InputError(f"Turbine {turbine!r}: {error}") from error
    return pd.concat(parts).groupby("time").mean() * count


def _split(known: pd.DataFrame, later: pd.DataFrame, maker: PiecewiseCurve, cut_out_m_s: float) -> pd.DataFrame:
    speed, measured = later[SPEED].to_numpy(), later[POWER].to_numpy()
    standard, fitted = maker(speed), FittedCurve(prepared(known, cut_out_m_s=cut_out_m_s), "spline").predict(speed)
    return pd.DataFrame(
        {
            "maker": standard,
            "measured_less_maker": measured - standard,
            "fitted_less_maker": fitted - standard,
            "measured_less_fitted": measured - fitted,
        }
    )
