"""A box within [-1, 1]^k, and what else is known of its points."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from affineflow.arrays import Floats, Indices
from affineflow.solver.linalg.rounding import EPSILON

# A point of the box per row. Single precision halves what is, with many coordinates, much of the memory.
Points = NDArray[np.float32]

# Tuning: a side condition with more entries than this costs more than it gains, and is left unused.
MAX_CONDITION_ENTRIES = 20_000


class SideCondition(NamedTuple):
    """The admissible points z of a box have z[coordinates] = offset + matrix @ u, for some u in a unit box.

    Each of the `cuts` is a polynomial that is not negative there: its constant, its linear and its packed quadratic
    coefficients. They are in the coordinates and groups of one state, and serve for functions of that state only.
    """

    coordinates: Indices
    offset: Floats
    matrix: Floats
    cuts: Floats = np.zeros((0, 0))
    cut_coordinates: Indices = np.zeros(0, np.intp)  # the one that each cut mainly restricts, or -1


NO_CONDITION = SideCondition(np.zeros(0, np.intp), np.zeros(0), np.zeros((0, 0)))


class Box(NamedTuple):
    low: Floats
    high: Floats

    @property
    def middle(self) -> Floats:
        return (self.low + self.high) / 2

    @property
    def half(self) -> Floats:
        """Rounded up, so that middle ± half covers the box: within [-1, 1], each is off by less than EPSILON."""
        return (self.high - self.low) / 2 + 4 * EPSILON * (self.high > self.low)

    def halves(self, weights: Floats) -> tuple["Box", "Box"]:
        """Bisect the coordinate that weighs most, or the widest if none has weight."""
        coordinate = np.argmax(weights if weights.max() > 0 else self.half)
        high, low = self.high.copy(), self.low.copy()
        high[coordinate] = low[coordinate] = self.middle[coordinate]
        return Box(self.low, high), Box(low, self.high)

    def touches(self, other: "Box") -> bool:
        return bool(((self.low <= other.high) & (other.low <= self.high)).all())

    def shared(self, other: "Box") -> "Box":
        """Return what two boxes that touch have in common."""
        return Box(np.maximum(self.low, other.low), np.minimum(self.high, other.high))

    def local(self, point: Floats) -> Floats:
        """Return a point of the box in the coordinates that map the box to [-1, 1]."""
        return np.asarray((point - self.middle) / np.where(self.half > 0, self.half, 1.0))

    @property
    def origin(self) -> "Box":
        """The point of the box that is nearest to zero."""
        return self.scaled(0.0)

    def scaled(self, scale: float) -> "Box":
        """Return the part within ±scale, or the nearest face."""
        return Box(np.clip(-scale, self.low, self.high), np.clip(scale, self.low, self.high))


class WholeBoxes:
    """How a box is covered if each proof holds on the whole of its sub-box."""

    def hull(self, box: Box) -> Box | None:
        """Return a part of a box with all of its points that need a proof, or None if it is proven to have none."""
        return box

    def anchor(self, box: Box, neighbour: Box | None) -> Floats | None:
        """Return a point at which the proofs of a box and its neighbour both hold, if one is found."""
        if neighbour is None:
            return box.origin.low
        return box.shared(neighbour).middle if box.touches(neighbour) else None


WHOLE_BOXES = WholeBoxes()
