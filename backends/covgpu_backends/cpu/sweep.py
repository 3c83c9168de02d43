"""The step Gram: a sweep through time for wide windows, and a merge of pairs for narrow ones.

The sweep keeps every column's current level in a vector. Each tick then costs one vectorised
``row += weight * levels``, instead of a comparison against every other series. Time is cut into
slabs small enough to sort in cache, and the columns into tiles whose sums stay in cache.

By parts, ``A[j, i]`` is also the sum over i's ticks of its change of level times the weight that j
has left. So the shorter side can always be the columns, and ``A + Aᵀ`` takes only a triangle.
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
DIRECT, MIRRORED, FOLDED = range(3)
"""What a sweep forms: A, its transpose, or the lower triangle of their sum."""


@intrinsic  # type: ignore[untyped-decorator]
def _add_tile(context: Any, sums: Any, row: Any, scales: Any, state: Any) -> Any:
    """``sums[row] += scales @ state[: len(scales)]``, as straight-line vector instructions.

    On a loop this short, Numba's overlap checks and remainder handling cost more than the sum.
    """

    def emit(target: Any, builder: Any, signature: Any, args: Any) -> None:
        vector, parts = ir.VectorType(ir.DoubleType(), _LANES), TILE // _LANES
        index = ir.IntType(64)
        table, levels = (
            builder.bitcast(
                target.make_array(signature.args[at])(target, builder, args[at]).data,
                vector.as_pointer(),
            )
            for at in (0, 3)
        )
        table, scales = builder.gep(table, [builder.mul(args[1], index(parts))]), []
        for side in range(len(signature.args[2])):
            scales.append(vector(ir.Undefined))
            for lane in range(_LANES):
                scalar = builder.extract_value(args[2], side)
                scales[side] = builder.insert_element(scales[side], scalar, index(lane))
        for part in range(parts):
            slot = builder.gep(table, [index(part)])
            total = builder.load(slot, align=8)
            for side, scale in enumerate(scales):
                level = builder.load(builder.gep(levels, [index(side * parts + part)]), align=8)
                term = builder.fmul(scale, level, flags=["contract"])
                total = builder.fadd(total, term, flags=["contract"])
            builder.store(total, slot, align=8)

    return types.void(sums, types.int64, scales, state), emit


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
    events: Array, places: Array, live: Array, first: int, mode: int, state: Array, sums: Array
) -> int:
    """Add the ``live`` ticks, then cut that list to those that the next tile needs, and count them.

    An event is a weight and the levels before, at and after it. Its place is its row, its column
    and its run of equal times, or -1. ``state`` holds the levels, and the weights that are left.
    """
    begin, kept, direct, mirrored = 0, 0, mode != MIRRORED, mode != DIRECT
    while begin < live.size:
        e, end = unsigned(live[unsigned(begin)]), begin + 1
        tie, column = places[e, 2], unsigned(places[e, 1] - first)
        if tie < 0:
            if mirrored:
                scales = direct * events[e, 0], events[e, 3] - events[e, 1]
                _add_tile(sums, places[e, 0], scales, state)
            else:
                _add_tile(sums, places[e, 0], (events[e, 0],), state)
            if column < TILE:
                state[0, column] = events[e, 3]
                state[1, column] -= events[e, 0]
            live[unsigned(kept)] = e
            kept += (mode != FOLDED) | (column >= TILE)
            begin = end
            continue
        while end < live.size and places[unsigned(live[end]), 2] == tie:
            end += 1
        for side in (2, 3):
            for tied in range(begin if mirrored or side == 3 else end, end):
                e = unsigned(live[tied])
                change = mirrored * (events[e, side] - events[e, side - 1])
                _add_tile(sums, places[e, 0], (direct * (side - 2) * events[e, 0], change), state)
            for tied in range(begin, end):
                e = unsigned(live[tied])
                column = unsigned(places[e, 1] - first)
                if column < TILE:
                    state[0, column] = events[e, side]
                    state[1, column] -= (3 - side) * events[e, 0]
        for tied in range(begin, end):
            live[kept] = live[tied]
            kept += (mode != FOLDED) | (places[live[kept], 1] >= first + TILE)
        begin = end
    return kept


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
    mode: int,
    states: Array,
    sums: Array,
) -> None:
    """Add the ticks in ``(edges[0], edges[-1]]`` of one window to ``sums``, a tile at a time.

    Each series' own entry is left wrong.
    """
    cursors, ends = np.empty_like(starts), np.empty_like(starts)
    for s in range(starts.size):
        cursors[s] = advance(times, starts[s], starts[s] + counts[s], edges[0])
        if column_of[s] >= 0:
            state = states[column_of[s] // TILE, :, column_of[s] % TILE]
            state[0] = after[cursors[s] - 1] if cursors[s] > starts[s] else 0
            for m in range(cursors[s], starts[s] + counts[s] if mode != DIRECT else 0):
                state[1] += weights[unsigned(m)]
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
            gathered, events = np.empty((room, 4)), np.empty((room, 4))
            places = np.empty((room, 3), np.int32)
        e = 0
        for s in range(starts.size):
            before = np.float64(after[cursors[s] - 1]) if cursors[s] > starts[s] else 0.0
            for m in range(cursors[s], ends[s]):
                slot, source = unsigned(e), unsigned(m)
                keys[slot], owner[slot], gathered[slot, 0] = times[source], s, weights[source]
                gathered[slot, 1], gathered[slot, 2] = before, at[source]
                before = np.float64(after[source])
                gathered[slot, 3] = before
                e += 1
            cursors[s] = ends[s]
        sort_slab(keys[:count], order, ranked, buckets)
        for e in range(count):
            slot, source = unsigned(e), unsigned(order[unsigned(e)])
            for part in range(4):
                events[slot, part] = gathered[source, part]
            series, order[slot] = unsigned(owner[source]), e
            places[slot, 0], places[slot, 1], places[slot, 2] = (
                row_of[series],
                column_of[series],
                -1,
            )
            if e and ranked[slot] == ranked[e - 1]:
                places[slot, 2] = places[e - 1, 2] = e if places[e - 1, 2] < 0 else places[e - 1, 2]
        for tile in range(len(states)):
            live = order[:count]
            count = _sweep_tile(events, places, live, tile * TILE, mode, states[tile], sums[tile])
