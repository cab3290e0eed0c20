"""Proven samples: bounds on the results at given values of the symbols, from each sub-box's Taylor models."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from affineflow.arithmetic import label_of
from affineflow.arrays import Floats, Indices, Mask
from affineflow.errors import InputError, suggestion
from affineflow.grid.results.ranges import Range, Ranges
from affineflow.solver import ROUNDING

# Tuning: the most numbers in one array of a block. Few enough to stay in the processor's cache.
BLOCK_ENTRIES = 250_000
LEAST_BLOCK_POINTS = 64


def as_frame(points: Any) -> pd.DataFrame:
    """Return points as a frame. One point may also be a mapping, and several a list of these."""
    if isinstance(points, Mapping | pd.Series) and all(np.ndim(value) == 0 for _, value in points.items()):
        points = [points]
    if isinstance(points, list | tuple) and all(isinstance(point, Mapping | pd.Series) for point in points):
        zeros = {name: 0.0 for point in points for name in dict(point)}
        points = pd.DataFrame([zeros | dict(point) for point in points])
    if not isinstance(points, pd.DataFrame | Mapping):
        raise InputError(f"points must be a DataFrame with a column per symbol, not a {type(points).__name__}")
    try:
        return pd.DataFrame(points)
    except ValueError as error:
        raise InputError(f"points must have as many values for each symbol: {error}") from error


def symbol_values(points: Any, symbols: Sequence[str], ignored: Sequence[str] = ()) -> tuple["pd.Index[Any]", Floats]:
    """Return the points' labels, and their values with a column for each of the `symbols`."""
    frame, known = as_frame(points), dict.fromkeys([*symbols, *ignored])
    by_label: dict[str, list[str]] = {}
    for symbol in known:
        by_label.setdefault(label_of(symbol), []).append(symbol)
    position = {symbol: i for i, symbol in enumerate(symbols)}
    values, given = np.zeros((len(frame), len(symbols))), set()
    for name, column in frame.items():
        found = [str(name)] if str(name) in known else by_label.get(str(name), [])
        if not found:
            raise InputError(f"points: no symbol is named {name!r}.{suggestion(name, by_label)}")
        if len(found) > 1:
            raise InputError(
                f"points: {name!r} is the label of several symbols. Give a column for each of {found[:5]}."
            )
        if found[0] in given:
            raise InputError(f"points has more than one column for the symbol {found[0]!r}.")
        given.add(found[0])
        try:
            numbers = column.to_numpy(float, na_value=np.nan)
        except (TypeError, ValueError) as error:
            raise InputError(f"points: the column {name!r} must hold numbers: {error}") from error
        if found[0] in position:
            values[:, position[found[0]]] = numbers
    return frame.index, values


class Brackets:
    """Points, each given to a sub-box that holds it. Those that are not admissible, or in none, are `unproven`."""

    def __init__(self, ranges: Ranges, symbols: Floats) -> None:
        self.ranges = ranges
        with np.errstate(invalid="ignore"):
            self._points, is_admissible = ranges.problem.coordinates.of_symbols(symbols)
        self._owner, left = np.full(len(symbols), -1), np.flatnonzero(is_admissible)
        for number, sub_box in enumerate(ranges.sub_boxes):
            points = self._points[left]
            is_inside = ((sub_box.box.low <= points) & (points <= sub_box.box.high)).all(axis=1)
            self._owner[left[is_inside]], left = number, left[~is_inside]
        self.unproven: Indices = np.flatnonzero(self._owner < 0)
        self._shown: dict[tuple[str, str], tuple[Mask, Floats, Floats]] = {}

    @property
    def representatives(self) -> Indices:
        """One point of each sub-box that has any."""
        return np.unique(self._owner, return_index=True)[1]

    def as_shown(self, element: str, column: str, rows: Indices, values: Floats, outward: int = 0) -> Floats:
        """Return rows of values as the tables show them: angles in their turn, and pandapower's own for dead elements.

        A bound is rounded `outward`, which is -1 or 1.
        """
        if (element, column) not in self._shown:
            turns = self.ranges.nominal(element, column)[1]
            self._shown[element, column] = *self.ranges.undefined(element, column), turns
        undefined, shown, turns = self._shown[element, column]
        if (turns := turns[rows, None]).any():
            values = values + turns + outward * ROUNDING * (np.abs(turns) + np.abs(values))
        return np.where(undefined[rows, None], shown[rows, None], values) if undefined[rows].any() else values

    def blocks(
        self, element: str, column: str, rows: Indices, chosen: Indices | None = None
    ) -> Iterator[tuple[Indices, Range]]:
        """Yield the numbers of some proven points, and the `rows` at them. With `chosen`, only those points count."""
        if len(rows) == 0:
            return
        chosen = np.arange(len(self._owner)) if chosen is None else chosen
        for number, sub_box in enumerate(self.ranges.each_sub_box()):
            owned = chosen[self._owner[chosen] == number]
            terms = sub_box.coefficients // max(1, self.ranges.problem.model.network.branches)
            step = max(LEAST_BLOCK_POINTS, BLOCK_ENTRIES // max(len(rows), terms))
            for first in range(0, len(owned), step):
                numbers = owned[first : first + step]
                found = zip(sub_box.brackets(element, column, rows, self._points[numbers]), (0, -1, 1), strict=True)
                yield numbers, Range(*(self.as_shown(element, column, rows, *part) for part in found))
