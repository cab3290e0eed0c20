import json
from pathlib import Path

import pandapower as pp
import pandapower.networks as pn
import pandas as pd
import pytest

import affineflow as af
from affineflow.errors import InputError
from tests.grid.networks import cigre_with_farm, feeder
from tests.grid.oracle import assert_encloses, differences, solved

STORED = Path(__file__).parent / "stored"


def test_plain_runpp_gives_the_nominal_result():
    net = cigre_with_farm(power_factor=-0.95, scaling=0.8)
    assert differences(af.run_interval_pf(net), solved(net)) == []


@pytest.mark.parametrize("speed_m_s", [0.0, 3.0, 9.0, 15.0, 20.0, 25.0, 40.0])
def test_the_grid_sees_the_farms_own_range_and_no_more(speed_m_s):
    net, farm = feeder(), af.fujian_farm().scaled(8)
    sgen = af.create_wind_farm(net, 3, farm, speed_m_s)
    low, high = farm.power(speed_m_s).interval
    result = af.run_interval_pf(net)
    assert_encloses(result, net, {("sgen", sgen, "p_mw"): af.AffineForm((low + high) / 2, {"x": (high - low) / 2})})
    assert result.res_sgen.loc[sgen, ["p_mw_min", "p_mw_max"]].tolist() == pytest.approx([low, high], abs=1e-8)


def test_a_farm_survives_saving_and_reindexing(tmp_path):
    net = cigre_with_farm(q_of_u=[(0.95, 0.3), (1.05, -0.3)], at=pd.Timestamp("2026-01-01 12:00", tz="CET"))
    expected = af.run_interval_pf(net)
    pp.toolbox.reindex_elements(net, "sgen", [41])
    pp.create_sgen(net, 3, 0.0, index=2)
    pp.to_json(net, str(tmp_path / "net.json"))
    pp.to_excel(net, str(tmp_path / "net.xlsx"))
    for opened in (pp.from_json(str(tmp_path / "net.json")), pp.from_excel(str(tmp_path / "net.xlsx"))):
        result = af.run_interval_pf(opened)
        pd.testing.assert_frame_equal(result.res_bus, expected.res_bus, atol=1e-7, check_index_type=False)
        assert result.symbols == expected.symbols


def test_a_farm_stored_in_version_1_opens():
    net = feeder()
    row = json.loads((STORED / "sgen-with-farm-v1.json").read_text())
    net.sgen = net.sgen.assign(**row)
    farm = af.wind_farms(net).loc["north"]
    assert (farm.rated_mw, farm.forecast, farm.direction_degree) == (12, 9, 270)
    assert af.run_interval_pf(net).res_sgen.q_mvar_min[0] == pytest.approx(-0.75 * farm.p_mw_max)


def test_forecasts_go_to_all_farms_or_to_named_ones():
    net, south = cigre_with_farm(power_factor=0.8), af.fujian_farm("south").scaled(3)
    sgen = af.attach_wind_farm(net, pp.create_sgen(net, 13, 1.0, 0.2), south, 5.0)
    af.set_forecast(net, 11.0)
    af.set_forecast(net, {"north": 20.0})
    assert net.sgen.p_mw.tolist() == pytest.approx([12, south.power(11.0).center])
    assert net.sgen.q_mvar.tolist() == pytest.approx([9, 0.2]) and sgen == 1


def test_an_edited_output_points_to_set_forecast():
    net = cigre_with_farm()
    net.sgen["p_mw"] *= 0.5
    with pytest.raises(InputError, match=r"p_mw of farm 'north'.*set_forecast"):
        af.run_interval_pf(net)
    af.set_forecast(net, 9.0)
    assert af.run_interval_pf(net).verified


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda net, farm: af.create_wind_farm(net, 99, farm, 9.0), "no bus 99"),
        (lambda net, farm: af.create_wind_farm(net, 14, farm, 9.0), "bus 14 is out of service"),
        (lambda net, farm: af.create_wind_farm(net, 3, farm, -1.0), "negative"),
        (lambda net, farm: af.create_wind_farm(net, 3, farm, float("nan")), "finite"),
        (lambda net, farm: af.create_wind_farm(net, 3, farm.renamed("north"), 9.0), "'north' is taken"),
        (lambda net, farm: af.create_wind_farm(net, 3, farm, 9.0, power_factor=1.2), "power_factor"),
        (lambda net, farm: af.create_wind_farm(net, 3, farm, 9.0, power_factor=0.9, vm_pu=1.0), "one way"),
        (lambda net, farm: af.create_wind_farm(net, 3, farm, 9.0, q_of_u=[(1.0, 0), (0.9, 1)]), "q_of_u.*rise"),
        (lambda net, farm: af.attach_wind_farm(net, 5, farm, 9.0), "no sgen 5"),
        (lambda net, farm: af.set_forecast(net, {"north": 5.0, "nort": 5.0}), "Did you mean 'north'"),
        (lambda net, farm: af.set_forecast(net, forecast_p_mw={"north": 5.0}), "takes forecast_speed_m_s"),
        (lambda net, farm: af.run_interval_pf(net, {("sgen", 0, "p_mw"): farm.power(9.0)}), "belongs to the farm"),
    ],
)
def test_a_mistake_is_named_and_leaves_the_net_as_it_was(change, words):
    net = cigre_with_farm()
    net.bus.loc[14, "in_service"] = False
    before = pp.to_json(net)
    with pytest.raises(InputError, match=words):
        change(net, af.fujian_farm("south"))
    assert pp.to_json(net) == before


def test_loads_move_alone_or_by_zone():
    net = pn.case30()
    assert len(af.run_interval_pf(net, af.uncertain_loads(net, 0.1), refine=False).symbols) == len(net.load)
    inputs = af.uncertain_loads(net, 0.1, by="zone")
    assert inputs["load", 0, "q_mvar"].coefficients == {"zone 1.load": pytest.approx(0.1 * net.load.q_mvar[0])}
    result = af.run_interval_pf(net, inputs)
    assert list(result.impacts("bus", "vm_pu", by="cause")) == ["load", "nonlinear"]
    assert_encloses(result, net, inputs, steps=2, within=1.01)
    with pytest.raises(InputError, match="Did you mean 'zone'"):
        af.uncertain_loads(net, 0.1, by="zones")


def test_a_replaced_farm_takes_its_voltage_control_along():
    net = cigre_with_farm(vm_pu=1.02)
    af.attach_wind_farm(net, 0, af.fujian_farm("new").scaled(5), 9.0, vm_pu=1.0)
    assert net.gen.vm_pu.tolist() == [1.0]
    af.attach_wind_farm(net, 0, af.fujian_farm("new").scaled(5), 9.0, power_factor=-0.95)
    assert net.gen.empty
