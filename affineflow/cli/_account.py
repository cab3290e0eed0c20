"""What `affineflow fit` prints and saves beside the model."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

import typer

if TYPE_CHECKING:
    import pandas as pd

    from affineflow.measurements import Cleaning
    from affineflow.plants import Backtest, FleetBacktest, Plant

_FIT_TABLES = "bins", "polynomials", "completeness", "forecast_errors", "turbines"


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
    if drawing := (cleaning.frame["p_mw"] < 0).sum():
        typer.echo(f"  Rows that draw power, which counts as zero up to 3 % of the capacity: {drawing:,}")
    turbines = len(cleaning.capacities_mw)
    typer.echo(f"  Capacity {cleaning.capacity_mw:.4g} MW" + f", the largest of {turbines} turbines" * (turbines > 1))


def show_model(model: "Plant", *, rating_given: bool) -> None:
    from affineflow.plants import WindFarm, describe_coverage

    typer.echo(f"\n{repr(model).strip('<>')}\n{describe_coverage(model)}")
    if isinstance(model, WindFarm) and model.fit and not model.calibration:
        for speed, held in model.fit.completeness.dropna(subset="enclosure_held").iterrows():
            typer.echo(
                f"The model's band holds {held['enclosure_held']:.2%} of the farm's normal output, and the paper's "
                f"Taylor band {held['completeness']:.2%} of the normal rows at the {speed} speed."
            )
    if not rating_given:
        typer.echo("No range passes the highest output seen. If the plant can give more, state --rated-mw.")


@contextmanager
def overloads_as_notes() -> Iterator[None]:
    """Tell of a rating that the history passes in one plain line, not as a Python warning."""
    from affineflow.plants.records import OverloadWarning

    with warnings.catch_warnings(record=True) as caught:
        yield
    for warning in caught:
        if warning.category is OverloadWarning:
            typer.echo(f"Note: {warning.message}".replace("rated_mw", "--rated-mw"), err=True)
        else:
            warnings.showwarning(warning.message, warning.category, warning.filename, warning.lineno)


def save_cleaning(folder: Path, cleaning: "Cleaning") -> None:
    from affineflow.report.cleaning import plot_cleaning
    from affineflow.report.curves import write_results

    write_results({"cleaning.csv": cleaning.counts.to_frame(), "cleaning.png": plot_cleaning(cleaning)}, folder)


def save_fit(folder: Path, model: "Plant", cleaning: "Cleaning") -> None:
    from affineflow.plants import WindFarm
    from affineflow.report.bands import plot_band, plot_paper_figures
    from affineflow.report.curves import write_results

    if isinstance(model, WindFarm):
        tables = {f"{table}.csv": getattr(model.fit, table) for table in _FIT_TABLES}
        plot = plot_band if cleaning.resource is None else plot_paper_figures
        write_results(tables | {"bands.png": plot(model, cleaning)}, folder)
    else:
        write_results({"bands.png": plot_band(model, cleaning)}, folder)


def save_backtest(folder: Path, scores: "Backtest | FleetBacktest", **tables: "pd.DataFrame") -> None:
    from affineflow.report.curves import write_results
    from affineflow.report.reliability import plot_reliability

    tables |= {"by_month": scores.by_month, "by_level": scores.by_level}
    write_results({"reliability.png": plot_reliability(scores)}, folder)
    write_results({f"backtest_{name}.csv": table for name, table in tables.items()}, folder)
