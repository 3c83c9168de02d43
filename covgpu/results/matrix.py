"""A batch of covariance matrices, behind one interface however it is stored."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from covgpu.errors import InputError
from covgpu.support import matrices
from covgpu_backends import Array, Backend, Ints, Mask
from covgpu_backends.settings import format_size

_SINGULAR = 100
"""A correlation matrix is singular if an eigenvalue is within so many roundings of zero."""


@dataclass(frozen=True, eq=False)
class Matrix(ABC):
    """``B`` symmetric matrices of ``d`` assets. An absent asset's row and column are NaN."""

    backend: Backend
    is_dense: ClassVar[bool]
    """Whether every entry is stored, so that ``dense`` takes no more memory."""

    @property
    @abstractmethod
    def shape(self) -> tuple[int, int]:
        """``(B, d)``."""

    @property
    @abstractmethod
    def dtype(self) -> Any: ...

    @property
    @abstractmethod
    def is_traced(self) -> bool: ...

    @abstractmethod
    def diagonal(self) -> Array:
        """``(B, d)``."""

    @abstractmethod
    def columns(self, places: Ints) -> Array:
        """``(B, d, k)``: every asset's covariance with those at ``places``."""

    @abstractmethod
    def product(self, vectors: Array) -> Array:
        """The matrices times ``(B, d, m)`` vectors. Absent assets count as zero, and get zero."""

    @abstractmethod
    def solve(self, vectors: Array) -> Array:
        """The inverses times ``(B, d, m)`` vectors, in float64. Assets with no variance get 0."""

    @abstractmethod
    def invertible(self, *, definite: bool) -> Mask:
        """``(B,)`` on the host: where ``solve`` is sound; if asked, positive definite too."""

    @abstractmethod
    def select(self, places: Ints) -> Matrix:
        """Some distinct assets, in that order."""

    @abstractmethod
    def among(self, kept: Array, variance: float) -> Matrix:
        """Assets that are not ``kept``, ``(B, d)``, become uncorrelated, with this variance."""

    @abstractmethod
    def windows(self, which: slice | Ints) -> Matrix: ...

    @abstractmethod
    def scaled(self, factor: float) -> Matrix: ...

    @abstractmethod
    def with_nights(self, new: Array, old: Array | None, *, reuse: bool = False) -> Matrix:
        """Plus the outer products of ``(B, d)`` returns, in place of ``old`` ones given before.

        With ``reuse``, this matrix is used up.
        """

    @abstractmethod
    def to(self, backend: Backend) -> Matrix: ...

    @abstractmethod
    def dense(self) -> Array:
        """``(B, d, d)``. If they have to be built, they must fit the working memory."""

    def window(self, place: int) -> Matrix:
        """One window, as a ``Dense`` or ``Factored`` batch of one."""
        return self.windows(slice(place, place + 1))

    def dense_blocks(self, copies: int) -> Iterator[tuple[slice, Array]]:
        """Runs of windows in float64, few enough that so many copies fit the working memory."""
        backend, (count, width) = self.backend, self.shape
        for block in backend.blocks(count, 8 * copies * width**2, "One matrix"):
            yield block, backend.cast(self.windows(block).dense(), backend.xp.float64)

    def mean(self) -> Array:
        """``(d, d)`` in float64: each pair's mean over the windows that it has, or NaN."""
        backend, xp = self.backend, self.backend.xp
        total = count = backend.zeros((self.shape[1],) * 2, xp.float64)
        for _, part in self.dense_blocks(3):
            total = total + xp.sum(xp.where(xp.isnan(part), 0.0, part), axis=0)
            count = count + xp.sum(backend.cast(~xp.isnan(part), xp.float64), axis=0)
        return total / matrices.positive_or_nan(backend, count)

    def min_eigenvalue(self) -> Array:
        """``(B,)``, over the assets that are present."""
        least = [matrices.min_eigenvalue(self.backend, part) for _, part in self.dense_blocks(3)]
        return self.backend.cast(self.backend.xp.concat(least), self.dtype)

    @property
    def _rounding(self) -> float:
        return _SINGULAR * float(self.backend.xp.finfo(self.dtype).eps)

    def _require_room(self) -> None:
        count, width = self.shape
        size = count * width**2 * self.backend.xp.finfo(self.dtype).bits // 8
        if size > 1 << 20 and size > (limit := self.backend.working_memory()):
            raise InputError(
                f"Writing out {count:,} window(s) of {width:,} assets takes {format_size(size)}, "
                f"and the working memory is {format_size(limit)}. Take fewer windows, or .select() "
                "some assets; use .factors, .risk(), .solve() or .weights(), which need no such "
                "array; or raise the limit with cg.configure(working_memory=...)."
            )


@dataclass(frozen=True, eq=False)
class Dense(Matrix):
    is_dense = True
    array: Array
    """``(B, d, d)``."""

    @property
    def shape(self) -> tuple[int, int]:
        return self.array.shape[0], self.array.shape[1]

    @property
    def dtype(self) -> Any:
        return self.array.dtype

    @property
    def is_traced(self) -> bool:
        return self.backend.is_traced(self.array)

    def diagonal(self) -> Array:
        return self.backend.diagonal(self.array)

    def columns(self, places: Ints) -> Array:
        return self.backend.xp.take(self.array, self.backend.asarray(places), axis=2)

    def product(self, vectors: Array) -> Array:
        """A pair that is NaN though its assets are not spoils only the sums that need it."""
        backend, xp = self.backend, self.backend.xp
        present, unknown = ~xp.isnan(self.diagonal())[..., None], xp.isnan(self.array)
        vectors = xp.where(present, vectors, 0.0)
        sums = backend.matmul(xp.where(unknown, 0.0, self.array), vectors)
        needed = backend.matmul(*(backend.cast(x, self.dtype) for x in (unknown, vectors != 0)))
        return xp.where(present, xp.where(needed > 0, math.nan, sums), 0.0)

    def _correlations(self) -> Iterator[tuple[slice, Array, Array]]:
        """Blocks, with their inverse volatilities. Assets with no variance are uncorrelated."""
        backend, xp = self.backend, self.backend.xp
        for block, part in self.dense_blocks(8):
            scales = matrices.inverse_root(backend, backend.diagonal(part))
            among = matrices.outer(scales)
            corr = xp.where(among > 0, part, 0.0) * among
            yield block, scales[..., None], backend.with_diagonal(corr, xp.ones_like(scales))

    def solve(self, vectors: Array) -> Array:
        backend, xp, parts = self.backend, self.backend.xp, []
        for block, scales, corr in self._correlations():
            scaled = xp.where(scales > 0, vectors[block, ...], 0.0) * scales
            parts.append(scales * backend.matmul(backend.inv(corr), scaled))
        return xp.concat(parts)

    def invertible(self, *, definite: bool) -> Mask:
        backend, xp, found = self.backend, self.backend.xp, []
        for _, _, corr in self._correlations():
            values = backend.eigvalsh(xp.where(xp.isnan(corr), 0.0, corr))
            least = xp.min(values if definite else xp.abs(values), axis=1)
            whole = ~xp.any(xp.isnan(corr), axis=(1, 2))
            found.append(backend.to_host(whole & (least > self._rounding)))
        return np.concatenate(found)

    def select(self, places: Ints) -> Dense:
        rows = self.backend.xp.take(self.array, self.backend.asarray(places), axis=1)
        return Dense(self.backend, Dense(self.backend, rows).columns(places))

    def among(self, kept: Array, variance: float) -> Dense:
        xp, both = self.backend.xp, kept[:, :, None] & kept[:, None, :]
        array = xp.where(both & ~xp.isnan(self.array), self.array, 0.0)
        own = xp.where(kept, self.diagonal(), variance)
        return Dense(self.backend, self.backend.with_diagonal(array, own))

    def windows(self, which: slice | Ints) -> Dense:
        return Dense(self.backend, some_windows(self.backend, self.array, which))

    def scaled(self, factor: float) -> Dense:
        return Dense(self.backend, self.array * factor)

    def with_nights(self, new: Array, old: Array | None, *, reuse: bool = False) -> Dense:
        nights = (new,) if old is None else (new, old)
        array = matrices.by_blocks(self.backend, _with_nights, self.array, *nights, reuse=reuse)
        return Dense(self.backend, array)

    def to(self, backend: Backend) -> Dense:
        if backend is self.backend:
            return self
        return Dense(backend, backend.asarray(self.backend.to_host(self.array)))

    def dense(self) -> Array:
        return self.array


def some_windows(backend: Backend, table: Array, which: slice | Ints) -> Array:
    if isinstance(which, slice):
        return table[which, ...]
    return backend.xp.take(table, backend.asarray(which), axis=0)


def _with_nights(backend: Backend, array: Array, new: Array, old: Array | None = None) -> Array:
    change = matrices.outer(new)
    return array + (change if old is None else change - matrices.outer(old))
