"""Taylor models: a polynomial with a bound on what it leaves out. Their arithmetic, and their ranges."""

from affineflow.solver.taylor.domain import Domain
from affineflow.solver.taylor.groups import NO_GROUPS, Groups
from affineflow.solver.taylor.model import TaylorModel, combination, replaced, stacked
from affineflow.solver.taylor.quantities import Clipped, Largest, Magnitude, Picked, Quantity
from affineflow.solver.taylor.relaxations import clipped, interpolated, times_curve

__all__ = [
    "NO_GROUPS", "Clipped", "Domain", "Groups", "Largest", "Magnitude", "Picked", "Quantity", "TaylorModel", "clipped",
    "combination", "interpolated", "replaced", "stacked", "times_curve",
]  # fmt: skip
