"""Find the columns of a status and a setpoint beside a table's power, and tell whether a setpoint is a limit."""

import re
from collections import Counter
from collections.abc import Collection, Mapping
from contextlib import suppress

import pandas as pd

from affineflow.errors import InputError
from affineflow.measurements.mapping import STATUS, Assignment
from affineflow.measurements.operation import OPERATING_STATES, PAST_SETPOINT
from affineflow.measurements.schema import SETPOINT, STATE
from affineflow.measurements.status_codes import HOW_TO_MAP, StatusCodes, listed_codes
from affineflow.measurements.table import SourceTable, listed, statement
from affineflow.measurements.units import PER_MW, PER_RATED
from affineflow.measurements.vocabulary import split_unit, words

_STATUS = re.compile(
    r"((turbine|wtg|wt|wec|operating|operation|operational|main|system|scada) )?(status|state)( (code|id|no|number))?"
    r"|(anlagen|betriebs|haupt)?(status|zustand) ?(code)?|(风机|机组)?(运行)?状态(码|代码)?"
)
_SETPOINT = re.compile(
    r"((turbine|wtg|grid|external) )?(((active )?power|p) (set ?point|limit(ation)?)|set ?point( (active )?power)?)"
    r"( (avg|mean))?|(wirk)?leistungs ?(sollwert|begrenzung|vorgabe)|sollwert( (wirk)?leistung)?"
    r"|(有功)?(功率)?(设定值?|限值)|限功率值?"
)
# Without one of these or a unit of power, a setpoint may be that of the voltage, the pitch or anything else.
_OF_POWER = re.compile(r"power|\bp\b|leistung|有功|功率")
_NO_RESOURCE_BELOW = {"wind_speed_m_s": 3.0, "irradiance_w_m2": 5.0}
_TELLING_ROWS = 6
_CLOSE = 0.05


def require_beside_power(table: SourceTable, assignment: Assignment) -> None:
    """A farm's setpoint says nothing of one turbine, and a status cannot be interpolated to another table's times."""
    power = assignment.values.get("p_mw", {})
    for target, found in ((SETPOINT, assignment.values.get(SETPOINT)), (STATUS, assignment.status)):
        if found and (not power or found.keys() - power.keys()):
            raise InputError(
                f"{table.name}: {target} must stand in the same table as the power, with a column for each column of "
                f"power, and {listed([table.headers[at] for at in found.values()])} does not"
            )


def assign_setpoint(
    table: SourceTable, assignment: Assignment, stated: Mapping[str, list[str]], rated_mw: float | None
) -> bool:
    """Add a setpoint that a header names, and return whether there is one. A stated one has the power's unit."""
    named = {} if SETPOINT in stated or SETPOINT in assignment.values else _named(table, assignment, _SETPOINT)
    units = (*PER_MW, *PER_RATED) if rated_mw else PER_MW
    if any(table.units[at] not in units for at in named.values()):
        _note_unused(table, named, "its unit or the rating is not known")
        return False
    if any(table.units[at] in PER_RATED and not _OF_POWER.search(words(table.headers[at])) for at in named.values()):
        _note_unused(table, named, "its header does not say what it sets")
        return False
    if named:
        assignment.values[SETPOINT] = named
    for turbine, position in assignment.values.get(SETPOINT, {}).items():
        table.units[position] = table.units[position] or table.units[assignment.values["p_mw"][turbine]]
    return bool(named)


def assign_status(
    table: SourceTable, assignment: Assignment, stated: Mapping[str, list[str]], codes: StatusCodes | None
) -> StatusCodes | None:
    """Add a status that a header names, if there are codes to read it with, and return those."""
    named = {} if STATUS in stated else _named(table, assignment, _STATUS)
    if codes is None and [table.headers[at] for at in named.values()] == [STATE]:
        codes = StatusCodes({state: state for state in OPERATING_STATES})
    if codes is not None:
        assignment.status |= named
    elif named:
        found: Counter[str] = Counter()
        # A Parquet column of lists cannot be loaded, and is no status.
        with suppress(InputError):
            for column in table.load(sorted(named.values()))[0]:
                StatusCodes({}).read(column, found)
        if found:
            header = table.headers[min(named.values())]
            table.notes.append(f"{table.name}: {header!r} holds the codes {listed_codes(found)}. {HOW_TO_MAP}")
    return codes or (StatusCodes({}) if assignment.status else None)


def _named(table: SourceTable, assignment: Assignment, name: re.Pattern[str]) -> dict[str, int]:
    """Return, for each turbine with a column of power, the one unused column of this name."""
    names = {at: f" {words(split_unit(table.headers[at])[0])} " for at in assignment.ignored(table)}
    found = {}
    for turbine in assignment.values.get("p_mw", {}):
        tag = f" {words(turbine)} " if turbine else " "
        fitting = [
            at for at, text in names.items() if tag in text and name.fullmatch(text.replace(tag, " ", 1).strip())
        ]
        if len(fitting) == 1:
            found[turbine] = fitting[0]
        elif fitting:
            target = STATUS if name is _STATUS else SETPOINT
            headers = [table.headers[at] for at in fitting]
            choice = statement(target, headers[0])
            table.notes.append(f"{table.name}: {target} may be any of {listed(headers)}. To use one, state {choice}")
    return found


def drop_setpoint(table: SourceTable, assignment: Assignment, why: str) -> None:
    _note_unused(table, assignment.values.pop(SETPOINT), why)


def _note_unused(table: SourceTable, positions: Mapping[str, int], why: str) -> None:
    header = table.headers[min(positions.values())]
    table.notes.append(
        f"{table.name}: {header!r} is not used as a limit on the power, as {why}. "
        f"To use it, state {statement(SETPOINT, header)}"
    )


def automatic_setpoint_note(columns: Mapping[str, Mapping[str, object]], stated: Collection[str]) -> list[str]:
    """Tell of a setpoint that nobody asked for, since it changes what is curtailment. `columns` are by file."""
    headers = [found[SETPOINT] for found in columns.values() if found.get(SETPOINT, SETPOINT) != SETPOINT]
    if SETPOINT in stated or not headers:
        return []
    header = headers[0][0] if isinstance(headers[0], list) else headers[0]
    return [
        f"{header!r} is taken as the limit on the power, and decides what is curtailment. "
        f"To judge by the power alone, state {statement(SETPOINT, None)}"
    ]


def blank_idle_zeros(table: SourceTable, frame: pd.DataFrame, header: str) -> None:
    """Some controllers write 0 while no limit is active, and others whenever the plant stands still."""
    is_zero = frame[SETPOINT] == 0
    producing = (_shares(frame)["p_mw"] > PAST_SETPOINT)[is_zero & frame["p_mw"].notna()]
    resource = _resource(frame)
    calm = frame[resource].between(0, _NO_RESOURCE_BELOW[resource], "left") if resource else False
    zero_in_calm = is_zero[calm & frame[SETPOINT].notna()]
    if producing.sum() >= _TELLING_ROWS and producing.mean() > 0.25:
        why = "there is often power at it"
    elif len(zero_in_calm) >= _TELLING_ROWS and zero_in_calm.mean() > 0.75:
        why = "it is also written for want of wind or sun"
    else:
        return
    frame[SETPOINT] = frame[SETPOINT].mask(is_zero)
    table.notes.append(f"{table.name}: a 0 in {header} is read as a gap and not as a limit, as {why}")


def is_mostly_passed(frame: pd.DataFrame) -> bool:
    shares = _shares(frame).dropna()
    rows = shares[shares["p_mw"] > 2 * _CLOSE]
    return bool((rows["p_mw"] > rows[SETPOINT] + PAST_SETPOINT).mean() > 0.5)


def follows_the_wind(frame: pd.DataFrame) -> bool:
    """Tell a controller's own reference from a limit, which mostly stands, and does not move with the wind."""
    shares = _shares(frame)
    is_reached = (shares["p_mw"] - shares[SETPOINT]).abs() < _CLOSE
    resource = _resource(frame)
    turbines = frame["turbine"] if "turbine" in frame else pd.Series(0, frame.index)
    reached = frame.loc[is_reached, [SETPOINT, resource] if resource else [SETPOINT]]
    moves = reached.reindex(frame.index).groupby(turbines, observed=True).diff()
    has_moved = moves[SETPOINT].abs() > 0
    at_part_load = has_moved[shares["p_mw"].between(2 * _CLOSE, 1 - 2 * _CLOSE) & shares[SETPOINT].notna()]
    if len(at_part_load) >= 2 * _TELLING_ROWS and at_part_load.mean() > 0.5:
        return True
    # Some references are coarse, or hold only in weak wind.
    likeness = moves[has_moved].corr("spearman", min_periods=5 * _TELLING_ROWS)
    return bool(resource and likeness[SETPOINT][resource] > 0.5)


def _resource(frame: pd.DataFrame) -> str | None:
    return next((name for name in _NO_RESOURCE_BELOW if name in frame), None)


def _shares(frame: pd.DataFrame) -> pd.DataFrame:
    """Return power and setpoint as shares of the usual peak."""
    peak_mw = float(frame["p_mw"][frame["p_mw"] > 0].quantile(0.99))
    return frame[["p_mw", SETPOINT]] / peak_mw
