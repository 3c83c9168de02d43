"""The step Gram: a sweep through time for wide windows, and a merge of pairs for narrow ones.

Time is cut into slabs small enough to sort in cache, and the columns into tiles. A tile's levels
change only at its own ticks, so their history over a slab is a short table. Each row then sums
``weight * history[moment]`` over its ticks in vector registers, with no comparison and no store.

By parts, ``A[j, i]`` is also the sum over i's ticks of its change of level times the weight that j
has left. That mirrored sum lets the shorter side always be the columns; and in an uneven market it
lets the slower series of a pair do the work of both.
"""

import numpy as np

from covgpu_backends.cpu.compiler import helper, kernel, unsigned
from covgpu_backends.cpu.ordering import sort_slab
from covgpu_backends.cpu.segments import advance
from covgpu_backends.cpu.tiles import SPARE, TILE, add_rows, aligned_rows, copy_row, fill, prefetch
from covgpu_backends.layout import Array, Arrays, Runs


@kernel
def merge(flats: Arrays, runs: Runs, sides: Arrays, out: Array, low: int, high: int) -> None:
    (times, weights, at, after), (starts, counts), (rows, columns) = flats, runs, sides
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


@helper
def _number_moments(order: Array, ranked: Array, moments: Array, changes: Array) -> tuple[int, int]:
    """Number a slab's distinct times, and list the changes of level in order; count both.

    A shared time takes two numbers, for at it and after it. A lone tick takes one, as only its own
    series could tell the two apart. A change is twice its tick, plus the side that it sets.
    """
    moment = begin = listed = 0
    while begin < order.size:
        end = begin + 1
        while end < order.size and ranked[unsigned(end)] == ranked[unsigned(begin)]:
            end += 1
        if end == begin + 1:
            tick = order[unsigned(begin)]
            moments[0, unsigned(tick)] = moments[1, unsigned(tick)] = moment
            changes[unsigned(listed)] = 2 * tick + 1
            moment, listed = moment + 1, listed + 1
        else:
            for side in range(2):
                for place in range(begin, end):
                    tick = order[unsigned(place)]
                    moments[side, unsigned(tick)] = moment
                    changes[unsigned(listed)] = 2 * tick + side
                    listed += 1
                moment += 1
        begin = end
    return moment, listed


@helper
def _deal_to_tiles(listed: Array, columns: Array, sizes: Array, out: Array) -> tuple[Array, Array]:
    """Group the changes by tile, each with room for ``sizes``; give where they begin and end."""
    begins = np.zeros_like(sizes)
    for tile in range(1, sizes.size):
        begins[tile] = begins[tile - 1] + sizes[tile - 1]
    ends = begins.copy()
    for change in listed:
        column = columns[unsigned(change >> 1)]
        if column >= 0:
            own = unsigned(column) // unsigned(TILE)
            out[unsigned(ends[own])] = change
            ends[own] += 1
    return begins, ends


@helper
def _write_history(
    changes: Array, ticks: Arrays, state: Array, history: Array, lookup: Array, span: int
) -> None:
    """Step one tile's ``state`` through a slab; ``history[lookup[m]]`` is it at moment m."""
    columns, moments, levels = ticks
    copy_row(state, 0, history, 0, -1, 0.0)
    row = filled = 0
    for change in changes:
        tick, side = unsigned(change >> 1), unsigned(change & 1)
        moment = moments[side, tick]
        fill(lookup, filled, moment, row)
        last, row, filled = row, row + (moment != filled), moment
        copy_row(history, last, history, row, columns[tick] & (TILE - 1), levels[side, tick])
    fill(lookup, filled, span, row)
    copy_row(history, row, state, 0, -1, 0.0)


@helper
def _visiting(runs: Array, kind: int, tile: int) -> Array:
    """The runs that reach this tile, moved to the front."""
    kept = 0
    for place in range(runs.shape[0]):
        for field in range(5):
            runs[unsigned(kept), field] = runs[place, field]
        kept += runs[place, 3 + kind] > tile
    return runs[:kept]


@helper
def _add_terms(
    sums: Array, runs: Array, scales: Array, moments: Array, lookup: Array, history: Array
) -> None:
    for place in range(runs.shape[0]):
        prefetch(sums, runs[unsigned(min(place + 6, runs.shape[0] - 1)), 0])
        row, first, stop = runs[place, 0], runs[place, 1], runs[place, 2]
        add_rows(sums, row, scales, moments, lookup, history, first, stop)


@kernel
def sweep(
    flats: Arrays, window: Runs, places: Arrays, edges: Array, reach: Array, sums: Array
) -> None:
    """Add the ticks in ``(edges[0], edges[-1]]`` of one window to ``sums``, a tile at a time.

    Series s visits ``reach[0, s]`` tiles for the direct sums, and ``reach[1, s]`` for the mirrored.
    ``sums`` holds the first kind's tiles, then the other's. Each series' own entry is left wrong.
    """
    (times, weights, at, after), (starts, counts), (row_of, column_of) = flats, window, places
    direct, mirrored = reach[0].max(), reach[1].max()
    tiles = column_of.max() // TILE + 1
    states, cursors = np.zeros((2, tiles, 1, TILE)), np.empty_like(starts)
    for s in range(starts.size):
        cursors[s] = advance(times, starts[s], starts[s] + counts[s], edges[0])
        if column_of[s] >= 0:
            tile, lane = divmod(column_of[s], TILE)
            if cursors[s] > starts[s]:
                states[0, tile, 0, lane] = after[cursors[s] - 1]
            for m in range(cursors[s], starts[s] + counts[s] if mirrored else 0):
                states[1, tile, 0, lane] += weights[unsigned(m)]
    lengths, by_length = np.empty(starts.size), np.empty(starts.size, np.int32)
    # A run is a series' ticks in one slab: its row, their first and stop, and its two reaches.
    runs, room, depth = np.empty((starts.size, 5), np.int64), 0, 0
    least = reach[0].min(), reach[1].min()
    for edge in edges[1:]:
        sizes, count = np.zeros(tiles, np.int64), 0
        for s in range(starts.size):
            length = advance(times, cursors[s], starts[s] + counts[s], edge) - cursors[s]
            lengths[s], count = length, count + length
            if column_of[s] >= 0:
                sizes[column_of[s] // TILE] += 2 * length
        if count == 0:
            continue
        if count > room:
            room = count + count // 2 + starts.size
            keys, ranked, order = np.empty(room), np.empty(room), np.empty(room, np.int32)
            scratch, columns = np.empty(2 * room + 1, np.int32), np.empty(room, np.int32)
            changes, moments = np.empty(2 * room, np.int32), np.empty((2, room), np.int32)
            scales, levels = np.empty((3, room)), np.empty((2, 2, room))
            lookup = np.empty(room + SPARE, np.int32)
        if sizes.max() >= depth:
            depth = 2 * sizes.max() + 1
            history = aligned_rows(depth)
        # Taking the series in order of their tick counts makes each loop's end predictable.
        sort_slab(lengths, by_length, ranked, scratch)
        present, stop = by_length[np.count_nonzero(lengths == 0) :], 0
        for place, s in enumerate(present):
            first, column, start = cursors[s], column_of[s], stop
            cursors[s] += np.int64(lengths[s])
            stop += cursors[s] - first
            runs[place] = row_of[s], start, stop, reach[0, s], reach[1, s]
            before = np.float64(after[first - 1]) if first > starts[s] else 0.0
            left = states[1, column // TILE, 0, column % TILE]
            for m in range(first, cursors[s]):
                tick, source = unsigned(start + m - first), unsigned(m)
                keys[tick], columns[tick] = times[source], column
                if direct:
                    scales[0, tick] = weights[source]
                    levels[0, 0, tick], levels[0, 1, tick] = at[source], after[source]
                if mirrored:
                    scales[1, tick], before = at[source] - before, np.float64(after[source])
                    scales[2, tick] = before - at[source]
                    levels[1, 0, tick] = left
                    levels[1, 1, tick] = left = left - weights[source]
        sort_slab(keys[:count], order, ranked, scratch)
        span, listed = _number_moments(order[:count], ranked, moments, scratch)
        begins, ends = _deal_to_tiles(scratch[:listed], columns, sizes, changes)
        if listed == count:  # no time is shared, so two terms make one
            for tick in range(count if mirrored else 0):
                scales[1, tick] += scales[2, tick]
        done = 0
        for kind in range(2):
            visiting = runs[: present.size].copy()
            for tile in range(mirrored if kind else direct):
                if tile >= least[kind]:
                    visiting = _visiting(visiting, kind, tile)
                own, state = changes[begins[tile] : ends[tile]], states[kind, tile]
                _write_history(own, (columns, moments, levels[kind]), state, history, lookup, span)
                for side in range(1 + (kind and listed > count)):
                    terms = scales[kind + side], moments[side], lookup, history
                    _add_terms(sums[done], visiting, *terms)
                done += 1
