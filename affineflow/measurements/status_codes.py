"""A maker's status codes, which mean only what the user says that they mean."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping

import numpy as np

from affineflow.arrays import Floats
from affineflow.errors import InputError, suggestion
from affineflow.measurements.numbers import fits
from affineflow.measurements.operation import OPERATING_STATES
from affineflow.measurements.table import ArrowColumn, distinct
from affineflow.measurements.vocabulary import plain

Code = str | float
CodesByState = Mapping[str, Code | Iterable[Code]]

HOW_TO_MAP = (
    "Give each code's state, as in status_codes={'running': [0], 'curtailed': [7], 'stopped': [20], "
    "'fault': ['100..199']} (--status running=0 --status fault=100..199)"
)
_CODES_SHOWN = 30


def _key(code: object) -> str:
    """A spreadsheet saves the code 007 as 7 or 7.0, and case tells no codes apart."""
    text = plain(code).casefold()
    whole = re.fullmatch(r"([-+]?\d{1,18})([.,]0{1,2})?", text)
    return str(int(whole[1])) if whole else text


class StatusCodes:
    """The user's codes. A range such as "100..199" includes its ends, and gives way to a single code."""

    def __init__(self, by_state: CodesByState) -> None:
        if not isinstance(by_state, Mapping):
            raise InputError(f"status_codes must map states to codes. {HOW_TO_MAP}")
        self._single: dict[str, str] = {}
        self._ranges: list[tuple[range, str]] = []
        for state, codes in by_state.items():
            if state not in OPERATING_STATES:
                hint = suggestion(state, OPERATING_STATES) or f" {HOW_TO_MAP}"
                raise InputError(f"A state is one of {', '.join(OPERATING_STATES)}, not {state!r}.{hint}")
            for code in codes if isinstance(codes, Iterable) and not isinstance(codes, str) else [codes]:
                self._add(_key(code), state)
        self.states = [state for state in OPERATING_STATES if state in by_state]

    def _add(self, key: str, state: str) -> None:
        if ends := re.fullmatch(r"(-?\d{1,18}) ?\.\. ?(-?\d{1,18})", key):
            span = range(int(ends[1]), int(ends[2]) + 1)
            if not span:
                raise InputError(f"The range of status codes {key} is empty")
            others = [other for known, other in self._ranges if known.start < span.stop and span.start < known.stop]
            self._ranges.append((span, state))
        else:
            others = [self._single.setdefault(key, state)]
        for other in set(others) - {state}:
            raise InputError(f"The status code {key} is given for both {other} and {state}")

    def _state_of(self, key: str) -> str | None:
        if key in self._single or not re.fullmatch(r"-?\d{1,18}", key):
            return self._single.get(key)
        return next((state for span, state in self._ranges if int(key) in span), None)

    def read(self, column: ArrowColumn, unknown: Counter[str]) -> Floats:
        """Return each row's position in `states`, or NaN, and count the rows of each code that has no state."""
        text, rows = distinct(column)
        positions = np.full(len(text), np.nan)
        # "Error" and "None" mark a gap among numbers, but here they are codes.
        is_blank = fits(text, r"(?i)^(\W*|nan|null|#?n/a)$")
        for at, (code, count) in enumerate(zip(text.to_pylist(), np.bincount(rows, minlength=len(text)), strict=True)):
            if state := self._state_of(_key(code)):
                positions[at] = self.states.index(state)
            elif not is_blank[at]:
                unknown[code] += int(count)
        return positions[rows]


def listed_codes(counts: Mapping[str, int]) -> str:
    """Return the commonest codes with their numbers of rows."""
    shown = ", ".join(f"{code[:40]!r} ({rows:,})" for code, rows in Counter(counts).most_common(_CODES_SHOWN))
    return shown + (f" and {len(counts) - _CODES_SHOWN:,} more" if len(counts) > _CODES_SHOWN else "")


def unknown_codes_note(counts: Mapping[str, int]) -> str:
    return (
        f"These status codes have no state, so their rows are judged by power alone: {listed_codes(counts)}. "
        f"{HOW_TO_MAP}"
    )
