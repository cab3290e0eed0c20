import pandas as pd
import pytest

from affineflow.errors import InputError
from affineflow.measurements import read_measurements


@pytest.fixture
def read_times(write):
    def read(stamps, header="time", **options):
        rows = "".join(f"{stamp};{number}\n" for number, stamp in enumerate(stamps))
        frame = read_measurements(write(f"{header};p_mw\n{rows}"), **options)
        return frame.sort_values("p_mw")["time"].dt.strftime("%Y-%m-%d %H:%M").tolist()

    return read


@pytest.mark.parametrize(
    "stamp",
    [
        "2024-03-15T14:30:00Z",
        "2024-03-15 22:30:00.000+0800",
        "2024-03-15T09:00-05:30",
        "2024-03-15 15:30 MEZ",
        "2024/3/15 下午2:30",
        "15.03.2024, 14:30",
        "3/15/2024 2:30 PM",
        "15-Mar-24 14:30",
        "15. März 2024 14:30 Uhr",
        "Friday, March 15, 2024 2:30 pm",
        "202403151430",
        "202403151430.0",
        "20240315-1430",
        "20240315:1430",
        "2024-03-15 1430",
        "15.03.2024 143000",
        "2024-03-15 14h30",
        "2024_03_15_14-30-00",
        "15MAR2024:14:30:00",
        "2024-03-15 15:30:00 +0100 CET",
        "20240315T143000Z",
        "1710513000",
        "1710513000000",
        "45366,604167",
    ],
)
def test_spellings(read_times, stamp):
    assert read_times([stamp]) == ["2024-03-15 14:30"]


def test_midnight(read_times):
    assert read_times(["2024-02-29 24:00", "2024-03-01 12:00 AM", "2024-03-01"]) == ["2024-03-01 00:00"] * 3


def test_times_in_parts(read_times):
    assert read_times(["2024;3;5;4;0"], "Year;Month;Day;Hour;Minute") == ["2024-03-05 04:00"]
    assert read_times(["2024-03-05;4"], "Date;Hour") == ["2024-03-05 04:00"]


def test_day_or_month_is_deduced_or_asked(read_times):
    assert read_times(["01/02/2024 00:00", "13/02/2024 00:00"])[0] == "2024-02-01 00:00"
    assert read_times(["01/02/2024 23:40", "01/02/2024 23:50", "01/03/2024 00:00"])[0] == "2024-01-02 23:40"
    ambiguous = ["01/02/2024 10:00", "01/02/2024 10:10"]
    with pytest.raises(InputError, match=r"line 2.*'01/02/2024 10:00' may have the day or the month first"):
        read_times(ambiguous)
    assert read_times(ambiguous, day_first=False)[0] == "2024-01-02 10:00"


@pytest.mark.parametrize("step", ["10min", "1h"])
@pytest.mark.parametrize("night", ["2024-03-30 22:00", "2024-10-26 22:00"])
@pytest.mark.parametrize("order", [1, -1])
def test_summer_time(read_times, night, step, order):
    truth = pd.date_range(night, pd.Timestamp(night) + pd.Timedelta("6h"), freq=step, tz="UTC")[::order]
    local = truth.tz_convert("Europe/Berlin")
    expected = truth.strftime("%Y-%m-%d %H:%M").tolist()
    assert read_times(local.strftime("%Y-%m-%d %H:%M"), timezone="Europe/Berlin") == expected
    assert read_times(local) == expected


def test_each_turbine_repeats_the_autumn_hour(write):
    rows = "".join(f"{name},2024-10-27 02:{minute},1\n" for name in "AB" for minute in ("00", "30", "00", "30"))
    frame = read_measurements(write("turbine,time,p_mw\n" + rows), timezone="Europe/Berlin")
    assert frame.groupby("time").size().tolist() == [2, 2, 2, 2]
    assert frame["utc_offset_min"].tolist() == [120] * 4 + [60] * 4


def test_zones(read_times):
    assert read_times(["2024-03-15 08:00"], "Time (UTC+8)") == ["2024-03-15 00:00"]
    assert read_times(["2024-03-15 08:00"], timezone="-03:00") == ["2024-03-15 11:00"]
    assert read_times(["2024-03-15 08:00+02:00"], ignore_offsets=True) == ["2024-03-15 08:00"]


@pytest.mark.parametrize(
    ("stamps", "options", "message"),
    [
        (["13/01/2024", "14/01/2024", "01/15/2024"], {}, "line 4.*no date with the day first"),
        (["13/01/2024"], {"day_first": False}, "month first"),
        (["2024-02-30 00:00"], {}, "is not a date"),
        (["2024-01-01 00:00", "soon", "2024-01-01 00:20"], {}, "line 3.*'soon'"),
        (["10:00", "10:10"], {}, "is not a date"),
        (["13/01/24 00:00"], {}, "four-digit year"),
        (["2024-01-01 00:00Z", "2024-01-01 01:10"], {}, "line 3.*no UTC offset"),
        (["2024-03-31 02:30"], {"timezone": "Europe/Berlin"}, "does not exist in Europe/Berlin"),
        (["2024-01-01"], {"timezone": "Europe/Berln"}, "Did you mean 'Europe/Berlin'"),
    ],
)
def test_bad_times_are_named(read_times, stamps, options, message):
    with pytest.raises(InputError, match=message):
        read_times(stamps, **options)


def test_a_zone_in_the_header_is_used_or_asked_for(write):
    assert read_measurements(write("北京时间,p_mw\n2024-07-01 08:00,1\n"))["time"].dt.hour.tolist() == [0]
    periods = write("Time (CET/CEST),p_mw\n13.07.2024 02:00 - 13.07.2024 02:15,1\n")
    with pytest.raises(InputError, match="may or may not follow summer time"):
        read_measurements(periods)
    assert str(read_measurements(periods, timezone="Europe/Berlin")["time"][0]) == "2024-07-13 00:00:00+00:00"


def test_a_stated_format(read_times):
    assert read_times(["15032024 1430", "15032024 2400"], time_format="%d%m%Y %H%M") == [
        "2024-03-15 14:30",
        "2024-03-16 00:00",
    ]
    assert read_times(["24/075 16h30 +0200"], time_format="%y/%j %Hh%M %z") == ["2024-03-15 14:30"]
    assert read_times(["240315;1430"], "Date;Time", time_format="%y%m%d %H%M") == ["2024-03-15 14:30"]
    with pytest.raises(InputError, match=r"line 3.*'16032024' does not fit time_format"):
        read_times(["15032024 1430", "16032024", "17032024 1430"], time_format="%d%m%Y %H%M")


@pytest.mark.parametrize("time_format", ["%H:%M", "dd.mm.yyyy", "%Y-%m-%d %I:%M", "%Y-%M-%d %H:%M", "%Q", 5])
def test_a_format_that_loses_a_part_of_the_time_is_refused(read_times, time_format):
    with pytest.raises(InputError, match="must give the whole date"):
        read_times(["2024-03-15 14:30"], time_format=time_format)


def test_a_format_for_several_files_spares_those_in_iso(write):
    files = [write("time,p_mw\n13012024 0100,1\n"), write("time,speed\n2024-01-13 01:00,7\n", "forecast.csv")]
    assert read_measurements(files, time_format="%d%m%Y %H%M")["forecast_speed_m_s"].tolist() == [7]


@pytest.mark.parametrize(
    "stamps",
    [
        ["13.01.2024 06:00-07:00"],
        ["13.01.2024 06:00 - 07:00"],
        ["13.01.2024 06:00–06:15 Uhr"],
        ["13.01.2024 07:00-08:00 CET"],
        ["13.01.2024 06:00:00-07:00:00"],
        ["13.01.2024 6-7", "13.01.2024 7-8"],
        ["2024-01-13 06:00-06:15", "2024-01-13 06:15-06:30"],
        ["2024-01-13T06:00-07:00", "2024-01-13T07:00-08:00", "2024-01-13T23:00-00:00"],
        ["2024-01-13T06:00Z/2024-01-13T07:00Z"],
        ["13.01.2024 07:00 - 13.01.2024 08:00 (CET)"],
        ["2024-01-12 23:00-07:00", "2024-01-13 06:00-07:00"],
        ["2024-01-12T23:00-07:00", "2024-07-13T06:00-06:00"],
        ["20240113 6:00"],
        ["13 01 2024 06:00"],
    ],
)
def test_periods_count_from_their_start_and_offsets_stay_offsets(read_times, stamps):
    assert read_times(stamps)[0] == "2024-01-13 06:00"


def test_a_lone_period_that_may_be_an_offset_is_refused(read_times):
    with pytest.raises(InputError, match="may be a period or have a UTC offset"):
        read_times(["2024-01-13 06:00-07:00"])
    assert read_times(["2024-01-13 06:00-07:00"], time_format="%Y-%m-%d %H:%M%z") == ["2024-01-13 13:00"]


@pytest.mark.parametrize("header", ["Time (end of interval)", "EndTime", "Time stamps mark the end of a step\ntime"])
def test_a_period_that_is_named_by_its_end_moves_to_its_start(read_times, header):
    assert read_times(["2024-01-13 06:10", "2024-01-13 06:20"], header) == ["2024-01-13 06:00", "2024-01-13 06:10"]


def test_a_period_that_is_named_by_its_middle_moves_to_its_start(read_times):
    header = "Time stamps are at the middle of each step\ntime"
    assert read_times(["2024-01-13 06:05", "2024-01-13 06:15"], header) == ["2024-01-13 06:00", "2024-01-13 06:10"]


@pytest.mark.parametrize(
    ("header", "stamp"),
    [
        ("Date (MM/DD/YYYY);Time (HH:MM)", "02/03/2024;04:30"),
        ("Zeit [TT.MM.JJ hh:mm]", "03.02.24 04:30"),
        ("Time (yy-mm-dd hh:mm)", "24-02-03 04:30"),
        ("Date format: DD/MM/YYYY\ntime", "03/02/2024 04:30"),
        ("Date;Hour;Minute", "2024-02-03;4;30"),
        ("Datum;von;bis", "2024-02-03;04:30;04:45"),
        ("Timestamp end;Timestamp start", "2024-02-03 04:40;2024-02-03 04:30"),
    ],
)
def test_what_headers_say_of_times(read_times, header, stamp):
    assert read_times([stamp], header) == ["2024-02-03 04:30"]


def test_a_packed_date_is_no_unix_time(read_times):
    stamps = ["2401130100", "2401130110"]
    with pytest.raises(InputError, match="more like a date than Unix time"):
        read_times(stamps)
    assert read_times(stamps, time_format="%y%m%d%H%M")[1] == "2024-01-13 01:10"


@pytest.mark.parametrize("start", ["2024-07-13 06-", "2024-07-13-06-"])
def test_minutes_after_a_dash_are_no_offset(read_times, start):
    assert read_times([f"{start}00", f"{start}10"]) == ["2024-07-13 06:00", "2024-07-13 06:10"]


def test_packed_hours_are_no_unix_time(read_times):
    expected = ["2024-07-13 06:00", "2024-07-13 07:00"]
    assert read_times(["2024071306.0", "2024071307.0"]) == expected
    with pytest.raises(InputError, match="'%d%m%Y%H'"):
        read_times(["1307202406", "1307202407"])
    assert read_times(["1307202406", "1307202407"], time_format="%d%m%Y%H") == expected
