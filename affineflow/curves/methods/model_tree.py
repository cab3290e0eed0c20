"""An M5 model tree: a regression tree with a linear model in every node, pruned and smoothed."""

import numpy as np
import pandas as pd

from affineflow.arrays import Floats
from affineflow.curves.methods.features import Features, scikit_learn
from affineflow.curves.training import CurveModel, Training

# A node's line is blended with its parent's as if the parent had this many rows.
_SMOOTHING_ROWS = 15


def model_tree(data: Training) -> CurveModel:
    data = data.having(data.conditions).thinned(200_000)
    features = Features.of(data)
    inputs = features(data.rows)
    terms = inputs.shape[1] + 1
    leaf_rows = max(5 * terms, int(np.sqrt(len(inputs)) / 2))
    tree = (
        scikit_learn("tree").DecisionTreeRegressor(min_samples_leaf=leaf_rows, random_state=0).fit(inputs, data.power)
    )
    members = tree.decision_path(inputs).tocsc()
    children = np.column_stack([tree.tree_.children_left, tree.tree_.children_right])
    sizes = tree.tree_.n_node_samples

    lines, errors = np.zeros((len(sizes), terms)), np.zeros(len(sizes))
    split = children[:, 0] >= 0
    # Children are numbered after their parent, so this order prunes from the leaves up.
    for node in reversed(range(len(sizes))):
        rows = members.indices[members.indptr[node] : members.indptr[node + 1]]
        lines[node], errors[node] = _line(inputs[rows], data.power[rows])
        if split[node]:
            below = errors[children[node]].sum()
            split[node], errors[node] = below < errors[node], min(below, errors[node])

    parents = np.full(len(sizes), -1)
    parents[children[children[:, 0] >= 0]] = np.flatnonzero(children[:, 0] >= 0)[:, None]
    smoothed = lines.copy()
    for node in range(1, len(sizes)):
        if not split[parents[node]]:
            split[node], smoothed[node] = False, smoothed[parents[node]]
            continue
        child = node
        while (parent := parents[child]) >= 0:
            smoothed[node] += (lines[parent] - smoothed[node]) * _SMOOTHING_ROWS / (sizes[child] + _SMOOTHING_ROWS)
            child = parent

    def predict(rows: pd.DataFrame) -> Floats:
        inputs = features(rows)
        line = smoothed[tree.apply(inputs)]
        return np.asarray(line[:, 0] + (line[:, 1:] * inputs).sum(axis=1))

    return CurveModel(predict, data.conditions, {"leaves": int(split.sum()) + 1}, rough=True)


def _line(inputs: Floats, power: Floats) -> tuple[Floats, float]:
    """Return intercept and slopes, and the summed absolute error raised for the freedom that the line has."""
    rows, slopes_count = inputs.shape
    centred = inputs - inputs.mean(axis=0)
    slopes = np.linalg.solve(centred.T @ centred + 1e-3 * np.eye(slopes_count), centred.T @ power)
    error = np.abs(power - power.mean() - centred @ slopes).sum()
    freedom = slopes_count + 1
    return np.append(power.mean() - inputs.mean(axis=0) @ slopes, slopes), error * (rows + freedom) / (rows - freedom)
