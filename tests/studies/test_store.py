import os
import shutil
import signal
import sqlite3
import subprocess
import sys
from contextlib import closing, suppress
from pathlib import Path

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import affineflow as af
from affineflow.errors import InputError
from affineflow.studies import sweep
from affineflow.studies.runtime import Store, workers
from affineflow.studies.runtime.store import delete_store, kept_in_use
from tests.studies.nets import LIMITS, WORK, feeder, windy_feeder

ROOT = Path(__file__).resolve().parents[2]
SAMPLES = {version: Path(__file__).parent / "samples" / f"sweep-v{version}.sqlite" for version in (1, 2)}
COUNT = 50
# Without a `__main__` guard, as users write it. With a second thread, the workers start afresh instead of by a fork.
SCRIPT = f"""
import os, sys, threading
from affineflow.studies import sweep
from tests.studies.nets import windy_feeder

if sys.argv[2] == "kill":
    threading.Thread(target=threading.Event().wait, daemon=True).start()

def report(done, total):
    print(done, flush=True)
    if done == 10:
        os.read(0, 1)

sweep(windy_feeder(), load_scale=[n / 50 for n in range({COUNT})], store=sys.argv[1], workers=2, progress=report,
      refine=False, numba=False)
"""


def sample_study(store):
    inputs = {("load", 2, "p_mw"): af.AffineForm(0.5, {"spur.load": 0.25})}
    net = feeder()
    net.bus["zone"] = None  # as in the samples: pandapower 3.4 fills in an empty text
    return sweep(net, inputs, load_scale=[1, 4, 99], store=store, **LIMITS, **WORK)


@pytest.fixture
def computed(monkeypatch):
    numbers, run = [], workers.outcome_of
    monkeypatch.setattr(workers, "outcome_of", lambda judge, x: numbers.append(x.number) or run(judge, x))
    return numbers


@pytest.mark.skipif(os.name == "nt", reason="needs process groups")
@pytest.mark.parametrize("stop", ["Ctrl-C", "kill"])
def test_a_stopped_sweep_loses_and_repeats_nothing(tmp_path, computed, stop):
    (script := tmp_path / "study.py").write_text(SCRIPT)
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    command, environment = [sys.executable, script, tmp_path / "store", stop], os.environ | {"PYTHONPATH": str(ROOT)}
    with subprocess.Popen(command, env=environment, start_new_session=True, **pipes) as process:
        assert [int(process.stdout.readline()) for _ in range(10)] == list(range(1, 11))
        if stop == "kill":
            process.kill()
        else:
            os.killpg(process.pid, signal.SIGINT)
        # The pipes close only once the workers have ended too.
        later, errors = process.communicate(timeout=60)
    assert errors.count("KeyboardInterrupt") == (stop == "Ctrl-C")

    study = {"load_scale": np.arange(COUNT) / 50, "refine": False, **WORK}
    result = sweep(windy_feeder(), store=tmp_path / "store", **study)
    assert result.resumed == 10 + len(later.split()) < COUNT
    assert len(set(computed)) == len(computed) == COUNT - result.resumed
    pd.testing.assert_frame_equal(result.table(), sweep(windy_feeder(), **study).table(), rtol=0, atol=1e-7)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["store", "study.py"]


def edited_sample(version, folder, script):
    path = shutil.copy(SAMPLES[version], folder)
    with closing(sqlite3.connect(path, isolation_level=None)) as connection:
        connection.executescript(script)
    return path


@pytest.mark.parametrize("version", SAMPLES)
def test_a_store_of_each_version_resumes(tmp_path, computed, version):
    path = shutil.copy(SAMPLES[version], tmp_path)
    assert sample_study(path).resumed == 3
    result = sample_study(path)
    assert (result.resumed, computed) == (3, [])
    assert result.scenarios.status.tolist() == ["safe", "violated", "failed"]
    pp.runpp(net := feeder(), numba=False)
    np.testing.assert_allclose(result.table("bus").query("scenario == 0").value, net.res_bus.vm_pu, atol=1e-8)


def test_the_same_study_built_again_resumes(tmp_path):
    def run(net):
        share = af.AffineForm(1, {"a": 0.1})
        return sweep(net, {("load", 0, "p_mw"): share * share}, store=tmp_path / "new" / "a b?#%41.sqlite", **WORK)

    run(windy_feeder())
    pp.runpp(solved := windy_feeder(), numba=False)
    assert run(solved).resumed == 1
    assert [path.name for path in (tmp_path / "new").iterdir()] == ["a b?#%41.sqlite"]


def test_a_store_needs_no_uri_which_a_windows_server_lacks(tmp_path, monkeypatch):
    monkeypatch.setattr(Path, "as_uri", lambda path: f"file://server/share{path.as_posix()}")
    assert sample_study(shutil.copy(SAMPLES[2], tmp_path)).resumed == 3


@pytest.mark.parametrize(
    ("change", "part"),
    [
        ({"net": windy_feeder(rated_mw=6.001)}, "network or farms"),
        ({"net": windy_feeder(bus=2)}, "network or farms"),
        ({"inputs": {("load", 0, "p_mw"): af.AffineForm(2, {"a": 0.1})}}, "inputs"),
        ({"series": pd.DataFrame({"north": [5, 6.001]})}, "scenarios"),
        ({"series": pd.DataFrame({"north": [5, 6]}, [1, 2])}, "scenarios"),
        ({"profiles": {("load", "p_mw"): pd.DataFrame({0: [1, 2]})}}, "scenarios"),
        ({"columns": {"bus": "va_degree"}}, "columns"),
        ({"max_vm_pu": 1.1}, "limits"),
        ({"refine": False}, "options"),
        ({"enforce_q_lims": True}, "options"),
    ],
)
def test_a_changed_study_is_refused(tmp_path, change, part):
    study = {"net": windy_feeder(), "series": pd.DataFrame({"north": [5, 6]}), "store": tmp_path / "store", **WORK}
    sweep(**study)
    stored = study["store"].read_bytes()
    with pytest.raises(InputError, match=f"differs in its {part}\\."):
        sweep(**study | change)
    assert study["store"].read_bytes() == stored


def test_a_store_in_use_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr("affineflow.studies.runtime.store.LOCK_WAIT_S", 0.01)

    def second_run(done, total):
        sweep(feeder(), store=tmp_path / "store", **WORK)

    with pytest.raises(InputError, match="another run is using it"):
        sweep(feeder(), store=tmp_path / "store", **WORK | {"progress": second_run})


def test_a_store_in_use_is_not_deleted(tmp_path, monkeypatch):
    monkeypatch.setattr("affineflow.studies.runtime.store.LOCK_WAIT_S", 0.01)

    def try_to_delete(*_):
        with pytest.raises(InputError, match="another run is using it"):
            delete_store(tmp_path / "store")

    result = sweep(feeder(), store=tmp_path / "store", **WORK | {"progress": try_to_delete})
    with kept_in_use(tmp_path / "store"):
        result.table()
        try_to_delete()
    delete_store(tmp_path / "store")
    with pytest.raises(InputError, match="is gone"):
        result.table()
    assert list(tmp_path.iterdir()) == []


SWAP_TWO_ROWS = """
UPDATE outcomes SET scenario = -1 - scenario WHERE scenario < 2;
UPDATE outcomes SET scenario = 2 + scenario WHERE scenario < 0;
"""


@pytest.mark.parametrize(
    ("version", "script", "message"),
    [
        (2, """UPDATE study SET document = replace(document, '"version": 2', '"version": 3')""", "update affineflow"),
        (2, """UPDATE study SET document = replace(document, '"version": 2', '"version": 1')""", "in its heading"),
        (2, """UPDATE study SET document = replace(document, '"limits": "', '"limits": "0')""", "in its heading"),
        (2, SWAP_TWO_ROWS, "damaged at scenario 0"),
        (2, "UPDATE outcomes SET status = 'safe', reason = '' WHERE scenario = 1", "damaged at scenario 1"),
        (2, "UPDATE outcomes SET ranges = zeroblob(length(ranges)) WHERE scenario = 1", "damaged at scenario 1"),
        (2, "UPDATE outcomes SET checksum = NULL", "damaged at scenario 0"),
        (1, "DROP TABLE study", "no such table"),
        (1, "DELETE FROM study", "in its heading"),
        (1, "UPDATE outcomes SET ranges = x'00'", "damaged at scenario 0"),
        (1, "UPDATE outcomes SET scenario = 7 WHERE scenario = 1", "damaged at scenario 7"),
        (1, "UPDATE outcomes SET status = 'fine' WHERE scenario = 1", "damaged at scenario 1"),
    ],
)
def test_a_later_or_damaged_store_is_named(tmp_path, version, script, message):
    with pytest.raises(InputError, match=message):
        sample_study(edited_sample(version, tmp_path, script))


@pytest.mark.parametrize("version", SAMPLES)
@pytest.mark.parametrize("lost_bytes", [1, 100, 4096])
def test_a_cut_store_is_refused_and_can_be_deleted(tmp_path, version, lost_bytes):
    (path := tmp_path / "store").write_bytes(SAMPLES[version].read_bytes()[:-lost_bytes])
    with pytest.raises(InputError, match="store is damaged"):
        sample_study(path)
    delete_store(path)
    assert not path.exists()


def test_no_flipped_bit_changes_what_is_read(tmp_path):
    whole, path = SAMPLES[2].read_bytes(), tmp_path / "store"

    def read(content):
        path.write_bytes(content)
        store = Store(path, "sweep", {})
        with store.writing(3):
            pass
        return list(store.outcomes()), store.ranges(0, 3, 8).tobytes()

    expected = read(whole)
    for place in np.flatnonzero(np.frombuffer(whole, np.uint8))[::13]:
        damaged = bytearray(whole)
        damaged[place] ^= 1 << place % 8
        with suppress(InputError):
            assert read(damaged) == expected


@pytest.mark.parametrize(
    "change", ["ranges = CAST(substr(ranges, 1, 176) || zeroblob(16) AS BLOB)", "ranges = NULL", "status = 'safe'"]
)
def test_a_row_of_version_1_that_looks_damaged_is_run_again(tmp_path, computed, change):
    result = sample_study(edited_sample(1, tmp_path, f"UPDATE outcomes SET {change} WHERE scenario = 1"))
    assert computed == [1]
    assert result.scenarios.status.tolist() == ["safe", "violated", "failed"]
    assert (result.table().high > 0).all()


def test_damage_after_the_sweep_is_found_when_it_is_read(tmp_path):
    result = sample_study(path := shutil.copy(SAMPLES[2], tmp_path))
    with closing(sqlite3.connect(path, isolation_level=None)) as connection:
        connection.execute("DELETE FROM outcomes WHERE scenario = 1")
    with pytest.raises(InputError, match="lost scenarios"):
        result.table()


def test_another_file_is_left_alone(tmp_path):
    (path := tmp_path / "results.csv").write_text("bus,vm_pu\n" * 50)
    with pytest.raises(InputError, match="not a database"):
        sample_study(path)
    with pytest.raises(InputError, match="no study's store"):
        delete_store(path)
    assert path.read_text() == "bus,vm_pu\n" * 50
