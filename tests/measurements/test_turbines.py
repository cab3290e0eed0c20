"""Turbines never become one in silence."""

import pytest

from affineflow.errors import InputError
from affineflow.measurements import read_measurements


def farm(header, power=lambda turbine: turbine, hours=2):
    rows = (f"{turbine},2024-01-13 0{hour}:00,{power(turbine)}\n" for turbine in (1, 2, 3) for hour in range(hours))
    return f"{header},time,p_mw\n" + "".join(rows)


@pytest.mark.parametrize(
    "header", ["TurbID", "turbine_code", "WTG #", "Anlagenkennung", "Unit", "StationId", "Device name", "风机号码"]
)
def test_usual_names_of_a_turbine_column(write, header):
    assert read_measurements(write(farm(header)))["turbine"].nunique() == 3


@pytest.mark.parametrize("text", [farm("Mühle"), farm("Mühle", power=lambda _: 0), farm("Mühle", hours=1)])
def test_a_column_that_tells_repeated_times_apart_is_named(write, text):
    with pytest.raises(InputError, match=r"'Mühle' tells them apart.*'turbine': 'Mühle'"):
        read_measurements(write(text))
    assert read_measurements(write(text), columns={"turbine": "Mühle"})["turbine"].nunique() == 3
    assert "turbine" not in read_measurements(write(text), columns={"turbine": None})


def test_a_row_number_or_one_stations_name_is_no_turbine(write):
    rows = "".join(f"{number},North,2024-01-13 0{number // 2}:00,1\n" for number in range(4))
    assert list(read_measurements(write("record,station id,time,p_mw\n" + rows))) == ["time", "p_mw"]


def test_exports_that_overlap_are_duplicates(write):
    rows = "".join(f"{source},2024-01-{day:02},{day}\n" for source in "ab" for day in range(1, 31))
    assert len(read_measurements(write("export,time,p_mw\n" + rows))) == 60


def test_two_farms_may_not_share_a_turbines_name(write):
    north, south = ("".join(f"{name},T1,2024-01-13 0{hour}:00,{ord(name)}\n" for hour in range(3)) for name in "NS")
    header = "farm,turbine,time,p_mw\n"
    with pytest.raises(InputError, match="for one turbine, and the column 'farm' tells them apart"):
        read_measurements(write(header + north + south))
    with pytest.raises(InputError, match="another file's turbine"):
        read_measurements([write(header + north, "a.csv"), write(header + south, "b.csv")])


def export(title, month, power):
    return f"{title}\ntime,p_mw\n" + "".join(f"2024-0{month}-13 0{hour}:00,{power}\n" for hour in range(3))


@pytest.mark.parametrize("title", ["# Turbine: {}", "Turbine ID,{}", "Farm: North; Anlage = {}", "{}"])
def test_a_name_above_the_header(write, title):
    files = [write(export(title.format(f"WT{n}"), n, 1), f"{n}.csv") for n in (1, 2)]
    assert read_measurements(files)["turbine"].tolist() == ["WT1"] * 3 + ["WT2"] * 3


def test_a_type_above_the_header_is_no_name(write):
    files = [write(export("Turbine: V90", 1, n), f"{n}.csv") for n in (1, 2)]
    assert set(read_measurements(files)["turbine"]) == {"1", "2"}


def test_a_weather_stations_name_is_no_turbine(write):
    weather = write(export("Device: Logger 7", 1, 8).replace("p_mw", "speed"), "weather.csv")
    assert read_measurements([write(farm("turbine")), weather])["wind_speed_m_s"].eq(8).all()


def test_a_nameless_file_among_named_ones_is_refused(write):
    files = [write(export(title, n, 1), f"{n}.csv") for n, title in enumerate(["Turbine: A", "Turbine: B", ""], 1)]
    with pytest.raises(InputError, match=r"3\.csv names no turbine"):
        read_measurements(files)


def yearly_files(write, name, years=(2020, 2021)):
    return [
        write(export("", 1, turbine).replace("2024", str(year)), name.format(turbine=turbine, year=year))
        for turbine in (1, 2)
        for year in years
    ]


@pytest.mark.parametrize("name", ["T{turbine}_{year}.csv", "{year}-01-01_T{turbine}.csv", "T{turbine}/{year}.csv"])
def test_a_files_name_without_its_period_is_its_turbine(write, tmp_path, name):
    for folder in ("T1", "T2"):
        (tmp_path / folder).mkdir()
    frame = read_measurements(yearly_files(write, name))
    assert frame.groupby("turbine", observed=True)["p_mw"].agg(list).to_dict() == {"T1": [1] * 6, "T2": [2] * 6}


def test_names_that_do_not_link_a_turbines_years_are_refused(write):
    with pytest.raises(InputError, match="name the files like"):
        read_measurements(yearly_files(write, "export{turbine}{year}.csv"))
