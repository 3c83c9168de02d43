"""Where each series lies in a flat array."""

from dataclasses import dataclass
from typing import Any, TypeAlias, cast

import numpy as np
from numpy.typing import ArrayLike, NDArray

from covgpu_backends.stages import record

Array: TypeAlias = Any
"""An array of any backend."""
Ints: TypeAlias = NDArray[np.int64]
Floats: TypeAlias = NDArray[np.float64]
Mask: TypeAlias = NDArray[np.bool_]
Runs: TypeAlias = tuple[Array, Array]
"""A layout's starts and counts, as a kernel takes them."""
Arrays: TypeAlias = tuple[Array, ...]


def _namespace(*tables: Any) -> Any:
    """NumPy, unless a compiler is tracing one of them."""
    for table in tables:
        if not isinstance(table, np.ndarray | np.generic) and hasattr(table, "__array_namespace__"):
            return table.__array_namespace__()
    return np


@record
@dataclass(frozen=True, eq=False)
class Layout:
    """Series ``[b, i]`` is ``flat[starts[b, i]:][:counts[b, i]]``. Both are tables of the host's.

    A flat array may have unused slots between series and after the last. Primitives that write
    one value a slot need the series in order and disjoint; those that only read take any view,
    such as a list of pairs that names each series many times.
    """

    starts: Ints
    counts: Ints

    @staticmethod
    def packed(counts: ArrayLike) -> "Layout":
        """Series end to end, in order."""
        sizes = np.ascontiguousarray(counts, dtype=np.int64)
        return Layout(np.cumsum(sizes).reshape(sizes.shape) - sizes, sizes)

    @staticmethod
    def dense(shape: tuple[int, ...], counts: ArrayLike | None = None) -> "Layout":
        """The rows of a flattened ``(B, d, G)`` array, of which ``counts`` slots are in use."""
        batch, width, length = shape
        rows = _namespace(counts).arange(batch * width, dtype=np.int64)
        starts = rows.reshape(batch, width) * length
        return Layout(starts, starts).resized(length if counts is None else counts)

    @property
    def xp(self) -> Any:
        """The namespace of its tables: NumPy, except within a stage that is being compiled."""
        return _namespace(self.counts)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.counts.shape

    @property
    def total(self) -> int:
        return int(self.counts.sum())

    def __getitem__(self, key: Any) -> "Layout":
        return Layout(self.starts[key], self.counts[key])

    def resized(self, counts: ArrayLike) -> "Layout":
        """The same starts with other counts."""
        return Layout(self.starts, self.each(counts).reshape(self.shape))

    def each(self, value: ArrayLike, dtype: Any = np.int64) -> NDArray[Any]:
        """``value`` broadcast to one entry a series, flat."""
        if (xp := _namespace(value, self.counts)) is not np:
            return cast(Floats, xp.broadcast_to(xp.asarray(value, dtype), self.shape).reshape(-1))
        out = np.empty(self.shape, dtype)
        out[...] = value
        return out.reshape(-1)

    def flat(self) -> tuple[Ints, Ints]:
        """Starts and counts as fresh one-dimensional arrays."""
        return self.starts.flatten(), self.counts.flatten()
