"""The factor by which a forecast's direction scales its speed: a Fourier series."""

import numpy as np
from numpy.typing import ArrayLike

from affineflow.arrays import Floats

_HARMONICS = 8
# How hard the factor is pulled toward 1, more so for higher harmonics.
_PENALTY = 0.005
_CURVE_BINS = 32
_DIGITS = 6


def harmonics(direction_degree: ArrayLike, count: int) -> Floats:
    angles = np.multiply.outer(np.radians(np.asarray(direction_degree, float)), np.arange(1, count + 1))
    return np.concatenate([np.cos(angles), np.sin(angles)], axis=-1)


def direction_gain(gain: ArrayLike, direction_degree: ArrayLike) -> Floats:
    coefficients = np.asarray(gain, float)
    return np.asarray(1 + (harmonics(direction_degree, len(coefficients) // 2) * coefficients).sum(axis=-1))


def fitted_gain(forecast: Floats, direction_degree: Floats, output: Floats) -> Floats:
    """Gauss-Newton steps on output ≈ mean curve(forecast × gain(direction)), refitting the curve at each."""
    basis = harmonics(direction_degree, _HARMONICS)
    basis *= forecast[:, None]
    roughness = np.diag(np.tile(np.arange(1.0, _HARMONICS + 1), 2))
    gain = np.zeros(2 * _HARMONICS)
    for _ in range(4):
        level = forecast + basis @ gain
        knots, means = _mean_curve(level, output)
        if len(knots) < 2:
            break
        slope = np.interp(level, knots, np.gradient(means, knots))
        jacobian = basis * slope[:, None]
        penalty = roughness * (_PENALTY * np.sum((slope * forecast) ** 2) + 1e-12)
        misfit = output - np.interp(level, knots, means)
        gain += np.linalg.solve(jacobian.T @ jacobian + penalty, jacobian.T @ misfit - penalty @ gain)
    return np.round(gain, _DIGITS)


def _mean_curve(level: Floats, output: Floats) -> tuple[Floats, Floats]:
    """The mean level and output of equally filled bins."""
    bins = np.quantile(level, np.linspace(0, 1, _CURVE_BINS + 1)[1:-1]).searchsorted(level)
    rows = np.bincount(bins)
    knots, means = (np.bincount(bins, x)[rows > 0] / rows[rows > 0] for x in (level, output))
    return knots, means
