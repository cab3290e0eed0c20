"""The time to add 500 farms beside that for 50, by `create_wind_farm` and from a study file.

    python tests/benchmarks/many_farms.py

Exits 1 if ten times the farms take more than fifteen times as long.
"""

import sys
import tempfile
import time
from pathlib import Path

import pandapower.networks as pn

import affineflow as af
from affineflow.studies.files import read_study

FEW, MANY, MOST_RATIO = 50, 500, 15


def in_a_loop(count):
    net, farm = pn.case118(), af.fujian_farm().scaled(1.0)
    began = time.process_time()
    for number in range(count):
        af.create_wind_farm(net, number % 118, farm.renamed(f"loop {count} {number}"), 8.0)
    return time.process_time() - began


def reading_s(count):
    farms = [
        f'[[farms]]\nname = "file {count} {number}"\nmodel = "fujian"\nbus = {number % 118}\nforecast_speed_m_s = 8'
        for number in range(count)
    ]
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "study.toml"
        path.write_text("\n".join(["version = 1", 'network.case = "case118"', *farms]))
        began = time.process_time()
        read_study(path)
        return time.process_time() - began


def from_a_file(count):
    return reading_s(count) - min(reading_s(0) for _ in range(3))


def main():
    ratios = []
    for way in (in_a_loop, from_a_file):
        way(5)
        few_s, many_s = way(FEW), way(MANY)
        ratios.append(many_s / few_s)
        print(f"{way.__name__}: {FEW} farms {few_s:.2f} s, {MANY} farms {many_s:.2f} s, ratio {ratios[-1]:.1f}")
    return int(max(ratios) > MOST_RATIO)


if __name__ == "__main__":
    sys.exit(main())
