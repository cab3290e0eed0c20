import multiprocessing
import os
import signal
import socket
import subprocess
import sys
import threading
import warnings
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from affineflow.errors import AffineFlowError, InputError
from affineflow.studies import n_minus_1, sweep
from affineflow.studies.runtime import execution, pools, workers
from affineflow.studies.sweeps.job import SweepJob
from tests.studies.nets import LIMITS, QUICK, windy_feeder

COUNT = 30
STUDY = {"forecast_speed_m_s": np.linspace(0, 28, COUNT), "refine": False, **LIMITS, **QUICK}


@pytest.fixture(scope="module")
def serial():
    return sweep(windy_feeder(), workers=1, **STUDY)


def assert_equal(result, serial):
    pd.testing.assert_frame_equal(result.table(), serial.table(), rtol=0, atol=1e-7)
    pd.testing.assert_frame_equal(result.worst, serial.worst, rtol=0, atol=1e-7)


def test_local_processes_give_the_serial_table(serial):
    assert_equal(sweep(windy_feeder(), workers=2, **STUDY), serial)
    assert not multiprocessing.active_children()


@pytest.mark.parametrize(("pays_s", "processes"), [(0.0, 2), (1e9, 0)])
def test_processes_start_by_default_only_when_they_pay(monkeypatch, pays_s, processes):
    monkeypatch.setattr(pools, "cores", lambda: 2)
    monkeypatch.setattr(execution, "FORK_PAYS_S", pays_s)
    monkeypatch.setattr(execution, "SPAWN_PAYS_S", pays_s)
    seen, children = [], multiprocessing.active_children
    sweep(windy_feeder(), load_scale=range(8), progress=lambda *_: seen.append(children()), **QUICK)
    assert len(seen) == 8 and len(seen[-1]) == processes


def test_threads_give_the_serial_table_and_leave_the_warnings_on(serial):
    filters = list(warnings.filters)
    with ThreadPoolExecutor(3) as threads:
        assert_equal(sweep(windy_feeder(), executor=threads, **STUDY), serial)
        outages = n_minus_1(windy_feeder(), executor=threads, **LIMITS, **QUICK).outages
    pd.testing.assert_frame_equal(outages, n_minus_1(windy_feeder(), workers=1, **LIMITS, **QUICK).outages)
    assert warnings.filters == filters


class Counting(ProcessPoolExecutor):
    sent = 0

    def submit(self, function, key, items, job):
        self.sent += job is not None
        return super().submit(function, key, items, job)


def test_an_executor_gets_the_net_once(serial):
    with Counting(1) as executor:
        assert_equal(sweep(windy_feeder(), executor=executor, **STUDY), serial)
    assert executor.sent == 1


def test_a_worker_without_the_net_asks_for_it(serial):
    def forget(done, total):
        for key in list(workers._jobs) * (done == 10):
            workers.forget(key)

    with ThreadPoolExecutor(1) as thread:
        assert_equal(sweep(windy_feeder(), executor=thread, progress=forget, **STUDY), serial)


def test_a_killed_local_worker_is_an_error_and_the_sweep_resumes(serial, tmp_path):
    def kill(done, total):
        if done == 2:
            multiprocessing.active_children()[0].kill()

    with pytest.raises(AffineFlowError, match="BrokenProcessPool"):
        sweep(windy_feeder(), workers=2, store=tmp_path / "store", progress=kill, **STUDY)
    result = sweep(windy_feeder(), workers=1, store=tmp_path / "store", **STUDY)
    assert 2 <= result.resumed < COUNT
    assert_equal(result, serial)


def test_dask_gives_the_serial_table_though_a_worker_is_killed(serial, monkeypatch):
    distributed, sent = pytest.importorskip("distributed"), []
    monkeypatch.setattr(SweepJob, "__getstate__", lambda job: sent.append(job) or vars(job), raising=False)
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **loopback) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        victim, counts = next(iter(client.run(os.getpid).values())), []

        def kill(done, total):
            counts.append(done)
            if done == 5:
                os.kill(victim, signal.SIGTERM if os.name == "nt" else signal.SIGKILL)

        result = sweep(windy_feeder(), scheduler=cluster.scheduler_address, progress=kill, **STUDY)
        assert victim not in client.run(os.getpid).values()
        assert not [name for name in cluster.scheduler.worker_plugins if name.startswith("affineflow")]
    assert counts == list(range(1, COUNT + 1))
    assert len(sent) <= 2  # Dask tries pickle first, and then cloudpickle
    assert_equal(result, serial)


def test_a_scheduler_that_does_not_answer_is_named(monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr(pools, "CONNECT_TIMEOUT_S", 0.2)
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        with pytest.raises(InputError, match="Cannot reach a Dask scheduler at 'tcp://127"):
            sweep(windy_feeder(), scheduler=f"tcp://127.0.0.1:{silent.getsockname()[1]}")


# As in a notebook: the classes live in a __main__ that no other process can import, and there is no guard.
OWN_CONTROLLER = """
from pandapower.control.basic_controller import Controller
from affineflow.studies import sweep
from affineflow.studies.runtime import pools
from tests.studies.nets import windy_feeder

class Own(Controller):
    def is_converged(self, net):
        return True

pools.can_fork = lambda: False
net = windy_feeder()
Own(net)
print(*sweep(net, load_scale=[1, 2], workers=2, numba=False).scenarios.status)
"""


def test_workers_that_start_afresh_get_the_users_own_classes():
    command = [sys.executable, "-c", OWN_CONTROLLER]
    done = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, text=True)
    assert done.stdout.split() == ["undecided"] * 2, done.stderr


def test_what_cannot_be_sent_to_a_worker_is_named(monkeypatch):
    monkeypatch.setattr(pools, "can_fork", lambda: False)
    net = windy_feeder()
    net["lock"] = threading.Lock()
    with pytest.raises(InputError, match=r"cannot be sent .*lock.* workers=1"):
        sweep(net, load_scale=[1, 2], workers=2, **QUICK)
