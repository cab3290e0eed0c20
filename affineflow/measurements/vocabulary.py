"""What a header means, in English, German or Chinese."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import NamedTuple

from affineflow.measurements.schema import READABLE
from affineflow.measurements.stamp_labels import BRACKETS, bare_name
from affineflow.measurements.units import MEASURE, known_unit, looks_like_unit, suits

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
    "second": r"second|sekunde|秒",
    "start": r"from|start|von|beginn",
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
# These count only where no column has one of the names above.
_SPARE_NAMES = {
    "time": r"(date (and )?|pc ?)time ?stamp",
    "turbine": r"(wind ?)?(turb(ine?)?|wtg|wt|wea|wec|wka|anlagen?) ?(serial ?)?"
    r"(id(ent(ifier|ity)?)?|name|no|nr|num(ber|mer)?|code|label|title|tag|ref|key|index|kennung|bezeichnung)?"
    r"|(id|name) (of )?turbine|wind(energie|kraft)anlage|[ée]olienne|aerogenerador"
    r"|(风力?发?电机组?|风机|机位)(编?号码?|编码|名称?)",
    "irradiance_w_m2": r"shortwave radiation|global tilted irradiance",
    "temperature_c": r"dry ?bulb( temp(erature)?)?|(external|exterior|amb|ext) temp(erature)?"
    r"|temp(erature)? (ambient|outside)",
    "pressure_hpa": r"(surface air|atmospheric|ambient|station) pressure",
    "pitch_degree": r"blade angle( pitch position)?( [abc])?",
}
_TIMING = ("time", "date", "year", "month", "day", "hour", "minute")
#: Names of a column that holds turbines if it holds several names, and else a farm or a logger.
UNIT_NAME = re.compile(
    r"(unit|asset|machine|device|station|generator|equipment|plant) ?(id|name|no|nr|number|code)"
    r"|unit|asset|machine|serial( no| number)?|seriennummer|设备(编号|名称)"
)
ZONE_NAME = re.compile(r"time ?zone|tz|zeitzone|时区|(utc|gmt) offset")
#: Words that make a quantity another one: a statistic, a target, or that of a part of the machine.
OTHER_QUANTITY = re.compile(
    r"\b(max|min(?<!\d min)|m(ax|in)imum|std|st ?dev|sd|deviation|sigma|var|gusts?|peak|sum|count|status|flag"
    r"|quality|rated|nominal|installed|capacity|limit|set ?point|target|ref|threshold|cut|possible|potential"
    r"|availab\w+|loss(es)?|factor|reactive|apparent|relative|error|raw|gear\w*|gen|generator|bearing|rotor|stator"
    r"|oil|water|brake|converter|inverter|trafo|transformer|cabinet|battery|cpu|motor|module|panel|cell|inside"
    r"|internal|indoor|soil|dew|getriebe\w*|lager|innen)\b|nennleistung|额定|齿轮箱|发电机"
)

FORECAST = re.compile(
    r"\b(forecast(ed|s)?|fcst|fc|nwp|pred(icted|iction)?|era|merra|gfs|ecmwf|open meteo|reanalysis)\b"
    r"|s?(prognose|vorhersage)n?|预[报测]"
)
MAST = re.compile(r"\b((met ?|mess)?mast|tower|lidar|sodar)\b|测风塔")
_CLOCK_ZONE = re.compile(r"(?<![a-z])(CES?T|MES?Z)(?![a-z])|\b(UTC|GMT) ?[+-][\d:]+", re.IGNORECASE)
_MEASURED = re.compile(r"\b(measured|actual|observed|obs|lmd|nacelle|gemessene?|gondel|ist)\b|实[测际]|机舱")
_FILLER = re.compile(
    r"\b(avg|ave|average|mean|mittel(wert)?|mittlere|hub( height)?|at|utc|\d+ min)\b|平均值?|轮毂(高度)?|ø"
)
_HEIGHT = re.compile(r"\b(\d{1,3}) (?:m(?: ?(?:[nsew]{1,2}|[ab]))?\b|米(?:高度)?)|(?<=^[uv] )(10|100)$")
_TURBINE_TAG = re.compile(r"(\b[a-z]{1,7} |风机 |机组 )?\d+( \d+)?( 号?(风机|机组|机)|( 号))?")
_SENSOR_TAG = re.compile(r"(sensor|anem|vane|ch|channel|blade|blatt|boom|geber) \d")
_OTHER_TAG = re.compile(r"(phase|max|min|std|limit|factor|member) \d")
_MACHINE_PART = re.compile(r"\b(nacelle|gondel|tower|(?<!at )hub(?! height))\b|机舱|轮毂(?!高度)")
_OUTDOORS = re.compile(r"ambient|\bamb\b|outdoor|outside|exter|aussen|umgebung|baro|\bmet\b|环境|气温|大气")
# NRG's loggers write channel, type of sensor, height, boom, statistic and unit: Ch1_Anem_80.00m_N_Avg_m/s.
_NRG_MEAN = re.compile(
    r"Ch\d+_(?P<type>Anem|Vane|Analog)_(?:(?P<height>\d+(?:\.\d+)?)(?P<length>m|ft))?_[^_]*_?Avg(_|\b)"
)
_INNER_UNIT = re.compile(
    r"(?:(?<=[ _.<-])|(?<=[a-z])(?=[A-Z]))"
    r"(?i:km[/_]?h|km?ph|mph|knots?|kts|fps|mps|m[/_]s|[km]w|deg[cf]|[hk]pa|mbar|inhg"
    r"|k[nt](?=[ _](?:avg|mean|\d+ ?m)))(?![a-zA-Z])"  # KN alone may be a turbine's initials
)
_SCALE = re.compile(r"(?<![A-Za-z\d])[x×*] ?10+$|(?<=[)\]]) ?/ ?10+$")
_OF_A_SENSOR = re.compile(
    r"[a-z]|[nsew]{2,3}|(north|south)?(east|west)?|nord|süd|ost|top|upper|lower|left|right|main|primary|secondary"
    r"|back ?up|(un)?corrected|filtered|scada|(ultra)?sonic|cup|anemometer|sensor|meter|total|net|gross|farm|park|ac|dc"
)
_LAST_MEASURE = re.compile(rf"(?<=[ _(\[])(?P<unit>(in )?{MEASURE})[)\]]?([ _](avg|mean|\d+ ?m))*$", re.IGNORECASE)
# Words that describe or date a quantity. Few units end as adjectives and participles do.
_DESCRIPTION = re.compile(
    r"\w{3,}(ed|ly|ing|al|ive)|est|calc|old|new|n/a|spinner|(win|sum)[tm]er|autumn|fall|operation|use|detail"
)
_MAKERS_NAME = re.compile(r"[A-Z][a-z]{3,}[a-rt-z]|Thies|Vestas|Siemens")  # a plural is more likely a unit
# Open-Meteo appends the model or the run to a variable: wind_speed_100m_icon_seamless, ..._previous_day1.
_MODEL_RUN = re.compile(
    r"(?<=[a-z])_(previous_day\d|best_match|(icon|gfs|ecmwf|era5|meteofrance|ukmo|gem|jma|metno|knmi|dmi|ncep)_)\w*"
)
_LAST_RATIO = re.compile(r"[ _]((?:[kcdm]?m|mi|miles|nm|ft|in|yd|[km]?[wj]|btu|k?g|lb)/\w+)$", re.IGNORECASE)


class Meaning(NamedTuple):
    """`column` is a tidy name as if measured. `source` is "forecast", "mast", "measured", or "" if not said.

    A `spare` column gives way to any other of its kind.
    """

    column: str
    source: str = ""
    height_m: int = 0
    turbine: str = ""
    spare: bool = False


def plain(header: object) -> str:
    """Return a header with one spelling for each character, and single spaces."""
    visible = re.sub("[\u200b-\u200f\ufeff]", "", unicodedata.normalize("NFKC", str(header)))
    return " ".join(visible.split())


def split_unit(header: str) -> tuple[str, str | None]:
    """Return a header without its unit, and the unit."""
    if _SCALE.search(header):
        return header, None
    for match in reversed(list(BRACKETS.finditer(header))):
        if unit := known_unit(match[1]):
            return header[: match.start()] + " " + header[match.end() :], unit
        for part in re.split("[,;] ", match[1]):
            if unit := known_unit(part):
                return header[: match.start()] + match[0].replace(part, "") + header[match.end() :], unit
    if _ratio_or_scale(header):
        return header, None
    for match in re.finditer(r"[ _/,-]+(in )?|(?<=[\u4e00-\u9fff])|(?<=[a-z])(?=[kM]W)", header):
        if unit := known_unit(header[match.end() :]):
            return header[: match.start()], unit
    if inner := _INNER_UNIT.search(header):
        return header[: inner.start()] + " " + header[inner.end() :], known_unit(inner[0])
    return header, None


def _ratio_or_scale(header: str) -> str | None:
    """Return what is built like a unit in a header, but is not known as one."""
    shaped = [text for text in BRACKETS.findall(header) if looks_like_unit(text)] + _LAST_RATIO.findall(header)
    shaped += _SCALE.findall(header)
    return next((text for text in reversed(shaped) if not known_unit(text) and not is_description(text)), None)


def unknown_unit(header: str) -> str | None:
    """Return what stands for a unit in a header that has no known one, as in `Speed (km/day)` and `Power (PS)`."""
    if split_unit(header)[1]:
        return None
    if shaped := _ratio_or_scale(header):
        return shaped
    if measure := _LAST_MEASURE.search(header):
        return measure["unit"]
    last = re.search(r"[(\[]([^\W\d_]{1,9}|[a-z]+H2O)[)\]]$", header)
    if not last or is_qualifier(last[1]) or is_description(last[1]) or _MAKERS_NAME.fullmatch(last[1]):
        return None
    return None if _named(header) or not _named(header[: last.start()]) else last[1]


def is_qualifier(text: str) -> bool:
    """Whether a text, where a unit might stand, names a statistic, a sensor, a part or a turbine."""
    name = words(text)
    named = OTHER_QUANTITY.search(name) or _MACHINE_PART.search(name) or _OF_A_SENSOR.fullmatch(name)
    return bool(named or source_in(name) or _HEIGHT.fullmatch(name) or _TURBINE_TAG.fullmatch(name))


def is_description(text: str) -> bool:
    return bool(_DESCRIPTION.fullmatch(text.casefold()))


def words(text: str) -> str:
    """Return text in lower case, with a space between words, numbers and scripts."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text).casefold()
    return " ".join(re.findall(r"\d+|[\u4e00-\u9fff]+|[^\W\d_\u4e00-\u9fff]+", spaced))


@lru_cache(maxsize=4096)
def meaning_of(header: str) -> Meaning | None:
    """Return what a header names, or None for anything that is not plainly a column of the tidy frame."""
    if len(header) > 120:
        return None
    if meaning := _named(header):
        return meaning
    if (variable := _MODEL_RUN.sub("", header)) != header and not OTHER_QUANTITY.search(words(header)):
        meaning = None if "member" in header else _named(variable)
        return meaning and meaning._replace(source="forecast", spare=True)
    timing = _column_named(words(bare_name(header)).replace("tmstamp", "timestamp"), _NAMES)
    if timing in _TIMING:
        return Meaning(timing, spare=True)
    unit = unknown_unit(header)
    meaning = _named("".join(header.rsplit(unit, 1))) if unit else None
    return meaning._replace(spare=True) if meaning and meaning.column in READABLE else None


def _named(header: str) -> Meaning | None:
    name, unit = split_unit(header)
    if channel := _NRG_MEAN.search(header):
        return _nrg_channel(channel, unit)
    whole = words(_CLOCK_ZONE.sub("", re.sub(r"(?<=\d)[.,]\d+(?= ?m(?![a-z]))", "", name)))
    source, text = source_in(whole), whole
    for pattern in (FORECAST, MAST, _MEASURED, _FILLER):
        text = " ".join(pattern.sub(" ", text).split())
    height = _HEIGHT.search(text)
    height_m = int(height[1] or height[2]) if height else 0
    text = " ".join(_HEIGHT.sub(" ", text).split())
    usual = _column_named(text, _NAMES)
    if column := usual or _column_named(text, _SPARE_NAMES):
        if column == "p_mw" and (height_m in (1, 2, 3) or (unit and suits(unit, "pressure"))):
            column = "pressure_hpa"
        if column == "forecast_v_m_s" and not height_m and text == "v":
            column = "wind_speed_m_s"
        return None if _is_of_the_machine(column, whole) else Meaning(column, source, height_m, spare=not usual)
    for tag in (_TURBINE_TAG.match(text), *(_TURBINE_TAG.fullmatch(text, at.end()) for at in re.finditer(" ", text))):
        if tag is None or _OTHER_TAG.match(tag[0]):
            continue
        column = _column_named((text[: tag.start()] + text[tag.end() :]).strip(), _NAMES)
        if column in ("p_mw", "wind_speed_m_s", "wind_direction_degree", "pitch_degree"):
            if _is_of_the_machine(column, whole):
                return None
            if _SENSOR_TAG.match(tag[0]) and column != "p_mw":
                return Meaning(column, source, height_m, spare=True)
            written = re.search(r"[\W_]*".join(map(re.escape, tag[0].split())), name, re.IGNORECASE)
            return Meaning(column, source, height_m, written[0] if written else tag[0])
    return None


def source_in(text: str) -> str:
    """Return "forecast", "mast" or "measured" if these words say so, else ""."""
    sources = {"forecast": FORECAST, "mast": MAST, "measured": _MEASURED}
    return next((source for source, pattern in sources.items() if pattern.search(text)), "")


def names_machine_part(text: str) -> bool:
    return bool(_MACHINE_PART.search(text)) and not _OUTDOORS.search(text)


def _is_of_the_machine(column: str, text: str) -> bool:
    """A nacelle's wind speed is the wind's, but its temperature and its direction are its own."""
    if column == "wind_direction_degree":
        return bool(re.search(r"nacelle|gondel|机舱", text)) and not re.search(r"wind|\bw[da]|风向", text)
    return column in ("temperature_c", "pressure_hpa") and names_machine_part(text)


def _nrg_channel(channel: re.Match[str], unit: str | None) -> Meaning | None:
    height_m = round(float(channel["height"] or 0) * (0.3048 if channel["length"] == "ft" else 1))
    if channel["type"] != "Analog":
        return Meaning("wind_speed_m_s" if channel["type"] == "Anem" else "wind_direction_degree", "mast", height_m)
    for column in ("temperature_c", "pressure_hpa"):
        if unit not in (None, "°") and suits(unit, READABLE[column].kind):
            return Meaning(column, "mast", height_m)
    return None


def _column_named(text: str, names: Mapping[str, str]) -> str | None:
    return next((column for column, pattern in names.items() if re.fullmatch(pattern, text)), None)


def legend_units_at(headers: Sequence[str]) -> int | None:
    """Return the position of the units, if these are the headers of a list of variables."""
    if not headers or not re.match(r"variable|column|signal|\w+ signal id|field|spalte|字段", words(headers[0])):
        return None
    return next((at for at, header in enumerate(headers) if re.match(r"units?\b|einheit|单位", words(header))), None)


def is_turbine_name(header: str) -> bool:
    return bool(_TURBINE_TAG.fullmatch(words(split_unit(header)[0])))
