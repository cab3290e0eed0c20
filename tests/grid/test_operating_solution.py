"""The ranges hold the solution that runpp finds, and no other one of the same equations."""

from unittest import mock

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pytest
from pandapower.control import DiscreteTapControl

import affineflow as af
from affineflow.errors import ConvergenceError, NotVerifiedWarning, UnsupportedError
from affineflow.grid.adapter import pandapower_run
from affineflow.solver import Anchor, Start
from affineflow.solver.proof import newton
from affineflow.solver.proof.continuation import OtherSolutionError, check_holds
from affineflow.solver.proof.expansion import prove
from tests.grid.networks import corridors, feeder, feeder_inputs
from tests.grid.oracle import assert_encloses, differences, escapes, solved

LOAD = "load", 0, "p_mw"
REVERSING = {LOAD: af.AffineForm(180, {"x": 480}, (-300, 180))}
# The line's two solutions for one load lie either side of this angle.
NOSE = -np.arctan2(0.39, 0.12)


def assert_holds(result, net, loads_mw, **options):
    assert result.verified, result.reason
    assert [x for p_mw in loads_mw for x in escapes(result, solved(net, {LOAD: p_mw}, **options))] == []


def test_each_piece_of_a_split_box_holds_runpps_solution():
    result = af.run_interval_pf(corridors(), REVERSING)
    assert result.refinement.boxes > 1
    assert_holds(result, corridors(), [-300, -205, 0, 180])
    assert result.unique


def test_a_box_that_leaves_out_the_nominal_point_is_anchored_anew():
    net = corridors(2)
    inputs = {LOAD: af.AffineForm(190, {"x": 450}), ("load", 1, "p_mw"): af.AffineForm(0, {"x": 100}, (-100, -80))}
    assert_encloses(af.run_interval_pf(net, inputs), net, inputs, steps=11)


def test_pieces_on_another_solution_are_not_verified():
    """Here Newton's method is made to leap over the nose, for each box whose centre exports."""
    solve = newton.solve

    def leaping(network, schedule, start):
        point, factors = solve(network, schedule, start)
        if any(term.value.linear.size for term in schedule.terms) and point.unknowns[1] > 0:
            mirrored = point.unknowns.copy()
            mirrored[1] = 2 * NOSE - mirrored[1]
            return solve(network, schedule, Start(mirrored))
        return point, factors

    with mock.patch.object(newton, "solve", leaping), pytest.warns(NotVerifiedWarning):
        result = af.run_interval_pf(corridors(), REVERSING, max_boxes=24)
    assert not result.verified


def test_a_pass_from_which_runpp_leaps_to_the_lower_voltage_is_not_verified():
    net = corridors(min_q_mvar=-61.6, max_q_mvar=206.5)
    net.line.r_ohm_per_km, net.gen.vm_pu, net.load.q_mvar = 0.227354, 1.040462, -105.1
    leaps = [solved(net, {LOAD: p_mw}, enforce_q_lims=True).res_bus.vm_pu[1] < 1 for p_mw in np.arange(-286, -282, 0.5)]
    assert any(leaps)
    with pytest.warns(NotVerifiedWarning, match="two ways"):
        af.run_interval_pf(net, {LOAD: af.AffineForm(-250, {"x": 36})}, enforce_q_lims=True, max_boxes=9)
    inputs = {LOAD: af.AffineForm(-150, {"x": 36})}
    assert_encloses(af.run_interval_pf(net, inputs, enforce_q_lims=True), net, inputs, enforce_q_lims=True)


def both_solutions(count, p_mw):
    """Return the proven points before and beyond the nose of every corridor."""
    net = corridors(count)
    net.load.p_mw = p_mw
    nominal = af.run_interval_pf(net)._problem.nominal.enclosure
    network, schedule, unknowns = nominal.state.network, nominal.state.point.schedule, nominal.state.point.unknowns
    mirrored = unknowns.copy()
    mirrored[1 : count + 1] = 2 * NOSE - unknowns[1 : count + 1]
    return [prove(network, schedule, Start(start)) for start in (unknowns, mirrored)]


@pytest.mark.parametrize("count", [1, 2])
def test_two_solutions_close_to_the_nose_are_told_apart(count):
    before, beyond = both_solutions(count, 209.0)
    distance = np.abs(before.point.unknowns - beyond.point.unknowns).max()
    assert 0.01 < distance < 0.15
    upper, lower = Anchor(before.point, before.start), Anchor(beyond.point, beyond.start)
    assert not upper.is_near(lower)
    assert not upper.is_beyond_a_nose
    assert lower.is_beyond_a_nose or count == 2  # two flips of the sign cancel
    assert not before.proof.isolates(np.full(len(before.variables), distance))
    assert before.proof.isolates(np.full(len(before.variables), distance / 100))
    check_holds(before, np.zeros(0), before)
    with pytest.raises(OtherSolutionError):
        check_holds(before, np.zeros(0), beyond)


@pytest.mark.parametrize("options", [{}, {"enforce_q_lims": True}])
def test_warm_starts_give_what_separate_calls_give(options):
    net = corridors(2, min_q_mvar=-500, max_q_mvar=500)
    prepared = af.PreparedNetwork(net, **options)
    for p_mw in (208.0, -200.0, -100.0, 205.0, -10.0):
        result = prepared.run(values={("load", "p_mw"): [p_mw, p_mw]})
        assert differences(result, solved(net, {LOAD: p_mw, ("load", 1, "p_mw"): p_mw}, **options)) == []


def test_a_lower_solution_that_runpp_lands_on_is_refused_and_anchors_no_later_run():
    net = corridors()
    net.gen.in_service, net.load.p_mw, net.load.q_mvar = False, 0.0, -97.8
    net.ext_grid.vm_pu, net.line.length_km, net.line.r_ohm_per_km = 1.0067, 89.32, 0.213
    assert solved(net, {LOAD: -400.0}).res_bus.vm_pu[1] < 1 < solved(net, {LOAD: -385.0}).res_bus.vm_pu[1]
    prepared = af.PreparedNetwork(net)
    with pytest.raises(ConvergenceError, match="far side of the nose"):
        prepared.run({LOAD: -400.0})
    assert_holds(prepared.run({LOAD: -385.0}), net, [-385.0])


def test_a_far_jump_keeps_the_support_of_a_q_of_u_farm():
    net = corridors()
    net.gen.in_service, net.load.p_mw, net.line.r_ohm_per_km = False, 50.0, 0.05
    farm = af.fujian_farm("north").scaled(rated_mw=200)
    af.create_wind_farm(net, 1, farm, 5.0, q_of_u=[(0.95, 0.4), (1.05, -0.4)])
    with pytest.raises(pp.LoadflowNotConverged):
        solved(net, {LOAD: 170.0})
    lowest = af.PreparedNetwork(net).run({LOAD: af.AffineForm(170, {"x": 3})}).worst_case("bus", 1, "vm_pu", "min")
    assert lowest.bound <= lowest.value <= lowest.bound + 1e-3


def test_only_a_far_jump_costs_a_runpp():
    net = corridors()
    net.load.p_mw = 50.0
    prepared = af.PreparedNetwork(net)
    with mock.patch.object(pandapower_run, "run", wraps=pandapower_run.run) as runpp:
        for p_mw, calls in ((60.0, 0), (20.0, 0), (-250.0, 1), (-240.0, 1)):
            assert prepared.run({LOAD: p_mw}).verified
            assert runpp.call_count == calls


def test_an_outage_that_runpp_overloads_is_not_safe():
    net = corridors()
    pp.create_line_from_parameters(net, 0, 1, 100, 0.12, 0.39, 0, 3.0)
    net.line.max_i_ka = 1.3
    limits = {"min_vm_pu": 0.9, "max_vm_pu": 1.1, "max_loading_percent": 100}
    row = af.n_minus_1(net, REVERSING, outages=[("line", 1)], workers=1, **limits).outages.iloc[1]
    truth = solved(net, {LOAD: -300, ("line", 1, "in_service"): False}).res_line.loading_percent[0]
    assert truth > 120
    assert row.status == "violated"
    assert row.loading_percent_max >= truth


@pytest.mark.parametrize("vm_pu", [1.020009, 1.019991])
def test_a_slack_bus_takes_its_own_setpoint_once_its_gen_is_limited(vm_pu):
    net = feeder()
    pp.create_gen(net, 0, 1.0, vm_pu, min_q_mvar=-1.0, max_q_mvar=1.0)
    inputs = {("load", 0, "q_mvar"): af.AffineForm(1.5, {"x": 1.5})}
    result = af.run_interval_pf(net, inputs, enforce_q_lims=True)
    nets = assert_encloses(result, net, inputs, enforce_q_lims=True)
    assert {round(x.res_bus.vm_pu[0], 7) for x in nets} == {1.02, vm_pu}
    assert differences(result, nets[1]) == []


def test_gens_that_sit_right_on_a_limit_are_enclosed_whichever_way_rounding_falls():
    net = pn.GBnetwork()
    net.gen.p_mw *= 0.98
    net.load[["p_mw", "q_mvar"]] *= 0.98
    result = af.run_interval_pf(net, enforce_q_lims=True, refine=False)
    assert result.verified
    truth = solved(net, enforce_q_lims=True)
    assert escapes(result, truth, ["bus", "gen"]) == []
    assert result.table("bus", "vm_pu").vm_pu.to_numpy() == pytest.approx(truth.res_bus.vm_pu.to_numpy(), abs=1e-7)


def test_a_unit_with_equal_limits_may_stay_free_where_it_gives_just_that_value():
    """At the centre it then holds its voltage for one more pass, in which the gen at bus 4 is limited for good."""
    net = pp.create_empty_network(sn_mva=100)
    pp.create_buses(net, 5, 110)
    pp.create_ext_grid(net, 0)
    for ends, x_pu in (((0, 4), 0.5), ((1, 4), 0.25), ((3, 4), 0.25), ((1, 2), 0.03125)):
        pp.create_impedance(net, *ends, 0, x_pu, 100)
    for bus, limit_mvar, load_mvar in ((1, 10, 30), (3, 10, -30), (4, 8, 0), (2, 0, 0)):
        pp.create_gen(net, bus, 0, min_q_mvar=-limit_mvar, max_q_mvar=limit_mvar)
        pp.create_load(net, bus, 0, load_mvar)
    inputs = {("load", 3, "q_mvar"): af.AffineForm(0, {"x": 0.5})}
    assert_encloses(af.run_interval_pf(net, inputs, enforce_q_lims=True, max_boxes=3), net, inputs, enforce_q_lims=True)


def without_initial_run(stored_vm_pu):
    net = feeder()
    DiscreteTapControl(net, 0, 0.98, 1.04, initial_run=False)
    if stored_vm_pu:
        pp.runpp(net)
        net.res_bus.vm_pu = stored_vm_pu
    return net


def test_a_controller_with_no_initial_run_takes_its_first_step_on_the_stored_results():
    net, inputs = without_initial_run(1.1), feeder_inputs()
    result = af.run_interval_pf(net, inputs, run_control=True)
    nets = assert_encloses(result, net, inputs, steps=2, within=1.05, run_control=True)
    assert {x.trafo.tap_pos[0] for x in nets} == {1}
    assert result.worst_case("bus", 3, "vm_pu", "min").net.trafo.tap_pos[0] == 1


@pytest.mark.parametrize("stored_vm_pu", [None, 1.0])
def test_controllers_that_leave_runpp_without_a_power_flow_are_refused(stored_vm_pu):
    with pytest.raises(UnsupportedError, match="initial_run = True"):
        af.run_interval_pf(without_initial_run(stored_vm_pu), run_control=True)


def test_the_conversion_starts_from_the_voltage_that_runpp_chooses():
    net = pn.case14()
    net.gen.loc[1, "in_service"] = False
    working = pandapower_run.working_copy(net)
    pandapower_run.run(working, {}, "as given")
    pp.runpp(net, lightsim2grid=False)
    assert working._options == net._options
    assert working.res_bus.equals(net.res_bus)
