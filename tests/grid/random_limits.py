"""Random studies in which many units are near a reactive limit. Neighbours near opposite limits make results jump."""

import pandapower as pp
import pandapower.networks as pn
import pandas as pd

import affineflow as af
from affineflow.errors import ConvergenceError
from tests.grid.oracle import escapes, solved, symbols_of, values_at
from tests.grid.random_networks import with_branch_inputs

OPTIONS = {"enforce_q_lims": True}


def random_limited_study(rng):
    """Return a net with extra gens whose limits lie about their output, and inputs that take them across."""
    net = getattr(pn, rng.choice(["case14", "case30", "case39", "case57"]))()
    vm_pu, taken = solved(net).res_bus.vm_pu, {*net.gen.bus, *net.ext_grid.bus}
    for bus in rng.sample([bus for bus in net.bus.index if bus not in taken], rng.randint(0, 7)):
        pp.create_gen(net, bus, 0.0, vm_pu[bus] + rng.uniform(-0.004, 0.004))
    scale_mvar, upper_share = rng.choice([0.5, 2.0, 6.0]), rng.choice([0.0, 0.5, 0.5, 1.0])
    for gen, q_mvar in solved(net).res_gen.q_mvar.items():
        near, span = q_mvar + rng.gauss(0, scale_mvar), rng.choice([0.0, 2 * scale_mvar, *[100.0] * 4])
        limits = (near - span, near) if rng.random() < upper_share else (near, near + span)
        net.gen.loc[gen, ["min_q_mvar", "max_q_mvar"]] = limits if rng.random() < 0.8 else (-1e3, 1e3)
    share, symbols = rng.choice([0.01, 0.03, 0.08]), [f"zone{number}" for number in range(rng.randint(1, 5))]
    inputs = {}
    for load in net.load.index:
        symbol, sign = rng.choice(symbols), rng.choice([1, 1, -1])
        for column in ("p_mw", "q_mvar"):
            center = net.load.at[load, column]
            inputs["load", load, column] = af.AffineForm(center, {symbol: sign * share * center})
    if rng.random() < 0.3:
        gen = rng.choice(list(net.gen.index))
        inputs["gen", gen, "vm_pu"] = af.AffineForm(net.gen.vm_pu[gen], {symbols[0]: 0.002})
    return net, inputs


def check_random_limits(rng, points=8, with_branches=False):
    """Return "verified", "not verified" or "unsolvable", and a line for each value outside its range or bracket."""
    net, inputs = random_limited_study(rng)
    if with_branches:
        inputs = with_branch_inputs(rng, net, inputs, ("zone0", "heat"))
    try:
        result = af.run_interval_pf(net, inputs, max_boxes=rng.choice([1, 3, 5]), **OPTIONS)
    except ConvergenceError:
        return "unsolvable", []
    if not result.verified:
        return "not verified", []
    faults = []
    for _ in range(points):
        point = {symbol: rng.choice([-1.0, 1.0, rng.uniform(-1, 1)]) for symbol in symbols_of(inputs)}
        if (values := values_at(inputs, point)) is None:
            continue
        truth = solved(net, values, **OPTIONS)
        faults += escapes(result, truth, ["bus", "line", "gen"])
        low, high = (end.iloc[0] for end in result.evaluate("bus", "vm_pu", pd.DataFrame([point])))
        if not truth.res_bus.vm_pu.between(low - 1e-7, high + 1e-7).all():
            faults.append(f"the bracket at {point} misses a voltage")
    return "verified", faults
