"""Fit La Haute Borne's 2014 measurements, and write farm.json beside this script.

    python cases/la-haute-borne/fit.py FOLDER [--figure PNG]

The measurements are ENGIE's (Etalab Open Licence 2.0), as shipped with OpenOA. Copernicus/ECMWF's ERA5 reanalysis
stands in for a forecast. docs/benchmarks-measurements.md says which files FOLDER must hold.
"""

import argparse
from pathlib import Path

from affineflow.measurements import clean, read_site
from affineflow.plants import fit_wind_farm
from affineflow.report.bands import plot_paper_figures

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("folder", type=Path, help="holds scada-2014.csv.gz, era5-2014.csv.gz and turbines.csv")
parser.add_argument("--output", type=Path, default=Path(__file__).with_name("farm.json"))
parser.add_argument("--figure", type=Path, help="where to draw the paper's figures for this farm")
arguments = parser.parse_args()

# The written clock agrees with ERA5 as UTC, whatever offset follows it.
files = [arguments.folder / name for name in ("scada-2014.csv.gz", "era5-2014.csv.gz", "turbines.csv")]
site = read_site(files, ignore_offsets=True)
cleaning = clean(site.frame)
farm = fit_wind_farm(
    cleaning, name="la-haute-borne", coverage=0.95, layout=site.turbines, rated_mw=site.turbines["rated_mw"].sum()
)
farm.save(arguments.output)
print(farm, cleaning, farm.fit, farm.fit.turbines.round(3), sep="\n\n")
if arguments.figure:
    plot_paper_figures(farm, cleaning).savefig(arguments.figure, dpi=90)
