"""The differentiable estimators. The docs' examples test their optimisation at full size."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import covgpu as cg
from covgpu import autodiff, sim
from tests.samples import assert_close, ticks_of, window

pytestmark = pytest.mark.slow

TICKS = cg.simulate(
    sim.Design(sim.FactorSV(3), sim.Poisson((2, 3, 5)), sim.ScaledNoise(0.001), 3000), paths=4
).ticks
FUNCTIONS = {
    "fourier": (lambda n: autodiff.fourier(TICKS, n, max_cut=80), 31.4, 81.0),
    "mrc": (lambda theta: autodiff.mrc(TICKS, theta, max_theta=2.0), 0.777, 2.1),
}


def test_whole_values_give_the_estimators():
    cuts = np.array([0, 7, 31, 80])
    got = autodiff.fourier(TICKS, cuts * 1.0, max_cut=80, taper=0)
    assert_close(np.asarray(got), cg.fourier(TICKS, n_cut=cuts).cov)
    steps = cg.diagnostics.refresh_share(TICKS)["refresh_times"].to_numpy() - 1
    thetas = np.array([3, 4, 21, 40]) / np.sqrt(steps)
    assert_close(
        np.asarray(autodiff.mrc(TICKS, thetas, max_theta=2.0)), cg.mrc(TICKS, theta=thetas).cov
    )


@pytest.mark.parametrize("name", FUNCTIONS)
def test_gradients_match_finite_differences_under_jit_and_vmap(name):
    function, x, beyond = FUNCTIONS[name]

    def loss(value):
        return (function(value) ** 2).sum()

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(loss)))(
        jnp.array([x, x * (1 - 1e-6), x * (1 + 1e-6), beyond])
    )
    np.testing.assert_allclose(slopes[0], (values[2] - values[1]) / (2e-6 * x), rtol=1e-5)
    assert np.isnan([values[3], slopes[3]]).all()


def test_a_pairs_weights_are_the_product_of_its_tapers():
    cov = autodiff.fourier(TICKS, np.array([[50.0, 20, 9]]), max_cut=80, taper=0)
    for (i, j), cut in {(0, 0): 50, (0, 1): 20, (1, 2): 9}.items():
        np.testing.assert_allclose(
            cov[:, i, j], cg.fourier(TICKS, n_cut=cut).cov[:, i, j], rtol=1e-8
        )


def test_minimize_keeps_to_its_bounds_and_reports_failure():
    found = autodiff.minimize(
        lambda x: ((x - jnp.array([2, 9])) ** 2).sum(), [1.0, 1.0], bounds=(0, 5)
    )
    assert found.converged
    assert (*found.value, found.loss) == pytest.approx((2, 5, 16), rel=1e-3)
    with pytest.warns(cg.DataWarning, match="did not converge"):
        assert not autodiff.minimize(
            lambda x: (x - 3) ** 4, 90.0, bounds=(1, 99), max_steps=1
        ).converged
    with pytest.raises(cg.InputError, match="not finite"):
        autodiff.minimize(lambda n: FUNCTIONS["fourier"][0](n).sum(), 90.0, bounds=(1, 99))


def test_a_minimum_on_a_kink_has_converged():
    found = autodiff.minimize(lambda x: 1 + jnp.maximum((2 - x) / 30, x - 2), 1.0, bounds=(1, 9))
    assert found.converged
    assert found.value == pytest.approx(2, rel=1e-3)


def test_a_portfolios_next_day_variance_falls_on_real_days(lean):
    tomorrow = cg.realized_covariance(lean).cov[1:]

    def risk(n_cut):
        weights = jnp.linalg.inv(autodiff.fourier(lean, n_cut, max_cut=800, stamp="mid")[:-1]).sum(
            -1
        )
        return (
            jnp.einsum("bi,bij,bj->b", weights, tomorrow, weights) / weights.sum(-1) ** 2
        ).mean()

    found = autodiff.minimize(risk, 10.0, bounds=(10, 800))
    assert found.converged
    assert found.loss < 0.95 * found.history[0][1]


@pytest.mark.parametrize("kernel", ["dirichlet", "fejer"])
def test_fourier_takes_the_real_cutoff_that_the_tuner_gives(kernel):
    ticks = ticks_of(window([300, 200]))
    low, between, high = (cg.fourier(ticks, n_cut=n, kernel=kernel) for n in (9, 9.5, 10))
    assert (low.params["n_cut"], between.params["n_cut"]) == (9, 9.5)
    assert (between.cov - low.cov)[0, 0] * (high.cov - between.cov)[0, 0] > 0
    if kernel == "dirichlet":
        assert_close(between.cov, np.asarray(autodiff.fourier(ticks, 9.5, 20, taper=0)))
