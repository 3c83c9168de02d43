"""Reading a long file of 100 symbols, with standard cleaning."""

import numpy as np
import polars as pl
import pytest

import covgpu as cg
from benchmarks.workloads import process

ROWS = 10_000_000


@pytest.fixture(scope="module", params=["csv", "parquet"])
def files(request, tmp_path_factory):
    """A tenth of the rows, and all of them: millisecond stamps, penny prices and sizes."""
    rng, folder = np.random.default_rng(0), tmp_path_factory.mktemp("reading")
    milliseconds = np.sort(rng.integers(23_400_000, size=ROWS))
    table = pl.DataFrame(
        {
            "time": np.datetime64("2024-03-04T09:30", "ms") + milliseconds,
            "symbol": rng.integers(100, size=ROWS),
            "price": rng.normal(0, 0.005, ROWS),
            "size": rng.integers(1, 500, ROWS),
        }
    ).with_columns(
        symbol=pl.format("S{}", "symbol"),
        price=(100 + pl.col("price").cum_sum().over("symbol")).round(2),
    )
    paths = [folder / f"{name}.{request.param}" for name in ("tenth", "whole")]
    for path, part in zip(paths, (table.head(ROWS // 10), table), strict=True):
        getattr(part, f"write_{request.param}")(path)
    yield paths
    for path in paths:
        path.unlink()


def test_time(versus, files):
    def bare():
        csv = files[1].suffix == ".csv"
        table = pl.read_csv(files[1], try_parse_dates=True) if csv else pl.read_parquet(files[1])
        return table.sort("symbol", "time")

    title = f"10 million rows of {files[1].suffix}"
    ticks, table = versus(
        title, lambda: cg.read_ticks(files[1]), "Polars read and sort", bare, 3, 2
    )
    assert ticks.report.rows == table.height


def test_growth(versus, files):
    title = f"10 million rows of {files[1].suffix}"
    versus(
        title,
        lambda: cg.read_ticks(files[1]),
        "1 million",
        lambda: cg.read_ticks(files[0]),
        rounds=1,
    )


def test_memory(record, files):
    tenth, whole = (process(f"import covgpu; covgpu.read_ticks({str(f)!r})")[1] for f in files)
    title = f"Peak memory, 10 million rows of {files[1].suffix}"
    record(title, whole, "150 bytes a row", 150 * ROWS / 1e6, 1, "MB")
    record(title, whole, "1 million", tenth, unit="MB")
