"""How one interval power flow's time and memory grow with the buses and with the symbols.

python tests/benchmarks/scaling.py

Each row runs in a process of its own. The time is the best of warm calls, with the bus and line tables.
"""

import copy
import logging
import resource
import subprocess
import sys
import time
import warnings

import numpy as np
import pandapower as pp
import pandapower.networks as pn
from wind_cases import with_wind

import affineflow as af

LOAD_SHARE = 0.02
# In place of a number of symbols: each load alone, by this larger share.
EACH_LOAD, EACH_LOAD_SHARE = -1, 0.05
ROWS = [(case, 0) for case in ("case118", "case300", "case1354pegase", "case2869pegase", "case9241pegase")]
ROWS += [("case2869pegase", symbols) for symbols in (10, 30, 100, 500, 1500, EACH_LOAD)]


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


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    logging.disable(logging.WARNING)
    if len(sys.argv) > 1:
        measure(sys.argv[1], int(sys.argv[2]))
    else:
        print(
            "| Buses | Symbols | Time | Times runpp | Peak memory | Boxes | Excess of vm_pu | Of loading |", flush=True
        )
        for case, symbols in ROWS:
            subprocess.run([sys.executable, __file__, case, str(symbols)], check=True)
