"""The claims of Yang and Dai (2020) and of Liu and others (2019), measured at La Haute Borne and on DSWE."""

from pathlib import Path

import pandas as pd
from curves_data import DSWE_MW, TURBINE_MW, arguments, dswe, la_haute_borne, markdown

from affineflow.curves import fit_curve
from affineflow.measurements import clean
from affineflow.plants.diagnostics import annual_yield, compare_theoretical_power, decompose_errors, find_losses
from affineflow.report.diagnostics import plot_errors, plot_losses, plot_yield


def windy_and_calm(rows):
    """Return the start and end of the whole months with the highest and the lowest mean speed."""
    months = rows.set_index("time")["wind_speed_m_s"].resample("MS").agg(["mean", "size"])
    speeds = months["mean"][months["size"] > months["size"].max() / 2]
    starts = {"windy": speeds.idxmax(), "calm": speeds.idxmin()}
    return {kind: (start, start + pd.offsets.MonthBegin()) for kind, start in starts.items()}


def outside(rows, period):
    return rows[~rows["time"].between(*period, inclusive="left")]


options = arguments(__doc__, images={"type": Path, "help": "a folder for the plots"})
cleaning = la_haute_borne(options.data)
errors = decompose_errors(cleaning.normal, rated_mw=TURBINE_MW)
print(markdown(errors.accuracy))
print("Held out:", markdown(decompose_errors(cleaning.normal, rated_mw=TURBINE_MW, held_out=0.3).accuracy), sep="\n")
print("With stops:", markdown(decompose_errors(cleaning.delivered, rated_mw=TURBINE_MW).accuracy), sep="\n")
print(markdown(errors.by_size.filter(like="rmse")))
studied = errors.series[errors.series["wind_speed_m_s"].between(2, 12)]
print(f"From 2 to 12 m/s the errors cancel at {(studied['relation'] == 'cancel').mean():.0%} of the times")
print(f"Mean spread of speeds: {errors.series['speed_spread_m_s'].mean():.2f} m/s")
print(markdown(errors.by_speed.loc[2:11.5].filter(regex="cancel|(transfer|dispersion)_(median|rms)")))
print(markdown(errors.by_trend.loc[4:7].filter(like="percent")))
losses = find_losses(cleaning)
print(markdown(losses.energy, digits=1), flush=True)
yields = annual_yield(cleaning)
print(markdown(losses.availability, digits=1), markdown(yields.table, digits=1), sep="\n")
if options.images:
    plot_yield(yields).savefig(options.images / "diagnostics-yield.png", dpi=75)
    plot_errors(errors).savefig(options.images / "diagnostics-errors.png", dpi=75)
    plot_losses(losses).savefig(options.images / "diagnostics-losses.png", dpi=75)

# Neither set has a maker's curve. Bins stand in: of the four turbines together, and of the other DSWE turbine.
columns = {}
for kind, period in windy_and_calm(cleaning.normal).items():
    stand_in = fit_curve(outside(cleaning.normal, period).drop(columns="turbine"), "bins", rated_mw=TURBINE_MW)
    scores = compare_theoretical_power(cleaning, period=period, maker=stand_in.tabulate())
    for scope, rmse in scores.summary.items():
        columns[f"{scope}, {kind} ({period[0]:%B})"] = rmse
masts = {name: clean(dswe(options.data, name), rated_mw=DSWE_MW) for name in ("wt1", "wt2")}
for name, other in (("wt1", "wt2"), ("wt2", "wt1")):
    stand_in = fit_curve(masts[other].normal, "bins", rated_mw=DSWE_MW).tabulate()
    with_mast = masts[name].frame.assign(mast_speed_m_s=masts[name].frame["wind_speed_m_s"])
    for kind, period in windy_and_calm(masts[name].normal).items():
        scores = compare_theoretical_power(with_mast, period=period, maker=stand_in, rated_mw=DSWE_MW)
        columns[f"{name}, {kind}"] = scores.summary.bfill(axis="columns")["per turbine"]
print(markdown(pd.concat(columns, axis="columns")))
