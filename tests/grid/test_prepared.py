import copy

import pandapower as pp
import pandapower.networks as pn
import pandas as pd
import pytest

import affineflow as af
from affineflow.errors import ConvergenceError, InputError
from tests.grid.networks import cigre_with_farm, feeder, feeder_inputs
from tests.grid.oracle import assert_encloses, differences, solved

X = af.AffineForm(1.0, {"x": 0.5})


def test_the_net_is_unchanged_and_later_edits_do_not_reach_the_result():
    net = feeder()
    pp.create_dcline(net, 1, 3, 1.0, 1.0, 0.0, 1.02, 1.02)
    before, original = pp.to_json(net), copy.deepcopy(net)
    result = af.run_interval_pf(net, feeder_inputs())
    assert pp.to_json(net) == before
    net.line["max_i_ka"] *= 2
    net.load.drop(0, inplace=True)
    assert differences(result, solved(original)) == []


def test_without_inputs_the_ranges_are_runpps_values():
    net = pn.case14()
    result = af.run_interval_pf(net)
    assert_encloses(result, net, {})
    assert (result.res_bus.vm_pu_max - result.res_bus.vm_pu_min).max() < 1e-9
    assert list(result.impacts("bus", "vm_pu")) == ["nonlinear"]
    assert result.worst_case("bus", 3, "vm_pu", "max").point == {}


def test_a_prepared_net_gives_what_separate_calls_give():
    net = cigre_with_farm(power_factor=-0.95)
    prepared, smaller = af.PreparedNetwork(net), af.fujian_farm("north").scaled(5)
    for speed_m_s, level, farms in ((4.0, 0.5, {}), (14.0, 1.1, {}), (9.0, 0.8, {"north": smaller})):
        changed = copy.deepcopy(net)
        changed.load["p_mw"] *= level
        af.attach_wind_farm(
            changed, 0, farms.get("north", af.wind_farms(net).plant["north"]), speed_m_s, power_factor=-0.95
        )
        result = prepared.run(values={("load", "p_mw"): changed.load.p_mw}, farms=farms, forecast_speed_m_s=speed_m_s)
        pd.testing.assert_frame_equal(result.res_line, af.run_interval_pf(changed).res_line, atol=1e-6, rtol=1e-6)
        assert result.worst_case("bus", 7, "vm_pu", "max").net.load.p_mw.equals(changed.load.p_mw)


def test_a_scenario_that_fails_does_not_spoil_the_next():
    prepared = af.PreparedNetwork(feeder())
    with pytest.raises(ConvergenceError):
        prepared.run({("load", 0, "p_mw"): 900.0})
    assert differences(prepared.run(), solved(feeder())) == []


def test_every_bad_input_is_reported_at_once():
    inputs = {("laod", 0, "p_mw"): X, ("load", 77, "p_mw"): X, ("load", 0, "p_kw"): X, "load": X}
    with pytest.raises(InputError) as caught:
        af.run_interval_pf(feeder(), inputs | {("sgen", 0, "p_mw"): float("nan")})
    for words in ("Did you mean 'load'", "index 77", "Did you mean 'p_mw'", "(element, index, column)", "not nan"):
        assert words in str(caught.value)


@pytest.mark.parametrize(
    ("arguments", "error", "words"),
    [
        ({"enforce_q_lim": True}, InputError, "Did you mean 'enforce_q_lims'"),
        ({"max_exces": 0.1}, InputError, "Did you mean 'max_excess'"),
        ({"max_excess": -1}, InputError, "max_excess"),
        ({"max_excess": 0.1, "refine": False}, InputError, "refine=False"),
        ({"algorithm": "newton"}, InputError, "newton"),
        ({"inputs": [X]}, InputError, "must map"),
        ({"inputs": {("load", 0, "p_mw"): 900 * X}}, ConvergenceError, "centre"),
        (
            {
                "inputs": {
                    ("load", 0, "p_mw"): af.AffineForm(0, {"a": 1, "b": 1}, (1.5, 2)),
                    ("sgen", 0, "p_mw"): af.AffineForm(0, {"a": 1, "b": -1}, (1.5, 2)),
                }
            },
            InputError,
            r"No point.*'load', 0.*'sgen', 0",
        ),
    ],
)
def test_a_bad_call_names_its_cause(arguments, error, words):
    with pytest.raises(error, match=words):
        af.run_interval_pf(feeder(), **arguments)


def test_too_many_symbols_for_a_grid_are_refused(monkeypatch):
    monkeypatch.setattr("affineflow.grid.run.problem.MAX_COEFFICIENTS", 20)
    with pytest.raises(InputError, match="2 independent symbols are too many"):
        af.run_interval_pf(feeder(), feeder_inputs())


def test_the_first_element_of_a_kind_does_not_reach_a_prepared_net():
    net = feeder()
    prepared = af.PreparedNetwork(net)
    pp.create_shunt(net, 2, 3.0)
    pp.create_storage(net, 2, 1.0, 5.0)
    result = prepared.run(feeder_inputs())
    assert differences(result, solved(feeder())) == []
    assert len(result.worst_case("bus", 2, "vm_pu", "min").net.shunt) == 0
