import copy
from pathlib import Path

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
import pytest

import affineflow as af
from affineflow.errors import InputError
from tests.grid.oracle import escapes, solved

RATED_MW = np.array([0.5, 2.0, 1.0])
MODEL = af.load_plant(Path(__file__).parents[2] / "cases" / "la-haute-borne" / "farm.json")


@pytest.fixture(scope="module")
def original():
    net = pn.create_cigre_network_mv()
    pp.create_sgens(net, [4, 9, 13], 0.4, [-0.1, 0, 0], sn_mva=RATED_MW)
    net.sgen["area"] = ["north", "north", "south"]
    return net


@pytest.fixture
def net(original):
    return copy.deepcopy(original)


def band_mw(speeds_m_s):
    shares = MODEL.band(pd.DataFrame({"forecast_speed_m_s": speeds_m_s})) / MODEL.rated_mw
    return shares.to_numpy() * RATED_MW[:, None]


def test_each_unit_has_the_models_band_at_its_own_size(net):
    plain = solved(net)
    areas = af.attach_model(net, net.sgen.index, MODEL, 8, name="wind", by="area")
    assert areas == {"wind in north": ["wind 0", "wind 1"], "wind in south": ["wind 2"]}
    result = af.run_interval_pf(net)
    np.testing.assert_allclose(result.table("sgen", "p_mw"), band_mw([8] * 3), atol=1e-8)
    for p_mw in band_mw([8] * 3).T:
        plain.sgen["p_mw"], plain.sgen["q_mvar"] = p_mw, p_mw * [-0.25, 0, 0]
        assert escapes(result, solved(plain)) == []
    first, second, third = (set(plant.power(8).coefficients) for plant in af.wind_farms(net).plant)
    assert first & second == {"wind in north.weather"} and not first & third


def test_an_areas_name_gives_its_units_a_forecast(net):
    af.attach_model(net, net.sgen.index, MODEL, 8, name="wind", by="area")
    series = pd.DataFrame({"wind in north": [5.0], "wind 1": [7.0], "forecast_speed_m_s": [11.0]})
    table = af.sweep(net, series=series, columns={"sgen": "p_mw"}, confirm=False, workers=1).table("sgen", "p_mw")
    np.testing.assert_allclose(table[["value", "low", "high"]], band_mw([5, 7, 11]), atol=1e-8)
    af.set_forecast(net, {"wind 0": 4, "wind in north": 6})
    assert af.wind_farms(net).forecast.tolist() == [4, 6, 8]


def test_samples_of_one_area_move_together(net):
    af.attach_model(net, net.sgen.index, MODEL, 8, by="area")
    points = af.run_probabilistic_pf(net, samples=512)._samples.values
    correlations = np.corrcoef(points.T)
    assert correlations[0, 1] > 0.95 and abs(correlations[0, 2]) < 0.15


def test_a_refusal_leaves_the_net_as_it_was(net):
    af.create_wind_farm(net, 3, af.fujian_farm("wind 2"), 4)
    with pytest.raises(InputError, match="'wind 2' is taken"):
        af.attach_model(net, [0, 1, 2], MODEL, 8, name="wind")
    with pytest.raises(InputError, match="setting"):
        af.attach_model(net, [0], MODEL, 8, q_mvar=1)
    assert af.wind_farms(net).index.tolist() == ["wind 2"] and net.sgen.p_mw[0] == 0.4
