"""Scores of quantiles against what then happened."""

import numpy as np
import pandas as pd

from affineflow.arrays import Floats

LEVELS = 0.001, 0.01, 0.025, *(step / 20 for step in range(1, 20)), 0.975, 0.99, 0.999
_TOLERANCE_MW = 1e-9


def by_level(quantiles_mw: pd.DataFrame, measured_mw: Floats) -> pd.DataFrame:
    """`quantiles_mw` has a row for each measurement and a column for each level."""
    levels, excess = quantiles_mw.columns.to_numpy(float), measured_mw[:, None] - quantiles_mw.to_numpy()
    scores = {
        "below": np.mean(excess < -_TOLERANCE_MW, axis=0),
        "at_most": np.mean(excess <= _TOLERANCE_MW, axis=0),
        "pinball_mw": np.mean(excess * (levels - (excess < 0)), axis=0),
    }
    return pd.DataFrame(scores, index=quantiles_mw.columns)
