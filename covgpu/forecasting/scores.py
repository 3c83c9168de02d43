"""Losses of forecasts against outcomes, and Diebold and Mariano's test of their differences."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from covgpu.errors import warn
from covgpu.support import matrices
from covgpu_backends import Array, Backend, Floats

COLUMNS = ("qlike", "frobenius", "portfolio_variance", "forecast_variance", "outcome_variance")
"""The last two are means over the assets."""


def losses(backend: Backend, forecasts: Sequence[Array], outcomes: Array) -> Floats:
    """``(models, days, COLUMNS)``, over the assets that the outcome and every forecast have."""
    xp = backend.xp
    scored = backend.diagonal(outcomes) > 0
    for forecast in forecasts:
        scored = scored & (backend.diagonal(forecast) > 0)
    among = scored[:, :, None] & scored[:, None, :]
    ones = backend.cast(scored, xp.float64)
    count = matrices.positive_or_nan(backend, xp.sum(ones, axis=1))

    def padded(cov: Array) -> Array:
        """The others stand aside with a variance of one, where they add nothing to a loss."""
        diagonal = xp.where(scored, backend.diagonal(cov), 1.0)
        return matrices.with_diagonal(backend, xp.where(among & ~xp.isnan(cov), cov, 0.0), diagonal)

    outcome = padded(outcomes)
    values = backend.eigvalsh(matrices.correlation(backend, outcome))
    definite = values[:, :1] > 1e-9
    if not bool(xp.all(definite)):
        warn(
            "Some outcomes are singular, so QLIKE takes their determinants from their variances "
            "alone. Differences between models are unchanged, but ratios mean little."
        )
    logs = xp.log(xp.where(definite, values, 1.0)) + xp.log(backend.diagonal(outcome))
    tables = []
    for forecast in map(padded, forecasts):
        inverse, logdet = backend.inverse_and_logdet(forecast)
        qlike = xp.sum(inverse * outcome, axis=(1, 2)) + logdet - xp.sum(logs + 1, axis=1)
        weights = xp.sum(inverse, axis=2) * ones
        weights = weights * matrices.reciprocal(backend, xp.sum(weights, axis=1, keepdims=True))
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
