"""Identify a wind farm from its measurements, as Shao, Liu and Zhang (2019) do, and calibrate it."""

import dataclasses
from collections.abc import Mapping
from functools import cached_property
from typing import Any, Literal

import numpy as np
import pandas as pd

from affineflow import validation
from affineflow.arrays import Floats
from affineflow.curves.piecewise import PiecewiseCurve
from affineflow.curves.plant_kind import require_wind
from affineflow.errors import InputError
from affineflow.measurements import Cleaning
from affineflow.plants import causes, centre
from affineflow.plants.calibrate import History, calibrate
from affineflow.plants.calibration import Calibration, Quantiles, Response
from affineflow.plants.density import density_factor
from affineflow.plants.fit_distribution import with_distribution
from affineflow.plants.fit_report import FitReport
from affineflow.plants.observations import observations
from affineflow.plants.records import Covers, FitProgress, Records, frame_of, reporter
from affineflow.plants.scatter import scatter_around_curve
from affineflow.plants.wind import Tabulates, WindFarm

_CHUNK_ROWS = 250_000
# Between these shares of the rating, the curve is steep enough for an output to imply a speed.
_RAMP = 0.02, 0.95
_LEAST_CORRELATION = 0.1


def fit_wind_farm(
    frame: pd.DataFrame | Cleaning,
    *,
    name: str,
    coverage: float | None = None,
    covers: Covers = "delivered",
    curve: Literal["polynomial", "spline"] | Tabulates = "polynomial",
    degree: int = 5,
    wake_rates: "Mapping[Any, float] | pd.Series[float] | Literal['sectors'] | None" = None,
    layout: pd.DataFrame | None = None,
    density_correction: bool = False,
    rated_mw: float | None = None,
    cut_in_m_s: float | None = None,
    cut_out_m_s: float = 25.0,
    forecast_error_m_s: float | None = None,
    progress: FitProgress | None = None,
) -> WindFarm:
    """Identify a wind farm from its measurements: its power curve, and the sizes of its speed's errors.

    The method is that of Shao, Liu and Zhang (2019), doi:10.16081/j.issn.1006-6047.2019.06.014. The figures of the fit
    are in the farm's `fit`.

    Args:
        frame: A tidy frame or its `Cleaning`. It needs `time`, `p_mw` and `forecast_speed_m_s`. With a measured
            `wind_speed_m_s` or `mast_speed_m_s`, the causes of the error are told apart. It may also have `turbine`,
            `wind_direction_degree`, `forecast_direction_degree`, and further columns named `forecast_...` for the
            distribution. Without turbines or a `coverage`, it needs no times.
        name: The farm's name, with which its symbols start.
        coverage: Calibrate the farm, so that its ranges hold this share of later output, between 0 and 1, from the
            forecast alone, and it carries its distribution. None leaves it uncalibrated.
        covers: Whether that is "delivered" output, with stops and curtailment, or "available" output, without.
        curve: The centre curve: "polynomial", a monotone "spline", or a fitted curve in MW of a turbine or the farm.
        degree: The polynomial's degree, from 1 to 9.
        wake_rates: By turbine, the share of its mean speed, from 0 to 1, that wakes take; or "sectors" to find them in
            the data. With None and no `layout`, the wake is not identified.
        layout: In place of `wake_rates`, turbine positions, from which `jensen_wake_rates` finds them.
        density_correction: Whether to refer speeds to the mean air density, which comes from `air_density_kg_m3`, or
            from `temperature_c` and `pressure_hpa`.
        rated_mw: The whole farm's rating in MW. None takes what the measurements show.
        cut_in_m_s: The speed in m/s below which there is no output. None takes what the measurements show.
        cut_out_m_s: The speed in m/s from which there is no output.
        forecast_error_m_s: The forecast's error x₁ in m/s, for measurements without a forecast. None takes the root
            mean square of measured less forecast speed.
        progress: Called with the name of each step as it starts. None prints those of a long job to a terminal.
    """
    validation.label(name, "A plant's name")
    validation.choice(covers, "covers", ("delivered", "available"))
    if coverage is not None:
        validation.share(coverage, "coverage")
    if isinstance(curve, str) or not hasattr(curve, "tabulate"):
        validation.choice(curve, "curve", ("polynomial", "spline"))
    if degree not in range(1, 10):
        raise InputError(f"degree must be a whole number from 1 to 9, not {degree!r}")
    require_wind(frame_of(frame), "A wind farm's model")
    if coverage is not None or forecast_error_m_s is None:
        validation.series(frame_of(frame), WindFarm.FORECAST)
    report = reporter(progress, len(validation.series(frame_of(frame), "p_mw")))

    report("Cleaning")
    records = Records(frame, "wind", dated=coverage is not None)
    reference = _mean_density(records) if density_correction else None
    wind = _Wind(records, reference)
    turbines, rated_mw = len(records.units), records.rating_mw(rated_mw)
    if turbines > 1 and len(records.time) > 0.9 * len(records.unit):
        raise InputError("The turbines' rows hardly ever share a time: round the column 'time' to their common step")

    report("Sizing the causes")
    if not wind.is_measured and (wake_rates is not None or layout is not None):
        raise InputError(
            "Wake rates need measured speeds, in the column 'wind_speed_m_s': leave out wake_rates and layout"
        )
    if forecast_error_m_s is None:
        errors = wind.forecast_errors()
        if not np.isfinite(errors).any():
            raise InputError("No time has both a measured speed and a forecast_speed_m_s, so x₁ cannot be found")
        forecast_error_m_s = float(np.sqrt(np.nanmean(errors**2)))
    mean_speeds = causes.turbine_mean_speeds(records, wind.speed)
    rates = causes.turbine_wake_rates(records, wind.speed, wake_rates, layout)
    seen = np.isfinite(mean_speeds)
    is_told_apart = wind.is_measured and seen.sum() > 1
    terrain, wake = causes.terrain_and_wake_m_s(mean_speeds[seen], np.nan_to_num(rates[seen]))

    report("Fitting the centre curve")
    used = records.normal & (wind.speed < validation.positive(cut_out_m_s, "cut_out_m_s"))
    bins = centre.bin_means(wind.speed[used], records.p_mw[used])
    polynomial = turbines * centre.polynomial_through(bins, int(degree))
    if bins["p_mw"].iloc[0] > 0.9 * bins["p_mw"].max():
        slowest = bins["speed_m_s"].iloc[0]
        raise InputError(f"Power does not rise with speed: it is already near its highest at {slowest:.1f} m/s")
    last = float(bins["speed_m_s"].max())
    cut_in_m_s = (
        centre.cut_in_of(bins) if cut_in_m_s is None else validation.number(cut_in_m_s, "cut_in_m_s", 0, last - 1)
    )
    if not isinstance(curve, str):
        shape = _whole_farm(curve.tabulate(), turbines, rated_mw)
    elif curve == "spline":
        shape = centre.spline_curve(bins.assign(p_mw=turbines * bins["p_mw"]), cut_in_m_s, rated_mw)
    else:
        shape = centre.polynomial_curve(polynomial, cut_in_m_s, last, rated_mw)
    farm = WindFarm.from_curve(
        shape,
        name=name,
        rated_mw=rated_mw,
        cut_in_m_s=cut_in_m_s,
        cut_out_m_s=cut_out_m_s,
        forecast_error_m_s=forecast_error_m_s,
        terrain_m_s=terrain if is_told_apart else None,
        wake_m_s=wake if is_told_apart and np.isfinite(rates).any() else None,
        polynomial=polynomial if curve == "polynomial" else None,
        air_density_kg_m3=reference,
        peak_share=records.peak_share(rated_mw),
    )
    farm = dataclasses.replace(farm, scatter=wind.scatter(farm))

    report("Measuring the paper's band")
    measured = wind.speed if wind.is_measured else np.nan * wind.speed
    completeness = _completeness(farm, records, {"measured": measured, "forecast": wind.forecast[records.moment]})
    completeness["enclosure_held"] = [wind.held(farm, speed) for speed in (wind.measured, wind.forecast)]
    figures = FitReport.of(
        covers,
        cleaning=records.cleaning.counts.reset_index(),
        bins=bins,
        polynomials=centre.fit_statistics(bins, {3, 5, 7, int(degree)}),
        completeness=completeness,
        forecast_errors=causes.forecast_errors(wind.forecast, wind.mast),
        turbines=pd.DataFrame(
            {
                "turbine": records.units,
                "mean_speed_m_s": mean_speeds if wind.is_measured else np.nan,
                "wake_rate": rates,
            }
        ),
    )
    farm = dataclasses.replace(farm, fit=figures)
    if coverage is None:
        return farm
    report("Calibrating")
    farm = calibrated(farm, calibrate(wind.history(farm, covers), coverage, covers))
    return with_distribution(farm, observations(records, WindFarm.FORECAST, covers))


def history_of(farm: WindFarm, records: Records, covers: Covers) -> History:
    return _Wind(records, farm.air_density_kg_m3).history(farm, covers)


def calibrated(farm: WindFarm, calibration: Calibration) -> WindFarm:
    """The farm with this calibration, carried on to storms."""
    refined = calibration.refined and _into_storms(calibration.refined, farm)
    calibration = dataclasses.replace(calibration, plain=_into_storms(calibration.plain, farm), refined=refined)
    return dataclasses.replace(farm, calibration=calibration)


class _Wind:
    """Speeds at the reference density: `speed` per row, and the others per time.

    Where no speed was measured, `speed` is the one that the output implies, and `measured` and `mast` are gaps.
    """

    def __init__(self, records: Records, reference_kg_m3: float | None) -> None:
        self.records = records
        factor = np.ones(len(records.time))
        if reference_kg_m3 is not None:
            factor = density_factor(records.density_kg_m3(), reference_kg_m3)
        self.forecast = factor * records.mean(records.column(WindFarm.FORECAST))
        self.is_measured = records.has("wind_speed_m_s") or records.has("mast_speed_m_s")
        if not self.is_measured:
            self.speed = _implied_speed(self.forecast, records.output_mw("delivered"))[records.moment]
            self.measured = self.mast = np.full(len(records.time), np.nan)
            return
        self.speed = records.column("wind_speed_m_s" if records.has("wind_speed_m_s") else "mast_speed_m_s")
        if reference_kg_m3 is not None:
            self.speed = self.speed * factor[records.moment]
        self.measured = self.mast = records.mean(self.speed)
        if records.has("mast_speed_m_s"):
            self.mast = factor * records.mean(records.column("mast_speed_m_s"))

    def forecast_errors(self) -> Floats:
        """Per time, in m/s. An output implies a speed only where the curve is not flat."""
        if self.is_measured:
            return np.asarray(self.mast - self.forecast)
        share = self.records.output_mw("delivered") / self.records.capacities_mw.sum()
        on_ramp = (share > _RAMP[0]) & (share < _RAMP[1])
        return np.where(on_ramp, self.records.mean(self.speed) - self.forecast, np.nan)

    @cached_property
    def normal_mw(self) -> Floats:
        return self.records.output_mw("available")

    def scatter(self, farm: WindFarm) -> Quantiles | None:
        speed = self.measured if self.is_measured else self.forecast
        speed = np.where(speed < farm.cut_out_m_s, speed, np.nan)
        return scatter_around_curve(speed, (self.normal_mw - farm.curve(speed)) / farm.rated_mw)

    def held(self, farm: WindFarm, speed: Floats) -> float:
        """The share of the farm's normal output that its band holds, read at this speed."""
        known = np.isfinite(speed + self.normal_mw)
        if not known.any():
            return np.nan
        band, output = farm.band(pd.DataFrame({WindFarm.FORECAST: speed[known]})), self.normal_mw[known]
        return float(np.mean((band["p_mw_min"] <= output) & (output <= band["p_mw_max"])))

    def history(self, farm: WindFarm, covers: Covers) -> History:
        output = self.records.output_mw(covers) / farm.rated_mw
        slope = np.abs(farm.curve.derivative(self.measured)) / farm.rated_mw
        history = History(
            self.records.time,
            self.forecast,
            output,
            effects={"forecast": farm.curve(self.measured) / farm.rated_mw},
            spreads={"terrain": slope * (farm.terrain_m_s or 0.0), "wake": slope * (farm.wake_m_s or 0.0)},
            measured=self.measured,
            direction=self.records.direction("forecast_direction_degree"),
            ceiling=farm.peak_share,
        )
        if not self.is_measured:
            history = dataclasses.replace(history, effects={}, spreads={}, measured=None)
        return history[np.isfinite(self.forecast + output)]


def _implied_speed(forecast: Floats, output: Floats) -> Floats:
    """Per time, the forecast speed that has the same rank among the forecasts as the output has among the outputs.

    The mean output against the forecast would be flatter than the farm's curve, as the forecast's errors blur it.
    """
    known = np.flatnonzero(np.isfinite(forecast + output))
    if not len(known):
        raise InputError(
            "A power curve needs speeds, in the column 'wind_speed_m_s', 'mast_speed_m_s' or 'forecast_speed_m_s'"
        )
    speeds, outputs = forecast[known], output[known]
    if np.mean((speeds - speeds.mean()) * outputs) <= _LEAST_CORRELATION * speeds.std() * outputs.std():
        raise InputError("Power does not rise with forecast_speed_m_s: check that both are of one farm and one clock")
    implied = np.full(len(forecast), np.nan)
    implied[known[np.lexsort((speeds, outputs))]] = np.sort(speeds)
    return implied


def _mean_density(records: Records) -> float:
    density = records.density_kg_m3()
    if np.isnan(density).all():
        raise InputError("density_correction needs 'air_density_kg_m3', or both 'temperature_c' and 'pressure_hpa'")
    return round(float(np.nanmean(density)), 4)


def _whole_farm(curve: PiecewiseCurve, turbines: int, rated_mw: float) -> PiecewiseCurve:
    """A curve that was fitted to a row per turbine is one turbine's, which its peak shows."""
    return curve.scaled(turbines) if curve.range(0.0, np.inf)[1] < rated_mw / np.sqrt(turbines) else curve


def _completeness(farm: WindFarm, records: Records, speeds: Mapping[str, Floats]) -> pd.DataFrame:
    """Each row against one turbine's share of the Taylor band, a chunk at a time to keep memory flat."""
    turbine, table = farm.scaled(farm.rated_mw / len(records.units)), []
    for kind, speed in speeds.items():
        bins = int(np.nanmax(speed, initial=0.0) / centre.BIN_M_S) + 1
        least, greatest, normal_rows = np.full(bins, np.inf), np.zeros(bins), np.zeros(bins)
        known = inside = inside_normal = width = 0.0
        for start in range(0, len(speed), _CHUNK_ROWS):
            rows = start + np.flatnonzero(np.isfinite(speed[start : start + _CHUNK_ROWS]))
            band = turbine.band(pd.DataFrame({WindFarm.FORECAST: speed[rows]}), method="taylor")
            low, high = band["p_mw_min"].to_numpy(), band["p_mw_max"].to_numpy()
            power, normal = records.p_mw[rows], records.normal[rows]
            held = (low <= power) & (power <= high)
            known, inside, inside_normal = known + len(rows), inside + held.sum(), inside_normal + held[normal].sum()
            width += (high - low)[normal].sum()
            number = (speed[rows][normal] / centre.BIN_M_S).astype(np.intp)
            np.minimum.at(least, number, power[normal])
            np.maximum.at(greatest, number, power[normal])
            normal_rows += np.bincount(number, minlength=bins)
        spread, count = np.maximum(greatest - least, 0.0) @ normal_rows or np.nan, normal_rows.sum() or np.nan
        table.append(
            {
                "at_speed": kind,
                "completeness": inside_normal / count,
                "completeness_delivered": inside / (known or np.nan),
                "conservativeness": width / spread,
                "width_of_rating": width / count / turbine.rated_mw,
            }
        )
    return pd.DataFrame(table)


def _into_storms(response: Response, farm: WindFarm) -> Response:
    """Past the history's strongest forecasts, follow the curve: up to the rating, and down to zero around cut-out."""
    output, error = response.output, response.error
    last = output.knots[-1]
    bias, storm_error = farm._storm_error_m_s(response)
    knots = np.arange(np.floor(last) + 1, max(farm.cut_out_m_s - bias + storm_error, last) + 3)
    speeds = np.concatenate([[last], knots]) + bias
    running = farm.curve(np.minimum(speeds, np.nextafter(farm.cut_out_m_s, 0))) / farm.rated_mw
    gained = np.maximum.accumulate(running[1:] - running[0]).clip(min=0)
    # Knots are 1 m/s apart, and the line to the next must not cut a corner.
    may_stop = speeds[1:] + storm_error + 1 >= farm.cut_out_m_s
    low = np.where(may_stop, 0.0, output.low[-1])
    highest = max(farm.peak_share, output.high[-1])
    high = np.minimum(output.high[-1] + np.maximum(gained, (knots - last) / 10), highest)
    high[speeds[1:] - storm_error - 1 >= farm.cut_out_m_s] = 0.0
    center = np.clip(np.where(speeds[1:] < farm.cut_out_m_s, output.center[-1] + gained, 0.0), low, high)
    rows = zip(dataclasses.astuple(output), (knots, low, center, high), strict=True)
    # One farm may cut out while its neighbour runs, so there a farm in a weather group keeps its error to itself.
    named = ~(may_stop & (farm.weather_group is not None))
    return Response(
        Quantiles(*((*measured, *np.round(added, 6)) for measured, added in rows)),
        {cause: (*shares, *(shares[-1] * named)) for cause, shares in response.shares.items()},
        error,
    )
