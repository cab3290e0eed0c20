"""What a calibrated plant stores: quantiles of its output against its forecast, and each cause's share of them."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from affineflow import validation
from affineflow.arrays import Floats
from affineflow.errors import InputError
from affineflow.plants.direction import direction_gain
from affineflow.plants.distribution import Dependence, Distribution
from affineflow.plants.plant import Numbers, Terms, stored_fields

# The least and the greatest factor by which outcomes can stretch a band or a distribution.
STRETCH_LIMITS = 0.5, 4.0


@dataclass(frozen=True)
class Quantiles:
    """A lower, a middle and an upper quantile at each knot. They are joined by lines, and flat past the ends."""

    knots: Numbers
    low: Numbers
    center: Numbers
    high: Numbers

    def __post_init__(self) -> None:
        for field in ("knots", "low", "center", "high"):
            object.__setattr__(self, field, validation.numbers(getattr(self, field), f"A calibration's {field}"))
        if not len(self.knots) == len(self.low) == len(self.center) == len(self.high):
            raise InputError("A calibration needs one low, one center and one high for each knot")
        if np.any(np.diff(self.knots) <= 0) or np.any(np.diff([self.low, self.center, self.high], axis=0) < 0):
            raise InputError("A calibration's knots must rise, and at each of them low ≤ center ≤ high")

    def __call__(self, forecast: ArrayLike) -> tuple[Floats, Floats, Floats]:
        at = np.asarray(forecast, float)
        low, center, high = (np.interp(at, self.knots, row) + 0 * at for row in (self.low, self.center, self.high))
        return np.minimum(low, center), center, np.maximum(high, center)

    def to_dict(self) -> dict[str, Any]:
        return dataclasses.asdict(self)

    @classmethod
    def from_dict(cls, document: object) -> Self:
        return cls(**stored_fields(cls, document))


@dataclass(frozen=True)
class Response:
    """Output, as a share of the rating, against the forecast. `shares` gives each cause's part of the radius.

    The residual has what the other causes leave. `error` is that of the forecast itself, where it is measured.
    `output` is the band, and `distribution` has all the other quantiles too.
    """

    output: Quantiles
    shares: Mapping[str, Numbers]
    error: Quantiles | None = None
    distribution: Distribution | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.shares, Mapping) or "forecast" not in self.shares or "residual" in self.shares:
            raise InputError("A calibration's shares must name the cause 'forecast', and not 'residual'")
        shares = {
            validation.label(k, "A cause"): validation.numbers(v, f"The share of {k}") for k, v in self.shares.items()
        }
        object.__setattr__(self, "shares", shares)
        rows = list(shares.values())
        if {len(row) for row in rows} != {len(self.output.knots)} or np.min(rows) < 0 or np.sum(rows, 0).max() > 1.001:
            raise InputError("A calibration needs a share per cause and knot, none negative and together at most 1")
        if min(self.output.low) < 0:
            raise InputError("A calibration's output must not be negative")

    def __hash__(self) -> int:
        return hash(self.output)

    def causes(self, forecast: float, size_mw: float, peak_mw: float) -> tuple[float, dict[str, float], Any]:
        """A form's centre, coefficients and bounds. Its radius is the band's longer side, and bounds cut the other."""
        low, center, high = (min(float(share) * size_mw, peak_mw) for share in self.output(forecast))
        radius = max(high - center, center - low) * (1 + 2**-48)
        sizes = {k: radius * float(np.interp(forecast, self.output.knots, v)) for k, v in self.shares.items()}
        return center, sizes | {"residual": max(radius - sum(sizes.values()), 0.0)}, (low, high)

    def shares_at(self, forecast: float) -> dict[str, float]:
        shares = {cause: float(np.interp(forecast, self.output.knots, row)) for cause, row in self.shares.items()}
        return shares | {"residual": max(1 - sum(shares.values()), 0.0)}

    def stretched(self, factor: float) -> Self:
        """With the band's ends this many times as far from its centre. A band that allows for a stop still does."""
        knots, low, center, high = np.array(dataclasses.astuple(self.output))
        low = np.where(low > 0, np.maximum(center - factor * (center - low), 0.0), 0.0)
        rows = knots, low, center, center + factor * (high - center)
        return dataclasses.replace(self, output=Quantiles(*map(tuple, rows)))

    def terms(self, forecast: Floats, size_mw: float | Floats, peak_mw: float) -> Terms:
        low, center, high = (np.minimum(share * size_mw, peak_mw) for share in self.output(forecast))
        share = np.interp(forecast, self.output.knots, self.shares["forecast"])
        return Terms(center, low, high, share * np.maximum(high - center, center - low))

    @classmethod
    def from_dict(cls, document: object) -> Self:
        fields = stored_fields(cls, document)
        for key in ("output", "error"):
            if fields.get(key) is not None:
                fields[key] = Quantiles.from_dict(fields[key])
        if fields.get("distribution") is not None:
            fields["distribution"] = Distribution.from_dict(fields["distribution"])
        return cls(**fields)


@dataclass(frozen=True)
class Adaptation:
    """What the outcomes since the fit have made of a calibration.

    Attributes:
        band: The factor on the distance of the band's ends from its centre.
        distribution: The factor on the distribution's spread.
        until_s: The time of the last outcome that was counted, in seconds since 1970.
    """

    band: float
    distribution: float
    until_s: float

    def __post_init__(self) -> None:
        for field in ("band", "distribution"):
            validation.number(getattr(self, field), f"An adaptation's {field}", *STRETCH_LIMITS)
        validation.number(self.until_s, "An adaptation's until_s", -1e10, 1e10)

    @classmethod
    def from_dict(cls, document: object) -> Self:
        return cls(**stored_fields(cls, document))


@dataclass(frozen=True, repr=False)
class Calibration:
    """Bands that are meant to hold a share of later output, from the forecast alone.

    Attributes:
        coverage: The share that they aim at, between 0 and 1.
        held: The share that they did hold in the history, each stretch of which was forecast from the times before it.
            Of two bands, it is the lesser share.
        plain: The band for a bare forecast.
        refined: The band for a forecast with its direction or the sun's position, or None if there is none.
        gain: The Fourier coefficients, cosines first, of the factor by which direction scales a forecast speed.
        jointly_with: The plants, this one included, that the coverage is of together. Empty for this plant alone.
        covers: "delivered" output, or "available" output without stops and curtailment.
        dependence: The plant's place in the fleet that it was fitted with, or None.
        adaptation: What later outcomes have changed, or None if it was given none.
    """

    coverage: float
    held: float
    plain: Response
    refined: Response | None = None
    gain: Numbers = ()
    jointly_with: tuple[str, ...] = ()
    covers: str = "delivered"
    dependence: Dependence | None = None
    adaptation: Adaptation | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "coverage", validation.share(self.coverage, "coverage"))
        object.__setattr__(self, "held", validation.number(self.held, "held", 0, 1))
        object.__setattr__(self, "gain", validation.numbers(self.gain, "A calibration's gain", may_be_empty=True))
        object.__setattr__(self, "jointly_with", validation.labels(self.jointly_with, "jointly_with"))
        validation.choice(self.covers, "covers", ("delivered", "available"))
        if len(self.gain) % 2:
            raise InputError("A calibration's gain needs as many sines as cosines")

    @property
    def scope(self) -> str:
        """Whether the coverage is "joint" or "separate"."""
        return "joint" if self.jointly_with else "separate"

    @property
    def aim(self) -> str:
        """`coverage` in words."""
        return f"{100 * self.coverage:g} %"

    @property
    def achieved(self) -> str:
        """`held` in words, with digits enough that a shortfall never reads as the aim."""
        digits = 1 if round(self.held, 3) < self.coverage else 2
        return f"{100 * self.held:.{digits}f} %"

    @property
    def summary(self) -> str:
        """The coverage in words, with what a user should know of the distribution and of later outcomes."""
        adapted = f", stretched {self.adaptation.band:.2f} times by later outcomes" if self.adaptation else ""
        return f"{self}{adapted}{'' if self.plain.distribution else '; no distribution: fit it again to get one'}"

    @property
    def falls_short(self) -> bool:
        """Whether the bands held less of the history than they aim at."""
        return self.held < self.coverage

    @cached_property
    def responses(self) -> tuple[Response, Response | None]:
        """The plain and the refined response, with their bands as adapted."""
        if self.adaptation is None:
            return self.plain, self.refined
        return self.plain.stretched(self.adaptation.band), self.refined and self.refined.stretched(self.adaptation.band)

    def for_direction(self, forecast: float, direction_degree: float | None) -> tuple[Response, float]:
        """The response that applies, and the forecast at which to read it."""
        plain, refined = self.responses
        if direction_degree is None or refined is None:
            return plain, forecast
        return refined, forecast * float(direction_gain(self.gain, direction_degree))

    def terms(self, forecast: Floats, direction_degree: Floats, rated_mw: float, peak_mw: float) -> Terms:
        plain, refined = self.responses
        bare = plain.terms(forecast, rated_mw, peak_mw)
        if refined is None:
            return bare
        directed = refined.terms(forecast * direction_gain(self.gain, direction_degree), rated_mw, peak_mw)
        return Terms(*np.where(np.isnan(direction_degree), bare, directed))

    def to_dict(self) -> dict[str, Any]:
        return dataclasses.asdict(self)

    @classmethod
    def from_dict(cls, document: object) -> Self:
        fields = stored_fields(cls, document)
        for key, read in (
            ("plain", Response.from_dict),
            ("refined", Response.from_dict),
            ("dependence", Dependence.from_dict),
            ("adaptation", Adaptation.from_dict),
        ):
            if fields.get(key) is not None:
                fields[key] = read(fields[key])
        return cls(**fields)

    def __repr__(self) -> str:
        others = f" of {', '.join(self.jointly_with)}" if self.jointly_with else ""
        without = ", without stops and curtailment" if self.covers == "available" else ""
        if self.falls_short:
            return f"{self.achieved} {self.scope} coverage{others}{without}, short of its aim of {self.aim}"
        return f"{self.aim} {self.scope} coverage{others}{without}"
