"""Reactive limits and Q(U) curves on a lossless line from a slack at 1 pu, whose solution has a closed form,
and on linear networks, whose passes are solved directly.
"""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import brentq

from affineflow.solver import Dispatch, Network, Start, VoltageCurve, enclose, may_switch, solve
from affineflow.solver.controls import passes
from affineflow.solver.controls.reduced import EarlierPasses, ReducedEquations
from affineflow.solver.controls.segments import UnitLimits
from affineflow.solver.proof.expansion import prove
from affineflow.solver.taylor import TaylorModel

X_PU, P_PU, LIMIT_PU = 0.1, 0.5, 0.3
NETWORK = Network(
    np.array([0]), np.array([1]), np.array([[1, -1, -1, 1]]) / (1j * X_PU), np.zeros(2, complex), np.zeros(2), 0
)
FLAT = Start.at(np.ones(2), np.zeros(2))
# What the far bus must feed in to hold 1 pu, beyond its own demand.
HOLDING_PU = (1 - np.sqrt(1 - (P_PU * X_PU) ** 2)) / X_PU


def constant(*values):
    return TaylorModel.of(np.array(values, float))


def dispatch_of(q_pu, spread_pu=None, has_gen=True, curves=()):
    """The far bus draws P_PU and q_pu ± spread_pu. Its gen holds 1 pu within ±LIMIT_PU."""
    units, slopes = 1 + has_gen, np.zeros((2, 0)) if spread_pu is None else np.array([[0.0], [spread_pu]])
    return Dispatch(
        network=NETWORK,
        p_demand=TaylorModel.of(np.array([0.0, P_PU]), 0 * slopes),
        q_demand=TaylorModel.of(np.array([0.0, q_pu]), slopes),
        zip_shares=np.zeros((2, 2, 2)),
        controlled=np.arange(units),
        is_slack=np.arange(units) == 0,
        generation=constant(*[0] * units),
        vm_setpoint=constant(*[1] * units),
        slack_vm_setpoint=constant(*[1] * units),
        angle_setpoint=constant(*[0] * units),
        limited=np.arange(1, units),
        q_min=constant(*[-LIMIT_PU] * units),
        q_max=constant(*[LIMIT_PU] * units),
        curves=curves,
        at_ties=(np.zeros(units, bool), np.zeros(units, bool)),
    )


def voltage_pu(q_pu):
    """The upper root of V⁴ + (2QX - 1) V² + (P² + Q²) X² = 0, for the net demand Q."""
    return np.sqrt(0.5 - q_pu * X_PU + np.sqrt(0.25 - q_pu * X_PU - (P_PU * X_PU) ** 2))


def limited_voltage_pu(q_pu):
    return voltage_pu(q_pu - np.clip(q_pu + HOLDING_PU, -LIMIT_PU, LIMIT_PU))


def enclosed(q_pu, spread_pu, **unit):
    return enclose(dispatch_of(q_pu, spread_pu, **unit), solve(dispatch_of(q_pu, **unit), FLAT), np.zeros(1))


def voltage_range(enclosures):
    return min(x.vm.bounds.low[1] for x in enclosures), max(x.vm.bounds.high[1] for x in enclosures)


@pytest.mark.parametrize(("q_pu", "at_max", "at_min"), [(0.1, False, False), (0.6, True, False), (-0.6, False, True)])
def test_a_plain_solution_fixes_a_unit_at_the_limit_that_it_passes(q_pu, at_max, at_min):
    solved = solve(dispatch_of(q_pu), FLAT)
    assert solved.central_vm_pu[1] == pytest.approx(limited_voltage_pu(q_pu), abs=1e-10)
    assert [buses[1] for buses in solved.at_limits] == [at_max, at_min]


@pytest.mark.parametrize(
    ("q_pu", "spread_pu", "switches"),
    [(0.0, 0.2, False), (0.6, 0.2, False), (0.3, 0.2, True), (-0.3, 0.2, True), (0.0, 0.5, True)],
    ids=["free", "limited", "upper limit", "lower limit", "both limits"],
)
@pytest.mark.parametrize("few", [0, 1], ids=["band", "cases"])
def test_the_range_holds_the_closed_form_whichever_limits_act(monkeypatch, few, q_pu, spread_pu, switches):
    monkeypatch.setattr(passes, "FEW_LIMITED_BUSES", few)
    enclosures = enclosed(q_pu, spread_pu)
    low, high = voltage_range(enclosures)
    truth = limited_voltage_pu(np.linspace(q_pu - spread_pu, q_pu + spread_pu, 101))
    assert low - 1e-15 <= truth.min() and truth.max() <= high + 1e-15
    assert high - low <= 1.15 * np.ptp(truth) + 1e-12
    assert may_switch(enclosures)[1] == switches


def test_a_unit_right_on_its_limit_is_enclosed_both_ways():
    assert may_switch(enclosed(LIMIT_PU - HOLDING_PU, 0.0))[1]


def passes_of(coupling, rest, limits):
    """Yield q and u in each of pandapower's passes over the linear equations q = coupling @ u + rest."""
    target, u = np.full(len(rest), np.nan), np.zeros(len(rest))
    while True:
        fixed = ~np.isnan(target)
        u[fixed] = np.linalg.solve(coupling[fixed][:, fixed], (target - rest)[fixed])
        q = coupling @ u + rest
        yield q, u
        if not (beyond := ~fixed & (np.abs(q) > limits)).any():
            return
        target[beyond] = (np.sign(q) * limits)[beyond]


def reduced_segments(coupling, rest, limits, may_be):
    count = len(limits)
    units = UnitLimits(TaylorModel.of(limits), TaylorModel.of(-limits), may_be)
    rest = rest - units.reference
    excess = units.excess(rest)
    first = EarlierPasses(rest, excess, excess.bounds().high[None] > 0, np.zeros((1, count)), np.zeros((1, 2, count)))
    return ReducedEquations(coupling, rest, units, first).segments(), units.reference.center


def random_coupling(rng, count, least):
    links = rng.uniform(least, 1, (count, count)) * (1 - np.eye(count))
    return np.diag(np.abs(links).sum(axis=1) + rng.uniform(0.2, 2, count)) - links


@given(st.integers(0, 2**32).map(np.random.default_rng), st.integers(1, 5))
def test_the_segments_hold_every_pass_of_a_linear_network(rng, count):
    coupling, limits = random_coupling(rng, count, -0.3), rng.uniform(0.1, 2, count)
    rest = TaylorModel.of(rng.normal(size=count), 0.5 * rng.normal(size=(count, 3)))
    segments, reference = reduced_segments(coupling, rest, limits, np.ones((3, count), bool))
    for point in np.clip(rng.uniform(-1.5, 1.5, (30, 3)), -1, 1):
        for q, u in itertools.islice(passes_of(coupling, rest.center + rest.linear @ point, limits), 1, None):
            ranges, values = np.array([segments.q, segments.u]), np.array([q - reference, u])[:, None]
            is_on = ((ranges[:, 0] - 1e-9 <= values) & (values <= ranges[:, 1] + 1e-9)).all(axis=0)
            assert (is_on & segments.exists).any(axis=0).all()


def test_neighbours_at_the_same_kind_of_limit_do_not_jump():
    rng, may_be = np.random.default_rng(0), np.array([[True], [True], [False]]).repeat(5, axis=1)
    rest = TaylorModel.of(np.full(5, 10.0), rng.normal(size=(5, 3)))
    segments, _ = reduced_segments(random_coupling(rng, 5, 0.0), rest, np.full(5, 10.0), may_be)
    assert segments.jumps.max() < 1e-5 * segments.reach[0].min()


def test_voltages_that_move_together_cancel_their_remainders():
    """A third bus beyond a short line draws nothing, and so has the voltage of the second."""
    admittance = np.array([[1, -1, -1, 1]]) / (1j * np.array([[X_PU], [X_PU / 100]]))
    network = Network(np.array([0, 1]), np.array([1, 2]), admittance, np.zeros(3, complex), np.zeros(3), 0)
    two, rows = dispatch_of(0.3, 0.8, has_gen=False), np.array([0, 1, 0])
    demands = {"p_demand": two.p_demand[rows], "q_demand": two.q_demand[rows], "zip_shares": np.zeros((2, 2, 3))}
    state = prove(network, replace(two, network=network, **demands).first_schedule, Start.at(np.ones(3), np.zeros(3)))
    sums = state.vm_sums(np.array([[1.0, 0.0], [1.0, -1.0]]), np.array([1, 2]))
    z = np.linspace(-1, 1, 41)
    value, error = sums.at(np.arange(2)[:, None], z[:, None])
    assert (np.abs(value - [voltage_pu(0.3 + 0.8 * z), 0 * z]) <= error).all()
    assert sums.remainder[1] < state.vm_pu(np.array([1])).remainder[0]


def test_a_q_of_u_curve_is_enclosed_across_its_kinks():
    curve = VoltageCurve(1, np.array([0.96, 0.99, 1.01, 1.04]), np.array([0.2, 0.0, 0.0, -0.2]))
    low, high = voltage_range(enclosed(0.1, 0.3, has_gen=False, curves=(curve,)))
    least, most = (
        brentq(lambda vm, q_pu=q_pu: voltage_pu(q_pu - np.interp(vm, curve.vm_pu, curve.q_pu)) - vm, 0.9, 1.1)
        for q_pu in (0.4, -0.2)
    )
    assert least < 0.99 and most > 1.01
    assert low <= least and most <= high <= low + 1.3 * (most - least)
