"""A map of an N-1 study: its times against its outages."""

import math
from collections.abc import Callable

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from affineflow.arrays import Floats, Indices
from affineflow.errors import InputError
from affineflow.report.drawing import ORANGE, Panels, finish, label, legend_below, panels
from affineflow.report.elements import Names
from affineflow.studies import ContingencyResult
from affineflow.studies.contingencies.listing import CONTINGENCY
from affineflow.wording import counted

LEAST_OUTAGES, MOST_OUTAGES, MOST_TIMES = 5, 30, 192
_MOST_TICKS, _MOST_NUMBERS = 12, 24
# The least urgent first, and each darker than the one before.
_GRADES = {
    "Safe": "#dcebf5",
    "Undecided": "#f0e442",
    "Violated by the uncertainty": "#f0a35e",
    "Violated at the forecast": ORANGE,
    "No proven range": "#4a2a45",
}
_SAFE, _UNDECIDED, _BY_UNCERTAINTY, _AT_FORECAST, _UNPROVEN = range(len(_GRADES))


def outage_names(rows: pd.DataFrame, name_of: Callable[[str, int], str]) -> list[str]:
    """Return the element that is out in each row, or a contingency's name."""
    headings = zip(rows["element"], rows["index"], rows["name"], strict=True)
    return [name if x == CONTINGENCY else "none" if x == "none" else name_of(x, index) for x, index, name in headings]


def has_proven_range(rows: pd.DataFrame) -> "pd.Series[bool]":
    return rows["vm_pu_max"].astype(float) < np.inf


def _grades(rows: pd.DataFrame) -> Indices:
    is_violated, is_open = (rows["status"] == "violated").to_numpy(), (rows["status"] == "undecided").to_numpy()
    cases = [is_violated & (rows["due_to"] != "uncertainty"), is_violated, is_open & ~has_proven_range(rows), is_open]
    return np.select(cases, [_AT_FORECAST, _BY_UNCERTAINTY, _UNPROVEN, _UNDECIDED], _SAFE)


def _folded(values: Floats, shown: Indices, others: Indices, every: int) -> Floats:
    """From times × outages to the map's rows × columns. A cell that stands for several has their greatest value."""
    rows = [values[:, shown], *([np.fmax.reduce(values[:, others], axis=1)[:, None]] if len(others) else [])]
    return np.asarray(np.fmax.reduceat(np.hstack(rows), np.arange(0, len(values), every)).T)


def _mark_times(axes: Axes, times: pd.Index, every: int) -> str:
    """Return the name of the axis."""
    columns = times[::every]
    ticks, name = np.arange(0, len(columns), math.ceil(len(columns) / _MOST_TICKS)), "Time"
    texts = [label(time, 12) for time in columns[ticks]]
    if isinstance(times, pd.DatetimeIndex):
        is_a_day = times.max() - times.min() < pd.Timedelta(days=1)
        texts = list(pd.DatetimeIndex(columns[ticks]).strftime("%H:%M" if is_a_day else "%H:%M\n%d %b"))
        name = f"Time from {times[0]:%Y-%m-%d %H:%M}" + f" ({times.tz})" * bool(times.tz)
    axes.set_xticks(ticks, texts, fontsize=8)
    return name + f"; each column is the worst of {every} times" * (every > 1)


def _write_percent(axes: Axes, probability: Floats, grades: Floats) -> None:
    for row, column in np.argwhere(~np.isnan(probability)):
        percent = 100 * probability[row, column]
        text = "<1" if percent < 1 else ">99" if 99 < percent < 100 else f"{percent:.0f}"
        colour = "white" if grades[row, column] >= _AT_FORECAST else "black"
        axes.text(column, row, text, ha="center", va="center", fontsize=6.5, color=colour)


def plot_outage_map(result: ContingencyResult, *, ax: Panels = None) -> Figure:
    """Draw each time against the intact net and up to 30 outages, the worst first. A last row stands for the others.

    Args:
        result: From `n_minus_1` with times. With samples and up to 24 times, each open case shows its probability.
        ax: Matplotlib Axes for the 2 panels, or one to divide. None makes a new figure.
    """
    if not isinstance(result, ContingencyResult) or result.times is None:
        raise InputError("The map needs the result of n_minus_1 with a series or profiles")
    rows, steps = result.outages, len(result.times)
    grades = _grades(rows).reshape(steps, -1)
    # A time without a proven range for the intact net tells no outage from another.
    telling = grades[:, 0] != _UNPROVEN
    excess = np.fmax.reduce(rows["excess_percent"].to_numpy(float).reshape(steps, -1)[telling], initial=-np.inf)
    ranked = 1 + np.lexsort((-excess[1:], -grades[telling].max(axis=0, initial=0)[1:]))
    count = np.clip(grades[telling, 1:].any(axis=0).sum(), LEAST_OUTAGES, MOST_OUTAGES)
    shown, others, every = np.r_[0, ranked[:count]], ranked[count:], math.ceil(steps / MOST_TIMES)
    names = ["intact network", *outage_names(rows.iloc[shown[1:]], Names(result.net).short)]
    names += [f"worst of {counted(len(others), 'other')}"] * bool(len(others))
    cells = _folded(grades.astype(float), shown, others, every)

    map_in = max(0.19 * len(names), 1.3)
    figure, (above, below) = panels(ax, (9, 2.3 + map_in), 2, height_ratios=[1.1, map_in])
    above.tick_params(labelbottom=False)
    columns, under = np.arange(cells.shape[1]), np.zeros(cells.shape[1])
    for grade, colour in reversed(list(enumerate(_GRADES.values()))[1:]):
        reached = np.maximum.reduceat((grades[:, 1:] >= grade).sum(axis=1), np.arange(0, steps, every))
        is_drawn = reached > under
        above.bar(columns[is_drawn], (reached - under)[is_drawn], 0.85, under[is_drawn], color=colour)
        under = reached
    above.yaxis.set_major_locator(MaxNLocator(3, integer=True))
    above.set_ylim(0, 1.05 * max(under.max(), 1))
    finish(above, f"Outages that are not safe, of {grades.shape[1] - 1:,}", "", "Outages")

    colours = ListedColormap(list(_GRADES.values()))
    below.imshow(cells, colours, vmin=-0.5, vmax=len(_GRADES) - 0.5, aspect="auto", interpolation="none")
    below.hlines(np.arange(1, len(names)) - 0.5, -0.5, len(columns) - 0.5, colors="white", lw=1)
    if len(columns) <= 2 * _MOST_NUMBERS:
        below.vlines(columns[1:] - 0.5, -0.5, len(names) - 0.5, colors="white", lw=1)
    below.set_yticks(range(len(names)), [label(name) for name in names], fontsize=8)
    below.set_ylim(len(names) - 0.5, -0.5)
    title = "Each outage at each time"
    if result.samples and steps <= _MOST_NUMBERS:
        _write_percent(below, _folded(rows["probability"].to_numpy(float).reshape(steps, -1), shown, others, 1), cells)
        title += ", with the probability of a violation in %"
    finish(below, title, _mark_times(below, result.times, every), "")
    keys = [Patch(color=x, label=name) for grade, (name, x) in enumerate(_GRADES.items()) if (grades == grade).any()]
    above.set(xlim=below.get_xlim(), xticks=below.get_xticks())
    legend_below(below, keys, [str(key.get_label()) for key in keys], 3, below_pt=40)
    return figure
