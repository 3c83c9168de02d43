"""``forecast``: from a model's prediction to a positive definite ``Estimate``."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from covgpu.errors import GapWarning, InputError, listing, warn
from covgpu.forecasting.daily import Daily
from covgpu.forecasting.history import MONTH, History
from covgpu.forecasting.models import Choice, Fit, model_of
from covgpu.results import (
    Estimate,
    Table,
    derived,
    made_of,
    make_estimate,
    nights,
    repair,
)
from covgpu.support import arguments, matrices
from covgpu.ticks import Label
from covgpu_backends import Array

_SINGULAR = {8: 1e-9, 4: 1e-5}
"""By a number's bytes: correlations with an eigenvalue below this are shrunk."""


class Forecaster:
    """One model's forecasts for days that only move on, in the units of one of the history's."""

    def __init__(self, history: History, choice: Choice, horizon: int, first: int) -> None:
        self.history, self.horizon = history, arguments.count("horizon", horizon, 1, 10_000)
        self.model = model_of(choice, history, self.horizon)
        if first < self.model.least:
            raise InputError(
                f"{self.model.name!r} needs a history of at least {self.model.least} windows, and "
                f"has {first}. Give more days, or a simpler model such as 'ewma' or 'previous'."
            )
        self.daily = Daily(history)
        self.refit(first)

    def refit(self, end: int) -> None:
        self.fit: Fit = self.model.fit(end)
        self.per_day = self.history.observations(end)

    def at(self, end: int) -> tuple[Array, float]:
        """The mean of the coming windows, and how many returns it is worth."""
        history, backend, xp = self.history, self.history.backend, self.history.backend.xp
        prediction = self.fit.predict(end)
        observations = prediction.days * self.per_day
        cov = matrices.symmetric(backend, prediction.cov)
        listed = backend.asarray(history.listed(slice(end - 1, end))[0])
        listed = listed & (backend.diagonal(cov) > 0)
        among = listed[:, None] & listed[None, :]
        cov = _completed(history, xp.where(among, cov, math.nan), among)
        cov = (self.daily.bridged(cov, end, self.horizon) if self.model.bridges else cov)[None, ...]
        if self._is_singular(cov):
            cov = repair.shrink(backend, cov, np.array([observations]), "ledoit_wolf")[0]
        return cov[0, ...], observations

    def _is_singular(self, cov: Array) -> bool:
        backend = self.history.backend
        least = matrices.min_eigenvalue(backend, matrices.correlation(backend, cov))
        return bool(least[0] < _SINGULAR[backend.itemsize(self.history.cov)])

    def result(
        self,
        means: Array,
        observations: Sequence[float],
        labels: tuple[Label, ...],
        info: Mapping[str, Any] | None = None,
    ) -> Estimate:
        """Sums over the horizon, unless the history is annualised. With ``info``, one window."""
        source, backend = self.history.estimate, self.history.backend
        periods = float(self.horizon) if source.periods == 1 else source.periods
        made = make_estimate(
            backend,
            backend.cast(means * (periods / source.periods), self.history.cov.dtype),
            symbols=source.symbols,
            labels=labels,
            batched=info is None,
            method="forecast",
            params={"model": self.model.name, "horizon": self.horizon},
            info={
                name: Table(value, ("asset",) if np.ndim(value) == 2 else ())
                for name, value in (info or {}).items()
            },
            observations=observations,
            periods=periods,
            made={"days_a_year": nights.days_a_year(source.labels, made_of(source))},
        )
        return derived.moved(made, self.history.home)


def _completed(history: History, cov: Array, among: Array) -> Array:
    """Two assets that have never had a day in common get the mean correlation."""
    backend, xp = history.backend, history.backend.xp
    corr = matrices.correlation(backend, cov)
    known = ~xp.isnan(corr) & ~matrices.on_diagonal(backend, corr)
    count = xp.sum(backend.cast(known, xp.float64))
    usual = xp.sum(xp.where(known, corr, 0.0)) / xp.maximum(count, 1.0)
    stand_in = usual * matrices.outer(xp.sqrt(backend.diagonal(cov)))
    return xp.where(among & xp.isnan(cov), stand_in, cov)


def forecast(
    history: Estimate, model: Choice = "auto", horizon: int = 1, *, overnight: bool = False
) -> Estimate:
    """The covariance of returns over the next ``horizon`` windows. It is positive definite.

    ``"auto"`` mixes three exponential averages of the days' matrices, corrects its eigenvalues by
    how they held in the past, and follows each asset's variance. docs/forecast-equations.md defines
    it.

    Args:
        history: a batch of estimates in time order.
        model: ``"auto"``; ``"steady"``, which trades less; ``"daily"``, from closes alone;
            ``"har"``; ``"previous"``; ``"ewma"``, ``"ewma:0.7"`` or ``"ewma:auto"``; ``"arfima"``
            or ``"arfima:p,q"``; or a function from a history to one window's matrix.
        horizon: how many windows to sum over.
        overnight: add the nights to a history that was made without them.

    Returns:
        An ``Estimate``. An asset that is absent from the last 22 windows is NaN.

    Examples:
        >>> history = cg.estimate(cg.read_ticks("trades.csv"), overnight=True)
        >>> cg.forecast(history, "steady").weights().round(2)
        array([0.18, 0.54, 0.28])
    """
    past = History(history, overnight)
    backend = past.backend
    with backend.active():
        forecaster = Forecaster(past, model, horizon, past.days)
        mean, observations = forecaster.at(past.days)
        info = {
            name: value
            if np.isscalar(value) or isinstance(value, np.ndarray)
            else backend.to_host(value)
            for name, value in forecaster.fit.info.items()
        }
        gone = np.isnan(backend.to_host(backend.diagonal(mean)))
        if gone.all():
            raise InputError(f"No asset has a variance in the last {MONTH} windows of the history.")
        if gone.any():
            names = listing(np.array(history.symbols)[gone])
            warn(
                f"The last {MONTH} windows have no variance for {names}, "
                "so those forecasts are NaN. Select the other symbols to leave them out.",
                GapWarning,
            )
        if (unlike := (past.latest[-1] == past.days - 1) & ~past.present[-1]).any():
            warn(
                f"Window {history.labels[-1]} was short, locked or frozen for "
                f"{listing(np.array(history.symbols)[unlike])}, so it is not taken for a calm day.",
                GapWarning,
            )
        labels = (nights.next_label(history.labels, made_of(history).get("calendar")),)
        return forecaster.result(mean[None, ...], [observations], labels, info)
