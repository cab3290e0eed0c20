"""A support-vector curve as plain data, and back. It predicts the same to the last bit."""

from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd

from affineflow.arrays import Floats
from affineflow.curves.fitted import FittedCurve
from affineflow.curves.methods.features import Features
from affineflow.curves.methods.svm import Machines, SupportVectors
from affineflow.curves.piecewise import PiecewiseCurve
from affineflow.curves.rows import CONDITIONS, DIRECTION, SPEED
from affineflow.curves.training import OperatingLimits, check_limits
from affineflow.errors import InputError

_SCALING = ("low", "high", "mean", "scale")


def curve_to_dict(curve: FittedCurve) -> dict[str, Any]:
    model = curve._model.predict
    if not isinstance(model, Machines):
        raise InputError(f"Only a support-vector curve can be stored, not one of the method {curve.method}")
    return {
        "limits": asdict(curve._limits),
        "conditions": list(curve.conditions),
        "seen_m_s": curve._seen[SPEED].iloc[[0, -1]].tolist(),
        "splits_m_s": list(model.splits_m_s),
        "by_speed_alone": curve.tabulate().to_dict(),
        "machines": [
            {name: getattr(machine.features, name).tolist() for name in _SCALING}
            | {"intercept": machine.intercept, "weights": machine.weights.tolist()}
            | {"vectors": machine.vectors.ravel().tolist()}
            for machine in model.machines
        ],
    }


def curve_from_dict(document: Mapping[str, Any]) -> FittedCurve:
    """A damaged document raises KeyError, TypeError or ValueError."""
    limits, conditions = OperatingLimits(**document["limits"]), tuple(document["conditions"])
    check_limits(float(limits.rated_mw), float(limits.cut_in_m_s), limits.rated_speed_m_s, limits.cut_out_m_s)
    if unknown := set(conditions) - set(CONDITIONS):
        raise ValueError(f"unknown conditions {sorted(unknown)}")
    machines = tuple(_machine(part, conditions) for part in document["machines"])
    splits_m_s = tuple(finite_array(document["splits_m_s"], len(machines) - 1).tolist())
    seen = pd.DataFrame({SPEED: finite_array(document["seen_m_s"], 2)}, columns=[SPEED, *conditions], dtype=float)
    curve = FittedCurve.__new__(FittedCurve)
    method = "piecewise-svm" if splits_m_s else "svm"
    curve._assemble(method, Machines(machines, splits_m_s).model(), limits, seen, of_farm=False)
    # The rows that this table averages over are not stored.
    curve._table = PiecewiseCurve.from_dict(document["by_speed_alone"])
    return curve


def _machine(document: Mapping[str, Any], conditions: tuple[str, ...]) -> SupportVectors:
    inputs, count = 1 + len(conditions) + (DIRECTION in conditions), len(document["weights"])
    features = Features(conditions, *(finite_array(document[name], inputs) for name in _SCALING))
    vectors = finite_array(document["vectors"], count * inputs).reshape(count, inputs)
    intercept = float(finite_array([document["intercept"]], 1)[0])
    return SupportVectors(features, vectors, finite_array(document["weights"], count), intercept)


def finite_array(values: Any, count: int) -> Floats:
    array = np.array(values, float)
    if array.shape != (count,) or not np.isfinite(array).all():
        raise ValueError(f"expected a list of {count} finite numbers")
    return array
