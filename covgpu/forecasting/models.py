"""The models by name. Each is fitted at some day, and gives a function of that day or a later."""

import functools
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from covgpu.errors import InputError
from covgpu.forecasting import arfima, har
from covgpu.forecasting.daily import Daily
from covgpu.forecasting.filters import Fit, Prediction
from covgpu.forecasting.history import FITTED_DAYS, MONTH, History
from covgpu.forecasting.steady.dense import Narrow
from covgpu.forecasting.steady.model import Steady
from covgpu.forecasting.steady.wide import Wide
from covgpu.forecasting.sums import Running, weighted
from covgpu.results import Estimate, derived, host_cov
from covgpu_backends import Ints, backend_of

Requested: TypeAlias = str | Callable[[Estimate], Any]
"""A model as the user gives it: a name, or a function of the history."""
_RISKMETRICS = 0.94
_FULL_FIT = 100
"""The days that the HAR in ``"auto"`` needs: a quarter of lags, and some rows to fit on."""
_DECAYS = np.arange(30, 100) / 100


@dataclass(frozen=True)
class Fitter:
    name: str
    least: int
    """The shortest history that it takes."""
    fit: Callable[[int], Fit]
    bridges: bool = True
    """Whether pairs with no hours in common are to be filled in from daily returns."""


def model_of(choice: Requested, history: History, horizon: int, groups: Ints) -> Fitter:
    if callable(choice):
        own = functools.partial(_users, choice, history)
        return Fitter(getattr(choice, "__name__", "function"), 1, lambda _: Fit(own), bridges=False)
    text = str(choice).replace(" ", "").lower()
    if text in ("auto", "steady"):
        kind = Wide if history.is_wide else Narrow
        model = kind(history, horizon, groups, quick=text == "auto")
        return Fitter(text, 5, functools.partial(_steady, model))
    mean = Running(history, history.to_correlations)
    if text == "daily":
        daily = Daily(history)
        return Fitter(text, 5, lambda _: Fit(daily.at), bridges=False)
    if text == "previous":  # an asset that missed the day takes its last one
        return Fitter(text, 1, lambda _: Fit(functools.partial(_previous, history)))
    if text == "har":
        return Fitter(text, MONTH + 18, lambda end: har.fit(mean, end, horizon))
    if match := re.fullmatch(r"arfima(?::(\d),(\d))?", text):
        order = int(match[1] or 2), int(match[2] or 2)
        return Fitter(text, 100, lambda end: arfima.fit(mean, end, horizon, order))
    average = functools.lru_cache(8)(lambda x: Running(history, history.scales.whole, x))
    if text == "ewma:auto":
        return Fitter(text, MONTH + 8, lambda end: _ewma(average(_best_decay(history, end))))
    if match := re.fullmatch(r"ewma(?::(0?\.\d*[1-9]\d*))?", text):
        return Fitter(text, 2, lambda _: _ewma(average(float(match[1] or _RISKMETRICS))))
    raise InputError(
        f"model={choice!r} is unknown. Use 'auto', 'steady', 'daily', 'har', 'previous', 'ewma', "
        "'arfima' or a function; or 'ewma:0.7' for a decay between 0 and 1, 'ewma:auto', or "
        "'arfima:p,q'."
    )


def _steady(model: Steady, end: int) -> Fit:
    history = model.history
    if end < _FULL_FIT or history.is_wide or not model.quick:
        return Fit(model.at, {"fallback": end < _FULL_FIT} if model.quick else {})
    own, slopes = har.variances(history, end, (*har.SPANS, 3 * MONTH), market=True)

    def predict(day: int) -> Prediction:
        return model.at(day, history.backend.to_host(own.ahead(history, day, 1)))

    return Fit(predict, {"variance": slopes, "fallback": False})


def _previous(history: History, end: int) -> Prediction:
    days = min(end, MONTH) if np.isnan(history.scales.whole[end - 1]).any() else 1
    # Each day outweighs all before it beyond the last digit.
    weights = 1e-14 ** np.arange(days)[::-1].astype(float)
    sums = weighted(history, weights, end, history.scales.whole)
    return Prediction(sums.mean(history.backend), 1.0)


def _ewma(average: Running) -> Fit:
    days = (1 + average.decay) / (1 - average.decay)
    return Fit(lambda end: Prediction(average.at(end), min(days, end)), {"decay": average.decay})


def _best_decay(history: History, end: int) -> float:
    """That with the least QLIKE for the variances, over the fitted days after the first month."""
    backend, xp = history.backend, history.backend.xp
    days = slice(max(end - FITTED_DAYS, 0), end)
    variances = xp.exp(history.logs[days, :])
    known = backend.asarray(history.present[days], xp.float64)
    decays = backend.asarray(_DECAYS[:, None])
    average, losses = xp.mean(variances[:MONTH, :], axis=0) + 0 * decays, 0 * decays
    for day in range(MONTH, variances.shape[0]):
        ratio = variances[day, :] / average
        losses = losses + (ratio - xp.log(ratio)) * known[day, :]
        average = average + (1 - decays) * (variances[day, :] - average) * known[day, :]
    return float(_DECAYS[int(xp.argmin(xp.sum(losses, axis=1)))])


def _users(function: Callable[[Estimate], Any], history: History, end: int) -> Prediction:
    past = history.estimate
    given = function(derived.moved(past[:end], history.home))
    if isinstance(given, Estimate):
        given = host_cov(given.select(past.symbols))[-1] * (past.periods / given.periods)
    elif hasattr(given, "loc"):
        named = given.rename(index=str, columns=str)
        if set(past.symbols) <= set(named.columns) & set(named.index):
            given = named.loc[list(past.symbols), list(past.symbols)]
        elif set(past.symbols) & {*named.columns, *named.index}:
            raise InputError("A model's table must have every symbol as a row and as a column.")
    matrix = backend_of(given).to_host(given)
    if matrix.shape != (history.width,) * 2 or matrix.dtype.kind not in "fiu":
        raise InputError(
            f"A model's function must return a {history.width} × {history.width} matrix, and this "
            f"one gave {type(given).__name__} of shape {matrix.shape}."
        )
    return Prediction(history.backend.asarray(matrix, history.backend.xp.float64), 1.0)
