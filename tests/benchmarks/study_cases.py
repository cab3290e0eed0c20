"""The networks of the sweep and contingency benchmarks."""

import numpy as np
import pandapower.networks as pn
import pandas as pd

import affineflow as af

FARMS = 5
# The buses are spread evenly over those with a load, and the farms together have this share of the total load.
WIND_SHARE = {"case30": 0.15, "case24_ieee_rts": 0.1, "case118": 0.06, "case1354pegase": 0.005}


def with_five_farms(case):
    net = getattr(pn, case)()
    rated_mw = WIND_SHARE[case] * net.load.p_mw.sum() / FARMS
    buses = net.load.bus.to_numpy()[np.linspace(0, len(net.load) - 1, FARMS + 2).astype(int)[1:-1]]
    for number, bus in enumerate(buses, 1):
        af.create_wind_farm(net, bus, af.fujian_farm(f"farm {number}").scaled(rated_mw), forecast_speed_m_s=9.0)
    return net


def hourly_series(hours, seed=0):
    """Forecast speeds with a common weather and each farm's own, and a daily load curve."""
    rng, times = np.random.default_rng(seed), pd.date_range("2026-01-01", periods=hours, freq="h", name="time")
    noise = pd.DataFrame(rng.normal(size=(hours, 1)) + 0.5 * rng.normal(size=(hours, FARMS)), times)
    speeds = (8 + 17 * noise.ewm(alpha=0.05, adjust=False).mean()).clip(0, 28)
    speeds.columns = [f"farm {number}" for number in range(1, FARMS + 1)]
    return speeds.assign(load_scale=0.97 - 0.03 * np.cos(2 * np.pi * (times.hour - 3) / 24))
