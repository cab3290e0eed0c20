"""Wind farms and PV stations as affine injections."""

from affineflow.plants.fujian import fujian_farm
from affineflow.plants.plant import Plant
from affineflow.plants.stored import load_plant, plant_from_dict
from affineflow.plants.wind import WindFarm

__all__ = ["Plant", "WindFarm", "fujian_farm", "load_plant", "plant_from_dict"]
