import numpy as np
import pytest

from affineflow.errors import InputError
from affineflow.measurements import circular_mean, read_measurements, read_site


def table(header, rows):
    return f"time,{header}\n" + "".join(f"2024-01-01 {clock},{values}\n" for clock, values in rows.items())


SCADA = table("p_mw,speed", {"00:00": "1,5", "00:30": "2,6", "01:00": "3,7", "01:30": "4,8"})


def test_a_coarse_forecast_is_interpolated_and_a_fine_mast_averaged(write):
    forecast = write(table("speed,direction", {"00:00": "4,350", "01:00": "8,20"}), "forecast.csv")
    mast = write(
        table("speed,dir", {"00:00": "1,340", "00:10": "2,0", "00:20": "6,20", "00:30": "-999,90"}), "mast.csv"
    )
    frame = read_measurements([forecast, mast, write(SCADA)])
    np.testing.assert_allclose(frame["forecast_speed_m_s"], [4, 6, 8, np.nan])
    np.testing.assert_allclose(frame["forecast_direction_degree"], [350, 5, 20, np.nan])
    np.testing.assert_allclose(frame["mast_speed_m_s"], [3, np.nan, np.nan, np.nan])
    np.testing.assert_allclose(frame["wind_direction_degree"], [0, 90, np.nan, np.nan])


def test_a_gap_in_the_forecast_is_not_bridged(write):
    forecast = table("forecast speed", {"00:00": 4, "00:30": 5, "06:00": 9, "06:30": 9})
    frame = read_measurements([write(SCADA), write(forecast, "b.csv")])
    np.testing.assert_allclose(frame["forecast_speed_m_s"], [4, 5, np.nan, np.nan])


def test_components_give_the_direction_that_the_wind_comes_from(write):
    frame = read_measurements(write(table("u100,v100", {"00:00": "3,0", "01:00": "0,-4"})))
    assert frame.drop(columns="time").to_numpy().tolist() == [[3, 270], [4, 0]]


def test_each_file_has_its_own_zone(write):
    forecast = write(table("forecast speed", {"08:00": 4, "09:00": 8}), "local.csv")
    paths = [write(SCADA), forecast]
    with pytest.raises(InputError, match=r"local\.csv \(2024-01-01 08:00 to .*has no time of"):
        read_measurements(paths)
    assert read_measurements(paths, timezone={"local": "Asia/Shanghai"})["forecast_speed_m_s"][1] == 6


def test_a_second_speed_must_be_named(write):
    paths = [write(SCADA), write(table("speed,dir", {"00:00": "4,10", "01:00": "8,10"}), "weather.csv")]
    with pytest.raises(InputError, match=r"Both .* hold wind_speed_m_s"):
        read_measurements(paths)
    frame = read_measurements(paths, columns={"forecast_speed_m_s": "weather.csv:speed"})
    assert frame.iloc[1, 1:].to_dict() == pytest.approx(
        {"p_mw": 2, "wind_speed_m_s": 6, "forecast_speed_m_s": 6, "forecast_direction_degree": 10}
    )


def test_files_are_turbines_only_if_they_differ_at_the_same_times(write):
    first, rival = write(SCADA, "a.csv"), write(SCADA.replace(":00,", ":00,1"), "b.csv")
    later = write(SCADA.replace("01-01", "01-02"), "c.csv")
    assert read_measurements([first, rival])["turbine"].tolist() == ["a", "b"] * 4
    assert "turbine" not in read_measurements([first, later, write(SCADA, "copy.csv")])
    with pytest.raises(InputError, match="add a turbine column"):
        read_measurements([first, rival, later])


def test_directions_average_across_north():
    assert circular_mean([350, 10, np.nan]) == 0
    np.testing.assert_allclose(circular_mean([[340, 350], [90, 270]], axis=1), [345, np.nan])


def test_a_turbine_keeps_its_name_across_files_that_spell_it_differently(write):
    files = [
        write("time,turbine,p_mw\n2024-01-01,WT01,1\n2024-01-01,WT10,2\n", "january.csv"),
        write("time,turbine,p_mw\n2024-02-01,wt1,3\n2024-02-01,wt10,4\n", "february.csv"),
        write("turbine,x,y\nWT1,5,0\n", "layout.csv"),
    ]
    site = read_site(files)
    assert site.frame["turbine"].tolist() == ["WT01", "WT10"] * 2
    assert site.turbines["x_m"].to_dict() == {"WT01": 5}
    both = write("time,turbine,p_mw\n2024-01-01,01,1\n2024-01-01,1,2\n")
    assert read_site(both).frame["turbine"].tolist() == ["01", "1"]


def test_turbine_tables_add_up_in_metres_and_must_agree(write):
    power = write("time,turbine,p_mw\n2024-01-01,T1,1\n")
    places = write("turbine,x,y\n,km,km\nT1,0,1.5\n", "places.csv")
    types = write("turbine,rated power (kW),rotor diameter (ft)\nT1,2000,250\n", "types.csv")
    expected = {"x_m": 0, "y_m": 1500, "rated_mw": 2, "rotor_diameter_m": 76.2}
    assert read_site([power, places, types]).turbines.loc["T1"].to_dict() == pytest.approx(expected)
    with pytest.raises(InputError, match="differ on y_m of 'T1'"):
        read_site([power, places, write("turbine,x,y\nT1,0,1400\n", "other.csv")])
