"""Jumps and spot covariance, against the default estimate of the same ticks."""

import pytest

import covgpu as cg
from benchmarks.workloads import extra_memory, job, universe

pytestmark = pytest.mark.filterwarnings("ignore::covgpu.DataWarning")


def test_removing_jumps(versus):
    ticks = universe(1000)
    ours = job(ticks, jumps="remove")
    versus("The default without jumps, 1,000 uneven assets", ours, "the default", job(ticks), 2, 15)


def test_spot_betas_of_a_whole_market(versus, record):
    ticks = universe(3000)

    def ours():
        path = cg.spot(ticks)
        return path.volatility, path.beta(ticks.symbols[ticks.counts.argmax()])

    title = "Spot volatilities and betas, 3,000 assets"
    (volatility, _), cov = versus(title, ours, "the default", job(ticks), rounds=2)
    every_matrix = len(volatility) * cov.nbytes / 1e6
    record("Their extra memory", extra_memory(ours), "all the matrices", every_matrix, unit="MB")
