"""The primitives as pure functions of arrays with fixed shapes, so that JAX can compile them.

``starts`` and ``counts`` are a layout's tables, on the device. ``Backend`` documents each result.
"""

import math

from covgpu_backends.layout import Array, Runs
from covgpu_backends.portable.device import Device


def bisect(
    backend: Device, flat: Array, starts: Array, counts: Array, queries: Array, *, depth: int
) -> Array:
    """How many of each series' sorted values are at or before its query; arguments broadcast."""
    xp = backend.xp

    def halve(state: tuple[Array, Array]) -> tuple[Array, Array]:
        found, step = state
        trial = found + step
        fits = (trial <= counts) & (backend.take(flat, starts + trial - 1) <= queries)
        return xp.where(fits, trial, found), step // 2

    shape = xp.broadcast_arrays(starts, queries)[0].shape
    top = backend.zeros((), xp.int64) + (1 << depth) // 2
    return backend.loop(depth, halve, (backend.zeros(shape, xp.int64), top))[0]


def owners(backend: Device, starts: Array, size: int) -> tuple[Array, Array]:
    """For each slot of a flat array, its series and its position in that series."""
    series = backend.series_of(starts, size)
    return series, backend.arange(size) - backend.take(starts, series)


def repeat(backend: Device, values: Array, starts: Array, *, size: int) -> Array:
    return backend.take(backend.xp.reshape(values, (-1,)), owners(backend, starts, size)[0])


def refresh_step(
    backend: Device, times: Array, starts: Array, counts: Array, now: Array, depth: int
) -> Array:
    """Each window's next refresh time after ``now``, or infinity when there is none."""
    xp = backend.xp
    passed = bisect(backend, times, starts, counts, now[:, None], depth=depth)
    following = xp.where(passed < counts, backend.take(times, starts + passed), math.inf)
    latest = xp.max(xp.where(counts > 0, following, -math.inf), axis=1)
    return xp.where(latest > -math.inf, latest, math.inf)


def first_columns(backend: Device, table: Array, *, count: int) -> Array:
    return table[:, : min(count, table.shape[1])]


def ranks(backend: Device, keep: Array, edges: Array) -> tuple[Array, Array]:
    """How many slots are kept before each slot, and before each of the ``edges``."""
    rank = backend.xp.cumulative_sum(backend.cast(keep, backend.xp.int64), include_initial=True)
    return rank, backend.take(rank, edges)


def ranked_slots(backend: Device, rank: Array, *, size: int) -> Array:
    slots = backend.xp.searchsorted(rank, backend.arange(size), side="right")
    return backend.xp.minimum(backend.cast(slots, backend.xp.int64) - 1, rank.shape[0] - 2)


def stencil(
    backend: Device, x: Array, runs: Runs, shifts: Array, weights: Array, live: Array
) -> Array:
    xp, (starts, counts) = backend.xp, runs
    series, position = owners(backend, starts, x.shape[0])
    first, last = backend.take(starts, series), backend.take(counts, series) - 1
    terms = xp.reshape(shifts, (-1,)), xp.reshape(weights, (-1,))

    def add(state: tuple[Array, Array]) -> tuple[Array, Array]:
        total, row = state
        shift, weight = (backend.take(table, row + series) for table in terms)
        source = first + xp.maximum(xp.minimum(position + shift, last), 0)
        term = weight * backend.cast(backend.take(x, source), xp.float64)
        return total + term, row + starts.shape[0]

    state = backend.zeros(x.shape[0], xp.float64), backend.zeros((), xp.int64)
    out = backend.loop(shifts.shape[0], add, state)[0]
    start, stop = backend.take(live[0, :], series), backend.take(live[1, :], series)
    return xp.where((position >= start) & (position < stop), out, 0.0)


def interpolate(
    backend: Device, x: Array, starts: Array, counts: Array, table: Array, rows: Array, scale: Array
) -> Array:
    xp, last = backend.xp, table.shape[1] - 1.0
    series, position = owners(backend, starts, x.shape[0])
    place = x * backend.take(scale, series)
    place = xp.where(place > 0, xp.minimum(place, last), 0.0)
    whole = xp.minimum(xp.floor(place), last - 1)
    knot = backend.cast(whole, xp.int64) + table.shape[1] * backend.take(rows, series)
    low, high = (backend.take(xp.reshape(table, (-1,)), knot + up) for up in (0, 1))
    used = (position >= 0) & (position < backend.take(counts, series))
    return xp.where(used, low + (high - low) * (place - whole), 0.0)


def scan(
    backend: Device, x: Array, runs: Runs, decay: Array, *, each: bool, centre: bool, depth: int
) -> Array:
    xp, (starts, counts) = backend.xp, runs
    series, position = owners(backend, starts, x.shape[0])
    slots = backend.arange(x.shape[0])
    total = backend.cast(x, xp.float64)
    if centre:
        total = total - backend.take(total, slots - position)

    def double(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        total, gain, reach = state
        joins = position >= reach
        total = xp.where(joins, total + gain * backend.take(total, slots - reach), total)
        return total, xp.where(joins, gain * backend.take(gain, slots - reach), gain), 2 * reach

    gain = backend.cast(backend.take(decay, series) if each else decay, xp.float64)
    total = backend.loop(depth, double, (total, gain, backend.zeros((), xp.int64) + 1))[0]
    return xp.where((position >= 0) & (position < backend.take(counts, series)), total, 0.0)


def lagged_product(
    backend: Device, x: Array, y: Array, starts: Array, counts: Array, lag: Array
) -> Array:
    """``x[m] * y[m + lag]`` in float64, and zero where either is outside the series."""
    xp = backend.xp
    series, position = owners(backend, starts, x.shape[0])
    later = backend.take(y, backend.arange(x.shape[0]) + lag)
    product = backend.cast(x, xp.float64) * backend.cast(later, xp.float64)
    return xp.where((position >= 0) & (position + lag < backend.take(counts, series)), product, 0.0)


def stride(
    backend: Device, x: Array, runs: Runs, first: Array, step: Array, targets: Array, *, size: int
) -> Array:
    xp, (starts, counts) = backend.xp, runs
    series, position = owners(backend, targets, size)
    source = backend.take(first, series) + position * backend.take(step, series)
    source = xp.maximum(xp.minimum(source, backend.take(counts, series) - 1), 0)
    return backend.take(x, backend.take(starts, series) + source)


def step_terms(
    backend: Device,
    times: Array,
    weights: Array,
    at: Array,
    after: Array,
    starts: Array,
    knots: Runs,
    *,
    depth: int,
) -> Array:
    """Each slot's weight times the step function of its series' column, at its time."""
    xp = backend.xp
    series = backend.series_of(starts, times.shape[0])
    first, count = (backend.take(table, series) for table in knots)
    passed = bisect(backend, times, first, count, times, depth=depth)
    knot = first + passed - 1
    exact = backend.take(times, knot) == times
    level = xp.where(exact, backend.take(at, knot), backend.take(after, knot))
    return xp.where(passed > 0, weights * level, 0.0)


def cells(backend: Device, tables: tuple[Array, ...], places: Array) -> Array:
    """``(B, *places.shape)``, from ``(B, d)`` tables that are laid side by side."""
    xp = backend.xp
    found = xp.take(xp.concat(tables, axis=1), xp.reshape(places, (-1,)), axis=1)
    return xp.reshape(found, (-1, *places.shape))
