"""Where a farm curve's error comes from, and how much energy a farm loses."""

from affineflow.plants.diagnostics.baselines import Baselines, compare_theoretical_power
from affineflow.plants.diagnostics.decomposition import ErrorDecomposition, decompose_errors
from affineflow.plants.diagnostics.losses import Losses, find_losses

__all__ = ["Baselines", "ErrorDecomposition", "Losses", "compare_theoretical_power", "decompose_errors", "find_losses"]
