import numpy as np
import pandas as pd
import pytest

from affineflow.errors import InputError
from affineflow.plants import adapt_fleet, adapt_plant, backtest, fit_wind_farm, fit_wind_farms, plant_from_dict
from tests.plants.farms import held, simulated


def afterwards(days, **truth):
    frame = simulated(24 * days, **truth)
    return frame.assign(time=frame.time + pd.Timedelta(days=365))


@pytest.fixture(scope="module")
def farm():
    return fit_wind_farm(simulated(3000), name="a", coverage=0.9)


@pytest.mark.parametrize("error", [0.7, 1.6])
def test_the_band_and_the_distribution_follow_a_forecast_that_changed(farm, error):
    adapted, later = adapt_plant(farm, afterwards(150, seed=1, error=error)), simulated(8000, seed=2, error=error)
    assert abs(held(farm.band(later), later.p_mw) - 0.9) > 0.06
    assert held(adapted.band(later), later.p_mw) == pytest.approx(0.9, abs=0.04)
    widths = [
        np.ptp(x.quantiles(pd.DataFrame({"forecast_speed_m_s": [8]}), [0.1, 0.9]).iloc[0]) for x in (farm, adapted)
    ]
    assert widths[1] / widths[0] == pytest.approx(error, rel=0.2)
    assert adapted.power(8).interval == tuple(adapted.band(pd.DataFrame({"forecast_speed_m_s": [8]})).iloc[0, 1:])
    assert adapted.power(24).interval[0] == 0 and farm.calibration.adaptation is None


def test_an_outcome_counts_once_however_it_arrives(farm):
    outcomes = afterwards(3, seed=1, error=3)
    at_once, in_steps = adapt_plant(farm, outcomes), farm
    for stop in (24, 24, 48, 72):
        in_steps = plant_from_dict(adapt_plant(in_steps, outcomes[:stop][::-1]).to_dict())
    assert in_steps == at_once and "stretched" in repr(at_once)
    calm_hour = outcomes[:1].assign(forecast_speed_m_s=0.5, p_mw=-0.001)
    assert adapt_plant(farm, calm_hour).calibration.adaptation.band == pytest.approx(np.exp(-0.1 * 0.1 / 24))


def test_a_joint_coverage_is_kept_for_the_whole_fleet():
    fleet = fit_wind_farms({name: simulated(1500, seed=seed) for seed, name in enumerate("ab")}, coverage=0.9)
    outcomes = {name: afterwards(90, seed=seed, error=1.7) for seed, name in enumerate("ab", 2)}
    later = {name: simulated(8000, seed=seed, error=1.7) for seed, name in enumerate("ab", 4)}

    def together(farms):
        bands = {name: farm.band(later[name]) for name, farm in farms.items()}
        return np.all([later[name].p_mw.between(x.p_mw_min, x.p_mw_max) for name, x in bands.items()], axis=0).mean()

    assert together(fleet) < 0.75 and together(adapt_fleet(fleet, outcomes)) == pytest.approx(0.9, abs=0.04)
    with pytest.raises(InputError, match="joint with b"):
        adapt_plant(fleet["a"], outcomes["a"])


def test_an_adaptive_backtest_learns_from_the_days_before_and_not_from_its_own():
    frame = pd.concat([simulated(2000), afterwards(100, seed=1, error=2)], ignore_index=True)
    fixed, adaptive = (backtest(frame, coverage=0.9, start="2024-12-31", adaptive=x) for x in (False, True))
    assert fixed.overall.coverage["calibrated"] < 0.7 and adaptive.overall.coverage["calibrated"] > 0.82
    pd.testing.assert_frame_equal(adaptive.rows[:24], fixed.rows[:24])
