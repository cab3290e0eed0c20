"""The limits and options that hold after an outage."""

import copy

import numpy as np
import pandapower as pp
import pytest
from pandapower.contingency import run_contingency

import affineflow as af
from affineflow.errors import InputError
from affineflow.studies import n_minus_1
from tests.studies.nets import QUICK, WORK, feeder

# Without line 0, line 2 carries 41 % and bus 1 falls to 0.980 pu. The intact ring has 25 % and 0.997 pu.
OUTAGE = {"outages": [("line", 0)], **WORK}


def limited(**columns):
    net = feeder()
    net.bus["min_vm_pu"], net.bus["max_vm_pu"], net.line["max_loading_percent"] = 0.9, 1.1, 100.0
    for column, limit in columns.items():
        net["bus" if "vm" in column else "line"][column] = limit
    return net


def test_overloads_are_those_of_pandapowers_own_contingency_analysis():
    net, cases = limited(max_loading_percent=30.0), {"line": {"index": [0, 1, 2]}}
    net.line["max_loading_percent_nminus1"] = [45.0, 45.0, 35.0, 45.0]
    theirs = run_contingency(copy.deepcopy(net), cases, **QUICK)["line"]["causes_overloading"][:3]
    statuses = n_minus_1(net, outages=cases, **WORK).outages.status
    assert statuses[0] == "safe" and (statuses[1:] == "violated").tolist() == theirs.tolist() == [True, False, False]


@pytest.mark.parametrize(
    ("columns", "arguments", "statuses"),
    [
        ({"max_loading_nminus1_percent": 35}, {}, "safe violated"),
        ({"max_loading_nminus1_percent": 35, "max_loading_percent_nminus1": 50}, {}, "safe violated"),
        ({"max_loading_percent": 20, "max_loading_percent_nminus1": 50}, {}, "violated safe"),
        ({"max_loading_percent": 35, "max_loading_percent_nminus1": [50, 50, np.nan, 50]}, {}, "safe violated"),
        ({"min_vm_nminus1_pu": 0.99}, {}, "safe violated"),
        ({"min_vm_pu": 0.99, "min_vm_nminus1_pu": 0.95}, {}, "safe safe"),
        ({"max_vm_nminus1_pu": 1.005}, {}, "safe violated"),
        ({"max_loading_percent_nminus1": 50}, {"max_loading_percent": 35}, "safe violated"),
        ({"max_loading_percent_nminus1": 35}, {"max_loading_percent": {("line", 1): 99}}, "safe violated"),
        ({}, {"max_loading_percent": 35, "max_loading_percent_nminus1": 50}, "safe safe"),
        ({}, {"min_vm_nminus1_pu": {1: 0.99}}, "safe violated"),
    ],
)
def test_each_case_is_held_to_its_own_limits(columns, arguments, statuses):
    result = n_minus_1(limited(**columns), **arguments, **OUTAGE)
    assert result.outages.status.tolist() == statuses.split()


def test_the_result_keeps_both_limits():
    result = n_minus_1(limited(), max_loading_percent=30, max_loading_percent_nminus1=38, **OUTAGE)
    assert result.net.line.loc[2, ["max_loading_percent", "max_loading_percent_nminus1"]].tolist() == [30, 38]
    assert result.run("line", 0).violations()[["index", "limit"]].to_numpy().tolist() == [[2, 38]]


def test_outages_take_the_nets_options_for_them():
    net = limited()
    net.line["temperature_degree_celsius"], net.line["alpha"] = 80.0, 0.004
    pp.set_user_pf_options(net, pf_options_nminus1={"consider_line_temperature": True})
    lowest = n_minus_1(net, **OUTAGE).outages.vm_pu_min
    run_contingency(net, {"line": {"index": [0]}}, **QUICK)
    assert lowest.tolist() == pytest.approx([net.res_bus.vm_pu.min(), net.res_bus.min_vm_pu.min()], abs=1e-7)


def test_every_broken_limit_is_named_and_confirmed():
    net = limited(min_vm_nminus1_pu=0.985, max_loading_percent_nminus1=[99, 99, 42, 99], max_vm_pu=1.1)
    result = n_minus_1(net, af.uncertain_loads(net, 0.1, by="all"), **OUTAGE)
    net.line.at[0, "in_service"], net.load["scaling"] = False, 1.1
    pp.runpp(net, **QUICK)
    broken = {("bus", bus): vm_pu for bus, vm_pu in net.res_bus.vm_pu.items() if vm_pu < 0.985}
    broken["line", 2] = net.res_line.loading_percent[2]
    found = result.violations.set_index(["limit_element", "limit_index"])
    assert found.reached.to_dict() == pytest.approx(broken) and set(found.status) == {"violated"}
    assert result.outages.broken_limits[1] == len(broken) > 2
    assert all(f"{element} {index} " in result.outages.reason[1] for element, index in broken)


@pytest.mark.parametrize(
    ("columns", "arguments", "message"),
    [
        ({"max_loading_percent_nminus1": "high"}, {}, "max_loading_percent_nminus1 of the line table"),
        ({"min_vm_nminus1_pu": 1.2}, {}, "After an outage, min_vm_pu is above"),
        ({}, {"max_vm_nminus1_pu": 110}, "max_vm_nminus1_pu is in per unit"),
        ({}, {"max_lost_load_mw": -1}, "max_lost_load_mw"),
    ],
)
def test_bad_limits_are_named(columns, arguments, message):
    with pytest.raises(InputError, match=message):
        n_minus_1(limited(**columns), **arguments, **OUTAGE)
