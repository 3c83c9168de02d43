"""A batch of estimates as the models see it. Whatever takes an ``end`` uses earlier days only."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from covgpu.errors import InputError
from covgpu.results.estimate import Estimate
from covgpu.support import matrices
from covgpu_backends import Array, Floats

MONTH = 22
"""In trading days. An asset that has been absent for so long is taken to be delisted."""
FITTED_DAYS = 2520
"""A fit looks back ten years at most, which keeps a backtest's time in step with its days."""
_PAIRS, _CELLS = 512, 1 << 17
"""Coefficients that all pairs share are fitted on so many, evenly spread; in a long history, on
those that give about so many correlations."""
_CACHED = 4 << 20
_FIVE_MINUTES = 78.0
"""The returns that a day is taken to hold when the history cannot show it."""


class History:
    def __init__(self, estimate: Estimate) -> None:
        if not isinstance(estimate, Estimate):
            raise InputError(
                f"A history is an Estimate of many windows, not {type(estimate).__name__}. For "
                "ticks use cg.estimate, and for an array cg.Estimate.from_matrices."
            )
        if any(later <= earlier for earlier, later in pairwise(estimate.labels)):  # type: ignore[operator]
            raise InputError("A history's labels must rise; put its windows in time order.")
        self.estimate, self.backend = estimate, estimate._backend
        self.days, self.width = estimate._cov.shape[:2]
        backend, xp = self.backend, self.backend.xp
        variances = backend.cast(backend.diagonal(estimate._cov), xp.float64)
        self.variances = xp.where(variances > 0, variances, math.nan)
        self.present = ~np.isnan(backend.to_host(self.variances))
        self.latest = np.maximum.accumulate(
            np.where(self.present, np.arange(self.days)[:, None], -MONTH - 1)
        )
        """For each day and asset, the last day so far on which it has a variance."""

    def listed(self, days: slice) -> np.ndarray:
        """Which assets have a forecast after each of these days."""
        return np.asarray(np.arange(self.days)[days, None] - self.latest[days] < MONTH)

    @functools.cached_property
    def logs(self) -> Array:
        """Log variances. A missed day repeats the one before, and the unlisted past the first."""
        backend, xp = self.backend, self.backend.xp
        day = np.where(self.latest < 0, self.present.argmax(axis=0), self.latest)
        slots = backend.asarray(day * self.width + np.arange(self.width))
        logs = xp.log(backend.take(xp.reshape(self.variances, (-1,)), slots))
        return xp.where(xp.isnan(logs), 0.0, logs)

    @functools.cached_property
    def sample(self) -> Array:
        """``(days, pairs)`` correlations, with NaN for the missing."""
        backend, xp = self.backend, self.backend.xp
        rows, columns = np.triu_indices(self.width, 1)
        chosen = np.linspace(0, rows.size - 1, min(rows.size, _PAIRS)).astype(np.int64)
        rows, columns = (rows[chosen], columns[chosen]) if rows.size else (np.zeros(1, int),) * 2
        flat = xp.reshape(self.estimate._cov, (self.days, -1))
        cov = xp.take(flat, backend.asarray(rows * self.width + columns), axis=1)
        left, right = (xp.take(self.variances, backend.asarray(i), axis=1) for i in (rows, columns))
        return xp.clip(backend.cast(cov, xp.float64) / xp.sqrt(left * right), -1.0, 1.0)

    def deviations(self, end: int) -> tuple[Array, Array]:
        """The sample over the fitted days, less its mean and zero where missing; and where not."""
        xp, sample = self.backend.xp, self.sample[max(end - FITTED_DAYS, 0) : end, :]
        sample = sample[:, :: max(round(math.prod(sample.shape) / _CELLS), 1)]
        known = self.backend.cast(~xp.isnan(sample), xp.float64)
        return centred(self, xp.where(known > 0, sample, 0.0), known)[0] * known, known

    def observations(self, end: int) -> float:
        """The returns that would make a day's correlations as erratic as they have lately been."""
        xp, recent = self.backend.xp, self.sample[max(end - 3 * MONTH, 0) : end, :]
        changes = recent[1:, :] - recent[:-1, :]
        terms = xp.stack([2 * (1 - recent[1:, :] ** 2) ** 2, changes**2])
        expected, found = self.backend.to_host(
            xp.sum(xp.where(xp.isnan(changes), 0.0, terms), axis=(1, 2))
        )
        return float(np.clip(expected / found, 2, 1e5)) if found > 0 else _FIVE_MINUTES

    def weighted(self, weights: Floats, end: int, *, correlations: bool) -> Sums:
        """Of the last days before ``end``, oldest first."""
        backend, xp = self.backend, self.backend.xp
        first, sums = end - weights.size, Sums(0.0, 0.0)
        size = 8 * self.width**2
        target = None if backend.is_gpu else max(_CACHED, size)
        for block in backend.blocks(weights.size, 3 * size, "One matrix of a history", target):
            days = slice(first + block.start, first + block.stop)
            cov = backend.cast(self.estimate._cov[days, ...], xp.float64)
            variances, shares = self.variances[days, :], backend.asarray(weights[block])
            # An absent asset's row is made NaN, whatever it held.
            scales = 1 / xp.sqrt(variances) if correlations else variances / variances
            scaled = cov * scales[:, None, :]
            total = _by_rows(self, scales * shares[:, None], scaled)
            weight: Array = float(weights[block].sum())
            if not bool(xp.all(xp.isfinite(total))):
                scaled = scaled * scales[:, :, None]
                known, shares = xp.isfinite(scaled), shares[:, None, None]
                total = xp.sum(xp.where(known, scaled, 0.0) * shares, axis=0)
                weight = xp.sum(xp.where(known, shares, 0.0), axis=0)
            sums = Sums(sums.total + total, sums.weight + weight)
        return sums


def _by_rows(history: History, factors: Array, tables: Array) -> Array:
    """``Σ_t factors[t, i] tables[t, i, j]``."""
    xp = history.backend.xp
    rows = xp.permute_dims(tables, (1, 0, 2))
    return history.backend.matmul(xp.matrix_transpose(factors)[:, None, :], rows)[:, 0, :]


def centred(history: History, values: Array, known: Array) -> tuple[Array, Array]:
    """``values`` less their means over the first axis where ``known`` is one, and those means."""
    xp = history.backend.xp
    means = xp.sum(values * known, axis=0) / xp.maximum(xp.sum(known, axis=0), 1.0)
    return values - means, means


@dataclass(frozen=True)
class Sums:
    """Each pair's weighted sum over the days that it has, and the sum of those weights."""

    total: Array
    weight: Array


class Running:
    """A weighted mean of all days so far, which moves on without reading the old ones again.

    With a ``decay``, it is the mean of the first month, and from there an exponential average.
    """

    def __init__(self, history: History, *, correlations: bool, decay: float = 1.0) -> None:
        self.history, self.correlations, self.decay = history, correlations, decay
        self.end, self.sums = 0, Sums(0.0, 0.0)

    def at(self, end: int) -> Array:
        """NaN for a pair with no day in common."""
        if end > self.end:
            days = np.arange(self.end, end)
            ages = np.maximum(end - np.maximum(days + 1, MONTH), 0)
            shares = np.where((days < MONTH) | (self.decay == 1), 1 / MONTH, 1 - self.decay)
            weights = shares * self.decay**ages
            weights = weights[np.argmax(weights > 1e-18) :]
            new = self.history.weighted(weights, end, correlations=self.correlations)
            kept = self.decay ** max(end - max(self.end, MONTH), 0)
            self.sums = Sums(
                kept * self.sums.total + new.total, kept * self.sums.weight + new.weight
            )
            self.end = end
        backend = self.history.backend
        weight = self.sums.weight + backend.zeros((), backend.xp.float64)
        return self.sums.total / matrices.positive_or_nan(backend, weight)
