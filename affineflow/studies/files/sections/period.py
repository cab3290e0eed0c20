"""The keys start, end and step, which choose the times of a study."""

from datetime import date, datetime, time, timedelta, tzinfo

import numpy as np
import pandas as pd

from affineflow.errors import InputError
from affineflow.studies.files.schema import Timed
from affineflow.wording import counted

MAX_TIMES = 1_000_000
SIMBENCH_STEP = pd.Timedelta(minutes=15)
# Rows that are further apart than this many of the usual steps leave a gap. A day may have 25 hours.
LEAST_GAP_STEPS = 1.5
_INSTANT = pd.Timedelta(seconds=1)


def _on_clock(written: date, zone: tzinfo | None, key: str) -> pd.Timestamp:
    """A time without an offset is on the study's clock. A date stands for its midnight."""
    try:
        stamp = pd.Timestamp(written if isinstance(written, datetime) else datetime.combine(written, time())).as_unit(
            "ns"
        )
    except ValueError:
        raise InputError(f"{key} = {written} is out of range") from None
    if stamp.tz is not None:
        return stamp if zone is None else stamp.tz_convert(zone)
    return stamp.tz_localize(zone, ambiguous=key == "start", nonexistent="shift_forward")


def _ends(section: Timed, first: pd.Timestamp, last: pd.Timestamp) -> tuple[pd.Timestamp, pd.Timestamp]:
    """Return the first and the last time that count. A date as the end counts to its last second."""
    start = first if section.start is None else _on_clock(section.start, first.tz, "start")
    if section.end is None:
        end = last
    elif isinstance(section.end, datetime):
        end = _on_clock(section.end, start.tz, "end")
    else:
        end = _on_clock(min(section.end, date.max - timedelta(1)) + timedelta(1), start.tz, "end") - _INSTANT
    if (start.tz is None) != (end.tz is None):
        raise InputError("Only one of start and end has an offset. Give both one, or neither")
    if end < start:
        raise InputError(f"The times would end at {end:%Y-%m-%d %H:%M}, before they start at {start:%Y-%m-%d %H:%M}")
    return start, end


def _stepped(start: pd.Timestamp, end: pd.Timestamp, step: pd.Timedelta) -> pd.DatetimeIndex:
    if (end - start) / step >= MAX_TIMES:
        raise InputError(f"These are more than the limit of {MAX_TIMES:,} times. Take a larger step")
    if start.tz is None or step != pd.Timedelta(days=step.days):
        return pd.date_range(start, end, freq=step, name="time")
    # A step of whole days keeps the time of day when the clocks change.
    clock = pd.date_range(start.tz_localize(None), end.tz_localize(None) + step, freq=step)[1:]
    later = clock.tz_localize(start.tz, ambiguous=np.ones(len(clock), bool), nonexistent=pd.Timedelta(hours=1))
    return pd.DatetimeIndex([start, *later[later <= end]], name="time")


def simbench_times(section: Timed, zone: tzinfo | None) -> pd.DatetimeIndex | None:
    """Return the times of a study without files, or None for all of SimBench's year."""
    if not section.given("start", "end", "step"):
        return None
    if len(section.given("start", "end")) == 1:
        raise InputError("Give both start and end, such as start = 2026-06-22 and end = 2026-06-28")
    year = pd.Timestamp("2016-01-01", tz=zone), pd.Timestamp("2016-12-31 23:45", tz=zone)
    return _stepped(*_ends(section, *year), pd.Timedelta(section.step or SIMBENCH_STEP))


def in_period(frame: pd.DataFrame, section: Timed, name: str, notes: list[str]) -> pd.DataFrame:
    """Return a file's rows at the chosen times. It must cover them, or a verdict would speak of hours it never saw."""
    if not section.given("start", "end", "step"):
        return frame
    times = pd.DatetimeIndex(frame.index)
    start, end = _ends(section, times[0], times[-1])
    if section.step:
        wanted = _stepped(start, end, pd.Timedelta(section.step))
        if len(missing := wanted.difference(times)):
            raise InputError(f"{name} lacks {len(missing):,} of the times from start to end, first {missing[0]}")
        return frame.loc[wanted]
    usual_step = times.to_series().diff().median() if len(times) > 1 else _INSTANT
    chosen = frame.loc[(times >= start) & (times <= end)]
    if chosen.index.empty or chosen.index[0] - usual_step >= start or chosen.index[-1] + usual_step <= end:
        found = f"rows only from {chosen.index[0]} to {chosen.index[-1]}" if len(chosen) else "no row"
        raise InputError(f"Between start and end, {name} has {found}. Its times run from {times[0]} to {times[-1]}")
    if len(gaps := np.flatnonzero(chosen.index[1:] - chosen.index[:-1] > LEAST_GAP_STEPS * usual_step)):
        notes.append(
            f"{name} has {counted(len(gaps), 'gap')} between start and end, in which nothing is studied. The first is "
            f"from {chosen.index[gaps[0]]} to {chosen.index[gaps[0] + 1]}."
        )
    return chosen
