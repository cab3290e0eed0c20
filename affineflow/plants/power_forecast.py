"""Plants whose forecast comes in MW: calibrated on its history, or taken from its own quantiles."""

import dataclasses
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from affineflow import validation
from affineflow.arithmetic import AffineForm
from affineflow.arrays import Floats
from affineflow.errors import InputError
from affineflow.measurements import Cleaning
from affineflow.plants.calibrate import History, calibrate
from affineflow.plants.calibration import Calibration, Quantiles, Response
from affineflow.plants.fit_distribution import with_distribution
from affineflow.plants.observations import observations
from affineflow.plants.plant import Terms, moment_suffix
from affineflow.plants.predictive import Lookup, PredictivePlant
from affineflow.plants.records import Covers, Records, frame_of

# A forecast further outside 0 to 1 of the rating than this is in another unit, or for another plant.
_FORECAST_LIMITS = -0.1, 2.0


@dataclass(frozen=True, kw_only=True, repr=False)
class ForecastPlant(PredictivePlant):
    """A plant that is forecast in MW, as `fit_power_forecast` returns it.

    Its whole error is on `<name>.forecast`, as no other cause can be told apart. It also has the attributes of
    `PredictivePlant`.

    Attributes:
        calibration: Its bands, with the `coverage` that they aim at and the share of the history that they `held`.
    """

    calibration: Calibration

    KIND: ClassVar[str] = "forecast-plant"
    FORECAST: ClassVar[str] = "forecast_p_mw"
    PARTS: ClassVar[Mapping[str, Callable[[Any], Any]]] = {"calibration": Calibration.from_dict}

    def power(self, forecast_p_mw: float, *, direction_degree: float | None = None, at: object = None) -> AffineForm:
        """The output in MW for one forecast, as an affine form.

        Args:
            forecast_p_mw: The whole plant's forecast in MW, from −0.1 to 2 times its rating.
            direction_degree: Not used. It is there so that all plants can be called alike.
            at: Any label of a moment, such as a time. Forms with different labels have independent errors, and all
                those with None are of one moment.
        """
        forecast = validation.number(forecast_p_mw, f"The forecast of {self.name!r} in MW", *self._forecast_limits)
        plain, _ = self.calibration.responses
        causes = plain.causes(forecast / self.rated_mw, self.rated_mw, self.peak_mw)
        return self._form(*causes, at, repr(forecast))

    def scaled(self, rated_mw: float) -> Self:
        """The same plant at another size, for forecasts of that size.

        Args:
            rated_mw: The new rating in MW.
        """
        return dataclasses.replace(self, rated_mw=rated_mw)

    def __repr__(self) -> str:
        return f"<ForecastPlant {self.name!r}: {self._size()}; {self.calibration.summary}>"

    @property
    def _forecast_limits(self) -> tuple[float, float]:
        return _FORECAST_LIMITS[0] * self.rated_mw, _FORECAST_LIMITS[1] * self.rated_mw

    def _forecasts(self, frame: pd.DataFrame) -> Floats:
        return validation.column(frame, self.FORECAST, *self._forecast_limits)

    def _plain_lookup(self, forecast: Floats) -> Lookup:
        return Lookup(forecast / self.rated_mw, np.ones(len(forecast)))

    def _terms(self, frame: pd.DataFrame) -> Terms:
        plain, _ = self.calibration.responses
        return plain.terms(self._forecasts(frame) / self.rated_mw, self.rated_mw, self.peak_mw)


def fit_power_forecast(
    frame: pd.DataFrame | Cleaning,
    *,
    name: str,
    coverage: float = 0.95,
    covers: Covers = "delivered",
    rated_mw: float | None = None,
) -> ForecastPlant:
    """Calibrate a forecast in MW on its history.

    Args:
        frame: A tidy frame or its `Cleaning`, with `time`, `p_mw` and the whole plant's `forecast_p_mw`.
        name: The plant's name, with which its symbols start.
        coverage: The share of later output, between 0 and 1, that its ranges should hold.
        covers: Whether that is "delivered" output, with stops and curtailment, or "available" output, without.
        rated_mw: The whole plant's rating in MW. None takes what the measurements show.
    """
    validation.label(name, "A plant's name")
    validation.share(coverage, "coverage")
    validation.series(frame_of(frame), ForecastPlant.FORECAST)
    records = Records(frame, None)
    rated_mw = records.rating_mw(rated_mw)
    forecast = records.mean(records.column(ForecastPlant.FORECAST)) / rated_mw
    output = records.output_mw(covers) / rated_mw
    plausible = (forecast >= _FORECAST_LIMITS[0]) & (forecast <= _FORECAST_LIMITS[1])
    if plausible.sum() < 0.9 * np.isfinite(forecast).sum():
        raise InputError(f"forecast_p_mw is often far outside 0 to the {rated_mw:g} MW of {name!r}: is it in MW?")
    peak_share = records.peak_share(rated_mw)
    history = History(records.time, forecast, output, ceiling=peak_share)
    calibration = calibrate(history[plausible & np.isfinite(output)], coverage, covers)
    calibration = dataclasses.replace(calibration, plain=_to_both_ends(calibration.plain, peak_share))
    plant = ForecastPlant(name=name, rated_mw=rated_mw, peak_share=peak_share, calibration=calibration)
    return with_distribution(plant, observations(records, ForecastPlant.FORECAST, covers))


def power_from_quantiles(
    quantiles_mw: Mapping[float, float], *, name: str, coverage: float | None = None, at: object = None
) -> AffineForm:
    """Turn a forecast's own quantiles into an affine form in MW, on the symbol `<name>.forecast`.

    The centre is the median. Levels in between are interpolated. The form is as reliable as the quantiles are.

    Args:
        quantiles_mw: The output in MW at two or more levels from 0 to 1, such as `{0.05: 3.1, 0.5: 7.0, 0.95: 9.2}`.
        name: The plant's name.
        coverage: The central share, between 0 and 1, that the bounds enclose. None takes the outermost quantiles.
        at: Any label of a moment, such as a time. Forms with different labels have independent errors, and all those
            with None are of one moment.
    """
    if not hasattr(quantiles_mw, "items") or len(quantiles_mw) < 2:
        raise InputError("quantiles_mw must map at least two levels, such as 0.05 and 0.95, to outputs in MW")
    levels, outputs = np.array(
        sorted(
            (
                validation.number(level, "A quantile's level, a share,", 0, 1),
                validation.number(p, f"Quantile {level}", -np.inf),
            )
            for level, p in quantiles_mw.items()
        )
    ).T
    for i in np.flatnonzero(np.diff(outputs) < 0):
        raise InputError(f"The quantiles of {name!r} cross: that at {levels[i + 1]:g} is below that at {levels[i]:g}")
    tail = levels[0] if coverage is None else (1 - validation.share(coverage, "coverage")) / 2
    wanted = [tail, 0.5, levels[-1] if coverage is None else 1 - tail]
    if min(wanted) < levels[0] - 1e-9 or max(wanted) > levels[-1] + 1e-9:
        raise InputError(
            f"The quantiles of {name!r} run from {levels[0]:g} to {levels[-1]:g}, "
            f"and must reach from {min(wanted):g} to {max(wanted):g}"
        )
    low, center, high = np.interp(wanted, levels, outputs).tolist()
    radius = max(high - center, center - low) * (1 + 2**-48)
    symbol = f"{validation.label(name, 'name')}.forecast{moment_suffix(at)}"
    return AffineForm(center, {symbol: radius}, (low, high))


def _to_both_ends(response: Response, peak_share: float) -> Response:
    """Past the history's forecasts, open the band toward zero and toward the rating."""
    rows = list(zip(*dataclasses.astuple(response.output), strict=True))
    (first, _, _, high), (last, low, center, _) = rows[0], rows[-1]
    if first > 0.05:
        rows.insert(0, (0.0, 0.0, 0.0, high))
    if last < 0.95:
        rows.append((1.0, low, min(center + 1 - last, peak_share), peak_share))
    return Response(Quantiles(*zip(*rows, strict=True)), {"forecast": (1.0,) * len(rows)})
