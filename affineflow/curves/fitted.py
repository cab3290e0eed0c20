"""The one interface of all methods: fit, predict, tabulate."""

import warnings
from collections.abc import Sequence
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from affineflow.arrays import Floats
from affineflow.curves.methods import method_named
from affineflow.curves.piecewise import PiecewiseCurve, as_floats
from affineflow.curves.rows import DENSITY, SPEED, SPREAD, has_several_turbines, numeric_rows, require, usable_rows
from affineflow.curves.training import CurveModel, OperatingLimits, Training, prepared
from affineflow.errors import InputError

_FINE_STEP_M_S = 0.05
_AVERAGED_STEP_M_S = 0.25
_ROWS_PER_AVERAGE = 500
_MIN_ROWS_SEEN = 50
_ROWS_PER_PREDICTION = 20_000


class FittedCurve:
    """A power curve in MW, as `fit_curve` returns it.

    It is zero below cut-in and from cut-out, and stays between zero and rated power.

    Attributes:
        method: The method's name, one of `CURVE_METHODS`.
        conditions: The columns that it uses beside speed.
        parameters: The method's own parameters, for speed in m/s and power per unit of rated.
        rated_mw: The rating in MW.
        cut_in_m_s: The speed in m/s below which there is no power.
        rated_speed_m_s: The speed in m/s at which the power levels off, or None where the data do not reach it.
        cut_out_m_s: The speed in m/s from which there is no power.
    """

    def __init__(self, data: Training, method: str) -> None:
        model = method_named(method)(data)
        seen = data.having(model.conditions).rows[[SPEED, *model.conditions]].sort_values(SPEED)
        self._assemble(method, model, data.limits, seen, of_farm=bool(data.rows[SPREAD].notna().any()))

    def _assemble(
        self, method: str, model: CurveModel, limits: OperatingLimits, seen: pd.DataFrame, *, of_farm: bool
    ) -> None:
        self._model, self._limits, self._seen, self._of_farm = model, limits, seen, of_farm
        self.method = method
        self.conditions = self._model.conditions
        self.parameters = {name: float(value) for name, value in self._model.parameters.items()}
        self.rated_mw = limits.rated_mw
        self.cut_in_m_s = limits.cut_in_m_s
        self.rated_speed_m_s = limits.rated_speed_m_s
        self.cut_out_m_s = limits.cut_out_m_s

    def __repr__(self) -> str:
        return f"<FittedCurve {self.method}: {self.rated_mw:g} MW from {', '.join([SPEED, *self.conditions])}>"

    def predict(self, wind: pd.DataFrame | ArrayLike) -> Floats:
        """Return the power in MW for each row or speed. A missing speed gives NaN.

        Bare speeds, and rows with a gap in a condition, get the mean over the site's conditions at that speed.

        Args:
            wind: A frame with `wind_speed_m_s` and the curve's `conditions`, or speeds in m/s.
        """
        if not isinstance(wind, pd.DataFrame):
            speed = as_floats(wind, "Speeds")
            rows = pd.DataFrame({SPEED: speed.ravel()}, columns=self._seen.columns, dtype=float)
            return self._power(rows).reshape(speed.shape)
        if self._of_farm and has_several_turbines(wind):
            raise InputError("This curve is a whole farm's, and the rows are its turbines': pass farm_rows(frame)")
        derived = [DENSITY] if "temperature_c" in wind else []
        require(wind, [name for name in (SPEED, *self.conditions) if name not in derived], f"The {self.method} curve")
        return self._power(numeric_rows(wind))

    def tabulate(self) -> PiecewiseCurve:
        """Return the curve in MW against speed alone, in the form that a wind farm encloses and stores."""
        return self._table

    def _power(self, rows: pd.DataFrame) -> Floats:
        speed = rows[SPEED].to_numpy()
        power = np.where(np.isnan(speed), np.nan, 0.0)
        running = (speed >= self.cut_in_m_s) & (speed < self.cut_out_m_s)
        complete = rows[list(self.conditions)].notna().all(axis="columns").to_numpy()
        chosen = np.flatnonzero(running & complete)
        for start in range(0, len(chosen), _ROWS_PER_PREDICTION):
            piece = chosen[start : start + _ROWS_PER_PREDICTION]
            power[piece] = self._running_power(rows.iloc[piece])
        if (running & ~complete).any():
            power[running & ~complete] = np.clip(self._table(speed[running & ~complete]), 0, self.rated_mw)
        return power

    def _running_power(self, rows: pd.DataFrame) -> Floats:
        if self._model.extrapolates:
            share = self._model.predict(rows)
        else:
            # Past the measured speeds the last power is held, and before them it falls in a line to cut-in.
            low, high = self._seen[SPEED].iloc[[0, -1]]
            share = self._model.predict(rows.assign(**{SPEED: rows[SPEED].clip(low, high)}))
            if self.cut_in_m_s < low:
                share = share * np.interp(rows[SPEED], [self.cut_in_m_s, low], [0, 1])
        if not np.isfinite(share).all():
            raise InputError(f"The {self.method} method finds no finite curve for these data")
        return self.rated_mw * np.clip(share, 0, 1)

    @cached_property
    def _table(self) -> PiecewiseCurve:
        averaged = bool(self.conditions) or self._model.rough
        step = _AVERAGED_STEP_M_S if averaged else _FINE_STEP_M_S
        end = self.cut_out_m_s if self._model.extrapolates else min(self._seen[SPEED].iloc[-1] + step, self.cut_out_m_s)
        speeds = np.linspace(self.cut_in_m_s, end, max(int((end - self.cut_in_m_s) / step), 1) + 1)
        if averaged:
            rows = pd.concat([self._rows_around(speed, step) for speed in speeds])
            power = self._running_power(rows).reshape(len(speeds), -1).mean(axis=1)
        else:
            power = self._running_power(pd.DataFrame({SPEED: speeds}))
        power = np.minimum(power, self.rated_mw)
        # A plateau needs only its ends.
        kept = np.ones(len(power), dtype=bool)
        kept[1:-1] = (power[1:-1] != power[:-2]) | (power[1:-1] != power[2:])
        # Straight lines, since a farm's centre moves with the curvature, and that of a fine table is noise.
        return PiecewiseCurve.from_table(speeds[kept], power[kept], cut_out_m_s=self.cut_out_m_s)

    def _rows_around(self, speed: float, width: float) -> pd.DataFrame:
        """Return rows spread evenly over `width` about a speed, with the conditions that were seen near it."""
        first, last = np.searchsorted(self._seen[SPEED], [speed - 2 * width, speed + 2 * width])
        shortfall = max(_MIN_ROWS_SEEN - (last - first), 0)
        first, last = max(first - shortfall, 0), min(last + shortfall, len(self._seen))
        rows = self._seen.iloc[np.linspace(first, last - 1, _ROWS_PER_AVERAGE).astype(int)]
        return rows.assign(**{SPEED: np.maximum(speed + width * np.linspace(-0.5, 0.5, _ROWS_PER_AVERAGE), 0)})


def fit_curve(
    frame: pd.DataFrame,
    method: str = "spline",
    *,
    rated_mw: float | None = None,
    cut_in_m_s: float | None = None,
    rated_speed_m_s: float | None = None,
    cut_out_m_s: float = 25.0,
    conditions: Sequence[str] | None = None,
) -> FittedCurve:
    """Fit a power curve to measurements. Empty bins, and data that end below rated speed, give a warning.

    The methods are those reviewed by Yang and Yang (2018), doi:10.16081/j.issn.1006-6047.2018.02.005.

    Args:
        frame: Rows of normal running with `wind_speed_m_s` and `p_mw`, such as `clean(frame).normal`. Rows of several
            turbines also need `time`, and give the farm's curve against their mean speed.
        method: One of `CURVE_METHODS`.
        rated_mw: The rating in MW; of the whole farm if the rows are of several turbines. None estimates it.
        cut_in_m_s: The speed in m/s below which there is no power. None estimates it.
        rated_speed_m_s: The speed in m/s at which the power levels off. None estimates it.
        cut_out_m_s: The speed in m/s from which there is no power.
        conditions: The columns that the method may use beside speed, out of `wind_direction_degree`,
            `air_density_kg_m3`, `turbulence_intensity`, `shear_exponent`, `yaw_error_degree` and `speed_spread_m_s`.
            None allows all that the frame holds, unless they are constant or mostly empty.
    """
    method_named(method)
    data = prepared(
        usable_rows(frame),
        rated_mw=rated_mw,
        cut_in_m_s=cut_in_m_s,
        rated_speed_m_s=rated_speed_m_s,
        cut_out_m_s=cut_out_m_s,
        conditions=conditions,
    )
    curve = FittedCurve(data, method)
    for note in data.notes:
        warnings.warn(note, stacklevel=2)
    return curve
