"""Periods such as 06:00-07:00, which count from their start and may look like a time with an offset."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pyarrow.compute as pc

from affineflow.arrays import Floats, Mask
from affineflow.measurements.numbers import fits

_DATE = r"\d{1,4}[-/.年] ?\d\d?[-/.月] ?\d{1,4}[日.]?(?:t|,? +|[,_])"
_CLOCK = r"\d\d?(?::\d\d(?::\d\d)?)?(?: ?[ap]m)?"
_ZONE = r"(?: ?uhr)?(?: ?(?:z|[a-z]{3,4}|[-+]\d\d:\d\d))?"
_TO = r"(?: - | ?[–—~] ?| to | bis )"
# None of these can be read as an offset.
_PLAIN_PERIODS = [
    (rf"^({_DATE}{_CLOCK})({_ZONE})(?:{_TO}|[-/]){_DATE}{_CLOCK}({_ZONE})$", r"\1|\2|\3"),
    (rf"^({_DATE}{_CLOCK})(){_TO}{_CLOCK}({_ZONE})$", r"\1|\2|\3"),
    (rf"^({_DATE}{_CLOCK})()-\d\d?:\d\d:\d\d({_ZONE})$", r"\1|\2|\3"),
    (rf"^({_DATE}{_CLOCK})()-{_CLOCK}( ?[a-z]{{3,4}}| ?[ap]m\b|[-+]\d\d:\d\d)$", r"\1|\2|\3"),
    (r"\|([^|]+)\|.*$", r"\1"),  # the start's own zone
    (r"\|\|(?: ?[ap]m)?", ""),  # or else the end's
]
_PERIOD_OR_OFFSET = (
    rf"^(?P<start>{_DATE}(?P<hour>\d\d?)(?::(?P<minute>\d\d))?)-(?P<end_hour>\d\d?):?(?P<end_minute>\d\d)?$"
)
_DASHED_CLOCK = rf"^(?P<start>(?:{_DATE}|\d{{4}}-\d\d-\d\d-)\d\d)-(?P<minute>[0-5][05])$"


def _with_colons(text: Any) -> Any:
    """06-10 is ten past six if the hour comes again with other minutes. Nor is 06-00 a period in every row."""
    parts = pc.extract_regex(text, _DASHED_CLOCK).drop_null()
    if not len(parts) or len(parts) < fits(text, r"\d-\d+$").sum():
        return text
    hours, minutes = (pc.struct_field(parts, name).unique().to_pylist() for name in ("start", "minute"))
    if len(hours) < len(parts) or minutes == ["00"] or max(minutes) > "24":
        return pc.replace_substring_regex(text, _DASHED_CLOCK, r"\1:\2")
    return text


def period_starts(text: Any, refuse: Callable[[Mask, str], None]) -> Any:
    """Return distinct cells in lower case, with each period cut to its start."""
    text = _with_colons(text)
    for pattern, replacement in _PLAIN_PERIODS:
        text = pc.replace_substring_regex(text, pattern, replacement)
    parts = pc.extract_regex(text, _PERIOD_OR_OFFSET)
    doubtful = np.asarray(parts.is_valid())
    if not doubtful.any():
        return text
    start_min, end_min = (_minutes(parts.filter(doubtful), prefix) for prefix in ("", "end_"))
    if len(set(start_min)) > 1:
        # An offset stays, but for summer time. A period's end moves with its start.
        are_periods = len(set(end_min)) > 2 or len(set((end_min - start_min) % 1440)) == 1 or end_min.max() > 720
    elif not fits(text, r"^\d{4}-")[doubtful].all():
        are_periods = bool((end_min > start_min).all() or (end_min == 0).all())
    else:
        are_periods = end_min.max() > 720
        if not are_periods and ((start_min < end_min) & (end_min <= start_min + 180)).all():
            refuse(
                doubtful & ~fits(text, r"\dt\d"),
                "may be a period or have a UTC offset. Write a period with spaces around its dash, "
                "or state time_format (--time-format) as '%Y-%m-%d %H:%M%z'.",
            )
    return pc.if_else(doubtful, pc.struct_field(parts, "start"), text) if are_periods else text


def _minutes(parts: Any, prefix: str) -> Floats:
    hours, minutes = (pc.utf8_lpad(pc.struct_field(parts, prefix + name), 1, "0") for name in ("hour", "minute"))
    return np.asarray(60 * np.asarray(hours.cast("float64")) + np.asarray(minutes.cast("float64")))
