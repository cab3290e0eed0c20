"""Each of 1,311 loads at ±5 % on 2,869 buses: the box against an ellipsoid and a budget.

python tests/benchmarks/sets.py

Each row runs in a process of its own. The time is that of a warm call, with all voltages and line loadings. The excess
is the voltages' summed width over that of `inner_ranges`, which solves a point of the set for each end at each bus.
"""

import json
import logging
import resource
import subprocess
import sys
import time
import warnings

import numpy as np
import pandapower.networks as pn

import affineflow as af

SHARE = 0.05
SETS = {"box": None, "ellipsoid": af.Ellipsoid(4), "budget": af.Budget(16)}
MAX_EXCESS, MAX_GB = 0.10, 2.0


def study(net, within):
    result = af.run_interval_pf(net, af.uncertain_loads(net, SHARE), within=within)
    assert result.verified and len(result.table("bus", "vm_pu")) and len(result.table("line", "loading_percent"))
    return result


def width(table, column):
    return float((table[f"{column}_max"] - table[f"{column}_min"]).sum())


def excess(result):
    proven, reached = result.table("bus", "vm_pu"), result.inner_ranges("bus", "vm_pu")
    assert (proven.vm_pu_min <= reached.vm_pu_min + 1e-8).all() and (reached.vm_pu_max <= proven.vm_pu_max + 1e-8).all()
    # runpp itself must agree at the widest ranges, at points that are seen to lie in the set.
    for bus in (proven.vm_pu_max - proven.vm_pu_min).nlargest(5).index:
        witness = result.worst_case("bus", bus, "vm_pu", "min")
        order, size = (1, result.within.gamma) if isinstance(result.within, af.Budget) else (2, result.within.radius)
        assert np.linalg.norm(list(witness.point.values()), order) <= size
        assert abs(witness.value - reached.vm_pu_min[bus]) < 1e-6
    return width(proven, "vm_pu") / width(reached, "vm_pu") - 1


def measure(within):
    study(pn.case118(), within)  # loads the compiled code
    net, start = pn.case2869pegase(), time.process_time()
    result = study(net, within)
    return {
        "seconds": time.process_time() - start,
        "gb": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20,
        "slack_mw": width(result.table("ext_grid", "p_mw"), "p_mw") / 2,
        "width_pu": width(result.table("bus", "vm_pu"), "vm_pu") / len(net.bus),
        "excess": excess(result) if within else None,
    }


def main(names):
    print("| Set | Slack | Mean width of vm_pu | Excess | Time over the box's | Peak memory |", flush=True)
    rows = {}
    for name in ("box", *names):
        printed = subprocess.run([sys.executable, __file__, "--one", name], check=True, capture_output=True).stdout
        rows[name] = row = json.loads(printed)
        print(
            f"| {SETS[name] or 'the box'} | ±{row['slack_mw']:,.0f} MW | {row['width_pu']:.4f} pu | "
            f"{'' if row['excess'] is None else format(row['excess'], '.1%')} | "
            f"{row['seconds'] / rows['box']['seconds']:.2f} | {row['gb']:.2f} GB |",
            flush=True,
        )
    return any(rows[name]["excess"] > MAX_EXCESS or rows[name]["gb"] > MAX_GB for name in names)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    logging.disable(logging.WARNING)
    if sys.argv[1:2] == ["--one"]:
        print(json.dumps(measure(SETS[sys.argv[2]])))
    else:
        sys.exit(main(sys.argv[1:] or ["ellipsoid", "budget"]))
