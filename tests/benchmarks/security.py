"""A day of a national grid: every hour and outage of SimBench's 1-EHV-mixed--0-sw, with 30 farms and reactive limits.

python tests/benchmarks/security.py [--hours 24] [--workers 2] [--checked 40]

The memory is the most that this process and its workers held together, counting shared pages once.
"""

import argparse
import sys
import tempfile
import threading
import time
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import simbench

import affineflow as af
from affineflow.studies import simbench_profiles

FARMS, MOST_MINUTES, MOST_GB = 30, 20, 3
OPTIONS = {"enforce_q_lims": True}


def national_grid(hours):
    """Return the net with farms in place of its largest wind units, their forecasts, and the other profiles."""
    net, rng = simbench.get_simbench_net("1-EHV-mixed--0-sw"), np.random.default_rng(0)
    times = pd.date_range("2026-03-17", periods=24, freq="h", name="time")
    replaced = net.sgen[net.sgen.type.str.startswith("wind")].nlargest(FARMS, "p_mw")
    net.sgen.loc[replaced.index, "in_service"] = False
    profiles = simbench_profiles(net, times[:hours])
    for index, unit in replaced.iterrows():
        af.create_wind_farm(net, unit.bus, af.fujian_farm(f"farm {index}").scaled(unit.p_mw), forecast_speed_m_s=8.0)
    weather = 8 + 2 * np.cos(2 * np.pi * np.arange(24) / 24)
    speeds = weather[:, None] + rng.normal(0, 0.5, (24, FARMS))
    return net, pd.DataFrame(speeds, times, [f"farm {index}" for index in replaced.index])[:hours], profiles


def set_limits(net, series, profiles, workers):
    """Give each voltage 0.03 pu beyond its intact range. A branch may carry its rating, or half more than it does."""
    columns = {"bus": "vm_pu", "line": "loading_percent", "trafo": "loading_percent"}
    swept = af.sweep(net, series=series, profiles=profiles, columns=columns, refine=False, workers=workers, **OPTIONS)
    ranges = {
        x: swept.table(x, column).groupby("index").agg({"low": "min", "high": "max"}) for x, column in columns.items()
    }
    net.bus["min_vm_pu"], net.bus["max_vm_pu"] = ranges["bus"].low - 0.03, ranges["bus"].high + 0.03
    for element in ("line", "trafo"):
        net[element]["max_loading_percent"] = np.fmax(100.0, 1.5 * ranges[element].high)


class PeakMemory(threading.Thread):
    def __init__(self):
        super().__init__(daemon=True)
        self.gb = 0.0

    def run(self):
        while True:
            try:
                family = [psutil.Process(), *psutil.Process().children(recursive=True)]
                self.gb = max(self.gb, sum(process.memory_full_info().pss for process in family) / 1e9)
            except psutil.NoSuchProcess:
                pass
            time.sleep(2)


def breaks_a_limit(solved):
    vm_pu, bus = solved.res_bus.vm_pu, solved.bus
    overloads = (solved[f"res_{x}"].loading_percent > solved[x].max_loading_percent for x in ("line", "trafo"))
    return bool(((vm_pu < bus.min_vm_pu) | (vm_pu > bus.max_vm_pu)).any() or any(over.any() for over in overloads))


def contradictions(result, count):
    """Solve the witnesses of some violated cases, and the tightest safe ones at their worst corners."""
    table, wrong = result.outages[result.outages.element != "none"], 0
    violated = table[table.status == "violated"]
    for _, row in violated.sample(min(count, len(violated)), random_state=0).iterrows():
        wrong += not breaks_a_limit(result.witness(row.element, row["index"], row.time).net)
    for _, row in table[table.status == "safe"].nlargest(count // 4, "excess_percent").iterrows():
        full = result.run(row.element, row["index"], row.time)
        for element, column, end, limit in (
            ("line", "loading_percent", "max", "max_loading_percent"),
            ("bus", "vm_pu", "min", "min_vm_pu"),
            ("bus", "vm_pu", "max", "max_vm_pu"),
        ):
            gap = (full.table(element, column)[f"{column}_{end}"] - result.net[element][limit]).abs()
            wrong += breaks_a_limit(full.worst_case(element, gap.idxmin(), column, end).net)
    return wrong


def main(hours, workers, checked):
    net, series, profiles = national_grid(hours)
    set_limits(net, series, profiles, workers)
    net["profiles"], memory = None, PeakMemory()
    memory.start()
    with tempfile.TemporaryDirectory() as folder:
        start, store = time.perf_counter(), Path(folder) / "day.sqlite"
        result = af.n_minus_1(net, series=series, profiles=profiles, store=store, workers=workers, **OPTIONS)
        minutes, peak_gb = (time.perf_counter() - start) / 60, memory.gb
    table = result.outages
    print(result, pd.crosstab(table.status, table.screened), sep="\n")
    print(f"{minutes:.1f} minutes (at most {MOST_MINUTES}) and {peak_gb:.2f} GB (at most {MOST_GB})")
    intact_is_safe, wrong = (table.status[table.element == "none"] == "safe").all(), contradictions(result, checked)
    print(f"The intact hours are {'' if intact_is_safe else 'NOT '}safe, and runpp contradicts {wrong} verdicts.")
    return minutes > MOST_MINUTES or peak_gb > MOST_GB or not intact_is_safe or wrong > 0


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--hours", type=int, default=24)
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--checked", type=int, default=40)
    sys.exit(main(**vars(parser.parse_args())))
