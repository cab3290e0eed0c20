"""The plots and tables of a farm's diagnosis."""

from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure

from affineflow.plants.diagnostics import AnnualYield, Baselines, ErrorDecomposition, Losses
from affineflow.report.curves import write_results
from affineflow.report.drawing import Panels, label, legend_below, panels
from affineflow.storage import PathLike

_MIN_ROWS_DRAWN = 20
_MAX_TURBINES_NAMED = 30
_MAX_CURVES_NAMED = 10
_MAX_DAYS_BY_HOUR = 7
_BIN_MIDDLE_M_S = 0.25
_ERROR_COLOURS = {"total": "k", "transfer": "C0", "dispersion": "C1"}
_STATE_COLOURS = {"curtailed": "C1", "degraded": "C4", "stopped": "C3"}
_CONVERSION_LABELS = {
    "turbine_curves": "a curve per turbine",
    "farm_curve_each_speed": "farm curve at each speed",
    "farm_curve_mean_speed": "farm curve at mean speed",
}
_SPEED_LABEL = "Wind speed (m/s)"


def plot_errors(errors: ErrorDecomposition, *, ax: Panels = None) -> Figure:
    """Draw the errors by speed, how they combine, dispersion over time, rising against falling wind, and farm size.

    Args:
        errors: What `decompose_errors` returned.
        ax: Matplotlib Axes for the 6 panels, or one to divide. None makes a new figure.
    """
    figure, each = panels(ax, (13, 7), 2, 3)
    spread, size, shares, dispersion, trend, farm_size = each
    bins = errors.by_speed[errors.by_speed["rows"] >= _MIN_ROWS_DRAWN]
    speed = bins.index.to_numpy() + _BIN_MIDDLE_M_S
    for name, colour in _ERROR_COLOURS.items():
        size.plot(speed, bins[f"{name}_rms_percent"], color=colour, label=name)
        if name != "total":
            spread.plot(speed, bins[f"{name}_median_percent"], color=colour, label=name)
            spread.fill_between(speed, bins[f"{name}_q1_percent"], bins[f"{name}_q3_percent"], color=colour, alpha=0.2)
    spread.axhline(0, color="0.5", linewidth=0.6)
    spread.set(title="Median and quartiles of the errors", xlabel=_SPEED_LABEL, ylabel="% of rated")
    size.set(title="RMS of the errors", xlabel=_SPEED_LABEL, ylabel="% of rated")
    relations = list(errors.shares.index)
    shares.stackplot(
        speed,
        bins[[f"{name}_percent" for name in relations]].T,
        labels=relations,
        colors=["C2", "C3", "0.8"],
        alpha=0.7,
    )
    shares.set(title="Transfer against dispersion error", xlabel=_SPEED_LABEL, ylabel="% of times", ylim=(0, 100))

    over_time = errors.series["speed_spread_m_s"]
    for period, name, colour in (("h", "hourly mean", "0.8"), ("D", "daily mean", "C1")):
        dispersion.plot(over_time.resample(period).mean(), color=colour, linewidth=0.8, label=name)
    dispersion.set(title=f"Spread of speeds: mean {over_time.mean():.2f} m/s", ylabel="m/s")
    _date_axis(dispersion)

    for scope, style in (("farm", "-"), ("turbine", "--")):
        for name, colour in (("rising", "C3"), ("falling", "C0")):
            known = errors.by_trend[errors.by_trend[f"{scope}_{name}_rows"] >= _MIN_ROWS_DRAWN]
            middle = known.index.to_numpy() + _BIN_MIDDLE_M_S
            trend.plot(middle, known[f"{scope}_{name}_percent"], style, color=colour, label=f"{scope}, {name}")
    trend.axhline(0, color="0.5", linewidth=0.6)
    trend.set(title="Mean error in rising and falling wind", xlabel=_SPEED_LABEL, ylabel="% of rated")
    for name, text in _CONVERSION_LABELS.items():
        farm_size.plot(errors.by_size[f"{name}_rmse_percent"], "o-", markersize=3, label=text)
    farm_size.set(title="RMSE against farm size", xlabel="Turbines", ylabel="% of rated", xticks=errors.by_size.index)
    for axes in each:
        axes.legend(fontsize=8)
    return figure


def plot_losses(losses: Losses, *, ax: Panels = None) -> Figure:
    """Draw θ by turbine and day or hour, lost energy by turbine, and the costliest episode of each kind.

    Args:
        losses: What `find_losses` returned.
        ax: Matplotlib Axes for the 5 panels, or one to divide. None makes a new figure.
    """
    figure, (daily, energy, *episodes) = panels(ax, (13, 7), 2, 3, cells=[slice(0, 2), 2, 3, 4, 5])
    by_turbine = losses.energy.iloc[:-1]
    theta, step = losses.daily["mean_theta_percent"].unstack("turbine"), "D"
    if len(theta) <= _MAX_DAYS_BY_HOUR:
        hour = losses.rows["time"].dt.tz_localize(None).dt.floor("h")
        theta, step = losses.rows.groupby([hour, "turbine"])["theta_percent"].mean().unstack("turbine"), "h"
    theta = theta.asfreq(step).reindex(columns=by_turbine.index)
    days = pd.date_range(theta.index[0], periods=len(theta) + 1, freq=step)
    places = np.arange(len(by_turbine))
    cells = daily.pcolormesh(
        days, np.arange(len(places) + 1) - 0.5, theta.T, cmap="YlOrRd", vmin=0, vmax=3 * losses.threshold_percent
    )
    daily.figure.colorbar(cells, ax=daily, label="% of rated", extend="max", pad=0.01)
    daily.set(title=f"{'Daily' if step == 'D' else 'Hourly'} mean of θ")
    _date_axis(daily)
    stacked = np.zeros(len(places))
    for (state, colour), episode in zip(_STATE_COLOURS.items(), episodes, strict=True):
        energy.barh(places, by_turbine[f"{state}_mwh"], left=stacked, color=colour, label=state)
        stacked += by_turbine[f"{state}_mwh"].to_numpy()
        _draw_episode(episode, losses, state)
    energy.set(title="Lost energy", xlabel="MWh", xlim=(0, 1.45 * stacked.max() or 1))
    energy.legend(fontsize=8, loc="upper right")
    for axes in (daily, energy):
        _name_turbines(axes, by_turbine.index)
    return figure


def plot_yield(yields: AnnualYield, *, ax: Panels = None) -> Figure:
    """Draw the binned power curves, each turbine's annual yield, and the farm's yield against the mean speed.

    Args:
        yields: What `annual_yield` returned.
        ax: Matplotlib Axes for the 3 panels, or one to divide. None makes a new figure.
    """
    figure, (curves, by_turbine, by_speed) = panels(ax, (13, 4.5), 1, 3)
    turbines, covered_percent = yields.table.iloc[:-1], yields.table["year_percent"].iloc[-1]
    for name, bins in yields.curves.groupby("turbine", sort=False):
        curves.plot(bins["wind_speed_m_s"], bins["p_mw"], ".-", linewidth=1, markersize=3, label=label(name))
    curves.set(title="Power curves in normal running", xlabel=_SPEED_LABEL, ylabel="Power (MW)")
    if len(turbines) <= _MAX_CURVES_NAMED:
        curves.legend(fontsize=8)

    scaled = f", scaled up from {min(covered_percent, 99.9):.3g} % of a year" if covered_percent < 100 else ""
    places = np.arange(len(turbines))
    by_turbine.barh(places - 0.2, turbines["annual_mwh"], 0.4, color="k", label=f"measured{scaled}")
    by_turbine.barh(places + 0.2, turbines["curve_mwh"], 0.4, color="C0", label="from the curve, without stops")
    by_turbine.set(title="Annual yield", xlabel="MWh")
    _name_turbines(by_turbine, turbines.index)
    legend_below(by_turbine, *by_turbine.get_legend_handles_labels(), columns=1)

    of_farm = yields.by_mean_speed.groupby("mean_speed_m_s").tail(1).droplevel("turbine")
    by_speed.plot(of_farm["curve_mwh"], "o-", color="C0", markersize=3, label="last bin held to cut-out")
    by_speed.plot(of_farm["curve_measured_mwh"], "o--", color="C0", markersize=3, label="measured bins only")
    by_speed.set(title="The farm's yield in a Rayleigh wind", xlabel="Annual mean speed (m/s)", ylabel="MWh")
    by_speed.set_ylim(bottom=0)
    by_speed.legend(fontsize=8)
    return figure


def _name_turbines(axes: Axes, names: "pd.Index[str]") -> None:
    every = len(names) // _MAX_TURBINES_NAMED + 1
    axes.set_yticks(range(0, len(names), every), list(map(str, names[::every])), fontsize=8, parse_math=False)
    axes.set_ylim(len(names) - 0.5, -0.5)


def write_diagnosis(
    folder: PathLike,
    losses: Losses | None,
    errors: ErrorDecomposition | None,
    baselines: Baselines | None,
    yields: AnnualYield | None = None,
) -> list[Path]:
    """Write the tables and plots of the parts that are given, and return their paths."""
    results: dict[str, pd.DataFrame | Figure] = {}
    if losses is not None:
        results |= {
            "energy.csv": losses.energy,
            "availability.csv": losses.availability,
            "episodes.csv": losses.episodes,
            "daily.csv": losses.daily,
            "theoretical-power.csv": losses.rows,
            "losses.png": plot_losses(losses),
        }
    if yields is not None:
        results |= {
            "yield.csv": yields.table,
            "yield-by-mean-speed.csv": yields.by_mean_speed,
            "binned-curves.csv": yields.curves,
            "yield.png": plot_yield(yields),
        }
    if baselines is not None:
        results["baselines.csv"] = baselines.table
    if errors is not None:
        results |= {
            "conversions.csv": errors.accuracy,
            "errors-by-time.csv": errors.series,
            "errors-by-speed.csv": errors.by_speed,
            "errors-by-trend.csv": errors.by_trend,
            "errors-by-size.csv": errors.by_size,
            "errors.png": plot_errors(errors),
        }
    return write_results(results, folder)


def _draw_episode(axes: Axes, losses: Losses, state: str) -> None:
    episodes = losses.episodes[losses.episodes["state"] == state]
    if episodes.empty:
        axes.text(0.5, 0.5, f"No turbine is {state}", ha="center", transform=axes.transAxes)
        axes.set_axis_off()
        return
    worst = episodes.sort_values("lost_mwh").iloc[-1]
    margin = max((worst["end"] - worst["start"]) / 4, pd.Timedelta(hours=2))
    rows = losses.rows[losses.rows["turbine"] == worst["turbine"]]
    rows = rows[rows["time"].between(worst["start"] - margin, worst["end"] + margin)]
    axes.plot(rows["time"], rows["theoretical_mw"], color="C0", linewidth=1, label="theoretical")
    axes.plot(rows["time"], rows["p_mw"], color="k", linewidth=1, label="measured")
    axes.fill_between(
        rows["time"],
        rows["p_mw"],
        rows["theoretical_mw"],
        where=list(rows["state"] == state),
        color=_STATE_COLOURS[state],
        alpha=0.4,
    )
    axes.set_title(f"{worst['turbine']} {state}: {worst['lost_mwh']:.3g} MWh", parse_math=False)
    axes.set(ylabel="Power (MW)")
    axes.legend(fontsize=8)
    _date_axis(axes)


def _date_axis(axes: Axes) -> None:
    locator = AutoDateLocator(minticks=3, maxticks=7)  # type: ignore[no-untyped-call]
    axes.xaxis.set_major_locator(locator)
    axes.xaxis.set_major_formatter(ConciseDateFormatter(locator))  # type: ignore[no-untyped-call]
