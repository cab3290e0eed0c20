"""The width of the sensitivities' proven ranges, against central differences of runpp.

python -m tests.benchmarks.sensitivities [NAME ...]

Each net has three farms, and loads that move in three groups. The reached width is that over all 64 corners and 16
samples, or over 24 corners on the largest net.
"""

import itertools
import sys
import time
import warnings

import numpy as np
import pandapower as pp
import pandapower.networks as pn

import affineflow as af
from tests.grid.derivatives import POWERS, Differences, outside
from tests.grid.oracle import symbols_of, values_at


def _simbench():
    import simbench

    net = simbench.get_simbench_net("1-MV-rural--0-sw")
    net.profiles = None
    return net


# Each farm's mean output in MW, of which half is uncertain.
NETS = {
    "cigre": (pn.create_cigre_network_mv, 1.5),
    "case30": (pn.case30, 10),
    "simbench": (_simbench, 1.5),
    "case118": (pn.case118, 50),
    "case1354": (pn.case1354pegase, 100),
}
COLUMNS = [("bus", "vm_pu"), ("line", "p_from_mw"), ("line", "loading_percent"), ("losses", "p_mw")]


def study(name):
    build, p_mw = NETS[name]
    net = build()
    inputs = af.uncertain_loads(net, 0.1 if len(net.bus) < 1000 else 0.02, by={i: i % 3 for i in net.load.index})
    free = net.load.bus[~net.load.bus.isin(net.gen.bus)].to_numpy()
    buses = [int(free[len(free) * quarter // 4]) for quarter in (1, 2, 3)]
    for bus in buses:
        inputs["sgen", pp.create_sgen(net, bus, p_mw), "p_mw"] = af.AffineForm(p_mw, {f"wind{bus}": p_mw / 2})
    return net, inputs, buses[1], p_mw


def measure(name):
    net, inputs, bus, p_mw = study(name)
    result, symbols, rng = af.run_interval_pf(net, inputs), symbols_of(inputs), np.random.default_rng(0)
    points = rng.permutation(list(itertools.product([-1.0, 1.0], repeat=len(symbols))))
    points = np.r_[points, rng.uniform(-1, 1, (16, len(symbols)))] if len(net.bus) < 1000 else points[:24]
    truths = [Differences(net, bus, values_at(inputs, dict(zip(symbols, x, strict=True))), p_mw / 1e3) for x in points]
    print(f"{name}: {result.refinement.boxes} boxes tried")
    for element, column in COLUMNS:
        start = time.process_time()
        found = result.sensitivities(element, column, bus)
        reason, seconds, parts = found.reason, time.process_time() - start, []
        for power in POWERS:
            width = np.nansum(getattr(found, f"{power}_max") - getattr(found, f"{power}_min"))
            reached = np.nansum(np.ptp([truth(power, element, column)[0] for truth in truths], axis=0))
            parts.append(f"{power} {width / reached:5.2f} ({width / np.nansum(getattr(found, power).abs()):6.1%})")
        missed = sum(len(outside(found, truth, bus, element, column)) for truth in truths)
        print(f"  {element:7}{column:16}", *parts, f"{missed} outside, {seconds:.2f} s", reason or "")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print("Summed proven width over the reached one, and in brackets as a share of the summed derivatives")
    for chosen in sys.argv[1:] or NETS:
        measure(chosen)
