"""Time-based and energy-based availability, in the manner of IEC 61400-26-1."""

import numpy as np
import pandas as pd

from affineflow.curves.rows import POWER, times, usual_step
from affineflow.measurements import Cleaning
from affineflow.measurements.operation import OperatingLog
from affineflow.plants.diagnostics import theory
from affineflow.plants.diagnostics.episodes import IDLE

_DOWN = ("stopped", "fault")


def availability(cleaning: Cleaning, scored: pd.DataFrame, threshold_percent: float) -> pd.DataFrame:
    """`scored` are the rows with a theoretical power, with their `shortfall_mw`. Others count by status or power."""
    frame = cleaning.frame.reset_index(drop=True)
    time = times(frame)
    has_names = "turbine" in frame and frame["turbine"].notna().any()
    names = frame["turbine"].to_numpy() if has_names else np.full(len(frame), theory.PLANT)
    logged = OperatingLog.of(frame).judged(np.full(len(frame), np.nan), 1.0)
    reason = frame["reason"]
    # A row without a true power may still have a status.
    rows = pd.DataFrame(
        {
            "turbine": names,
            "time": time,
            "p_mw": np.where(cleaning._true_power, frame[POWER].to_numpy(float, na_value=np.nan), np.nan),
            "logged_stop": logged.stopped,
            "fault": logged.fault,
            "logged_ready": logged.running | logged.curtailed | (reason == "curtailment"),
        }
    ).dropna(subset=["turbine", "time"])
    rows = rows.sort_values("p_mw", kind="stable").drop_duplicates(["turbine", "time"])
    judgements = {name: own.set_index("time") for name, own in scored.groupby("turbine", sort=False)}
    sums: dict[object, dict[str, float]] = {}
    for name, own in rows.groupby("turbine"):
        own = own.set_index("time")
        step = usual_step(pd.DatetimeIndex(own.index) if len(own) > 1 else time)
        judged = judgements.get(name, scored.iloc[:0].set_index("time")).reindex(own.index)
        rating = cleaning.capacities_mw.get(name, cleaning.capacity_mw)
        period_h = (time.max() - time.min() + step) / theory.HOUR
        sums[name] = _sums(own, judged, np.nan_to_num(rating), threshold_percent, step / theory.HOUR, period_h)
    table = theory.with_farm(sums)
    down_h, down_mwh = (sum(table[f"{kind}_{unit}"] for kind in _DOWN) for unit in ("hours", "mwh"))
    table.insert(0, "time_percent", 100 * table["available_hours"] / (table["available_hours"] + down_h))
    table.insert(1, "energy_percent", 100 * (1 - (down_mwh + table["degraded_mwh"]) / table["possible_mwh"]))
    table.insert(2, "known_percent", 100 * (1 - table["unknown_hours"] / table["period_hours"]))
    return table


def _sums(
    rows: pd.DataFrame, judged: pd.DataFrame, rating_mw: float, threshold_percent: float, step_h: float, period_h: float
) -> dict[str, float]:
    state, producing = judged["state"], rows["p_mw"] > IDLE * rating_mw
    # A standstill in wind counts also if it is too brief for an episode.
    is_still = (state == "normal") & ~producing & (judged["theta_percent"] > threshold_percent)
    fault = rows["fault"]
    stopped = (rows["logged_stop"] | (state == "stopped") | is_still) & ~fault
    available = (state.notna() | producing | rows["logged_ready"]) & ~stopped & ~fault

    def lost_mwh(chosen: "pd.Series[bool]") -> float:
        return float(step_h * judged["shortfall_mw"][chosen].sum())

    hours = {"available": available, "stopped": stopped, "fault": fault}
    lost = {"stopped": stopped, "fault": fault, "degraded": state == "degraded", "curtailed": state == "curtailed"}
    sums = {f"{kind}_hours": step_h * float(chosen.sum()) for kind, chosen in hours.items()}
    known_h = sum(sums.values())
    sums |= {"unknown_hours": max(period_h - known_h, 0.0), "period_hours": max(period_h, known_h)}
    energies = {f"{kind}_mwh": lost_mwh(chosen) for kind, chosen in lost.items()}
    return sums | energies | {"possible_mwh": step_h * judged[POWER].clip(lower=0).sum() + sum(energies.values())}
