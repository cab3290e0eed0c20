"""Outages, taps and setpoints are derived from one conversion, and give what runpp gives for the changed net."""

from unittest import mock

import pandapower as pp
import pandapower.networks as pn
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pandapower.control import DiscreteTapControl

import affineflow as af
from affineflow.errors import ConvergenceError
from affineflow.grid.adapter import pandapower_run
from affineflow.grid.prepared import with_changes
from tests.grid.changes import check_random_changes, outage_values
from tests.grid.networks import corridors, feeder, feeder_inputs
from tests.grid.oracle import assert_encloses, differences, solved


@pytest.fixture
def runpp():
    with mock.patch.object(pandapower_run, "run", wraps=pandapower_run.run) as counted:
        yield counted


@settings(max_examples=12)
@given(st.randoms(use_true_random=True))
def test_random_changes_give_runpps_results(rng):
    assert check_random_changes(rng, 3)[2] == []


@pytest.mark.parametrize(
    "outages",
    [
        [("line", 2)],
        [("line", 3)],
        [("trafo", 0)],
        [("trafo", 3)],
        [("gen", 1)],
        [("shunt", 0)],
        [("line", 5), ("gen", 0)],
    ],
    ids=str,
)
def test_an_outage_needs_no_further_runpp(runpp, outages):
    net = pn.case14()
    net.line.at[3, "parallel"] = 2
    prepared = af.PreparedNetwork(net, enforce_q_lims=False)
    result = with_changes(prepared, outages, {}).run()
    assert runpp.call_count == 1
    assert differences(result, solved(net, outage_values(net, outages))) == []
    assert differences(prepared.run(), solved(net)) == []


def test_setpoints_powers_and_scaling_need_no_further_runpp(runpp):
    setpoints = {("ext_grid", 0, "vm_pu"): 1.04, ("load", 0, "p_mw"): 7.0, ("sgen", 0, "scaling"): 0.4}
    result = with_changes(af.PreparedNetwork(feeder()), [], setpoints).run()
    assert runpp.call_count == 1
    assert differences(result, solved(feeder(), setpoints)) == []


def test_tap_positions_need_no_further_runpp(runpp):
    net, inputs = feeder(), feeder_inputs()
    DiscreteTapControl(net, 0, 1.03, 1.05)
    result = af.run_interval_pf(net, inputs, run_control=True)
    assert runpp.call_count == 1
    assert {x.trafo.tap_pos[0] for x in assert_encloses(result, net, inputs, run_control=True)} == {-1, -2}


def test_the_outage_of_a_slack_is_converted_anew(runpp):
    net = feeder()
    pp.create_ext_grid(net, 3, 1.01, va_degree=-150)
    result = with_changes(af.PreparedNetwork(net), [("ext_grid", 0)], {}).run()
    assert runpp.call_count == 2
    assert differences(result, solved(net, outage_values(net, [("ext_grid", 0)]))) == []


def test_an_outage_that_moves_the_solution_far_is_solved_by_runpp(runpp):
    net = corridors()
    net.line.parallel, net.load.p_mw = 2, 200.0
    result = with_changes(af.PreparedNetwork(net), [("line", 0)], {}).run()
    assert runpp.call_count == 2
    assert differences(result, solved(net, {("line", 0, "parallel"): 1})) == []


def test_an_outage_past_the_nose_has_no_solution():
    net = corridors()
    net.line.parallel, net.load.p_mw = 2, 300.0
    with pytest.raises(ConvergenceError):
        with_changes(af.PreparedNetwork(net), [("line", 0)], {})


def test_a_far_jump_after_an_outage_finds_runpps_solution_though_fused_buses_are_numbered_anew(runpp):
    net = corridors(2)
    fused = pp.create_bus(net, net.bus.vn_kv[1])
    pp.create_switch(net, 1, fused, "b")
    extra = pp.create_gen(net, fused, 0.0, net.gen.vm_pu[0])
    net.gen.at[0, "in_service"], net.load.p_mw = False, [20.0, 150.0]
    changed = with_changes(af.PreparedNetwork(net), [("gen", extra)], {})
    far = {("load", 1, "p_mw"): -250.0}
    result = changed.run(far)
    assert runpp.call_count == 2
    assert differences(result, solved(net, far | outage_values(net, [("gen", extra)]))) == []


def test_an_outage_that_leaves_only_slack_buses_ignores_their_angles_as_runpp_does():
    net = feeder()
    net.ext_grid.va_degree = 20.0
    result = with_changes(af.PreparedNetwork(net), [("trafo", 0)], {}).run()
    assert differences(result, solved(net, {("trafo", 0, "in_service"): False})) == []


@pytest.mark.filterwarnings("ignore:run_control=True has no effect")
@pytest.mark.parametrize("initial_run", [True, False])
def test_the_outage_of_an_ext_grid_starts_the_controller_of_its_bus(initial_run):
    net = feeder()
    pp.create_ext_grid(net, 1, 1.0, va_degree=-150)
    DiscreteTapControl(net, 0, 1.04, 1.06, initial_run=initial_run)
    pp.runpp(net)
    # Without an initial run, the first step goes by this stored voltage.
    net.res_bus.vm_pu, net.trafo.tap_pos = 1.1, 0 if initial_run else -3
    after = solved(net, {("ext_grid", 1, "in_service"): False}, run_control=True)
    assert after.trafo.tap_pos[0] == -2
    study = af.n_minus_1(net, outages=[("ext_grid", 1)], run_control=True)
    assert study.outages.vm_pu_max[1] == pytest.approx(after.res_bus.vm_pu.max(), abs=1e-7)


def test_an_outage_stops_a_controller_whose_other_transformer_feeds_a_held_bus():
    net = feeder()
    held = pp.create_bus(net, 20)
    pp.create_ext_grid(net, held, 1.0, va_degree=-150)
    pp.create_transformer(net, 0, held, "25 MVA 110/20 kV")
    pp.create_line(net, held, pp.create_bus(net, 20), 1.0, "NA2XS2Y 1x185 RM/25 12/20 kV")
    net.trafo.at[1, "tap_min"] = -1
    DiscreteTapControl(net, [0, 1], 1.01, 1.05)
    result = with_changes(af.PreparedNetwork(net, run_control=True), [("trafo", 0)], {}).run()
    assert differences(result, solved(net, {("trafo", 0, "in_service"): False}, run_control=True)) == []
