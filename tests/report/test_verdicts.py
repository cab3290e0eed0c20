"""A verdict of "safe" names all that its proof leaves out."""

import math
import re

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
    assert verdict.reasons[-1] == "Held at zero: forecast error at north, terrain at north and other errors at north."
    result = af.run_interval_pf(net, af.uncertain_loads(net, 0.1, by="all"), only=["north"], **QUICK)
    assert findings_of(net, result).verdict.reasons[-1] == "Held at zero: loads (all)."


def test_a_waived_limit_needs_no_rating_and_is_named(net):
    net.line.loc[3, ["max_i_ka", "max_loading_percent"]] = math.nan, math.inf
    verdict = findings_of(net, af.run_interval_pf(net, **QUICK)).verdict
    assert verdict.word == "Safe where checked" and "the loading limit at 1 element" in verdict.reasons[-1]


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
    assert findings_of(net, remedy(net, **LIMITS, **QUICK)).verdict.reasons[2:] == []
    swept = findings_of(net, sweep(net, load_scale=1, **LIMITS | {"max_vm_pu": 1.03}, **WORK))
    assert 1.03 in [line.get_ydata()[0] for line in swept.pictures[-1].draw().axes[0].lines]


def test_a_hosting_capacity_of_nothing_is_not_safe():
    farm = af.fujian_farm().scaled(1e-3)
    result = hosting_capacity(net := feeder(), farm, 3, reactive={"q_mvar": 5}, **LIMITS, **WORK)
    verdict = findings_of(net, result).verdict
    assert (verdict.word, verdict.headline) == ("Undecided", "No farm is proven to fit.")


def every_kind(net):
    return [
        af.run_interval_pf(net, **QUICK),
        sweep(net, load_scale=1, **WORK),
        remedy(net, **QUICK),
        n_minus_1(net, outages=[("line", 1)], **WORK),
        hosting_capacity(net, af.fujian_farm("new"), 1, max_mw=0.01, **WORK),
    ]


def test_no_study_claims_loadings_that_it_waived(net):
    net.line["max_loading_percent"], net.line["max_i_ka"], net.bus["max_vm_pu"] = math.inf, 0.05, 1.1
    results = every_kind(net)
    verdicts = [findings_of(net, result).verdict for result in results]
    assert all(x.status == "safe" and "where checked" in x.word and "loading limit" not in x.headline for x in verdicts)
    assert all("where checked" in repr(result) for result in results[1:])
    for verdict in verdicts[:3]:
        assert "voltage limit is proven to hold" in verdict.headline and "no loading is checked" in verdict.headline
        assert any("above 100 %: line 3" in reason for reason in verdict.reasons)


@pytest.mark.parametrize(
    ("waived", "claim"),
    [
        ([], "Every voltage and loading limit is proven to hold"),
        (["max_vm_pu"], "Every limit that is checked is proven to hold"),
        (["min_vm_pu", "max_vm_pu"], "Every loading limit is proven to hold"),
        (list(LIMITS), "No limit is checked"),
    ],
)
def test_the_headline_names_what_is_checked(waived, claim):
    limits = LIMITS | {name: -math.inf if name == "min_vm_pu" else math.inf for name in waived}
    result = sweep(feeder(), load_scale=1, **limits, **WORK)
    assert findings_of(result.net, result).verdict.headline.startswith(claim)


def test_outages_are_ranked_over_all_their_limits():
    net = feeder()
    # The outage of line 0 passes a voltage limit by much, and a rating by more than any other outage does.
    study = {"min_vm_nminus1_pu": 0.988, "max_loading_percent_nminus1": {("line", 0): 39, ("line", 2): 36}}
    result = n_minus_1(net, outages=[("line", 2), ("line", 0), ("line", 3)], **study, **LIMITS, **WORK)
    findings = findings_of(net, result)
    assert findings.summary[0].frame.outage.tolist()[:2] == ["line 0", "line 2"]
    assert "(bus 1) is too low" in findings.verdict.reasons[0] and "3 more limits" in findings.verdict.reasons[0]
    assert "1 outage cuts off up to 0.5 MW of load" in findings.verdict.headline


def test_a_sweeps_lines_give_each_worst_case_the_worst_first():
    net, levels = feeder(), [3.5, 4.0, 3.75]
    limits = {"min_vm_pu": 0.961, "max_vm_pu": 1.1, "max_loading_percent": 200}
    result = sweep(net, af.uncertain_loads(net, 0.1, by="all"), load_scale=levels, **limits, **WORK)
    assert ["forecast" in reason for reason in result.scenarios.reason] == [False, True, True]
    for line, level in zip(findings_of(net, result).tables[1].frame.reason, sorted(levels, reverse=True), strict=False):
        net.load["scaling"] = 1.1 * level
        pp.runpp(net, **QUICK)
        assert 0 <= net.res_bus.vm_pu.min() - float(re.search(r"down to ([\d.]+)", line)[1]) < 2e-4


def test_a_remedys_farm_table_is_that_after_the_remedy():
    result = remedy(net := windy_feeder(20), **LIMITS, **QUICK)
    farm = findings_of(net, result).files["remedied_farms"].loc[0]
    pp.runpp(result.net, **QUICK)
    assert farm.p_mw == pytest.approx(result.net.res_sgen.p_mw[0]) and farm.p_mw < 0.9 * net.sgen.p_mw[0]
    assert farm.p_mw_max == pytest.approx(af.wind_farms(net).p_mw_max["north"] * farm.scaling)


def test_every_kind_of_power_without_supply_is_named(net):
    dead = pp.create_bus(net, 20.0)
    pp.create_motor(net, dead, 0.2, 0.9)
    pp.create_sgen(net, dead, 0.3)
    verdict = findings_of(net, af.run_interval_pf(net, **QUICK)).verdict
    assert verdict.word == "Safe where supplied" and "0.200 MW, 1 generator of 0.300 MW" in verdict.reasons[-1]
