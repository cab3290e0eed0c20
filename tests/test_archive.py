import datetime as dt
import json
import random
import zipfile
from unittest import mock
from zoneinfo import ZoneInfo

import dateutil.tz
import numpy as np
import pandas as pd
import pytest

from affineflow.archive import files, is_data, read_archive, write_archive
from affineflow.errors import InputError

NAMES = ["=1+1", "<b>Süd</b> 风", "", "NA", "nan", "007", "a\r\n\0b", "\ud800"]
NIGHT = pd.date_range("2025-10-26 00:00", periods=8, freq="30min", tz="UTC")  # the clocks go back
ZONES = ["Europe/Berlin", ZoneInfo("Asia/Kolkata"), dt.timezone(-dt.timedelta(minutes=210)), dt.UTC, None]
FRAME = pd.DataFrame(
    {
        "float": [np.inf, -np.inf, np.nan, -0.0, 5e-324, 0.1 + 0.2, 1e308, 1],
        "single": np.arange(8, dtype=np.float32) / 3,
        "whole": np.arange(8, dtype=np.uint64) + np.uint64(2**63),
        "truth": np.arange(8) > 3,
        "name": pd.Series(NAMES, dtype=object),
        "mixed": [1, "1", None, np.nan, {"a": np.inf, 3: (1, [2])}, ("line", 3), pd.NA, dt.date(2025, 1, 1)],
        "numbers as objects": pd.Series(range(8), dtype=object),
        "times as objects": pd.Series([*NIGHT[:7], pd.NaT], dtype=object),
        "nullable": pd.array([2**62 + 1, None, *range(6)], "Int64"),
        "text": pd.array([None, *NAMES[:7]], "string"),
        "category": pd.Categorical([None, *"abababa"], ["b", "a", "unused"], ordered=True),
        "span": pd.to_timedelta(range(8), "h"),
        "seconds": NIGHT.as_unit("s"),
        "period": pd.period_range("2025-01", periods=8, freq="M"),
        "time of day": [dt.time(hour, 30) for hour in range(8)],
        "slot": pd.IntervalIndex.from_arrays(NIGHT, NIGHT + pd.Timedelta("30min"), "left"),
        "slots as objects": [pd.Interval(0, 1.5), *range(7)],
        0: 1j * np.arange(8),
    }
)
FRAME.attrs = {"any": {"probability": np.inf}}


def reopened(value, tmp_path):
    write_archive(tmp_path / "a.zip", "test", 1, {"value": value})
    return read_archive(tmp_path / "a.zip", "test", 1)["value"]


@pytest.mark.parametrize(
    "frame",
    [
        FRAME,
        FRAME.iloc[:0],
        FRAME[[]],
        FRAME[["float", "float", "truth"]].set_axis(pd.Index([("a", 1), *NAMES[1:]], tupleize_cols=False)),
        FRAME.set_index(["category", "seconds"]),
        FRAME[["float"]].T,
        *(FRAME[["float"]].set_axis(NIGHT.tz_convert(zone).rename("time")) for zone in ZONES),
    ],
)
def test_a_table_comes_back_exactly(frame, tmp_path):
    found = reopened(frame, tmp_path)
    pd.testing.assert_frame_equal(found, frame, check_exact=True, check_index_type=True, check_column_type=True)
    assert (repr(found.to_numpy().tolist()), found.attrs) == (repr(frame.to_numpy().tolist()), frame.attrs)


def test_a_zone_of_dateutil_keeps_its_name(tmp_path):
    found = reopened(NIGHT.tz_convert(dateutil.tz.gettz("America/New_York")), tmp_path)
    assert (str(found.tz), found.tolist()) == ("America/New_York", NIGHT.tolist())


def test_an_object_is_refused_and_leaves_the_old_file(tmp_path):
    assert reopened({"dict": 1}, tmp_path) == {"dict": 1}
    with pytest.raises(InputError, match=r"Cannot write .*a\.zip: A Random is no number"):
        reopened(pd.Series([random.Random()]), tmp_path)
    assert not is_data(np.longdouble(1))
    assert [path.name for path in tmp_path.iterdir()] == ["a.zip"]
    assert read_archive(tmp_path / "a.zip", "test", 1) == {"value": {"dict": 1}}


def test_a_damaged_file_is_refused_or_reads_the_same(tmp_path):
    reopened(values := {"a": np.arange(9.0), "b": "text"}, tmp_path)
    whole, path, refused = (tmp_path / "a.zip").read_bytes(), tmp_path / "b.zip", 0
    flipped = (whole[:i] + bytes([whole[i] ^ 1 << i % 8]) + whole[i + 1 :] for i in range(len(whole)))
    for content in [*flipped, *(whole[:i] for i in range(0, len(whole), 7))]:
        path.write_bytes(content)
        try:
            assert repr(read_archive(path, "test", 1)["value"]) == repr(values)
        except InputError as error:
            refused += "b.zip" in str(error)
    assert refused > len(whole) / 2


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"version": 2}, "version 2, and this release reads up to 1: update affineflow"),
        ({"format": "affineflow.other"}, "Expected the format 'affineflow.test'"),
        ({"content": {"numbers": [[1], "|O"]}}, "damaged.*no array of numbers"),
        ({"content": {"numbers": [[10**12], "<f8"]}}, "damaged.*fewer numbers"),
        ({"content": {"zoned": [{"numbers": [[1], "<M8[s]"]}, "dateutil/../x", False]}}, "damaged.*no time zone"),
        ({"content": {"os.system": "x"}}, "damaged"),
        ({"content": None}, "damaged.*more numbers"),
    ],
)
def test_a_document_that_was_not_written_here_is_refused(changes, message, tmp_path):
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.writestr(files.DOCUMENT, json.dumps({"format": "affineflow.test", "version": 1} | changes))
        archive.writestr(files.NUMBERS, bytes(8))
    with pytest.raises(InputError, match=message):
        read_archive(tmp_path / "a.zip", "test", 1)


def test_other_files_and_large_ones_are_refused(tmp_path):
    FRAME[["truth"]].to_excel(tmp_path / "table.xlsx")
    FRAME.to_pickle(tmp_path / "table.pkl")
    reopened(np.zeros(2**18), tmp_path)
    expected = {"table.xlsx": "holds no test", "table.pkl": "no zip", "lost": "Cannot read", "a.zip": "limit of 1 MB"}
    with mock.patch.dict(files.MAX_BYTES, {files.NUMBERS: 2**20}):
        for name, message in expected.items():
            with pytest.raises(InputError, match=message):
                read_archive(tmp_path / name, "test", 1)
        with pytest.raises(InputError, match=r"Cannot write .* limit of 1 MB"):
            reopened(np.zeros(2**18), tmp_path)
