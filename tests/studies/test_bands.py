import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
import pytest

import affineflow as af
from affineflow.errors import InputError
from tests.grid.oracle import solved

COLUMNS = {"sgen": "p_mw", "load": ["p_mw", "q_mvar"], "bus": "vm_pu"}
# For each of two times: low, forecast and high.
SGEN_MW, LOAD_MW = np.array([[0, 0, 0.5], [0.2, 1.5, 1.6]]), np.array([[0.3, 0.4, 0.9], [0.5, 0.5, 0.5]])


@pytest.fixture(scope="module")
def net():
    net = pn.create_cigre_network_mv()
    pp.create_sgens(net, [6, 11], 1.0)
    return net


def profiles(sgen_mw=SGEN_MW):
    return {
        (element, column): pd.DataFrame({index: values[:, at]})
        for element, index, values in (("sgen", 0, sgen_mw), ("load", 3, LOAD_MW))
        for at, column in enumerate(("p_mw_min", "p_mw", "p_mw_max"))
    }


def test_a_band_is_the_range_and_the_forecast_the_value(net):
    swept = af.sweep(net, profiles=profiles(), load_scale=0.5, columns=COLUMNS, confirm=False, workers=1)

    def ranges(element, index, column):
        return swept.table(element, column).query(f"index == {index}")[["low", "value", "high"]].to_numpy()

    q_mvar = 0.5 * net.load.q_mvar[3] * LOAD_MW / LOAD_MW[:, [1]]
    np.testing.assert_allclose(ranges("sgen", 0, "p_mw"), SGEN_MW, atol=1e-9)
    np.testing.assert_allclose(ranges("load", 3, "p_mw"), 0.5 * LOAD_MW, atol=1e-9)
    np.testing.assert_allclose(ranges("load", 3, "q_mvar"), q_mvar, atol=1e-9)
    halved = {("load", i, x): 0.5 * net.load.at[i, x] for i in net.load.index for x in ("p_mw", "q_mvar")}
    for end in range(3):
        cells = {("load", 3, "p_mw"): 0.5 * LOAD_MW[0, 2 - end], ("load", 3, "q_mvar"): q_mvar[0, 2 - end]}
        vm_pu = solved(net, halved | cells | {("sgen", 0, "p_mw"): SGEN_MW[0, end]}).res_bus.vm_pu[6]
        assert ranges("bus", 6, "vm_pu")[0, end] == pytest.approx(vm_pu, abs=2e-5)


def test_a_band_keeps_the_symbol_of_its_input(net):
    swept = af.sweep(net, af.uncertain_sgens(net, 0.1, by="all"), profiles=profiles(), confirm=False, workers=1)
    result = swept.run(1)
    assert result.symbols == ["all.sgen", "load 3.load"]
    np.testing.assert_allclose(result.table("sgen", "p_mw"), [[1.5, 0.2, 1.6], [1, 0.9, 1]], atol=1e-9)


def test_q_without_a_power_factor_stays_under_a_band(net):
    inputs = {("sgen", 0, "q_mvar"): -0.3 * (power := af.uncertain_sgens(net, 0.1)["sgen", 0, "p_mw"])}
    given = {key: x[:1] for key, x in profiles().items()} | {("sgen", "q_mvar"): pd.DataFrame({0: [0.1]})}
    swept = af.sweep(net, inputs | {("sgen", 0, "p_mw"): power}, profiles=given, columns={"sgen": "q_mvar"}, workers=1)
    np.testing.assert_allclose(swept.table("sgen", "q_mvar", 0)[["low", "high"]], 0.1)


def test_an_outage_is_violated_at_the_end_of_a_band(net):
    highest = solved(net, {("sgen", 0, "p_mw"): 4.0, ("line", 11, "in_service"): False}).res_line.loading_percent[4]
    limits = (
        {("line", i): 1e3 for i in range(15)} | {("trafo", i): 1e3 for i in range(2)} | {("line", 4): 0.99 * highest}
    )
    given = {key: x for key, x in profiles(np.array([[0, 1, 3.9], [0, 1, 4]])).items() if key[0] == "sgen"}
    study = af.n_minus_1(
        net, profiles=given, outages=[("line", 11)], min_vm_pu=0.5, max_vm_pu=1.5, max_loading_percent=limits, workers=1
    )
    assert study.outages.query("element == 'line'").status.tolist() == ["safe", "violated"]
    assert study.witness("line", 11, time=1).net.sgen.p_mw[0] == 4


def test_bad_bands_are_named(net):
    lacking = {key: x for key, x in profiles().items() if key != ("load", "p_mw_max")}
    for inputs, given, message in [
        ({}, lacking, "load 3 has none of p_mw_max"),
        ({}, profiles(SGEN_MW[:, ::-1]), "At 0, the forecast of sgen 0 is 0 MW, outside its band from 0.5 to 0 MW"),
        ({("sgen", 0, "p_mw"): af.AffineForm(1, {"a": 1, "b": 1})}, profiles(), "several symbols"),
    ]:
        with pytest.raises(InputError, match=message):
            af.sweep(net, inputs, profiles=given, workers=1)
    gap = af.sweep(net, profiles=profiles(SGEN_MW * [[np.nan, 1, 1], [1, 1, 1]]), confirm=False, workers=1).scenarios
    assert gap.status[0] == "failed" != gap.status[1] and "band of sgen 0" in gap.reason[0]
