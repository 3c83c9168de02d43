"""Assets are assets, and not sides, fields, days or partitions."""

import numpy as np
import polars as pl
import pytest

import covgpu as cg
from covgpu.reading.assembly.assets import check_levels
from tests.reading.markets import bars, heard, times, trades, walks

PRICES, TIMES = walks(2, 100), times(2, 100)


@pytest.mark.parametrize("name", ["eurusd-{}.csv", "{}/eurusd.csv"])
def test_a_file_of_bids_and_one_of_asks_give_the_mid(write, tmp_path, name):
    for side, shift in (("bid", -0.01), ("ask", 0.01)):
        write(bars(PRICES[..., 0] + shift, TIMES).drop("symbol").write_csv(), name.format(side))
    ticks = cg.read_ticks(tmp_path)
    assert ticks.symbols == ("eurusd",)
    np.testing.assert_allclose(np.exp(ticks.log_prices), PRICES[..., 0].ravel())


@pytest.mark.parametrize("names", [("EUR Bid", "EUR Ask"), ("low", "high")])
def test_fields_in_the_column_of_symbols_are_refused(names):
    table = pl.concat(trades(PRICES[..., 0] + k / 100, TIMES, s) for k, s in enumerate(names))
    with pytest.raises(cg.InputError, match="all but coincide"):
        cg.Ticks.from_frame(table)
    assert len(cg.Ticks.from_frame(table, columns={"symbol": "symbol"}).symbols) == 2


def test_series_that_keep_an_order_at_one_level_are_doubted_and_others_are_not():
    twins = [trades(PRICES[..., 0] + k / 100, TIMES, s) for k, s in enumerate("XY")]
    assert "X and Y all but coincide" in heard(lambda: cg.Ticks.from_frame(pl.concat(twins)))[1]
    apart = [trades(PRICES[..., k] / (k + 1), TIMES, s) for k, s in enumerate(["LOW", "OPEN"])]
    assert not heard(lambda: cg.Ticks.from_frame(pl.concat(apart)))[1]


def test_volumes_among_the_assets_are_doubted():
    volumes = np.random.default_rng(0).lognormal(9, 1, TIMES.shape)
    table = pl.concat([trades(PRICES[..., 0], TIMES), trades(volumes, TIMES, "TURNOVER")])
    assert "TURNOVER change by over a quarter" in heard(lambda: cg.Ticks.from_frame(table))[1]


def test_numbered_files_that_never_meet_are_doubted(write, tmp_path):
    for day in range(2):
        write(trades(PRICES[day, :, 0], TIMES[day]).drop("symbol").write_csv(), f"AAA_w{day}.csv")
    assert "may be one asset" in heard(lambda: cg.read_ticks(tmp_path))[1]


@pytest.mark.parametrize(
    ("name", "by_day", "symbols"),
    [
        ("{}/1min.csv", False, ("X", "Y")),
        ("{}/EUR.csv", False, ("X/EUR", "Y/EUR")),
        ("{}/EUR.csv", True, ("EUR",)),
        ("coin={}%2FUSD/part-0.csv", False, ("X/USD", "Y/USD")),
    ],
)
def test_namesakes_are_two_assets_if_their_times_overlap(write, tmp_path, name, by_day, symbols):
    for k, folder in enumerate("XY"):
        table = trades(PRICES[k * by_day, :, k * (not by_day)], TIMES[k * by_day])
        write(table.drop("symbol").write_csv(), name.format(folder))
    assert cg.read_ticks(tmp_path).symbols == symbols


def test_a_folders_key_is_a_column(tmp_path):
    for k, venue in enumerate("NP"):
        (folder := tmp_path / f"exchange={venue}").mkdir()
        trades(PRICES[0, :, k], TIMES[0]).write_parquet(folder / "data_0.parquet")
    ticks = cg.read_ticks(tmp_path, venue="P")
    np.testing.assert_allclose(np.exp(ticks.log_prices), PRICES[0, :, 1])


def test_real_assets_that_meet_at_one_price_are_not_doubted(shared):
    if not (path := shared / "markets/held/us100_5m.parquet").is_file():
        pytest.skip("us100_5m.parquet is not in ../shared/markets/held")
    ticks = heard(lambda: cg.read_ticks(path, session="09:30-16:00"))[0]
    assert not heard(lambda: list(map(check_levels, ticks)))[1]


@pytest.mark.parametrize(
    "name",
    ["{0}({2}, {1})*", "{0}_{1}_{2}", "{1}{2} {0}", "{0} [{1} {2}]", "('{0}', '{1}', '{2}')"],
)
def test_bid_and_ask_bars_are_one_asset_however_their_names_are_joined(name):
    prices, stamps, pairs = walks(1, 60), times(1, 60), ("AAA/BBB", "CCC")
    columns = [
        bars(prices[..., at] + shift, stamps)[field.lower()].alias(name.format(pair, side, field))
        for at, pair in enumerate(pairs)
        for side, shift in (("Ask", 0.01), ("Bid", -0.01))
        for field in ("Open", "High", "Low", "Close")
    ]
    ticks = cg.Ticks.from_frame(pl.DataFrame({"time": stamps[0, :-1]}).with_columns(columns))
    assert ticks.symbols == pairs
    np.testing.assert_allclose(np.exp(ticks.series("CCC")[1]), prices[0, :, 1])
