"""Fit a calibrated plant's whole distribution to its history. Constants are chosen on parts that a fit did not see."""

import dataclasses
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtr

from affineflow.arrays import Floats
from affineflow.plants.calibration import Response
from affineflow.plants.distribution import RESIDUAL_SCORES, SCORES, Distribution, between_knots, normal_scores
from affineflow.plants.fit_regression import fit_regression
from affineflow.plants.marginals import Marginals
from affineflow.plants.observations import plausible
from affineflow.plants.predictive import AnyPlant, Lookup, PredictivePlant
from affineflow.plants.quantile_table import continued, quantile_tables, with_stops
from affineflow.plants.smoothing import PARTS, Smoother

# Kernels to choose from, in standard errors of the forecast.
_BANDWIDTHS = 0.1, 0.2, 0.3
# The whole history, and then all but each part. The slight weight serves levels that only this part has.
_EMPHASES = np.vstack([np.ones(PARTS), 1 - (1 - 1e-6) * np.eye(PARTS)])
# A quantile of the residual counts as much as the normal one if this many rows lie beyond it.
_ROWS_BEYOND = 10
# The scores by which a kernel is judged: from −3 to 3.
_SCORED = slice(3, -3)
_LEAST_ROWS = 50
_DIGITS = 4


class _Fitted(NamedTuple):
    """`scores` has each row's normal score, from a fit to the other parts, or NaN if the row was not used."""

    response: Response
    scores: Floats


def with_distribution(plant: AnyPlant, seen: pd.DataFrame) -> AnyPlant:
    """The plant with the distribution that its observations give."""
    return fit_distribution(plant, plausible(plant, seen), {})[0]


def fit_distribution(plant: AnyPlant, seen: pd.DataFrame, of_others: Mapping[str, Floats]) -> tuple[AnyPlant, Floats]:
    """Also uses other plants' predictors at the same times, and returns each time's normal score, or NaN."""
    calibration, conditions = plant._calibration, plant._conditions(seen)
    if calibration.adaptation is not None:
        plant = plant._with_calibration(adaptation=dataclasses.replace(calibration.adaptation, distribution=1.0))
    output, lookup = seen["p_mw"].to_numpy() / plant.rated_mw, plant._refined_lookup(conditions)
    predictors = plant._predictors(conditions, lookup) | dict(of_others)
    # The plain response serves only forecasts that lack what the refined one needs.
    lacking = (plant.REFINED_BY,) if plant.REFINED_BY and calibration.refined else ()
    fewer = {name: values for name, values in predictors.items() if not name.startswith(lacking)}
    plain = _fitted(plant, calibration.plain, plant._plain_lookup(conditions.forecast), output, fewer)
    if calibration.refined is None:
        return plant._with_calibration(plain=plain.response), plain.scores
    refined = _fitted(plant, calibration.refined, lookup, output, predictors)
    scores = np.where(np.isnan(refined.scores), plain.scores, refined.scores)
    return plant._with_calibration(plain=plain.response, refined=refined.response), scores


def _fitted(
    plant: PredictivePlant, response: Response, lookup: Lookup, output: Floats, predictors: Mapping[str, Floats]
) -> _Fitted:
    used, scores = np.isfinite(lookup.level) & (lookup.size > 0), np.full(len(output), np.nan)
    if used.sum() < _LEAST_ROWS:
        return _Fitted(dataclasses.replace(response, distribution=None), scores)
    level, size = lookup.level[used], lookup.size[used]
    output = np.clip(output[used], 0.0, plant.peak_share) / size
    highest = max(float(output.max()), plant.peak_share / size.max())

    smoothers = (Smoother(level, output, bandwidth) for bandwidth in _BANDWIDTHS)
    trials = (_Trial.of(smoother, level, output, highest) for smoother in smoothers)
    best = min(trials, key=lambda trial: trial.pinball_loss(output, size, highest))
    ranks = Marginals(np.broadcast_to(SCORES, best.held_out.shape), best.held_out, highest).ranks(output)
    regression, residuals = fit_regression({k: v[used] for k, v in predictors.items()}, ranks, best.smoother.part)
    residual = _residual_quantiles(residuals.drawn)
    low, high = normal_scores(np.array([residuals.low, residuals.high]), residual)
    scores[used] = _mean_between(low, high)

    knots, table = continued(best.smoother.knots, best.table, response.output, plant._calibration.coverage)
    table = with_stops(table, np.where(knots > best.smoother.knots[-1], plant._stop_probability(knots), 0.0))
    rows = tuple(map(tuple, np.round(table, _DIGITS) + 0.0))
    distribution = Distribution(tuple(knots), rows, regression, tuple(residual))
    return _Fitted(dataclasses.replace(response, distribution=distribution), scores)


class _Trial(NamedTuple):
    """One kernel's table for the whole history, and each row's quantiles from the parts that it is not in."""

    smoother: Smoother
    table: Floats
    held_out: Floats

    @classmethod
    def of(cls, smoother: Smoother, level: Floats, output: Floats, highest: float) -> "_Trial":
        whole, *without = quantile_tables(smoother, output, highest, _EMPHASES)
        held_out = [between_knots(level[smoother.part == k], smoother.knots, table) for k, table in enumerate(without)]
        return cls(smoother, whole, np.concatenate(held_out))

    def pinball_loss(self, output: Floats, size: Floats, highest: float) -> float:
        miss = output[:, None] - np.clip(self.held_out[:, _SCORED], 0.0, highest)
        return float(size @ (miss @ ndtr(SCORES[_SCORED]) - np.minimum(miss, 0.0).sum(axis=1)))


def _residual_quantiles(residuals: Floats) -> Floats:
    """Where few rows lie beyond a quantile, it leans on that of a normal distribution with the same spread."""
    beyond = len(residuals) * ndtr(-np.abs(RESIDUAL_SCORES))
    weight = beyond / (beyond + _ROWS_BEYOND)
    normal = residuals.mean() + residuals.std() * RESIDUAL_SCORES
    quantiles = weight * np.quantile(residuals, ndtr(RESIDUAL_SCORES)) + (1 - weight) * normal
    rising = np.maximum.accumulate(quantiles) + 2 * 10.0**-_DIGITS * np.arange(len(quantiles))
    return np.asarray(np.round(rising, _DIGITS))


def _mean_between(low: Floats, high: Floats) -> Floats:
    """The mean of a standard normal number that lies between the two."""
    probability = ndtr(high) - ndtr(low)
    fall = (np.exp(-(low**2) / 2) - np.exp(-(high**2) / 2)) / np.sqrt(2 * np.pi)
    return np.where(probability > 1e-6, fall / np.maximum(probability, 1e-6), (low + high) / 2)
