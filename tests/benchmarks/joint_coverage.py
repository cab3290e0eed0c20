"""How often grid ranges contain the power flow of the measured outputs, beside how often the joint band holds.

    python tests/benchmarks/joint_coverage.py DATA [TIMES]

The three Longyuan farms, at half size, feed IEEE 30. They are refitted jointly before each month, and TIMES evenly
spaced later times (default 1,000) are each solved twice: as an interval power flow from the forecasts, and by runpp at
the measured outputs.
"""

import sys
from pathlib import Path

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd

import affineflow as af
from affineflow.measurements import read_measurements
from affineflow.plants import fit_wind_farms
from affineflow.plants.backtests import before, periods, simultaneous
from affineflow.plants.fleet import admitted

BUSES, SIZE = (9, 11, 5), 0.5
COLUMNS = {
    "res_bus": ["vm_pu"],
    "res_line": ["p_from_mw", "q_from_mvar", "loading_percent"],
    "res_gen": ["q_mvar"],
    "res_ext_grid": ["p_mw", "q_mvar"],
}


def contains(result, net):
    for table, columns in COLUMNS.items():
        for column in columns:
            low, high = (getattr(result, table)[f"{column}_{end}"] for end in ("min", "max"))
            if not net[table][column].between(low - 1e-7, high + 1e-7).all():
                return False
    return True


def trials(frames, times):
    net = pn.case30()
    sgens = [pp.create_sgen(net, bus, p_mw=0.0) for bus in BUSES]
    seen = simultaneous(frames, "delivered")
    months = list(periods(next(iter(seen.values()))["time"], None, monthly=True))
    step = max(sum(rows.sum() for _, rows in months) // times, 1)
    for first, rows in months:
        fleet = fit_wind_farms({name: before(frame, first) for name, frame in frames.items()}, coverage=0.95)
        farms = [farm.scaled(SIZE * farm.rated_mw) for farm in fleet.values()]
        later = [table[rows][::step] for table in seen.values()]
        outputs = SIZE * np.array([table["p_mw"] for table in later])
        held = admitted(farms, [farm._terms(table) for farm, table in zip(farms, later, strict=True)], outputs)
        for i, forecasts in enumerate(zip(*(table.itertuples() for table in later), strict=True)):
            inputs = {
                ("sgen", sgen, "p_mw"): farm.power(
                    row.forecast_speed_m_s, direction_degree=row.forecast_direction_degree
                )
                for sgen, farm, row in zip(sgens, farms, forecasts, strict=True)
            }
            result = af.run_interval_pf(net, inputs)
            net.sgen.loc[sgens, "p_mw"] = outputs[:, i]
            pp.runpp(net, tolerance_mva=1e-10)
            yield result.verified, held[i], result.verified and contains(result, net)


if __name__ == "__main__":
    paths = sorted((Path(sys.argv[1]) / "longyuan").glob("*.csv.gz"))
    frames = {path.name.split(".")[0]: read_measurements(path, power_unit="kW") for path in paths}
    times = int(sys.argv[2]) if sys.argv[2:] else 1000
    table = pd.DataFrame(trials(frames, times), columns=["verified", "joint band holds", "grid ranges contain"])
    missed = (table["joint band holds"] & ~table["grid ranges contain"]).sum()
    print(f"{len(table)} times\n{table.mean().round(4).to_string()}\nband held but a grid value outside: {missed}")
    sys.exit(bool(missed))
