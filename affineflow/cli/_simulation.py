"""The files of `affineflow sample`: a seeded simulation of wind farms, a PV station and their forecasts."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.signal import lfilter

from affineflow.arrays import Floats

LABEL = "# Simulated by affineflow. None of these values was measured."
SEED = 1
HOURS = pd.date_range("2024-01-01", "2024-07-01", freq="h", tz="UTC", inclusive="left")

TURBINE_KW = 2000.0
CUT_IN_M_S, CUT_OUT_M_S = 3.0, 25.0
FORECAST_ERROR_M_S = 1.1
# Four turbines in a row from west to east. The terrain scales each one's free wind speed.
LAYOUT = pd.DataFrame({"turbine": ["T1", "T2", "T3", "T4"], "x_m": [0, 450, 900, 1350], "y_m": 0})
TERRAIN_FACTORS = (1.04, 1.0, 0.96, 1.0)
WAKE_DEFICIT, WAKE_WIDTH_DEGREE = 0.15, 10.0
# Faults for the cleaning to find, as the first day and the number of days.
STOP_OF_T3, CURTAILMENT, GAP_OF_T2 = ("2024-02-12", 2), ("2024-03-18", 3), ("2024-04-09", 1)
CURTAILED_KW, GAP_MARK = 600.0, -999.0

# For each further farm, its turbines and the share of its forecast error's variance that is regional.
FARMS = {"north": (10, 0.6), "south": (6, 0.6), "island": (8, 0.0)}
PV_MW, PV_LATITUDE_DEGREE, PV_LONGITUDE_DEGREE = 5.0, 45.0, 10.0

STUDY = """\
# The simulated farm on the CIGRE MV network. `affineflow fit` makes farm.json.
version = 1
title = "A simulated farm on the CIGRE MV network"

[network]
case = "create_cigre_network_mv"

[[farms]]
name = "hill"
model = "farm.json"
bus = 3
forecast_speed_m_s = 8
direction_degree = 240

[limits]
min_vm_pu = 0.95
max_vm_pu = 1.05
max_loading_percent = 100
"""


class SampleFile(NamedTuple):
    description: str
    text: str


def sample_files() -> dict[str, SampleFile]:
    """Return the sample's files by their paths within its folder. Every call gives the same files."""
    random = np.random.default_rng(SEED)
    forecast = _wind_forecast(random)
    maker_speeds = np.arange(CUT_IN_M_S, CUT_OUT_M_S + 0.5, 0.5)
    maker = pd.DataFrame({"wind speed (m/s)": maker_speeds, "power (kW)": _turbine_kw(maker_speeds)})
    turbines = LAYOUT.assign(rotor_diameter_m=90, rated_power_kw=TURBINE_KW)
    files = {
        "scada.csv": _table("Four 2 MW turbines, every 10 minutes for half a year", _scada(random, forecast)),
        "forecast.csv": _table("Their hourly forecast of wind speed and direction", forecast),
        "turbines.csv": _table("Their positions and ratings", turbines),
        "maker.csv": _table("The power curve of one turbine", maker),
        "study.toml": SampleFile("A study of that farm on the CIGRE MV network", STUDY),
    }
    regional_error = _noise(random, len(HOURS), memory=6)
    for name, (count, regional_share) in FARMS.items():
        own_error = _noise(random, len(HOURS), memory=6)
        error = np.sqrt(regional_share) * regional_error + np.sqrt(1 - regional_share) * own_error
        history = _whole_farm(random, forecast, FORECAST_ERROR_M_S * error, count)
        files[f"farms/{name}.csv"] = _table(f"A farm of {count * TURBINE_KW / 1000:g} MW, with its forecast", history)
    site = f"{PV_LATITUDE_DEGREE:g} degrees north, {PV_LONGITUDE_DEGREE:g} east"
    files["pv.csv"] = _table(f"A PV station of {PV_MW:g} MW at {site}, with its forecast", _pv_station(random))
    return files


def _table(description: str, frame: pd.DataFrame) -> SampleFile:
    if "time" in frame:
        # Formatting each distinct time once is much quicker than leaving it to to_csv.
        codes, times = pd.factorize(frame["time"])
        frame = frame.assign(time=pd.DatetimeIndex(times).strftime("%Y-%m-%dT%H:%MZ")[codes])
    rows = frame.to_csv(index=False, float_format="%.2f", lineterminator="\n")
    return SampleFile(description, f"{LABEL}\n{rows}")


def _noise(random: np.random.Generator, count: int, memory: float) -> Floats:
    """Return normal noise of variance 1, whose correlation falls to 1/e over `memory` steps."""
    kept = np.exp(-1 / memory)
    return np.asarray(lfilter([np.sqrt(1 - kept**2)], [1, -kept], random.normal(size=count)), float)


def _turbine_kw(speed_m_s: Floats) -> Floats:
    """Return a logistic power curve that starts from zero at cut-in."""
    rise, at_cut_in = (1 / (1 + np.exp((8.5 - speed) / 1.3)) for speed in (speed_m_s, CUT_IN_M_S))
    running = (speed_m_s >= CUT_IN_M_S) & (speed_m_s <= CUT_OUT_M_S)
    return np.where(running, TURBINE_KW * (rise - at_cut_in) / (1 - at_cut_in), 0.0)


def _metered_kw(random: np.random.Generator, speed_m_s: Floats) -> Floats:
    """Return one turbine's output, with scatter around its curve."""
    return np.minimum(_turbine_kw(speed_m_s) * random.normal(1, 0.025, len(speed_m_s)), TURBINE_KW)


def _wind_forecast(random: np.random.Generator) -> pd.DataFrame:
    """Return an hourly forecast of mostly westerly wind, from two normal components."""
    eastward = 3.0 + 5.0 * _noise(random, len(HOURS), memory=18)
    northward = 1.5 + 5.0 * _noise(random, len(HOURS), memory=18)
    return pd.DataFrame(
        {
            "time": HOURS,
            "forecast speed (m/s)": np.hypot(eastward, northward),
            "forecast direction (deg)": np.degrees(np.arctan2(-eastward, -northward)) % 360,
        }
    )


def _scada(random: np.random.Generator, forecast: pd.DataFrame) -> pd.DataFrame:
    """Return a row per turbine and 10 minutes, with wakes, a stop, a curtailment and a gap."""
    times = pd.date_range(HOURS[0], HOURS[-1], freq="10min")
    hour, whole_hours = np.arange(len(times)) / 6, np.arange(len(HOURS))
    free_speed = np.interp(hour, whole_hours, forecast["forecast speed (m/s)"])
    free_speed += FORECAST_ERROR_M_S * _noise(random, len(times), memory=36)
    direction = np.interp(hour, whole_hours, np.unwrap(forecast["forecast direction (deg)"], period=360))
    direction = (direction + 10 * _noise(random, len(times), memory=36)) % 360

    def during(first_day: str, days: int) -> NDArray[np.bool_]:
        start = pd.Timestamp(first_day, tz="UTC")
        return (times >= start) & (times < start + pd.Timedelta(days=days))

    def wake_from(neighbour_degree: float) -> Floats:
        return np.asarray(WAKE_DEFICIT * np.exp(-(((direction - neighbour_degree) / WAKE_WIDTH_DEGREE) ** 2)))

    turbines = []
    for place, (name, terrain) in enumerate(zip(LAYOUT["turbine"], TERRAIN_FACTORS, strict=True)):
        deficit = (place > 0) * wake_from(270) + (place < len(LAYOUT) - 1) * wake_from(90)
        speed = np.abs(free_speed * terrain * (1 - deficit) + random.normal(0, 0.25, len(times)))
        power = _metered_kw(random, speed)
        power = np.where(during(*CURTAILMENT), np.minimum(power, CURTAILED_KW), power)
        if name == "T3":
            power[during(*STOP_OF_T3)] = 0.0
        if name == "T2":
            speed[during(*GAP_OF_T2)] = GAP_MARK
        columns = {"wind speed (m/s)": speed, "wind direction (deg)": direction, "power (kW)": power}
        turbines.append(pd.DataFrame({"time": times, "turbine": name, **columns}))
    return pd.concat(turbines).sort_values("time", kind="stable")


def _whole_farm(random: np.random.Generator, forecast: pd.DataFrame, error_m_s: Floats, turbines: int) -> pd.DataFrame:
    """Return a farm's hourly forecast, measured speed and total output."""
    speed = np.abs(forecast["forecast speed (m/s)"].to_numpy() + error_m_s)
    return forecast.assign(**{"wind speed (m/s)": speed, "power (kW)": turbines * _metered_kw(random, speed)})


def _pv_station(random: np.random.Generator) -> pd.DataFrame:
    """Return the hourly history of level panels under moving cloud."""
    declination = np.radians(-23.44) * np.cos(2 * np.pi * (HOURS.dayofyear.to_numpy() + 10) / 365)
    hour_angle = np.radians(15 * (HOURS.hour.to_numpy() - 12) + PV_LONGITUDE_DEGREE)
    latitude = np.radians(PV_LATITUDE_DEGREE)
    cos_zenith = np.sin(latitude) * np.sin(declination) + np.cos(latitude) * np.cos(declination) * np.cos(hour_angle)
    clear_sky_w_m2 = 1000 * np.maximum(cos_zenith, 0)
    forecast_share = np.clip(0.65 + 0.25 * _noise(random, len(HOURS), memory=24), 0.1, 1)
    true_share = np.clip(forecast_share + 0.12 * _noise(random, len(HOURS), memory=4), 0.05, 1)
    irradiance_w_m2 = clear_sky_w_m2 * true_share
    return pd.DataFrame(
        {
            "time": HOURS,
            "forecast irradiance (W/m2)": clear_sky_w_m2 * forecast_share,
            "irradiance (W/m2)": irradiance_w_m2,
            "power (kW)": PV_MW * irradiance_w_m2 * random.normal(0.95, 0.015, len(HOURS)),
        }
    )
