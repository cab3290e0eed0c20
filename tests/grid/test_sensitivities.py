import copy
import random
from functools import cache
from unittest import mock

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pytest
from pandapower.control import DiscreteTapControl
from scipy.optimize import newton

import affineflow as af
from affineflow.errors import InputError
from affineflow.grid.run.case import Case
from affineflow.grid.run.problem import TANGENT_STEP
from affineflow.grid.sensitivities.point import slopes_by
from affineflow.solver.linalg.factors import Factors
from affineflow.solver.taylor import TaylorModel
from tests.grid import networks
from tests.grid.derivatives import POWERS, Differences, columns_of, misses, outside, solved_in_place
from tests.grid.networks import feeder_inputs
from tests.grid.oracle import solved, symbols_of, values_at
from tests.grid.random_sensitivities import check_random_sensitivities

MAIN = [("bus", x) for x in ("vm_pu", "va_degree", "p_mw", "q_mvar")] + [("losses", "p_mw"), ("load", "p_mw")]
MAIN += [("line", "q_to_mvar"), ("trafo", "loading_percent"), ("ext_grid", "p_mw"), ("gen", "p_mw"), ("gen", "q_mvar")]


_feeder = cache(networks.feeder)


def feeder():
    return copy.deepcopy(_feeder())


def with_gen(**gen):
    net = feeder()
    pp.create_gen(net, 3, 1.0, 1.015, slack_weight=1.0, **gen)
    return net


def with_zip_load():
    net = with_gen()
    net.load[["const_z_p_percent", "const_i_p_percent", "const_z_q_percent"]] = 30.0, 20.0, 60.0
    return net


def with_fused_and_dead_bus():
    net = with_gen()
    pp.create_switch(net, 2, pp.create_bus(net, 20), "b")
    pp.create_load(net, pp.create_bus(net, 20), 1.0)
    return net


def assert_holds(net, inputs, bus, columns, points, options=(), **run):
    """Hold the ranges against runpp's derivatives at the points, and those of a run at the first point too."""
    options, cells = dict(options), [values_at(inputs, dict(zip(symbols_of(inputs), x, strict=True))) for x in points]
    result = af.run_interval_pf(net, inputs, **run, **options)
    at_first = af.run_interval_pf(net, cells[0], refine=False, **options)
    truths = [Differences(net, bus, values, **options) for values in cells]
    for name in columns:
        found = result.sensitivities(*name, bus)
        assert found.reason is None
        assert misses(at_first.sensitivities(*name, bus), truths[0], bus, *name) == []
        assert [line for truth in truths for line in outside(found, truth, bus, *name)] == []
    return result, truths


def test_every_column_has_runpps_derivatives_without_any_uncertainty():
    net = pn.example_multivoltage()
    result, truth = af.run_interval_pf(net), Differences(net, 38)
    assert [x for name in columns_of(net) for x in misses(result.sensitivities(*name, 38), truth, 38, *name)] == []
    found = result.sensitivities("bus", "vm_pu", 38)
    assert (found.per_mw_min <= found.per_mw + 1e-9).all(axis=None)
    assert np.allclose(found.per_mw_min, found.per_mw_max, rtol=1e-4, atol=1e-9)


@pytest.mark.parametrize(
    ("net", "bus", "options"),
    [
        pytest.param(with_gen(), 0, {}, id="slack"),
        pytest.param(with_gen(), 3, {}, id="held voltage"),
        pytest.param(with_zip_load(), 2, {}, id="ZIP load"),
        pytest.param(with_gen(), 2, {"distributed_slack": True}, id="distributed slack"),
        pytest.param(with_gen(min_q_mvar=-9.0, max_q_mvar=-8.0), 3, {"enforce_q_lims": True}, id="at a limit"),
        pytest.param(with_fused_and_dead_bus(), 4, {}, id="fused"),
        pytest.param(with_fused_and_dead_bus(), 5, {}, id="without supply"),
    ],
)
def test_each_kind_of_bus_has_runpps_derivatives(net, bus, options):
    assert_holds(net, feeder_inputs(0.2), bus, MAIN, [(1, -1)], options, refine=False)


def test_ranges_are_little_wider_than_what_runpp_reaches_in_a_split_box():
    columns, corners = [("bus", "vm_pu"), ("losses", "p_mw")], [(1, -1), (-1, 1)]
    effort = {"max_boxes": 5, "max_excess": 1e-6}
    result, truths = assert_holds(feeder(), feeder_inputs(), 3, columns, corners, **effort)
    assert result.refinement.boxes > 1
    for name in columns:
        found = result.sensitivities(*name, 3)
        reached = np.ptp([truth("per_mw", *name)[0] for truth in truths], axis=0).sum()
        assert (found.per_mw_max - found.per_mw_min).to_numpy().sum() < 1.05 * reached


def test_uncertain_impedances_and_ratings_are_covered():
    inputs = {
        ("line", 1, "length_km"): af.AffineForm(4.0, {"x": 0.4}),
        ("trafo", 0, "vk_percent"): af.AffineForm(12.0, {"x": 1.2}),
        ("line", 1, "max_i_ka"): af.AffineForm(0.362, {"x": 0.05}),
    }
    net, columns = feeder(), [("bus", "vm_pu"), ("line", "loading_percent"), ("line", "ql_mvar")]
    net.trafo["vk_percent"], net.line["max_i_ka"] = 12.0, 0.362
    result, truths = assert_holds(net, inputs, 3, columns, [(1,), (-1,)], refine=False)
    for name in columns:
        found = result.sensitivities(*name, 3)
        reached = np.ptp([truth("per_mw", *name)[0] for truth in truths], axis=0).sum()
        assert (found.per_mw_max - found.per_mw_min).to_numpy().sum() < 1.5 * reached


def test_a_set_narrows_the_ranges():
    net, inputs, name = feeder(), feeder_inputs(), ("losses", "p_mw")
    in_budget, _ = assert_holds(net, inputs, 3, [name], [(0, -0.5)], within=af.Budget(0.5))
    found = [x.sensitivities(*name, 3) for x in (in_budget, af.run_interval_pf(net, inputs))]
    narrow, wide = ((x.per_mw_max - x.per_mw_min).to_numpy().sum() for x in found)
    assert narrow < wide / 2


def test_a_farm_on_its_curve_answers_with_reactive_power():
    curve, net, plain = [(0.9, 0.3), (1.0, 0.0), (1.05, -0.3)], feeder(), feeder()
    farm = af.create_wind_farm(net, 3, af.fujian_farm("north").scaled(12), 9.0, q_of_u=curve)
    result = af.run_interval_pf(net)
    pp.create_sgen(plain, 3, net.sgen.at[farm, "p_mw"])

    def on_curve(net, values):
        def gap(q_mvar):
            vm_pu = solved_in_place(net, {**values, ("sgen", farm, "q_mvar"): q_mvar})["res_bus"].vm_pu[3]
            return 12 * np.interp(vm_pu, *zip(*curve, strict=True)) - q_mvar

        q_mvar = newton(gap, net.sgen.at[farm, "q_mvar"], tol=1e-5)
        return solved_in_place(net, {("sgen", farm, "q_mvar"): q_mvar})

    most = {("sgen", farm, "p_mw"): result.res_sgen.p_mw_max[farm]}
    center, corner = (Differences(plain, 2, values, 0.01, on_curve) for values in ({}, most))
    for name in ("bus", "vm_pu"), ("sgen", "q_mvar"):
        found = result.sensitivities(*name, 2)
        assert misses(found, center, 2, *name) + outside(found, corner, 2, *name) == []
    assert found.reason is None
    assert found.per_mvar.at[farm, 2] < -0.2


def test_a_current_through_zero_has_no_derivative_but_a_range():
    net = feeder()
    net.line["c_nf_per_km"], net.sgen["p_mw"] = 0.0, 0.0
    result = af.run_interval_pf(net, {("sgen", 0, "p_mw"): af.AffineForm(0.0, {"x": 1.0})})
    found = result.sensitivities("line", "i_ka", [2, 3])
    assert found.per_mw.at[1, 2] == 0
    assert np.isnan([found.per_mw.at[1, 3], found.per_mvar.at[1, 3]]).all()
    one_mw_ka = 1 / (np.sqrt(3) * 20 * solved(net).res_bus.vm_pu[3])
    assert [-found.per_mw_min.at[1, 3], found.per_mw_max.at[1, 3]] == pytest.approx([one_mw_ka] * 2, rel=0.01)


def stepping():
    net = feeder()
    DiscreteTapControl(net, 0, 1.0, 1.02)
    return af.run_interval_pf(net, {("load", 0, "q_mvar"): af.AffineForm(1.5, {"x": 6.0})}, run_control=True)


def switching():
    limit = solved(with_gen()).res_gen.q_mvar[0] + 0.01
    return af.run_interval_pf(with_gen(min_q_mvar=-50, max_q_mvar=limit), feeder_inputs(), enforce_q_lims=True)


def not_verified():
    with pytest.warns(af.NotVerifiedWarning):
        return af.run_interval_pf(feeder(), feeder_inputs(50.0), refine=False)


@pytest.mark.parametrize(
    ("run", "reason"), [(stepping, "tap changer"), (switching, "reactive limit"), (not_verified, "not verified")]
)
def test_no_range_is_given_where_none_is_proven(run, reason):
    found = run().sensitivities("bus", "vm_pu", 2)
    assert reason in found.reason
    for name in POWERS:
        assert np.isfinite(getattr(found, name)).all(axis=None)
        assert np.isneginf(getattr(found, f"{name}_min")).all(axis=None)
        assert np.isposinf(getattr(found, f"{name}_max")).all(axis=None)


@pytest.mark.parametrize("max_q_mvar", [0.0, 5.0])
def test_a_unit_that_gives_just_its_reactive_limit_stays_there(max_q_mvar):
    net = feeder()
    stub, slack = pp.create_bus(net, net.bus.vn_kv[net.ext_grid.bus[0]]), net.ext_grid.loc[0]
    pp.create_impedance(net, slack.bus, stub, 0.0, 0.2, 100)
    pp.create_gen(net, stub, 0.0, slack.vm_pu, min_q_mvar=0.0, max_q_mvar=max_q_mvar)
    found = af.run_interval_pf(net, enforce_q_lims=True).sensitivities("bus", "vm_pu", stub)
    assert found.per_mvar.at[stub, stub] == pytest.approx(0.2 / 100 / slack.vm_pu)


def test_all_buses_and_columns_share_one_factorisation_and_keep_their_labels():
    net = pn.case14()
    pp.toolbox.reindex_buses(net, {bus: 100 - bus for bus in net.bus.index})
    result = af.run_interval_pf(net)
    with mock.patch.object(Factors, "__init__", autospec=True, side_effect=Factors.__init__) as factoring:
        with mock.patch("affineflow.grid.sensitivities.point.BLOCK_COEFFICIENTS", 200):
            whole = result.sensitivities("bus", "vm_pu").per_mvar
        result.sensitivities("line", "loading_percent")
    assert factoring.call_count <= 1
    assert whole.index.equals(net.bus.index)
    assert whole.columns.tolist() == net.bus.index.tolist()
    assert np.allclose(result.sensitivities("bus", "vm_pu", [87, 96, 87]).per_mvar, whole[[87, 96, 87]])
    assert result.sensitivities("trafo3w", "loading_percent", 87).per_mw_max.shape == (0, 1)


def test_the_same_factors_give_derivatives_by_setpoints():
    net, cells = with_gen(), [("gen", 0, "vm_pu"), ("gen", 0, "p_mw")]
    nominal = af.run_interval_pf(net)._problem.nominal
    values, moves = nominal.case.given.center, np.zeros((nominal.model.cells.count, 2))
    moves[[nominal.model.cells.position(cell) for cell in cells], [0, 1]] = TANGENT_STEP
    slopes = slopes_by(nominal, Case(nominal.model, TaylorModel.of(values, moves)), "line", "q_to_mvar")
    for cell, found in zip(cells, slopes.T, strict=True):
        own = net.gen.at[0, cell[2]]
        before, after = (
            solved_in_place(copy.deepcopy(net), {cell: own + x})["res_line"].q_to_mvar for x in (-1e-4, 1e-4)
        )
        assert found == pytest.approx((after - before) / 2e-4, rel=1e-4)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [(("bus", "vm"), "no column 'vm'"), (("bus", "vm_pu", [1, 9]), "no bus 9"), (("trafo", "tap_pos"), "whole steps")],
)
def test_a_wrong_request_is_refused_by_name(arguments, message):
    with pytest.raises(InputError, match=message):
        af.run_interval_pf(feeder()).sensitivities(*arguments)


def test_a_random_network_has_runpps_derivatives():
    assert check_random_sensitivities(random.Random(2), corners=1, columns=4) == ("proven", [])
