"""The light that a cloudless sky gives, by pvlib."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from affineflow.arrays import Floats
from affineflow.errors import MissingExtraError

# A little past the horizon, for refraction and twilight.
NIGHT_ZENITH_DEGREE = 93.0


class ClearSky(NamedTuple):
    """The light of a cloudless sky, with a value per time.

    Attributes:
        day: Whether the sun is up, or less than 3° below the horizon.
        horizontal_w_m2: The irradiance on the ground in W/m².
        tilted_w_m2: The irradiance on the panels in W/m².
    """

    day: NDArray[np.bool_]
    horizontal_w_m2: Floats
    tilted_w_m2: Floats


def clear_sky(
    time: NDArray[np.datetime64], latitude: float, longitude: float, tilt_degree: float, azimuth_degree: float
) -> ClearSky:
    """Haurwitz's clear sky at times in UTC, split by Erbs's model and turned onto the panels as an isotropic sky.

    The sun is placed by Spencer's series, which is good to about half a degree and quick for a single time.
    """
    pvlib = _pvlib()
    sun, irradiance = pvlib.solarposition, pvlib.irradiance
    day_of_year = 1 + (time - time.astype("datetime64[Y]")) / np.timedelta64(1, "D")
    solar_degree = 360 * (day_of_year % 1) + longitude + sun.equation_of_time_spencer71(day_of_year) / 4
    place = np.radians(latitude), np.radians(solar_degree % 360 - 180), sun.declination_spencer71(day_of_year)
    zenith = sun.solar_zenith_analytical(*place)
    zenith_degree = np.degrees(zenith)
    horizontal = tilted = pvlib.clearsky.haurwitz(pd.Series(zenith_degree))["ghi"].to_numpy()
    if tilt_degree:
        parts = irradiance.erbs(horizontal, zenith_degree, day_of_year)
        bearing_degree = np.degrees(sun.solar_azimuth_analytical(*place, zenith))
        tilted = irradiance.get_total_irradiance(
            tilt_degree, azimuth_degree, zenith_degree, bearing_degree, parts["dni"], horizontal, parts["dhi"]
        )["poa_global"]
    return ClearSky(zenith_degree < NIGHT_ZENITH_DEGREE, horizontal, np.nan_to_num(tilted))


def _pvlib() -> Any:
    try:
        import pvlib
    except ImportError as error:
        raise MissingExtraError.of("Placing the sun for a PV plant", "pv") from error
    return pvlib
