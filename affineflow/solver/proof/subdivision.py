"""Covering a box with proven pieces, and splitting those that make the ranges too wide.

Each watched value appears twice, as its upper end and as its negated lower end, so that all ends are maxima.
"""

from dataclasses import dataclass, field
from typing import Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from affineflow.arrays import Floats, Indices
from affineflow.solver.linalg.rounding import NoSolutionError, NotProvenError
from affineflow.solver.sets.coordinates import Box

PROBES_PER_ROUND = 8
# Past this many boxes, the expected excess that is put up with grows in step with the work spent.
PATIENT_BOXES = 20


class Ends(NamedTuple):
    """For each end: a proven bound, the value expected at the best point known, and a value proven to be reached."""

    outer: Floats
    expected: Floats
    inner: Floats


class Piece(Protocol):
    @property
    def box(self) -> Box: ...

    def split_weights(self) -> Floats: ...


P = TypeVar("P", bound=Piece)
P_contra = TypeVar("P_contra", bound=Piece, contravariant=True)


class Task(Protocol[P]):
    def enclose(self, box: Box, neighbour: P | None) -> P:
        """Return a proven piece that continues a neighbour's solution, else runpp's, or raise NotProvenError."""

    def split_weights(self, box: Box) -> Floats:
        """Rank the coordinates of a box that failed, or raise UnsolvedPointError."""


class Watch(Protocol[P_contra]):
    """The values whose ranges are to be tight, in columns that are judged apart."""

    column: Indices
    floor: Floats  # per column, a summed width too small to matter

    def ends(self, piece: P_contra) -> Ends: ...

    def probe(self, piece: P_contra, ends: Indices) -> list[Floats]:
        """Solve the points at which these ends come nearest to their bounds, and return all ends there."""


class UnsolvedPointError(NoSolutionError):
    """The power flow does not converge at these values of the symbols."""

    def __init__(self, reason: str, symbols: Floats) -> None:
        super().__init__(reason)
        self.symbols = symbols


def _next_box(pending: list[Box], proven: list[P], origin: Box) -> tuple[Box, P | None]:
    """Take a box that touches a proven piece, or holds the origin while there is none. Return it and that piece."""
    for position in reversed(range(len(pending))):
        neighbour = next((piece for piece in proven if piece.box.touches(pending[position])), None)
        if neighbour or (not proven and origin.touches(pending[position])):
            return pending.pop(position), neighbour
    raise AssertionError("the parts of a box are connected")


def cover(task: Task[P], box: Box, max_boxes: int, parent: P | None = None) -> tuple[list[P], int]:
    """Return proven pieces that cover the box and the number of boxes tried, splitting each one that fails.

    The pieces grow outwards from the box's origin, so that each can be tied to one before it.
    """
    pieces: list[P] = []
    pending, tried, origin = [box], 0, box.origin
    while pending:
        box, neighbour = _next_box(pending, [parent] if parent else pieces[::-1], origin)
        tried += 1
        try:
            pieces.append(task.enclose(box, neighbour))
        except NotProvenError as error:
            error.__traceback__ = None  # its frames hold the failed attempt's arrays
            weights = task.split_weights(box)
            if tried + len(pending) + 2 > max_boxes or not (box.half > 0).any():
                raise
            pending.extend(box.halves(_heaviest(box, weights)))
    return pieces, tried


def _heaviest(box: Box, weights: Floats) -> int:
    return int(np.argmax(weights if weights.max() > 0 else box.half))


@dataclass
class Refiner(Generic[P]):
    """Splits pieces until each column's summed width is within a share of what is reached.

    With `proves`, that is judged against values proven to be reached, and otherwise against expected ones.
    """

    task: Task[P]
    watch: Watch[P]
    pieces: list[P]
    proves: bool
    boxes: int
    _ends: list[Ends] = field(init=False)
    _inner: Floats = field(init=False)

    def __post_init__(self) -> None:
        self._ends = [self.watch.ends(piece) for piece in self.pieces]
        self._inner = np.max([ends.inner for ends in self._ends], axis=0)

    def _widths(self, ends: Floats) -> Floats:
        widths = np.maximum(ends.reshape(2, -1).sum(axis=0), 0)
        return np.bincount(self.watch.column, widths, len(self.watch.floor)) + self.watch.floor

    def excess(self) -> Floats:
        """Return each column's summed width over the reached one, less 1."""
        outer = np.max([ends.outer for ends in self._ends], axis=0)
        return self._widths(outer) / self._widths(self._inner if self.proves else self._expected()) - 1

    def _expected(self) -> Floats:
        return np.asarray(np.max([self._inner, *(ends.expected for ends in self._ends)], axis=0))

    def run(self, max_excess: float, max_boxes: int) -> bool:
        """Return whether the target was met within the budget."""
        probed = np.zeros(len(self._inner), bool)
        while (wide := (excess := self.excess()) > max_excess).any():
            is_near = not self.proves and excess.max() < max_excess * self.boxes / PATIENT_BOXES
            if is_near or self.boxes + 2 > max_boxes:
                return False
            expected = self._expected()
            weight = np.tile((wide / self._widths(expected))[self.watch.column], 2)
            outers = np.array([ends.outer for ends in self._ends])
            owner, outer = outers.argmax(axis=0), outers.max(axis=0)
            unproven = (expected - np.maximum(self._inner, outer - 1 / np.maximum(weight, 1e-300))) * weight * ~probed
            if self.proves and unproven.sum() > 0.5 * ((outer - expected) @ weight):
                chosen = np.argsort(-unproven)[:PROBES_PER_ROUND]
                probed[chosen] = True
                self._probe(chosen, owner[chosen])
            else:
                self._split(int(np.argmax(np.maximum(outers - expected, 0) @ weight)), max_boxes)
                probed &= self.boxes % 32 > 1  # the best points move as the pieces shrink
        return True

    def _probe(self, ends: Indices, owners: Indices) -> None:
        for owner in np.unique(owners):
            self._inner = np.max([self._inner, *self.watch.probe(self.pieces[owner], ends[owners == owner])], axis=0)
        self.boxes += 1

    def _split(self, index: int, max_boxes: int) -> None:
        parent, children = self.pieces[index], []
        for half in parent.box.halves(_heaviest(parent.box, parent.split_weights())):
            try:
                pieces, tried = cover(self.task, half, min(8, max_boxes - self.boxes), parent)
            except NotProvenError:
                self.boxes = max_boxes  # the parent's proof stands, and nothing smaller is to be had here
                return
            children += pieces
            self.boxes += tried
        ends = [self.watch.ends(child) for child in children]
        self.pieces[index : index + 1], self._ends[index : index + 1] = children, ends
        self._inner = np.max([self._inner, *(child.inner for child in ends)], axis=0)
