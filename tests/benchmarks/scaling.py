"""How one interval power flow's time and memory grow with the buses and with the symbols.

python tests/benchmarks/scaling.py
python tests/benchmarks/scaling.py --exponent [case13659pegase.m]

A time is the best of warm calls, with the bus and line tables. By default, each row runs in a process of its own.

With --exponent, one study runs on the four large PEGASE grids, and a power of the buses is fitted to each time. The
largest grid is read from the given file, or else from the package `matpower`.
"""

import copy
import logging
import resource
import subprocess
import sys
import time
import warnings
from importlib.metadata import distribution
from unittest import mock

import numpy as np
import pandapower as pp
import pandapower.networks as pn
from wind_cases import add_wind, with_wind

import affineflow as af
from affineflow.grid.adapter.stored_start import START_VA, START_VM
from affineflow.solver.linalg.factors import Factors
from affineflow.solver.linalg.threads import thread_count
from affineflow.solver.proof.fixed_point import FixedPoint
from affineflow.studies.files.networks.formats import read_network

LOAD_SHARE = 0.02
# In place of a number of symbols: each load alone, by this larger share.
EACH_LOAD, EACH_LOAD_SHARE = -1, 0.05
ROWS = [(case, 0) for case in ("case118", "case300", "case1354pegase", "case2869pegase", "case9241pegase")]
ROWS += [("case2869pegase", symbols) for symbols in (10, 30, 100, 500, 1500, EACH_LOAD)]
EXPONENT_WIND_MW = 1500


def with_moving_demand(case, symbols):
    """Let every load and sgen move, and then gens until there are enough, in so many groups of neighbours."""
    net = getattr(pn, case)()
    if symbols == EACH_LOAD:
        return net, af.uncertain_loads(net, EACH_LOAD_SHARE)
    rows = [(element, index) for element in ("load", "sgen", "gen") for index in net[element].index]
    rows = [row for row in rows if net[row[0]].at[row[1], "p_mw"]][: max(symbols, len(net.load) + len(net.sgen))]
    inputs = {}
    for (element, index), group in zip(rows, np.arange(len(rows)) * symbols // len(rows), strict=True):
        for column in ("p_mw",) if element == "gen" else ("p_mw", "q_mvar"):
            value = net[element].at[index, column]
            inputs[element, index, column] = af.AffineForm(value, {f"group {group}": LOAD_SHARE * value})
    return net, inputs


def best_time(job, repeats):
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        job()
        times.append(time.perf_counter() - start)
    return min(times)


def measure(case, symbols):
    net, inputs = with_moving_demand(case, symbols) if symbols else with_wind(case)
    small, small_inputs = with_wind("case118")
    af.run_interval_pf(small, small_inputs).table("line")  # loads the compiled code
    seen = {}

    def interval():
        result = af.run_interval_pf(net, inputs)
        assert result.verified and len(result.res_bus) and len(result.res_line), result.reason
        seen.update(symbols=len(result.symbols), boxes=result.refinement.boxes, excess=result.refinement.excess)

    seconds, plain = best_time(interval, 5 if 0 <= symbols <= 10 else 1), copy.deepcopy(net)
    runpp = best_time(lambda: pp.runpp(plain, lightsim2grid=False), 5)
    print(
        f"| {len(net.bus):,} | {seen['symbols']:,} | {seconds:.3g} s | {seconds / runpp:.1f} | "
        f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20:.2f} GB | {seen['boxes']} | "
        f"{seen['excess']['bus', 'vm_pu']:.1%} | {seen['excess']['line', 'loading_percent']:.1%} |"
    )


def with_shared_wind(net):
    """Add wind that replaces a share of each gen's power, and let the gens balance it: the slack may be a small one."""
    weights = net.gen.p_mw.clip(lower=0) / net.gen.p_mw.clip(lower=0).sum()
    net.gen["p_mw"] -= EXPONENT_WIND_MW * weights
    net.gen["slack_weight"], net.ext_grid["slack_weight"] = weights, 0.0
    return net, add_wind(net, EXPONENT_WIND_MW)


def timed_run(net, inputs):
    """Return the best times of a run and of its passes over the columns, and the voltages' and loadings' widths."""
    spread, passes, results = Factors.spread, [], []

    def timed_spread(*arguments):
        start = time.perf_counter()
        sums = spread(*arguments)
        passes[-1] += time.perf_counter() - start
        return sums

    def interval():
        passes.append(0.0)
        results[:] = [af.run_interval_pf(net, inputs, distributed_slack=True, max_boxes=1)]
        assert results[0].verified and len(results[0].res_bus) and len(results[0].res_line), results[0].reason

    with mock.patch.object(Factors, "spread", timed_spread):
        seconds = best_time(interval, 5)
    tables = (results[0].res_bus, "vm_pu"), (results[0].res_line, "loading_percent")
    return seconds, min(passes), np.array([(x[f"{name}_max"] - x[f"{name}_min"]).sum() for x, name in tables])


def runpp_time(net):
    start = {"init_vm_pu": net.bus[START_VM], "init_va_degree": net.bus[START_VA]} if START_VM in net.bus else {}
    plain = copy.deepcopy(net)
    return best_time(lambda: pp.runpp(plain, distributed_slack=True, lightsim2grid=False, **start), 5)


def measure_exponent(path=None):
    largest = read_network(path or distribution("matpower").locate_file("matpower/data/case13659pegase.m"))
    print(f"Threads: {thread_count()}")
    print("| Buses | Run | Its remainder pass | Run without regions | Its remainder pass | runpp | Added width |")
    buses, times = [], []
    for grid in (pn.case1354pegase(), pn.case2869pegase(), pn.case9241pegase(), largest):
        net, inputs = with_shared_wind(grid)
        *by_regions, widths = timed_run(net, inputs)
        with mock.patch.object(FixedPoint, "_light_columns", return_value=None):
            *whole, least_widths = timed_run(net, inputs)
        buses.append(len(net.bus))
        times.append([*by_regions, *whole, runpp_time(net)])
        shown = " | ".join(f"{seconds:.3f} s" for seconds in times[-1])
        print(f"| {buses[-1]:,} | {shown} | {(widths / least_widths).max() - 1:.3%} |", flush=True)
    exponents = np.polyfit(np.log(buses), np.log(times), 1)[0]
    print(f"| Exponent | {' | '.join(f'{exponent:.2f}' for exponent in exponents)} | |")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    logging.disable(logging.WARNING)
    if sys.argv[1:2] == ["--exponent"]:
        measure_exponent(*sys.argv[2:])
    elif len(sys.argv) > 1:
        measure(sys.argv[1], int(sys.argv[2]))
    else:
        print(
            "| Buses | Symbols | Time | Times runpp | Peak memory | Boxes | Excess of vm_pu | Of loading |", flush=True
        )
        for case, symbols in ROWS:
            subprocess.run([sys.executable, __file__, case, str(symbols)], check=True)
