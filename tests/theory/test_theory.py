"""Each closed form against simulation, to within its Monte Carlo error unless it says otherwise."""

import functools

import numpy as np
import pytest

import covgpu as cg
from covgpu import sim, theory

PATHS, RHO, LENGTH = 4000, 0.75, 4000
MODEL = sim.Brownian([[1, RHO], [RHO, 1]])
RATES, NOISE = (100, 200), (0.01, 0.005)


@functools.cache
def poisson(noise):
    arrivals = sim.Poisson(LENGTH / np.array(RATES), continuous=True)
    return cg.simulate(sim.Design(MODEL, arrivals, sim.IIDNoise(noise), LENGTH), paths=PATHS).ticks


def assert_mean(values, expected, slack=0.0):
    assert values.mean() == pytest.approx(
        expected, abs=4 * values.std() / np.sqrt(values.size) + slack * abs(expected)
    )


@pytest.mark.parametrize("noise", [(0, 0), NOISE])
@pytest.mark.parametrize(
    ("steps", "leads", "lags"), [(40, 0, 0), (200, 0, 0), (100, 1, 0), (100, 0, 2), (200, 2, 2)]
)
def test_griffin_and_oomens_realized_covariance(noise, steps, leads, lags):
    reach = {"leads": leads, "lags": lags}
    values = cg.realized_covariance(poisson(noise), interval=LENGTH / steps, **reach).ordered[
        :, 0, 1
    ]
    moments = theory.realized_covariance(steps, rates=RATES, rho=RHO, noise=noise, **reach)
    # The formulas ignore the window's ends, which cost about two waits of the slower asset.
    assert_mean(values, RHO + moments.bias, 2 / RATES[0])
    assert_mean((values - values.mean()) ** 2, moments.variance, 0.12 if leads or lags else 0.04)


def test_their_lead_lag_variance_omits_the_covariance_of_mirrored_terms():
    ticks = cg.simulate(sim.Design(MODEL, sim.Regular(), length=200), paths=PATHS).ticks
    values = cg.realized_covariance(ticks, interval=1, leads=2, lags=2).cov[:, 0, 1]
    printed = theory.realized_covariance(200, rates=(1e9, 1e9), rho=RHO, leads=2, lags=2).variance
    assert_mean((values - RHO) ** 2, printed + 4 * RHO**2 / 200)


@pytest.mark.parametrize("noise", [(0, 0), NOISE])
def test_griffin_and_oomens_hayashi_yoshida(noise):
    values, thinned = (cg.hayashi_yoshida(poisson(noise), every=k).cov[:, 0, 1] for k in (1, 3))
    variances = theory.hayashi_yoshida([1, 3], rates=RATES, rho=RHO, noise=noise).variance
    assert_mean((values - values.mean()) ** 2, variances[0], 0.04)
    assert 0.5 < thinned.var() / variances[1] < 1


def test_the_cross_covariance_of_grid_returns():
    for lag, reach in ((1, {"leads": 1}), (-1, {"lags": 1})):
        wide, plain = (
            cg.realized_covariance(poisson((0, 0)), interval=20, **r).ordered for r in (reach, {})
        )
        expected = 200 * theory.cross_covariance(lag, steps=200, rates=RATES, cov=RHO)
        assert_mean((wide - plain)[:, 0, 1], expected, 2 / RATES[0])


@pytest.mark.parametrize(("gamma", "every"), [(2.5, 2), (5, 3)])
def test_the_thinning_of_their_figure_4(gamma, every):
    assert theory.optimal_every(rates=(1000, 1000), rho=RHO, noise=(gamma / 1000,) * 2) == every


@pytest.mark.parametrize("n_cut", [20, 60])
def test_mancino_and_sanfelicis_bias_and_bound(n_cut):
    design = sim.Design(MODEL, sim.Regular((2, 4), (0, 1)), sim.IIDNoise(1e-4), 800)
    errors = cg.fourier(cg.simulate(design, paths=PATHS).ticks, n_cut=n_cut).cov[:, 0, 1] - RHO
    assert_mean(errors + RHO, RHO + theory.fourier_bias(n_cut, returns=400, cov=RHO), 4 / 800)
    assert np.mean(errors**2) < theory.fourier_mse_bound(
        n_cut, returns=400, cov=RHO, noise=(1e-4, 1e-4)
    )


class Lingering:
    """Noise that is an MA(1) in prices, and so an MA(2) in returns."""

    def apply(self, draws, ticks):
        errors = (
            sim.IIDNoise(1e-4 * np.array([[1, 0.5], [0.5, 2]])).apply(draws, ticks) - ticks.prices
        )
        return ticks.prices + 2 * errors - ticks.change(errors)


@pytest.mark.parametrize("lingers", [False, True])
def test_bandi_and_russells_mse(lingers):
    level = 1e-4 * np.array([[1, 0.5], [0.5, 2]])
    noise = theory.NoiseMoments.gaussian([2 * level, level] if lingers else level)
    design = sim.Design(MODEL, sim.Regular(), Lingering() if lingers else sim.IIDNoise(level), 300)
    fit = cg.realized_covariance(cg.simulate(design, paths=PATHS).ticks, interval=1)
    assert_mean(
        (fit.cov[:, 0, 1] - RHO) ** 2, theory.noisy_covariance_mse(300, noise=noise, cov=RHO)
    )
    # The expansion leaves out the noise in the beta's denominator, here a factor of 1.06.
    inflation = 1 + 300 * noise.uu
    assert_mean(
        (fit.beta("A1")[:, 1] - RHO) ** 2,
        theory.noisy_beta_mse(300, noise=noise, cov=RHO) / inflation**2,
    )


def test_bandi_and_russells_optimum_is_near_the_curves():
    noise, steps = theory.NoiseMoments.gaussian([[2e-4, 1e-4], [1e-4, 2e-4]]), np.arange(10, 2000)
    best = steps[theory.noisy_covariance_mse(steps, noise=noise, cov=RHO).argmin()]
    assert theory.optimal_steps(noise=noise, quarticity=1 + RHO**2) == pytest.approx(best, rel=0.02)


@pytest.mark.parametrize("noise", [0.001, 0.1])
def test_the_variance_of_mrc(noise):
    design = sim.Design(MODEL, sim.Regular(), sim.IIDNoise(noise), 2500)
    values = cg.mrc(cg.simulate(design, paths=PATHS).ticks, theta=0.6).cov[:, 0, 1]
    assert_mean(
        (values - RHO) ** 2, theory.mrc_variance(0.6, returns=2500, cov=RHO, noise=(noise, noise))
    )


def test_the_optimal_theta_minimises_that_variance():
    grid = np.geomspace(0.05, 3, 2000)
    curve = theory.mrc_variance(grid, returns=1, cov=1, noise=(0.01, 0.01), noise_cov=0.01)
    assert theory.optimal_theta(variance=1, noise=0.01) == pytest.approx(
        grid[curve.argmin()], rel=0.002
    )
