"""Allocates results and deals the kernels' work out to threads."""

import contextlib
import functools
import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from covgpu_backends import gridding
from covgpu_backends.blas import single_threaded_blas
from covgpu_backends.cpu import philox, segments, small_matrices, spread, sweep, threads
from covgpu_backends.cpu.threads import Item, Result
from covgpu_backends.cpu.tiles import TILE, aligned_rows
from covgpu_backends.layout import Array, Arrays, Floats, Ints, Layout
from covgpu_backends.portable.backend import Backend, Steps, random_key
from covgpu_backends.registry import get_backend

_NARROW = 6
"""Tuned: up to this many series a side, merging each pair beats sorting all of them together."""
_SLAB = 12, 24
"""Tuned: each series' ticks in a slab of the sweep; twice as many once sums outgrow the cache."""
_FACTORED = 16
"""Tuned: from this size on, it pays to ask of each matrix in turn whether it is definite."""
_CACHED = 1000
"""Tuned: the most series whose sums fit the cache."""


def _split(kernel: Callable[..., None], costs: Ints, *arguments: Any) -> None:
    threads.split(functools.partial(kernel, *arguments), costs)


def _is_definite(matrices: Array) -> bool:
    try:
        np.linalg.cholesky(matrices)
    except np.linalg.LinAlgError:
        return False
    return True


class CpuBackend(Backend):
    name = "numpy"
    batch_bytes = 8 << 20  # small enough that the allocator reuses pages, and caches help
    nufft_bytes = 0

    def __init__(self) -> None:
        super().__init__(np)
        # glibc keeps twice the largest block, under 32 MB, that it has seen freed. Without this
        # one it returns each batch's pages, and faulting them in again doubles a sweep's time.
        np.empty(31 << 20, np.uint8)

    def __reduce__(self) -> tuple[Any, ...]:
        return get_backend, (self.name,)

    def describe(self) -> str:
        return f"{super().describe()}, {threads.available()} threads"

    def run(self, form: Callable[..., Any], *arrays: Any, **static: Any) -> Array:
        return form(self, *arrays, **static)

    def to_host(self, array: Array) -> NDArray[Any]:
        return np.asarray(array)

    def take(self, flat: Array, index: Array) -> Array:
        return flat.take(index, mode="clip")

    def with_diagonal(self, matrices: Array, diagonal: Array) -> Array:
        if diagonal.shape != matrices.shape[:-1]:
            return super().with_diagonal(matrices, diagonal)
        out = matrices.astype(np.result_type(matrices, diagonal))
        np.einsum("...ii->...i", out)[...] = diagonal
        return out

    def positive_part(self, matrices: Array) -> Array:
        # Most are definite already, which a factorization shows at a tenth of the cost.
        if matrices.shape[-1] < _FACTORED:
            return matrices if _is_definite(matrices) else super().positive_part(matrices)
        mended = matrices.copy()
        for matrix in mended:
            if not _is_definite(matrix):
                values, vectors = np.linalg.eigh(matrix)
                missing = vectors[:, values < 0] * np.sqrt(-values[values < 0])
                matrix += missing @ missing.T
        return mended

    def inverse_and_logdet(self, matrices: Array) -> tuple[Array, Array]:
        if (side := matrices.shape[-1]) > small_matrices.LARGEST:
            return super().inverse_and_logdet(matrices)
        inverses = np.array(matrices, order="C").reshape(-1, side, side)
        logdets = np.empty(len(inverses), matrices.dtype)
        _split(small_matrices.invert, np.full(len(inverses), side**3 // 8), inverses, logdets)
        return inverses.reshape(matrices.shape), logdets.reshape(matrices.shape[:-2])

    def concurrency(self) -> int:
        return threads.available()

    def map(self, work: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
        with contextlib.nullcontext() if threads.is_worker() else single_threaded_blas():
            yield from threads.imap(work, items)

    def search(self, times: Array, layout: Layout, queries: Array) -> Array:
        return self._on_grid(segments.search, (times,), layout, queries, np.int64)

    def sample(self, times: Array, values: Array, layout: Layout, queries: Array) -> Array:
        return self._on_grid(segments.sample, (times, values), layout, queries, values.dtype)

    def _on_grid(
        self, kernel: Any, flats: tuple[Array, ...], layout: Layout, queries: Array, dtype: Any
    ) -> Array:
        out = np.empty((layout.counts.size, queries.shape[1]), dtype)
        costs = layout.each(4 * queries.shape[1])
        _split(kernel, costs, *flats, layout.flat(), np.array(queries, order="C"), out)
        return out.reshape(*layout.shape, -1)

    def _refresh(self, times: Array, layout: Layout, capacity: int) -> tuple[Array, Ints]:
        grid, lengths = np.empty((layout.shape[0], capacity)), np.empty(layout.shape[0], np.int64)
        tables = layout.starts.copy(), layout.counts.copy()
        _split(segments.refresh, layout.counts.sum(axis=1), times, *tables, grid, lengths)
        return grid, lengths

    def _stencil(
        self, x: Array, layout: Layout, shifts: Ints, weights: Floats, live: Ints, dtype: Any
    ) -> Array:
        out, runs = np.empty(x.size, dtype), layout.flat()
        _split(segments.stencil, runs[1], x, runs, (shifts, weights, live), out)
        return out

    def interpolate(
        self, x: Array, layout: Layout, table: Array, rows: ArrayLike, scale: ArrayLike
    ) -> Array:
        out, runs = np.empty(x.size), layout.flat()
        table = np.require(table, requirements=["C", "W"])
        tables = table, layout.each(rows), layout.each(scale, np.float64)
        _split(segments.interpolate, runs[1], x, runs, tables, out)
        return out

    def _scan(self, x: Array, layout: Layout, gain: Array, each: bool, centre: bool) -> Array:
        out, runs = np.empty(x.size), layout.flat()
        _split(segments.scan, runs[1], x, runs, gain, each, centre, out)
        return out

    def dot(self, x: Array, y: Array, layout: Layout, lag: int = 0) -> Array:
        out, (starts, counts) = np.empty(layout.counts.size), layout.flat()
        _split(segments.dot, counts, x, y, starts, counts, lag, out)
        return out.reshape(layout.shape)

    def stride(
        self, x: Array, layout: Layout, packed: Layout, first: ArrayLike = 0, step: ArrayLike = 1
    ) -> Array:
        out, runs = np.zeros(self.padded(packed.total), x.dtype), packed.flat()
        moves = layout.each(first), layout.each(step)
        _split(segments.stride, runs[1], x, layout.flat(), moves, runs, out)
        return out

    def compress(self, keep: Array, layout: Layout) -> tuple[Array, Layout]:
        slots = np.flatnonzero(keep)
        before, through = np.searchsorted(slots, [layout.starts, layout.starts + layout.counts])
        return slots if slots.size else np.zeros(1, np.int64), Layout.packed(through - before)

    def repeat(self, values: ArrayLike | Array, layout: Layout, size: int) -> Array:
        lengths = np.diff(layout.starts.flat[1:], prepend=0, append=size)
        return np.repeat(np.reshape(values, -1), lengths)

    def nufft(
        self, x: Array, weights: Array, layout: Layout, frequencies: Ints, *, rough: bool = False
    ) -> Array:
        width, most = gridding.kernel_width(rough, weights.itemsize), int(frequencies.max())
        (starts, counts), needed = layout.flat(), layout.each(frequencies)
        # A series' grid depends on its own needs alone, so its neighbours cannot change a digit.
        sizes = gridding.grid_size(needed)
        out = np.zeros((counts.size, most), np.result_type(weights.dtype, np.complex64))

        def transform(low: int, high: int) -> None:
            for size in set(sizes[low:high].tolist()):
                series, kept = low + np.flatnonzero(sizes[low:high] == size), min(size // 4, most)
                together = max((1 << 15) // size, 1)  # stay in cache from spreading to the FFT
                table, correction = gridding.polynomials(width), gridding.correction(size, width)
                for at in range(0, series.size, together):
                    part = series[at : at + together]
                    grids = spread.spread(x, weights, (starts[part], counts[part]), table, size)
                    out[part, :kept] = np.fft.rfft(grids)[:, :kept] * correction[:kept]

        threads.split(transform, 4 * counts + sizes)
        return out.view(weights.dtype).reshape(*layout.shape, most, 2)

    def step_gram(
        self, times: Array, steps: Steps, layout: Layout, rows: Ints, columns: Ints
    ) -> Array:
        flats = times, *steps
        if columns.size > max(2 * rows.size, TILE):
            return self._swept(flats, layout, columns, rows, mirrored=True).mT
        if max(rows.size, columns.size) > _NARROW:
            return self._swept(flats, layout, rows, columns, mirrored=False)
        out = np.empty((layout.shape[0], rows.size, columns.size))
        runs = layout.starts.copy(), layout.counts.copy()
        _split(sweep.merge, layout.counts.sum(axis=1), flats, runs, (rows, columns), out)
        return out.astype(steps.weights.dtype, copy=False)

    def _swept(
        self, flats: Arrays, layout: Layout, rows: Ints, columns: Ints, *, mirrored: bool
    ) -> Array:
        (times, weights, at, _), windows = flats, layout.shape[0]
        tiles = -(-columns.size // TILE)
        room = self.working_memory() // (64 * rows.size * tiles * TILE)
        stretches = max(min(-(-threads.available() // windows), room), 1)
        square = np.array_equal(rows, columns)

        def stretch(task: tuple[int, Floats]) -> tuple[int, Floats]:
            window, edges = task
            row_of, column_of = np.full((2, layout.shape[1]), -1)
            reach = np.zeros((2, layout.shape[1]), np.int64)
            row_of[rows], column_of[columns] = np.arange(rows.size), np.arange(columns.size)
            reach[int(mirrored), rows] = tiles
            if halved := square and (ranks := _uneven(layout.counts[window, rows])) is not None:
                column_of[columns], reach[:, rows] = ranks, [ranks // TILE + 1, ranks // TILE]
            depth = reach.max(axis=1).sum()
            sums = aligned_rows(depth * rows.size).reshape(depth, rows.size, TILE)
            sweep.sweep(flats, layout[window].flat(), (row_of, column_of), edges, reach, sums)
            table = sums.transpose(1, 0, 2).reshape(rows.size, -1)
            if not halved:
                return window, table[:, : columns.size]
            matrix = table.take(column_of[columns], axis=1)
            busier = np.argsort(column_of[columns])[: (tiles - 1) * TILE]
            matrix[busier] += table[:, tiles * TILE :].T
            return window, matrix

        tasks = (
            (window, edges)
            for window in range(windows)
            for edges in _slab_edges(times, layout[window], stretches)
        )
        out = np.zeros((windows, rows.size, columns.size))
        for window, matrix in threads.imap(stretch, tasks):
            out[window] += matrix
        column_of = np.full(layout.shape[1], -1)
        column_of[columns] = np.arange(columns.size)
        if (both := np.flatnonzero(column_of[rows] >= 0)).size:
            out[:, both, column_of[rows[both]]] = self.dot(weights, at, layout[:, rows[both]])
        return out.astype(weights.dtype, copy=False)

    def random(self, seed: int, stream: int, paths: Ints, packed: Layout, *, normal: bool) -> Array:
        out, runs = np.empty(self.padded(packed.total)), packed.flat()
        out[-1] = 0.5
        _split(philox.draw, runs[1], random_key(seed, stream), paths, runs, normal, out)
        return out


def _uneven(counts: Ints) -> Ints | None:
    """Ranks from the busiest down, if it pays for each series to visit only the busier tiles."""
    ranks = np.argsort(np.argsort(-counts, kind="stable"))
    # A visit takes two terms, or three at shared times; a second history costs some four tiles.
    work = counts @ (2.5 * (ranks // TILE) + 5)
    return ranks if work < counts.sum() * -(-counts.size // TILE) else None


def _slab_edges(times: Array, window: Layout, stretches: int) -> list[Floats]:
    """Times that cut a window into slabs of about equal tick counts, grouped into stretches."""
    width = window.counts.size
    slab, samples = max(2048, _SLAB[width > _CACHED] * width), 16
    stop = int(window.starts[-1] + window.counts[-1])
    quantiles = np.sort(times[int(window.starts[0]) : stop : slab // samples])[samples::samples]
    edges = np.concatenate([[-math.inf], quantiles, [math.inf]])
    cuts = np.unique(np.linspace(0, edges.size - 1, stretches + 1).astype(int))
    return [edges[cuts[k] : cuts[k + 1] + 1] for k in range(cuts.size - 1)]
