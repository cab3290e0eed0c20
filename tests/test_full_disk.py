"""A limit on the size of files stands in for a full disk."""

import gc
import tempfile
from contextlib import contextmanager

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

from affineflow.errors import InputError
from affineflow.report.drawing import save_figure
from affineflow.storage import write_json
from affineflow.studies import sweep, write_table
from tests.studies.nets import WORK, feeder

resource = pytest.importorskip("resource")
pytestmark = pytest.mark.filterwarnings("error::pytest.PytestUnraisableExceptionWarning")

NUMBERS = pd.DataFrame(np.random.default_rng(0).random((1000, 3)))


@contextmanager
def room_for(size_bytes):
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size_bytes, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


def write(path, rows):
    if path.suffix == ".json":
        write_json(path, NUMBERS.to_dict())
    elif path.suffix in (".png", ".svg", ".pdf"):
        figure = Figure()
        figure.subplots().plot(NUMBERS)
        save_figure(figure, path)
    else:
        write_table(NUMBERS.head(rows), path)


# A workbook can fail in its rows, in its other parts, or as a whole.
@pytest.mark.parametrize(
    ("suffix", "rows"),
    [*((suffix, 1000) for suffix in ("csv", "parquet", "xlsx", "json", "png", "svg", "pdf")), ("xlsx", 1)],
)
def test_a_file_is_written_whole_or_not_at_all(tmp_path, monkeypatch, suffix, rows):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    write(path := tmp_path / f"old.{suffix}", rows)
    old = path.read_bytes()
    with room_for(2000):
        with pytest.raises(InputError, match=rf"Cannot write .*[/\\]old\.{suffix}: File too large"):
            write(path, rows)
        gc.collect(1)
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [old]


def test_a_sweep_resumes_once_there_is_room(tmp_path):
    study = {"load_scale": np.linspace(0.5, 1, 12), "store": tmp_path / "store", **WORK}
    expected = sweep(feeder(), **study | {"store": None}).table()
    with room_for(30_000), pytest.raises(InputError, match=r"store.*disk is full"):
        sweep(feeder(), **study)
    result = sweep(feeder(), **study)
    assert 0 < result.resumed < 12
    pd.testing.assert_frame_equal(result.table(), expected, atol=1e-7)
