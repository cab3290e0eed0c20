"""What a proven outage costs, in plain power flows of lightsim2grid's N-1. It needs the `benchmark` extra.

python tests/benchmarks/outage_cost.py

Every line goes out in turn, on one core. The times are the process's own, and ours includes the conversion and tables.
"""

import copy
import logging
import time
import warnings

import numpy as np
import pandapower as pp
from lightsim2grid.contingencyAnalysis import AlgorithmType, ContingencyAnalysisCPP
from lightsim2grid.network import init_from_pandapower
from wind_cases import with_wind

import affineflow as af


def binding_limits(net, inputs):
    """Allow 0.05 pu around each intact voltage, and on each line twice the sum of its current and the median."""
    result = af.run_interval_pf(net, inputs)
    vm_pu, highest_ka = result.res_bus.vm_pu, result.res_line.i_ka_max
    net.line["max_i_ka"] = (2 * highest_ka + 2 * highest_ka.median()) / net.line.parallel
    net.line["max_loading_percent"], net.trafo["max_loading_percent"] = 100.0, np.inf
    return {"min_vm_pu": vm_pu - 0.05, "max_vm_pu": vm_pu + 0.05}


def sampler_seconds(net):
    solved = copy.deepcopy(net)
    pp.runpp(solved, lightsim2grid=False)
    voltages = (solved.res_bus.vm_pu * np.exp(1j * np.radians(solved.res_bus.va_degree))).to_numpy()
    sampler = ContingencyAnalysisCPP(init_from_pandapower(solved))
    sampler.change_algorithm(AlgorithmType.NRSing_KLU)
    sampler.add_multiple_n1(list(range(len(net.line))))
    start = time.process_time()
    sampler.compute(voltages, 20, 1e-8)
    sampler.compute_flows()
    return time.process_time() - start


def measure(case):
    net, inputs = with_wind(case)
    limits = binding_limits(net, inputs)
    start = time.process_time()
    table = af.n_minus_1(net, inputs, outages=["line"], workers=1, progress=False, **limits).outages[1:]
    seconds, counts = time.process_time() - start, table.status.value_counts()
    statuses = " | ".join(f"{counts.get(status, 0):,}" for status in ("safe", "violated", "undecided"))
    times = f"{1000 * seconds / len(table):.1f} ms | {seconds / sampler_seconds(net):.1f}"
    return f"| {len(net.bus):,} | {statuses} | {table.screened.mean():.1%} | {times} |"


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    logging.disable(logging.WARNING)
    measure("case118")  # loads the compiled code
    print("| Buses | Safe | Violated | Undecided | Screened | Time of an outage | In samples |")
    for case in ("case118", "case1354pegase", "case2869pegase"):
        print(measure(case), flush=True)
