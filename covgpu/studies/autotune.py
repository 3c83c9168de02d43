"""Tuning by autodiff on a design calibrated to the user's ticks, where their days are too few."""

import numpy as np

from covgpu import autodiff, fitting, sim
from covgpu.errors import InputError, withheld
from covgpu.results.estimate import host_cov
from covgpu.running import dispatch
from covgpu.sim.design import simulate, tick_count
from covgpu.support import matrices
from covgpu.ticks import Ticks, moments, panel_of
from covgpu_backends import Array, get_backend

_ASSETS, _STEPS, _MOST_TICKS = 4, 23400, 3e7


def calibrated(ticks: Ticks) -> sim.Design:
    """Brownian prices, Poisson ticks and i.i.d. noise, like those of up to four typical assets."""
    counts = panel_of(ticks).counts
    alive = [asset for asset in np.argsort(-counts.sum(axis=0)) if counts[:, asset].min() >= 100]
    if len(alive) < 2:
        raise InputError("Calibrating needs two assets with at least 100 ticks in every window.")
    ranks = np.linspace(0, len(alive) - 1, min(len(alive), _ASSETS)).astype(int)
    chosen = ticks.select(ticks.symbols[alive[rank]] for rank in ranks)
    with withheld():
        cov = host_cov(dispatch.estimate(chosen)).mean(axis=0)
    panel = panel_of(chosen)
    length, noise = float(panel.lengths.mean()), moments.noise_variance(panel).mean(axis=0)
    seen = sim.Poisson(length / panel.counts.mean(axis=0), continuous=True)
    return sim.Design(sim.Brownian(cov), seen, sim.IIDNoise(noise), length, length / _STEPS)


def tune(real: Ticks, method: str, paths: int | None, seed: int) -> autodiff.Solution:
    """The least MSE of the simulated correlations, among values that the real days can bear too."""
    design, jax = calibrated(real), get_backend("jax")
    paths = int(np.clip(_MOST_TICKS / tick_count(design), 20, 1000)) if paths is None else paths
    days = simulate(design, paths=paths, seed=seed)
    truth = matrices.correlation(jax, jax.asarray(days.truth))
    lows, highs = zip(*(fitting.bearable(each, method) for each in (real, days.ticks)), strict=True)
    low, high, pairs = max(lows), min(highs), np.triu_indices(truth.shape[1], 1)

    def loss(x: Array) -> Array:
        if method == "mrc":
            cov = autodiff.mrc(days.ticks, x, high)
        else:
            cov = autodiff.fourier(days.ticks, x, int(high) + 1, stamp="mid")
        return ((matrices.correlation(jax, cov) - truth)[:, *pairs] ** 2).mean()

    return autodiff.minimize(loss, np.sqrt(low * high), bounds=(low, high))
