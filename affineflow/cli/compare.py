"""`affineflow compare`: rank the power-curve methods on a user's measurements."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from affineflow.cli import _account, _curves, _reading
from affineflow.errors import InputError, suggestion

if TYPE_CHECKING:
    import pandas as pd

    from affineflow.curves import Comparison

_HEADINGS = {
    "rmse_percent": "RMSE %",
    "mae_percent": "MAE %",
    "smape_percent": "sMAPE %",
    "nmape_percent": "NMAPE %",
    "table_rmse_percent": "table RMSE %",
    "fit_s": "fit s",
}


@_reading.takes_reading
def compare(
    files: _reading.Files,
    output: Annotated[Path, typer.Option("--output", "-o", help="Folder for the results.")] = Path("comparison"),
    method: Annotated[
        list[str] | None, typer.Option("--method", "-m", help="A method to try. Repeatable; the default is all.")
    ] = None,
    turbine: Annotated[str | None, typer.Option(help="Compare on this turbine, not on the whole farm.")] = None,
    held_out: Annotated[float, typer.Option(help="The last share of the rows, on which methods are scored.")] = 0.3,
    rank_by: Annotated[str, typer.Option(help="rmse, mae, smape, nmape, or table_rmse for speed alone.")] = "rmse",
    maker: _curves.Maker = None,
    speed_only: Annotated[bool, typer.Option("--speed-only", help="Use no direction, density or the like.")] = False,
    clean: Annotated[bool, typer.Option(help="Leave out stops, curtailment and outliers.")] = True,
    cut_in_m_s: Annotated[float | None, typer.Option(help="Estimated if not given.")] = None,
    rated_speed_m_s: _curves.RatedSpeed = None,
    cut_out_m_s: _curves.CutOut = 25.0,
    name: Annotated[str, typer.Option(help="The name of the farm model built on the best curve.")] = "farm",
    coverage: Annotated[float | None, typer.Option(help="Calibrate that model to this share, such as 0.95.")] = None,
    forecast_error_m_s: Annotated[
        float | None, typer.Option(help="That model's forecast error, if the files hold no forecast.")
    ] = None,
    *,
    reading: _reading.Reading,
) -> None:
    """Rank wind power-curve methods on held-out time, and build a farm model on the best."""
    from affineflow import measurements, validation
    from affineflow.curves import CURVE_METHODS, compare_curves
    from affineflow.curves.plant_kind import require_wind
    from affineflow.plants import fit_wind_farm
    from affineflow.report.curves import write_comparison

    if coverage is not None:
        validation.share(coverage, "--coverage")
    validation.label(name, "--name")
    standard = _curves.read_maker(maker, reading.decimal)
    site = reading.site(files)
    require_wind(site.frame, "affineflow compare")
    frame = _chosen(site.frame, turbine)
    rated_mw = reading.rated_mw or _curves.common_rating(site)
    cleaning = measurements.clean(frame, rated_mw=rated_mw, plant="wind")
    typer.echo(repr(cleaning), err=True)
    rows = cleaning.normal if clean else cleaning.delivered
    if cleaning.resource:
        rows = rows.assign(wind_speed_m_s=rows[cleaning.resource])
    ratings = cleaning.capacities_mw
    if "turbine" in frame:
        idle = set(frame["turbine"].dropna().unique()) - set(rows["turbine"].unique())
        _curves.tell([f"Turbine {each} never runs normally, and is left out" for each in sorted(idle)], {})
        ratings = ratings.drop(list(idle), errors="ignore")
    with _curves.steps("Fitting", len(method or CURVE_METHODS)) as progress:
        comparison = compare_curves(
            rows,
            method or None,
            held_out=held_out,
            rank_by=rank_by,
            maker=standard,
            rated_mw=float(ratings.sum()),
            cut_in_m_s=cut_in_m_s,
            rated_speed_m_s=rated_speed_m_s,
            cut_out_m_s=cut_out_m_s,
            conditions=() if speed_only else None,
            progress=progress,
        )
    _show(comparison)
    _curves.tell_written(write_comparison(comparison, output))

    if "forecast_speed_m_s" not in frame and forecast_error_m_s is None and coverage is None:
        typer.echo("For a farm model on the best curve, add a file with a forecast, or --forecast-error-m-s.")
        return
    best = comparison.best
    limits: dict[str, Any] = {"rated_mw": best.rated_mw, "cut_in_m_s": best.cut_in_m_s, "cut_out_m_s": cut_out_m_s}
    with _account.overloads_as_notes():
        farm = fit_wind_farm(
            cleaning, name=name, coverage=coverage, curve=best, forecast_error_m_s=forecast_error_m_s, **limits
        )
    _account.show_model(farm, rating_given=rated_mw is not None)
    farm.save(output / "farm.json")
    typer.echo(f"Wrote {output / 'farm.json'}: the farm {name!r} on the {best.method} curve")


def _chosen(frame: "pd.DataFrame", turbine: str | None) -> "pd.DataFrame":
    names = sorted(map(str, frame["turbine"].dropna().unique())) if "turbine" in frame else []
    listed = ", ".join(names[:10]) or "none"
    if turbine is None:
        if len(names) > 1 and "time" not in frame:
            raise InputError(f"Without times, turbines cannot be added up to a farm. Choose a --turbine: {listed}")
        return frame
    if turbine not in names:
        raise InputError(f"There is no turbine {turbine!r}.{suggestion(turbine, names)} The files name {listed}")
    return frame[frame["turbine"].astype(str) == turbine]


def _show(comparison: "Comparison") -> None:
    best = comparison.best
    title = f"Errors on the last {len(comparison.held_out):,} rows; rated power is {best.rated_mw:.4g} MW"
    _curves.show(title, comparison.table[list(_HEADINGS)].rename(columns=_HEADINGS))
    if comparison.maker_split is not None:
        _curves.show("The maker's error and its two parts", comparison.maker_split, digits=4)
    _curves.tell(comparison.notes, comparison.skipped)
    typer.echo(f"Best: {best.method}, from {', '.join(['wind_speed_m_s', *best.conditions])}")
