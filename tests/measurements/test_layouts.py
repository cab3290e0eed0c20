"""Made-up values in the layouts of common tools."""

import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from affineflow.errors import InputError
from affineflow.measurements import read_measurements, read_site


def row_of(frame):
    row = frame.iloc[0].drop("utc_offset_min", errors="ignore").to_dict()
    return row | {"time": f"{row['time']:%Y-%m-%d %H:%M}"}


def greenbyte(turbine, year):
    return (
        f"# Export of {year + 1}-02-01 09:00:00\n#\n# Turbine: Moor {turbine}\n# Turbine type: Maker 92\n"
        f"# Time zone: Europe/Stockholm\n# Time interval: {year}-01-01 00:00:00 - {year + 1}-01-01 00:00:00\n#\n"
        '# Date and time,Wind speed (m/s),"Wind speed, Maximum (m/s)",Wind speed Sensor 1 (m/s),'
        "Wind speed Sensor 2 (m/s),Nacelle position (°),Power (kW),Nacelle temperature (°C),"
        "Nacelle ambient temperature (°C),Hub temperature (°C),Ambient temperature (converter) (°C),"
        "Blade angle (pitch position) A (°),Blade angle (pitch position) B (°)\n"
        f"{year}-07-01 02:00:00,7.5,11,7.4,7.6,200,{turbine}00,25,14,20,30,0.5,0.6\n"
        f"{year}-07-01 02:10:00{',NaN' * 12}\n"
    )


def test_greenbyte(tmp_path, write):
    with zipfile.ZipFile(tmp_path / "scada.zip", "w") as archive:
        for turbine, year in ((1, 2020), (2, 2020), (1, 2021), (2, 2021)):
            archive.writestr(f"Turbine_Data_{turbine}_{year}.csv", greenbyte(turbine, year))
        archive.writestr(
            "Status_1.csv",
            "# Turbine: Moor 1\nTimestamp start,Timestamp end,Duration,Status,Code\n2020-07-01 02:00:00,-,-,Stop,7\n",
        )
    static = write("Wind Farm,Title,Rated power (kW),Latitude\nMoor,Moor 1,2050,52.1\nMoor,Moor 2,2050,52.2\n,,,\n")
    site = read_site([tmp_path / "scada.zip", static])
    assert row_of(site.frame) == {
        "time": "2020-07-01 00:00",
        "turbine": "Moor 1",
        "p_mw": 0.1,
        "wind_speed_m_s": 7.5,
        "temperature_c": 14,
        "pitch_degree": 0.5,
    }
    assert site.frame["turbine"].value_counts().to_dict() == {"Moor 1": 4, "Moor 2": 4}
    assert site.turbines["rated_mw"].to_dict() == {"Moor 1": 2.05, "Moor 2": 2.05}
    assert sum("and 3 more: ignored the columns 'Wind speed, Maximum" in note for note in site.notes) == 1


def test_nrg(write):
    sensor = "Channel:\t{}\nEffective Date:\t2023-01-05 10:00:00\nMeasurand:\tWind Speed\nOffset:\t0.2\nUnits:\tm/s\n\n"
    channels = {
        "Ch1_Anem_9.50m_N_Avg_m/s": 5,
        "Ch2_Anem_80.00m_SSW_Avg_m/s": 8,
        "Ch2_Anem_80.00m_SSW_Gust_m/s": 12,
        "Ch3_Anem___Avg_m/s": 1,
        "Ch13_Vane_78.00m_N_Avg_Deg": 200,
        "Ch13_Vane_78.00m_N_SD_Deg": 9,
        "Ch14_Analog_3.00m_N_Avg_C": 11,
        "Ch15_Analog_2.00m_N_Avg_kPa": 98,
        "Ch16_Analog_2.00m_N_Avg_%RH": 70,
    }
    table = pd.DataFrame([{"Timestamp": "2023-04-20 06:10:00"} | channels]).to_csv(sep="\t", index=False)
    text = "Site Properties\nTime Zone:\tUTC-5:00\n\n" + "".join(map(sensor.format, range(60))) + "Data\n" + table
    assert row_of(read_measurements(write(text))) == {
        "time": "2023-04-20 11:10",
        "mast_speed_m_s": 8,
        "wind_direction_degree": 200,
        "temperature_c": 11,
        "pressure_hpa": 980,
    }


def test_tmy3_as_pvlib_reads_it():
    pvlib = pytest.importorskip("pvlib")
    path = Path(pvlib.__file__).with_name("data") / "723170TYA.CSV"
    theirs = pvlib.iotools.read_tmy3(path, map_variables=True)[0].sort_index()
    ours = read_measurements(path)
    np.testing.assert_allclose(
        ours[["irradiance_w_m2", "wind_speed_m_s", "wind_direction_degree", "temperature_c", "pressure_hpa"]],
        theirs[["ghi", "wind_speed", "wind_direction", "temp_air", "pressure"]],
    )
    # pvlib moves the midnight that begins 29 February to 1 March.
    assert (pd.DatetimeIndex(ours["time"]) != theirs.index).sum() <= 1


@pytest.mark.parametrize(("data_zone", "time"), [(0, "2013-07-01 00:30"), (-6, "2013-07-01 06:30")])
def test_wind_toolkit(write, data_zone, time):
    text = (
        f"SiteID,17,Site Timezone,-6,Data Timezone,{data_zone},Longitude,-101.5,Latitude,35.2\n"
        "Year,Month,Day,Hour,Minute,power (MW),wind speed at 100m (m/s),air temperature at 2m (K),"
        "surface air pressure (Pa),density at hub height (kg/m^3)\n2013,7,1,0,30,9.5,8.5,293.15,88000,1.05\n"
    )
    assert row_of(read_measurements(write(text))) == {
        "time": time,
        "p_mw": 9.5,
        "wind_speed_m_s": 8.5,
        "temperature_c": pytest.approx(20),
        "pressure_hpa": 880,
        "air_density_kg_m3": 1.05,
    }


PLACE = "latitude,longitude,elevation,utc_offset_seconds,timezone,timezone_abbreviation\n"


def test_open_meteo_has_one_offset_all_year_and_several_tables(write):
    text = (
        f"{PLACE}53.5,8.1,2.0,7200,Europe/Berlin,GMT+2\n\n"
        "time,temperature_2m (°C),wind_speed_10m (km/h),is_day ()\n2024-08-01T09:15,20.0,5.0,1\n\n"
        "time,wind_speed_10m (km/h),wind_speed_100m (km/h),shortwave_radiation (W/m²)\n"
        "2024-01-13T12:00,18.0,36.0,90.0\n2024-01-13T13:00,18.0,54.0,80.0\n\n"
        "time,sunrise (iso8601)\n2024-01-13,2024-01-13T09:35\n"
    )
    expected = {"time": "2024-01-13 10:00", "forecast_speed_m_s": 10, "forecast_irradiance_w_m2": 90}
    assert row_of(read_measurements(write(text, "open-meteo-53.50N8.10E2m.csv"))) == expected
    scada = write("time,p_mw,speed\n2024-01-13 11:00,1,9\n")
    frame = read_measurements([scada, write(text, "weather.csv")], timezone="Europe/Berlin")
    assert row_of(frame) == expected | {"p_mw": 1, "wind_speed_m_s": 9}


def test_open_meteo_of_several_places_is_refused(write):
    rows = "".join(f"{place},2024-01-13T0{hour}:00,{hour + place}\n" for place in (0, 1) for hour in range(3))
    text = f"location_id,{PLACE}0,53,8,2,0,GMT,GMT\n1,54,9,2,0,GMT,GMT\n\nlocation_id,time,wind_speed_10m (kn)\n{rows}"
    with pytest.raises(InputError, match="'location_id' tells them apart"):
        read_measurements(write(text, "open-meteo.csv"))


def test_gefcom(write):
    path = write("ZONEID,TIMESTAMP,TARGETVAR,U10,V10,U100,V100\n3,20130205 7:00,0.25,1,0,0,-6\n")
    assert row_of(read_measurements(path, rated_mw=40)) == {
        "time": "2013-02-05 07:00",
        "p_mw": 10,
        "forecast_speed_m_s": 6,
        "forecast_direction_degree": 0,
    }


def test_sdwpf_has_numbered_days_and_a_relative_direction(write):
    rows = "".join(f"{turbine},1,00:10,6.5,-3.5,21,35,-0.2,450\n" for turbine in range(1, 135))
    frame = read_measurements(write("TurbID,Day,Tmstamp,Wspd,Wdir,Etmp,Itmp,Prtv,Patv\n" + rows))
    assert frame["turbine"].nunique() == 134
    assert frame.iloc[0].to_dict() == {"turbine": "1", "p_mw": 0.45, "wind_speed_m_s": 6.5, "temperature_c": 21}


def open_meteo(write, headers, values):
    place = "latitude,longitude,elevation,utc_offset_seconds,timezone,timezone_abbreviation\n50,8,90,0,GMT,GMT\n\n"
    return read_site(write(f"{place}time,{headers}\n2024-07-13T06:00,{values}\n", "open-meteo.csv"))


@pytest.mark.parametrize("run", ["previous_day1", "icon_seamless", "ecmwf_ifs025"])
def test_open_meteo_names_a_run_or_a_model(write, run):
    assert open_meteo(write, f"wind_speed_100m_{run} (km/h)", 36).frame["forecast_speed_m_s"][0] == pytest.approx(10)


def test_an_ensembles_members_are_no_turbines(write):
    headers = ",".join(f"wind_speed_100m{member} (m/s)" for member in ("", "_member01", "_member02"))
    assert open_meteo(write, headers, "7,8,9").frame.iloc[:, 1:].to_dict("list") == {"forecast_speed_m_s": [7]}


def test_an_empty_speed_is_named(write):
    site = open_meteo(write, "wind_speed_100m (m/s),wind_speed_180m (m/s)", "7,NaN")
    assert any("'wind_speed_180m (m/s)' is empty" in note for note in site.notes)


def test_greenbytes_list_of_signals_is_no_measurement(write):
    signals = write("Greenbyte Signal ID,Greenbyte Title,Manufacturer Title,Unit\n5,Power,Output,kW\n", "signals.csv")
    assert read_site([write("time,Power (kW)\n2024-07-13 06:00,500\n"), signals]).frame["p_mw"].tolist() == [0.5]
