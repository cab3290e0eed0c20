"""Running compiled kernels side by side.

Callers cut their work into tasks without regard to the number of threads, and get the results in order. So no result
depends on that number. No thread outlives its call, so the process can be forked at any time in between.
"""

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

_Task = TypeVar("_Task")
_Result = TypeVar("_Result")

# Tuning: the serial part of a run leaves nothing to gain from more.
MAX_THREADS = 8
# Tuning: a portion of rows has at least so many numbers, or about a millisecond of work.
PORTION_NUMBERS = 150_000

_is_alone = ContextVar("is_alone", default=False)


@contextmanager
def one_thread() -> Iterator[None]:
    """Keep the solver's work on the calling thread, as in a study that gives each core a scenario of its own."""
    token = _is_alone.set(True)
    try:
        yield
    finally:
        _is_alone.reset(token)


def thread_count() -> int:
    """Return how many threads to use: one for each core, unless OMP_NUM_THREADS asks for another number."""
    if _is_alone.get():
        return 1
    asked = os.environ.get("OMP_NUM_THREADS", "").split(",")[0].strip()
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min(int(asked) if asked.isdecimal() and int(asked) else cores, MAX_THREADS)


def in_threads(work: Callable[[_Task], _Result], tasks: Sequence[_Task]) -> list[_Result]:
    """Return the result of each task."""
    if len(tasks) < 2 or (count := thread_count()) == 1:
        return [work(task) for task in tasks]
    with ThreadPoolExecutor(count, "affineflow") as pool:
        return list(pool.map(work, tasks))


def in_portions(work: Callable[[slice], None], rows: int, numbers_per_row: int) -> None:
    """Work through rows that do not depend on each other."""
    count = max(1, min(rows * numbers_per_row // PORTION_NUMBERS, 2 * MAX_THREADS))
    in_threads(work, [slice(rows * part // count, rows * (part + 1) // count) for part in range(count)])
