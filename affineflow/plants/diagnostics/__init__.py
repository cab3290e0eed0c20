"""How much energy a farm yields and loses, and where its curve's error comes from."""

from affineflow.plants.diagnostics.baselines import Baselines, compare_theoretical_power
from affineflow.plants.diagnostics.decomposition import ErrorDecomposition, decompose_errors
from affineflow.plants.diagnostics.losses import Losses, find_losses
from affineflow.plants.diagnostics.model import TheoreticalPower
from affineflow.plants.diagnostics.yields import AnnualYield, annual_yield

__all__ = [
    "AnnualYield",
    "Baselines",
    "ErrorDecomposition",
    "Losses",
    "TheoreticalPower",
    "annual_yield",
    "compare_theoretical_power",
    "decompose_errors",
    "find_losses",
]
