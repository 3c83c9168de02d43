"""Process-wide limits on memory and threads."""

import contextlib
import contextvars
import ctypes
import multiprocessing
import os
import re
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from covgpu_backends.errors import InputError

_POWERS = {"": 0, "k": 1, "m": 2, "g": 3, "t": 4}


def parse_size(size: int | float | str) -> int:
    """Bytes, from a number or from text such as ``"512MB"`` or ``"2GiB"``."""
    match = re.fullmatch(r"\s*(\d+\.?\d*(?:e\+?\d+)?)\s*(?:([kmgt])(i?))?b?\s*", str(size).lower())
    if match:
        value = float(match[1]) * (1024 if match[3] else 1000) ** _POWERS[match[2] or ""]
        if 1 <= value < 2**62:
            return int(value)
    raise InputError(f"working_memory={size!r} is not a size; give bytes, or text like '2GB'.")


def format_size(size: float) -> str:
    for unit in ("bytes", "kB", "MB", "GB"):
        if size < 999.5:
            return f"{size:.3g} {unit}"
        size /= 1000
    return f"{size:.3g} TB"


def _room_in_cgroups(resident: int, root: Path = Path("/")) -> Iterator[int]:
    """What each limit leaves, from this process's control group up. Cached files can be let go."""
    lines = ["0::/", "0:memory:/"]  # a container sees its own group as the top one
    with contextlib.suppress(OSError):
        lines = (root / "proc/self/cgroup").read_text().splitlines()
    for _, controllers, path in (line.split(":", 2) for line in lines):
        if controllers and "memory" not in controllers.split(","):
            continue
        limit, held = (
            ("memory.limit_in_bytes", "total_rss") if controllers else ("memory.max", "anon")
        )
        for group in (own := Path(path.lstrip("/")), *own.parents):
            folder, taken = root / "sys/fs/cgroup" / controllers / group, resident
            with contextlib.suppress(OSError, KeyError, ValueError):
                counts = dict(map(str.split, (folder / "memory.stat").read_text().splitlines()))
                taken = int(counts[held])
            with contextlib.suppress(OSError, ValueError):  # no such group, or "max"
                yield int((folder / limit).read_text()) - taken


def host_memory() -> int:
    """The bytes this process may still take, within ``ulimit`` and its control group's limit."""
    import psutil

    free, process = [psutil.virtual_memory().available], psutil.Process()
    if sys.platform == "linux":
        used = process.memory_info()
        for kind, taken in ((psutil.RLIMIT_AS, used.vms), (psutil.RLIMIT_DATA, used.data)):
            free += [cap - taken for cap in process.rlimit(kind)[:1] if cap != psutil.RLIM_INFINITY]
        free += _room_in_cgroups(used.rss)
    return max(int(min(free)), 0)


def release_memory() -> None:
    """glibc keeps what worker threads free for those threads, where later work cannot use it."""
    if sys.platform == "linux":
        with contextlib.suppress(OSError, AttributeError):  # another C library
            ctypes.CDLL(None).malloc_trim(0)


def _threads_in_environment() -> int | None:
    """Dask's nannies set OMP_NUM_THREADS=1 in their parent too, beside a mark of their own."""
    by_dask = (
        "distributed" in sys.modules
        and "MALLOC_TRIM_THRESHOLD_" in os.environ
        and multiprocessing.parent_process() is None
    )
    for name in ("NUMBA_NUM_THREADS", *(() if by_dask else ("OMP_NUM_THREADS",))):
        if (text := os.environ.get(name, "")).isdecimal() and int(text):
            return int(text)
    return None


_THREADS_AT_START = _threads_in_environment()
"""Read once, as OpenMP and BLAS read theirs."""
_scope: "contextvars.ContextVar[ProcessSettings]" = contextvars.ContextVar("settings")


@dataclass
class ProcessSettings:
    working_memory: int | None = None
    threads: int | None = None

    @contextlib.contextmanager
    def scoped(self, *, threads: int, working_memory: int | None) -> Iterator[None]:
        """Other limits, for this thread and the work that it starts."""
        token = _scope.set(ProcessSettings(working_memory, threads))
        try:
            yield
        finally:
            _scope.reset(token)

    def memory_limit(self) -> int | None:
        """The limit that the user set, in code or in the environment."""
        text, scope = os.environ.get("COVGPU_WORKING_MEMORY"), _scope.get(self)
        return scope.working_memory or self.working_memory or (parse_size(text) if text else None)

    def thread_count(self) -> int:
        if threads := _scope.get(self).threads or _THREADS_AT_START:
            return threads
        if hasattr(os, "sched_getaffinity"):
            return len(os.sched_getaffinity(0))
        return os.cpu_count() or 1


settings = ProcessSettings()
