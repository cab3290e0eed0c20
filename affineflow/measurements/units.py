"""Units as headers spell them, and their conversion."""

import math
import re

import numpy as np

from affineflow.errors import InputError
from affineflow.measurements.schema import Floats

_SPELLINGS = {
    "W": r"w|watts?|瓦",
    "kW": r"kw|kilowatts?|千瓦",
    "MW": r"mw|megawatts?|兆瓦",
    "GW": r"gw",
    "10MW": r"万千瓦|万kw",
    "%": r"%.*|percent|pct",
    "pu": r"p\.?u\.?",
    "Wh": r"[kmg]?wh|千瓦时|兆瓦时",
    "var": r"[km]?var?",
    "rpm": r"rpm|u/min|1/min|r/min",
    "m/s": r"m/s(ec)?|ms(\^?-1)?|mps|met(re|er)s?(/|per)second|米/秒",
    "km/h": r"km/?h|kph",
    "knots": r"kn|kts?|knots?",
    "mph": r"mph",
    "cm/s": r"cm/s",
    "ft/s": r"ft/s",
    "km": r"km",
    "ft": r"ft|feet",
    "Beaufort": r"bft|beaufort",
    "steps of a unit": r"0[.,]0*1[a-z°].*",
    "°": r"°|deg(rees?)?|grad|度",
    "rad": r"rad(ians?)?",
    "°C": r"(°|deg(rees?)?)?c|cel[sc]ius",
    "°F": r"(°|deg(rees?)?)f|fahrenheit",
    "K": r"k|kelvin",
    "hPa": r"hpa|mbar|mb|millibars?",
    "kPa": r"kpa",
    "Pa": r"pa",
    "W/m²": r"w/?m\^?-?2",
    "kW/m²": r"kw/?m\^?-?2",
    "J/m²": r"[km]?(j|wh)/?m\^?-?2",
    "kg/m³": r"kg/?m\^?-?3",
}
_PATTERNS = {unit: re.compile(pattern) for unit, pattern in _SPELLINGS.items()}

PER_MW = {"W": 1e6, "kW": 1e3, "MW": 1.0, "10MW": 0.1, "GW": 1e-3}
METRES = {None: 1.0, "km": 1000.0, "ft": 0.3048}
PER_RATED = {"%": 100.0, "pu": 1.0}
_FACTORS = {
    "speed": {"m/s": 1.0, "km/h": 1 / 3.6, "knots": 1852 / 3600, "mph": 0.44704, "ft/s": 0.3048, "cm/s": 0.01},
    "direction": {"°": 1.0, "rad": 180 / math.pi},
    "irradiance": {"W/m²": 1.0, "kW/m²": 1e3},
    "density": {"kg/m³": 1.0},
    "pressure": {"hPa": 1.0, "kPa": 10.0, "Pa": 0.01},
    "temperature": {"°C": 1.0, "°": 1.0, "K": 1.0, "°F": 5 / 9},
    "share": {"pu": 1.0, "%": 0.01},
}
_ZEROS = {"K": 273.15, "°F": 32.0}


def known_unit(text: str) -> str | None:
    """Return the usual spelling of a unit, or None."""
    packed = re.sub(r"[\s_*·()\[\]]", "", text.casefold().replace("−", "-"))
    return next((unit for unit, pattern in _PATTERNS.items() if pattern.fullmatch(packed)), None)


def suits(unit: str | None, kind: str) -> bool:
    return unit is None or unit in (PER_MW | PER_RATED if kind == "power" else _FACTORS.get(kind, {}))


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
