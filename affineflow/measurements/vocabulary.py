"""What a header means, in English, German or Chinese."""

import re
import unicodedata
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

from affineflow.measurements.units import known_unit

# The first pattern that fits a whole header, once its qualifiers are set aside, names the column.
_NAMES = {
    "time": r"(data ?|valid |local |start |target )?time( ?stamp)?|date ?time|date and time|ts"
    r"|dat(um)? ?(und )?(uhr)?zeit|(uhr)?zeit(stempel|punkt)?|(日期|数据|统计|采集|记录|北京)?时间戳?|时刻",
    "date": r"date|datum|日期",
    "year": r"year|yyyy|jahr|年",
    "month": r"month|monat|月",
    "day": r"day|tag|日",
    "hour": r"hour|stunde|时|小时",
    "minute": r"minute|分|分钟",
    "turbine": r"(wind )?(turbine?|wtg|wt|wea|wec|anlagen?) ?(name|id|no|nr|number|nummer)?|asset id"
    r"|(风机|机组)(编?号|名称?| id)?",
    "forecast_u_m_s": r"u( wind| component of wind)?",
    "forecast_v_m_s": r"v( wind| component of wind)?",
    "wind_direction_degree": r"(absolute )?(wind ?)?(direction|dir|richtung)|wd(ir)?|wa|风向角?",
    "wind_speed_m_s": r"(wind ?)?(speed|spd|velocity|geschwindigkeit|geschw)|wind|ws(pd?)?|v wind|风速",
    "p_mw": r"(ac |lv |grid |net |total |wind |pv )?(active ?)?(power|output)( output)?|p( act| ac)?|patv|generation"
    r"|production|(wirk)?leistung|(有功|发电|输出)?功率|有功|出力",
    "irradiance_w_m2": r"(global|total|solar)? ?(horizontal )?(irrad(iance)?|radiation)|ghi|poa( global)?"
    r"|(global|ein)strahlung|总?辐(照度?|射)",
    "temperature_c": r"(air |ambient |outdoor |outside |aussen ?|luft ?|umgebungs ?)?temp(erature?)?|ot|t|aussen"
    r"|(环境)?温度|气温",
    "pressure_hpa": r"(air |surf(ace)? |barometric )?pres(sure)?|sp|luftdruck|大?气压",
    "air_density_kg_m3": r"(air )?dens(ity)?|rho|luftdichte|(空气)?密度",
    "pitch_degree": r"(blade )?pitch( ?angle| ?winkel)?|ba|blattwinkel|桨距角",
    "turbulence_intensity": r"turbulence( intensity)?|ti|turbulenz(intensität)?|湍流(强度)?",
    "shear_exponent": r"(wind )?shear( exponent)?|风切变(指数)?",
}
_PATTERNS = {name: re.compile(pattern) for name, pattern in _NAMES.items()}

FORECAST = re.compile(
    r"\b(forecast(ed|s)?|fcst|fc|nwp|pred(icted|iction)?|era|merra|gfs|ecmwf|reanalysis)\b"
    r"|s?(prognose|vorhersage)n?|预[报测]"
)
MAST = re.compile(r"\b((met ?|mess)?mast|tower|lidar|sodar)\b|测风塔")
CENTRAL_EUROPE = re.compile(r"(?<![a-z])(CES?T|MES?Z)(?![a-z])", re.IGNORECASE)
_MEASURED = re.compile(r"\b(measured|actual|observed|obs|lmd|nacelle|gemessene?|gondel|ist)\b|实[测际]|机舱")
_FILLER = re.compile(
    r"\b(avg|ave|average|mean|mittel(wert)?|mittlere|hub( height)?|at|utc|\d+ min)\b|平均值?|轮毂(高度)?|ø"
)
_HEIGHT = re.compile(r"\b(\d{1,3}) (?:m(?: ?(?:[nsew]{1,2}|[ab]))?\b|米(?:高度)?)|(?<=^[uv] )(10|100)$")
_TURBINE_TAG = re.compile(r"(\b[a-z]{1,7} |风机 |机组 )?\d+( \d+)?( 号?(风机|机组|机)|( 号))?")
_BRACKETS = re.compile(r"[(\[{]([^()\[\]{}]*)[)\]}]")


class Meaning(NamedTuple):
    """`column` is a tidy name as if measured. `source` is "forecast", "mast", "measured", or "" if not said."""

    column: str
    source: str = ""
    height_m: int = 0
    turbine: str = ""


def plain(header: object) -> str:
    """Return a header with one spelling for each character, and single spaces."""
    visible = re.sub("[\u200b-\u200f\ufeff]", "", unicodedata.normalize("NFKC", str(header)))
    return " ".join(visible.split())


def split_unit(header: str) -> tuple[str, str | None]:
    """Return a header without its unit, and the unit."""
    for match in reversed(list(_BRACKETS.finditer(header))):
        if unit := known_unit(match[1]):
            return header[: match.start()] + " " + header[match.end() :], unit
    for match in re.finditer(r"[ _/,-]+(in )?|(?<=[\u4e00-\u9fff])|(?<=[a-z])(?=[kM]W)", header):
        if unit := known_unit(header[match.end() :]):
            return header[: match.start()], unit
    return header, None


def words(text: str) -> str:
    """Return text in lower case, with a space between words, numbers and scripts."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text).casefold()
    return " ".join(re.findall(r"\d+|[\u4e00-\u9fff]+|[^\W\d_\u4e00-\u9fff]+", spaced))


@lru_cache(maxsize=4096)
def meaning_of(header: str) -> Meaning | None:
    """Return what a header names, or None for anything that is not plainly a column of the tidy frame."""
    if len(header) > 120:
        return None
    name, unit = split_unit(header)
    text = words(CENTRAL_EUROPE.sub("", re.sub(r"\b(UTC|GMT) ?[+-][\d:]+", "", name)))
    sources = {"forecast": FORECAST, "mast": MAST, "measured": _MEASURED}
    source = next((source for source, pattern in sources.items() if pattern.search(text)), "")
    for pattern in (*sources.values(), _FILLER):
        text = " ".join(pattern.sub(" ", text).split())
    height = _HEIGHT.search(text)
    height_m = int(height[1] or height[2]) if height else 0
    text = " ".join(_HEIGHT.sub(" ", text).split())
    if column := _column_named(text):
        if column == "p_mw" and (height_m in (1, 2, 3) or unit in ("hPa", "Pa", "kPa")):
            column = "pressure_hpa"
        if column == "forecast_v_m_s" and not height_m and text == "v":
            column = "wind_speed_m_s"
        return Meaning(column, source, height_m)
    for tag in (_TURBINE_TAG.match(text), *(_TURBINE_TAG.fullmatch(text, at.end()) for at in re.finditer(" ", text))):
        column = tag and _column_named((text[: tag.start()] + text[tag.end() :]).strip())
        if tag and column in ("p_mw", "wind_speed_m_s", "wind_direction_degree", "pitch_degree"):
            written = re.search(r"[\W_]*".join(map(re.escape, tag[0].split())), name, re.IGNORECASE)
            return Meaning(column, source, height_m, written[0] if written else tag[0])
    return None


def _column_named(text: str) -> str | None:
    return next((column for column, pattern in _PATTERNS.items() if pattern.fullmatch(text)), None)


def legend_units_at(headers: Sequence[str]) -> int | None:
    """Return the position of the units, if these are the headers of a list of variables."""
    if not headers or not re.match(r"variable|column|signal|field|spalte|字段", words(headers[0])):
        return None
    return next((at for at, header in enumerate(headers) if re.match(r"units?\b|einheit|单位", words(header))), None)


def is_turbine_name(header: str) -> bool:
    return bool(_TURBINE_TAG.fullmatch(words(split_unit(header)[0])))
