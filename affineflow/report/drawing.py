"""What the plots of grid results share: colours, labels that stay text, and saving."""

import re
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.transforms import ScaledTranslation

from affineflow.errors import InputError
from affineflow.storage import PathLike, written_whole

Panels = Axes | Iterable[Axes] | None

GREY, BLUE, ORANGE, GREEN = "#8a8a8a", "#0072b2", "#d55e00", "#009e73"
RED, AMBER, PALE = "#b2182b", "#e69f00", "#c9d6e0"
# Okabe and Ito's colours, which colour-blind readers tell apart.
SERIES = (BLUE, "#e69f00", GREEN, "#cc79a7", "#56b4e9", ORANGE, "#f0e442")
_LONGEST_LABEL = 26


def new_figure(width_in: float = 9.0, height_in: float = 4.2) -> Figure:
    return Figure(figsize=(width_in, height_in), layout="constrained")


def panels(
    ax: Panels,
    size_in: tuple[float, float] = (9.0, 4.2),
    rows: int = 1,
    columns: int = 1,
    cells: Sequence[int | slice] = (),
    **grid: Any,
) -> tuple[Figure, list[Axes]]:
    """Return a plot's figure and its axes: new ones, the user's own, or parts of the user's one.

    `cells` are the panels' places in the grid, row by row, unless each has one.
    """
    cells = cells or range(rows * columns)
    count = len(cells)
    if ax is None:
        figure = new_figure(*size_in)
        parts = figure.add_gridspec(rows, columns, **grid)
        return figure, [figure.add_subplot(parts[cell]) for cell in cells]
    given = list(np.ravel(np.array(ax, object)))
    if not all(isinstance(axes, Axes) for axes in given) or len(given) not in (1, count):
        wanted = "one matplotlib Axes" + f", or {count} for this plot's panels" * (count > 1)
        raise InputError(f"ax must be {wanted}, not {ax!r}")
    first = given[0]
    if len(given) < count:
        if (place := first.get_subplotspec()) is None:
            raise InputError(f"ax is not a subplot, so it cannot be divided: give {count} Axes for this plot's panels")
        divided = place.subgridspec(rows, columns, **grid)
        first.set_subplotspec(divided[cells[0]])
        given += [first.figure.add_subplot(divided[cell]) for cell in cells[1:]]
    return first.figure.figure, given


def shortened(text: str, longest: int) -> str:
    """Names often differ only at their ends, so the middle goes. A cut never parts a `$` from its backslash."""
    if len(letters := re.findall(r"\\\$|.", text, re.DOTALL)) <= longest:
        return text
    return "".join([*letters[: longest - 10], "…", *letters[-9:]])


def label(text: object, longest: int = _LONGEST_LABEL) -> str:
    """Return a user's text on one short line, with `$` kept from starting a formula."""
    plain = "".join(character if character.isprintable() else " " for character in str(text))
    return shortened(plain.replace("$", r"\$"), longest)


def name_ticks(axes: Axes, names: Sequence[object]) -> None:
    texts = [label(name) for name in names]
    slanted = sum(map(len, texts)) > 70
    style: dict[str, Any] = {"rotation": 60, "ha": "right", "rotation_mode": "anchor"} if slanted else {}
    axes.set_xticks(range(len(texts)), texts, fontsize=8, **style)
    axes.set_xlim(-0.7, len(texts) - 0.3)


def finish(axes: Axes, title: str, x_label: str, y_label: str, below: bool = False) -> None:
    """Name the axes, and put any legend beside or `below` them, where it hides nothing."""
    axes.set_title(title, loc="left", fontsize=11)
    axes.set(xlabel=x_label, ylabel=y_label)
    axes.spines[["top", "right"]].set_visible(False)
    handles, texts = axes.get_legend_handles_labels()
    if handles and below:
        legend_below(axes, handles, texts, 5)
    elif handles:
        axes.legend(handles, texts, loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize=9)


def legend_below(axes: Axes, handles: Sequence[Any], texts: Sequence[str], columns: int, below_pt: float = 34) -> None:
    """Put a legend under the axes' ticks and name. It belongs to the axes, as the figure may be the user's."""
    lowered = axes.transAxes + ScaledTranslation(0, -below_pt / 72, axes.figure.dpi_scale_trans)
    place: dict[str, Any] = {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "bbox_transform": lowered}
    axes.legend(handles, texts, ncols=columns, frameon=False, fontsize=9, **place)


@contextmanager
def any_script() -> Iterator[None]:
    """A name in a script that the plot's font lacks is no reason for a warning for each letter."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"Glyph \d+ |Matplotlib currently does not support")
        yield


def save_figure(figure: Figure, path: PathLike) -> None:
    with written_whole(path) as temporary, any_script():
        figure.savefig(temporary, dpi=110)
