"""What the header of a time column says beside its name: a zone, a format, or that periods are named by their end."""

import re

from affineflow.measurements.zones import Zone, without_zone, zone_in

BRACKETS = re.compile(r"[(\[{]([^()\[\]{}]*)[)\]}]")
_PERIOD_END = re.compile(r"(?i:(?<![a-z])(end(ing|e)?|bis)(?![a-z]))|End(?![a-z])|结束")
_PERIOD_WORDS = re.compile(
    r"(?<![a-z])(start(ing)?|begin(ning|n)?|end(ing|e)?|from|von|bis|of|the|interval|period|step)(?![a-z])|开始|结束",
    re.IGNORECASE,
)
_DATE_FORMAT = re.compile(
    r"(?<![a-z])(?:(?P<day>(dd?|tt|%d)[-/. ](mm?|%m)[-/. ](yy|jj|%y))|(?P<month>(mm?|%m)[-/. ](dd?|%d)[-/. ](yy|%y))"
    r"|(?P<year>(yy|jj)[-/.]mm[-/.](dd|tt)))",
    re.IGNORECASE,
)
_DURATION = re.compile(r"m?s|sec(onds)?|min(utes)?|h|hrs?|hours|d|days", re.IGNORECASE)
_NO_ZONE = re.compile(
    r"[ymdhstjfbipz]+|iso|rfc|unix|epoch|excel|serial|format|date|time(stamp)?|datum|(uhr)?zeit|uhr|am|pm"
    r"|year|month|days?|hours?|hrs?|min(utes?)?|sec(onds?)?|avg|average|mean|valid|forecast|prognose|measured"
    r"|scada|server|logger|system|plc|controller|turbine|string|text|stamp|[年月日时分秒]+",
    re.IGNORECASE,
)


def bare_name(header: str) -> str:
    """Return a header without its zone, format and words on periods. A duration's unit stays: it tells no time."""
    name = BRACKETS.sub(lambda bracket: bracket[0] if _DURATION.fullmatch(bracket[1]) else " ", header)
    name = re.sub(r"(?i)(?<![a-z])(yy(yy)?|jjjj|mm|dd|tt|hh)([-/.:](yy(yy)?|jjjj|mm|dd|tt|ss))+", " ", name)
    return _PERIOD_WORDS.sub(" ", without_zone(name))


def zone_of_header(header: str) -> Zone | None:
    """Return the zone in a header. Words in brackets that are not understood may be one, as in `Time (Berlin)`."""
    if zone := zone_in(header):
        return zone
    remarks = _PERIOD_WORDS.sub(" ", " ".join(BRACKETS.findall(header)))
    if all(_NO_ZONE.fullmatch(word) for word in re.findall(r"[^\W\d_]+", remarks)):
        return None
    return Zone(header)


def first_in_date(text: str) -> str | None:
    """Return "day", "month" or "year" (of two digits), if a text shows a format such as DD.MM.YYYY."""
    shown = _DATE_FORMAT.search(text)
    return shown and next(part for part in ("day", "month", "year") if shown[part])


def names_period_end(header: str) -> bool:
    return bool(_PERIOD_END.search(header))
