"""A unit is converted or refused, wherever the file writes it."""

import pytest

from affineflow.errors import InputError
from affineflow.measurements import read_measurements, read_site

TIME = "2024-01-13 01:00"


@pytest.mark.parametrize(
    "head",
    [
        "time,wind speed (km/hr)",
        "time,wind speed [km h-1]",
        'time,"wind speed (avg, km/h)"',
        "time,windSpeedKmph",
        "time,ws_kmh_avg",
        "time,wind_speed_km_h_80m",
        "time,wind speed <km/h>",
        "km/h\ntime,wind speed",
        "Wind speed; km/h\ntime,wind speed",
        "Wind speed in km/h 2024\ntime,wind speed",
        "Vitesse du vent en km/h\ntime,wind speed",
        "Wind speed converted from knots to km/h\ntime,wind speed",
        "time,wind speed\n,km/hr",
        "time,wind speed\n[-],[kilometres per hour]",
        "unit,km/h\ntime,wind speed",
        "Wind speeds in km/h\ntime,wind speed",
        "# Wind speeds are given in kilometers per hour at hub height.\ntime,wind speed",
        "Power in kW, speed in km/h, direction in degrees\ntime,wind speed",
        "Wind speed and gusts in km/h\ntime,wind speed",
        "Units: kW, km/h\ntime,wind speed",
        "Wind speed unit:,km/h\ntime,wind speed",
        "Windgeschwindigkeiten in km/h\nZeit,Wind",
        "风速单位：公里/小时\n时间,风速",
        "Source,Latitude,Wind Speed Units\nmodel,40.1,km/h\ntime,wind speed",
        "Wind speeds in knots\ntime,wind speed (km/h)",
    ],
)
def test_a_speed_in_kilometres_an_hour(write, head):
    assert read_measurements(write(f"{head}\n{TIME},36\n"))["wind_speed_m_s"][0] == pytest.approx(10)


@pytest.mark.parametrize(
    "line",
    [
        "Wind speeds in Spain",
        "Wind speed in winter",
        "Mean wind speed,27,km/h",
        "Wind farm 12 miles offshore",
        "Wind speed in m/s (converted from knots)",
        "Cut-out speed: 90 km/h",
        "Mean wind speed 27 km/h",
        "Gusts in knots",
        "Forecast speed in km/h",
        "Rotor speed in rpm",
        "Power (MW),2.05",
        "Rated power in MW: 2",
        "Wind farm: North/South",
        "Wind data in csv",
        "Wind speed and power in 10-minute steps",
    ],
)
def test_other_lines_give_no_unit(write, line):
    frame = read_measurements(write(f"{line}\ntime,wind speed,power\n{TIME},8,500\n"), power_unit="kW")
    assert frame.iloc[0, 1:].tolist() == [0.5, 8]


@pytest.mark.parametrize(
    ("header", "value", "expected"),
    [
        ("wind speed (mp/h)", 10, 4.4704),
        ("ws_kt_80m", 10, 5.14444),
        ("wind speed (nautical miles per hour)", 10, 5.14444),
        ("pressure (inHg)", 29.92, 1013.207),
        ("pressure [bar]", 0.98, 980),
        ("temperature (F)", 50, 10),
        ("air density (g/m3)", 1225, 1.225),
        ("direction (gon)", 100, 90),
        ("GHI (W/sqm)", 400, 400),
    ],
)
def test_other_units(write, header, value, expected):
    assert read_measurements(write(f"time,{header}\n{TIME},{value}\n")).iloc[0, 1] == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize(
    ("head", "named"),
    [
        ("time,p_mw,wind speed (km/day)", "km/day"),
        ("time,p_mw,wind_speed_km/day", "km/day"),
        ("time,p_mw,wind speed (Bft)", "Beaufort"),
        ("time,p_mw,wind speed (m/s x 10)", "m/s x 10"),
        ("time,p_mw,wind speed\n,MW,furlongs", "furlongs"),
        ("time,p_mw,wind speed\n,,furlongs", "furlongs"),
        ("time,p_mw,wind speed (m/s)\n,MW,km/h", "m/s or km/h"),
        ("Wind speeds in furlongs per day\ntime,p_mw,wind speed", "furlongs per day"),
        ("Wind speeds in Furlongs\ntime,p_mw,wind speed", "Furlongs"),
        ("Wind speeds are measured in Yards\ntime,p_mw,wind speed", "Yards"),
        ("Wind speed (Km/Day)\ntime,p_mw,wind speed", "Km/Day"),
        ("Units: furlongs\ntime,p_mw,wind speed", "furlongs"),
        ("time,p_mw,wind speed in miles", "'miles'"),
        ("Wind speed in 0.1 m/s\ntime,p_mw,wind speed", "0.1 m/s"),
        ("Wind speed in tenths of m/s\ntime,p_mw,wind speed", "tenths"),
        ("Units: imperial\ntime,p_mw,wind speed", "imperial"),
        ("time,p_mw,temperature (°Ré)", "°Ré"),
        ("time,p_mw,direction\n,MW,mil", "mil"),
        ("time,p_mw,GHI (BTU/h/ft2)", "BTU"),
        ("time,speed,power (PS)", "PS"),
        ("time,speed,power (1000 kW)", "1000 kW"),
        ("time,speed,power (% of available)", "available"),
        ("Power in kWh\ntime,speed,power", "energy"),
    ],
)
def test_a_unit_that_cannot_be_converted_is_refused(write, head, named):
    with pytest.raises(InputError, match=named):
        read_measurements(write(f"{head}\n{TIME},1,5\n"))


@pytest.mark.parametrize("units", ["Â°C,Â°,m/s avg", "\ufffdC,\ufffd,m/sec.", "ºC,º,[m/s]", "-,deg from north,"])
def test_units_that_are_garbled_or_wordy(write, units):
    frame = read_measurements(write(f"time,temperature,direction,speed\n,{units}\n{TIME},12,200,7\n"))
    assert frame.iloc[0, 1:].tolist() == [7, 200, 12]


def test_a_stated_column_keeps_its_unit_and_may_be_left_out(write):
    path = write(f"time,p_mw,anemo (km/day),temp (°Ré)\n{TIME},1,240,8\n")
    with pytest.raises(InputError, match="km/day"):
        read_measurements(path, columns={"wind_speed_m_s": "anemo (km/day)"})
    assert list(read_measurements(path, columns={"temperature_c": None})) == ["time", "p_mw"]


def test_a_column_with_a_known_unit_comes_before_one_without(write):
    site = read_site(write(f"time,wind (Bft),wind speed (m/s),wind speed (max)\n{TIME},5,9,12\n"))
    assert site.frame["wind_speed_m_s"].tolist() == [9]
    assert list(site.ignored.values()) == [["wind (Bft)", "wind speed (max)"]]


def test_a_column_of_units_and_a_legend_count(write):
    rows = f"time,speed,speed_unit\n{TIME},36,km/h\n"
    assert read_measurements(write(rows))["wind_speed_m_s"][0] == pytest.approx(10)
    with pytest.raises(InputError, match="km/h or m/s"):
        read_measurements(write(rows + "2024-01-13 02:00,10,m/s\n"))
    with pytest.raises(InputError, match="km/day"):
        read_measurements([write(f"time,ws\n{TIME},240\n"), write("Variable,Unit\nws,km/day\n", "legend.csv")])


def test_a_pasted_export_must_have_the_same_columns(write):
    first = "time,speed (m/s),p_mw\n" + f"{TIME},10,1\n" * 5
    for header in ("time,speed (km/h),p_mw", "time,p_mw,speed (m/s)", "time,speed (m/s),p_mw,direction"):
        with pytest.raises(InputError, match=r"line 7.*another table"):
            read_measurements(write(f"{first}{header}\n2024-01-13 02:00,36,1\n"))


@pytest.mark.parametrize("header", ["Wind speed furlongs", "Anemo (sea miles)", "ws_miles_avg"])
def test_a_stated_column_in_another_measure_is_refused(write, header):
    with pytest.raises(InputError, match="not one unit that can be converted"):
        read_measurements(write(f"time,{header}\n{TIME},8\n"), columns={"wind_speed_m_s": header})


@pytest.mark.parametrize("remark", ["Vaisala", "calc", "hourly", "derived", "N/A"])
def test_a_remark_in_brackets_is_no_unit(write, remark):
    header = f"Wind speed ({remark})"
    path = write(f"time,p_mw,{header},Temperature (spinner)\n{TIME},1,8,30\n")
    assert list(read_measurements(path)) == ["time", "p_mw"]
    site = read_site(path, columns={"wind_speed_m_s": header})
    assert site.frame["wind_speed_m_s"][0] == 8
    assert any("so it is read in m/s" in note for note in site.notes)
