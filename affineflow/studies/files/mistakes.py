"""Gathering a study file's mistakes, so that one run reports them all."""

import difflib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError

from affineflow.errors import AffineFlowError, InputError, suggestion

SectionType = TypeVar("SectionType", bound=BaseModel)

_MOST_SHOWN = 50
_EXPECTED = {
    "float_type": "a number",
    "int_type": "a whole number",
    "string_type": "text in quotes",
    "bool_type": "true or false",
    "list_type": "a list in [brackets]",
    "dict_type": "a table of keys and values",
    "datetime_type": "a date and time",
    "finite_number": "a finite number",
    "too_short": "a list that is not empty",
    "string_too_short": "text that is not empty",
}


class StudyFileError(InputError):
    """`mistakes` holds the key and the message of each thing that is wrong in a study file."""

    def __init__(self, message: str, mistakes: tuple[tuple[str, str], ...] = ()) -> None:
        super().__init__(message)
        self.mistakes = mistakes


class Mistakes:
    def __init__(self, path: Path) -> None:
        self._path = path
        self._found: dict[tuple[str, str], None] = {}

    def add(self, key: str, message: str) -> None:
        self._found[key, message if message.endswith((".", "?")) else f"{message}."] = None

    @contextmanager
    def under(self, key: str) -> Iterator[None]:
        """Note an error in this block as a mistake of `key`, and go on after the block."""
        try:
            yield
        except AffineFlowError as error:
            self.add(key, str(error))

    def raise_any(self) -> None:
        if found := tuple(self._found):
            lines = [f"  {key}: {message}" for key, message in found[:_MOST_SHOWN]]
            lines += [f"  and {len(found) - _MOST_SHOWN:,} more."] * (len(found) > _MOST_SHOWN)
            count = "1 mistake" if len(found) == 1 else f"{len(found):,} mistakes"
            raise StudyFileError("\n".join([f"{self._path} has {count}:", *lines]), found)

    def known_keys(
        self, key: str, content: Mapping[str, Any], known: list[str], homes: Mapping[str, str]
    ) -> dict[str, Any]:
        """Return `content` with each mistyped key read as the one meant, so that its value is checked too."""
        kept = {name: value for name, value in content.items() if name in known}
        for name in [name for name in content if name not in known]:
            word = name.strip().lower().replace("-", "_").replace(" ", "_")
            word = "n_minus_1" if word in ("n_1", "n1", "contingencies") else word
            spellings = word, f"{word}s", f"{word}es"
            near = [other for other in known if other.startswith(f"{word}_") or other in spellings]
            near = [] if word in homes and not near else near or difflib.get_close_matches(word, known, 1, 0.7)
            if near:
                hint = f"Did you mean {near[0]!r}?"
                kept.setdefault(near[0], content[name])
            else:
                hint = f"It belongs {homes[word]}." if word in homes else f"The keys here are {', '.join(known)}."
            self.add(f"{key}.{name}".lstrip("."), f"Unknown key. {hint}")
        return kept

    @staticmethod
    def repeated(key: str, written: object) -> dict[str, object]:
        """Return a section that may come once, or several times in double brackets, by the key of each."""
        return {f"{key}[{at}]": x for at, x in enumerate(written)} if isinstance(written, list) else {key: written}

    def section(
        self, key: str, kind: type[SectionType], content: object, homes: Mapping[str, str]
    ) -> SectionType | None:
        """Return a checked section, or None if one of its values is wrong."""
        if not isinstance(content, dict):
            self.add(key, f"Expected a section that starts with [{key}], found {_as_written(content)}.")
            return None
        try:
            return kind.model_validate(self.known_keys(key, content, list(kind.model_fields), homes))
        except ValidationError as error:
            for problem in error.errors():
                field = kind.model_fields.get(str(problem["loc"][0])) if problem["loc"] else None
                place = "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in problem["loc"])
                self.add(key + place, _explained(problem, field and field.description))
            return None


def _explained(problem: Any, meaning: str | None) -> str:
    kind, found, limits = problem["type"], problem["input"], problem.get("ctx", {})
    meaning = f" Give {meaning}." if meaning else ""
    if kind == "missing":
        return f"Missing.{meaning}"
    if kind == "value_error":
        return str(limits["error"])
    if kind == "literal_error":
        choices = [choice.strip("' ") for choice in limits["expected"].replace(" or ", ",").split(",")]
        return f"Expected {limits['expected']}, found {_as_written(found)}.{suggestion(found, choices)}"
    expected = _EXPECTED.get(kind) or f"a value {problem['msg'].removeprefix('Input should be ')}"
    if isinstance(found, str) and kind in ("float_type", "int_type", "bool_type"):
        meaning = " Write it without quotes or a unit, and with a decimal point." if kind != "bool_type" else ""
        meaning = meaning or " Write it without quotes."
    return f"Expected {expected}, found {_as_written(found)}.{meaning}"


def _as_written(value: object) -> str:
    text = str(value).lower() if isinstance(value, bool) else repr(value)
    return text if len(text) <= 60 else f"{text[:57]}..."
