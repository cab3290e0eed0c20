"""Ranges within a budget or an ellipsoid, held against runpp at points of the set."""

import itertools
import json
import pickle

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
import pytest

import affineflow as af
from affineflow.errors import InputError
from tests.grid.networks import cigre_with_farm, corridors, feeder, feeder_inputs
from tests.grid.oracle import escapes, solved, values_at, width_ratio

NAMES = ["load", "wind"]
CIRCLE = np.array([[np.cos(angle), np.sin(angle)] for angle in np.linspace(0, 2 * np.pi, 16, endpoint=False)])


def correlation(value, names=NAMES):
    return pd.DataFrame([[1.0, value], [value, 1.0]], names, names)


def solved_at(net, inputs, points, names=NAMES, **options):
    found = (values_at(inputs, dict(zip(names, point, strict=True))) for point in points)
    return [solved(net, values, **options) for values in found if values is not None]


@pytest.mark.parametrize(
    ("within", "edge"),
    [
        (af.Budget(1.25), [(a * x, b * y) for x, y in ((1, 0.25), (0.25, 1)) for a in (-1, 1) for b in (-1, 1)]),
        (af.Budget(0.3, "wind"), list(itertools.product((-1, 1), (-0.3, 0.3)))),
        (af.Ellipsoid(0.8), 0.8 * CIRCLE),
        (af.Ellipsoid(0.9, correlation(0.6)), 0.9 * CIRCLE @ np.array([[1, 0.6], [0, 0.8]])),
        (af.Ellipsoid(0.7, correlation(-1.0)), [(0.7, -0.7), (-0.7, 0.7)]),
    ],
    ids=["budget", "one symbol", "ball", "correlated", "singular"],
)
def test_ranges_hold_the_edge_of_the_set_and_little_more(within, edge):
    net, inputs = feeder(), feeder_inputs()
    result, nets = af.run_interval_pf(net, inputs, within=within), solved_at(feeder(), inputs, edge)
    assert [line for found in nets for line in escapes(result, found, ["bus", "line", "trafo", "load"])] == []
    assert width_ratio(result, nets, "bus", "vm_pu") < 1.04
    points = pd.DataFrame(edge, columns=NAMES)
    low, high = result.evaluate("bus", "vm_pu", points)
    truth = np.array([found.res_bus.vm_pu for found in nets])
    assert ((low - 1e-8 <= truth) & (truth <= high + 1e-8) & (high - low < 1e-4)).all(axis=None)
    assert np.isinf(result.evaluate("bus", "vm_pu", points * 1.001)).all()


def test_a_farms_causes_share_the_budget():
    result = af.run_interval_pf(cigre_with_farm(), within=af.Budget(1.5))
    power = af.fujian_farm("north").scaled(rated_mw=12).power(9.0)
    largest, second = sorted(map(abs, power.coefficients.values()))[:-3:-1]
    expected = np.clip(power.center + np.array([-1, 1]) * (largest + second / 2), *power.bounds)
    assert result.res_sgen[["p_mw_min", "p_mw_max"]].iloc[-1].tolist() == pytest.approx(expected, rel=1e-5)
    witness = result.worst_case("bus", 7, "vm_pu", "max")
    assert sum(map(abs, witness.point.values())) <= 1.5
    assert witness.value == pytest.approx(witness.bound, abs=2e-4)


def test_a_set_is_proven_where_the_corner_of_its_box_has_no_solution():
    net = corridors()
    inputs = {("load", pp.create_load(net, 1, 0.0), "p_mw"): af.AffineForm(0.0, {name: 20.0}) for name in NAMES}
    with pytest.warns(af.NotVerifiedWarning):
        assert af.run_interval_pf(net, inputs, max_boxes=3).failing_point
    result = af.run_interval_pf(net, inputs, within=af.Ellipsoid(1.0))
    assert result.verified and result.refinement.boxes > 1
    assert [line for found in solved_at(net, inputs, CIRCLE) for line in escapes(result, found, ["bus", "line"])] == []
    with pytest.warns(af.NotVerifiedWarning):
        failing = af.run_interval_pf(net, inputs, within=af.Budget(1.9), max_boxes=3).failing_point
    assert sum(map(abs, failing.values())) <= 1.9


def test_a_violation_is_confirmed_only_inside_the_set():
    net, inputs = feeder(), feeder_inputs()
    corner, edge = (found.res_bus.vm_pu[3] for found in solved_at(net, inputs, [(-1, 1), (0, 1)]))
    result = af.run_interval_pf(net, inputs, within=af.Budget(1))
    limits = {"min_vm_pu": 0.9, "max_loading_percent": 100, "confirm": True}
    reached = result.inner_ranges("bus", "vm_pu").vm_pu_max[3]
    assert edge - 1e-7 <= reached < corner - 1e-3
    assert 3 not in result.violations(max_vm_pu=(reached + corner) / 2, **limits)["index"].tolist()
    assert result.violations(max_vm_pu=edge - 1e-4, **limits).set_index("index").status[3] == "confirmed"


def test_reactive_limits_are_followed_within_a_set():
    net = pn.case14()
    inputs = af.uncertain_loads(net, 0.25, by={load: NAMES[load % 2] for load in net.load.index})
    result = af.run_interval_pf(net, inputs, within=af.Ellipsoid(0.9), enforce_q_lims=True)
    nets = solved_at(net, inputs, 0.9 * CIRCLE[::2], [f"{name}.load" for name in NAMES], enforce_q_lims=True)
    assert result.switching_gens
    assert [line for found in nets for line in escapes(result, found, ["bus", "line", "gen"])] == []
    assert width_ratio(result, nets, "bus", "vm_pu") < 1.2


def test_a_size_of_zero_leaves_the_forecast_and_a_large_one_the_box():
    prepared, inputs = af.PreparedNetwork(feeder()), feeder_inputs()
    for within in (af.Budget(0), af.Ellipsoid(0, correlation(0.5))):
        table = prepared.run(inputs, within=within).res_bus
        assert (table.vm_pu_max - table.vm_pu_min).max() < 1e-8
    large = prepared.run(inputs, within=af.Budget(2))
    pd.testing.assert_frame_equal(large.res_bus, prepared.run(inputs).res_bus, rtol=1e-9)
    assert large.exceedance_bound == 0


@pytest.mark.parametrize("within", [af.Budget(4), af.Ellipsoid(1.5)], ids=str)
def test_the_exceedance_bound_holds_for_symbols_that_are_always_at_an_end(within):
    names = [f"s{i}" for i in range(10)]
    inputs = {("sgen", 0, "p_mw"): af.AffineForm(3.0, dict.fromkeys(names, 0.1))}
    result = af.run_interval_pf(feeder(), inputs, within=within)
    outputs = 3.0 + 0.1 * np.array(list(itertools.product((-1, 1), repeat=10))).sum(axis=1)
    assert 0.05 < (outputs > result.res_sgen.p_mw_max[0]).mean() <= result.exceedance_bound < 0.5


def test_no_exceedance_bound_is_given_where_its_assumptions_fail():
    prepared, inputs = af.PreparedNetwork(feeder()), feeder_inputs()
    bounded = inputs | {("sgen", 0, "p_mw"): af.AffineForm(3.0, {"wind": 1.5}, (0.0, 3.5))}
    assert prepared.run(inputs).exceedance_bound is None
    assert prepared.run(inputs, within=af.Ellipsoid(1, correlation(0.5))).exceedance_bound is None
    assert prepared.run(bounded, within=af.Ellipsoid(1)).exceedance_bound is None
    assert prepared.run(bounded, within=af.Ellipsoid(0.5, symbols="load")).exceedance_bound == pytest.approx(
        np.exp(-1 / 8)
    )


def test_a_study_checks_names_once_and_matches_them_by_label():
    prepared, within = af.PreparedNetwork(feeder()), af.Ellipsoid(0.5, correlation(0.9), NAMES)
    calm = {("load", 0, "p_mw"): af.AffineForm(5.0, {"load@noon": 2.0})}
    with pytest.raises(InputError, match="'wind'"):
        prepared.run(calm, within=within)
    with pytest.raises(InputError, match="'wind'"):
        within.for_study(["load@noon"])
    lenient = pickle.loads(pickle.dumps(within.for_study(["load@noon", "load@night", "wind@night"])))
    assert prepared.run(calm, within=lenient).res_load.p_mw_max[0] == pytest.approx(6.0)
    assert prepared.run(feeder_inputs(), only="load", within=within).res_load.p_mw_max[0] == pytest.approx(6.25)


def test_a_set_is_a_value():
    within = af.Ellipsoid(2, correlation(0.5), NAMES)
    assert repr(within) == "Ellipsoid(2.0, correlation=<2 × 2>, symbols=['load', 'wind'])"
    assert str(af.Budget(3)) == "a budget of 3 on the symbols"
    assert json.loads(json.dumps(within.to_dict())) == within.to_dict()
    assert {pickle.loads(pickle.dumps(within))} == {within} != {af.Ellipsoid(2, correlation(0.4), NAMES)}
    matrix = within.correlation
    matrix.iloc[0, 1] = 0.0
    assert within.correlation.iloc[0, 1] == 0.5
    with pytest.raises(AttributeError):
        within.radius = 3


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: af.Budget(-1), "gamma is -1"),
        (lambda: af.Ellipsoid(np.nan), "radius must be a finite number"),
        (lambda: af.Budget(1, []), "symbols is empty"),
        (lambda: af.Budget(1, [3]), "no name"),
        (lambda: af.Budget(1, "wnid"), "named 'wnid'.*wind"),
        (lambda: af.Ellipsoid(1, 1.9 * np.eye(3) - 0.9), "not positive semi-definite"),
        (lambda: af.Ellipsoid(1, np.eye(3)), "3 rows"),
        (lambda: af.Ellipsoid(1, correlation(0.5), "load"), "leaves out"),
        (lambda: af.Budget(0.4), r"No point of the set keeps the inputs \[\('sgen', 0, 'p_mw'\)\]"),
        (lambda: 3.0, "must be a Budget or an Ellipsoid"),
    ],
)
def test_a_bad_set_is_refused(make, message):
    inputs = feeder_inputs() | {("sgen", 0, "p_mw"): af.AffineForm(3.0, {"wind": 2.0}, (4.0, 5.0))}
    with pytest.raises(InputError, match=message):
        af.run_interval_pf(feeder(), inputs, within=make())
