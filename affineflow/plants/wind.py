"""A wind farm as an affine injection, after Shao, Liu and Zhang (2019), doi:10.16081/j.issn.1006-6047.2019.06.014."""

import dataclasses
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Literal, Protocol, Self

import numpy as np
import pandas as pd
from numpy.polynomial import polynomial as poly
from numpy.typing import ArrayLike
from scipy.special import ndtr

from affineflow import validation
from affineflow.arithmetic import AffineForm
from affineflow.arrays import Floats
from affineflow.curves.piecewise import PiecewiseCurve
from affineflow.errors import InputError
from affineflow.plants.calibration import Calibration, Quantiles, Response
from affineflow.plants.conditions import Conditions
from affineflow.plants.density import DENSITY_LIMITS, density_factor, density_of
from affineflow.plants.direction import direction_gain
from affineflow.plants.fit_report import FitReport
from affineflow.plants.plant import Terms, band_frame
from affineflow.plants.predictive import Lookup, PredictivePlant

Method = Literal["enclosure", "taylor"]

MAX_SPEED_M_S = 150.0
# A tangent this much flatter than the secant says nothing of the speeds around it.
_FLAT = 0.1


class Tabulates(Protocol):
    def tabulate(self) -> PiecewiseCurve: ...


@dataclass(frozen=True, kw_only=True, repr=False)
class WindFarm(PredictivePlant):
    """A wind farm whose output has the symbols `<name>.forecast`, `.terrain`, `.wake` and `.residual` (ε₁–ε₄).

    The model is that of Shao, Liu and Zhang (2019), doi:10.16081/j.issn.1006-6047.2019.06.014, "the paper" below.
    Make one with `fit_wind_farm`, `from_curve`, `from_table` or `from_rated`. It also has the attributes of
    `PredictivePlant`.

    Attributes:
        curve: The whole farm's physical curve in MW.
        cut_in_m_s: The speed in m/s below which there is no output.
        cut_out_m_s: The speed in m/s from which there is no output.
        forecast_error_m_s: How far the speed may be from its forecast, in m/s: the paper's x₁.
        terrain_m_s: How far terrain may move the speed, in m/s: x₂. None is not known, and adds nothing.
        wake_m_s: How far wakes may move the speed, in m/s: x₃. None is not known, and adds nothing.
        polynomial: The paper's unbounded centre curve in MW, constant term first, which only `method="taylor"` uses.
            With None, that method uses `curve`.
        air_density_kg_m3: The density in kg/m³ to which the curve refers, or None if it is not corrected for density.
        scatter: Quantiles of the normal output less the curve, as a share of the rating, against the measured speed in
            m/s. None unless the farm was fitted.
        calibration: Its bands, with the `coverage` that they aim at and the share of the history that they `held`. None
            unless the farm was fitted with a `coverage`.
        fit: The figures of its fit. None unless the farm was fitted.
    """

    curve: PiecewiseCurve
    cut_in_m_s: float
    cut_out_m_s: float
    forecast_error_m_s: float
    terrain_m_s: float | None = None
    wake_m_s: float | None = None
    polynomial: tuple[float, ...] | None = None
    air_density_kg_m3: float | None = None
    scatter: Quantiles | None = None
    calibration: Calibration | None = None
    fit: FitReport | None = dataclasses.field(default=None, compare=False)

    KIND: ClassVar[str] = "wind-farm"
    FORECAST: ClassVar[str] = "forecast_speed_m_s"
    CLEANED_AS: ClassVar[Literal["wind", "pv"] | None] = "wind"
    REFINED_BY: ClassVar[str | None] = "direction"
    PARTS: ClassVar[Mapping[str, Callable[[Any], Any]]] = {
        "curve": PiecewiseCurve.from_dict,
        "scatter": Quantiles.from_dict,
        "calibration": Calibration.from_dict,
        "fit": FitReport.from_dict,
    }

    def __post_init__(self) -> None:
        super().__post_init__()
        known_causes = [field for field in ("terrain_m_s", "wake_m_s") if getattr(self, field) is not None]
        for field in ("cut_in_m_s", "cut_out_m_s", "forecast_error_m_s", *known_causes):
            self._set(field, validation.number(getattr(self, field), f"{field} of {self.name!r}", 0, MAX_SPEED_M_S))
        if self.polynomial is not None:
            self._set("polynomial", validation.numbers(self.polynomial, f"The polynomial of {self.name!r}"))
        if self.air_density_kg_m3 is not None:
            self._set(
                "air_density_kg_m3", validation.number(self.air_density_kg_m3, "air_density_kg_m3", *DENSITY_LIMITS)
            )
        self._set("curve", _tabulated(self.curve))
        least, greatest = self.curve.range(0.0, np.inf)
        if least < -1e-6 * self.rated_mw or greatest > (1 + 1e-6) * self.rated_mw:
            raise InputError(
                f"The curve of {self.name!r} spans {least:g} to {greatest:g} MW, and must stay within 0 and rated_mw, "
                f"{self.rated_mw:g}. WindFarm.from_curve holds it there"
            )
        idle = self.curve.range([-1.0, self.cut_out_m_s], [np.nextafter(self.cut_in_m_s, -1), np.inf])
        if self.cut_in_m_s >= self.cut_out_m_s or np.any(idle):
            raise InputError(
                f"The curve of {self.name!r} must be zero below cut-in, {self.cut_in_m_s:g} m/s, and from a higher "
                f"cut-out, {self.cut_out_m_s:g} m/s. WindFarm.from_curve makes it so"
            )

    @classmethod
    def from_curve(
        cls,
        curve: Tabulates,
        *,
        name: str,
        forecast_error_m_s: float,
        rated_mw: float | None = None,
        mw_per_unit: float = 1.0,
        cut_in_m_s: float | None = None,
        cut_out_m_s: float = 25.0,
        **fields: Any,
    ) -> Self:
        """A farm around any fitted curve, which is held within 0 and the rating while the farm runs.

        Args:
            curve: A `FittedCurve` or a `PiecewiseCurve`.
            name: The farm's name, with which its symbols start.
            forecast_error_m_s: How far the speed may be from its forecast, in m/s.
            rated_mw: The whole farm's rating in MW. None takes the curve's peak, times `mw_per_unit`.
            mw_per_unit: The farm's MW per unit of the curve's power: 0.024 for 24 turbines and one's curve in kW.
            cut_in_m_s: The speed in m/s below which there is no output. None takes where the curve leaves zero.
            cut_out_m_s: The speed in m/s from which there is no output.
            **fields: The farm's other attributes, such as `terrain_m_s` and `wake_m_s`.
        """
        validation.options(fields, cls)
        table = _tabulated(curve).scaled(validation.positive(mw_per_unit, "mw_per_unit"))
        cut_out_m_s = validation.number(cut_out_m_s, "cut_out_m_s")
        peak = float(f"{table.range(0.0, cut_out_m_s)[1]:.10g}")
        if peak <= 1e-9:
            raise InputError(f"The curve of {name!r} gives no power below the cut-out speed, {cut_out_m_s:g} m/s")
        rated_mw = peak if rated_mw is None else validation.positive(rated_mw, "rated_mw")
        if peak > 2 * rated_mw:
            raise InputError(f"The curve peaks at {peak:g} MW, and rated_mw is {rated_mw:g}: is the curve in kW?")
        table = table.clipped(0.0, rated_mw)
        if cut_in_m_s is None:
            cut_in_m_s = max(float(table.breaks_m_s[table.coefficients.any(axis=1)][0]), 0.0)
        return cls(
            name=name,
            rated_mw=rated_mw,
            curve=table.running(validation.number(cut_in_m_s, "cut_in_m_s"), cut_out_m_s),
            cut_in_m_s=cut_in_m_s,
            cut_out_m_s=cut_out_m_s,
            forecast_error_m_s=forecast_error_m_s,
            **fields,
        )

    @classmethod
    def from_table(
        cls,
        speeds_m_s: ArrayLike,
        turbine_kw: ArrayLike,
        *,
        name: str,
        forecast_error_m_s: float,
        turbines: int = 1,
        cut_out_m_s: float | None = None,
        **fields: Any,
    ) -> Self:
        """A farm of equal turbines from the maker's table, whose points are joined by lines.

        Args:
            speeds_m_s: The table's rising speeds in m/s.
            turbine_kw: One turbine's power at each speed, in kW.
            name: The farm's name, with which its symbols start.
            forecast_error_m_s: How far the speed may be from its forecast, in m/s.
            turbines: The number of turbines.
            cut_out_m_s: The speed in m/s from which there is no output. None takes the last speed with power.
            **fields: Further arguments of `from_curve`, such as `terrain_m_s` and `wake_m_s`.
        """
        curve = PiecewiseCurve.from_table(speeds_m_s, turbine_kw)
        if cut_out_m_s is None:
            cut_out_m_s = float(curve.breaks_m_s[curve.coefficients[:, 0] > 0].max(initial=0.0))
        return cls.from_curve(
            curve.scaled(validation.positive(turbines, "turbines"), 1000),
            name=name,
            forecast_error_m_s=forecast_error_m_s,
            cut_out_m_s=cut_out_m_s,
            **fields,
        )

    @classmethod
    def from_rated(
        cls,
        *,
        name: str,
        rated_mw: float,
        cut_in_m_s: float,
        rated_speed_m_s: float,
        cut_out_m_s: float,
        forecast_error_m_s: float,
        exponent: int = 3,
        **fields: Any,
    ) -> Self:
        """A farm from its rating and three speeds, by the paper's equation 2.

        Args:
            name: The farm's name, with which its symbols start.
            rated_mw: The whole farm's rating in MW.
            cut_in_m_s: The speed in m/s below which there is no output.
            rated_speed_m_s: The speed in m/s at which the output reaches the rating.
            cut_out_m_s: The speed in m/s from which there is no output.
            forecast_error_m_s: How far the speed may be from its forecast, in m/s.
            exponent: From cut-in to rated speed, output rises as speed to this power, a whole number from 1 to 7.
            **fields: The farm's other attributes, such as `terrain_m_s` and `wake_m_s`.
        """
        start, end = validation.number(cut_in_m_s, "cut_in_m_s"), validation.number(rated_speed_m_s, "rated_speed_m_s")
        if not start < end < validation.number(cut_out_m_s, "cut_out_m_s", 0, MAX_SPEED_M_S):
            raise InputError(f"Cut-in, rated and cut-out speed must rise: got {start:g}, {end:g} and {cut_out_m_s:g}")
        if exponent not in range(1, 8):
            raise InputError(
                f"exponent must be a whole number from 1 to 7, not {exponent!r}; from_table takes any shape"
            )
        rise = np.array([-(start**exponent), *[0.0] * (int(exponent) - 1), 1.0]) / (end**exponent - start**exponent)
        pieces = PiecewiseCurve.from_polynomial(rise, start, end).coefficients.copy()
        pieces[:, 0] = 0.0, 1.0
        return cls.from_curve(
            PiecewiseCurve([start, end], pieces * validation.positive(rated_mw, "rated_mw")),
            name=name,
            rated_mw=rated_mw,
            cut_in_m_s=start,
            cut_out_m_s=cut_out_m_s,
            forecast_error_m_s=forecast_error_m_s,
            **fields,
        )

    @property
    def unidentified(self) -> tuple[str, ...]:
        """The causes that are not known, as opposed to measured as zero."""
        return tuple(cause for cause in ("terrain", "wake") if getattr(self, f"{cause}_m_s") is None)

    def speed(
        self, forecast_speed_m_s: float, *, direction_degree: float | None = None, at: object = None
    ) -> AffineForm:
        """The speed at the turbines in m/s: v₀ + x₁ε₁ + x₂ε₂ + x₃ε₃.

        On a calibrated farm, the centre is corrected for the forecast's bias at this speed, and x₁ is its error there.

        Args:
            forecast_speed_m_s: The forecast speed v₀ in m/s.
            direction_degree: The forecast direction in degrees, or None. Only a calibrated farm uses it.
            at: Any label of a moment, as for `power`.
        """
        speed, direction = self._checked(forecast_speed_m_s, direction_degree)
        errors = self._speed_errors()
        if self.calibration is not None:
            response, level = self.calibration.for_direction(speed, direction)
            if response.error is not None:
                low, center, high = (max(level + float(error), 0.0) for error in response.error(level))
                spread = errors["terrain"] + errors["wake"]
                errors["forecast"] = max(high - center, center - low)
                return self._form(center, errors, (max(low - spread, 0.0), high + spread), at)
        speed_radius = self._speed_radius_m_s
        _, fastest = _around(speed, speed_radius)
        may_be_negative = speed < speed_radius
        return self._form(speed, errors, (0.0, fastest) if may_be_negative else None, at)

    def power(
        self,
        forecast_speed_m_s: float,
        *,
        direction_degree: float | None = None,
        at: object = None,
        method: Method = "enclosure",
        air_density_kg_m3: float | None = None,
    ) -> AffineForm:
        """The output in MW for one forecast, as an affine form.

        Args:
            forecast_speed_m_s: The forecast speed in m/s.
            direction_degree: The forecast direction in degrees, or None. Only a calibrated band uses it.
            at: Any label of a moment, such as a time. Forms with different labels have independent errors, and all
                those with None are of one moment.
            method: "enclosure" contains the physical curve at every speed that `speed` allows, and is bounded by its
                range there, widened to a fitted farm's `scatter`. On a calibrated farm it is the calibrated band
                instead. "taylor" is the paper's equation 16, which can miss the curve and pass the rating.
            air_density_kg_m3: The air's density in kg/m³, for a farm whose curve refers to one. None takes that one.
        """
        validation.choice(method, "method", ("enclosure", "taylor"))
        speed, direction = self._checked(forecast_speed_m_s, direction_degree)
        if air_density_kg_m3 is not None:
            if self.air_density_kg_m3 is None:
                raise InputError(f"The curve of {self.name!r} refers to no air density: fit it with density_correction")
            density = validation.number(air_density_kg_m3, "air_density_kg_m3", *DENSITY_LIMITS)
            speed *= float(density_factor(density, self.air_density_kg_m3))
        if method == "taylor":
            center, slope, residual = map(float, self._taylor(np.asarray(speed)))
            return self._form(center, self._causes(slope, residual), None, at, f"{speed!r},taylor")
        if self.calibration is not None:
            response, level = self.calibration.for_direction(speed, direction)
            return self._form(*response.causes(level, self.rated_mw, self.peak_mw), at, f"{speed!r},{direction!r}")
        center, low, high, slope = map(float, self._enclosure(np.asarray(speed)))
        below = above = low
        if low < high:
            slowest, fastest = _around(speed, self._speed_radius_m_s)
            below, above = self.curve.deviation(slowest, fastest, slope, speed)
        residual = max(above - center, center - below)
        if self.scatter is not None:
            radius = max(high - center, center - low) * (1 + 2**-48)
            residual = max(residual, radius - abs(slope) * self._speed_radius_m_s)
        return self._form(center, self._causes(slope, residual), (low, high), at, repr(speed))

    def output_mw(
        self, forecast_speed_m_s: float, direction_degree: float | None = None, *, at: object = None
    ) -> float:
        """The forecast output in MW: the centre of `power`, which lies within its bounds.

        Args:
            forecast_speed_m_s: The forecast speed in m/s.
            direction_degree: The forecast direction in degrees, or None. Only a calibrated farm uses it.
            at: Not used, as a wind farm's centre is the same at every moment.
        """
        return self.power(forecast_speed_m_s, direction_degree=direction_degree).center

    def band(self, frame: pd.DataFrame, *, method: Method = "enclosure") -> pd.DataFrame:
        """Return the band of the output for many forecasts at once.

        Args:
            frame: Rows with `forecast_speed_m_s`. `forecast_direction_degree` and the air's density are used where the
                frame and the farm have them.
            method: "enclosure" or "taylor", as for `power`.

        Returns:
            The centre `p_mw` and the ends `p_mw_min` and `p_mw_max`, in MW, on the frame's index. A gap gives NaN.
        """
        validation.choice(method, "method", ("enclosure", "taylor"))
        if method == "enclosure":
            return super().band(frame)
        center, slope, residual = self._taylor(self._forecasts(frame))
        radius = np.abs(slope) * self._speed_radius_m_s + np.abs(residual)
        return band_frame(center, center - radius, center + radius, frame)

    def scaled(self, rated_mw: float) -> Self:
        """The same farm at another size.

        Args:
            rated_mw: The new rating in MW.
        """
        rated_mw = validation.positive(rated_mw, "rated_mw")
        factor = rated_mw / self.rated_mw
        return dataclasses.replace(
            self,
            rated_mw=rated_mw,
            curve=self.curve.scaled(rated_mw, self.rated_mw),
            polynomial=self.polynomial and tuple(factor * c for c in self.polynomial),
        )

    def in_weather_group(self, group: str, share: float) -> Self:
        """The same farm with part of its forecast error on the symbol `<group>.weather`, which the whole group has.

        A joint coverage rests on the fitted groups, so it becomes a separate one.

        Args:
            group: The group's name.
            share: The share of the forecast error, from 0 to 1, to put on that symbol.
        """
        separate = self.calibration and dataclasses.replace(self.calibration, jointly_with=())
        return dataclasses.replace(self, weather_group=group, weather_share=share, calibration=separate)

    def __repr__(self) -> str:
        sizes = (self.forecast_error_m_s, self.terrain_m_s, self.wake_m_s)
        causes = ", ".join(
            f"{cause} {'not identified' if size is None else f'{size:.3f} m/s'}"
            for cause, size in zip(("forecast error", "terrain", "wake"), sizes, strict=True)
        )
        calibrated = f"; {self.calibration.summary}" if self.calibration else ""
        return f"<WindFarm {self.name!r}: {self._size()}, {causes}{calibrated}>"

    def _checked(self, speed_m_s: float, direction_degree: float | None) -> tuple[float, float | None]:
        """A direction of NaN is a gap, as it is in a frame."""
        speed = validation.number(speed_m_s, f"The forecast speed of {self.name!r}", 0, MAX_SPEED_M_S) + 0.0
        if direction_degree is None or pd.isna(direction_degree) is True:
            return speed, None
        return speed, validation.number(direction_degree, f"direction_degree of {self.name!r}", -360, 720) % 360

    def _forecasts(self, frame: pd.DataFrame) -> Floats:
        speeds = validation.column(frame, self.FORECAST, *self._forecast_limits)
        if self.air_density_kg_m3 is None:
            return speeds
        return speeds * density_factor(density_of(frame), self.air_density_kg_m3)

    @property
    def _forecast_limits(self) -> tuple[float, float]:
        return 0.0, MAX_SPEED_M_S

    def _plain_lookup(self, forecast: Floats) -> Lookup:
        return Lookup(forecast, np.ones(len(forecast)))

    def _refined_lookup(self, conditions: Conditions) -> Lookup:
        if self._calibration.refined is None:
            return super()._refined_lookup(conditions)
        gain = direction_gain(self._calibration.gain, conditions.direction_degree)
        return self._plain_lookup(conditions.forecast * gain + 0 * conditions.direction_degree)

    def _stop_probability(self, level: Floats) -> Floats:
        bias, storm_error = self._storm_error_m_s(self._calibration.plain)
        return np.asarray(ndtr((level + bias - self.cut_out_m_s) / (storm_error / 2 or 1e-9)))

    def _storm_error_m_s(self, response: Response) -> tuple[float, float]:
        """The bias of the strongest forecasts, and their greatest error around it."""
        error = response.error
        slower, bias, faster = (0.0, 0.0, 0.0) if error is None else map(float, error(error.knots[-1]))
        # The last knot tells little of a storm's error, so allow for as much again.
        return bias, 2 * max(faster - bias, bias - slower, self.forecast_error_m_s)

    def _causes(self, slope: float, residual: float) -> dict[str, float]:
        return {cause: slope * size for cause, size in self._speed_errors().items()} | {"residual": residual}

    def _speed_errors(self) -> dict[str, float]:
        return {"forecast": self.forecast_error_m_s, "terrain": self.terrain_m_s or 0.0, "wake": self.wake_m_s or 0.0}

    @property
    def _speed_radius_m_s(self) -> float:
        return sum(self._speed_errors().values())

    def _terms(self, frame: pd.DataFrame) -> Terms:
        speeds = self._forecasts(frame)
        if self.calibration is not None:
            directions = validation.optional_column(frame, "forecast_direction_degree", -360, 720)
            return self.calibration.terms(speeds, directions, self.rated_mw, self.peak_mw)
        center, low, high, slope = self._enclosure(speeds)
        return Terms(center, low, high, slope * self.forecast_error_m_s)

    def _taylor(self, speed: Floats) -> tuple[Floats, Floats, Floats]:
        """The centre, the slope and x₄ of equation 16."""
        value, slope, curvature = (
            self.curve.derivative(speed, order)
            if self.polynomial is None
            else np.asarray(poly.polyval(speed, poly.polyder(self.polynomial, order)), float)
            for order in range(3)
        )
        residual = self._speed_radius_m_s**2 * curvature / 4
        return value + residual, slope, residual

    def _enclosure(self, speed: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        """The centre, the two bounds and the slope, from the physical curve."""
        speed_radius = self._speed_radius_m_s
        slowest, fastest = _around(speed, speed_radius)
        least, greatest = self.curve.range(slowest, fastest)
        low, high = np.minimum(np.maximum([least, greatest], 0.0), self.rated_mw)
        before, value, after = self.curve(np.array([slowest, speed, fastest]))
        center = np.minimum(np.maximum(value + speed_radius**2 / 4 * self.curve.derivative(speed, 2), low), high)
        tangent = self.curve.derivative(speed)
        secant = (after - before) / (2 * speed_radius or np.inf)
        if self.scatter is not None:
            lowest, highest = self._normal_output(speed, self.scatter)
            running = slowest < self.cut_out_m_s
            low = np.where(running, np.minimum(low, lowest), low)
            high = np.where(running, np.maximum(high, highest), high)
        return center, low, high, np.where(np.abs(tangent) < _FLAT * np.abs(secant), secant, tangent)

    def _scattered_output(self, speed: Floats, residual: Floats) -> Floats:
        """The curve's output in MW. A fitted farm strays from it as far as its scatter at a `residual` of ±1."""
        on_curve = np.asarray(self.curve(speed))
        if self.scatter is None:
            return on_curve
        lowest, highest = self._normal_output(speed, self.scatter)
        strayed = on_curve + np.abs(residual) * (np.where(residual < 0, lowest, highest) - on_curve)
        return np.asarray(np.where(speed < self.cut_out_m_s, strayed, 0.0))

    def _normal_output(self, speed: Floats, scatter: Quantiles) -> tuple[Floats, Floats]:
        """The span of the output at this very speed, or just short of cut-out. Where the curve is flat, it is all."""
        speed = np.minimum(speed, np.nextafter(self.cut_out_m_s, 0))
        below, _, above = scatter(speed)
        lowest, highest = np.clip(self.curve(speed) + self.rated_mw * np.array([below, above]), 0.0, self.peak_mw)
        return lowest, highest


def _around(speed: Any, reach: float) -> tuple[Any, Any]:
    """The ends of the speed's range, rounded outward so that a jump at an end is inside."""
    padded = reach + 2**-50 * (speed + reach) if reach else 0.0
    return speed - padded, speed + padded


def _tabulated(curve: Tabulates) -> PiecewiseCurve:
    if not hasattr(curve, "tabulate"):
        raise InputError(f"A farm's curve must be a PiecewiseCurve or a fitted curve, not a {type(curve).__name__}")
    return curve.tabulate()
