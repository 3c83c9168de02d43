"""Stages are compiled, and sizes are rounded up, so that a few programs serve many days."""

import contextlib
import functools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike, NDArray

from covgpu_backends import gridding
from covgpu_backends.errors import InputError
from covgpu_backends.layout import Array, Ints, Layout
from covgpu_backends.portable.backend import Backend, Steps, Term
from covgpu_backends.portable.device import State, Turn
from covgpu_backends.registry import get_backend
from covgpu_backends.stages import map_arrays
from covgpu_backends.xla import derivatives, forms, programs

_SORTING = 256
"""Bytes for each tick of a step Gram, from what XLA's compiler for an A100 allots."""
_NARROW = 4
"""Up to this many columns, looking each one up beats sorting the window."""
_FUSED = 4
"""A stencil of more terms is a loop, so that one program serves any number."""
_EXACT_WIDTH = 8
_UNTRACEABLE = (
    "This needs the values of log prices that JAX is tracing. Under jit, grad and vmap, use "
    "spectral, factor_model, fourier, mrc, preaveraged_hy, hayashi_yoshida, "
    "realized_covariance, realized_kernel or two_scale, and take cov, corr, volatility or beta "
    "from the result."
)


def require_x64() -> None:
    """Ticks can outlive a scope in which it was set, so it is checked at every use."""
    if not jax.config.jax_enable_x64:  # type: ignore[attr-defined]
        raise InputError(
            "The jax backend needs 64-bit times. Call jax.config.update('jax_enable_x64', True) "
            "first, or set JAX_ENABLE_X64=1."
        )


@contextlib.contextmanager
def _python_errors() -> Iterator[None]:
    try:
        yield
    except (jax.errors.ConcretizationTypeError, jax.errors.TracerArrayConversionError) as error:
        raise InputError(_UNTRACEABLE) from error
    except jax.errors.JaxRuntimeError as error:
        if "RESOURCE_EXHAUSTED" in str(error) or "out of memory" in str(error).lower():
            raise MemoryError(str(error).splitlines()[0]) from error
        raise


def _power_of_two(size: int, least: int) -> int:
    return max(1 << max(size - 1, 0).bit_length(), least)


_register_static: Callable[[Any], object] = functools.cache(jax.tree_util.register_static)


def _joined(backend: Backend, runs: list[Any]) -> Any:
    return map_arrays(lambda *each: jnp.concat(each), *runs)


class XlaBackend(Backend):
    name = "jax"
    compiles = True
    overhead = 6
    nufft_bytes = 160

    def __init__(self, home: Any = None) -> None:
        super().__init__(jnp)
        _register_static(type(self))
        self.home, self._others = home, {home: self}

    def on(self, card: Array) -> "XlaBackend":
        """For the device that holds the array ``card``."""
        devices = set() if self.is_traced(card) else card.devices()
        home = devices.pop() if len(devices) == 1 and devices != {jax.devices()[0]} else None
        if home not in self._others:
            self._others[home] = XlaBackend(home)
            self._others[home]._others = self._others
        return self._others[home]

    def __reduce__(self) -> tuple[Any, ...]:
        return get_backend, (self.name,)

    @property
    def is_gpu(self) -> bool:  # type: ignore[override]
        return bool(jax.default_backend() == "gpu")

    @property
    def batch_bytes(self) -> int:  # type: ignore[override]
        """On a CPU, larger runs lose a third of their time to fresh pages and the cache."""
        return self.block_bytes if self.is_gpu else self.block_bytes // 4

    def describe(self) -> str:
        return str(jax.devices()[0].device_kind) if self.is_gpu else super().describe()

    def active(self) -> contextlib.AbstractContextManager[None]:
        require_x64()
        return _python_errors()

    def is_traced(self, array: Array) -> bool:
        return isinstance(array, jax.core.Tracer)

    def call(self, stage: Callable[..., State], *arguments: Any, **static: Any) -> State:
        with self.active():
            return cast(State, programs.call(stage, arguments, static))

    def run(self, form: Callable[..., Any], *arrays: Any, **static: Any) -> Array:
        return self.call(form, self, *arrays, **static)

    def joined(self, parts: Iterable[State], count: int) -> State:
        runs = list(parts)
        return runs[0] if len(runs) == 1 else cast(State, self.run(_joined, runs))

    def depth(self, layout: Layout) -> Array:
        return layout.xp.asarray(layout.xp.frexp(1.0 * layout.counts.max(initial=0))[1], np.int64)

    def asarray(self, host: ArrayLike, dtype: Any = None) -> Array:
        if self.is_traced(host) or programs.is_compiling():
            return jnp.asarray(host, dtype)
        with self.active(), jax.ensure_compile_time_eval():
            return jax.device_put(np.asarray(host, dtype), self.home, may_alias=False)

    def to_host(self, array: Array) -> NDArray[Any]:
        with _python_errors():  # JAX runs ahead, so a failure often shows only here
            return np.array(array)

    def take(self, flat: Array, index: Array) -> Array:
        return jnp.take(flat, index, mode="clip")

    def series_of(self, starts: Array, size: int) -> Array:
        return forms.series_of(self, starts, size)

    def matmul(self, left: Array, right: Array) -> Array:
        return self.xp.matmul(left, right, precision="highest")  # not TF32

    def eigh(self, matrices: Array) -> tuple[Array, Array]:
        return derivatives.eigh(matrices)

    def positive_part(self, matrices: Array) -> Array:
        return derivatives.positive_part(matrices)

    def synchronize(self, array: Array) -> None:
        jax.block_until_ready(array)

    def loop(self, times: int, body: Turn[State], state: State) -> State:
        final: State = jax.lax.fori_loop(0, times, lambda _, carried: body(carried), state)
        return final

    def loop_while(
        self, going: Callable[[State], Array], body: Turn[State], state: State, most: int
    ) -> State:
        final: tuple[Array, State] = jax.lax.while_loop(
            lambda now: (now[0] < most) & going(now[1]).any(),
            lambda now: (now[0] + 1, body(now[1])),
            (0, state),
        )
        return final[1]

    def padded(self, size: int) -> int:
        """Two sizes an octave."""
        whole = _power_of_two(size, 1 << 12)
        return whole * 3 // 4 if 1 << 13 < size <= whole * 3 // 4 else whole

    def padded_axis(self, size: int) -> int:
        return _power_of_two(size, 1 << 6)

    def padded_width(self, size: int) -> int:
        """A few assets are cheap to compile for. Beyond, padding adds at most a quarter."""
        step = max(1 << max(size.bit_length() - 3, 0), 4)
        return size if size <= _EXACT_WIDTH else -(-size // step) * step

    def free_memory(self) -> int:
        stats = jax.devices()[0].memory_stats() or {}
        if "bytes_limit" not in stats:
            return super().free_memory()
        return int(stats["bytes_limit"] - stats["bytes_in_use"])

    # On a CPU, XLA runs the next four far slower than our own kernels, and they are seldom traced.

    def accumulate(self, x: Array, decay: Any) -> Array:
        if self.is_gpu or self.is_traced(x) or self.is_traced(decay):
            return super().accumulate(x, decay)
        return self.asarray(get_backend("numpy").accumulate(self.to_host(x), self.to_host(decay)))

    def random(self, seed: int, stream: int, paths: Ints, packed: Layout, *, normal: bool) -> Array:
        if self.is_gpu:
            return super().random(seed, stream, paths, packed, normal=normal)
        return self._padded(get_backend("numpy").random(seed, stream, paths, packed, normal=normal))

    def compress(self, keep: Array, layout: Layout) -> tuple[Array, Layout]:
        if self.is_gpu:
            return super().compress(keep, layout)
        slots, packed = get_backend("numpy").compress(self.to_host(keep), layout)
        return self._padded(slots), packed

    def _padded(self, flat: NDArray[Any]) -> Array:
        return self.asarray(np.pad(flat, (0, self.padded(flat.size) - flat.size), "edge"))

    def _refresh(self, times: Array, layout: Layout, capacity: int) -> tuple[Array, Ints]:
        if not self.is_gpu:
            grid, lengths = get_backend("numpy")._refresh(self.to_host(times), layout, capacity)
            return self.asarray(grid), lengths
        tables, depth = (layout.starts, layout.counts), self.depth(layout)
        grid, lengths = self.run(forms.refresh, times, *tables, capacity=capacity, depth=depth)
        return grid, self.to_host(lengths)

    def stencil(
        self,
        x: Array,
        layout: Layout,
        terms: Sequence[Term],
        *,
        start: ArrayLike = 0,
        stop: ArrayLike | None = None,
        dtype: Any = None,
    ) -> Array:
        if len(terms) > _FUSED:
            spare = [(0, 0.0)] * (_power_of_two(len(terms), 16) - len(terms))
            return super().stencil(x, layout, [*terms, *spare], start=start, stop=stop, dtype=dtype)
        found = self.run(forms.stencil, x, (layout.starts, layout.counts), terms, start, stop)
        return self.cast(found, x.dtype if dtype is None else dtype)

    def _scan(self, x: Array, layout: Layout, gain: Array, each: bool, centre: bool) -> Array:
        return self.run(forms.scan, x, layout.flat(), gain, centre, each=each)

    def totals(self, x: Array, layout: Layout) -> Array:
        return self.run(forms.totals, x, layout.starts, layout.counts)

    def dot(self, x: Array, y: Array, layout: Layout, lag: int = 0) -> Array:
        return self.run(forms.dot, x, y, layout.starts, layout.counts, np.asarray(lag))

    def nufft(
        self, x: Array, weights: Array, layout: Layout, frequencies: Ints, *, rough: bool = False
    ) -> Array:
        size = 4 * self.padded_axis(int(frequencies.max()))
        width = gridding.kernel_width(False, self.itemsize(weights))
        tables = gridding.polynomials(width), gridding.correction(size, width)
        return self.run(forms.nufft, x, weights, (layout.starts, layout.counts), *tables)

    def step_gram(
        self, times: Array, steps: Steps, layout: Layout, rows: Ints, columns: Ints
    ) -> Array:
        if columns.size <= _NARROW:
            return super().step_gram(times, steps, layout, rows, columns)
        lengths = layout.starts[:, -1] + layout.counts[:, -1] - layout.starts[:, 0]
        flats, span = (times, *steps), self.padded(int(lengths.max()))
        parts = [
            self.run(forms.step_gram, flats, (part.starts, part.counts), (rows, columns), span=span)
            for block in self.blocks(layout.shape[0], _SORTING * span, "Sorting one window")
            for part in [layout[block]]
        ]
        return self.joined(parts, layout.shape[0])
