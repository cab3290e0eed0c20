"""The improvable-output coefficient θ and lost energy: sections 3 and 4.3 of Liu and others (2019)."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd

from affineflow.arrays import Indices
from affineflow.curves.fitted import FittedCurve
from affineflow.curves.rows import POWER, SPEED, require, times, usual_step
from affineflow.errors import InputError
from affineflow.measurements import Cleaning
from affineflow.measurements.cleaning import cleaned_with_ratings
from affineflow.measurements.operation import OperatingLog
from affineflow.measurements.schema import SETPOINT, STATE, check_frame
from affineflow.notebook import card
from affineflow.plants.diagnostics import theory
from affineflow.plants.diagnostics.availability import availability
from affineflow.plants.diagnostics.episodes import LOSSES, STATES, ErrorSpread, Record, available_power, find_episodes
from affineflow.plants.diagnostics.model import TheoreticalPower, TurbineModel, models_for
from affineflow.validation import require_numbers

_EPISODE_COLUMNS = ["turbine", "state", "start", "end", "hours", "mean_theta_percent", "mean_p_mw", "lost_mwh"]


@dataclass(frozen=True, repr=False)
class Losses:
    """What each turbine could have produced, against what it did, as `find_losses` returns it.

    θ is the distance between theoretical and measured power, in per cent of the turbine's rating.

    Attributes:
        rows: `wind_speed_m_s`, `p_mw`, `theoretical_mw`, `theta_percent` and a `state`, for each `turbine` and `time`
            with a speed.
        daily: Per turbine and day, the mean and the highest θ, `hours`, `hours_above_threshold` and `lost_mwh`.
        episodes: When a turbine is curtailed, degraded, stopped, or above its theoretical power: `turbine`, `state`,
            `start`, `end`, `hours`, `mean_theta_percent`, `mean_p_mw` and `lost_mwh`.
        energy: Theoretical, delivered and lost energy in MWh, with a row per turbine and a last one for the farm.
            `lost_percent` is of the theoretical energy. `remainder_mwh` is the shortfall outside episodes: brief faults
            and the model's own error.
        threshold_percent: The θ above which an episode starts.
        notes: Where a turbine's model is weak, or why it has none.
        availability: A row per turbine and a last one for the farm. `time_percent` is the share of the known hours in
            which a turbine is neither stopped nor at fault, and `known_percent` is those hours' share of the period.
            `energy_percent` is the share of `possible_mwh` that is not lost to stops, faults and degraded running.
            The other columns are the hours and the energies behind these.
        model: The turbines' trained models, which can be saved, and score other days.
    """

    rows: pd.DataFrame
    daily: pd.DataFrame
    episodes: pd.DataFrame
    energy: pd.DataFrame
    threshold_percent: float
    notes: tuple[str, ...]
    availability: pd.DataFrame = field(default_factory=pd.DataFrame)
    model: TheoreticalPower = field(default_factory=TheoreticalPower)

    def __repr__(self) -> str:
        return f"<Losses: {self.energy['lost_mwh'].iloc[-1]:.4g} MWh in {len(self.episodes)} episodes>"

    def _repr_html_(self) -> str:
        return card("Losses", [], "energy, the farm first", self.energy.iloc[[-1, *range(len(self.energy) - 1)]])


class _EpisodeRule(NamedTuple):
    threshold_percent: float
    min_hours: float


class _Assessment(NamedTuple):
    rows: pd.DataFrame
    episodes: list[Indices]
    model: TurbineModel

    def faulty_times(self) -> "pd.Series[bool]":
        """Flag losses from start to end: the rows below a cap alone would be a sample biased to low power."""
        faulty = pd.Series(False, self.rows.index)
        for episode in self.episodes:
            if self.rows["state"].iloc[episode[0]] in LOSSES:
                faulty.iloc[episode[0] : episode[-1] + 1] = True
        return faulty


def find_losses(
    measurements: pd.DataFrame | Cleaning,
    *,
    rated_mw: float | None = None,
    rated_speed_m_s: float | None = None,
    cut_out_m_s: float = 25.0,
    conditions: Sequence[str] | None = None,
    threshold_percent: float = 5.0,
    min_hours: float = 1.0,
    reference_until: object = None,
    model: TheoreticalPower | None = None,
    progress: Callable[[str], object] | None = None,
) -> Losses:
    """Fit each turbine's theoretical power to its normal running, and find the energy that it lost.

    An episode is a time in which θ, the distance between theoretical and measured power, stays above a threshold. The
    method is that of Liu, Shao, Wang and Zhao (2019), Acta Energiae Solaris Sinica 40(3), 673–680. Where the rows
    have an `operating_state` or a `setpoint_mw`, these decide what is curtailed and what is stopped.

    Args:
        measurements: Uncleaned rows with `time`, `wind_speed_m_s` and `p_mw`, or their `Cleaning`.
        rated_mw: One turbine's rating in MW. None estimates each turbine's.
        rated_speed_m_s: The speed in m/s at which a turbine's power levels off. None estimates it.
        cut_out_m_s: The speed in m/s from which there is no power.
        conditions: The columns that the models use beside speed, as for `fit_curve`. None takes the direction and all
            other conditions at hand.
        threshold_percent: The threshold on θ, in per cent of the turbine's rating.
        min_hours: The hours for which θ must stay above the threshold to start an episode.
        reference_until: The models learn only from the times before this datetime or ISO 8601 text, which a loss that
            lasts for months needs to stand out. None lets them learn from all times.
        model: The `model` of an earlier result, with which the rows are scored without any fitting. It fixes the
            ratings, the speeds and the conditions. None fits a model to these rows.
        progress: Called with each turbine's name before it is fitted. None reports nothing.
    """
    require_numbers(threshold_percent=threshold_percent, min_hours=min_hours)
    if not 0 < threshold_percent < 100 or not 0 < min_hours < np.inf:
        raise InputError(
            f"The threshold ({threshold_percent} %) must be within 0–100 and the duration ({min_hours} h) positive"
        )
    stored: dict[str, TurbineModel] = {}
    if model is None:
        cleaning = theory.cleaned(measurements, rated_mw, "Finding losses")
    else:
        fitting = {"rated_speed_m_s": rated_speed_m_s, "conditions": conditions, "reference_until": reference_until}
        for option in (option for option, value in fitting.items() if value is not None):
            raise InputError(f"{option} is for fitting, and a stored model is not fitted again: leave it out")
        cleaning, stored = _cleaned_for(model, measurements)
    results, episodes, energy, notes, models = [], [], {}, [], {}
    rule = _EpisodeRule(threshold_percent, min_hours)

    def fitted(rows: pd.DataFrame, rating: float, step_h: float) -> _Assessment:
        data = theory.normal_running(rows, rating, rated_speed_m_s, cut_out_m_s, conditions)
        curve, note = theory.theoretical_curve(data)
        record, normal = _record(rows, curve, step_h), rows["normal"].to_numpy()
        return _assessed(rows, record, TurbineModel(curve, ErrorSpread.of(record, normal), 0.0, note), rule)

    def fitted_twice(rows: pd.DataFrame, rating: float, step_h: float) -> _Assessment:
        if reference_until is not None:
            rows = rows.assign(normal=rows["normal"] & (rows["time"] < theory.moment(reference_until, rows["time"])))
        assessment = fitted(rows, rating, step_h)
        # Cleaning lets mild faults pass, and the model has learnt from them: fit it again without those times.
        normal = rows["normal"] & ~assessment.faulty_times()
        if not normal.equals(rows["normal"]):
            with suppress(InputError):
                assessment = fitted(rows.assign(normal=normal), rating, step_h)
        error_percent = float(assessment.rows["theta_percent"][rows["normal"]].mean())
        return assessment._replace(model=assessment.model._replace(error_percent=error_percent))

    if reference_until is not None:
        theory.moment(reference_until, pd.Series(times(cleaning.frame)))
    for name, delivered, capacity_mw in theory.each_turbine(cleaning):
        if progress:
            progress(str(name))
        rows = delivered.dropna(subset=SPEED)
        try:
            step_h = usual_step(pd.DatetimeIndex(delivered["time"])) / theory.HOUR
            if model is None:
                result, found, own = fitted_twice(rows, rated_mw or capacity_mw, step_h)
            elif str(name) in stored and len(rows):
                own = stored[str(name)]
                result, found, _ = _assessed(rows, _record(rows, own.curve, step_h), own, rule)
                notes += _lacking_notes(name, rows, own.curve)
            else:
                raise InputError("It has no speeds" if str(name) in stored else "The model has no such turbine")
        except InputError as error:
            notes.append(f"Turbine {name} is left out. {error}")
            continue
        models[str(name)] = own
        doubts = [own.note, _noise_note(own.error_percent, threshold_percent)]
        notes += [f"Turbine {name}: {doubt}" for doubt in doubts if doubt]
        result.insert(1, "turbine", pd.Series(name, result.index))
        results.append(result.assign(hours=step_h))
        episodes += [_episode(result.iloc[episode], step_h) for episode in found]
        energy[name] = _energy(result, step_h) | {"hours_without_speed": step_h * (len(delivered) - len(rows))}
    if model and len(model.turbines) > 1 and (absent := [name for name in model.turbines if name not in models]):
        notes.append(f"The farm's energy lacks the model's turbines {', '.join(absent)}, of which no row is scored")
    if not results:
        raise InputError(f"No theoretical power could be {'found' if model else 'fitted'}. " + ". ".join(notes[:3]))

    everything, totals = pd.concat(results, ignore_index=True), theory.with_farm(energy)
    totals.insert(6, "lost_percent", 100 * totals["lost_mwh"] / totals["theoretical_mwh"])
    return Losses(
        everything.drop(columns="hours"),
        _daily(everything, threshold_percent),
        pd.DataFrame(episodes, columns=_EPISODE_COLUMNS),
        totals,
        threshold_percent,
        tuple(notes),
        availability(cleaning, everything.assign(shortfall_mw=_shortfall_mw(everything)), threshold_percent),
        model or TheoreticalPower(models, cleaning.resource or SPEED),
    )


def _cleaned_for(
    model: TheoreticalPower, measurements: pd.DataFrame | Cleaning
) -> tuple[Cleaning, dict[str, TurbineModel]]:
    """Clean with the model's ratings, which a short record cannot show, and return the models by turbine."""
    if not isinstance(model, TheoreticalPower):
        raise InputError(f"model must be a result's model, or come from TheoreticalPower.load, not {model!r}")
    frame = measurements.frame if isinstance(measurements, Cleaning) else measurements
    check_frame(frame)
    require(frame, ["time", POWER, model.resource], "Scoring with this model")
    stored = models_for(model, frame)
    ratings_mw = {name: turbine.curve.rated_mw for name, turbine in stored.items()}
    frame = frame.drop(columns=[name for name in (SPEED, theory.MAST) if name in frame and name != model.resource])
    only_mw = None if "turbine" in frame and frame["turbine"].notna().any() else ratings_mw[theory.PLANT]
    return cleaned_with_ratings(frame, "wind", ratings_mw, only_mw), stored


def _record(rows: pd.DataFrame, curve: FittedCurve, step_h: float) -> Record:
    hours = ((rows["time"] - rows["time"].iloc[0]) / theory.HOUR).to_numpy()
    power_mw, rating = rows[POWER].to_numpy(), curve.rated_mw
    logged = OperatingLog.of(rows).judged(power_mw, rating)
    return Record(hours, curve.predict(rows) / rating, power_mw / rating, step_h, logged)


def _assessed(rows: pd.DataFrame, record: Record, model: TurbineModel, rule: _EpisodeRule) -> _Assessment:
    state, found = find_episodes(record, rule.threshold_percent / 100, rule.min_hours)
    theoretical = available_power(record, state, model.spread)
    result = rows[["time", SPEED, POWER]].assign(
        theoretical_mw=model.curve.rated_mw * theoretical,
        theta_percent=100 * np.abs(theoretical - record.measured),
        state=pd.Categorical.from_codes(state, pd.Index(STATES)),
    )
    return _Assessment(result.join(rows[rows.columns.intersection([SETPOINT, STATE])]), found, model)


def _lacking_notes(name: object, rows: pd.DataFrame, curve: FittedCurve) -> list[str]:
    lacking = [condition for condition in curve.conditions if rows[condition].isna().all()]
    return [f"Turbine {name}: the rows lack {', '.join(lacking)}, so the model goes by speed alone"] * bool(lacking)


def _noise_note(error: float, threshold_percent: float) -> str | None:
    """The paper sets its threshold at twice the model's mean error."""
    if 2 * error <= threshold_percent:
        return None
    return (
        f"θ averages {error:.1f} % in normal running, so a threshold of {threshold_percent:g} % takes some of the "
        f"model's own error for losses: raise it to {np.ceil(3 * error):.0f} % or more"
    )


def _shortfall_mw(rows: pd.DataFrame) -> "pd.Series[float]":
    """What an idle turbine draws from the grid is no wind left unused."""
    return rows["theoretical_mw"] - rows[POWER].clip(lower=0)


def _episode(rows: pd.DataFrame, step_h: float) -> tuple[object, ...]:
    first = rows.iloc[0]
    end = rows["time"].iloc[-1] + (step_h * theory.HOUR).round("ms")
    means = rows["theta_percent"].mean(), rows[POWER].mean()
    return (
        first["turbine"],
        first["state"],
        first["time"],
        end,
        step_h * len(rows),
        *means,
        step_h * _shortfall_mw(rows).sum(),
    )


def _energy(rows: pd.DataFrame, step_h: float) -> dict[str, float]:
    theoretical, delivered = step_h * rows["theoretical_mw"].sum(), step_h * rows[POWER].sum()
    lost = {f"{state}_mwh": step_h * _shortfall_mw(rows)[rows["state"] == state].sum() for state in LOSSES}
    return {
        "theoretical_mwh": theoretical,
        "delivered_mwh": delivered,
        **lost,
        "lost_mwh": sum(lost.values()),
        "remainder_mwh": theoretical - delivered - sum(lost.values()),
        "hours": step_h * len(rows),
    }


def _daily(rows: pd.DataFrame, threshold_percent: float) -> pd.DataFrame:
    rows = rows.assign(
        day=rows["time"].dt.tz_localize(None).dt.normalize(),
        high=rows["hours"] * (rows["theta_percent"] > threshold_percent),
        lost=rows["hours"] * _shortfall_mw(rows) * rows["state"].isin(LOSSES),
    )
    return rows.groupby(["turbine", "day"]).agg(
        mean_theta_percent=("theta_percent", "mean"),
        max_theta_percent=("theta_percent", "max"),
        hours=("hours", "sum"),
        hours_above_threshold=("high", "sum"),
        lost_mwh=("lost", "sum"),
    )
