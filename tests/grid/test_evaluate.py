"""Proven samples: each bracket holds runpp's value at its point."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pandapower.control import DiscreteTapControl
from scipy.optimize import brentq

import affineflow as af
from affineflow.errors import InputError, NotVerifiedWarning
from tests.grid.networks import feeder, feeder_inputs
from tests.grid.oracle import at_points, tolerance, uniform_points

COLUMNS = [("bus", "vm_pu"), ("bus", "va_degree"), ("line", "loading_percent"), ("ext_grid", "q_mvar")]


def assert_brackets(result, nets, points, widest):
    """`widest` is the brackets' mean width, as a share of the spread of the values."""
    for element, column in COLUMNS:
        truth = np.array([net[f"res_{element}"][column] for net in nets])
        low, high = (ends.to_numpy() for ends in result.evaluate(element, column, points))
        assert (low - tolerance(column, truth) <= truth).all() and (truth <= high + tolerance(column, truth)).all()
        assert (high - low).mean(axis=0).sum() <= widest * np.ptp(truth, axis=0).sum()


@pytest.mark.parametrize(("effort", "widest"), [({"refine": False}, 0.03), ({"max_excess": 1e-4}, 0.002)])
def test_brackets_hold_and_narrow_with_refinement(effort, widest):
    net, inputs = feeder(), feeder_inputs(1.0)
    points = pd.concat([uniform_points(inputs, 8), pd.DataFrame({"load": [0, 1, -1], "wind": [0, -1, 1]})])
    assert_brackets(af.run_interval_pf(net, inputs, **effort), at_points(net, inputs, points), points, widest)


def test_brackets_hold_where_a_gen_reaches_its_limit():
    net, inputs = feeder(), feeder_inputs()
    pp.create_gen(net, 3, 1.0, 1.015, min_q_mvar=-9.0, max_q_mvar=-3.0)
    pp.create_gen(net, 1, 1.0, 1.02, min_q_mvar=-90.0, max_q_mvar=90.0)
    nets = at_points(net, inputs, points := uniform_points(inputs, 12), enforce_q_lims=True)
    assert len({found.res_gen.q_mvar[0] > -3.001 for found in nets}) == 2
    assert_brackets(af.run_interval_pf(net, inputs, enforce_q_lims=True), nets, points, 0.5)


def test_brackets_hold_at_every_tap_position():
    net, inputs = feeder(), feeder_inputs(1.0)
    net.load["scaling"] = 2.0
    DiscreteTapControl(net, 0, 0.995, 1.015)
    nets = at_points(net, inputs, points := uniform_points(inputs, 10), run_control=True)
    assert len({found.trafo.tap_pos[0] for found in nets}) > 1
    assert_brackets(af.run_interval_pf(net, inputs, run_control=True), nets, points, 0.5)


def test_brackets_hold_on_a_q_of_u_curve():
    net, knots, shares = feeder(), [0.96, 0.99, 1.03, 1.06], [0.33, 0.0, 0.0, -0.33]
    farm = af.fujian_farm("north").scaled(12)
    af.create_wind_farm(net, 3, farm, 9.0, q_of_u=list(zip(knots, shares, strict=True)))
    points, nets = pd.DataFrame({"north.forecast": [-1.0, 0.3, 1.0]}), []
    for symbol in points["north.forecast"]:
        power = {("sgen", 1, "p_mw"): farm.power(9.0)}

        def with_q(q_mvar, power=power, symbol=symbol):
            inputs = power | {("sgen", 1, "q_mvar"): af.AffineForm(q_mvar)}
            return at_points(net, inputs, pd.DataFrame({"north.forecast": [symbol]}))[0]

        nets.append(with_q(brentq(lambda q: 12 * np.interp(with_q(q).res_bus.vm_pu[3], knots, shares) - q, -4, 4)))
    assert_brackets(af.run_interval_pf(net), nets, points, 0.5)


def test_a_point_that_is_not_admissible_has_no_bounds():
    inputs = {("sgen", 0, "p_mw"): af.AffineForm(3.0, {"a": 1.0, "b": 1.0}, (1.5, 4.0))}
    points = pd.DataFrame({"a": [0.5, 1.0, 1.001, np.nan, -1], "b": [0.5, 0.1, -1.0, 0.0, -0.6]}, list("vwxyz"))
    low, high = af.run_interval_pf(feeder(), inputs).evaluate("sgen", "p_mw", points)
    assert low[0].tolist() == pytest.approx([4.0, *[-np.inf] * 4]) and list(low.index) == list("vwxyz")
    assert high[0].tolist() == pytest.approx([4.0, *[np.inf] * 4])


def test_nothing_is_bracketed_without_a_proof():
    with pytest.warns(NotVerifiedWarning):
        result = af.run_interval_pf(feeder(), {("load", 0, "p_mw"): af.AffineForm(5, {"x": 500})}, refine=False)
    low, high = result.evaluate("bus", "vm_pu", {"x": 0.0})
    assert np.isneginf(low).all(axis=None) and np.isposinf(high).all(axis=None)


def test_dead_elements_and_their_symbols_are_as_in_the_tables():
    net = feeder()
    net.line.at[1, "in_service"] = False
    low, _ = af.run_interval_pf(net, feeder_inputs()).evaluate("bus", "vm_pu", [{"wind": 1.0}, {"load": 1.0}])
    assert low[3].isna().all() and low.at[0, 2] > low.at[1, 2]


@pytest.mark.parametrize(
    ("points", "message"),
    [
        ({"wnid": [0.1]}, "no symbol is named 'wnid'. Did you mean 'wind'"),
        ({"wind": ["a"]}, "must hold numbers"),
        ({"wind": [0.1], "load": [0.1, 0.2]}, "as many values"),
        (pd.DataFrame([[0, 0]], columns=["wind", "wind"]), "more than one column"),
        (np.zeros((2, 2)), "a column per symbol"),
    ],
)
def test_bad_points_are_named(points, message):
    with pytest.raises(InputError, match=message):
        af.run_interval_pf(feeder(), feeder_inputs()).evaluate("bus", "vm_pu", points)
