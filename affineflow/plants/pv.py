"""A PV station as an affine injection, calibrated as a wind farm is."""

import dataclasses
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Literal, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from affineflow import validation
from affineflow.arithmetic import AffineForm
from affineflow.arrays import Floats, Mask
from affineflow.errors import InputError
from affineflow.measurements import Cleaning
from affineflow.plants.calibrate import History, calibrate
from affineflow.plants.calibration import Calibration, Quantiles, Response
from affineflow.plants.conditions import Conditions, time_of
from affineflow.plants.fit_distribution import with_distribution
from affineflow.plants.observations import observations
from affineflow.plants.plant import Terms
from affineflow.plants.predictive import Lookup, PredictivePlant
from affineflow.plants.records import Covers, Records, frame_of, nanoseconds
from affineflow.plants.sun import ClearSky, clear_sky

# Forecasts dip a little below zero at night.
IRRADIANCE_LIMITS_W_M2 = -20.0, 2000.0
# Added to the clear sky, so that ratios to it stay finite at dawn.
_TWILIGHT_W_M2 = 30.0
_BIN_W_M2 = 50.0
_MOST_ENERGY_AT_NIGHT = 0.01


@dataclass(frozen=True, kw_only=True, repr=False)
class PvPlant(PredictivePlant):
    """A PV station, as `fit_pv_plant` returns it.

    Its output has the symbols `<name>.forecast`, `.temperature` and `.residual`. It also has the attributes of
    `PredictivePlant`.

    Attributes:
        latitude: Degrees north.
        longitude: Degrees east.
        calibration: Its bands, with the `coverage` that they aim at and the share of the history that they `held`.
        tilt_degree: The panels' tilt in degrees, from 0 (flat) to 90.
        azimuth_degree: The direction that the panels face, in degrees clockwise from north.
        tilted_share: How far, from 0 to 1, the output follows the clear sky on the panels rather than on the ground.
        unidentified: The causes that the measurements could not tell apart.
    """

    latitude: float
    longitude: float
    calibration: Calibration
    tilt_degree: float = 0.0
    azimuth_degree: float = 180.0
    tilted_share: float = 0.0
    unidentified: tuple[str, ...] = ()

    KIND: ClassVar[str] = "pv-plant"
    FORECAST: ClassVar[str] = "forecast_irradiance_w_m2"
    CLEANED_AS: ClassVar[Literal["wind", "pv"] | None] = "pv"
    REFINED_BY: ClassVar[str | None] = "time"
    PARTS: ClassVar[Mapping[str, Callable[[Any], Any]]] = {"calibration": Calibration.from_dict}

    def __post_init__(self) -> None:
        super().__post_init__()
        for field, value in _site(self.latitude, self.longitude, self.tilt_degree, self.azimuth_degree).items():
            self._set(field, value)
        validation.number(self.tilted_share, "tilted_share", 0, 1)
        self._set("unidentified", validation.labels(self.unidentified, "unidentified"))

    def power(
        self, forecast_irradiance_w_m2: float, *, direction_degree: float | None = None, at: object = None
    ) -> AffineForm:
        """The output in MW for one forecast, as an affine form.

        Args:
            forecast_irradiance_w_m2: The forecast of global horizontal irradiance in W/m².
            direction_degree: Not used. It is there so that all plants can be called alike.
            at: Any label of a moment; forms with different labels have independent errors. If it is a date with a time
                (UTC unless it has a zone), the sun's position narrows the band, which is zero at night. With any other
                label, or None, the band comes from the forecast alone, and is zero where that is.
        """
        what = f"The forecast irradiance of {self.name!r}"
        forecast = max(validation.number(forecast_irradiance_w_m2, what, *IRRADIANCE_LIMITS_W_M2), 0.0)
        (response, refined), time = self.calibration.responses, time_of(at)
        level, size = forecast, float(forecast > 0)
        if time is not None and refined is not None:
            levels, sizes = _against_sky(np.array([forecast]), self.sky(np.array([time])), self.tilted_share)
            response, level, size = refined, float(levels[0]), float(sizes[0])
        return self._form(*response.causes(level, size * self.rated_mw, self.peak_mw), at, repr(forecast))

    def scaled(self, rated_mw: float) -> Self:
        """The same station at another size.

        Args:
            rated_mw: The new rating in MW.
        """
        return dataclasses.replace(self, rated_mw=rated_mw)

    def sky(self, time: NDArray[np.datetime64]) -> ClearSky:
        """Whether it is day at the station, and the clear sky's irradiance in W/m².

        Args:
            time: Times in UTC.
        """
        return clear_sky(time, self.latitude, self.longitude, self.tilt_degree, self.azimuth_degree)

    def __repr__(self) -> str:
        unknown = "".join(f", {cause} not identified" for cause in self.unidentified)
        return f"<PvPlant {self.name!r}: {self._size()}{unknown}; {self.calibration.summary}>"

    @property
    def _forecast_limits(self) -> tuple[float, float]:
        return IRRADIANCE_LIMITS_W_M2

    def _forecasts(self, frame: pd.DataFrame) -> Floats:
        return np.maximum(validation.column(frame, self.FORECAST, *IRRADIANCE_LIMITS_W_M2), 0.0)

    def _plain_lookup(self, forecast: Floats) -> Lookup:
        light = np.maximum(forecast, 0.0)
        return Lookup(light, np.sign(light))

    def _refined_lookup(self, conditions: Conditions) -> Lookup:
        if np.isnat(conditions.time).all():
            return super()._refined_lookup(conditions)
        level, size = _against_sky(np.maximum(conditions.forecast, 0.0), self.sky(conditions.time), self.tilted_share)
        return Lookup(*np.where(np.isnat(conditions.time), np.nan, [level, size]))

    def _is_counted(self, frame: pd.DataFrame) -> Mask:
        return self.sky(frame["time"].to_numpy("datetime64[ns]")).day

    def _terms(self, frame: pd.DataFrame) -> Terms:
        (plain, refined), forecast = self.calibration.responses, self._forecasts(frame)
        bare = plain.terms(forecast, np.sign(forecast) * self.rated_mw, self.peak_mw)
        if "time" not in frame or refined is None:
            return bare
        time = nanoseconds(frame["time"]).view("datetime64[ns]")
        level, size = _against_sky(forecast, self.sky(time), self.tilted_share)
        return Terms(*np.where(np.isnat(time), bare, refined.terms(level, size * self.rated_mw, self.peak_mw)))


def fit_pv_plant(
    frame: pd.DataFrame | Cleaning,
    *,
    name: str,
    latitude: float,
    longitude: float,
    coverage: float = 0.95,
    covers: Covers = "delivered",
    tilt_degree: float = 0.0,
    azimuth_degree: float = 180.0,
    rated_mw: float | None = None,
) -> PvPlant:
    """Calibrate a PV station on its history.

    Args:
        frame: A tidy frame or its `Cleaning`, with `time` (UTC unless it has a zone), `p_mw` and
            `forecast_irradiance_w_m2`. A measured `irradiance_w_m2` tells the forecast's error from the other causes,
            and `temperature_c` beside it tells that cause too.
        name: The station's name, with which its symbols start.
        latitude: Degrees north.
        longitude: Degrees east.
        coverage: The share of later daytime output, between 0 and 1, that its ranges should hold.
        covers: Whether that is "delivered" output, with stops and curtailment, or "available" output, without.
        tilt_degree: The panels' tilt in degrees, from 0 (flat) to 90.
        azimuth_degree: The direction that the panels face, in degrees clockwise from north. The default is south.
        rated_mw: The whole station's rating in MW. None takes what the measurements show.
    """
    validation.label(name, "A plant's name")
    validation.share(coverage, "coverage")
    site = _site(latitude, longitude, tilt_degree, azimuth_degree)
    validation.series(frame_of(frame), PvPlant.FORECAST)
    records = Records(frame, "pv")
    rated_mw = records.rating_mw(rated_mw)
    peak_share = records.peak_share(rated_mw)
    output = records.output_mw(covers) / rated_mw
    forecast = np.maximum(records.mean(records.column(PvPlant.FORECAST)), 0.0)
    sky = clear_sky(records.time.view("datetime64[ns]"), **site)
    energy = np.maximum(output, 0.0)
    if (at_night := np.nansum(energy[~sky.day]) / (np.nansum(energy) or 1.0)) > _MOST_ENERGY_AT_NIGHT:
        raise InputError(
            f"{at_night:.0%} of the energy of {name!r} comes at night, at {latitude:g}° N, {longitude:g}° E. "
            "Check the position, and give the times their zone: those without one count as UTC"
        )
    known = np.isfinite(output + forecast)
    effects = _effects(records, output)
    # Without the sun's position the band is zero where the forecast is, and so misses any output there.
    history = History(records.time, forecast, output, effects, ceiling=np.where(forecast > 0, peak_share, 0.0))
    plain = calibrate(history[known & ((forecast > 0) | (sky.day & (output != 0)))], coverage, covers)

    known_sky = ClearSky(sky.day[known], sky.horizontal_w_m2[known], sky.tilted_w_m2[known])
    tilted_share = _tilted_share(forecast[known], output[known], known_sky) if tilt_degree else 0
    level, size = _against_sky(forecast, sky, tilted_share)
    size = np.where(sky.day, size, 1.0)
    relative_effects = {cause: effect / size for cause, effect in effects.items()}
    history = History(records.time, level, output / size, relative_effects, ceiling=peak_share / size)
    refined = calibrate(history[known & sky.day], coverage, covers)
    calibration = dataclasses.replace(
        refined, held=min(plain.held, refined.held), plain=_into_brighter_light(plain.plain), refined=refined.plain
    )
    unidentified: tuple[str, ...] = ()
    if not effects:
        unidentified = ("temperature", "residual")
    elif not records.has("temperature_c"):
        unidentified = ("temperature",)
    plant = PvPlant(
        name=name,
        rated_mw=rated_mw,
        peak_share=peak_share,
        calibration=calibration,
        tilted_share=tilted_share,
        unidentified=unidentified,
        latitude=latitude,
        longitude=longitude,
        tilt_degree=tilt_degree,
        azimuth_degree=azimuth_degree,
    )
    return with_distribution(plant, observations(records, PvPlant.FORECAST, covers))


def _into_brighter_light(response: Response) -> Response:
    """Past the history's brightest forecasts, the upper bound grows with the light, until the rating cuts it."""
    output, brightest = response.output, IRRADIANCE_LIMITS_W_M2[1]
    if not 0 < output.knots[-1] < brightest:
        return response
    added = brightest, output.low[-1], output.center[-1], output.high[-1] * brightest / output.knots[-1]
    rows = ((*row, end) for row, end in zip(dataclasses.astuple(output), added, strict=True))
    return Response(Quantiles(*rows), {cause: (*shares, shares[-1]) for cause, shares in response.shares.items()})


def _site(latitude: float, longitude: float, tilt_degree: float, azimuth_degree: float) -> dict[str, float]:
    return {
        "latitude": validation.number(latitude, "latitude", -90, 90),
        "longitude": validation.number(longitude, "longitude", -180, 360),
        "tilt_degree": validation.number(tilt_degree, "tilt_degree", 0, 90),
        "azimuth_degree": validation.number(azimuth_degree, "azimuth_degree", 0, 360),
    }


def _against_sky(forecast_w_m2: Floats, sky: ClearSky, tilted_share: float) -> tuple[Floats, Floats]:
    """The forecast's clear-sky index, and the clear sky in kW/m², which is zero at night."""
    horizontal = sky.horizontal_w_m2 + _TWILIGHT_W_M2
    light = horizontal + tilted_share * (sky.tilted_w_m2 - sky.horizontal_w_m2)
    return forecast_w_m2 / horizontal, np.where(sky.day, light / 1000, 0.0)


def _tilted_share(forecast_w_m2: Floats, output: Floats, sky: ClearSky) -> float:
    """Haze and cloud spread the light, so a real station lies between the horizontal and the tilted clear sky."""
    from scipy.optimize import nnls

    index, _ = _against_sky(forecast_w_m2, sky, 0.0)
    weights, _ = nnls(np.column_stack([index * sky.horizontal_w_m2, index * sky.tilted_w_m2]), output)
    return round(float(weights[1] / (weights.sum() or 1.0)), 3)


def _effects(records: Records, output: Floats) -> dict[str, Floats]:
    """What the measured light makes of the output, by bin means, and what the air's temperature adds to that."""
    light = records.mean(records.column("irradiance_w_m2"))
    normal = np.isfinite(light + output) & (records.mean(records.normal.astype(float)) == 1)
    if not normal.any():
        return {}
    bins = pd.DataFrame({"light": light[normal], "output": output[normal]}).groupby(light[normal] // _BIN_W_M2).mean()
    expected = np.interp(light, bins["light"], bins["output"])
    warmth = records.mean(records.column("temperature_c"))
    rows = normal & np.isfinite(warmth) & (expected > 0)
    if not rows.any():
        return {"forecast": expected, "temperature": 0 * expected}
    heat = expected * np.nan_to_num(warmth - np.average(warmth[rows], weights=expected[rows] ** 2))
    slope = heat[rows] @ (output - expected)[rows] / (heat[rows] @ heat[rows] or 1.0)
    return {"forecast": expected, "temperature": slope * heat}
