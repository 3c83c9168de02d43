"""Allocates results and sizes the launches. Nothing here waits for the device but ``to_host``."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from covgpu_backends import gridding
from covgpu_backends.cuda.launch import CHUNK, THREADS, Launcher, chunks
from covgpu_backends.layout import Array, Floats, Ints, Layout
from covgpu_backends.portable.backend import Backend, random_key
from covgpu_backends.registry import get_backend

_NARROW = 8
"""Up to this many series, refresh time takes a thread a window rather than a block."""
_SMALL = 128
"""Up to this many rows, matrices are factorised as one batch."""
_COLUMNS = 16
"""The columns that one block of the step Gram takes."""


def _blocks(items: int, each: int = THREADS) -> int:
    return -(-items // each)


class CudaBackend(Backend):
    name = "cupy"
    is_gpu = True
    block_bytes = batch_bytes = 2 << 30

    def __init__(self, cp: Any, cpx: Any, xp: Any, device: Any = None) -> None:
        super().__init__(xp, device)
        self.cp, self.cpx, self.launch = cp, cpx, Launcher(cp)

    def __reduce__(self) -> tuple[Any, ...]:
        return get_backend, (self.name,)

    def warm_up(self) -> None:
        points = self.asarray(np.linspace(0, 1, 4))
        self.to_host(self.gram(self.nufft(points, points, Layout.packed([[4]]), np.array(2))))

    def describe(self) -> str:
        runtime = self.cp.cuda.runtime
        return str(runtime.getDeviceProperties(runtime.getDevice())["name"].decode())

    def asarray(self, host: ArrayLike, dtype: Any = None) -> Array:
        return self.cp.asarray(np.asarray(host), dtype=dtype)

    def to_host(self, array: Array) -> NDArray[Any]:
        return np.asarray(self.cp.asnumpy(array))

    def synchronize(self, array: Array) -> None:
        self.cp.cuda.runtime.deviceSynchronize()

    def free_memory(self) -> int:
        return int(
            self.cp.cuda.runtime.memGetInfo()[0] + self.cp.get_default_memory_pool().free_bytes()
        )

    def _factorise(self, routine: Callable[[Array], Any], matrices: Array) -> Any:
        """CuPy gives any stack, even of one, to routines that are meant for small matrices."""
        xp, side = self.xp, matrices.shape[-1]
        with self.cpx.errstate(linalg="raise"):  # cuSOLVER fails in silence by default
            if side <= _SMALL:
                return routine(matrices)
            flat = xp.reshape(matrices, (-1, side, side))
            results = [routine(flat[at, ...]) for at in range(flat.shape[0])]

        def stacked(parts: Sequence[Array]) -> Array:
            return xp.reshape(xp.stack(parts), (*matrices.shape[:-2], *parts[0].shape))

        if isinstance(results[0], tuple):
            return tuple(map(stacked, zip(*results, strict=True)))
        return stacked(results)

    def eigh(self, matrices: Array) -> tuple[Array, Array]:
        values, vectors = self._factorise(super().eigh, matrices)
        return values, vectors

    def eigvalsh(self, matrices: Array) -> Array:
        return self._factorise(super().eigvalsh, matrices)

    def inv(self, matrices: Array) -> Array:
        return self._factorise(super().inv, matrices)

    def cholesky(self, matrices: Array) -> Array:
        return self._factorise(super().cholesky, matrices)

    def search(self, times: Array, layout: Layout, queries: Array) -> Array:
        out = self.cp.empty((*layout.shape, queries.shape[1]), dtype=self.xp.int64)
        sizes = layout.counts.size, layout.shape[1], queries.shape[1]
        self.launch("search", 8, _blocks(out.size), times, *layout.flat(), queries, *sizes, out)
        return out

    def _refresh(self, times: Array, layout: Layout, capacity: int) -> tuple[Array, Ints]:
        batch, width = layout.shape
        grid, lengths = (
            self.cp.empty((batch, capacity), dtype=self.xp.float64),
            self.cp.empty(batch, dtype=self.xp.int64),
        )
        starts, counts = layout.flat()
        name, blocks = (
            ("refresh_narrow", _blocks(batch)) if width <= _NARROW else ("refresh_wide", batch)
        )
        cursors = self.asarray(starts)
        self.launch(
            name,
            8,
            blocks,
            times,
            cursors,
            starts + counts,
            counts,
            batch,
            width,
            capacity,
            grid,
            lengths,
        )
        return grid, self.to_host(lengths)

    def _stencil(
        self, x: Array, layout: Layout, shifts: Ints, weights: Floats, live: Ints, dtype: Any
    ) -> Array:
        out = self.cp.empty(x.size, dtype=dtype)
        name = "stencil_double" if dtype == self.xp.float64 else "stencil_float"
        tables = *layout.flat(), shifts, weights, live
        self.launch(
            name,
            self.itemsize(x),
            _blocks(x.size),
            x,
            *tables,
            layout.counts.size,
            len(shifts),
            x.size,
            out,
        )
        return out

    def interpolate(
        self, x: Array, layout: Layout, table: Array, rows: ArrayLike, scale: ArrayLike
    ) -> Array:
        out = self.cp.empty(x.size, dtype=self.xp.float64)
        tables = *layout.flat(), table, layout.each(rows), layout.each(scale, np.float64)
        sizes = layout.counts.size, table.shape[1], x.size
        self.launch("interpolate", 8, _blocks(x.size), x, *tables, *sizes, out)
        return out

    def scan(
        self,
        x: Array,
        layout: Layout,
        *,
        decay: ArrayLike = 1.0,
        decays: Array | None = None,
        centre: bool = False,
    ) -> Array:
        wide, tiles, itemsize = self.xp.float64, _blocks(x.size, CHUNK), self.itemsize(x)
        gain = (
            self.asarray(layout.each(decay, np.float64))
            if decays is None
            else self.cast(decays, wide)
        )
        out, carries = self.cp.empty(x.size, dtype=wide), self.cp.empty((tiles, 2), dtype=wide)
        inputs = (
            x,
            *map(self.asarray, layout.flat()),
            gain,
            decays is None,
            centre,
            layout.counts.size,
            x.size,
        )
        self.launch("scan_tiles", itemsize, tiles, *inputs, False, carries, out)
        self.launch("scan_carries", itemsize, 1, carries, tiles)
        self.launch("scan_tiles", itemsize, tiles, *inputs, True, carries, out)
        return out

    def dot(self, x: Array, y: Array, layout: Layout, lag: int = 0) -> Array:
        out, (starts, counts) = self.zeros(layout.shape, self.xp.float64), layout.flat()
        counts = np.maximum(counts - lag, 0)
        work = chunks(counts)
        self.launch("dot", self.itemsize(x), len(work), x, y, starts, counts, work, lag, out)
        return out

    def nufft(
        self, x: Array, weights: Array, layout: Layout, frequencies: Ints, *, rough: bool = False
    ) -> Array:
        xp, itemsize, most = self.xp, self.itemsize(weights), int(frequencies.max())
        size, width = int(gridding.grid_size(most)), gridding.kernel_width(rough, itemsize)
        grids, (starts, counts) = self.zeros((*layout.shape, size), weights.dtype), layout.flat()
        work, table = chunks(counts), gridding.polynomials(width)
        name = "spread_fine" if width == gridding.FINE else "spread_coarse"
        self.launch(name, itemsize, len(work), x, weights, starts, counts, work, table, size, grids)
        spectrum = xp.fft.rfft(grids)[..., :most] * self.asarray(
            gridding.correction(size, width)[:most], weights.dtype
        )
        return xp.stack([xp.real(spectrum), xp.imag(spectrum)], axis=-1)

    def step_gram(
        self,
        times: Array,
        weights: Array,
        at: Array,
        after: Array,
        layout: Layout,
        rows: Ints,
        columns: Ints,
    ) -> Array:
        out = self.zeros((layout.shape[0], rows.size, columns.size), self.xp.float64)
        probes, knots = layout[:, rows].flat(), layout[:, columns].flat()
        work = chunks(probes[1])
        blocks = len(work) * _blocks(columns.size, _COLUMNS)
        flats = times, weights, at, after
        self.launch(
            "step_gram",
            self.itemsize(weights),
            blocks,
            *flats,
            *probes,
            *knots,
            work,
            rows.size,
            columns.size,
            out,
        )
        return self.cast(out, weights.dtype)

    def random(self, seed: int, stream: int, paths: Ints, packed: Layout, *, normal: bool) -> Array:
        if not packed.total:
            return self.asarray([0.5])
        out, (starts, counts) = self.cp.empty(packed.total, dtype=self.xp.float64), packed.flat()
        work = chunks(counts)
        self.launch(
            "draw",
            8,
            len(work),
            random_key(seed, stream),
            paths,
            starts,
            counts,
            work,
            packed.shape[1],
            normal,
            out,
        )
        return out
