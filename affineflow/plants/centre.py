"""A farm's centre curve, fitted through the means of 0.5 m/s bins."""

import math

import numpy as np
import pandas as pd
from numpy.polynomial import Polynomial

from affineflow.arrays import Floats
from affineflow.curves.piecewise import PiecewiseCurve
from affineflow.errors import InputError

BIN_M_S = 0.5
_ROWS_PER_BIN = 3
_SPLINE_STEP_M_S = 1.25
# The share of the peak below which a bin's turbines count as still.
_STILL = 0.005


def bin_means(speed_m_s: Floats, p_mw: Floats) -> pd.DataFrame:
    """The mean speed and power, and the count, of each bin with at least three rows."""
    bins = (speed_m_s / BIN_M_S).astype(np.intp)
    rows = np.bincount(bins)
    kept = rows >= _ROWS_PER_BIN
    speeds, powers = (np.bincount(bins, values)[kept] / rows[kept] for values in (speed_m_s, p_mw))
    return pd.DataFrame({"speed_m_s": speeds, "p_mw": powers, "rows": rows[kept]})


def polynomial_through(bins: pd.DataFrame, degree: int) -> Floats:
    """Least-squares coefficients, constant term first."""
    if len(bins) < degree + 2:
        raise InputError(
            f"A curve of degree {degree} needs {degree + 2} speed bins of {BIN_M_S} m/s with {_ROWS_PER_BIN} rows of "
            f"normal operation each, and the measurements fill {len(bins)}"
        )
    return np.asarray(Polynomial.fit(bins["speed_m_s"], bins["p_mw"], degree).convert().coef, float)


def fit_statistics(bins: pd.DataFrame, degrees: set[int]) -> pd.DataFrame:
    """The paper's table 1. Its RMSE divides by the degrees of freedom, not by the number of bins."""
    power_kw, table = 1000 * bins["p_mw"].to_numpy(), []
    for degree in sorted(d for d in degrees if len(bins) >= d + 2):
        fitted_kw = 1000 * Polynomial(polynomial_through(bins, degree))(bins["speed_m_s"].to_numpy())
        sse = np.sum((power_kw - fitted_kw) ** 2)
        spread = np.sum((power_kw - power_kw.mean()) ** 2)
        table.append((degree, sse, 1 - sse / (spread or 1.0), np.sqrt(sse / (len(bins) - degree - 1))))
    return pd.DataFrame(table, columns=["degree", "sse_kw2", "r_squared", "rmse_kw"])


def cut_in_of(bins: pd.DataFrame) -> float:
    """The start of the first bin from which the turbines run all the way up to their peak."""
    power = bins["p_mw"].to_numpy()
    still = np.flatnonzero(power[: power.argmax()] <= _STILL * power.max())
    return float(bins["speed_m_s"].to_numpy()[still[-1] + 1 if len(still) else 0] // BIN_M_S * BIN_M_S)


def polynomial_curve(coefficients: Floats, start_m_s: float, last_m_s: float, rated_mw: float) -> PiecewiseCurve:
    """The polynomial up to its first peak near the top, and flat from there."""
    speeds = np.linspace(start_m_s, last_m_s, 1001)
    powers = Polynomial(coefficients)(speeds)
    peaks = (np.diff(powers, append=-np.inf) <= 0) & (powers >= min(0.9 * powers.max(), powers.max()))
    curve = PiecewiseCurve.from_polynomial(coefficients, start_m_s, float(speeds[max(peaks.argmax(), 1)]))
    return _continued(curve, rated_mw) if peaks.argmax() == len(speeds) - 1 else curve


def spline_curve(bins: pd.DataFrame, start_m_s: float, rated_mw: float) -> PiecewiseCurve:
    """A cubic spline that never falls: its B-spline coefficients are sums of steps that are not negative."""
    from scipy.interpolate import BSpline
    from scipy.optimize import nnls

    running = bins[bins["speed_m_s"] >= start_m_s]
    speeds, powers = running["speed_m_s"].to_numpy(), running["p_mw"].to_numpy()
    inner = np.linspace(start_m_s, speeds[-1], max(round((speeds[-1] - start_m_s) / _SPLINE_STEP_M_S), 1) + 1)
    knots = np.pad(inner, 3, mode="edge")
    sums = np.tril(np.ones((len(knots) - 4, len(knots) - 4)))
    weights = np.sqrt(np.minimum(running["rows"].to_numpy(), 50))
    design = BSpline.design_matrix(speeds, knots, 3).toarray() @ sums
    # A slight pull toward equal steps settles the coefficients of stretches without data.
    smoothing = 0.05 * np.diff(np.eye(len(sums))[1:], axis=0)
    steps, _ = nnls(np.vstack([design * weights[:, None], smoothing]), np.pad(powers * weights, (0, len(smoothing))))
    spline = BSpline(knots, sums @ steps, 3)
    pieces = np.array([spline(inner[:-1], order) / math.factorial(order) for order in range(4)]).T
    return _continued(PiecewiseCurve(inner, np.vstack([pieces, [steps.sum(), 0, 0, 0]])), rated_mw)


def _continued(curve: PiecewiseCurve, rated_mw: float) -> PiecewiseCurve:
    """Carry a curve that is still rising where the data end on to the rating, along its tangent."""
    end, rows = curve.breaks_m_s[-1], curve.coefficients.copy()
    slope, missing = float(curve.derivative(np.nextafter(end, 0))), rated_mw - rows[-1, 0]
    if not 1e-9 * slope < missing < 30 * slope:
        return curve
    rows = np.vstack([rows, np.zeros_like(rows[-1])])
    rows[-2, 1], rows[-1, 0] = slope, rated_mw
    return PiecewiseCurve([*curve.breaks_m_s, end + missing / slope], rows)
