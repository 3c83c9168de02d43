"""``jit``, ``grad`` and ``vmap`` over log prices."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import covgpu as cg
from covgpu_backends import get_backend
from tests.samples import assert_close, ticks_of, window

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::covgpu.DataWarning")]

METHODS = {
    "spectral": {},
    "factor_model": {"factors": 2},
    "fourier": {"n_cut": 20.5, "clock": "variance"},
    "mrc": {},
    "preaveraged_hy": {},
    "hayashi_yoshida": {},
    "realized_covariance": {"interval": 20},
    "realized_kernel": {"bandwidth": 4},
    "two_scale": {"slow": 5},
}
SERIES = window([300, 260, 200, 240, 280, 220, 310, 250, 0])
SERIES[2] = SERIES[2][0], 0 * SERIES[2][1]
TICKS = ticks_of(SERIES)
"""With a flat price, an absent asset, and a width that is padded."""


@pytest.mark.parametrize("method", METHODS)
def test_values_and_gradients_are_numpys(method):
    def score(x):
        result = cg.estimate(TICKS.with_log_prices(x), method=method, **METHODS[method])
        return result.corr[0, 1] + result.beta("A4")[4] + 100 * result.volatility[5]

    x, rng = TICKS.log_prices, np.random.default_rng(0)
    moving = x != 0
    paths = x + moving * 1e-4 * rng.normal(size=(2, x.size))
    values, gradients = jax.jit(jax.vmap(jax.value_and_grad(score)))(paths)
    assert np.isfinite(gradients).all()
    for path, value, gradient in zip(paths, values, gradients, strict=True):
        step = 1e-8 * moving * rng.normal(size=x.size)
        assert value == pytest.approx(score(path), rel=1e-8)
        assert gradient @ step == pytest.approx((score(path + step) - score(path - step)) / 2, 1e-4)


def test_traced_arrays_are_sorted_like_any_others():
    rng, (times, prices) = np.random.default_rng(0), zip(*window([50, 40]), strict=True)
    orders = [rng.choice(t.size, 60) for t in times]  # out of order, and with repeats
    times, prices = ([a[at] for a, at in zip(x, orders, strict=True)] for x in (times, prices))

    def cov(log_prices):
        return cg.realized_covariance(cg.Ticks.from_arrays(times, log_prices), interval=50).cov

    assert_close(np.asarray(jax.jit(cov)(prices)), cov(prices))
    gradient = jax.grad(lambda x: cov(x)[0, 0])(prices)
    assert sum(map(np.vdot, gradient, prices)) == pytest.approx(2 * cov(prices)[0, 0])


def test_a_batch_is_traced_and_indexed():
    days = cg.Ticks.stack(ticks_of(window([50, 40], seed=seed)) for seed in range(3)).to("jax")

    def cov(x):
        return cg.realized_covariance(days.with_log_prices(x)[1:].select("A2"), interval=50).cov

    assert_close(np.asarray(jax.jit(cov)(days.log_prices)), np.asarray(cov(days.log_prices)))


@pytest.mark.parametrize("transform", [jax.grad, jax.jit])
@pytest.mark.parametrize(
    "call",
    [
        lambda x: cg.mrc(TICKS, theta=x),
        lambda x: cg.fourier(TICKS.to("jax"), n_cut=[x]),
        lambda x: cg.estimate(TICKS, method="realized_covariance", interval=x),
        lambda x: cg.hayashi_yoshida(TICKS).annualised(x),
    ],
)
def test_a_traced_argument_is_refused_and_never_a_false_zero(transform, call):
    with pytest.raises(cg.InputError, match=r"cg\.autodiff"):
        transform(lambda x: jnp.asarray(call(x).cov[0, 1]))(2.0)


@pytest.mark.parametrize("transform", [jax.grad, jax.jit])
@pytest.mark.parametrize(
    ("call", "words"),
    [
        (cg.fourier, "Give n_cut"),
        (cg.factor_fourier, "Give n_cut"),
        (cg.realized_kernel, "Give bandwidth"),
        (cg.two_scale, "Give slow"),
        (lambda ticks: cg.whittle(ticks, n_cut=9), "JAX is tracing"),
        (lambda ticks: cg.find_jumps(ticks).variation, "JAX is tracing"),
        (lambda ticks: cg.hayashi_yoshida(ticks).shrink(), "JAX is tracing"),
    ],
)
def test_what_cannot_be_traced_says_so(transform, call, words):
    ticks = ticks_of(window([50, 40]))
    with pytest.raises(cg.InputError, match=words):
        transform(lambda x: call(ticks.with_log_prices(x)).cov[0, 1])(ticks.log_prices)


@pytest.mark.parametrize("values", [(2, 2, 2), (1, 1, -1), (1, -2, -2), (3, 1, -1)], ids=str)
def test_the_positive_parts_derivative_holds_at_equal_eigenvalues(values):
    rng, part = np.random.default_rng(0), get_backend("jax").positive_part
    turn, change = np.linalg.qr(rng.normal(size=(3, 3)))[0], rng.normal(size=(3, 3))
    matrix, change = (turn * values @ turn.T)[None], (change + change.T)[None]
    plain = get_backend("numpy").positive_part
    expected = (plain(matrix + 1e-6 * change) - plain(matrix - 1e-6 * change)) / 2e-6
    np.testing.assert_allclose(jax.jvp(part, [matrix], [change])[1], expected, atol=1e-5)


def test_traced_times_are_refused():
    with pytest.raises(cg.InputError, match="only log prices"):
        jax.jit(lambda t: cg.Ticks.from_arrays([t], [t]).counts)(np.arange(3.0))
