"""``covgpu demo``."""

import time
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import numpy as np

import covgpu as cg
from covgpu.cli import output
from covgpu.cli.groups import flag
from covgpu.cli.options import Compute, Seed
from covgpu.errors import withheld
from covgpu.results import host_corr, host_cov, matrix_of
from covgpu.sim.design import check_seed
from covgpu.support import arguments, matrices
from covgpu.ticks import panel_of
from covgpu_backends import Backend, get_backend

_WIDE = 1000
_RUNS: dict[str, dict[str, Any]] = {
    "realized covariance, 5 s": {"method": "realized_covariance", "interval": 5},
    "realized covariance, 5 min": {"method": "realized_covariance"},
    "Hayashi-Yoshida": {"method": "hayashi_yoshida"},
    "pre-averaged Hayashi-Yoshida": {"method": "preaveraged_hy"},
    "realized kernel": {"method": "realized_kernel"},
    "two-scale": {"method": "two_scale"},
    "MRC": {"method": "mrc", "theta": "auto"},
    "Whittle likelihood": {"method": "whittle"},
    "Fourier": {"method": "fourier", "stamp": "mid"},
    "spectral (the default)": {},
}


def market(assets: int, *, seed: int) -> cg.sim.Design:
    """A market factor and four sectors; ticks 1 to 8 s apart, as noisy as their returns."""
    assets = arguments.count("assets", assets, 1, arguments.MAX_ASSETS)
    rng = np.random.default_rng(check_seed(seed))
    on_market, sectors = rng.uniform(0.4, 0.7, assets), np.eye(4)[rng.integers(4, size=assets)]
    loadings = np.column_stack([on_market, 0.5 * sectors])
    volatility, wait = rng.uniform(0.01, 0.03, assets), np.exp(rng.uniform(0, np.log(8), assets))
    own = np.sqrt(1 - (loadings**2).sum(axis=1)) * volatility
    model = cg.sim.FactorBrownian(loadings * volatility[:, None], own)
    noise = cg.sim.IIDNoise(volatility**2 * wait / 23400)
    return cg.sim.Design(model, cg.sim.Poisson(wait, continuous=True), noise)


def timed(ticks: cg.Ticks, repeats: int = 3, **options: Any) -> tuple[cg.Estimate, float]:
    """An estimate, and the seconds that it takes once its kernels are compiled."""
    backend, times = panel_of(ticks).backend, []
    with withheld():
        for _ in range(repeats):
            start = time.perf_counter()
            result = cg.estimate(ticks, **options)
            backend.synchronize(matrix_of(result).diagonal())
            times.append(time.perf_counter() - start)
    return result, min(times)


def demo(
    compute: Compute,
    assets: Annotated[int, flag("N", "Assets to simulate.", min=2)] = 36,
    seed: Seed = 0,
    plot: output.Plot = Path("demo.png"),
) -> None:
    """Simulate a noisy, asynchronous day, then a whole market, and score the estimators."""
    output.check_targets((), None, plot)
    backend = compute.start(assets / 100)  # ten estimators, three times over
    day = cg.simulate(market(assets, seed=seed), seed=seed, backend=backend)
    truth, pairs = backend.to_host(day.truth), np.triu_indices(assets, 1)
    true_corr, rows = matrices.correlation(get_backend("numpy"), truth)[0][pairs], []
    for name, options in _RUNS.items():
        result, seconds = timed(day.ticks, **options)
        with withheld():
            miss = host_corr(result)[0][pairs] - true_corr
        inflation = np.mean(host_cov(result)[0].diagonal() / truth[0].diagonal())
        valid = float(result.min_eigenvalue[0]) > -1e-12 * truth.max()
        errors = f"{np.sqrt(np.mean(miss**2)):.3f}", f"{miss.mean():+.3f}", f"{inflation:.2f}"
        rows.append([name, *errors, "yes" if valid else "no", f"{1000 * seconds:,.1f}"])
    output.say(
        f"One simulated day: {assets} assets, {day.ticks.counts.sum():,} noisy ticks, mean true "
        f"correlation {true_corr.mean():.2f}\n"
    )
    header = ["estimator", "corr RMSE", "corr bias", "variance / truth", "valid matrix", "ms"]
    output.show_rows(header, rows)
    output.say(
        "\nThis day follows Whittle's own model, of independent noise, so that is the bar here.\n"
        "Real prices are sluggish, which biases it and not the default: see docs/accuracy.md."
    )
    output.save_plot(plot, "heatmap", result)
    _whole_market(backend, seed)


def _whole_market(backend: Backend, seed: int) -> None:
    design = replace(cg.sim.universe(_WIDE, ticks=2000 * _WIDE, seed=seed), step=5)
    day, rows = cg.simulate(design, seed=seed, backend=backend), []
    truth, counts = backend.to_host(day.truth), day.ticks.counts
    for name, method in ("realized covariance, 5 min", "realized_covariance"), ("default", "auto"):
        result, seconds = timed(day.ticks, 1, method=method)
        with withheld():
            miss = host_corr(result) - matrices.correlation(get_backend("numpy"), truth)
            invertible = result if method == "auto" else result.shrink()
            weights = backend.to_host(invertible.weights())[0]
        excess = weights @ truth[0] @ weights * np.linalg.inv(truth[0]).sum()
        rows.append([name, f"{np.nanmean(miss**2) ** 0.5:.3f}", f"{excess:.1f}", f"{seconds:.2f}"])
    least, most = counts.min(), counts.max()
    output.say(f"\nA whole market: {_WIDE:,} assets, of {least:,} to {most:,} ticks\n")
    output.show_rows(["estimator", "corr RMSE", "safest portfolio's variance / least", "s"], rows)
    output.say("\nHere the default is a factor model. Realized covariance is shrunk to invert it.")
