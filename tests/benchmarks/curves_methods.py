"""Every curve method on La Haute Borne and the DSWE turbines, and the time that all take on a turbine-year."""

import time

import pandas as pd
from curves_data import DSWE_MW, TURBINE_MW, arguments, dswe, la_haute_borne, markdown, share_after_split

from affineflow.curves import CURVE_METHODS, compare_curves, farm_rows
from affineflow.report.curves import plot_comparison

options = arguments(__doc__, image={"help": "where to save the farm's plot"}, methods={"nargs": "+"})
normal = la_haute_borne(options.data).normal
farm = farm_rows(normal)
cases = {
    "La Haute Borne, farm": (farm, share_after_split(farm), 4 * TURBINE_MW),
    "La Haute Borne, R80711": (normal[normal["turbine"] == "R80711"], 0.3, TURBINE_MW),
    "DSWE 1": (dswe(options.data, "wt1"), 0.3, DSWE_MW),
    "DSWE 2": (dswe(options.data, "wt2"), 0.3, DSWE_MW),
}
rmse = {}
for name, (frame, held_out, rated_mw) in cases.items():
    started, started_cpu = time.perf_counter(), time.process_time()
    comparison = compare_curves(frame, options.methods, held_out=held_out, rated_mw=rated_mw)
    seconds, cpu_seconds = time.perf_counter() - started, time.process_time() - started_cpu
    rmse[name], best = comparison.table["rmse_percent"], comparison.table.iloc[0]
    print(f"{name}: {len(frame)} rows in {seconds:.0f} s ({cpu_seconds:.0f} s of CPU)")
    print(f"  best {best.name}, whose table has {best['table_rmse_percent']:.2f} %", flush=True)
    if options.image and frame is farm:
        plot_comparison(comparison).savefig(options.image, dpi=80)
print(
    markdown(
        pd.DataFrame(rmse).reindex(options.methods or CURVE_METHODS).rename(index="`{}`".format).rename_axis("Method")
    )
)
