"""How far two runs with clipped inputs differ at one and the same point.

The kink of a clipped input is nonlinear in its symbol, and two remainders do not cancel. In the symbol's pieces, both
runs are all but linear, and a piece that both have is the same function of the symbol in each.
"""

from typing import NamedTuple

import numpy as np

from affineflow.arrays import Floats
from affineflow.grid.fleet.pieces import PiecewiseCoordinates
from affineflow.grid.results.ranges import Ranges
from affineflow.grid.run.columns import quantity


class _Piece(NamedTuple):
    """clip(ε, start, end) - clip(0, start, end). From -1 to 1, that is the whole symbol."""

    symbol: str
    start: float = -1.0
    end: float = 1.0


class _Plane(NamedTuple):
    """Each row is within `error` of center + Σ slope · piece."""

    center: Floats
    slopes: dict[_Piece, Floats]
    error: Floats


def _plane(ranges: Ranges, coordinates: PiecewiseCoordinates, element: str, column: str) -> _Plane:
    """Any plane serves, since the distance from it is then bounded. That of a sub-box's model is a near one."""
    box, symbols = ranges.sub_boxes[0].box, ranges.problem.inputs.symbols
    model = quantity(ranges.sub_boxes[0].solutions[0], element, column).taylor_model()
    linear = np.zeros((len(model), len(box.half)))
    linear[:, : model.linear.shape[1]] = model.linear[:, : len(box.half)]
    slopes = np.divide(linear, box.half, out=np.zeros(linear.shape), where=box.half > 0)
    center = model.center - slopes @ box.middle
    error = np.max([sub_box.deviation(element, column, center, slopes) for sub_box in ranges.each_sub_box()], axis=0)
    by_piece = dict(zip(map(_Piece, symbols), coordinates.by_symbols(slopes).T, strict=True))
    for chain, own in coordinates.each_chain():
        del by_piece[_Piece(symbol := symbols[chain.symbol])]
        by_piece |= {
            _Piece(symbol, *ends): slopes[:, at] for at, *ends in zip(own, chain.starts, chain.ends, strict=True)
        }
    return _Plane(center, by_piece, error)


def change_by_pieces(after: Ranges, before: Ranges, element: str, column: str) -> Floats | None:
    """Bound each row's fall and rise but for rounding, or return None unless both runs have symbols in pieces."""
    of_after, of_before = after.problem.coordinates, before.problem.coordinates
    if not (isinstance(of_after, PiecewiseCoordinates) and isinstance(of_before, PiecewiseCoordinates)):
        return None
    new, old = _plane(after, of_after, element, column), _plane(before, of_before, element, column)
    shift, error = new.center - old.center, new.error + old.error
    fall, rise = error - shift, error + shift
    for piece in {**new.slopes, **old.slopes}:
        ends = np.array([piece.start, piece.end]) - np.clip(0.0, piece.start, piece.end)
        moves = np.outer(new.slopes.get(piece, 0.0) - old.slopes.get(piece, 0.0), ends)
        fall, rise = fall - moves.min(axis=1), rise + moves.max(axis=1)
    return np.asarray(np.c_[fall, rise])
