"""The risks of many samples beside lightsim2grid's time for them, and the peak memory of a band.

python tests/benchmarks/probabilities.py [--samples 100000] [CASE ...]      (needs the "benchmark" extra)

Ten farms vary, and the 20 lines that they load most get limits that bind. affineflow's time is the whole call with
`risk`. The sampler's is for bus voltages alone, without building its model, and is scaled up from 1,000 samples.
"""

import argparse
import logging
import resource
import time
import warnings

import numpy as np
import pandapower as pp
from monte_carlo import with_lightsim2grid
from wind_cases import with_wind

import affineflow as af

PEER_SAMPLES, LINES_AT_RISK = 1000, 20


def with_limits(net, inputs):
    table = af.run_interval_pf(net, inputs).table("line", "loading_percent")
    at_risk = table.loc[(table.loading_percent_max - table.loading_percent).nlargest(LINES_AT_RISK).index]
    net.line["max_loading_percent"] = net.trafo["max_loading_percent"] = np.inf
    net.line.loc[at_risk.index, "max_loading_percent"] = (at_risk.loading_percent + at_risk.loading_percent_max) / 2
    net.bus[["min_vm_pu", "max_vm_pu"]] = [0.5, 1.5]


def timed(work):
    start = time.process_time()
    return work(), time.process_time() - start


def compare(case, samples):
    net, inputs = with_wind(case)
    with_limits(net, inputs)
    runs = [timed(lambda: af.run_probabilistic_pf(net, inputs, samples=samples).risk()) for _ in range(3)]
    risk, ours = min(runs, key=lambda run: run[1])
    odds = af.run_probabilistic_pf(net, inputs, samples=PEER_SAMPLES)
    pp.runpp(net, lightsim2grid=False)
    sgens = [index for _, index, _ in inputs]
    voltages, powers = with_lightsim2grid(net, sgens), odds.sampled("sgen", "p_mw", sgens).to_numpy()
    theirs = timed(lambda: voltages(powers))[1] * samples / PEER_SAMPLES
    _, band_s = timed(lambda: af.run_probabilistic_pf(net, inputs, samples=samples).band("line", "p_from_mw"))
    peak_gb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print(
        f"{case:15} risks {ours:.2f} s, sampler {theirs:.0f} s: {theirs / ours:.0f} x; widest gap "
        f"{(risk.probability_max - risk.probability_min).max():.4f}, {risk.attrs['solved']} solved; bands of all lines "
        f"{band_s:.1f} s: {theirs / band_s:.1f} x; peak {peak_gb:.2f} GB",
        flush=True,
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("cases", nargs="*", default=["case118", "case1354pegase", "case2869pegase"])
    parser.add_argument("--samples", type=int, default=100_000)
    arguments = parser.parse_args()
    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore")
    for case in arguments.cases:
        compare(case, arguments.samples)
