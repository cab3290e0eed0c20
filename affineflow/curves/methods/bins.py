"""The method of bins of IEC 61400-12-1, its corrections, and the curves built on its bins."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy.interpolate import CubicSpline
from scipy.special import ndtr

from affineflow.arrays import Floats
from affineflow.curves.rows import DENSITY, SHEAR, SPEED, STANDARD_DENSITY_KG_M3, TURBULENCE
from affineflow.curves.training import BIN_WIDTH_M_S, CurveModel, Training, binned
from affineflow.errors import InputError

# Rotor diameter over hub height. Turbines have 0.8 to 1.4, and the shear correction is a few per cent at most.
_DIAMETER_PER_HUB_HEIGHT = 1.0


def plain(data: Training) -> CurveModel:
    bins = binned(data.speed, data.power)
    return CurveModel.through(bins.speed, bins.power)


def spline(data: Training) -> CurveModel:
    bins = binned(data.speed, data.power)
    curve = CubicSpline(bins.speed, bins.power, bc_type="natural")
    return CurveModel.of_speed(lambda speed: curve(np.clip(speed, bins.speed[0], bins.speed[-1])))


def corrected(data: Training, conditions: tuple[str, ...]) -> CurveModel:
    """Bin power normalised to a reference turbulence against speed normalised for density and shear."""
    data = data.having(conditions)

    def normalised_speed(rows: pd.DataFrame) -> Floats:
        speed: Floats = rows[SPEED].to_numpy()
        if DENSITY in conditions:
            speed = speed * np.cbrt(rows[DENSITY].to_numpy() / STANDARD_DENSITY_KG_M3)
        if SHEAR in conditions:
            speed = speed * _rotor_equivalent_share(rows[SHEAR].to_numpy())
        return speed

    speed = normalised_speed(data.rows)
    if TURBULENCE in conditions:
        intensity = data.rows[TURBULENCE].to_numpy()
        simulated, reference = _zero_turbulence_curve(speed, intensity, data.power), float(intensity.mean())

    def turbulence_gain(rows: pd.DataFrame, speed: Floats) -> Floats | float:
        if TURBULENCE not in conditions:
            return 0.0
        return simulated(speed, rows[TURBULENCE].to_numpy()) - simulated(speed, np.full(len(speed), reference))

    bins = binned(speed, data.power - turbulence_gain(data.rows, speed))

    def predict(rows: pd.DataFrame) -> Floats:
        speed = normalised_speed(rows)
        return np.interp(speed, bins.speed, bins.power) + turbulence_gain(rows, speed)

    return CurveModel(predict, conditions)


def ideal(data: Training) -> CurveModel:
    """The zero-turbulence curve, averaged over each row's turbulence: a row with none gives the ideal curve itself."""
    data = data.having([TURBULENCE])
    simulated = _zero_turbulence_curve(data.speed, data.rows[TURBULENCE].to_numpy(), data.power)
    return CurveModel(lambda rows: simulated(rows[SPEED].to_numpy(), rows[TURBULENCE].to_numpy()), (TURBULENCE,))


def _rotor_equivalent_share(exponent: Floats) -> Floats:
    """Return rotor-equivalent over hub speed: the cube root of the disc's mean cubed speed under a power law."""
    angle = np.pi * np.arange(1, 8) / 8
    height = 1 + np.cos(angle) * _DIAMETER_PER_HUB_HEIGHT / 2
    return np.asarray(np.cbrt(np.average(height ** (3 * exponent[:, None]), axis=1, weights=np.sin(angle) ** 2)))


def _zero_turbulence_curve(speed: Floats, intensity: Floats, power: Floats) -> Callable[[Floats, Floats], Floats]:
    """Fit the broken line whose mean over normally spread speeds is the measured power, and return that mean."""
    if np.median(intensity) > 0.6:
        raise InputError(f"The column {TURBULENCE!r} must be a fraction such as 0.12, not a percentage")
    knots = np.arange(max(speed.min() - 1, 0), speed.max() + 1, BIN_WIDTH_M_S)

    def basis(speed: Floats, intensity: Floats) -> Floats:
        """The mean of each knot's hat function, flat beyond the ends, from the means of ramps."""
        deviation = np.maximum(speed * intensity, 1e-9)[:, None]
        z = (speed[:, None] - knots) / deviation
        ramps = deviation * (z * ndtr(z) + np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi))
        steps = -np.diff(ramps, axis=1) / BIN_WIDTH_M_S
        return np.asarray(-np.diff(steps, axis=1, prepend=1.0, append=0.0))

    every = len(speed) // 100_000 + 1
    design = basis(speed[::every], intensity[::every])
    # Undoing an average amplifies noise, which a light penalty on curvature holds down.
    curvature = np.diff(np.eye(len(knots)), n=2, axis=0)
    normal = design.T @ design + 1e-4 * len(design) * curvature.T @ curvature
    values = np.linalg.solve(normal, design.T @ power[::every])

    def simulated(speed: Floats, intensity: Floats) -> Floats:
        pieces = np.array_split(np.arange(len(speed)), len(speed) // 50_000 + 1)
        return np.concatenate([basis(speed[piece], intensity[piece]) @ values for piece in pieces])

    return simulated
