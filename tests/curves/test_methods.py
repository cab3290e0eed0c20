"""Each method recovers a known curve, and does what sets it apart from the others."""

import functools

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import quad
from scipy.signal import lfilter
from scipy.stats import norm

from affineflow.curves import CURVE_METHODS, fit_curve
from affineflow.measurements import read_measurements
from affineflow.plants import WindFarm, load_plant
from tests.curves.known import RATED_MW, SPEEDS, measured, s_curve, turbine, wind

ROWS = 1500
RANDOM = np.random.default_rng(5)
DENSITY = RANDOM.uniform(1.1, 1.35, ROWS)
SHEAR = RANDOM.uniform(-0.2, 0.8, ROWS)
TURBULENCE = RANDOM.uniform(0.02, 0.25, ROWS)
DIRECTION = RANDOM.uniform(0, 360, ROWS)

# The curves that methods with a formula can follow, and their parameters.
FORMULAS = {
    "linear": (lambda u: (u - 3) / 10, {}),
    "quadratic": (lambda u: -0.15 + 0.03 * u + 0.005 * u**2, {"c1": -0.15, "c2": 0.03, "c3": 0.005}),
    "cubic": (lambda u: u**3 / 12**3, {"k": 12.0**-3}),
    "exponential": (lambda u: 0.002 * (u**2.5 - 3**2.5), {"k": 0.002, "beta": 2.5}),
    "logistic-4": (
        lambda u: 0.98 * (1 - 5 * np.exp(-u / 1.4)) / (1 + 300 * np.exp(-u / 1.4)),
        {"h": 0.98, "m": -5, "q": 300, "tau": 1.4},
    ),
    "logistic-5": (
        lambda u: 1 + (-0.02 - 1) / (1 + (u / 10) ** 5) ** 2,
        {"a": -0.02, "b": 5, "c": 10, "d": 1, "g": 2},
    ),
}
FORMULAS |= {
    "linear-tls": FORMULAS["linear"],
    "cubic-approximate": FORMULAS["cubic"],
    "probabilistic": (FORMULAS["cubic"][0], {}),
    "logistic-4-de": FORMULAS["logistic-4"],
    "logistic-5-de": FORMULAS["logistic-5"],
}
NEEDS = {
    "bins-density": {"air_density_kg_m3": DENSITY},
    "bins-shear": {"shear_exponent": SHEAR},
    "bins-turbulence": {"turbulence_intensity": TURBULENCE},
    "ideal": {"turbulence_intensity": TURBULENCE},
    "bins-corrected": {"air_density_kg_m3": DENSITY, "shear_exponent": SHEAR, "turbulence_intensity": TURBULENCE},
}
LEARNERS = ["neural-network", "grnn", "nearest-neighbours", "random-forest", "model-tree", "boosting", "bagging", "svm"]


def rms(error):
    return np.sqrt(np.mean(np.square(error)))


@functools.cache
def fitted(method):
    truth = FORMULAS.get(method, (s_curve,))[0]
    # Conditions that hardly vary leave the curve as it is.
    steady = {name: values.min() + 0.01 * values for name, values in NEEDS.get(method, {}).items()}
    cut_in = 3.0 if method == "exponential" else None
    return fit_curve(turbine(ROWS, truth, 0.005, **steady), method, rated_mw=RATED_MW, cut_in_m_s=cut_in), truth


@pytest.mark.parametrize("method", CURVE_METHODS)
def test_recovers_a_known_curve(method):
    curve, truth = fitted(method)
    error = curve.predict(SPEEDS) / RATED_MW - np.clip(truth(SPEEDS), 0, 1)
    assert rms(error) < 0.01
    assert np.abs(error).max() < 0.035
    expected = FORMULAS.get(method, (None, {}))[1]
    assert {name: curve.parameters[name] for name in expected} == pytest.approx(expected, rel=0.1)


@pytest.mark.parametrize("method", CURVE_METHODS)
def test_stays_within_its_limits(method):
    curve, _ = fitted(method)
    speeds = np.linspace(-1, 60, 611)
    for power in (curve.predict(speeds), curve.tabulate()(speeds)):
        assert power.min() >= -1e-12
        assert power.max() <= RATED_MW + 1e-12
        assert not power[(speeds >= 25) | (speeds < curve.cut_in_m_s)].any()
        assert (power[(speeds > 18) & (speeds < 25)] > 0.95 * RATED_MW).all()


@pytest.mark.parametrize("method", CURVE_METHODS)
def test_drives_a_stored_farm(method, tmp_path):
    curve, _ = fitted(method)
    table = curve.tabulate()
    assert rms(table(SPEEDS) - curve.predict(SPEEDS)) < 0.005 * RATED_MW
    WindFarm.from_curve(curve, name="site", forecast_error_m_s=1.5, rated_mw=RATED_MW).save(tmp_path / "farm.json")
    farm = load_plant(tmp_path / "farm.json")
    centres = [farm.output_mw(forecast) for forecast in SPEEDS[::4]]
    np.testing.assert_allclose(centres, curve.predict(SPEEDS[::4]), atol=0.025 * RATED_MW)
    for forecast in (3, 8, 12.5, 24):
        low, high = farm.power(forecast).interval
        reached = table(np.linspace(forecast - 1.5, forecast + 1.5, 301))
        assert low - 1e-9 <= reached.min() <= low + 0.01
        assert high + 1e-9 >= reached.max() >= high - 0.01


def rotor_equivalent(exponent):
    def slice_of_disc(x):
        return (1 + x / 2) ** (3 * exponent) * np.sqrt(1 - x**2)

    return np.cbrt(quad(slice_of_disc, -1, 1)[0] / (np.pi / 2))


def in_turbulence(curve, speed, intensity):
    gusts = norm.ppf((np.arange(400) + 0.5) / 400)
    return curve(speed[:, None] * (1 + intensity[:, None] * gusts)).mean(axis=1)


@pytest.mark.parametrize("method", NEEDS)
def test_a_correction_explains_its_condition(method):
    columns, speed = NEEDS[method], wind(ROWS)
    felt = speed * np.cbrt(columns.get("air_density_kg_m3", 1.225) / 1.225)
    if "shear_exponent" in columns:
        felt = felt * np.array([rotor_equivalent(exponent) for exponent in SHEAR])
    share = in_turbulence(s_curve, felt, columns.get("turbulence_intensity", np.zeros(ROWS)))
    frame = measured(speed, share, noise=0, **columns)
    errors = [
        rms(fit_curve(frame, name, rated_mw=RATED_MW).predict(frame) - frame["p_mw"]) for name in (method, "bins")
    ]
    assert errors[0] < 0.3 * errors[1]


def test_ideal_curve_undoes_turbulence():
    def sharp(speed):
        return np.clip((speed - 3) / 9, 0, 1)

    speed = wind(ROWS)
    frame = measured(speed, in_turbulence(sharp, speed, TURBULENCE), noise=0.003, turbulence_intensity=TURBULENCE)
    curve = fit_curve(frame, "ideal", rated_mw=RATED_MW)
    calm = pd.DataFrame({"wind_speed_m_s": SPEEDS, "turbulence_intensity": 0.0})
    assert np.abs(curve.predict(calm) / RATED_MW - sharp(SPEEDS)).max() < 0.02
    assert curve.predict(12.0) / RATED_MW < 0.95


@pytest.mark.parametrize("method", [*LEARNERS, "piecewise-svm"])
def test_a_learner_uses_direction(method):
    speed = wind(ROWS)
    waked = s_curve(speed * (1 - 0.1 * np.cos(np.radians(DIRECTION))))
    frame = measured(speed, waked, wind_direction_degree=DIRECTION)
    known, later = frame[:1100], frame[1100:]
    errors = [rms(fit_curve(known, name).predict(later) - later["p_mw"]) for name in (method, "spline")]
    assert errors[0] < 0.5 * errors[1]


@pytest.mark.parametrize(("method", "gain"), [("langevin", 0.2), ("markov", 0.6)])
def test_dynamic_methods_find_the_steady_curve_of_a_slow_turbine(method, gain):
    speed = wind(20_000)
    lagging = lfilter([0.4], [1, -0.6], s_curve(speed))
    frame = measured(speed, np.clip(lagging, 0, 1), noise=0)
    errors = [rms(fit_curve(frame, name).predict(SPEEDS) / RATED_MW - s_curve(SPEEDS)) for name in (method, "bins")]
    assert errors[0] < gain * errors[1]


def test_maximum_principle_ignores_stops():
    frame = turbine()
    frame.loc[::6, "p_mw"] = 0.0
    curve = fit_curve(frame, "maximum-principle", rated_mw=RATED_MW)
    assert rms(curve.predict(SPEEDS) / RATED_MW - s_curve(SPEEDS)) < 0.01


def test_total_least_squares_resists_errors_of_the_anemometer():
    def line(speed):
        return np.clip((speed - 3) / 10, 0, 1)

    speed, random = wind(4000), np.random.default_rng(2)
    frame = measured(np.abs(speed + random.normal(0, 1.0, 4000)), line(speed), noise=0)
    errors = [
        rms(fit_curve(frame, name).predict(SPEEDS) / RATED_MW - line(SPEEDS)) for name in ("linear-tls", "linear")
    ]
    assert errors[0] < errors[1]


def test_total_least_squares_does_not_zigzag_through_a_wide_scatter(shared_data):
    frame = read_measurements(shared_data / "dswe" / "wt1.csv.gz", rated_mw=1.0)[:33_279]
    curve = fit_curve(frame, "linear-tls", rated_mw=1.0)
    assert (np.diff(curve.predict(SPEEDS)) >= 0).all()
    assert rms(curve.predict(frame) - frame["p_mw"]) < 1.2 * rms(fit_curve(frame).predict(frame) - frame["p_mw"])


def test_probabilistic_model_finds_the_spread():
    speed = wind(4000)
    share = np.clip(speed**3 / 12**3 + 0.01 + 0.008 * speed * np.random.default_rng(3).normal(size=4000), 0, 1)
    found = fit_curve(measured(speed, share, noise=0), "probabilistic", rated_mw=RATED_MW).parameters
    assert found == pytest.approx({"k": 12.0**-3, "offset": 0.01, "sigma": 0.008, "gamma": 1.0}, rel=0.2)


def test_three_quadratics_follow_what_one_cannot():
    errors = [
        rms(fit_curve(turbine(), name).predict(SPEEDS) / RATED_MW - s_curve(SPEEDS))
        for name in ("quadratic-3", "quadratic")
    ]
    assert errors[0] < 0.5 * errors[1]


def test_bins_pass_through_the_means_of_half_metre_bins():
    frame = turbine(noise=0.05)
    means = frame.groupby((2 * frame["wind_speed_m_s"]).round())[["wind_speed_m_s", "p_mw"]].mean().loc[8:24]
    for method in ("bins", "spline"):
        np.testing.assert_allclose(fit_curve(frame, method).predict(means), means["p_mw"])
