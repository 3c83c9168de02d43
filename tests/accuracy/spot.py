"""Spot covariance against smoothed five-minute returns, at their best bandwidth in hindsight."""

from dataclasses import dataclass

import numpy as np

import covgpu as cg
from covgpu import sim
from covgpu.sim.models import path_of, volatility_profile
from tests.accuracy import correlation, rms

MOMENTS, DAY = 78, 23400
SAMPLINGS = {
    "Ticks every 5 and 10 s": (sim.Poisson((5, 10)), 2e-4),
    "The same, with noise of 0.001": (sim.Poisson((5, 10)), 1e-3),
    "Ticks every 30 and 60 s": (sim.Poisson((30, 60)), 2e-4),
    "Minute bars": (sim.Regular(60), 1e-5),
}


@dataclass(frozen=True)
class Changing:
    """Two assets with a U of volatility, and a correlation that steps at midday."""

    u_shape: float
    before: float
    after: float
    assets = 2

    def spot(self, steps):
        rho = np.where(np.arange(steps) < steps / 2, self.before, self.after)
        corr = np.where(np.eye(2), 1.0, rho[:, None, None])
        return corr * volatility_profile(self.u_shape, steps)[:, None, None] ** 2

    def simulate(self, draws, steps):
        xp, cov = draws.xp, self.spot(steps)
        roots = draws.asarray(np.linalg.cholesky(cov / steps).transpose(1, 2, 0))
        moves = xp.sum(roots * draws.normal(2, steps)[:, None, ...], axis=2)
        truth = xp.broadcast_to(draws.asarray(cov.mean(axis=0)), (draws.paths, 2, 2))
        return sim.Latent(path_of(draws, moves), truth)


U, STEP = Changing(3, 0.6, 0.6), Changing(1, 0.2, 0.8)


def smoothed_returns(ticks):
    """The rival's paths at each of many bandwidths, with Gaussian weights that sum to one."""
    grid = np.linspace(0, DAY, MOMENTS + 1)
    series = ([day.series(symbol) for symbol in day.symbols] for day in ticks)
    prices = [
        [p[np.maximum(t.searchsorted(grid, "right") - 1, 0)] for t, p in day] for day in series
    ]
    returns = np.diff(prices, axis=-1)
    products = MOMENTS * np.einsum("bik,bjk->bkij", returns, returns)
    distance = np.subtract.outer(np.arange(MOMENTS), np.arange(MOMENTS))
    for width in np.geomspace(1, 40, 25):
        weights = np.exp(-0.5 * (distance / width) ** 2)
        yield np.einsum("tk,bkij->btij", weights / weights.sum(axis=1, keepdims=True), products)


def errors(model, cov):
    """RMSE of the matrix, of the volatilities and of the correlation."""
    truth = model.spot(MOMENTS)
    volatility, true_volatility = (np.sqrt(x.diagonal(0, -2, -1)) for x in (cov, truth))
    corr = (correlation(cov) - correlation(truth))[..., 0, 1]
    return np.array([rms(cov - truth), rms(volatility - true_volatility), rms(corr)])


def ratios(model, ticks, cov):
    rival = np.min([errors(model, each) for each in smoothed_returns(ticks)], axis=0)
    return errors(model, cov) / rival


def tables():
    rows = []
    for name, (sampling, noise) in SAMPLINGS.items():
        cells = []
        for model, shown in ((U, [0, 1]), (STEP, [0, 2])):
            ticks = cg.simulate(sim.Design(model, sampling, sim.IIDNoise(noise)), paths=300).ticks
            cells += ratios(model, ticks, cg.spot(ticks).cov)[shown].tolist()
        rows.append([name, *cells])
    header = ["Design", "U: matrix", "U: volatility", "Step: matrix", "Step: correlation"]
    yield "RMSE over that of smoothed five-minute returns", header, rows
