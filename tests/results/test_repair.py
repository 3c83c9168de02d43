"""Making a matrix valid, or well conditioned."""

from dataclasses import replace

import numpy as np
import pytest

import covgpu as cg
from covgpu.errors import withheld
from covgpu.results import Dense, repair
from covgpu_backends import get_backend
from tests.oracles.formulas import qis
from tests.samples import assert_close, host, ticks_of, window

REPAIRS = [
    ("nearest_psd", "clip"),
    ("nearest_psd", "higham"),
    ("shrink", "factor"),
    ("shrink", "ledoit_wolf"),
]
pytestmark = pytest.mark.filterwarnings("ignore::covgpu.DataWarning")


def test_highams_own_example():
    indefinite = np.array([[[1.0, 1, 0], [1, 1, 1], [0, 1, 1]]])
    estimate = replace(
        cg.estimate(ticks_of(window([50] * 3))), _matrix=Dense(get_backend("numpy"), 4 * indefinite)
    )
    nearest, clipped = (estimate.nearest_psd(method=method) for method in ("higham", "clip"))
    np.testing.assert_allclose(nearest.corr[0], [1, 0.7607, 0.1573], atol=5e-5)
    assert nearest.info["moved"] == pytest.approx(0.5278 / np.sqrt(7), rel=1e-3)
    assert nearest.info["moved"] < clipped.info["moved"]


@pytest.mark.parametrize(("repair", "method"), REPAIRS)
def test_a_repair_is_valid_batched_and_keeps_variances_and_nans(backend, repair, method):
    days = cg.Ticks.stack(ticks_of(window([12] * 14 + [last], seed=last)) for last in (0, 12))
    raw, moved = cg.hayashi_yoshida(days), days.to(backend)
    assert (raw.min_eigenvalue < 0).all()
    mended = getattr(cg.hayashi_yoshida(moved), repair)(method=method)
    cov, least = host(moved, mended.cov), host(moved, mended.min_eigenvalue)
    np.testing.assert_array_equal(np.isnan(cov), np.isnan(raw.cov))
    np.testing.assert_allclose(cov.diagonal(0, 1, 2), raw.cov.diagonal(0, 1, 2))
    assert (
        least > (1e-3 if repair == "shrink" else -1e-12) * np.nanmin(cov.diagonal(0, 1, 2))
    ).all()
    alone = getattr(cg.hayashi_yoshida(days[0].select(days.symbols[:-1])), repair)(method=method)
    assert_close(cov[0, :-1, :-1], alone.cov, 1e-7)


def test_a_valid_matrix_does_not_move():
    estimate = cg.estimate(ticks_of(window([500] * 3)))
    assert estimate.nearest_psd().info["moved"] < 1e-15


@pytest.fixture(scope="module")
def universe():
    day = cg.simulate(cg.sim.universe(400, ticks=2e6))
    with withheld():
        return day.ticks[0], day.truth[0], cg.estimate(day.ticks[0])


@pytest.mark.parametrize("method", ["factor", "ledoit_wolf"])
def test_a_shrunk_matrix_halves_the_inverse_variance_portfolios_risk(universe, method):
    _, truth, estimate = universe
    weights = np.linalg.inv(estimate.shrink(method=method).cov).sum(axis=1), 1 / truth.diagonal()
    ours, naive = (w @ truth @ w / w.sum() ** 2 for w in weights)
    assert ours < naive / 2


def test_the_default_uses_what_each_asset_has(universe):
    ticks, truth, default = universe
    true = truth / np.sqrt(np.outer(truth.diagonal(), truth.diagonal()))
    top = np.ix_(*[np.argsort(ticks.counts)[-100:]] * 2)
    alone = cg.estimate(ticks.select(ticks.symbols[asset] for asset in top[1][0]))
    assert default.min_eigenvalue > -1e-15
    assert np.linalg.norm((default.corr - true)[top]) <= 1.25 * np.linalg.norm(
        alone.corr - true[top]
    )
    rivals = [
        cg.realized_covariance(ticks),
        *(cg.estimate(ticks, n_cut=n) for n in (16, 32, 48, 64, 128)),
    ]
    assert np.linalg.norm(default.corr - true) < min(np.linalg.norm(r.corr - true) for r in rivals)


@pytest.mark.parametrize("count", [12, 90])
def test_nonlinear_shrinkage_is_its_formula_whoever_is_absent(backend, count):
    returns = np.random.default_rng(0).normal(size=(31, count)) + np.cos(np.arange(count))
    cov = returns @ returns.T
    cov[0] = cov[:, 0] = np.nan
    found = repair.shrink(backend, backend.asarray(cov[None]), np.array([count]), "nonlinear")[0]
    np.testing.assert_allclose(
        backend.to_host(found)[0, 1:, 1:], qis(cov[1:, 1:], count), rtol=1e-7
    )
