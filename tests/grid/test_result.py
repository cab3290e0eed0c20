import copy
import pickle

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
import pytest

import affineflow as af
from affineflow.errors import InputError, NotVerifiedWarning
from tests.grid.networks import cigre_with_farm, feeder, feeder_inputs
from tests.grid.oracle import assert_encloses, escapes, solved, solved_on_grid, values_at, width_ratio

CAUSES = ["forecast", "terrain", "wake", "residual"]


@pytest.fixture(scope="module")
def study():
    net, inputs = feeder(), feeder_inputs()
    return net, inputs, af.run_interval_pf(net, inputs)


@pytest.mark.parametrize(
    ("element", "column"), [("bus", "vm_pu"), ("line", "loading_percent"), ("trafo", "ql_mvar"), ("ext_grid", "p_mw")]
)
def test_impacts_are_derivatives_and_cover_the_range(study, element, column):
    net, inputs, result = study
    impacts, table = result.impacts(element, column), result.table(element, column)
    assert list(impacts) == ["load", "wind", "nonlinear"]
    for symbol in ("load", "wind"):
        up, down = (
            solved(net, values_at(inputs, {"load": 0, "wind": 0, symbol: h}))[f"res_{element}"][column]
            for h in (1e-3, -1e-3)
        )
        np.testing.assert_allclose(impacts[symbol], (up - down) / 2e-3, rtol=1e-3, atol=1e-5)
    reach = impacts.abs().sum(axis=1)
    assert (table[column] - reach <= table[f"{column}_min"]).all() and (
        table[f"{column}_max"] <= table[column] + reach
    ).all()


def test_impacts_add_up_by_cause_and_by_farm():
    net = cigre_with_farm()
    af.create_wind_farm(net, 13, af.fujian_farm("south").scaled(6), 7.0)
    result = af.run_interval_pf(net)
    sizes = result.impacts("bus", "vm_pu").abs()
    assert list(sizes) == [f"{farm}.{cause}" for farm in ("north", "south") for cause in CAUSES] + ["nonlinear"]
    np.testing.assert_allclose(
        result.impacts("bus", "vm_pu", by="cause").wake, sizes["north.wake"] + sizes["south.wake"]
    )
    np.testing.assert_allclose(result.impacts("bus", "vm_pu", by="farm").south, sizes.filter(like="south").sum(axis=1))
    assert result.most_affected(count=1).set_index("symbol")["index"]["north.forecast"] == 7


def test_symbols_with_one_label_do_not_cancel_in_the_impacts():
    result = af.run_interval_pf(feeder(), {("sgen", 0, "p_mw"): af.AffineForm(3.0, {"x@1": 1.0, "x@2": -1.0})})
    assert abs(result.impacts("sgen", "p_mw").x[0]) == pytest.approx(2.0)


def test_a_single_cause_can_run_alone():
    net = cigre_with_farm()
    result, power = af.run_interval_pf(net, only=["wake"]), af.wind_farms(net).plant["north"].power(9.0)
    assert result.symbols == ["north.wake"]
    inputs = {("sgen", 0, "p_mw"): af.AffineForm(power.center, {"wake": power.coefficients["north.wake"]})}
    assert_encloses(result, net, inputs, within=1.01)
    with pytest.raises(InputError, match=r"'wakes'.*Did you mean 'wake'"):
        af.run_interval_pf(net, only=["wakes"])


def test_forms_of_results_keep_their_correlation(study):
    net, inputs, result = study
    low, high = (result.form("bus", 3, "vm_pu") - result.form("bus", 2, "vm_pu")).interval
    drops = [found.res_bus.vm_pu[3] - found.res_bus.vm_pu[2] for _, found in solved_on_grid(net, inputs)]
    assert low <= min(drops) and max(drops) <= high and high - low < 1.5 * np.ptp(drops)
    assert (result.form("bus", 3, "vm_pu") - result.form("bus", 3, "vm_pu")).radius < 1e-12


def test_total_losses_are_the_sum_over_branches(study):
    net, inputs, result = study
    totals = [x.res_line.pl_mw.sum() + x.res_trafo.pl_mw.sum() for _, x in solved_on_grid(net, inputs, 7)]
    value, low, high = result.table("losses", "p_mw").loc["total"]
    assert value == pytest.approx(totals[24]) and low <= min(totals) and max(totals) <= high < 1.03 * max(totals)
    assert result.worst_case("losses", "total", "p_mw", "max").value == pytest.approx(max(totals))


def test_a_worst_case_is_a_net_that_runpp_solves_to_its_value(study):
    net, inputs, result = study
    worst = result.worst_case("bus", 3, "vm_pu", "max")
    assert worst.point == {"load": -1, "wind": 1}
    assert (
        worst.value
        == pytest.approx(solved(worst.net).res_bus.vm_pu[3])
        == solved(net, values_at(inputs, worst.point)).res_bus.vm_pu[3]
    )
    assert worst.value <= worst.bound < worst.value + 1e-4


def test_the_least_current_of_a_reversing_flow_is_found_inside_the_box(study):
    net, inputs, result = study
    least = min(found.res_line.i_ka[0] for _, found in solved_on_grid(net, inputs, 7))
    assert result.res_line.i_ka_min[0] <= result.worst_case("line", 0, "i_ka", "min").value <= least + 1e-4


def test_witnesses_respect_bounds_on_shared_symbols():
    net = feeder()
    pp.create_sgen(net, 2, 3.0)
    inputs = {("sgen", i, "p_mw"): af.AffineForm(3.0, {"w": 2.0, f"x{i}": 0.25}, (1.5, 3.5)) for i in (0, 1)}
    inputs["load", 0, "p_mw"] = af.AffineForm(5.0, {"w": 3.0})
    result = af.run_interval_pf(net, inputs)
    assert_encloses(result, net, inputs, steps=5)
    inner, outer = result.inner_ranges("ext_grid", "p_mw").iloc[0], result.res_ext_grid.iloc[0]
    assert outer.p_mw_max - outer.p_mw_min < 1.25 * (inner.p_mw_max - inner.p_mw_min)
    for end in ("min", "max"):
        worst = result.worst_case("ext_grid", 0, "p_mw", end)
        for (element, index, column), form in inputs.items():
            assert worst.net[element].at[index, column] == pytest.approx(form.evaluate(worst.point))
        assert worst.net.sgen.p_mw.between(1.5, 3.5).all() and worst.value == pytest.approx(inner[f"p_mw_{end}"])


def test_violations_tell_certain_from_possible_and_unlimited(study):
    _, _, result = study
    bus, reached = result.res_bus, result.worst_case("bus", 2, "vm_pu", "min").value
    lowest = {0: 1.0, 1: bus.vm_pu_max[1] + 1e-3, 2: (bus.vm_pu_min[2] + reached) / 2, 3: bus.vm_pu[3]}
    found = result.violations(min_vm_pu=lowest, max_vm_pu=1.1)
    assert found[["element", "index", "status"]].to_numpy().tolist() == [
        ["bus", 1, "certain"], ["bus", 2, "possible"], ["bus", 3, "possible"],
        ["line", 0, "no limit"], ["line", 1, "no limit"], ["trafo", 0, "no limit"],
    ]  # fmt: skip
    tried = result.violations(min_vm_pu=lowest, max_vm_pu=1.1, max_loading_percent=100, confirm=True)
    assert tried.status.tolist() == ["certain", "undecided", "confirmed"]
    with pytest.raises(InputError, match=r"min_vm_pu.*no bus \[9\]"):
        result.violations(min_vm_pu={9: 1.0})


def test_a_setpoint_at_the_nets_own_limit_does_not_break_it():
    net = pn.case14()
    assert net.ext_grid.vm_pu[0] == net.bus.max_vm_pu[0]
    found = af.run_interval_pf(net, af.uncertain_loads(net, 0.05)).violations()
    assert 0 not in found.query("element == 'bus'")["index"].tolist()


def test_refinement_meets_a_target_or_says_that_the_budget_ended():
    net = pn.case14()
    inputs = af.uncertain_loads(net, 0.8, by={load: load % 2 for load in net.load.index})
    nets = [found for _, found in solved_on_grid(net, inputs, 9)]
    whole, tight = af.run_interval_pf(net, inputs, refine=False), af.run_interval_pf(net, inputs, max_excess=0.005)
    assert (whole.refinement.stopped_by, tight.refinement.stopped_by) == ("off", "target")
    assert max(tight.refinement.excess.values()) <= 0.005
    assert width_ratio(tight, nets, "bus", "vm_pu") <= 1.005 < width_ratio(whole, nets, "bus", "vm_pu")
    assert_encloses(tight, net, inputs)
    assert tight.unique
    assert af.run_interval_pf(net, inputs, max_excess=1e-5, max_boxes=3).refinement.stopped_by == "budget"


def test_a_target_is_proven_by_solved_points_where_gens_switch():
    net, inputs = feeder(), feeder_inputs()
    pp.create_gen(net, 3, 1.0, 1.015, min_q_mvar=-9.0, max_q_mvar=1.0)
    result = af.run_interval_pf(net, inputs, max_excess=0.05, enforce_q_lims=True)
    assert result.refinement.stopped_by == "target"
    assert_encloses(result, net, inputs, steps=5, within=1.05, enforce_q_lims=True)


def test_a_box_that_fails_whole_is_split():
    net, inputs = pn.case14(), {("load", 10, "p_mw"): af.AffineForm(15.0, {"x": 110.0})}
    with pytest.warns(NotVerifiedWarning):
        assert not af.run_interval_pf(net, inputs, refine=False).verified
    assert_encloses(af.run_interval_pf(net, inputs), net, inputs, steps=15, within=1.1)


def test_past_collapse_nothing_passes_and_the_failing_point_is_named():
    net, inputs = pn.case14(), {("load", 10, "p_mw"): af.AffineForm(15.0, {"x": 200.0})}
    with pytest.warns(NotVerifiedWarning, match="does not converge at x = 1"):
        result = af.run_interval_pf(net, inputs)
    assert np.isneginf(result.res_bus.vm_pu_min).all() and np.isposinf(result.res_line.loading_percent_max).all()
    assert np.isinf(result.impacts("bus", "vm_pu").nonlinear).all()
    assert set(result.violations().status) == {"not verified"}
    with pytest.raises(pp.LoadflowNotConverged):
        solved(net, values_at(inputs, result.failing_point))
    assert 0.4 < result.verified_scale < 1 and solved(net, values_at(inputs, {"x": result.verified_scale})).converged
    with pytest.raises(InputError, match="not verified"):
        result.worst_case("bus", 3, "vm_pu", "min")


def test_symbols_past_the_quadratic_budget_are_still_enclosed(monkeypatch):
    monkeypatch.setattr("affineflow.solver.proof.expansion.QUADRATIC_BUDGET", 100)
    net = pn.case14()
    result = af.run_interval_pf(net, af.uncertain_loads(net, 0.3), refine=False)
    for element, column in (("bus", "vm_pu"), ("line", "q_to_mvar"), ("line", "pl_mw"), ("trafo", "loading_percent")):
        inner, outer = (x.to_numpy() for x in (result.inner_ranges(element, column), result.table(element, column)))
        assert (outer[:, 1] <= inner[:, 1] + 1e-9).all() and (inner[:, 2] <= outer[:, 2] + 1e-9).all()


def test_grouped_symbols_give_tight_ranges_that_hold_runpp_at_the_witnesses(monkeypatch):
    monkeypatch.setattr("affineflow.solver.proof.expansion.QUADRATIC_BUDGET", 6000)  # 12 groups for 42 loads
    net = pn.case57()
    result = af.run_interval_pf(net, af.uncertain_loads(net, 0.05), refine=False)
    for bus, end in ((12, "min"), (12, "max"), (30, "min"), (30, "max")):
        worst, center = result.worst_case("bus", bus, "vm_pu", end), result.res_bus.vm_pu[bus]
        assert 1 <= (worst.bound - center) / (worst.value - center) < 1.1
        assert escapes(result, worst.net, ["bus", "line", "gen"]) == []


def test_an_unrated_line_that_is_idle_at_the_centre_is_listed_unless_waived():
    net = feeder()
    net.line.loc[1, ["max_i_ka", "c_nf_per_km"]] = np.nan, 0.0
    result = af.run_interval_pf(net, {("sgen", 0, "p_mw"): af.AffineForm(0.0, {"x": 2.0})}, refine=False)
    limits = {"min_vm_pu": 0.9, "max_vm_pu": 1.1}
    found = result.violations(**limits, max_loading_percent=100)
    assert found[["element", "index", "status"]].to_numpy().tolist() == [["line", 1, "no limit"]]
    assert result.violations(**limits, max_loading_percent=np.inf).empty


def test_loading_limits_name_their_element(study):
    _, _, result = study
    found = result.violations(max_loading_percent={("line", 0): 1.0, ("line", 1): 100.0, ("trafo", 0): 100.0})
    assert found.query("element != 'bus'")[["element", "index"]].to_numpy().tolist() == [["line", 0]]


@pytest.mark.parametrize(
    "call",
    [
        lambda result: result.violations(max_loading_percent={0: 10.0}),
        lambda result: result.violations(max_vm_pu=105),
        lambda result: result.inner_ranges("bus", ["vm_pu", "p_mw"]),
        lambda result: result.impacts("bus", None),
        lambda result: result.impacts("bus", "vm_pu", by="causes"),
        lambda result: result.table(["bus"]),
        lambda result: result.form("bus", [1], "vm_pu"),
        lambda result: result.most_affected(count="a"),
        lambda result: result.worst_case("bus", 1, "vm_pu", "low"),
    ],
)
def test_a_bad_question_is_an_input_error(study, call):
    with pytest.raises(InputError):
        call(study[2])


@pytest.mark.parametrize("kept", [copy.deepcopy, lambda result: pickle.loads(pickle.dumps(result))])
def test_a_copied_or_pickled_result_answers_like_the_original(kept):
    net = pn.case14()
    af.create_wind_farm(net, bus=13, farm=af.fujian_farm("coast"), forecast_speed_m_s=8.0)
    result = af.run_interval_pf(net, af.uncertain_loads(net, 0.1, by="all"), enforce_q_lims=True, max_boxes=3)
    buses, twin = result.res_bus, kept(result)
    assert twin.res_bus.equals(buses)
    pd.testing.assert_frame_equal(twin.res_line, result.res_line)
    pd.testing.assert_frame_equal(twin.impacts("bus", "vm_pu"), result.impacts("bus", "vm_pu"))
    assert twin.worst_case("bus", 13, "vm_pu", "min").value == result.worst_case("bus", 13, "vm_pu", "min").value
