"""Forecasts out of sample, on real series."""

import functools
import sys

import numpy as np

import covgpu as cg
from tests.accuracy.markets import market, portfolio_risk, proxy
from tests.conftest import SHARED

MODELS = ["ewma", "auto", "steady", "har", "arfima", "ewma:auto", "ewma:0.7", "previous"]
FIRST = 22


SPLITS = {"AAPL": {"2020-08-31": 4}, "TSLA": {"2020-08-31": 5}}
HELD = {
    "china_15m": {"session": "09:30-15:00", "bar_stamp": "end"},
    "us100_5m": {"session": "09:30-16:00"},
    "us14_5m": {"session": "09:30-16:00", "splits": SPLITS},
    "moex_mid_10m": {"session": "10:00-18:50"},
    "binance_1h": {},
    "fx_1h": {},
}
RIVALS = ["auto", "steady", "daily", "ewma"]
BOOKS = 100


@functools.cache
def history(name):
    """The files as they are, less any asset with a night of 50% or more, which is a split."""
    ticks = cg.read_ticks(SHARED / "markets/held" / f"{name}.parquet", **HELD[name])
    past = cg.estimate(ticks, overnight=True)
    split = (np.abs(past.opens[1:] - past.closes[:-1]) > 0.4).any(axis=0)
    return past.select(np.array(past.symbols)[~split].tolist())


def random_books():
    """Normal weights on the assets that are nearly always there, so about half are short."""
    rows = []
    for name in HELD:
        past = history(name)
        there = np.isfinite(past.volatility).mean(axis=0) > 0.9
        books = dict(enumerate(np.random.default_rng(0).normal(size=(BOOKS, there.size)) * there))
        test = cg.backtest(past, "auto", min(250, len(past) // 2), keep=False, portfolios=books)
        rates = (x["breaches"].sum() / x["days"].sum() for x in map(test.portfolios, (0.99, 0.95)))
        rows.append([name, test.portfolios()["bias"].median(), *(f"{x:.2%}" for x in rates)])
    return "Random long–short books", ["Market", "Bias", "Breaches at 99%", "At 95%"], rows


def held():
    scores = {}
    for name in HELD:
        past = history(name)
        test = cg.backtest(past, RIVALS, min(250, len(past) // 2), keep=False)
        scores[f"{name}, {len(past.symbols)} × {len(past):,}"] = test.summary()
    titles = {"held_risk": "Held risk, % a year", "bias": "Bias", "turnover": "Turnover a day"}
    for column, title in (titles | {"log_loss": "Log loss"}).items():
        scale = 100 * 252**0.5 if column == "held_risk" else 1
        rows = [[name, *(scale * table[column])] for name, table in scores.items()]
        yield title, ["Market, assets × days", *RIVALS], rows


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
    yield from held()
    yield random_books()
    yield daily_series()
    yield wide_and_short()
