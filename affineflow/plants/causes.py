"""The sizes of the causes of a farm's speed error."""

import numpy as np
from numpy.typing import ArrayLike


def terrain_and_wake_m_s(mean_speeds_m_s: ArrayLike, wake_rates: ArrayLike) -> tuple[float, float]:
    """x₂ and x₃ from each turbine's mean speed and the share of it that wakes take.

    These are equation 12 of Shao, Liu and Zhang (2019) with the divisor M, which gives their published values.
    """
    speeds = np.asarray(mean_speeds_m_s, float)
    deficits = speeds * np.asarray(wake_rates, float)
    return float(np.std(speeds + deficits)), float(np.std(deficits))
