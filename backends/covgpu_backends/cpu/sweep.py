"""The step Gram: a sweep through time for wide windows, and a merge of pairs for narrow ones.

The sweep keeps every column's current level in a vector. Each tick then costs one vectorised
``row += weight * levels``, instead of a comparison against every other series. Time is cut into
slabs small enough to sort in cache, and the columns into tiles whose sums stay in cache.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from covgpu_backends.cpu.compiler import kernel, unsigned
from covgpu_backends.cpu.ordering import sort_slab
from covgpu_backends.cpu.segments import advance
from covgpu_backends.layout import Array

TILE = 32
_LANES = 8


@intrinsic  # type: ignore[untyped-decorator]
def _add_tile(context: Any, sums: Any, offset: Any, weight: Any, levels: Any) -> Any:
    """``sums[offset:][:TILE] += weight * levels``, as straight-line vector instructions.

    On a loop this short, Numba's overlap checks and remainder handling cost more than the sum.
    """

    def emit(target: Any, builder: Any, signature: Any, args: Any) -> None:
        vector = ir.VectorType(ir.DoubleType(), _LANES)
        rows = target.make_array(signature.args[0])(target, builder, args[0]).data
        rows = builder.bitcast(builder.gep(rows, [args[1]]), vector.as_pointer())
        state = target.make_array(signature.args[3])(target, builder, args[3]).data
        state = builder.bitcast(state, vector.as_pointer())
        scale = ir.Constant(vector, ir.Undefined)
        for lane in range(_LANES):
            scale = builder.insert_element(scale, args[2], ir.IntType(32)(lane))
        for part in range(TILE // _LANES):
            index = [ir.IntType(32)(part)]
            slot = builder.gep(rows, index)
            level = builder.load(builder.gep(state, index), align=8)
            term = builder.fmul(scale, level, flags=["contract"])
            total = builder.fadd(builder.load(slot, align=8), term, flags=["contract"])
            builder.store(total, slot, align=8)

    return types.void(sums, types.int64, types.float64, levels), emit


@kernel
def merge(
    times: Array,
    weights: Array,
    at: Array,
    after: Array,
    starts: Array,
    counts: Array,
    rows: Array,
    columns: Array,
    out: Array,
    low: int,
    high: int,
) -> None:
    for b in range(low, high):
        for r, i in enumerate(rows):
            for c, j in enumerate(columns):
                first, stop = starts[b, j], starts[b, j] + counts[b, j]
                total, knot = 0.0, first
                if i == j:
                    for m in range(first, stop):
                        total += weights[unsigned(m)] * at[unsigned(m)]
                else:
                    for m in range(starts[b, i], starts[b, i] + counts[b, i]):
                        now = times[unsigned(m)]
                        knot = advance(times, knot, stop, now)
                        if knot > first:
                            last = unsigned(knot - 1)
                            exact, held = at[last], after[last]
                            total += weights[unsigned(m)] * (exact if times[last] == now else held)
                out[b, r, c] = total


@kernel
def _sweep_tile(
    events: Array, places: Array, count: int, first: int, levels: Array, sums: Array
) -> None:
    """``events`` rows are weight, at, after; ``places`` rows are row, column, end of the tie."""
    e = 0
    while e < count:
        end = places[2, unsigned(e)]
        if end == e + 1 and unsigned(places[1, unsigned(e)] - first) >= TILE:
            _add_tile(sums, places[0, unsigned(e)], events[0, unsigned(e)], levels)
            e += 1
            continue
        for tied in range(e, end):
            column = unsigned(places[1, unsigned(tied)] - first)
            if column < TILE:
                levels[column] = events[1, unsigned(tied)]
        for tied in range(e, end):
            _add_tile(sums, places[0, unsigned(tied)], events[0, unsigned(tied)], levels)
        for tied in range(e, end):
            column = unsigned(places[1, unsigned(tied)] - first)
            if column < TILE:
                levels[column] = events[2, unsigned(tied)]
        e = end


@kernel
def sweep(
    times: Array,
    weights: Array,
    at: Array,
    after: Array,
    starts: Array,
    counts: Array,
    row_of: Array,
    column_of: Array,
    edges: Array,
    levels: Array,
    sums: Array,
) -> None:
    """Add the ticks in ``(edges[0], edges[-1]]`` of one window to ``sums``, a row a tile."""
    cursors, ends = np.empty_like(starts), np.empty_like(starts)
    for s in range(starts.size):
        cursors[s] = advance(times, starts[s], starts[s] + counts[s], edges[0])
        if column_of[s] >= 0 and cursors[s] > starts[s]:
            levels[column_of[s] // TILE, column_of[s] % TILE] = after[cursors[s] - 1]
    room = 0
    for edge in edges[1:]:
        count = 0
        for s in range(starts.size):
            ends[s] = advance(times, cursors[s], starts[s] + counts[s], edge)
            count += ends[s] - cursors[s]
        if count == 0:
            continue
        if count > room:
            room = count + count // 2
            keys, ranked, order = np.empty(room), np.empty(room), np.empty(room, np.int32)
            buckets, owner = np.empty(2 * room + 1, np.int32), np.empty(room, np.int32)
            gathered, events = np.empty((room, 3)), np.empty((3, room))
            places = np.empty((3, room), np.int32)
        e = 0
        for s in range(starts.size):
            for m in range(cursors[s], ends[s]):
                slot, source = unsigned(e), unsigned(m)
                keys[slot], owner[slot], gathered[slot, 0] = times[source], s, weights[source]
                gathered[slot, 1], gathered[slot, 2] = at[source], after[source]
                e += 1
            cursors[s] = ends[s]
        sort_slab(keys[:count], order, ranked, buckets)
        end, later = count, np.inf
        for e in range(count - 1, -1, -1):
            slot, source = unsigned(e), unsigned(order[unsigned(e)])
            end = end if ranked[slot] == later else e + 1
            later = ranked[slot]
            for part in range(3):
                events[part, slot] = gathered[source, part]
            places[0, slot] = row_of[unsigned(owner[source])] * TILE
            places[1, slot], places[2, slot] = column_of[unsigned(owner[source])], end
        for tile in range(levels.shape[0]):
            _sweep_tile(events, places, count, tile * TILE, levels[tile], sums[tile])
