"""Forecasts from close-to-close returns: a rival, and the only way for markets that never meet."""

import functools

import numpy as np

from covgpu.errors import listing, warn
from covgpu.forecasting.filters import Prediction
from covgpu.forecasting.history import History, exponential_average
from covgpu.results import repair
from covgpu.results.record import endpoints_of
from covgpu.support import matrices
from covgpu_backends import Array, Floats

_VARIANCES, _CORRELATIONS, _CLIP = 40, 250, 4.2
"""Half-lives, and the limit of a standardised return."""
_FORGOTTEN = 8 * _CORRELATIONS


class Daily:
    """Iterated exponential averages (Barratt and Boyd 2023), with a nonlinear shrinkage."""

    def __init__(self, history: History) -> None:
        self.history = history

    @functools.cached_property
    def _tables(self) -> tuple[Floats, Floats]:
        returns = self.history.returns
        known = ~np.isnan(returns)
        volatility = np.sqrt(exponential_average(returns**2, known, _VARIANCES))
        scores = np.nan_to_num(returns) / np.where(volatility > 0, volatility, np.inf)
        return volatility, np.clip(scores, -_CLIP, _CLIP)

    def correlations(self, end: int, horizon: int = 1) -> tuple[Array, float]:
        """And the days that they are worth. Over a horizon, a lead and a lag come into them."""
        backend, scores = self.history.backend, self._tables[1][max(end - _FORGOTTEN, 0) : end]
        weights = 0.5 ** (np.arange(len(scores))[::-1] / _CORRELATIONS)
        weighted = backend.asarray(scores.T * np.sqrt(weights))
        products = backend.gram(weighted)
        if horizon > 1:
            led = weighted[:, 1:] @ backend.xp.matrix_transpose(weighted[:, :-1])
            led = 2 * (1 - 1 / horizon) * matrices.symmetric(backend, led)
            products = backend.with_diagonal(products + led, backend.diagonal(products))
        effective = weights.sum() ** 2 / np.sum(weights**2)
        return matrices.correlation(backend, products), float(effective)

    def at(self, end: int) -> Prediction:
        backend, (corr, effective) = self.history.backend, self.correlations(end)
        listed = self.history.listed(slice(end - 1, end))[0]
        cov = corr * matrices.outer(backend.asarray(self._tables[0][end - 1] * listed))
        shrunk = repair.shrink(backend, cov[None, ...], np.array([effective]), "nonlinear")[0]
        return Prediction(shrunk[0, ...], effective / self.history.observations(end))

    def bridged(self, cov: Array, end: int, horizon: int) -> Array:
        """A pair with no hours in common takes the correlation of its daily returns."""
        history, backend, xp = self.history, self.history.backend, self.history.backend.xp
        opens, closes = history.hours(end)
        if opens.max() < closes.min():
            return cov
        apart = (opens[:, None] >= closes) | (opens >= closes[:, None])
        if "night" not in endpoints_of(history.estimate):
            names = listing(np.array(history.estimate.symbols)[apart.any(axis=1)])
            warn(
                f"{names} have no hours in common with some others, so a forecast without nights "
                "cannot know how they move together. Use overnight=True."
            )
            return cov
        corr = matrices.clip(backend, self.correlations(end, horizon)[0], -1.0, 1.0)
        found = corr * matrices.outer(xp.sqrt(backend.diagonal(cov)))
        return xp.where(backend.asarray(apart) & ~xp.isnan(found), found, cov)
