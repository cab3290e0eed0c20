"""Bounds on the magnitude of a complex quadratic polynomial w, from a polygon around its values.

For each unit direction n, Re(w conj(n)) is a real polynomial, whose upper bound gives one side of the polygon.
"""

import numpy as np

from affineflow.arrays import Complexes, Floats
from affineflow.solver.linalg.kernels import borrowing_kernel, kernel
from affineflow.solver.linalg.rounding import EPSILON, ROUNDING, TINY
from affineflow.solver.linalg.threads import in_portions
from affineflow.solver.sets import Points, SideCondition
from affineflow.solver.taylor.corners import corner_range, suits_corners, write_corner
from affineflow.solver.taylor.domain import Restriction
from affineflow.solver.taylor.extremes import Extremes, maximum_within, within_cuts
from affineflow.solver.taylor.groups import Groups
from affineflow.solver.taylor.quadratics import value_at, workspace

# Tuning: how long the farthest and the nearest value are sought, and the angle by which a tie between two is broken.
MAX_SIDES, MAX_NEAREST_STEPS, TIE_BREAK_RAD = 16, 6, 1e-4
# Tuning: work stops once a bound is this near to a reached value, as shares of the range and of the remainder.
SLACK, REMAINDER_SHARE = 2e-3, 0.05
# Soundness: a corner divides by the sine between its sides. No smaller one is admitted, so its short formula is off by
# at most ROUNDING / MIN_SINE times the size.
MIN_SINE = 2e-3

Polynomials = tuple[Floats, Floats, Floats, Floats]  # centre, linear, quadratic, remainder
# A projection's linear and quadratic terms, its best point, the workspace, and whether to try corners first.
_Scratch = tuple[Floats, Floats, Points, Floats, bool]


@kernel
def _support(
    real: Polynomials,
    imaginary: Polynomials,
    row: int,
    direction: complex,
    groups: Groups,
    condition: SideCondition,
    restriction: Restriction | None,
    slack: float,
    scratch: _Scratch,
) -> tuple[float, complex]:
    """Return a bound on the projection onto a direction, and the value at the point that comes nearest to it."""
    linear, packed, point, work, tries_corners = scratch
    x, y = direction.real, direction.imag
    for j in range(len(linear)):
        linear[j] = x * real[1][row, j] + y * imaginary[1][row, j]
    for j in range(len(packed)):
        packed[j] = x * real[2][row, j] + y * imaginary[2][row, j]
    bound = corner_range(linear, packed, groups.size, slack, work)[1] if tries_corners else np.nan
    if np.isnan(bound):
        bound = maximum_within(linear, packed, groups, condition, restriction, slack, point, work)
    else:
        write_corner(linear, 1.0, point)
    if len(condition.cuts):
        bound = within_cuts(bound, linear, packed, groups, condition, restriction, slack, point, work)
    bound += x * real[0][row] + y * imaginary[0][row] + abs(x) * real[3][row] + abs(y) * imaginary[3][row]
    return bound, complex(
        real[0][row] + value_at(real[1][row], real[2][row], groups, point),
        imaginary[0][row] + value_at(imaginary[1][row], imaginary[2][row], groups, point),
    )


@kernel
def _copy(point: Points, to: Points) -> None:
    for j in range(len(point)):
        to[j] = point[j]


@kernel
def _length(value: complex) -> float:
    return float(np.sqrt(value.real**2 + value.imag**2))


@kernel
def _cross(left: complex, right: complex) -> float:
    return left.real * right.imag - left.imag * right.real


@borrowing_kernel
def _magnitude_extremes(
    real: Polynomials,
    imaginary: Polynomials,
    groups: Groups,
    condition: SideCondition,
    restriction: Restriction | None,
    size: Floats,
    rows: tuple[int, int],
    found: Extremes,
    scratch: _Scratch,
    search: tuple[Complexes, Floats, Points],
) -> None:
    (low, high, low_point, high_point), (normals, offsets, between) = found, search
    count, point = real[1].shape[1], scratch[2]
    for row in range(*rows):
        center = complex(real[0][row], imaginary[0][row])
        radial = center / _length(center) if _length(center) > TINY else 1.0 + 0.0j
        along = across = 0.0
        for real_part, imaginary_part in ((real[1], imaginary[1]), (real[2], imaginary[2])):
            for j in range(real_part.shape[1]):
                coefficient = complex(real_part[row, j], imaginary_part[row, j])
                along += abs(radial.real * coefficient.real + radial.imag * coefficient.imag)
                across += abs(_cross(radial, coefficient))
        remainder = _length(complex(real[3][row], imaginary[3][row]))
        slack = SLACK * (along + min(across, across**2 / max(_length(center), TINY))) + REMAINDER_SHARE * remainder
        across = across * (1 + (count + real[2].shape[1]) * EPSILON) + remainder

        # The first polygon is a rectangle along the centre's direction; its long sides start as rough bounds.
        ahead, farthest = _support(real, imaginary, row, radial, groups, condition, restriction, slack, scratch)
        _copy(point, high_point[row])
        behind, nearest = _support(real, imaginary, row, -radial, groups, condition, restriction, slack, scratch)
        _copy(point, low_point[row])
        sides = 4
        normals[0], normals[1], normals[2], normals[3] = radial, 1j * radial, -radial, -1j * radial
        offsets[0], offsets[1], offsets[2], offsets[3] = ahead, across, behind, across
        least_upper, is_rough = np.inf, True
        while True:
            upper, worst, worst_corner = 0.0, 0, 0.0j
            for side in range(sides):
                after = side + 1 if side + 1 < sides else 0
                corner = 1j * (offsets[after] * normals[side] - offsets[side] * normals[after])
                corner *= 1 / _cross(normals[side], normals[after])
                # The largest projection onto a direction between two sides, which a slack side can put at an end.
                is_between = min(_cross(normals[side], corner), _cross(corner, normals[after])) >= 0
                projection = _length(corner) if is_between else max(offsets[side], offsets[after])
                if not projection <= upper:
                    upper, worst, worst_corner = projection, side, corner
            least_upper = upper if not upper >= least_upper else least_upper
            if sides == MAX_SIDES or not upper - _length(farthest) > slack + remainder:
                break
            if is_rough:
                is_rough = False
                for side in (1, 3):
                    normal = normals[side]
                    offsets[side], value = _support(
                        real, imaginary, row, normal, groups, condition, restriction, slack, scratch
                    )
                    if _length(value) > _length(farthest):
                        farthest = value
                        _copy(point, high_point[row])
                continue
            after = worst + 1 if worst + 1 < sides else 0
            normal = worst_corner * (1 / _length(worst_corner))
            if not min(_cross(normals[worst], normal), _cross(normal, normals[after])) >= MIN_SINE:
                normal = (normals[worst] + normals[after]) * (1 / _length(normals[worst] + normals[after]))
                if _cross(normals[worst], normal) < MIN_SINE:
                    break
            for side in range(sides, worst + 1, -1):
                normals[side], offsets[side] = normals[side - 1], offsets[side - 1]
            normals[worst + 1] = normal
            offsets[worst + 1], value = _support(
                real, imaginary, row, normal, groups, condition, restriction, slack, scratch
            )
            sides += 1
            if _length(value) > _length(farthest):
                farthest = value
                _copy(point, high_point[row])

        # Every projection's minimum bounds the magnitude from below. The best direction is that of the
        # nearest value, which is approached along chords between the values met (Gilbert's method).
        lower, least = max(0.0, -behind), _length(nearest)
        # A restriction may leave out the centre.
        value = center if restriction is None else farthest
        for step in range(MAX_NEAREST_STEPS):
            if not least - lower > slack + remainder:
                break
            if step == 0:
                _copy(low_point[row], between)
                for j in range(count):
                    point[j] = 0.0 if restriction is None else high_point[row, j]
            chord = value - nearest
            share = -(nearest.real * chord.real + nearest.imag * chord.imag) / max(_length(chord) ** 2, TINY**2)
            share = min(1.0, max(0.0, share))
            nearest += share * chord
            for j in range(count):
                between[j] += share * (point[j] - between[j])
            if _length(nearest) < least:
                least = _length(nearest)
                _copy(between, low_point[row])
            if least < TINY:
                break
            # Exactly across the chord, rounding would choose between its ends, and so between two bounds.
            inward = -nearest / _length(nearest) * complex(np.cos(TIE_BREAK_RAD), np.sin(TIE_BREAK_RAD))
            behind, value = _support(real, imaginary, row, inward, groups, condition, restriction, slack, scratch)
            lower = max(lower, -behind)

        error = ROUNDING / MIN_SINE * (size[row] + remainder)
        low[row], high[row] = max(0.0, lower - error), least_upper + error


def magnitude_extremes(
    real: Polynomials,
    imaginary: Polynomials,
    groups: Groups,
    condition: SideCondition,
    restriction: Restriction | None,
    size: Floats,
) -> Extremes:
    """Return each row's lower and upper bound, and the points near them. `size` bounds the coefficients' sum."""
    (rows, count), pairs = real[1].shape, real[2].shape[1]
    found = np.empty(rows), np.empty(rows), np.zeros((rows, count), np.float32), np.zeros((rows, count), np.float32)
    tries_corners = suits_corners(groups, condition, restriction)

    def bound(part: slice) -> None:
        scratch = np.empty(count), np.empty(pairs), np.empty(count, np.float32), workspace(groups), tries_corners
        search = np.empty(MAX_SIDES, complex), np.empty(MAX_SIDES), np.empty(count, np.float32)
        span = part.start, part.stop
        _magnitude_extremes(real, imaginary, groups, condition, restriction, size, span, found, scratch, search)

    in_portions(bound, rows, 2 * (count + pairs))
    return found
