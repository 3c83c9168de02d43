"""What HAR and ARFIMA both come to: weights on past log variances, and on past correlations."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from covgpu.forecasting.history import FITTED_DAYS, History, centred
from covgpu.forecasting.sums import weighted
from covgpu.results import Factors
from covgpu.support import matrices
from covgpu_backends import Array, Floats


@dataclass(frozen=True)
class Prediction:
    cov: Array | Factors
    """The mean of the coming windows. An array may have NaN pairs, and need not be definite."""
    days: float
    """How many days, equally weighted, would average noise away as well."""


@dataclass(frozen=True)
class Fit:
    predict: Callable[[int], Prediction]
    info: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class VarianceFilter:
    """``y = constant + Σ own × past y + Σ market × past mean y``; lags run oldest first."""

    constant: Array
    own: Array
    market: Array | None
    smear: Array
    """The logarithm of the mean exponential residual."""
    young: Array
    """The assets with too few days for a constant. They revert to their mean so far."""

    def ahead(self, history: History, end: int, horizon: int) -> Array:
        """Mean variances. A shock's effect is followed too, as it widens each later day's smear.

        No day's forecast leaves the range of the asset's past, and no smear outgrows twice that of
        the past as a whole. A fit with a root near one would otherwise run away.
        """
        backend, xp = history.backend, history.backend.xp
        days = slice(max(end - FITTED_DAYS, 0), end)
        logs, known = history.logs[days, :], backend.asarray(history.present[days], xp.float64)
        deviations, mean = centred(history, logs, known)
        low, high = xp.min(logs, axis=0), xp.max(logs, axis=0)
        widest = self.smear
        if horizon > 1:
            growth = centred(history, xp.exp(deviations * known), known)[1]
            widest = xp.maximum(widest, 2 * xp.log(xp.maximum(growth, 1.0)))
        constant = xp.where(self.young, mean * (1 - xp.sum(self.own, axis=0)), self.constant)
        past = history.logs[end - self.own.shape[0] : end, :]
        listed = history.listed(slice(end - 1, end))[0]
        shares = backend.asarray(listed / max(listed.sum(), 1))
        shocks, effect = xp.zeros_like(past), xp.ones_like(mean)
        total = spread = xp.zeros_like(mean)
        for _ in range(horizon):
            level = constant + xp.sum(self.own * past, axis=0)
            if self.market is not None:
                level = level + xp.sum(past * shares, axis=1) @ self.market
            level = matrices.clip(backend, level, low, high)
            spread = xp.minimum(spread + effect**2 * self.smear, widest)
            total = total + xp.exp(xp.minimum(level + spread, high))
            past = xp.concat([past[1:, :], level[None, :]])
            shocks = xp.concat([shocks[1:, :], effect[None, :]])
            effect = matrices.clip(backend, xp.sum(self.own * shocks, axis=0), -2.0, 2.0)
        return total / horizon


def carried(weights: Floats, horizon: int) -> Floats:
    """The weights that give the mean of so many steps, from those that give one."""
    step, total = weights, np.zeros_like(weights)
    for _ in range(horizon):
        total += step
        step = step[-1] * weights + np.append(0, step[:-1])
    return total / horizon


@dataclass(frozen=True)
class Filters:
    history: History
    horizon: int
    variances: VarianceFilter
    weights: Floats
    """On past correlations less ``mean``, for the whole horizon."""
    mean: Array

    def __call__(self, end: int) -> Prediction:
        history, xp = self.history, self.history.backend.xp
        recent = weighted(history, self.weights, end, history.to_correlations)
        # A pair that has appeared since the fit has only its recent days.
        mean = xp.where(xp.isnan(self.mean), recent.mean(history.backend), self.mean)
        corr = recent.total + (1 - recent.weight) * mean
        corr = history.backend.with_diagonal(corr, xp.ones_like(self.variances.smear))
        scales = xp.sqrt(self.variances.ahead(history, end, self.horizon))
        shares = np.append(np.zeros(end - self.weights.size), self.weights)
        shares += (1 - self.weights.sum()) / end
        return Prediction(corr * matrices.outer(scales), float(1 / np.sum(shares**2)))
