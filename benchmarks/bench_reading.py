"""Reading files of trades and folders of bars, with standard cleaning, against decoding them."""

import functools

import numpy as np
import polars as pl
import pyarrow.csv
import pytest

import covgpu as cg
from benchmarks.workloads import command, process

ROWS = 5_000_000
DECODERS = {"parquet": pl.read_parquet, "csv": pl.read_csv}
TARGETS = {"parquet": 3.5, "csv": 2.5}

pytestmark = pytest.mark.filterwarnings("ignore::covgpu.DataWarning")


def trades(rows, symbols, day=0):
    """Interleaved, with millisecond stamps, penny prices and sizes."""
    rng = np.random.default_rng(day)
    milliseconds = 86_400_000 * day + np.sort(rng.integers(23_400_000, size=rows))
    return pl.DataFrame(
        {
            "time": np.datetime64("2024-03-04T09:30", "ms") + milliseconds,
            "symbol": rng.integers(symbols, size=rows),
            "price": rng.normal(0, 0.005, rows),
            "size": rng.integers(1, 500, rows),
        }
    ).with_columns(
        symbol=pl.format("S{}", "symbol"),
        price=(100 + pl.col("price").cum_sum().over("symbol")).round(2),
    )


@pytest.fixture
def saved(tmp_path):
    def save(table, suffix, name="t"):
        getattr(table.lazy(), f"sink_{suffix}")(path := tmp_path / f"{name}.{suffix}")
        return path

    yield save
    for path in tmp_path.iterdir():
        path.unlink()


@pytest.mark.parametrize(
    ("symbols", "order"),
    [(100, "time"), (1000, "time"), (10_000, "time"), (100, "symbol"), (10_000, "symbol")],
)
@pytest.mark.parametrize("suffix", DECODERS)
def test_time(versus, saved, suffix, symbols, order):
    path = saved(trades(ROWS, symbols).sort(order, maintain_order=True), suffix)
    title, decode = (
        f"{suffix}, {symbols:,} symbols, in {order} order",
        functools.partial(DECODERS[suffix], path),
    )
    ticks, table = versus(
        title, lambda: cg.read_ticks(path), "Polars decoding", decode, TARGETS[suffix], 3
    )
    assert ticks.report.rows == table.height


def bars(symbols, days):
    """Of five minutes, with the date and the time apart."""
    rng, shape = np.random.default_rng(0), (symbols, days * 78)
    dates = np.busday_offset("2024-03-04", np.arange(days)).astype("M8[ms]")
    times = (dates[:, None] + (570 + 5 * np.arange(78)).astype("m8[m]")).ravel()
    levels = rng.uniform(2, 6, (symbols, 1)) + rng.normal(0, 0.002, shape).cumsum(axis=1)
    closes = np.exp(levels).round(2)
    opens = np.c_[closes[:, :1], closes[:, :-1]]
    stamps = pl.Series(np.tile(times, symbols))
    highs, lows = np.maximum(opens, closes), np.minimum(opens, closes)
    prices = {"open": opens, "high": highs, "low": lows, "close": closes}
    return pl.DataFrame(
        {"symbol": np.repeat([f"S{at}" for at in range(symbols)], times.size)}
        | {"date": stamps.dt.date(), "time": stamps.dt.strftime("%H:%M:%S")}
        | {name: table.ravel() for name, table in prices.items()}
        | {"volume": rng.integers(1, 9000, closes.size)}
    )


@pytest.mark.parametrize("key", ["symbol", "date"])
@pytest.mark.parametrize("suffix", DECODERS)
def test_folder(versus, saved, tmp_path, suffix, key):
    """The baseline is one scan of all the files, which is faster than a loop over them."""
    for (name,), table in bars(3000, 20).partition_by(key, as_dict=True).items():
        saved(table.drop(key) if key == "symbol" else table, suffix, name)
    scan = functools.partial(getattr(pl, f"scan_{suffix}"), tmp_path / f"*.{suffix}")
    title = f"{suffix}, 3,000 symbols for 20 days, a file for each {key}"
    ticks, table = versus(
        title, lambda: cg.read_ticks(tmp_path), "Polars' scan", lambda: scan().collect(), 4, 2
    )
    assert ticks.report.rows == table.height


def test_pyarrow(versus, saved):
    path = saved(trades(ROWS, 1000), "csv")
    title = "pyarrow's typed CSV reader, 1,000 symbols"
    versus(
        title,
        lambda: pyarrow.csv.read_csv(path),
        "Polars decoding",
        lambda: pl.read_csv(path),
        rounds=3,
    )


@pytest.mark.parametrize("suffix", DECODERS)
def test_growth(versus, saved, suffix):
    large, small = (saved(trades(rows, 1000), suffix, rows) for rows in (10**7, 10**6))
    title = f"10 million rows of {suffix}"
    versus(title, lambda: cg.read_ticks(large), "1 million", lambda: cg.read_ticks(small), 11, 2)


def test_memory_follows_what_is_kept(record, saved):
    day = trades(ROWS, 1000).lazy()
    days = [day.with_columns(pl.col("time") + pl.duration(days=number)) for number in range(20)]
    path, symbols = saved(pl.concat(days), "parquet"), [f"S{number}" for number in range(100)]
    code = (
        f"import covgpu; covgpu.read_ticks({str(path)!r}, symbols={symbols}, session='10:00-10:39')"
    )
    record("Peak memory, a hundredth of 100 million rows", process(code)[1], "1 GB", 1000, 1, "MB")


def test_memory_does_not_grow_with_the_days(record, saved):
    def peak(days):
        table = pl.concat(trades(500_000, 20, day) for day in range(days))
        return command("estimate", saved(table, "parquet"))[1]

    record(
        "Peak memory, `covgpu estimate` on a file of 60 days",
        peak(60),
        "15 days",
        peak(15),
        1.2,
        "MB",
    )
