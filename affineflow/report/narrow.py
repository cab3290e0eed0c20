"""A figure laid out again for a narrow window, so that its text keeps its size."""

import math
import textwrap
from typing import Any

from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator
from matplotlib.figure import Figure
from matplotlib.ticker import FixedLocator

from affineflow.report.drawing import shortened

WIDTH_IN = 3.9
_TITLE_LETTERS, _TICK_LETTERS, _LEVEL_LETTERS, _MOST_TICKS = 44, 18, 36, 24
_LINE_IN = 0.19


def _wrapped(text: str) -> str:
    return "\n".join(textwrap.fill(line, _TITLE_LETTERS) for line in text.splitlines())


def _fit_ticks(axes: Axes) -> None:
    if isinstance(locator := axes.xaxis.get_major_locator(), AutoDateLocator):
        locator.minticks, locator.maxticks = 2, dict.fromkeys(locator.maxticks, 6)
    elif isinstance(locator, FixedLocator):
        texts = [text.get_text() for text in axes.get_xticklabels()]
        if sum(max(map(len, text.split("\n"))) + 1 for text in texts) > _LEVEL_LETTERS:
            every = math.ceil(len(texts) / _MOST_TICKS)
            texts = [shortened(text.replace("\n", " "), _TICK_LETTERS) for text in texts[::every]]
            style: dict[str, Any] = {"rotation": 90, "ha": "right", "va": "center", "rotation_mode": "anchor"}
            axes.set_xticks(axes.get_xticks()[::every], texts, **style)
    if isinstance(axes.yaxis.get_major_locator(), FixedLocator):
        axes.set_yticks(axes.get_yticks(), [shortened(x.get_text(), _TICK_LETTERS) for x in axes.get_yticklabels()])
    for each in (axes, *axes.child_axes):
        each.tick_params(labelsize=8)


def narrowed(figure: Figure) -> Figure:
    """Change a figure in place: titles wrap, names stand upright, and one legend goes below."""
    keys: dict[str, Any] = {}
    titled = [axes for axes in figure.axes if axes.get_title("left")]
    for axes in figure.axes:
        if legend := axes.get_legend():
            keys |= dict(zip((text.get_text() for text in legend.get_texts()), legend.legend_handles, strict=True))
            legend.remove()
        title = _wrapped(axes.get_title("left"))
        if len(titled) == 1 and title:  # names on the left would push it out of the picture
            figure.suptitle(title, x=0.01, ha="left", fontsize=10)
            title = ""
        axes.set_title(textwrap.fill(title, _TITLE_LETTERS - 8), loc="left", fontsize=10)
        axes.set_xlabel(textwrap.fill(axes.get_xlabel(), _TITLE_LETTERS - 14), fontsize=9)
        axes.yaxis.label.set_fontsize(9)
        _fit_ticks(axes)
    columns = 2 if max(map(len, keys), default=0) <= _TITLE_LETTERS // 2 + 2 else 1
    if keys:
        figure.legend(keys.values(), keys, loc="outside lower center", ncols=columns, frameon=False, fontsize=8.5)
    figure.set_size_inches(WIDTH_IN, figure.get_figheight() + _LINE_IN * math.ceil(len(keys) / columns))
    return figure
