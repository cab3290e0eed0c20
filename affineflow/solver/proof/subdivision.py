"""Covering a box with sub-boxes, each of which is proven. This is the only place where a box that fails is split."""

from collections.abc import Callable
from typing import Protocol, TypeVar

from affineflow.arrays import Floats
from affineflow.solver.equations.network import Network
from affineflow.solver.errors import NotProvenError
from affineflow.solver.sets.box import WHOLE_BOXES, Box, WholeBoxes


class Covering(Protocol):
    @property
    def box(self) -> Box: ...


Proven = TypeVar("Proven", bound=Covering)


def _next_box(pending: list[Box], proven: list[Proven], origin: Box, layout: WholeBoxes) -> tuple[Box, Proven | None]:
    """Take a box that meets a proven one, or holds the origin while there is none. Return it and that neighbour."""
    for position in reversed(range(len(pending))):
        box = pending[position]
        neighbour = next((sub_box for sub_box in proven if layout.anchor(box, sub_box.box) is not None), None)
        if neighbour or (not proven and origin.touches(box)):
            return pending.pop(position), neighbour
    raise NotProvenError("a part of the box at the edge of the set could not be tied to the others")


def cover(
    box: Box,
    prove: Callable[[Box, Proven | None], Proven],
    split_weights: Callable[[Box], Floats],
    max_boxes: int,
    parent: Proven | None = None,
    layout: WholeBoxes = WHOLE_BOXES,
) -> tuple[list[Proven], int]:
    """Return proven sub-boxes that cover the box and the number of boxes tried, or raise the last NotProvenError.

    They grow outwards from the box's origin, so that `prove` gets a proven neighbour for each but the first. Where it
    raises NotProvenError, the box is bisected along the coordinate that has the largest of its `split_weights`. The
    `layout` says what of a box needs a proof, and where two boxes meet.
    """
    proven: list[Proven] = []
    start = layout.anchor(box, None)
    pending, tried, origin = [box], 0, box.origin if start is None else Box(start, start)
    while pending:
        box, neighbour = _next_box(pending, [parent] if parent else proven[::-1], origin, layout)
        tried += 1
        try:
            proven.append(prove(box, neighbour))
        except NotProvenError as error:
            error.__traceback__ = None  # its frames hold the failed attempt's arrays
            weights = split_weights(box)
            if tried + len(pending) + 2 > max_boxes or not (box.half > 0).any():
                raise
            pending.extend(filter(None, map(layout.hull, box.halves(weights))))
    return proven, tried


def affordable_boxes(network: Network, coordinates: int, work: int) -> int:
    """Return how many boxes cost as much as `work` small ones. The figures are measured, and only tuning."""
    coefficients = min(network.branches * coordinates**2 / 2, 2_500_000) + network.branches * coordinates
    return max(1, int(work / (1 + coefficients / 100_000 + network.unknowns**2 / 2_000_000)))
