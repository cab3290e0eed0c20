"""Neural networks and data mining (sections 2.4.3 and 2.4.5 of the review), on speed and all conditions at hand."""

import warnings
from collections.abc import Callable, Sequence
from itertools import product

import numpy as np
from scipy.spatial import KDTree
from scipy.special import softmax

from affineflow.arrays import Floats
from affineflow.curves.methods.features import Features, scikit_learn
from affineflow.curves.training import CurveModel, Training

_MAX_ROWS = 60_000
_NETWORKS = 3
_KERNEL_REACH = 100


def _learnable(data: Training) -> Training:
    return data.having(data.conditions).thinned(_MAX_ROWS)


def neural_network(data: Training) -> CurveModel:
    """The mean of a few multilayer perceptrons, which differ in their starting weights."""
    data = _learnable(data).thinned(12_000)
    features = Features.of(data, weight=0.3)
    perceptron = scikit_learn("neural_network").MLPRegressor
    settings = {"hidden_layer_sizes": (16, 8), "activation": "tanh", "solver": "lbfgs", "alpha": 0.05, "tol": 0}
    members = [(str(seed), perceptron(**settings, max_iter=400, random_state=seed)) for seed in range(_NETWORKS)]
    with warnings.catch_warnings():
        # The number of iterations is the budget, so reaching it is no fault.
        warnings.simplefilter("ignore", scikit_learn("exceptions").ConvergenceWarning)
        networks = scikit_learn("ensemble").VotingRegressor(members).fit(features(data.rows), 4 * data.power - 2)
    return CurveModel(lambda rows: (networks.predict(features(rows)) + 2) / 4, data.conditions)


def generalised_regression(data: Training) -> CurveModel:
    """Specht's network: the mean of the rows' powers under a Gaussian kernel, summed over the nearest rows only."""

    def average(distance: Floats, power: Floats, width: float) -> Floats:
        return np.asarray((softmax(-((distance / width) ** 2) / 2, axis=1) * power).sum(axis=1))

    return _local_average(data, average, "width", (0.015, 0.03, 0.05, 0.08, 0.12))


def nearest_neighbours(data: Training) -> CurveModel:
    def average(distance: Floats, power: Floats, neighbours: float) -> Floats:
        return np.asarray(power[:, : int(neighbours)].mean(axis=1))

    return _local_average(data, average, "neighbours", (3, 6, 12, 25, 50, 100))


def _local_average(
    data: Training, average: Callable[[Floats, Floats, float], Floats], name: str, choices: Sequence[float]
) -> CurveModel:
    """Choose the method's setting and the weight of the conditions on the last fifth of the rows."""

    def neighbours_in(known: Training, features: Features) -> Callable[[Floats], tuple[Floats, Floats]]:
        tree = KDTree(features(known.rows))

        def nearest(points: Floats) -> tuple[Floats, Floats]:
            distance, index = tree.query(points, k=min(_KERNEL_REACH, len(known.power)))
            return np.asarray(distance), known.power[index]

        return nearest

    data = _learnable(data)
    early = np.arange(len(data.power)) < 0.8 * len(data.power)
    known, checked = data.where(early), data.where(~early).thinned(2000)
    weights = (0.03, 0.06, 0.12, 0.25) if data.conditions else (1.0,)
    trials = {weight: Features.of(data, weight) for weight in weights}
    found = {weight: neighbours_in(known, features)(features(checked.rows)) for weight, features in trials.items()}
    weight, choice = min(
        product(weights, choices), key=lambda pair: np.mean((average(*found[pair[0]], pair[1]) - checked.power) ** 2)
    )
    features = trials[weight]
    nearest = neighbours_in(data, features)
    return CurveModel(
        lambda rows: average(*nearest(features(rows)), choice), data.conditions, {name: choice}, rough=True
    )


def _leaf_rows(data: Training) -> int:
    """Return a leaf size that averages noise away and still resolves the curve."""
    return int(np.clip(np.sqrt(len(data.power)) / 20, 2, 10))


def random_forest(data: Training) -> CurveModel:
    data = _learnable(data)
    features = Features.of(data)
    forest = scikit_learn("ensemble").RandomForestRegressor(
        60, min_samples_leaf=max(_leaf_rows(data) // 2, 2), max_features=0.7, max_samples=0.5, random_state=0
    )
    return features.model(forest.fit(features(data.rows), data.power), rough=True)


def bagging(data: Training) -> CurveModel:
    data = _learnable(data)
    features = Features.of(data)
    tree = scikit_learn("tree").DecisionTreeRegressor(min_samples_leaf=_leaf_rows(data))
    bag = scikit_learn("ensemble").BaggingRegressor(tree, 25, random_state=0)
    return features.model(bag.fit(features(data.rows), data.power), rough=True)


def boosting(data: Training) -> CurveModel:
    data = _learnable(data)
    features = Features.of(data)
    inputs = features(data.rows)
    # The trees see 255 values of an input, placed by quantile, which would make one step of the rare high speeds.
    step = np.ptp(inputs[:, 0]) / 250

    def evened(inputs: Floats) -> Floats:
        return np.column_stack([np.round(inputs[:, 0] / step), inputs[:, 1:]])

    trees = scikit_learn("ensemble").HistGradientBoostingRegressor(
        max_iter=300,
        learning_rate=0.05,
        max_leaf_nodes=15,
        min_samples_leaf=2 * _leaf_rows(data),
        early_stopping=False,
        random_state=0,
    )
    trees.fit(evened(inputs), data.power)
    return CurveModel(lambda rows: trees.predict(evened(features(rows))), data.conditions, rough=True)
