"""False jumps, found jumps and the variance left; and how many the real markets have."""

import sys

import numpy as np

import covgpu as cg
from covgpu import sim
from tests.accuracy import rms
from tests.accuracy.markets import market
from tests.conftest import SHARED

PATHS, MODEL = 1000, sim.Brownian([[1, 0.6], [0.6, 1]], u_shape=3)
SAMPLINGS = {
    "Ticks every 5 and 10 s": (sim.Poisson((5, 10)), 2e-4),
    "The same, with noise of 0.001": (sim.Poisson((5, 10)), 1e-3),
    "Ticks every 30 and 60 s": (sim.Poisson((30, 60)), 2e-4),
    "Minute bars": (sim.Regular(60), 1e-5),
    "Five-minute bars": (sim.Regular(300), 1e-5),
}
SIZES = (0.6, 0.4, 0.3, 0.2, 0.15, 0.1)


def simulated(sampling, noise, size=0.0, paths=PATHS):
    model = sim.WithJumps(MODEL, size=size) if size else MODEL
    return cg.simulate(sim.Design(model, sampling, sim.IIDNoise(noise)), paths=paths)


def share_found(ticks):
    """Of the two that each series has."""
    return float(np.minimum(cg.find_jumps(ticks).counts, 2).mean() / 2)


def variance_errors(estimate):
    return estimate.volatility**2 - 1


def tables():
    rows = []
    for name, design in SAMPLINGS.items():
        calm, rough = simulated(*design).ticks, simulated(*design, SIZES[0]).ticks
        left = variance_errors(cg.estimate(rough, jumps="remove"))
        rivals = (rms(variance_errors(fit)) for fit in (cg.estimate(calm), cg.bipower(rough)))
        false = (cg.find_jumps(calm).counts > 0).mean()
        shares = f"{false:.2%}", f"{share_found(rough):.1%}", f"{left.mean():+.1%}"
        rows.append([name, *shares, rms(left), *rivals])
    header = ["Design", "False", "Found", "Variance bias", "RMSE", "With no jumps", "Bipower's"]
    yield "Two jumps of 0.6, at level 0.01", header, rows

    rows = [
        [name, *(f"{share_found(simulated(*design, size, 300).ticks):.0%}" for size in SIZES)]
        for name, design in SAMPLINGS.items()
    ]
    yield "The share found, by size", ["Design", *SIZES], rows

    if not (SHARED / "markets").is_dir():
        print("Skipped: the real markets are not in ../shared/markets.", file=sys.stderr)
        return
    rows = []
    for name in ("JSE", "NSE", "US"):
        found = cg.find_jumps(ticks := market(name))
        share = np.nanmean((found.variation.volatility / cg.estimate(ticks).volatility) ** 2)
        rows.append([name, f"{found.counts[ticks.counts > 0].mean():.2f}", f"{share:.1%}"])
    yield "Real markets", ["Market", "Jumps an asset a day", "Share of the variance"], rows
