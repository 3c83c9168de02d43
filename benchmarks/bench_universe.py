"""3,000 assets of very uneven liquidity, with 30 million ticks."""

import functools
from dataclasses import replace

import pytest

import covgpu as cg
from benchmarks.workloads import command, extra_memory, job, universe
from tests.accuracy import wide

pytestmark = pytest.mark.filterwarnings("ignore::covgpu.DataWarning")


@pytest.fixture(scope="module")
def parquet(tmp_path_factory):
    path = tmp_path_factory.mktemp("universe") / "ticks.parquet"
    command("simulate", "--universe", "--assets", 3000, "--output", path)
    yield path
    path.unlink()


@pytest.mark.parametrize(
    ("method", "limit"), [("auto", 60), ("hayashi-yoshida", 120), ("preaveraged-hy", 120)]
)
def test_from_parquet_to_a_matrix_on_disk(record, parquet, method, limit):
    target = parquet.with_name("matrix.npz")
    target = f"{target.with_suffix('')}/" if method == "auto" else target
    seconds, peak, _ = command("estimate", parquet, "--method", method, "--output", target)
    assert len(cg.read_estimate(target).symbols) == 3000
    record(f"Parquet to matrix, {method}", seconds, f"{limit} s", limit, 1)
    record(f"Peak memory, {method}", peak, "1.5 GB", 1500, 1 if method == "auto" else None, "MB")


def test_estimating_against_reading(versus, parquet):
    ticks = cg.read_ticks(parquet)
    title = "Estimating 3,000 assets from 30 million ticks"
    versus(title, lambda: cg.estimate(ticks), "reading them", lambda: cg.read_ticks(parquet), 1, 2)


def test_real_days_against_spectral(versus):
    if not wide.path("US").is_file():
        pytest.skip("us3000_5m.parquet is not in ../shared/markets/wide")
    days = wide.ten_days("US")[:2]
    title = f"The default, two days of {len(days.symbols):,} US stocks"
    versus(title, lambda: cg.estimate(days), "`spectral`", lambda: cg.spectral(days), 0.1, 1)


def test_growth_of_the_default(versus, record):
    def estimating(assets):
        design = replace(cg.sim.universe(assets, ticks=1000 * assets), step=10)
        return functools.partial(cg.estimate, cg.simulate(design).ticks)

    large, small = estimating(10_000), estimating(1000)
    versus("The default, 10,000 assets of 1,000 ticks", large, "1,000 assets", small, rounds=2)
    record("Its extra memory", extra_memory(large), "the same", extra_memory(small), 11, "MB")


def test_growth_of_hayashi_yoshida(versus):
    """Ticks × assets grows a hundredfold."""
    large, small = (job(universe(assets), "hayashi_yoshida") for assets in (3000, 300))
    versus("3,000 assets, hayashi_yoshida", large, "300 assets", small, 100, rounds=1)


@pytest.mark.parametrize("method", ["hayashi_yoshida", "auto"])
def test_betas(versus, method):
    def betas(ticks):
        busiest = [ticks.symbols[asset] for asset in ticks.counts.argsort()[-3:]]
        return lambda: cg.betas(ticks, against=busiest, method=method)

    title = f"Betas of 3,000 assets on 3, {method}"
    versus(title, betas(universe(3000)), "300 assets", betas(universe(300)), 11, rounds=5)
