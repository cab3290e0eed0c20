"""The screen's bounds after an outage, against runpp and a closed form."""

import copy
import itertools
import logging
import random

import mpmath as mp
import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pytest

import affineflow as af
from affineflow.grid.net_limits import Limits
from affineflow.grid.screening.screen import OutageScreen
from tests.grid.oracle import solved, symbols_of, values_at
from tests.grid.random_outages import check_random_outages

ANY_STATE = {"min_vm_pu": 0.1, "max_vm_pu": 1.9, "max_loading_percent": 1e6}


def screen_of(net, inputs, **options):
    limits = Limits(net, ANY_STATE)
    return OutageScreen(af.run_interval_pf(net, inputs, refine=False, **options)._problem, limits), limits


def assert_holds_closely(net, inputs, outages, slack_pu, **options):
    """Every bound holds at the corners, and no voltage's is more than `slack_pu` beyond them."""
    screen, limits = screen_of(net, inputs, **options)
    symbols = symbols_of(inputs)
    corners = [dict(zip(symbols, x, strict=True)) for x in itertools.product([-1, 1], repeat=len(symbols))]
    for elements in outages:
        after = copy.deepcopy(net)
        for element, index in elements:
            after[element].at[index, "in_service"] = False
        truths = [limits.solved(solved(after, values_at(inputs, x), **options)) for x in corners]
        reached, bound = np.fmax.reduce(truths), screen.enclose(screen.effects.of(elements), False)[1].bound
        is_voltage, is_live = limits.unit < 1, bound > -np.inf
        assert (reached[is_live] <= bound[is_live] + 1e-7 * limits.unit[is_live]).all()
        assert np.array_equal(np.isnan(reached[is_voltage]), ~is_live[is_voltage])
        assert (bound - reached)[is_voltage & is_live].max() < slack_pu


@pytest.mark.parametrize("seed", [0, 4, 240])
def test_no_outage_of_a_random_network_leaves_the_screens_bounds(seed, caplog):
    caplog.set_level(logging.CRITICAL)
    outcomes, faults = check_random_outages(random.Random(seed), corners=1)
    assert faults == [] and outcomes["safe"]


def test_lines_islands_and_gens_are_screened_closely():
    net = pn.case30()
    outages = [[("line", 9)], [("line", 33)], [("line", 15)], [("gen", 1)], [("line", 2), ("line", 6)], [("shunt", 0)]]
    assert_holds_closely(net, af.uncertain_loads(net, 0.05, by="all"), outages, 0.003)


def test_units_that_may_reach_their_reactive_limits_are_screened():
    net = pn.case118()
    inputs, outages = af.uncertain_loads(net, 0.02, by="all"), [[("line", 20)], [("trafo", 2)], [("gen", 7)]]
    at_limits = [
        solved(net, values_at(inputs, dict.fromkeys(symbols_of(inputs), x)), enforce_q_lims=True) for x in (-1, 1)
    ]
    assert len({(abs(x.res_gen.vm_pu - x.gen.vm_pu) > 1e-9).sum() for x in at_limits}) == 2
    assert_holds_closely(net, inputs, outages, 0.004, enforce_q_lims=True)


def test_the_distributed_slack_shares_a_lost_gen():
    net = pn.case30()
    net.gen["slack_weight"] = [1.0, 2.0, 0.0, 0.5, 1.0]
    outages = [[("gen", 1)], [("gen", 2)], [("line", 15)]]
    assert_holds_closely(net, af.uncertain_loads(net, 0.05, by="all"), outages, 0.002, distributed_slack=True)


@pytest.mark.parametrize(("x_pu", "spread_pu"), [(0.2, 0.1), (0.2, 0.0), (0.2, 1e-7), (1e-5, 0.1)])
def test_the_bounds_hold_a_voltage_in_60_digits(x_pu, spread_pu):
    net = pp.create_empty_network()
    slack, end = pp.create_buses(net, 2, 1.0)
    pp.create_ext_grid(net, slack)
    for _ in range(2):
        pp.create_line_from_parameters(net, slack, end, 1.0, 0.0, x_pu, 0.0, 1.0)
    inputs = {("load", pp.create_load(net, end, 0.75), "p_mw"): af.AffineForm(0.75, {"load": spread_pu})}
    screen, _ = screen_of(net, inputs)
    bound = screen.judge([("line", 0)]).verdict.bound
    with mp.workdps(60):
        x = 1 / mp.mpf(screen._model.network.admittance[1, 1].imag)
        highest, lowest = (mp.sqrt(0.5 + mp.sqrt(0.25 - (x * (0.75 + s * mp.mpf(spread_pu))) ** 2)) for s in (-1, 1))
        assert -bound[1] <= lowest and highest <= bound[3]
    assert bound[3] + bound[1] < 2 * float(highest - lowest) + 1e-5
