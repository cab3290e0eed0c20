"""Curves with a formula (sections 2.3.1, 2.3.2, 2.3.7 and 2.3.8 of the review), fitted as they are used: cut to 0–1."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
from scipy.interpolate import BSpline
from scipy.optimize import Bounds, differential_evolution, least_squares
from scipy.special import expit

from affineflow.arrays import Floats
from affineflow.curves.training import Bins, CurveModel, Training, binned
from affineflow.errors import InputError

Formula = Callable[[Floats, Floats], Floats]

_LINEAR_PIECES = 5
_POLYNOMIAL_DEGREE = 9


def _narrow_bins(data: Training) -> Bins:
    """Least squares on these, weighted by their rows, is least squares on the rows at a fraction of the cost."""
    running = data.speed >= data.limits.cut_in_m_s
    return binned(data.speed[running], data.power[running], width=0.05, min_rows=1)


def _misfit(formula: Formula, bins: Bins) -> Callable[[Floats], Floats]:
    weight = np.sqrt(bins.rows / bins.rows.sum())
    return lambda values: weight * (np.clip(formula(bins.speed, values), 0, 1) - bins.power)


def _fitted(
    data: Training,
    formula: Formula,
    start: Mapping[str, float],
    bounds: Sequence[tuple[float, float]] | None = None,
    *,
    evolve: bool = False,
) -> CurveModel:
    misfit = _misfit(formula, _narrow_bins(data))

    def cost(values: Floats) -> float:
        return float(np.sum(misfit(values) ** 2))

    low, high = np.transpose(bounds or [(-np.inf, np.inf)] * len(start))
    if evolve:
        values = differential_evolution(cost, Bounds(low, high), tol=1e-3, atol=1e-10, maxiter=300, seed=0).x
    else:
        values = least_squares(misfit, np.clip(list(start.values()), low, high), bounds=(low, high), x_scale="jac").x
    named = dict(zip(start, map(float, values), strict=True))
    return CurveModel.of_speed(lambda speed: formula(speed, values), extrapolates=True, **named)


def _linear_knots(data: Training) -> tuple[Floats, Floats]:
    """Return the ends of equal pieces along the ramp and of one beyond it, and the bins' power there."""
    low, high = data.ramp()
    bins = binned(data.speed, data.power)
    knots = np.linspace(low, high, _LINEAR_PIECES + 1)
    if bins.speed[-1] > high + 0.5:
        knots = np.append(knots, min(high + 2, bins.speed[-1]))
    return knots, np.interp(knots, bins.speed, bins.power)


def linear(data: Training) -> CurveModel:
    knots, start = _linear_knots(data)
    values = least_squares(_misfit(lambda speed, at: np.interp(speed, knots, at), _narrow_bins(data)), start * 0.99).x
    return CurveModel.through(knots, values)


def linear_total(data: Training) -> CurveModel:
    """Minimise distances at right angles, with speed and power each scaled by its standard deviation."""
    knots, start = _linear_knots(data)
    aspect = data.speed.std() / data.power.std()
    every = len(data.power) // 20_000 + 1
    points = (data.speed + 1j * aspect * data.power)[::every]
    ends = np.concatenate([[-1.0], knots, [data.limits.cut_out_m_s + 1]])

    def distances(rises: Floats) -> Floats:
        corners = ends + 1j * aspect * np.pad(np.cumsum(rises), 1, mode="edge")
        sides = np.diff(corners)
        along = (points[:, None] - corners[:-1]) / sides
        nearest = np.abs((along - np.clip(along.real, 0, 1)) * sides).min(axis=1)
        return np.asarray(nearest * np.sign(points.imag - np.interp(points.real, ends, corners.imag)))

    # The line must not fall: a zigzag would pass close to every point of a wide scatter.
    rises = np.clip(np.diff(start, prepend=0.0), 0.01, 0.99)
    return CurveModel.through(
        knots, np.cumsum(least_squares(distances, rises, bounds=(0, 1), xtol=1e-5, max_nfev=30).x)
    )


def quadratic(data: Training) -> CurveModel:
    def formula(speed: Floats, c: Floats) -> Floats:
        # A parabola turns round, and a power curve does not.
        vertex = -c[1] / (2 * c[2]) if c[2] else 0.0
        speed = np.minimum(speed, vertex) if c[2] < 0 else np.maximum(speed, vertex)
        return np.asarray(c[0] + c[1] * speed + c[2] * speed**2)

    low, high = data.ramp()
    c3 = _power_at(data, high) / (high**2 - low**2)
    return _fitted(data, formula, {"c1": -c3 * low**2, "c2": 0.0, "c3": c3})


def three_quadratics(data: Training) -> CurveModel:
    """Three parabolas that meet without a jump, flat after the last."""
    knots, _ = _linear_knots(data)
    joints = np.linspace(knots[0], knots[-1], 4)
    spline_knots = np.concatenate([joints[:1], np.repeat(joints, 2), joints[-1:]])

    def formula(speed: Floats, coefficients: Floats) -> Floats:
        return np.asarray(BSpline(spline_knots, coefficients, 2)(np.clip(speed, joints[0], joints[-1])))

    start = [0.99 * _power_at(data, speed) for speed in np.linspace(joints[0], joints[-1], 7)]
    coefficients = least_squares(_misfit(formula, _narrow_bins(data)), start).x
    return CurveModel.of_speed(lambda speed: formula(speed, coefficients), u1=joints[1], u2=joints[2])


def cubic(data: Training) -> CurveModel:
    """k·u³, where k is ½ρA·Cp over rated power, with the equivalent Cp that fits best."""
    high = data.ramp()[1]
    return _fitted(data, lambda speed, k: k[0] * speed**3, {"k": _power_at(data, high) / high**3})


def approximate_cubic(data: Training) -> CurveModel:
    """k·u³ with the highest Cp of any bin. Bins with hardly any power are left out, since their Cp is noise."""
    bins = binned(data.speed, data.power)
    producing = (bins.power > 0.1 * bins.power.max()) & (bins.speed > 1)
    k = float(np.max(bins.power[producing] / bins.speed[producing] ** 3))
    return CurveModel.of_speed(lambda speed: k * speed**3, extrapolates=True, k=k)


def exponential(data: Training) -> CurveModel:
    """k·(u^β − u_c^β)."""
    cut_in, high = data.limits.cut_in_m_s, data.ramp()[1]
    start = {"k": _power_at(data, high) / (high**2 - cut_in**2), "beta": 2.0}
    return _fitted(data, lambda speed, x: x[0] * (speed ** x[1] - cut_in ** x[1]), start, [(0, np.inf), (0.1, 8)])


def polynomial(data: Training) -> CurveModel:
    """A polynomial up to just past rated speed and flat from there, since it would swing about the plateau."""
    knots, _ = _linear_knots(data)
    bins = _narrow_bins(data)
    degree = min(_POLYNOMIAL_DEGREE, int((knots[-1] - knots[0]) / 0.75))
    held = np.clip(bins.speed, knots[0], knots[-1])
    if len(np.unique(held)) <= degree:
        raise InputError(f"Too few points: a polynomial of degree {degree} needs {degree + 1} different speeds")
    curve = np.polynomial.Chebyshev.fit(held, bins.power, degree, w=np.sqrt(bins.rows))
    return CurveModel.of_speed(lambda speed: curve(np.clip(speed, knots[0], knots[-1])), degree=degree)


def logistic_4(data: Training, evolve: bool) -> CurveModel:
    """h·(1 + m·e^(−u/τ)) / (1 + q·e^(−u/τ)), fitted by its floor h·m/q and middle τ·ln q, which are better scaled."""

    def formula(speed: Floats, values: Floats) -> Floats:
        h, floor, middle, tau = values
        return np.asarray(floor + (h - floor) * expit((speed - middle) / tau))

    start = {"h": 1.0, "floor": 0.0, "middle": float(np.mean(data.ramp())), "tau": 1.5}
    model = _fitted(data, formula, start, [(0.3, 2), (-0.5, 0.1), (2, 20), (0.2, 6)], evolve=evolve)
    h, floor, middle, tau = model.parameters.values()
    q = float(np.exp(middle / tau))
    return CurveModel(model.predict, parameters={"h": h, "m": floor * q / h, "q": q, "tau": tau}, extrapolates=True)


def logistic_5(data: Training, evolve: bool) -> CurveModel:
    """d + (a − d) / (1 + (u/c)^b)^g."""

    def formula(speed: Floats, values: Floats) -> Floats:
        a, b, c, d, g = values
        return np.asarray(d + (a - d) * (1 + (speed / c) ** b) ** -g)

    start = {"a": 0.0, "b": 5.0, "c": float(np.mean(data.ramp())), "d": 1.0, "g": 1.0}
    return _fitted(data, formula, start, [(-0.5, 0.1), (1, 20), (2, 30), (0.3, 2), (0.05, 30)], evolve=evolve)


def _power_at(data: Training, speed: float) -> float:
    bins = binned(data.speed, data.power)
    return float(np.interp(speed, bins.speed, bins.power))
