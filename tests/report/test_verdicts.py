"""A verdict of "safe" names all that its proof leaves out."""

import math

import pandapower as pp
import pytest

import affineflow as af
from affineflow.report.reports import findings_of
from affineflow.studies import hosting_capacity, n_minus_1, remedy, sweep
from tests.studies.nets import LIMITS, QUICK, WORK, feeder, windy_feeder


@pytest.fixture
def net():
    net = windy_feeder()
    net.bus["min_vm_pu"], net.bus["max_vm_pu"], net.line["max_loading_percent"] = 0.95, 1.05, 100.0
    return net


def test_a_limit_that_is_tightened_after_the_run_counts(net):
    result = af.run_interval_pf(net, **QUICK)
    assert findings_of(net, result).verdict.word == "Safe"
    net.line["max_loading_percent"] = 20.0
    assert findings_of(net, result).verdict.word == "Violated"


def test_causes_held_at_zero_are_named(net):
    verdict = findings_of(net, af.run_interval_pf(net, only=["wake"], **QUICK)).verdict
    assert verdict.word == "Safe for the chosen causes"
    assert verdict.reasons[-1] == "Held at zero: north.forecast, north.terrain, north.residual."


def test_a_waived_limit_needs_no_rating_and_is_named(net):
    net.line.loc[3, ["max_i_ka", "max_loading_percent"]] = math.nan, math.inf
    verdict = findings_of(net, af.run_interval_pf(net, **QUICK)).verdict
    assert verdict.word == "Safe where checked" and "max_loading_percent at 1 element" in verdict.reasons[-1]


def test_branches_whose_loading_has_no_limit_are_named(net):
    pp.create_impedance(net, 0, 3, 0.1, 0.1, 10.0)
    pp.create_switch(net, 2, 3, "l", in_ka=0.01)
    verdict = findings_of(net, af.run_interval_pf(net, **QUICK)).verdict
    assert verdict.word == "Safe where checked" and "1 impedance and 1 rated switch" in verdict.reasons[-1]


def test_loads_and_farms_without_supply_are_named(net):
    assert findings_of(net, n_minus_1(net, outages=[("line", 3)], **WORK)).verdict.word == "Safe where supplied"
    net.line.at[3, "in_service"] = False
    verdict = findings_of(net, sweep(net, rated_mw=1000, **WORK)).verdict
    assert verdict.word == "Safe where supplied" and "1 load of 0.500 MW, the farm north" in verdict.reasons[-1]


def test_a_study_is_shown_with_the_limits_that_it_was_given():
    net = windy_feeder()
    assert findings_of(net, remedy(net, **LIMITS, **QUICK)).verdict.reasons[1:] == []
    swept = findings_of(net, sweep(net, load_scale=1, **LIMITS | {"max_vm_pu": 1.03}, **WORK))
    assert 1.03 in [line.get_ydata()[0] for line in swept.pictures[-1].draw().axes[0].lines]


def test_a_hosting_capacity_of_nothing_is_not_safe():
    farm = af.fujian_farm().scaled(1e-3)
    result = hosting_capacity(net := feeder(), farm, 3, reactive={"q_mvar": 5}, **LIMITS, **WORK)
    verdict = findings_of(net, result).verdict
    assert (verdict.word, verdict.headline) == ("Undecided", "No farm is proven to fit.")
