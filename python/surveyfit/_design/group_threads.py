"""Estimating several small groups at once. The kernels release Python's lock, so threads help."""

import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from typing import TypeVar

from surveyfit import _core

T = TypeVar("T")

# More would only wait for the lock, which the Python between the kernels holds.
_MOST_THREADS = 16
# Ctrl-C stops a kernel only on the main thread, so longer work stays there. It has enough tasks
# for every core in any case.
_LONGEST_CPU_SECONDS = 2.0


def on_threads(calls: Sequence[Callable[[], T]], sizes: Sequence[int]) -> list[T]:
    """The calls' results, or the first error, as if they ran in turn. They must not warn.

    `sizes` are their numbers of rows. The first runs alone, to show how long the others take.
    """
    threads = min(_core.threads(), _MOST_THREADS, len(calls) - 1)
    if threads < 2:
        return [call() for call in calls]
    started = time.process_time()
    first = calls[0]()
    seconds = time.process_time() - started
    pool = ThreadPoolExecutor(threads, "surveyfit")
    try:
        rest = [
            pool.submit(copy_context().run, call).result
            if seconds * max(size / max(sizes[0], 1), 1) < _LONGEST_CPU_SECONDS
            else call
            for call, size in zip(calls[1:], sizes[1:], strict=True)
        ]
        results = [first, *(result() for result in rest)]
    except BaseException:
        pool.shutdown(wait=False, cancel_futures=True)
        raise
    pool.shutdown()
    return results
