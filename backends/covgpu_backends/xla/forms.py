"""The primitives that need a loop, a scatter or a sort, which the array API lacks."""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import lax

from covgpu_backends.layout import Array, Arrays, Runs
from covgpu_backends.portable import Term
from covgpu_backends.portable.device import Device
from covgpu_backends.portable.forms import owners, refresh_step

_POINTS = 1 << 16
"""Points spread at a time, which bounds the kernel values held."""
_ROW = 32
_TRUSTED = "promise_in_bounds"


def _live(backend: Device, starts: Array, counts: Array, size: int) -> tuple[Array, Array, Array]:
    series, position = owners(backend, starts.ravel(), size)
    return series, position, (position >= 0) & (position < backend.take(counts.ravel(), series))


def refresh(
    backend: Device, times: Array, starts: Array, counts: Array, *, capacity: int, depth: int
) -> tuple[Array, Array]:
    def following(now: Array) -> Array:
        return refresh_step(backend, times, starts, counts, now, depth)

    def record(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        step, now, grid = state
        return step + 1, following(now), grid.at[step].set(now)

    empty = jnp.full((capacity, len(starts)), jnp.inf)
    start = 0, following(-empty[0]), empty
    grid = lax.while_loop(lambda state: jnp.any(state[1] < jnp.inf), record, start)[2].T
    found = grid < jnp.inf
    last = jnp.max(jnp.where(found, grid, 0), axis=1, keepdims=True)
    return jnp.where(found, grid, last), found.sum(axis=1)


def stencil(
    backend: Device, x: Array, runs: Runs, terms: Sequence[Term], start: Array, stop: Array
) -> Array:
    """A few terms, as one pass. What all series share is not looked up for each slot."""
    starts, counts = runs
    series, position = owners(backend, starts.ravel(), x.size)

    def each(value: Array) -> Array:
        flat = jnp.broadcast_to(value, counts.shape).ravel()
        return backend.take(flat, series) if jnp.ndim(value) else value

    slots, count, total = jnp.arange(x.size), each(counts), 0.0
    for shift, weight in terms:
        source = slots + jnp.clip(each(shift), -position, count - 1 - position)
        total += each(weight) * backend.take(x, source).astype(jnp.float64)
    stop = count if stop is None else jnp.minimum(each(stop), count)
    return jnp.where((position >= jnp.maximum(each(start), 0)) & (position < stop), total, 0.0)


def scan(
    backend: Device, x: Array, runs: Runs, decay: Array, centre: Array, *, each: bool
) -> Array:
    starts, counts = runs
    series, position, live = _live(backend, starts, counts, x.size)
    origin = jnp.where(centre, backend.take(x, backend.take(starts, series)), 0)
    values = x.astype(jnp.float64) - origin
    decay = backend.take(decay, series) if each else decay
    gain = jnp.where(live & (position > 0), decay, 0).astype(jnp.float64)

    def compose(early: tuple[Array, Array], late: tuple[Array, Array]) -> tuple[Array, Array]:
        # No gain must forget what came before, and zero times NaN or infinity would not.
        gain = jnp.where((early[0] == 0) | (late[0] == 0), 0, early[0] * late[0])
        return gain, jnp.where(late[0] == 0, 0, early[1] * late[0]) + late[1]

    terms = gain, jnp.where(live, values, 0)
    if backend.is_gpu:
        return lax.associative_scan(compose, terms)[1]
    # A CPU runs a plain loop faster than a tree, and compiles it in a fiftieth of the time.
    return lax.scan(lambda total, term: (compose((1, total), term)[1],) * 2, 0.0, terms)[1]


def series_of(backend: Device, starts: Array, size: int) -> Array:
    marks = jnp.zeros(size, jnp.int32).at[starts[1:]].add(1, mode="drop")
    if backend.is_gpu:
        return jnp.cumsum(marks)
    return lax.scan(lambda total, mark: (total + mark,) * 2, jnp.int32(0), marks)[1]


def totals(backend: Device, x: Array, starts: Array, counts: Array) -> Array:
    """A scatter is slow, so it takes only the sums of rows that lie wholly within one series."""
    width = _ROW if x.size >= 2 * _ROW * starts.size else 1
    rows = jnp.pad(x.astype(jnp.float64), (0, -x.size % width)).reshape(-1, width)
    first, stop = starts.ravel(), (starts + counts).ravel()
    low = -(-first // width)
    high = jnp.maximum(stop // width, low)
    series, _, whole = _live(backend, low, high - low, len(rows))
    sums = jnp.where(whole, rows.sum(axis=1), 0)
    total = jax.ops.segment_sum(sums, series, starts.size, indices_are_sorted=True, mode=_TRUSTED)
    if width > 1:
        slots = jnp.stack([low - 1, high], axis=1)[..., None] * width + jnp.arange(width)
        within = (slots >= first[:, None, None]) & (slots < stop[:, None, None])
        total += jnp.where(within, backend.take(rows.ravel(), slots), 0).sum(axis=(1, 2))
    return total.reshape(starts.shape)


def dot(backend: Device, x: Array, y: Array, starts: Array, counts: Array, lag: Array) -> Array:
    later = backend.take(y, jnp.arange(y.size) + lag)
    product = x.astype(jnp.float64) * later.astype(jnp.float64)
    return totals(backend, product, starts, jnp.maximum(counts - lag, 0))


def nufft(
    backend: Device, x: Array, weights: Array, runs: Runs, table: Array, correction: Array
) -> Array:
    """Each point adds one run of cells to its series' grid, whose overhangs are then folded in."""
    (starts, counts), size, width = runs, 4 * correction.size, len(table)
    series, _, live = _live(backend, starts, counts, x.size)
    rows = lax.ScatterDimensionNumbers((1,), (), (0,))
    chunk = min(_POINTS, x.size)

    def spread(grids: Array, points: tuple[Array, Array, Array]) -> tuple[Array, None]:
        position, weight, row = points
        cell = jnp.clip(jnp.floor(position), 0, size - 1)
        u = (2 * (position - cell) - 1).astype(weight.dtype)[:, None]
        values = jnp.zeros((chunk, width), weight.dtype)
        for coefficient in table.T.astype(weight.dtype):
            values = values * u + coefficient
        first = row.astype(jnp.int64) * (size + width) + cell.astype(jnp.int64)
        terms = values * weight[:, None]
        return lax.scatter_add(grids, first[:, None], terms, rows, mode=_TRUSTED), None

    flats = jnp.where(live, x * size, 0), jnp.where(live, weights, 0), series
    points = tuple(jnp.pad(flat, (0, -x.size % chunk)).reshape(-1, chunk) for flat in flats)
    grids = lax.scan(spread, jnp.zeros(starts.size * (size + width), weights.dtype), points)[0]  # type: ignore[arg-type]
    grids = grids.reshape(*starts.shape, -1)
    folded = grids[..., :size].at[..., :width].add(grids[..., size:])
    periodic = jnp.roll(folded, 1 - width // 2, axis=-1)
    spectrum = jnp.fft.rfft(periodic)[..., : correction.size] * correction.astype(weights.dtype)
    return jnp.stack([spectrum.real, spectrum.imag], axis=-1)


def _argsort(keys: Array) -> Array:
    """Rows of float64, by radix in two halves: XLA sorts lone integers five times as fast."""
    bits, low = lax.bitcast_convert_type(keys, jnp.int64), (1 << 32) - 1
    bits = jnp.where(bits < 0, -(bits & (1 << 63) - 1), bits)
    place = jnp.arange(keys.shape[1])
    first = lax.sort(((bits & low) << 31) | place, is_stable=False) & (low >> 1)
    high = jnp.take_along_axis(bits, first, axis=1, mode="clip") & ~low
    second = lax.sort(high | place, is_stable=False) & low
    return jnp.take_along_axis(first, second, axis=1, mode="clip")


def step_gram(backend: Device, flats: Arrays, runs: Runs, sides: Arrays, *, span: int) -> Array:
    """Sort each window, and cut it into blocks of a few ticks.

    The columns' levels at the start of each block meet the rows' weights in one matrix product.
    A change of level within a block is then added against each later tick of that block.
    """
    (times, weights, at, after), (starts, counts), (rows, columns) = flats, runs, sides
    batch, width = starts.shape
    series, position, live = _live(backend, starts, counts, times.size)
    slots = starts[:, :1] + jnp.arange(span)
    in_window = backend.take(series, slots) // width == jnp.arange(batch)[:, None]
    inside = backend.take(live, slots) & in_window & (slots < times.size)
    keys = jnp.where(inside, backend.take(times, slots), jnp.inf)
    order = _argsort(keys)
    keys, slots = jnp.take_along_axis(keys, order, axis=1, mode="clip"), starts[:, :1] + order

    def ordered(flat: Array) -> Array:
        return jnp.where(keys < jnp.inf, backend.take(flat, slots), 0).astype(jnp.float64)

    asset = backend.take(series, slots) % width
    places = (jnp.full(width, x.size).at[x].set(jnp.arange(x.size)) for x in sides)
    row, column = (place[asset] for place in places)
    weight, exact, held = ordered(weights), ordered(at), ordered(after)
    before = ordered(jnp.where(position > 0, jnp.roll(after, 1), 0))
    index, fresh = jnp.arange(span), keys != jnp.roll(keys, 1, axis=1)
    tie_start = lax.cummax(jnp.where(fresh, index, 0), axis=1)
    is_last = jnp.roll(fresh, -1, axis=1)
    tie_end = lax.cummin(jnp.where(is_last, index + 1, span), axis=1, reverse=True)
    changes = (exact - before, tie_start), (held - exact, tie_end)

    # A spare row and column take the series that were not asked for, so no index is out of range.
    height, breadth = rows.size + 1, columns.size + 1
    length = math.gcd(max(16, 1 << ((height + breadth) // 16).bit_length()), span)
    window, blocks = jnp.arange(batch)[:, None], span // length

    def table(block: Array, side: Array, size: int, values: Array) -> Array:
        cells = (window * blocks + jnp.minimum(block, blocks - 1)) * size + side
        flat = jnp.zeros(batch * blocks * size).at[cells]
        sums = flat.add(jnp.where(block < blocks, values, 0), mode=_TRUSTED)
        return sums.reshape(batch, -1, size)

    masses = table(index // length, row, height, weight)
    steps, firsts = (jnp.concat(each, axis=1) for each in zip(*changes, strict=True))
    levels = table(-(-firsts // length), jnp.tile(column, 2), breadth, steps)
    total = backend.matmul(masses.mT, _running(backend, levels)).ravel()
    cell = ((window * height + row) * breadth).ravel()

    def within(total: Array, anchor: Array, *parts: tuple[Array, Array]) -> Array:
        """Each change against the ticks, from its first on, in the block that holds ``anchor``."""
        start = jnp.minimum(anchor // length, blocks - 1) * length
        parts = tuple((jnp.where(first > start, c, 0), first - start) for c, first in parts)
        start += window * span

        def add(offset: Array, total: Array) -> Array:
            mass, target = (t.at[start + offset].get(mode=_TRUSTED) for t in (weight.ravel(), cell))
            change = sum(jnp.where(offset >= first, c, 0) for c, first in parts)
            return total.at[target + column].add(mass * change, mode=_TRUSTED)

        return lax.fori_loop(1, length, add, total)

    # Both changes take one pass, unless a run of equal times ends inside a later block.
    straddles = (tie_end // length > tie_start // length) & (tie_end % length > 0)
    late = jnp.where(straddles, held - exact, 0)
    total = within(total, tie_start, *changes)
    total = lax.cond(late.any(), lambda t: within(t, tie_end, (late, tie_end)), lambda t: t, total)
    return total.reshape(batch, height, breadth)[:, :-1, :-1].astype(weights.dtype)


def _running(backend: Device, table: Array) -> Array:
    """Running sums along axis 1, mostly as a matrix product."""
    batch, length, width = table.shape
    group = math.gcd(length, 16)
    inner = backend.matmul(jnp.tri(group), table.reshape(batch, -1, group, width))
    ends = inner[:, :, -1:]
    return (inner + (jnp.cumsum(ends, axis=1) - ends)).reshape(table.shape)
