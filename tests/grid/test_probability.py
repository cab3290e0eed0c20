"""Probabilities, against runpp at the same points and against closed forms."""

import json
import pickle
import tracemalloc
from unittest import mock

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
import pytest
from pandapower.control import DiscreteTapControl
from scipy import stats

import affineflow as af
from affineflow.errors import InputError, ScopeWarning
from tests.grid.networks import cigre_with_farm, feeder, feeder_inputs
from tests.grid.oracle import at_points, solved, uniform_points

WAIVED = {"min_vm_pu": -np.inf, "max_vm_pu": np.inf, "max_loading_percent": np.inf}


def two_sgens(**forms):
    """The sgens' own powers show the samples as they are."""
    net = feeder()
    pp.create_sgen(net, 2, 0.0)
    forms = {"a": af.AffineForm(3, {"a": 1.0}), "b": af.AffineForm(2, {"b": 1.0})} | forms
    return net, {("sgen", 0, "p_mw"): forms["a"], ("sgen", 1, "p_mw"): forms["b"]}


def smooth():
    return feeder(), feeder_inputs(1.0), {}


def with_q_limit():
    net = feeder()
    pp.create_gen(net, 3, 1.0, 1.015, min_q_mvar=-9.0, max_q_mvar=-3.0)
    pp.create_gen(net, 1, 1.0, 1.02, min_q_mvar=-90.0, max_q_mvar=90.0)
    return net, feeder_inputs(), {"enforce_q_lims": True}


def with_taps():
    net = feeder()
    net.load["scaling"] = 2.0
    DiscreteTapControl(net, 0, 0.995, 1.015)
    return net, feeder_inputs(1.0), {"run_control": True}


def with_zip_load_and_clipped_sgen():
    net = feeder()
    net.load[["const_z_p_percent", "const_i_q_percent"]] = 40.0
    net.sgen[["min_p_mw", "max_p_mw"]] = [0.0, 3.5]
    return net, feeder_inputs(1.0), {"enforce_p_lims": True}


@pytest.mark.parametrize("study", [smooth, with_q_limit, with_taps, with_zip_load_and_clipped_sgen])
def test_risks_and_quantiles_are_those_that_runpp_counts(study):
    net, inputs, options = study()
    points, before = uniform_points(inputs, 20), pp.to_json(net)
    nets, odds = (
        at_points(net, inputs, points, **options),
        af.run_probabilistic_pf(net, inputs, points=points, **options),
    )
    assert pp.to_json(net) == before
    vm_pu, loading = np.array([[x.res_bus.vm_pu[2], x.res_line.loading_percent[0]] for x in nets]).T
    lowest, highest = np.quantile(vm_pu, 0.3), np.quantile(loading, 0.8)
    risk = odds.risk(
        min_vm_pu={0: 0, 1: 0, 2: lowest, 3: 0},
        max_vm_pu=np.inf,
        max_loading_percent={("line", 0): highest, ("line", 1): np.inf, ("trafo", 0): np.inf},
    )
    assert risk[["element", "index", "column", "end"]].to_numpy().tolist() == [
        ["bus", 2, "vm_pu", "min"],
        ["line", 0, "loading_percent", "max"],
    ]
    for end in ("probability", "probability_min", "probability_max"):
        assert risk[end].tolist() == pytest.approx([0.3, 0.2])
        assert risk.attrs["any"][end] == pytest.approx(np.mean((vm_pu < lowest) | (loading > highest)))
    assert risk["expected_excess"][1] == pytest.approx(np.maximum(loading - highest, 0).mean(), rel=0.1)
    for element, column in [("bus", "vm_pu"), ("line", "pl_mw"), ("load", "p_mw"), ("ext_grid", "q_mvar")]:
        truth = np.array([x[f"res_{element}"][column] for x in nets])
        errors = odds.quantiles(element, column, [0, 0.3, 1]).T - np.quantile(truth, [0, 0.3, 1], axis=0)
        assert (errors.abs() <= 0.02 * np.ptp(truth, axis=0) + 1e-5).all(axis=None)


def test_many_gens_switch_as_in_runpp():
    net = pn.case118()
    inputs = af.uncertain_loads(net, 0.15, by={load: load // 25 for load in net.load.index})
    with mock.patch("affineflow.grid.probability.run.PROOF_WORK", 1):
        odds = af.run_probabilistic_pf(net, inputs, samples=300, enforce_q_lims=True)
    nets = at_points(net, inputs, odds.points[:4], enforce_q_lims=True)
    assert len({tuple(np.isclose(x.res_gen.vm_pu, net.gen.vm_pu)) for x in nets}) == 4
    for element, column in [("bus", "vm_pu"), ("gen", "q_mvar")]:
        found = odds.sampled(element, column, net[element].index)[:4]
        np.testing.assert_allclose(found, [x[f"res_{element}"][column] for x in nets], atol=1e-5)


def test_a_voltage_that_is_held_at_its_limit_is_no_risk():
    net, inputs, options = with_q_limit()
    odds = af.run_probabilistic_pf(net, inputs, samples=500, **options)
    risk = odds.risk(min_vm_pu={0: 1.02, 1: 1.02, 2: 0, 3: 1.015}, max_vm_pu=1.02, max_loading_percent=np.inf)
    assert risk[["index", "end"]].to_numpy().tolist() == [[3, "min"]]
    assert risk["probability"][0] == np.mean(odds.sampled("gen", "q_mvar", 0) > -3 - 1e-6) > 0.1


def test_samples_past_the_nose_break_every_limit_and_are_listed():
    net = pp.create_empty_network(sn_mva=100)
    pp.create_buses(net, 2, 100)
    pp.create_ext_grid(net, 0)
    pp.create_line_from_parameters(net, 0, 1, 1, 0, 50, 0, 5)
    pp.create_load(net, 1, 0)
    # A reactance X carries at most V² / 2X = 100 MW to a load without reactive power.
    odds = af.run_probabilistic_pf(net, {("load", 0, "p_mw"): af.AffineForm(70, {"x": 40})}, samples=128)
    p_mw = 70 + 40 * odds.points["x"]
    risk = odds.risk(min_vm_pu=0.85, max_vm_pu=np.inf, max_loading_percent=100).set_index(["element", "index"])
    assert not odds.verified and odds.unsolved.index.equals(p_mw.index[p_mw > 100])
    assert risk.loc[("bus", 1), "probability_min"] == np.mean(p_mw > 200 * 0.85 * np.sqrt(1 - 0.85**2))
    assert risk.loc[("line", 0), "probability_min"] == risk["unsolved"].iloc[0] == 0.125
    low, middle, high = odds.quantiles("bus", "vm_pu", [0.1, 0.5, 0.9]).loc[1]
    assert (low, high) == (-np.inf, np.inf) and 0.9 < middle < 1
    assert odds.band("bus", "vm_pu", 0.9, joint=True).loc[1].tolist() == [-np.inf, np.inf]
    assert odds.variance_shares("bus", "vm_pu").loc[1].sum() == pytest.approx(1)


def test_a_missing_limit_is_not_passed_over():
    odds = af.run_probabilistic_pf(feeder(), feeder_inputs(), samples=16)
    with pytest.warns(ScopeWarning, match="max_loading_percent at 3 elements"):
        assert odds.risk(min_vm_pu=0.9, max_vm_pu=1.1).empty
    with pytest.warns(ScopeWarning, match="min_vm_pu at 4 elements"):
        assert np.isnan(odds.risk().attrs["any"]["probability"])


def test_distributions_may_pass_the_box():
    net, inputs = two_sgens()
    odds = af.run_probabilistic_pf(net, inputs, distributions={"a": stats.norm(0.1, 0.8)})
    levels = [0.005, 0.5, 0.995]
    truth = [stats.norm(3.1, 0.8).ppf(levels), stats.uniform(1, 2).ppf(levels)]
    assert odds.verified and odds.points["a"].max() > 3
    np.testing.assert_allclose(odds.quantiles("sgen", "p_mw", levels), truth, atol=0.01)
    assert odds.proven.table("sgen", "p_mw").loc[0].tolist() == pytest.approx([3, 2, 4])


def test_the_narrower_name_gives_the_distribution():
    net = pn.case9()
    given = {"load 1": stats.uniform(0, 1), "load": stats.uniform(-1, 1)}
    points = af.run_probabilistic_pf(net, af.uncertain_loads(net, 0.1), samples=64, distributions=given).points
    assert points.mean().tolist() == pytest.approx([-0.5, 0.5, -0.5], abs=0.01)


def test_bounds_are_a_condition_on_the_draws():
    net, inputs = two_sgens(a=af.AffineForm(3, {"a": 1.0, "c": 1.0}, (3, 9)))
    odds = af.run_probabilistic_pf(net, inputs, samples=8192)
    # Half of a triangular distribution.
    truth = [stats.triang(0, 3, 2).ppf([0.1, 0.5, 0.9]), [1.2, 2.0, 2.8]]
    np.testing.assert_allclose(odds.quantiles("sgen", "p_mw", [0.1, 0.5, 0.9]), truth, atol=0.03)


@pytest.mark.parametrize("rho", [-0.5, 0.0, 0.8, 1.0])
def test_variance_shares_are_those_of_correlated_normals(rho):
    net, inputs = two_sgens(a=af.AffineForm(3, {"x.a": 0.2}), b=af.AffineForm(2, {"x.b": 0.6}))
    pp.create_sgen(net, 3, 0.0)
    inputs["sgen", 2, "p_mw"] = inputs["sgen", 0, "p_mw"] + inputs["sgen", 1, "p_mw"]
    correlation = pd.DataFrame([[1, rho], [rho, 1]], ["x.b", "x.a"], ["x.b", "x.a"])
    odds = af.run_probabilistic_pf(net, inputs, distributions={"x": stats.norm()}, correlation=correlation)
    variance = 0.04 + 0.36 + 0.24 * rho
    assert odds.sampled("sgen", "p_mw", 2)[2].var() == pytest.approx(variance, rel=0.01)
    shares = [(0.04 + 0.12 * rho) / variance, (0.36 + 0.12 * rho) / variance, 0]
    assert odds.variance_shares("sgen", "p_mw", "cause").loc[2].tolist() == pytest.approx(shares, abs=0.005)
    assert odds.variance_shares("sgen", "p_mw", "farm").loc[2].to_dict() == pytest.approx({"x": 1, "nonlinear": 0})
    assert (odds.variance_shares("bus", "vm_pu").loc[0] == 0).all()


def test_a_flow_that_turns_round_is_nonlinear():
    inputs = {("sgen", 0, "p_mw"): af.AffineForm(0, {"x": 5.0})}
    odds = af.run_probabilistic_pf(feeder(), inputs, samples=256)
    assert odds.variance_shares("line", "loading_percent").at[1, "nonlinear"] > 0.95


def test_a_joint_band_of_independent_elements_takes_the_root_of_its_coverage():
    odds = af.run_probabilistic_pf(*two_sgens())
    for joint, share in ((False, 0.81), (True, 0.9)):
        truth = [[3 - share, 3 + share], [2 - share, 2 + share]]
        np.testing.assert_allclose(odds.band("sgen", "p_mw", 0.81, joint=joint), truth, atol=0.004)
    together = af.run_probabilistic_pf(*two_sgens(b=af.AffineForm(2, {"a": -1.0})))
    assert together.band("sgen", "p_mw", 0.81, joint=True).loc[1].tolist() == pytest.approx([1.19, 2.81], abs=0.004)


def test_a_band_says_when_the_samples_are_too_few():
    odds = af.run_probabilistic_pf(*two_sgens(), points={"a": [-0.5, 0.1, 0.7]})
    with pytest.warns(ScopeWarning, match="too few"):
        assert odds.band("sgen", "p_mw").loc[0].tolist() == pytest.approx([2.5, 3.7])


def test_a_seed_repeats_the_samples_and_they_can_be_given_back():
    first, again, other = (af.run_probabilistic_pf(cigre_with_farm(), samples=50, seed=x) for x in (1, 1, 2))
    assert first.points.equals(again.points) and not first.points.equals(other.points)
    given, table = af.run_probabilistic_pf(cigre_with_farm(), points=first.points), first.quantiles("bus", "vm_pu", 0.3)
    pd.testing.assert_frame_equal(given.quantiles("bus", "vm_pu", 0.3), table)
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(first)).quantiles("bus", "vm_pu", 0.3), table)


def test_an_ensemble_gives_a_farms_output_beyond_its_band():
    net, members = cigre_with_farm(power_factor=-0.8), pd.DataFrame({"north": [0.0, 5.0, 12.0]}, ["a", "b", "c"])
    found = af.run_probabilistic_pf(net, points=members).sampled("bus", "vm_pu", 7)[7]
    power = af.AffineForm(0, {"north": 1.0})
    nets = at_points(net, {("sgen", 0, "p_mw"): power, ("sgen", 0, "q_mvar"): -0.75 * power}, members)
    assert found.to_dict() == pytest.approx({x: y.res_bus.vm_pu[7] for x, y in zip("abc", nets, strict=True)}, abs=2e-3)


def plain_farm(name):
    """Its output rises on a line from 0 at 4 m/s to 8 MW at 12 m/s, and ends at 25 m/s."""
    speeds = {"cut_in_m_s": 4, "rated_speed_m_s": 12, "cut_out_m_s": 25, "forecast_error_m_s": 2}
    return af.WindFarm.from_rated(name=name, rated_mw=8, exponent=1, **speeds)


@pytest.mark.parametrize(("speed", "idle", "full"), [(0, 1, 0), (5, 0.25, 0), (13, 0, 0.75), (24, 0.25, 0.75)])
def test_an_uncalibrated_farm_follows_its_curve_whatever_its_correlation(speed, idle, full):
    net, names = feeder(), [f"farm {i}" for i in range(12)]
    for name in names:
        af.create_wind_farm(net, 1, plain_farm(name), speed, scaling=0.1)
    correlation = named(0.5 + 0.5 * np.eye(12), *(f"{name}.forecast" for name in names))
    odds = af.run_probabilistic_pf(net, samples=2048, correlation=correlation)
    assert (odds.points < 1e-9).mean().tolist() == pytest.approx([idle] * 12, abs=0.02)
    assert (odds.points > 8 - 1e-9).mean().tolist() == pytest.approx([full] * 12, abs=0.02)


def test_the_bend_of_a_curve_is_its_residual():
    net = feeder()
    af.create_wind_farm(net, 3, plain_farm("north"), 4.0)
    # Of the variance of max(x, 0) for a uniform x, a line explains four fifths.
    shares = af.run_probabilistic_pf(net, samples=1024).variance_shares("sgen", "p_mw", "cause").loc[1]
    assert shares[["forecast", "residual"]].tolist() == pytest.approx([0.8, 0.2], abs=0.005)


@pytest.mark.parametrize("setting", ["q_of_u", "cos_phi_of_p"])
def test_a_reactive_curve_is_followed_at_each_sample_of_a_batch(setting):
    net, curves = feeder(), {"q_of_u": [(1.01, 0.0), (1.04, -0.3)], "cos_phi_of_p": [(0.5, 1.0), (1.0, -0.9)]}
    af.create_wind_farm(net, 3, plain_farm("north"), 8.0, **{setting: curves[setting]})
    with mock.patch("affineflow.grid.probability.columns.SampledColumn._are_sharp", return_value=False):
        odds = af.run_probabilistic_pf(net, samples=32)
        with mock.patch("affineflow.grid.run.problem.Problem.solve_at", side_effect=AssertionError):
            q_mvar, vm_pu = odds.sampled("sgen", "q_mvar", 1)[1], odds.sampled("bus", "vm_pu", 3)[3]
    p_mw = odds.points["north"]
    by_voltage = 8 * np.interp(vm_pu, [1.01, 1.04], [0, -0.3])
    by_power = -p_mw * np.tan(np.arccos(np.interp(p_mw, [4, 8], [1, 0.9])))
    np.testing.assert_allclose(q_mvar, by_voltage if setting == "q_of_u" else by_power, atol=1e-7)
    truth = solved(net, {("sgen", 1, "p_mw"): p_mw.max(), ("sgen", 1, "q_mvar"): q_mvar[p_mw.idxmax()]})
    assert vm_pu[p_mw.idxmax()] == pytest.approx(truth.res_bus.vm_pu[3]) and q_mvar.min() < -0.1


def test_a_net_without_uncertainty_has_risks_of_zero_or_one():
    risk = af.run_probabilistic_pf(feeder(), samples=8).risk(**WAIVED | {"max_vm_pu": 1.019})
    assert risk[["index", "probability_min", "standard_error"]].to_numpy().tolist() == [[0, 1, 0]]


def test_memory_does_not_grow_as_samples_times_elements():
    net = pn.case118()
    odds = af.run_probabilistic_pf(net, af.uncertain_loads(net, 0.01, by="all"), samples=100_000)
    tracemalloc.start()
    with mock.patch("affineflow.grid.probability.columns.CHUNK_ENTRIES", 400_000):
        odds.quantiles("line", "p_from_mw", 0.5)
    peak_bytes = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak_bytes < 100_000 * len(net.line) * 8 / 3


def placed_loads():
    net = feeder()
    pp.create_load(net, 3, 1.0)
    for bus, point in {2: [10.0, 60.0], 3: [11.0, 60.0]}.items():
        net.bus.at[bus, "geo"] = json.dumps({"type": "Point", "coordinates": point})
    return net, af.uncertain_loads(net, 0.1) | {("sgen", 0, "p_mw"): af.AffineForm(3, {"pv.sun": 1.0})}


def test_correlations_fall_with_distance_within_one_cause():
    net, inputs = placed_loads()
    with pytest.warns(ScopeWarning, match="further apart than their lines are long"):
        found = af.correlation_by_distance(net, inputs, length_km=100)
    # A degree of longitude is 55.6 km at 60° north.
    near = np.exp(-0.556)
    np.testing.assert_allclose(found, [[1, near, 0], [near, 1, 0], [0, 0, 1]], atol=1e-3)
    flat = af.correlation_by_distance(net, inputs, length_km=2, km_per_unit=4, symbols="load")
    assert flat.at["load 0.load", "load 1.load"] == pytest.approx(np.exp(-2)) and len(flat) == 2
    points = af.run_probabilistic_pf(net, inputs, correlation=found).points
    assert points.corr().iloc[0, 1] == pytest.approx(6 / np.pi * np.arcsin(near / 2), abs=0.005)


@pytest.mark.parametrize(
    ("geo", "message"), [(None, r"buses \[3\] have no position"), ('{"coordinates": [5e5, 6e6]}', "km_per_unit")]
)
def test_distances_need_positions(geo, message):
    net, inputs = placed_loads()
    net.bus.at[3, "geo"] = geo
    with pytest.raises(InputError, match=message):
        af.correlation_by_distance(net, inputs, length_km=100)


def named(matrix, *names):
    return pd.DataFrame(matrix, names, names)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"samples": 0}, "samples must be a whole number"),
        ({"samples": 1e4}, "samples must be a whole number"),
        ({"seed": -1}, "seed must be"),
        ({"min_vm_pu": 0.9}, "give it to the result's risk"),
        ({"sampels": 5}, "Did you mean 'samples'"),
        ({"distributions": stats.norm()}, "must map names"),
        ({"distributions": {"a": "normal"}}, r"distributions\['a'\] must be a distribution"),
        ({"distributions": {"a": stats.norm(0, -1)}}, "no finite, rising quantiles"),
        ({"distributions": {"a": stats.beta}}, "all its parameters"),
        ({"distributions": {"d": stats.norm()}}, "no symbol, farm or cause is named 'd'"),
        ({"distributions": {"c": stats.uniform(-9, 1)}}, "Fewer than 0.5 % of the draws"),
        ({"correlation": 0.5}, "square table"),
        ({"correlation": np.eye(2)}, "2 rows and no names, and there are 3 symbols"),
        ({"correlation": named([[1, 0.5], [0.4, 1]], "a", "b")}, "the other way round"),
        ({"correlation": named([[1, 2], [2, 1]], "a", "b")}, "not between -1 and 1"),
        ({"correlation": named([[0.5, 0], [0, 1]], "a", "b")}, "must be 1"),
        ({"correlation": named(np.eye(2), "a", "d")}, "no symbol, farm or cause is named 'd'"),
        ({"correlation": 1.9 * np.eye(3) - 0.9}, "not positive semi-definite"),
        ({"points": {"a": [0.0]}, "correlation": np.eye(3)}, "samples themselves"),
        ({"points": pd.DataFrame()}, "number of points"),
        ({"points": {"a": [0.0, np.nan]}}, "'a' is nan at 1"),
        ({"points": {"a": [0.0, -1.0], "c": [0.0, -0.5]}}, r"at 1, the input \('sgen', 0, 'p_mw'\) is outside"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(InputError, match=message):
        af.run_probabilistic_pf(*two_sgens(a=af.AffineForm(3, {"a": 1.0, "c": 1.0}, (2, 9))), **arguments)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"points": {"north": [13.0]}}, "must be from 0 to 12 MW"),
        ({"points": {"north": [3.0], "north.wake": [0.5]}}, "Both the output of the farm 'north' and its symbol"),
        ({"correlation": named([[1]], "north")}, "carries no distribution"),
    ],
)
def test_bad_outputs_are_named(arguments, message):
    with pytest.raises(InputError, match=message):
        af.run_probabilistic_pf(cigre_with_farm(), **arguments)
