"""One interval power flow beside a Monte Carlo run on the faster of lightsim2grid and power-grid-model.

python tests/benchmarks/monte_carlo.py [--samples 10000] [CASE ...]      (needs the "benchmark" extra)

All run on one thread. The peers' times are for bus voltages alone, without building their models; affineflow's
is the whole call, with the bus and line tables. power-grid-model has no buses that hold a voltage, so it runs
only networks without gens.
"""

import argparse
import copy
import logging
import time
import warnings

import numpy as np
import pandapower as pp
import power_grid_model as pgm
from lightsim2grid.network import init_from_pandapower
from lightsim2grid.timeSerie import AlgorithmType, TimeSeriesCPP
from pandapower.pypower import idx_brch, idx_bus
from wind_cases import with_wind

import affineflow as af

BATCH = 1000


def with_lightsim2grid(net, sgens):
    """Return a function from the sgens' powers, a row per sample, to the buses' voltages."""
    if len(net.switch):
        return None
    model = init_from_pandapower(copy.deepcopy(net))
    start = net.res_bus.vm_pu.to_numpy() * np.exp(1j * np.radians(net.res_bus.va_degree.to_numpy()))
    gen_p = np.array([gen.target_p_mw for gen in model.get_generators()])

    def voltages(powers):
        columns = gen_p, net.sgen.p_mw, net.load.p_mw, net.load.q_mvar
        tables = [np.tile(np.asarray(column, float), (len(powers), 1)) for column in columns]
        tables[1][:, net.sgen.index.get_indexer(sgens)] = powers
        series = TimeSeriesCPP(model)
        series.change_algorithm(AlgorithmType.NRSing_KLU)
        assert series.compute_Vs(*tables, start.copy(), 10, 1e-8) == 1
        return np.abs(series.get_voltages())

    return voltages


def _table(component, first_id, **columns):
    table = pgm.initialize_array("input", component, len(next(iter(columns.values()))))
    table["id"] = first_id * 10**6 + np.arange(len(table))
    for name, values in columns.items():
        table[name] = values
    return table


def with_power_grid_model(net, sgens):
    if len(net.gen):
        return None
    bus, branch = net._ppc["internal"]["bus"], net._ppc["internal"]["branch"].real
    nodes, volts = net._pd2ppc_lookups["bus"], bus[:, idx_bus.BASE_KV] * 1e3
    ends = branch[:, [idx_brch.F_BUS, idx_brch.T_BUS]].astype(int).T
    ohms, power = volts[ends[1]] ** 2 / (net.sn_mva * 1e6), bus[:, [idx_bus.PD, idx_bus.QD]].T * 1e6
    line = {"r1": idx_brch.BR_R, "x1": idx_brch.BR_X, "g1": idx_brch.BR_G, "b1": idx_brch.BR_B}
    line = {name: branch[:, column] * ohms ** (1 if name[0] in "rx" else -1) for name, column in line.items()}
    line |= {"k": branch[:, idx_brch.TAP], "theta": np.radians(branch[:, idx_brch.SHIFT])}
    live, constant = {"status": 1}, {"status": 1, "type": pgm.LoadGenType.const_power}
    data = {
        "node": _table("node", 0, u_rated=volts),
        "generic_branch": _table(
            "generic_branch", 1, from_node=ends[0], to_node=ends[1], from_status=1, to_status=1, **line
        ),
        "source": _table("source", 2, node=nodes[net.ext_grid.bus], u_ref=net.ext_grid.vm_pu, sk=1e20, **live),
        "sym_load": _table(
            "sym_load", 3, node=np.arange(len(bus)), p_specified=power[0], q_specified=power[1], **constant
        ),
        "sym_gen": _table("sym_gen", 4, node=nodes[net.sgen.bus[sgens]], p_specified=0, q_specified=0, **constant),
    }
    model = pgm.PowerGridModel(data)

    def voltages(powers):
        update = {"sym_gen": {"p_specified": (powers - net.sgen.p_mw[sgens].to_numpy()) * 1e6}}
        output = model.calculate_power_flow(update_data=update, output_component_types={"node": ["u_pu"]})
        return output["node"]["u_pu"][:, nodes[net.bus.index]]

    return voltages


def interval(net, inputs):
    start = time.perf_counter()
    result = af.run_interval_pf(net, inputs)
    assert result.verified and len(result.res_bus) and len(result.res_line)
    return time.perf_counter() - start, result.res_bus


def compare(case, samples):
    net, inputs = with_wind(case)
    seconds, table = min((interval(net, inputs) for _ in range(4)), key=lambda run: run[0])
    pp.runpp(net, lightsim2grid=False)
    symbols = list(dict.fromkeys(symbol for form in inputs.values() for symbol in form.coefficients))
    sizes = np.array([[form.coefficients.get(symbol, 0.0) for form in inputs.values()] for symbol in symbols])
    centers, sgens = np.array([form.center for form in inputs.values()]), [index for _, index, _ in inputs]
    powers = centers + np.random.default_rng(0).uniform(-1, 1, (samples, len(symbols))) @ sizes
    for name, build in (("lightsim2grid", with_lightsim2grid), ("power-grid-model", with_power_grid_model)):
        if (voltages := build(net, sgens)) is None:
            continue
        if (apart := np.abs(voltages(centers[None])[0] - table.vm_pu).max()) > 1e-5:
            print(f"{case:15} {name} models this network differently: its centre is {apart:.1e} pu from runpp's")
            continue
        start, low, high = time.perf_counter(), np.inf, -np.inf
        for batch in np.array_split(powers, max(1, samples // BATCH)):
            found = voltages(batch)
            low, high = np.minimum(low, found.min(axis=0)), np.maximum(high, found.max(axis=0))
        sampling = time.perf_counter() - start
        outside = ((low < table.vm_pu_min - 1e-7) | (high > table.vm_pu_max + 1e-7)).sum()
        print(
            f"{case:15} affineflow {seconds:6.3f} s, {name} {sampling:6.2f} s: {sampling / seconds:5.1f} x faster; "
            f"sampling finds {(high - low).sum() / (table.vm_pu_max - table.vm_pu_min).sum():.0%}, {outside} outside",
            flush=True,
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("--samples", type=int, default=10_000)
    parser.add_argument("cases", nargs="*")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    logging.disable(logging.WARNING)
    for case in arguments.cases or ["mv_oberrhein", "case1354pegase", "case2869pegase", "case9241pegase"]:
        compare(case, arguments.samples)
