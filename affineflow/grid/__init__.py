"""pandapower networks in, tables of proven ranges out."""

from affineflow.grid.fleet.models import attach_model
from affineflow.grid.fleet.sgens import uncertain_sgens
from affineflow.grid.loads import uncertain_loads
from affineflow.grid.plants.farms import attach_wind_farm, create_plant, create_wind_farm, set_forecast, wind_farms
from affineflow.grid.prepared import PreparedNetwork, run_interval_pf
from affineflow.grid.probability.distance import correlation_by_distance
from affineflow.grid.probability.result import ProbabilisticResult
from affineflow.grid.probability.run import run_probabilistic_pf
from affineflow.grid.results.margin import Margin
from affineflow.grid.results.result import IntervalResult
from affineflow.grid.sensitivities.result import Sensitivities
from affineflow.grid.sets import Budget, Ellipsoid, UncertaintySet
from affineflow.grid.taps.controllers import create_tap_control

__all__ = [
    "Budget",
    "Ellipsoid",
    "IntervalResult",
    "Margin",
    "PreparedNetwork",
    "ProbabilisticResult",
    "Sensitivities",
    "UncertaintySet",
    "attach_model",
    "attach_wind_farm",
    "correlation_by_distance",
    "create_plant",
    "create_tap_control",
    "create_wind_farm",
    "run_interval_pf",
    "run_probabilistic_pf",
    "set_forecast",
    "uncertain_loads",
    "uncertain_sgens",
    "wind_farms",
]
