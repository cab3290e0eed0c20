import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

from affineflow.plants.diagnostics import annual_yield
from tests.curves.known import RATED_MW, measured, s_curve, turbine


def exact_mwh(wind, up_to_m_s=25):
    return 8760 * RATED_MW * integrate.quad(lambda v: s_curve(v) * wind.pdf(v), 0, up_to_m_s, points=[3, 13])[0]


def hourly(hours, wind):
    speed = np.random.default_rng(0).permutation(wind.ppf((np.arange(hours) + 0.5) / hours))
    return measured(speed, s_curve(speed), noise=0).assign(time=pd.date_range("2023", periods=hours, freq="h"))


def test_a_whole_year_in_a_weibull_wind():
    wind = stats.weibull_min(2.6, scale=8)
    frame = hourly(8760, wind)
    result = annual_yield(frame, rated_mw=RATED_MW)
    found = result.table.loc["farm"]
    assert found[["measured_mwh", "annual_mwh"]].tolist() == pytest.approx([frame["p_mw"].sum()] * 2)
    assert found["capacity_factor_percent"] == pytest.approx(100 * frame["p_mw"].mean() / RATED_MW)
    assert found[["curve_mwh", "weibull_shape"]].tolist() == pytest.approx([exact_mwh(wind), 2.6], rel=0.003)
    assert (found["year_percent"], result.notes) == (100, ())


def test_rayleigh_yields_are_the_integrals_and_a_part_of_a_year_is_called_extrapolated():
    result = annual_yield(turbine(3000), rated_mw=RATED_MW, mean_speed_m_s=7)
    last_m_s, standard = result.curves["wind_speed_m_s"].max(), result.by_mean_speed.loc["farm"]
    for mean, found in standard.iterrows():
        wind = stats.rayleigh(scale=mean * np.sqrt(2 / np.pi))
        expected = [exact_mwh(wind), exact_mwh(wind, last_m_s)]
        assert [found["curve_mwh"], found["curve_measured_mwh"]] == pytest.approx(expected, rel=0.02)
    assert standard["complete"].tolist() == [True] * 5 + [False] * 3
    assert result.table.loc["farm", "curve_mwh"] == standard.loc[7, "curve_mwh"]
    assert "cover 5.7 % of a year, so annual_mwh is an extrapolation" in result.notes[0]


def test_a_season_that_is_measured_twice_counts_once_and_gaps_are_no_calm():
    year = hourly(8760, stats.weibull_min(2, scale=8))
    year.loc[:2000, "p_mw"] = 0.0
    longer = pd.concat([year, year[:1000].assign(time=year["time"][:1000] + pd.Timedelta(days=365))])
    assert annual_yield(longer).table["annual_mwh"].iloc[0] == pytest.approx(year["p_mw"].sum())
    half = annual_yield(year.iloc[np.arange(8760) % 4 < 2]).table.iloc[0]
    assert half[["year_percent", "annual_mwh"]].tolist() == pytest.approx([50, year["p_mw"].sum()], rel=0.03)
