import os
import shutil
import signal
import sqlite3
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import affineflow as af
from affineflow.errors import InputError
from affineflow.studies import sweep
from affineflow.studies.sweep_job import Runner
from tests.studies.nets import LIMITS, WORK, feeder, windy_feeder

ROOT = Path(__file__).resolve().parents[2]
SAMPLE = Path(__file__).parent / "samples" / "sweep-v1.sqlite"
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
    return sweep(feeder(), inputs, load_scale=[1, 4, 99], store=store, **LIMITS, **WORK)


@pytest.fixture
def computed(monkeypatch):
    numbers, run = [], Runner.__call__
    monkeypatch.setattr(Runner, "__call__", lambda self, x: numbers.append(x.number) or run(self, x))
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


def test_a_store_of_version_1_resumes(tmp_path, computed):
    result = sample_study(shutil.copy(SAMPLE, tmp_path))
    assert (result.resumed, computed) == (3, [])
    assert result.scenarios.status.tolist() == ["safe", "violated", "failed"]
    pp.runpp(net := feeder(), numba=False)
    np.testing.assert_allclose(result.table("bus").query("scenario == 0").value, net.res_bus.vm_pu, atol=1e-8)


def test_the_same_study_built_again_resumes(tmp_path):
    def run(net):
        share = af.AffineForm(1, {"a": 0.1})
        return sweep(net, {("load", 0, "p_mw"): share * share}, store=tmp_path / "new" / "a b?#.sqlite", **WORK)

    run(windy_feeder())
    pp.runpp(solved := windy_feeder(), numba=False)
    assert run(solved).resumed == 1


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


def test_a_store_in_use_is_refused(tmp_path):
    def second_run(done, total):
        sweep(feeder(), store=tmp_path / "store", **WORK)

    with pytest.raises(InputError, match="another run is using it"):
        sweep(feeder(), store=tmp_path / "store", **WORK | {"progress": second_run})


@pytest.mark.parametrize(
    ("statement", "message"),
    [
        ("""UPDATE study SET document = replace(document, '"version": 1', '"version": 2')""", "update affineflow"),
        ("DROP TABLE study", "no such table"),
        ("UPDATE outcomes SET ranges = x'00'", "damaged at scenario 0"),
        ("UPDATE outcomes SET scenario = 7 WHERE scenario = 1", "damaged at scenario 7"),
        ("UPDATE outcomes SET status = 'fine' WHERE scenario = 1", "damaged at scenario 1"),
    ],
)
def test_a_later_or_damaged_store_is_named(tmp_path, statement, message):
    with closing(sqlite3.connect(path := shutil.copy(SAMPLE, tmp_path), isolation_level=None)) as connection:
        connection.execute(statement)
    with pytest.raises(InputError, match=message):
        sample_study(path).table()


def test_another_file_is_left_alone(tmp_path):
    (path := tmp_path / "results.csv").write_text("bus,vm_pu\n" * 50)
    with pytest.raises(InputError, match="not a database"):
        sample_study(path)
    assert path.read_text() == "bus,vm_pu\n" * 50
