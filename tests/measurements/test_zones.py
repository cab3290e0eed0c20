"""A file's zone is read wherever it stands, and comes before the stated one."""

import pytest

from affineflow.errors import InputError
from affineflow.measurements import read_site


@pytest.fixture
def noon_in_july(write):
    def in_utc(head, **options):
        site = read_site(write(f"{head},p_mw\n2024-07-13 12:00,1\n"), **options)
        return f"{site.frame['time'][0]:%H:%M}"

    return in_utc


@pytest.mark.parametrize(
    ("head", "expected"),
    [
        ("Time (UTC)", "12:00"),
        ("TimeUTC", "12:00"),
        ("Time (UTC/GMT)", "12:00"),
        ("Time zone: Greenwich Mean Time\ntime", "12:00"),
        ("Time zone: (UTC) Coordinated Universal Time\ntime", "12:00"),
        ("Time zone: China Standard Time\ntime", "04:00"),
        ("Created 2024-08-01; all times in UTC+2\ntime", "10:00"),
        ("Time offset (hrs),-5\nDate & Time Stamp", "17:00"),
        ("Time (UTC+0530)", "06:30"),
        ("Time [GMT −3.5]", "15:30"),
        ("Time (+02:00)", "10:00"),
        ("timestamp_utc_plus_1", "11:00"),
        ("Time (America/Denver)", "18:00"),
        ("Local time (UTC+8)", "04:00"),
        ("time_jst", "03:00"),
        ("# Time zone: Europe/Stockholm\ntime", "10:00"),
        ("Time Zone:,UTC-5:00\ntime", "17:00"),
        ("Timezone = -7\ntime", "19:00"),
        ("UTC offset (min),330\ntime", "06:30"),
        ("Zeitzone: MEZ (ohne Sommerzeit)\nZeit", "11:00"),
        ("Site: North, time zone: UTC+2, height: 80 m\ntime", "10:00"),
        ("All times are in UTC+01:00\ntime", "11:00"),
        ("All times are in UTC\nSite time zone: Europe/Paris\ntime", "12:00"),
        ("Time zone: Europe/Paris\nLocal time", "10:00"),
        ("Time zone: Europe/Paris\nTime (UTC)", "12:00"),
        ("Exported 2024-08-01 09:00 CEST\nTime zone: UTC\ntime", "12:00"),
    ],
)
def test_a_files_own_zone(noon_in_july, head, expected):
    assert noon_in_july(head) == noon_in_july(head, timezone="Asia/Dubai") == expected


@pytest.mark.parametrize(
    ("head", "named"),
    [
        ("Time (CET)", "CET"),
        ("Time (UTC+1/+2)", "UTC"),
        ("Time (Berlin)", "Berlin"),
        ("Local time", "Local"),
        ("Ortszeit", "Ortszeit"),
        ("Time zone: W. Europe Standard Time\ntime", "W. Europe"),
        ("Time zone: (UTC+01:00) Amsterdam\ntime", "Amsterdam"),
        ("Time zone: UTC+1\nDaylight saving: yes\ntime", "summer time"),
        ("Time stamps are local time\ntime", "local"),
        ("Times are in German time\ntime", "German"),
        ("Time zone: UTC\nTimes are in CET\ntime", "CET"),
        ("Time base: local\ntime", "local"),
        ("Site time zone: +1\ntime", "Site time zone"),
    ],
)
def test_an_open_zone_is_asked_for(noon_in_july, head, named):
    with pytest.raises(InputError, match=f"{named}.*state timezone"):
        noon_in_july(head)
    assert noon_in_july(head, timezone="Europe/Berlin") == "10:00"


@pytest.mark.parametrize("line", ["Wind farm WEST", "Exported at 2024-08-01 09:00 CEST", "Offset: 2", "Local operator"])
def test_other_lines_give_no_zone(noon_in_july, line):
    assert noon_in_july(f"{line}\ntime") == "12:00"


def test_a_files_zone_is_overruled_only_on_purpose(noon_in_july):
    with pytest.raises(InputError, match=r"'Time \(EST\)', which is not Europe/Berlin.*ignore_offsets"):
        noon_in_july("Time (EST)", timezone="Europe/Berlin")
    for head in ("Time (EST)", "Time (UTC)"):
        assert noon_in_july(head, timezone="Europe/Berlin", ignore_offsets=True) == "10:00"


@pytest.mark.parametrize(
    "text",
    [
        "time,p_mw\nUTC+2,MW\n2024-07-13 12:00,1\n",
        "date,time (UTC+2),p_mw\n2024-07-13,12:00,1\n",
        "time,p_mw,time zone\n2024-07-13 12:00,1,Europe/Berlin\n",
        "time,p_mw,tz\n2024-07-13 12:00,1,CEST\n2024-12-13 11:00,2,CET\n",
        "time,p_mw\n2024-07-13 06:00 EDT,1\n",
    ],
)
def test_a_zone_below_or_beside_the_header(write, text):
    assert set(read_site(write(text)).frame["time"].dt.hour) == {10}


def test_an_abbreviation_of_several_zones_is_asked_for(write):
    path = write("time,p_mw\n2024-07-13 12:00 CST,1\n")
    with pytest.raises(InputError, match="'CST' names no one time zone"):
        read_site(path)
    assert read_site(path, timezone="Asia/Shanghai").frame["time"][0].hour == 4


@pytest.mark.parametrize(
    "head", ["Time series of West Ridge\ntime", "Time zone: n/a\ntime", "Time (SCADA)", "Time (server)"]
)
def test_words_on_times_that_name_no_zone(noon_in_july, head):
    assert noon_in_july(head) == "12:00"
