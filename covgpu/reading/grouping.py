"""Sorting rows into series in two steps, each of which stays in a processor's cache.

Every part is first dealt into runs, one for each block of neighbouring series. Each block then
gathers its runs and sorts them. Keys are 16 bits at both steps, so the sorts are counting sorts.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import TypeVar

import numpy as np

from covgpu.reading.cleaning.series import Arrays
from covgpu.reading.records import concatenate
from covgpu_backends import Ints, get_backend

Result = TypeVar("Result")

_ROWS = 1 << 17
"""In a block, unless one series has more."""
_KEYS = 1 << 16


def by_block(
    parts: list[Arrays], counts: Ints, work: Callable[[Arrays], Result]
) -> Iterator[Result]:
    """``work`` on rows sorted by ``series``, then time, then the parts' own order. It uses them up.

    ``counts`` holds each series' rows.
    """
    backend, rows = get_backend("numpy"), max(_ROWS, 4 * int(counts.sum()) // _KEYS)
    blocks = (np.cumsum(counts) - counts) // rows + np.arange(counts.size) // _KEYS
    blocks = np.cumsum(np.diff(blocks, prepend=blocks[0]) > 0)
    block_of = blocks.astype(np.min_scalar_type(blocks[-1]))

    def deal(part: Arrays) -> Ints:
        keys = block_of.take(part["series"])
        if (keys[1:] < keys[:-1]).any():
            order = np.argsort(keys, kind="stable")
            keys = keys.take(order)
            for name in part:
                part[name] = part[name].take(order)
        return np.append(
            np.searchsorted(keys, np.arange(blocks[-1] + 1, dtype=keys.dtype)), keys.size
        )

    edges = np.array(list(backend.map(deal, parts)))

    def gather(block: int) -> Result:
        runs = [
            {
                name: values[edges[at, block] : edges[at, block + 1]]
                for name, values in parts[at].items()
            }
            for at in np.flatnonzero(edges[:, block + 1] > edges[:, block])
        ]
        return work(_in_order(concatenate(runs)))

    filled = np.flatnonzero((edges[:, 1:] > edges[:, :-1]).any(axis=0)).tolist()
    for block, result in zip(filled, backend.map(gather, filled), strict=True):
        for at in np.flatnonzero(edges[:, block + 1] == edges[:, -1]):
            parts[at] = {}
        yield result


def _in_order(arrays: Arrays) -> Arrays:
    series = arrays["series"]
    if (series[1:] < series[:-1]).any():
        order = np.argsort((series - series.min()).astype(np.uint16), kind="stable")
        arrays = {name: values.take(order) for name, values in arrays.items()}
    series, times = arrays["series"], arrays["time"]
    back = np.flatnonzero(times[1:] < times[:-1])
    if (series[back] == series[back + 1]).any():
        order = np.lexsort((times, series))
        arrays = {name: values.take(order) for name, values in arrays.items()}
    return arrays
