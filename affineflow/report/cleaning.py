"""A picture of what cleaning kept and left out."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from affineflow.measurements import Cleaning, clean
from affineflow.report.drawing import Panels, panels

_COLOURS = {
    "normal": "#9db7cc",
    "duplicate": "#cccccc",
    "missing": "#777777",
    "impossible": "#000000",
    "stuck": "#cc79a7",
    "stop": "#d55e00",
    "curtailment": "#e69f00",
    "outlier": "#009e73",
}
_RESOURCE_LABELS = {
    "wind_speed_m_s": "Measured wind speed (m/s)",
    "mast_speed_m_s": "Wind speed at the mast (m/s)",
    "irradiance_w_m2": "Measured irradiance (W/m²)",
}
_POINTS_PER_REASON = 30_000


def plot_cleaning(cleaning: Cleaning | pd.DataFrame, *, ax: Panels = None) -> Figure:
    """Draw the power against the speed or irradiance by reason, beside each reason's share over time.

    Args:
        cleaning: What `clean` returned, or a tidy frame, which is then cleaned with the defaults.
        ax: Matplotlib Axes for the 2 panels, or one to divide. None makes a new figure.
    """
    cleaning = cleaning if isinstance(cleaning, Cleaning) else clean(cleaning)
    figure, (points, shares) = panels(ax, (12, 5), 1, 2)
    _draw_points(points, cleaning)
    _draw_shares(shares, cleaning)
    counts = cleaning.counts
    labels = [f"{reason}: {counts[reason]:,}" for reason in _COLOURS]
    handles = [points.plot([], [], "s", color=colour)[0] for colour in _COLOURS.values()]
    title = f"{counts.sum():,} rows"
    if ax is None:
        figure.legend(handles, labels, title=title, loc="outside right upper", frameon=False)
    else:
        shares.legend(handles, labels, title=title, loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    return figure


def _draw_points(axes: Axes, cleaning: Cleaning) -> None:
    frame, capacity = cleaning.frame, cleaning.capacity_mw
    for reason, colour in _COLOURS.items():
        rows = np.flatnonzero(frame["reason"] == reason) if reason != "duplicate" else np.empty(0, dtype=int)
        if len(rows) > _POINTS_PER_REASON:
            rows = np.random.default_rng(0).choice(rows, _POINTS_PER_REASON, replace=False)
        resource = frame[cleaning.resource].iloc[rows].to_numpy(float) if cleaning.resource else rows
        # Impossible values sit at the edge, so that they don't squeeze the curve.
        power = frame["p_mw"].iloc[rows].to_numpy(float).clip(-0.12 * capacity, 1.25 * capacity)
        if reason == "impossible" and cleaning.resource:
            resource = resource.clip(0, cleaning.delivered[cleaning.resource].max()) if len(rows) else resource
        axes.plot(resource, power, ".", color=colour, markersize=2 if reason == "normal" else 3, rasterized=True)
    axes.axhline(capacity, color="black", linewidth=0.6, linestyle="--")
    axes.set_xlabel(_RESOURCE_LABELS.get(cleaning.resource or "", "Row"))
    axes.set_ylabel("Power of one turbine (MW)" if len(cleaning.capacities_mw) > 1 else "Power (MW)")
    axes.set_title(f"Capacity {capacity:.4g} MW", loc="left")


def _draw_shares(axes: Axes, cleaning: Cleaning) -> None:
    frame = cleaning.frame
    if "time" in frame:
        times = pd.to_datetime(frame["time"], utc=True, cache=False).dt.tz_localize(None).to_numpy()
        periods = times.astype("datetime64[M]")
        periods = periods if len(pd.unique(periods.view(np.int64))) > 3 else times.astype("datetime64[D]")
    else:
        periods = np.arange(len(frame)) * 10 // len(frame) * len(frame) // 10
    codes, starts = pd.factorize(periods.view(np.int64), sort=True)
    labels = starts.view(periods.dtype).astype(str)
    totals, bottom = np.bincount(codes), np.zeros(len(starts))
    for reason, colour in _COLOURS.items():
        if reason != "normal":
            share = 100 * np.bincount(codes, (frame["reason"] == reason).to_numpy()) / totals
            axes.bar(range(len(starts)), share, bottom=bottom, color=colour)
            bottom += share
    ticks = range(0, len(starts), -(-len(starts) // 13))
    axes.set_xticks(ticks, labels[ticks], rotation=45, ha="right")
    axes.set_ylim(0, max(1.05 * bottom.max(), 0.1))
    axes.set_xlabel("" if "time" in frame else "From row")
    axes.set_ylabel("Share of the rows (%)")
    axes.set_title("Rows outside normal operation", loc="left")
