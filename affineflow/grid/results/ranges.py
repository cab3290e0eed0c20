"""A result's columns as arrays: the nominal value, the proven range, and the split by symbol."""

from collections.abc import Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from affineflow.arrays import Floats, Mask
from affineflow.errors import InputError
from affineflow.grid.adapter import Net
from affineflow.grid.run.columns import check_columns, has_dead_terminal, quantity
from affineflow.grid.run.problem import Problem
from affineflow.grid.run.refinement import KEPT_COEFFICIENTS
from affineflow.grid.run.sub_box import SubBox
from affineflow.solver import ROUNDING

# More than the error of a solved power flow, in any column.
SOLVER_ERROR = 1e-7


class Range(NamedTuple):
    value: Floats
    low: Floats
    high: Floats


class Ranges:
    """With no sub-boxes, nothing is proven and every range is infinite."""

    def __init__(self, problem: Problem, sub_boxes: Sequence[SubBox]) -> None:
        self.problem, self.sub_boxes = problem, sub_boxes
        self._columns: dict[tuple[str, str], Range] = {}
        self._splits: dict[tuple[str, str], tuple[Floats, Floats]] = {}

    @property
    def net(self) -> Net:
        return self.problem.model.net

    @property
    def is_proven(self) -> bool:
        return len(self.sub_boxes) > 0

    def index(self, element: str) -> "pd.Index[Any]":
        index: pd.Index[Any] = pd.Index(["total"]) if element == "losses" else self.net[element].index
        return index

    def row(self, element: str, index: Any, column: str) -> int:
        check_columns(element, column)
        if not isinstance(index, Hashable) or index not in self.index(element):
            raise InputError(f"The net has no {element} with index {index!r}.")
        return int(self.index(element).get_indexer(pd.Index([index]))[0])

    def each_sub_box(self) -> Iterator[SubBox]:
        kept = sum(sub_box.coefficients for sub_box in self.sub_boxes)
        for sub_box in self.sub_boxes:
            yield sub_box
            if kept > KEPT_COEFFICIENTS * (1 if len(self.sub_boxes) > 1 else 2):
                sub_box.forget()

    def undefined(self, element: str, column: str) -> tuple[Mask, Floats]:
        """Return the rows that have no finite value at any point, such as dead buses', and what pandapower shows."""
        model, solved = self.problem.model, np.zeros(1)
        if element != "losses":
            solved = np.where(has_dead_terminal(model, element, column), np.nan, model.solved(element, column))
        return ~np.isfinite(solved), solved

    def nominal(self, element: str, column: str) -> tuple[Floats, Floats]:
        """Return the nominal values, and the whole turns that were added to wrap them if they are angles."""
        value = quantity(self.problem.nominal, element, column).center
        turns = -360 * np.round(value / 360) if column.endswith("degree") else np.zeros(len(value))
        return value + turns, turns

    def columns(self, element: str, columns: Sequence[str]) -> list[Range]:
        if len(self.index(element)) == 0:
            return [Range(*np.zeros((3, 0)))] * len(columns)
        missing = [column for column in columns if (element, column) not in self._columns]
        found = [[sub_box.range(element, column) for column in missing] for sub_box in self.each_sub_box() if missing]
        for i, column in enumerate(missing):
            value, turns = self.nominal(element, column)
            undefined, solved = self.undefined(element, column)
            low, high = np.full(len(value), -np.inf), np.full(len(value), np.inf)
            if found:
                ends = np.array([ranges[i] for ranges in found])
                low = np.where(undefined, solved, ends[:, 0].min(axis=0) + turns - ROUNDING * np.abs(turns))
                high = np.where(undefined, solved, ends[:, 1].max(axis=0) + turns + ROUNDING * np.abs(turns))
                # The nominal value has the solver's error, which the proven range does not.
                inside = np.clip(value, low, high)
                value = np.where(np.abs(inside - value) < SOLVER_ERROR, inside, value)
            self._columns[element, column] = Range(np.where(undefined, solved, value), low, high)
        return [self._columns[element, column] for column in columns]

    def column(self, element: str, column: str) -> Range:
        return self.columns(element, [column])[0]

    def split(self, element: str, column: str) -> tuple[Floats, Floats]:
        """Return each row's derivative by each symbol, and a bound on its distance from that plane."""
        if len(self.index(element)) == 0:
            return np.zeros((0, len(self.problem.inputs.symbols))), np.zeros(0)
        if (element, column) not in self._splits:
            (value, low, high), (_, turns) = self.column(element, column), self.nominal(element, column)
            slopes, undefined = self.problem.slopes(element, column), self.undefined(element, column)[0]
            by_symbol = self.problem.coordinates.by_symbols(slopes)
            value, low, high = (np.where(undefined, 0.0, x) for x in (value, low, high))
            farthest, linear = np.maximum(high - value, value - low), np.abs(by_symbol).sum(axis=1)
            distances = [sub_box.deviation(element, column, value - turns, slopes) for sub_box in self.each_sub_box()]
            distances = [x + np.abs(by_symbol) @ self.problem.inputs.unspanned for x in distances]
            nonlinear = np.minimum(np.max([farthest - linear, *distances], axis=0), farthest + linear)
            nonlinear += ROUNDING * (1 + by_symbol.shape[1]) * (linear + farthest + np.abs(value) * (farthest > 0))
            self._splits[element, column] = by_symbol * ~undefined[:, None], np.where(undefined, 0.0, nonlinear)
        return self._splits[element, column]
