import numpy as np
import pytest
from numpy.testing import assert_allclose

import covgpu as cg
from covgpu.results import Factored, Factors, matrix_of
from covgpu.results.tables import Table
from covgpu_backends import get_backend
from tests.results.factor_days import estimate_of, factors, written_out


@pytest.mark.parametrize("form", [lambda given: given, written_out], ids=["factored", "dense"])
def test_both_forms_of_a_matrix_agree_with_the_one_written_out(backend, form):
    cov, matrix = written_out(factors()), matrix_of(estimate_of(form(factors()), backend))
    rng, host, some = np.random.default_rng(1), backend.to_host, np.array([4, 0, 2, 5])
    x, night = rng.normal(size=(3, 7, 2)), 0.01 * rng.normal(size=(2, 3, 7))
    present = ~np.isnan(cov.diagonal(0, 1, 2))
    with backend.active():
        assert_allclose(host(matrix.dense()), cov)
        assert_allclose(host(matrix.diagonal()), cov.diagonal(0, 1, 2))
        assert_allclose(host(matrix.columns(some)), cov[:, :, some])
        assert_allclose(host(matrix.select(some).dense()), cov[:, some[:, None], some])
        assert_allclose(host(matrix.windows(np.array([2, 0])).scaled(3).dense()), 3 * cov[[2, 0]])
        assert_allclose(host(matrix.product(backend.asarray(x))), np.nan_to_num(cov) @ x)
        solved = host(matrix.solve(backend.asarray(x)))
        assert_allclose(np.nan_to_num(cov) @ solved, x * present[..., None])
        assert (solved[~present] == 0).all()
        assert matrix.invertible(definite=True).all()
        old, new = map(backend.asarray, night)
        later = matrix.with_nights(old, None).with_nights(new, old)
        assert_allclose(host(later.dense()), cov + night[1, :, :, None] * night[1, :, None, :])


def test_tables_are_cut_along_the_axes_that_they_declare():
    square = np.arange(25.0).reshape(5, 5)  # as many windows as assets, so no length tells
    info = {"usual": square, "by_asset": Table(square, ("asset",)), "own": Table(square[0], ())}
    part = estimate_of(factors(5, 5), info=info)[1:3].select(["S0003", "S0000"])
    assert_allclose(part.info["usual"], square[1:3, [3, 0]])
    assert_allclose(part.info["by_asset"], square[[3, 0]])
    assert_allclose(part.info["own"], square[0])


@pytest.mark.parametrize("form", [lambda given: given, written_out], ids=["factored", "dense"])
def test_solve_and_mean_are_their_formulas(backend, form):
    cov, days = written_out(factors()), estimate_of(form(factors()), backend)
    x = np.random.default_rng(2).normal(size=(7, 2))
    assert_allclose(backend.to_host(days[0].solve(x)), np.linalg.solve(cov[0], x))
    assert_allclose(backend.to_host(days.solve(x[:, 0]))[2], np.linalg.solve(cov[2], x[:, 0]))
    assert_allclose(backend.to_host(days[0].solve({"S0002": 1})), np.linalg.inv(cov[0])[2])
    assert backend.to_host(days[1].solve(backend.to_host(days[1].volatility)))[4] == 0
    assert_allclose(backend.to_host(days.mean().cov), np.nanmean(cov, axis=0))


def test_a_mean_is_of_what_was_measured_and_is_definite():
    thin = Factors.unlinked(get_backend("numpy"), *factors(30, 20, seed=1)[:2])
    thin = thin._replace(specific=0 * thin.specific)
    days = estimate_of(factors(30, 20), measured=thin)
    assert_allclose(days.mean().cov, np.nanmean(written_out(thin), axis=0))
    assert_allclose(days[0].mean().cov, days[0].cov)
    assert days[:3].mean().min_eigenvalue > 0


@pytest.mark.filterwarnings("ignore::covgpu.DataWarning")
def test_nothing_that_a_holder_asks_writes_the_matrix_out(monkeypatch):
    days, whole = estimate_of(factors()), estimate_of(written_out(factors()))
    monkeypatch.delattr(Factored, "dense")
    for ask in (
        lambda est: est.volatility,
        lambda est: est.beta("S0001"),
        lambda est: est.select(["S0004", "S0001"]).weights(),
        lambda est: est.contributions({"S0001": 1, "S0000": -2}),
        lambda est: est.solve(np.ones(7)),
        lambda est: cg.Estimate.concat([est[2:], est[:2]]).annualised().risk({"S0002": 1}),
        lambda est: cg.diagnostics.daily(est, market="S0001")["corr"],
    ):
        assert_allclose(ask(days), ask(whole))
