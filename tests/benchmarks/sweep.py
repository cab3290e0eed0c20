"""A sweep's time beside a plain pandapower loop, its memory, and its executors.

python tests/benchmarks/sweep.py [speed] [memory] [workers] [--hours 8760]
"""

import argparse
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandapower as pp
import pandas as pd
from study_cases import hourly_series, with_five_farms

import affineflow as af
from affineflow.studies import sweep


def timed(job):
    start = time.perf_counter()
    result = job()
    return time.perf_counter() - start, result


def plain_loop(net, series):
    """Return the seconds spent in `runpp` alone, with its defaults and pandapower's own solver."""
    farms, loads, spent = af.wind_farms(net), net.load[["p_mw", "q_mvar"]].copy(), 0.0
    for _, row in series.iterrows():
        net.sgen.loc[farms.sgen, "p_mw"] = [farm.output_mw(row[name]) for name, farm in farms.plant.items()]
        net.load[["p_mw", "q_mvar"]] = loads * row.load_scale
        spent += timed(lambda: pp.runpp(net, lightsim2grid=False))[0]
    return spent


def speed(hours):
    series = hourly_series(max(hours // 20, 10))
    for case in ("case118", "case1354pegase"):
        net, rounds = with_five_farms(case), []
        for _ in range(3):
            ours, result = timed(lambda net=net: sweep(net, series=series, refine=False, workers=1, progress=False))
            rounds.append((ours, plain_loop(with_five_farms(case), series)))
        ours, theirs = 1000 * np.min(rounds, axis=0) / len(series)
        print(f"{case}: {ours:.2f} ms a scenario, runpp {theirs:.2f} ms, ratio {ours / theirs:.2f} (at most 1)")
        print(f"  {result}; the summary with causes takes {timed(lambda result=result: result.worst)[0]:.2f} s")


def peak(hours):
    result = sweep(with_five_farms("case118"), series=hourly_series(hours), refine=False, workers=1, progress=False)
    with tempfile.TemporaryDirectory() as folder:
        result.write(Path(folder, "ranges.parquet"))
    assert len(result.worst)
    print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024)


def memory(hours):
    command = [sys.executable, __file__, "peak", "--hours"]
    small, large = (float(subprocess.check_output([*command, str(count)])) for count in (hours // 10, hours))
    print(f"peak memory: {small:.0f} MB at {hours // 10} scenarios, {large:.0f} MB at {hours}: {large / small:.3f} ×")


def workers(hours):
    from distributed import LocalCluster

    net, series = with_five_farms("case118"), hourly_series(hours)

    def run(**where):
        return timed(lambda: sweep(net, series=series, refine=False, progress=False, **where))

    sweep(net, series=series[:5], refine=False, workers=1, progress=False)
    (one, serial), (two, processes) = run(workers=1), run(workers=2)
    print(f"{hours} scenarios: one worker {one:.1f} s, two {two:.1f} s, {one / two:.2f} × as fast (at least 1.6)")
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=2, threads_per_worker=1, **loopback) as cluster:
        seconds, dask = run(scheduler=cluster.scheduler_address)
    print(f"two Dask workers, with their imports and compiling: {seconds:.1f} s")
    for name, result in {"processes": processes, "Dask": dask}.items():
        pd.testing.assert_frame_equal(result.table(), serial.table(), rtol=0, atol=1e-6)
        print(f"{name}: the table equals the serial one")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["speed", "memory", "workers"])
    parser.add_argument("--hours", type=int, default=8760)
    arguments = parser.parse_args()
    for part in arguments.parts:
        {"speed": speed, "memory": memory, "workers": workers, "peak": peak}[part](arguments.hours)
