"""What every method is given and what it returns."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from affineflow.arrays import Floats
from affineflow.curves.rows import CONDITIONS, DENSITY, MAX_SPEED_M_S, POWER, SPEED, times, usual_step
from affineflow.errors import InputError, suggestion
from affineflow.validation import require_numbers

BIN_WIDTH_M_S = 0.5
MIN_ROWS = 50
MIN_BINS = 6
# IEC 61400-12-1 counts a bin as complete from 30 minutes of data.
MIN_ROWS_PER_BIN = 3
# Real curves round off towards rated power, so rated speed is where they reach this share of it.
RATED_SHARE = 0.95
_IDLE_SHARE = 0.001


class Bins(NamedTuple):
    """Mean speed, mean value and number of rows of each bin."""

    speed: Floats
    power: Floats
    rows: Floats


def bin_numbers(speed: Floats, width: float = BIN_WIDTH_M_S) -> NDArray[np.intp]:
    """Return each speed's bin. Bins are centred on multiples of their width."""
    return np.floor(speed / width + 0.5).astype(np.intp)


def binned(speed: Floats, power: Floats, width: float = BIN_WIDTH_M_S, min_rows: int = MIN_ROWS_PER_BIN) -> Bins:
    number = bin_numbers(speed, width)
    rows = np.bincount(number).astype(float)
    kept = rows >= min_rows
    return Bins(
        np.bincount(number, speed)[kept] / rows[kept], np.bincount(number, power)[kept] / rows[kept], rows[kept]
    )


@dataclass(frozen=True)
class OperatingLimits:
    """The operating limits of a turbine or farm. Rated speed is None where the data do not reach it."""

    rated_mw: float
    cut_in_m_s: float
    rated_speed_m_s: float | None
    cut_out_m_s: float


@dataclass(frozen=True)
class CurveModel:
    """A method's result: power per unit of rated from rows of inputs, before the limits apply."""

    predict: Callable[[pd.DataFrame], Floats]
    conditions: tuple[str, ...] = ()
    parameters: Mapping[str, float] = field(default_factory=dict)
    # Whether the formula holds outside the measured speeds.
    extrapolates: bool = False
    # Whether the output is a staircase or noisy, so that a table must average it.
    rough: bool = False

    @classmethod
    def of_speed(
        cls, power: Callable[[Floats], Floats], *, extrapolates: bool = False, **parameters: float
    ) -> "CurveModel":
        return cls(lambda rows: power(rows[SPEED].to_numpy()), (), parameters, extrapolates)

    @classmethod
    def through(cls, speed: Floats, power: Floats) -> "CurveModel":
        """Join points by straight lines."""
        if len(speed) < MIN_BINS:
            raise InputError(f"Too few points: {len(speed)} speed bins give a value, and a curve needs {MIN_BINS}")
        return cls.of_speed(lambda at: np.interp(at, speed, power))


@dataclass(frozen=True)
class Training:
    """Rows in order of time, with power per unit of rated, and the conditions that a method may use."""

    rows: pd.DataFrame
    power: Floats
    limits: OperatingLimits
    conditions: tuple[str, ...]
    notes: tuple[str, ...] = ()

    @property
    def speed(self) -> Floats:
        return self.rows[SPEED].to_numpy()

    def where(self, kept: NDArray[np.bool_] | NDArray[np.intp]) -> "Training":
        return Training(self.rows.iloc[kept], self.power[kept], self.limits, self.conditions)

    def having(self, conditions: Sequence[str]) -> "Training":
        """Return the rows that hold all of `conditions`, or say which column is missing."""
        for name in conditions:
            if name not in self.conditions:
                other = " or 'temperature_c'" if name == DENSITY else ""
                raise InputError(f"The column {name!r}{other} is missing, constant or mostly empty")
        complete = self.where(self.rows[list(conditions)].notna().all(axis="columns").to_numpy())
        if len(complete.power) < MIN_ROWS:
            raise InputError(f"Too few points: {len(complete.power)} rows hold all of {', '.join(conditions)}")
        return complete

    def thinned(self, size: int) -> "Training":
        """Return about `size` rows at most, thinning the commonest speeds first so that rare ones all stay."""
        if len(self.power) <= size:
            return self
        order = np.random.default_rng(0).permutation(len(self.power))
        rank_in_bin = pd.Series(order).groupby(bin_numbers(self.speed[order])).cumcount().to_numpy()
        return self.where(np.sort(order[np.argsort(rank_in_bin, kind="stable")[:size]]))

    def successors(self) -> NDArray[np.intp]:
        """Return the rows that directly follow the row before them. Without times, rows are taken as consecutive."""
        if "time" not in self.rows:
            return np.flatnonzero(np.diff(self.rows.index) == 1) + 1
        time = times(self.rows)
        return np.flatnonzero(time[1:] - time[:-1] == usual_step(time)) + 1

    def rated_speed(self) -> float:
        if self.limits.rated_speed_m_s is None:
            raise InputError(_no_rated_speed(self.speed))
        return self.limits.rated_speed_m_s

    def ramp(self) -> tuple[float, float]:
        """Return the measured speeds between which power rises."""
        top = float(binned(self.speed, self.power).speed[-1])
        return max(self.limits.cut_in_m_s, float(self.speed.min())), min(self.limits.rated_speed_m_s or top, top)


def prepared(
    rows: pd.DataFrame,
    *,
    rated_mw: float | None = None,
    cut_in_m_s: float | None = None,
    rated_speed_m_s: float | None = None,
    cut_out_m_s: float = 25.0,
    conditions: Sequence[str] | None = None,
) -> Training:
    """Check `usable_rows` and estimate the limits that are not given."""
    check_limits(rated_mw, cut_in_m_s, rated_speed_m_s, cut_out_m_s)
    rows = rows[rows[SPEED] < cut_out_m_s]
    if len(rows) < MIN_ROWS:
        raise InputError(f"Too few points: {len(rows)} rows have a speed and a power, and a curve needs {MIN_ROWS}")
    speed, power_mw = rows[SPEED].to_numpy(), rows[POWER].to_numpy()
    rated_mw = rated_mw or estimated_rating(power_mw)
    power = power_mw / rated_mw
    bins = binned(speed, power)
    notes = _check_bins(bins, rated_mw)
    if rated_speed_m_s is None:
        rated_speed_m_s = _rated_speed(bins)
    if rated_speed_m_s is None or speed.max() <= rated_speed_m_s:
        notes.append(f"{_no_rated_speed(speed)}, so power in stronger wind is held or extrapolated, not measured")
    cut_in_m_s = _cut_in(bins) if cut_in_m_s is None else cut_in_m_s
    check_limits(rated_mw, cut_in_m_s, rated_speed_m_s, cut_out_m_s)
    limits = OperatingLimits(float(rated_mw), cut_in_m_s, rated_speed_m_s, float(cut_out_m_s))
    return Training(rows, power, limits, _usable_conditions(rows, conditions), tuple(notes))


def estimated_rating(power_mw: Floats) -> float:
    """Return the highest power that is not a spike."""
    high = float(np.quantile(power_mw, 0.999, method="lower"))
    if high <= 0:
        raise InputError(f"The column {POWER!r} holds hardly any positive power")
    return float(power_mw[power_mw <= 1.1 * high].max())


def _no_rated_speed(speed: Floats) -> str:
    return f"No data above rated speed: power has not levelled off at the highest speed, {speed.max():.1f} m/s"


def check_limits(rated_mw: float | None, cut_in: float | None, rated_speed: float | None, cut_out: float) -> None:
    require_numbers(rated_mw=rated_mw, cut_in_m_s=cut_in, rated_speed_m_s=rated_speed, cut_out_m_s=cut_out)
    if rated_mw is not None and not 0 < rated_mw < np.inf:
        raise InputError(f"rated_mw must be a positive number, not {rated_mw}")
    speeds = [speed for speed in (cut_in, rated_speed, cut_out) if speed is not None]
    if cut_out is None or not (speeds[0] >= 0 and (np.diff(speeds) > 0).all() and 0 < cut_out <= MAX_SPEED_M_S):
        raise InputError(
            f"Cut-in ({cut_in}), rated speed ({rated_speed}) and cut-out ({cut_out}) must rise in that order, "
            f"between 0 and {MAX_SPEED_M_S:.0f} m/s"
        )


def _check_bins(bins: Bins, rated_mw: float) -> list[str]:
    """Refuse bins that cannot carry a curve, and return a note if gaps are bridged."""
    if len(bins.speed) < MIN_BINS:
        raise InputError(
            f"Too few points: {len(bins.speed)} speed bins of {BIN_WIDTH_M_S} m/s hold {MIN_ROWS_PER_BIN} rows "
            f"or more, and a curve needs {MIN_BINS}"
        )
    if not 0.02 < bins.power.max() < 1.25:
        raise InputError(
            f"Mean power reaches {bins.power.max() * rated_mw:.4g} MW, which does not fit a rating of "
            f"{rated_mw:.4g} MW: check the unit of {POWER!r}"
        )
    if bins.power[0] > 0.9 * bins.power.max():
        raise InputError(f"Power does not rise with speed: it is already near its highest at {bins.speed[0]:.1f} m/s")
    number = bin_numbers(bins.speed)
    gaps = []
    for before in np.flatnonzero(np.diff(number) > 1):
        low, high = (number[before] + 0.5) * BIN_WIDTH_M_S, (number[before + 1] - 0.5) * BIN_WIDTH_M_S
        gaps.append(f"from {low:g} to {high:g} m/s")
        rise = bins.power[before + 1] - bins.power[before]
        if rise > 0.5:
            raise InputError(f"Empty bins {gaps[-1]} hide {rise:.0%} of the rise to rated power: too much to bridge")
    if not gaps:
        return []
    listed = " and ".join(gaps[:3]) + (f", and {len(gaps) - 3} more" if len(gaps) > 3 else "")
    return [f"Empty bins {listed} (fewer than {MIN_ROWS_PER_BIN} rows each) are bridged from their neighbours"]


def _cut_in(bins: Bins) -> float:
    """Return the last speed without power, or else where the slope of the lower ramp leads to none."""
    rising = int(np.argmax(bins.power > 0.1 * bins.power.max()))
    idle = np.flatnonzero(bins.power[:rising] <= _IDLE_SHARE)
    if len(idle):
        return float(bins.speed[idle[-1]])
    half = max(int(np.argmax(bins.power > (bins.power[0] + bins.power.max()) / 2)), 1)
    slope = max((bins.power[half] - bins.power[0]) / (bins.speed[half] - bins.speed[0]), _IDLE_SHARE)
    return max(float(bins.speed[0] - bins.power[0] / slope), 0.0)


def _rated_speed(bins: Bins) -> float | None:
    """Return where power reaches its plateau, if there is one: a farm's plateau may lie below its rating."""
    level = RATED_SHARE * min(bins.power.max(), 1.0)
    first = int(np.argmax(bins.power >= level))
    if first == 0 or level < 0.6:
        return None
    speed = float(np.interp(level, bins.power[first - 1 : first + 1], bins.speed[first - 1 : first + 1]))
    # On the ramp, the last 5 % take about half as long.
    return speed if bins.speed[-1] - speed >= 1.0 else None


def _usable_conditions(rows: pd.DataFrame, wanted: Sequence[str] | None) -> tuple[str, ...]:
    usable = tuple(name for name in CONDITIONS if rows[name].notna().mean() >= 0.5 and rows[name].std() > 1e-9)
    if wanted is None:
        return usable
    wanted = [wanted] if isinstance(wanted, str) else wanted
    for name in wanted:
        if name not in CONDITIONS:
            raise InputError(
                f"A condition is one of {', '.join(CONDITIONS)}, not {name!r}.{suggestion(name, CONDITIONS)}"
            )
        if name not in usable:
            raise InputError(f"The column {name!r} is missing, constant or mostly empty")
    return tuple(name for name in usable if name in wanted)
