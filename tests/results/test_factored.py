import numpy as np
import pytest
from numpy.testing import assert_allclose

from covgpu.results import Table, matrix_of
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
