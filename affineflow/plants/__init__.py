"""Wind farms and PV stations as affine injections."""

from affineflow.plants.fit_wind import fit_wind_farm
from affineflow.plants.fujian import fujian_farm
from affineflow.plants.plant import Plant
from affineflow.plants.stored import load_plant, plant_from_dict
from affineflow.plants.wakes import jensen_wake_rates
from affineflow.plants.wind import WindFarm

__all__ = ["Plant", "WindFarm", "fit_wind_farm", "fujian_farm", "jensen_wake_rates", "load_plant", "plant_from_dict"]
