"""Small networks for the studies' tests."""

import copy
from functools import cache

import pandapower as pp

import affineflow as af

LIMITS = {"min_vm_pu": 0.95, "max_vm_pu": 1.05, "max_loading_percent": 100}
# pandapower would compile its kernels again in every process.
QUICK = {"numba": False}
WORK = {"progress": False, "workers": 1, **QUICK}


@cache
def _feeder():
    """A slack at bus 0, a ring of buses 0, 1 and 2, and a spur to bus 3."""
    net = pp.create_empty_network()
    pp.create_buses(net, 4, 20.0, name=["grid", "<b>A&B</b>", "=1+1", "spur"])
    pp.create_ext_grid(net, 0, vm_pu=1.01)
    for start, end, km in [(0, 1, 4.0), (1, 2, 3.0), (0, 2, 6.0), (2, 3, 5.0)]:
        pp.create_line_from_parameters(net, start, end, km, 0.3, 0.35, 10.0, 0.3)
    for bus, p_mw in {1: 2.0, 2: 1.5, 3: 0.5}.items():
        pp.create_load(net, bus, p_mw, 0.3 * p_mw)
    return net


def feeder():
    return copy.deepcopy(_feeder())


def windy_feeder(rated_mw=6.0, bus=3, speed=9.0, **settings):
    net = feeder()
    af.create_wind_farm(net, bus, af.fujian_farm("north").scaled(rated_mw), speed, **settings)
    return net
