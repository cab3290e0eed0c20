"""The plot and tables of a comparison of power curves."""

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from affineflow.report.drawing import Panels, legend_below, panels
from affineflow.storage import PathLike, written_whole

if TYPE_CHECKING:
    from affineflow.curves import Comparison

_CURVES_DRAWN = 4
_POINTS_DRAWN = 20_000
_TABLE_STEP_M_S = 0.05


def plot_comparison(comparison: "Comparison", *, ax: Panels = None) -> Figure:
    """Draw the best curves in MW over the held-out rows, and every method's RMSE in per cent of rated power.

    Args:
        comparison: What `compare_curves` returned.
        ax: Matplotlib Axes for the 2 panels, or one to divide. None makes a new figure.
    """
    table, rows = comparison.table, comparison.held_out
    figure, (curves, ranking) = panels(ax, (11, max(4.5, 0.19 * len(table) + 1)), 1, 2, width_ratios=[1.3, 1])
    shown = rows.iloc[:: len(rows) // _POINTS_DRAWN + 1]
    curves.plot(shown["wind_speed_m_s"], shown["p_mw"], ".", color="0.8", markersize=2, label="held-out rows")
    speeds = np.linspace(0, max(rows["wind_speed_m_s"].max(), comparison.best.rated_speed_m_s or 0) + 1, 400)
    for name in [name for name in table.index if name in comparison.curves][:_CURVES_DRAWN]:
        curves.plot(speeds, comparison.curves[name].tabulate()(speeds), linewidth=1.2, label=name)
    if comparison.maker is not None:
        curves.plot(speeds, comparison.maker(speeds), "k--", linewidth=1.2, label="maker")
    curves.set(xlabel="Wind speed (m/s)", ylabel="Power (MW)", title="The best curves, against speed alone")
    curves.legend(loc="upper left", markerscale=4)

    for label, chosen, colour in (
        ("speed", table["conditions"] == "", "0.6"),
        ("speed and conditions", table["conditions"] != "", "C0"),
    ):
        if chosen.any():
            bars = ranking.barh(
                np.flatnonzero(chosen), table["rmse_percent"][chosen], color=colour, label=f"from {label}"
            )
            ranking.bar_label(bars, fmt="%.2f", padding=2, fontsize=7)
    ranking.set_yticks(range(len(table)), table.index, fontsize=8)
    ranking.set(xlabel="RMSE (% of rated)", ylim=(len(table) - 0.4, -0.6), title="Error on held-out time")
    ranking.margins(x=0.1)
    legend_below(ranking, *ranking.get_legend_handles_labels(), columns=2)
    return figure


def write_comparison(comparison: "Comparison", folder: PathLike) -> list[Path]:
    """Write the ranking, its plot, the best curve's table and any split of the maker's error, and return the paths."""
    best = comparison.best
    speeds = np.linspace(0, np.nextafter(best.cut_out_m_s, 0), round(best.cut_out_m_s / _TABLE_STEP_M_S) + 1)
    curve = pd.DataFrame({"p_mw": best.tabulate()(speeds)}, pd.Index(speeds, name="wind_speed_m_s"))
    results: dict[str, pd.DataFrame | Figure] = {
        "ranking.csv": comparison.table,
        "curves.png": plot_comparison(comparison),
        "best-curve.csv": curve,
    }
    if comparison.maker_split is not None:
        results["maker-split.csv"] = comparison.maker_split
    return write_results(results, folder)


def write_results(results: Mapping[str, pd.DataFrame | Figure], folder: PathLike) -> list[Path]:
    """Write tables as CSV, with their index if it has a name, and figures as images."""
    paths = [Path(folder) / name for name in results]
    for path, result in zip(paths, results.values(), strict=True):
        with written_whole(path) as temporary:
            if isinstance(result, Figure):
                result.savefig(temporary, dpi=110)
            else:
                _as_text(result.reset_index(drop=result.index.names == [None])).to_csv(
                    temporary, index=False, float_format="%.8g"
                )
    return paths


def _as_text(table: pd.DataFrame) -> pd.DataFrame:
    """Keep a spreadsheet from running a turbine's name as a formula."""
    for name in table.select_dtypes(include=["object", "string", "category"]):
        table[name] = table[name].astype(str).str.replace(r"^(?=[=+\-@\t\r])", "'", regex=True)
    return table
