"""``backtest``: forecasts made day by day from the past alone, and their scores."""

from collections.abc import Iterable, Mapping
from contextlib import nullcontext
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any

import numpy as np
import polars as pl

from covgpu.errors import InputError, listing, warn, withheld
from covgpu.forecasting import scores
from covgpu.forecasting.books import Books
from covgpu.forecasting.forecaster import Forecaster, joined
from covgpu.forecasting.history import History
from covgpu.forecasting.models import Requested
from covgpu.results import Dense, Estimate, Factored, Factors, Matrix, derived, matrix_of
from covgpu.results.labelled import long_table
from covgpu.support import arguments, frames
from covgpu.support.progress import progress_bar
from covgpu.ticks import Label
from covgpu_backends import Floats
from covgpu_backends.blas import single_threaded_blas

_USUAL, _WIDEST = ("auto", "ewma"), 1000
"""Beyond so many assets a dense rival takes seconds a day, and ``"steady"`` takes its place."""


@dataclass(frozen=True, eq=False, repr=False)
class Backtest:
    """What ``backtest`` found. ``summary`` scores each model, and ``losses`` each day.

    Attributes:
        models: their names.
        labels: the first window that each forecast is for.
        horizon: the windows that each sums over.
        forecasts: an ``Estimate`` for each model, if they were kept.

    Examples:
        >>> history = cg.estimate(cg.read_ticks("trades.csv"), overnight=True)
        >>> cg.backtest(history, ["auto", "daily"]).summary()["model"].to_list()
        ['auto', 'daily']
    """

    models: tuple[str, ...]
    labels: tuple[Label, ...]
    """The first window that each forecast is for."""
    horizon: int
    _losses: Floats
    _forecasts: Mapping[str, Estimate] | None
    _books: Books

    @property
    def forecasts(self) -> Mapping[str, Estimate]:
        if self._forecasts is None:
            raise InputError("The forecasts were not kept; run the backtest with keep=True.")
        return MappingProxyType(self._forecasts)

    @property
    def _columns(self) -> tuple[str, ...]:
        return (*scores.COLUMNS, *scores.HELD)[: self._losses.shape[-1]]

    def losses(self) -> pl.DataFrame:
        """A row for each model and window, with the assets' mean variance, forecast and found."""
        tables = {name: self._losses[..., at] for at, name in enumerate(self._columns)}
        return long_table({"model": self.models, "label": self.labels}, tables)

    def summary(self) -> pl.DataFrame:
        """Mean losses, and the volatility over the horizon of the minimum-variance portfolio.

        ``dm_statistic`` is positive where QLIKE is worse than the first model's. Where the history
        has prices, ``held_risk``, ``bias``, ``log_loss`` and ``turnover`` say what a holder of that
        portfolio met, from close to close.
        """
        losses = self._losses[:, ~np.isnan(self._losses[0, :, 0])]
        means, qlike = losses.mean(axis=1), losses[..., 0]
        tests = np.array([scores.diebold_mariano(own - qlike[0], self.horizon) for own in qlike])
        columns = {
            "model": self.models,
            "qlike": means[:, 0],
            "frobenius": means[:, 1],
            "portfolio_risk": np.sqrt(means[:, 2]),
            "dm_statistic": tests[:, 0],
            "p_value": tests[:, 1],
        }
        if len(self._columns) > len(scores.COLUMNS):
            held = np.ma.masked_invalid(self._losses[..., len(scores.COLUMNS) :])
            earned, foreseen, log_loss, turnover = (held[..., at] for at in range(4))
            terms = earned**2, earned**2 / foreseen, log_loss, turnover
            risk, bias, loss, traded = (each.mean(axis=1).filled(np.nan) for each in terms)
            columns |= {"held_risk": risk**0.5, "bias": bias**0.5}
            columns |= {"log_loss": loss, "turnover": traded}
        return pl.DataFrame(columns).fill_nan(None)

    def portfolios(self, level: float = 0.99) -> pl.DataFrame:
        """How each model's forecasts held, from close to close, for each of the ``portfolios``.

        ``bias`` is actual over forecast volatility, between ``bias_low`` and ``bias_high`` with 95%
        confidence. ``breaches`` counts the losses beyond the value at risk, among ``days``.

        Args:
            level: that of the value at risk.

        Examples:
            >>> history = cg.estimate(cg.read_ticks("trades.csv"), overnight=True)
            >>> cg.backtest(history, "auto", portfolios={"mine": {"A1": 1}}).portfolios().shape
            (1, 10)
        """
        return self._books.summary(self.models, self.horizon, level)

    def to_pandas(self) -> Any:
        """The summary, by model."""
        return frames.as_pandas(self.summary(), "model")

    def _repr_html_(self) -> str:
        return frames.head_as_html(f"Backtest of {len(self.labels):,} windows", self.summary())

    def __repr__(self) -> str:
        return f"Backtest: {len(self.labels):,} windows from {self.labels[0]}\n{self.summary()}"


def books_of(test: Backtest) -> Books:
    return test._books


def backtest(
    history: Estimate,
    models: Requested | Iterable[Requested] | Mapping[str, Requested] = _USUAL,
    start: int | None = None,
    refit: int = 21,
    horizon: int = 1,
    proxy: Estimate | None = None,
    *,
    keep: bool = True,
    overnight: bool = False,
    groups: Any = None,
    portfolios: Mapping[str, Any] | None = None,
) -> Backtest:
    """Forecast each window from ``start`` on, from the earlier ones only, and score the results.

    Args:
        history: a batch of estimates in time order.
        models: as for ``forecast``; a mapping gives them names.
        start: the position of the first window to forecast; by default, the middle.
        refit: the windows between fits.
        horizon: how many windows each forecast sums over.
        proxy: outcomes to score against, in place of the history's own.
        keep: hold every forecast. Without it, memory does not grow with the days.
        overnight: add the nights to a history that was made without them.
        groups: as for ``forecast``.
        portfolios: names mapped to weights, as ``risk`` takes them, for ``Backtest.portfolios``.

    Examples:
        >>> history = cg.estimate(cg.read_ticks("trades.csv"), overnight=True)
        >>> cg.backtest(history, ["auto", "daily"], start=20).summary().columns[-4:]
        ['held_risk', 'bias', 'log_loss', 'turnover']
    """
    past, refit = History(history, overnight), arguments.count("refit", refit, 1)
    horizon, keep = arguments.count("horizon", horizon, 1), arguments.flag("keep", keep)
    start = past.days // 2 if start is None else arguments.count("start", start)
    days = range(start, past.days - horizon + 1)
    if not days:
        raise InputError(
            f"With start={start} and horizon={horizon}, none of the {past.days} windows is left to "
            "score. Lower one, or give a longer history."
        )
    if models is _USUAL and past.is_wide and past.width > _WIDEST:
        models = ("auto", "steady")
    backend, books = past.backend, Books(past, portfolios, np.array(days))
    outcomes = _Outcomes(past, past.estimate if proxy is None else proxy, start, horizon)
    if overnight and proxy is not None and not proxy.params.get("overnight"):
        warn("The proxy has no nights, and the forecasts do. Estimate it with overnight=True.")
    # BLAS's threads only spin on products as small as those of a narrow market or of factors.
    threads = single_threaded_blas() if past.is_wide or past.width < _WIDEST else nullcontext()
    with backend.active(), threads, withheld() as said, progress_bar("Days", len(days)) as advance:
        runners = _forecasters(past, models, horizon, start, groups)
        thin = past.is_wide and all(x.model.name in ("auto", "steady") for x in runners.values())
        size = 8 * past.width * (2 * past.settings.factors if thin else past.width)
        if keep:
            backend.require(2 * size * len(days) * len(runners), "Every forecast (see keep=False)")
        kept: dict[str, list[Matrix]] = {name: [] for name in runners}
        counts: dict[str, list[float]] = {name: [] for name in runners}
        weights = {name: np.full(past.width, np.nan) for name in runners}
        losses, scale = [], horizon if history.periods == 1 else 1
        each_day = (12 + len(runners)) * size
        for block in backend.blocks(len(days), each_day, "One forecast", 64 << 20):
            sums = {}
            for name, runner in runners.items():
                made = []
                for day in days[block]:
                    if day > start and (day - start) % refit == 0:
                        runner.refit(day)
                    made.append(runner.at(day))
                means = joined([mean for mean, _ in made], backend.xp.float64)
                counts[name] += [observations for _, observations in made]
                kept[name] += [means] * keep
                sums[name] = means.scaled(scale)
            losses.append(scores.losses(sums, outcomes.means(days[block], thin).scaled(scale)))
            if past.has_prices:
                returns = outcomes.returns(days[block]) * (scale / horizon) ** 0.5
                stopped, held = np.array([past.stopped(day) for day in days[block]]), []
                for name in runners:
                    found, weights[name] = scores.held(sums[name], returns, stopped, weights[name])
                    held.append(found)
                losses[-1] = np.concatenate([losses[-1], held], axis=-1)
                books.add(list(sums.values()), returns)
            advance(block.stop - block.start)
        labels, dtype = history.labels[days.start : days.stop], backend.xp.float64
        forecasts = {
            name: runner.result(joined(kept.pop(name), dtype), counts[name], np.array(days), labels)
            for name, runner in runners.items()
            if keep
        }
    for message in {str(each): each for each in said}.values():
        warn(message)
    table = np.concatenate(losses, axis=1)
    if np.isnan(table[..., 0]).all():
        raise InputError("No asset has both a forecast and an outcome; start later in the history.")
    return Backtest(tuple(runners), labels, horizon, table, forecasts or None, books)


def _forecasters(
    past: History, models: Any, horizon: int, start: int, groups: Any
) -> dict[str, Forecaster]:
    listed = models if isinstance(models, Iterable) and not isinstance(models, str) else [models]
    named = [(getattr(choice, "__name__", choice), choice) for choice in listed]
    named = list(models.items()) if isinstance(models, Mapping) else named
    if not named or len({str(name) for name, _ in named}) < len(named):
        raise InputError("Give at least one model, each once; a mapping gives each its own name.")
    return {str(name): Forecaster(past, choice, horizon, start, groups) for name, choice in named}


class _Outcomes:
    """The proxy's matrices, matched to the history's by label and symbol."""

    def __init__(self, past: History, proxy: Estimate, start: int, horizon: int) -> None:
        history = past.estimate
        if not isinstance(proxy, Estimate):
            raise InputError(f"proxy must be an Estimate, not {type(proxy).__name__}.")
        places = {label: at for at, label in enumerate(proxy.labels)}
        if absent := [label for label in history.labels[start:] if label not in places]:
            raise InputError(f"The proxy lacks the windows {listing(absent)}; give it those too.")
        self.past, self.backend, self.horizon = past, past.backend, horizon
        self.places = np.array([places.get(label, 0) for label in history.labels])
        if matrix_of(proxy).backend.compiles:
            proxy = derived.on_host(proxy)
        self.proxy = proxy if proxy.symbols == history.symbols else proxy.select(history.symbols)
        self.scale = history.periods / proxy.periods / horizon

    def returns(self, days: range) -> Floats:
        """The history's own, summed over the horizon."""
        table = self.past.returns
        shifted = (table[days.start + at : days.stop + at] for at in range(self.horizon))
        return np.asarray(sum(shifted))

    def means(self, days: range, thin: bool) -> Matrix:
        """In factor form, the links of several days are left out."""
        backend, count = self.backend, len(days)
        places = self.places[days.start : days.stop + self.horizon - 1]
        found = matrix_of(self.proxy).windows(places).to(backend)
        if not (thin and isinstance(found, Factored)):
            cov = backend.cast(found.dense(), backend.xp.float64)
            total = sum(cov[at : at + count, ...] for at in range(self.horizon))
            return Dense(backend, total * self.scale)
        if self.horizon > 1:
            runs = [found.windows(slice(at, at + count)).factors for at in range(self.horizon)]
            loadings = np.concatenate([run.loadings for run in runs], axis=2)
            summed = Factors.unlinked(backend, loadings, sum(run.specific for run in runs))
            found = Factored(backend, summed)
        return joined([found], np.float64).scaled(self.scale)
