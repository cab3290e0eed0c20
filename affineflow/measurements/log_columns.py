"""Find the columns of a status and a setpoint beside a table's power, and tell whether a setpoint is a limit."""

import re
from collections import Counter
from collections.abc import Mapping
from contextlib import suppress

import numpy as np
import pandas as pd

from affineflow.arrays import Floats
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
    r"((turbine|wtg|grid|external) )?(((active )?power|p|curtailment|curtail) (set ?point|limit(ation)?)|set ?point"
    r"( (active )?power)?)( (avg|mean))?|(wirk)?leistungs ?(sollwert|begrenzung|vorgabe)|sollwert( (wirk)?leistung)?"
    r"|(有功)?(功率)?(设定值?|限值)|限功率值?"
)
# A controller's own reference follows the wind. No limit binds this share of so many rows at part load.
_FOLLOWING_SHARE, _FOLLOWING_ROWS = 0.9, 1000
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


def is_mostly_passed(frame: pd.DataFrame) -> bool:
    power, setpoint = _producing(frame)
    return bool(len(power) and np.mean(power > setpoint + PAST_SETPOINT) > 0.5)


def follows_the_wind(frame: pd.DataFrame) -> bool:
    power, setpoint = _producing(frame)
    close = np.abs(power - setpoint)[power < 1 - 2 * _CLOSE] < _CLOSE
    return bool(len(close) >= _FOLLOWING_ROWS and close.mean() > _FOLLOWING_SHARE)


def _producing(frame: pd.DataFrame) -> tuple[Floats, Floats]:
    """Return power and setpoint as shares of the usual peak, in the rows with both and with some output."""
    pairs = frame[["p_mw", SETPOINT]].dropna()
    peak_mw = pairs["p_mw"][pairs["p_mw"] > 0].quantile(0.99)
    shares = pairs[pairs["p_mw"] > 2 * _CLOSE * peak_mw] / peak_mw
    return shares["p_mw"].to_numpy(), shares[SETPOINT].to_numpy()
