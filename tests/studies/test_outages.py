"""Contingencies of several elements, busbars and shared slacks, against runpp."""

import copy

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pytest

import affineflow as af
from affineflow.errors import InputError
from affineflow.studies.islands import Islands
from tests.studies.nets import LIMITS, QUICK, WORK, feeder


def assert_as_runpp(row, net, **options):
    pp.runpp(net, lightsim2grid=False, **QUICK, **options)
    assert row.islanded_buses == net.res_bus.vm_pu.isna().sum()
    assert row.lost_load_mw == pytest.approx(net.load.p_mw.sum() - net.res_load.p_mw.sum())
    assert row.vm_pu_min == pytest.approx(net.res_bus.vm_pu.min(), abs=1e-7)
    assert row.loading_percent_max == pytest.approx(net.res_line.loading_percent.max(), abs=1e-4)


def without(net, **indices):
    after = copy.deepcopy(net)
    for element, chosen in indices.items():
        after[element].loc[chosen, "in_service"] = False
    return after


def test_two_lines_cut_off_what_neither_does_alone():
    net = feeder()
    net.line["name"] = ["a", "b", "north\xa0east", "d"]
    tower = af.Contingency("tower", [("line", np.int64(1)), ("line", "north east")])
    result = af.n_minus_1(net, outages=[("line", 1), tower], max_lost_load_mw=1, **LIMITS, **WORK)
    row = result.outages.iloc[2]
    assert row[["element", "index", "name", "status"]].tolist() == ["contingency", 0, "tower", "violated"]
    assert_as_runpp(row, without(net, line=[1, 2]))
    assert result.witness("tower").net.line.in_service.tolist() == [True, False, False, True]
    assert result.run("contingency", 0).res_bus.equals(result.run(tower).res_bus)
    with pytest.raises(InputError, match="Did you mean 'tower'"):
        result.run("towr")


@pytest.mark.parametrize(("mentions", "left"), [(2, 1), (3, 0), (4, 0)])
def test_each_mention_takes_one_circuit(mentions, left):
    net = feeder()
    net.line.at[3, "parallel"] = 3
    row = af.n_minus_1(net, outages=af.Contingency("x", [("line", 3)] * mentions), **LIMITS, **WORK).outages.iloc[1]
    net.line.loc[3, ["parallel", "in_service"]] = max(left, 1), left > 0
    assert_as_runpp(row, net)
    assert ("2 of the 3 parallel circuits of line 3" in row.reason) == (left == 1)


@pytest.mark.parametrize(
    ("coupler", "buses", "lines"), [("CB", [1], [0]), ("DS", [1, 4], [0, 1]), (None, [1, 4], [0, 1])]
)
def test_only_a_breaker_keeps_a_busbar_fault_from_a_fused_bus(coupler, buses, lines):
    net = feeder()
    pp.create_load(net, pp.create_bus(net, 20.0), 0.7)
    net.line.at[1, "from_bus"], net.line.at[0, "parallel"] = 4, 2
    pp.create_switch(net, 1, 4, "b", type=coupler)
    # This cable is not attached to the busbar, and goes on charging.
    pp.create_switch(net, 1, pp.create_line_from_parameters(net, 1, 3, 9.0, 0.3, 0.1, 400.0, 0.3), "l", closed=False)
    row = af.n_minus_1(net, outages=[("bus", 1)], **LIMITS, **WORK).outages.iloc[1]
    assert_as_runpp(row, without(net, bus=buses, line=lines))
    assert ("No breaker parts bus 1 from bus 4" in row.reason) == (coupler != "CB")


def test_a_busbar_takes_its_slack_and_a_standing_list_may_name_what_is_out():
    net = feeder()
    pp.create_ext_grid(net, 3, vm_pu=1.01)
    net.line.at[1, "in_service"] = False
    outages = [("bus", 3), af.Contingency("x", [("line", 1), ("line", 3)])]
    rows = af.n_minus_1(net, outages=outages, **LIMITS, **WORK).outages
    assert_as_runpp(rows.iloc[1], without(net, bus=[3], line=[3]))
    assert rows.status[2] == "safe" and "line 1 is out of service already" in rows.reason[2]


def test_the_units_that_are_left_share_a_lost_gen():
    net = pn.case9()
    net.gen["slack_weight"], net.ext_grid["slack_weight"] = [2.0, 3.0], 1.0
    result = af.n_minus_1(net, outages=[("gen", 0)], distributed_slack=True, **LIMITS, **WORK)
    assert_as_runpp(result.outages.iloc[1], after := without(net, gen=[0]), distributed_slack=True)
    assert result.run("gen", 0).res_gen.p_mw[1] == pytest.approx(after.res_gen.p_mw[1]) != net.gen.p_mw[1]


def test_islands_are_those_of_pandapowers_own_search():
    net, rng = pn.example_multivoltage(), np.random.default_rng(0)
    net.switch.loc[rng.choice(net.switch.index, 3), "closed"] = False
    pp.create_ext_grid(net, 50)
    islands, dead = Islands(net), pp.topology.unsupplied_buses(net)
    elements = [(x, index) for x in ("line", "trafo", "trafo3w", "impedance", "ext_grid") for index in net[x].index]
    for gone in [[x] for x in elements[::3]] + [[elements[x] for x in rng.choice(len(elements), 3)] for _ in range(5)]:
        for element, index in gone:
            net[element].at[index, "in_service"] = False
        assert set(islands.cut_off(gone)) == pp.topology.unsupplied_buses(net) - dead
        for element, index in gone:
            net[element].at[index, "in_service"] = True


@pytest.mark.parametrize(
    ("contingencies", "message"),
    [
        ([("", [("line", 0)])], "must be text"),
        ([("x", [])], "needs a list of pairs"),
        ([("x", ("line", 0))], "needs a list of pairs"),
        ([("x", [("lines", 0)])], "Did you mean 'line'"),
        ([("x", [("line", 0.5)])], "needs an index or a name"),
        ([("x", [("line", 9)])], "The contingency 'x': The net has no line 9"),
        ([("x", [("bus", "spurs")])], "Did you mean 'spur'"),
        ([("x", [("line", 0)]), ("x", [("line", 1)])], "Two different contingencies"),
    ],
)
def test_a_bad_contingency_is_named(contingencies, message):
    with pytest.raises(InputError, match=message):
        af.n_minus_1(feeder(), outages=[af.Contingency(*given) for given in contingencies])
