"""Covering a box, with a stand-in for the proof that fails on boxes that are too wide."""

from fractions import Fraction
from math import prod
from typing import NamedTuple

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from affineflow.solver import NotProvenError, cover
from affineflow.solver.sets import Box

WHOLE = Box(np.array([-1.0, -0.25]), np.array([0.5, 1.0]))


class Proven(NamedTuple):
    box: Box
    neighbour: object


def narrower_than(width):
    def prove(box, neighbour):
        if (box.high - box.low).max() > width(box.middle):
            raise NotProvenError("too wide")
        return Proven(box, neighbour)

    return prove


def widths(box):
    return box.high - box.low


def volume(box):
    return prod(Fraction(high) - Fraction(low) for low, high in zip(*box, strict=True))


@given(st.floats(-1, 1), st.floats(-1, 1))
def test_the_sub_boxes_tile_the_box_and_grow_from_its_origin(x, y):
    proven, tried = cover(WHOLE, narrower_than(lambda middle: 0.15 + np.hypot(*(middle - [x, y])) / 2), widths, 1000)
    assert tried == 2 * len(proven) - 1 > 1
    assert sum(volume(part.box) for part in proven) == volume(WHOLE)
    assert proven[0].neighbour is None
    assert proven[0].box.touches(WHOLE.origin)
    for position, part in enumerate(proven[1:], 1):
        earlier = proven[:position]
        assert any(part.neighbour is other for other in earlier)
        assert part.box.touches(part.neighbour.box)
        assert not any(
            (np.maximum(part.box.low, x.box.low) < np.minimum(part.box.high, x.box.high)).all() for x in earlier
        )


def test_a_box_is_split_along_its_heaviest_coordinate():
    lower, upper = WHOLE.halves(np.array([1.0, 2.0]))
    assert (lower.high.tolist(), upper.low.tolist()) == ([0.5, 0.375], [-1.0, 0.375])
    assert WHOLE.halves(np.zeros(2))[0].high.tolist() == [-0.25, 1.0]


def test_the_parts_of_a_proven_box_are_tied_to_it():
    parent = Proven(WHOLE, None)
    proven, _ = cover(WHOLE, narrower_than(lambda _: 0.8), widths, 20, parent)
    assert [part.neighbour is parent for part in proven] == [True] * 4


def test_a_part_that_stays_unproven_fails_the_whole_within_the_budget():
    tried = []

    def prove(box, neighbour):
        tried.append(box)
        return narrower_than(lambda _: 0.0 if (box.high == WHOLE.high).all() else 9.0)(box, neighbour)

    with pytest.raises(NotProvenError, match="too wide"):
        cover(WHOLE, prove, widths, 11)
    assert 1 < len(tried) <= 11


def test_a_point_is_not_split():
    with pytest.raises(NotProvenError):
        cover(WHOLE.origin, narrower_than(lambda _: -1.0), widths, 10**9)


@given(st.floats(-1, 1), st.floats(-1, 1))
def test_middle_and_half_cover_the_box_exactly(low, high):
    box = Box(np.array([min(low, high)]), np.array([max(low, high)]))
    middle, half = Fraction(box.middle[0]), Fraction(box.half[0])
    assert middle - half <= Fraction(box.low[0]) <= Fraction(box.high[0]) <= middle + half
