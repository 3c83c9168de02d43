"""Small markets whose truth is known, as tables."""

import numpy as np
import polars as pl

from covgpu.errors import withheld

SESSION = {"session": "09:30-16:00"}


def walks(days=2, count=391, assets=2, rho=0.6, seed=0):
    """Prices ``(days, count, assets)`` with a daily volatility of 1%, and still nights."""
    rng = np.random.default_rng(seed)
    steps = rng.normal(size=(days, count, assets)) * (1 - rho) ** 0.5
    steps += rng.normal(size=(days, count, 1)) * rho**0.5
    steps[:, 0] = 0
    logs = np.cumsum(steps.reshape(-1, assets), axis=0).reshape(steps.shape)
    return 100 * (1 + np.arange(assets)) * np.exp(logs / 100 / (count - 1) ** 0.5)


def times(days=2, count=391, minutes=1, start="09:30", first="2024-03-04"):
    clock = 60 * int(start[:2]) + int(start[3:]) + minutes * np.arange(count)
    dates = np.busday_offset(first, np.arange(days))
    return (dates[:, None] + clock.astype("timedelta64[m]")).astype("datetime64[us]")


def trades(prices, stamps, symbol="AAA", **more):
    return pl.DataFrame({"time": stamps.ravel(), "symbol": symbol, "price": prices.ravel(), **more})


def bars(prices, stamps, symbol="AAA", every=1, **more):
    opens, closes = prices[:, :-1:every].ravel(), prices[:, every::every].ravel()
    fields = {"open": opens, "high": np.maximum(opens, closes), "low": np.minimum(opens, closes)}
    keys = {"time": stamps[:, :-1:every].ravel(), "symbol": symbol}
    return pl.DataFrame({**keys, **fields, "close": closes, **more})


def heard(job):
    with withheld() as said:
        return job(), " ".join(map(str, said))
