"""The farm published by Shao, Liu and Zhang (2019), doi:10.16081/j.issn.1006-6047.2019.06.014."""

import numpy as np

from affineflow.curves.piecewise import PiecewiseCurve
from affineflow.plants.causes import terrain_and_wake_m_s
from affineflow.plants.wind import WindFarm

# fmt: off
# Table 2, turbines 1 to 24.
MEAN_SPEEDS_M_S = (
    5.60, 6.39, 6.59, 6.01, 5.89, 5.77, 6.00, 5.95, 5.68, 6.34, 5.73, 6.17,
    6.27, 6.17, 6.36, 6.40, 6.30, 6.55, 7.05, 6.57, 6.64, 6.45, 6.74, 6.67,
)
WAKE_RATES_PERCENT = (
    0.3, 1.2, 3.5, 3.9, 4.1, 3.7, 4.6, 4.1, 3.2, 1.5, 1.8, 5.9,
    7.2, 3.9, 7.5, 3.8, 5.0, 1.4, 0.8, 1.8, 0.8, 2.0, 2.7, 1.6,
)
# fmt: on
# Equation 14, constant term first.
TURBINE_POLYNOMIAL_KW = (-206.0, 216.1, -76.13, 13.47, -0.8329, 0.01688)


def fujian_farm(name: str = "fujian") -> WindFarm:
    """The farm of Shao, Liu and Zhang (2019), doi:10.16081/j.issn.1006-6047.2019.06.014.

    It has 24 turbines of 2 MW, which cut in at 3 m/s, reach their rating at 15 m/s and cut out at 25 m/s.

    Args:
        name: The farm's name, with which its symbols start. Farms of different names have independent errors.
    """
    terrain, wake = terrain_and_wake_m_s(MEAN_SPEEDS_M_S, np.array(WAKE_RATES_PERCENT) / 100)
    polynomial = np.array(TURBINE_POLYNOMIAL_KW) * len(MEAN_SPEEDS_M_S) / 1000
    return WindFarm.from_curve(
        PiecewiseCurve.from_polynomial(polynomial, 3.0, 15.0),
        name=name,
        rated_mw=48.0,
        cut_in_m_s=3.0,
        cut_out_m_s=25.0,
        forecast_error_m_s=0.724,
        terrain_m_s=terrain,
        wake_m_s=wake,
        polynomial=polynomial,
    )
