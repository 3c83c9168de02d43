"""The forecast, and the trials of past ones that calibrate it: (8), (9) and (13) to (15)."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from covgpu.forecasting.filters import Prediction
from covgpu.forecasting.history import History
from covgpu.forecasting.steady.averages import Averages, among
from covgpu.forecasting.steady.calibration import Calibration
from covgpu.forecasting.steady.days import Days
from covgpu.support import matrices
from covgpu_backends import Array, Floats, Ints


class Pace(NamedTuple):
    half_lives: tuple[float, float, float]
    shares: tuple[float, float, float]


STEADY, QUICK = Pace((2, 12, 80), (0.18, 0.35, 0.47)), Pace((1, 8, 80), (0.22, 0.38, 0.4))

_TRIAL, _PAIRS_A_DAY, _LONGEST_WAIT = 5, 6000, 63
"""A trial lasts a week. Wide universes hold them seldom: each costs more, and teaches more."""
_LEVELLED = 0.1
"""How far assets are given one scale before the eigenvalues are taken; 0 would be correlations."""
_LEAST = {8: 1e-8, 4: 1e-4}
"""The least eigenvalue, by the bytes in a number of the history."""
_LEVEL_SPAN, _FADING = 15, 0.3
"""Over the horizon, what is unusual fades as ``(1 + days / span) ** -_FADING``."""
_RECENT = 0.2
"""The share of ``"auto"``'s variances that is a plain average, in which wild days count more."""
_NARROW, _LEAST_OWN = 6, 0.4
"""Up to so many assets, ``"auto"`` follows their own variances in full. Among more, it follows
them less, since each one's error moves every weight."""
_MATRICES = 20
"""How many are held at once, at most."""


class Shape(NamedTuple):
    """A mix of the averages, as ``diag(scales) V diag(values) Vᵀ diag(scales)``."""

    assets: Ints
    variances: Floats
    scales: Floats
    values: Floats
    vectors: Array

    def level(self, variances: Floats) -> Floats:
        """The factor that gives it these variances, in the geometric mean."""
        return np.asarray(
            np.exp(np.log(variances[..., self.assets] / self.variances).mean(axis=-1))
        )


class Steady:
    """Forecasts for days that only move on."""

    def __init__(self, history: History, horizon: int, pace: Pace) -> None:
        history.backend.require(8 * _MATRICES * history.width**2, "A forecast of so many assets")
        self.history, self.days, self.shares = history, Days(history), np.array(pace.shares)
        self.averages = Averages(history, self.days, pace.half_lives)
        self.calibration = Calibration()
        steps, spans = np.arange(horizon), np.array([*pace.half_lives[:2], _LEVEL_SPAN])[:, None]
        quick, middle, self.lasting = np.mean((1 + steps / spans) ** -_FADING, axis=1)
        """The share of each variance's departure from the usual that the coming days keep."""
        # What fades from one average passes to the next.
        first = self.shares[0] * quick
        second = (self.shares[:2].sum() - first) * middle
        self.coming = np.array([first, second, 1 - first - second])
        self.least = _LEAST[history.backend.itemsize(history.cov)]
        self.start, self.next, self.aged = 0, 1, 0
        self.on_trial: Shape | None = None

    def at(self, end: int, own: Floats | None = None) -> Prediction:
        """``own`` is another model's forecast of each asset's variance for the next day."""
        history, backend, days = self.history, self.history.backend, self.days
        self._advance(end)
        shape = self._shape(self.coming, end)
        if shape is None:
            return Prediction(backend.asarray(np.full((history.width,) * 2, np.nan)), 1.0)

        def ahead(tomorrow: Floats) -> Floats:
            return np.asarray(tomorrow**self.lasting * days.usual[end - 1] ** (1 - self.lasting))

        values = np.maximum(self.calibration(shape.values), self.least)
        values *= shape.level(ahead(days.tomorrow[end - 1]))
        root = shape.vectors * backend.asarray(np.sqrt(values))
        if own is not None:
            wanted = ahead((1 - _RECENT) * own + _RECENT * days.recent[end - 1])[shape.assets]
            has = backend.to_host(backend.xp.vecdot(root, root)) * shape.scales**2
            power = np.clip(_NARROW / shape.assets.size, _LEAST_OWN, 1)
            # Scaled between two symmetric roots, so that a hedge's legs keep their ratio.
            root = root @ backend.xp.matrix_transpose(shape.vectors)
            root = root * backend.asarray((wanted / has) ** (power / 2))
        root = root * backend.asarray(shape.scales[:, None])
        places = np.searchsorted(shape.assets, np.arange(history.width)) % shape.assets.size
        cov = among(backend, backend.gram(root), places)
        decays = self.averages.decays
        firsts = self.coming * (1 - decays)
        worth = 1 / (firsts @ (1 / (1 - np.outer(decays, decays))) @ firsts)
        return Prediction(cov, min(worth, end))

    def _advance(self, end: int) -> None:
        while True:
            if self.on_trial and (over := min(self.start + _TRIAL, self.next)) <= end:
                self._learn(self.on_trial, over)
                self.on_trial = None
            if self.next >= end:
                break
            self.averages.advance(self.next)
            self.start, self.on_trial = self.next, self._shape(self.shares, self.next)
            wait = math.ceil(self.history.assets(self.start).size ** 2 / _PAIRS_A_DAY)
            self.next += min(self.start, max(wait, _TRIAL), _LONGEST_WAIT)
        self.averages.advance(end)

    def _shape(self, shares: Floats, end: int) -> Shape | None:
        backend, assets = self.history.backend, self.history.assets(end)
        if not assets.size:
            return None
        mixed = self.averages.mixed(shares, assets)
        variances = backend.to_host(backend.diagonal(mixed))
        logs = np.log(variances)
        scales = np.exp((logs + _LEVELLED * (logs.mean() - logs)) / 2)
        values, vectors = backend.eigh(mixed * matrices.outer(backend.asarray(1 / scales)))
        # Gaps can make an eigenvalue negative, and its size then shows how little is known of it.
        values = np.maximum(np.abs(backend.to_host(values)), self.least)
        return Shape(assets, variances, scales, values, vectors)

    def _learn(self, shape: Shape, end: int) -> None:
        backend, xp, days = self.history.backend, self.history.backend.xp, self.days
        span, vectors = slice(self.start, end), shape.vectors
        levels = shape.level(days.tomorrow[self.start - 1 : end - 1])

        def risks(table: Array) -> Floats:
            return backend.to_host(xp.maximum(xp.sum(vectors * (table @ vectors), axis=0), 0.0))

        total = among(backend, self.history.totals(1 / levels[None], end)[0, ...], shape.assets)
        found = risks(total * matrices.outer(backend.asarray(1 / shape.scales)))
        known = days.known[span][:, shape.assets]
        count = known.any(axis=1).sum()
        foreseen = whole = shape.values * count
        if not count:
            return
        if not known[known.any(axis=1)].all():  # then the portfolios are tried without some assets
            together = backend.gram(backend.asarray(known.T, xp.float64))
            forecast = backend.gram(vectors * backend.asarray(np.sqrt(shape.values)))
            foreseen = np.maximum(risks(forecast * together), self.least)
        earned = None
        if days.priced[span].sum() == count:
            returns = days.returns[span][:, shape.assets] / shape.scales / np.sqrt(levels[:, None])
            earned = np.sum(backend.to_host(backend.asarray(returns) @ vectors) ** 2, 0) / foreseen
        weights = count * np.minimum(foreseen / whole, whole / foreseen) ** 2
        self.calibration.age(end - self.aged)
        self.calibration.learn(shape.values, weights, found / foreseen, earned)
        self.aged = end
