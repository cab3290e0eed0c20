import io

import numpy as np
import pytest

from affineflow.measurements import clean
from affineflow.report.cleaning import plot_cleaning
from tests.measurements.synthetic import farm_frame


@pytest.mark.parametrize("dropped", [[], ["time"], ["wind_speed_m_s"]])
def test_the_plot_shows_every_reasons_count(dropped):
    frame = farm_frame(days=20).drop(columns=dropped)
    frame.loc[:9, "p_mw"] = [np.nan] * 7 + [50.0] * 3
    figure = plot_cleaning(clean(frame))
    figure.savefig(io.BytesIO(), dpi=30)
    assert {"missing: 7", "impossible: 3"} <= {text.get_text() for text in figure.legends[0].get_texts()}
    assert figure.axes[0].get_ylim()[1] < 3
