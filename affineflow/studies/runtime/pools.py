"""Starting local processes, and connecting to a Dask cluster."""

import multiprocessing
import os
import sys
import threading
import warnings
from collections.abc import Iterator
from concurrent.futures import Executor, ProcessPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from types import ModuleType
from typing import Any, NamedTuple

from affineflow.errors import AffineFlowError, InputError, MissingExtraError
from affineflow.studies.common import reason_of
from affineflow.studies.runtime import workers
from affineflow.studies.runtime.workers import Job, Portable

CONNECT_TIMEOUT_S = 20
MAX_LOCAL_WORKERS = 61  # the limit of ProcessPoolExecutor on Windows


class Pool(NamedTuple):
    executor: Executor
    size: int
    has_job: bool


def cores() -> int:
    count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return 1 if multiprocessing.current_process().daemon else min(count, MAX_LOCAL_WORKERS)


def can_fork() -> bool:
    """A forked worker needs no imports and no compiling, but would inherit the locks of other threads."""
    return sys.platform == "linux" and threading.active_count() == 1


@contextmanager
def _main_hidden() -> Iterator[None]:
    """Keep new processes from running the user's script again, which may lack a `__main__` guard."""
    main, sys.modules["__main__"] = sys.modules["__main__"], ModuleType("__main__")
    try:
        yield
    finally:
        sys.modules["__main__"] = main


class _LocalProcesses(ProcessPoolExecutor):
    def submit(self, function: Any, /, *arguments: Any, **keywords: Any) -> Any:
        with _main_hidden(), warnings.catch_warnings():
            # Python counts the idle threads of BLAS, which is made to survive a fork.
            warnings.filterwarnings("ignore", ".*fork", DeprecationWarning)
            return super().submit(function, *arguments, **keywords)

    def stop(self) -> None:
        for process in list(self._processes.values()):
            process.terminate()


@contextmanager
def local_pool(key: str, job: Job, size: int) -> Iterator[Pool]:
    context = multiprocessing.get_context("fork" if can_fork() else "spawn")
    executor = _LocalProcesses(size, context, workers.start_local_worker, (key, Portable(job)))
    try:
        yield Pool(executor, size, has_job=True)
    except BaseException:
        executor.stop()
        raise
    finally:
        executor.shutdown(cancel_futures=True)


def _withdraw(client: Any, key: str) -> None:
    """A cluster that cannot be tidied must not cost the results, or hide the error that ended the study."""
    with suppress(Exception):
        client.unregister_worker_plugin(key)


@contextmanager
def dask_pool(key: str, job: Job, address: str) -> Iterator[Pool]:
    try:
        from distributed import Client, WorkerPlugin
    except ImportError as error:
        raise MissingExtraError.of("Running on a Dask scheduler", "dask") from error

    class Delivery(WorkerPlugin):  # type: ignore[misc]
        """The scheduler hands this to each worker once, also to those that join or restart later."""

        def setup(self, worker: Any) -> None:
            workers.keep(key, job)

        def teardown(self, worker: Any) -> None:
            workers.forget(key)

    with ExitStack() as stack:
        try:
            client = stack.enter_context(Client(address, timeout=CONNECT_TIMEOUT_S, set_as_default=False))
        except (OSError, ValueError) as error:
            raise InputError(f"Cannot reach a Dask scheduler at {address!r}: {error}") from error
        stack.callback(_withdraw, client, key)
        try:
            client.register_plugin(Delivery(), name=key)
        except Exception as error:
            raise AffineFlowError(f"The Dask workers need this version of affineflow. {reason_of(error)}") from error
        yield Pool(client.get_executor(pure=False), max(sum(client.nthreads().values()), 2), has_job=True)
