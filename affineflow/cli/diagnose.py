"""`affineflow diagnose`: yield, availability, lost energy, and where the farm curve's error comes from."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from affineflow.cli import _curves, _reading
from affineflow.errors import InputError, MissingExtraError

if TYPE_CHECKING:
    from affineflow.plants.diagnostics import AnnualYield, Losses, TheoreticalPower

# Estimates of one rating differ by less than this factor.
_SAME_RATING = 1.05
_ENERGY = ["theoretical", "delivered", "curtailed", "degraded", "stopped", "lost", "remainder"]
_AVAILABILITY = {
    "time_percent": "by time %",
    "energy_percent": "by energy %",
    "available_hours": "available h",
    "stopped_hours": "stopped h",
    "fault_hours": "fault h",
    "unknown_hours": "unknown h",
}
_YIELD = {
    "measured_mwh": "measured",
    "year_percent": "% of a year",
    "annual_mwh": "annual_mwh",
    "curve_mwh": "curve_mwh",
    "mean_speed_m_s": "mean m/s",
    "weibull_shape": "Weibull k",
}


@_reading.takes_reading
def diagnose(
    files: _reading.Files,
    output: Annotated[Path, typer.Option("--output", "-o", help="Folder for the results.")] = Path("diagnosis"),
    threshold_percent: Annotated[float, typer.Option(help="θ above this share of rated power is abnormal.")] = 5.0,
    min_hours: Annotated[float, typer.Option(help="How long θ must stay above it.")] = 1.0,
    reference_until: Annotated[
        str | None, typer.Option(metavar="DATE", help="Learn normal running from the time before this alone.")
    ] = None,
    baselines: Annotated[bool, typer.Option(help="Also score other ways to find theoretical power.")] = True,
    maker: _curves.Maker = None,
    benchmark_turbine: Annotated[
        list[str] | None, typer.Option(help="A turbine for the benchmark-turbine baseline. Repeatable.")
    ] = None,
    rated_speed_m_s: _curves.RatedSpeed = None,
    cut_out_m_s: _curves.CutOut = 25.0,
    mean_speed_m_s: Annotated[
        float | None, typer.Option(help="The long-term mean speed, for the curve's yield. Else the measured one.")
    ] = None,
    weibull_shape: Annotated[
        float | None, typer.Option(help="Its Weibull shape k. Else 2 with a given mean, or the measured speeds' own.")
    ] = None,
    save_model: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Save the model of theoretical power, for --model.")
    ] = None,
    model: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Score the files with a saved model, and fit nothing.")
    ] = None,
    *,
    reading: _reading.Reading,
) -> None:
    """Find a wind farm's annual yield, availability and lost energy, and split its curve's error by cause."""
    from affineflow.curves.plant_kind import require_wind
    from affineflow.measurements import clean
    from affineflow.plants.diagnostics import (
        TheoreticalPower,
        annual_yield,
        compare_theoretical_power,
        decompose_errors,
        find_losses,
    )
    from affineflow.plants.diagnostics.yields import check_wind
    from affineflow.report.diagnostics import write_diagnosis

    if model:
        fitting = [reference_until, maker, benchmark_turbine or None, rated_speed_m_s, mean_speed_m_s, weibull_shape]
        if save_model or cut_out_m_s != 25 or any(option is not None for option in fitting):
            raise InputError("--model fits nothing: give it only reading options, --threshold-percent and --min-hours")
        stored = TheoreticalPower.load(model)
        frame = replace(reading, rated_mw=reading.rated_mw or _rating_of(stored)).site(files).frame
        scored = find_losses(frame, model=stored, threshold_percent=threshold_percent, min_hours=min_hours)
        _show_losses(scored)
        _curves.tell_written(write_diagnosis(output, scored, None, None))
        return
    if save_model and (save_model.is_dir() or save_model.resolve() in [file.resolve() for file in files]):
        raise InputError(f"--save-model {save_model} is a folder or one of the files to read: name a new file")
    check_wind(mean_speed_m_s, weibull_shape)
    standard = _curves.read_maker(maker, reading.decimal)
    site = reading.site(files)
    require_wind(site.frame, "affineflow diagnose")
    rated_mw = reading.rated_mw or _curves.common_rating(site)
    cleaning = clean(site.frame, rated_mw=rated_mw, plant="wind")
    typer.echo(repr(cleaning), err=True)
    turbines = len(cleaning.capacities_mw)
    losses = scores = errors = yields = None
    skipped: dict[str, str] = {}

    # Without scikit-learn the decomposition can still be made.
    with _optional("lost energy", skipped, MissingExtraError), _curves.steps("Modelling", turbines) as progress:
        losses = find_losses(
            cleaning,
            rated_speed_m_s=rated_speed_m_s,
            cut_out_m_s=cut_out_m_s,
            threshold_percent=threshold_percent,
            min_hours=min_hours,
            reference_until=reference_until,
            progress=progress,
        )
        _show_losses(losses)
    if save_model:
        if losses is None:
            raise InputError(f"There is no model to save. {skipped['lost energy']}")
        losses.model.save(save_model)
        typer.echo(f"Saved the model as {save_model}")
    with _optional("the annual yield", skipped):
        yields = annual_yield(
            cleaning, mean_speed_m_s=mean_speed_m_s, weibull_shape=weibull_shape, cut_out_m_s=cut_out_m_s
        )
        _show_yield(yields)
    if baselines and losses is not None:
        with _optional("the baselines", skipped), _curves.steps("Baselines of", turbines) as progress:
            scores = compare_theoretical_power(
                cleaning,
                maker=standard,
                benchmark_turbines=benchmark_turbine,
                rated_speed_m_s=rated_speed_m_s,
                cut_out_m_s=cut_out_m_s,
                progress=progress,
            )
            _curves.show("RMSE of theoretical power on the last 30 % of the rows, % of rated", scores.summary)
            _curves.tell((), scores.skipped)
    with _optional("the error decomposition", skipped):
        errors = decompose_errors(cleaning.normal, rated_mw=rated_mw, cut_out_m_s=cut_out_m_s)
        _curves.show("Errors of the three conversions from speed to farm power", errors.accuracy)
        shares = ", ".join(f"{relation} {share:.0f} %" for relation, share in errors.shares.items())
        typer.echo(f"Transfer against dispersion error: {shares}")
    if losses is None and errors is None and yields is None:
        raise InputError(". ".join(skipped.values()))
    _curves.tell((), skipped)
    _curves.tell_written(write_diagnosis(output, losses, errors, scores, yields))


def _rating_of(model: "TheoreticalPower") -> float | None:
    """Return the turbines' common rating in MW. It tells the unit of a day's power, as it told the history's."""
    ratings_mw = [turbine.curve.rated_mw for turbine in model.turbines.values()]
    return max(ratings_mw) if max(ratings_mw) <= _SAME_RATING * min(ratings_mw) else None


def _show_losses(losses: "Losses") -> None:
    energy = losses.energy[[f"{name}_mwh" for name in _ENERGY]].set_axis(_ENERGY, axis="columns")
    _curves.show(f"Energy in MWh, with {len(losses.episodes)} episodes", energy, digits=1)
    availability = losses.availability[list(_AVAILABILITY)].rename(columns=_AVAILABILITY)
    _curves.show("Availability, without the unknown hours. Curtailment does not lower it", availability, digits=1)
    _curves.tell(losses.notes, {})


def _show_yield(yields: "AnnualYield") -> None:
    title = "Yield in MWh: measured, scaled to a year, and from the power curve without stops"
    _curves.show(title, yields.table[list(_YIELD)].rename(columns=_YIELD), digits=1)
    _curves.tell(yields.notes, {})


@contextmanager
def _optional(part: str, skipped: dict[str, str], kind: type[Exception] = InputError) -> Iterator[None]:
    try:
        yield
    except kind as error:
        skipped[part] = str(error)
