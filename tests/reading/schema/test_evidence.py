"""Tables that no vendor's entry covers are decided from their names and values together."""

import ast
import json
import re
import shlex
import unicodedata
import zipfile

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import covgpu as cg
from covgpu.cli.output import with_flags
from tests.samples import prices_of

RNG = np.random.default_rng(0)
SIZE = 120
TIMES = np.datetime64("2024-03-04T09:30", "ms") + 60_000 * np.arange(SIZE)
EDGES = (np.array([[50], [2000]]) * np.exp(RNG.normal(0, 2e-3, (2, SIZE + 1)).cumsum(1))).round(2)
OPEN, CLOSE = EDGES[:, :-1], EDGES[:, 1:]
HIGH = np.maximum(OPEN, CLOSE) + RNG.integers(3, size=OPEN.shape) / 100
LOW = np.minimum(OPEN, CLOSE) - RNG.integers(3, size=OPEN.shape) / 100
HALF, LOTS = RNG.integers(1, 3, OPEN.shape) / 100, RNG.integers(1, 9000, (2, *OPEN.shape))
SHAPES = {
    "trades": {"price": CLOSE, "size": LOTS[0]},
    "quotes": {"bid": CLOSE - HALF, "ask": CLOSE + HALF, "bid_size": LOTS[0], "ask_size": LOTS[1]},
    "bars": {"open": OPEN, "high": HIGH, "low": LOW, "close": CLOSE, "size": LOTS[0]},
}
NAMES = {
    "time": ["time", "Date-Time", "时间", "日時", "Время"],
    "symbol": ["symbol", "Ticker", "证券代码", "銘柄コード", "Тикер"],
    "price": ["price", "LastPrice", "最新价", "約定値", "Цена"],
    "size": ["size", "Volume", "成交量", "出来高", "Объем"],
    "bid": ["bid", "bid_px_00", "买一价", "買気配", "Покупка"],
    "ask": ["ask", "ask_px_00", "卖一价", "売気配", "Продажа"],
    "open": ["open", "<OPEN>", "开盘价", "始値", "Открытие"],
    "high": ["high", "<HIGH>", "最高价", "高値", "Максимум"],
    "low": ["low", "<LOW>", "最低价", "安値", "Минимум"],
    "close": ["close", "<CLOSE>", "收盘价", "終値", "Закрытие"],
}
PAGES = ["utf-8", "utf-16", "gbk", "shift_jis", "cp1251"]


def table(shape, assets=1):
    columns = {role: values[:assets].T.ravel() for role, values in SHAPES[shape].items()}
    keys = {"time": TIMES.repeat(assets)} | (
        {"symbol": ["AAA", "BBB"] * SIZE} if assets > 1 else {}
    )
    return pl.DataFrame(keys | columns)


def assert_reads(ticks, shape, assets=1):
    expected = np.diff(np.log((EDGES if shape == "bars" else CLOSE)[:assets]))
    got = cg.realized_covariance(ticks, interval=60).cov
    np.testing.assert_allclose(got, expected @ expected.T, rtol=1e-7)


@settings(max_examples=150)
@given(
    shape=st.sampled_from(sorted(SHAPES)),
    assets=st.sampled_from([1, 2]),
    naming=st.sampled_from([*range(5), "unknown", "none"]),
    seed=st.integers(0, 999),
    extras=st.booleans(),
    newest_first=st.booleans(),
)
def test_one_day_in_any_shape_gives_the_same_matrix(
    tmp_path_factory, shape, assets, naming, seed, extras, newest_first
):
    rng, frame = np.random.default_rng(seed), table(shape, assets)
    if extras:
        frame = frame.with_columns(
            n=70_000 + np.arange(frame.height),
            v=rng.integers(1, 12, frame.height),
            w=rng.choice(["buy", "sell"], frame.height),
        )
    frame = frame.select(rng.permutation(frame.columns).tolist())
    frame = frame.reverse() if newest_first else frame
    if naming == "unknown":
        frame.columns = [f"field{letter}" for letter in "abcdefghijkl"[: frame.width]]
    elif naming != "none":
        frame = frame.rename({name: NAMES[name][naming] for name in frame.columns if name in NAMES})
    page = PAGES[naming] if isinstance(naming, int) else "utf-8"
    path = tmp_path_factory.getbasetemp() / "X.csv"
    path.write_bytes(frame.write_csv(include_header=naming != "none").encode(page))
    assert_reads(cg.read_ticks(path), shape, assets)


def test_bid_and_ask_bars_and_a_deep_book(write):
    sides = [x[0] + shift for shift in (-0.02, 0.02) for x in (OPEN, HIGH, LOW, CLOSE)]
    bars = pl.DataFrame([TIMES, *sides], orient="col")
    assert_reads(cg.read_ticks(write(bars.write_csv(include_header=False))), "bars")
    bars.columns = [
        "time",
        *(f"{s}_{f}" for s in ("bid", "ask") for f in ("open", "high", "low", "close")),
    ]
    assert_reads(cg.Ticks.from_frame(bars), "bars")

    levels = [
        x
        for depth in (0, 0.01, 0.05)
        for x in (CLOSE[0] + HALF[0] + depth, LOTS[0, 0], CLOSE[0] - HALF[0] - 2 * depth)
    ]
    book = pl.DataFrame([TIMES, *levels], orient="col")
    assert_reads(cg.read_ticks(write(book.write_csv(include_header=False))), "quotes")


def test_fields_of_each_ticker(write, tmp_path):
    frame = pd.concat(
        {n.title(): pd.DataFrame(v.T, TIMES, ["LOW", "7203"]) for n, v in SHAPES["bars"].items()},
        axis=1,
    ).rename(columns={"Size": "Volume"})
    named = frame.rename_axis(index="Datetime", columns=["Price", "Ticker"])
    frame.to_parquet(tmp_path / "t.parquet")
    joined = frame.swaplevel(axis=1).set_axis([f"{t}.{f}" for f, t in frame.columns], axis=1)
    texts = named.to_csv(), named.swaplevel(axis=1).to_csv(), frame.to_csv(), joined.to_csv()
    read = [cg.read_ticks(write(text)) for text in texts]
    for ticks in [*read, cg.Ticks.from_frame(frame), cg.read_ticks(tmp_path / "t.parquet")]:
        assert ticks.symbols == ("LOW", "7203")
        assert_reads(ticks, "bars", 2)


def test_assets_at_one_level_are_not_quotes_or_bars():
    walks = 100 + np.arange(4)[:, None] + RNG.normal(0, 0.01, (4, SIZE)).cumsum(1)
    for names in (
        ["GOOG", "GOOGL"],
        ["spot", "future"],
        ["O", "H", "L", "C"],
        ["LOW", "OPEN", "BP", "T"],
    ):
        frame = pl.DataFrame({"time": TIMES} | dict(zip(names, walks.round(3), strict=False)))
        assert list(cg.Ticks.from_frame(frame).symbols) == names


def test_a_snapshots_open_makes_no_bar():
    frame = table("trades").with_columns(open=50.0, high=pl.col("price").cum_max(), low=40.0)
    assert_reads(cg.Ticks.from_frame(frame), "trades")


@pytest.mark.parametrize(
    ("name", "kinds"),
    [
        ("Record Type", ["ENTER", "TRADE", "DELETE"]),
        ("action", "ATF"),
        ("what", ["add", "match", "cancel"]),
    ],
)
def test_only_a_logs_trades_are_prices(name, kinds):
    trades = table("trades")
    log = pl.concat(
        trades.with_columns(pl.lit(kind).alias(name), price=pl.col("price") * (1 + abs(at - 1) / 9))
        for at, kind in enumerate(kinds)
    )
    assert_reads(cg.Ticks.from_frame(log.sort("time")), "trades")
    with pytest.raises(cg.InputError, match=r"order book .* no trades"):
        cg.Ticks.from_frame(log.filter(pl.col(name) != kinds[1]))


def test_book_levels_are_refused():
    with pytest.raises(cg.InputError, match="order book"):
        cg.Ticks.from_frame(table("trades").with_columns(is_snapshot=False, side=pl.lit("ask")))


ONE = [0, 1.5], [101.25, 101.5]
VENDORS = {
    "xnas.mbo.csv": (
        "AAPL",
        "ts_recv,ts_event,rtype,instrument_id,action,side,price,size,symbol\n"
        "1,1709544600000000000,160,38,T,N,101250000000,5,AAPL\n"
        "1,1709544600500000000,160,38,T,N,9223372036854775807,5,AAPL\n"
        "1,1709544601000000000,160,38,A,B,99000000000,5,AAPL\n"
        "1,1709544601500000000,160,38,T,A,101500000000,5,AAPL\n",
    ),
    "EQY_US_ALL_TRADE_20240304": (
        "BRK B",
        "Time|Exchange|Symbol|Sale Condition|Trade Volume|Trade Price|Trade Correction "
        "Indicator|Sequence Number\n"
        "095959000000000|N|BRK B|@ X|5|101.25|00|1\n"
        "095959500000000|N|BRK B|@|5|101.3|08|2\n"
        "100000500000000|N|BRK B|@5|5|101.5|00|3\n"
        "END|20240304|3|||||\n",
    ),
    "cfd/oanda/tick/xagusd/20240304_quote.csv": ("XAGUSD", "1000,100.5,102\n2500,100.9,102.1\n"),
    "future/cme/tick/es/20240304_es_tick_trade_202406.csv": (
        "ES_202406",
        "1000,101.25,1,usa,,0\n2500,101.5,1,usa,,0\n",
    ),
    "AAPL US Equity/TRADE/2024-03-04.csv": (
        "AAPL",
        "time,price\n09:30:00,101.25\n09:30:01.5,101.5\n",
    ),
    "ctp.csv": (
        "rb2405",
        "TradingDay,InstrumentID,UpdateTime,UpdateMillisec,LastPrice\n"
        "20240304,rb2405,09:30:00,0,101.25\n20240304,rb2405,09:30:01,500,101.5\n",
    ),
}


@pytest.mark.filterwarnings("error::covgpu.DataWarning")
@pytest.mark.parametrize("name", VENDORS)
def test_a_vendors_layout(write, name):
    symbol, text = VENDORS[name]
    ticks = cg.read_ticks(write(text, name))
    assert (prices_of(ticks), str(ticks.labels[0])) == ({symbol: ONE}, "2024-03-04")


def test_leans_bars(write):
    trades = (
        "34200000,1010000,1020000,1000000,1012500,7\n34260000,1012500,1020000,1000000,1015000,7\n"
    )
    quotes = "0,1.1,1.3,1.0,1.2,0,1.3,1.5,1.2,1.4,0\n60000,1.2,1.3,1.0,1.3,0,1.4,1.5,1.2,1.5,0\n"
    ibm = cg.read_ticks(
        write(trades, "equity/usa/minute/ibm/20240304_trade.csv"), session="09:30-16:00"
    )
    assert prices_of(ibm) == {"IBM": ([0, 60, 120], [101, 101.25, 101.5])}
    euro = cg.read_ticks(write(quotes, "forex/fxcm/minute/eurusd/20240304_quote.csv"))
    assert prices_of(euro) == {"EURUSD": ([0, 60, 120], [1.2, 1.3, 1.4])}


def test_companions_are_passed_over_and_named(write, tmp_path, caplog):
    write(
        "34200.25,4,11,5,1012500,1\n34201.75,5,0,5,1015000,-1\n",
        "d/MSFT_2024-03-04_1_2_message_5.csv",
    )
    write("1012600,5,1012400,7\n" * 2, "d/MSFT_2024-03-04_1_2_orderbook_5.csv")
    with zipfile.ZipFile(tmp_path / "d/HISTDATA_COM_ASCII_USDJPY_T202403.zip", "w") as archive:
        archive.writestr("DAT_ASCII_USDJPY_T_202403.csv", "20240304 093000000,101.2,101.3,0\n")
        archive.writestr(
            "DAT_ASCII_USDJPY_T_202403.txt", "Status report, March\nGap of 61s found\n"
        )
    ticks = cg.read_ticks(tmp_path / "d")
    assert ticks.symbols == ("MSFT", "USDJPY")
    assert re.search(r"_T_202403\.txt.*orderbook_5\.csv: passed over", repr(ticks.report))
    assert "passed over" in caplog.text


@pytest.mark.parametrize(
    ("files", "symbols"),
    [
        (
            ["EURUSD_M1.csv", "GBPUSD240.csv", "ADABTC-1m-2024-03-04.parq"],
            ["ADABTC", "EURUSD", "GBPUSD"],
        ),
        (["X_1m.csv", "X_5m.csv", "data_import7.csv"], ["X_1m", "X_5m", "data_import7"]),
    ],
)
def test_assets_get_sensible_names(write, tmp_path, files, symbols):
    for name in files:
        write(table("trades").write_csv(), name)
    assert list(cg.read_ticks(tmp_path).symbols) == symbols


def test_unicode_normalisation_makes_no_second_asset():
    names = [unicodedata.normalize(form, "Nestlé") for form in ("NFC", "NFD")] * (SIZE // 2)
    ticks = cg.Ticks.from_frame(
        table("trades").with_columns(symbol=pl.Series(names)), symbols=names[1]
    )
    assert (ticks.symbols, ticks.counts.tolist()) == ((names[0],), [SIZE])


def test_a_code_page_with_no_known_names_is_guessed_aloud(write):
    frame = table("trades").with_columns(symbol=pl.lit("Сбербанк России"))
    with pytest.warns(cg.DataWarning, match="read as cp1251"):
        assert cg.read_ticks(write(frame.write_csv().encode("cp1251"))).symbols == (
            "Сбербанк России",
        )


@pytest.mark.parametrize(
    ("columns", "header"),
    [({"a": CLOSE[0], "b": CLOSE[1]}, False), ({"PX": CLOSE[0], "IBM two": CLOSE[1]}, True)],
)
def test_every_offer_of_a_refusal_works(write, run, columns, header):
    path = write(pl.DataFrame({"time": TIMES} | columns).write_csv(include_header=header))
    with pytest.raises(cg.InputError) as refusal:
        cg.read_ticks(path)
    offers = re.findall(r"columns=\{.*?\}", str(refusal.value))
    widths = [len(cg.read_ticks(path, columns=ast.literal_eval(o[8:])).symbols) for o in offers]
    assert (widths[0], widths[-1]) == (1, 2)
    assert run("inspect", path, *shlex.split(with_flags(offers[-1]))).out.count(
        "a column of prices"
    )


def test_a_date_in_parts_is_refused():
    with pytest.raises(cg.InputError, match="date in parts"):
        cg.Ticks.from_frame(pl.DataFrame({"Year": 2024, "Month": 3, "Day": 4, "AAA": CLOSE[0]}))


def test_what_was_guessed_is_said_once_and_always_reported(write, tmp_path, caplog):
    for name in "AB":
        write(table("trades").write_csv(include_header=False), f"{name}.csv")
    (note,) = cg.read_ticks(tmp_path).report.notes
    assert re.search(r"A\.csv, .*B\.csv: read as prices, .*price from column 1", note)
    assert len(caplog.records) == 1


def test_the_cuts_of_real_files(shared):
    if not (listing := shared / "cases/layouts/expected.json").is_file():
        pytest.skip("cases/layouts/expected.json is not in ../shared")
    for name, case in json.loads(listing.read_text("utf-8")).items():
        if name.startswith("_"):
            continue
        folder = listing.parent / name.split("/")[0]
        if not case["symbols"]:
            with pytest.raises(cg.InputError, match="no trades"):
                cg.read_ticks(folder)
            continue
        ticks = cg.read_ticks(folder, session="all", clean="none")
        assert len(ticks.symbols) == len(case["symbols"])
        for ours, facts in zip(ticks.symbols, case["symbols"].values(), strict=True):
            prices = np.exp(ticks.series(ours)[1])
            assert prices.size - ticks.report.added == facts["distinct_timestamps"], name
            assert prices[-1] == pytest.approx(facts["last_price"]), name
