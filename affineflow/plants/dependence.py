"""Fit the dependence between plants: a Student t copula of the scores that their own distributions leave."""

import hashlib
from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy.special import gammaln, ndtr, stdtrit

from affineflow.arrays import Floats
from affineflow.errors import InputError
from affineflow.plants.distribution import Dependence
from affineflow.plants.fit_distribution import fit_distribution
from affineflow.plants.predictive import AnyPlant

# A plant learns from the forecasts of this many others, which keeps its document small.
_MOST_NEIGHBOURS = 9
_LEAST_COMMON_TIMES = 100
_DEGREES_OF_FREEDOM = 4.0, 6.0, 8.0, 12.0, 20.0, 40.0, 1000.0
_LEAST_EIGENVALUE = 0.01
_MOST_SCORE = 4.0
_DIGITS = 4


def with_dependence(
    plants: Mapping[str, AnyPlant], seen: Mapping[str, pd.DataFrame]
) -> tuple[dict[str, AnyPlant], pd.DataFrame]:
    """The plants with distributions that use each other's forecasts, and the correlations of their scores."""
    offered = {
        name: pd.DataFrame(plant._predictors_for_others(name, plant._conditions(seen[name])), seen[name]["time"])
        for name, plant in plants.items()
    }
    likeness = pd.DataFrame({name: table.iloc[:, 0] for name, table in offered.items()}).corr().abs()
    fitted, columns = {}, {}
    for name, plant in plants.items():
        times = offered[name].index
        of_others: dict[str, Floats] = {}
        for other in likeness[name].drop(name).nlargest(_MOST_NEIGHBOURS).index:
            of_others |= {str(key): x.to_numpy() for key, x in offered[other].reindex(times).items()}
        fitted[name], own_scores = fit_distribution(plant, seen[name], of_others)
        columns[name] = pd.Series(own_scores, times)

    scores = pd.DataFrame(columns).clip(-_MOST_SCORE, _MOST_SCORE)
    _check_overlap(scores)
    correlations = _positive_definite(np.nan_to_num(scores.corr().to_numpy()))
    loadings, freedom = _loadings(correlations), _degrees_of_freedom(scores.to_numpy(), correlations)
    fleet = hashlib.sha256(repr((list(plants), loadings.tolist())).encode()).hexdigest()[:12]
    linked = {
        name: plant._with_calibration(dependence=Dependence(fleet, name, tuple(row), freedom))
        for (name, plant), row in zip(fitted.items(), loadings, strict=True)
    }
    return linked, pd.DataFrame(correlations, list(plants), list(plants))


def _check_overlap(scores: pd.DataFrame) -> None:
    known = scores.notna().to_numpy(float)
    common = known.T @ known
    first, second = np.unravel_index(common.argmin(), common.shape)
    if common[first, second] < _LEAST_COMMON_TIMES:
        raise InputError(
            f"The dependence of {scores.columns[first]!r} and {scores.columns[second]!r} needs {_LEAST_COMMON_TIMES} "
            f"times at which both have a forecast and an output, by day for PV, and there are {common.min():.0f}"
        )


def _positive_definite(correlations: Floats) -> Floats:
    """Correlations that were each found at other times need not fit together."""
    np.fill_diagonal(correlations, 1.0)
    values, vectors = np.linalg.eigh(correlations)
    matrix = vectors * np.maximum(values, _LEAST_EIGENVALUE) @ vectors.T
    return np.asarray(matrix / np.sqrt(np.outer(np.diag(matrix), np.diag(matrix))))


def _loadings(correlations: Floats) -> Floats:
    """Factors that give these very correlations, and leave each plant much of what the others do not explain."""
    unexplained = np.sqrt(1 / np.diag(np.linalg.inv(correlations)))
    values, vectors = np.linalg.eigh(correlations / np.outer(unexplained, unexplained))
    loadings = unexplained[:, None] * vectors[:, :0:-1] * np.sqrt(values[:0:-1] - values[0])
    return np.asarray(np.trunc(loadings * 10**_DIGITS) / 10**_DIGITS + 0.0)


def _degrees_of_freedom(scores: Floats, correlations: Floats) -> float:
    """The likeliest, by the sum of the likelihoods of each plant beside the one that it correlates most with."""
    partners = np.argmax(np.abs(correlations) - np.eye(len(correlations)), axis=1)
    rho = correlations[np.arange(len(partners)), partners]
    grid, likelihoods = np.linspace(-_MOST_SCORE, _MOST_SCORE, 161), []
    for freedom in _DEGREES_OF_FREEDOM:
        x = np.interp(scores, grid, stdtrit(freedom, ndtr(grid)))
        y = x[:, partners]
        distance = (x**2 - 2 * rho * x * y + y**2) / (1 - rho**2)
        constant = gammaln(freedom / 2 + 1) + gammaln(freedom / 2) - 2 * gammaln((freedom + 1) / 2)
        alone = (freedom + 1) / 2 * (np.log1p(x**2 / freedom) + np.log1p(y**2 / freedom))
        likelihoods.append(np.nansum(constant + alone - (freedom / 2 + 1) * np.log1p(distance / freedom)))
    return _DEGREES_OF_FREEDOM[int(np.argmax(likelihoods))]
