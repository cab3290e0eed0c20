"""The time zone that a header or a line of text names."""

import re
import zoneinfo
from typing import NamedTuple

_NAMES_BY_HOURS = {
    -8: "PST",
    -7: "MST PDT",
    -6: "MDT",
    -5: "EST CDT",
    -4: "EDT",
    -3: "BRT",
    0: "UTC GMT WET",
    1: "CET MEZ WEST",
    2: "CEST MESZ EET SAST",
    3: "EEST MSK",
    8: "AWST BJT HKT SGT",
    9: "JST KST",
    9.5: "ACST",
    10: "AEST",
    10.5: "ACDT",
    11: "AEDT",
    12: "NZST",
    13: "NZDT",
}
#: Minutes ahead of UTC.
ABBREVIATIONS = {name: round(60 * hours) for hours, names in _NAMES_BY_HOURS.items() for name in names.split()}
# Above a column, the others are often written for a clock that also follows summer time.
_ALL_YEAR = ("UTC", "GMT", "SAST", "MSK", "BJT", "HKT", "SGT", "AWST", "JST", "KST")
# Each of these stands for several zones.
_AMBIGUOUS = ("CST", "IST", "BST", "AST", "LST", "LT", "ET", "CT", "MT", "PT", "EPT", "CPT", "PPT")

_ABBREVIATION = re.compile(rf"(?<![^\W_])({'|'.join([*ABBREVIATIONS, *_AMBIGUOUS])})(?![a-z])", re.IGNORECASE)
_OFFSET = re.compile(
    r"(?:(?:UTC|GMT) ?|^|(?<=[(\[])|(?<= )(?=[-+]\d\d:?\d\d))"
    r"(?P<sign>[-+]) ?(?P<hours>\d\d?)(?::?(?P<minutes>\d\d)(?::00)?|(?P<fraction>[.,]\d+))?(?!\d)",
    re.IGNORECASE,
)
_REGION = re.compile(r"[A-Z][A-Za-z]+(/[A-Z][\w+-]+){1,2}")
_BEIJING = re.compile(r"北京(?=时间)|beijing(?= time)|china standard(?= time)", re.IGNORECASE)
_UTC_IN_WORDS = re.compile(
    r"(?i)(coordinated )?universal time( coordinated)?|greenwich mean time|\b(UTC ?/ ?GMT|GMT ?/ ?UTC)\b"
)
# In a sentence these are zones only in capitals.
_ALSO_WORDS = re.compile(r"\b([Ww]est|[Ww]et|est|et)\b")
_LOCAL = re.compile(
    r"(?<![a-z])(local|lokale?|orts(?=zeit)|lokal(?=zeit)|(standard|solar|winter|summer|daylight)(?= ?time)"
    r"|(winter|sommer|normal)(?=zeit)|(eastern|central|mountain|pacific|european)(?= time))|当地|本地",
    re.IGNORECASE,
)
_SUMMER_TIME = re.compile(r"\b(dst|daylight|summer|sommerzeit)|夏令时", re.IGNORECASE)
NEGATION = re.compile(r"\b(no|not|none|without|off|false|ohne|keine?|nein)\b|无", re.IGNORECASE)
# Windows names a zone by its offset in winter, as "(UTC+01:00) Amsterdam" or "GMT Standard Time".
_WINDOWS_NAME = re.compile(r"\((UTC|GMT)[^)]*\) (?!UTC|Beijing|China)[A-Z]|GMT Standard")


class Zone(NamedTuple):
    """`name` is an IANA name or an offset, or None if `text` leaves it open. Then `offset_min` may be one it has."""

    text: str
    name: str | None = None
    offset_min: int | None = None


def fixed_zone(text: str, offset_min: float) -> Zone:
    minutes = round(offset_min)
    if abs(minutes) > 14 * 60 or minutes % 15 or abs(minutes - offset_min) > 1e-6:
        return Zone(text)
    name = f"{'-' if minutes < 0 else '+'}{abs(minutes) // 60:02}:{abs(minutes) % 60:02}"
    return Zone(text, name if minutes else "UTC", minutes)


def zone_in(text: str) -> Zone | None:
    """Return the zone that a text mentions, if any."""
    for region in _REGION.finditer(text):
        if _is_region(region[0]):
            return Zone(text, region[0])
    spaced = "UTC" if text.upper() in ("Z", "ZULU") else _spaced(_UTC_IN_WORDS.sub("UTC", text))
    offsets = [_minutes(offset) for offset in _OFFSET.finditer(spaced)]
    offsets += [480] * bool(_BEIJING.search(spaced))
    no_offsets = _OFFSET.sub(" ", spaced)
    abbreviations = list(dict.fromkeys(word.upper() for word in _ABBREVIATION.findall(no_offsets)))
    meant = [*offsets, *(ABBREVIATIONS[word] for word in abbreviations if word in ABBREVIATIONS)]
    if not meant:
        return Zone(text) if abbreviations or _LOCAL.search(spaced) else None
    # As in "UTC+1/+2" and "UTC 8".
    unread_number = re.search(
        r"/ ?[-+]?\d\d?\b(?![-/.:])|(UTC|GMT) ?\d\d?\b(?! ?min|[-/.:])", no_offsets, re.IGNORECASE
    )
    summer_time = _SUMMER_TIME.search(spaced) and not NEGATION.search(spaced)
    if len(set(meant)) > 1 or len(abbreviations) > 1 or summer_time or _WINDOWS_NAME.search(spaced):
        return Zone(text, None, round(meant[0]))
    if unread_number:
        return Zone(text)
    if offsets or abbreviations[0] in _ALL_YEAR or (NEGATION.search(spaced) and _SUMMER_TIME.search(spaced)):
        return fixed_zone(text, meant[0])
    return Zone(text, None, round(meant[0]))


def zone_in_sentence(text: str) -> Zone | None:
    zone = zone_in(_ALSO_WORDS.sub("", text))
    return zone and zone._replace(text=text)


def without_zone(text: str) -> str:
    text = _spaced(_REGION.sub(lambda region: " " if _is_region(region[0]) else region[0], text))
    for pattern in (_OFFSET, _ABBREVIATION, _BEIJING, _LOCAL):
        text = pattern.sub(" ", text)
    return text


def _spaced(text: str) -> str:
    text = re.sub(r"(?<=[a-z])(?=[A-Z])|_|(?<=[\u4e00-\u9fff])(?=[A-Z])", " ", re.sub("[−–]", "-", text))
    text = re.sub(r"(?i)(?<=UTC|GMT) ?plus ?", "+", text)
    return re.sub(r"(?i)(?<=UTC|GMT) ?minus ?", "-", text)


def _minutes(offset: re.Match[str]) -> float:
    hours = float(offset["hours"] + (offset["fraction"] or "").replace(",", "."))
    return (60 * hours + int(offset["minutes"] or 0)) * (-1 if offset["sign"] == "-" else 1)


def _is_region(name: str) -> bool:
    try:
        zoneinfo.ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        return False
    return True
