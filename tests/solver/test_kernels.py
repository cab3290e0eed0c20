import errno
import importlib.util
import os
import shutil
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import numpy as np
import pytest

import affineflow as af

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


def test_an_edit_to_one_file_compiles_the_kernels_of_the_others_again(tmp_path):
    package = Path(af.__file__).parent
    shutil.copytree(package, tmp_path / "affineflow", ignore=shutil.ignore_patterns("*.nb?"))
    script = (
        "from affineflow.solver.linalg.factors import _block as f; print(f(1).size, len(f.compiled.stats.cache_hits))"
    )

    def lanes_and_cache_hits():
        environment = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"}
        return subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path, env=environment, text=True).split()

    assert [lanes_and_cache_hits(), lanes_and_cache_hits()] == [["32", "0"], ["32", "1"]]
    lanes = tmp_path / "affineflow/solver/linalg/lanes.py"
    lanes.write_text(lanes.read_text("utf-8").replace("LANES = 32", "LANES = 8"), "utf-8")
    assert lanes_and_cache_hits() == ["8", "0"]


def test_a_damaged_cache_is_compiled_again(tmp_path):
    load(tmp_path).double(2.0)
    files = list(tmp_path.glob("__pycache__/*.nb?"))
    assert files
    for file in files:
        file.write_bytes(file.read_bytes()[:-40])
    assert load(tmp_path).double(2.0) == 4.0
