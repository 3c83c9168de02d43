"""Forecasts out of sample, on real series."""

import sys

import numpy as np

import covgpu as cg
from benchmarks.accuracy.markets import market, portfolio_risk, proxy
from tests.conftest import SHARED

MODELS = ["ewma", "auto", "har", "arfima", "ewma:auto", "ewma:0.7", "previous"]
FIRST = 22


def daily_series():
    columns = []
    for name in ("djia10", "macro5"):
        past = cg.Estimate.from_matrices(np.load(SHARED / "markets/daily" / f"{name}.npz")["rcov"])
        for horizon in (1, 22):
            qlike = cg.backtest(past, MODELS, 1000, 21, horizon, keep=False).summary()["qlike"]
            columns.append(qlike / qlike[0])
    header = ["Model", "djia10", "Its 22-day sums", "macro5", "Its 22-day sums"]
    rows = [[f"`{m}`", *(f"{c[at]:.3f}" for c in columns)] for at, m in enumerate(MODELS)]
    return "QLIKE over that of EWMA at 0.94", header, rows[1:]


def wide_and_short():
    from sklearn.covariance import ledoit_wolf

    ticks = market("US")
    past = cg.estimate(ticks)
    returns = np.array(
        [[np.diff(day.series(s)[1][[0, -1]])[0] for s in ticks.symbols] for day in ticks]
    )
    matrices = {
        "The `auto` forecast": cg.backtest(past, "auto", FIRST, 1).forecasts["auto"].cov,
        "The last day's matrix, shrunk": past.shrink().cov[FIRST - 1 : -1],
        "Ledoit–Wolf on open-to-close returns": np.array(
            [ledoit_wolf(returns[:end])[0] for end in range(FIRST, len(ticks))]
        ),
    }
    rows = [
        [name, f"{portfolio_risk(cov, proxy(ticks)[FIRST:]):.2f}"] for name, cov in matrices.items()
    ]
    return "282 stocks' minimum-variance portfolio", ["Matrix", "Portfolio risk, %"], rows


def tables():
    if not (SHARED / "markets" / "daily").is_dir():
        print("Skipped: the real series are not in ../shared/markets.", file=sys.stderr)
        return
    yield daily_series()
    yield wide_and_short()
