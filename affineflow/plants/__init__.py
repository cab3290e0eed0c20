"""Wind farms and PV stations as affine injections: identification, calibration and backtests."""

from affineflow.plants.adaptation import adapt_fleet, adapt_plant
from affineflow.plants.backtests import Backtest, FleetBacktest, backtest, backtest_fleet
from affineflow.plants.coverage import describe_coverage
from affineflow.plants.fit_wind import fit_wind_farm
from affineflow.plants.fit_wind_fleet import fit_wind_farms
from affineflow.plants.fleet import Fleet, fit_fleet
from affineflow.plants.fujian import fujian_farm
from affineflow.plants.joint import JointOutput
from affineflow.plants.plant import Plant
from affineflow.plants.power_forecast import ForecastPlant, fit_power_forecast, power_from_quantiles
from affineflow.plants.predictive import PredictivePlant
from affineflow.plants.pv import PvPlant, fit_pv_plant
from affineflow.plants.stored import load_plant, plant_from_dict
from affineflow.plants.wakes import jensen_wake_rates
from affineflow.plants.wind import WindFarm

__all__ = [
    "Backtest",
    "Fleet",
    "FleetBacktest",
    "ForecastPlant",
    "JointOutput",
    "Plant",
    "PredictivePlant",
    "PvPlant",
    "WindFarm",
    "adapt_fleet",
    "adapt_plant",
    "backtest",
    "backtest_fleet",
    "describe_coverage",
    "fit_fleet",
    "fit_power_forecast",
    "fit_pv_plant",
    "fit_wind_farm",
    "fit_wind_farms",
    "fujian_farm",
    "jensen_wake_rates",
    "load_plant",
    "plant_from_dict",
    "power_from_quantiles",
]
