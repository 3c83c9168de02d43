"""Dividends, splits, adjusted closes, rolls and auctions. The market's own nights are still."""

import numpy as np
import polars as pl
import pytest

import covgpu as cg
from tests.reading.markets import SESSION, bars, heard, times, trades, walks

PRICES, TIMES = walks(3, 79, 1)[..., 0], times(3, 79, 5)
FIRST = np.arange(3 * 78) == 78
BEFORE = np.array([[1.0], [0], [0]])
CASH = PRICES[1, 0] * 0.06
PAID, SPLIT = PRICES * 1.06**BEFORE, PRICES * 4**BEFORE
CASES = {
    "a dividend column": (bars(PAID, TIMES, Dividends=FIRST * CASH), {}),
    "dividends given": (bars(PAID, TIMES), {"dividends": {"AAA": {"2024-03-05": CASH}}}),
    "an adjusted close": (bars(PAID, TIMES, **{"Adj Close": PRICES[:, 1:].ravel()}), {}),
    "a split column": (bars(SPLIT, TIMES, splitFactor=1 + 3.0 * FIRST), {}),
    "a split that is allowed for": (bars(PRICES, TIMES, **{"Stock Splits": 4.0 * FIRST}), {}),
    "splits given": (bars(SPLIT, TIMES), {"splits": {"AAA": {"2024-03-05": 4}}}),
    "a dividend before a split": (
        bars(PAID * [[2], [2], [1]], TIMES),
        {"dividends": {"AAA": {"2024-03-05": 2 * CASH}}, "splits": {"AAA": {"2024-03-06": 2}}},
    ),
    "a yearly rate beside every bar": (bars(PRICES, TIMES, dividend=3.0), {}),
    "a roll at night": (bars(PAID, TIMES, contract=np.repeat(["G4", "H4", "H4"], 78)), {}),
    "a roll told by its expiry": (bars(PAID, TIMES, expiry=np.repeat([3, 6, 6], 78)), {}),
    "the years left to expiry": (bars(PRICES, TIMES, expiry=np.linspace(0.3, 0.2, 234)), {}),
    "a roll at midday": (
        trades(
            PRICES.ravel() * np.where(np.arange(237) < 100, 1, 1.03),
            TIMES,
            contract=np.where(np.arange(237) < 100, "G4", "H4"),
        ),
        {},
    ),
}


def variances(table, **options):
    ticks = cg.Ticks.from_frame(table, **options)
    return cg.estimate(
        ticks, method="realized_covariance", interval="5min", overnight=len(ticks) > 1
    )


@pytest.mark.parametrize("name", CASES)
def test_what_is_no_return_is_left_out(name):
    (table, options), moves = CASES[name], np.diff(np.log(PRICES))
    if name == "a roll at midday":
        moves[1, 20] = 0
    truth = np.sum(moves**2, axis=1)
    found, said = heard(lambda: variances(table, **options, **SESSION))
    assert not said
    np.testing.assert_allclose(found.cov.ravel(), truth, rtol=1e-9)
    whole = heard(lambda: variances(table, **options, session="all"))[0]
    # In one window a bar has no open of its own, which only moves a night into the first bar.
    np.testing.assert_allclose(whole.cov.item(), truth.sum(), rtol=0.01)


@pytest.mark.parametrize("name", [name for name in CASES if "yearly" not in name])
def test_days_that_are_read_apart_have_the_same_nights(name):
    table, options = CASES[name]
    days = table.with_columns(day=pl.col("time").dt.date()).partition_by("day", include_key=False)

    def estimate(rows):
        return cg.estimate(cg.Ticks.from_frame(rows, **options, **SESSION), overnight=True)

    joined = heard(lambda: cg.Estimate.concat(map(estimate, days)))[0]
    np.testing.assert_allclose(joined.cov, estimate(table).cov, rtol=1e-8)


def test_contracts_that_trade_at_once_are_no_one_series():
    table = trades(PRICES, TIMES, contract=np.resize(["G4", "H4"], 237))
    with pytest.raises(cg.InputError, match="several contracts"):
        cg.Ticks.from_frame(table)


@pytest.mark.parametrize(("size", "kept"), [(180_000, True), (1000, False)])
def test_an_auction_after_the_bell_is_the_close_and_a_late_trade_is_not(size, kept):
    pytest.importorskip("exchange_calendars")
    stamps, prices = times(1, 371, 1, "10:00")[0, [*range(360), 370]], walks(1, 361, 1).ravel()
    prices[-1] = 1.02 * prices[-2]
    table = trades(prices, stamps, size=[1000] * 360 + [size])
    seconds, logs = cg.Ticks.from_frame(table, calendar="XASX").series("AAA")
    assert (seconds[-1], np.exp(logs[-1])) == pytest.approx((21540 + 60 * kept, prices[359 + kept]))


@pytest.mark.parametrize(
    "text",
    [
        "Splits\n\nTicker;Ex-Date;Ratio;\nAAA ;05.03.2024;4,0;\n",
        "\ufeffAAA\t2024-03-05\t4:1\r\n",
        "symbol,date,ratio\n'AAA,5 Mar 2024,4-for-1\nZZZ,2020-01-02,2\n",
    ],
)
def test_splits_as_people_save_them(write, text):
    ticks = cg.Ticks.from_frame(bars(SPLIT, TIMES), splits=write(text, "splits.csv"))
    np.testing.assert_allclose(np.exp(ticks.log_prices), PRICES.ravel())
