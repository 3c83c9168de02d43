"""Every estimator against the known truth of a simulation that suits it."""

import functools

import numpy as np
import pytest

import covgpu as cg
from covgpu import sim
from covgpu.errors import withheld
from tests.samples import host

COV = np.array([[1.0, 0.9], [0.9, 2.25]])
MODEL, PATHS = sim.Brownian(COV), 40
DESIGNS = {
    "synchronous": sim.Design(MODEL, sim.Regular(), length=600),
    "asynchronous": sim.Design(MODEL, sim.Poisson((2, 4)), length=1500),
    "noisy": sim.Design(MODEL, sim.Poisson((1.1, 1.2)), sim.IIDNoise(2e-4), length=1500),
    "censored": sim.Design(MODEL, sim.Censored((0.3, 0.5)), length=600),
}
CASES = [
    ("realized_covariance", "synchronous", {"interval": 1}),
    ("hayashi_yoshida", "asynchronous", {}),
    ("fourier", "asynchronous", {"n_cut": 15}),
    ("factor_fourier", "asynchronous", {"n_cut": [[30, 15]]}),
    ("mrc", "noisy", {}),
    ("preaveraged_hy", "noisy", {"window": 12}),
    ("realized_kernel", "noisy", {"bandwidth": 30}),
    ("two_scale", "noisy", {"slow": 30}),
    ("spectral", "noisy", {}),
    ("factor_model", "noisy", {"factors": 1}),
    ("whittle", "noisy", {"n_cut": 400}),
    ("censoring_corrected", "censored", {"interval": 1}),
    ("descrambled", "censored", {"interval": 1}),
]


@functools.cache
def simulated(design):
    return cg.simulate(DESIGNS[design], paths=PATHS).ticks


@pytest.mark.parametrize(("method", "design", "options"), CASES, ids=[case[0] for case in CASES])
def test_the_mean_estimate_is_the_truth(backend, method, design, options):
    ticks = simulated(design).to(backend)
    cov = host(ticks, cg.estimate(ticks, method=method, **options).cov)
    error = cov.std(axis=0) / np.sqrt(PATHS)
    assert (error < 0.07 * COV).all()
    assert (np.abs(cov.mean(axis=0) - COV) < 4 * error).all()


def test_the_factor_model_finds_the_truth_among_many_assets(backend):
    truth, pairs = 0.6 + 0.4 * np.eye(20), ~np.eye(20, dtype=bool)
    design = sim.Design(sim.Brownian(truth), sim.Poisson(1.1), sim.IIDNoise(2e-4), length=1500)
    ticks = cg.simulate(design, paths=16).ticks.to(backend)
    cov = host(ticks, cg.factor_model(ticks, factors=1).cov)
    for cells in (pairs, ~pairs):
        misses = (cov - truth)[:, cells].mean(axis=1)
        assert abs(misses.mean()) < 4 * misses.std() / np.sqrt(len(misses)) < 0.07


def test_the_naive_estimates_fail_on_those_designs():
    assert cg.realized_covariance(simulated("censored"), interval=1).cov[:, 0, 1].mean() < 0.5
    assert cg.hayashi_yoshida(simulated("noisy")).cov[:, 0, 0].mean() > 1.4


@pytest.mark.parametrize(("count", "share"), [(500, 0.93), (20, 0.69)])
def test_the_edges_of_preaveraged_hy_cost_the_stated_share(count, share):
    design = sim.Design(sim.Brownian([[1.0]]), sim.Regular(), length=count - 1)
    ticks = cg.simulate(design, paths=6000).ticks
    with withheld() as messages:
        assert cg.preaveraged_hy(ticks).cov.mean() == pytest.approx(share, abs=0.035)
    assert ("over 10%" in "".join(map(str, messages))) == (share < 0.9)
