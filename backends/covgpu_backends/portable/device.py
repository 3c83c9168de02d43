"""A namespace and a device: moving arrays, and sizing blocks of work."""

import contextlib
import platform
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar, cast

import numpy as np
from numpy.typing import ArrayLike, NDArray

from covgpu_backends.errors import InputError
from covgpu_backends.layout import Array
from covgpu_backends.settings import format_size, host_memory, settings
from covgpu_backends.stages import map_arrays

State = TypeVar("State")
Item = TypeVar("Item")
Turn = Callable[[State], State]


class Device:
    name = "portable"
    is_gpu = False
    block_bytes = 256 << 20
    """Blocks past this size run no faster, so they stay under it even when memory is plentiful."""
    batch_bytes = block_bytes
    """The size of a run of small windows that are worked on together."""
    compiles = False
    """Whether each new shape costs a compilation, which is far dearer than padding or a copy."""
    overhead = 1
    """How many flat arrays this backend holds, with padding and scratch, for each one asked for."""
    unchecked_turns = 1
    """The turns of a loop between looks at its condition, each of which waits for the device."""
    nufft_bytes = 96
    """Scratch memory for each Fourier coefficient."""

    def __init__(self, xp: Any, device: Any = None) -> None:
        self.xp = xp
        self.device = device

    def describe(self) -> str:
        return f"CPU ({platform.machine()})"

    def active(self) -> contextlib.AbstractContextManager[object]:
        """The scope of a piece of work: on this device, and with its errors as Python's own."""
        return contextlib.nullcontext()

    def call(self, stage: Callable[..., State], *arguments: Any, **static: Any) -> State:
        """Run a stage: see ``stages.py``."""
        return stage(*arguments, **static)

    def is_traced(self, array: Array) -> bool:
        """Whether it is under one of JAX's transformations, so that the host cannot see it."""
        return False

    def on(self, card: Any) -> Any:
        """The same backend, for arrays on the card of that number."""
        return self

    def asarray(self, host: ArrayLike, dtype: Any = None) -> Array:
        return self.xp.asarray(np.asarray(host), dtype=dtype, device=self.device)

    def table(self, host: ArrayLike) -> Array:
        """``asarray`` for what is only read, which a device need not be sent twice."""
        return self.asarray(host)

    def to_host(self, array: Array) -> NDArray[Any]:
        default = self.xp.__array_namespace_info__().default_device()
        return np.from_dlpack(array.to_device(default))

    def arange(self, stop: int) -> Array:
        return self.xp.arange(stop, dtype=self.xp.int64, device=self.device)

    def zeros(self, shape: int | tuple[int, ...], dtype: Any) -> Array:
        return self.xp.zeros(shape, dtype=dtype, device=self.device)

    def eye(self, size: int, dtype: Any) -> Array:
        return self.xp.eye(size, dtype=dtype, device=self.device)

    def cast(self, array: Array, dtype: Any) -> Array:
        return self.xp.astype(array, dtype, copy=False)

    def itemsize(self, array: Array) -> int:
        return 4 if array.dtype == self.xp.float32 else 8

    def take(self, flat: Array, index: Array) -> Array:
        """``flat[index]`` for an index of any shape, clamped to the array."""
        xp = self.xp
        safe = xp.minimum(xp.maximum(xp.reshape(index, (-1,)), 0), flat.shape[0] - 1)
        return xp.reshape(xp.take(flat, safe), index.shape)

    def positive_power(self, values: Array, power: float) -> Array:
        """To the power -1, -½ or ½ where they are positive, else zero; its derivative is finite."""
        xp, positive = self.xp, values > 0
        safe = xp.where(positive, values, 1.0)
        safe = safe if power == -1 else xp.sqrt(safe)
        return xp.where(positive, safe if power > 0 else 1 / safe, 0.0)

    def series_of(self, starts: Array, size: int) -> Array:
        """For each slot of a flat array, the last series that starts at or before it."""
        passed = self.xp.searchsorted(starts, self.arange(size), side="right")
        return self.xp.maximum(self.cast(passed, self.xp.int64) - 1, 0)

    def diagonal(self, matrices: Array) -> Array:
        return self.xp.linalg.diagonal(matrices)

    def with_diagonal(self, matrices: Array, diagonal: Array) -> Array:
        index = self.arange(matrices.shape[-1])
        return self.xp.where(index[:, None] == index[None, :], diagonal[..., None], matrices)

    def matmul(self, left: Array, right: Array) -> Array:
        """A product at the full precision of its dtype."""
        return self.xp.matmul(left, right)

    def gram(self, left: Array, right: Array | None = None) -> Array:
        """``left @ right.T`` over the last two axes."""
        return self.matmul(left, self.xp.matrix_transpose(left if right is None else right))

    def eigh(self, matrices: Array) -> tuple[Array, Array]:
        values, vectors = self.xp.linalg.eigh(matrices)
        return values, vectors

    def eigvalsh(self, matrices: Array) -> Array:
        return self.xp.linalg.eigvalsh(matrices)

    def positive_part(self, matrices: Array) -> Array:
        """Symmetric matrices with their negative eigenvalues raised to zero."""
        values, vectors = self.eigh(matrices)
        # Adding the little that is missing keeps the digits of the small entries.
        return matrices - self.gram(vectors * self.xp.minimum(values, 0.0)[..., None, :], vectors)

    def inv(self, matrices: Array) -> Array:
        return self.xp.linalg.inv(matrices)

    def cholesky(self, matrices: Array) -> Array:
        return self.xp.linalg.cholesky(matrices)

    def inverse_and_logdet(self, matrices: Array) -> tuple[Array, Array]:
        """Of positive definite matrices."""
        return self.inv(matrices), self.xp.linalg.slogdet(matrices)[1]

    def synchronize(self, array: Array) -> None:
        """Wait until ``array`` has been computed."""

    def loop(self, times: int, body: Turn[State], state: State) -> State:
        for _ in range(int(times)):
            state = body(state)
        return state

    def loop_while(
        self, going: Callable[[State], Array], body: Turn[State], state: State, most: int
    ) -> State:
        """``body`` until nothing is ``going``. It may be run on, so it must then change nothing."""
        for turn in range(most):
            if turn % self.unchecked_turns == 0 and not self.to_host(going(state)).any():
                break
            state = body(state)
        return state

    def map(self, work: Callable[[Item], State], items: Iterable[Item]) -> Iterator[State]:
        """Independent pieces of work, in order; a CPU runs several at a time."""
        return map(work, items)

    def map_within(
        self, work: Callable[[slice], State], blocks: list[slice], size: float
    ) -> Iterator[State]:
        """``map`` over blocks of items of ``size`` bytes, one at a time if memory demands it."""
        together = size * (blocks[0].stop - blocks[0].start) * self.concurrency()
        fits = len(blocks) > 1 and together <= self.working_memory()
        return self.map(work, blocks) if fits or self.concurrency() == 1 else map(work, blocks)

    def joined(self, parts: Iterable[State], count: int) -> State:
        """Runs of ``count`` items in all, end to end. Each is let go as soon as it is copied.

        A run is an array, or nested tuples of them.
        """
        whole: Any = None
        end = size = 0

        def room(part: Array) -> Array:
            shape = count, *part.shape[1:]
            return part if part.shape == shape else self.zeros(shape, part.dtype)

        def copy(target: Array, part: Array) -> None:
            nonlocal size
            if target is not part:
                target[end : end + (size := part.shape[0]), ...] = part

        for run in parts:
            whole = map_arrays(room, run) if whole is None else whole
            map_arrays(copy, whole, run)
            end += size
        return cast(State, whole)

    def concurrency(self) -> int:
        """How many pieces ``map`` runs at a time."""
        return 1

    def padded(self, size: int) -> int:
        """The length to allocate for ``size`` slots of a flat array."""
        return max(size, 1)

    def padded_axis(self, size: int) -> int:
        """The length to allocate for a grid or frequency axis."""
        return max(size, 1)

    def padded_width(self, size: int) -> int:
        """The number of series to allocate for a window."""
        return size

    def free_memory(self) -> int:
        return host_memory()

    def working_memory(self) -> int:
        return settings.memory_limit() or self.free_memory() // 2

    def require(self, size: float, what: str) -> None:
        """Refuse, before allocating, a piece of work that cannot be split and does not fit."""
        if size < 1 << 20 and settings.memory_limit() is None:
            return
        if size > (limit := self.working_memory()):
            raise InputError(
                f"{what} needs {format_size(size)} of working memory, and the limit is "
                f"{format_size(limit)}. Raise it with cg.configure(working_memory=...) or "
                "--working-memory, or ask for less."
            )

    def require_result(self, size: float, what: str) -> None:
        """Refuse a result that the device cannot hold; the working memory does not bound it."""
        if size > 64 << 20 and size > (free := self.free_memory()):
            raise InputError(
                f"{what} needs {format_size(size)}, and {format_size(free)} is free. "
                "Ask for fewer windows or assets at a time."
            )

    def blocks(self, count: int, size: float, what: str, target: int | None = None) -> list[slice]:
        """Cut ``count`` items of ``size`` bytes into equal runs that fit the working memory."""
        self.require(size, what)
        budget = min(target or self.block_bytes, settings.memory_limit() or self.block_bytes)
        if count * size > 64 << 20:
            budget = min(budget, self.working_memory())
        runs = -(-count // max(int(budget // max(size, 1)), 1))
        step = max(-(-count // max(runs, 1)), 1)
        return [slice(at, min(at + step, count)) for at in range(0, count, step)]
