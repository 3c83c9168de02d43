"""Refresh time without a step for each: every tick finds its successor, and the links are doubled.

It does far more work than the serial kernels, so it is for when those would leave the card idle.
"""

import math

from covgpu_backends.layout import Array, Ints, Layout
from covgpu_backends.portable import Backend

_LONG, _MOST_CELLS = 512, 1 << 24
"""Serial steps that outlast the doubling's launches; and the searches that it may take instead."""


def is_worthwhile(layout: Layout, capacity: int) -> bool:
    cells = layout.counts.size * layout.shape[1] * int(layout.counts.max())
    return capacity >= _LONG and cells <= _MOST_CELLS


def refresh(backend: Backend, times: Array, layout: Layout, capacity: int) -> tuple[Array, Ints]:
    """A window's nodes are a start, each series' ticks padded to one length, and an end."""
    xp, (batch, width), longest = backend.xp, layout.shape, int(layout.counts.max())
    starts, counts = (backend.table(table[..., None]) for table in (layout.starts, layout.counts))
    ticks = xp.reshape(backend.take(times, starts + backend.arange(longest)), (batch, -1))
    edge = backend.zeros((batch, 1), xp.float64)
    nodes = xp.concat([edge - math.inf, ticks, edge + math.inf], axis=1)
    end = nodes.shape[1] - 1

    passed = backend.search(times, layout, nodes)
    coming = xp.where(passed < counts, backend.take(times, starts + passed), math.inf)
    coming = xp.where(counts > 0, coming, -math.inf)
    latest = backend.cast(xp.argmax(coming, axis=1, keepdims=True), xp.int64)
    tick = xp.sum(xp.where(backend.arange(width)[:, None] == latest, passed, 0), axis=1)
    link = xp.where(xp.isinf(xp.max(coming, axis=1)), end, 1 + latest[:, 0, :] * longest + tick)

    first = (end + 1) * backend.arange(batch)[:, None]
    link = xp.reshape(link + first, (-1,))
    path = backend.take(link, first)
    while path.shape[1] < capacity:
        path, link = xp.concat([path, backend.take(link, path)], axis=1), xp.take(link, link)
    grid = backend.take(xp.reshape(nodes, (-1,)), path[:, :capacity])
    found = grid < math.inf
    lengths = xp.sum(backend.cast(found, xp.int64), axis=1, keepdims=True)
    last = xp.where(
        lengths > 0, xp.max(xp.where(found, grid, -math.inf), axis=1, keepdims=True), 0.0
    )
    return xp.where(found, grid, last), backend.to_host(lengths[:, 0])
