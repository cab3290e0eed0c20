"""Stock networks with wind farms, for the power-flow benchmarks."""

import numpy as np
import pandapower as pp
import pandapower.networks as pn

import affineflow as af

# Each network's total wind, as a share of its load.
WIND_SHARE = {
    "mv_oberrhein": 0.4,
    "case118": 0.12,
    "case300": 0.02,
    "case1354pegase": 0.02,
    "case2869pegase": 0.012,
    "case9241pegase": 0.005,
}


def with_wind(case, farms=10):
    """Return a stock net with its share of wind, and the inputs."""
    net = getattr(pn, case)()
    return net, add_wind(net, WIND_SHARE[case] * (net.load.p_mw * net.load.scaling).sum(), farms)


def add_wind(net, total_mw, farms=10):
    """Add sgens at a net's larger loads. Return the inputs: each ±50 %, half from its own symbol and half shared."""
    loads = net.load.nlargest(len(net.load) // 3, "p_mw")
    mean_mw = total_mw / farms
    inputs = {}
    for number, bus in enumerate(loads.bus.to_numpy()[np.linspace(0, len(loads) - 1, farms).astype(int)]):
        cell = "sgen", pp.create_sgen(net, bus, mean_mw), "p_mw"
        inputs[cell] = af.AffineForm(mean_mw, {"weather": mean_mw / 4, f"farm {number}": mean_mw / 4})
    return inputs
