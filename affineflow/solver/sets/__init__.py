"""Uncertainty sets: a box of coordinates, and side conditions that cut it."""

from affineflow.solver.sets.box import NO_CONDITION, Box, Points, SideCondition
from affineflow.solver.sets.coordinates import Coordinates, EmptyBoxError

__all__ = ["NO_CONDITION", "Box", "Coordinates", "EmptyBoxError", "Points", "SideCondition"]
