"""Inject curtailment and degraded running into the normal rows of La Haute Borne, and find them again."""

import numpy as np
import pandas as pd
from curves_data import TURBINE_MW, arguments, la_haute_borne, markdown

from affineflow.plants.diagnostics import find_losses

TOLERANCE = 0.05
SHARE_OF_TIME = 0.15
# The state to find, the hours of a block, and the output per unit of rated from the available one and the hour.
FAULTS = {
    "Cap at 30 %, whole days": ("curtailed", 24, lambda power, hour, random: np.minimum(power, 0.3)),
    "Cap at 60 %, whole days": ("curtailed", 24, lambda power, hour, random: np.minimum(power, 0.6)),
    "Cap at 40 %, 3 hours": ("curtailed", 3, lambda power, hour, random: np.minimum(power, 0.4)),
    "Cap at 40 ± 0.3 %, 12 hours": (
        "curtailed",
        12,
        lambda power, hour, random: np.minimum(power, random.normal(0.4, 0.003, len(power))),
    ),
    "Cap at 40 ± 2 %, 12 hours": (
        "curtailed",
        12,
        lambda power, hour, random: np.minimum(power, random.normal(0.4, 0.02, len(power))),
    ),
    "A new cap of 10–60 % every 2 hours": (
        "curtailed",
        12,
        lambda power, hour, random: np.minimum(power, random.uniform(0.1, 0.6, hour.max() + 1)[hour // 2]),
    ),
    "Output down by 20 %, 2 days": ("degraded", 48, lambda power, hour, random: np.minimum(power, 0.8 * power)),
}

options = arguments(__doc__, seeds={"type": int, "default": 3})
normal = la_haute_borne(options.data).normal.drop(columns="reason")
hour = ((normal["time"] - normal["time"].min()) // pd.Timedelta(hours=1)).to_numpy()
available = normal["p_mw"].to_numpy()
print("With nothing injected:", find_losses(normal, rated_mw=TURBINE_MW).energy.iloc[-1].round(1).to_dict())
rows, passed = {}, True
for name, (state, hours, fault) in FAULTS.items():
    injected, found, recovered = [], [], []
    for seed in range(options.seeds):
        random = np.random.default_rng(seed)
        chosen = (random.random(hour.max() // hours + 1) < SHARE_OF_TIME)[hour // hours]
        frame = normal.assign(
            p_mw=np.where(chosen, TURBINE_MW * fault(available / TURBINE_MW, hour, random), available)
        )
        losses = find_losses(frame, rated_mw=TURBINE_MW)
        marked = frame.assign(lost_mwh=(available - frame["p_mw"]) / 6).merge(losses.rows, on=["time", "turbine"])
        injected.append((available - frame["p_mw"]).sum() / 6)
        found.append(100 * marked["lost_mwh"][marked["state"] == state].sum() / injected[-1])
        recovered.append(100 * losses.energy.loc["farm", f"{state}_mwh"] / injected[-1])
    passed &= state != "curtailed" or all(abs(share / 100 - 1) <= TOLERANCE for share in recovered)
    rows[name] = {
        "Injected, MWh": f"{min(injected):.0f}–{max(injected):.0f}",
        "In rows of the right state, %": f"{min(found):.1f}–{max(found):.1f}",
        "Reported, %": f"{min(recovered):.1f}–{max(recovered):.1f}",
    }
    print(name, rows[name], flush=True)
print(markdown(pd.DataFrame(rows).T.rename_axis("Fault")))
raise SystemExit(not passed)
