"""One table, saved in many ways, reads to the same values or to a message that names the cause."""

import bz2
import datetime
import gzip
import lzma
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest

from affineflow.errors import InputError
from affineflow.measurements import delimited, read_measurements, read_site, sources

HEADER, FIRST, SECOND = "time,wind speed,power (kW)\n", "2024-01-13 00:00,5.5,250.5\n", "2024-01-13 00:10,11,1250\n"
PLAIN = HEADER + FIRST + SECOND
GERMAN = "Datum;Uhrzeit;Windgeschwindigkeit;Wirkleistung;Größe\n;;m/s;kW;°C\n13.01.2024;00:00;5,5;250,5;1\n"
GERMAN += "13.01.2024;00:10;11;1.250;2\n"
CHINESE = "时间,实测风速（m/s）,有功功率（万千瓦）\n2024年1月13日 0:00,5.5,0.02505\n2024年1月13日 0:10,11,0.125\n"
EXPECTED = pd.DataFrame(
    {
        "time": pd.to_datetime(["2024-01-13 00:00", "2024-01-13 00:10"], utc=True).as_unit("ns"),
        "p_mw": [0.2505, 1.25],
        "wind_speed_m_s": [5.5, 11],
    }
)

SAVED = {
    "plain": PLAIN,
    "tabs": PLAIN.replace(",", "\t"),
    "bars": PLAIN.replace(",", " | "),
    "old Mac": PLAIN.replace("\n", "\r"),
    "Windows": PLAIN.replace("\n", "\r\n").encode("utf-8-sig"),
    "UTF-16": PLAIN.encode("utf-16"),
    "UTF-16 without a mark": PLAIN.encode("utf-16-be"),
    "German": GERMAN.encode("latin-1"),
    "Chinese": CHINESE.encode("gbk"),
    "titles": "sep=,\nExport, site North\nDate:,2024-02-01\n\n" + PLAIN,
    "blank rows": HEADER + "\n" + FIRST + ",,\n" + SECOND + "\n\n",
    "totals and footer": PLAIN + "Total,16.5,1500.5\nExported by SCADA\n",
    "remark": HEADER + FIRST + "# sensor changed, twice, by us, today\n" + SECOND,
    "repeated header": HEADER + FIRST + HEADER + SECOND,
    "trailing separators": HEADER + (FIRST + SECOND).replace("\n", ",\n"),
    "reversed": HEADER + SECOND + FIRST,
    "digit groups": PLAIN.replace("1250", '"1,250"'),
    "spaced groups": PLAIN.replace("1250", "1\u202f250"),
    "other units": "time,speed [km/h],P_W\n2024-01-13 00:00,19.8,250500\n2024-01-13 00:10,39.6,1.25e6\n",
    "power cut": PLAIN + "\0" * 50,
    "gzip": gzip.compress(PLAIN.encode()),
    "bzip2": bz2.compress(PLAIN.encode()),
    "xz": lzma.compress(PLAIN.encode()),
}


@pytest.mark.parametrize("way", SAVED)
def test_text_files(write, way):
    pd.testing.assert_frame_equal(read_measurements(write(SAVED[way])), EXPECTED)


def test_excel_with_a_cover_sheet_and_mixed_cells(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Monthly report"])
    sheet = book.create_sheet("Data")
    sheet.append(["North"])
    sheet.append(["Date", "Time", "Wind", "Power [MW]"])
    sheet.append([datetime.datetime(2024, 1, 13), datetime.time(0, 0), "5,5", 0.2505])
    sheet.append([datetime.datetime(2024, 1, 13), datetime.time(0, 10), 11, 1.25])
    book.save(tmp_path / "book.xlsx")
    pd.testing.assert_frame_equal(read_measurements(tmp_path / "book.xlsx"), EXPECTED)


def test_parquet_with_times_as_its_index(tmp_path):
    EXPECTED.set_index("time").tz_convert("Asia/Shanghai").rename_axis(None).to_parquet(tmp_path / "x.parquet")
    pd.testing.assert_frame_equal(read_measurements(tmp_path / "x.parquet")[EXPECTED.columns], EXPECTED)


def test_a_zip_of_monthly_files(tmp_path):
    with zipfile.ZipFile(tmp_path / "all.zip", "w") as archive:
        archive.writestr("b.csv.gz", gzip.compress((HEADER + FIRST).encode()))
        archive.writestr("folder/a.csv", HEADER + SECOND)
        archive.writestr("__MACOSX/._a.csv", b"\0\5\26\7")
        archive.writestr("README.txt", "Data of site North")
    pd.testing.assert_frame_equal(read_measurements(tmp_path / "all.zip"), EXPECTED)


def test_blocks_end_at_lines_and_progress_reaches_the_end(write, monkeypatch):
    monkeypatch.setattr(delimited, "_BLOCK_BYTES", 1000)
    shares = []
    frame = read_measurements(write(HEADER + (FIRST + SECOND) * 500), progress=lambda _, share: shares.append(share))
    assert frame["p_mw"].tolist() == [0.2505] * 500 + [1.25] * 500
    assert shares[-1] == 1


@pytest.mark.parametrize("block_bytes", [7, 50, 10_000])
def test_lines_are_counted_across_blocks_and_cells_of_several_lines(write, monkeypatch, block_bytes):
    monkeypatch.setattr(delimited, "_BLOCK_BYTES", block_bytes)
    text = "speed,p_mw,log\n" + '5,1,"gearbox\n6,2,checked"\n7,3,\n' * 10
    assert read_measurements(write(text))["p_mw"].tolist() == [1, 3] * 10
    with pytest.raises(InputError, match="line 32, column 'speed'"):
        read_measurements(write(text + "x,1,\n"))


def test_sentinels_are_gaps_only_clear_of_the_other_values(write):
    site = read_site(write("speed,power_kw\n-999,9999\nn/a,12000.5\n99.9,-9999\n7.5,--\n"))
    np.testing.assert_array_equal(site.frame["wind_speed_m_s"], [np.nan, np.nan, 7.5])
    np.testing.assert_allclose(site.frame["p_mw"], [9.999, 12.0005, np.nan])
    assert any("-9999 in 'power_kw'" in note for note in site.notes)


def test_stated_gaps(write):
    frame = read_measurements(write("speed,power_kw\n5,offline\n6,888\n7,900\n"), missing_values=["offline", "888"])
    np.testing.assert_array_equal(frame["p_mw"], [np.nan, np.nan, 0.9])


def test_three_digits_after_a_mark_are_ambiguous_until_stated(write):
    path = write("speed;power_kw\n5;1.250\n6;980\n")
    with pytest.raises(InputError, match=r"line 2, column 'power_kw': '1.250'.*--decimal"):
        read_measurements(path)
    assert read_measurements(path, decimal=",")["p_mw"].tolist() == [1.25, 0.98]
    assert read_measurements(path, decimal=".")["p_mw"].tolist() == [0.00125, 0.98]


def test_the_power_unit_is_never_guessed(write):
    path = write(PLAIN.replace(" (kW)", ""))
    with pytest.raises(InputError, match=r"'power' does not say its unit.*--power-unit"):
        read_measurements(path)
    for options in ({"power_unit": "kw"}, {"rated_mw": 1.5}, {"power_unit": {"data.csv": "kW"}}):
        pd.testing.assert_frame_equal(read_measurements(path, **options), EXPECTED)
    with pytest.raises(InputError, match="does not say its unit"):
        read_measurements(write("speed,power\n5,20\n12,100\n"), rated_mw=0.15)  # kW or %


def test_a_share_of_the_rating(write):
    assert read_measurements(write("speed,power (%)\n5,20%\n"), rated_mw=3)["p_mw"][0] == pytest.approx(0.6)


def test_weather_units(write):
    row = read_measurements(write("wind (knots),temp,pressure,dir,TI\n10,283.15,98000,-90,12\n")).iloc[0]
    assert row.tolist() == pytest.approx([5.14444, 270, 10, 980, 0.12], rel=1e-5)


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("", {}, "is empty"),
        (HEADER, {}, "no"),
        ("a,b\n1,2\n", {}, "headers are 'a', 'b'"),
        (HEADER + "\n" + FIRST + SECOND.replace("11", "calm"), {}, "line 4, column 'wind speed': 'calm'"),
        (PLAIN.replace("5.5", "5,5"), {}, "line 2: 4 cells under 3 headers"),
        (PLAIN + SECOND.replace(",11,", ',"7,5",'), {}, "line 4.*decimal mark"),
        ('speed,power_kw,note\n5,1,"open\n6,2,x\n7,3,y\n', {}, "line 2: a quote"),
        (PLAIN, {"power_unit": "MW"}, "says that it is in kW"),
        (PLAIN, {"power_unit": "PS"}, "must be W, kW"),
        (PLAIN.replace("kW", "kWh"), {"columns": {"p_mw": "power"}}, "energy"),
        (PLAIN, {"columns": {"p_mw": "powr (kW)"}}, r"Did you mean 'power \(kW\)'"),
        (PLAIN, {"columns": {"power": "p_mw"}}, "p_mw=power"),
        ("speed,p_mw\n0.1 m/s,MW\n55,1\n", {"columns": {"wind_speed_m_s": "speed"}}, "steps of a unit"),
        (PLAIN, {"dayfirst": True}, "Did you mean 'day_first'"),
        (PLAIN, {"timezone": {"date.csv": "UTC"}}, "Did you mean 'data.csv'"),
        (PLAIN, {"rated_mw": -1}, "positive"),
        (gzip.compress(PLAIN.encode(), mtime=0)[:-12], {}, "Cannot read"),
        (b"PK\x03\x04 cut short", {}, "Cannot read"),
        (b"PAR1 cut short", {}, "Cannot read"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1", {}, "save it as .xlsx"),
        (bytes(range(256)) * 4, {}, "not a table"),
    ],
)
def test_bad_files_are_named(write, content, options, message):
    with pytest.raises(InputError, match=message):
        read_measurements(write(content), **options)


def test_a_missing_file_is_named(tmp_path):
    with pytest.raises(InputError, match=r"gone\.csv: No such file"):
        read_measurements(tmp_path / "gone.csv")


def test_size_limits(write, monkeypatch):
    with pytest.raises(InputError, match="line longer"):
        read_measurements(write("x" * 2**21))
    monkeypatch.setattr(sources, "MAX_UNPACKED_BYTES", 1000)
    with pytest.raises(InputError, match="unpacks to more"):
        read_measurements(write(gzip.compress((HEADER + FIRST * 100).encode())))
