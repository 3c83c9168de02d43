"""Keeping BLAS to one thread while our own threads fill the cores."""

import contextlib
import functools
import threading
from collections.abc import Iterator

from threadpoolctl import ThreadpoolController

_held = threading.Lock()


@functools.cache
def _controller() -> ThreadpoolController:
    # OpenMP counts by thread, so its limit could not be lifted by another.
    blas = ThreadpoolController().select(user_api="blas")
    paths = [pool["filepath"] for pool in blas.info() if pool.get("threading_layer") != "openmp"]
    return blas.select(filepath=paths)


@contextlib.contextmanager
def single_threaded_blas() -> Iterator[None]:
    """The limit is the whole process's, but threadpoolctl lets only the thread that set it lift it.

    So one caller at a time holds it, and the others have its benefit for as long as that lasts.
    """
    with contextlib.ExitStack() as stack:
        if _held.acquire(blocking=False):
            stack.callback(_held.release)
            stack.enter_context(_controller().limit(limits=1))
        yield
