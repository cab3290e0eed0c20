"""A plant's bands over its measurements; a wind farm's as in figures 3 to 7 of Shao, Liu and Zhang (2019)."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from affineflow import validation
from affineflow.arithmetic import label_of
from affineflow.curves.plant_kind import require_wind
from affineflow.errors import InputError
from affineflow.measurements import Cleaning
from affineflow.plants import ForecastPlant, Plant, PvPlant, WindFarm
from affineflow.plants.density import density_factor
from affineflow.plants.envelopes import kde_envelope
from affineflow.plants.records import Records, frame_of
from affineflow.report.drawing import Panels, panels

_POINTS = 20_000
_HOURS = 140
_GREY, _BLUE, _ORANGE, _GREEN = "#8a8a8a", "#0072b2", "#d55e00", "#009e73"
_FORECASTS = {
    WindFarm.FORECAST: ("speed", "m/s"),
    PvPlant.FORECAST: ("irradiance", "W/m²"),
    ForecastPlant.FORECAST: ("power", "MW"),
}


def plot_band(farm: Plant, frame: pd.DataFrame | Cleaning, *, ax: Panels = None) -> Figure:
    """The band that a plant gives a power flow, without a direction or a time, over its output against its forecast.

    Args:
        farm: A wind farm, a PV station or a plant that is forecast in MW.
        frame: Its measurements with the forecast, as a tidy frame or its `Cleaning`.
        ax: The matplotlib Axes to draw on. None makes a new figure.
    """
    figure, (axes,) = panels(ax, (7, 4.5))
    if not isinstance(farm, PvPlant | ForecastPlant):
        data = _Data(farm, frame)
        if not data.is_measured:
            validation.series(frame_of(frame), farm.FORECAST)
        _planning_band(axes, data)
        return figure
    validation.series(frame_of(frame), farm.FORECAST)
    records = Records(frame, "pv" if isinstance(farm, PvPlant) else None)
    forecast = records.mean(records.column(farm.FORECAST))
    top = np.nanmax(forecast, initial=1.0) if isinstance(farm, PvPlant) else farm.rated_mw
    _band_over(axes, farm, np.linspace(0, top, 200), forecast, records)
    return figure


def plot_paper_figures(farm: WindFarm, frame: pd.DataFrame | Cleaning, *, ax: Panels = None) -> Figure:
    """Draw figures 3 to 7 of Shao, Liu and Zhang (2019) for this farm, and the band of `plot_band`, in six panels.

    The paper is doi:10.16081/j.issn.1006-6047.2019.06.014.

    Args:
        farm: The wind farm.
        frame: Its measurements with `p_mw` and measured speeds, as a tidy frame or its `Cleaning`.
        ax: Matplotlib Axes for the 6 panels, or one to divide. None makes a new figure.
    """
    data = _Data(farm, frame)
    if not data.is_measured:
        raise InputError("The figures need measured speeds, in the column 'wind_speed_m_s' or 'mast_speed_m_s'")
    figure, each = panels(ax, (14, 8), 2, 3)
    drawings: tuple[Callable[[Axes, _Data], None], ...]
    drawings = _speed_band, _centre_curve, _taylor_band, _envelopes, _single_causes, _planning_band
    for draw, axes in zip(drawings, each, strict=True):
        draw(axes, data)
    return figure


class _Data:
    """Measurements at the farm's reference density. A turbine's power is shown as that of a farm of such turbines."""

    def __init__(self, farm: Plant, frame: pd.DataFrame | Cleaning) -> None:
        if not isinstance(farm, WindFarm):
            raise InputError(f"These figures are of a WindFarm, not of a {type(farm).__name__}")
        require_wind(frame_of(frame), "A figure of a wind farm")
        self.farm = farm
        self.records = records = Records(frame, "wind", dated=False)
        measured = "wind_speed_m_s" if records.has("wind_speed_m_s") else "mast_speed_m_s"
        self.is_measured = records.has(measured)
        factor = density_factor(records.density_kg_m3(), farm.air_density_kg_m3 or np.nan)
        self.speed, self.p_mw = records.column(measured) * factor[records.moment], records.p_mw * len(records.units)
        self.forecast = records.mean(records.column(farm.FORECAST)) * factor
        self.speeds = np.linspace(0, np.nanmax(np.append(self.speed, self.forecast), initial=1.0), 200)


def _speed_band(axes: Axes, data: _Data) -> None:
    records, known = data.records, np.flatnonzero(np.isfinite(data.forecast))
    if not len(known) or not records.dated:
        axes.set_title("No forecast over time in the measurements", loc="left", fontsize=11)
        axes.set_axis_off()
        return
    hours = (records.time - records.time[known[len(known) // 2]]) / 3.6e12
    shown = (hours >= 0) & (hours <= _HOURS)
    reach = data.farm.forecast_error_m_s + (data.farm.terrain_m_s or 0) + (data.farm.wake_m_s or 0)
    forecast = data.forecast[shown]
    axes.fill_between(
        hours[shown], np.maximum(forecast - reach, 0), forecast + reach, **_fill(_BLUE, "v₀ ± (x₁+x₂+x₃)")
    )
    for unit, colour in zip(range(len(records.units)), (_ORANGE, _GREEN), strict=False):
        rows = np.flatnonzero(shown[records.moment] & (records.unit == unit))
        rows = rows[np.argsort(records.moment[rows])]
        label = f"Turbine {records.units[unit]}" if len(records.units) > 1 else "Measured"
        axes.plot(hours[records.moment[rows]], data.speed[rows], lw=0.8, c=colour, label=label)
    axes.set_ylim(0, 1.25 * axes.get_ylim()[1])
    start = pd.Timestamp(records.time[shown][0])
    _finish(axes, "Speed interval around the forecast", f"Hours from {start:%Y-%m-%d %H:%M} UTC", "Speed (m/s)")


def _centre_curve(axes: Axes, data: _Data) -> None:
    _scatter(axes, data.speed, data.p_mw)
    axes.plot(data.speeds, data.farm.curve(data.speeds), c=_BLUE, label="Centre curve")
    if data.farm.fit is not None:
        bins = data.farm.fit.bins["p_mw"] * len(data.records.units)
        axes.plot(bins.index, bins, "o", ms=3, c="black", label="Means of 0.5 m/s bins")
    _finish_power(axes, data, "Centre curve")


def _taylor_band(axes: Axes, data: _Data) -> None:
    band = data.farm.band(pd.DataFrame({data.farm.FORECAST: data.speeds}), method="taylor")
    _scatter(axes, data.speed, data.p_mw)
    axes.fill_between(data.speeds, band["p_mw_min"], band["p_mw_max"], **_fill(_BLUE, "Taylor band, ε₁–ε₄"))
    _finish_power(axes, data, "The paper's band at the measured speed")


def _envelopes(axes: Axes, data: _Data) -> None:
    _scatter(axes, data.speed, data.p_mw)
    for level, colour in ((0.9, _BLUE), (0.99, _ORANGE)):
        envelope = kde_envelope(data.speed, data.p_mw, level)
        axes.plot(envelope.knots, envelope.low, c=colour, lw=1.2, label=f"{100 * level:g} %")
        axes.plot(envelope.knots, envelope.high, c=colour, lw=1.2)
    _finish_power(axes, data, "Kernel-density envelopes")


def _single_causes(axes: Axes, data: _Data) -> None:
    alone = data.farm.in_weather_group("none", 0.0)
    forms = [alone.power(speed, method="taylor") for speed in data.speeds]
    center = np.array([form.center for form in forms])
    sizes = pd.DataFrame([{label_of(name): abs(x) for name, x in form.coefficients.items()} for form in forms])
    _scatter(axes, data.speed, data.p_mw)
    for cause, colour, alpha in (("forecast", _BLUE, 0.25), ("terrain", _ORANGE, 0.7), ("wake", "black", 1.0)):
        size = sizes[f"{alone.name}.{cause}"].to_numpy()
        label = f"{cause.capitalize()}{': not identified' if cause in alone.unidentified else ''}"
        axes.fill_between(data.speeds, center - size, center + size, **_fill(colour, label, alpha))
    _finish_power(axes, data, "One cause at a time")


def _planning_band(axes: Axes, data: _Data) -> None:
    _band_over(axes, data.farm, data.speeds, data.forecast, data.records)


def _band_over(
    axes: Axes, plant: WindFarm | PvPlant | ForecastPlant, levels: Any, forecast: Any, records: Records
) -> None:
    band = plant.band(pd.DataFrame({plant.FORECAST: levels}))
    _scatter(axes, forecast, records.output_mw("delivered"))
    label = str(plant.calibration or "Enclosure of the curve, not calibrated")
    axes.fill_between(levels, band["p_mw_min"], band["p_mw_max"], **_fill(_BLUE, label))
    axes.plot(levels, band["p_mw"], c=_BLUE, label="Forecast output")
    quantity, unit = _FORECASTS[plant.FORECAST]
    _scale(axes, levels[-1], plant)
    _finish(axes, f"{plant.name}: the band at the forecast {quantity}", f"Forecast {quantity} ({unit})", "Output (MW)")


def _scatter(axes: Axes, speed: Any, p_mw: Any) -> None:
    rows = np.random.default_rng(0).choice(len(speed), min(len(speed), _POINTS), replace=False)
    axes.plot(speed[rows], p_mw[rows], ".", ms=1.5, mew=0, c=_GREY, zorder=0, rasterized=True)


def _fill(colour: str, label: str, alpha: float = 0.25) -> dict[str, Any]:
    return {"color": colour, "alpha": alpha, "linewidth": 0, "label": label}


def _scale(axes: Axes, top: float, plant: Plant) -> None:
    axes.set(xlim=(0, top), ylim=(-0.08 * plant.rated_mw, 1.2 * plant.peak_mw))


def _finish_power(axes: Axes, data: _Data, title: str) -> None:
    _scale(axes, data.speeds[-1], data.farm)
    _finish(axes, title, "Measured speed (m/s)", "Farm output (MW)")


def _finish(axes: Axes, title: str, x_label: str, y_label: str) -> None:
    axes.set_title(title, loc="left", fontsize=11, parse_math=False)
    axes.set(xlabel=x_label, ylabel=y_label)
    axes.spines[["top", "right"]].set_visible(False)
    for text in axes.legend(loc="upper left", frameon=False, fontsize=9).get_texts():
        text.set_parse_math(False)
