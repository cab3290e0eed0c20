import numpy as np
import pandas as pd
import pytest
from scipy.optimize import linprog

from affineflow.errors import InputError
from affineflow.measurements import read_measurements
from affineflow.plants import backtest_fleet, describe_coverage, fit_wind_farms, fujian_farm
from affineflow.plants.fleet import admitted
from tests.plants.farms import simulated, weather


@pytest.fixture(scope="module")
def frames():
    """Two neighbours whose speed errors correlate at 0.8, and a farm far away."""
    rng = np.random.default_rng(7)
    common = weather(rng, 9000)
    shocks = {name: 0.8**0.5 * common + 0.2**0.5 * weather(rng, 9000) for name in "ab"} | {"far": weather(rng, 9000)}
    return {name: simulated(9000, shock=shock) for name, shock in shocks.items()}


@pytest.fixture(scope="module")
def fleet(frames):
    return fit_wind_farms(frames, coverage=0.9)


def test_only_neighbours_share_the_weather(fleet):
    assert fleet.correlations.loc["a", "b"] == pytest.approx(0.8, abs=0.05)
    assert abs(fleet.correlations.loc["a", "far"]) < 0.1
    assert [farm.weather_group for farm in fleet.values()] == ["a+b", "a+b", None]
    a, b = fleet["a"].power(8), fleet["b"].power(8)
    assert (a - b).radius < 0.8 * (a + b).radius


def test_one_neighbour_may_cut_out_while_the_other_runs(fleet):
    a, b = fleet["a"].power(23), fleet["b"].power(26)
    assert (a - b).interval == pytest.approx((-fleet["b"].rated_mw, fleet["a"].rated_mw))


def test_admitted_outputs_are_those_that_the_forms_can_reach(fleet):
    forms = [farm.power(v) for farm, v in zip(fleet.values(), (7, 9, 8), strict=True)]
    symbols = sorted({name for form in forms for name in form.coefficients})
    matrix = [[form.coefficients.get(name, 0) for name in symbols] for form in forms]
    low, high = np.transpose([form.interval for form in forms])
    outputs = np.random.default_rng(0).uniform(low - 0.03, high + 0.03, (150, 3))
    boxed = ((low <= outputs) & (outputs <= high)).all(axis=1)
    centers = [form.center for form in forms]
    reached = [linprog(np.zeros(len(symbols)), A_eq=matrix, b_eq=p - centers, bounds=(-1, 1)).success for p in outputs]
    frames = [pd.DataFrame({"forecast_speed_m_s": [v] * 150}) for v in (7, 9, 8)]
    terms = [farm._terms(frame) for farm, frame in zip(fleet.values(), frames, strict=True)]
    np.testing.assert_array_equal(admitted(list(fleet.values()), terms, outputs.T), boxed & reached)
    assert 0 < (boxed & reached).sum() < boxed.sum()


def test_joint_bands_hold_together_and_separate_ones_do_not(frames):
    joint, separate = (backtest_fleet(frames, coverage=0.9, joint=joint, start=0.6) for joint in (True, False))
    assert 0.88 < joint.overall["together"] < 0.94
    assert separate.overall["together"] < 0.88 < separate.overall["a"]
    assert f"<td>{joint.overall['together']:.6g}</td>" in joint._repr_html_()
    assert "joint" in repr(joint) and "separate" in repr(separate)


def test_the_coverage_is_said_to_be_joint_only_where_it_is(fleet):
    assert "Joint coverage: calibrated to hold 90 %" in describe_coverage(fleet.values())
    assert "as little as 80 %" in describe_coverage([*fleet.values(), fleet["a"].renamed("copy")])
    assert "Separate" in describe_coverage([fleet["a"].in_weather_group("other", 1), fleet["b"]])
    assert "Not calibrated: fujian" in describe_coverage([fleet["a"], fujian_farm()])


def test_bad_histories_are_named(frames):
    with pytest.raises(InputError, match="times at which every farm"):
        fit_wind_farms({"a": frames["a"][:1000], "b": frames["b"][-1000:]})
    with pytest.raises(InputError, match=r"Farm 'b'.*forecast_speed_m_s"):
        fit_wind_farms({"a": frames["a"][:1000], "b": frames["b"].drop(columns="forecast_speed_m_s")})


def test_longyuan(shared_data):
    paths = {name: shared_data / "longyuan" / f"farm-{name}.csv.gz" for name in ("02", "03", "09")}
    fleet = fit_wind_farms({name: read_measurements(path, power_unit="kW") for name, path in paths.items()})
    assert fleet.correlations.loc["02", "03"] == pytest.approx(0.40, abs=0.03)
    assert [farm.weather_group for farm in fleet.values()] == ["02+03", "02+03", None]


def test_errors_that_are_large_together_get_few_degrees_of_freedom():
    rng, found = np.random.default_rng(0), []
    normal = rng.multivariate_normal([0, 0], [[1, 0.5], [0.5, 1]], 4000).T
    for shocks in (normal, normal * np.sqrt(4 / rng.chisquare(4, 4000))):
        frames = {name: simulated(4000, seed=seed + 1, shock=shocks[seed]) for seed, name in enumerate("ab")}
        found.append(fit_wind_farms(frames, joint=False)["a"].calibration.dependence.degrees_of_freedom)
    assert found[0] >= 20 and found[1] <= 8
