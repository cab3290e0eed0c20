"""A place in the text of a .m file, which moves forward as patterns are taken."""

import re

from affineflow.errors import InputError

NAME = re.compile(r"[A-Za-z]\w*(?:\.[A-Za-z]\w*)*", re.ASCII)
TEXT = re.compile(r"'(?:[^'\n]|'')*+'|\"(?:[^\"\n]|\"\")*+\"")

_BLANKS = re.compile(r"(?:[^\S\n]+|\.\.\..*\n?|[%#].*)*+")
_BLOCK_COMMENT_MARK = re.compile(r"^[ \t]*[%#]([{}])[ \t]*$", re.MULTILINE)


class ScriptError(InputError):
    """A fault in a script. The reader adds the line at which the scanner stands."""


class Scanner:
    def __init__(self, text: str) -> None:
        self.text = _without_block_comments(text)
        self.position = 0

    def skip_blanks(self) -> bool:
        """Pass spaces, a comment and continued lines, but no other line end. Return whether there were any."""
        blanks = _BLANKS.match(self.text, self.position)
        assert blanks is not None
        self.position = blanks.end()
        return bool(blanks[0])

    def sees(self, pattern: str | re.Pattern[str]) -> bool:
        """Return whether the pattern comes next, after any blanks, and stay in place."""
        before = self.position
        found = self.take(pattern)
        self.position = before
        return found is not None

    def take(self, pattern: str | re.Pattern[str]) -> str | None:
        """Pass any blanks and the pattern, and return what it matched. If it does not come next, stay in place."""
        before = self.position
        self.skip_blanks()
        found = self.take_adjacent(pattern)
        if found is None:
            self.position = before
        return found

    def take_adjacent(self, pattern: str | re.Pattern[str]) -> str | None:
        found = re.compile(pattern).match(self.text, self.position)
        if found is None:
            return None
        self.position = found.end()
        return found[0]

    def expect(self, pattern: str | re.Pattern[str], what: str) -> str:
        found = self.take(pattern)
        if found is None:
            raise ScriptError(f"{what} is missing, or this is code, which is never run.")
        return found

    def place(self) -> str:
        """Return the current line's number and beginning."""
        start = self.text.rfind("\n", 0, self.position) + 1
        code = " ".join(self.text[start : start + 200].partition("\n")[0].split())
        number = self.text.count("\n", 0, start) + 1
        return f"Line {number}, {code[:60]!r}"


def _without_block_comments(text: str) -> str:
    """Blank the lines from %{ to %}, which nest."""
    parts, depth, start = [], 0, 0
    for mark in _BLOCK_COMMENT_MARK.finditer(text):
        if mark[1] == "{":
            if depth == 0:
                parts.append(text[start : mark.start()])
                start = mark.start()
            depth += 1
        elif depth > 0:
            depth -= 1
            if depth == 0:
                parts.append("\n" * text.count("\n", start, mark.end()))
                start = mark.end()
    if depth == 0:
        parts.append(text[start:])
    return "".join(parts)
