"""MATLAB's operations on real matrices, within a limit on how many numbers a script may make."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from affineflow.arrays import Indices
from affineflow.studies.files.networks.matpower.scanner import ScriptError

Matrix = NDArray[Any]  # always two-dimensional, of floats or of truth values

CONSTANTS = {"pi": np.pi, "Inf": np.inf, "inf": np.inf, "NaN": np.nan, "nan": np.nan, "true": True, "false": False}
FUNCTIONS: dict[str, Callable[[Matrix], Matrix]] = {
    "sqrt": np.sqrt, "abs": np.abs, "exp": np.exp, "log": np.log, "isinf": np.isinf, "isnan": np.isnan,
    "sin": np.sin, "cos": np.cos, "tan": np.tan, "asin": np.arcsin, "acos": np.arccos, "atan": np.arctan,
}  # fmt: skip
_OPERATORS: dict[str, Callable[[Matrix, Matrix], Matrix]] = {
    "+": np.add, "-": np.subtract,
    "*": np.multiply, ".*": np.multiply, "/": np.divide, "./": np.divide, "^": np.power, ".^": np.power,
    "==": np.equal, "~=": np.not_equal, "<": np.less, "<=": np.less_equal, ">": np.greater, ">=": np.greater_equal,
    "&": np.logical_and, "&&": np.logical_and, "|": np.logical_or, "||": np.logical_or,
}  # fmt: skip


def scalar(value: float) -> Matrix:
    return np.array([[value]], bool if isinstance(value, bool) else float)


def _size(matrix: Matrix) -> str:
    return f"{matrix.shape[0]} by {matrix.shape[1]}"


class Calculator:
    """Each operation first books the numbers that it is about to make, which bounds both memory and time."""

    def __init__(self, max_numbers: int) -> None:
        self._max_numbers, self._made = max_numbers, 0.0

    def book(self, count: float) -> None:
        self._made += count
        if not self._made <= self._max_numbers:
            raise ScriptError(f"The file computes more than its limit of {self._max_numbers:,} numbers.")

    def combine(self, operator: str, left: Matrix, right: Matrix) -> Matrix:
        is_elementwise = {
            "*": left.size == 1 or right.size == 1,
            "/": right.size == 1,
            "^": left.size == 1 and right.size == 1,
        }
        if not is_elementwise.get(operator, True):
            raise ScriptError(f"{operator} is matrix algebra here, which is not read. By element, it is .{operator}")
        try:
            rows, columns = np.broadcast_shapes(left.shape, right.shape)
        except ValueError:
            raise ScriptError(f"The sizes {_size(left)} and {_size(right)} do not agree.") from None
        self.book(rows * columns)
        return _real(operator, _OPERATORS[operator], left, right)

    def call(self, name: str, argument: Matrix) -> Matrix:
        self.book(argument.size)
        if name == "find":
            found = np.flatnonzero(argument.ravel(order="F")) + 1.0
            return found[None, :] if len(argument) == 1 else found[:, None]
        return _real(name, FUNCTIONS[name], argument)

    def span(self, *ends: Matrix) -> Matrix:
        """Return first:last, or first:step:last."""
        if len(ends) > 3 or any(end.size != 1 or not float(end.item()).is_integer() for end in ends):
            raise ScriptError("A range is first:last or first:step:last, in whole numbers.")
        first, last = float(ends[0].item()), float(ends[-1].item())
        step = float(ends[1].item()) if len(ends) == 3 else 1.0
        count = max((last - first) // step + 1, 0) if step else 0
        self.book(count)
        return first + step * np.arange(count)[None, :]

    def side_by_side(self, parts: Sequence[Matrix]) -> Matrix:
        parts = [part for part in parts if part.size]
        if len({len(part) for part in parts}) > 1:
            raise ScriptError("Matrices side by side must have as many rows as each other.")
        self.book(sum(part.size for part in parts))
        return np.hstack(parts) if parts else np.zeros((0, 0))

    def picked(self, matrix: Matrix, subscripts: Sequence[Matrix]) -> Matrix:
        rows, columns = _positions(matrix, subscripts)
        self.book(len(rows) * len(columns))
        return matrix[np.ix_(rows, columns)]

    def assigned(self, matrix: Matrix, subscripts: Sequence[Matrix], value: Matrix) -> Matrix:
        """Return a copy of the matrix with the value in the subscripts' places."""
        rows, columns = _positions(matrix, subscripts)
        shape = len(rows), len(columns)
        self.book(matrix.size + shape[0] * shape[1])
        if 1 in shape and value.shape == shape[::-1]:
            value = value.T
        if value.size != 1 and value.shape != shape:
            raise ScriptError(f"{_size(value)} numbers do not fit into {shape[0]} by {shape[1]} places.")
        changed = matrix.astype(np.result_type(matrix, value))
        changed[np.ix_(rows, columns)] = value
        return changed

    def without_rows(self, matrix: Matrix, subscripts: Sequence[Matrix]) -> Matrix:
        rows, columns = _positions(matrix, subscripts)
        if len(set(columns)) < matrix.shape[1]:
            raise ScriptError("Only whole rows can be deleted.")
        self.book(matrix.size)
        return np.delete(matrix, rows, axis=0)


def _real(name: str, function: Callable[..., Matrix], *arguments: Matrix) -> Matrix:
    try:
        with np.errstate(all="ignore", invalid="raise"):
            return function(*(argument.astype(float) for argument in arguments))
    except FloatingPointError:
        raise ScriptError(f"{name} gives no real number here.") from None


def _positions(matrix: Matrix, subscripts: Sequence[Matrix]) -> tuple[Indices, Indices]:
    if len(subscripts) == 1 and 1 in matrix.shape:
        subscripts = [scalar(1), subscripts[0]] if len(matrix) == 1 else [subscripts[0], scalar(1)]
    if len(subscripts) != 2:
        raise ScriptError("A matrix needs two subscripts, its rows and its columns.")
    return _along(subscripts[0], matrix.shape[0], "row"), _along(subscripts[1], matrix.shape[1], "column")


def _along(subscript: Matrix, count: int, axis: str) -> Indices:
    numbers = subscript.ravel(order="F")
    if numbers.dtype == bool:
        numbers = np.flatnonzero(numbers) + 1
    is_known = (numbers >= 1) & (numbers <= count) & (numbers == np.floor(numbers))
    if not is_known.all():
        raise ScriptError(f"There is no {axis} {numbers[~is_known][0]:g} in a matrix of {count} {axis}s.")
    return np.asarray(numbers - 1, np.intp)
