"""Curves read from the distribution of power at each speed (sections 2.3.3, 2.3.5 and 2.4.1 of the review)."""

import numpy as np
from scipy.ndimage import gaussian_filter
from scipy.optimize import minimize
from scipy.special import log_ndtr, ndtr, ndtri
from scipy.stats import rankdata

from affineflow.arrays import Floats
from affineflow.curves.training import MIN_ROWS_PER_BIN, CurveModel, Training, bin_numbers

_MODE_WINDOW = 0.04
# Output within this share of rated from zero or rated is held there by the controller.
_HELD = 0.005


def maximum_principle(data: Training) -> CurveModel:
    """Take the power in each speed bin around which most rows lie, at the mean speed of those rows."""
    number = bin_numbers(data.speed)
    points = []
    for each in np.flatnonzero(np.bincount(number) >= MIN_ROWS_PER_BIN):
        rows = np.flatnonzero(number == each)
        rows = rows[np.argsort(data.power[rows])]
        ends = np.searchsorted(data.power[rows], data.power[rows] + _MODE_WINDOW, side="right")
        first = int(np.argmax(ends - np.arange(len(rows))))
        densest = rows[first : ends[first]]
        points.append((data.speed[densest].mean(), data.power[densest].mean()))
    return CurveModel.through(*np.transpose(points))


def probabilistic(data: Training) -> CurveModel:
    """k·u³ + ε with normal ε, whose deviation is σ·u^γ, by maximum likelihood. The curve is its mean within 0–1."""
    running = data.where(data.speed > max(data.limits.cut_in_m_s, 0.5))
    every = len(running.power) // 20_000 + 1
    scale = data.ramp()[1]
    speed, power = running.speed[::every] / scale, running.power[::every]
    idle, full = power <= _HELD, power >= 1 - _HELD
    free = ~(idle | full)

    def moments(speed: Floats, values: Floats) -> tuple[Floats, Floats]:
        k, offset, log_sigma, gamma = values
        return k * speed**3 + offset, np.exp(log_sigma) * np.maximum(speed, 0.01) ** gamma

    def surprise(values: Floats) -> float:
        mean, deviation = moments(speed, values)
        inside = np.log(deviation[free]) + ((power - mean) / deviation)[free] ** 2 / 2
        held = (
            log_ndtr(((_HELD - mean) / deviation)[idle]).sum() + log_ndtr(((mean - 1 + _HELD) / deviation)[full]).sum()
        )
        return float((inside.sum() - held) / len(power))

    values = minimize(surprise, [1.0, 0.0, -2.0, 1.0], bounds=[(0, 10), (-1, 1), (-7, 1), (0, 3)]).x

    def expected(speed: Floats) -> Floats:
        mean, deviation = moments(speed / scale, values)
        z = np.stack([mean, mean - 1]) / deviation
        excess = deviation * (z * ndtr(z) + np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi))
        return np.asarray(excess[0] - excess[1])

    k, offset, log_sigma, gamma = values
    sigma = np.exp(log_sigma) / scale**gamma
    return CurveModel.of_speed(expected, extrapolates=True, k=k / scale**3, offset=offset, sigma=sigma, gamma=gamma)


def copula(data: Training) -> CurveModel:
    """Estimate the copula's density with a kernel on normal scores, and take the mean power given speed."""
    count = len(data.power)
    edges = np.linspace(-1, 1, 501) * ndtri((count + 0.5) / (count + 1))
    ranks = ndtr((edges[1:] + edges[:-1]) / 2)
    # Ties in power, at zero and at rated, are spread over their ranks; ties in speed stay together.
    scores = ndtri(np.stack([rankdata(data.speed), rankdata(data.power, "ordinal")]) / (count + 1))
    bandwidth = 0.15 * count ** (-1 / 6)
    density = gaussian_filter(np.histogram2d(scores[0], scores[1], bins=edges)[0], bandwidth / (edges[1] - edges[0]))
    seen = density.sum(axis=1) > 0
    power = density[seen] @ np.quantile(data.power, ranks) / density[seen].sum(axis=1)
    speed, which = np.unique(np.quantile(data.speed, ranks[seen]), return_inverse=True)
    return CurveModel(CurveModel.through(speed, np.bincount(which, power) / np.bincount(which)).predict, rough=True)
