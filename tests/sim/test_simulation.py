"""Models, sampling schemes and noises have the laws that they claim."""

from dataclasses import dataclass

import numpy as np
import pytest
from scipy import stats

import covgpu as cg
from covgpu import sim
from covgpu.ticks import moments, panel_of
from tests.samples import assert_close, host

COV = np.array([[1.0, 0.6], [0.6, 2.0]])
PAIR, STILL = sim.Brownian(COV), sim.Brownian(np.zeros((2, 2)))


def path(model, sampling, noise=None, length=40_000):
    ticks = cg.simulate(sim.Design(model, sampling, noise, length)).ticks
    return [ticks.series(symbol) for symbol in ticks.symbols]


@pytest.mark.parametrize(
    "model",
    [
        PAIR,
        sim.FactorBrownian([[1, 0], [1, 1], [0, 2]], 0.5),
        sim.FactorSV(3),
        sim.GarchDiffusion(),
    ],
    ids=lambda model: type(model).__name__,
)
def test_the_truth_is_each_paths_own_quadratic_variation(model):
    paths = cg.simulate(sim.Design(model, sim.Regular(), length=20_000), paths=12)
    # Each entry has a relative standard error of about √(2 / 20,000).
    assert_close(cg.realized_covariance(paths.ticks, interval=1).cov, paths.truth, 0.045)


def test_stochastic_volatility_starts_stationary_with_mean_one():
    truth = cg.simulate(sim.Design(sim.FactorSV(), sim.Regular(), length=50), paths=20_000).truth
    assert truth[:, 0, 0].mean() == pytest.approx(1, abs=0.05)
    assert np.log(truth[:, 1, 1]).std() == pytest.approx(2 / 8 * np.sqrt(20), rel=0.03)


@pytest.mark.parametrize(
    "design",
    [
        sim.Design(sim.FactorSV(), sim.Poisson((2, 3), shared=0.3), sim.ScaledNoise(0.01), 90),
        sim.Design(
            sim.GarchDiffusion(),
            sim.Halted(sim.Poisson(2, continuous=True, u_shape=2), 5, 20),
            [sim.Sluggish(2), sim.DependentNoise(1e-3), sim.Rounding()],
            90,
        ),
    ],
    ids=["on the grid", "off the grid"],
)
def test_a_path_depends_only_on_the_seed_and_its_number(backend, design):
    many = cg.simulate(design, paths=5, seed=7)
    some = cg.simulate(design, paths=range(3, 5), seed=7, backend=backend)
    assert some.ticks.labels == (3, 4)
    assert_close(host(some.ticks, some.truth), many.truth[3:], 1e-12)
    np.testing.assert_allclose(some.ticks[1].series("A2"), many.ticks[4].series("A2"), atol=1e-10)
    assert not np.allclose(cg.simulate(design, paths=5, seed=8).truth, many.truth)


def test_the_draws_are_normal_and_independent():
    (_, a), (_, b) = path(sim.Brownian(40_000 * np.eye(2)), sim.Regular())
    a, b = np.diff(a), np.diff(b)
    assert stats.kstest(a, "norm").pvalue > 1e-3
    assert np.abs(np.corrcoef([a[1:], a[:-1], b[1:]]) - np.eye(3)).max() < 4 / 200


def test_poisson_ticks():
    for continuous, wait in ((False, 4), (True, 0.25)):
        gaps = np.diff(path(PAIR, sim.Poisson(wait, continuous=continuous))[0][0])
        assert gaps.mean() == pytest.approx(wait, rel=0.04)
        assert gaps.var() == pytest.approx(wait**2 if continuous else wait * (wait - 1), rel=0.12)
    (a, _), (b, _) = path(PAIR, sim.Poisson(4, shared=0.6))
    assert np.isin(a, b).mean() == pytest.approx(0.6 + 0.4 / 4, abs=0.02)


@pytest.mark.parametrize("continuous", [False, True])
def test_u_shaped_activity_keeps_its_mean(continuous):
    times = path(PAIR, sim.Poisson(2, continuous=continuous, u_shape=4))[0][0]
    shares = np.histogram(times, 4, (0, 40_000))[0] / 20_000
    np.testing.assert_allclose(shares, np.array([11, 5, 5, 11]) / 32, atol=0.016)


def test_regular_censored_and_halted_ticks():
    (a, _), (b, _) = path(
        PAIR, sim.Halted(sim.Regular((2, 4), (0, 1.5)), (3, 0), (7, 0)), length=10
    )
    assert (a.tolist(), b.tolist()) == ([0, 2, 8, 10], [1.5, 5.5, 9.5])
    times = path(PAIR, sim.Censored(0.75))[0][0]
    assert (times[0], times[-1], len(times)) == (0, 40_000, pytest.approx(10_000, abs=350))


def test_additive_noises():
    errors = [prices for _, prices in path(STILL, sim.Regular(), sim.IIDNoise(COV))]
    assert_close(np.cov(errors), COV, 0.03)
    clean, dependent = (
        path(PAIR, sim.Poisson(3), n)[0][1] for n in (None, sim.DependentNoise(0, 0.3))
    )
    np.testing.assert_allclose((dependent - clean)[1:], 0.3 * np.diff(clean), atol=1e-14)
    paths = cg.simulate(sim.Design(sim.FactorSV(), sim.Regular(), sim.ScaledNoise(0.01)), paths=5)
    ratios = moments.noise_variance(panel_of(paths.ticks)) / paths.truth.diagonal(0, 1, 2)
    np.testing.assert_allclose(ratios, 0.01, rtol=0.1)


def test_rounding_and_sluggishness():
    clean, rounded, slow = (
        path(PAIR, sim.Poisson(3), noise, 300)[0]
        for noise in (None, sim.Rounding(0.5, 20), sim.Sluggish(6))
    )
    np.testing.assert_allclose(20 * np.exp(rounded[1]), np.round(40 * np.exp(clean[1])) / 2)
    closed = np.diff(slow[1]) / (clean[1][1:] - slow[1][:-1])
    np.testing.assert_allclose(closed, 1 - 0.5 ** (np.diff(clean[0]) / 6))


@dataclass
class Misshapen:
    def observe(self, draws, assets, steps, step):
        return draws.uniform(assets, steps) < 0.5


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: sim.Brownian([[1, 2], [2, 1]]), "positive semi-definite"),
        (lambda: sim.Design(sim.FactorSV, sim.Regular()), "use an instance"),
        (lambda: sim.Design(PAIR, sim.Regular(), length=10, step=3), "whole number of steps"),
        (lambda: path(PAIR, sim.Poisson(0.5)), "continuous=True"),
        (lambda: path(PAIR, sim.Poisson((2, 3, 4))), "3 values for 2 assets"),
        (lambda: path(PAIR, Misshapen()), r"Misshapen\.observe must give"),
    ],
)
def test_a_bad_design_is_named(make, message):
    with pytest.raises(cg.InputError, match=message):
        make()
