"""The primitives as pure functions of arrays with fixed shapes, so that JAX can compile them.

``starts`` and ``counts`` are a layout's tables, on the device. ``Backend`` documents each result.
"""

from __future__ import annotations

import functools
import math

from covgpu_backends.layout import Array
from covgpu_backends.portable.device import Device


def bisect(
    on: Device, flat: Array, starts: Array, counts: Array, queries: Array, *, depth: int
) -> Array:
    """How many of each series' sorted values are at or before its query; arguments broadcast."""
    xp = on.xp

    def halve(state: tuple[Array, Array]) -> tuple[Array, Array]:
        found, step = state
        trial = found + step
        fits = (trial <= counts) & (on.take(flat, starts + trial - 1) <= queries)
        return xp.where(fits, trial, found), step // 2

    shape = xp.broadcast_arrays(starts, queries)[0].shape
    top = on.zeros((), xp.int64) + (1 << depth) // 2
    return on.loop(depth, halve, (on.zeros(shape, xp.int64), top))[0]


def owners(on: Device, starts: Array, size: int) -> tuple[Array, Array]:
    """For each slot of a flat array, its series and its position in that series."""
    series = on.series_of(starts, size)
    return series, on.arange(size) - on.take(starts, series)


def repeat(on: Device, values: Array, starts: Array, *, size: int) -> Array:
    return on.take(on.xp.reshape(values, (-1,)), owners(on, starts, size)[0])


def refresh_step(
    on: Device, times: Array, starts: Array, counts: Array, now: Array, depth: int
) -> Array:
    """Each window's next refresh time after ``now``, or infinity when there is none."""
    xp = on.xp
    passed = bisect(on, times, starts, counts, now[:, None], depth=depth)
    following = xp.where(passed < counts, on.take(times, starts + passed), math.inf)
    latest = xp.max(xp.where(counts > 0, following, -math.inf), axis=1)
    return xp.where(latest > -math.inf, latest, math.inf)


def first_columns(on: Device, table: Array, *, count: int) -> Array:
    return table[:, : min(count, table.shape[1])]


def ranks(on: Device, keep: Array, edges: Array) -> tuple[Array, Array]:
    """How many slots are kept before each slot, and before each of the ``edges``."""
    rank = on.xp.cumulative_sum(on.cast(keep, on.xp.int64), include_initial=True)
    return rank, on.take(rank, edges)


def ranked_slots(on: Device, rank: Array, *, size: int) -> Array:
    slots = on.xp.searchsorted(rank, on.arange(size), side="right")
    return on.xp.minimum(on.cast(slots, on.xp.int64) - 1, rank.shape[0] - 2)


def stencil(
    on: Device,
    x: Array,
    starts: Array,
    counts: Array,
    shifts: Array,
    weights: Array,
    live: Array,
) -> Array:
    xp = on.xp
    series, position = owners(on, starts, x.shape[0])
    first, last = on.take(starts, series), on.take(counts, series) - 1
    shift_table, weight_table = xp.reshape(shifts, (-1,)), xp.reshape(weights, (-1,))

    def add(state: tuple[Array, Array]) -> tuple[Array, Array]:
        total, row = state
        shift, weight = on.take(shift_table, row + series), on.take(weight_table, row + series)
        source = first + xp.maximum(xp.minimum(position + shift, last), 0)
        return total + weight * on.cast(on.take(x, source), xp.float64), row + starts.shape[0]

    state = on.zeros(x.shape[0], xp.float64), on.zeros((), xp.int64)
    # Most have a few terms, which a compiler fuses into one pass if there is no loop.
    loop = functools.partial(Device.loop, on) if shifts.shape[0] <= 4 else on.loop
    out = loop(shifts.shape[0], add, state)[0]
    inside = (position >= on.take(live[0, :], series)) & (position < on.take(live[1, :], series))
    return xp.where(inside, out, 0.0)


def interpolate(
    on: Device, x: Array, starts: Array, counts: Array, table: Array, rows: Array, scale: Array
) -> Array:
    xp, last = on.xp, table.shape[1] - 1.0
    series, position = owners(on, starts, x.shape[0])
    place = x * on.take(scale, series)
    place = xp.where(place > 0, xp.minimum(place, last), 0.0)
    whole = xp.minimum(xp.floor(place), last - 1)
    knot = on.cast(whole, xp.int64) + table.shape[1] * on.take(rows, series)
    low, high = (on.take(xp.reshape(table, (-1,)), knot + up) for up in (0, 1))
    used = (position >= 0) & (position < on.take(counts, series))
    return xp.where(used, low + (high - low) * (place - whole), 0.0)


def scan(
    on: Device,
    x: Array,
    starts: Array,
    counts: Array,
    decay: Array,
    *,
    each: bool,
    centre: bool,
    depth: int,
) -> Array:
    xp = on.xp
    series, position = owners(on, starts, x.shape[0])
    slots = on.arange(x.shape[0])
    total = on.cast(x, xp.float64)
    if centre:
        total = total - on.take(total, slots - position)

    def double(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        total, gain, reach = state
        joins = position >= reach
        total = xp.where(joins, total + gain * on.take(total, slots - reach), total)
        return total, xp.where(joins, gain * on.take(gain, slots - reach), gain), 2 * reach

    gain = on.cast(on.take(decay, series) if each else decay, xp.float64)
    total = on.loop(depth, double, (total, gain, on.zeros((), xp.int64) + 1))[0]
    return xp.where((position >= 0) & (position < on.take(counts, series)), total, 0.0)


def lagged_product(
    on: Device, x: Array, y: Array, starts: Array, counts: Array, lag: Array
) -> Array:
    """``x[m] * y[m + lag]`` in float64, and zero where either is outside the series."""
    xp = on.xp
    series, position = owners(on, starts, x.shape[0])
    product = on.cast(x, xp.float64) * on.cast(on.take(y, on.arange(x.shape[0]) + lag), xp.float64)
    return xp.where((position >= 0) & (position + lag < on.take(counts, series)), product, 0.0)


def stride(
    on: Device,
    x: Array,
    starts: Array,
    counts: Array,
    first: Array,
    step: Array,
    targets: Array,
    *,
    size: int,
) -> Array:
    xp = on.xp
    series, position = owners(on, targets, size)
    source = on.take(first, series) + position * on.take(step, series)
    source = xp.maximum(xp.minimum(source, on.take(counts, series) - 1), 0)
    return on.take(x, on.take(starts, series) + source)


def step_terms(
    on: Device,
    times: Array,
    weights: Array,
    at: Array,
    after: Array,
    starts: Array,
    column_starts: Array,
    column_counts: Array,
    *,
    depth: int,
) -> Array:
    """Each slot's weight times the step function of its series' column, at its time."""
    xp = on.xp
    series = on.series_of(starts, times.shape[0])
    first = on.take(column_starts, series)
    passed = bisect(on, times, first, on.take(column_counts, series), times, depth=depth)
    knot = first + passed - 1
    level = xp.where(on.take(times, knot) == times, on.take(at, knot), on.take(after, knot))
    return xp.where(passed > 0, weights * level, 0.0)


def cells(on: Device, tables: tuple[Array, ...], places: Array) -> Array:
    """``(B, *places.shape)``, from ``(B, d)`` tables that are laid side by side."""
    found = on.xp.take(on.xp.concat(tables, axis=1), on.xp.reshape(places, (-1,)), axis=1)
    return on.xp.reshape(found, (-1, *places.shape))
