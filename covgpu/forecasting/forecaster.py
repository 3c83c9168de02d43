"""``forecast``: from a model's prediction to a positive definite ``Estimate``."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, cast

import numpy as np

from covgpu.errors import GapWarning, InputError, listing, warn
from covgpu.forecasting.daily import Daily
from covgpu.forecasting.doubts import doubts
from covgpu.forecasting.filters import Fit
from covgpu.forecasting.history import MONTH, History
from covgpu.forecasting.models import Requested, model_of
from covgpu.results import Dense, Estimate, Factored, Factors, Matrix, derived, nights, portfolios
from covgpu.results.estimate import make_estimate
from covgpu.results.record import made_of
from covgpu.results.repair import shrink
from covgpu.results.tables import Table
from covgpu.support import arguments, matrices
from covgpu.ticks import Label
from covgpu_backends import Array, Ints

_SINGULAR = {64: 1e-9, 32: 1e-5}
"""By a number's bits: correlations with an eigenvalue below this are shrunk."""


class Forecaster:
    """One model's forecasts for days that only move on, in the units of one of the history's."""

    def __init__(
        self, history: History, choice: Requested, horizon: int, first: int, groups: Any = None
    ) -> None:
        self.history, self.horizon = history, arguments.count("horizon", horizon, 1, 10_000)
        self.model = model_of(choice, history, self.horizon, _numbered(groups, history))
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

    def at(self, end: int) -> tuple[Matrix, float]:
        """The mean of the coming windows, and how many returns it is worth."""
        history, backend, xp = self.history, self.history.backend, self.history.backend.xp
        prediction = self.fit.predict(end)
        observations = prediction.days * self.per_day
        if isinstance(prediction.cov, Factors):
            return Factored(backend, Factors(*(x[None] for x in prediction.cov))), observations
        cov = matrices.symmetric(backend, prediction.cov)
        listed = backend.asarray(history.listed(slice(end - 1, end))[0])
        listed = listed & (backend.diagonal(cov) > 0)
        among = listed[:, None] & listed[None, :]
        cov = _completed(history, xp.where(among, cov, math.nan), among)
        cov = (self.daily.bridged(cov, end, self.horizon) if self.model.bridges else cov)[None, ...]
        if self._is_singular(cov):
            cov = shrink(backend, cov, np.array([observations]), "ledoit_wolf")[0]
        return Dense(backend, cov), observations

    def _is_singular(self, cov: Array) -> bool:
        backend = self.history.backend
        least = matrices.min_eigenvalue(backend, matrices.correlation(backend, cov))
        return bool(least[0] < _SINGULAR[self.history.bits])

    def result(
        self,
        means: Matrix,
        observations: Sequence[float],
        ends: Ints,
        labels: tuple[Label, ...],
        info: Mapping[str, Any] | None = None,
    ) -> Estimate:
        """Sums over the horizon, unless the history is annualised. With ``info``, one window."""
        source, backend = self.history.estimate, self.history.backend
        periods = float(self.horizon) if source.periods == 1 else source.periods
        given = (info or {}).items()
        found = {name: Table(x, ("asset",) if np.ndim(x) == 2 else ()) for name, x in given}
        found["freedom"] = Table(self.history.freedom(ends), ("window",))
        if (stopped := np.array([self.history.stopped(end) for end in ends])).any():
            found["stopped"] = Table(stopped, ("window", "asset"))
        made = make_estimate(
            backend,
            joined([means.scaled(periods / source.periods)], self.history.matrix.dtype),
            symbols=source.symbols,
            labels=labels,
            batched=info is None,
            method="forecast",
            params={"model": self.model.name, "horizon": self.horizon},
            info=found,
            observations=observations,
            periods=periods,
            made={"days_a_year": nights.days_a_year(source.labels, made_of(source))},
        )
        return derived.moved(made, self.history.home)


def joined(parts: Sequence[Matrix], dtype: Any) -> Matrix:
    """End to end. Those in factor form are on the host."""
    backend = parts[0].backend
    if parts[0].is_dense:
        return Dense(backend, backend.cast(backend.xp.concat([x.dense() for x in parts]), dtype))
    each = zip(*(cast(Factored, part).factors for part in parts), strict=True)
    tables = (np.concatenate(x, dtype=dtype if x[0].dtype.kind == "f" else None) for x in each)
    return Factored(backend, Factors(*tables))


def _numbered(groups: Any, history: History) -> Ints:
    """Each asset's group, from zero; or -1."""
    if groups is None:
        return np.full(history.width, -1)
    columns, given = portfolios.by_symbol(groups)
    if len(columns) > 1:
        raise InputError("groups must map symbols to sectors, or be a table of those two columns.")
    named = [str(given.get(symbol, "")).replace("[nan]", "") for symbol in history.estimate.symbols]
    if not any(named):
        raise InputError(
            f"groups names none of the history's symbols, which are "
            f"{listing(history.estimate.symbols)}; it has {listing(given)}."
        )
    numbers = {name: at for at, name in enumerate(sorted(set(filter(None, named))))}
    return np.array([numbers.get(name, -1) for name in named])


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
    history: Estimate,
    model: Requested = "auto",
    horizon: int = 1,
    *,
    overnight: bool = False,
    groups: Any = None,
) -> Estimate:
    """The covariance of returns over the next ``horizon`` windows. It is positive definite.

    ``"auto"`` mixes exponential averages of what the days measured, shrinks them by what their
    number calls for, and follows each asset's variance. A wide market's is in factor form.
    docs/forecast-equations.md defines it. What was doubtful in the last 22 days is warned of.

    Args:
        history: a batch of estimates in time order.
        model: ``"auto"``; ``"steady"``, which trades less; ``"daily"``, from closes alone;
            ``"har"``; ``"previous"``; ``"ewma"``, ``"ewma:0.7"`` or ``"ewma:auto"``; ``"arfima"``
            or ``"arfima:p,q"``; or a function from a history to one window's matrix.
        horizon: how many windows to sum over.
        overnight: add the nights to a history that was made without them.
        groups: a mapping or table from symbol to sector. ``"auto"`` and ``"steady"`` then measure
            each sector's correlation directly.

    Returns:
        An ``Estimate``. An asset that is absent from the last 22 windows is NaN.

    Examples:
        >>> history = cg.estimate(cg.read_ticks("trades.csv"), overnight=True)
        >>> cg.forecast(history, "steady").weights().round(2)
        array([0.18, 0.55, 0.28])
    """
    past = History(history, overnight)
    with past.backend.active():
        result = ahead(Forecaster(past, model, horizon, past.days, groups))
    for heading, where, kind in doubts(past, MONTH):
        if kind:
            warn(f"{heading}: {where}.", kind)
    return result


def ahead(forecaster: Forecaster) -> Estimate:
    """For the days after the history's last."""
    past, backend = forecaster.history, forecaster.history.backend
    history, (mean, observations) = past.estimate, forecaster.at(past.days)
    info = {
        name: x if np.isscalar(x) or isinstance(x, np.ndarray) else backend.to_host(x)
        for name, x in forecaster.fit.info.items()
    }
    if (gone := np.isnan(backend.to_host(mean.diagonal())[0])).all():
        raise InputError(f"No asset has a variance in the last {MONTH} windows of the history.")
    if gone.any():
        names = listing(np.array(history.symbols)[gone])
        warn(
            f"The last {MONTH} windows have no variance for {names}, "
            "so those forecasts are NaN. Select the other symbols to leave them out.",
            GapWarning,
        )
    labels = (nights.next_label(history.labels, made_of(history).get("calendar")),)
    return forecaster.result(mean, [observations], np.array([past.days]), labels, info)
