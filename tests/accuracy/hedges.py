"""Portfolios that hardly move: a day's estimated volatility, over that of their daily returns."""

import functools
from statistics import geometric_mean
from typing import NamedTuple

import numpy as np
import polars as pl

import covgpu as cg
from tests.conftest import SHARED


class Market(NamedTuple):
    file: str
    year: int | None
    bar: str
    session: str | None
    hedges: dict[str, dict[str, int]]


MARKETS = [
    Market(
        "held/fx_1h.parquet",
        2019,
        "1h",
        None,
        {
            "EUR, GBP, JPY": {"EURGBP": 1, "GBPJPY": 1, "EURJPY": -1},
            "AUD, USD, JPY": {"AUDUSD": 1, "USDJPY": 1, "AUDJPY": -1},
        },
    ),
    Market(
        "held/us100_5m.parquet",
        2026,
        "5min",
        "09:30-16:00",
        {
            f"{gearing} × {asset} − {fund}": {asset: gearing, fund: -1}
            for gearing, asset, fund in [
                (3, "SPY", "UPRO"),
                (3, "QQQ", "TQQQ"),
                (2, "TSLA", "TSLL"),
            ]
        },
    ),
    Market(
        "binance_triangles.parquet",
        None,
        "1min",
        None,
        {
            f"{coin}, BTC, USDT": {f"{coin}_USDT": -1, f"{coin}_BTC": 1, "BTC_USDT": 1}
            for coin in ("ADA", "ETH", "LTC", "XTZ")
        },
    ),
]
NAMES = [name for market in MARKETS for name in market.hedges]


@functools.cache
def loaded(file, year, session):
    """The ticks, and each day's returns from the first price to the last."""
    rows = pl.read_parquet(SHARED / "markets" / file).sort("time")
    rows = rows.filter(pl.col("time").dt.year() == year) if year else rows
    ticks = cg.Ticks.from_frame(rows, session=session)
    price = pl.col("close" if "close" in rows.columns else "price").cast(float).log()
    days = rows.group_by("symbol", pl.col("time").dt.date()).agg(by=price.last() - price.first())
    return ticks, days.pivot("symbol", values="by")[list(ticks.symbols)].fill_null(0).to_numpy()


def overstatement(estimator):
    """For each hedge. Both sides are medians over the days, as one stale close is a wild return."""
    ratios = []
    for market in MARKETS:
        ticks, returns = loaded(market.file, market.year, market.session)
        cov = np.nan_to_num(estimator(ticks, market.bar).cov)
        for legs in market.hedges.values():
            weights = np.array([legs.get(symbol, 0) for symbol in ticks.symbols])
            lived = 1.48 * np.median(np.abs(returns @ weights))
            ratios.append(float(np.sqrt(np.median(cov @ weights @ weights)) / lived))
    return ratios


def default(ticks, _bar):
    return cg.estimate(ticks)


def plain(ticks, bar):
    return cg.realized_covariance(ticks, interval=bar)


def tables():
    if (SHARED / "markets/held").is_dir():
        columns = [overstatement(estimator) for estimator in (default, plain)]
        rows = [
            *zip(NAMES, *columns, strict=True),
            ("Geometric mean", *map(geometric_mean, columns)),
        ]
        yield "Estimated over actual volatility", ["Hedge", "Default", "RC of the bars"], rows
