"""Whether a backtest's quantiles held as often as their levels say."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator

from affineflow.errors import InputError
from affineflow.plants import Backtest, FleetBacktest
from affineflow.report.drawing import Panels, panels

_TICKS = 0.001, 0.01, 0.1, 0.5, 0.9, 0.99, 0.999
# Shares of 0 and 1 have no place on a logit scale, and are drawn this far from them.
_EDGE = 2e-4
_MOST_NAMED = 10


def plot_reliability(scores: Backtest | FleetBacktest, *, ax: Panels = None) -> Figure:
    """How often the later output was below each quantile, against its level, and each quantile's pinball loss.

    A reliable distribution lies on the diagonal. Where the output often equals a quantile, as at zero, a bar runs from
    the share below it to the share not above it, and should meet the diagonal.

    Args:
        scores: What `backtest` or `backtest_fleet` returned.
        ax: Matplotlib Axes for the 2 panels, or one to divide. None makes a new figure.
    """
    if not isinstance(scores, Backtest | FleetBacktest):
        raise InputError(f"Expected what backtest or backtest_fleet returns, not a {type(scores).__name__}")
    tables = {"": scores.by_level}
    if isinstance(scores, FleetBacktest):
        tables = {str(farm): x.droplevel("farm") for farm, x in scores.by_level.groupby("farm", sort=False)}
    figure, (shares, losses) = panels(ax, (10, 4.8), 1, 2)
    shares.plot([_EDGE, 1 - _EDGE], [_EDGE, 1 - _EDGE], c="#8a8a8a", lw=1, ls="--")
    for name, table in tables.items():
        levels = table.index.to_numpy(float)
        below, at_most = np.clip(table[["below", "at_most"]].to_numpy(float).T, _EDGE, 1 - _EDGE)
        (line,) = shares.plot(levels, np.clip(levels, below, at_most), "o-", ms=3, lw=1.2)
        shares.vlines(levels, below, at_most, color=line.get_color(), alpha=0.3, lw=3)
        losses.plot(100 * levels, table["pinball_mw"], "o-", ms=3, lw=1.2, c=line.get_color(), label=name)

    shares.set(xscale="logit", yscale="logit", xlim=(_EDGE / 2, 1 - _EDGE / 2), ylim=(_EDGE / 2, 1 - _EDGE / 2))
    shares.set_xticks(_TICKS, [f"{100 * tick:g}" for tick in _TICKS])
    shares.set_yticks(
        [_EDGE, *_TICKS, 1 - _EDGE], [f"≤{100 * _EDGE:g}", *(f"{100 * x:g}" for x in _TICKS), f"≥{100 - 100 * _EDGE:g}"]
    )
    for axis in (shares.xaxis, shares.yaxis):
        axis.set_minor_locator(NullLocator())
    shares.set_ylabel("Later times with an output below the quantile (%)")
    losses.set(ylabel="Pinball loss (MW)", ylim=(0, None))
    for axes, title in ((shares, "Reliability: the diagonal is right"), (losses, "Pinball loss: lower is better")):
        axes.set_title(title, loc="left", fontsize=11)
        axes.set_xlabel("Level of the quantile (%)")
        axes.spines[["top", "right"]].set_visible(False)
    if 1 < len(tables) <= _MOST_NAMED:
        for text in losses.legend(losses.lines, tables, loc="lower center", frameon=False, fontsize=9).get_texts():
            text.set_parse_math(False)
    return figure
