"""Designs that break the likelihood's model, and the automatic choices' too."""

import itertools
from functools import partial

import numpy as np

import covgpu as cg
from covgpu import sim
from tests.accuracy import correlation, rms

PATHS, LENGTH = 300, 23400
MODEL, TICKS, NOISE = sim.Brownian([[1, 0.6], [0.6, 1]]), sim.Poisson((5, 10)), sim.IIDNoise(2e-4)
DESIGNS = {
    "The model itself": (TICKS, NOISE),
    "Synchronous 10 s bars": (sim.Regular(10), NOISE),
    "Half of the arrivals shared": (sim.Poisson(8, shared=0.5), NOISE),
    "Price-dependent noise, α = 0.5": (TICKS, sim.DependentNoise(2e-4, 0.5)),
    "Noises correlated 0.5, on bars": (sim.Regular(10), sim.IIDNoise([[2e-4, 1e-4], [1e-4, 2e-4]])),
    "Sluggish, half-life 5 s": (TICKS, [sim.Sluggish(5), NOISE]),
    "One asset sluggish, 20 s": (TICKS, [sim.Sluggish((0, 20)), NOISE]),
    "Rounding to 5 basis points, at 1% a day": (TICKS, sim.Rounding(0.05)),
    "U-shaped activity, 4 to 1": (sim.Poisson((5, 10), u_shape=4), NOISE),
    "One starts an hour late": (sim.Halted(TICKS, 0, (0, 3600)), NOISE),
}
ESTIMATORS = {
    "Default": cg.estimate,
    "Whittle": cg.whittle,
    "MRC, automatic θ": partial(cg.mrc, theta="auto"),
    "5-minute RC": cg.realized_covariance,
}


def design(sampling, noise):
    scale = 1e-4 if isinstance(noise, sim.Rounding) else 1
    return sim.Design(sim.Brownian(scale * np.array(MODEL.cov)), sampling, noise)


def in_blocks(ticks, blocks):
    """The sum of the estimates of equal parts of each window."""
    edges, total = np.linspace(0, LENGTH, blocks + 1), 0
    series = [[ticks[b].series(symbol) for symbol in ticks.symbols] for b in range(len(ticks))]
    for span in itertools.pairwise(edges):
        parts = (
            [
                (t[(t >= span[0]) & (t <= span[1])], p[(t >= span[0]) & (t <= span[1])])
                for t, p in pair
            ]
            for pair in series
        )
        windows = (cg.Ticks.from_arrays(*zip(*part, strict=True), span=span) for part in parts)
        total += cg.whittle(cg.Ticks.stack(windows)).cov
    return total


def tables():
    scenarios = {name: design(*parts) for name, parts in DESIGNS.items()}
    scenarios["A U of volatility, 4 to 1"] = sim.Design(
        sim.Brownian(MODEL.cov, u_shape=4), TICKS, NOISE
    )
    summary = cg.run_sweep(scenarios, ESTIMATORS, paths=PATHS).summary().filter(target="corr")
    rows = [
        [
            name,
            *(
                f"{bias:+.3f}, {rmse:.3f}"
                for bias, rmse in summary.filter(scenario=name)["bias", "rmse"].rows()
            ),
        ]
        for name in scenarios
    ]
    yield "Bias and RMSE of a correlation of 0.6", ["Design", *ESTIMATORS], rows

    paths = cg.simulate(sim.Design(sim.FactorSV(), TICKS, sim.ScaledNoise(0.001)), paths=PATHS)
    truth = correlation(paths.truth)[:, 0, 1]
    rows = [
        [k, f"{rms(correlation(in_blocks(paths.ticks, k))[:, 0, 1] - truth):.4f}"]
        for k in (1, 2, 4, 8)
    ]
    yield (
        "Whittle in time blocks, under stochastic volatility",
        ["Blocks", "Correlation RMSE"],
        rows,
    )
