"""Sheppard's estimators where ticks do not fall on grid points."""

import covgpu as cg
from covgpu import sim

METHODS = "realized_covariance", "censoring_corrected", "descrambled"


def tables():
    model, rows = sim.Brownian([[1, 0.6], [0.6, 1]]), []
    designs = {"Censored, half stale": sim.Design(model, sim.Censored(0.5), step=60)}
    designs |= {
        f"Poisson, waits {wait}": sim.Design(model, sim.Poisson(wait))
        for wait in ((10, 20), (30, 60), (60, 120), (120, 240))
    }
    for name, design in designs.items():
        ticks = cg.simulate(design, paths=2000).ticks
        covs = (cg.estimate(ticks, method=method, interval=60).cov for method in METHODS)
        rows.append([name, *(f"{cov[:, 0, 1].mean() / 0.6:.2f}" for cov in covs)])
    yield "Mean covariance over the truth, on a one-minute grid", ["Sampling", *METHODS], rows
