"""Weighted sums of a history's matrices, read a few days at a time."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from covgpu.forecasting.history import MONTH, History
from covgpu.results import Matrix
from covgpu.support import matrices
from covgpu_backends import Array, Backend, Floats

_CACHED, _STREAMED = 4 << 20, 96 << 20
"""Bytes of matrices at a time: for work that passes over them often, and for one product."""


class Sums(NamedTuple):
    """Each pair's weighted sum over the days that it has, and the sum of those weights."""

    total: Array
    weight: Array

    def mean(self, backend: Backend) -> Array:
        """NaN for a pair with no day in common."""
        weight = self.weight + backend.zeros((), backend.xp.float64)
        return self.total / matrices.positive_or_nan(backend, weight)


def _blocks(
    history: History, matrix: Matrix, end: int, count: int, room: int
) -> Iterator[tuple[slice, slice, Array]]:
    """The last days before ``end``, a few at a time: their places, days and matrices."""
    backend, size = history.backend, 8 * history.width**2
    target = None if backend.is_gpu else max(room, size)
    for block in backend.blocks(count, 3 * size, "One matrix of a history", target):
        days = slice(end - count + block.start, end - count + block.stop)
        yield block, days, backend.cast(matrix.windows(days).dense(), backend.xp.float64)


def weighted(history: History, weights: Floats, end: int, scales: Floats) -> Sums:
    """Of the last days before ``end``, oldest first, with each volatility times its scale."""
    backend, xp, sums = history.backend, history.backend.xp, Sums(0.0, 0.0)
    for block, days, cov in _blocks(history, history.matrix, end, weights.size, _CACHED):
        factors, shares = backend.asarray(scales[days]), backend.asarray(weights[block])
        # An absent asset's row is made NaN, whatever it held.
        scaled = cov * factors[:, None, :]
        total = _by_rows(history, factors * shares[:, None], scaled)
        weight: Array = float(weights[block].sum())
        if not bool(xp.all(xp.isfinite(total))):
            scaled = scaled * factors[:, :, None]
            known, shares = xp.isfinite(scaled), shares[:, None, None]
            total = xp.sum(xp.where(known, scaled, 0.0) * shares, axis=0)
            weight = xp.sum(xp.where(known, shares, 0.0), axis=0)
        sums = Sums(sums.total + total, sums.weight + weight)
    return sums


def totals(history: History, matrix: Matrix, weights: Floats, end: int) -> Array:
    """``(k, d, d)`` sums of the last matrices, screened, by ``(k, days)`` weights; NaN is 0."""
    backend, xp = history.backend, history.backend.xp
    total = backend.zeros((len(weights), history.width**2), xp.float64)
    for block, days, cov in _blocks(history, matrix, end, weights.shape[1], _STREAMED):
        shares, flat = backend.asarray(weights[:, block]), (cov.shape[0], -1)
        unscaled = (history.scales.screened[days] == 1).all()
        sums = shares @ xp.reshape(cov, flat) if unscaled else None
        if sums is None or bool(xp.isnan(xp.sum(sums))):
            screened = matrices.outer(backend.asarray(history.scales.screened[days]))
            screened *= cov
            screened[xp.isnan(screened)] = 0.0
            sums = shares @ xp.reshape(screened, flat)
        total += sums
    return xp.reshape(total, (-1, history.width, history.width))


def _by_rows(history: History, factors: Array, tables: Array) -> Array:
    """``Σ_t factors[t, i] tables[t, i, j]``."""
    xp = history.backend.xp
    rows = xp.permute_dims(tables, (1, 0, 2))
    return history.backend.matmul(xp.matrix_transpose(factors)[:, None, :], rows)[:, 0, :]


class Running:
    """A weighted mean of all days so far, which moves on without reading the old ones again.

    With a ``decay``, it is the mean of the first month, and from there an exponential average.
    """

    def __init__(self, history: History, scales: Floats, decay: float = 1.0) -> None:
        self.history, self.scales, self.decay = history, scales, decay
        self.end, self.sums = 0, Sums(0.0, 0.0)

    def at(self, end: int) -> Array:
        if end > self.end:
            days = np.arange(self.end, end)
            ages = np.maximum(end - np.maximum(days + 1, MONTH), 0)
            shares = np.where((days < MONTH) | (self.decay == 1), 1 / MONTH, 1 - self.decay)
            weights = shares * self.decay**ages
            weights = weights[np.argmax(weights > 1e-18) :]
            new = weighted(self.history, weights, end, self.scales)
            kept = self.decay ** max(end - max(self.end, MONTH), 0)
            self.sums = Sums(
                kept * self.sums.total + new.total, kept * self.sums.weight + new.weight
            )
            self.end = end
        return self.sums.mean(self.history.backend)
