"""Tuning by autodiff on a design calibrated to the user's ticks."""

from __future__ import annotations

import numpy as np

from covgpu import autodiff, sim
from covgpu.errors import InputError, withheld
from covgpu.results.estimate import host_cov
from covgpu.running import dispatch
from covgpu.sim.design import simulate, tick_count
from covgpu.support import matrices
from covgpu.ticks import Ticks, moments, panel_of, sampling
from covgpu_backends import Array, get_backend

_ASSETS, _STEPS, _MOST_TICKS = 4, 23400, 3e7


def calibrated(ticks: Ticks) -> sim.Design:
    """Brownian prices, Poisson ticks and i.i.d. noise, like those of up to four typical assets."""
    counts = panel_of(ticks).counts
    alive = [asset for asset in np.argsort(-counts.sum(axis=0)) if counts[:, asset].min() >= 100]
    if len(alive) < 2:
        raise InputError(
            "Calibrating a design needs two assets with at least 100 ticks in every window."
        )
    chosen = ticks.select(
        [
            ticks.symbols[alive[rank]]
            for rank in np.linspace(0, len(alive) - 1, min(len(alive), _ASSETS)).astype(int)
        ]
    )
    with withheld():
        cov = host_cov(dispatch.estimate(chosen)).mean(axis=0)
    panel = panel_of(chosen)
    length, noise = float(panel.lengths.mean()), moments.noise_variance(panel).mean(axis=0)
    seen = sim.Poisson(length / panel.counts.mean(axis=0), continuous=True)
    return sim.Design(sim.Brownian(cov), seen, sim.IIDNoise(noise), length, length / _STEPS)


def tune(
    design: sim.Design, paths: int | None, seed: int
) -> tuple[int, dict[str, autodiff.Solution]]:
    """The paths used, and the N_cut and θ that minimise the correlations' MSE over them."""
    paths = int(np.clip(_MOST_TICKS / tick_count(design), 20, 1000)) if paths is None else paths
    simulation, jax = simulate(design, paths=paths, seed=seed), get_backend("jax")
    ticks, truth = simulation.ticks, matrices.correlation(jax, jax.asarray(simulation.truth))
    returns, pairs = (
        int(sampling.refresh(panel_of(ticks)).steps.min()),
        np.triu_indices(len(ticks.symbols), 1),
    )

    def loss(cov: Array) -> Array:
        return ((matrices.correlation(jax, cov) - truth)[:, pairs[0], pairs[1]] ** 2).mean()

    top, least = min(returns // 2, int(30 * np.sqrt(returns))), 3.01 / np.sqrt(returns)
    return paths, {
        "n_cut": autodiff.minimize(
            lambda n: loss(autodiff.fourier(ticks, n, top, stamp="mid")),
            np.sqrt(returns),
            bounds=(2, top),
        ),
        "theta": autodiff.minimize(
            lambda theta: loss(autodiff.mrc(ticks, theta, 3.0)), 1.0, bounds=(least, 3.0)
        ),
    }
