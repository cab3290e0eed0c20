"""Find the faulty and the abnormal rows of one turbine, farm or PV station."""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from affineflow.arrays import Floats, Mask
from affineflow.measurements.capacity import estimate_capacity, spike_threshold
from affineflow.measurements.operation import OperatingLog
from affineflow.measurements.schema import NS_PER_HOUR, NS_PER_MINUTE, Integers, usual_step_ns

# Shares of the capacity.
_STANDSTILL = 0.01
_NOTABLE = 0.05
_PLATEAU_RIPPLE = 0.025
_CAP_JITTER = 0.03
_WIDE_SCATTER = 0.075
_BELOW_PITCHING = 0.85
_NEAR_RATED = 0.92
_OVERLOAD = 1.2
_OWN_CONSUMPTION = 0.1

_OUTLIER_SIGMAS = 5
_CAP_SIGMAS = 4
_CAP_LULL_HOURS = 6
_STEADY_RESOURCE = 0.02
# Power that correlates with the resource this well is following it.
_FOLLOWING = 0.6
_ROWS_PER_BIN = 5
_FEATHERED_DEGREE = 5


class UnitRecord(NamedTuple):
    """One unit's rows in time order. The resource (speed or irradiance) is in bin widths, and NaN where unknown."""

    times_ns: Integers | None
    power: Floats
    resource: Floats
    pitch_degree: Floats | None
    log: OperatingLog


class Faults(NamedTuple):
    """`reasons` is in order of precedence."""

    capacity_mw: float
    reasons: dict[str, Mask]
    false_power: Mask
    false_resource: Mask


def examine(record: UnitRecord, rated_mw: float | None) -> Faults:
    power, runs = record.power, _Runs(record)
    producing = bool((power > 0).any())
    capacity = rated_mw or (estimate_capacity(power) if producing else np.nan)
    ceiling = _end_of_values(power, _OVERLOAD * rated_mw, rated_mw) if rated_mw else spike_threshold(power)
    floor = -_end_of_values(-power, _OWN_CONSUMPTION * capacity, capacity)
    impossible = (power > ceiling) | (power < floor)
    running = power > _STANDSTILL * capacity

    # A calm, or a night, is constant for hours without any fault.
    calm = (record.resource < 2) & ~running
    frozen_resource = runs.frozen(record.resource, hours=1) & ~calm | runs.frozen(record.resource, hours=24)
    resource = np.where(frozen_resource, np.nan, record.resource)
    logged = record.log.judged(power, capacity)
    known = ~np.isnan(resource) & ~impossible & ~logged.down & ~logged.curtailed
    derated = running & (power < _NEAR_RATED * capacity)
    jittering = _at_jittering_cap(runs, power, resource, known, capacity)
    plateau = (runs.level(power, _PLATEAU_RIPPLE * capacity) | jittering) & derated

    expected = _running_curve(resource, power, known & ~(plateau & (power > 2 * _NOTABLE * capacity)), running)
    stop = known & ~running & (expected > _NOTABLE * capacity) if producing else known
    excess = power - expected
    lower, upper = _scatter(resource, excess, known & ~stop & ~(plateau & (excess < -_NOTABLE * capacity)))
    short = excess < -np.maximum(2 * lower, _NOTABLE * capacity)
    # Under a steady wind or a clear noon, the power is level without any limit, so it must lack more.
    steady = runs.level(np.log1p(resource), _STEADY_RESOURCE)
    held_back = plateau & (~steady | (excess < -3 * _NOTABLE * capacity))
    if record.pitch_degree is not None:
        held_back |= (record.pitch_degree > _FEATHERED_DEGREE) & (power < _BELOW_PITCHING * capacity)
    too_high = excess > np.maximum(_OUTLIER_SIGMAS * upper, _NOTABLE * capacity)
    too_high |= (resource < 1) & (excess > 2 * _NOTABLE * capacity)
    too_low = excess < -np.maximum(_OUTLIER_SIGMAS * lower, _NOTABLE * capacity)
    impossible |= too_high & (power > _OVERLOAD * capacity)

    # A limit also holds the power constant, but never above what the wind gives.
    unsupported = too_high & (excess > np.where(derated, 0, 0.3 * capacity))
    frozen_power = runs.frozen(power, hours=1) & running & (runs.share(power, unsupported | frozen_resource) > 0.15)
    frozen_power &= ~logged.capped
    seems_curtailed = held_back & derated & short
    reasons = {
        "impossible": impossible,
        "stuck": frozen_power | frozen_resource,
        "stop": stop | logged.down,
        "curtailment": logged.curtailed | (seems_curtailed & ~logged.free),
        "outlier": too_high | too_low | seems_curtailed,
    }
    return Faults(capacity, reasons, impossible | frozen_power, frozen_resource)


def _at_jittering_cap(runs: "_Runs", power: Floats, resource: Floats, known: Mask, capacity: float) -> Mask:
    """Flag an hour, and six rows or more, in which power scatters a little, ignores the resource and lacks much."""
    width = runs.width(rows=6, minutes=60)
    if len(power) < width:
        return np.zeros(len(power), dtype=bool)

    def mean(values: Floats) -> Floats:
        return np.asarray(_shifted_copies(values, width).mean(axis=0))

    def covariance(x: Floats, y: Floats) -> Floats:
        return mean(x * y) - mean(x) * mean(y)

    variance = covariance(power, power)
    following = covariance(power, resource) > _FOLLOWING * np.sqrt(np.abs(variance * covariance(resource, resource)))
    level = (variance < (_CAP_JITTER * capacity) ** 2) & ~following & (mean(power) > _NOTABLE * capacity)
    # Sound running is often this level too, so judge the shortfall against the rows that are not.
    others = known & ~runs.rows_of(level, width)
    running = power > _STANDSTILL * capacity
    excess = power - _running_curve(resource, power, others, running)
    lower, upper = _scatter(resource, excess, others & running)
    # Under months of a cap, the capped rows that are left would pass for scatter below the curve.
    sigma = np.minimum(lower, np.maximum(3 * upper, _WIDE_SCATTER * capacity))
    lacking = -mean(excess) > np.maximum(_CAP_SIGMAS * mean(sigma), 2 * _NOTABLE * capacity)
    capped = runs.rows_of(level & lacking, width)
    if not capped.any():
        return capped
    # In marginal wind a cap bites only now and then, and its level links those times.
    found = np.flatnonzero(level & lacking)
    nearest = found[np.rint(np.interp(np.arange(len(power)), found + width // 2, np.arange(len(found)))).astype(int)]
    near = np.abs(runs.times_ns - runs.times_ns[nearest + width // 2]) <= _CAP_LULL_HOURS * NS_PER_HOUR
    at_level = np.abs(power - mean(power)[nearest]) < 2 * _CAP_JITTER * capacity
    return np.asarray(capped | (near & at_level & (excess < -2 * _NOTABLE * capacity)))


def _end_of_values(power: Floats, limit: float, capacity: float) -> float:
    """Return the limit, or where values end that run on through it: those are real, as a fault breaks away."""
    gap = _NOTABLE * capacity
    ranked = np.sort(power[power > limit - gap])
    if not len(ranked) or ranked[0] > limit:
        return limit
    ends = np.flatnonzero(np.diff(ranked, append=np.inf) > gap)
    return max(limit, float(ranked[ends[0]]))


class _Runs:
    """Stretches of consecutive rows. Rows without times count as 10 minutes apart."""

    def __init__(self, record: UnitRecord) -> None:
        times = np.arange(len(record.power)) * 10 * NS_PER_MINUTE if record.times_ns is None else record.times_ns
        self.times_ns = times
        self.step_ns = usual_step_ns(times) or NS_PER_HOUR
        self.follows = np.diff(times) <= 3 * self.step_ns

    def _numbered(self, values: Floats) -> Integers:
        return np.concatenate([[0], np.cumsum(~(self.follows & (values[1:] == values[:-1])))])

    def frozen(self, values: Floats, hours: float) -> Mask:
        """Flag a value that repeats for this long, and at least six times."""
        run = self._numbered(values)
        return np.asarray(np.bincount(run)[run] >= max(6, hours * NS_PER_HOUR / self.step_ns))

    def share(self, values: Floats, flags: Mask) -> Floats:
        """Return, for each row, the flagged share of its run of equal values."""
        run = self._numbered(values)
        return np.asarray((np.bincount(run, flags) / np.bincount(run))[run], dtype=float)

    def level(self, values: Floats, ripple: float) -> Mask:
        """Flag rows within four or more, over 40 minutes or more, that differ by less than `ripple`."""
        width = self.width(rows=4, minutes=40)
        if len(values) < width:
            return np.zeros(len(values), dtype=bool)
        copies = _shifted_copies(values, width)
        return self.rows_of(copies.max(axis=0) - copies.min(axis=0) < ripple, width)

    def width(self, rows: int, minutes: int) -> int:
        return min(max(rows, minutes * NS_PER_MINUTE // self.step_ns), 240)

    def rows_of(self, windows: Mask, width: int) -> Mask:
        """Flag every row of the flagged windows that have no gap in time."""
        unbroken = _shifted_copies(self.follows, width - 1).all(axis=0)
        return np.asarray(np.convolve(windows & unbroken, np.ones(width)) > 0)


def _shifted_copies(values: Floats | Mask, width: int) -> Floats:
    """A column per window. Reducing over the few shifted copies is much faster than over each short window."""
    return sliding_window_view(values, len(values) - width + 1)


def _bins(resource: Floats, usable: Mask) -> list[Integers]:
    """Return the usable rows of each bin; a thin bin joins the next."""
    rows = np.flatnonzero(usable)
    numbers = resource[rows].astype(np.int16)
    cuts = [0]
    for end in np.cumsum(np.bincount(numbers)):
        if end - cuts[-1] >= _ROWS_PER_BIN:
            cuts.append(int(end))
    return list(np.split(rows[np.argsort(numbers, kind="stable")], cuts[1:])[:-1])


def _ranked(values: Floats, shares: float | Floats) -> Floats:
    """Quantiles without the overhead of `np.quantile`, which dominates on thousands of small bins."""
    return np.asarray(np.interp(shares * (len(values) - 1), np.arange(len(values)), np.sort(values)))


def _running_curve(resource: Floats, power: Floats, usable: Mask, running: Mask) -> Floats:
    """Return the median power at each row's resource, with standstills left out wherever the unit can run."""
    bins = [rows[running[rows]] if running[rows].mean() > 0.2 else rows for rows in _bins(resource, usable)]
    if len(bins) < 3:
        return np.full(len(power), np.nan)
    levels = np.array([_ranked(power[rows], 0.5) for rows in bins])
    # The curve rises from its lowest point: below it, a failed sensor reads calm while the unit runs.
    lowest = int(np.argmin(levels[: int(np.argmax(levels)) + 1]))
    levels = np.maximum.accumulate(np.where(np.arange(len(levels)) < lowest, levels[lowest], levels))
    knots = np.array([_ranked(resource[rows], 0.5) for rows in bins])
    expected = np.interp(resource, knots, levels)
    # Past the last bin the curve may still rise, so a higher value there is no fault.
    return np.where(
        resource > knots[-1], np.clip(power, levels[-1], levels[-1] * (resource / knots[-1]) ** 3), expected
    )


def _scatter(resource: Floats, excess: Floats, usable: Mask) -> tuple[Floats, Floats]:
    """Return robust standard deviations below and above the curve, at each row's resource."""
    bins = _bins(resource, usable & ~np.isnan(excess))
    if not bins:
        return np.full(len(excess), np.inf), np.full(len(excess), np.inf)
    knots = [resource[rows].mean() for rows in bins]
    low, high = np.abs([_ranked(excess[rows], np.array([0.16, 0.84])) for rows in bins]).T
    return np.interp(resource, knots, low), np.interp(resource, knots, high)
