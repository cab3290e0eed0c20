"""Published files as they stand, against pandas told everything about them."""

import numpy as np
import pandas as pd
import pytest

from affineflow.measurements import clean, clock_shifts, read_measurements, read_site


def test_la_haute_borne(shared_data):
    folder = shared_data / "la-haute-borne"
    site = read_site(sorted(folder.iterdir()))
    raw = pd.read_csv(folder / "scada-2014.csv.gz")
    raw = raw.assign(time=pd.to_datetime(raw["Date_time"], utc=True)).sort_values("time", kind="stable")
    assert (site.frame["time"].to_numpy("datetime64[ns]") == raw["time"].to_numpy("datetime64[ns]")).all()
    np.testing.assert_allclose(site.frame["p_mw"], raw["P_avg"] / 1000)
    assert site.turbines["rated_mw"].tolist() == [2.05] * 4

    cleaning = clean(site.frame)
    assert cleaning.capacity_mw == pytest.approx(2.05, rel=0.01)
    assert cleaning.counts["duplicate"] == raw.dropna().duplicated(["time", "Wind_turbine_name"]).sum()
    assert cleaning.normal["temperature_c"].min() > -30
    shifts = clock_shifts(site.frame)
    assert shifts["shift_min"].to_dict() == pytest.approx({60: 60, 120: 120}, abs=10)
    assert shifts["detected"].all()


@pytest.mark.parametrize("farm", ["02", "03", "09"])
def test_longyuan(shared_data, farm):
    path = shared_data / "longyuan" / f"farm-{farm}.csv.gz"
    frame, raw = read_measurements(path, power_unit="kW"), pd.read_csv(path)
    assert frame["time"].equals(pd.to_datetime(raw["DATATIME"], dayfirst=True, utc=True).dt.as_unit("ns"))
    ours = frame[["p_mw", "forecast_speed_m_s", "wind_speed_m_s"]] * [1000, 1, 1]
    np.testing.assert_allclose(ours, raw[["YD15", "WINDSPEED", "ROUND(A.WS,1)"]])


def test_dswe(shared_data):
    paths = sorted((shared_data / "dswe").iterdir())
    frame, raw = read_measurements(paths, rated_mw=1.65), pd.concat(map(pd.read_csv, paths))
    np.testing.assert_allclose(frame["p_mw"], raw.iloc[:, -1] * 0.0165)
    assert clean(frame).capacities_mw.to_dict() == pytest.approx({"wt1": 1.65, "wt2": 1.65}, rel=0.03)


def test_pvod(shared_data):
    path = shared_data / "pvod" / "station00.csv.gz"
    frame, raw = read_measurements(path, power_unit="MW"), pd.read_csv(path).sort_values("date_time", kind="stable")
    ours = frame[["p_mw", "forecast_irradiance_w_m2", "irradiance_w_m2"]]
    np.testing.assert_allclose(ours, raw[["power", "nwp_globalirrad", "lmd_totalirrad"]])
    assert clean(frame).plant == "pv"


def test_exports(shared_data):
    folder = shared_data / "exports"
    mast = read_measurements(folder / "mast-toa5.csv")
    pd.testing.assert_frame_equal(mast, read_measurements(folder / "mast-windographer.txt"))
    np.testing.assert_allclose(
        mast["mast_speed_m_s"], pd.read_csv(folder / "mast-toa5.csv", skiprows=[0, 2, 3])["Spd80mN"]
    )
    assert mast["time"].dt.month.eq(1).all()

    raw = pd.read_csv(folder / "turbine-semicolon.csv", sep=";", decimal=",", skiprows=[1])
    np.testing.assert_allclose(read_measurements(folder / "turbine-semicolon.csv")["p_mw"], raw["Leistung"] / 1000)


def test_gefcom(shared_data):
    path = shared_data / "gefcom" / "zone-01.csv.gz"
    frame, raw = read_measurements(path, rated_mw=50), pd.read_csv(path)
    assert frame["time"].equals(pd.to_datetime(raw["TIMESTAMP"], format="%Y%m%d %H:%M", utc=True).dt.as_unit("ns"))
    np.testing.assert_allclose(frame["p_mw"], 50 * raw["TARGETVAR"])
    np.testing.assert_allclose(frame["forecast_speed_m_s"], np.hypot(raw["U100"], raw["V100"]))
