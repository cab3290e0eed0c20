"""An N-1 with the screen gives the verdicts of one without it."""

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pytest
from pandapower.control import DiscreteTapControl

import affineflow as af

LIMITS = {"min_vm_pu": 0.94, "max_vm_pu": 1.1, "max_loading_percent": 130}
OUTAGES = [*(("line", i) for i in (0, 9, 15, 24, 33, 35, 36, 39)), ("gen", 2), af.Contingency("bus", [("bus", 18)])]


@pytest.fixture(scope="module")
def both():
    net = pn.case30()
    inputs = af.uncertain_loads(net, 0.05, by="all")
    return [af.n_minus_1(net, inputs, outages=OUTAGES, screen=x, workers=1, **LIMITS) for x in (True, False)]


def test_the_screen_agrees_with_the_full_enclosure(both):
    screened, full = (result.outages for result in both)
    assert screened.screened.tolist() == [False] + [True] * len(OUTAGES) and not full.screened.any()
    assert set(full.status) == {"safe", "violated"}
    for column in ("status", "limit_element", "limit_index", "cause", "due_to", "islanded_buses", "broken_limits"):
        assert screened[column].equals(full[column]), column
    assert screened.reached.to_numpy() == pytest.approx(full.reached.to_numpy(), abs=1e-5, nan_ok=True)
    assert screened.vm_pu_min.to_numpy() == pytest.approx(full.vm_pu_min.to_numpy(), abs=0.002)
    assert screened.loading_percent_max.to_numpy() == pytest.approx(full.loading_percent_max.to_numpy(), rel=0.03)


def test_runpp_repeats_a_screened_witness_and_a_run_is_tighter(both):
    result = both[0]
    row = result.outages.query("status == 'violated' and element == 'line'").iloc[0]
    witness = result.witness("line", row["index"])
    assert witness.point == row.witness and witness.value == pytest.approx(row.reached, abs=1e-5)
    assert row.vm_pu_min < result.run("line", row["index"]).res_bus.vm_pu_min.min() <= witness.net.res_bus.vm_pu.min()


def test_what_the_screen_does_not_follow_goes_to_the_full_enclosure():
    net = pn.create_cigre_network_mv()
    taps = {"tap_side": "hv", "tap_neutral": 0, "tap_pos": 0, "tap_min": -9, "tap_max": 9, "tap_step_percent": 1.5}
    net.trafo = net.trafo.assign(**taps, tap_changer_type="Ratio")
    DiscreteTapControl(net, 0, 0.99, 1.03)
    arguments = {"outages": [("line", 5)], "workers": 1, **LIMITS, "min_vm_pu": 0.9}
    tables = [af.n_minus_1(net, run_control=x, **arguments).outages for x in (True, False)]
    assert [(x.status[1], x.screened[1]) for x in tables] == [("safe", False), ("safe", True)]


def test_a_limit_that_equals_a_setpoint_is_kept():
    net = pn.case30()
    limits = LIMITS | {"max_vm_pu": dict.fromkeys(net.gen.bus, 1.0)}
    table = af.n_minus_1(net, af.uncertain_loads(net, 0.01), outages=[("line", 0)], workers=1, **limits).outages
    assert table.loc[1, ["status", "screened", "vm_pu_max"]].tolist() == ["safe", True, 1.0]


def ring():
    net = pp.create_empty_network()
    pp.create_buses(net, 5, 110)
    pp.create_ext_grid(net, 0)
    pp.create_lines_from_parameters(net, [0, 1, 2, 3, 3], [1, 2, 3, 0, 4], 30, 0.1, 0.4, 10, 0.6)
    pp.create_loads(net, [2, 1], [60, 30], [20, 10])
    return net


def lost_unlimited_gen(net):
    pp.create_gens(net, [2, 2], 10, 1.0, min_q_mvar=[-np.inf, -5], max_q_mvar=[np.inf, 5])
    pp.create_gen(net, 4, 0, 1.0, min_q_mvar=-1, max_q_mvar=1)
    return {}, ("gen", 0), {"enforce_q_lims": True, "min_vm_pu": 0.99}


def first_limit_beside_a_shared_zip_load(net):
    pp.create_gen(net, 2, 10, 1.0)
    pp.create_gen(net, 2, 10, 1.0, min_q_mvar=-5, max_q_mvar=5)
    pp.create_gen(net, 3, 200, 0.95, slack_weight=1.0)
    pp.create_load(net, 3, 200, 0, const_z_p_percent=100)
    return {}, ("gen", 0), {"enforce_q_lims": True, "distributed_slack": True}


def lost_bounds(net, outage=("sgen", 0)):
    inputs = {("sgen", pp.create_sgen(net, 4, 10), "p_mw"): af.AffineForm(10, {"e": 5}, (9, 11))}
    return inputs | {("load", 0, "p_mw"): af.AffineForm(60, {"e": 50})}, outage, {"max_loading_percent": 65}


def cut_off_bounds(net):
    return lost_bounds(net, ("line", 4))


def fraction_of_a_circuit(net):
    net.line["parallel"] = [2.5, 1.0, 1.0, 1.0, 1.0]
    return {}, ("line", 0), {"max_loading_percent": 45}


def lost_uncertain_sgen(net):
    inputs = {("sgen", pp.create_sgen(net, 2, 10), "p_mw"): af.AffineForm(10, {"lost": 8})}
    return inputs | {("load", 0, "p_mw"): af.AffineForm(60, {"load": 2})}, ("sgen", 0), {"max_loading_percent": 45}


@pytest.mark.parametrize(
    "odd_case",
    [
        lost_unlimited_gen,
        first_limit_beside_a_shared_zip_load,
        lost_bounds,
        cut_off_bounds,
        fraction_of_a_circuit,
        lost_uncertain_sgen,
    ],
)
def test_an_odd_outage_gets_the_full_enclosures_verdict(odd_case):
    inputs, outage, settings = odd_case(net := ring())
    arguments = {"outages": [outage], "workers": 1, **LIMITS, "min_vm_pu": 0.8, **settings}
    screened, full = (af.n_minus_1(net, inputs, screen=x, **arguments).outages.iloc[1] for x in (True, False))
    assert (screened.status, screened.cause) == (full.status, full.cause) and full.status != "safe"
    assert screened.loading_percent_max == pytest.approx(full.loading_percent_max, abs=0.1, nan_ok=True)


def test_a_violation_with_a_loose_bound_takes_that_of_the_full_enclosure():
    inputs = af.uncertain_loads(net := pn.case30(), 0.2, by="all")
    result = af.n_minus_1(net, inputs, outages=[("line", 9)], workers=1, **LIMITS | {"min_vm_pu": 0.7})
    row = result.outages.iloc[1]
    assert row.screened and row.reached <= row.bound < 1.02 * row.reached
