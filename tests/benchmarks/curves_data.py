"""The measurements that the curves_*.py scripts share. Their first argument is the folder of the real data."""

import argparse
from pathlib import Path

import pandas as pd

from affineflow.measurements import clean, read_measurements

TURBINE_MW = 2.05
# DSWE gives power in percent of an unnamed rating, so any rating serves.
DSWE_MW = 1.0
# 70 % of 2014 has passed at this time.
SPLIT = pd.Timestamp("2014-09-13 12:00", tz="UTC")


def arguments(description, **flags):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("data", type=Path, nargs="?", default=Path(__file__).resolve().parents[3] / "shared" / "data")
    for name, options in flags.items():
        parser.add_argument(f"--{name}", **options)
    return parser.parse_args()


def la_haute_borne(data):
    frame = read_measurements(data / "la-haute-borne" / "scada-2014.csv.gz", power_unit="kW", ignore_offsets=True)
    return clean(frame, rated_mw=TURBINE_MW)


def dswe(data, turbine):
    """The rows are consecutive 10-minute means without times, so they get a clock that starts anywhere."""
    frame = read_measurements(data / "dswe" / f"{turbine}.csv.gz", rated_mw=DSWE_MW)
    return frame.assign(time=pd.date_range("2001-01-01", periods=len(frame), freq="10min", tz="UTC"))


def share_after_split(farm):
    return (farm["time"] >= SPLIT).mean()


def markdown(table, digits=2):
    cells = table.reset_index().map(
        lambda x: "–" if pd.isna(x) else f"{x:.{digits}f}" if isinstance(x, float) else str(x)
    )
    lines = [cells.columns, ["---"] * cells.shape[1], *cells.to_numpy()]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines) + "\n"
