"""Corsi's HAR, for log variances and for correlations apart (Oh and Patton 2016)."""

from collections.abc import Sequence

import numpy as np
import scipy.optimize

from covgpu.forecasting.filters import Filters, Fit, VarianceFilter, carried
from covgpu.forecasting.history import FITTED_DAYS, MONTH, History, centred
from covgpu.forecasting.sums import Running
from covgpu_backends import Array, Floats

SPANS = (1, 5, MONTH)
_OWN_FIT = 50
"""An asset with fewer days to fit on takes the coefficients of all assets together."""
_MOST_PERSISTENT = 0.999


def fit(mean: Running, end: int, horizon: int) -> Fit:
    own, slopes = variances(mean.history, end, SPANS)
    shared = _correlations(mean.history, end, SPANS)
    weights = carried(_by_lag(SPANS) @ shared, horizon)
    info = {"variance": slopes, "correlation": shared}
    return Fit(Filters(mean.history, horizon, own, weights, mean.at(end)), info)


def _by_lag(spans: Sequence[int]) -> Floats:
    """``(lags, spans)``: each span's mean as weights on past days, oldest first."""
    return np.asarray((np.arange(max(spans), 0, -1)[:, None] <= spans) / np.array(spans))


def _means(history: History, values: Array, spans: Sequence[int]) -> Array:
    """``(series, days, spans)``: the means that precede each day from the longest span on."""
    xp, longest, days = history.backend.xp, max(spans), values.shape[0]
    sums = xp.cumulative_sum(xp.matrix_transpose(values), axis=1, include_initial=True)
    means = [(sums[:, longest:days] - sums[:, longest - s : days - s]) / s for s in spans]
    return xp.stack(means, axis=-1)


def variances(
    history: History, end: int, spans: Sequence[int], *, market: bool = False
) -> tuple[VarianceFilter, Array]:
    """``market`` adds all assets' recent variances, and leans each fit on the others' too."""
    backend, xp = history.backend, history.backend.xp
    first, lags = max(end - FITTED_DAYS, 0), _by_lag(spans)
    fitted = slice(first + max(spans), end)
    before = slice(fitted.start - 1, end - 1)
    terms = _means(history, history.logs[first:end, :], spans)
    if market:
        listed = history.listed(before).T[..., None]
        shares = backend.asarray(listed / np.maximum(listed.sum(axis=0), 1))
        common = xp.sum((terms[..., :2] - terms[..., -1:]) * shares, axis=0)
        terms = xp.concat([terms, xp.broadcast_to(common, (history.width, *common.shape))], axis=-1)
    rows = history.present[fitted] & history.listed(before)
    known = backend.asarray(rows[..., None], xp.float64)
    table = xp.concat([xp.permute_dims(terms, (1, 0, 2)), history.logs[fitted, :, None]], axis=-1)
    table, means = centred(history, table, known)
    table = xp.permute_dims(table * known, (1, 2, 0))
    moments = backend.gram(table)

    few = rows.sum(axis=0) < _OWN_FIT
    lean = backend.asarray(np.where(few, 1e3, float(market))[:, None, None])
    moments = moments + lean * xp.sum(moments, axis=0) / max(int(rows.any(axis=0).sum()), 1)
    ridge = 1e-9 * backend.eye(terms.shape[-1], xp.float64)
    slopes = (backend.inv(moments[:, :-1, :-1] + ridge) @ moments[:, :-1, -1:])[..., 0]
    persistence = xp.sum(slopes[:, : len(spans)], axis=1, keepdims=True)
    slopes = slopes / xp.maximum(persistence / _MOST_PERSISTENT, 1.0)

    residuals = table[:, -1, :] - (slopes[:, None, :] @ table[:, :-1, :])[:, 0, :]
    growth = xp.exp(xp.matrix_transpose(residuals)) * known[..., 0]
    young, pooled = backend.asarray(few), xp.sum(growth) / max(int(rows.sum()), 1)
    growth = xp.where(young, pooled, centred(history, growth, known[..., 0])[1])
    constant = means[:, -1] - xp.sum(slopes * means[:, :-1], axis=1)
    by_asset = xp.matrix_transpose(slopes)
    return VarianceFilter(
        constant,
        backend.asarray(lags) @ by_asset[: len(spans), :],
        backend.asarray(lags[:, :2] - lags[:, -1:]) @ by_asset[len(spans) :, :] if market else None,
        xp.log(xp.maximum(growth, 1.0)),
        young,
    ), slopes


def _correlations(history: History, end: int, spans: Sequence[int]) -> Floats:
    """Coefficients that are not negative and sum to under one, which keeps the forecast valid."""
    xp, longest = history.backend.xp, max(spans)
    deviations, known = history.deviations(end)
    target, known = (xp.matrix_transpose(x[longest:, :])[..., None] for x in (deviations, known))
    table = xp.concat([_means(history, deviations, spans), target], axis=-1) * known
    moments = history.backend.to_host(history.backend.gram(xp.matrix_transpose(table))).sum(axis=0)
    root = np.linalg.cholesky(moments[:-1, :-1] + 1e-9 * np.eye(len(spans)))
    slopes = scipy.optimize.nnls(root.T, np.linalg.solve(root, moments[:-1, -1]))[0]
    return np.asarray(slopes / max(slopes.sum() / _MOST_PERSISTENT, 1))
