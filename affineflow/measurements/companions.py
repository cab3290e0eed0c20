"""Small tables that come with measurements: the turbines' data, and a legend of the columns' units."""

import re
from collections.abc import Collection

import numpy as np
import pandas as pd

from affineflow.errors import InputError
from affineflow.measurements.numbers import read_numbers
from affineflow.measurements.table import SourceTable, distinct, rows_at
from affineflow.measurements.units import METRES, PER_MW, converted, written_unit
from affineflow.measurements.vocabulary import legend_units_at, meaning_of, plain, split_unit, words

_TURBINE_COLUMNS = {
    "latitude": r"lat(itude)?|breite(ngrad)?|纬度",
    "longitude": r"lon(g(itude)?)?|länge(ngrad)?|经度",
    "x_m": r"x|easting|rechtswert",
    "y_m": r"y|northing|hochwert",
    "rated_mw": r"rated( power)?|nominal power|capacity|nennleistung|额定(功率|容量)",
    "rotor_diameter_m": r"(rotor )?diameter|rotordurchmesser|(叶轮|风轮)直径",
    "hub_height_m": r"hub height|nabenhöhe|轮毂高度",
}
# Every turbine's rating lies within these watts per m² of rotor, and a wrong unit is a thousand times off.
_SPECIFIC_POWER_W_M2 = (50, 2000)


def _turbine_columns(table: SourceTable) -> dict[str, int]:
    names = [words(split_unit(header)[0]) for header in table.headers]
    return {
        column: position
        for column, pattern in _TURBINE_COLUMNS.items()
        for position, name in enumerate(names)
        if re.fullmatch(f"({pattern})( m| 米)?", name)
    }


def describes_turbines(table: SourceTable) -> bool:
    """Whether a table has positions or ratings, and neither times nor measurements."""
    meanings = {meaning.column for header in table.headers if (meaning := meaning_of(header)) and not meaning.spare}
    return bool(_turbine_columns(table)) and not meanings & {"time", "p_mw", "wind_speed_m_s"}


def lists_events(table: SourceTable) -> bool:
    """Whether a table is a log of stops and alarms, which SCADA systems export beside the measurements."""
    names = {words(header) for header in table.headers}
    return bool(names & {"duration", "dauer"}) and bool(names & {"status", "code", "message", "meldung"})


def ignored_in_turbine_table(table: SourceTable) -> list[int]:
    columns = _turbine_columns(table)
    used = {_name_column(table, columns), *columns.values()}
    return [position for position in range(len(table.headers)) if position not in used]


def _name_column(table: SourceTable, columns: dict[str, int]) -> int:
    others = [at for at in range(len(table.headers)) if at not in columns.values()]
    if not others:
        raise InputError(f"{table.name} has no column with the turbines' names")

    def rank(position: int) -> int:
        meaning, name = meaning_of(table.headers[position]), words(table.headers[position])
        if meaning and meaning.column == "turbine":
            return int(meaning.spare)
        return 3 if re.fullmatch(r"(wind ?)?(farm|park)( name)?|site|project", name) else 2

    return min(others, key=rank)


def turbines_of(table: SourceTable, decimal: str | None, gaps: Collection[str | float] = ()) -> pd.DataFrame:
    """Return a row for each turbine, indexed by name."""
    columns = _turbine_columns(table)
    name_at = _name_column(table, columns)
    cells = table.cells([name_at, *columns.values()])
    text, codes = distinct(cells.columns[name_at])
    names = pd.Index(text.take(codes).to_pylist(), name="turbine")
    if (repeated := names.duplicated() & (names != "")).any():
        raise cells.error(name_at, np.flatnonzero(repeated), "is listed twice.")
    large = {at: column in ("x_m", "y_m", "rated_mw") for column, at in columns.items()}
    numbers = read_numbers(cells, large, decimal, gaps)
    for at in (at for column, at in columns.items() if column.endswith("_m")):
        if (unit := table.units[at]) not in METRES:
            raise InputError(f"{table.name}: the column {table.headers[at]!r} is in {unit}, and must be a length")
        numbers[at] = numbers[at] * METRES[unit]
    for at in (at for column, at in columns.items() if column in ("latitude", "longitude")):
        if table.units[at] in ("rad", "gon"):
            numbers[at] = converted(numbers[at], "direction", table.units[at])
    turbines = pd.DataFrame({column: numbers[at] for column, at in columns.items()}, index=names)
    turbines = turbines.dropna(how="all")
    if "" in turbines.index:
        nameless = (names == "") & np.isfinite(list(numbers.values())).any(axis=0)
        table.notes.append(f"{table.name}: skipped {rows_at(cells.lines[nameless])} without a turbine's name")
        turbines = turbines.drop(index="")
    if turbines.empty:
        raise InputError(f"{table.name} has no row with a turbine's name, in {table.headers[name_at]!r}, and its data")
    if "rated_mw" in turbines:
        if unit := table.units[columns["rated_mw"]] or _rating_unit(turbines):
            if unit not in PER_MW:
                raise InputError(f"{table.name}: the rated power is in {unit}, and must be in W, kW or MW")
            turbines["rated_mw"] /= PER_MW[unit]
        else:
            table.notes.append(f"{table.name}: the rated power has no unit, and is not used")
            del turbines["rated_mw"]
    return turbines


def merged(layouts: list[pd.DataFrame]) -> pd.DataFrame:
    """Return one row for each turbine, from tables that may each tell a part."""
    by_turbine = pd.concat(layouts).groupby(level="turbine", sort=False)
    counts = by_turbine.nunique()
    for row, column in np.argwhere(counts.to_numpy() > 1):
        raise InputError(f"The turbine tables differ on {counts.columns[column]} of {counts.index[row]!r}")
    return by_turbine.first()


def _rating_unit(turbines: pd.DataFrame) -> str | None:
    if "rotor_diameter_m" not in turbines:
        return None
    per_m2 = (turbines["rated_mw"] / (np.pi / 4 * turbines["rotor_diameter_m"] ** 2)).median()
    low, high = _SPECIFIC_POWER_W_M2
    return next((unit for unit in ("W", "kW", "MW") if low < per_m2 * 1e6 / PER_MW[unit] < high), None)


def legend_of(table: SourceTable) -> dict[str, str] | None:
    """Return the unit of each variable, if the table is a list of variables and their units."""
    if not (unit_at := legend_units_at(table.headers)):
        return None
    columns = table.cells([unit_at]).columns
    pairs = zip(columns[0].to_pylist(), columns[unit_at].to_pylist(), strict=True)
    return {words(str(name)): unit for name, text in pairs if (unit := written_unit(plain(text or "")))}


def apply_legend(legend: dict[str, str], table: SourceTable) -> None:
    for position, header in enumerate(table.headers):
        name = words(header)
        table.units[position] = table.units[position] or legend.get(name) or legend.get(name.removesuffix(" avg"))
