import numpy as np
import pandas as pd

from affineflow.plants import backtest, fit_power_forecast, fit_wind_farm, fujian_farm
from affineflow.report.bands import plot_band, plot_paper_figures
from affineflow.report.reliability import plot_reliability
from tests.plants.farms import simulated, turbine_mw


def test_the_drawn_centre_is_the_farms_over_its_whole_output():
    frame = simulated(800, leads=[0, 0.3])
    farm = fit_wind_farm(frame, name="a", coverage=0.9)
    points, centre = plot_band(farm, frame).axes[0].lines
    np.testing.assert_allclose(np.sort(points.get_ydata()), np.sort(frame.groupby("time").p_mw.sum()))
    expected = farm.band(pd.DataFrame({"forecast_speed_m_s": centre.get_xdata()})).p_mw
    np.testing.assert_allclose(centre.get_ydata(), expected)


def test_the_papers_figures_draw_for_any_name_and_without_a_forecast(tmp_path):
    farm = fujian_farm(r"$\frac$").scaled(2).in_weather_group("coast", 0.5)
    for frame in (simulated(800), simulated(800).drop(columns="forecast_speed_m_s")):
        figure = plot_paper_figures(farm, frame)
        figure.savefig(tmp_path / "figures.png", dpi=30)
        assert figure.axes[5].get_title("left").startswith(farm.name)


def test_a_plant_that_is_forecast_in_mw_is_drawn_against_that_forecast():
    frame = simulated(800)
    frame["forecast_p_mw"] = turbine_mw(frame["forecast_speed_m_s"])
    plant = fit_power_forecast(frame, name="a", coverage=0.9)
    points, centre = plot_band(plant, frame).axes[0].lines
    np.testing.assert_allclose(np.sort(points.get_xdata()), np.sort(frame["forecast_p_mw"]))
    assert centre.get_ydata()[-1] == plant.output_mw(plant.rated_mw)


def test_the_reliability_plot_shows_a_forecast_that_went_wrong():
    frame = simulated(2000)
    frame.loc[1400:, "forecast_speed_m_s"] += 1.0
    scores = backtest(frame)
    assert "<td>calibrated</td>" in scores._repr_html_()
    points = plot_reliability(scores).axes[0].lines[1]
    assert np.interp(0.5, *points.get_data()) > 0.7
