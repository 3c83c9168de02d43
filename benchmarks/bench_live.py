"""A day of 500 assets and 5 million trades, as a feed."""

import time

import numpy as np
import pytest

import covgpu as cg
from benchmarks.bench_reading import ROWS, trades

pytestmark = pytest.mark.filterwarnings("ignore::covgpu.DataWarning")
HOURS = {"session": "09:30-16:00"}


@pytest.mark.parametrize("size", [100, 5000])
def test_a_day(versus, record, tmp_path, size):
    table, feed, start = trades(ROWS, 500), cg.Live(**HOURS), time.perf_counter()
    for rows in table.iter_slices(size):
        feed.add(rows)
    seconds = time.perf_counter() - start
    record(f"Adding them, {size:,} at a time", seconds, "50,000 rows a second", ROWS / 50_000, 1)
    table.write_parquet(path := tmp_path / "day.parquet")
    fresh, read = versus(
        "A fresh matrix at the close",
        lambda: cg.estimate(feed.ticks).cov,
        "reading and estimating that day",
        lambda: cg.estimate(cg.read_ticks(path, **HOURS)).cov,
        1,
        3,
    )
    np.testing.assert_array_equal(fresh, read)
