"""Uncertainty sets: a box of coordinates, side conditions that cut it, and a ball that restricts the symbols."""

from affineflow.solver.sets.ball import Ball
from affineflow.solver.sets.box import NO_CONDITION, Box, Points, SideCondition
from affineflow.solver.sets.coordinates import Coordinates, EmptyBoxError
from affineflow.solver.sets.restricted import RestrictedCoordinates

__all__ = [
    "NO_CONDITION",
    "Ball",
    "Box",
    "Coordinates",
    "EmptyBoxError",
    "Points",
    "RestrictedCoordinates",
    "SideCondition",
]
