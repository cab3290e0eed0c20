"""Working through a study's scenarios here, in local processes, on any executor or on Dask."""

import secrets
import time
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import FIRST_COMPLETED, Executor, Future, wait
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any, Protocol

from threadpoolctl import threadpool_limits

from affineflow.errors import AffineFlowError, InputError
from affineflow.solver import one_thread
from affineflow.storage import PathLike
from affineflow.studies.common import reason_of, statuses_for_warnings
from affineflow.studies.runtime import pools, workers
from affineflow.studies.runtime.fingerprints import fingerprint_of
from affineflow.studies.runtime.outcomes import Outcome
from affineflow.studies.runtime.pools import Pool
from affineflow.studies.runtime.progress import Progress, counting
from affineflow.studies.runtime.store import Store
from affineflow.studies.runtime.workers import Job, Portable
from affineflow.studies.scenarios import Scenario, Setup

# A task is long enough to hide the cost of sending it, and short enough that a kill wastes little.
TASK_S, MAX_TASK_ITEMS = 0.25, 64
# Local processes pay if the rest would take this long here: when they are forked, and when they start afresh.
FORK_PAYS_S, SPAWN_PAYS_S = 2.0, 30.0
TIMED_ITEMS = 3
WIND_DOWN_S = 5.0
_COUNTED = {"sweep": "Scenarios", "n_minus_1": "Outages", "hosting_capacity": "Buses"}


class Numbered(Protocol):
    def __len__(self) -> int: ...
    def __getitem__(self, number: int, /) -> Scenario: ...


@dataclass(frozen=True)
class Runtime:
    """The arguments that every study shares, as `sweep` describes them."""

    store: PathLike | None
    executor: Executor | None
    workers: int | None
    scheduler: str | None
    progress: Progress

    def __post_init__(self) -> None:
        if self.executor is not None and not isinstance(self.executor, Executor):
            raise InputError(
                f"executor must be a concurrent.futures.Executor, not a {type(self.executor).__name__}. "
                "For Dask, pass scheduler=ADDRESS."
            )
        if self.workers is not None and not (type(self.workers) is int and self.workers >= 1):
            raise InputError(f"workers must be a whole number from 1, not {self.workers!r}")
        if self.scheduler is not None and not (isinstance(self.scheduler, str) and self.scheduler):
            raise InputError(f"scheduler must be an address such as 'tcp://host:8786', not {self.scheduler!r}")
        if self.scheduler is not None and (self.executor is not None or self.workers is not None):
            raise InputError("A Dask scheduler brings its own workers: give neither executor nor workers with it")

    def run(self, kind: str, job: Job, scenarios: Numbered, setup: Setup, studied: Mapping[str, Any]) -> Store:
        """Run the scenarios that the store lacks, keep each outcome as it comes, and return the store.

        A store is of this study if its setup and each part of `studied` are the same.
        """
        count, path = len(scenarios), self.store
        store = Store.temporary(kind) if path is None else Store(Path(path), kind, fingerprint_of(setup, studied))
        with store.writing(count) as (done, add), counting(self.progress, _COUNTED[kind], count, len(done)) as advance:

            def receive(outcome: Outcome) -> None:
                add(outcome)
                advance()

            remaining = (scenarios[number] for number in range(count) if number not in done)
            self._spread(job, remaining, count - len(done), receive)
        return store

    def _spread(self, job: Job, remaining: Iterator[Scenario], count: int, receive: Callable[[Outcome], None]) -> None:
        """Hand each outcome to `receive`, in the order in which they finish."""
        if count == 0:
            return
        key, seconds = f"affineflow-{secrets.token_hex(8)}", None
        pool: AbstractContextManager[Pool]
        if self.scheduler is not None:
            pool = pools.dask_pool(key, job, self.scheduler)
        elif self.executor is not None:
            size = self.workers or getattr(self.executor, "_max_workers", None) or pools.cores()
            pool = nullcontext(Pool(self.executor, size, has_job=False))
        else:
            with one_thread(), threadpool_limits(1):  # this process is one worker, like any other
                count, seconds = self._start_here(job, remaining, count, receive)
            if count == 0:
                return
            pool = pools.local_pool(key, job, min(self.workers or pools.cores(), count, pools.MAX_LOCAL_WORKERS))
        try:
            # Threads that each set the warning filters may leave them set, so they are put back here.
            with pool as started, statuses_for_warnings():
                _Tasks(started, key, Portable(job), receive, seconds).run(remaining, count)
        finally:
            workers.forget(key)

    def _start_here(
        self, job: Job, items: Iterator[Any], count: int, receive: Callable[[Any], None]
    ) -> tuple[int, float | None]:
        """Work until processes pay. Return how many items are left, and the time of one.

        The first item is always done here, so that forked workers inherit what it compiles.
        """
        judge, size, spent = job.start(), self.workers or pools.cores(), 0.0
        with statuses_for_warnings():
            for done, item in enumerate(items, 1):
                started = time.perf_counter()
                receive(workers.outcome_of(judge, item))
                spent += (time.perf_counter() - started) * (done > 1)
                if size > 1 and self.workers is not None:
                    return count - done, None
                if size > 1 and done > TIMED_ITEMS and count - done > 1:
                    seconds = spent / (done - 1)
                    if seconds * (count - done) > (FORK_PAYS_S if pools.can_fork() else SPAWN_PAYS_S):
                        return count - done, seconds
        return 0, None


class _Tasks:
    """Keeps each worker two tasks ahead and no more, so that memory does not grow with the study."""

    def __init__(self, pool: Pool, key: str, job: Job, receive: Callable[[Any], None], seconds: float | None) -> None:
        self._pool, self._key, self._job, self._receive = pool, key, job, receive
        self._running: dict[Future[Any], list[Any]] = {}
        self._arrived: deque[Any] = deque()
        self._item_s = seconds or TASK_S
        self._unsent = 0 if pool.has_job else pool.size

    def _submit(self, items: list[Any], with_job: bool) -> None:
        try:
            future = self._pool.executor.submit(workers.work, self._key, items, self._job if with_job else None)
        except RuntimeError as error:
            raise AffineFlowError(f"The executor takes no more work. {reason_of(error)}") from error
        self._running[future] = items

    def _collect(self, future: Future[Any]) -> None:
        items = self._running.pop(future)
        try:
            answer = future.result()
        except Exception as error:
            raise AffineFlowError(f"A worker was lost or could not run the study. {reason_of(error)}") from error
        if answer is None:
            self._submit(items, with_job=True)
            return
        results, seconds = answer
        self._item_s = max(seconds / len(items), 1e-6)
        self._arrived.extend(results)

    def _deliver(self) -> None:
        while self._arrived:
            self._receive(self._arrived.popleft())

    def _wind_down(self) -> None:
        """Keep the results that are about to arrive. A cancelled task has not started."""
        started = [future for future in self._running if future.done() or not future.cancel()]
        for future in wait(started, WIND_DOWN_S).done:
            if not future.cancelled() and future.exception() is None and future.result() is not None:
                self._collect(future)
        self._deliver()

    def run(self, items: Iterator[Any], count: int) -> None:
        ahead = 2 * self._pool.size
        try:
            while count or self._running:
                while count and len(self._running) < ahead:
                    size = max(1, min(int(TASK_S / self._item_s), MAX_TASK_ITEMS, count // ahead))
                    self._submit(list(islice(items, size)), with_job=self._unsent > 0)
                    count, self._unsent = count - size, self._unsent - 1
                for future in wait(self._running, return_when=FIRST_COMPLETED).done:
                    self._collect(future)
                self._deliver()
        except (KeyboardInterrupt, AffineFlowError):
            self._wind_down()
            raise
        finally:
            for future in self._running:
                future.cancel()
