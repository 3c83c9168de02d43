"""Keeping BLAS to one thread while our own threads fill the cores."""

from __future__ import annotations

import contextlib
import functools
import threading
from collections.abc import Iterator

from threadpoolctl import ThreadpoolController

_lock, _limit = threading.Lock(), contextlib.ExitStack()
_holders = 0


@functools.cache
def _controller() -> ThreadpoolController:
    # OpenMP counts by thread, so its limit could not be lifted by another.
    blas = ThreadpoolController().select(user_api="blas")
    paths = [pool["filepath"] for pool in blas.info() if pool.get("threading_layer") != "openmp"]
    return blas.select(filepath=paths)


@contextlib.contextmanager
def single_threaded_blas() -> Iterator[None]:
    """The limit is the whole process's, so the first caller sets it and the last lifts it."""
    global _holders
    with _lock:
        if not _holders:
            _limit.enter_context(_controller().limit(limits=1))
        _holders += 1
    try:
        yield
    finally:
        with _lock:
            _holders -= 1
            if not _holders:
                _limit.close()
