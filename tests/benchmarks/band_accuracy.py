"""The backtests whose figures are in docs/benchmarks-measurements.md.

python tests/benchmarks/band_accuracy.py DATA [wind] [fleet] [power] [pv]
"""

import sys
from pathlib import Path

from affineflow.measurements import read_measurements
from affineflow.plants import backtest, backtest_fleet, fit_wind_farms

PVOD = {"latitude": 38.04778, "longitude": 114.95139, "tilt_degree": 33, "rated_mw": 6.6}
WAYS = {"once": {}, "once, adaptive": {"adaptive": True}, "monthly": {"monthly": True}}


def longyuan(data):
    paths = sorted((data / "longyuan").glob("*.csv.gz"))
    return {path.name.split(".")[0]: read_measurements(path, power_unit="kW") for path in paths}


def each_way(name, frame, **options):
    for way, settings in WAYS.items():
        scores = backtest(frame, **settings, **options)
        print(f"\n{name}, {way}\n{scores}\n{scores.by_level.loc[[0.001, 0.01, 0.99, 0.999]].round(4)}")


def wind(data):
    frame = read_measurements(sorted((data / "la-haute-borne").iterdir()), ignore_offsets=True)
    for name, farm in {"la-haute-borne": frame, **longyuan(data)}.items():
        each_way(name, farm)


def fleet(data):
    frames = longyuan(data)
    print(f"\n{fit_wind_farms(frames)}")
    for joint in (False, True):
        print(f"\n{backtest_fleet(frames, joint=joint, monthly=True)}")


def power(data):
    for name, frame in longyuan(data).items():
        each_way(f"{name} in MW", frame, kind="power")


def pv(data):
    each_way("pvod", read_measurements(data / "pvod" / "station00.csv.gz", power_unit="MW"), kind="pv", **PVOD)


if __name__ == "__main__":
    for part in (wind, fleet, power, pv):
        if part.__name__ in sys.argv[2:] or not sys.argv[2:]:
            part(Path(sys.argv[1]))
