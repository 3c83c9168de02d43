"""Allocates results and sizes the launches. Only ``to_host`` and the solvers wait for the card."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike, NDArray

from covgpu_backends import gridding
from covgpu_backends.cuda import doubling
from covgpu_backends.cuda.launch import CHUNK, THREADS, Launcher, chunks
from covgpu_backends.cuda.tables import TableCache
from covgpu_backends.layout import Array, Floats, Ints, Layout
from covgpu_backends.portable.backend import Backend, Form, Steps, random_key
from covgpu_backends.portable.device import State
from covgpu_backends.registry import get_backend
from covgpu_backends.stages import map_arrays

_NARROW = 8
"""Up to this many series, refresh time takes a thread a window rather than a block."""
_SMALL = 128
"""Up to this many rows, matrices are factorised as one batch."""
_JACOBI_BYTES, _JACOBI_BATCH = 8 << 10, 1 << 16
"""The batched eigensolver takes about a thousand numbers for any matrix, and counts them in 32
bits; so it gets no more matrices at a time than this."""
_PLANS = 8
"""cuFFT's cached plans may hold one part in so many of the free memory."""
HOST_ENTRIES = 1 << 14
"""A launch takes the host about as long as NumPy takes over an array of so many entries."""
_COLUMNS = 16
"""The columns that one block of the step Gram takes."""


def _blocks(items: int, each: int = THREADS) -> int:
    return -(-items // each)


class CudaBackend(Backend):
    name = "cupy"
    is_gpu = True
    block_bytes = batch_bytes = 2 << 30
    unchecked_turns = 8

    def __init__(self, cp: Any, cpx: Any, xp: Any, device: Any = None, card: int = 0) -> None:
        super().__init__(xp, device)
        self.cp, self.cpx, self.card = cp, cpx, card
        self.launch = Launcher(cp, card, TableCache(cp, xp))
        self._cards = {card: self}

    def on(self, card: int) -> "CudaBackend":
        if card not in self._cards:
            self._cards[card] = CudaBackend(self.cp, self.cpx, self.xp, self.device, card)
            self._cards[card]._cards = self._cards
        return self._cards[card]

    def active(self) -> AbstractContextManager[object]:
        return cast("AbstractContextManager[object]", self.cp.cuda.Device(self.card))

    def __reduce__(self) -> tuple[Any, ...]:
        return get_backend, (self.name,)

    def warm_up(self) -> None:
        """Our kernels, cuFFT, cuBLAS and cuSOLVER, so that a missing one shows at once."""
        points = self.asarray(np.linspace(0, 1, 4))
        square = self.gram(self.nufft(points, points, Layout.packed([[4]]), np.array(2)))
        self.to_host(self.eigh(square)[0])

    def describe(self) -> str:
        runtime = self.cp.cuda.runtime
        return str(runtime.getDeviceProperties(self.card)["name"].decode())

    def asarray(self, host: ArrayLike, dtype: Any = None) -> Array:
        with self.active():
            return self.cp.asarray(np.asarray(host), dtype=dtype)

    def call(self, stage: Callable[..., State], *arguments: Any, **static: Any) -> State:
        with self.active():
            return stage(*arguments, **static)

    def run(self, form: Form, *arrays: Any, **static: Any) -> Array:
        leaves: list[Any] = []
        map_arrays(leaves.append, arrays)
        sent = iter(self.call(self.launch.tables, [a for a in leaves if isinstance(a, np.ndarray)]))
        moved = map_arrays(lambda a: next(sent) if isinstance(a, np.ndarray) else a, arrays)
        return self.call(form, self, *moved, **static)

    def run_on_tables(self, form: Form, size: float, *arrays: Any, **static: Any) -> Any:
        if size > HOST_ENTRIES:
            return self.run(form, *arrays, **static)
        found = get_backend("numpy").run(form, *map_arrays(self.to_host, arrays), **static)
        return map_arrays(self.asarray, found)

    def take(self, flat: Array, index: Array) -> Array:
        return self.xp.clamped_take(flat, index, flat.shape[0] - 1)

    def positive_power(self, values: Array, power: float) -> Array:
        return self.xp.positive_power(values, power)

    def table(self, host: ArrayLike) -> Array:
        with self.active():
            return self.launch.tables([np.asarray(host)])[0]

    def to_host(self, array: Array) -> NDArray[Any]:
        return np.asarray(self.cp.asnumpy(array))

    def synchronize(self, array: Array) -> None:
        with self.active():
            self.cp.cuda.runtime.deviceSynchronize()

    def free_memory(self) -> int:
        """What the card has, or what the pool's limit leaves, whichever is less."""
        with self.active():
            pool = self.cp.get_default_memory_pool()
            free, limit = self.cp.cuda.runtime.memGetInfo()[0] + pool.free_bytes(), pool.get_limit()
            return int(min(free, limit - pool.used_bytes()) if limit else free)

    def _trim_plans(self) -> None:
        """Each day's sizes make a new plan, whose work area would otherwise stay taken."""
        plans = self.cp.fft.config.get_plan_cache()
        if plans.get_curr_memsize() > max(self.free_memory() // _PLANS, 0):
            plans.clear()

    def _factorise(self, routine: Callable[[Array], Any], matrices: Array) -> Any:
        """CuPy gives any stack, even of one, to routines that are meant for small matrices."""
        xp, side = self.xp, matrices.shape[-1]
        with self.cpx.errstate(linalg="raise"):  # cuSOLVER fails in silence by default
            flat = xp.reshape(matrices, (-1, side, side))
            if side > _SMALL:
                results = [routine(flat[at, ...]) for at in range(flat.shape[0])]
            else:
                size = _JACOBI_BYTES + 32 * side**2
                runs = self.blocks(flat.shape[0], size, "One matrix", _JACOBI_BATCH * size)
                results = [routine(flat[run, ...]) for run in runs]

        def stacked(parts: Sequence[Array]) -> Array:
            whole = xp.stack(parts) if side > _SMALL else xp.concat(parts)
            return xp.reshape(whole, (*matrices.shape[:-2], *whole.shape[1:]))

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

    def inverse_and_logdet(self, matrices: Array) -> tuple[Array, Array]:
        """Both from one Cholesky factor, where ``inv`` and ``slogdet`` would each take an LU."""
        xp, root = self.xp, self.cholesky(matrices)

        def invert(lower: Array) -> Array:
            identity = xp.broadcast_to(self.eye(lower.shape[-1], lower.dtype), lower.shape)
            return self.cpx.scipy.linalg.solve_triangular(lower, identity, lower=True)

        inverse = self.gram(xp.matrix_transpose(self._factorise(invert, root)))
        return inverse, 2 * xp.sum(xp.log(self.diagonal(root)), axis=-1)

    def search(self, times: Array, layout: Layout, queries: Array) -> Array:
        out = self.cp.empty((*layout.shape, queries.shape[1]), dtype=self.xp.int64)
        sizes = layout.counts.size, layout.shape[1], queries.shape[1]
        self.launch("search", 8, _blocks(out.size), times, *layout.flat(), queries, *sizes, out)
        return out

    def _refresh(self, times: Array, layout: Layout, capacity: int) -> tuple[Array, Ints]:
        if doubling.is_worthwhile(layout, capacity):
            return doubling.refresh(self, times, layout, capacity)
        batch, width = layout.shape
        grid = self.cp.empty((batch, capacity), dtype=self.xp.float64)
        lengths, (starts, counts) = self.cp.empty(batch, dtype=self.xp.int64), layout.flat()
        name = "refresh_narrow" if width <= _NARROW else "refresh_wide"
        blocks = _blocks(batch) if width <= _NARROW else batch
        tables = self.asarray(starts), starts + counts, counts  # the first are cursors, and move
        self.launch(name, 8, blocks, times, *tables, batch, width, capacity, grid, lengths)
        return grid, self.to_host(lengths)

    def _stencil(
        self, x: Array, layout: Layout, shifts: Ints, weights: Floats, live: Ints, dtype: Any
    ) -> Array:
        out = self.cp.empty(x.size, dtype=dtype)
        name = "stencil_double" if dtype == self.xp.float64 else "stencil_float"
        narrow = self.itemsize(x) == self.itemsize(out) == 4
        tables = *layout.flat(), shifts, weights.astype("f4" if narrow else "f8"), live
        sizes = layout.counts.size, len(shifts), x.size
        self.launch(name, self.itemsize(x), _blocks(x.size), x, *tables, *sizes, out)
        return out

    def interpolate(
        self, x: Array, layout: Layout, table: Array, rows: ArrayLike, scale: ArrayLike
    ) -> Array:
        out = self.cp.empty(x.size, dtype=self.xp.float64)
        tables = *layout.flat(), table, layout.each(rows), layout.each(scale, np.float64)
        sizes = layout.counts.size, table.shape[1], x.size
        self.launch("interpolate", 8, _blocks(x.size), x, *tables, *sizes, out)
        return out

    def _scan(self, x: Array, layout: Layout, gain: Array, each: bool, centre: bool) -> Array:
        wide, tiles, itemsize = self.xp.float64, _blocks(x.size, CHUNK), self.itemsize(x)
        gain = gain if each else self.cast(gain, wide)
        out, carries = self.cp.empty(x.size, dtype=wide), self.cp.empty((tiles, 2), dtype=wide)
        inputs = x, *layout.flat(), gain, each, centre, layout.counts.size, x.size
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
        work, table = chunks(counts), gridding.polynomials(width).astype(f"f{itemsize}")
        # Sent with the kernel's polynomials, which the launch then finds on the card.
        correction = gridding.correction(size, width).astype(table.dtype)
        correction = self.launch.tables([correction, table])[0]
        name = "spread_fine" if width == gridding.FINE else "spread_coarse"
        self.launch(name, itemsize, len(work), x, weights, starts, counts, work, table, size, grids)
        self._trim_plans()
        spectrum = xp.fft.rfft(grids)[..., :most] * correction[:most]
        return xp.stack([xp.real(spectrum), xp.imag(spectrum)], axis=-1)

    def step_gram(
        self, times: Array, steps: Steps, layout: Layout, rows: Ints, columns: Ints
    ) -> Array:
        weights = steps.weights
        out = self.zeros((layout.shape[0], rows.size, columns.size), self.xp.float64)
        probes, knots = layout[:, rows].flat(), layout[:, columns].flat()
        work = chunks(probes[1])
        blocks = len(work) * _blocks(columns.size, _COLUMNS)
        later, mirrored = weights, np.array_equal(rows, columns)
        if mirrored:
            total = self.repeat(self.totals(weights, layout), layout, weights.size)
            later = self.cast(total - self.scan(weights, layout), weights.dtype)
        inputs = times, *steps, later, *probes, *knots, work
        sizes = rows.size, columns.size
        self.launch("step_gram", self.itemsize(weights), blocks, *inputs, *sizes, mirrored, out)
        return self.cast(out, weights.dtype)

    def random(self, seed: int, stream: int, paths: Ints, packed: Layout, *, normal: bool) -> Array:
        if not packed.total:
            return self.asarray([0.5])
        out, (starts, counts) = self.cp.empty(packed.total, dtype=self.xp.float64), packed.flat()
        work = chunks(counts)
        tables = random_key(seed, stream), paths, starts, counts, work
        self.launch("draw", 8, len(work), *tables, packed.shape[1], normal, out)
        return out
