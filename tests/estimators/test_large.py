"""Paths of the estimators that only wide or long input takes."""

import inspect

import numpy as np
import pytest

import covgpu as cg
from covgpu.estimators import factor_fourier
from covgpu_backends import get_backend
from tests.samples import assert_close, ticks_of, window

pytestmark = pytest.mark.filterwarnings("ignore::covgpu.DataWarning")


@pytest.mark.parametrize(
    "options", [{"method": "mrc", "pairwise": True}, {"method": "descrambled"}]
)
def test_pairs_in_several_blocks(monkeypatch, options):
    ticks = ticks_of(window([300, 320, 340, 360, 900, 950, 60]))
    expected = cg.estimate(ticks, **options).cov
    monkeypatch.setattr(type(get_backend("numpy")), "batch_bytes", 5000)
    assert_close(cg.estimate(ticks, **options).cov, expected, 1e-12)


def test_more_busy_assets_than_the_factors_are_taken_from(monkeypatch):
    ticks, cuts = ticks_of(window([3000] * 12 + [300] * 2)), [[100] * 12 + [25] * 2]
    expected = cg.factor_fourier(ticks, n_cut=cuts, factors=3).cov
    monkeypatch.setitem(inspect.unwrap(factor_fourier).__globals__, "_SOURCES", 8)
    got = cg.factor_fourier(ticks, n_cut=cuts, factors=3).cov
    assert_close(got[:12, :12], expected[:12, :12])
    assert 1e-6 < np.abs(got / expected - 1)[12:, :12].max() < 0.5


@pytest.mark.parametrize("repair", ["shrink", "nearest_psd"])
def test_repair_in_several_blocks(repair):
    days = cg.hayashi_yoshida(cg.Ticks.stack(ticks_of(window([9] * 6, seed=s)) for s in range(5)))
    expected = getattr(days, repair)()
    cg.configure(working_memory=6000)
    got = getattr(days, repair)()
    assert_close(got.cov, expected.cov, 1e-12)
    np.testing.assert_allclose(got.info["moved"], expected.info["moved"])


@pytest.mark.parametrize("method", ["mrc", "whittle", "spectral"])
def test_intervals_in_several_blocks(monkeypatch, method):
    days = cg.Ticks.stack(ticks_of(window([700, 500], seed=seed)) for seed in range(3))
    estimate = cg.estimate(days, method=method)
    expected = estimate.confint()
    monkeypatch.setattr(type(get_backend("numpy")), "batch_bytes", 1)
    np.testing.assert_allclose(estimate.confint(), expected, rtol=1e-9)


def test_a_result_larger_than_the_free_memory_is_refused(monkeypatch):
    monkeypatch.setattr(type(get_backend("numpy")), "free_memory", lambda _: 10**8)
    ticks = cg.Ticks.from_arrays([[0, 1]] * 3000, [[0, 1]] * 3000)
    with pytest.raises(cg.InputError, match="needs 144 MB, and 100 MB is free"):
        cg.realized_covariance(ticks)


def test_the_default_in_many_runs_of_series(monkeypatch):
    ticks = ticks_of(window([3000, 0, 20, 900, 2500]))
    expected = cg.estimate(ticks).cov
    monkeypatch.setattr(type(get_backend("numpy")), "batch_bytes", 20_000)
    assert_close(cg.estimate(ticks).cov, expected, 1e-12)
