"""Time and memory of `affineflow fit` on a year of a made-up farm, beside pandas reading the same file.

    python tests/benchmarks/fit_scale.py [--turbines 100]

Runs a tenth of the turbines, then all, each in a process of its own. Exits 1 past 60 s or 2 GB, or if the time grows
faster than the rows.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

LIMIT_S, LIMIT_GB = 60, 2
PEER = "import sys, pandas as pd; pd.to_datetime(pd.read_csv(sys.argv[1])['time'], utc=True)"


def write_files(folder, turbines):
    import numpy as np
    import pandas as pd
    import pyarrow as pa
    import pyarrow.csv

    sys.path.insert(0, str(Path(__file__).parents[2]))
    from tests.measurements.synthetic import farm_frame

    frame = farm_frame(turbines, days=365)
    day, number = (frame["time"] - frame["time"][0]).dt.days, frame["turbine"].cat.codes
    frame.loc[(day + number) % 97 == 0, "p_mw"] = 0.0
    frame.loc[day % 31 == 5, "p_mw"] = frame["p_mw"].clip(upper=0.8)
    frame.loc[frame.index % 1009 == 0, "wind_speed_m_s"] = -999
    codes, times = pd.factorize(frame["time"])
    scada = {
        "turbine": frame["turbine"],
        "time": pd.Categorical.from_codes(codes, times.tz_convert("Europe/Paris").astype(str)),
        "power_kw": (1000 * frame["p_mw"]).round(1),
        "wind_speed": frame["wind_speed_m_s"],
        "wind_direction": frame["wind_direction_degree"],
        "temperature": (10 + 10 * np.sin(codes / 8000)).round(1),
    }
    pyarrow.csv.write_csv(pa.table(scada), folder / "scada.csv")
    hourly = frame.iloc[:: 6 * turbines].rename(columns={"wind_direction_degree": "forecast_direction_degree"})
    hourly[["time", "forecast_speed_m_s", "forecast_direction_degree"]].to_csv(folder / "forecast.csv", index=False)
    place = np.arange(turbines)
    layout = {"turbine": frame["turbine"].cat.categories, "x_m": place % 10 * 500, "y_m": place // 10 * 500}
    pd.DataFrame(layout).assign(rotor_diameter_m=90).to_csv(folder / "turbines.csv", index=False)


def measured(*arguments):
    """Run Python, and return its wall time, CPU time and peak memory in GB."""
    start = time.perf_counter()
    with tempfile.TemporaryFile() as log:
        process = subprocess.Popen([sys.executable, *map(str, arguments)], stdout=log, stderr=log)
        _, status, usage = os.wait4(process.pid, 0)
        if status:
            log.seek(0)
            sys.exit(log.read().decode())
    peak_bytes = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return time.perf_counter() - start, usage.ru_utime + usage.ru_stime, peak_bytes / 1e9


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--turbines", type=int, default=100)
    parser.add_argument("--write", type=Path, help="only write the files, to this folder")
    options = parser.parse_args()
    if options.write:
        return write_files(options.write, options.turbines)

    results, sizes = [], (max(options.turbines // 10, 2), options.turbines)
    for turbines in sizes:
        with tempfile.TemporaryDirectory() as name:
            folder = Path(name)
            # A child's peak memory starts from its parent's, so the parent holds no data.
            measured(__file__, "--turbines", turbines, "--write", folder)
            _, peer_cpu_s, peer_gb = measured("-c", PEER, folder / "scada.csv")
            wall_s, cpu_s, peak_gb = measured("-m", "affineflow", "fit", *folder.glob("*.csv"), "-o", folder / "x.json")
        results.append(cpu_s)
        print(
            f"{turbines * 365 * 144:>9,} rows: {wall_s:.1f} s, CPU {cpu_s:.1f} s ({cpu_s / peer_cpu_s:.1f} × pandas' "
            f"read), {peak_gb:.2f} GB ({peak_gb / peer_gb:.1f} ×)"
        )
    growth, more_rows = results[1] / results[0], sizes[1] / sizes[0]
    print(f"{more_rows:g} × the rows take {growth:.1f} × the CPU time")
    return int(wall_s > LIMIT_S or peak_gb > LIMIT_GB or growth > 1.2 * more_rows)


if __name__ == "__main__":
    sys.exit(main())
