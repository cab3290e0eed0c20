"""The distributions of the farms on a net, at their forecasts."""

from collections.abc import Collection, Iterable, Mapping
from typing import cast

import numpy as np

from affineflow.arithmetic import label_of
from affineflow.arrays import Floats
from affineflow.grid.plants.placement import Placement
from affineflow.plants.conditions import Conditions
from affineflow.plants.joint import JointOutput, joint_outputs_of
from affineflow.plants.predictive import PredictivePlant
from affineflow.plants.wind import WindFarm


def joint_outputs(farms: Iterable[Placement]) -> list[JointOutput]:
    """Return independent distributions that cover the farms which carry one."""
    plants, conditions = [], []
    for farm in farms:
        if isinstance(farm.plant, PredictivePlant) and farm.plant.has_distribution:
            plants.append(farm.plant)
            conditions.append(Conditions.of_one(farm.forecast, farm.direction_degree, farm.at, farm.further))
    return joint_outputs_of(plants, conditions)


def follows_its_curve(farm: Placement) -> bool:
    return isinstance(farm.plant, WindFarm) and farm.plant.calibration is None


def output_from_symbols(
    farm: Placement, symbols: Mapping[str, Floats], count: int, shared: Collection[str]
) -> tuple[Floats, dict[str, float]]:
    """Return a farm's output in MW at samples of its symbols, and each symbol's share of the output's variance.

    The residual of an uncalibrated farm encloses its curve and is no error of its own, so the curve is read at the
    drawn speed. Any other farm, or one whose residual is `shared` with another input, has its form, cut to its band.
    """
    plant, form = farm.plant, farm.power
    residual = next(symbol for symbol in form.coefficients if label_of(symbol).endswith(".residual"))
    on_curve = isinstance(plant, WindFarm) and follows_its_curve(farm) and residual not in shared
    if on_curve:
        form = cast(WindFarm, plant).speed(farm.forecast, at=farm.at)
    terms = {symbol: size * symbols[symbol] for symbol, size in form.coefficients.items()}
    linear = form.center + sum(terms.values(), np.zeros(count))
    if on_curve:
        output_mw = cast(WindFarm, plant)._scattered_output(np.maximum(linear, 0), symbols[residual])
    else:
        output_mw = np.clip(linear, *form.interval)
    shares = dict.fromkeys(farm.power.coefficients, 0.0)
    if np.ptp(linear) > 0 and np.ptp(output_mw) > 0:
        explained, centred = np.corrcoef(linear, output_mw)[0, 1] ** 2, linear - linear.mean()
        shares |= {symbol: float(explained * (term @ centred) / (centred @ centred)) for symbol, term in terms.items()}
    shares[residual] += 1 - sum(shares.values())
    return output_mw, shares
