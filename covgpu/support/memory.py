"""Giving freed memory back to the system."""

import contextlib
import ctypes
import sys


def release() -> None:
    """glibc keeps what worker threads free for those threads, where later work cannot use it."""
    if sys.platform == "linux":
        with contextlib.suppress(OSError, AttributeError):  # another C library
            ctypes.CDLL(None).malloc_trim(0)
