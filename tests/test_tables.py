import json

import numpy as np
import openpyxl
import pandas as pd
import pytest

from affineflow.errors import InputError
from affineflow.studies import write_table

TEXTS = ["=1+1", "<b>A&B</b>", "@SUM(A1)", "{=A1}", "007", "https://example.org", "<r>&</r>", 'Süd, "Ost"\n北']


def test_text_stays_text_in_excel(tmp_path):
    write_table(pd.DataFrame({"=name": TEXTS}), tmp_path / "names.XLSX")
    cells = [row[0] for row in openpyxl.load_workbook(tmp_path / "names.XLSX").active.rows]
    assert [(cell.value, cell.data_type) for cell in cells] == [(text, "s") for text in ["=name", *TEXTS]]


@pytest.mark.parametrize("dtype", [object, "string", "category"])
def test_csv_holds_no_formula_and_keeps_negative_numbers(tmp_path, dtype):
    frame = pd.DataFrame({"name": pd.Series(TEXTS, dtype=dtype), "p_mw": -0.1})
    write_table(frame, tmp_path / "names.csv")
    read = pd.read_csv(tmp_path / "names.csv", dtype={"name": str})
    assert read.name.tolist() == [f"'{text}" if text[0] in "=@" else text for text in TEXTS]
    assert (read.p_mw == -0.1).all() and frame.name.tolist() == TEXTS


@pytest.mark.parametrize("suffix", ["csv", "parquet", "xlsx"])
def test_an_index_gaps_infinity_times_and_witnesses_survive(tmp_path, suffix):
    times = pd.date_range("2026-01-01", periods=2, tz="Europe/Paris")
    columns = {"high": [np.inf, np.nan], "time": times, "witness": [{"a.wake": 1.0}, np.nan], "name": [3, "x"]}
    write_table(pd.DataFrame(columns, pd.Index([4, 9], name="bus")), path := tmp_path / f"table.{suffix}")
    read = {"csv": pd.read_csv, "parquet": pd.read_parquet, "xlsx": pd.read_excel}[suffix](path)
    assert read.bus.tolist() == [4, 9] and json.loads(read.witness[0]) == {"a.wake": 1.0}
    np.testing.assert_array_equal(read.high, [np.inf, np.nan])
    assert pd.to_datetime(read.time).tolist() == times.tolist()


@pytest.mark.parametrize(
    ("frame", "name", "message"),
    [
        (pd.DataFrame({"a": [1]}), "old.xls", "must end in"),
        (pd.DataFrame({"a": np.zeros(1_048_576)}), "old.xlsx", "Write Parquet or CSV"),
        (pd.DataFrame({"a": ["fine", "x" * 40_000]}), "old.xlsx", "too long for Excel"),
        (pd.DataFrame([[1, 2]], columns=["a", "a"]), "old.csv", "'a' twice"),
    ],
)
def test_a_refused_table_leaves_the_old_file(tmp_path, frame, name, message):
    (tmp_path / name).write_text("old")
    with pytest.raises(InputError, match=message):
        write_table(frame, tmp_path / name)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]
