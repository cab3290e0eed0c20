"""The statements of a .m file.

A .m file is a program, and a third of MATPOWER's own cases end with a few lines that convert their units. So
assignments and `if` are evaluated here, on numbers alone. There are no loops, and nothing that the file names is run.
"""

import re
from pathlib import Path
from typing import Any

from affineflow.errors import InputError
from affineflow.storage import read_text
from affineflow.studies.files.networks.matpower.expressions import MAX_NESTING, Expressions, Variables
from affineflow.studies.files.networks.matpower.matrices import Calculator, scalar
from affineflow.studies.files.networks.matpower.names import COLUMNS, INDEX_FUNCTIONS
from affineflow.studies.files.networks.matpower.scanner import NAME, TEXT, Scanner, ScriptError

#: A script may make this many numbers, and one more for each of its characters.
MAX_COMPUTED_NUMBERS = 20_000_000

_STATEMENT_END = r"[;,\n]|\Z"
_BLOCK_END = r"(?:end|endif|else|elseif)\b"
_HEADER = re.compile(r"function\b(?:\s*\[?\s*(\w+)\s*\]?\s*=)?(?:\.\.\..*\n|.)*")
_PLAIN_MATRIX = r"\[(?:[%#].*|[^\[\]])*+\]"
_ADVICE = "If MATPOWER loads the case, write it out with savecase and read that."


def read_script(path: Path) -> dict[str, Any]:
    """Return the fields of a case in a .m file."""
    scanner = Scanner(read_text(path, lenient=True))
    try:
        return _Script(scanner).case()
    except ScriptError as error:
        raise InputError(f"{scanner.place()}: {error} {_ADVICE}") from None


class _Script:
    def __init__(self, scanner: Scanner) -> None:
        self._scanner = scanner
        self._variables: Variables = {}
        self._calculator = Calculator(MAX_COMPUTED_NUMBERS + len(scanner.text))
        self._expressions = Expressions(scanner, self._variables, self._calculator)
        self._structs: set[str] = set()
        self._has_returned = False

    def case(self) -> dict[str, Any]:
        self._skip_separators()
        header = _HEADER.match(self._scanner.take(_HEADER) or "")
        self._block(depth=0)
        if not self._has_returned and self._scanner.take(_BLOCK_END):
            self._skip_separators()
            self._scanner.expect(r"function\b|\Z", "An if")
        prefix = self._prefix_of_the_case(header[1] if header else None)
        fields = {
            name.removeprefix(prefix): value for name, value in self._variables.items() if name.startswith(prefix)
        }
        return {field: value for field, value in fields.items() if "." not in field}

    def _prefix_of_the_case(self, returned: str | None) -> str:
        """Return "mpc." or the like, or "" for a case of version 1, whose matrices are variables of their own."""
        structs = [name.removesuffix("bus") for name in self._variables if name.endswith(".bus")]
        for usual in (f"{returned}.", "mpc."):
            if usual in structs:
                return usual
        if len(structs) > 1:
            raise InputError(f"It holds {len(structs)} cases, and a study needs one.")
        if structs:
            return structs[0]
        return "" if "bus" in self._variables else "mpc."

    def _skip_separators(self) -> None:
        while self._scanner.take(r"[;,\n]+"):
            pass
        self._scanner.skip_blanks()

    def _block(self, depth: int) -> None:
        """Evaluate statements up to the end of the file, of its first function, or of an arm of an `if`."""
        scanner = self._scanner
        while not self._has_returned:
            self._skip_separators()
            if scanner.sees(_BLOCK_END):
                return
            if scanner.take(r"(?:return|function|endfunction)\b"):
                self._has_returned = True
            elif scanner.sees(r"\Z"):
                return
            elif scanner.take(r"if\b"):
                self._choose(depth + 1)
            else:
                self._statement()
                scanner.expect(_STATEMENT_END, "The end of the statement")

    def _choose(self, depth: int) -> None:
        """Evaluate the first arm of an `if` whose condition holds, and pass over the others."""
        if depth > MAX_NESTING:
            raise ScriptError(f"Conditions are nested more than {MAX_NESTING} deep.")
        keyword, is_decided = "if", False
        while not keyword.startswith("end"):
            if not is_decided and (keyword == "else" or self._condition()):
                is_decided = True
                self._block(depth)
            else:
                self._pass_over_arm()
            if self._has_returned:
                return
            keyword = self._scanner.expect(_BLOCK_END, "The end of an if")

    def _condition(self) -> bool:
        condition = self._expressions.value()
        return bool(condition.size and condition.all())

    def _pass_over_arm(self) -> None:
        scanner, open_blocks, open_brackets = self._scanner, 0, 0
        while open_blocks or open_brackets or not scanner.sees(_BLOCK_END):
            if scanner.sees(r"\Z"):
                return
            token = scanner.take(TEXT) or scanner.expect(r"\w+(?:\.\w+)*'*|[)\]}.]'*|[\s\S]", "A statement")
            if token[0] in "([{":
                open_brackets += 1
            elif token[0] in ")]}":
                open_brackets -= 1
            elif not open_brackets and token in ("if", "for", "parfor", "while", "switch", "try"):
                open_blocks += 1
            elif not open_brackets and token in ("end", "endif", "endfor", "endwhile", "endswitch"):
                open_blocks -= 1

    def _statement(self) -> None:
        scanner = self._scanner
        if scanner.take(r"\["):
            self._name_columns()
        elif scanner.take(r"define_constants\b"):
            for numbers in INDEX_FUNCTIONS.values():
                self._variables.update({name: scalar(number) for name, number in numbers.items()})
        elif scanner.take(r"(\w+) *= *toggle_dcline\( *\1 *, *'on' *\)"):
            pass  # DC lines always count here.
        else:
            name = scanner.expect(NAME, "An assignment")
            if scanner.take(r"\("):
                self._assign_to_part(name)
            else:
                scanner.expect("=(?!=)", "An assignment")
                self._assign(name)

    def _name_columns(self) -> None:
        """Evaluate [PQ, PV, ...] = idx_bus and its like, from after the opening bracket."""
        scanner, names = self._scanner, []
        while not scanner.take(r"\]"):
            names.append(scanner.take("~") or scanner.expect(NAME, "A name"))
            scanner.take(",")
        scanner.expect("=", "An assignment")
        function = scanner.expect(rf"(?:{'|'.join(INDEX_FUNCTIONS)})\b", f"One of {', '.join(INDEX_FUNCTIONS)}")
        scanner.take(r"\(\s*\)")
        numbers = INDEX_FUNCTIONS[function].values()
        if len(names) > len(numbers):
            raise ScriptError(f"{function} gives {len(numbers)} numbers, not {len(names)}.")
        self._variables.update({name: scalar(number) for name, number in zip(names, numbers, strict=False)})

    def _assign(self, name: str) -> None:
        scanner = self._scanner
        if name in self._structs:
            raise ScriptError(f"This replaces all of {name}, which takes code, and code is never run.")
        self._structs.add(name.rpartition(".")[0])
        if text := scanner.take(TEXT):
            self._variables[name] = [_unquoted(text)]
        elif scanner.take(r"\{|\[(?=\s*['\"])"):
            self._variables[name] = self._texts()
        else:
            self._assign_numbers(name)

    def _assign_numbers(self, name: str) -> None:
        scanner, before = self._scanner, self._scanner.position
        try:
            self._variables[name] = self._expressions.value()
        except ScriptError:
            # A fault in a table that the power flow does not use, such as ragged costs, does no harm.
            fault, scanner.position = scanner.position, before
            is_used = "." not in name or name.rpartition(".")[2] in (*COLUMNS, "baseMVA")
            if is_used or not scanner.take(_PLAIN_MATRIX):
                scanner.position = fault
                raise
            self._variables.pop(name, None)

    def _texts(self) -> list[str]:
        """Return the texts of a list such as the buses' names, from after its opening bracket."""
        scanner, texts, open_brackets = self._scanner, [], 1
        while open_brackets:
            if text := scanner.take(TEXT):
                texts.append(_unquoted(text))
            elif scanner.take(r"[\[{]"):
                open_brackets += 1
            elif scanner.take(r"[\]}]"):
                open_brackets -= 1
            else:
                scanner.expect(r"[^'\"\[\]{}%#]+", "The end of the list")
        return texts

    def _assign_to_part(self, name: str) -> None:
        matrix = self._expressions.variable(name)
        subscripts = self._expressions.subscripts(matrix)
        self._scanner.expect("=(?!=)", "An assignment")
        if self._scanner.take(r"\[ *\]"):
            self._variables[name] = self._calculator.without_rows(matrix, subscripts)
        else:
            self._variables[name] = self._calculator.assigned(matrix, subscripts, self._expressions.value())


def _unquoted(text: str) -> str:
    quote = text[0]
    return text[1:-1].replace(quote * 2, quote).strip()
