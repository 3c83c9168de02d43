"""The forecast of a narrow market, and the trials of past ones that calibrate it: (8) to (15)."""

import math
from typing import NamedTuple

import numpy as np

from covgpu.forecasting.steady.averages import Averages, among
from covgpu.forecasting.steady.calibration import Calibration
from covgpu.forecasting.steady.model import WEEK, Steady
from covgpu.forecasting.sums import totals
from covgpu.support import matrices
from covgpu_backends import Array, Floats, Ints

_PAIRS_A_DAY, _LONGEST_WAIT = 6000, 63
"""Each trial needs an eigendecomposition, so many assets hold them less often."""
_LEAST = {64: 1e-8, 32: 1e-4}
"""The least eigenvalue, by the bits in a number of the history: about the root of its rounding."""
_MATRICES = 20
"""How many are held at once, at most."""


class Shape(NamedTuple):
    """A mix of the averages, as ``diag(scales) V diag(values) Vᵀ diag(scales)``."""

    assets: Ints
    scales: Floats
    values: Floats
    vectors: Array

    def level(self, variances: Floats) -> Floats:
        """The factor that gives it these variances, in the geometric mean."""
        return np.asarray(np.exp(np.log(variances / self.scales**2).mean(axis=-1)))


class Narrow(Steady):
    def init(self) -> None:
        history = self.history
        history.backend.require(8 * _MATRICES * history.width**2, "A forecast of so many assets")
        self.averages = Averages(history, self.days, self.half_lives)
        self.calibration, self.least = Calibration(self.settings), _LEAST[history.bits]
        self.start, self.next, self.aged = 0, 1, 0
        self.on_trial: Shape | None = None

    def step(self, end: int) -> None:
        while True:
            if self.on_trial and (over := min(self.start + WEEK, self.next)) <= end:
                self._learn(self.on_trial, over)
                self.on_trial = None
            if self.next >= end:
                break
            self.averages.advance(self.next)
            self.start, assets = self.next, self.history.assets(self.next)
            self.on_trial = self._shape(self.shares, assets) if assets.size else None
            wait = math.ceil(assets.size**2 / _PAIRS_A_DAY)
            self.next += min(self.start, max(wait, WEEK), _LONGEST_WAIT)
        self.averages.advance(end)

    def nothing(self) -> Array:
        return self.history.backend.asarray(np.full((self.history.width,) * 2, np.nan))

    def predict(self, end: int, assets: Ints, market: Floats, own: Floats) -> Array:
        backend, xp, settings = self.history.backend, self.history.backend.xp, self.settings
        shape = self._shape(self.coming, assets)
        values = np.maximum(self.calibration(shape.values), self.least) * shape.level(market)
        root = shape.vectors * backend.asarray(np.sqrt(values))
        change = np.log(own / shape.scales**2 / backend.to_host(xp.vecdot(root, root)))
        share = np.clip(settings.narrow / assets.size, settings.followed, 1) * self.quick
        # Scaled between two symmetric roots, so that a hedge's legs keep their ratio.
        root = root @ xp.matrix_transpose(shape.vectors)
        fall = self.collapse(change, end, assets)
        root = root * backend.asarray(np.exp(share * (change - fall) / 2))
        cov = backend.gram(root * backend.asarray((shape.scales * np.exp(fall / 2))[:, None]))
        if (members := self.members(assets)).size:
            both = (self.averages.mean(-1, assets), cov)
            corrs = (backend.to_host(matrices.correlation(backend, x)) for x in both)
            loadings = self.lacking(members, *(np.vecdot(members.T, members.T @ x) for x in corrs))
            sizes = np.sqrt(backend.to_host(backend.diagonal(cov)))[:, None]
            cov = cov + backend.gram(backend.asarray(loadings * sizes))
            cov = cov * matrices.outer(backend.asarray((1 + np.vecdot(loadings, loadings)) ** -0.5))
        return among(
            backend, cov, np.searchsorted(assets, np.arange(self.history.width)) % assets.size
        )

    def _shape(self, shares: Floats, assets: Ints) -> Shape:
        backend = self.history.backend
        mixed = sum(float(share) * self.averages.mean(k, assets) for k, share in enumerate(shares))
        scales = np.sqrt(backend.to_host(backend.diagonal(mixed)))
        values, vectors = backend.eigh(mixed * matrices.outer(backend.asarray(1 / scales)))
        # Gaps can make an eigenvalue negative, and its size then shows how little is known of it.
        values = np.maximum(np.abs(backend.to_host(values)), self.least)
        return Shape(assets, scales, values, vectors)

    def _learn(self, shape: Shape, end: int) -> None:
        backend, xp, days = self.history.backend, self.history.backend.xp, self.days
        span, vectors = slice(self.start, end), shape.vectors
        levels = shape.level(days.tomorrow[self.start - 1 : end - 1, shape.assets])

        def risks(table: Array) -> Floats:
            return backend.to_host(xp.maximum(xp.sum(vectors * (table @ vectors), axis=0), 0.0))

        # Shrinking lowers the large risks, and what was measured may give a hedge none at all.
        inverse, found = matrices.outer(backend.asarray(1 / shape.scales)), np.zeros(1)
        for matrix in {self.history.matrix, self.history.measured}:
            total = totals(self.history, matrix, 1 / levels[None], end)[0, ...]
            found = np.maximum(found, risks(among(backend, total, shape.assets) * inverse))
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
