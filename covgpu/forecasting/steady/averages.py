"""Three exponential averages of the days' matrices, and their mix: (5) to (7)."""

import numpy as np

from covgpu.forecasting.history import History
from covgpu.forecasting.steady.days import Days
from covgpu.forecasting.sums import totals
from covgpu.support import matrices
from covgpu_backends import Array, Backend, Floats, Ints

_SHARED, _MOST_LOADING = 0.9, 0.95
"""A pair with less of its variance on common days takes the rest from one factor.
Both only bound odd input."""


def among(backend: Backend, table: Array, places: Ints) -> Array:
    """Some rows of a matrix, and the same columns."""
    if np.array_equal(places, np.arange(table.shape[-1])):
        return table
    index, xp = backend.asarray(places), backend.xp
    return xp.take(xp.take(table, index, axis=0), index, axis=1)


class Averages:
    """They move on without reading old days again."""

    def __init__(self, history: History, days: Days, half_lives: Floats) -> None:
        self.history, self.days, self.end = history, days, 0
        self.decays = 0.5 ** (1 / half_lives)
        self.weights = np.zeros((len(half_lives), history.width))
        self.sums: Array = 0.0
        self.missed: Array | None = None
        """The part of each row's variance that came on days when the column was absent."""

    def advance(self, end: int) -> None:
        if end == self.end:
            return
        backend, xp, days = self.history.backend, self.history.backend.xp, self.days
        new, kept = slice(self.end, end), self.decays ** (end - self.end)
        ages = self.decays[:, None] ** np.arange(end - self.end)[::-1]
        weights = ages * np.exp(-days.market_rise[new])
        settings = self.history.settings
        of_returns = weights * np.c_[[0, 0, settings.returns]] * days.priced[new]
        of_matrices = weights - of_returns
        history, keep = self.history, backend.asarray(kept[:, None, None])
        sums = totals(history, history.matrix, of_matrices, end)
        if history.measured is not history.matrix:  # only the slow one has the days to go unshrunk
            sums[-1, ...] = totals(history, history.measured, of_matrices[-1:], end)[0, ...]
        of_nights = weights * np.c_[list(settings.nights)] - of_matrices
        shares = np.hstack([of_nights, of_returns])[..., None]
        moves = np.vstack([days.nights[new], days.returns[new]])
        if moves.any():
            sums += backend.asarray((shares * moves).mT) @ backend.asarray(moves)
        self.sums = keep * self.sums + sums

        absent = ~days.known[new]
        self.missed = None if self.missed is None else keep * self.missed
        if absent.any():
            squares = np.split(shares * moves**2, 2, axis=1)
            own = of_matrices[..., None] * days.variances[new] + squares[0] + squares[1]
            missed = backend.asarray(own.mT) @ backend.asarray(absent, xp.float64)
            self.missed = missed if self.missed is None else self.missed + missed
        self.weights, self.end = kept[:, None] * self.weights + ages @ ~absent, end

    def mean(self, k: int, assets: Ints) -> Array:
        backend, xp = self.history.backend, self.history.backend.xp
        sums = among(backend, self.sums[k, ...], assets)
        inverse = matrices.reciprocal(backend, backend.asarray(self.weights[k, assets]))
        if self.missed is None:
            return sums * matrices.outer(xp.sqrt(inverse))
        variances = backend.diagonal(sums)
        scales = matrices.inverse_root(backend, variances)
        corr = sums * matrices.outer(scales)
        kept = 1 - among(backend, self.missed[k, ...], assets) * scales[:, None] ** 2
        shared = matrices.root(backend, kept * xp.matrix_transpose(kept))
        means = (xp.sum(corr, axis=1) - 1) * matrices.reciprocal(
            backend, xp.sum(shared, axis=1) - 1
        )
        loadings = means * matrices.inverse_root(backend, xp.abs(xp.mean(means)))
        loadings = matrices.clip(backend, loadings, -_MOST_LOADING, _MOST_LOADING)
        borrowed = xp.maximum(1 - shared / _SHARED, 0.0) * matrices.outer(loadings)
        corr = corr / xp.maximum(shared, _SHARED) + borrowed
        return corr * matrices.outer(matrices.root(backend, variances * inverse))
