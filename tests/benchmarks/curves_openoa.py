"""The best farm curve against a binned spline and OpenOA's curves, on the same rows. Needs `pip install openoa`."""

import numpy as np
import pandas as pd
from curves_data import SPLIT, TURBINE_MW, arguments, la_haute_borne, markdown, share_after_split
from openoa.utils.power_curve import functions as openoa

from affineflow.curves import compare_curves, curve_errors, farm_rows
from affineflow.curves.rows import complete_times

RATED_MW = 4 * TURBINE_MW
REQUIRED_GAIN = 0.05
INPUTS = ["wind_speed_m_s", "wind_direction_degree", "air_density_kg_m3"]


def peer_powers(rows, scale_mw):
    """OpenOA's logistic fit has bounds in kW for one turbine, so power is scaled to one of 1,500 kW."""
    known, later = rows[rows["time"] < SPLIT], rows[rows["time"] >= SPLIT]
    speed, power = known[INPUTS[0]], known["p_mw"] * 1500 / scale_mw
    curves = {
        "IEC": openoa.IEC(speed, power),
        "IEC, interpolated": openoa.IEC(speed, power, interpolate=True),
        "logistic_5_parametric": openoa.logistic_5_parametric(speed, power),
        "gam": openoa.gam(speed, power),
    }
    powers = {name: curve(later[INPUTS[0]]) for name, curve in curves.items()}
    powers["gam_3param"] = openoa.gam_3param(*(known[name] for name in INPUTS), power)(
        *(later[name] for name in INPUTS)
    )
    return pd.DataFrame({name: np.asarray(values) * scale_mw / 1500 for name, values in powers.items()}, later["time"])


options = arguments(__doc__, methods={"nargs": "+", "help": "these and the spline, instead of all"})
methods = options.methods and [*options.methods, "spline"]
cleaning = la_haute_borne(options.data)
columns, passed = {}, True
for name, frame in (("Cleaned", cleaning.normal), ("Uncleaned", cleaning.frame)):
    farm = farm_rows(frame).dropna(subset=INPUTS)
    settings = {"held_out": share_after_split(farm), "rated_mw": RATED_MW}
    comparison = compare_curves(farm, methods, **settings)
    ours = comparison.table["rmse_percent"]
    same_inputs = compare_curves(farm, [*ours.index[:6]], conditions=INPUTS[1:], **settings).table["rmse_percent"]
    measured = comparison.held_out.set_index("time")["p_mw"]

    def rmse(powers, measured=measured):
        return powers.loc[measured.index].apply(lambda power: curve_errors(power, measured, RATED_MW)["rmse_percent"])

    peers = rmse(peer_powers(farm, RATED_MW))
    turbines = complete_times(frame)
    turbines[INPUTS] = turbines.groupby("turbine", observed=True)[INPUTS].ffill()
    summed = rmse(sum(peer_powers(rows, TURBINE_MW) for _, rows in turbines.groupby("turbine", observed=True)))
    columns[name] = {
        "best method": ours.iloc[0],
        "best method, without the spread of speeds": same_inputs.iloc[0],
        "binned spline": ours["spline"],
        **{f"OpenOA {curve}": error for curve, error in peers.items()},
        "OpenOA's best per turbine, summed": summed.min(),
    }
    gains = 1 - ours.iloc[0] / np.array([ours["spline"], peers.min(), summed.min()])
    print(f"{name}, {len(measured)} rows: {ours.index[0]} is {gains[0]:.1%} below the spline, {gains[1]:.1%} below")
    print(f"  OpenOA's {peers.idxmin()}, and {gains[2]:.1%} below the sum of its {summed.idxmin()}", flush=True)
    passed &= bool((gains[:2] >= REQUIRED_GAIN).all())
print(markdown(pd.DataFrame(columns).rename_axis("RMSE, % of rated")))
raise SystemExit(not passed)
