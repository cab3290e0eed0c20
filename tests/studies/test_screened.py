"""An N-1 with the screen gives the verdicts of one without it."""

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
