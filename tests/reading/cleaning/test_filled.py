"""Prices that were filled forward, and prices that really stood still."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

import covgpu as cg
from tests.reading.markets import SESSION, heard, times, trades, walks

PRICES, TIMES = walks(20).round(2), times(20)
TRADED = np.random.default_rng(1).random(TIMES.shape) < 0.2
WIDE = pd.DataFrame(
    {"AAA": PRICES[..., 0].ravel(), "BBB": np.where(TRADED, PRICES[..., 1], np.nan).ravel()},
    pd.DatetimeIndex(TIMES.ravel(), name="time"),
)


def as_bars(wide):
    each = [wide[s].resample("1min").ohlc().ffill().assign(symbol=s) for s in wide]
    return pd.concat(each).dropna()


def correlation(table):
    return heard(lambda: cg.estimate(cg.Ticks.from_frame(table, **SESSION)).mean().corr[0, 1])


@pytest.mark.parametrize(
    ("wide", "fill"),
    [
        (WIDE, pd.DataFrame.ffill),
        (WIDE, lambda wide: wide.resample("10s").last().ffill()),
        (WIDE.sample(frac=0.7, random_state=0).sort_index(), pd.DataFrame.ffill),
        (WIDE, lambda wide: wide.ffill().reset_index().melt("time", None, "symbol", "price")),
        (WIDE, as_bars),
    ],
    ids=["wide", "a finer grid", "uneven times", "long", "bars"],
)
def test_filling_costs_no_correlation(wide, fill):
    found, said = correlation(fill(wide))
    assert "BBB look filled forward" in said
    assert found == pytest.approx(correlation(wide)[0], abs=0.02)


def test_without_cleaning_the_repeats_stay():
    assert "filled_forward" not in cg.Ticks.from_frame(WIDE.ffill(), clean="none").report


@pytest.mark.parametrize("level", [0.02, 0.05, 0.1, 0.3])
def test_a_price_that_stands_still_on_a_wide_tick_stays(level):
    prices = (level * walks(20)[..., 0]).round(2)
    assert np.mean(np.diff(prices) == 0) > 0.2
    assert "filled_forward" not in cg.Ticks.from_frame(trades(prices, TIMES)).report


def test_a_repeat_with_a_volume_of_its_own_is_a_trade():
    table = trades(WIDE["BBB"].ffill().bfill().to_numpy(), TIMES)
    sized = table.with_columns(size=pl.int_range(pl.len()) % 7 + 1)
    assert "filled_forward" not in cg.Ticks.from_frame(sized).report
