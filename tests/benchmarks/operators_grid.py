"""SimBench's rural grid with its whole fleet and its taps: the cost against runpp with control, and its ranges.

python -m tests.benchmarks.operators_grid [week] [stepping] [symbols] [--points 3]

`week` is cases/simbench-week.toml. Its taps never step, so `stepping` adds an uncertain voltage on the 110 kV side,
which makes them step in every hour. `symbols` gives each load and each unit a symbol of its own.
"""

import argparse
import copy
import sys
import time
from pathlib import Path

import numpy as np
import pandapower as pp

import affineflow as af
from affineflow.studies import simbench_profiles
from affineflow.studies.files import read_study

CASE = Path(__file__).parents[2] / "cases" / "simbench-week.toml"
MOST_CALLS, MOST_TIMES, ROUNDS = 3, 3, 3
UPSTREAM_PU = 0.015


def timed(job):
    start = time.process_time()
    result = job()
    return time.process_time() - start, result


def solve(net, values):
    """Return the seconds in `runpp` alone. As in a sweep, the taps start from the net's own positions."""
    for (element, index, column), value in values.items():
        net[element].at[index, column] = value
    net.trafo["tap_pos"] = 0.0
    return timed(lambda: pp.runpp(net, run_control=True, lightsim2grid=False))[0]


def at_hours(net, profiles):
    for hour in next(iter(profiles.values())).index:
        for (element, column), frame in profiles.items():
            net[element].loc[frame.columns, column] = frame.loc[hour]
        yield net


def values_at(net, nominal, errors):
    """Restate the case's errors from its text, so that the truth does not rest on affineflow's forms."""
    values = {}
    for sgen, row in nominal.sgen.iterrows():
        size_mw = {"Wind_MV": 0.15 * row.sn_mva, "PV_MV": 0.2 * row.p_mw, "lv_RES": 0.2 * row.p_mw}.get(row.type, 0.0)
        ends_mw = min(0.0, row.p_mw), max(row.sn_mva, row.p_mw)
        values["sgen", sgen, "p_mw"] = np.clip(row.p_mw + size_mw * errors[row.type], *ends_mw)
    for load, row in nominal.load.iterrows():
        values |= {("load", load, x): row[x] * (1 + 0.1 * errors[row.profile]) for x in ("p_mw", "q_mvar")}
    return values | {("ext_grid", 0, "vm_pu"): net.ext_grid.vm_pu[0] + errors["upstream"]}


def escapes(net, profiles, swept, points, upstream_pu):
    """Count runpp's results outside the ranges, at corners and inner points of each hour."""
    rng, trial, count = np.random.default_rng(0), copy.deepcopy(net), 0
    groups = [*net.sgen.type.unique(), *net.load.profile.unique(), "upstream"]
    by_hour = swept.table().groupby("scenario")
    for hour, nominal in enumerate(at_hours(copy.deepcopy(net), profiles)):
        trial.storage["p_mw"] = nominal.storage.p_mw
        for point in range(points):
            drawn = rng.uniform(-1, 1, len(groups))
            errors = dict(zip(groups, drawn if point % 3 == 2 else np.sign(drawn), strict=True))
            solve(trial, values_at(net, nominal, errors | {"upstream": errors["upstream"] * upstream_pu}))
            for (element, column), rows in by_hour.get_group(hour).groupby(["element", "column"], observed=True):
                truth = trial[element if column == "tap_pos" else f"res_{element}"][column].to_numpy()
                slack = 1e-7 if column == "vm_pu" else 1e-4
                count += int(((truth < rows.low - slack) | (truth > rows.high + slack)).sum())
    return count


def week(study, points, upstream_pu=0.0):
    net, inputs = study.net, dict(study.inputs)
    if upstream_pu:
        inputs["ext_grid", 0, "vm_pu"] = af.AffineForm(net.ext_grid.vm_pu[0], {"upstream": upstream_pu})
    hours = study._arguments["sweep"]["profiles"]["load", "p_mw"].index
    profiles, rounds = simbench_profiles(net, hours), []
    for _ in range(ROUNDS):
        ours, swept = timed(lambda: af.sweep(net, inputs, profiles=profiles, run_control=True, workers=1))
        rounds.append((ours, sum(solve(nominal, {}) for nominal in at_hours(copy.deepcopy(net), profiles))))
    ours, theirs = 1000 * np.min(rounds, axis=0) / len(hours)
    taps, outside = swept.table("trafo", "tap_pos", 0), escapes(net, profiles, swept, points, upstream_pu)
    print(f"{swept}; the taps may step in {(taps.low < taps.high).sum()} hours")
    print(f"  {ours:.0f} ms an hour, runpp with control {theirs:.0f} ms: {ours / theirs:.2f} calls")
    print(f"  {outside} results outside their ranges, at {points * len(hours)} points")
    return outside == 0 and (upstream_pu > 0 or ours / theirs <= MOST_CALLS)


def symbols(study):
    ratios = []
    for load_scale, sgen_scale in ((1.0, 1.0), (0.5, 0.8), (1.0, 0.1), (0.3, 0.5)):
        net = copy.deepcopy(study.net)
        net.load[["p_mw", "q_mvar"]] *= load_scale
        net.sgen["p_mw"] *= sgen_scale
        inputs = af.uncertain_loads(net, 0.1) | af.uncertain_sgens(net, 0.15, of="output")
        seconds = {}
        for controlled in (False, True) * ROUNDS:
            spent, result = timed(lambda: af.run_interval_pf(net, inputs, run_control=controlled))  # noqa: B023
            seconds[controlled] = min(spent, seconds.get(controlled, np.inf))
        ratios.append(seconds[True] / seconds[False])
        taps = result.taps.iloc[0]
        print(
            f"loads × {load_scale}, units × {sgen_scale}, {len(result.symbols)} symbols: {seconds[False]:.2f} s, and "
            f"{seconds[True]:.2f} s with taps from {taps.tap_pos_min:g} to {taps.tap_pos_max:g}: {ratios[-1]:.1f} times"
        )
    return max(ratios) <= MOST_TIMES


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["week", "stepping", "symbols"])
    parser.add_argument("--points", type=int, default=3)
    arguments, case = parser.parse_args(), read_study(CASE)
    parts = {
        "week": lambda: week(case, arguments.points),
        "stepping": lambda: week(case, arguments.points, UPSTREAM_PU),
        "symbols": lambda: symbols(case),
    }
    passed = [parts[part]() for part in arguments.parts]
    sys.exit(not all(passed))
