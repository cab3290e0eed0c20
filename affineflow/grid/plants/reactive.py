"""How a farm sets its reactive power."""

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from affineflow import validation
from affineflow.arrays import Floats
from affineflow.errors import InputError

CurvePoints = tuple[tuple[float, float], ...]


def _power_factor(value: object, what: str) -> float:
    factor = validation.number(value, what, -1, 1)
    if abs(factor) < 0.01:
        raise InputError(f"{what} is {factor:g}: its magnitude must be at least 0.01")
    return factor


def _points(points: Any, what: str) -> CurvePoints:
    try:
        pairs = tuple((validation.number(x, what, -math.inf), validation.number(y, what, -math.inf)) for x, y in points)
    except (TypeError, ValueError) as error:
        raise InputError(f"{what} must be a list of pairs of numbers: {error}") from error
    if len(pairs) < 2 or (np.diff([x for x, _ in pairs]) <= 0).any():
        raise InputError(f"{what} needs at least two points, whose first numbers rise")
    return pairs


def tan_phi(deficit: Floats) -> Floats:
    """Return Q/P for 1 - |cos φ|, which has the sign of Q."""
    size = np.abs(deficit)
    return np.asarray(np.sign(deficit) * np.sqrt(size * (2 - size)) / (1 - size))


@dataclass(frozen=True)
class Reactive:
    """At most one way of setting Q. With none, the sgen's own q_mvar holds. Positive is fed into the grid."""

    power_factor: float | None = None
    cos_phi_of_p: CurvePoints | None = None
    q_of_u: CurvePoints | None = None

    def __post_init__(self) -> None:
        if self.power_factor is not None:
            object.__setattr__(self, "power_factor", _power_factor(self.power_factor, "power_factor"))
        for name in ("cos_phi_of_p", "q_of_u"):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, _points(getattr(self, name), name))
        for _, factor in self.cos_phi_of_p or ():
            _power_factor(factor, "A power factor in cos_phi_of_p")
        if len(given := self.to_dict()) > 1:
            raise InputError(f"A farm sets its reactive power in one way, not by {' and '.join(given)}")

    def to_dict(self) -> Mapping[str, Any]:
        return {name: value for name, value in asdict(self).items() if value is not None}

    @property
    def q_per_p(self) -> float:
        factor = self.power_factor or 1.0
        return float(tan_phi(np.array(math.copysign(1 - abs(factor), factor))))

    def deficit_curve(self, rated_mw: float) -> tuple[Floats, Floats]:
        """Return cos φ(P) as knots in MW and the arguments of `tan_phi`: it passes through 1 where it changes sign."""
        shares, factors = np.array(self.cos_phi_of_p).T
        return rated_mw * shares, np.copysign(1 - np.abs(factors), factors)

    def q_mvar(self, p_mw: float, rated_mw: float) -> float | None:
        """Return Q where it follows from P."""
        if self.cos_phi_of_p is not None:
            return p_mw * float(tan_phi(np.asarray(np.interp(p_mw, *self.deficit_curve(rated_mw)))))
        return None if self.power_factor is None else p_mw * self.q_per_p
