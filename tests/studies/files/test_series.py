import shutil
from pathlib import Path

import pandapower as pp
import pandas as pd
import pytest

from affineflow.studies.files import StudyFileError, read_network, read_study

STUDY = """
version = 1
network.file = "four_buses.m"
farms = [{ name = "north", model = "fujian", bus = 1 }]
[sweep]
series = "series.csv"
columns = { sgen = "p_mw", load = "p_mw" }
"""
PLAIN = "time,north,load_scale\n2025-03-13 00:00,7.5,0.5\n2025-03-13 01:00,10,1.25\n"


@pytest.fixture
def read(tmp_path):
    shutil.copy(Path(__file__).with_name("samples") / "four_buses.m", tmp_path)

    def written(series, keys="", encoding="utf-8"):
        (tmp_path / "series.csv").write_bytes(series.encode(encoding))
        (tmp_path / "study.toml").write_text(STUDY + keys)
        return read_study(tmp_path / "study.toml")

    return written


@pytest.mark.parametrize(
    ("series", "keys", "encoding"),
    [
        (PLAIN, "", "utf-8"),
        (
            "Prognose für morgen\n\nDatum;Uhrzeit;North;Load scale\n"
            "13.03.2025;01:00;7,5;0,5\n13.03.2025;02:00;10;1,25\n",
            'timezone = "Europe/Berlin"',
            "cp1252",
        ),
        (
            "time\tforecast_speed_m_s\tload_scale\tnote\n"
            "2025-03-13T09:00+08:00\t10\t1.25\tok\n2025-03-13T08:00+08:00\t7.5\t0.5\t\n",
            "",
            "utf-16",
        ),
        (
            "time,north (km/h),load_scale [%]\r\n2025-03-13 00:00,27,50\r\n,,\r\n2025-03-13 01:00,36,125\r\n",
            "",
            "utf-8-sig",
        ),
    ],
)
def test_a_series_as_people_save_it_gives_the_same_scenarios(read, series, keys, encoding):
    result = read(series, keys, encoding).run(workers=1)
    assert result.scenarios["time"].tolist() == list(pd.date_range("2025-03-13", periods=2, freq="h", tz="UTC"))
    assert result.table("load", index=0)["value"].tolist() == pytest.approx([20, 50])
    assert result.table("sgen")["value"].tolist() == pytest.approx([14.227, 28.052], abs=1e-3)


@pytest.mark.parametrize(
    ("series", "hint"),
    [
        (PLAIN.replace("north", "nort"), "Did you mean 'north'"),
        (PLAIN.replace("north", "north (kW)"), "must be in m/s"),
        (PLAIN.replace("01:00", "00:00"), "line 3.*twice"),
        (PLAIN.replace("2025-03-13 01:00", ""), "line 3.*has no time"),
        (PLAIN.replace("2025-03-13", "03/04/2025"), r"day_first under \[sweep\]"),
        (PLAIN.replace("7.5", "about 7"), "line 2, column 'north'"),
        ("north,load_scale\n7.5,1\n", "no column 'time'"),
        ("time,load_scale\n2025-03-13 00:00,1\n", r"farms\[0\].forecast_speed_m_s: Missing"),
    ],
)
def test_a_doubtful_series_is_refused(read, series, hint):
    with pytest.raises(StudyFileError, match=hint):
        read(series)


def test_a_series_that_varies_nothing_is_refused(read, tmp_path):
    read(PLAIN)
    (tmp_path / "series.csv").write_text("time,nort\n2025-03-13 00:00,\n")
    (tmp_path / "study.toml").write_text(STUDY.replace("bus = 1", "bus = 1, forecast_speed_m_s = 9"))
    with pytest.raises(StudyFileError, match="no column with a forecast"):
        read_study(tmp_path / "study.toml")


def test_a_gap_fails_its_own_scenario_only(read):
    assert read(PLAIN.replace("7.5", "")).run(workers=1).scenarios["status"].tolist() == ["failed", "safe"]


@pytest.mark.parametrize("header", ["time,2,0", "time,load 2 [MW],Load_0"])
def test_profiles_set_the_elements_that_they_name(read, tmp_path, header):
    (tmp_path / "loads.csv").write_text(f"{header}\n2025-03-13 00:00,30,10\n2025-03-13 01:00,40,20\n")
    result = read(PLAIN, 'profiles.load.p_mw = "loads.csv"').run(workers=1)
    assert result.table("load")["value"].tolist() == pytest.approx([5, 10, 15, 25, 25, 50])


def test_a_simbench_grid_follows_its_own_profiles_where_no_file_gives_one(tmp_path):
    pytest.importorskip("simbench")
    (tmp_path / "hours.csv").write_text("time,load_scale\n2016-06-01 12:00,1\n")
    (tmp_path / "one.csv").write_text("time,load 2\n2016-06-01 12:00,0.03\n2016-06-01 13:00,0.01\n")
    (tmp_path / "study.toml").write_text(
        'version = 1\nnetwork.simbench = "1-LV-rural1--0-sw"\nloads.scale = 2\n'
        '[sweep]\nseries = "hours.csv"\nsimbench_profiles = true\nprofiles.load.p_mw = "one.csv"'
    )
    study = read_study(tmp_path / "study.toml")
    voltages, net = study.run(workers=1).table("bus")["value"], study.net
    load, sun = (net.profiles[kind].set_index("time").loc["01.06.2016 12:00"] for kind in ("load", "renewables"))
    net.load["p_mw"] *= load[net.load["profile"] + "_pload"].to_numpy(float)
    net.load.at[2, "p_mw"] = 0.06
    net.load["q_mvar"] *= load[net.load["profile"] + "_qload"].to_numpy(float)
    net.sgen["p_mw"] *= sun[net.sgen["profile"]].to_numpy(float)
    pp.runpp(net, numba=False)
    assert voltages.tolist() == pytest.approx(net.res_bus["vm_pu"].tolist(), abs=1e-7)


def test_the_loads_scale_and_share_hold_for_profiles_even_of_a_load_that_is_zero(read, tmp_path):
    case = tmp_path / "four_buses.m"
    net = read_network(case)
    net.load.at[2, "p_mw"] = 0.0
    pp.to_json(net, tmp_path / "net.json")
    (tmp_path / "loads.csv").write_text("time,load 0,load 2\n2025-03-13 00:00,10,30\n2025-03-13 01:00,20,0\n")
    read(PLAIN, 'profiles.load.p_mw = "loads.csv"\n[loads]\nscale = 0.5\nshare = 0.1')
    study = tmp_path / "study.toml"
    study.write_text(study.read_text().replace(case.name, "net.json"))
    table = read_study(study).run(workers=1).table("load", index=[0, 2])
    assert table["high"].tolist() == pytest.approx([2.75, 8.25, 13.75, 0], abs=1e-9)


def test_what_stands_above_the_header_counts(read):
    plain = read(PLAIN).run("sweep", workers=1).table()
    in_km_h = "Wind speeds in km/h\n" + PLAIN.replace(",7.5,", ",27,").replace(",10,", ",36,")
    pd.testing.assert_frame_equal(read(in_km_h).run("sweep", workers=1).table(), plain)
    with pytest.raises(StudyFileError, match="furlongs"):
        read("Wind speeds in furlongs\n" + PLAIN)


def test_the_advice_on_times_can_be_followed(read):
    odd = PLAIN.replace("2025-03-13 ", "072/2025 ")
    with pytest.raises(StudyFileError, match=r"time_format under \[sweep\]"):
        read(odd)
    scenarios = read(odd, 'time_format = "%j/%Y %H:%M"').run("sweep", workers=1).scenarios
    assert scenarios["time"].dt.strftime("%F %H").tolist() == ["2025-03-13 00", "2025-03-13 01"]


TWO_DAYS = "time,north\n" + "".join(
    f"{time},8\n" for time in pd.date_range("2025-03-29", periods=47, freq="h", tz="CET")
)


@pytest.mark.parametrize(
    ("keys", "first", "last", "count"),
    [
        ("start = 2025-03-30", "03-30 00", "03-30 23", 23),
        ("end = 2025-03-29", "03-29 00", "03-29 23", 24),
        ("start = 2025-03-29T05:00:00Z\nend = 2025-03-29T09:00:00", "03-29 06", "03-29 09", 4),
        ('start = 2025-03-29\nend = 2025-03-29\nstep = "6h"', "03-29 00", "03-29 18", 4),
        ('start = 2025-03-29T12:00:00\nstep = "1d"', "03-29 12", "03-30 12", 2),
    ],
)
def test_a_date_range_chooses_rows_on_the_studys_clock(read, keys, first, last, count):
    times = read(TWO_DAYS, f'timezone = "Europe/Berlin"\n{keys}')._arguments["sweep"]["series"].index
    assert (f"{times[0]:%m-%d %H}", f"{times[-1]:%m-%d %H}", len(times)) == (first, last, count)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ("start = 2025-03-28", "has rows only from 2025-03-29 00:00"),
        ("end = 2025-03-31", "has rows only from .* to 2025-03-30 23:00"),
        ("start = 2026-01-01\nend = 2026-01-02", "has no row"),
        ("start = 2025-03-30\nend = 2025-03-29", "before they start"),
        ('step = "15min"', "lacks 138 of the times"),
        ('start = "30.03.2025"', "without quotes, such as 2026-06-22"),
        ("step = 1", 'such as "15min"'),
        ("end = 9999-12-31", "out of range"),
    ],
)
def test_a_date_range_that_the_file_does_not_cover_is_refused(read, keys, message):
    with pytest.raises(StudyFileError, match=message):
        read(TWO_DAYS, f'timezone = "Europe/Berlin"\n{keys}')


@pytest.mark.parametrize(("day", "hours"), [("2025-03-29", [2, 3, 2]), ("2025-10-25", [2, 2, 2])])
def test_a_daily_step_returns_to_its_hour_after_the_clocks_change(read, day, hours):
    rows = "".join(f"{time},8\n" for time in pd.date_range(day, periods=60, freq="h", tz="CET"))
    study = read(f"time,north\n{rows}", f'timezone = "Europe/Berlin"\nstart = {day}T02:00:00\nstep = "1d"')
    assert study._arguments["sweep"]["series"].index.hour.tolist() == hours


def test_a_gap_within_a_date_range_is_noted(read):
    rows = TWO_DAYS.splitlines(keepends=True)
    notes = read("".join(rows[:5] + rows[15:]), 'timezone = "Europe/Berlin"\nstart = 2025-03-29').notes
    assert any("1 gap" in note and "from 2025-03-29 03:00:00+01:00 to 2025-03-29 14:00" in note for note in notes)
