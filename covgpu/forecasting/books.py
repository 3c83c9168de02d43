"""How a backtest's forecasts held for the user's own portfolios."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import polars as pl

from covgpu.errors import InputError
from covgpu.forecasting.history import History
from covgpu.results import Matrix, portfolios, tails
from covgpu_backends import Floats, Ints


class Books:
    """A day counts for a portfolio if every holding has a forecast. A halted one earns nothing."""

    def __init__(self, history: History, given: Mapping[str, Any] | None, days: Ints) -> None:
        if given is not None and not (isinstance(given, Mapping) and history.has_prices):
            raise InputError(
                "portfolios maps names to weights, as in {'mine': {'AAA': 1}}, and needs a history "
                "that has each window's opens and closes."
            )
        day, self.names = history.estimate[-1], list(map(str, given or {}))
        columns = [portfolios.holdings(held, day)[0] for held in (given or {}).values()]
        self.weights = np.reshape(columns, (-1, history.width)).T
        self.freedom = history.freedom(days) if given else np.empty(0)
        self.earned: list[Floats] = []
        self.foreseen: list[Floats] = []

    def add(self, forecasts: Sequence[Matrix], returns: Floats) -> None:
        self.earned.append(np.nan_to_num(returns) @ self.weights)
        if self.names:
            self.foreseen.append(np.array([self._variances(x) for x in forecasts]))

    def _variances(self, forecast: Matrix) -> Floats:
        backend, weights = forecast.backend, np.tile(self.weights, (forecast.shape[0], 1, 1))
        products = backend.to_host(forecast.product(backend.asarray(weights)))
        found = np.sum(weights * products, axis=1)
        absent = np.isnan(backend.to_host(forecast.diagonal())) @ (self.weights != 0)
        return np.where(absent | (found <= 0), np.nan, found)

    def summary(self, models: Sequence[str], horizon: int, level: float) -> pl.DataFrame:
        if not self.names:
            raise InputError("Name some first: backtest(history, portfolios={'mine': weights}).")
        foreseen = np.ma.masked_invalid(np.concatenate(self.foreseen, axis=1))
        earned = np.concatenate(self.earned) + 0 * foreseen
        scores, days = earned / np.ma.sqrt(foreseen), foreseen.count(axis=1)
        bias = np.ma.sqrt((scores**2).mean(axis=1))
        # By the delta method, from the squares' own spread. Windows that overlap count as one.
        error = (scores**2).std(axis=1, ddof=1) / (2 * bias**2) * np.sqrt(horizon / days.clip(1))
        limits = tails.multiples(self.freedom, level)[0][:, None]
        breaches = (scores < -limits).filled(False).sum(axis=1)
        columns = {
            "forecast_risk": np.ma.sqrt(foreseen.mean(axis=1)),
            "held_risk": np.ma.sqrt((earned**2).mean(axis=1)),
            "bias": bias,
            "bias_low": bias * np.exp(-1.96 * error),
            "bias_high": bias * np.exp(1.96 * error),
            "breach_rate": np.ma.divide(breaches, days),
        }
        keys = {"model": np.repeat(models, len(self.names)), "portfolio": self.names * len(models)}
        numbers = {name: table.filled(np.nan).ravel() for name, table in columns.items()}
        counts = {"breaches": breaches.ravel(), "days": days.ravel()}
        return pl.DataFrame(keys | numbers | counts).fill_nan(None)
