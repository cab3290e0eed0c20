"""The distributions of the farms on a net, at their forecasts."""

from collections.abc import Iterable

from affineflow.grid.plants.placement import Placement
from affineflow.plants.conditions import Conditions
from affineflow.plants.joint import JointOutput, joint_outputs_of
from affineflow.plants.predictive import PredictivePlant


def joint_outputs(farms: Iterable[Placement]) -> list[JointOutput]:
    """Return independent distributions that cover the farms which carry one."""
    plants, conditions = [], []
    for farm in farms:
        if isinstance(farm.plant, PredictivePlant) and farm.plant.has_distribution:
            plants.append(farm.plant)
            conditions.append(Conditions.of_one(farm.forecast, farm.direction_degree, farm.at, farm.further))
    return joint_outputs_of(plants, conditions)
