"""The largest safe scale, held against the scale at which runpp meets the limit."""

import pytest
from scipy.optimize import brentq

import affineflow as af
from affineflow.errors import InputError
from tests.grid.networks import cigre_with_farm, corridors, feeder, feeder_inputs
from tests.grid.oracle import solved, values_at

WIDE = {"min_vm_pu": 0.5, "max_vm_pu": 1.5, "max_loading_percent": 1e4}


@pytest.mark.parametrize(
    ("within", "worst", "share"),
    [
        (None, {"load": 1, "wind": -1}, 0.1),
        (None, {"load": 1, "wind": -1}, 0.9),
        (af.Budget(1), {"load": 1, "wind": 0}, 0.5),
    ],
)
def test_the_margin_ends_where_runpp_meets_the_limit(within, worst, share):
    def excess(scale):
        return 0.99 - solved(feeder(), values_at(feeder_inputs(share * scale), worst)).res_bus.vm_pu[2]

    limits = WIDE | {"min_vm_pu": {0: 0.5, 1: 0.5, 2: 0.99, 3: 0.5}}
    margin = af.run_interval_pf(feeder(), feeder_inputs(share), within=within).margin(**limits)
    truth = brentq(excess, 0.01, 2 / share, xtol=1e-4)
    assert 0.97 * truth < margin.scale <= truth <= margin.violated_scale < 1.03 * truth
    assert margin.limit == ("bus", 2, "vm_pu", "min")
    assert margin.witness.net.res_bus.vm_pu[2] < 0.99


def test_the_margin_is_zero_if_the_forecast_is_not_safe():
    result = af.run_interval_pf(feeder(), feeder_inputs())
    broken, unlimited = result.margin(**WIDE | {"max_vm_pu": 1.01}), result.margin()
    assert (broken.scale, broken.violated_scale, broken.limit.label) == (0, 0, 0)
    assert (unlimited.scale, unlimited.violated_scale, unlimited.limit) == (0, None, None)
    assert "no limit" in unlimited.reason


def test_a_farms_band_grows_to_its_rating_and_no_further():
    net = cigre_with_farm()
    result = af.run_interval_pf(net)
    at_rating = solved(net, {("sgen", net.sgen.index[-1], "p_mw"): 12.0}).res_bus.vm_pu[7]
    between = (result.res_bus.vm_pu_max[7] + at_rating) / 2
    limits = dict.fromkeys(net.bus.index, 1.5)
    margin = result.margin(**WIDE | {"max_vm_pu": limits | {7: between}})
    assert 1 < margin.scale < margin.violated_scale < 10
    assert result.margin(**WIDE | {"max_vm_pu": limits | {7: at_rating + 0.003}}, max_scale=20).scale == 20


def test_the_margin_stops_where_the_proof_does():
    result = af.run_interval_pf(corridors(), {("load", 0, "p_mw"): af.AffineForm(180, {"load": 5})}, refine=False)
    margin = result.margin(**WIDE)
    assert 1 < margin.scale < 10 and (margin.limit, margin.violated_scale) == (None, None)
    assert solved(corridors(), {("load", 0, "p_mw"): 180 + 5 * margin.scale}).converged
    with pytest.raises(InputError, match="max_scale"):
        result.margin(max_scale=0)
