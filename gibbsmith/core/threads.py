"""Counting the cores, sharing work among threads, and limiting the threads of BLAS."""

import multiprocessing
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from itertools import islice
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

T = TypeVar("T")

#: Each thread holds its own arrays, so more would cost memory for little gain.
MOST_THREADS = 8

POOL = "gibbsmith-worker"


def available_cores() -> int:
    """The number of cores that this process may use; 1 within a worker process or thread."""
    if multiprocessing.current_process().daemon or threading.current_thread().name.startswith(POOL):
        return 1
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def in_threads(function: Callable[[Any], T], items: Sequence[Any]) -> Iterator[T]:
    """`map` on all cores, for work that releases the GIL. Only a few results are held at once."""
    rest, cores = iter(items), min(available_cores(), MOST_THREADS, len(items))
    if cores < 2:
        yield from map(function, items)
        return
    with ThreadPoolExecutor(cores, POOL) as pool:
        ahead = [pool.submit(function, item) for item in islice(rest, 2 * cores)]
        while ahead:
            yield ahead.pop(0).result()
            ahead += [pool.submit(function, item) for item in islice(rest, 1)]


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController()


def one_blas_thread() -> Any:
    """A context in which results cannot depend on the number of BLAS threads."""
    return _blas().limit(limits=1, user_api="blas")
