"""`affineflow diagnose`: lost energy, and where the farm curve's error comes from."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated

import typer

from affineflow.cli import _curves, _reading
from affineflow.errors import InputError, MissingExtraError

_ENERGY = ["theoretical", "delivered", "curtailed", "degraded", "stopped", "lost", "remainder"]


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
    *,
    reading: _reading.Reading,
) -> None:
    """Find a wind farm's curtailed and lost energy, and split its curve's error by cause."""
    from affineflow.curves.plant_kind import require_wind
    from affineflow.measurements import clean
    from affineflow.plants.diagnostics import compare_theoretical_power, decompose_errors, find_losses
    from affineflow.report.diagnostics import write_diagnosis

    standard = _curves.read_maker(maker, reading.decimal)
    site = reading.site(files)
    require_wind(site.frame, "affineflow diagnose")
    rated_mw = reading.rated_mw or _curves.common_rating(site)
    cleaning = clean(site.frame, rated_mw=rated_mw, plant="wind")
    typer.echo(repr(cleaning), err=True)
    turbines = len(cleaning.capacities_mw)
    losses = scores = errors = None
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
        energy = losses.energy[[f"{name}_mwh" for name in _ENERGY]].set_axis(_ENERGY, axis="columns")
        _curves.show(f"Energy in MWh, with {len(losses.episodes)} episodes", energy, digits=1)
        _curves.tell(losses.notes, {})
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
    if losses is None and errors is None:
        raise InputError(". ".join(skipped.values()))
    _curves.tell((), skipped)
    _curves.tell_written(write_diagnosis(output, losses, errors, scores))


@contextmanager
def _optional(part: str, skipped: dict[str, str], kind: type[Exception] = InputError) -> Iterator[None]:
    try:
        yield
    except kind as error:
        skipped[part] = str(error)
