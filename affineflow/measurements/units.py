"""Units as headers spell them, and their conversion."""

import math
import re

import numpy as np

from affineflow.arrays import Floats
from affineflow.errors import InputError

_METRE = r"met(re|er)s?"
_DEGREES = r"(°|deg(rees?)?\.?|grad)"
_PER_SECOND = r"((/|per|pro)(s|secs?|seg|second|sek(unde)?)|\.?s\^?-1)"
_PER_HOUR = r"((/|per|pro)(h|hrs?|hour|std|stunde)|\.?hr?\^?-1)"
_SPELLINGS = {
    "W": r"w|watts?|瓦",
    "kW": r"kw(ac|el?)?|kilowatts?|千瓦|квт",
    "MW": r"mw(ac|el?)?|megawatts?|兆瓦|мвт",
    "GW": r"gw",
    "10MW": r"万千瓦|万kw",
    "%": r"%(?!.*(avail|possible|potential|setpoint|limit)).*|percent|pct",
    "pu": r"p\.?u\.?",
    "Wh": r"[kmg]?wh|千瓦时|兆瓦时",
    "horsepower": r"hp|horsepower",
    "var": r"[km]?var?",
    "rpm": r"rpm|u/min|1/min|r/min",
    "m/s": rf"(m|{_METRE}){_PER_SECOND}|ms|mps|м/с|米[/每]秒",
    "km/h": rf"(km|kilo{_METRE}){_PER_HOUR}|kmh|km?ph|(公里|千米)[/每]小?时",
    "knots": rf"kn|kn?ts?|knots?|knoten|knopen|noeuds|nœuds|nudos|节|(nmi?|(nautical|sea)miles?){_PER_HOUR}",
    "mph": rf"(mi|miles?){_PER_HOUR}|mp/?h",
    "cm/s": rf"cm{_PER_SECOND}",
    "ft/s": rf"(ft|feet){_PER_SECOND}|fps",
    "ft/min": r"(ft|feet)(/|per)min(ute)?|fpm",
    "m/min": r"m/min",
    "km": r"km",
    "ft": r"ft|feet",
    "Beaufort": r"bft|beaufort",
    "steps of a unit": r"0[.,]0*1[a-z°].*",
    "°": rf"{_DEGREES}((from)?(true)?n(orth)?|true|0-360)?|度",
    "rad": r"rad(ians?)?",
    "gon": r"gon",
    "°C": rf"{_DEGREES}?(c|cel[sc]ius)|oc|摄氏度",
    "°F": rf"{_DEGREES}?(f|fahrenheit)",
    "K": rf"{_DEGREES}?(k|kelvin)",
    "hPa": r"hpa|mbar|mb|millibars?|hectopascals?|百帕",
    "kPa": r"kpa",
    "Pa": r"pa|pascals?",
    "bar": r"bar",
    "atm": r"atm",
    "psi": r"psia?",
    "inHg": r"in(ch(es)?)?hg",
    "mmHg": r"mmhg|torr",
    "W/m²": r"(w|watts?)/?(m(et(re|er))?(\^?-?2|°)|sqm|qm)",
    "kW/m²": r"kw/?m\^?-?2",
    "J/m²": r"[km]?(j|wh)/?m\^?-?2",
    "kg/m³": r"kg/?m(\^?-?3|°)",
    "g/m³": r"g/?m\^?-?3",
    "lb/ft³": r"lbs?/ft\^?3",
}
_PATTERNS = {unit: re.compile(pattern) for unit, pattern in _SPELLINGS.items()}
# What becomes of °, ² and ³ in a file that has passed through the wrong encoding.
_GARBLED = re.compile(r"[\ufffd?\u030a∞]+|\\x[0-9a-f]{2}|ï¿1⁄2|¡ã")

PER_MW = {"W": 1e6, "kW": 1e3, "MW": 1.0, "10MW": 0.1, "GW": 1e-3}
METRES = {None: 1.0, "km": 1000.0, "ft": 0.3048} | dict.fromkeys(("m", "meter", "meters", "metre", "metres", "米"), 1.0)
PER_RATED = {"%": 100.0, "pu": 1.0}
_FACTORS = {
    "speed": {
        "m/s": 1.0,
        "km/h": 1 / 3.6,
        "knots": 1852 / 3600,
        "mph": 0.44704,
        "ft/s": 0.3048,
        "cm/s": 0.01,
        "ft/min": 0.3048 / 60,
        "m/min": 1 / 60,
    },
    "direction": {"°": 1.0, "rad": 180 / math.pi, "gon": 0.9},
    "irradiance": {"W/m²": 1.0, "kW/m²": 1e3},
    "density": {"kg/m³": 1.0, "g/m³": 1e-3, "lb/ft³": 16.018463},
    "pressure": {
        "hPa": 1.0,
        "kPa": 10.0,
        "Pa": 0.01,
        "bar": 1000.0,
        "atm": 1013.25,
        "psi": 68.947573,
        "inHg": 33.863886,
        "mmHg": 1.3332239,
    },
    "temperature": {"°C": 1.0, "°": 1.0, "K": 1.0, "°F": 5 / 9},
    "share": {"pu": 1.0, "%": 0.01},
}
_ZEROS = {"K": 273.15, "°F": 32.0}
# Units in which a quantity is really written, but from which it cannot be had.
_NOT_CONVERTED = {"speed": ("Beaufort",), "power": ("horsepower", "Wh"), "irradiance": ("J/m²",)}
_MEAN = re.compile(r"\b(avg|average|mean)\b,?", re.IGNORECASE)
_NO_UNIT = re.compile(r"[-–—/.?1]*|none|n/?a|nan|unitless|dimensionless|ratio|fraction|undefined", re.IGNORECASE)
_UNIT_SHAPE = re.compile(
    r"[^\W\d] ?/ ?[^\W\d]|[°^]|^% |\bper\b|(?<![a-z\d])[x×*/] ?10+\b|\b10+(ths?| ?x| ?[km]?w)\b"
    r"|\b(tenth|hundredth)s?\b",
    re.IGNORECASE,
)
#: Words that name a measure, and so are no place's or sensor's name, whatever their case.
MEASURE = (
    r"(furlongs?|fathoms?|leagues|chains|yards|inches|mach|((sea|nautical|statute) )?miles|(see)?meilen"
    r"|(kilo|centi|deci|milli)met(re|er)s?|rankine|r[eé]aumur|langleys?|lux|btu|joules?|calories|(milli)?volts|hertz|hz)"
)


def known_unit(text: str) -> str | None:
    """Return the usual spelling of a unit, or None."""
    packed = re.sub(r"[\s_*·()\[\]â]|\.$", "", text.casefold().replace("−", "-"))
    packed = _GARBLED.sub("°", packed)
    return next((unit for unit, pattern in _PATTERNS.items() if pattern.fullmatch(packed)), None)


def suits(unit: str | None, kind: str) -> bool:
    return unit is None or unit in (PER_MW | PER_RATED if kind == "power" else _FACTORS.get(kind, {}))


def written_unit(cell: str) -> str | None:
    """Return the unit in a cell that is meant for one: its usual spelling, or the text if it is not known."""
    text = cell.strip(" ()[]{}")
    return None if _NO_UNIT.fullmatch(text) else known_unit(_MEAN.sub("", text)) or text


def looks_like_unit(text: str) -> bool:
    """Whether a text is built like a unit, as `km/day` and `kW x 10` are."""
    return bool(_UNIT_SHAPE.search(text))


def names_measure(text: str) -> bool:
    """Whether a text starts with a measure that is not converted, as `Furlongs` and `Km/Day` do."""
    return bool(re.match(rf"(?i){MEASURE}\b|([kcdm]?m|mi|ft|yd) ?/ ?[a-z]", text))


def is_known(unit: str) -> bool:
    return unit in _SPELLINGS


def measures(unit: str, kind: str) -> bool:
    """Whether a known unit is one of this kind of quantity, be it converted or not."""
    return suits(unit, kind) or unit in (*_NOT_CONVERTED.get(kind, ()), "steps of a unit")


def units_of(kind: str) -> list[str]:
    return ["W", "kW", "MW", "GW", *PER_RATED] if kind == "power" else list(_FACTORS.get(kind, {}))


def power_unit_named(text: str) -> str:
    unit = known_unit(str(text))
    if unit is None or not suits(unit, "power"):
        raise InputError(f"The power unit must be W, kW, MW, GW, % or pu, not {text!r}")
    return unit


def converted(values: Floats, kind: str, unit: str | None) -> Floats:
    """Return values other than power in the tidy frame's unit."""
    unit = unit or _unit_by_size(values, kind)
    return values if unit is None else (values - _ZEROS.get(unit, 0.0)) * _FACTORS[kind][unit]


def _unit_by_size(values: Floats, kind: str) -> str | None:
    """The units of these quantities lie so far apart that only one can fit."""
    if kind not in ("temperature", "pressure", "share") or np.isnan(values).all():
        return None
    typical = np.nanmedian(values)
    if kind == "temperature":
        return "K" if typical > 180 else None
    if kind == "pressure":
        return "Pa" if typical > 20_000 else "kPa" if typical < 200 else None
    return "%" if typical > 1 else None
