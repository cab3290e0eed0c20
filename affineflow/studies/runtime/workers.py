"""What runs in a worker: it is sent a study once, keeps it, and then gets only the scenarios to work on."""

import multiprocessing
import os
import signal
import threading
import time
from collections.abc import Callable, Sequence
from typing import Any, Protocol

import cloudpickle
from threadpoolctl import threadpool_limits

from affineflow.errors import InputError
from affineflow.grid.limits import FAILED
from affineflow.solver import one_thread
from affineflow.studies.common import reason_of, statuses_for_warnings
from affineflow.studies.runtime.outcomes import Outcome
from affineflow.studies.scenarios import Scenario

# A worker of someone else's executor is not told when a study ends, so it keeps only the latest few.
MAX_KEPT_JOBS = 4


Judge = Callable[[Scenario], Outcome]


class Job(Protocol):
    """A study that can be sent to another process."""

    def start(self) -> Judge:
        """Return the function that judges one scenario. It may keep state, and is used by one thread."""


class Portable:
    """A job that takes the classes of the user's script or notebook along, which another process cannot import."""

    def __init__(self, job: Job) -> None:
        self._job = job

    def start(self) -> Judge:
        return self._job.start()

    def __reduce__(self) -> tuple[Any, ...]:
        try:
            return cloudpickle.loads, (cloudpickle.dumps(self._job),)
        except Exception as error:
            raise InputError(
                f"The net or a farm holds something that cannot be sent to another process ({reason_of(error)}). "
                "Remove it, or run the study with workers=1."
            ) from error


_jobs: dict[str, tuple[Job, dict[int, Judge]]] = {}
_lock = threading.Lock()


def keep(key: str, job: Job) -> None:
    with _lock:
        _jobs.setdefault(key, (job, {}))
        for old in list(_jobs)[:-MAX_KEPT_JOBS]:
            del _jobs[old]


def forget(key: str) -> None:
    with _lock:
        _jobs.pop(key, None)


def outcome_of(judge: Judge, scenario: Scenario) -> Outcome:
    try:
        return judge(scenario)
    except Exception as error:  # one scenario never stops the rest
        return Outcome(scenario.number, FAILED, reason_of(error), None)


@one_thread()
def work(key: str, scenarios: Sequence[Scenario], job: Job | None) -> tuple[list[Outcome], float] | None:
    """Return the outcomes and the seconds that they took, or None to ask for the job."""
    if job is not None:
        keep(key, job)
    if (kept := _jobs.get(key)) is None:
        return None
    job, by_thread = kept
    if (thread := threading.get_ident()) not in by_thread:
        by_thread[thread] = job.start()
    started = time.perf_counter()
    with statuses_for_warnings():
        return [outcome_of(by_thread[thread], scenario) for scenario in scenarios], time.perf_counter() - started


def _end_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)


def start_local_worker(key: str, job: Job) -> None:
    # Ctrl-C reaches the whole process group, and it is the parent that winds the work down.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=_end_with_parent, daemon=True).start()
    # Each worker has a core, so threads of BLAS would only take time from the others.
    threadpool_limits(1)
    keep(key, job)
