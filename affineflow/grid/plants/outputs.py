"""The distributions of the farms on a net, at their forecasts."""

from collections.abc import Iterable

import numpy as np
from scipy.special import ndtri

from affineflow.arithmetic import label_of
from affineflow.grid.plants.placement import Placement
from affineflow.plants.joint import JointOutput, Marginal


def joint_outputs(farms: Iterable[Placement]) -> list[JointOutput]:
    """Return independent distributions that cover the farms which carry one."""
    found = []
    for farm in farms:
        if (calibration := getattr(farm.plant, "calibration", None)) is None:
            continue
        edge, (low, high) = ndtri((1 + calibration.coverage) / 2), farm.power.interval
        marginal = Marginal(edge * np.array([-2, -1, 0, 1, 2]), np.array([0, low, farm.p_mw, high, farm.plant.peak_mw]))
        variances = {label_of(name).rpartition(".")[2]: size**2 for name, size in farm.power.coefficients.items()}
        total = sum(variances.values())
        shares = {cause: part / total for cause, part in variances.items()} if total else {"forecast": 1.0}
        found.append(JointOutput((farm.plant.name,), (marginal,), np.ones((1, 1)), {farm.plant.name: shares}))
    return found
