"""The load that an outage cuts off, against its limit."""

import pandapower as pp
import pytest

import affineflow as af
from affineflow.studies import n_minus_1
from tests.studies.nets import LIMITS, QUICK, WORK, feeder, windy_feeder

SPUR = {"outages": [("line", 3)], **LIMITS, **WORK}


def spur_row(net, inputs=None, **arguments):
    return n_minus_1(net, inputs, **arguments, **SPUR).outages.loc[1]


@pytest.mark.filterwarnings("ignore::affineflow.errors.ScopeWarning")
def test_every_kind_of_load_counts_and_generation_offsets_none():
    net = feeder()
    pp.create_asymmetric_load(net, 3, 0.01, 0.02, 0.04, scaling=0.5)
    pp.create_motor(net, 3, 0.09, 0.9, efficiency_percent=90, loading_percent=50)
    pp.create_storage(net, 3, 0.2, 1.0)
    pp.create_ward(net, 3, 0.03, 0.0, 0.02, 0.0)
    pp.create_shunt(net, 3, 0.0, 0.01, step=2, max_step=2)
    pp.create_sgen(net, 3, -0.07)
    pp.create_load(net, 3, -0.3)
    pp.create_storage(net, 3, -0.1, 1.0)
    pp.create_gen(net, 3, 0.4, vm_pu=1.0)  # holds the spur at nominal voltage
    row = spur_row(net)
    pp.runpp(net, **QUICK)
    signs = dict.fromkeys(["load", "asymmetric_load", "motor", "storage", "ward", "shunt"], 1) | {"sgen": -1, "gen": -1}
    drawn = [sign * p_mw for x, sign in signs.items() for p_mw in net[f"res_{x}"].p_mw[net[x].bus == 3]]
    assert row.lost_load_mw == row.lost_load_mw_max == pytest.approx(sum(p_mw for p_mw in drawn if p_mw > 0))
    assert row.lost_generation_mw == pytest.approx(-sum(p_mw for p_mw in drawn if p_mw < 0))
    assert "0.925 MW of load and 0.8 MW of generation" in row.reason


def test_lost_load_is_judged_at_its_worst():
    net = windy_feeder()
    inputs = af.uncertain_loads(net, 0.1)
    assert spur_row(net, inputs, max_lost_load_mw=0.55).status == "safe"
    result = n_minus_1(net, inputs, max_lost_load_mw=0.52, **SPUR)
    row, witness = result.outages.loc[1], result.witness("line", 3)
    assert (result.verdict, row.limit_column, row.lost_load_mw) == ("violated", "lost_load_mw", 0.5)
    assert row.reached == pytest.approx(0.55) == witness.net.load.p_mw[2]
    assert witness.net.res_load.p_mw[2] == 0 and result.violations.status.tolist() == ["violated"]
    assert "0.55 MW of load" in repr(result)


@pytest.mark.parametrize(
    ("inputs", "worst_mw", "status"),
    [
        ({2: af.AffineForm(0.5, {"x": 0.2}), 3: af.AffineForm(0.5, {"x": -0.2})}, 1.0, "safe"),
        ({2: af.AffineForm(0.5, {"x": 0.2}, bounds=(0, 0.6))}, 1.1, "violated"),
        ({2: af.AffineForm(-0.1, {"x": 0.7})}, 1.1, "violated"),
        # Another load's bounds forbid the point at which the limit would be broken.
        ({2: af.AffineForm(0.5, {"x": 0.2}), 0: af.AffineForm(2, {"x": 1}, bounds=(0, 2.1))}, 1.2, "undecided"),
    ],
)
def test_the_worst_lost_load_follows_shared_symbols_and_bounds(inputs, worst_mw, status):
    net = feeder()
    pp.create_load(net, 3, 0.5)
    row = spur_row(net, {("load", load, "p_mw"): form for load, form in inputs.items()}, max_lost_load_mw=1.05)
    assert (row.lost_load_mw_max, row.status) == (pytest.approx(worst_mw), status)


def test_losing_the_only_slack_breaks_the_limit_without_a_power_flow():
    result = n_minus_1(feeder(), **SPUR | {"outages": "ext_grid"}, max_lost_load_mw=0)
    assert result.outages.status.tolist() == ["safe", "violated"] and result.outages.reached[1] == 4
