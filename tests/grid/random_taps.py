"""Random substations whose tap controllers step within the box: side by side, in a ring, and one behind the other."""

from unittest import mock

import pandapower as pp
import pandas as pd
from pandapower.control import DiscreteTapControl

import affineflow as af
from affineflow.errors import ConvergenceError
from tests.grid.oracle import escapes, solved, symbols_of, values_at
from tests.grid.random_networks import with_branch_inputs

CABLE = "NA2XS2Y 1x240 RM/25 12/20 kV"
ELEMENTS = ["bus", "line", "trafo", "gen"]


def _control(rng, net, trafo, set_pu, level):
    """One band in eight is narrower than a step, so that its controller may hunt."""
    half_pu = abs(net.trafo.tap_step_percent[trafo]) / 200 * rng.choice([0.8, *[1.15] * 5, 1.6, 2.5])
    net.trafo.loc[trafo, "tap_pos"] = rng.choice([0, 0, -1, 1])
    if rng.random() < 0.15:
        net.trafo.loc[trafo, "tap_min"] = -1
    if rng.random() < 0.2:
        net.trafo.loc[trafo, "tap_side"] = "lv"
    DiscreteTapControl(net, int(trafo), set_pu - half_pu, set_pu + half_pu, level=level)


def random_tapped_study(rng):
    net, set_pu, ends = pp.create_empty_network(), rng.uniform(0.99, 1.03), []
    source, hv = pp.create_buses(net, 2, 110)
    pp.create_ext_grid(net, source, rng.uniform(1.0, 1.03))
    pp.create_line(net, source, hv, rng.uniform(2, 30), "149-AL1/24-ST1A 110.0")
    for number in range(rng.randint(1, 3)):
        busbar, end = pp.create_buses(net, 2, 20)
        trafo = pp.create_transformer(net, hv, busbar, rng.choice(["25 MVA 110/20 kV", "40 MVA 110/20 kV"]))
        _control(rng, net, trafo, set_pu + rng.choice([0, 0, 0.003]), 0)
        pp.create_line(net, busbar, end, rng.uniform(2, 6), CABLE)
        pp.create_load(net, end, rng.uniform(2, 9), rng.uniform(1, 4))
        pp.create_sgen(net, end, rng.uniform(1, 12), rng.uniform(-2, 0))
        if number and (tie := rng.random()) < 0.4:
            pp.create_switch(net, 2, busbar, "b")
        elif number and tie < 0.7:
            pp.create_line(net, ends[0], end, rng.uniform(1, 5), CABLE)
        ends.append(end)
    for _ in range(rng.choice([0, 0, 1, 2])):
        lv = pp.create_bus(net, 0.4)
        _control(
            rng, net, pp.create_transformer(net, rng.choice(ends), lv, "0.63 MVA 20/0.4 kV"), 1.0, rng.randint(0, 1)
        )
        pp.create_load(net, lv, 0.3, 0.1)
    options = {"run_control": True, "numba": False}
    if rng.random() < 0.3:
        pp.create_gen(net, ends[-1], 1.0, set_pu, min_q_mvar=-1.5, max_q_mvar=rng.uniform(0.5, 4))
        options["enforce_q_lims"] = True
    symbols, share = [f"e{number}" for number in range(rng.randint(1, 5))], rng.choice([0.1, 0.3, 0.6])
    inputs = {("ext_grid", 0, "vm_pu"): af.AffineForm(net.ext_grid.vm_pu[0], {symbols[0]: rng.choice([0.002, 0.012])})}
    for element in ("load", "sgen"):
        for index, row in net[element].iterrows():
            symbol = rng.choice(symbols)
            for column in ("p_mw", "q_mvar"):
                inputs[element, index, column] = af.AffineForm(row[column], {symbol: share * row[column]})
    return net, inputs, options


def _faults_at(result, point, truth):
    faults = escapes(result, truth, ELEMENTS)
    for element, column, values in (("bus", "vm_pu", truth.res_bus.vm_pu), ("trafo", "tap_pos", truth.trafo.tap_pos)):
        low, high = (end.iloc[0] for end in result.evaluate(element, column, pd.DataFrame([point])))
        if not values.between(low - 1e-7, high + 1e-7).all():
            faults.append(f"the bracket at {point} misses a {column}")
    if not truth.trafo.tap_pos.between(result.taps.tap_pos_min, result.taps.tap_pos_max).all():
        faults.append(f"the taps {truth.trafo.tap_pos.tolist()} are outside their ranges")
    return faults


def check_random_taps(rng, points=6, with_branches=False):
    """Return the outcome, and a line for each value outside its range or bracket. Witnesses lie next to a step."""
    net, inputs, options = random_tapped_study(rng)
    if with_branches:
        inputs = {
            cell: af.AffineForm(x.center, x.coefficients) for cell, x in with_branch_inputs(rng, net, inputs).items()
        }
    symbols, within = symbols_of(inputs), af.Budget(1.5) if rng.random() < 0.2 else None
    grouping = mock.patch("affineflow.solver.proof.expansion.QUADRATIC_BUDGET", rng.choice([30, 10**6, 10**6]))
    bands = mock.patch("affineflow.solver.controls.passes.FEW_LIMITED_BUSES", rng.choice([0, 6]))
    try:
        with grouping, bands:
            result = af.run_interval_pf(net, inputs, within=within, max_boxes=rng.choice([1, 1, 5]), **options)
    except ConvergenceError:
        return "unsolvable", []
    if not result.verified:
        return "not verified", []
    faults, hunts = [], False
    for _ in range(points):
        point = {symbol: rng.choice([-1.0, 1.0, rng.uniform(-1, 1)]) for symbol in symbols}
        scale = min(1.0, 1.499 / sum(map(abs, point.values()))) if within else 1.0
        point = {symbol: scale * value for symbol, value in point.items()}
        try:
            faults += _faults_at(result, point, solved(net, values_at(inputs, point), **options))
        except pp.ControllerNotConverged:
            hunts = True
    for end in ("min", "max"):
        try:
            witness = result.worst_case("bus", rng.choice(net.trafo.lv_bus.tolist()), "vm_pu", end)
            faults += _faults_at(result, witness.point, witness.net)
        except ConvergenceError:
            hunts = True
    steps = (result.taps.tap_pos_min < result.taps.tap_pos_max).any()
    return "hunts" if hunts else "steps" if steps else "stays", faults
