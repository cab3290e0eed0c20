import warnings

import pandapower as pp
import pandapower.networks as pn
import pytest
from pandapower.control import DiscreteTapControl

import affineflow as af
from affineflow.errors import ScopeWarning
from affineflow.grid.checks.scope import warn_of_scope
from tests.grid.oracle import assert_encloses


@pytest.fixture
def net():
    return pn.simple_four_bus_system()


def test_asymmetric_loads_move_with_the_others_in_a_flow_that_is_called_balanced(net):
    pp.create_asymmetric_load(net, 3, 0.01, 0.02, 0.0, q_b_mvar=0.005, scaling=0.5)
    inputs = af.uncertain_loads(net, 0.2, by="all")
    with pytest.warns(ScopeWarning, match="balanced"):
        result = af.run_interval_pf(net, inputs)
    assert_encloses(result, net, inputs, within=1.01)
    assert result.table("asymmetric_load", "p_mw").iloc[0].tolist() == pytest.approx([0.015, 0.012, 0.018])


def test_asymmetric_loads_never_share_a_symbol_by_their_index(net):
    pp.create_asymmetric_load(net, 3, 0.01)

    def symbols(**choice):
        return {symbol for form in af.uncertain_loads(net, 0.2, **choice).values() for symbol in form.coefficients}

    assert symbols() == {"load 0.load", "load 1.load", "asymmetric_load 0.load"}
    assert symbols(by={0: "a", 1: "a"}) == {"a.load", "asymmetric_load 0.load"}
    assert symbols(loads=[0]) == {"load 0.load"}


def test_run_control_without_a_controller_is_warned_of(net):
    with pytest.warns(ScopeWarning, match="no controller can move"):
        af.run_interval_pf(net, run_control=True)


@pytest.mark.parametrize(
    ("element", "column", "value"),
    [
        ("controller", "in_service", False),
        ("trafo", "in_service", False),
        ("trafo", "tap_changer_type", None),
        ("trafo", "tap_step_percent", 0.0),
        ("trafo", "tap_max", -2),
    ],
)
def test_a_controller_that_cannot_move_is_warned_of(net, element, column, value):
    DiscreteTapControl(net, 0, 0.99, 1.02)
    with warnings.catch_warnings(action="error"):
        warn_of_scope(net, {"run_control": True})
    net[element].at[0, column] = value
    with pytest.warns(ScopeWarning, match="no controller can move"):
        warn_of_scope(net, {"run_control": True})
