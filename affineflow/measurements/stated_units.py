"""Units that a line of text gives, such as "Wind speeds in knots" or "Units: kW, m/s"."""

import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from affineflow.measurements.schema import READABLE
from affineflow.measurements.units import known_unit, looks_like_unit, measures, names_measure, written_unit
from affineflow.measurements.vocabulary import (
    OTHER_QUANTITY,
    is_description,
    is_qualifier,
    meaning_of,
    names_machine_part,
    source_in,
    words,
)

_KINDS = ("speed", "power", "irradiance", "temperature", "pressure", "density", "direction")
_UNIT_WORD = re.compile(r"units?|einheit(en)?", re.IGNORECASE)
_NUMBER = re.compile(r"[-+]?\d[\d.,]*")
_YEAR = re.compile(r"(19|20)\d\d")
_IN = ("in", "In", "IN", "en", "em")
_STATISTIC = re.compile(r"\b(max(imum)?|min(imum)?|gusts?|std)\b", re.IGNORECASE)
_SCALE = re.compile(r"0[.,]0*1|tenths?|hundredths?|[x×*/]|[x×*/]10+", re.IGNORECASE)


class StatedUnit(NamedTuple):
    """`unit` is as written if it is not known. `kind` and `source` are "" where the text does not say them."""

    unit: str
    kind: str
    source: str
    line: str


def units_stated_in(line: str) -> Iterator[StatedUnit]:
    text = line.replace("单位", " unit ")
    on_units = any(map(_UNIT_WORD.fullmatch, words(text).split()))
    # "Power (kW), 2050" gives a value, and no unit of a column.
    if re.search(r"[)\]][:,] ?[-+]?\d[\d.,]*$", text):
        return
    # In "Wind speed; km/h" the unit stands alone. Beside a number, it would be that number's.
    is_bare = not re.search(r"\d", text) and not OTHER_QUANTITY.search(words(text))
    for clause in _clauses(text):
        name = words(clause)
        if OTHER_QUANTITY.search(name) or ("temp" in name and names_machine_part(name)):
            continue
        tokens = re.sub(r"[:=()\[\]\"]|\.$", " ", clause).split()[:30]
        for unit, kind in _units_in(tokens, on_units or (is_bare and _is_speed_unit(clause))):
            yield StatedUnit(unit, kind, source_in(name), line)


def _is_speed_unit(text: str) -> bool:
    unit = known_unit(text)
    return unit is not None and measures(unit, "speed") and len(text.strip()) > 2


def _clauses(text: str) -> Iterator[str]:
    """Yield the parts of a line that each give a unit. "Speed and gusts in knots" is one."""
    for sentence in re.split(r"[,;](?!\d)|\. ", text):
        *firsts, last = re.split(" and | und ", sentence, flags=re.IGNORECASE)
        subjects: list[str] = []
        for part in firsts:
            if any(_known_units(part.split())) or " in " in part:
                yield _joined([*subjects, part])
                subjects = []
            else:
                subjects.append(part)
        yield _joined([*subjects, last])


def _joined(parts: list[str]) -> str:
    return _STATISTIC.sub("", " ".join(parts)) if len(parts) > 1 else parts[0]


def _units_in(tokens: list[str], on_units: bool) -> Iterator[tuple[str, str]]:
    kinds = [kind for kind in map(_kind_named, tokens) if kind]
    found = list(_known_units(tokens))
    for start, end, unit in found:
        before, after = tokens[start - 1] if start else "", tokens[end] if end < len(tokens) else ""
        is_dated = before in _IN and _is_dated_speed(unit, after)
        ends_in_value = _NUMBER.fullmatch(after) and end == len(tokens) - 1 and not is_dated
        is_of_a_value = _NUMBER.fullmatch(before) or ends_in_value
        if (
            _SCALE.fullmatch(before)
            or _SCALE.fullmatch(after)
            or (before == "of" and _SCALE.fullmatch(tokens[start - 2]))
        ):
            yield from ((" ".join(tokens[max(start - 2, 0) :]), kind) for kind in _KINDS if measures(unit, kind))
        elif is_of_a_value or (before == "from" and len(found) > 1):
            continue
        elif kinds:
            yield from ((unit, kind) for kind in dict.fromkeys(kinds) if measures(unit, kind))
        elif (on_units or before in _IN) and unit not in ("%", "°"):
            yield from ((unit, kind) for kind in _KINDS if measures(unit, kind))
    if not found and (unknown := _measure_named(tokens, on_units) or _unknown_unit(tokens)):
        yield unknown


def _is_dated_speed(unit: str, number: str) -> bool:
    """In "Wind speed in knots 2024" the number is a year. In "Power in kW 2000" it may be the power."""
    return measures(unit, "speed") and bool(_YEAR.fullmatch(number))


def _measure_named(tokens: list[str], on_units: bool) -> tuple[str, str] | None:
    """Return a measure such as furlongs, wherever it follows its quantity, and its kind."""
    for at in range(1, len(tokens)):
        if _NUMBER.fullmatch(tokens[at - 1]) or not names_measure(unit := " ".join(tokens[at:])):
            continue
        kinds = [kind for kind in map(_kind_named, tokens[:at]) if kind]
        if kinds and (tokens[at - 1] in _IN or _kind_named(tokens[at - 1])):
            return unit, kinds[-1]
        if on_units and at == 1:
            return unit, ""
    return None


def _known_units(tokens: list[str]) -> Iterator[tuple[int, int, str]]:
    """Yield where each unit starts and ends, and its usual spelling. It may have three words: miles per hour."""
    start = 0
    while start < len(tokens):
        for end in range(min(start + 3, len(tokens)), start, -1):
            if (unit := known_unit(" ".join(tokens[start:end]))) and tokens[end : end + 1] != ["per"]:
                yield start, end, unit
                start = end - 1
                break
        start += 1


def _unknown_unit(tokens: list[str]) -> tuple[str, str] | None:
    """Return what stands where a unit should, and its kind. "Wind speeds in Spain" has none."""
    cues = [at for at, token in enumerate(tokens) if token == "in" or _UNIT_WORD.fullmatch(token)]
    start = cues[-1] + 1 if cues else len(tokens) - 1
    unit = " ".join(tokens[start:]).removeprefix("is ").removeprefix("are ")
    if not written_unit(unit) or _NUMBER.fullmatch(unit) or (is_qualifier(unit) and not looks_like_unit(unit)):
        return None
    kinds = [kind for kind in map(_kind_named, tokens[:start]) if kind]
    is_keyed = bool(cues) and tokens[cues[-1]] != "in"
    if not kinds:
        return (unit, "") if is_keyed and (looks_like_unit(unit) or unit.lower() in ("imperial", "english")) else None
    follows_name = bool(_kind_named(tokens[start - 2 if cues else start - 1]))
    is_word = bool(cues) and follows_name and unit.isalpha() and not unit.istitle() and not is_description(unit)
    is_shaped = looks_like_unit(unit) and (bool(cues) or follows_name) and not unit[0].isupper()
    return (unit, kinds[-1]) if (is_keyed and follows_name) or is_word or is_shaped else None


def _kind_named(word: str) -> str | None:
    for singular in (word, word.removesuffix("s"), word.removesuffix("en")):
        meaning = meaning_of(singular)
        if meaning and meaning.column in READABLE and READABLE[meaning.column].kind in _KINDS:
            return READABLE[meaning.column].kind
    return None


def units_for(column: str, stated: Iterable[StatedUnit]) -> list[StatedUnit]:
    """Return the statements that hold for a tidy column, one for each unit."""
    kind = READABLE[column].kind
    source = next((source for source in ("forecast", "mast") if column.startswith(source)), "measured")
    fitting = [] if column == "pitch_degree" else [unit for unit in stated if unit.source in ("", source)]
    of_kind = [unit for unit in fitting if unit.kind == kind]
    of_any = [unit for unit in fitting if not unit.kind and kind in ("speed", "irradiance", "temperature")]
    closest = [unit for unit in of_kind if unit.source] or of_kind or of_any
    return list({unit.unit: unit for unit in closest}.values())
