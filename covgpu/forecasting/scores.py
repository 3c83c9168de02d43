"""Losses of forecasts against outcomes, and Diebold and Mariano's test of their differences."""

import math
from collections.abc import Mapping

import numpy as np

from covgpu.errors import listing, warn
from covgpu.results import Dense, Factored, Factors, Matrix
from covgpu.support import matrices
from covgpu_backends import Floats, Mask

COLUMNS = ("qlike", "frobenius", "portfolio_variance", "forecast_variance", "outcome_variance")
"""The last two are means over the assets."""
HELD = ("held_return", "held_variance", "log_loss", "turnover")
"""Of the forecast's minimum-variance portfolio: what it earned, and the variance foreseen."""


class Inverse:
    """Of forecasts among the ``kept`` assets, as one matrix less another. Others add nothing."""

    def __init__(self, forecast: Matrix, kept: Mask) -> None:
        self.backend = backend = forecast.backend
        self.forecast, self.kept = forecast.among(backend.asarray(kept), 1.0), kept
        self.terms: list[tuple[int, Matrix]]
        if isinstance(self.forecast, Factored):
            inverse, lost, logdet = self.forecast.inverse()
            common = Factors.unlinked(backend, lost, 0 * inverse.diagonal())
            self.terms = [(1, inverse), (-1, Factored(backend, common))]
        else:
            whole, logdet = backend.inverse_and_logdet(self.forecast.dense())
            self.terms = [(1, Dense(backend, whole))]
        self.logdet = backend.to_host(logdet)

    def times(self, vectors: Floats) -> Floats:
        vectors = np.where(self.kept, vectors, 0.0)
        return np.asarray(sum(sign * _product(term, vectors) for sign, term in self.terms))

    def least_risky(self) -> tuple[Floats, Floats]:
        """The minimum-variance weights, and their variance."""
        weights = self.times(np.ones(1))
        variance = 1 / np.where(self.kept.any(axis=1), weights.sum(axis=1), np.inf)
        return weights * variance[:, None], variance


def _product(matrix: Matrix, vectors: Floats) -> Floats:
    backend = matrix.backend
    return backend.to_host(matrix.product(backend.asarray(vectors[..., None])))[..., 0]


def variance_of(matrix: Matrix, weights: Floats) -> Floats:
    return np.asarray(np.vecdot(weights, _product(matrix, weights)))


def _variances(matrix: Matrix) -> Floats:
    return matrix.backend.to_host(matrix.diagonal())


def _inner(first: Matrix, second: Matrix) -> Floats:
    """``(B,)``: the trace of their product. Both are on the host if they are in factor form."""
    if not (isinstance(first, Factored) and isinstance(second, Factored)):
        backend = first.backend
        return backend.to_host(backend.xp.sum(first.dense() * second.dense(), axis=(1, 2)))
    (loadings, specific, partner, link), other = first.factors, second.factors
    partners = np.take_along_axis(other.loadings, partner[..., None], axis=1)
    linked = np.vecdot(other.loadings, partners) + other.link * (other.partner == partner)
    own = np.vecdot(specific, second.diagonal()) + np.vecdot(link, linked)
    return np.asarray(own + np.sum(loadings * second.product(loadings), axis=(1, 2)))


def _logdet(outcome: Matrix) -> Floats:
    if isinstance(outcome, Factored) and outcome.is_safe():
        return np.asarray(outcome.inverse()[2])
    backend, values = outcome.backend, np.zeros((outcome.shape[0], 1))
    if outcome.is_dense:
        values = backend.to_host(backend.eigvalsh(matrices.correlation(backend, outcome.dense())))
    if not (definite := values[:, :1] > 1e-9).all():
        warn(
            "Some outcomes are singular, so QLIKE takes their determinants from their variances "
            "alone. Differences between models are unchanged, but ratios mean little."
        )
    logs = np.log(np.where(definite, values, 1.0)).sum(axis=1)
    return np.asarray(logs + np.log(_variances(outcome)).sum(axis=1))


def held(forecast: Matrix, returns: Floats, stopped: Mask, before: Floats) -> tuple[Floats, Floats]:
    """``(days, HELD)``, and the last weights. A halt cannot be foreseen, and earns nothing."""
    listed = _variances(forecast) > 0
    inverse = Inverse(forecast, listed & ~stopped)
    weights, variance = inverse.least_risky()
    if ((traded := listed & ~np.isnan(returns)) != inverse.kept).any():
        inverse = Inverse(forecast, traded)
    moves, count = np.nan_to_num(returns), np.where(traded.any(axis=1), traded.sum(axis=1), np.nan)
    surprise = inverse.logdet + np.vecdot(moves, inverse.times(moves))
    turnover = np.abs(np.diff(weights, axis=0, prepend=before[None])).sum(axis=1)
    columns = [np.vecdot(weights, moves) + 0 * count, variance + 0 * count, surprise / (2 * count)]
    return np.stack([*columns, turnover], axis=1), weights[-1]


def losses(forecasts: Mapping[str, Matrix], outcomes: Matrix) -> Floats:
    """``(models, days, COLUMNS)``, over the assets that the outcome and every forecast have."""
    has = {name: _variances(forecast) > 0 for name, forecast in forecasts.items()}
    flags, scored = np.array(list(has.values())), _variances(outcomes) > 0
    wanted, scored = scored & flags.any(axis=0), scored & flags.all(axis=0)
    if lacking := [name for name, own in has.items() if (wanted & ~own).any()]:
        warn(
            f"The model {listing(lacking)} gives no forecast for some assets that others do. All "
            "models are scored without those assets on those days; mend it, or test it apart."
        )
    count = np.where(scored.any(axis=1), scored.sum(axis=1), np.nan)
    mask = outcomes.backend.asarray(scored)
    constant, outcome = _logdet(outcomes.among(mask, 1.0)) + count, outcomes.among(mask, 0.0)
    size, tables = _inner(outcome, outcome), []
    for each in forecasts.values():
        inverse, forecast = Inverse(each, scored), each.among(mask, 0.0)
        trace = sum(sign * _inner(term, outcome) for sign, term in inverse.terms)
        squared = _inner(forecast, forecast) - 2 * _inner(forecast, outcome) + size
        columns = [
            trace + inverse.logdet - constant,
            np.sqrt(np.maximum(squared, 0)),
            variance_of(outcome, inverse.least_risky()[0]),
            *(_variances(x).sum(axis=1) / count for x in (forecast, outcome)),
        ]
        tables.append(np.stack(columns, axis=1) + 0 * count[:, None])
    return np.stack(tables)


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
