"""Sorting rows into series in two steps, each of which stays in a processor's cache.

Every part is first dealt into runs, one for each block of neighbouring series. Each block then
deals its runs into its series.
"""

from collections.abc import Callable, Iterator
from typing import TypeVar

import numpy as np

from covgpu.reading.rows.rows import Rows
from covgpu_backends import Ints, get_backend
from covgpu_backends.cpu import tables

Result = TypeVar("Result")

_ROWS = 1 << 18
"""Tuned: the rows in a block, unless one series has more."""
_BLOCKS = 1 << 10


def by_block(parts: list[Rows], counts: Ints, work: Callable[[Rows], Result]) -> Iterator[Result]:
    """``work`` on rows sorted by series, then time, then the parts' own order. It uses them up.

    ``counts`` holds each series' rows.
    """
    backend, before = get_backend("numpy"), np.cumsum(counts) - counts
    blocks = before // max(_ROWS, int(counts.sum()) // _BLOCKS)
    blocks = np.cumsum(np.diff(blocks, prepend=blocks[0]) > 0, dtype=np.int32)

    def deal(at: int) -> Ints:
        keys = tables.lookup(blocks, parts[at].code)
        edges = np.append(0, np.cumsum(tables.count(keys, 0, blocks[-1] + 1)))
        parts[at] = _dealt(parts[at], keys, 0, edges[:-1].copy())
        return edges

    edges = np.array(list(backend.map(deal, range(len(parts)))))

    def gather(block: int) -> Result:
        held = np.flatnonzero(edges[:, block + 1] > edges[:, block])
        runs = Rows.joined([parts[at][edges[at, block] : edges[at, block + 1]] for at in held])
        low, high = np.searchsorted(blocks, [block, block + 1])
        rows = _dealt(runs, runs.code, low, before[low:high] - before[low])
        back = np.flatnonzero(rows.time[1:] < rows.time[:-1])
        if (rows.code[back] == rows.code[back + 1]).any():
            rows = rows[np.lexsort((rows.time, rows.code))]
        return work(rows)

    filled = np.flatnonzero((edges[:, 1:] > edges[:, :-1]).any(axis=0)).tolist()
    for block, result in zip(filled, backend.map(gather, filled), strict=True):
        for at in np.flatnonzero(edges[:, block + 1] == edges[:, -1]):
            parts[at] = parts[at][np.empty(0, np.int64)]
        yield result


def _dealt(rows: Rows, keys: Ints, least: int, cursors: Ints) -> Rows:
    if not (keys[1:] < keys[:-1]).any():
        return rows
    places = tables.places(keys, least, cursors)
    return Rows.of({name: tables.scatter(v, places) for name, v in rows.columns().items()})
