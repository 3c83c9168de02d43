"""A thread pool for kernels that release the GIL.

Numba's own ``parallel=True`` is avoided: it compiles several times slower, its fallback layer
aborts when two Python threads enter it, and its OpenMP layer does not survive a fork.
"""

import contextvars
import functools
import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from itertools import pairwise
from typing import TypeVar

import numpy as np

from covgpu_backends.layout import Ints
from covgpu_backends.settings import settings

Item = TypeVar("Item")
Result = TypeVar("Result")

_LEAST_COST = 100_000
"""Tuned: less work than this is done before a thread would have started."""
_local = threading.local()


@functools.cache
def _pool(size: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(size, "covgpu", lambda: setattr(_local, "worker", True))


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)


def is_worker() -> bool:
    return getattr(_local, "worker", False)


def available() -> int:
    """Threads that this caller may use: one if it already runs on the pool."""
    return 1 if is_worker() else settings.thread_count()


def imap(work: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
    """``map`` on the pool, in order, never far ahead of the consumer."""
    count = available()
    if count == 1:
        yield from map(work, items)
        return
    pending: deque[Future[Result]] = deque()
    try:
        for item in items:
            try:
                pending.append(_pool(count).submit(contextvars.copy_context().run, work, item))
            except RuntimeError:  # pools take no work once the main thread has returned
                pending.append(Future())
                pending[-1].set_result(work(item))
            if len(pending) > 2 * count:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        for future in pending:
            future.cancel()


def split(work: Callable[[int, int], object], costs: Ints) -> None:
    """Call ``work(low, high)`` on runs of items of about equal cost, in parallel."""
    count = available()
    if count == 1 or costs.size == 1 or (total := int(costs.sum())) < _LEAST_COST:
        work(0, costs.size)
        return
    cuts = np.searchsorted(np.cumsum(costs) - costs / 2, total * np.arange(1, count) / count)
    edges = sorted({0, *cuts.tolist(), costs.size})
    deque(imap(lambda run: work(*run), pairwise(edges)), maxlen=0)
