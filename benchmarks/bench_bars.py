"""Years of bars, which is what most people have."""

import functools

import numpy as np
import polars as pl
import pytest

import covgpu as cg
from benchmarks.workloads import job, process

pytestmark = pytest.mark.filterwarnings("ignore::covgpu.DataWarning")
HOURS = {"session": "09:30-16:00"}


def held(shared, name, **options):
    if not (path := shared / "markets/held" / f"{name}.parquet").is_file():
        pytest.skip(f"{path.name} is not in ../shared/markets/held")
    return cg.read_ticks(path, **options)


def year(assets, days=252):
    """Five-minute bars in cents, with a market and ten sectors, and nights."""
    rng, shape = np.random.default_rng(0), (days * 79, assets)
    steps = rng.normal(size=shape) + 0.8 * rng.normal(size=(shape[0], 1))
    steps += 0.5 * rng.normal(size=(shape[0], 10))[:, np.arange(assets) % 10]
    prices = (100 * np.exp(steps.cumsum(axis=0) / 1000)).round(2).reshape(days, 79, assets)
    starts = np.busday_offset("2023-01-02", np.arange(days))[:, None]
    times = starts + (570 + 5 * np.arange(78)).astype("timedelta64[m]")
    opens, closes = prices[:, :-1].ravel(), prices[:, 1:].ravel()
    return pl.DataFrame(
        {
            "time": times.astype("datetime64[ms]").repeat(assets),
            "symbol": pl.Series([f"S{k}" for k in range(assets)]).gather(
                np.arange(opens.size) % assets
            ),
            "open": opens,
            "high": np.maximum(opens, closes),
            "low": np.minimum(opens, closes),
            "close": closes,
            "volume": rng.integers(1, 9999, opens.size),
        }
    )


@pytest.mark.parametrize(
    ("name", "options"),
    [("us100_5m", HOURS), ("china_15m", {"session": "09:30-15:00", "bar_stamp": "end"})],
)
def test_the_default_against_an_eigendecomposition(versus, shared, name, options):
    ours = job(held(shared, name, **options))
    eigh = functools.partial(np.linalg.eigh, np.nan_to_num(ours()))
    versus(f"The default on {name}", ours, "`eigh` of a matrix a day", eigh, 4, 3)


def test_the_default_against_realized_covariance(versus, shared):
    ticks = held(shared, "binance_1h")
    plain = job(ticks, "realized_covariance", interval="1h")
    versus("The default on binance_1h", job(ticks), "our realized covariance", plain, 20)


def test_a_year_from_file_to_forecast(versus, record, tmp_path):
    year(500).write_parquet(path := tmp_path / "year.parquet")
    ticks = cg.read_ticks(path, **HOURS)
    cov = cg.estimate(ticks).cov

    def floor():
        pl.read_parquet(path)
        for matrix in cov:
            np.linalg.eigh(matrix)

    def ours():
        return cg.forecast(cg.estimate(cg.read_ticks(path, **HOURS), overnight=True))

    title = "A year of 500 stocks' bars, file to forecast"
    versus(title, ours, "decoding, and an `eigh` a day", floor, 1.5, 2)
    code = f"cg.forecast(cg.estimate(cg.read_ticks({str(path)!r}, **{HOURS}), overnight=True))"
    size = (cov.nbytes + 16 * ticks.counts.sum()) / 1e6
    peak = process(f"import covgpu as cg; {code}")[1]
    record("Its peak memory", peak, "the result and the ticks", size, 2, "MB")


def test_ten_times_the_days(versus):
    long, short = (job(cg.Ticks.from_frame(year(50, days), **HOURS)) for days in (2000, 200))
    versus("The default on 2,000 days", long, "200 days", short, 11, 3)
