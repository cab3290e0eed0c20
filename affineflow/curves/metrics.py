"""Errors of a power curve: equations 16–19 of Yang and Yang (2018), doi:10.16081/j.issn.1006-6047.2018.02.005."""

import numpy as np
from numpy.typing import ArrayLike

from affineflow.curves.piecewise import as_floats
from affineflow.errors import InputError
from affineflow.validation import require_numbers


def curve_errors(predicted_mw: ArrayLike, measured_mw: ArrayLike, rated_mw: float) -> dict[str, float]:
    """Score predicted against measured power.

    These are equations 16–19 of Yang and Yang (2018), doi:10.16081/j.issn.1006-6047.2018.02.005.

    Args:
        predicted_mw: The curve's power in MW.
        measured_mw: The measured power in MW, one for each prediction.
        rated_mw: The rating in MW.

    Returns:
        The root-mean-square and mean absolute errors in MW (`rmse_mw`, `mae_mw`) and in per cent of the rating
            (`rmse_percent`, `mae_percent`). `nmape_percent` is the mean absolute error relative to the highest measured
            power. `smape_percent` takes each row's error relative to the mean of its two powers; a row where both are
            zero adds no error.
    """
    predicted, measured = as_floats(predicted_mw, "predicted_mw"), as_floats(measured_mw, "measured_mw")
    require_numbers(rated_mw=rated_mw)
    if not rated_mw or not 0 < rated_mw < np.inf:
        raise InputError(f"rated_mw must be a positive number, not {rated_mw}")
    if predicted.shape != measured.shape or measured.size == 0:
        raise InputError(f"Cannot score {predicted.size} predictions against {measured.size} measurements")
    error = np.abs(predicted - measured)
    size = (np.abs(predicted) + np.abs(measured)) / 2
    mae, rmse, highest = float(error.mean()), float(np.sqrt(np.mean(error**2))), float(measured.max())
    return {
        "rmse_mw": rmse,
        "mae_mw": mae,
        "rmse_percent": 100 * rmse / rated_mw,
        "mae_percent": 100 * mae / rated_mw,
        "smape_percent": 100 * float(np.mean(error / np.where(size > 0, size, 1.0))),
        "nmape_percent": 100 * mae / highest if highest > 0 else float("nan"),
    }
