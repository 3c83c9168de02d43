"""Compiles each form once for a bucket of sizes."""

from __future__ import annotations

import contextlib
import functools
import inspect
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike, NDArray

from covgpu_backends import gridding
from covgpu_backends.errors import InputError
from covgpu_backends.layout import Array, Floats, Ints, Layout
from covgpu_backends.portable import Backend
from covgpu_backends.portable import forms as portable
from covgpu_backends.portable.device import State
from covgpu_backends.registry import get_backend
from covgpu_backends.xla import forms

_TRACED = {"depth", "terms"}
"""Keyword arguments that only bound a loop, and so need no compilation of their own."""
_NARROW = 4
"""Up to this many columns, looking each one up beats sorting the window."""


_EXACT_WIDTH = 8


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
    except jax.errors.JaxRuntimeError as error:
        if "RESOURCE_EXHAUSTED" in str(error) or "out of memory" in str(error).lower():
            raise MemoryError(str(error).splitlines()[0]) from error
        raise


def _power_of(base: int, size: int, least: int) -> int:
    while least < size:
        least *= base
    return least


class XlaBackend(Backend):
    name = "jax"
    overhead = 6
    nufft_bytes = 160

    def __init__(self) -> None:
        super().__init__(jnp)
        self.compiled = functools.cache(self._compile)

    def __reduce__(self) -> tuple[Any, ...]:
        return get_backend, (self.name,)

    @property
    def is_gpu(self) -> bool:  # type: ignore[override]
        return bool(jax.default_backend() == "gpu")

    def describe(self) -> str:
        return str(jax.devices()[0].device_kind) if self.is_gpu else super().describe()

    def _compile(self, form: Callable[..., Any]) -> Callable[..., Any]:
        keywords = set(inspect.getfullargspec(form).kwonlyargs)
        return jax.jit(form, static_argnums=0, static_argnames=sorted(keywords - _TRACED))

    def active(self) -> contextlib.AbstractContextManager[None]:
        require_x64()
        return _python_errors()

    def run(self, form: Callable[..., Any], *arrays: Any, **static: Any) -> Array:
        with self.active():
            return self.compiled(form)(self, *arrays, **static)

    def asarray(self, host: ArrayLike, dtype: Any = None) -> Array:
        with self.active():
            return jax.device_put(np.array(host, dtype))

    def to_host(self, array: Array) -> NDArray[Any]:
        with _python_errors():  # JAX runs ahead, so a failure often shows only here
            return np.array(array)

    def take(self, flat: Array, index: Array) -> Array:
        return jnp.take(flat, index, mode="clip")

    def series_of(self, starts: Array, size: int) -> Array:
        return jnp.cumsum(jnp.zeros(size, jnp.int32).at[starts[1:]].add(1, mode="drop"))

    def matmul(self, left: Array, right: Array) -> Array:
        return jnp.matmul(left, right, precision="highest")  # not TF32

    def synchronize(self, array: Array) -> None:
        array.block_until_ready()

    def loop(self, times: int, body: Callable[[State], State], state: State) -> State:
        final: State = jax.lax.fori_loop(0, times, lambda _, carried: body(carried), state)
        return final

    def padded(self, size: int) -> int:
        return _power_of(4, size, 1 << 12) if size <= 1 << 18 else _power_of(2, size, 1)

    def padded_axis(self, size: int) -> int:
        return _power_of(4, size, 1 << 6) if size <= 1 << 10 else _power_of(2, size, 1)

    def padded_width(self, size: int) -> int:
        """A few assets are cheap to compile for. Beyond, padding adds at most a quarter."""
        step = max(1 << max(size.bit_length() - 3, 0), 4)
        return size if size <= _EXACT_WIDTH else -(-size // step) * step

    def free_memory(self) -> int:
        stats = jax.devices()[0].memory_stats() or {}
        return (
            int(stats["bytes_limit"] - stats["bytes_in_use"])
            if "bytes_limit" in stats
            else super().free_memory()
        )

    def _refresh(self, times: Array, layout: Layout, capacity: int) -> tuple[Array, Ints]:
        grid, lengths = self.run(
            forms.refresh,
            times,
            layout.starts,
            layout.counts,
            capacity=capacity,
            depth=self.depth(layout),
        )
        return grid, self.to_host(lengths)

    def _stencil(
        self, x: Array, layout: Layout, shifts: Ints, weights: Floats, live: Ints, dtype: Any
    ) -> Array:
        spare = ((0, _power_of(16, len(shifts), 2) - len(shifts)), (0, 0))
        tables = np.pad(shifts, spare), np.pad(weights, spare), live
        return self.cast(
            self.run(portable.stencil, x, *layout.flat(), *tables, terms=len(shifts)), dtype
        )

    def scan(
        self,
        x: Array,
        layout: Layout,
        *,
        decay: ArrayLike = 1.0,
        decays: Array | None = None,
        centre: bool = False,
    ) -> Array:
        gain = layout.each(decay, np.float64) if decays is None else decays
        return self.run(forms.scan, x, *layout.flat(), gain, centre, each=decays is None)

    def totals(self, x: Array, layout: Layout) -> Array:
        return self.run(forms.totals, x, layout.starts, layout.counts)

    def nufft(
        self, x: Array, weights: Array, layout: Layout, frequencies: Ints, *, rough: bool = False
    ) -> Array:
        size, width = (
            4 * self.padded_axis(int(frequencies.max())),
            gridding.kernel_width(False, self.itemsize(weights)),
        )
        tables = gridding.polynomials(width), gridding.correction(size, width)
        return self.run(forms.nufft, x, weights, layout.starts, layout.counts, *tables)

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
        if columns.size <= _NARROW:
            return super().step_gram(times, weights, at, after, layout, rows, columns)
        span = self.padded(
            int((layout.starts[:, -1] + layout.counts[:, -1] - layout.starts[:, 0]).max())
        )
        flats = times, weights, at, after, layout.starts, layout.counts
        return self.run(forms.step_gram, *flats, rows, columns, span=span)
