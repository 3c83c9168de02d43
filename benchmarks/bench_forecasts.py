"""A forecast against one pass over its history, and a backtest against a shorter one."""

import time
import timeit
import tracemalloc

import numpy as np
import pytest

import covgpu as cg
from covgpu.results import make_estimate
from covgpu_backends import get_backend
from tests.forecasting.histories import history, realized


@pytest.mark.parametrize("model", ["har", "auto", "steady"])
def test_one_forecast(versus, model):
    past = history(realized(1000, 500, returns=30))
    result, _ = versus(
        f"One {model} forecast, 500 assets × 1,000 days",
        lambda: cg.forecast(past, model),
        "NumPy's sum of that history",
        lambda: past.cov.sum(axis=0),
        25,
        rounds=3,
    )
    assert result.min_eigenvalue > 0


def test_a_whole_market(record):
    cov, rng = np.empty((250, 3000, 3000), np.float32), np.random.default_rng(0)
    for day in cov:
        returns = (rng.normal(size=(3000, 30)) + rng.normal(size=30)).astype(np.float32) / 500
        np.matmul(returns, returns.T, out=day)
    names, days = tuple(map(str, range(3000))), tuple(range(250))
    host = get_backend("numpy")
    past = make_estimate(host, cov, symbols=names, labels=days, batched=True, method="given")
    cg.configure(working_memory="2GB")
    tracemalloc.start()
    start, result = time.perf_counter(), cg.forecast(past)
    seconds, peak = time.perf_counter() - start, tracemalloc.get_traced_memory()[1] / 1e6
    tracemalloc.stop()
    cg.configure(working_memory="auto")
    assert np.isfinite(result.cov).all()
    total = timeit.timeit(lambda: cov.sum(axis=0), number=1)
    record("One forecast, 3,000 assets × 250 days", seconds, "NumPy's sum of that history", total)
    record("Its extra memory", peak, "the working memory", 2000, 1, "MB")


def test_a_backtest_grows_with_its_days(versus):
    past = history(realized(4200, 30))
    long, short = versus(
        "A backtest of 4,000 days, 30 assets",
        lambda: cg.backtest(past, "auto", 200, keep=False),
        "1,000 days",
        lambda: cg.backtest(past[:1200], "auto", 200, keep=False),
        rounds=1,
    )
    np.testing.assert_allclose(long.losses()["qlike"][:1000], short.losses()["qlike"])
