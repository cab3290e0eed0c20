"""The curve that a wind farm stores: a piecewise polynomial whose range over any speeds can be bounded."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from math import inf
from typing import Any, Literal

import numpy as np
from numpy.polynomial import polynomial as poly
from numpy.typing import ArrayLike

from affineflow.arrays import Floats
from affineflow.errors import InputError

MAX_PIECES = 100_000
MAX_DEGREE = 15
# Chords between mesh points stay this close to the curve, as a share of its size, unless that takes too many points.
_MESH_TOLERANCE = 1e-7
_MESH_POINTS = 200_000


@dataclass(frozen=True, eq=False, init=False, repr=False)
class PiecewiseCurve:
    """Power against wind speed, as one polynomial per stretch of speeds. Jumps are allowed.

    Piece i holds from `breaks_m_s[i]` up to, but not at, the next break, and is the sum over k of
    `coefficients[i][k] * (speed - breaks_m_s[i]) ** k`. Power is in whatever unit the coefficients are, which the
    methods call the curve's unit.

    Attributes:
        breaks_m_s: The rising speeds in m/s at which the pieces start. The curve is zero below the first.
        coefficients: A row per piece, constant term first. The last piece has no end, so it must be constant.
    """

    breaks_m_s: Floats
    coefficients: Floats

    def __init__(self, breaks_m_s: ArrayLike, coefficients: ArrayLike) -> None:
        breaks, rows = _finite(breaks_m_s, "breaks_m_s", 1), _finite(coefficients, "coefficients", 2)
        if not len(breaks) or len(rows) != len(breaks) or not rows.size:
            raise InputError(f"A curve needs a row of coefficients per break, not {len(rows)} for {len(breaks)}")
        if len(breaks) > MAX_PIECES or rows.shape[1] > MAX_DEGREE + 1:
            raise InputError(f"A curve may have up to {MAX_PIECES:,} pieces of degree up to {MAX_DEGREE}")
        _require_rising(breaks)
        if rows[-1, 1:].any():
            raise InputError("A curve's last piece has no end, so it must be constant")
        breaks.flags.writeable = rows.flags.writeable = False
        object.__setattr__(self, "breaks_m_s", breaks)
        object.__setattr__(self, "coefficients", rows)

    @classmethod
    def from_table(
        cls,
        speeds_m_s: ArrayLike,
        powers: ArrayLike,
        *,
        cut_out_m_s: float | None = None,
        interpolation: Literal["linear", "monotone", "step"] = "linear",
    ) -> "PiecewiseCurve":
        """Return the curve through a table's points. It is zero below the first speed.

        Args:
            speeds_m_s: Two or more rising speeds in m/s.
            powers: The power at each speed, in any unit, which becomes the curve's.
            cut_out_m_s: The speed in m/s from which the curve is zero. The last power is kept up to there, or for ever
                if this is None.
            interpolation: "linear" joins the points by lines, "monotone" by cubics that never overshoot them, and
                "step" by steps.
        """
        speeds, values = _finite(speeds_m_s, "speeds_m_s", 1), _finite(powers, "powers", 1)
        if len(speeds) != len(values) or len(speeds) < 2:
            raise InputError(
                f"A table needs two speeds or more, each with a power: got {len(speeds)} and {len(values)}"
            )
        _require_rising(speeds)
        rows: Floats
        if interpolation == "linear":
            rows = np.column_stack([values[:-1], np.diff(values) / np.diff(speeds)])
        elif interpolation == "monotone":
            from scipy.interpolate import PchipInterpolator

            rows = np.asarray(PchipInterpolator(speeds, values).c, float)[::-1].T
        elif interpolation == "step":
            rows = values[:-1, None]
        else:
            raise InputError(f"interpolation must be 'linear', 'monotone' or 'step', not {interpolation!r}")
        curve = cls._of(zip(speeds, [*rows, values[-1:]], strict=True))
        return curve if cut_out_m_s is None else curve.running(speeds[0], cut_out_m_s)

    @classmethod
    def from_polynomial(cls, coefficients: ArrayLike, start_m_s: float, end_m_s: float) -> "PiecewiseCurve":
        """Return the curve that follows one polynomial between two speeds.

        Args:
            coefficients: Those of the power against the speed in m/s, constant term first.
            start_m_s: The speed in m/s below which the curve is zero.
            end_m_s: The speed in m/s from which the curve is flat.
        """
        row = _finite(coefficients, "coefficients", 1)
        return cls._of([(start_m_s, _shifted(row, start_m_s)), (end_m_s, [poly.polyval(end_m_s, row)])])

    @classmethod
    def _of(cls, pieces: Any) -> "PiecewiseCurve":
        breaks, rows = zip(*pieces, strict=True)
        table = np.zeros((len(rows), max(map(len, rows))))
        for target, row in zip(table, rows, strict=True):
            target[: len(row)] = row
        return cls(breaks, table)

    def __call__(self, speed_m_s: ArrayLike) -> Floats:
        """Return the power, in the curve's unit.

        Args:
            speed_m_s: One speed or several, in m/s.
        """
        return self.derivative(speed_m_s, 0)

    def derivative(self, speed_m_s: ArrayLike, order: int = 1) -> Floats:
        """Return the curve's value, slope or curvature; at a break, that of the piece that starts there.

        Args:
            speed_m_s: One speed or several, in m/s.
            order: 0 for the value, 1 for the slope per m/s, or 2 for the curvature per (m/s)².
        """
        speed = np.minimum(as_floats(speed_m_s, "Speeds"), self.breaks_m_s[-1])
        piece = self.breaks_m_s.searchsorted(speed, side="right")
        offset = np.maximum(speed - self.breaks_m_s[piece - 1], 0.0)
        value: Floats = offset * 0.0
        for column in self._horner[order][:, piece]:
            value = value * offset + column
        return value

    def range(self, low_m_s: ArrayLike, high_m_s: ArrayLike) -> tuple[Floats, Floats]:
        """The least and the greatest power between each pair of speeds, ends included, rounded outward.

        Args:
            low_m_s: The lower speed of each pair, in m/s.
            high_m_s: The upper speed of each pair, in m/s.
        """
        low, high = np.broadcast_arrays(as_floats(low_m_s, "Speeds"), as_floats(high_m_s, "Speeds"))
        low, high = np.minimum(low, high), np.maximum(low, high)
        ends = self(np.array([low, high]))
        least, greatest = ends.min(axis=0), ends.max(axis=0)
        for speed, power in self._turns:
            inside = (low <= speed) & (speed <= high)
            if inside.any():
                least = np.where(inside, np.minimum(least, power), least)
                greatest = np.where(inside, np.maximum(greatest, power), greatest)
        exact = (least == greatest) & ~self.derivative(low).astype(bool)
        rounding = np.where(exact, 0.0, self._rounding)
        return least - rounding, greatest + rounding

    def deviation(self, low_m_s: float, high_m_s: float, slope: float, about_m_s: float) -> tuple[float, float]:
        """Bound how far the curve departs from a straight line between two speeds.

        Args:
            low_m_s: The lower speed in m/s.
            high_m_s: The upper speed in m/s.
            slope: The line's slope, in the curve's unit per m/s.
            about_m_s: The speed in m/s at which the line is zero.

        Returns:
            A lower and an upper bound on `curve(v) - slope * (v - about_m_s)` for every v between the two speeds.
        """
        speeds, powers, sag = self._mesh
        start, stop = speeds.searchsorted([low_m_s, high_m_s])
        ends = np.array([low_m_s, high_m_s])
        gaps = np.concatenate([powers[start:stop], self(ends)])
        gaps -= slope * (np.concatenate([speeds[start:stop], ends]) - about_m_s)
        slack = sag + self._rounding + 2**-50 * abs(slope) * (abs(low_m_s) + abs(high_m_s) + abs(about_m_s))
        return float(gaps.min() - slack), float(gaps.max() + slack)

    def scaled(self, new: float, old: float = 1.0) -> "PiecewiseCurve":
        """The curve times `new / old`, such that a power of exactly `old` becomes exactly `new`.

        Args:
            new: The power that `old` becomes; with the default `old`, simply a factor.
            old: A power in the curve's unit.
        """
        return PiecewiseCurve(self.breaks_m_s, self.coefficients / old * new)

    def running(self, cut_in_m_s: float, cut_out_m_s: float) -> "PiecewiseCurve":
        """The curve from cut-in up to cut-out, and zero elsewhere.

        Args:
            cut_in_m_s: The speed in m/s below which the result is zero.
            cut_out_m_s: The speed in m/s from which the result is zero.
        """
        if not cut_in_m_s < cut_out_m_s:
            raise InputError(f"The cut-in speed, {cut_in_m_s} m/s, must be below the cut-out speed, {cut_out_m_s} m/s")
        kept = [
            (max(start, cut_in_m_s), _shifted(row, max(cut_in_m_s - start, 0.0)))
            for start, end, row in self._pieces()
            if end > cut_in_m_s and start < cut_out_m_s
        ]
        return self._of([*kept, (cut_out_m_s, [0.0])])

    def clipped(self, least: float, greatest: float) -> "PiecewiseCurve":
        """The curve held between two powers. Below its first break it stays zero.

        Args:
            least: The lowest power, in the curve's unit.
            greatest: The highest power, in the curve's unit.
        """
        pieces: list[tuple[float, Any]] = []
        for start, end, row in self._pieces():
            width = end - start if end < inf else 1.0
            crossings = [x for level in (least, greatest) for x in _roots(poly.polysub(row, [level]), width)]
            cuts = np.unique([start, *(start + x for x in crossings if start + x < end)])
            for cut, following in zip(cuts, [*cuts[1:], start + width], strict=True):
                middle = poly.polyval((cut + following) / 2 - start, row)
                inside = least < middle < greatest
                pieces.append((cut, _shifted(row, cut - start) if inside else [min(max(middle, least), greatest)]))
        return self._of(pieces)

    def tabulate(self) -> "PiecewiseCurve":
        """The curve itself, so that it serves wherever a fitted curve does."""
        return self

    def to_dict(self) -> dict[str, Any]:
        """Return `breaks_m_s` and `coefficients` as plain lists."""
        return {"breaks_m_s": self.breaks_m_s.tolist(), "coefficients": self.coefficients.tolist()}

    @classmethod
    def from_dict(cls, document: Mapping[str, Any]) -> "PiecewiseCurve":
        """Restore a curve from a document.

        Args:
            document: What `to_dict` returned.
        """
        if not isinstance(document, Mapping) or set(document) != {"breaks_m_s", "coefficients"}:
            raise InputError("A stored curve must hold 'breaks_m_s' and 'coefficients', and nothing else")
        return cls(**document)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, PiecewiseCurve) and self.to_dict() == other.to_dict()

    def __hash__(self) -> int:
        return hash(tuple(self.breaks_m_s))

    def __reduce__(self) -> tuple[Any, ...]:
        return PiecewiseCurve, (self.breaks_m_s, self.coefficients)

    def __repr__(self) -> str:
        pieces, terms = self.coefficients.shape
        first, last = self.breaks_m_s[[0, -1]]
        return f"<PiecewiseCurve: {pieces} pieces of degree up to {terms - 1}, from {first:g} to {last:g} m/s>"

    def _pieces(self) -> Iterator[tuple[float, float, Floats]]:
        return zip(self.breaks_m_s, [*self.breaks_m_s[1:], inf], self.coefficients, strict=True)

    @cached_property
    def _horner(self) -> list[Floats]:
        """Per order of derivative, a row per power from the highest, and a column per piece after one of zeros."""
        table = np.vstack([np.zeros(self.coefficients.shape[1]), self.coefficients]).T
        return [poly.polyder(table, order)[::-1].copy() for order in (0, 1, 2)]

    def _magnitudes(self, order: int) -> Floats:
        """Per piece, a bound on the size of a derivative."""
        widths = np.diff(self.breaks_m_s, append=self.breaks_m_s[-1])
        return np.asarray(poly.polyval(widths, np.abs(self._horner[order][::-1, 1:]), tensor=False), float)

    @cached_property
    def _rounding(self) -> float:
        """More than Horner's rule can err by, and than the curve can move over the last digit of a speed."""
        largest_speed = np.abs(self.breaks_m_s).max()
        return float(2**-46 * (self._magnitudes(0).max() + largest_speed * self._magnitudes(1).max()))

    @cached_property
    def _corners(self) -> Floats:
        """Both sides of each break, and each stationary point: the curve is monotone between these speeds."""
        level = [start + x for start, end, row in self._pieces() for x in _roots(poly.polyder(row), end - start)]
        return np.unique(np.concatenate([self.breaks_m_s, np.nextafter(self.breaks_m_s, -inf), level]))

    @cached_property
    def _turns(self) -> list[tuple[float, float]]:
        """The speed and power of each peak and trough; of a level one, its first point."""
        powers = self(self._corners)
        steps = np.diff(powers)
        moves = np.flatnonzero(steps)
        turns = moves[:-1][np.diff(np.sign(steps[moves])) != 0] + 1
        return list(zip(self._corners[turns].tolist(), powers[turns].tolist(), strict=True))

    @cached_property
    def _mesh(self) -> tuple[Floats, Floats, float]:
        """Speeds, their powers, and the most that the curve strays from a chord: h²/8 times its curvature."""
        bends = np.diff(self.breaks_m_s) ** 2 * self._magnitudes(2)[:-1] / 8
        cells = np.sqrt(bends / (_MESH_TOLERANCE * (np.abs(self(self._corners)).max() or 1.0)))
        cells = np.maximum(np.ceil(cells * min(1.0, _MESH_POINTS / (cells.sum() + 1))), 1).astype(int)
        inner = map(np.linspace, self.breaks_m_s[:-1], self.breaks_m_s[1:], cells + 1)
        speeds = np.unique(np.concatenate([self._corners, *inner]))
        return speeds, self(speeds), float(1.001 * (bends / cells**2).max(initial=0.0))


def as_floats(values: ArrayLike, what: str) -> Floats:
    try:
        return np.asarray(values, float)
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(f"{what} must be numbers: {error}") from error


def _finite(values: ArrayLike, what: str, dimensions: int) -> Floats:
    array = as_floats(values, what).copy()
    if array.ndim != dimensions:
        raise InputError(f"{what} must be a {'list' if dimensions == 1 else 'table'} of numbers")
    if not np.isfinite(array).all():
        position = np.argwhere(~np.isfinite(array))[0]
        raise InputError(f"{what}{position.tolist()} is {array[tuple(position)]}, and must be finite")
    return array


def _require_rising(speeds: Floats) -> None:
    for i in np.flatnonzero(np.diff(speeds) <= 0):
        raise InputError(f"A curve's speeds must rise, but {speeds[i + 1]:g} m/s follows {speeds[i]:g} m/s")


def _shifted(row: Floats, offset: float) -> Floats:
    """The same polynomial in powers of x - offset."""
    shifted = np.array(row, float)
    for done in range(len(shifted) - 1 if offset else 0):
        for k in range(len(shifted) - 2, done - 1, -1):
            shifted[k] += offset * shifted[k + 1]
    return shifted


def _roots(row: Any, width: float) -> list[float]:
    """Points of (0, width) that include every root there. A spare point does no harm, so a complex root gives one."""
    if not np.any(row[1:]):
        return []
    scaled = row * width ** np.arange(len(row))
    found = poly.polyroots(poly.polytrim(scaled, 2**-52 * np.abs(scaled).max()))
    near = found.real[(np.abs(found.imag) < 1e-3) & (np.abs(found.real) < 2)]
    # A tiny leading coefficient spoils the eigenvalues, and Newton's method mends them.
    for _ in range(3):
        value, slope = poly.polyval(near, scaled), poly.polyval(near, poly.polyder(scaled))
        better = near - value / np.where(np.abs(slope) > np.abs(value), slope, inf)
        near = np.where(np.abs(poly.polyval(better, scaled)) < np.abs(value), better, near)
    return [float(x * width) for x in near if 0 < x < 1]
