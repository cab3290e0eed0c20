"""One table to one tidy frame."""

from collections import Counter
from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from affineflow.arrays import Floats
from affineflow.errors import InputError
from affineflow.measurements import log_columns
from affineflow.measurements.column_units import unit_of, units_in_columns
from affineflow.measurements.dates import NO_TIME
from affineflow.measurements.directions import bearing_degree
from affineflow.measurements.mapping import Assignment
from affineflow.measurements.numbers import read_numbers
from affineflow.measurements.published import published_as
from affineflow.measurements.repeats import Rows, check_repeats
from affineflow.measurements.schema import (
    COMPONENTS,
    DIRECTIONS,
    NS_PER_MINUTE,
    OFFSET,
    READABLE,
    SETPOINT,
    STATE,
    Integers,
    possible,
    usual_step_ns,
)
from affineflow.measurements.status_codes import StatusCodes
from affineflow.measurements.table import SourceTable, TableCells, distinct, rows_at, statement
from affineflow.measurements.times import Clock, read_times
from affineflow.measurements.units import PER_MW, PER_RATED, converted, known_unit


class Conventions(NamedTuple):
    """What the user says about one table."""

    clock: Clock
    power_unit: str | None
    rated_mw: float | None
    decimal: str | None
    missing_values: Collection[str | float]
    turbines_stated: bool
    status_codes: StatusCodes | None = None
    setpoint_stated: bool = True


def tidy(table: SourceTable, assignment: Assignment, conventions: Conventions, unknown: Counter[str]) -> pd.DataFrame:
    """Read a table, and count its `unknown` status codes. What only its cells can settle is settled in `assignment`.

    A setpoint that only its header suggests is left out, with a note, if it does not behave as a limit.
    """
    if SETPOINT not in assignment.values:
        return _tidy(table, assignment, conventions, unknown)
    headers = [repr(table.headers[at]) for at in assignment.values[SETPOINT].values()]
    try:
        frame = _tidy(table, assignment, conventions, unknown)
    except InputError as error:
        if conventions.setpoint_stated or not any(f"column {header}" in str(error) for header in headers):
            raise
        log_columns.drop_setpoint(table, assignment, "it cannot be read")
        return _tidy(table, assignment, conventions, unknown)
    log_columns.blank_idle_zeros(table, frame, headers[0])
    is_passed = log_columns.is_mostly_passed(frame)
    if is_passed and conventions.setpoint_stated:
        raise InputError(f"{table.name}: the power is mostly above the setpoint {headers[0]}. Check its unit")
    if is_passed or (not conventions.setpoint_stated and log_columns.follows_the_wind(frame)):
        why = "the power is mostly above it" if is_passed else "it follows the power"
        log_columns.drop_setpoint(table, assignment, why)
        del frame[SETPOINT]
    return frame


def _tidy(table: SourceTable, assignment: Assignment, conventions: Conventions, unknown: Counter[str]) -> pd.DataFrame:
    cells = table.cells(assignment.positions())
    _settle_turbine(cells, assignment)
    labels: dict[str, object] = {}
    turbines = None if assignment.turbine is None else _turbines(cells, assignment.turbine)
    if assignment.time:
        codes = None if turbines is None else turbines.codes
        times, offsets = read_times(cells, assignment.time, conventions.clock, codes, assignment.zone)
        if (undated := times == NO_TIME).any():
            if undated.all():
                raise InputError(f"{table.name}: the column {table.headers[assignment.time[0]]!r} holds no times")
            filled = np.any([np.asarray(column.is_valid()) for column in cells.columns.values()], axis=0)
            if (undated & filled).any():
                table.notes.append(f"{table.name}: skipped {rows_at(cells.lines[undated & filled])} without a time")
            cells, times, offsets = cells.without(undated, None), times[~undated], offsets[~undated]
            turbines = None if turbines is None else turbines[~undated]
        if assignment.place_in_period:
            times = _period_starts(table, times, assignment.place_in_period)
        labels["time"] = pd.DatetimeIndex(times.view("datetime64[ns]"), tz="UTC")
        if offsets.any():
            labels[OFFSET] = offsets.astype(np.int16)
    if turbines is not None and len(turbines.categories):
        labels["turbine"] = turbines.remove_unused_categories()

    statuses = {name: cells.columns[at] for name, at in assignment.status.items()}
    values = _values(cells, assignment, conventions)
    if assignment.time and not conventions.turbines_stated:
        lead = next(iter(values))
        codes = None if turbines is None else turbines.codes
        check_repeats(table, assignment, Rows(cells.lines, times, codes, lead, next(iter(values[lead].values()))))
    if statuses and (status_codes := conventions.status_codes):
        states = {name: status_codes.read(column, unknown) for name, column in statuses.items()}
        frame = _long(table, labels, values | {STATE: states})
        frame[STATE] = pd.Categorical.from_codes(frame[STATE].fillna(-1).to_numpy(int), pd.Index(status_codes.states))
    else:
        frame = _long(table, labels, values)
    if not assignment.time:
        frame = frame.dropna(how="all", subset=list(values)).reset_index(drop=True)
    if frame.empty:
        raise InputError(f"{table.name} has a header, but no rows of measurements")
    return _with_forecast_from_components(frame)


def _settle_turbine(cells: TableCells, assignment: Assignment) -> None:
    """A column such as `Unit ID` holds turbines if it has several names, each in several rows."""
    position, assignment.maybe_turbine = assignment.maybe_turbine, None
    if position is None:
        return
    names = [name for name in distinct(cells.columns[position])[0].to_pylist() if name]
    if 1 < len(names) <= len(cells.lines) / 2 and not all(map(known_unit, names)):
        assignment.turbine = position
        assignment.units = [at for at in assignment.units if at != position]


def _period_starts(table: SourceTable, times_ns: Integers, place_in_period: float) -> Integers:
    late_ns = round(place_in_period * usual_step_ns(np.unique(times_ns)))
    named = f"{table.name} names each period by its {'end' if place_in_period == 1 else 'middle'}"
    if not late_ns:
        raise InputError(f"{named}, and one time does not tell how long that is")
    table.notes.append(f"{named}, so its times are moved {late_ns / NS_PER_MINUTE:g} min back to the start")
    return times_ns - late_ns


def _turbines(cells: TableCells, position: int) -> pd.Categorical:
    text, codes = distinct(cells.columns[position])
    written: list[str] = text.to_pylist()
    spelling = {name.casefold(): name for name in reversed(written)}
    if len(spelling) < len(set(written)):
        cells.table.notes.append(f"{cells.table.name}: turbine names that differ only in case are one turbine")
    names = pd.Categorical([spelling[name.casefold()] or None for name in written])
    return names.take(codes)


def _values(cells: TableCells, assignment: Assignment, conventions: Conventions) -> dict[str, dict[str, Floats]]:
    table = cells.table
    targets = [(target, at) for target, by_turbine in assignment.values.items() for at in by_turbine.values()]
    in_columns = units_in_columns(cells, assignment.units)
    assignment.units = assignment.units if in_columns else []
    for target, position in targets:
        stated = in_columns + table.preamble.units
        table.units[position] = unit_of(table, position, target, stated, conventions.power_unit)
    large = {position: READABLE[target].high > 1000 for target, position in targets}
    numbers = read_numbers(cells, large, conventions.decimal, [*conventions.missing_values, *table.preamble.gaps])
    cells.columns.clear()

    values: dict[str, dict[str, Floats]] = {}
    for target, by_turbine in assignment.values.items():
        kind = READABLE[target].kind
        if kind == "power":
            per_mw = _units_per_mw(table, target, assignment, numbers, conventions)
            values[target] = {name: numbers[at] / per_mw[at] for name, at in by_turbine.items()}
        else:
            values[target] = {name: converted(numbers[at], kind, table.units[at]) for name, at in by_turbine.items()}
        if kind == "speed" and all(np.isnan(x).all() for x in values[target].values()):
            empty = table.headers[next(iter(by_turbine.values()))]
            table.notes.append(
                f"{table.name}: the column {empty!r} is empty. To read another, state {statement(target, 'HEADER')}"
            )
        if target in DIRECTIONS:
            values[target] = {name: np.where((x < 0) & (x >= -180), x + 360, x) for name, x in values[target].items()}
    return values


def _units_per_mw(
    table: SourceTable, target: str, assignment: Assignment, numbers: Mapping[int, Floats], conventions: Conventions
) -> dict[int, float]:
    positions, stated, rated_mw = list(assignment.values[target].values()), conventions.power_unit, conventions.rated_mw
    forecast_lacks_unit = any(not table.units[at] for at in assignment.values.get("forecast_p_mw", {}).values())
    _, published_unit = published_as(table.headers)
    factors = {}
    for position in positions:
        written, column = table.units[position], f"{table.name}: the column {table.headers[position]!r}"
        if written and stated and written != stated and target == "p_mw" and not forecast_lacks_unit:
            raise InputError(
                f"{column} says that it is in {written}, but power_unit (--power-unit) says {stated}. "
                "To state it for another file only, give {FILE: UNIT} (FILE=UNIT)"
            )
        unit = (
            written
            or stated
            or published_unit
            or _unit_by_rating(table, position, [numbers[at] for at in positions], rated_mw)
        )
        if unit in PER_RATED and not rated_mw:
            table.notes.append(f"{column} is a share of the rated power, taken as 1 MW: state rated_mw (--rated-mw)")
        factors[position] = PER_RATED[unit] / (rated_mw or 1.0) if unit in PER_RATED else PER_MW[unit]
    return factors


def _unit_by_rating(table: SourceTable, position: int, columns: list[Floats], rated_mw: float | None) -> str:
    """Return the one unit in which the power comes near the rating. Without a rating, none can be told."""
    power = np.concatenate([column[column > 0] for column in columns])
    if not len(power):
        return "MW"
    peak = float(np.quantile(power, 0.995))
    column = f"{table.name}: the column {table.headers[position]!r}"
    if rated_mw:
        fitting = [unit for unit in ("W", "kW", "MW") if 0.3 < peak / PER_MW[unit] / rated_mw < 1.2]
        # A share of the rating looks the same for a turbine of about 100 kW or 1 MW.
        as_share = [full for full in PER_RATED.values() if 0.9 < peak / full < 1.1]
        if fitting and all(abs(PER_MW[fitting[0]] * rated_mw / full - 1) < 1e-9 for full in as_share):
            table.notes.append(f"{column} is in {fitting[0]}, as only that fits the rated {rated_mw:g} MW")
            return fitting[0]
    raise InputError(
        f"{column} does not say its unit, and reaches about {peak:,.6g}: "
        "state power_unit (--power-unit) as W, kW, MW, % or pu"
    )


def _long(table: SourceTable, labels: dict[str, object], values: dict[str, dict[str, Floats]]) -> pd.DataFrame:
    """Return a row for each time and turbine, also where the table has a column for each turbine."""
    shared = {target: by_turbine[""] for target, by_turbine in values.items() if "" in by_turbine}
    frame = pd.DataFrame(labels | shared, copy=False)
    wide = {target: by_turbine for target, by_turbine in values.items() if target not in shared}
    if not wide:
        return frame
    several = f"{next(iter(wide))}: state one, as in {statement(next(iter(wide)), 'HEADER')}"
    if "turbine" in labels:
        raise InputError(f"{table.name} has a turbine column and several columns of {several}")
    if "p_mw" in shared:
        raise InputError(f"{table.name} has one column of power and several of {several}")
    names = sorted({name for by_turbine in wide.values() for name in by_turbine})
    if not set.intersection(*map(set, wide.values())):
        raise InputError(f"{table.name}: the columns of {' and '.join(wide)} name different turbines: {names[:8]}")
    count = len(next(iter(next(iter(wide.values())).values())))
    frame = frame.reindex(range(count)).take(np.repeat(np.arange(count), len(names))).reset_index(drop=True)
    frame["turbine"] = pd.Categorical.from_codes(np.tile(np.arange(len(names)), count), pd.Index(names))
    for target, by_turbine in wide.items():
        frame[target] = np.column_stack([by_turbine.get(name, np.full(count, np.nan)) for name in names]).ravel()
    return frame


def _with_forecast_from_components(frame: pd.DataFrame) -> pd.DataFrame:
    if not all(name in frame for name in COMPONENTS):
        return frame
    east, north = (possible(frame.pop(name).to_numpy(), name) for name in COMPONENTS)
    # A wind's direction is where it comes from.
    derived = {"forecast_speed_m_s": np.hypot(east, north), "forecast_direction_degree": bearing_degree(-east, -north)}
    return frame.assign(**{name: values for name, values in derived.items() if name not in frame})
