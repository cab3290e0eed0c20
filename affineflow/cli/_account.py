"""What `affineflow fit` prints and saves beside the model."""

from pathlib import Path
from typing import TYPE_CHECKING

import typer

from affineflow.storage import written_whole

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

    from affineflow.measurements import Cleaning
    from affineflow.plants import Backtest, Plant


def show_clock(shifts: "pd.DataFrame", aligning: bool) -> None:
    detected = shifts[shifts["detected"]]
    for offset_min, shift in zip(detected.index, detected.to_dict("records"), strict=True):
        zone = f"UTC{'-' if offset_min < 0 else '+'}{abs(offset_min) // 60:02}:{abs(offset_min) % 60:02}"
        typer.echo(
            f"Clock: times at {zone} fit the forecast best {abs(shift['shift_min']):g} min "
            f"{'later' if shift['shift_min'] > 0 else 'earlier'} "
            f"(correlation {shift['shifted_correlation']:.3f} against {shift['correlation']:.3f})."
        )
    if len(detected):
        typer.echo(
            "They are moved." if aligning else "They are not moved: see --align-clock, --ignore-offsets and --timezone."
        )


def show_cleaning(cleaning: "Cleaning") -> None:
    total = cleaning.counts.sum()
    typer.echo(f"\nCleaning {total:,} rows")
    for reason, rows in cleaning.counts.items():
        typer.echo(f"  {reason:12}{rows:>11,}{rows / total:9.2%}")
    for column, values in cleaning.blanked.items():
        typer.echo(f"  Impossible values of {column}, read as gaps: {values:,}")
    turbines = len(cleaning.capacities_mw)
    typer.echo(f"  Capacity {cleaning.capacity_mw:.4g} MW" + f", the largest of {turbines} turbines" * (turbines > 1))


def save_cleaning(folder: Path, cleaning: "Cleaning") -> None:
    from affineflow.report.cleaning import plot_cleaning

    _save_table(folder / "cleaning.csv", cleaning.counts.to_frame())
    _save_figure(folder / "cleaning.png", plot_cleaning(cleaning))


def save_fit(folder: Path, model: "Plant", cleaning: "Cleaning") -> None:
    from affineflow.plants import WindFarm
    from affineflow.report.bands import plot_paper_figures

    if isinstance(model, WindFarm) and model.fit:
        for table in ("bins", "polynomials", "completeness", "forecast_errors"):
            _save_table(folder / f"{table}.csv", getattr(model.fit, table))
        _save_figure(folder / "bands.png", plot_paper_figures(model, cleaning))


def save_backtest(folder: Path, scores: "Backtest") -> None:
    for table in ("overall", "by_month", "by_forecast"):
        _save_table(folder / f"backtest_{table}.csv", getattr(scores, table))


def _save_table(path: Path, table: "pd.DataFrame") -> None:
    with written_whole(path) as temporary:
        table.to_csv(temporary, float_format="%.6g")


def _save_figure(path: Path, figure: "Figure") -> None:
    with written_whole(path) as temporary:
        figure.savefig(temporary, dpi=120)
