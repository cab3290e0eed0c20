"""`affineflow fit`: from raw measurement files to a plant model."""

from dataclasses import dataclass, replace
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal, NamedTuple

import typer

from affineflow.cli import _account, _reading
from affineflow.errors import InputError

if TYPE_CHECKING:
    from affineflow.measurements import Cleaning, Site
    from affineflow.plants import Plant


class KindOption(StrEnum):
    wind = "wind"
    pv = "pv"
    power = "power"


class CoversOption(StrEnum):
    delivered = "delivered"
    available = "available"


class CurveOption(StrEnum):
    polynomial = "polynomial"
    spline = "spline"


class Wakes(StrEnum):
    layout = "layout"
    sectors = "sectors"
    none = "none"


_FORECASTS = {
    KindOption.wind: "forecast_speed_m_s",
    KindOption.pv: "forecast_irradiance_w_m2",
    KindOption.power: "forecast_p_mw",
}
_JUDGED_AS: dict[KindOption | None, Literal["wind", "pv"]] = {KindOption.wind: "wind", KindOption.pv: "pv"}
_OTHER_WAYS = {
    "p_mw": ", or give the power's file too",
    "time": ", or use --paper, which calibrates nothing and so needs no times",
    "forecast_speed_m_s": ", give the forecast's file too, or use --paper with --forecast-error-m-s",
}


def _wind(*names: str, help: str) -> Any:
    return typer.Option(*names, help=help, rich_help_panel="Wind")


def _pv(help: str) -> Any:
    return typer.Option(help=help, rich_help_panel="PV")


@_reading.takes_reading
def fit(
    files: _reading.Files,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", help="The model file, else NAME.json. With --fleet, a folder.")
    ] = None,
    name: Annotated[str | None, typer.Option(help="The plant's name, else the model's or the first file's.")] = None,
    kind: Annotated[
        KindOption | None,
        typer.Option(help="The forecast: of wind, for pv, or of power in MW. Else, what the files hold."),
    ] = None,
    coverage: Annotated[float, typer.Option(help="The share of later output that the ranges are to hold.")] = 0.95,
    covers: Annotated[
        CoversOption, typer.Option(help="Power as delivered, with stops and curtailment, or as available, without.")
    ] = CoversOption.delivered,
    backtest: Annotated[
        bool, typer.Option("--backtest", help="Also fit on the first 70 %, and score the rest.")
    ] = False,
    monthly: Annotated[bool, typer.Option("--monthly", help="Backtest with a new fit before each month.")] = False,
    adaptive: Annotated[
        bool, typer.Option("--adaptive", help="Backtest a model that learns from each day's outcomes.")
    ] = False,
    report: Annotated[Path | None, typer.Option(help="A folder for the plots and the tables.")] = None,
    align_clock: Annotated[
        bool, typer.Option("--align-clock", help="Undo a shift against the forecast's clock.")
    ] = False,
    fleet: Annotated[bool, _wind("--fleet", help="Take each file as a farm, and calibrate the farms jointly.")] = False,
    curve: Annotated[CurveOption | None, _wind(help="The centre curve, else the polynomial.")] = None,
    wakes: Annotated[Wakes | None, _wind(help="Where wake rates come from, else the layout if it is given.")] = None,
    density_correction: Annotated[
        bool, _wind("--density-correction", help="Refer speeds to the mean density.")
    ] = False,
    cut_out_m_s: Annotated[float | None, _wind(help="The cut-out speed, else 25.")] = None,
    paper: Annotated[bool, _wind("--paper", help="Keep the paper's band, with no calibration.")] = False,
    forecast_error_m_s: Annotated[float | None, _wind(help="For --paper on files without a forecast.")] = None,
    latitude: Annotated[float | None, _pv("Degrees north.")] = None,
    longitude: Annotated[float | None, _pv("Degrees east.")] = None,
    tilt_degree: Annotated[float | None, _pv("The panels' tilt, else 0.")] = None,
    azimuth_degree: Annotated[float | None, _pv("The panels' direction, clockwise from north, else 180.")] = None,
    *,
    reading: _reading.Reading,
) -> None:
    """Read and clean measurement files, and fit a wind or PV model whose ranges keep a stated coverage."""
    backtest = backtest or monthly or adaptive
    if paper and forecast_error_m_s is not None and backtest:
        raise InputError("A backtest finds the forecast's error in the files: leave out --forecast-error-m-s")
    if not 0 < coverage < 1:
        raise InputError(f"--coverage is a share between 0 and 1, such as 0.95, not {coverage:g}")
    wind = {
        "curve": curve and curve.value,
        "wakes": wakes,
        "density_correction": density_correction or None,
        "cut_out_m_s": cut_out_m_s,
        "paper": paper or None,
        "forecast_error_m_s": forecast_error_m_s,
    }
    pv = {"latitude": latitude, "longitude": longitude, "tilt_degree": tilt_degree, "azimuth_degree": azimuth_degree}
    job = _FitJob(reading, kind, wind, pv, align_clock, coverage, covers, backtest, monthly, adaptive)
    if fleet and (name or paper or kind not in (None, KindOption.wind)):
        raise InputError("--fleet calibrates wind farms, named after their files: leave out --name, --paper and --kind")
    with _account.overloads_as_notes():
        if fleet:
            _fit_fleet(replace(job, kind=KindOption.wind), files, output or Path("fleet"), report)
        else:
            name = name or (output.stem if output else _name_of(files[0]))
            _fit_one(job, files, name, output or Path(f"{name}.json"), report)


@dataclass(frozen=True)
class _FitJob:
    """`wind` and `pv` hold the options that only one kind of plant takes."""

    reading: _reading.Reading
    kind: KindOption | None
    wind: dict[str, Any]
    pv: dict[str, Any]
    align_clock: bool
    coverage: float
    covers: CoversOption
    backtest: bool
    monthly: bool
    adaptive: bool


class _Measured(NamedTuple):
    """One plant's cleaned files, and the options of its fit."""

    kind: KindOption
    cleaning: "Cleaning"
    options: dict[str, Any]


def _fit_one(job: _FitJob, files: list[Path], name: str, output: Path, report: Path | None) -> None:
    from affineflow import plants

    _check_output(output, files)
    kind, cleaning, options = _measured(job, files, report)
    options |= {"name": name, "covers": job.covers.value}
    model = _fitted(kind, cleaning, options | {"coverage": None if job.wind["paper"] else job.coverage})
    _account.show_model(model, rating_given=options["rated_mw"] is not None)
    model.save(output)
    typer.echo(f"Saved {output}")
    if job.backtest:
        with _reading.steps_shown() as progress:
            scores = plants.backtest(
                cleaning,
                kind=kind.value,
                coverage=job.coverage,
                monthly=job.monthly,
                adaptive=job.adaptive,
                progress=progress,
                **options,
            )
        typer.echo(f"\n{scores}")
        if report:
            _account.save_backtest(report, scores, overall=scores.overall, by_forecast=scores.by_forecast)
    if report:
        _account.save_fit(report, model, cleaning)
        typer.echo(f"Plots and tables are in {report}")


def _fit_fleet(job: _FitJob, files: list[Path], folder: Path, report: Path | None) -> None:
    from affineflow import plants

    by_name = {_name_of(file): file for file in files}
    if len(by_name) < max(len(files), 2):
        raise InputError("--fleet needs a file for each of two farms or more, each with a name of its own")
    if folder.is_file() or folder.suffix == ".json":
        raise InputError(f"With --fleet, --output is a folder for the farms' models, not the file {folder}")
    farms = {name: _measured(job, [file], report and report / name) for name, file in by_name.items()}
    per_farm = {name: farm.options for name, farm in farms.items()}
    options: dict[str, Any] = {"coverage": job.coverage, "covers": job.covers.value, "per_farm": per_farm}
    with _reading.steps_shown() as progress:
        fleet = plants.fit_wind_farms({name: farms[name].cleaning for name in farms}, progress=progress, **options)
    typer.echo(f"\n{fleet}")
    for name, model in fleet.items():
        model.save(folder / f"{name}.json")
        typer.echo(f"Saved {folder / name}.json")
    if job.backtest:
        frames = {name: farm.cleaning.frame for name, farm in farms.items()}
        with _reading.steps_shown() as progress:
            scores = plants.backtest_fleet(
                frames, monthly=job.monthly, adaptive=job.adaptive, progress=progress, **options
            )
        typer.echo(f"\n{scores}")
        if report:
            _account.save_backtest(report, scores, overall=scores.overall.rename_axis("farm").to_frame())
    if report:
        for name, model in fleet.items():
            _account.save_fit(report / name, model, farms[name].cleaning)
        typer.echo(f"Plots and tables are in {report}")


def _name_of(file: Path) -> str:
    return file.name.partition(".")[0]


def _check_output(output: Path, files: list[Path]) -> None:
    if output.is_dir() or any(output.resolve() == file.resolve() for file in files):
        raise InputError(f"--output {output} is a folder or one of the files to read: name a file for the model")


def _measured(job: _FitJob, files: list[Path], report: Path | None) -> _Measured:
    from affineflow import measurements

    site, paper = job.reading.site(files), bool(job.wind["paper"])
    _require(site, "p_mw")
    if not paper or job.backtest:
        _require(site, "time")
    _account.show_clock(measurements.clock_shifts(site.frame), job.align_clock)
    frame = measurements.align_clock(site.frame) if job.align_clock else site.frame
    with _reading.steps_shown() as progress:
        progress("Cleaning")
        cleaning = measurements.clean(frame, rated_mw=job.reading.rated_mw, plant=_JUDGED_AS.get(job.kind))
    _account.show_cleaning(cleaning)
    if report:
        _account.save_cleaning(report, cleaning)

    kind = job.kind or _kind_of(cleaning, paper)
    options = _options_of(kind, wind=job.wind, pv=job.pv)
    options["rated_mw"] = _plant_rating_mw(site, cleaning, job.reading.rated_mw)
    if kind is KindOption.wind:
        options.pop("paper", None)
        options |= _wake_options(site, cleaning, options.pop("wakes", None))
    if not (paper and "forecast_error_m_s" in options):
        _require(site, _FORECASTS[kind])
    return _Measured(kind, cleaning, options)


def _fitted(kind: KindOption, cleaning: "Cleaning", options: dict[str, Any]) -> "Plant":
    from affineflow import plants

    with _reading.steps_shown() as progress:
        progress("Fitting")
        if kind is KindOption.wind:
            return plants.fit_wind_farm(cleaning, progress=progress, **options)
        if kind is KindOption.pv:
            return plants.fit_pv_plant(cleaning, **options)
        return plants.fit_power_forecast(cleaning, **options)


def _require(site: "Site", column: str) -> None:
    if column not in site.frame:
        other = _OTHER_WAYS.get(column, "")
        raise InputError(f"No file has a column that is known as {column}: use --column {column}=HEADER{other}")


def _kind_of(cleaning: "Cleaning", paper: bool) -> KindOption:
    kind, frame = KindOption(cleaning.plant), cleaning.frame
    lacking = _FORECASTS[kind] not in frame or (kind is KindOption.wind and cleaning.resource is None)
    return KindOption.power if lacking and "forecast_p_mw" in frame and not paper else kind


def _options_of(kind: KindOption, **by_kind: dict[str, Any]) -> dict[str, Any]:
    """Return the options given for this kind of plant, and refuse those of another."""
    given = {owner: {key: x for key, x in options.items() if x is not None} for owner, options in by_kind.items()}
    for owner, options in given.items():
        if options and owner != kind:
            raise InputError(f"--{next(iter(options)).replace('_', '-')} needs --kind {owner}, and this fit is {kind}")
    if kind is KindOption.pv and not {"latitude", "longitude"} <= given["pv"].keys():
        raise InputError("A PV station needs --latitude and --longitude, to know where the sun is")
    return given.get(kind, {})


def _plant_rating_mw(site: "Site", cleaning: "Cleaning", rated_mw: float | None) -> float | None:
    turbines = cleaning.capacities_mw.dropna().index
    if rated_mw is not None:
        return rated_mw * len(turbines)
    if site.turbines is None or "rated_mw" not in site.turbines:
        return None
    ratings = site.turbines["rated_mw"]
    ratings = ratings[~ratings.index.duplicated()].reindex(turbines) if "turbine" in site.frame else ratings
    return float(ratings.sum()) if ratings.notna().all() else None


def _wake_options(site: "Site", cleaning: "Cleaning", wakes: Wakes | None) -> dict[str, Any]:
    if wakes is Wakes.sectors:
        return {"wake_rates": "sectors"}
    known = set(site.frame.columns) | set(() if site.turbines is None else site.turbines.columns)
    needs = {
        "a file of the turbines' positions": {"latitude", "longitude"} <= known or {"x_m", "y_m"} <= known,
        "rotor diameters": "rotor_diameter_m" in known,
        "wind directions": bool({"wind_direction_degree", "forecast_direction_degree"} & known),
        "measured speeds of each turbine": len(cleaning.capacities_mw) > 1 and cleaning.resource is not None,
    }
    lacking = " and ".join(need for need, met in needs.items() if not met)
    if lacking and wakes is Wakes.layout:
        raise InputError(f"--wakes layout needs {lacking}")
    if lacking and wakes is None and site.turbines is not None:
        typer.echo(f"Note: wake rates need {lacking}", err=True)
    return {} if lacking or wakes is Wakes.none else {"layout": site.turbines}
