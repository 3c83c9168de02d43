"""A forecast against one pass over its history or one `eigh`, and a long backtest."""

import functools
import subprocess
import sys
import time
import timeit
from dataclasses import replace

import numpy as np
import pytest

import covgpu as cg
from covgpu.holdings.book import Holdings
from covgpu.report.page import page
from covgpu.results import Factors, appending
from covgpu.results.joining import with_nights
from covgpu_backends import get_backend
from tests.conftest import SHARED
from tests.forecasting.histories import history, realized
from tests.results.factor_days import estimate_of


@pytest.mark.parametrize("model", ["har", "auto", "steady"])
def test_one_forecast(versus, model):
    past = history(realized(1000, 500, returns=30))
    result, _ = versus(
        f"One {model} forecast, 500 assets × 1,000 days",
        lambda: cg.forecast(past, model),
        "NumPy's sum of that history",
        lambda: past.cov.sum(axis=0),
        25,
        rounds=3,
    )
    assert result.min_eigenvalue > 0


def whole_market(days, width, first=0):
    """Days as ``factor_model`` gives them, with 20 factors and 33 measured rows, and nights."""
    rng, host = np.random.default_rng(first), get_backend("numpy")
    rows = rng.standard_normal((days, width, 33), np.float32) / 700
    rows += rng.standard_normal((days, 1, 33), np.float32) / 900
    rest, tables = np.vecdot(rows[..., 20:], rows[..., 20:]).astype(float), ("noise", "amplitude")
    made = estimate_of(
        Factors.unlinked(host, rows[..., :20], rest),
        measured=Factors.unlinked(host, rows, 0 * rest),
        first=first,
        info=dict.fromkeys((*tables, "n_cut", "factor_cut", "observations"), rest),
        params={"max_cut": np.full(rest.shape, 39)},
    )
    closes = rng.normal(0, 0.01, rest.shape).cumsum(axis=0)
    prices = {"open": closes - rng.normal(0, 0.008, rest.shape), "close": closes}
    return with_nights(replace(made, _source=prices | {"since": 0 * rest, "until": 1 + 0 * rest}))


def cpu_seconds(job):
    return timeit.timeit(job, timer=time.process_time, number=1)


def one_eigh():
    draws = np.random.default_rng(0).normal(size=(3000, 3000))
    return cpu_seconds(functools.partial(np.linalg.eigh, draws + draws.T))


def in_a_process(code):
    """Its CPU seconds, and its peak memory in MB."""
    code = f"import covgpu as cg, time; {code}; print(time.process_time())"
    peak = "; print(open('/proc/self/status').read().split('VmHWM:')[1].split()[0])"
    seconds, size = subprocess.check_output([sys.executable, "-c", code + peak]).split()
    return float(seconds), float(size) / 1e3


def test_five_years_of_a_whole_market(record, tmp_path):
    def append(days, first):
        part = whole_market(days, 3000, first)
        return cpu_seconds(lambda: appending.append(part, tmp_path, as_folder=True))

    append(20, 0)
    early = append(1, 20)
    for first in range(21, 1259, 177):
        append(min(177, 1259 - first), first)
    record("Appending day 1,260 of 3,000 assets", append(1, 1259), "day 21", early, 1.2)
    size = sum(path.stat().st_size for path in tmp_path.iterdir()) / 1260e6
    record("A day on disk", size, "its matrix", 72, unit="MB")
    seconds, peak = in_a_process(f"cg.forecast(cg.read_estimate({str(tmp_path)!r}))")
    record("One forecast from that folder", seconds, "one `eigh` of 3,000", one_eigh(), 10)
    record("Its peak memory", peak, "the folder", 1260 * size, unit="MB")


def test_us_stocks_from_file_to_forecast(record):
    if not (SHARED / "markets/wide/us3000_5m.parquet").is_file():
        pytest.skip("us3000_5m.parquet is not in ../shared/markets/wide")
    code = "from benchmarks.accuracy.whole_markets import history; cg.forecast(history('US'))"
    seconds, peak = in_a_process(code)
    record("102 days of 3,000 stocks, file to forecast", seconds, "one `eigh`", one_eigh(), 25)
    record("Its peak memory", peak, "the days' matrices", 102 * 72, unit="MB")


def test_a_report(record):
    past, books = whole_market(250, 1000), (Holdings({"S0001": 1.0}, "fraction"), None)
    one = cpu_seconds(lambda: cg.forecast(past))
    whole = cpu_seconds(lambda: page(past, books, None, "auto", False, None, []))
    record("A report, 1,000 assets × 250 days", whole, "one forecast", one, 10)


def test_a_backtest_grows_with_its_days(versus):
    past = history(realized(4200, 30))
    long, short = versus(
        "A backtest of 4,000 days, 30 assets",
        lambda: cg.backtest(past, "auto", 200, keep=False),
        "1,000 days",
        lambda: cg.backtest(past[:1200], "auto", 200, keep=False),
        rounds=1,
    )
    np.testing.assert_allclose(long.losses()["qlike"][:1000], short.losses()["qlike"])
