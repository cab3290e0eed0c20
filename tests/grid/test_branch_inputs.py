"""Inputs on lines and transformers, against runpp."""

import copy
import random
from functools import cache

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pandapower.control import DiscreteTapControl

import affineflow as af
from affineflow.errors import InputError, UnsupportedError
from affineflow.grid.adapter import Cells
from tests.grid.oracle import assert_encloses, at_points, differences, escapes, solved, uniform_points, width_ratio
from tests.grid.random_networks import check_random_study

LIMITS = {"min_vm_pu": 0.8, "max_vm_pu": 1.2, "max_loading_percent": 100}
RATING, LENGTH = ("line", 0, "max_i_ka"), ("line", 0, "length_km")


@cache
def _feeder():
    net = pp.create_empty_network()
    high, low, far = pp.create_bus(net, 110), pp.create_bus(net, 20), pp.create_bus(net, 20)
    pp.create_ext_grid(net, high)
    taps = {"tap_side": "lv", "tap_neutral": 0, "tap_min": -4, "tap_max": 4, "tap_step_percent": 1.5, "tap_pos": 1}
    pp.create_transformer_from_parameters(
        net, high, low, 25, 110, 21, 2.0, 12, 200, 3.0, 150, parallel=2, tap_changer_type="Ratio", **taps
    )
    for parallel in (1, 2):
        pp.create_line_from_parameters(net, low, far, 6, 0.2, 0.3, 250, 0.2, g_us_per_km=5, df=0.9, parallel=parallel)
    pp.create_load(net, far, 2, 1)
    pp.create_sgen(net, far, 12)
    return net


@pytest.fixture
def net():
    return copy.deepcopy(_feeder())


def around(net, cell, **shares):
    value = float(net[cell[0]].at[cell[1], cell[2]])
    return {cell: af.AffineForm(value, {symbol: share * value for symbol, share in shares.items()})}


def all_kinds(net):
    inputs = around(net, LENGTH, a=0.1) | around(net, ("line", 0, "r_ohm_per_km"), b=0.15)
    inputs |= around(net, ("line", 1, "x_ohm_per_km"), b=-0.1) | around(net, RATING, a=0.2)
    inputs |= around(net, ("trafo", 0, "vk_percent"), b=0.1) | around(net, ("trafo", 0, "vkr_percent"), a=0.3)
    return inputs | around(net, ("sgen", 0, "p_mw"), a=0.3)


@pytest.mark.parametrize("trafo_model", ["t", "pi"])
def test_every_column_holds_runpp_and_is_tight(net, trafo_model):
    net.trafo["leakage_resistance_ratio_hv"], net.trafo["leakage_reactance_ratio_hv"] = 0.2, 0.7
    net.line["temperature_degree_celsius"], net.line["alpha"] = 70.0, 0.004
    options, inputs = {"trafo_model": trafo_model, "consider_line_temperature": True}, all_kinds(net)
    result = af.run_interval_pf(net, inputs, **options)
    nets = assert_encloses(result, net, inputs, within=1.05, **options)
    assert width_ratio(result, nets, "line", "loading_percent") < 1.1
    assert differences(result, solved(net, **options)) == []
    witness = result.worst_case("line", 0, "loading_percent", "max")
    repeated = solved(net, {cell: form.evaluate(witness.point) for cell, form in inputs.items()}, **options)
    assert repeated.res_line.loading_percent[0] == pytest.approx(witness.value)
    assert witness.value == pytest.approx(witness.bound, rel=0.01)


def test_impacts_are_the_derivatives(net):
    inputs = all_kinds(net)
    impacts = af.run_interval_pf(net, inputs, refine=False).impacts("line", "loading_percent")
    for symbol in "ab":
        below, above = at_points(net, inputs, pd.DataFrame({symbol: [-1e-3, 1e-3]}))
        slopes = (above.res_line.loading_percent - below.res_line.loading_percent) / 2e-3
        assert impacts[symbol].to_numpy() == pytest.approx(slopes.to_numpy(), rel=1e-4)


def test_an_independent_rating_gives_the_exact_range_without_a_split(net):
    row = af.run_interval_pf(net, around(net, RATING, a=0.9), refine=False).res_line.loc[0]
    ends = solved(net).res_line.loading_percent[0] / np.array([1.9, 0.1])
    assert [row.loading_percent_min, row.loading_percent_max] == pytest.approx(ends, rel=1e-6)


def test_sensitivities_follow_a_rating(net):
    own = af.run_interval_pf(net).sensitivities("line", "loading_percent", 2).per_mw.iloc[0, 0]
    found = af.run_interval_pf(net, around(net, RATING, a=0.1)).sensitivities("line", "loading_percent", 2)
    low, high = found.per_mw_min.iloc[0, 0], found.per_mw_max.iloc[0, 0]
    assert own / 1.11 < low <= own / 1.1 < own / 0.9 <= high < own / 0.89


def test_taps_and_an_open_end(net):
    DiscreteTapControl(net, 0, 1.035, 1.055)
    pp.create_switch(net, 2, 0, "l", closed=False)
    inputs = all_kinds(net)
    assert_encloses(af.run_interval_pf(net, inputs, run_control=True, max_boxes=3), net, inputs, 2, run_control=True)


def test_solved_samples_have_their_own_branches(net, monkeypatch):
    monkeypatch.setattr("affineflow.grid.probability.columns.SampledColumn._are_sharp", lambda self: False)
    monkeypatch.setattr("affineflow.grid.run.problem.Problem.solve_at", None)  # all are solved in one batch
    inputs = all_kinds(net)
    points = uniform_points(inputs, 3)
    odds, truths = af.run_probabilistic_pf(net, inputs, points=points), at_points(net, inputs, points)
    for element, column in (("line", "loading_percent"), ("trafo", "pl_mw"), ("ext_grid", "q_mvar")):
        expected = np.array([truth[f"res_{element}"][column] for truth in truths])
        assert odds.sampled(element, column, net[element].index).to_numpy() == pytest.approx(expected, abs=1e-6)


def test_values_hold_for_one_run_only(net):
    prepared, cells = af.PreparedNetwork(net), {RATING: 0.1, LENGTH: 9.0, ("trafo", 0, "vk_percent"): 16.0}
    result = prepared.run(values={(x, column): pd.Series({i: value}) for (x, i, column), value in cells.items()})
    assert escapes(result, truth := solved(net, cells)) + differences(result, truth) == []
    plain = prepared.run()
    assert differences(plain, solved(net)) == []
    assert plain._problem.model.cells.count == Cells(net).count == 6


def test_a_profile_of_ratings_decides_each_hour(net):
    times = pd.date_range("2026-01-01", periods=2, freq="h")
    profiles = {("line", "max_i_ka"): pd.DataFrame({0: [0.2, 0.05]}, times)}
    found = af.sweep(net, profiles=profiles, samples=8, workers=1, **LIMITS)
    assert found.scenarios.status.tolist() == ["safe", "violated"]
    excess_ka = solved(net).res_line.i_ka[0] - 0.9 * 0.05
    assert found.expected.expected_energy_mvah.tolist() == pytest.approx([np.sqrt(3) * 20 * excess_ka], rel=1e-4)


@pytest.mark.parametrize("is_uncertain", [False, True])
def test_an_outage_is_judged_on_the_changed_rating(net, is_uncertain):
    given = {"inputs": {RATING: af.AffineForm(0.2, {"a": 0.06})}} if is_uncertain else {}
    if not is_uncertain:
        given["profiles"] = {("line", "max_i_ka"): pd.DataFrame({0: [0.14]})}
    row = af.n_minus_1(net, outages=[("line", 1)], workers=1, **given, **LIMITS).outages.iloc[-1]
    truth = solved(net, {RATING: 0.14, ("line", 1, "parallel"): 1}).res_line.loading_percent[0]
    assert (row.status, row.reached) == ("violated", pytest.approx(truth))
    assert af.n_minus_1(net, outages=[("line", 1)], workers=1, **LIMITS).verdict == "safe"


def test_a_hosting_capacity_holds_at_the_longest_line(net):
    inputs, limits = around(net, ("line", 1, "length_km"), a=0.3), LIMITS | {"max_vm_change_pu": 0.1}
    row = af.hosting_capacity(net, af.fujian_farm("new"), [2], inputs=inputs, workers=1, **limits).capacity.iloc[0]
    assert row.breaking_mw < 1.05 * row.capacity_mw
    truth = solved(net, {("line", 1, "length_km"): 7.8, ("sgen", 0, "p_mw"): 12 + row.capacity_mw})
    assert 99 < truth.res_line.loading_percent[0] <= 100


def test_an_input_on_a_line_out_of_service_is_ignored(net):
    net.line.at[0, "in_service"] = False
    assert af.run_interval_pf(net, around(net, LENGTH, a=0.5)).ignored_inputs == [LENGTH]


@pytest.mark.parametrize(
    ("cell", "form", "message"),
    [
        (LENGTH, af.AffineForm(6, {"a": 6}), "length_km of line 0 ranges from 0 to 12, and must stay above zero"),
        (RATING, 0.0, "max_i_ka of line 0 is 0, and must stay above zero"),
        (("line", 1, "x_ohm_per_km"), af.AffineForm(0.3, {"a": 0.4}), "line 1 ranges from -0.1 to 0.7, and must not"),
        (("line", 1, "r_ohm_per_km"), af.AffineForm(0.3, {"a": 0.4}), "must not pass through zero"),
        (("trafo", 0, "vk_percent"), af.AffineForm(12, {"a": 10}), "trafo 0 is 2, and must stay below its vk_percent"),
        (("trafo", 0, "vkr_percent"), 13.0, "trafo 0 is 13, and must stay below"),
        (("line", 0, "c_nf_per_km"), 1.0, "of a line, length_km, r_ohm_per_km, x_ohm_per_km and max_i_ka can vary"),
        (("line", 7, "length_km"), 1.0, "no line with index 7"),
    ],
)
def test_impossible_values_are_refused(net, cell, form, message):
    with pytest.raises(InputError, match=message):
        af.run_interval_pf(net, {cell: form})


def test_what_would_have_no_effect_is_refused(net):
    net.line.at[0, "max_i_ka"] = np.inf
    columns = {"voltage_ratio": 1.0, "angle_deg": 0.0, "vk_percent": 11.0, "vkr_percent": 1.0}
    net["trafo_characteristic_table"] = pd.DataFrame({"id_characteristic": 0, "step": [0, 1], **columns})
    net.trafo["tap_dependency_table"], net.trafo["id_characteristic_table"] = True, 0
    prepared = af.PreparedNetwork(net)
    with pytest.raises(UnsupportedError, match=r"max_i_ka of line \[0\] is empty, zero or infinite"):
        prepared.run({RATING: 0.1})
    with pytest.raises(UnsupportedError, match=r"trafo \[0\] takes its vk_percent and vkr_percent from a tap table"):
        prepared.run(around(net, ("trafo", 0, "vk_percent"), a=0.1))


def test_a_random_network_within_a_set():
    assert check_random_study(random.Random(2), with_set=True, with_branches=True) == ("verified", [])
