"""Air density, and the speed that carries the same power at another density."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from affineflow import validation
from affineflow.arrays import Floats

DENSITY_COLUMNS = "air_density_kg_m3", "temperature_c", "pressure_hpa"
DENSITY_LIMITS = 0.5, 1.8
_GAS_CONSTANT_J_KG_K = 287.05


def density_of(frame: pd.DataFrame) -> Floats:
    """`air_density_kg_m3`, or else that of dry air at `temperature_c` and `pressure_hpa`, or else NaN."""
    given = validation.optional_column(frame, "air_density_kg_m3", *DENSITY_LIMITS)
    if "temperature_c" not in frame or "pressure_hpa" not in frame:
        return given
    kelvin = validation.column(frame, "temperature_c", -70, 65) + 273.15
    dry = 100 * validation.column(frame, "pressure_hpa", 450, 1100) / (_GAS_CONSTANT_J_KG_K * kelvin)
    return np.where(np.isnan(given), dry, given)


def density_factor(density_kg_m3: ArrayLike, reference_kg_m3: float) -> Floats:
    """The factor on a speed that keeps ρv³; 1 where the density is not known."""
    return np.asarray(np.nan_to_num(np.cbrt(np.asarray(density_kg_m3, float) / reference_kg_m3), nan=1.0))
