"""Compiling the kernels, and launching them with arguments of exactly the declared types."""

import functools
from importlib import resources
from typing import Any

import numpy as np

from covgpu_backends.cuda.tables import TableCache
from covgpu_backends.layout import Array, Ints

THREADS = 128
CHUNK = 1024
"""The slots that one block takes. The kernels get both numbers as macros."""


def source(real: str) -> str:
    """All kernels as one translation unit, for ``"float"`` or ``"double"``. It needs no headers."""
    found = (resources.files("covgpu_backends.cuda") / "kernels").iterdir()
    files = sorted(found, key=lambda file: (file.name != "common.cu", file.name))
    parts = [f'#line 1 "{x.name}"\n{x.read_text("utf-8")}' for x in files if x.name.endswith(".cu")]
    head = f"typedef {real} real;", f"#define THREADS {THREADS}", f"#define CHUNK {CHUNK}"
    return "\n".join([*head, *parts])


def chunks(counts: Ints) -> Ints:
    """``(n, 2)``: each chunk's series and first position, so that work is even however ragged."""
    each = -(-counts // CHUNK)
    series = np.repeat(np.arange(counts.size), each)
    return np.column_stack(
        [series, (np.arange(series.size) - (np.cumsum(each) - each)[series]) * CHUNK]
    )


class Launcher:
    def __init__(self, cp: Any, card: int, tables: TableCache) -> None:
        self.cp, self.card, self.tables = cp, card, tables
        self._module = functools.cache(
            lambda real: cp.RawModule(code=source(real), options=("--std=c++17",))
        )

    def __call__(self, name: str, itemsize: int, blocks: int, *arguments: Array | int) -> None:
        """Host tables are uploaded; arrays that the kernel writes must already be contiguous."""
        if blocks:
            with self.cp.cuda.Device(self.card):
                kernel = self._module("float" if itemsize == 4 else "double").get_function(name)
                sent = iter(self.tables([a for a in arguments if isinstance(a, np.ndarray)]))
                moved = (next(sent) if isinstance(a, np.ndarray) else a for a in arguments)
                kernel((int(blocks),), (THREADS,), tuple(map(self._argument, moved)))

    def _argument(self, value: Array | int) -> Any:
        if isinstance(value, int | np.integer):
            return np.int64(value)
        return self.cp.ascontiguousarray(value)
