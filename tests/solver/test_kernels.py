import errno
import importlib.util
from typing import NamedTuple
from unittest import mock

import numpy as np
import pytest

SOURCE = """
from affineflow.solver.linalg.kernels import kernel

@kernel
def double(x):
    return 2 * x

@kernel
def add_doubled(pair):
    for i in range(len(pair.given)):
        pair.out[i] += double(pair.given[i])
"""


class Pair(NamedTuple):
    given: np.ndarray
    out: np.ndarray


def load(folder):
    path = folder / "loops.py"
    if not path.exists():
        path.write_text(SOURCE, encoding="utf-8")
    spec = importlib.util.spec_from_file_location("loops", path)
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def test_strided_arrays_are_read_and_written_through_contiguous_ones(tmp_path):
    loops, table = load(tmp_path), np.arange(6.0).reshape(3, 2)
    loops.add_doubled(Pair(table[:, 0], table[:, 1]))
    assert table.tolist() == [[0, 1], [2, 7], [4, 13]]
    assert [array.layout for (pair,) in loops.add_doubled.compiled.signatures for array in pair] == ["C", "C"]


def test_a_full_disk_under_the_cache_is_named_and_stops_nothing(tmp_path):
    full = OSError(errno.ENOSPC, "No space left on device")
    with (
        mock.patch("numba.core.caching.IndexDataCacheFile._save_data", side_effect=full),
        pytest.warns(RuntimeWarning, match="No space left on device.*NUMBA_CACHE_DIR"),
    ):
        assert load(tmp_path).double(2.0) == 4.0


def test_a_damaged_cache_is_compiled_again(tmp_path):
    load(tmp_path).double(2.0)
    files = list(tmp_path.glob("__pycache__/*.nb?"))
    assert files
    for file in files:
        file.write_bytes(file.read_bytes()[:-40])
    assert load(tmp_path).double(2.0) == 4.0
