"""Fit the shift and the spread of normal scores, with penalties that are chosen by cross-validation."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr, ndtri

from affineflow.arrays import Floats
from affineflow.plants.plant import Numbers
from affineflow.plants.regression import LEAST_VARIANCE, MOST_LOG_SPREAD, MOST_PREDICTOR, Regression

_PENALTIES = 1000.0, 3.0, 1.0, 0.3, 0.1, 0.03, 0.01, 0.003
# A predictor must be known in this share of the rows.
_LEAST_KNOWN = 0.5
_MOST_SCORE = 5.0
# Scores at a mass are drawn anew from each round's fit.
_ROUNDS = 3


class Residuals(NamedTuple):
    """What a fit to the other parts of the history leaves of each row's score.

    At a mass, a score is only known to lie between `low` and `high`, and `drawn` is one of those values.
    """

    low: Floats
    high: Floats
    drawn: Floats


class _Ridge(NamedTuple):
    penalty: float
    covariances: Floats
    held_out: Floats
    explained: float


def fit_regression(
    predictors: Mapping[str, Floats], ranks: tuple[Floats, Floats], part: NDArray[np.intp]
) -> tuple[Regression, Residuals]:
    """`ranks` are those of `Marginals.ranks`, and `part` numbers the part of the history that each row is in."""
    names = [name for name, values in predictors.items() if _varies(values)]
    values = np.array([predictors[name] for name in names]).reshape(len(names), len(part)).T
    means, deviations = _rounded(np.nanmean(values, axis=0), 6), _rounded(np.nanstd(values, axis=0), 6)
    values = np.nan_to_num(np.clip((values - means) / deviations, -MOST_PREDICTOR, MOST_PREDICTOR))
    folds = [part == number for number in np.unique(part)]
    moments = [values[rows].T @ values[rows] for rows in folds]

    low, high = np.clip(ndtri(ranks), -_MOST_SCORE, _MOST_SCORE)
    place = np.random.default_rng(0).uniform(size=len(part))
    center, deviation = np.zeros(len(part)), np.ones(len(part))
    for _ in range(_ROUNDS):
        least, most = ndtr((np.array([low, high]) - center) / deviation)
        score = np.clip(center + deviation * ndtri(least + place * (most - least)), low, high)
        shift = _ridge(values, score, folds, moments)
        left = np.abs(score - score.mean() - shift.held_out)
        spread = _ridge(values, left / (left.mean() or 1.0), folds, moments)
        factor = np.exp(np.clip(spread.held_out, -MOST_LOG_SPREAD, MOST_LOG_SPREAD))
        center, deviation = score.mean() + shift.held_out, factor * (np.sqrt(np.mean((left / factor) ** 2)) or 1.0)

    explained = float(np.clip(1 - np.mean(left**2) / (score.var() or 1.0), 0.0, 1 - LEAST_VARIANCE))
    regression = Regression(
        tuple(names),
        means,
        deviations,
        tuple(np.round((np.sum(moments, axis=0) / len(part))[np.tril_indices(len(names), -1)], 4)),
        _rounded(shift.covariances, 4),
        _rounded(spread.covariances, 4),
        (shift.penalty, spread.penalty),
        round(explained / shift.explained, 4) if shift.explained > 0 else 0.0,
    )
    ends = (np.array([low, high, score]) - shift.held_out) / (np.sqrt(1 - explained) * factor)
    return regression, Residuals(*ends)


def _ridge(values: Floats, target: Floats, folds: list[NDArray[np.bool_]], moments: list[Floats]) -> _Ridge:
    """The penalty that best predicts each fold from the others, and those predictions, of the centred target."""
    target, total, identity = target - target.mean(), np.sum(moments, axis=0), np.eye(values.shape[1])
    covariances = values.T @ target / len(target)
    held_out = np.empty((len(target), len(_PENALTIES)))
    for rows, own in zip(folds, moments, strict=True):
        others, inside = len(target) - rows.sum(), values[rows]
        matrix, right = (total - own) / others, (covariances * len(target) - inside.T @ target[rows]) / others
        held_out[rows] = inside @ np.array([np.linalg.solve(matrix + x * identity, right) for x in _PENALTIES]).T
    best = int(np.argmin(np.sum((held_out - target[:, None]) ** 2, axis=0)))
    matrix = total / len(target)
    coefficients = np.linalg.solve(matrix + _PENALTIES[best] * identity, covariances)
    explained = coefficients @ (2 * covariances - matrix @ coefficients)
    return _Ridge(_PENALTIES[best], covariances, held_out[:, best], float(explained))


def _varies(values: Floats) -> bool:
    known = values[np.isfinite(values)]
    return len(known) >= _LEAST_KNOWN * len(values) and bool(known.std() > 1e-9 + 1e-4 * abs(known.mean()))


def _rounded(values: Floats, digits: int) -> Numbers:
    return tuple(float(f"{value:.{digits}g}") for value in values)
