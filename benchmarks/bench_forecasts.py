"""A forecast against one pass over its history, and a backtest against a shorter one."""

import numpy as np
import pytest

import covgpu as cg
from tests.forecasting.histories import history, realized


@pytest.mark.parametrize("model", ["har", "auto"])
def test_one_forecast(versus, model):
    past = history(realized(1000, 500, returns=30))
    result, _ = versus(
        f"One {model} forecast, 500 assets × 1,000 days",
        lambda: cg.forecast(past, model),
        "NumPy's sum of that history",
        lambda: past.cov.sum(axis=0),
        10,
        rounds=3,
    )
    assert result.min_eigenvalue > 0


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
