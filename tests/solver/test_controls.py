"""Reactive limits and Q(U) curves on a lossless line from a slack at 1 pu, whose solution has a closed form."""

import numpy as np
import pytest
from scipy.optimize import brentq

from affineflow.solver import Dispatch, Network, Start, VoltageCurve, enclose, may_switch, solve
from affineflow.solver.controls.bands import prove_with_bands
from affineflow.solver.controls.switching import Switching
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
def test_the_range_holds_the_closed_form_whichever_limits_act(q_pu, spread_pu, switches):
    enclosures = enclosed(q_pu, spread_pu)
    low, high = voltage_range(enclosures)
    truth = limited_voltage_pu(np.linspace(q_pu - spread_pu, q_pu + spread_pu, 101))
    assert low - 1e-15 <= truth.min() and truth.max() <= high + 1e-15
    assert high - low <= 1.15 * np.ptp(truth) + 1e-12
    assert may_switch(enclosures)[1] == switches


def test_a_unit_right_on_its_limit_is_enclosed_both_ways():
    assert may_switch(enclosed(LIMIT_PU - HOLDING_PU, 0.0))[1]


def test_finding_a_band_changes_nothing_that_the_side_condition_reads():
    dispatch = dispatch_of(0.3, 0.2)
    free = prove_with_bands(dispatch, dispatch.all_free, (), FLAT)
    undecided = np.array([[True, True], [False, True], [False, False]])
    switching = Switching(
        dispatch, undecided, [Switching(dispatch, dispatch.all_free, (), "next").excess(free)], "next"
    )
    banded = prove_with_bands(dispatch, undecided, [switching], free.state.start)
    before = switching.side_condition(banded)
    switching.first_band()
    banded.needed(keep_slope=False)
    assert len(before.offset) == 2
    np.testing.assert_equal(tuple(switching.side_condition(banded)), tuple(before))


def test_a_q_of_u_curve_is_enclosed_across_its_kinks():
    curve = VoltageCurve(1, np.array([0.96, 0.99, 1.01, 1.04]), np.array([0.2, 0.0, 0.0, -0.2]))
    low, high = voltage_range(enclosed(0.1, 0.3, has_gen=False, curves=(curve,)))
    least, most = (
        brentq(lambda vm, q_pu=q_pu: voltage_pu(q_pu - np.interp(vm, curve.vm_pu, curve.q_pu)) - vm, 0.9, 1.1)
        for q_pu in (0.4, -0.2)
    )
    assert least < 0.99 and most > 1.01
    assert low <= least and most <= high <= low + 1.3 * (most - least)
