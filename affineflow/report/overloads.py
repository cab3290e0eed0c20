"""Pictures of each overload and each voltage against its limit."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from affineflow.grid.limits import UNDECIDED, VIOLATED
from affineflow.report.drawing import AMBER, BLUE, PALE, RED, finish, label, panels
from affineflow.report.elements import Names
from affineflow.report.findings import Picture, amount
from affineflow.report.headers import header
from affineflow.report.margins import CLOSEST_ROWS, open_limits

LEADING_BARS, FURTHER_BARS, MOST_BARS = 15, 50, 315
_SUBJECTS = {"loading_percent": "Loadings", "vm_pu": "Voltages"}
_BEYOND = {VIOLATED: (RED, "Violated"), UNDECIDED: (AMBER, "Undecided")}


def limit_pictures(names: Names, margins: pd.DataFrame, where: str = "") -> list[Picture]:
    """Return the open limits as bars, of which the worst lead. With none, those with the least margin are drawn."""
    unsafe, pictures = open_limits(margins), []
    for column, rows in (unsafe if len(unsafe) else margins).groupby("column", sort=False):
        subject, draw = _SUBJECTS[str(column)], partial(_bars, names)
        if unsafe.empty:
            title = f"{subject} closest to their limits{where}"
            pictures.append(Picture(title, partial(draw, rows.head(CLOSEST_ROWS), title), leads=True))
            continue
        starts = [0, *range(LEADING_BARS, min(len(rows), MOST_BARS), FURTHER_BARS)]
        for start, stop in zip(starts, [*starts[1:], min(len(rows), MOST_BARS)], strict=True):
            part = f": {start + 1} to {stop} of {len(rows):,}" * (len(starts) > 1)
            title = f"{subject} against their limits{where}{part}"
            pictures.append(Picture(title, partial(draw, rows.iloc[start:stop], title), leads=start == 0))
    return pictures


def _end_text(row: "pd.Series[float]", hours: float) -> str:
    outward: Callable[[float], int] = math.ceil if str(row["end"]) == "max" else math.floor
    text = amount(row["bound"], str(row["column"]), outward) if math.isfinite(row["bound"]) else "no proven range"
    return text + f", {hours:g} h" * bool(hours)


def _bars(names: Names, rows: pd.DataFrame, title: str) -> Figure:
    """A bar starts at no load or at the nominal voltage, and changes its colour at the limit."""
    figure, (axes,) = panels(None, (9, 1.35 + 0.24 * max(len(rows), 2)))
    column, places, sign = rows["column"].iloc[0], np.arange(len(rows)), np.where(rows["end"] == "max", 1, -1)
    limit, value, bound = rows.reindex(columns=["limit", "value", "bound"]).to_numpy(float).T
    reached = rows["reached"].to_numpy(float) if "reached" in rows else limit
    end = np.where(np.isfinite(bound), bound, np.where(np.isfinite(reached), reached, limit))
    inner = sign * np.minimum(sign * limit, sign * end)
    start = sign * np.minimum(sign * float(column == "vm_pu"), sign * inner)
    axes.barh(places, inner - start, 0.6, start, color=PALE, label="Within the limit")
    for status, (colour, name) in _BEYOND.items():
        if (chosen := (rows["status"] == status).to_numpy()).any():
            axes.barh(places[chosen], (end - limit)[chosen], 0.6, limit[chosen], fc=colour, ec=colour, label=name)
    axes.vlines(limit, places - 0.5, places + 0.5, "black", lw=1.4, label="Limit")
    if np.isfinite(value).any():
        axes.plot(value, places, "o", ms=5, mfc="white", mec=BLUE, mew=1.3, label="At the forecast")
    hours = rows["violated_hours"] if "violated_hours" in rows else np.zeros(len(rows))
    ends = axes.secondary_yaxis("right")
    ends.set_ticks(places, [_end_text(row, x) for (_, row), x in zip(rows.iterrows(), hours, strict=True)], fontsize=9)
    ends.tick_params(length=0)
    ends.spines["right"].set_visible(False)
    axes.set_yticks(places, [label(names.short(*key)) for key in rows[["element", "index"]].to_numpy()], fontsize=9)
    axes.set_ylim(len(rows) - 0.4, -0.6)
    axes.use_sticky_edges = column != "vm_pu"
    axes.locator_params("x", nbins="auto")
    finish(axes, title, f"{header(column)}, proven worst" + "; hours violated" * bool(np.any(hours)), "", below=True)
    return figure


def risk_bars(names: Names, risk: pd.DataFrame) -> Figure:
    shown = risk.head(LEADING_BARS)
    figure, (axes,) = panels(None, (9, 1.2 + 0.24 * max(len(shown), 2)))
    axes.barh(range(len(shown)), 100 * shown["probability"], 0.6, color=BLUE)
    sides = np.where(shown["column"] != "vm_pu", "", np.where(shown["end"] == "max", ", high", ", low"))
    keys = zip(shown["element"], shown["index"], sides, strict=True)
    axes.set_yticks(range(len(shown)), [label(names.short(x, index)) + side for x, index, side in keys], fontsize=9)
    axes.set_ylim(len(shown) - 0.4, -0.6)
    part = f": the likeliest {len(shown)} of {len(risk):,}" * (len(shown) < len(risk))
    finish(axes, f"Limits at risk{part}", "Samples that break the limit (%)", "")
    return figure
