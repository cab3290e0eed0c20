"""Small networks and inputs that several tests share."""

import pandapower as pp
import pandapower.networks as pn

import affineflow as af


def feeder():
    """An ext_grid at bus 0, a transformer to bus 1, and cables on to a load at bus 2 and an sgen at bus 3."""
    net = pp.create_empty_network(sn_mva=10)
    pp.create_buses(net, 4, [110, 20, 20, 20])
    pp.create_ext_grid(net, 0, 1.02)
    pp.create_transformer(net, 0, 1, "25 MVA 110/20 kV")
    for bus in (2, 3):
        pp.create_line(net, bus - 1, bus, 4.0, "NA2XS2Y 1x185 RM/25 12/20 kV")
    pp.create_load(net, 2, 5.0, 1.5)
    pp.create_sgen(net, 3, 3.0)
    return net


def feeder_inputs(share=0.5):
    return {
        ("load", 0, "p_mw"): af.AffineForm(5.0, {"load": 5.0 * share}),
        ("load", 0, "q_mvar"): af.AffineForm(1.5, {"load": 1.5 * share}),
        ("sgen", 0, "p_mw"): af.AffineForm(3.0, {"wind": 3.0 * share}),
    }


def cigre_with_farm(**settings):
    net = pn.create_cigre_network_mv()
    af.create_wind_farm(net, 7, af.fujian_farm("north").scaled(rated_mw=12), 9.0, **settings)
    return net


def corridors(count=1, **gen):
    """Buses that hold their voltage at the ends of long lines. At 180 MW there are 47° across each, and 73° at most."""
    net = pp.create_empty_network(sn_mva=100)
    pp.create_ext_grid(net, pp.create_bus(net, 110))
    for _ in range(count):
        bus = pp.create_bus(net, 110)
        pp.create_line_from_parameters(net, 0, bus, 100, 0.12, 0.39, 0, 3.0)
        pp.create_gen(net, bus, 0, 1.0, **gen)
        pp.create_load(net, bus, 180)
    return net
