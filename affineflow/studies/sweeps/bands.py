"""Forecasts that come with their own low and high values, as inputs that span these."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from affineflow.arithmetic import AffineForm, ClippedForm
from affineflow.arrays import Floats, Indices
from affineflow.errors import InputError
from affineflow.grid.adapter import Cell, Inputs, Net

BANDED_ELEMENTS = ("load", "sgen", "gen", "storage")
LOW, HIGH = "p_mw_min", "p_mw_max"

# The rows of a table that have a profile, and times × those rows.
ProfileValues = tuple[Indices, Floats]


class ForecastBands(NamedTuple):
    """The elements of one table that have a band, and times × those for each end."""

    labels: list[int]
    low_mw: Floats
    high_mw: Floats


def checked_bands(
    net: Net, element: str, profiles: Mapping[tuple[str, str], ProfileValues], times: "pd.Index[Any]"
) -> ForecastBands:
    """Return a table's bands, after checking that each has both ends and holds its forecast."""
    none: ProfileValues = np.zeros(0, np.intp), np.zeros((len(times), 0))
    given = {column: profiles.get((element, column), none) for column in (LOW, "p_mw", HIGH)}
    rows, index, values = np.union1d(given[LOW][0], given[HIGH][0]), net[element].index, []
    for column, (own_rows, own_values) in given.items():
        at = pd.Index(own_rows).get_indexer(pd.Index(rows))
        if len(lacking := index[rows[at < 0]]):
            raise InputError(
                f"A band needs profiles of {LOW}, p_mw and {HIGH}, and {element} {lacking[0]} has none of {column}"
            )
        values.append(own_values[:, at])
    low, forecast, high = values
    for step, position in np.argwhere((forecast < low) | (forecast > high))[:1]:
        raise InputError(
            f"At {times[step]}, the forecast of {element} {index[rows[position]]} is {forecast[step, position]:g} MW, "
            f"outside its band from {low[step, position]:g} to {high[step, position]:g} MW"
        )
    return ForecastBands(index[rows].tolist(), low, high)


def with_bands(net: Net, inputs: Inputs | None, bands: Mapping[str, ForecastBands]) -> dict[Cell, AffineForm | float]:
    """Return the inputs with one symbol for each band: that of the cell's input, or else one of its own."""
    forms = dict(inputs or {})
    for element, (labels, low_mw, high_mw) in bands.items():
        for label, width_mw in zip(labels, np.nan_to_num(high_mw - low_mw, posinf=0.0).max(axis=0), strict=True):
            form = forms.get(cell := (element, label, "p_mw"))
            if not (isinstance(form, AffineForm) and form.coefficients):
                p_mw = float(net[element].at[label, "p_mw"])
                forms[cell] = AffineForm(p_mw, {f"{element} {label}.{element}": float(width_mw) / 2})
            elif len(form.coefficients) > 1 or form.bounds:
                raise InputError(
                    f"The p_mw of {element} {label} has a band in the profiles, and an input with bounds or with "
                    "several symbols. A band takes the place of a single symbol's error: leave one of the two out."
                )
    return forms


def banded(cell: Cell, form: AffineForm, forecast_mw: float, band_mw: tuple[float, float]) -> ClippedForm:
    """Return the forecast with an error on the form's symbol. The band's longer side ends at ±1, the other earlier."""
    low, high = band_mw
    if not (math.isfinite(low) and math.isfinite(high)):
        raise InputError(f"The band of {cell[0]} {cell[1]} is {low:g} to {high:g} MW in this scenario.")
    ((symbol, size),) = form.coefficients.items()
    radius = math.nextafter(max(high - forecast_mw, forecast_mw - low), math.inf) if low < high else 0.0
    return ClippedForm(forecast_mw, {symbol: math.copysign(radius, size)}, band_mw)
