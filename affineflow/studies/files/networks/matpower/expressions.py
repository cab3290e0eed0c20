"""The arithmetic of a .m file, evaluated as it is read. A name is a variable or one of a few pure functions."""

import re
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from affineflow.studies.files.networks.matpower.matrices import CONSTANTS, FUNCTIONS, Calculator, Matrix, scalar
from affineflow.studies.files.networks.matpower.scanner import NAME, Scanner, ScriptError

MAX_NESTING = 20

Variables = dict[str, Matrix | list[str]]

_NUMBER = re.compile(r"(?:\d+(?:\.(?![*/^.'])\d*)?|\.\d+)(?:[eEdD][-+]?\d+)?(?!\w)", re.ASCII)
_PLAIN_ROW = re.compile(r"[-+.,\deEInfNa \t]++(?=[;\n\]%#])", re.ASCII)
_RANGE = ":"
# From the operator that binds least to the one that binds most. Signs, and then powers, bind more still.
_PRECEDENCE = (r"\|\|", "&&", r"\|(?!\|)", "&(?!&)", "[=~<>]=|[<>]", _RANGE, "[-+]", r"\.?[*/]")


class Expressions:
    def __init__(self, scanner: Scanner, variables: Variables, calculator: Calculator) -> None:
        self._scanner, self._variables, self._calculator = scanner, variables, calculator
        self._open_brackets: list[str] = []
        # What `end` stands for in each subscript that is being read.
        self._ends: list[int] = []

    def value(self, level: int = 0) -> Matrix:
        """Read an expression, as far as its operators bind at least as much as those of `level`."""
        if level == len(_PRECEDENCE):
            return self._signed(with_powers=True)
        value = self.value(level + 1)
        if _PRECEDENCE[level] == _RANGE:
            ends = [value]
            while self._operator(_RANGE):
                ends.append(self.value(level + 1))
            return self._calculator.span(*ends) if len(ends) > 1 else value
        while operator := self._operator(_PRECEDENCE[level]):
            value = self._calculator.combine(operator, value, self.value(level + 1))
        return value

    def variable(self, name: str) -> Matrix:
        found = self._variables.get(name, scalar(CONSTANTS[name]) if name in CONSTANTS else None)
        if found is None:
            raise ScriptError(f"{name} is neither a number set above nor plain arithmetic, and code is never run.")
        if isinstance(found, list):
            raise ScriptError(f"{name} is text, which cannot be computed with.")
        return found

    def subscripts(self, matrix: Matrix) -> list[Matrix]:
        """Read a matrix's subscripts, from after the opening parenthesis."""
        scanner, subscripts = self._scanner, list[Matrix]()
        with self._inside("("):
            while not subscripts or scanner.take(","):
                self._ends.append(self._last_position(matrix, axis=len(subscripts)))
                if scanner.take(_RANGE):
                    subscripts.append(self._calculator.span(scalar(1), scalar(self._ends[-1])))
                else:
                    subscripts.append(self.value())
                self._ends.pop()
            scanner.expect(r"\)", "A closing parenthesis")
        return subscripts

    def _last_position(self, matrix: Matrix, axis: int) -> int:
        if axis > 0:
            return int(matrix.shape[1])
        # The only subscript of a row runs along it.
        is_only_subscript = self._scanner.sees(r"(?:[^(),\n]|\([^()\n]*+\))*+\)")
        return int(matrix.size if is_only_subscript else matrix.shape[0])

    @contextmanager
    def _inside(self, bracket: str) -> Iterator[None]:
        if len(self._open_brackets) == MAX_NESTING:
            raise ScriptError(f"Brackets are nested more than {MAX_NESTING} deep.")
        self._open_brackets.append(bracket)
        try:
            yield
        finally:
            self._open_brackets.pop()

    @property
    def _blanks_separate(self) -> bool:
        return self._open_brackets[-1:] == ["["]

    def _operator(self, pattern: str) -> str | None:
        """Take a binary operator. [1 -2] has none, as it is two numbers, but [1 - 2] and [1-2] are one."""
        scanner, before = self._scanner, self._scanner.position
        follows_a_blank = scanner.skip_blanks()
        operator = scanner.take_adjacent(pattern)
        is_sign = operator in ("+", "-") and self._blanks_separate and follows_a_blank and not scanner.skip_blanks()
        if operator is None or is_sign:
            scanner.position = before
            return None
        return operator

    def _signed(self, with_powers: bool) -> Matrix:
        signs = []
        while sign := self._scanner.take("[-+~]"):
            signs.append(sign)
        value = self._operand()
        while with_powers:
            if self._scanner.take_adjacent(r"\.?'"):
                value = value.T
            elif operator := self._operator(r"\.?\^"):
                value = self._calculator.combine(operator, value, self._signed(with_powers=False))
            else:
                break
        for sign in reversed(signs):
            value = self._calculator.combine("==" if sign == "~" else sign, scalar(0), value)
        return value

    def _operand(self) -> Matrix:
        scanner = self._scanner
        if number := scanner.take(_NUMBER):
            return scalar(float(number.lower().replace("d", "e")))
        if scanner.take(r"\["):
            return self._matrix()
        if scanner.take(r"\("):
            return self._in_parentheses()
        name = scanner.expect(NAME, "A number")
        if name == "end" and self._ends:
            return scalar(self._ends[-1])
        if not (scanner.take_adjacent(r"\(") if self._blanks_separate else scanner.take(r"\(")):
            return self.variable(name)
        if name not in self._variables and (name in FUNCTIONS or name == "find"):
            return self._calculator.call(name, self._in_parentheses())
        matrix = self.variable(name)
        return self._calculator.picked(matrix, self.subscripts(matrix))

    def _in_parentheses(self) -> Matrix:
        with self._inside("("):
            value = self.value()
        self._scanner.expect(r"\)", "A closing parenthesis")
        return value

    def _matrix(self) -> Matrix:
        rows: list[Matrix] = []
        with self._inside("["):
            while not self._scanner.take(r"\]"):
                if self._scanner.take(r"[;\n]+"):
                    continue
                row = self._row()
                if row.size and rows and row.shape[1] != rows[0].shape[1]:
                    raise ScriptError(f"This row has {row.shape[1]} numbers, and the first {rows[0].shape[1]}.")
                if row.size:
                    rows.append(row)
        return np.vstack(rows) if rows else np.zeros((0, 0))

    def _row(self) -> Matrix:
        scanner, before = self._scanner, self._scanner.position
        # Nearly every row is plain numbers, and a large case has 100,000 rows.
        if plain := scanner.take(_PLAIN_ROW):
            try:
                return np.array([[float(cell) for cell in plain.replace(",", " ").split()]])
            except ValueError:
                scanner.position = before
        parts = []
        while not scanner.sees(r"[;\n\]]"):
            if scanner.sees(r"\Z"):
                raise ScriptError("The file ends inside a matrix.")
            parts.append(self.value())
            if not (scanner.take(",") or scanner.skip_blanks() or scanner.sees(r"[;\n\]]|\Z")):
                raise ScriptError("The numbers of a row need a space or a comma between them.")
        return self._calculator.side_by_side(parts)
