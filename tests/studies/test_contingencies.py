import copy

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pytest

import affineflow as af
from affineflow.errors import InputError
from affineflow.studies import n_minus_1
from affineflow.studies.islands import Islands
from tests.studies.nets import LIMITS, WORK, windy_feeder
from tests.studies.truth import contradictions, keeps


def by_outage(result):
    return result.outages.set_index(["element", "index"]).sort_index()


def test_every_verdict_on_ieee_30_agrees_with_runpp():
    net, limits = pn.case30(), {"min_vm_pu": 0.92, "max_vm_pu": 1.1, "max_loading_percent": 122}
    for bus in (10, 20, 29):
        af.create_wind_farm(net, bus, af.fujian_farm(f"farm {bus}").scaled(20), 9.0)
    before, inputs = pp.to_json(net), af.uncertain_loads(net, 0.05, by="all")
    result = n_minus_1(net, inputs, **limits, **WORK)
    assert pp.to_json(net) == before
    counts = result.outages.status.value_counts()
    assert len(result.outages) == 1 + 41 + 5 and counts["safe"] > 20 and counts["violated"] > 3
    assert (result.outages.limit_column == "loading_percent").any()
    assert contradictions(net, inputs, result, limits, samples=3) == []


def test_islands_are_the_buses_that_runpp_leaves_dead():
    net = pn.example_multivoltage()
    islands, cutting = Islands(net), 0
    for outage in [
        ("trafo3w", 0),
        ("impedance", 0),
        *(("trafo", x) for x in net.trafo.index),
        ("line", 2),
        ("line", 14),
    ]:
        after = copy.deepcopy(net)
        after[outage[0]].at[outage[1], "in_service"] = False
        pp.rundcpp(after, numba=False)
        assert set(islands.cut_off([outage])) == set(after.bus.index[after.res_bus.va_degree.isna()])
        cutting += bool(islands.cut_off([outage]))
    assert cutting >= 2


def test_lost_load_and_wind_are_reported():
    net = windy_feeder(scaling=0.5)
    net.load.at[2, "scaling"] = 0.8
    pp.create_load(net, 3, 7.0, in_service=False)
    pp.create_motor(net, 3, 0.09, 0.9, efficiency_percent=90)
    pp.create_gen(net, 1, 0.7, vm_pu=1.01)
    outages, power = by_outage(n_minus_1(net, **LIMITS, **WORK)), af.fujian_farm().scaled(3).power(9.0)
    spur = outages.loc["line", 3]
    assert (spur.islanded_buses, spur.status) == (1, "safe") and "cuts off 1 bus" in spur.reason
    lost = spur[["lost_load_mw", "lost_wind_mw", "lost_wind_mw_max"]].tolist()
    assert lost == pytest.approx([0.5, power.center, power.interval[1]])
    assert outages.lost_generation_mw["gen", 0] == 0.7 and outages.islanded_buses.sum() == 1


def test_a_violation_has_a_witness_to_open():
    net = windy_feeder(14)
    result = n_minus_1(net, outages={"line": [0, 2]}, **LIMITS, **WORK)
    row, witness = by_outage(result).loc["line", 2], result.witness("line", 2)
    assert (result.verdict, row.status, row.cause) == ("violated", "violated", "north.forecast")
    assert result.run("line", 2).res_bus.vm_pu[3] < 1.05 < row.reached <= row.bound
    pp.runpp(witness.net, numba=False)
    assert not witness.net.line.in_service[2] and not keeps(witness.net, LIMITS)
    assert ("line", 2, 3) in set(result.violations[["element", "index", "limit_index"]].itertuples(index=False))
    with pytest.raises(InputError, match="is safe, so it has no witness"):
        result.witness("none")


def test_an_outage_takes_one_of_parallel_circuits():
    net = windy_feeder()
    net.line.loc[3, ["parallel", "max_i_ka"]] = 2, 0.06
    outages = by_outage(n_minus_1(net, outages=[("line", 3)], **LIMITS, **WORK))
    assert outages.status.tolist() == ["violated", "safe"]
    assert outages.loc["line", 3][["islanded_buses", "limit_index"]].tolist() == [0, 3]


def test_what_is_not_proven_is_never_safe():
    net, waived = windy_feeder(), {"min_vm_pu": -np.inf, "max_vm_pu": np.inf, "max_loading_percent": np.inf}
    assert set(n_minus_1(net, min_vm_pu=0.9, max_vm_pu=1.1, **WORK).outages.status) == {"undecided"}
    no_slack = by_outage(n_minus_1(net, outages="ext_grid", **waived, **WORK)).loc["ext_grid", 0]
    assert (no_slack.status, no_slack.islanded_buses, no_slack.lost_load_mw) == ("undecided", 4, 4.0)

    net.load[["p_mw", "q_mvar"]] *= 7
    study = {"inputs": af.uncertain_loads(net, 0.5, by="all"), "outages": [("line", 0)], "refine": False, **WORK}
    collapsing = by_outage(n_minus_1(net, **study, **waived)).loc["line", 0]
    assert collapsing.status == "undecided" and "Not verified" in collapsing.reason
    result = n_minus_1(net, **study, **LIMITS)
    assert "Not verified" in result.outages.reason[1] and result.outages.status[1] == "violated"
    assert contradictions(net, study["inputs"], result, LIMITS, samples=0) == []


@pytest.mark.parametrize(
    ("outages", "message"),
    [("lines", "Did you mean 'line'"), ([("line", 9)], "no line 9"), (["trafo"], "no element"), ([3], "a pair")],
)
def test_bad_outages_are_named(outages, message):
    with pytest.raises(InputError, match=message):
        n_minus_1(windy_feeder(), outages=outages)


def test_a_farm_that_trips_stops_holding_its_voltage():
    net = windy_feeder(vm_pu=1.02)
    row = by_outage(n_minus_1(net, outages=["sgen"], **LIMITS | {"min_vm_pu": 1.0}, **WORK)).loc["sgen", 0]
    net.sgen["in_service"] = net.gen["in_service"] = False
    pp.runpp(net, numba=False)
    assert row.status == "violated" and row.reached == pytest.approx(net.res_bus.vm_pu.min())
