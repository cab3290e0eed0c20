"""Time and memory of fit_wind_farm beside the cleaning that it includes, and of one form beside a plain NumPy curve.

python tests/benchmarks/wind_fit.py [TURBINES]     (default 100, for a year at 10 minutes)
"""

import sys
import time
import timeit
import tracemalloc
from pathlib import Path

import numpy as np

from affineflow.measurements import clean
from affineflow.plants import fit_wind_farm, fujian_farm

sys.path.insert(0, str(Path(__file__).parents[2]))
from tests.plants.farms import simulated, turbine_mw


def seconds(job):
    start = time.process_time()
    job()
    return time.process_time() - start


def measure(turbines):
    frame = simulated(52_560, leads=np.linspace(-0.5, 0.5, turbines), step="10min")

    def fit():
        return fit_wind_farm(frame, name="farm", coverage=0.95, wake_rates="sectors")

    cleaning_s, fit_s = seconds(lambda: clean(frame)), seconds(fit)
    tracemalloc.start()
    farm = fit()
    peak_mb, frame_mb = tracemalloc.get_traced_memory()[1] / 1e6, frame.memory_usage().sum() / 1e6
    tracemalloc.stop()
    print(
        f"{len(frame):>9,} rows: {fit_s:.1f} s of CPU, {fit_s / cleaning_s:.1f} x the cleaning alone; "
        f"{peak_mb:.0f} MB at the peak, {peak_mb / frame_mb:.1f} x the frame"
    )
    return farm


if __name__ == "__main__":
    turbines = int(sys.argv[1]) if sys.argv[1:] else 100
    measure(max(turbines // 10, 2))
    fitted, fujian = measure(turbines), fujian_farm()
    for what, job in {
        "a plain curve": lambda: turbine_mw(9.0),
        "an enclosure": lambda: fujian.power(9.0),
        "a calibrated form": lambda: fitted.power(9.0, direction_degree=200.0),
    }.items():
        print(f"{what}: {min(timeit.repeat(job, number=20, repeat=30)) / 20 * 1e3:.3f} ms")
