"""Losses of forecasts against outcomes, and Diebold and Mariano's test of their differences."""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np

from covgpu.errors import listing, warn
from covgpu.support import matrices
from covgpu_backends import Array, Backend, Floats

COLUMNS = ("qlike", "frobenius", "portfolio_variance", "forecast_variance", "outcome_variance")
"""The last two are means over the assets."""
HELD = ("held_return", "held_variance", "log_loss", "turnover")
"""Of the forecast's minimum-variance portfolio: what it earned, and the variance foreseen."""


def _padded(backend: Backend, cov: Array, kept: Array) -> Array:
    """The others stand aside with a variance of one, where they add nothing to a loss."""
    xp, among = backend.xp, kept[:, :, None] & kept[:, None, :]
    diagonal = xp.where(kept, backend.diagonal(cov), 1.0)
    return matrices.with_diagonal(backend, xp.where(among & ~xp.isnan(cov), cov, 0.0), diagonal)


def _least_risky(backend: Backend, inverse: Array, kept: Array) -> tuple[Array, Array]:
    """The minimum-variance weights, and their variance."""
    xp = backend.xp
    weights = xp.where(kept, xp.sum(inverse, axis=2), 0.0)
    variance = matrices.reciprocal(backend, xp.sum(weights, axis=1))
    return weights * variance[:, None], variance


class Holder:
    """One who holds each of a model's minimum-variance portfolios in turn."""

    def __init__(self, backend: Backend) -> None:
        self.backend = backend
        self.weights: Floats | None = None

    def scores(self, forecast: Array, returns: Floats) -> Floats:
        """``(days, HELD)``. The weights cannot know who will trade, and a halt earns nothing."""
        backend, xp = self.backend, self.backend.xp
        listed = backend.diagonal(forecast) > 0
        inverse, logdet = backend.inverse_and_logdet(_padded(backend, forecast, listed))
        weights, variance = map(backend.to_host, _least_risky(backend, inverse, listed))
        traded = listed & backend.asarray(~np.isnan(returns))
        if bool(xp.any(traded != listed)):
            inverse, logdet = backend.inverse_and_logdet(_padded(backend, forecast, traded))
        moves = xp.where(traded, backend.asarray(returns), 0.0)
        surprise = backend.to_host(logdet + xp.vecdot(moves, xp.vecdot(inverse, moves[:, None, :])))
        count = backend.to_host(traded).sum(axis=1)
        count = np.where(count > 0, count, np.nan)
        before = np.nan * weights[:1] if self.weights is None else self.weights
        turnover = np.abs(np.diff(weights, axis=0, prepend=before)).sum(axis=1)
        self.weights = weights[-1:]
        earned = np.sum(weights * np.nan_to_num(returns), axis=1) + 0 * count
        return np.stack([earned, variance + 0 * count, surprise / (2 * count), turnover], axis=1)


def losses(backend: Backend, forecasts: Mapping[str, Array], outcomes: Array) -> Floats:
    """``(models, days, COLUMNS)``, over the assets that the outcome and every forecast have."""
    xp = backend.xp
    has = {name: backend.diagonal(forecast) > 0 for name, forecast in forecasts.items()}
    flags, scored = xp.stack(list(has.values())), backend.diagonal(outcomes) > 0
    wanted, scored = scored & xp.any(flags, axis=0), scored & xp.all(flags, axis=0)
    if lacking := [name for name, own in has.items() if bool(xp.any(wanted & ~own))]:
        warn(
            f"The model {listing(lacking)} gives no forecast for some assets that others do. All "
            "models are scored without those assets on those days; mend it, or test it apart."
        )
    ones = backend.cast(scored, xp.float64)
    count = matrices.positive_or_nan(backend, xp.sum(ones, axis=1))
    outcome = _padded(backend, outcomes, scored)
    values = backend.eigvalsh(matrices.correlation(backend, outcome))
    definite = values[:, :1] > 1e-9
    if not bool(xp.all(definite)):
        warn(
            "Some outcomes are singular, so QLIKE takes their determinants from their variances "
            "alone. Differences between models are unchanged, but ratios mean little."
        )
    logs = xp.log(xp.where(definite, values, 1.0)) + xp.log(backend.diagonal(outcome))
    tables = []
    for forecast in (_padded(backend, each, scored) for each in forecasts.values()):
        inverse, logdet = backend.inverse_and_logdet(forecast)
        qlike = xp.sum(inverse * outcome, axis=(1, 2)) + logdet - xp.sum(logs + 1, axis=1)
        weights = _least_risky(backend, inverse, scored)[0]
        columns = [
            qlike,
            xp.sqrt(xp.sum((forecast - outcome) ** 2, axis=(1, 2))),
            xp.sum(matrices.outer(weights) * outcome, axis=(1, 2)),
            *(xp.sum(backend.diagonal(x) * ones, axis=1) / count for x in (forecast, outcome)),
        ]
        tables.append(xp.stack(columns, axis=1) + 0 * count[:, None])
    return backend.to_host(xp.stack(tables))


def diebold_mariano(differences: Floats, horizon: int) -> tuple[float, float]:
    """The mean over its Newey–West standard error, and the two-sided p-value."""
    days = differences.size
    if days < 2 or not differences.std() > 0:
        return math.nan, math.nan
    lags = min(max(int(4 * (days / 100) ** (2 / 9)), 2 * (horizon - 1)), days - 1)
    centred = differences - differences.mean()
    products = np.array([centred[lag:] @ centred[: days - lag] for lag in range(lags + 1)])
    variance = 2 * products @ (1 - np.arange(lags + 1) / (lags + 1)) - products[0]
    statistic = float(differences.mean() * days / math.sqrt(variance))
    return statistic, math.erfc(abs(statistic) / math.sqrt(2))
