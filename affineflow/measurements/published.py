"""Public data sets whose headers don't say what they hold, or mislead."""

from collections.abc import Sequence
from typing import NamedTuple

from affineflow.measurements.vocabulary import words


class Published(NamedTuple):
    """A data set is known by any of its `own_headers`. A header that `columns` maps to None is not what it seems."""

    own_headers: tuple[str, ...]
    columns: dict[str, str | None]
    power_unit: str | None = None


_DATA_SETS = [
    # Longyuan Power's forecasting contest
    Published(
        ("YD15", "PREPOWER", "ROUND(A.WS,1)"),
        {
            "YD15": "p_mw",
            "PREPOWER": "forecast_p_mw",
            "ROUND(A.WS,1)": "wind_speed_m_s",
            "WINDSPEED": "forecast_speed_m_s",
            "WINDDIRECTION": "forecast_direction_degree",
        },
    ),
    # Yu Ding, Data Science for Wind Energy
    Published(
        ("S_b", "y (% relative to rated power)"),
        {
            "V": "wind_speed_m_s",
            "D": "wind_direction_degree",
            "I": "turbulence_intensity",
            "S_b": "shear_exponent",
            "y (% relative to rated power)": "p_mw",
        },
    ),
    # GEFCom2014's wind track
    Published(("TARGETVAR",), {"TARGETVAR": "p_mw"}, "pu"),
    # Baidu's KDD Cup 2022 (SDWPF), whose direction is measured from the nacelle's
    Published(("Etmp", "Prtv"), {"Etmp": "temperature_c", "Wdir": None}, "kW"),
]


def published_as(headers: Sequence[str]) -> tuple[dict[int, str | None], str | None]:
    """Return the tidy columns by position, and the unit of power, if these headers are a known data set's."""
    positions = {words(header): position for position, header in enumerate(headers)}
    for data_set in _DATA_SETS:
        if any(words(header) in positions for header in data_set.own_headers):
            columns = {words(header): column for header, column in data_set.columns.items()}
            return {positions[name]: columns[name] for name in columns if name in positions}, data_set.power_unit
    return {}, None
