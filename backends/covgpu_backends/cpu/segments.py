"""Kernels that walk one series or window at a time, over items ``low`` to ``high``."""

import numpy as np

from covgpu_backends.cpu.compiler import inline, kernel, reduction, unsigned
from covgpu_backends.layout import Array, Arrays, Runs


@inline
def advance(times: Array, at: int, stop: int, query: float) -> int:
    """The first slot from ``at`` whose time is past ``query``.

    Four comparisons without a branch settle a dense grid; galloping keeps a sparse one
    logarithmic.
    """
    if at + 4 <= stop:
        ahead = 0
        for k in range(4):
            ahead += times[unsigned(at + k)] <= query
        at += ahead
        if ahead < 4:
            return at
    step = 4
    while at + step <= stop and times[unsigned(at + step - 1)] <= query:
        at += step
        step *= 2
    while step > 1:
        step //= 2
        if at + step <= stop:
            at += step * (times[unsigned(at + step - 1)] <= query)
    return at


@kernel
def search(times: Array, runs: Runs, queries: Array, out: Array, low: int, high: int) -> None:
    (starts, counts), width = runs, out.shape[0] // queries.shape[0]
    for s in range(low, high):
        at, stop, grid = starts[s], starts[s] + counts[s], queries[s // width]
        for g in range(grid.size):
            at = advance(times, at, stop, grid[g])
            out[s, g] = at - starts[s]


@kernel
def sample(
    times: Array, values: Array, runs: Runs, queries: Array, out: Array, low: int, high: int
) -> None:
    (starts, counts), width = runs, out.shape[0] // queries.shape[0]
    for s in range(low, high):
        if counts[s] == 0:
            out[s] = 0
            continue
        at, stop, grid = starts[s] + 1, starts[s] + counts[s], queries[s // width]
        for g in range(grid.size):
            at = advance(times, at, stop, grid[g])
            out[s, g] = values[unsigned(at - 1)]


@kernel
def refresh(
    times: Array, starts: Array, counts: Array, grid: Array, lengths: Array, low: int, high: int
) -> None:
    cursors, stops = np.empty(starts.shape[1], np.int64), np.empty(starts.shape[1], np.int64)
    for b in range(low, high):
        width = 0
        for i in range(starts.shape[1]):
            if counts[b, i]:
                cursors[width], stops[width] = starts[b, i], starts[b, i] + counts[b, i]
                width += 1
        now, length, going = -np.inf, 0, width > 0
        while going:
            latest = now
            for i in range(width):
                at = advance(times, cursors[i], stops[i], now)
                if at == stops[i]:
                    going = False
                    break
                cursors[i] = at + 1
                latest = max(latest, times[unsigned(at)])
            if going:
                grid[b, length] = now = latest
                length += 1
        grid[b, length:] = now if length else 0.0
        lengths[b] = length


@inline
def _clear_around(out: Array, starts: Array, s: int, begin: int, end: int) -> None:
    """Zero the slots that series ``s`` is responsible for, but for those from begin to end.

    Assigning to slices would take Numba far longer to compile.
    """
    for m in range(starts[s] if s else 0, begin):
        out[unsigned(m)] = 0
    for m in range(end, starts[s + 1] if s + 1 < starts.size else out.size):
        out[unsigned(m)] = 0


@kernel
def stencil(x: Array, runs: Runs, terms: Arrays, out: Array, low: int, high: int) -> None:
    (starts, counts), (shifts, weights, live) = runs, terms
    piece = np.empty(1024)
    for s in range(low, high):
        first, count, begin, end = starts[s], counts[s], live[0, s], max(live[0, s], live[1, s])
        _clear_around(out, starts, s, first + begin, first + end)
        for at in range(begin, end, piece.size):
            size = min(piece.size, end - at)
            for m in range(size):
                piece[m] = 0
            for term in range(shifts.shape[0]):
                source, weight = at + shifts[term, s], weights[term, s]
                left = min(max(-source, 0), size)
                right = min(max(count - source, 0), size)
                for m in range(left):
                    piece[m] += weight * x[first]
                for m in range(left, right):
                    piece[unsigned(m)] += weight * x[unsigned(first + source + m)]
                for m in range(right, size):
                    piece[m] += weight * x[first + count - 1]
            for m in range(size):
                out[unsigned(first + at + m)] = piece[m]


@kernel
def interpolate(x: Array, runs: Runs, tables: Arrays, out: Array, low: int, high: int) -> None:
    (starts, counts), (table, rows, scale) = runs, tables
    last = table.shape[1] - 1
    for s in range(low, high):
        first, stop, row = starts[s], starts[s] + counts[s], table[rows[s]]
        _clear_around(out, starts, s, first, stop)
        for m in range(first, stop):
            place = x[unsigned(m)] * scale[s]
            place = min(place, last) if place > 0 else 0.0
            whole = min(np.int64(place), last - 1)
            below = row[unsigned(whole)]
            out[unsigned(m)] = below + (row[unsigned(whole + 1)] - below) * (place - whole)


@kernel
def scan(
    x: Array, runs: Runs, decay: Array, each: bool, centre: bool, out: Array, low: int, high: int
) -> None:
    starts, counts = runs
    for s in range(low, high):
        first, stop = starts[s], starts[s] + counts[s]
        _clear_around(out, starts, s, first, stop)
        origin = np.float64(x[first]) if centre and stop > first else 0.0
        total, at = 0.0, first
        if each:
            # Two slots a turn halve the chain of dependent operations.
            gain = decay[s]
            while at + 2 <= stop:
                one, two = x[unsigned(at)] - origin, x[unsigned(at + 1)] - origin
                out[unsigned(at)] = gain * total + one
                total = gain * gain * total + (gain * one + two)
                out[unsigned(at + 1)] = total
                at += 2
        for m in range(at, stop):
            total = decay[s if each else m] * total + (x[unsigned(m)] - origin)
            out[unsigned(m)] = total


@reduction
def dot(
    x: Array, y: Array, starts: Array, counts: Array, lag: int, out: Array, low: int, high: int
) -> None:
    for s in range(low, high):
        total = 0.0
        for m in range(starts[s], starts[s] + counts[s] - lag):
            total += np.float64(x[unsigned(m)]) * y[unsigned(m + lag)]
        out[s] = total


@kernel
def stride(
    x: Array, runs: Runs, moves: Arrays, packed: Runs, out: Array, low: int, high: int
) -> None:
    (starts, counts), (first, step), (targets, sizes) = runs, moves, packed
    for s in range(low, high):
        source, target, last = starts[s], targets[s], counts[s] - 1
        for m in range(sizes[s]):
            at = max(min(first[s] + m * step[s], last), 0)
            out[unsigned(target + m)] = x[unsigned(source + at)]
