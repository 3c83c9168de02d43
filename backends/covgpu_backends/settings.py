"""Process-wide limits on memory and threads."""

from __future__ import annotations

import os
import re
from dataclasses import dataclass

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


@dataclass
class Settings:
    working_memory: int | None = None
    threads: int | None = None

    def memory_limit(self) -> int | None:
        """The limit that the user set, in code or in the environment."""
        text = os.environ.get("COVGPU_WORKING_MEMORY")
        return self.working_memory or (parse_size(text) if text else None)

    def thread_count(self) -> int:
        if self.threads:
            return self.threads
        for name in ("NUMBA_NUM_THREADS", "OMP_NUM_THREADS"):
            if (text := os.environ.get(name, "")).isdecimal() and int(text):
                return int(text)
        if hasattr(os, "sched_getaffinity"):
            return len(os.sched_getaffinity(0))
        return os.cpu_count() or 1


settings = Settings()
